"""The bias and coverage of a dose's curve and shift, and the time that a curve takes.

Run: python benchmarks/doses.py [--samples 500] [--workers 2] [speed] [names of the CASES]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from scipy.stats import rankdata

import pmfi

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


def analyse(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Estimates indexed (statistic, estimator, quantity), the flatness p-values, and warnings."""
    case = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmfi.PmfiWarning)
        table = case.world.draw(ROWS, seed)[0]
        fit = pmfi.fit(case.model, table, case.method, seed=seed, progress=False)
        curve = fit.means(ESTIMATORS, dose=case.world.points)
        shift = fit.effect(ESTIMATORS, shift=case.world.shift)
        messages = [str(item.message) for item in caught]
        p_values = fit.test(ESTIMATORS)["p_value"].values
    names = "estimate", "se", "lower", "upper"
    return np.array([np.c_[curve[x], shift[x]] for x in names]), p_values, messages


def measure_coverage(name: str, samples: int, workers: int) -> None:
    """Print a case's lines of the table. Each cell is the bias in SDs, and the coverage."""
    runs = Parallel(workers)(delayed(analyse)(name, seed) for seed in range(samples))
    found, p_values, messages = zip(*runs, strict=True)
    estimate, se, lower, upper = np.moveaxis(found, 1, 0)
    truth, spread = np.array(CASES[name].world.find_truths()), estimate.std(axis=0, ddof=1)
    biases, covered = (estimate.mean(axis=0) - truth) / spread, (lower <= truth) & (truth <= upper)
    for k, estimator in enumerate(ESTIMATORS):
        cells = [
            f"{x:+.2f}, {y:.1%}" for x, y in zip(biases[k], covered[:, k].mean(0), strict=True)
        ]
        ratios = " ".join(f"{x:.2f}" for x in se[:, k].mean(axis=0) / spread[k])
        rejected = np.mean(np.array(p_values)[:, k] < 0.05)
        print(f"| {name} | {estimator} | {' | '.join(cells)} | {ratios} | {rejected:.1%} |")
    kinds = pd.Series([x for own in messages for x in {text[:26] for text in own}], dtype=str)
    shares = (f"{kind}… {count / samples:.1%}" for kind, count in kinds.value_counts().items())
    print(f"Warnings in {name}: {'; '.join(shares) or 'none'}", flush=True)


def measure_speed() -> None:
    """Print the time of a fit with a curve of 20 doses, over that of one with two arms."""
    table = USUAL.draw(TIMED_ROWS, 0)[0]
    arms, of_arms = (
        table.assign(A=1 * (table["A"] > 2)),
        pmfi.Model.from_columns("A", "Y", ["z", "x"]),
    )
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    print("| Method | Two arms, seconds | A curve, seconds | Ratio |\n|---|---|---|---|")
    for method in ("robust", "fi", "mi", "complete_case"):
        times = []
        for seed in range(TIMINGS):
            began = time.perf_counter()
            pmfi.fit(of_arms, arms, method, seed=seed, progress=False).effect()
            middle = time.perf_counter()
            fit = pmfi.fit(Case().model, table, method, seed=seed, progress=False)
            fit.means(dose=np.linspace(0, 4, 20))
            times.append([middle - began, time.perf_counter() - middle])
        two, curve = np.median(times, axis=0)
        print(f"| {method} | {two:.2f} | {curve:.2f} | {curve / two:.1f} |", flush=True)


def main() -> None:
    """Print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("runs", nargs="*", default=[*CASES, "speed"])
    options = parser.parse_args()
    if names := [name for name in options.runs if name != "speed"]:
        print("| Case | Estimator | Low | Middle | High | Shift | SE / SD | Not flat |")
        print("|---|---|---|---|---|---|---|---|")
    for name in names:
        measure_coverage(name, options.samples, options.workers)
    if "speed" in options.runs:
        measure_speed()


if __name__ == "__main__":
    main()
