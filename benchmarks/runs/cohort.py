"""Matched risks and hazard ratios, stratified hazards, and the effect in a subgroup."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import pmfi
from benchmarks.runs.scoring import Sample, fit_quietly, score

ROWS, POPULATION, AT, SITES = 1000, 1_000_000, 3.0, 12
CALIPER = pmfi.Matching(distance="logit", caliper=0.2)
QUICK_MI = pmfi.MI(10, sampler="laplace")
ROBUST_MI = pmfi.MI(10, sampler="laplace", robust=True)
TIMED = pmfi.Model.from_columns("A", "died", ["z", "x"], time="years")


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


@cache
def list_truths() -> dict[str, float]:
    """Those of every run here, from a million people."""
    rng = np.random.default_rng(0)
    everyone, truths = simulate(POPULATION, rng), {}
    populations = {"ate": everyone, "att": everyone.query("A == 1")}
    for name, table in (populations | {"sites": simulate(POPULATION, rng, sites=True)}).items():
        truths |= {f"{name} {measure}": x for measure, x in find_truths(table).items()}
    truths["bmi over 30"] = simulate_weights(POPULATION, rng).query("bmi > 30")["effect"].mean()
    return truths


def _match(label: str, fit: pmfi.Fit) -> Sample:
    found, truths = Sample(), list_truths()
    for estimand, matching in (("att", CALIPER), ("ate", pmfi.Matching(distance="logit"))):
        for name, options in (("risk", {"at": AT}), ("ratio", {"measure": "hazard_ratio"})):
            effect = fit.effect(matching, estimand=estimand, **options)
            found[label, estimand, name] = score(effect, truths[f"{estimand} {name}"])
    return found


def match_with_gaps(seed: int) -> Sample:
    """A confounder is missing more often after an event."""
    rng = np.random.default_rng([1, seed])
    table = simulate(ROWS, rng)
    found = _match("Nothing missing", fit_quietly(TIMED, table, seed=rng))
    for label, method in (("Plain FI", "fi"), ("MI", QUICK_MI), ("Robust MI", ROBUST_MI)):
        found |= _match(label, fit_quietly(TIMED, with_gaps(table), method, seed=rng))
    return found


def match_with_blank_follow_up(seed: int) -> Sample:
    """Only the follow-up is missing."""
    rng = np.random.default_rng([1, seed])
    table = simulate(ROWS, rng)
    table.loc[rng.random(ROWS) < expit(-1.5 + 0.8 * table["x"]), ["years", "died"]] = np.nan
    return _match("Only the follow-up is blank", fit_quietly(TIMED, table, seed=rng))


def stratify(seed: int) -> Sample:
    """Sites whose hazards differ in shape."""
    rng, found = np.random.default_rng([1, seed]), Sample()
    table = with_gaps(simulate(ROWS, rng, sites=True))
    formula = "Surv(years, died) ~ A + z + x + strata(site)"
    model = pmfi.Model.from_formulas("A ~ z + x", formula)
    for label, method in (("Plain FI", "fi"), ("Robust FI", "robust")):
        fit = fit_quietly(model, table, method, seed=rng)
        for name in ("aipw", "regression"):
            risk = score(fit.effect(name, at=AT), list_truths()["sites risk"])
            found[label, f"Risk difference, `{name}`"] = risk
        found[label, "Log hazard ratio, `regress`"] = score(
            fit.regress(formula).sel(term="A"), -0.5
        )
    return found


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


def ask_for_a_subgroup(seed: int) -> Sample:
    """Who is in the subgroup depends on a skewed, incomplete column."""
    rng, found = np.random.default_rng([1, seed]), Sample()
    table, model = simulate_weights(ROWS, rng), pmfi.Model.from_columns("A", "Y", ["z", "bmi"])
    table["bmi"] = table["bmi"].mask(table["lost"])
    methods = {
        "Robust FI": "robust",
        "Plain FI, which warns": "fi",
        "Complete cases": "complete_case",
    }
    for label, method in methods.items():
        effects = fit_quietly(model, table, method, seed=rng).effect(by="bmi > 30")
        found[label] = score(effects.sel(group=True), list_truths()["bmi over 30"])
    return found
