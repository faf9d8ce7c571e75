"""What the targets of a dose share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pmfi.arrays import Array, Columns
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.doses.summary import DoseSummary
from pmfi.effects.doses.working_curve import FittedCurve, WorkingCurve
from pmfi.effects.joint_rows import JointRows, Quantity, stack_lines
from pmfi.effects.nuisance import Predictions
from pmfi.effects.totals import DeferredSum, RowFunction, Statistic
from pmfi.graph.autodiff.jet import Jet

# The fitted curves, by subgroup and then by weighting.
Curves = Sequence[Sequence[FittedCurve]]


class TrackedTotals:
    """Totals that are read in order, as jets whose one tangent is indexed (total, dose)."""

    def __init__(self, totals: Array) -> None:
        self._totals, self._identity, self._read = totals, np.eye(len(totals)), 0

    def take(self, count: int = 1) -> Jet:
        """The next few."""
        part, self._read = slice(self._read, self._read + count), self._read + count
        return Jet(self._totals[part], {0: self._identity[:, part]})


@dataclass(frozen=True)
class DoseMeans(ArmMeans):
    """Means under some ways of setting the dose, which take the place of arms.

    Each kind finds them from the totals of its own lines, and from working curves of the outcome
    and of its residual, fitted under each of its weightings.
    """

    _: KW_ONLY
    summary: DoseSummary

    @cached_property
    def curve(self) -> WorkingCurve:
        """The curve by which weighted rows speak for the doses near their own."""
        return WorkingCurve(self.summary.knots, self.summary.heaps, self.summary.bulk)

    @property
    def curve_doses(self) -> list[Array]:
        """For each weighting, the doses at which its curves are read."""
        raise NotImplementedError

    def list_weightings(self, predictions: Predictions) -> list[Quantity]:
        """Each weighting's weights."""
        raise NotImplementedError

    def list_lines(self, columns: Columns, predictions: Predictions) -> list[Quantity]:
        """The other quantities to total in each subgroup."""
        raise NotImplementedError

    def find_means(self, totals: TrackedTotals, curves: list[list[Jet]]) -> Mapping[str, list[Jet]]:
        """By estimator, one subgroup's means in any number of parts. `curves` are by weighting."""
        raise NotImplementedError

    def find_unmoved(self, predictions: Predictions) -> Quantity:
        """The rows that keep their doses, whose total takes the place of the clipped ones'."""
        return 0.0

    def expect(self, rows: JointRows, doses: float | Array | None) -> Quantity:
        """Each row's mean outcome at some doses. It is zero, and unused, if the model has none."""
        if (mean := rows.joint.outcome_mean) is None:
            return 0.0
        found = rows.evaluate(mean, None) if doses is None else rows.evaluate_at(mean, doses)
        return self.outcome.decode(found)

    def list_responses(self, rows: JointRows) -> list[Quantity]:
        """The outcome, and its residual."""
        outcome = self.outcome.decode(rows.columns[self.outcome.column])
        return [outcome, outcome - self.expect(rows, None)]

    def leading_part(self, function: RowFunction) -> tuple[RowFunction, slice]:
        """The whole row function, since the estimators share their lines."""
        return function, slice(None)

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """Fit the working curves."""
        return self._state(self._fit_curves(total))

    def _fit_curves(self, total: Callable[[RowFunction], Array]) -> Curves:
        if not self.curve_doses:
            return [[] for _ in self.subgroups or [None]]
        return [[*map(FittedCurve.of, group)] for group in total(self._sum_products)]

    def _taper_weightings(self, predictions: Predictions) -> list[Quantity]:
        taper = self.curve.taper(predictions.rows.columns[self.treatment.column])
        return [weights * taper for weights in self.list_weightings(predictions)]

    def _state(self, curves: Curves) -> Statistic:
        return Statistic(partial(self._list_by_group, curves), partial(self._from_totals, curves))

    def _sum_products(self, columns: Columns, predictions: Predictions) -> DeferredSum:
        """The sums that `FittedCurve.of` takes, by subgroup and weighting."""
        basis = self.curve.basis(columns[self.treatment.column])

        def under(weights: Array) -> Array:
            size, dead = len(weights), weights == 0
            lines = stack_lines([*basis, *self.list_responses(predictions.rows)], size, dead)
            weightings = stack_lines(self._taper_weightings(predictions), size, dead) * weights
            groups = np.array([inside * weightings for inside in self.find_groups(columns)])
            both = np.stack([groups, np.abs(groups)], axis=2)
            return (lines[: len(basis)] * both[..., None, :]) @ lines.T

        return DeferredSum(under)

    def _list_by_group(
        self, curves: Curves, columns: Columns, predictions: Predictions
    ) -> list[Quantity]:
        """For each subgroup, its curves' scores and then the other lines."""
        others = self.list_lines(columns, predictions)
        weightings = self._taper_weightings(predictions)
        basis = self.curve.basis(columns[self.treatment.column])
        responses, found = self.list_responses(predictions.rows), list[Quantity]()
        for fitted, inside in zip(curves, self.find_groups(columns), strict=True):
            pairs = zip(fitted, weightings, strict=True)
            lines = [x for curve, own in pairs for x in curve.list_scores(basis, own, responses)]
            lines += others
            found += [line * inside for line in lines] if self.subgroups else lines
        return [*found, self.find_unmoved(predictions)]

    @np.errstate(all="ignore")
    def _from_totals(self, curves: Curves, totals: Array) -> tuple[Array, Array]:
        means, slopes, size = [], [], self.curve.size
        for fitted, own in zip(curves, np.split(totals[:-1], len(curves)), strict=True):
            tracked = TrackedTotals(own)
            read = [
                curve.predict(self.curve.basis(doses), [tracked.take(size), tracked.take(size)])
                for curve, doses in zip(fitted, self.curve_doses, strict=True)
            ]
            found = self.find_means(tracked, read)
            parts = [part for name in self.estimators for part in found[name]]
            means += [part.value for part in parts]
            slopes.append(np.hstack([part.first[0] for part in parts]).T)
        jacobian = self._with_effects(np.nan_to_num(block_diag(*slopes), posinf=0, neginf=0))
        values = np.r_[self._with_effects(np.concatenate(means)), totals[-1]]
        return values, block_diag(jacobian, 0.0)
