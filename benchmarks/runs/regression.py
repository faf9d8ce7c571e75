"""The coefficients of `Fit.regress`, where the imputation model is right and where it is not."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pmfi
from benchmarks.runs.cohort import TIMED, list_truths, simulate, with_gaps
from benchmarks.runs.scoring import Sample, fit_quietly, score

ROWS = 1000
METHODS = {"full": "fi", "fi": "fi", "mi": pmfi.MI(10, sampler="laplace"), "robust": "robust"}
PLAIN = pmfi.Model.from_columns("A", "Y", ["z", "x"])
COX = "Surv(years, died) ~ A + z + x"


class Question(NamedTuple):
    """The arguments of `regress`, and the true coefficient of each term that is scored."""

    formula: str
    truths: dict[str, float]
    options: dict[str, Any]


Drawn = tuple[pmfi.Model, pd.DataFrame, pd.DataFrame, list[Question]]


def _draw_paper(rng: np.random.Generator) -> Drawn:
    seed = int(rng.integers(2**31))
    gaps, full = (pmfi.datasets.simulate(ROWS, seed=seed, full=x) for x in (False, True))
    question = Question("Y ~ A * (x1 + x2) + x3", {"A:x2": 0.25}, {"weighting": "ate"})
    return pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"]), gaps, full, [question]


def _draw_skewed(rng: np.random.Generator) -> pd.DataFrame:
    z = rng.standard_normal(ROWS)
    x = np.exp(0.3 * z + 0.55 * rng.standard_normal(ROWS))
    return pd.DataFrame({"z": z, "x": x, "A": rng.binomial(1, expit(-0.8 + 0.3 * z + 0.5 * x))})


def _delete(full: pd.DataFrame, tilt: pd.Series, rng: np.random.Generator) -> pd.DataFrame:
    lost = rng.random(ROWS) < expit(-0.9 + 0.4 * full["z"] + tilt - tilt.mean())
    return full.assign(x=full["x"].mask(lost))


def _draw_linear(has_unseen_tail: bool, rng: np.random.Generator) -> Drawn:
    """The model lacks the product of z and x, which the regression has."""
    full = _draw_skewed(rng)
    full["Y"] = full.eval("A + 0.5 * z + x + 0.4 * z * x") + rng.standard_normal(ROWS)
    question = Question("Y ~ A + z * x", {"A": 1.0, "x": 1.0, "z:x": 0.4}, {})
    tilt = 0.3 * full["Y"] if has_unseen_tail else 2 * full["Y"].rank(pct=True)
    return PLAIN, _delete(full, tilt, rng), full, [question]


def _draw_logistic(rng: np.random.Generator) -> Drawn:
    full = _draw_skewed(rng)
    full["Y"] = rng.binomial(1, expit(full.eval("-1.5 - 0.5 * A + 0.4 * z + 0.8 * x")))
    question = Question("Y ~ A + z + x", {"A": -0.5, "x": 0.8}, {"family": "logistic"})
    return PLAIN, _delete(full, full["Y"], rng), full, [question]


def _draw_cox(rng: np.random.Generator) -> Drawn:
    full, marginal = simulate(ROWS, rng), np.log(list_truths()["ate ratio"])
    questions = [
        Question(COX, {"A": -0.5, "x": 0.6}, {}),
        Question("Surv(years, died) ~ A", {"A": marginal}, {"weighting": "ate"}),
    ]
    return TIMED, with_gaps(full), full, questions


def _draw_skewed_cox(rng: np.random.Generator) -> Drawn:
    full = _draw_skewed(rng)
    wait = rng.exponential(10 * np.exp(full.eval("0.5 * A - 0.4 * z - 0.6 * x")))
    leave = np.minimum(rng.exponential(12, ROWS), 8)
    full = full.assign(years=np.minimum(wait, leave), died=1 * (wait <= leave))
    return TIMED, _delete(full, full["died"], rng), full, [Question(COX, {"A": -0.5, "x": 0.6}, {})]


DESIGNS = {
    "Linear, the paper's design": _draw_paper,
    "Linear, skewed x": partial(_draw_linear, False),
    "The same, with an unseen tail": partial(_draw_linear, True),
    "Logistic, skewed x": _draw_logistic,
    "Cox, Gaussian x": _draw_cox,
    "Cox, skewed x": _draw_skewed_cox,
}


def regress(design: str, seed: int) -> Sample:
    """Each term by each method, with the regression's own warnings."""
    model, gaps, full, questions = DESIGNS[design](np.random.default_rng([2, seed]))
    found = Sample()
    for name, method in METHODS.items():
        fit = fit_quietly(model, full if name == "full" else gaps, method, seed=seed)
        for formula, truths, options in questions:
            terms = fit.regress(formula, **options)
            for term, truth in truths.items():
                label = f"`{term}`, weighted" if "weighting" in options else f"`{term}`"
                scored = score(terms.sel(term=term), truth)
                found[label, name] = scored._replace(warnings=terms.attrs.get("warnings", ""))
    return found
