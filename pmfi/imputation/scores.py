"""Each unit's score: held where that takes little memory, and else found again block by block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pmfi.arrays import Array
from pmfi.imputation.likelihood import Block, Likelihood, Problem

_SINGLE_PRECISION_FROM = 200_000  # Units. Halves the memory, and moves a variance by about 1e-7.
_HELD_BYTES = 1e9  # A round budget. Beyond it, each use of the scores costs a pass over the rows.
_UNITS_AT_ONCE = 2000  # Scores in single precision are widened so many at a time, to save memory.


def precision_for(units: int) -> np.dtype:
    """The type in which to hold many numbers for each of so many units."""
    return np.dtype(np.float32 if units >= _SINGLE_PRECISION_FROM else np.float64)


def held_bytes(problem: Problem) -> int:
    """The memory that the scores take, which is none if they are too large to hold."""
    units = len(problem.weights)
    needed = units * len(problem.free) * precision_for(units).itemsize
    return needed if needed <= _HELD_BYTES else 0


def room_for_scores(problem: Problem) -> Array | None:
    """An array (parameter, unit) to fill, unless it would be too large."""
    if not held_bytes(problem):
        return None
    # Units are written in scattered order, so each one's numbers lie together.
    units = len(problem.weights)
    return np.empty((units, len(problem.free)), precision_for(units)).T


@dataclass(frozen=True)
class Scores:
    """The units' scores at these parameters. Any `held` ones are indexed (parameter, unit)."""

    likelihood: Likelihood
    parameters: Array
    held: Array | None

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Some units at a time, with their scores indexed (parameter, unit)."""
        if self.held is None:
            yield from self.likelihood.map(self._of_block)
            return
        units = np.arange(self.held.shape[1])
        for start in range(0, len(units), _UNITS_AT_ONCE):
            part = slice(start, start + _UNITS_AT_ONCE)
            yield units[part], self.held[:, part].astype(float, copy=False)

    def _of_block(self, block: Block) -> tuple[Array, Array]:
        item = self.likelihood.weigh(block, self.parameters, 1)
        return block.units, block.rows.unit_scores(item.density, item.fractional)

    def along(self, directions: Array) -> Array:
        """`directions` @ the scores, indexed (direction, unit)."""
        found = np.empty((len(self.likelihood.problem.weights), len(directions)))
        for units, scores in self.blocks():
            found[units] = scores.T @ directions.T
        return found.T

    def of_units(self, units: Array) -> Array:
        """The scores of a few units, which are incomplete and in increasing order."""
        if self.held is not None:
            return self.held[:, units]
        support = self.likelihood.support
        some = support.take(np.searchsorted(support.units, units))
        rows = Likelihood(self.likelihood.problem.take(units), some)
        return np.hstack([part for _, part in Scores(rows, self.parameters, None).blocks()])
