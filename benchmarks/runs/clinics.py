"""Intervals for patients within clinics."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import pmfi
from benchmarks.runs.scoring import Sample, fit_quietly, score

ESTIMATORS = ["hajek", "aipw", "regression"]


def clinic_table(rng, count, size, correlation=0.0):
    """Clinics that differ in whom they treat and in their outcomes. 30% of x2 is missing."""
    clinic, (x1, x2, noise) = np.repeat(np.arange(count), size), rng.normal(size=(3, count * size))
    u = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count)[clinic].T
    x2 += 0.4 * x1
    a = rng.binomial(1, expit(0.3 * x1 + 0.4 * x2 + 0.8 * u[0]))
    y = a + x1 + x2 + 1.4 * u[1] + noise
    x2[rng.random(len(y)) < expit(-1.2 + 0.3 * y)] = np.nan
    return pd.DataFrame({"clinic": clinic, "x1": x1, "x2": x2, "A": a, "Y": y})


def _fit_clinics(rng: np.random.Generator, data: pd.DataFrame, terms: str = "") -> Sample:
    model = pmfi.Model.from_formulas(
        "A ~ x1 + x2 + (1 | clinic)", f"Y ~ A + x1 + x2 {terms} + (1 | clinic)", ["x2 ~ x1"]
    )
    fit = fit_quietly(model, data, seed=rng)
    found: Sample = {name: score(fit.effect(name), 1.0) for name in ESTIMATORS}
    for name, role, truth in (("A", "treatment", 0.8), ("Y", "outcome", 1.4)):
        scale = fit.parameters.sel(parameter=f"{name}: sd(Intercept | clinic)")
        found[f"The {role}'s scale"] = score(scale, truth)
    return found


def vary_the_clinics(count: int, size: int, seed: int) -> Sample:
    """The two random intercepts are independent, as the model has them."""
    rng = np.random.default_rng([2026, seed])
    return _fit_clinics(rng, clinic_table(rng, count, size))


def confound_by_clinic(seed: int) -> Sample:
    """The clinics that treat more also have higher outcomes."""
    rng = np.random.default_rng([2026, seed])
    data = clinic_table(rng, 100, 5, 0.7)
    cases = {"Random intercepts": "", "With `group_mean(A)`": "+ group_mean(A)"}
    fits = {case: _fit_clinics(rng, data, terms) for case, terms in cases.items()}
    return {(case, name): found[name] for case, found in fits.items() for name in ESTIMATORS}


def blank_a_clinics_column(seed: int) -> Sample:
    """A confounder of the clinic is blank in 40% of the rows, or of the clinics."""
    rng, count, size = np.random.default_rng([2026, seed]), 100, 12
    clinic, found = np.repeat(np.arange(count), size), Sample()
    (w, u), (x, noise) = rng.normal(size=(2, count))[:, clinic], rng.normal(size=(2, len(clinic)))
    whole = rng.random((2, count))[:, clinic]
    arms = {
        "Whole clinics": whole[0] < expit(w),
        "Each patient": rng.random(len(w)) < expit(w + 0.5 * x),
    }
    blanks = {"Rows": rng.random(len(w)) < 0.4, "Clinics": whole[1] < 0.4}
    mixed = pmfi.Model.from_formulas("A ~ w + x", "Y ~ A + w + x + (1 | clinic)")
    plain = pmfi.Model.from_formulas("A ~ w + x", "Y ~ A + w + x")
    for (treated, a), (unit, blank) in product(arms.items(), blanks.items()):
        data = pd.DataFrame({"clinic": clinic, "w": np.where(blank, np.nan, w), "x": x, "A": a})
        data["Y"] = a + 1.5 * w + x + u + noise
        try:
            fit = fit_quietly(mixed, data, seed=rng)
        except pmfi.DataError:  # Some clinic has no value, and this is the remedy that is named.
            fit = fit_quietly(plain, data, design=pmfi.Design(cluster="clinic"), seed=rng)
        found[treated, unit] = score(fit.effect(), 1.0)
    return found
