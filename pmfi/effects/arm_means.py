"""The arms' means by the built-in estimators, as a target to estimate and as a labelled result.

The sandwich works on flat vectors. No other module knows where a quantity lies in them.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import Treatment
from pmfi.effects.estimators import ESTIMATORS, Arm, population
from pmfi.effects.joint_rows import JointRows, Quantity, stack_lines
from pmfi.effects.matching.table import MatchedTable
from pmfi.effects.nuisance import Predictions
from pmfi.effects.outcome import Outcome
from pmfi.effects.sandwich import Estimates
from pmfi.effects.targeting import TMLE, Update, solve_update, tabulate
from pmfi.effects.totals import DeferredSum, RowFunction, Statistic
from pmfi.graph.autodiff.jet import select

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

    def places(self, estimators: Sequence[str]) -> Array:
        """The places of these estimators' means among the quantities, indexed by `AXES`."""
        picks = [self.labels["estimator"].index(name) for name in estimators]
        return np.arange(np.prod(self.shape)).reshape(self.shape)[:, picks]


class MatchedEstimates(NamedTuple):
    """The three results of `MatchedTable.estimate`, and the values' slope in the parameters.

    That leaves out what passes through the propensity, which `slopes` give.
    """

    values: Array
    parts: Array
    slopes: Array
    through_others: Array | float = 0.0


