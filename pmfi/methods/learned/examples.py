"""Completed rows as learners read them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.coding import Column
from pmfi.model.formula.derived import Derived, computable, with_derived
from pmfi.model.prepared import ModelFrame


@dataclass(frozen=True)
class LearnerInputs:
    """The confounders that learners read: those `stored` in the table, and those `derived`."""

    stored: Sequence[Column]
    derived: Sequence[Derived]

    @classmethod
    def of(cls, frame: ModelFrame) -> "LearnerInputs":
        """Every confounder of a model."""
        names = frame.confounders
        return cls([frame.table[name] for name in names], computable(frame.derived, names))

    @property
    def _columns(self) -> list[Column]:
        return [*self.stored, *(item.column for item in self.derived)]

    @cached_property
    def names(self) -> list[str]:
        """Those of the matrix's columns, without the marks that XGBoost and LightGBM refuse."""
        found: list[str] = []
        for column in self._columns:
            labels = [column.name]
            if _has_indicators(column):
                labels = [f"{column.name}_{level}" for level in column.levels or ()]
            for label in labels:
                name = re.sub(r'[][<{}":,]', "_", label)
                while name in found:
                    name += "_"
                found.append(name)
        return found

    def make_matrix(self, columns: Columns) -> Array:
        """Coded rows as numbers, indexed (row, input)."""
        columns, lines = with_derived(columns, self.derived), list[Array]()
        for column in self._columns:
            values = columns[column.name]
            if _has_indicators(column):
                lines += [values == code for code in range(len(column.levels or ()))]
            else:
                lines.append(values)
        return np.array(lines, dtype=float).T.copy()


def _has_indicators(column: Column) -> bool:
    """Whether each level gets a column. Two levels, or ordered ones, are read by their codes."""
    return len(column.levels or ()) > 2 and not column.ordered


@dataclass(frozen=True)
class Examples:
    """One completed table. `matrix` holds the `inputs`, and `outcome` NaN if unseen."""

    matrix: Array
    inputs: LearnerInputs
    arms: Array
    outcome: Array
    weights: Array
    count_arms: int
    is_binary: bool

    def take(self, rows: Array) -> "Examples":
        """Just these rows."""
        parts = {x: getattr(self, x)[rows] for x in ("matrix", "arms", "outcome", "weights")}
        return replace(self, **parts)
