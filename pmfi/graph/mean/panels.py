"""Rules that integrate a density, or sum it, over panels [low, high) of a column's values.

Each gives, indexed (panel, node), the values, their weights, and the difference from the weights
of a coarser rule, which measures the error. A node of no weight lies just inside each end, and
shows whether the density still rises there.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from pmfi.arrays import Array

_ORDER = 16  # Of the Clenshaw–Curtis rule. One panel then covers about six standard deviations.
_UNIT = (1 - np.cos(np.pi * np.arange(_ORDER + 1) / _ORDER)) / 2
_INSIDE = 1e-6  # Of a panel's width: nearer to its end than any peak, and clear of rounding.
_TINY = 1e-200  # Reals nearer to zero are left out. A gamma of shape 0.05 has 1e-10 there.
_SUMMED = 4096  # Counts. Over more, two terms of the Euler–Maclaurin formula give ten digits.


class PanelRule(NamedTuple):
    """`edges` are the first panels', and the outermost two must hold nothing that matters."""

    edges: Array
    around: Callable[[Array], Array]
    nodes: Callable[[Array, Array], tuple[Array, Array, Array]]
    middle: Callable[[Array, Array], Array]


def _with_guards(unit: Array, first: float, last: float) -> Array:
    return np.insert(unit, [1, _ORDER], [first, last])


def _weights(unit: Array, totals: Array) -> tuple[Array, Array]:
    """Weights that give these totals of Chebyshev polynomials, and their error weights."""
    fine, coarse = (
        np.linalg.solve(chebvander(2 * x - 1, len(x) - 1).T, totals[: len(x)])
        for x in (unit, unit[::2])
    )
    error = fine.copy()
    error[::2] -= coarse
    return _with_guards(fine, 0, 0), _with_guards(error, 0, 0)


_DEGREES = np.arange(_ORDER + 1)
_MEANS = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in range(_ORDER + 1)])
_REAL_UNIT, _REAL_WEIGHTS = _with_guards(_UNIT, _INSIDE, 1 - _INSIDE), _weights(_UNIT, _MEANS)


def _real_nodes(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Spaced in log |y|, which tames both a pole at zero and a heavy tail."""
    low, high = low[:, None], high[:, None]
    width = np.log(np.abs(high / low)) * (low * np.sign(high) > 0)  # None, around zero.
    values = low * np.exp(width * _REAL_UNIT)
    # An end may be a point mass, or the last value of the next panel's density.
    values = np.clip(values, np.nextafter(low, high), np.nextafter(high, low))
    stretch = np.abs(values * width)
    return values, stretch * _REAL_WEIGHTS[0], stretch * _REAL_WEIGHTS[1]


@lru_cache(maxsize=_SUMMED)
def _count_rule(size: int) -> tuple[Array, Array, Array]:
    if size <= len(_REAL_UNIT):
        steps = np.arange(len(_REAL_UNIT))
        return np.minimum(steps, size - 1.0), 1.0 * (steps < size), 0.0 * steps
    steps = _DEGREES + np.round((size - 1 - _ORDER) * _UNIT)  # Whole and distinct.
    if size <= _SUMMED:
        totals = chebvander(np.linspace(-1, 1, size), _ORDER).sum(axis=0)
    else:
        totals = (size - 1) * _MEANS + (_DEGREES % 2 == 0) * (1 + _DEGREES**2 / (3 * size - 3))
    inside = np.ceil(_INSIDE * size)
    return _with_guards(steps, inside, size - 1 - inside), *_weights(steps / (size - 1), totals)


def _count_nodes(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Every count of a short panel. In a long one, a polynomial through some is summed."""
    sizes, places = np.unique(high - low, return_inverse=True)
    steps, weights, errors = np.array([_count_rule(int(x)) for x in sizes])[places].swapaxes(0, 1)
    return low[:, None] + steps, weights, errors


def _real_middle(low: Array, high: Array) -> Array:
    return np.sign(low) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high))


def _count_middle(low: Array, high: Array) -> Array:
    wide = (low * high > 0) & (np.abs(low + high) < 3 * (high - low))  # Ends beyond 1 : 2.
    return np.floor(np.where(wide, _real_middle(low, high), (low + high) / 2))


_POWERS = np.r_[_TINY, 10.0 ** np.array([-12, -3, -1, 0, 1, 2, 4, 12, 60, 70])]
_COUNTS = 2.0 ** np.array([4, 5, 6, 8, 12, 20, 46, 50])
REALS = PanelRule(np.r_[-_POWERS[::-1], _POWERS], lambda x: x, _real_nodes, _real_middle)
COUNTS = PanelRule(
    np.r_[-_COUNTS[::-1], 0, _COUNTS],
    lambda x: np.hstack([np.floor(x), np.floor(x) + 1]),
    _count_nodes,
    _count_middle,
)
