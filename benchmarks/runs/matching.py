"""Matched effects."""

from functools import cache

import numpy as np

import pmfi
from benchmarks.runs.scoring import Sample, Scored, fit_quietly, score
from benchmarks.runs.worlds import WORLDS, sample

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
METHODS = {
    "Nothing missing": "fi",
    "Plain FI": "fi",
    "MI": pmfi.MI(10, sampler="laplace"),
    "Robust MI": pmfi.MI(10, sampler="laplace", robust=True),
    "Complete cases": "complete_case",
    "Mean imputation": "mean",
}


@cache
def list_truths() -> dict[str, float]:
    """The population's effects in the paper's design, whose own is 2 + x1 / 2 + x2 / 4."""
    data = pmfi.datasets.simulate(4_000_000, seed=0, full=True).query("A == 1")
    return {"ate": 1.85, "att": 2 + data["x1"].mean() / 2 + data["x2"].mean() / 4}


def _fit_paper(method: str, seed: int) -> pmfi.Fit:
    rng = np.random.default_rng([1, seed])
    data = pmfi.datasets.simulate(seed=rng, full=method == "Nothing missing")
    return fit_quietly(MODEL, data, METHODS[method], seed=seed)


def match_in_the_paper(method: str, seed: int) -> Sample:
    """Every model is right."""
    fit = _fit_paper(method, seed)
    return {
        x: score(fit.effect("matching", estimand=x), truth) for x, truth in list_truths().items()
    }


def pool_by_rubins_rules(seed: int) -> Sample:
    """MI's tables, each matched as a complete one."""
    tables = _fit_paper("MI", seed).imputed("mice").query("`.imp` > 0").groupby(".imp")
    fits, found = [fit_quietly(MODEL, table, seed=0) for _, table in tables], Sample()
    for estimand, truth in list_truths().items():
        each = [score(fit.effect("matching", estimand=estimand), truth) for fit in fits]
        errors, ses = np.array([(item.error, item.se) for item in each]).T
        se = np.sqrt(np.mean(ses**2) + (1 + 1 / len(each)) * errors.var(ddof=1))
        found[estimand] = Scored(errors.mean(), se, abs(errors.mean()) < 1.96 * se)
    return found


def match_in_a_world(name: str, method: str, seed: int) -> Sample:
    """The joint model has the wrong shape. Everyone's effect is 1."""
    gaps, full = sample(WORLDS[name], seed, 1000)
    model = pmfi.Model.from_columns(**WORLDS[name].columns)
    fit = fit_quietly(
        model, full if method == "Nothing missing" else gaps, METHODS[method], seed=seed
    )
    return {x: score(fit.effect("matching", estimand=x), 1.0) for x in ("ate", "att")}
