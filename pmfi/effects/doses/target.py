"""What the targets of a dose share."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pmfi.arrays import Array, Columns
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.doses.summary import DoseSummary
from pmfi.effects.doses.working_curve import TrackedTotals, WorkingCurve
from pmfi.effects.joint_rows import JointRows, Quantity
from pmfi.effects.nuisance import Predictions
from pmfi.effects.totals import RowFunction, Statistic
from pmfi.graph.autodiff.jet import Jet


@dataclass(frozen=True)
class DoseMeans(ArmMeans):
    """Means under some ways of setting the dose, which take the place of arms.

    Each kind gives its rows' lines, and the means as functions of those lines' totals.
    """

    _: KW_ONLY
    summary: DoseSummary

    @cached_property
    def curve(self) -> WorkingCurve:
        """The curve by which weighted rows speak for the doses near their own."""
        return WorkingCurve(self.summary.knots, self.summary.heaps)

    def list_lines(self, columns: Columns, predictions: Predictions) -> list[Quantity]:
        """The quantities to total in each subgroup."""
        raise NotImplementedError

    def find_means(self, totals: TrackedTotals) -> Mapping[str, list[Jet]]:
        """By estimator, the means in one subgroup, in any number of parts."""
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

    def leading_part(self, function: RowFunction) -> tuple[RowFunction, slice]:
        """The whole row function, since the estimators share their lines."""
        return function, slice(None)

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """No equation needs a pass of its own."""
        return Statistic(self._list_by_group, self._from_totals)

    def _list_by_group(self, columns: Columns, predictions: Predictions) -> list[Quantity]:
        lines = self.list_lines(columns, predictions)
        if self.by is not None and self.subgroups:
            lines = [line * inside for inside in self.find_groups(columns) for line in lines]
        return [*lines, self.find_unmoved(predictions)]

    @np.errstate(all="ignore")
    def _from_totals(self, totals: Array) -> tuple[Array, Array]:
        means, slopes = [], []
        for own in np.split(totals[:-1], len(self.subgroups or [None])):
            found = self.find_means(TrackedTotals(own))
            parts = [part for name in self.estimators for part in found[name]]
            means += [part.value for part in parts]
            slopes.append(np.hstack([part.first[0] for part in parts]).T)
        jacobian = self._with_effects(np.nan_to_num(block_diag(*slopes), posinf=0, neginf=0))
        values = np.r_[self._with_effects(np.concatenate(means)), totals[-1]]
        return values, block_diag(jacobian, 0.0)
