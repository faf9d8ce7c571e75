"""The completed data of a fit, whatever method completed them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.table import Table
from pmfi.data.treatment import Treatment
from pmfi.imputation.likelihood import BLOCK_ROWS
from pmfi.imputation.support import Support, batches, ranges

SupportKind = Literal["quadrature", "draws", "imputations", "mean", "none"]


@dataclass(frozen=True)
class Completed:
    """A table with weighted stand-ins for its missing values.

    In long form, a complete unit has one row and an incomplete one has a row for each of its
    points, in the table's order. Units outside `used` have none. With MI, point k of each unit
    belongs to imputation k. `propensity` has each long row's chance of treatment, or
    with several arms a line for each. A dose has one line, the inverse of its stabilised weight.
    If the outcome is a status, `time` is its column of times.
    After a matching, the long rows' `matching_weights` take the place of the propensity's.
    """

    table: Table
    treatment: str
    outcome: str
    confounders: Sequence[str]
    kind: SupportKind
    used: Array
    support: Support
    fractional_weights: Array
    sampling_weights: Array
    propensity: Array
    time: str | None = None
    matching_weights: Array | None = None

    @property
    def arms(self) -> Treatment:
        """The treatment's arms."""
        return Treatment.of(self.table[self.treatment])

    def propensities(self, rows: slice | Array = slice(None)) -> Array:
        """These long rows' chances of being in each arm, indexed (arm, row)."""
        chances = self.propensity[..., rows]
        return chances if chances.ndim == 2 else np.array([1 - chances, chances])

    @cached_property
    def counts(self) -> Array:
        """Each unit's number of long rows."""
        counts = self.used.astype(np.intp)
        counts[self.support.units] = self.support.counts
        return counts

    @cached_property
    def units(self) -> Array:
        """Each long row's position in the table."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def points(self) -> Array:
        """Each support point's long row."""
        starts = np.cumsum(self.counts) - self.counts
        return ranges(starts[self.support.units], self.support.counts)

    @cached_property
    def weights(self) -> Array:
        """Each long row's fractional weight. They sum to one within a unit."""
        weights = np.ones(len(self.units))
        weights[self.points] = self.fractional_weights
        return weights

    def column(self, name: str) -> Array:
        """A column's coded values in the long rows."""
        values = self.table[name].values[self.units]
        if name in self.support.values:
            values[self.points] = self.support.values[name]
        return values

    def blocks(self) -> Iterator["LongRows"]:
        """The long rows in order, a few thousand at a time."""
        incomplete = np.zeros(len(self.used), dtype=bool)
        incomplete[self.support.units] = True
        row = point = 0
        for part in batches(self.counts, BLOCK_ROWS):
            units = part.start + np.flatnonzero(self.counts[part])
            counts = self.counts[units]
            imputed = np.repeat(incomplete[units], counts)
            rows, points = slice(row, row + len(imputed)), slice(point, point + int(imputed.sum()))
            row, point = rows.stop, points.stop
            if len(units):
                yield LongRows(self, units, counts, imputed, rows, points)

    def long_frame(self) -> pd.DataFrame:
        """The long rows in the user's coding and with the user's index."""
        columns = {name: x.decode(self.column(name)) for name, x in self.table.columns.items()}
        for name, values in (("unit", self.units), ("weight", self.weights)):
            while name in columns:
                name += "_"
            columns[name] = values
        return pd.DataFrame(columns, index=self.table.index[self.units])

    def mice_frame(self) -> pd.DataFrame:
        """The table as `.imp` 0 and then each imputation, which is what `mice::as.mids` reads."""
        size, count = len(self.table), int(self.support.counts.max(initial=1))
        columns: dict[str, object] = {
            ".imp": np.repeat(np.arange(count + 1), size),
            ".id": np.tile(np.arange(1, size + 1), count + 1),
        }
        for name, column in self.table.columns.items():
            values = np.tile(column.values, (count + 1, 1))
            if name in self.support.values:
                values[1:, self.support.units] = self.support.values[name].reshape(-1, count).T
            label = name
            while label in columns or (label != name and label in self.table.columns):
                label += "_"
            columns[label] = self._decode_for_export(column, values.ravel())
        return pd.DataFrame(columns)

    def _decode_for_export(self, column: Column, values: Array) -> object:
        """Coded values in a type from which another program's model codes them as this one did."""
        if (levels := column.levels) is None:
            return values
        codes = np.where(np.isnan(values), -1, values).astype(np.intp)
        categories = pd.Categorical.from_codes(codes, list(levels), column.ordered)
        # Numbers do as well as two categories, unless they hide which is treated or the event.
        pair = len(levels) == 2 and column.has_number_levels and np.less(*np.array(levels, float))
        has_role = column.name in (self.treatment, self.outcome)
        if column.ordered or not pair or (has_role and levels != (0, 1)):
            return categories
        if isinstance(levels[0], bool) and np.isnan(values).any():
            return categories.astype("boolean")
        return np.asarray(categories)


@dataclass(frozen=True)
class LongRows:
    """Consecutive units, with their slices of the long rows and of the support's points."""

    completed: Completed
    units: Array
    counts: Array
    imputed: Array
    rows: slice
    points: slice

    def _long(self, by_unit: Array, by_point: Array | None) -> Array:
        values = np.repeat(by_unit, self.counts)
        if by_point is not None:
            values[self.imputed] = by_point[self.points]
        return values

    def column(self, name: str) -> Array:
        """A column's coded values."""
        values = self.completed.table[name].values[self.units]
        return self._long(values, self.completed.support.values.get(name))

    @property
    def weights(self) -> Array:
        """The fractional weights."""
        return self._long(np.ones(len(self.units)), self.completed.fractional_weights)
