"""Nearest neighbours on a line. Each unit's are consecutive, so no pair is ever listed."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array

# Propensities lie within 1 of each other, so cells that start 3 apart are further than that.
_WHOLE_CELL, _CELL_STEP = 1.0, 3.0
_TIED = 1e-12  # Equal rows' propensities differ by far less, through rounding.


def places_on_line(propensity: Array, cells: Array) -> Array:
    """Each unit's place on a line where every cell of exact matching has its own stretch."""
    return propensity + _CELL_STEP * cells


class Windows(NamedTuple):
    """Each unit's neighbours are the donors from `low` to before `high`, of `size` in order.

    They are `level` with it if all of them are at its own place.
    """

    low: Array
    high: Array
    level: Array
    size: int

    @property
    def counts(self) -> Array:
        """Each unit's number of neighbours."""
        return self.high - self.low

    def means(self, values: Array) -> Array:
        """Each unit's mean of its neighbours' values, or zero if it has none."""
        sums = np.concatenate([[0.0], np.cumsum(values)])
        return (sums[self.high] - sums[self.low]) / np.maximum(self.counts, 1)

    def uses(self, units: Array) -> Array:
        """How much each donor stands in for these units, which share themselves equally."""
        low, high, size = self.low[units], self.high[units], self.size + 1
        shares = 1 / np.maximum(high - low, 1)
        found = np.cumsum(np.bincount(low, shares, size) - np.bincount(high, shares, size))
        # Whole numbers tell an unused donor exactly, where those sums leave their rounding.
        users = np.cumsum(np.bincount(low, minlength=size) - np.bincount(high, minlength=size))
        return (found * (users > 0))[:-1]


@dataclass(frozen=True)
class Donors:
    """The `places` of the units that may serve as matches, in increasing order."""

    places: Array

    @cached_property
    def _tolerance(self) -> float:
        return max(_TIED, 8 * float(np.spacing(self.places[-1])))

    def nearest(self, wanted: Array, count: int, reach: float = _WHOLE_CELL) -> Windows:
        """The `count` donors nearest to each place, with any ties, of those within reach."""
        places, count = self.places, min(count, len(self.places))
        first = np.searchsorted((places[: len(places) - count] + places[count:]) / 2, wanted)
        radius = np.maximum(wanted - places[first], places[first + count - 1] - wanted)
        radius = np.minimum(radius, min(reach, _WHOLE_CELL)) + self._tolerance
        low = np.searchsorted(places, wanted - radius)
        high = np.searchsorted(places, wanted + radius, side="right")
        return Windows(low, high, radius <= 2 * self._tolerance, len(places))
