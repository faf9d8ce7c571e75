"""The coverage of matched risks and hazard ratios, of stratified hazards, and of conditions.

Run: python benchmarks/cohort.py [--samples 500] [matching] [blanks] [strata] [conditions]
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq
from scipy.special import expit

import pmfi

ROWS, POPULATION, AT, SITES = 1000, 1_000_000, 3.0, 12
CALIPER = pmfi.Matching(distance="logit", caliper=0.2)
QUICK_MI = pmfi.MI(10, sampler="laplace")
TIMED = pmfi.Model.from_columns("A", "died", ["z", "x"], time="years")
Results = Iterator[tuple[str, str, xr.Dataset]]


def simulate(rows: int, rng: np.random.Generator, sites: bool = False) -> pd.DataFrame:
    """A cohort with each row's time in both arms. With `sites`, their hazards differ in shape."""
    z, site = rng.standard_normal(rows), rng.integers(SITES, size=rows) * sites
    x = 0.4 * z + rng.standard_normal(rows) + 0.05 * site
    arm = rng.binomial(1, expit(-0.7 + 0.4 * z + 0.5 * x))
    table = pd.DataFrame({"z": z, "x": x, "site": site, "A": arm})
    wait, shape = rng.exponential(size=rows), 0.7 + 0.6 * ((site + 1) % 4)
    for k in (0, 1):
        table[f"wait{k}"] = 5 * (wait / np.exp(0.4 * z + 0.6 * x - 0.5 * k)) ** (1 / shape)
    table["leave"] = np.minimum(rng.exponential(12, rows), 8)
    own = np.where(arm == 1, table["wait1"], table["wait0"])
    table["years"], table["died"] = np.minimum(own, table["leave"]), 1 * (own <= table["leave"])
    table["lost"] = rng.random(rows) < expit(-1.4 + 1.0 * table["died"] + 0.4 * z)
    return table


def find_truths(table: pd.DataFrame) -> dict[str, float]:
    """The risk difference, and the hazard ratio of a trial in these rows."""
    waits, leave = np.r_[table["wait0"], table["wait1"]], np.tile(table["leave"], 2)
    order = np.argsort(-np.minimum(waits, leave))
    arm, died = np.repeat([0, 1], len(table))[order], (waits <= leave)[order]
    treated, controls = np.cumsum(arm)[died], np.cumsum(1 - arm)[died]
    ratio = brentq(lambda r: np.sum(arm[died] - r * treated / (controls + r * treated)), 0.1, 10)
    return {"risk": np.mean(table["wait1"] <= AT) - np.mean(table["wait0"] <= AT), "ratio": ratio}


def with_gaps(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(x=table["x"].mask(table["lost"]))


def match(label: str, fit: pmfi.Fit) -> Results:
    for estimand, matching in (("att", CALIPER), ("ate", pmfi.Matching(distance="logit"))):
        yield label, f"{estimand} risk", fit.effect(matching, estimand=estimand, at=AT)
        ratio = fit.effect(matching, estimand=estimand, measure="hazard_ratio")
        yield label, f"{estimand} ratio", ratio


def run_matching(rng: np.random.Generator) -> Results:
    table = simulate(ROWS, rng)
    yield from match("Full data", pmfi.fit(TIMED, table, seed=rng, progress=False))
    yield from match("FI", pmfi.fit(TIMED, with_gaps(table), seed=rng, progress=False))
    yield from match("MI", pmfi.fit(TIMED, with_gaps(table), QUICK_MI, seed=rng, progress=False))


def run_blanks(rng: np.random.Generator) -> Results:
    table = simulate(ROWS, rng)
    table.loc[rng.random(ROWS) < expit(-1.5 + 0.8 * table["x"]), ["years", "died"]] = np.nan
    yield from match("Blank follow-up", pmfi.fit(TIMED, table, seed=rng, progress=False))


def run_strata(rng: np.random.Generator) -> Results:
    table = with_gaps(simulate(ROWS, rng, sites=True))
    formula = "Surv(years, died) ~ A + z + x + strata(site)"
    model = pmfi.Model.from_formulas("A ~ z + x", formula)
    for method in ("fi", "robust"):
        fit = pmfi.fit(model, table, method, seed=rng, progress=False)
        for name in ("aipw", "regression"):
            yield f"{method} {name}", "sites risk", fit.effect(name, at=AT)
        yield f"{method} regress", "coefficient", fit.regress(formula).sel(term="A")


def simulate_weights(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """A skewed body mass index, with which the effect grows."""
    z = rng.standard_normal(rows)
    bmi = 18 + 8 * np.exp(0.2 * z + 0.45 * rng.standard_normal(rows))
    arm, effect = rng.binomial(1, expit(0.3 * z + 0.1 * (bmi - 28))), 1 + 0.1 * (bmi - 27)
    outcome = 0.5 * z + 0.15 * bmi + arm * effect + rng.standard_normal(rows)
    lost = rng.random(rows) < expit(-2.5 + 0.4 * outcome - 0.5 * arm)
    return pd.DataFrame(
        {"z": z, "bmi": bmi, "A": arm, "Y": outcome, "effect": effect, "lost": lost}
    )


def run_conditions(rng: np.random.Generator) -> Results:
    table, model = simulate_weights(ROWS, rng), pmfi.Model.from_columns("A", "Y", ["z", "bmi"])
    table["bmi"] = table["bmi"].mask(table["lost"])
    for method in ("robust", "fi", "complete_case"):
        fit = pmfi.fit(model, table, method, seed=rng, progress=False)
        yield method, "bmi over 30", fit.effect(by="bmi > 30").sel(group=True)


RUNS = {
    "matching": run_matching,
    "blanks": run_blanks,
    "strata": run_strata,
    "conditions": run_conditions,
}


def list_truths() -> dict[str, float]:
    rng = np.random.default_rng(0)
    everyone, truths = simulate(POPULATION, rng), {"coefficient": -0.5}
    populations = {"ate": everyone, "att": everyone.query("A == 1")}
    for name, table in (populations | {"sites": simulate(POPULATION, rng, sites=True)}).items():
        truths |= {f"{name} {measure}": x for measure, x in find_truths(table).items()}
    truths["bmi over 30"] = simulate_weights(POPULATION, rng).query("bmi > 30")["effect"].mean()
    return truths


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("runs", nargs="*", default=list(RUNS))
    options, truths = parser.parse_args(), list_truths()
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    print("| Analysis | Quantity | Truth | Bias | SD | Mean SE | Coverage |")
    print("|---|---|---|---|---|---|---|")
    for name in options.runs:
        names = ["estimate", "se", "lower", "upper"]
        rows = [
            (label, quantity, *(found[x].item() for x in names))
            for sample in range(options.samples)
            for label, quantity, found in RUNS[name](np.random.default_rng([1, sample]))
        ]
        frame = pd.DataFrame(rows, columns=["label", "quantity", *names])
        for (label, quantity), part in frame.groupby(["label", "quantity"], sort=False):
            truth = truths[quantity]
            covered = ((part["lower"] <= truth) & (truth <= part["upper"])).mean()
            print(
                f"| {label} | {quantity} | {truth:.3f} | {part['estimate'].mean() - truth:+.3f} "
                f"| {part['estimate'].std():.3f} | {part['se'].mean():.3f} | {covered:.1%} |",
                flush=True,
            )
    print(f"\n{time.process_time():.0f} seconds of processor time")


if __name__ == "__main__":
    main()
