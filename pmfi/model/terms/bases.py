"""Polynomial and spline bases, and other transforms whose constants are learnt from the table.

Each constant is fixed from the observed values, so it is the same for every imputed value,
imputation and replicate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import NamedTuple, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array
from pmfi.errors import ModelError, require_count
from pmfi.model.terms.knots import Knot, Learn, harrell_knots, place_knots

_SMOOTH_KNOTS = 8  # Enough for three turns. The penalty, not this number, sets the smoothness.
_TINY = 1e-12  # Keeps a divisor above zero where knots coincide.
_DEPENDENT = 1e-9  # A column with only this share of its spread left holds mostly rounding.


class Spline(NamedTuple):
    """A basis without a constant, in two forms that differ by constants.

    `centred` serves where the model has those. Elsewhere, as in `A:ns(x, 3)` without `A`, it
    matters where the curves are zero, and `anchored()` puts that where R does.
    """

    centred: list[TensorVariable]
    anchored: Callable[[], list[TensorVariable]]


def center(learn: Learn, x: TensorVariable) -> TensorVariable:
    """`x` less its mean."""
    return x - learn([x], np.mean, ())


def scale(learn: Learn, x: TensorVariable) -> TensorVariable:
    """`x` less its mean, over its standard deviation."""
    return center(learn, x) / learn([x], lambda values: np.std(values, ddof=1) or 1.0, ())


def poly(
    learn: Learn, x: TensorVariable, degree: int = 1, raw: bool = False
) -> list[TensorVariable]:
    """Powers up to `degree`, orthogonal in the table unless `raw`."""
    require_count("poly's degree", degree)
    base = x if raw else scale(learn, x)
    powers = [base ** float(k) for k in range(1, degree + 1)]
    return powers if raw else _spline(learn, powers, lambda: []).centred


def bs(
    learn: Learn,
    x: TensorVariable,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    *,
    Boundary_knots: Sequence[float] | None = None,
) -> Spline:
    """The space of R's `bs`: piecewise polynomials with knots at quantiles, or as given."""
    require_count("bs's degree", degree)
    df = degree if df is None and knots is None else df
    z, inner, at_low = place_knots(learn, x, df, knots, degree, Boundary_knots)

    def columns(z: TensorVariable) -> list[TensorVariable]:
        powers = [z ** float(k) for k in range(1, degree + 1)]
        return powers + [
            _repeat_knot(z, knot, degree, _cusp(z, knot.place, degree)) for knot in inner
        ]

    return _spline(learn, columns(z), lambda: columns(pt.constant(np.float64(-1))), at_low)


def ns(
    learn: Learn,
    x: TensorVariable,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    *,
    Boundary_knots: Sequence[float] | None = None,
) -> Spline:
    """The space of R's `ns`: cubic splines that are linear beyond the observed range."""
    z, inner, at_low = place_knots(learn, x, df, knots, 1, Boundary_knots)

    def columns(z: TensorVariable) -> list[TensorVariable]:
        # Each ramp has the same curvature beyond the last knot, so their differences have none.
        ramps = [_ramp(z, place, 1.0) for place in (-1.0, *(knot.place for knot in inner))]
        found = [ramp - ramps[-1] for ramp in ramps[:-1]]
        for k, knot in enumerate(inner[1:], 1):
            square = knot.repeat[1] * ramps[k] / 3.0
            found[k] = _repeat_knot(z, knot, 3, found[k]) - square
        return [z, *found]

    return _spline(learn, columns(z), lambda: columns(pt.constant(np.float64(-1))), at_low)


def rcs(learn: Learn, x: TensorVariable, parms: int | Sequence[float] = 5) -> Spline:
    """The space of `rcs` in R's rms: a natural spline with so many knots, or with these."""
    middle, half = learn([x], np.mean, ()), learn([x], lambda values: values.std() or 1.0, ())
    if isinstance(parms, Real):
        count = cast(int, parms)
        require_count("rcs's number of knots", count, 3)
        placed = learn([x], partial(harrell_knots, count=count), (count,))
        knots = [placed[k] for k in range(count)]
    elif len(knots := sorted({*map(np.float64, cast(Sequence[float], parms))})) < 3:
        raise ModelError("rcs needs three knots or more, such as rcs(x, [1, 2, 3]).")
    z, places = (x - middle) / half, [(knot - middle) / half for knot in knots]
    ramps = [_ramp(z, place, places[-1]) for place in places[:-1]]
    curves = [ramp - ramps[-1] for ramp in ramps[:-1]]
    return _spline(learn, [z, *curves], lambda: [-middle / half, *[0.0] * len(curves)])


