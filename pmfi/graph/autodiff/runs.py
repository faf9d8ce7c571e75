"""Which consecutive rows belong to one unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pmfi.arrays import Array

_SPARSE_FROM = 1500  # Units in a block. NumPy sums so many short runs at a third of SciPy's speed.
_SHORT_RUNS = 8  # Rows each. Taking by index is then as fast as repeating, and lets threads run.


@dataclass(frozen=True)
class Runs:
    """One row for each of the first `complete` units, then `counts[i]` points for each other."""

    complete: int
    counts: Array

    @classmethod
    def of(cls, owners: Array) -> "Runs":
        """The runs of equal values among the rows' `owners`."""
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        return cls(0, np.diff(starts, append=len(owners)))

    @cached_property
    def units(self) -> int:
        """The number of units."""
        return self.complete + len(self.counts)

    @cached_property
    def rows(self) -> int:
        """The number of rows."""
        return self.complete + int(self.counts.sum())

    @cached_property
    def starts(self) -> Array:
        """Each incomplete unit's first point, counted from the first of them all."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def firsts(self) -> Array:
        """Each unit's first row."""
        return np.concatenate([np.arange(self.complete), self.complete + self.starts])

    @cached_property
    def _is_even(self) -> bool:
        return bool((self.counts == self.counts[0]).all())

    @cached_property
    def _owners(self) -> Array:
        tail = np.repeat(np.arange(self.complete, self.units), self.counts)
        return np.concatenate([np.arange(self.complete), tail])

    def spread(self, by_unit: Array) -> Array:
        """A value for each row from a value for each unit, along the last axis."""
        if self.rows < _SHORT_RUNS * self.units:
            return np.take(by_unit, self._owners, axis=-1)
        tail = np.repeat(by_unit[..., self.complete :], self.counts, axis=-1)
        return np.concatenate([by_unit[..., : self.complete], tail], -1) if self.complete else tail

    def gather(self, by_row: Array) -> Array:
        """Sum the last axis over each unit's rows."""
        if not len(self.counts):
            return by_row
        tail = self.over_points(by_row[..., self.complete :])
        return np.concatenate([by_row[..., : self.complete], tail], -1) if self.complete else tail

    def over_points(self, by_point: Array) -> Array:
        """Sum the last axis over each incomplete unit's points."""
        if not self._is_even:
            if by_point.ndim > 2 or len(self.counts) < _SPARSE_FROM:
                return np.add.reduceat(by_point, self.starts, axis=-1)
            return (self._summing @ by_point.T).T
        shape = (*by_point.shape[:-1], len(self.counts))
        ones = np.ones(self.counts[0], np.result_type(by_point, np.float32))
        if by_point.flags.c_contiguous:
            return (by_point.reshape(-1, len(ones)) @ ones).reshape(shape)
        return by_point.reshape(*shape, len(ones)) @ ones

    def weighted_sums(self, by_point: Array, weights: Array) -> Array:
        """The same under `weights` for the points."""
        return self.over_points(by_point * weights)

    @cached_property
    def _summing(self) -> csr_array:
        """Ones where a point is a unit's, indexed (unit, point)."""
        points = self.rows - self.complete
        ones = np.ones(points, np.float32)  # A product takes the other factor's precision.
        return csr_array((ones, np.arange(points), np.r_[self.starts, points]))
