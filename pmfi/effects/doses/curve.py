"""The mean outcome, had everyone had each of some doses.

With w = g(A) / π(A | X) the stabilised weight and μ the outcome's mean, the curve at the dose d is

    regression:  the mean of μ(d, X),
    hajek:       the working curve of Y on A, fitted with the weights w,
    aipw:        the mean of μ(d, X), plus the working curve of Y − μ(A, X).

The last solves Σ w h(A) (Y − μ(A, X)) + ∫ g(a) h(a) (μ(a, X) − m(a; β)) da = 0, the doubly robust
projection of Neugebauer and van der Laan (2007). Its working curve m has the regression's curve as
an offset, so a right outcome model leaves no error of approximation. The integral is then
∫ g h hᵀ β, for which the weighted rows stand in. That keeps one vast weight from carrying it away.
Throughout, g is the dose's marginal density times the working curve's taper.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.doses.target import DoseMeans, TrackedTotals
from pmfi.effects.joint_rows import Quantity
from pmfi.effects.nuisance import Predictions
from pmfi.effects.totals import RowFunction, Sketch, Statistic
from pmfi.graph.autodiff.jet import Jet

_SKETCHED = 3  # Doses. An integration error changes smoothly along a curve.


@dataclass(frozen=True, kw_only=True)
class DoseCurve(DoseMeans):
    """The curve at some `doses`."""

    doses: tuple[float, ...]

    @property
    def arm_labels(self) -> list[Hashable]:
        return [*self.doses]

    @property
    def curve_doses(self) -> list[Array]:
        return [np.array(self.doses)]

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """A long curve's integration error is measured at its ends and its middle."""
        curves, count = self._fit_curves(total), len(self.doses)
        if count <= _SKETCHED:
            return self._state(curves)
        kept = np.sort(np.argsort(self.doses)[np.linspace(0, count - 1, _SKETCHED).astype(int)])
        few = replace(self, doses=tuple(self.doses[k] for k in kept))
        # Each subgroup has two curves' scores, a mean for each dose, and its size.
        scores = np.ones(2 * self.curve.size, dtype=bool)
        is_kept = np.r_[scores, np.isin(np.arange(count), kept), True]
        places = np.flatnonzero(np.r_[np.tile(is_kept, len(curves)), True])
        return self._state(curves)._replace(sketch=Sketch(few._state(curves).function, places))

    def list_weightings(self, predictions: Predictions) -> list[Quantity]:
        return [1.0 / predictions.propensities[0]]

    def list_lines(self, columns: Columns, predictions: Predictions) -> list[Quantity]:
        return [*(self.expect(predictions.rows, dose) for dose in self.doses), 1.0]

    def find_means(self, totals: TrackedTotals, curves: list[list[Jet]]) -> Mapping[str, list[Jet]]:
        [(weighted, correction)] = curves
        standardised = totals.take(len(self.doses)) / totals.take()
        # Least squares normalises its weights, so the two kinds of weighting are one.
        return {
            "ipw": [weighted],
            "hajek": [weighted],
            "aipw": [standardised + correction],
            "regression": [standardised],
        }

    # A long curve's differences would double the work, and its means' covariance gives them all.
    @property
    def _is_long(self) -> bool:
        return len(self.doses) != 2

    @cached_property
    def _quantities(self) -> tuple[Array, Array]:
        if self._is_long:
            return self._places(len(self.doses)), self._places(len(self.doses))
        return super()._quantities

    def _with_effects(self, means: Array) -> Array:
        return means if self._is_long else super()._with_effects(means)
