"""A costly smooth function of one number at many points, from a few of them."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from pmfi.arrays import Array

# From points: several quantities indexed (quantity, point), and the scale on which each can err.
Costly = Callable[[Array], tuple[Array, Array]]

_NODES = chebyshev.chebpts2(33)  # Enough for a link function over about ten units of its predictor.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# So many last coefficients must be this small against the scale. The quantities after the first are
# its derivatives, which only a standard error needs, and which are noisier at a kink.
_TAIL, _TOLERANCE, _SLOPE_TOLERANCE = 4, 1e-7, 3e-4
_WORTHWHILE = 2 * len(_NODES)  # Fewer points than this are computed one by one.


def interpolate(function: Costly, points: Array) -> Array:
    """The quantities at finite `points`, from Chebyshev series on pieces where those converge."""
    points, places = np.unique(points, return_inverse=True)
    usual = np.nan_to_num(function(points[[len(points) // 2]])[1][:, 0])
    return _on_piece(function, points, usual)[:, places]


def _on_piece(function: Costly, points: Array, usual: Array) -> Array:
    if len(points) < _WORTHWHILE:
        return function(points)[0]
    middle, half = (points[0] + points[-1]) / 2, (points[-1] - points[0]) / 2
    values, scales = function(middle + half * _NODES)
    series = _TO_SERIES @ values.T
    tolerances = np.where(np.arange(len(usual)), _SLOPE_TOLERANCE, _TOLERANCE)
    allowed = tolerances * np.maximum(scales.min(axis=1), usual)
    if (np.abs(series[-_TAIL:]) <= allowed).all():
        return chebyshev.chebval((points - middle) / half, series)
    # Far points are few. Each side keeps an eighth at least, which bounds the depth.
    cut = np.clip(np.searchsorted(points, middle), len(points) // 8, -(-7 * len(points) // 8))
    return np.hstack([_on_piece(function, part, usual) for part in (points[:cut], points[cut:])])
