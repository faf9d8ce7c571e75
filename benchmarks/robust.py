"""Robust FI under wrong models, and flexible=True. Prints those tables of docs/validation.md.

python benchmarks/robust.py [wrong | squares | paper | bootstrap | flexible | levis] [SAMPLES]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit
from worlds import WORLDS
from worlds import levis as levis_sample

import pmfi
from pmfi.imputation.response import ResponseModel

WORDS = {"misfit": "imputation model", "term": "models lack the term"}


def aipw(model, table, method, truth):
    """The error, the standard error, and whether each check warned."""
    fit = pmfi.fit(model, table, method, seed=1, progress=False)
    effect = fit.effect()
    warned = [any(words in text for text in fit.warnings) for words in WORDS.values()]
    return float(effect["estimate"]) - truth, float(effect["se"]), *warned


def wrong(rng, n=2000):
    """The effect is 1. Gaussian families and no predictors make the imputation model wrong."""
    full = WORLDS["unequal_arms"].draw(n, rng)
    smooth = expit(-0.9 - 0.6 * full.A + 0.4 * full.Y)
    wide = pmfi.Model.from_columns("A", "Y", ["z", "b", "x"])
    narrow = pmfi.Model.from_formulas(
        "A ~ z + b + x", "Y ~ A * (z + b + x)", "x ~ 1", families={"x": "gaussian", "Y": "gaussian"}
    )
    gaps = full.assign(x=full.x.mask(rng.random(n) < smooth))
    found = {
        "imputation wrong, plain FI": aipw(narrow, gaps, "fi", 1),
        "imputation wrong, robust": aipw(narrow, gaps, "robust", 1),
    }
    with mock.patch.object(ResponseModel, "odds", _reversed_odds):
        found["missingness wrong, robust"] = aipw(wide, gaps, "robust", 1)
        found["both wrong, robust"] = aipw(narrow, gaps, "robust", 1)
    return found


def _reversed_odds(response, rows):
    """Too low, and highest in the rows that are in truth the least often missing."""
    return 0.4 * expit(-0.4 * rows.columns["Y"])


def squares(rng, n=1000):
    """The wrong models of intervals.py. Errors are from each model's own full-data estimate."""
    x1 = rng.normal(size=n)
    full = pd.DataFrame({"x1": x1, "x2": rng.normal(0.4 * x1, 0.9)})
    square = full.x2**2 - 1
    a = rng.binomial(1, expit(0.3 * full.x1 + 0.3 * full.x2 - 0.15 * square))
    full = full.assign(A=a, Y=full.x1 + full.x2 + 0.5 * square + a + rng.normal(size=n))
    gaps = full.assign(x2=full.x2.mask(rng.random(n) < expit(-0.9 - 0.5 * a + 0.3 * full.Y)))
    found, bent = {}, " + I(x2**2)"
    for name, left, right in (("propensity wrong", "", bent), ("outcome wrong", bent, "")):
        model = pmfi.Model.from_formulas(f"A ~ x1 + x2{left}", f"Y ~ A + x1 + x2{right}")
        answer = aipw(model, full, "fi", 0)[0]
        found |= {f"{name}, {item}": aipw(model, gaps, item, answer) for item in ("fi", "robust")}
    return found


def paper(rng):
    table, columns = pmfi.datasets.simulate(seed=rng), ("A", "Y", ["x1", "x2", "x3"])
    plain, flexible = (pmfi.Model.from_columns(*columns, flexible=flag) for flag in (False, True))
    return {
        "plain FI": aipw(plain, table, "fi", 1.85),
        "robust": aipw(plain, table, "robust", 1.85),
        "plain FI, flexible": aipw(flexible, table, "fi", 1.85),
        "robust, flexible": aipw(flexible, table, "robust", 1.85),
    }


def bootstrap(rng):
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    fit = pmfi.fit(model, pmfi.datasets.simulate(seed=rng), "robust", seed=rng, progress=False)
    variances = {"sandwich": "sandwich", "bootstrap": pmfi.Bootstrap(200, workers=1)}
    effects = {name: fit.effect(variance=variance) for name, variance in variances.items()}
    return {k: (float(x["estimate"]) - 1.85, float(x["se"]), 0, 0) for k, x in effects.items()}


def _with_and_without(table, confounders, truth):
    plain, flexible = (
        pmfi.Model.from_columns("A", "Y", confounders, flexible=flag) for flag in (False, True)
    )
    return {
        "plain FI": aipw(plain, table, "fi", truth),
        "plain FI, flexible": aipw(flexible, table, "fi", truth),
        "robust, flexible": aipw(flexible, table, "robust", truth),
    }


def flexible(rng):
    """The quadratic design of `pmfi.study.design("nonlinear")`."""
    return _with_and_without(pmfi.study.design("nonlinear").generate(rng), ["x1", "x2"], 2.0)


def levis(rng):
    table, _, truth = levis_sample(rng)
    return _with_and_without(table, ["L1", "L2"], truth)


def replicate(design, number):
    with warnings.catch_warnings(action="ignore"):
        return design(np.random.default_rng([2026, number]))


def summarise(design, count):
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame(pool.map(partial(replicate, design), range(count)))
    print(f"{design.__name__}: {count} samples\n")
    print("| Case | Bias | Its error | RMSE | Mean SE | Covers | Misfit warning | Term warning |")
    print("|---|---|---|---|---|---|---|---|")
    for case, rows in results.items():
        error, se, *warned = np.array(rows.tolist(), dtype=float).T
        sizes = error.mean(), error.std() / np.sqrt(count), np.sqrt(np.mean(error**2)), se.mean()
        shares = np.mean([np.abs(error) < 1.96 * se, *warned], axis=1)
        cells = [*(f"{x:.4f}" for x in sizes), *(f"{x:.1%}" for x in shares)]
        print(f"| {case} | {' | '.join(cells)} |")
    print(flush=True)


if __name__ == "__main__":
    counts = {wrong: 150, squares: 300, paper: 400, bootstrap: 10, flexible: 400, levis: 200}
    for design, count in counts.items():
        if sys.argv[1:2] in ([], [design.__name__]):
            summarise(design, int(sys.argv[2]) if sys.argv[2:] else count)
