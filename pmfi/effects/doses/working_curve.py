"""Weighted least squares on a natural spline in the dose, from totals of rows.

With h(a) the basis, the totals are M = Σ w h(A) h(A)ᵀ and b = Σ w h(A) R for a response R. The
curve at the dose d is h(d)ᵀ β with β = M⁻¹ b, and it moves by h(d)ᵀ M⁻¹ (∂b − ∂M β).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from pmfi.arrays import Array
from pmfi.effects.joint_rows import Quantity
from pmfi.graph.autodiff.jet import Jet

_SINGULAR = 1e-10  # Of the largest eigenvalue of M, once that has a diagonal of ones.
_ESTIMABLE = 1e-5  # What may be left of a dose's basis outside the span of the rows' own.


class TrackedTotals:
    """Totals that are read in order, as jets whose one tangent is indexed (total, dose)."""

    def __init__(self, totals: Array) -> None:
        self._totals, self._identity, self._read = totals, np.eye(len(totals)), 0

    def take(self, count: int = 1) -> Jet:
        """The next few."""
        part, self._read = slice(self._read, self._read + count), self._read + count
        return Jet(self._totals[part], {0: self._identity[:, part]})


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

    def list_lines(
        self, doses: Array, weight: Quantity, responses: Sequence[Quantity]
    ) -> list[Quantity]:
        """Some rows' parts of the upper triangle of M, and then of each response's b."""
        basis = self.basis(doses)
        products = (basis[j] * basis[k] for j, k in zip(*np.triu_indices(self.size), strict=True))
        weighted = [weight * response for response in responses]
        return [*(weight * x for x in products), *(x * line for x in weighted for line in basis)]

    def predict(self, totals: TrackedTotals, doses: Array, responses: int) -> list[Jet]:
        """Each response's curve at some doses, from the totals of `list_lines`.

        It is NaN at a dose which the rows do not determine.
        """
        first, second = np.triu_indices(self.size)
        products, matrix = totals.take(len(first)), np.zeros((self.size, self.size))
        matrix[first, second] = matrix[second, first] = products.value
        inverse, basis = _invert(matrix), self.basis(doses)
        along = inverse @ basis
        is_determined = np.abs(matrix @ along - basis).max(axis=0) < _ESTIMABLE
        found = []
        for _ in range(responses):
            sums = totals.take(self.size)
            coefficients = inverse @ sums.value
            by_product = along[first] * coefficients[second, None]
            by_product += along[second] * (coefficients[first] * (first != second))[:, None]
            tangent = sums.first[0] @ along - products.first[0] @ by_product
            found.append(Jet(np.where(is_determined, coefficients @ basis, np.nan), {0: tangent}))
        return found


def _invert(matrix: Array) -> Array:
    """The inverse of M in the directions that the rows span."""
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    scaling = np.outer(scales, scales)
    return np.linalg.pinv(matrix * scaling, _SINGULAR, hermitian=True) * scaling
