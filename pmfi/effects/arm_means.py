"""The arms' means by the built-in estimators, as a target to estimate and as a labelled result.

The sandwich works on flat vectors. No other module knows where a quantity lies in them.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import TREATED, Treatment
from pmfi.effects.endpoints import Outcome
from pmfi.effects.estimators import ESTIMANDS, ESTIMATORS, Arm
from pmfi.effects.nuisance import Predictions, Quantity
from pmfi.effects.sandwich import Estimates
from pmfi.effects.totals import RowFunction, Statistic
from pmfi.graph.jet import value_of

AXES = ("group", "estimator", "time", "arm")


@dataclass(frozen=True)
class LabelledMeans:
    """Estimated means, whose quantities run over `AXES`, the last fastest.

    An axis that does not apply has the one label None. `clipped` is each imputation's number of
    rows with a clipped propensity. `group_df` limits each subgroup's degrees of freedom.
    """

    labels: Mapping[str, Sequence[Hashable]]
    estimates: Estimates
    clipped: Array
    group_df: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of labels along each axis."""
        return tuple(len(self.labels[axis]) for axis in AXES)

    def by(self, estimators: Sequence[str]) -> tuple[Array, Array]:
        """These estimators' means, indexed (imputation, *AXES), and their covariance over arms."""
        picks = [self.labels["estimator"].index(name) for name in estimators]
        values, covariance = self.estimates.values, self.estimates.covariance
        places = np.arange(values.shape[1]).reshape(self.shape)[:, picks]
        return values[:, places], covariance[:, places[..., :, None], places[..., None, :]]


@dataclass(frozen=True)
class ArmMeans:
    """The target of each arm's mean and each effect, by group, estimator and time.

    `groups` maps the label of each subgroup to its coded value in the column `by`.
    """

    treatment: Treatment
    outcome: Outcome
    estimators: Sequence[str]
    estimand: str = "ate"
    clip: tuple[float, float] | None = None
    by: str | None = None
    groups: Mapping[Hashable, float] | None = None

    @cached_property
    def _labels(self) -> dict[str, list[Hashable]]:
        times, arms = self.outcome.endpoint.times, self.treatment.labels
        parts = self.groups or [None], self.estimators, times, arms
        return {axis: [*labels] for axis, labels in zip(AXES, parts, strict=True)}

    def _places(self, each: int) -> Array:
        """Places in a vector that has `each` entries for every group, estimator and time."""
        shape = *(len(self._labels[axis]) for axis in AXES[:-1]), each
        return np.arange(np.prod(shape)).reshape(shape)

    @cached_property
    def _quantities(self) -> tuple[Array, Array]:
        """The places of the arms' means, and of their differences from the reference's."""
        arms = len(self.treatment.arms)
        places = self._places(arms + len(self.treatment.compared))
        return places[..., :arms], places[..., arms:]

    @property
    def effects(self) -> Array:
        """The places of all the effects among the estimates."""
        return self._quantities[1].ravel()

    @property
    def leading_estimator(self) -> str:
        """The one on which a fit's checks look: AIPW, or Hájek's if there is no outcome mean."""
        return "aipw" if "aipw" in self.estimators else "hajek"

    @property
    def leading_effect(self) -> int:
        """The place among the estimates of the leading estimator's effect, at the last time."""
        return int(self._quantities[1][0, self.estimators.index(self.leading_estimator), -1, 0])

    @property
    def leading(self) -> "ArmMeans":
        """The target of just the leading estimator."""
        return replace(self, estimators=[self.leading_estimator])

    @property
    def leading_totals(self) -> list[int]:
        """The places among this target's totals of all those of `leading`."""
        places = self._places(2 * len(self.treatment.arms))
        return [*places[:, self.estimators.index(self.leading_estimator)].ravel().tolist(), -1]

    def labelled(self, estimates: Estimates) -> LabelledMeans:
        """The means among this target's estimates."""
        places, values = self._quantities[0].ravel(), estimates.values
        covariance = estimates.covariance[:, places[:, None], places]
        means = replace(estimates, values=values[:, places], covariance=covariance)
        return LabelledMeans(self._labels, means, values[:, -1].copy())

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """There is nothing to solve."""
        return Statistic(self._rows, self._finish)

    def _rows(self, columns: Columns, predictions: Predictions) -> list[Quantity]:
        """Each mean's numerator and denominator, and then whether the row is clipped."""
        arms, outcome = columns[self.treatment.column], self.outcome
        clipped: Quantity = 0.0
        if self.clip is not None:
            bounded = np.clip(value_of(predictions.propensities[TREATED]), *self.clip)
            predictions, clipped = predictions.with_propensity(bounded)
        tilt, member = ESTIMANDS[self.estimand].population(arms, predictions.propensities)
        weight = tilt / predictions.own_chance(arms)
        weights = [weight * (1.0 * inside) for inside in self.treatment.rows(arms)]
        parts = []
        for time in outcome.endpoint.times:
            observed = outcome.observed(columns, time)
            for arm in self.treatment.arms:
                mean = outcome.expected(predictions, arm, time)
                parts.append(Arm(observed, np.nan if mean is None else mean, weights[arm], member))
        rows = [x for name in self.estimators for arm in parts for x in ESTIMATORS[name].ratio(arm)]
        if self.by is not None and self.groups:
            insides = [columns[self.by] == code for code in self.groups.values()]
            rows = [row * inside for inside in insides for row in rows]
        return [*rows, clipped]

    def _finish(self, totals: Array) -> tuple[Array, Array]:
        numerators, denominators = totals[:-1:2], totals[1:-1:2]
        count = len(numerators)
        with np.errstate(all="ignore"):
            means = numerators / denominators
            slopes = np.nan_to_num([1 / denominators, -means / denominators], posinf=0, neginf=0)
        jacobian = np.zeros((count, len(totals)))
        jacobian[np.arange(count), 2 * np.arange(count) + np.arange(2)[:, None]] = slopes
        values, rows = self._with_effects(means), self._with_effects(jacobian)
        return np.r_[values, totals[-1]], np.vstack([rows, np.zeros(len(totals))])

    def _with_effects(self, means: Array) -> Array:
        arms = means.reshape(-1, len(self.treatment.arms), *means.shape[1:])
        return np.hstack([arms, arms[:, 1:] - arms[:, :1]]).reshape(-1, *means.shape[1:])
