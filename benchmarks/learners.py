"""Learners and TMLE against known effects. Prints the tables of docs/learners.md.

    python benchmarks/learners.py [steps | paper | tmle | questions | WORLD] [SAMPLES]
    python benchmarks/learners.py acic FOLDER      causallib's datasets/data/acic_challenge_2016
    python benchmarks/learners.py rhc FILE         needs Linux, and R with mice

A WORLD is one of worlds.py, or `worlds` for all of them.
"""

import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import worlds
from first_fits import first_fit
from scipy.special import expit, ndtri
from scipy.stats import rankdata
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict
from threadpoolctl import threadpool_limits

import pmfi

STEPS = pmfi.Model.from_columns("A", "Y", [*"abcdx"])
PAPER = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def learn(model, table, seed, method="robust", **options):
    return pmfi.fit(model, table, method, learners=pmfi.Learners(), seed=seed, **options)


def score(fit, truth, estimator="aipw", **options):
    """The error, the standard error, and whether the interval covers."""
    effect = fit.effect(estimator, **options)
    estimate, se, lower, upper = (effect[x].item() for x in ("estimate", "se", "lower", "upper"))
    return estimate - truth, se, lower < truth < upper


def impute_first(gaps, seed):
    """One table. Boosting predicts log x from all the rest, and each gets a random residual."""
    seen, others = gaps.x.notna(), gaps.drop(columns="x")
    booster, logs = HistGradientBoostingRegressor(max_depth=3), np.log(gaps.x[seen])
    with threadpool_limits(1):
        residuals = logs - cross_val_predict(booster, others[seen], logs)
        means = booster.fit(others[seen], logs).predict(others)
    drawn = np.exp(means + np.random.default_rng(seed).choice(residuals, len(gaps)))
    return gaps.assign(x=gaps.x.where(seen, drawn))


def steps(seed):
    gaps, full = worlds.steps(seed=seed)
    one, three = (learn(STEPS, x, seed) for x in (gaps, worlds.steps(4000, seed, "xbc")[0]))
    return {
        "The full table": score(learn(STEPS, full, seed), 1),
        "One incomplete column": score(one, 1),
        "The same, by TMLE": score(one, 1, "tmle"),
        "Three incomplete columns": score(three, 1),
        "One, with a blank as a value": score(learn(STEPS, gaps, seed, "indicator"), 1),
        "One, imputed first": score(learn(STEPS, impute_first(gaps, seed), seed), 1),
    }


def paper(seed):
    found = {}
    for n in (1000, 500):
        table = pmfi.datasets.simulate(n, seed=seed)
        found[f"{n} rows, plain FI"] = score(pmfi.fit(PAPER, table, seed=seed), 1.85)
        fit = learn(PAPER, table, seed)
        found[f"{n} rows, learners"] = score(fit, 1.85)
        found[f"{n} rows, learners with TMLE"] = score(fit, 1.85, "tmle")
    return found


def tmle(seed):
    table, found = pmfi.datasets.simulate(seed=seed), {}
    for name, method in {
        "FI": "fi",
        "Robust FI": "robust",
        "MI": pmfi.MI(20, sampler="laplace"),
    }.items():
        fit = pmfi.fit(PAPER, table, method, seed=seed)
        found |= {f"{name}, {x}": score(fit, 1.85, x) for x in ("aipw", "tmle")}
    return found


def varied(n, seed):
    """`steps` with an effect that follows the propensity, which it also gives."""
    full = worlds.steps(n, seed)[1]
    high = full.x > 1.2
    chance = expit(-0.8 + high * (0.7 + 1.1 * (full.b > 0)) + 0.5 * np.sin(2 * full.c))
    effect = 0.75 + 0.5 * (full.d > 0) + 2 * high
    return full.assign(Y=full.Y + 2 * high * full.A), chance, effect


@cache
def varied_truths():
    _, chance, effect = varied(4_000_000, 0)
    tilts = {"ate": None, "att": chance, "ato": chance * (1 - chance)}
    return {name: np.average(effect, weights=tilt) for name, tilt in tilts.items()}


