"""Where a spline's knots lie in a table, by R's rules."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array
from pmfi.errors import DataError, ModelError, listing, require_count

# learn(sources, summary, shape) gives a graph constant that is `summary` of the sources' values.
Learn = Callable[
    [Sequence[TensorVariable], Callable[[Array], ArrayLike], tuple[int, ...]], TensorVariable
]

# Harrell's rule for `rcs`: the share of rows that makes a heap, the rows below which the outer
# knots are the fifth from each end, and the share beyond each outer knot for up to so many knots.
_HEAP, _SMALL_SAMPLE, _TAILS = 0.05, 100, {3: 0.1, 6: 0.05, np.inf: 0.025}


class Knot(NamedTuple):
    """An inner knot. `repeat[k]` is 1 if it is the one after `k` others at the same place."""

    place: TensorVariable
    repeat: list[TensorVariable]


def place_knots(
    learn: Learn,
    x: TensorVariable,
    df: int | None,
    knots: Sequence[float] | None,
    least: int,
    boundary: Sequence[float] | None,
) -> tuple[TensorVariable, list[Knot], Callable[[], TensorVariable]]:
    """`x` with its outer knots at -1 and 1, the inner knots there, and whether one is at -1."""
    if (df is None) == (knots is None):
        raise ModelError("A spline needs either df= or knots=[...], such as ns(age, df=4).")
    given = None if knots is None else np.sort(np.array(knots, dtype=float, ndmin=1))
    outer = None if boundary is None else np.sort(np.array(boundary, dtype=float).reshape(2))
    if given is None:
        require_count("A spline's df", df, least)
    count = cast(int, df) - least if given is None else len(given)

    def every(values: Array) -> Array:
        low, high = (values.min(), values.max()) if outer is None else outer
        inner = given
        if inner is None:
            if not (inside := values[(values >= low) & (values <= high)]).size:
                raise DataError("No value lies between a spline's Boundary.knots. Widen them.")
            inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
        return np.r_[low, inner, high]

    def repeats(values: Array) -> Array:
        low, *inner, high = every(values)
        table = np.zeros((count, count))
        for k, place in enumerate(inner):
            table[k, 0 if place in (low, high) else inner[:k].count(place)] = 1.0
        return table.ravel()

    middle = learn([x], lambda values: every(values)[[0, -1]].mean(), ())
    half = learn([x], lambda values: np.ptp(every(values)[[0, -1]]) / 2 or 1.0, ())
    inner = []
    if count:
        places, table = learn([x], every, (count + 2,)), learn([x], repeats, (count * count,))
        for k in range(count):
            repeat = [table[k * count + j] for j in range(k + 1)]
            inner.append(Knot((places[k + 1] - middle) / half, repeat))

    def at_low(values: Array) -> float:
        low, *inner, _ = every(values)
        return float(low in inner)

    return (x - middle) / half, inner, lambda: learn([x], at_low, ())


def harrell_knots(values: Array, count: int) -> Array:
    """The default knots of `rcs`. Where fewer are distinct, the first is repeated."""
    rest = np.sort(values.ravel())
    distinct, counts = np.unique(rest, return_counts=True)
    knots = distinct[1:-1]
    if len(knots) > count:
        heaps = counts >= _HEAP * len(rest)
        first, last = heaps[[0, -1]] & ~heaps[1:-1].any()
        ends = knots[[0, -1]][[first, last]]
        rest = rest[((rest > knots[0]) | ~first) & ((rest < knots[-1]) | ~last)]
        tail = next(share for most, share in _TAILS.items() if count <= most)
        free = count - len(ends)
        knots = np.quantile(rest, np.linspace(tail if free > 2 else 0.5, 1 - tail, free))
        if free > 1 and 5 <= len(rest) < _SMALL_SAMPLE:
            knots[[0, -1]] = np.where([first, last], knots[[0, -1]], rest[[4, -5]])
        knots = np.unique([*ends, *knots])
    if len(knots) < 3:
        raise DataError(
            "A column of rcs() has too few distinct values for three knots. Give the knots, as in "
            "rcs(x, [1, 2, 3]), or use C(x)."
        )
    return np.r_[np.full(count - len(knots), knots[0]), knots]


def keep_usable(values: ArrayLike, names: Sequence[str]) -> Array:
    """Lines from which to learn a constant, in the rows where all are finite."""
    lines = np.array(values, dtype=float)
    lines = lines[:, np.isfinite(lines).all(axis=0)]
    if lines.shape[1] < 2:
        raise DataError(
            f"Too few rows have usable values of {listing(names)} to place a spline or scale. "
            "Use a plain term."
        )
    return lines
