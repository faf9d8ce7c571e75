"""Support points: the values that stand in for each incomplete unit's missing ones."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from pmfi.arrays import Array, Columns, take_rows

_BELOW_ONE = 1 - 1e-9  # Rounding in a running total must not carry a draw into the next unit.
_EMPTY_HALF = 1e-12  # Avoids 0 / 0 where none of a half's points is possible.


def _empty(dtype: type) -> Array:
    return np.zeros(0, dtype)


@dataclass(frozen=True)
class Support:
    """`counts[i]` consecutive points for the unit at position `units[i]`, in increasing order.

    `values` holds every incomplete column at every point, observed values included. `log_base` is
    the log of a point's base weight: its quadrature weight, or one over its proposal density.

    A unit whose points were drawn has them in two independent `halves`, marked 1 and -1, which
    differ by as much as two seeds would. Other points are marked 0.
    """

    units: Array = field(default_factory=lambda: _empty(np.intp))
    counts: Array = field(default_factory=lambda: _empty(np.intp))
    values: Columns = field(default_factory=dict)
    log_base: Array = field(default_factory=lambda: _empty(float))
    halves: Array | None = None

    @cached_property
    def starts(self) -> Array:
        """Each unit's first point."""
        return np.cumsum(self.counts) - self.counts

    @classmethod
    def concatenate(cls, parts: Iterable["Support"]) -> "Support":
        """The supports of successive batches of units, as one. Each is let go once it is copied."""
        batches = iter(parts)
        whole = deepcopy(next(batches))
        for part in batches:
            for line, added in zip(whole._lines(), part._lines(), strict=True):
                # Growing in place never holds a long array twice.
                line.resize(len(line) + len(added), refcheck=False)
                line[len(line) - len(added) :] = added
        return cls(whole.units, whole.counts, whole.values, whole.log_base, whole.halves)

    def _lines(self) -> list[Array]:
        halves = [] if self.halves is None else [self.halves]
        return [self.units, self.counts, self.log_base, *self.values.values(), *halves]

    @cached_property
    def drawn(self) -> Array:
        """Which of the units have their points in two halves."""
        if self.halves is None:
            return np.zeros(len(self.units), dtype=bool)
        return self.halves[self.starts] != 0

    def take(self, positions: Array, half: bool = False) -> "Support":
        """The units at these positions, numbered from zero; with `half`, their first halves."""
        points, counts = self.points_of(positions), self.counts[positions]
        if half and self.halves is not None:
            kept = self.halves[points] >= 0
            points = points[kept]
            counts = np.add.reduceat(kept, np.cumsum(counts) - counts, dtype=int)
        values = take_rows(self.values, points)
        return Support(np.arange(len(positions)), counts, values, self.log_base[points])

    def points_of(self, positions: Array) -> Array:
        """The points of the units at these positions of `units`."""
        return ranges(self.starts[positions], self.counts[positions])


def ranges(starts: Array, counts: Array) -> Array:
    """`counts[i]` consecutive integers from each `starts[i]`."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def batches(sizes: Array, limit: int) -> list[slice]:
    """Runs of consecutive items whose sizes add up to about `limit`."""
    ends = np.cumsum(sizes)
    pieces = max(1, round(ends[-1] / limit))
    cuts = np.searchsorted(ends, np.arange(1, pieces) * (ends[-1] / pieces), side="right")
    edges = np.unique(np.r_[0, cuts, len(sizes)]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def normalise(log_weights: Array, starts: Array, counts: Array) -> tuple[Array, Array]:
    """Weights that sum to one in each run, and each run's log total, which may be -inf."""
    top = np.maximum.reduceat(log_weights, starts)
    top[top == -np.inf] = 0.0
    weights = np.exp(log_weights - np.repeat(top, counts))
    totals = np.add.reduceat(weights, starts)
    with np.errstate(divide="ignore"):
        return weights / np.repeat(np.maximum(totals, 1e-300), counts), top + np.log(totals)


def half_shares(halves: Array, shares: Array, starts: Array, counts: Array) -> Array:
    """For each point, the share of its unit that lies in its own half."""
    first = np.repeat(np.add.reduceat(shares * (halves > 0), starts), counts)
    return np.where(halves > 0, first, 1 - first)


def leanings(halves: Array, shares: Array, starts: Array, counts: Array) -> Array:
    """Factors on the `shares` that turn a unit's mean into half the difference between its halves.

    The square of that is an estimate of the mean's variance between seeds.
    """
    return halves / (2 * half_shares(halves, shares, starts, counts).clip(_EMPTY_HALF))


def choose(weights: Array, starts: Array, counts: Array, uniforms: Array) -> Array:
    """The points at which each run's cumulative weight passes its line of `uniforms`."""
    cumulative = np.cumsum(weights)
    before = (cumulative - weights)[starts]
    found = np.searchsorted(cumulative, before[:, None] + uniforms * _BELOW_ONE, side="right")
    return np.clip(found, starts[:, None], (starts + counts - 1)[:, None])
