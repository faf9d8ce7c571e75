"""Polynomial and spline bases, and other transforms whose constants are learnt from the table.

Each constant is fixed from the observed values, so it is the same for every imputed value,
imputation and replicate.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array
from pmfi.errors import ModelError, require_count

# learn(sources, summary, shape) gives a graph constant that is `summary` of the sources' values.
Learn = Callable[
    [Sequence[TensorVariable], Callable[[Array], ArrayLike], tuple[int, ...]], TensorVariable
]

_SMOOTH_KNOTS = 8  # Enough for three turns. The penalty, not this number, sets the smoothness.
_TINY = 1e-12  # Keeps a divisor above zero where knots coincide.
_DEPENDENT = 1e-9  # A column with only this share of its spread left holds mostly rounding.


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
    return powers if raw else _orthonormal(learn, powers)


def bs(
    learn: Learn,
    x: TensorVariable,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
) -> list[TensorVariable]:
    """The space of R's `bs`: piecewise polynomials with knots at quantiles, or as given."""
    require_count("bs's degree", degree)
    z, inner, _ = _knots(learn, x, degree if df is None and knots is None else df, knots, degree)
    powers = [z ** float(k) for k in range(1, degree + 1)]
    return _orthonormal(learn, powers + [pt.maximum(z - k, 0.0) ** float(degree) for k in inner])


def ns(
    learn: Learn, x: TensorVariable, df: int | None = None, knots: Sequence[float] | None = None
) -> list[TensorVariable]:
    """The space of R's `ns`: cubic splines that are linear beyond the observed range."""
    z, inner, (low, high) = _knots(learn, x, df, knots, 1)
    beyond = pt.maximum(z - high, 0.0) ** 3.0
    ramps = [
        (pt.maximum(z - knot, 0.0) ** 3.0 - beyond) / pt.maximum(high - knot, _TINY)
        for knot in (low, *inner)
    ]
    return _orthonormal(learn, [z, *(ramp - ramps[-1] for ramp in ramps[:-1])])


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


def _knots(
    learn: Learn, x: TensorVariable, df: int | None, knots: Sequence[float] | None, least: int
) -> tuple[TensorVariable, list[TensorVariable], tuple[float, float]]:
    """`x` on the scale where its range is -1 to 1, with the inner and outer knots there."""
    if (df is None) == (knots is None):
        raise ModelError("A spline needs either df= or knots=[...], such as ns(age, df=4).")
    middle = learn([x], lambda values: (values.max() + values.min()) / 2, ())
    half = learn([x], lambda values: np.ptp(values) / 2 or 1.0, ())
    z = (x - middle) / half
    if knots is not None:
        return z, [(float(knot) - middle) / half for knot in sorted(knots)], (-1.0, 1.0)
    require_count("A spline's df", df, least)
    assert df is not None
    shares = np.linspace(0, 1, df - least + 2)[1:-1]
    return z, [learn([z], partial(np.quantile, q=share), ()) for share in shares], (-1.0, 1.0)


def _orthonormal(learn: Learn, columns: list[TensorVariable]) -> list[TensorVariable]:
    """An equivalent basis that is well conditioned, and on which independent priors are weak."""
    size = len(columns)
    centre = learn(columns, partial(np.mean, axis=1), (size,))
    rotation = learn(columns, _whitening, (size, size))
    basis = pt.dot(rotation, pt.stack(columns) - centre[:, None])
    return [basis[k] for k in range(size)]


def _whitening(values: Array) -> Array:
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
