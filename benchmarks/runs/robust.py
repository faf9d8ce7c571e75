"""Plain and robust FI under wrong models, and with flexible=True."""

from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import pmfi
from benchmarks.runs.scoring import Sample, Scored, fit_quietly, score
from benchmarks.runs.worlds import WORLDS, draw_squares, levis
from pmfi.imputation.response import ResponseModel


def score_aipw(model: pmfi.Model, table: pd.DataFrame, method: str, truth: float) -> Scored:
    fit = fit_quietly(model, table, method, seed=1)
    return score(fit.effect(), truth, fit)


def misstate_the_imputation(seed: int) -> Sample:
    """The effect is 1. Gaussian families and no predictors make the imputation model wrong."""
    rng, n = np.random.default_rng([2026, seed]), 2000
    full = WORLDS["unequal_arms"].draw(n, rng)
    smooth = expit(-0.9 - 0.6 * full.A + 0.4 * full.Y)
    wide = pmfi.Model.from_columns("A", "Y", ["z", "b", "x"])
    narrow = pmfi.Model.from_formulas(
        "A ~ z + b + x", "Y ~ A * (z + b + x)", "x ~ 1", families={"x": "gaussian", "Y": "gaussian"}
    )
    gaps = full.assign(x=full.x.mask(rng.random(n) < smooth))
    found: Sample = {
        ("Wrong", "None: plain FI"): score_aipw(narrow, gaps, "fi", 1),
        ("Wrong", "Fitted"): score_aipw(narrow, gaps, "robust", 1),
    }
    with mock.patch.object(ResponseModel, "odds", _reversed_odds):
        found["Robust FI's own", "Wrong"] = score_aipw(wide, gaps, "robust", 1)
        found["Wrong", "Wrong"] = score_aipw(narrow, gaps, "robust", 1)
    return found


def _reversed_odds(response, rows):
    """Too low, and highest in the rows that are in truth the least often missing."""
    return 0.4 * expit(-0.4 * rows.columns["Y"])


def misstate_the_analysis(seed: int) -> Sample:
    """Both true models have a square, of the complete x1 or of the incomplete x2."""
    rng, found = np.random.default_rng([2026, seed]), Sample()
    for bent, label in (("x1", "Complete"), ("x2", "Incomplete")):
        gaps, full = draw_squares(rng, bent)
        right, wrong = f"x1 + x2 + I({bent}**2)", "x1 + x2"
        for name, propensity, outcome in (
            ("Neither", right, right),
            ("Treatment", wrong, right),
            ("Outcome", right, wrong),
            ("Both", wrong, wrong),
        ):
            model = pmfi.Model.from_formulas(f"A ~ {propensity}", f"Y ~ A + {outcome}")
            found[label, name, "full"] = score_aipw(model, full, "fi", 1)
            found[label, name, "fi"] = score_aipw(model, gaps, "fi", 1)
            found[label, name, "robust"] = score_aipw(model, gaps, "robust", 1)
    return found


def resample(seed: int) -> Sample:
    """Robust FI's two standard errors, in the paper's design."""
    rng = np.random.default_rng([2026, seed])
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    fit = fit_quietly(model, pmfi.datasets.simulate(seed=rng), "robust", seed=rng)
    variances = {"sandwich": "sandwich", "bootstrap": pmfi.Bootstrap(200, workers=1)}
    return {name: score(fit.effect(variance=x), 1.85) for name, x in variances.items()}


def add_flexible_terms(design: str, seed: int) -> Sample:
    """Each method with and without them."""
    rng = np.random.default_rng([2026, seed])
    if design == "paper":
        table, confounders, truth = pmfi.datasets.simulate(seed=rng), ["x1", "x2", "x3"], 1.85
    elif design == "quadratic":
        table, confounders, truth = pmfi.study.design("nonlinear").generate(rng), ["x1", "x2"], 2.0
    else:
        (table, _, truth), confounders = levis(rng), ["L1", "L2"]
    found = Sample()
    for flexible, suffix in ((False, ""), (True, ", flexible")):
        model = pmfi.Model.from_columns("A", "Y", confounders, flexible=flexible)
        for label, method in (("Plain FI", "fi"), ("Robust FI", "robust")):
            found[label + suffix] = score_aipw(model, table, method, truth)
    return found
