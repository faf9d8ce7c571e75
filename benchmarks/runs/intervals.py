"""Intervals for a number or a binary outcome, where the models are right."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

import pmfi
from benchmarks.runs.scoring import Sample, fit_quietly, score
from benchmarks.runs.tables import blood_panel, blood_panel_effect

CONTRASTS = {
    "difference": lambda control, treated: treated - control,
    "ratio": lambda control, treated: treated / control,
    "odds_ratio": lambda control, treated: np.exp(logit(treated) - logit(control)),
}


def mixed_table(rng, n=1000):
    """Two continuous, a binary and a categorical confounder, all incomplete, as is the outcome."""
    z = rng.normal(size=n)
    u = rng.normal(0.5 * z)
    v = rng.normal(0.3 * z - 0.4 * u)
    b = rng.binomial(1, expit(0.5 * u + 0.3 * v - 0.3))
    chances = softmax(np.c_[0 * z, 0.4 * z + 0.5 * b - 0.3, 0.4 * v - 0.3 * u], axis=1)
    g = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    a = rng.binomial(1, expit(0.3 * z + 0.3 * u - 0.3 * v + 0.4 * b + 0.3 * (g == 2) - 0.3))
    y = z + 0.8 * u - 0.5 * v + b + 0.7 * (g == 1) + a * (1 + 0.4 * u) + rng.normal(size=n)
    frame = pd.DataFrame(
        {"z": z, "u": u, "v": v, "b": b, "g": np.array([*"pqr"])[g], "A": a, "Y": y}
    )
    # Missing at random: the confounders' missingness depends on the outcome where that is seen.
    frame["Y"] = frame.Y.mask(rng.random(n) < expit(-2 + 0.5 * z + 0.4 * a))
    for name in "uvbg":
        chance = expit(-1.6 + 0.3 * z - 0.5 * a + 0.25 * frame.Y.fillna(0))
        frame[name] = frame[name].mask(rng.random(n) < chance)
    return frame


def impute_many_columns(seed: int) -> Sample:
    rng, model = np.random.default_rng([2026, seed]), pmfi.Model.from_columns("A", "Y", [*"zuvbg"])
    effects = fit_quietly(model, mixed_table(rng), seed=rng).summary()
    return {name: score(row, 1.0) for name, row in effects.iterrows()}


def fit_a_blood_panel(seed: int) -> Sample:
    """Robust FI, where two confounders interact and are missing together."""
    model = pmfi.Model.from_columns("A", "Y", ["age", "score", "sodium", "potassium"])
    fit = fit_quietly(model, blood_panel(3000, seed), "robust", seed=seed)
    return {"aipw": score(fit.effect(), blood_panel_effect())}


def binary_law(x1, x2):
    """The propensity and the two arms' risks."""
    control = -0.8 + 0.5 * x1 + 0.6 * x2
    return expit(-0.3 + 0.5 * x1 + 0.4 * x2), expit(control), expit(control + 0.7 + 0.4 * x2)


def ask_each_estimand(seed: int) -> Sample:
    """A binary outcome, and a Gaussian confounder that is missing at random."""
    rng, n = np.random.default_rng([2026, seed]), 1000
    x1 = rng.normal(size=n)
    x2 = rng.normal(0.4 * x1)
    e, *risks = binary_law(x1, x2)
    a = rng.binomial(1, e)
    y = rng.binomial(1, np.choose(a, risks))
    x2[rng.random(n) < expit(-1 + 0.4 * x1 - 0.5 * a + 0.8 * y)] = np.nan
    data = pd.DataFrame({"x1": x1, "x2": x2, "A": a, "Y": y})
    fit = fit_quietly(pmfi.Model.from_columns("A", "Y", ["x1", "x2"]), data, seed=rng)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    e, *risks = binary_law(nodes[:, None], 0.4 * nodes[:, None] + nodes)
    tilts = {"ate": 1, "att": e, "atc": 1 - e, "ato": e * (1 - e)}
    found = Sample()
    for (estimand, tilt), (scale, contrast) in product(tilts.items(), CONTRASTS.items()):
        truth = contrast(*(np.average(x, weights=tilt * np.outer(weights, weights)) for x in risks))
        for name, row in fit.summary(estimand=estimand, scale=scale).iterrows():
            found[estimand, scale, name] = score(row, truth)
    return found


def impute_below_limits(seed: int) -> Sample:
    """A lognormal confounder, 40% of it below a limit that differs by row, and a missing one."""
    rng, n = np.random.default_rng([2026, seed]), 1000
    z = rng.normal(size=n)
    level = rng.normal(0.4 * z, np.sqrt(0.84))
    a = rng.binomial(1, expit(0.6 * level + 0.3 * z))
    y = a * (1 + 0.3 * level) + level + 0.5 * z + rng.normal(size=n)
    limit = rng.choice([0.6, 0.78, 1.0], n)
    data = pd.DataFrame({"z": z, "A": a, "Y": y, "level": np.exp(level).astype(str)})
    data["level"] = data.level.mask(np.exp(level) < limit, [f"<{x}" for x in limit])
    data["z"] = data.z.mask(rng.random(n) < expit(-1.8 + 0.3 * y))
    model = pmfi.Model.from_formulas(
        "A ~ z + log(level)", "Y ~ A * (z + log(level))", ["level ~ z"]
    )
    methods = {"Plain FI": "fi", "Robust FI": "robust", "MI": pmfi.MI(20, sampler="laplace")}
    fits = {name: fit_quietly(model, data, x, seed=rng) for name, x in methods.items()}
    return {
        (name, estimator): score(fit.effect(estimator), 1.0)
        for name, fit in fits.items()
        for estimator in ("hajek", "aipw")
    }


def compare_three_arms(seed: int) -> Sample:
    """Three arms and a Gaussian outcome, with 30% of a confounder missing given the outcome."""
    rng, n = np.random.default_rng([2026, seed]), 1000
    data = pmfi.datasets.simulate_survival(n, seed=rng, arms=3, full=True)
    effects = np.array([0, 1, -0.5])[data.A] * (1 + 0.3 * data.x2)
    data["Y"] = data.x1 + data.x2 + effects + rng.normal(size=n)
    data["x2"] = data.x2.mask(rng.random(n) < expit(-1 + 0.4 * data.Y))
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], reference=0)
    found = fit_quietly(model, data, seed=rng).summary()
    return {(name, arm): score(row, [0, 1, -0.5][arm]) for (name, arm), row in found.iterrows()}
