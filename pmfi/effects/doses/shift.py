"""The mean outcome, had every dose been shifted (Díaz and van der Laan, 2012).

A dose A becomes d(A) = A + δ if that lies within the limits, and otherwise stays. The density of
the shifted doses over that of the observed ones is

    r(A, X) = [A stays] + [A − δ moves] π(A − δ | X) / π(A | X).

The estimators average r Y, μ(d(A), X), and r (Y − μ(A, X)) + μ(d(A), X).

A heap at c has no such ratio, since no mass lies at c + δ. Its rows' mean response there is the
working curve at c + δ, fitted with the weights g(A) π(c | X) / π(A | X).
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.doses.target import DoseMeans, TrackedTotals
from pmfi.effects.joint_rows import Quantity
from pmfi.effects.nuisance import Predictions
from pmfi.graph.autodiff.jet import Jet
from pmfi.graph.joint import Domain

_ROUNDING = 1e-9  # Of the doses' range. A dose that lands on a limit is within it, in any units.


@dataclass(frozen=True, kw_only=True)
class DoseShift(DoseMeans):
    """A `shift` of the doses that then lie `within` two limits, and in their model's `domain`."""

    shift: float
    within: tuple[float, float]
    domain: Domain

    @property
    def arm_labels(self) -> list[Hashable]:
        return ["observed", "shifted"]

    @property
    def _slack(self) -> float:
        return _ROUNDING * (self.summary.high - self.summary.low)

    def _lie_between(self, doses: Array, low: float, high: float) -> Array:
        """Which doses are within these limits and the domain, and in no heap at its ends."""
        slack, domain = self._slack, self.domain
        margin = 0.0 if domain.discrete else slack
        low = max(low - slack, domain.lower + margin)
        high = min(high + slack, domain.upper - margin)
        return (low <= doses) & (doses <= high)

    def find_moved(self, doses: Array) -> Array:
        """Which of these doses are shifted."""
        return self._lie_between(doses + self.shift, *self.within) & (self.shift != 0)

    @cached_property
    def _moved_heaps(self) -> Array:
        heaps = np.array(self.summary.heaps)
        return heaps[self.find_moved(heaps)]

    def find_ratio(self, predictions: Predictions) -> Quantity:
        """r, from the propensity as it is given, which robust FI may have capped."""
        rows, doses = predictions.rows, predictions.rows.columns[self.treatment.column]
        sources = doses - self.shift
        # A lone end is no edge of the population. As a limit it was chosen for that row's being
        # there, so counting arrivals at it would be a bias of several rows' worth.
        lone, (low, high) = self.summary.lone, self.summary.limits
        edges = -np.inf if low in lone else low, np.inf if high in lone else high
        arrives = self._lie_between(sources, *edges) & self.find_moved(sources)
        arrives &= ~np.isin(doses, [limit for limit in self.within if limit in lone])
        assert rows.joint.marginal is not None
        ratio = rows.evaluate_ratio(np.where(arrives, sources, doses), rows.joint.marginal(doses))
        return ratio * arrives / predictions.propensities[0] + ~self.find_moved(doses)

    def find_unmoved(self, predictions: Predictions) -> Quantity:
        return 1.0 * ~self.find_moved(predictions.rows.columns[self.treatment.column])

    @property
    def curve_doses(self) -> list[Array]:
        return [np.array([heap + self.shift]) for heap in self._moved_heaps]

    def list_weightings(self, predictions: Predictions) -> list[Quantity]:
        rows, [propensity] = predictions.rows, predictions.propensities
        heaps = (np.full(rows.size, heap) for heap in self._moved_heaps)
        return [rows.evaluate_ratio(heap, np.zeros(rows.size)) / propensity for heap in heaps]

    def list_lines(self, columns: Columns, predictions: Predictions) -> list[Quantity]:
        rows, doses = predictions.rows, columns[self.treatment.column]
        (outcome, residual), ratio = self.list_responses(rows), self.find_ratio(predictions)
        moved, mean = self.find_moved(doses), self.expect(rows, None)
        # The lines are changes from the observed doses, so that a row that stays adds exactly none.
        change = (self.expect(rows, np.where(moved, doses + self.shift, doses)) - mean) * moved
        excess = ratio - 1.0
        lines = [1.0, outcome, mean, change, excess, excess * outcome, excess * residual]
        return [*lines, *(1.0 * (doses == heap) for heap in self._moved_heaps)]

    def find_means(self, totals: TrackedTotals, curves: list[list[Jet]]) -> Mapping[str, list[Jet]]:
        size, outcome, mean, change = (totals.take() for _ in range(4))
        excess, weighted, residual = (totals.take() for _ in range(3))
        for outcome_there, residual_there in curves:
            heaped = totals.take()
            excess += heaped
            weighted += heaped * outcome_there
            residual += heaped * residual_there
        return {
            "ipw": [outcome / size, (outcome + weighted) / size],
            "hajek": [outcome / size, (outcome + weighted) / (size + excess)],
            "aipw": [outcome / size, (outcome + change + residual) / size],
            "regression": [mean / size, (mean + change) / size],
        }
