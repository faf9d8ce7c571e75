"""The bias and coverage of a dose's curve and shift, and the time that a curve takes."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import rankdata

import pmfi
from benchmarks.runs.scoring import Sample, Scored, fit_quietly, score

ROWS, POPULATION, TIMED_ROWS, TIMINGS = 2000, 2_000_000, 10_000, 9
QUICK_MI = pmfi.MI(20, sampler="laplace")


@dataclass(frozen=True)
class World:
    """How the dose follows from its `score`, and the outcome's mean from the dose, z and x.

    The default is skewed x, a normal dose, and a curve of d − 0.1 d². A third of x is missing, more
    often where the outcome is high and the dose low. Then a share of the `doses_lost` may be too.
    """

    dose: Callable = lambda score, x, rng: 2 + score + rng.standard_normal(len(x))
    mean: Callable = lambda a, z, x: a - 0.1 * a**2 + 0.5 * z + x + 0.2 * a * x
    points: tuple[float, ...] = (1.0, 2.0, 3.0)
    shift: float = 0.5
    is_binary: bool = False
    doses_lost: float = 0.0

    def draw(self, rows: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The table with its gaps, and in full."""
        rng = np.random.default_rng(seed)
        z = rng.standard_normal(rows)
        x = 0.4 * z + rng.gamma(4, 0.45, rows) - 1.8
        dose = self.dose(0.3 * z + 0.4 * x, x, rng)
        mean = self.mean(dose, z, x)
        outcome = rng.binomial(1, mean) if self.is_binary else mean + rng.standard_normal(rows)
        full = pd.DataFrame({"z": z, "x": x, "A": dose, "Y": outcome})
        scores = special.ndtri((rankdata(outcome) - 0.5) / rows)
        by_dose = 0.0 if self.doses_lost else 0.3 * (dose - 2)
        table = full.assign(
            x=full["x"].mask(rng.random(rows) < special.expit(0.6 * scores - 0.7 - by_dose))
        )
        lacks_dose = rng.random(rows) < self.doses_lost * 2 * special.expit(scores)
        return table.assign(A=table["A"].mask(lacks_dose)), full

    def find_truths(self) -> list[float]:
        """The curve at the `points`, and the effect of the shift of the doses that can move."""
        everyone = self.draw(POPULATION, 0)[1]
        z, x, dose = (everyone[name].to_numpy() for name in "zxA")
        moved = np.where((dose + self.shift > 0) | (dose.min() < 0), dose + self.shift, dose)
        shift = np.mean(self.mean(moved, z, x) - self.mean(dose, z, x))
        return [*(np.mean(self.mean(np.full(len(z), a), z, x)) for a in self.points), shift]


@dataclass(frozen=True)
class Case:
    """A world's analysis, by the default models unless it has `formulas`."""

    world: World = field(default_factory=World)
    family: str = "gaussian"
    formulas: tuple[str, str] | None = None
    method: object = "robust"

    @property
    def model(self) -> pmfi.Model:
        families = None if self.family == "gaussian" else {"A": self.family}
        if self.formulas is None:
            return pmfi.Model.from_columns("A", "Y", ["z", "x"], dose=True, families=families)
        return pmfi.Model.from_formulas(*self.formulas, dose=True, families=families)


USUAL = World()
RIGHT_OUTCOME = "Y ~ ns(A, df=5) + z + x + A:x"
HEAP = World(
    lambda score, x, rng: np.maximum(0.6 + score + rng.standard_normal(len(x)), 0),
    lambda a, z, x: 0.4 * (a > 0) + USUAL.mean(a, z, x),
    (0.0, 0.7, 1.5),
)
CASES = {
    "default": Case(),
    "wrong_outcome": Case(formulas=("A ~ z + x", "Y ~ A + z")),
    "wrong_density": Case(formulas=("A ~ z", RIGHT_OUTCOME)),
    "wrong_spread": Case(
        World(lambda score, x, rng: 2 + score + np.exp(0.25 * x) * rng.standard_normal(len(x)))
    ),
    "wrong_shape": Case(World(lambda score, x, rng: score + rng.gamma(4, 0.5, len(x)))),
    "lognormal": Case(
        World(
            lambda score, x, rng: np.exp(0.5 + 0.4 * score + 0.5 * rng.standard_normal(len(x))),
            lambda a, z, x: np.log(a) + 0.5 * z + x,
        ),
        "lognormal",
    ),
    "heap_raised": Case(HEAP, "censored_gaussian(lower=0)"),
    "heap_lowered": Case(replace(HEAP, shift=-0.5), "censored_gaussian(lower=0)"),
    "heap_wrong_outcome": Case(HEAP, "censored_gaussian(lower=0)", ("A ~ z + x", "Y ~ A + z")),
    "count": Case(
        World(lambda score, x, rng: 1.0 * rng.poisson(np.exp(0.7 + 0.5 * score)), shift=1.0),
        "poisson",
    ),
    "binary": Case(
        World(
            mean=lambda a, z, x: special.expit(-1.5 + np.tanh(a - 2) + 0.4 * z + 0.6 * x),
            is_binary=True,
        )
    ),
    "missing_dose": Case(World(doses_lost=0.2)),
    "flat": Case(World(mean=lambda a, z, x: 0.5 * z + x)),
    "plain_fi": Case(method="fi"),
    "mi": Case(method=QUICK_MI),
}
ESTIMATORS = ["hajek", "aipw", "regression"]


@cache
def _find_truths(name: str) -> list[float]:
    return CASES[name].world.find_truths()


def analyse(name: str, seed: int) -> Sample:
    """By estimator: the three doses, the shift, and the test, which covers unless it rejects."""
    case, found = CASES[name], Sample()
    fit = fit_quietly(case.model, case.world.draw(ROWS, seed)[0], case.method, seed=seed)
    curve = fit.means(ESTIMATORS, dose=case.world.points)
    shift, test = fit.effect(ESTIMATORS, shift=case.world.shift), fit.test(ESTIMATORS)
    warnings = "".join([*fit.warnings, *(x.attrs.get("warnings", "") for x in (curve, shift))])
    for estimator in ESTIMATORS:
        results = [*(curve.isel(dose=k) for k in range(3)), shift]
        for place, (result, truth) in enumerate(zip(results, _find_truths(name), strict=True)):
            found[estimator, place] = score(result.sel(estimator=estimator), truth)
        p_value = test["p_value"].sel(estimator=estimator).item()
        found[estimator, "test"] = Scored(0.0, 0.0, p_value >= 0.05, warnings)
    return found


def time_curve(method: str) -> list[float]:
    """The seconds of a fit and an effect for two arms, and of a fit and a curve of 20 doses."""
    table, times = USUAL.draw(TIMED_ROWS, 0)[0], []
    arms, of_arms = (
        table.assign(A=1 * (table["A"] > 2)),
        pmfi.Model.from_columns("A", "Y", ["z", "x"]),
    )
    for seed in range(TIMINGS):
        began = time.perf_counter()
        fit_quietly(of_arms, arms, method, seed=seed).effect()
        middle = time.perf_counter()
        fit_quietly(Case().model, table, method, seed=seed).means(dose=np.linspace(0, 4, 20))
        times.append([middle - began, time.perf_counter() - middle])
    return np.median(times, axis=0).tolist()
