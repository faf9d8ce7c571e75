"""Weighted least squares on a natural spline in the dose, from totals of rows.

With h(a) the basis and R a response, M = Σ w h(A) h(A)ᵀ and β = M⁻¹ Σ w h(A) R. The curve at the
dose d is h(d)ᵀ β, and each row moves it by h(d)ᵀ M⁻¹ w h(A) (R − h(A)ᵀ β). Here w includes
the curve's `taper`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pmfi.arrays import Array
from pmfi.effects.joint_rows import Quantity
from pmfi.graph.autodiff.jet import Jet, value_of

_SINGULAR = 1e-10  # Of the largest eigenvalue of M, once that has a diagonal of ones.
_ESTIMABLE = 1e-5  # What may be left of a dose's basis outside the span of the rows' own.
_TAPER = 1 / 8  # Of the bulk's width. For normal doses, a row's leverage doubles over this much.
_LEAST_KEPT = 0.5  # Of the share of the absolute weights that the signed ones keep on the whole.
_MOST_LEVERAGE = 0.75  # Beyond this a row alone sets the curve near it, and shows no residual.


@dataclass(frozen=True)
class WorkingCurve:
    """A natural cubic spline with these `knots`, and a value of its own for each of the `heaps`.

    Rows count fully between the two doses of the `bulk`.
    """

    knots: Sequence[float]
    heaps: Sequence[float]
    bulk: Sequence[float] = (-np.inf, np.inf)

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

    def taper(self, doses: Array) -> Array:
        """A factor on the weights, which falls beyond the bulk as a row's leverage rises.

        Any function of the dose leaves the confounders balanced. This one keeps the far doses,
        whose weights are the wildest, from bending the curve elsewhere.
        """
        low, high = self.bulk
        beyond = np.where(np.isin(doses, self.heaps), 0.0, doses - doses.clip(low, high))
        return 1 / (1 + np.square(beyond / (_TAPER * (high - low) or np.inf)))


class FittedCurve(NamedTuple):
    """M⁻¹ in the directions that the rows `span`, and a line of β for each response.

    `span` is the projection on those directions.
    """

    span: Array
    inverse: Array
    coefficients: Array

    @classmethod
    def of(cls, sums: Array) -> "FittedCurve":
        """From the totals of w h(A) times h(A) and then each response, and the same with |w|.

        Robust FI's negative weights can cancel nearly all of M in a tail of the doses. So β is one
        step from the fit with |w|, in which M keeps some of every direction. The step is exact if
        that changes nothing.
        """
        size = sums.shape[1]
        (matrix, absolute), (products, absolute_products) = sums[..., :size], sums[..., size:]
        if not (np.isfinite(sums).all() and absolute.any()):
            return cls(np.nan * matrix, np.nan * matrix, np.nan * products.T)
        scales = np.sqrt(np.where(np.diag(absolute) > 0, np.diag(absolute), np.inf))
        sizes, turns = np.linalg.eigh(absolute / np.outer(scales, scales))
        spanned = sizes > _SINGULAR * sizes[-1]
        root = turns[:, spanned] / np.sqrt(sizes[spanned]) / scales[:, None]
        start = root @ root.T @ absolute_products
        shares, turns = np.linalg.eigh(root.T @ matrix @ root)
        least = _LEAST_KEPT * np.abs(matrix.sum() / absolute.sum())
        inverse = (root @ turns / np.maximum(shares, least)) @ (root @ turns).T
        coefficients = start + inverse @ (products - matrix @ start)
        return cls(absolute @ root @ root.T, inverse, coefficients.T)

    def list_scores(
        self, basis: Array, weight: Quantity, responses: Sequence[Quantity]
    ) -> list[Quantity]:
        """Some rows' w h(A) (R − h(A)ᵀ β), for each response in turn.

        A heavy row pulls the curve towards itself, which hides its residual. So each is taken from
        the curve that the other rows give, as in the HC3 of MacKinnon and White (1985).
        """
        leverage = value_of(weight) * np.sum(basis * (self.inverse @ basis), axis=0)
        inflation, scores = 1 / (1 - leverage.clip(0, _MOST_LEVERAGE)), []
        for response, fitted in zip(responses, self.coefficients @ basis, strict=True):
            residual = weight * (response - fitted)
            residual += value_of(residual) * (inflation - 1)
            scores += [residual * line for line in basis]
        return scores

    def predict(self, basis: Array, scores: Sequence[Jet]) -> list[Jet]:
        """Each response's curve at some doses, with its derivatives in the totals of its `scores`.

        It is NaN at a dose which the rows do not determine.
        """
        along = self.inverse @ basis
        is_determined = np.abs(self.span @ basis - basis).max(axis=0) < _ESTIMABLE
        values = np.where(is_determined, self.coefficients @ basis, np.nan)
        return [Jet(x, {0: own.first[0] @ along}) for x, own in zip(values, scores, strict=True)]