def questions(seed):
    """Other estimands, missing outcomes, and a sample that favours high outcomes."""
    rng, truths, full = np.random.default_rng([1, seed]), varied_truths(), varied(4000, seed)[0]
    scores = ndtri((rankdata(full.Y) - 0.5) / len(full))
    gaps = full.assign(x=full.x.mask(rng.random(len(full)) < expit(-1 + 0.5 * scores)))
    fit = learn(STEPS, gaps, seed)
    found = {name.upper(): score(fit, truth, estimand=name) for name, truth in truths.items()}
    blank = full.Y.mask(
        rng.random(len(full)) < expit(-1.5 + full.A * (full.x > 1.2) + 0.5 * full.b)
    )
    found["Missing outcomes"] = score(learn(STEPS, full.assign(Y=blank), seed), truths["ate"])
    chance = 0.3 + 0.6 * expit(2 * scores)
    survey = gaps.assign(w=1 / chance)[rng.random(len(full)) < chance]
    fit = learn(STEPS, survey, seed, design=pmfi.Design(weights="w"))
    return found | {"Sampling weights": score(fit, truths["ate"])}


def recover(names, seed):
    """Errors from the same learners' estimate on the full table."""
    found = {}
    for name in names:
        world = worlds.WORLDS[name]
        gaps, full = worlds.sample(world, seed)
        model = pmfi.Model.from_columns(**world.columns)
        answer = learn(model, full, seed).effect()["estimate"].item()
        found[name] = score(learn(model, gaps, seed), answer)
    return found


def acic(folder, seed):
    """The effect on the treated, in standard deviations of the outcome."""
    confounders, drawn = (pd.read_csv(folder / x) for x in ("x.csv", f"zymu_{seed + 1}.csv"))
    outcome, rng = np.where(drawn.z, drawn.y1, drawn.y0), np.random.default_rng(seed)
    full = confounders.assign(A=drawn.z, Y=outcome / outcome.std())
    truth = (drawn.mu1 - drawn.mu0)[drawn.z == 1].mean() / outcome.std()
    # The three numbers that go most with both the treatment and the outcome lose a fifth each.
    numbers = confounders.select_dtypes("number")
    strength = (numbers.corrwith(full.A) * numbers.corrwith(full.Y)).abs().nlargest(3).index
    lost = expit(-1.3 - 0.5 * full.A + 0.5 * ndtri((rankdata(outcome) - 0.5) / len(full)))
    gaps = full.assign(**{x: full[x].mask(rng.random(len(full)) < lost) for x in strength})
    model = pmfi.Model.from_columns("A", "Y", list(confounders))
    return {
        "Linear models": score(pmfi.fit(model, full), truth, estimand="att"),
        "Learners": score(learn(model, full, seed), truth, estimand="att"),
        "Learners, with values deleted": score(learn(model, gaps, seed), truth, estimand="att"),
    }


def rhc(path):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.read_csv(path).to_csv(file.name, index=False)
        for seed in range(3):
            command = ["Rscript", Path(__file__).with_name("mice_pmm.R"), file.name]
            peer = float(subprocess.check_output(command).split()[-1])
            found = first_fit(file.name, "robust", learners=pmfi.Learners(), seed=seed)
            print(f"{found.cpu / peer:.2f} of mice's {peer:.1f} s, in {found.gigabytes:.2f} GB")


def replicate(design, seed):
    with warnings.catch_warnings(action="ignore"):
        return design(seed)


def summarise(design, count):
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame(pool.map(partial(replicate, design), range(count)))
    print(
        f"{count} samples\n\n| Case | Bias | Its error | RMSE | Mean SE | Covers |\n{'|---' * 6}|"
    )
    for case, rows in results.items():
        error, se, covers = np.array(rows.tolist(), dtype=float).T
        sizes = error.mean(), error.std() / np.sqrt(count), np.sqrt(np.mean(error**2)), se.mean()
        print(f"| {case} | {' | '.join(f'{x:.4f}' for x in sizes)} | {covers.mean():.1%} |")
    print(flush=True)


if __name__ == "__main__":
    name, *rest = sys.argv[1:]
    counts = {steps: 300, paper: 400, tmle: 1000, questions: 100}
    if name == "rhc":
        rhc(rest[0])
    elif name == "acic":
        summarise(partial(acic, Path(rest[0])), 10)
    elif name == "worlds" or name in worlds.WORLDS:
        names = list(worlds.WORLDS) if name == "worlds" else [name]
        summarise(partial(recover, names), int(rest[0]) if rest else 20)
    else:
        design = {item.__name__: item for item in counts}[name]
        summarise(design, int(rest[0]) if rest else counts[design])