def _cusp(z: TensorVariable, place: TensorVariable | float, power: int) -> TensorVariable:
    """A power of the distance above `place`, and zero below it."""
    if power == 0:
        return pt.ge(z, place).astype("float64")
    return pt.maximum(z - place, 0.0) ** float(power)


def _ramp(
    z: TensorVariable, place: TensorVariable | float, high: TensorVariable | float
) -> TensorVariable:
    return (_cusp(z, place, 3) - _cusp(z, high, 3)) / pt.maximum(high - place, _TINY)


def _repeat_knot(
    z: TensorVariable, knot: Knot, degree: int, single: TensorVariable
) -> TensorVariable:
    """What a knot adds: `single`, or if it repeats another, a break in one more derivative."""
    parts = [knot.repeat[0] * single]
    for k in range(1, min(len(knot.repeat), degree + 1)):
        parts.append(knot.repeat[k] * _cusp(z, knot.place, degree - k))
    return sum(parts[1:], parts[0])


def bends(learn: Learn, x: TensorVariable) -> list[TensorVariable]:
    """A natural cubic spline less its straight part. A ridge on these penalises its curvature."""
    z = scale(learn, x)
    knots = learn([z], _spread_knots, (_SMOOTH_KNOTS,))
    rotation = learn([z], _bend_rotation, (_SMOOTH_KNOTS - 2, _SMOOTH_KNOTS + 1))
    distances = pt.abs(z[None, :] - knots[:, None])
    basis = pt.dot(rotation, pt.concatenate([distances * distances * distances, z[None, :]]))
    return [basis[k] for k in range(_SMOOTH_KNOTS - 2)]


def _spread_knots(values: Array) -> Array:
    distinct = np.unique(values)
    if len(distinct) == 1:
        distinct = distinct + np.arange(2)
    return np.quantile(distinct, np.linspace(0, 1, _SMOOTH_KNOTS))


def _bend_rotation(values: Array) -> Array:
    """From |z - knot|³ and z to functions with orthonormal second derivatives and no trend."""
    z, knots = values.ravel(), _spread_knots(values)
    natural = np.linalg.svd(np.array([np.ones(len(knots)), knots]))[2][2:]
    sizes, turns = np.linalg.eigh(natural @ np.abs(knots - knots[:, None]) ** 3 @ natural.T)
    rotation = (turns / np.sqrt(sizes.clip(_TINY * sizes.max()))).T @ natural
    trends = rotation @ (np.abs(z - knots[:, None]) ** 3 @ z) / max(z @ z, 1.0)
    return np.c_[rotation, -trends]


def _spline(
    learn: Learn,
    columns: list[TensorVariable],
    origin: Callable[[], Sequence[TensorVariable | float]],
    has_constant: Callable[[], TensorVariable] | None = None,
) -> Spline:
    """An equivalent basis that is well conditioned, and on which independent priors are weak.

    `origin` gives the columns where R's basis is zero. A knot on the lower boundary adds no curve,
    and R's basis then `has_constant` in its place.
    """
    size = len(columns)
    centre = learn(columns, partial(np.mean, axis=1), (size,))
    rotation = learn(columns, _whitening, (size, size))

    def anchored() -> list[TensorVariable]:
        moved = [line - zero for line, zero in zip(columns, origin(), strict=True)]
        basis = pt.dot(rotation, pt.stack(moved))
        if has_constant is None:
            return [basis[k] for k in range(size)]
        spare, constant = learn(columns, _first_idle, (size,)), has_constant()
        return [basis[k] + spare[k] * constant for k in range(size)]

    basis = pt.dot(rotation, pt.stack(columns) - centre[:, None])
    return Spline([basis[k] for k in range(size)], anchored)


def _first_idle(values: Array) -> Array:
    """One for the first line that adds nothing to those before it, and zero for the rest."""
    idle = ~_whitening(values).any(axis=1)
    return 1.0 * (idle & (np.cumsum(idle) == 1))


def _whitening(values: Array) -> Array:
    """The matrix that makes the centred lines of `values` orthonormal, by Gram–Schmidt twice.

    `values` are indexed (line, row). A line that adds nothing to those before it becomes zero.
    """
    centred = values - values.mean(axis=1, keepdims=True)
    rotation = np.eye(len(values))
    for k in range(len(values)):
        before = centred[k].std()
        for _ in range(2):
            overlap = centred[:k] @ centred[k] / centred.shape[1]
            centred[k] -= overlap @ centred[:k]
            rotation[k] -= overlap @ rotation[:k]
        after = centred[k].std()
        factor = 1 / after if after > _DEPENDENT * before else 0.0
        centred[k] *= factor
        rotation[k] *= factor
    return rotation
