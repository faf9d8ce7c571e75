"""Weighted least squares on a natural spline in the dose, from totals of rows.

With h(a) the basis and R a response, M = Σ w h(A) h(A)ᵀ and β = M⁻¹ Σ w h(A) R. The curve at the
dose d is h(d)ᵀ β, and each row moves it by h(d)ᵀ M⁻¹ w h(A) (R − h(A)ᵀ β).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pmfi.arrays import Array
from pmfi.effects.joint_rows import Quantity
from pmfi.graph.autodiff.jet import Jet

_SINGULAR = 1e-10  # Of the largest eigenvalue of M, once that has a diagonal of ones.
_ESTIMABLE = 1e-5  # What may be left of a dose's basis outside the span of the rows' own.


@dataclass(frozen=True)
class WorkingCurve:
    """A natural cubic spline with these `knots`, and a value of its own for each of the `heaps`."""

    knots: Sequence[float]
    heaps: Sequence[float]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.knots) + len(self.heaps)

    @cached_property
    def _spline(self) -> CubicSpline:
        """Each coefficient is the curve's value at one knot."""
        return CubicSpline(self.knots, np.eye(len(self.knots)), axis=1, bc_type="natural")

    def basis(self, doses: Array) -> Array:
        """h, indexed (coefficient, dose). It is straight beyond the outer knots."""
        lines = np.ones((1, len(doses)))
        if len(self.knots) > 1:
            inside = doses.clip(self.knots[0], self.knots[-1])
            lines = np.ascontiguousarray(self._spline(inside))
            if (beyond := doses != inside).any():
                lines[:, beyond] += self._spline(inside[beyond], 1) * (doses - inside)[beyond]
        heaped = doses == np.reshape(self.heaps, (-1, 1))
        return np.vstack([lines * ~heaped.any(axis=0), heaped]) if self.heaps else lines


class FittedCurve(NamedTuple):
    """M, its inverse in the directions that the rows span, and a line of β for each response."""

    matrix: Array
    inverse: Array
    coefficients: Array

    @classmethod
    def of(cls, sums: Array) -> "FittedCurve":
        """From the totals of w h(A) times h(A) and then times each response."""
        matrix, products = np.hsplit(sums, [len(sums)])
        inverse = np.full_like(matrix, np.nan)
        if np.isfinite(matrix).all():
            sizes = np.sqrt(np.abs(np.diag(matrix)))
            scales = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
            scaling = np.outer(scales, scales)
            inverse = np.linalg.pinv(matrix * scaling, _SINGULAR, hermitian=True) * scaling
        return cls(matrix, inverse, (inverse @ products).T)

    def list_scores(
        self, basis: Array, weight: Quantity, responses: Sequence[Quantity]
    ) -> list[Quantity]:
        """Some rows' w h(A) (R − h(A)ᵀ β), for each response in turn."""
        pairs = zip(responses, self.coefficients @ basis, strict=True)
        residuals = [weight * (response - fitted) for response, fitted in pairs]
        return [residual * line for residual in residuals for line in basis]

    def predict(self, basis: Array, scores: Sequence[Jet]) -> list[Jet]:
        """Each response's curve at some doses, with its derivatives in the totals of its `scores`.

        It is NaN at a dose which the rows do not determine.
        """
        along = self.inverse @ basis
        is_determined = np.abs(self.matrix @ along - basis).max(axis=0) < _ESTIMABLE
        values = np.where(is_determined, self.coefficients @ basis, np.nan)
        return [Jet(x, {0: own.first[0] @ along}) for x, own in zip(values, scores, strict=True)]
