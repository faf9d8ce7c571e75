"""Bias and coverage when a confounder is missing not at random."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pmfi
from benchmarks.runs.scoring import Sample, fit_quietly, score

EFFECT = 1.0


class World(NamedTuple):
    """The shape of x, the coefficient of its missingness, and whether w has gaps too."""

    shape: str
    coefficient: float
    second: bool = False


WORLDS = {
    "gaussian": World("gaussian", 1.5),
    "binary": World("binary", 1.5),
    "skewed_high": World("skewed", 1.0),
    "skewed_low": World("skewed", -1.5),
    "skewed_two": World("skewed", 1.0, second=True),
}


def simulate(rows: int, world: World, rng: np.random.Generator) -> pd.DataFrame:
    """A sample in which x goes missing by its own value, and more among the treated."""
    z = rng.standard_normal(rows)
    if world.shape == "binary":
        centred = rng.binomial(1, expit(0.5 * z)) - 0.5
    elif world.shape == "gaussian":
        centred = 0.5 * z + rng.standard_normal(rows)
    else:  # Lognormal, with a standard deviation of 0.84 and a skewness of 2.4.
        centred = np.exp(0.3 * z + 0.55 * rng.standard_normal(rows)) - np.exp(0.19625)
    w = 0.4 * centred + rng.standard_normal(rows) if world.second else np.zeros(rows)
    treatment = rng.binomial(1, expit(0.3 * z + 0.5 * centred + 0.3 * w))
    outcome = 0.5 * z + centred + 0.5 * w + treatment * (EFFECT + 0.5 * centred)
    outcome += rng.standard_normal(rows)
    missing = rng.random(rows) < expit(-1.5 + 1.5 * treatment + world.coefficient * centred)
    x = np.where(missing, np.nan, centred + 0.5)
    table = pd.DataFrame({"z": z, "x": x, "A": treatment, "Y": outcome})
    if world.second:
        table["w"] = np.where(rng.random(rows) < expit(-1.5 + 0.5 * z), np.nan, w)
    return table


def choose_analyses(world: World) -> dict[str, tuple[str, pmfi.Missingness | None]]:
    """By label, a method and its model of missingness."""
    true = pmfi.Missingness("x", coefficient=world.coefficient)
    found = {
        "Robust, missing at random": ("robust", None),
        "Robust, true coefficient": ("robust", true),
        "Plain, true coefficient": ("fi", true),
    }
    if world.shape != "skewed":
        found["Plain, independent of Y"] = "fi", pmfi.Missingness("x", independent_of=["Y"])
    return found


def analyse(name: str, seed: int) -> Sample:
    """AIPW in a sample of 1,000 rows, by each analysis."""
    rng, found = np.random.default_rng([seed, list(WORLDS).index(name)]), Sample()
    data = simulate(1000, WORLDS[name], rng)
    model = pmfi.Model.from_columns("A", "Y", list(data.columns.drop(["A", "Y"])))
    for label, (method, missingness) in choose_analyses(WORLDS[name]).items():
        fit = fit_quietly(model, data, method, missingness=missingness, seed=seed)
        found[label] = score(fit.effect(), EFFECT, fit)
    return found
