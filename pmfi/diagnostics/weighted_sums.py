"""The weighted sums behind balance and overlap, taken in one pass over blocks of long rows.

Arrays here are indexed (weighting, arm, ...): before and after propensity weighting, then the
arms in order. Sampling and fractional weights count in both weightings.
"""

from collections.abc import Hashable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.estimators import population
from pmfi.imputation.completed import Completed, LongRows

WEIGHTINGS = ["before", "after"]
EXTREME_ODDS = 100.0  # Relative to the whole sample's odds, so a rare treatment is not extreme.

_TINY = 1e-12  # Keeps a propensity that has rounded to 0 or 1 from giving an infinite weight.


class WeightedSums(NamedTuple):
    """Sums of the units' weights, of their squares, and their maximum.

    `extreme` is the share of the sample with extreme odds of treatment, and `lone` that of the
    estimand's population whose odds leave it no counterparts. For a column with levels,
    `sums` has the weight of each; for another, the first four powers of its distance from `origin`.
    """

    totals: Array
    squares: Array
    largest: Array
    extreme: float
    sums: dict[str, Array]
    lone: float = 0.0

    @property
    def effective_size(self) -> Array:
        """Kish's effective number of units. A unit's imputed rows count together."""
        with np.errstate(all="ignore"):
            return self.totals**2 / self.squares


def levels_of(completed: Completed, name: str) -> tuple[Hashable, ...] | None:
    """A column's levels, or its two numbers if it takes no others even where it is imputed."""
    column = completed.table[name]
    if column.levels is not None:
        return column.levels
    if not column.has_two_values():
        return None
    levels = column.as_levels().levels
    imputed = completed.support.values.get(name, np.zeros(0))
    return levels if np.isin(imputed, np.array(levels)).all() else None


def codes_of(column: Column, levels: tuple[Hashable, ...], values: Array) -> Array:
    """The positions of coded values among `levels_of` their column."""
    return (values == levels[1] if column.levels is None else values).astype(np.intp)


def origin(column: Column) -> float:
    """A value to measure from, which keeps sums of powers accurate and a constant at zero."""
    return float(column.plausible[np.argmin(column.unknown)])


def log_odds(propensity: Array) -> Array:
    """Finite log odds, even of a propensity that has rounded to 0 or 1."""
    bounded = np.clip(propensity, _TINY, 1 - _TINY)
    return np.log(bounded / (1 - bounded))


def least_chances(completed: Completed) -> Array:
    """For each arm, the chance of being in it below which the odds are extreme."""
    arms, weights = completed.table[completed.treatment].values, completed.sampling_weights
    sizes = np.array([weights[completed.used & rows].sum() for rows in completed.arms.rows(arms)])
    return sizes / (sizes + (sizes.sum() - sizes) * EXTREME_ODDS)


def extreme_bounds(completed: Completed) -> tuple[float, float]:
    """With two arms, the propensities beyond which the odds of treatment are extreme."""
    least = least_chances(completed)
    return least[TREATED], 1 - least[CONTROL]


def row_weights(block: LongRows, estimand: str, treated: int | None) -> Array:
    """Each long row's weight in each arm: before weighting, and then after."""
    completed = block.completed
    arm = block.column(completed.treatment)
    chances = [item.clip(_TINY, 1 - _TINY) for item in completed.propensities(block.rows)]
    base = block.weights * np.repeat(completed.sampling_weights[block.units], block.counts)
    tilt = population(estimand, treated, arm, chances)[0]
    before = [base * rows for rows in completed.arms.rows(arm)]
    if completed.matching_weights is not None:
        return np.array([*before, *(before * completed.matching_weights[block.rows])])
    after = [line * tilt / chance for line, chance in zip(before, chances, strict=True)]
    return np.array([*before, *after])


def sum_weighted_rows(
    completed: Completed, estimand: str, names: Sequence[str] = (), treated: int | None = None
) -> WeightedSums:
    """The sums for the weights of an estimand and for the columns `names`."""
    table, least = completed.table, least_chances(completed)[:, None]
    levels = {name: levels_of(completed, name) for name in names}
    origins = {name: origin(table[name]) for name in names if levels[name] is None}
    shape = len(WEIGHTINGS), (arms := len(completed.arms.arms))
    sums = {name: np.zeros((prod(shape), len(levels[name] or range(4)))) for name in names}
    (totals, squares, largest), extreme = np.zeros((3, prod(shape))), 0.0
    # The one arm whose rows are the estimand's population, if there is such an arm.
    own = {"att": TREATED, "atc": CONTROL}.get(estimand) if treated is None else treated
    lone = 0.0  # It stays so for overlap weights, which pass over the rows with extreme odds.
    for block in completed.blocks():
        by_row = by_unit = row_weights(block, estimand, treated)
        if by_row.shape[1] > len(block.units):
            by_unit = np.add.reduceat(by_row, np.cumsum(block.counts) - block.counts, axis=1)
        totals += by_unit.sum(axis=1)
        squares += np.square(by_unit).sum(axis=1)
        largest = np.maximum(largest, by_unit.max(axis=1))
        unlikely = completed.propensities(block.rows) < least
        extreme += by_row[:arms].sum(axis=0)[unlikely.any(axis=0)].sum()
        if own is not None:
            lone += by_row[own, np.delete(unlikely, own, axis=0).any(axis=0)].sum()
        for name in names:
            if name in completed.support.values:
                values, weights = block.column(name), by_row
            else:
                values, weights = table[name].values[block.units], by_unit
            if known := levels[name]:
                codes = codes_of(table[name], known, values)
                sums[name] += [np.bincount(codes, line, len(known)) for line in weights]
            else:
                values = values - origins[name]
                square = values * values
                sums[name] += weights @ np.array([values, square, square * values, square**2]).T
    extreme /= totals[:arms].sum()
    if own is not None:
        lone /= totals[own]
    elif estimand == "ate":
        lone = extreme
    return WeightedSums(
        totals.reshape(shape),
        squares.reshape(shape),
        largest.reshape(shape),
        float(extreme),
        {name: item.reshape(*shape, -1) for name, item in sums.items()},
        float(lone),
    )