@dataclass(frozen=True)
class ArmMeans:
    """The target of each arm's mean and each effect, by group, estimator and time.

    `subgroups` maps the label of each subgroup to the code that `by` gives its rows. Among several
    arms, `treated` is the one that an effect is averaged over. `learned` predictions have no
    derivatives, through which the sandwich would count them.
    """

    treatment: Treatment
    outcome: Outcome
    estimators: Sequence[str]
    estimand: str = "ate"
    clip: tuple[float, float] | None = None
    by: Callable[[Columns], Array] | None = None
    subgroups: Mapping[Hashable, float] | None = None
    treated: int | None = None
    learned: bool = False

    @property
    def times(self) -> tuple[Hashable, ...]:
        """The labels along the axis of time."""
        return (None,)

    @property
    def arm_labels(self) -> list[Hashable]:
        """The labels along the axis of arms, of which the first is the reference."""
        return self.treatment.labels

    @cached_property
    def _labels(self) -> dict[str, list[Hashable]]:
        parts = self.subgroups or [None], self.estimators, self.times, self.arm_labels
        return {axis: [*labels] for axis, labels in zip(AXES, parts, strict=True)}

    def _places(self, each: int) -> Array:
        """Places in a vector that has `each` entries for every group, estimator and time."""
        shape = *(len(self._labels[axis]) for axis in AXES[:-1]), each
        return np.arange(np.prod(shape)).reshape(shape)

    @cached_property
    def _quantities(self) -> tuple[Array, Array]:
        """The places of the arms' means, and of their differences from the reference's."""
        arms = len(self.arm_labels)
        places = self._places(2 * arms - 1)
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
        return self.leading_effects[0]

    @property
    def leading_effects(self) -> list[int]:
        """The same for each arm that is compared with the reference."""
        return self._quantities[1][0, self.estimators.index(self.leading_estimator), -1].tolist()

    @property
    def leading(self) -> "ArmMeans":
        """The target of just the leading estimator."""
        return replace(self, estimators=[self.leading_estimator])

    def leading_part(self, function: RowFunction) -> tuple[RowFunction, list[int] | slice]:
        """The part of this target's row function that `leading` needs, and its totals' places."""
        return self.leading._rows, self._leading_totals(2)

    def _leading_totals(self, each: int) -> list[int]:
        places = self._places(each * len(self.treatment.arms))
        return [*places[:, self.estimators.index(self.leading_estimator)].ravel().tolist(), -1]

    def label(self, estimates: Estimates) -> LabelledMeans:
        """The means among this target's estimates."""
        places, values = self._quantities[0].ravel(), estimates.values
        covariance = estimates.covariance[:, places[:, None], places]
        means = replace(estimates, values=values[:, places], covariance=covariance)
        return LabelledMeans(self._labels, means, values[:, -1].copy())

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """Solve for TMLE's updates. The other estimators need nothing."""
        if TMLE not in self.estimators:
            return Statistic(self._rows, self._finish)
        assert self.outcome.span is not None
        sums = total(self._tabulate)
        solved = np.array([[solve_update(self.outcome.span, x) for x in group] for group in sums])
        return Statistic(partial(self._rows, solved=solved), self._finish)

    def estimate_matched(self, matches: MatchedTable, rows: JointRows) -> MatchedEstimates:
        """The arms' means in one completed table, whose `rows` track their slopes."""
        outcome = self.outcome.decode(rows.columns[self.outcome.column])
        return MatchedEstimates(*matches.estimate(np.asarray(outcome, dtype=float)))

    def find_groups(self, columns: Columns) -> list[Array]:
        """Which rows are in each subgroup. Without subgroups there is one, of every row."""
        if self.by is None or not self.subgroups:
            return [np.array(True)]
        codes = self.by(columns)
        return [codes == code for code in self.subgroups.values()]

    def _tabulate(self, columns: Columns, predictions: Predictions) -> DeferredSum:
        """The sums for TMLE's updates, indexed (group, arm, line, logit)."""
        span, (parts, _) = self.outcome.span, self._arms(columns, predictions)
        assert span is not None

        def of_arm(arm: Arm, weights: Array) -> Array:
            lines = arm.outcome, arm.mean, arm.weight, arm.member
            outcome, mean, *masses = stack_lines(lines, len(weights), weights == 0)
            return tabulate(span, outcome, mean, [mass * weights for mass in masses])

        def under(weights: Array) -> Array:
            groups = self.find_groups(columns)
            return np.array([[of_arm(arm, weights * rows) for arm in parts] for rows in groups])

        return DeferredSum(under)

    def weighting(
        self, columns: Columns, predictions: Predictions
    ) -> tuple[list[Quantity], Quantity, Quantity]:
        """Each row's weight in each arm, its share in the population, and whether it is clipped."""
        arms = columns[self.treatment.column]
        clipped: Quantity = 0.0
        if self.clip is not None:
            predictions, clipped = predictions.clip(*self.clip)
        tilt, member = population(self.estimand, self.treated, arms, predictions.propensities)
        weight = tilt / predictions.own_chance(arms)
        if self.learned and self.estimand == "ato":
            # This is the tilt plus Σ ∂tilt/∂propensity × (in the arm − propensity), with which an
            # error in the propensities has no first-order effect on the population.
            member = select(clipped, tilt, weight * weight) if self.clip else weight * weight
        return [weight * (1.0 * inside) for inside in self.treatment.rows(arms)], member, clipped

    def _arms(self, columns: Columns, predictions: Predictions) -> tuple[list[Arm], Quantity]:
        """Each arm's part of these rows, and whether each row is clipped."""
        outcome, (weights, member, clipped) = self.outcome, self.weighting(columns, predictions)
        observed = predictions.read_outcome(outcome.column)
        parts = [
            Arm(outcome.decode(observed), outcome.expect(predictions, arm), weights[arm], member)
            for arm in self.treatment.arms
        ]
        return parts, clipped

    def _rows(
        self, columns: Columns, predictions: Predictions, solved: Array | None = None
    ) -> list[Quantity]:
        """Each mean's numerator and denominator, and then whether the row is clipped.

        TMLE's shifts and gains are `solved`, indexed (group, arm, which).
        """
        (parts, clipped), groups = self._arms(columns, predictions), self.find_groups(columns)
        if solved is not None:
            assert self.outcome.span is not None
            for arm in self.treatment.arms:
                shift, gain = (np.select(groups, [*line]) for line in solved[:, arm].T)
                parts[arm] = parts[arm]._replace(update=Update(self.outcome.span, shift, gain))
        rows = [x for name in self.estimators for arm in parts for x in ESTIMATORS[name].ratio(arm)]
        if self.by is not None and self.subgroups:
            rows = [row * inside for inside in groups for row in rows]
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
        arms = means.reshape(-1, len(self.arm_labels), *means.shape[1:])
        return np.hstack([arms, arms[:, 1:] - arms[:, :1]]).reshape(-1, *means.shape[1:])
