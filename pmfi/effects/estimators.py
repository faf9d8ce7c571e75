"""The built-in estimators. Each arm's mean is a ratio of two weighted totals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.totals import Predictions, RowFunction, Statistic
from pmfi.graph.jet import select, value_of


class Arm(NamedTuple):
    """One arm, row by row.

    `weight` carries the arm's rows to the target population, and is zero in the other arm.
    `member` says how far a row belongs to that population.
    """

    outcome: Array
    mean: Any
    weight: Any
    member: Any


class Estimator(NamedTuple):
    """An arm's numerator and denominator."""

    ratio: Callable[[Arm], tuple[Any, Any]]
    needs_mean: bool


ESTIMATORS = {
    "ipw": Estimator(lambda arm: (arm.weight * arm.outcome, arm.member), False),
    "hajek": Estimator(lambda arm: (arm.weight * arm.outcome, arm.weight), False),
    "aipw": Estimator(
        lambda arm: (arm.member * arm.mean + arm.weight * (arm.outcome - arm.mean), arm.member),
        True,
    ),
    "regression": Estimator(lambda arm: (arm.member * arm.mean, arm.member), True),
}

# From the treatment, the propensity and its complement: the tilt of the population, and membership.
ESTIMANDS: dict[str, Callable[[Array, Any, Any], tuple[Any, Any]]] = {
    "ate": lambda treatment, e, rest: (1.0, 1.0),
    "att": lambda treatment, e, rest: (e, treatment),
    "atc": lambda treatment, e, rest: (rest, 1.0 - treatment),
    "ato": lambda treatment, e, rest: (e * rest,) * 2,
}


@dataclass(frozen=True)
class ArmMeans:
    """Estimates indexed (group, estimator, [control, treated, difference]), then rows clipped.

    `groups` are coded values of the column `by`. `units` (shift, scale) decodes the outcome.
    """

    treatment: str
    outcome: str
    estimators: Sequence[str]
    units: tuple[float, float] = (0.0, 1.0)
    estimand: str = "ate"
    clip: tuple[float, float] | None = None
    by: str | None = None
    groups: Sequence[float] = ()

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """There is nothing to solve."""
        return Statistic(self._rows, self._finish)

    def _decoded(self, coded: Any) -> Any:
        shift, scale = self.units
        return coded if coded is None or self.units == (0, 1) else shift + scale * coded

    def _rows(self, columns: Columns, predictions: Predictions) -> list[Any]:
        treatment, outcome = columns[self.treatment], self._decoded(columns[self.outcome])
        propensity, complement = predictions.propensity, predictions.complement
        clipped: Any = 0.0
        if self.clip is not None:
            bounded = np.clip(value_of(propensity), *self.clip)
            clipped = bounded != value_of(propensity)
            propensity = select(clipped, bounded, propensity)
            complement = select(clipped, 1.0 - bounded, complement)
        tilt, member = ESTIMANDS[self.estimand](treatment, propensity, complement)
        weight = tilt / select(treatment == 1, propensity, complement)
        arms = [
            Arm(outcome, self._decoded(mean), weight * inside, member)
            for mean, inside in (
                (predictions.control, 1.0 - treatment),
                (predictions.treated, treatment),
            )
        ]
        rows = [
            part for name in self.estimators for arm in arms for part in ESTIMATORS[name].ratio(arm)
        ]
        if self.by is not None:
            rows = [row * (columns[self.by] == group) for group in self.groups for row in rows]
        return [*rows, clipped]

    def _finish(self, totals: Array) -> tuple[Array, Array]:
        numerators, denominators = totals[:-1:2], totals[1:-1:2]
        count = len(numerators)
        with np.errstate(all="ignore"):
            means = numerators / denominators
            slopes = np.nan_to_num([1 / denominators, -means / denominators], posinf=0, neginf=0)
        jacobian = np.zeros((count, len(totals)))
        jacobian[np.arange(count), 2 * np.arange(count) + np.arange(2)[:, None]] = slopes
        values, rows = _with_difference(means), _with_difference(jacobian)
        return np.r_[values, totals[-1]], np.vstack([rows, np.zeros(len(totals))])


def _with_difference(arms: Array) -> Array:
    control, treated = arms[::2], arms[1::2]
    return np.stack([control, treated, treated - control], axis=1).reshape(-1, *arms.shape[1:])
