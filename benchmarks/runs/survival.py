"""Intervals for a time to an event."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import fsolve
from scipy.special import expit

import pmfi
from benchmarks.runs.scoring import Sample, fit_quietly, score

MEASURES = {
    "Risk difference": {},
    "Risk ratio": {"scale": "ratio"},
    "Restricted mean": {"measure": "rmst"},
    "Time lost": {"measure": "time_lost"},
    "Hazard ratio": {"measure": "hazard_ratio"},
}
ESTIMATORS = ["hajek", "aipw", "regression"]


@cache
def survival_truth(count):
    """Each measure of `simulate_survival` by 5 years, for each arm against the first."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    x1, x2 = np.repeat(nodes, 24), 0.4 * np.repeat(nodes, 24) + np.tile(nodes, 24)
    weights, step = np.outer(weights, weights).ravel() / (2 * np.pi), 0.002
    t = np.arange(step / 2, 5, step)[:, None, None]
    own = (t / 7) ** 1.3 * np.exp(0.4 * x1 + 0.6 * x2 + np.array([0, -0.5, 0.3])[:count, None])
    free, dropout = np.exp(-own - 0.05 * t * np.exp(0.3 * x1 - 0.3 * x2)), np.exp(0.4 * (x1 + x2))
    events, exposed = (1.3 * own / t * free) @ weights * step, free @ weights
    seen = free * np.exp(-0.07 * t * dropout)
    hazard = ((0.07 * dropout * seen) @ weights).sum(axis=1) / (seen @ weights).sum(axis=1)
    kept = np.exp(-np.cumsum(hazard) * step)[:, None]

    def cox_score(logs):
        shares = exposed * np.exp(np.r_[0, logs])
        expected = shares * (events.sum(axis=1) / shares.sum(axis=1))[:, None]
        return (kept * (events - expected)).sum(axis=0)[1:]

    risks, means, lost = events.sum(0), exposed.sum(0) * step, (5 - t[:, 0, 0]) @ events
    return {
        "Risk difference": risks[1:] - risks[0],
        "Risk ratio": risks[1:] / risks[0],
        "Restricted mean": means[1:] - means[0],
        "Time lost": lost[1:] - lost[0],
        "Hazard ratio": np.exp(fsolve(cox_score, np.zeros(count - 1))),
    }


def ask_each_measure(rows: int, arms: int, seed: int) -> Sample:
    """A competing event, dropout that depends on the confounders, and 30% of one missing."""
    rng, found = np.random.default_rng([2026, seed]), Sample()
    data = pmfi.datasets.simulate_survival(rows, seed=rng, arms=arms)
    model = pmfi.Model.from_columns("A", "status", ["x1", "x2"], time="years", event=1, reference=0)
    fit = fit_quietly(model, data, seed=rng)
    for measure, truths in survival_truth(arms).items():
        effects = fit.effect(ESTIMATORS, at=5, **MEASURES[measure])
        for estimator in ESTIMATORS:
            for place, truth in enumerate(truths):
                own = effects.sel(estimator=estimator).isel(arm=place, missing_dims="ignore")
                found[measure, estimator, place] = score(own, truth)
    return found


def blank_the_follow_up(seed: int) -> Sample:
    """A third of the rows lack their time and status, for opposite reasons in the two arms."""
    rng, n = np.random.default_rng([2026, seed]), 1000
    x1 = rng.normal(size=n)
    x2 = rng.normal(0.5 * x1, 0.85)
    a = rng.binomial(1, expit(0.4 * x1 + 0.5 * x2))
    wait = rng.exponential(10 * np.exp(0.5 * a - 0.6 * x1 - 0.5 * x2))
    end = np.minimum(rng.exponential(20, n), 10)
    data = pd.DataFrame({"x1": x1, "x2": x2, "A": a, "T": np.minimum(wait, end), "Y": wait <= end})
    data["Y"] *= 1.0
    data.loc[rng.random(n) < expit(-1.1 + 1.2 * x1 * (2 * a - 1)), ["T", "Y"]] = np.nan
    data["x2"] = data.x2.mask(rng.random(n) < expit(-1.6 + 0.4 * x1 + 0.5 * data.Y.fillna(0)))

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    rates = 0.1 * np.exp(np.hypot(0.85, 0.425) * nodes - np.array([[0], [0.5]]))
    risks = -np.expm1(-4 * rates)
    truths = {"risk": risks, "rmst": risks / rates}
    model, found = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], time="T"), Sample()
    methods = {"Plain FI": "fi", "Robust FI": "robust", "MI": pmfi.MI(10, sampler="laplace")}
    for name, method in methods.items():
        fit = fit_quietly(model, data, method, seed=rng)
        for measure, values in truths.items():
            truth = np.average(values[1] - values[0], weights=weights)
            for estimator, row in fit.summary(at=4, measure=measure).loc[ESTIMATORS].iterrows():
                found[name, measure, estimator] = score(row, truth)
    return found
