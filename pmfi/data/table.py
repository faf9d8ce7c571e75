"""The columns that a model uses, coded once, with the way back to the user's rows."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import infer_dtype

from pmfi.arrays import Array, Columns
from pmfi.data.coding import Column
from pmfi.errors import DataError, listing, suggest

_ID_NAME = re.compile(r"(.*[ _.])?(id|seqn|key|index|row|rownames?)|.*[a-z](?-i:I[Dd])", re.I)
_EXACT_WHOLE = 2**53  # Floating point merges whole numbers from here on.
_FEWEST_ROWS = 20  # In fewer rows, a measurement can easily have no ties.
_SCREENED_ROWS = 100  # A tie or a fraction among the first rows saves sorting the whole column.
# Round conventions for a serial number: it skips at most a tenth of its range, over so many rows.
_SERIAL_RANGE, _SERIAL_ROWS = 1.1, 100


class ConvertsToPandas(Protocol):
    """A table of another library, such as Polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame:
        """The same table as a pandas data frame."""


TableLike: TypeAlias = pd.DataFrame | ConvertsToPandas | Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Table:
    """Coded columns of equal length. `index` holds the rows' labels in the user's table."""

    columns: Mapping[str, Column]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    @property
    def values(self) -> Columns:
        """Each column's floats."""
        return {name: column.values for name, column in self.columns.items()}

    @property
    def bounds(self) -> Columns:
        """The bounds on missing values, as further columns."""
        found: Columns = {}
        for name, column in self.columns.items():
            found |= column.bounds.as_columns(name) if column.bounds else {}
        return found

    @property
    def incomplete(self) -> list[str]:
        """The names of the columns that have missing values."""
        return [name for name, column in self.columns.items() if column.missing.any()]

    def complete_in(self, names: Iterable[str]) -> Array:
        """Which rows have a value in each of these columns."""
        return ~np.any([self[name].missing for name in names], axis=0)

    def take(self, rows: Array) -> "Table":
        """These rows, with the same coding."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Table(columns, self.index[rows])

    def with_values(self, values: Columns) -> "Table":
        """The table with some columns' floats replaced."""
        changed = {
            name: replace(self[name], values=item, bounds=None) for name, item in values.items()
        }
        return Table({**self.columns, **changed}, self.index)


def as_frame(data: TableLike) -> pd.DataFrame:
    """A pandas view of a pandas, Polars or Arrow table, or of a mapping from names to columns."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The columns do not form a table: {error}.") from error
    else:
        frame = None
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"data must be a pandas or Polars data frame, not {type(data).__name__}. "
            "To open a file, use pmfi.read_table(path)."
        )
    if len(frame) == 0:
        raise DataError(
            "The table is empty: it has no rows. Check the filter or file it came from."
        )
    return frame


def pick(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column with this name."""
    count = sum(isinstance(label, str) and label == name for label in frame.columns)
    if count == 0:
        raise DataError(f"The table has no column {name!r}. {suggest(name, frame.columns)}")
    if count > 1:
        raise DataError(f"The table has {count} columns named {name!r}. Rename or drop the others.")
    return frame[name]


def with_distinct_codes(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The frame, in which codes that are one float stay different levels of these columns.

    Such are the texts "1.1" and "1.10", and whole numbers of over 15 digits.
    """
    for name in (
        name for name in names if name in frame and pick(frame, name).dtype.kind in "OiuU"
    ):
        codes = frame[name].dropna().drop_duplicates().astype(str).str.strip().unique()
        numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().astype(float)
        is_merged = numbers.duplicated().any() and infer_dtype(frame[name]) == "string"
        if is_merged or (numbers.abs() >= _EXACT_WHOLE).any():
            frame = frame.assign(**{name: frame[name].astype("category")})
    return frame


def refuse_identifier(column: Column) -> None:
    """Raise if a confounder numbers or names the rows."""
    seen = column.observed
    first = seen[:_SCREENED_ROWS]
    if len(seen) < _FEWEST_ROWS or (first % 1).any() or len(np.unique(first)) < len(first):
        return
    if len(np.unique(seen)) < len(seen) or (seen % 1).any():
        return
    consecutive = np.ptp(seen) < _SERIAL_RANGE * len(seen) and len(seen) > _SERIAL_ROWS
    if column.levels is not None or consecutive or _ID_NAME.fullmatch(column.name):
        raise DataError(
            f"Column {column.name!r} has a different label or whole number in every row, as an "
            "identifier does. Leave it out of the confounders; if it is a measurement, rescale it."
        )


def require_few_levels(name: str, levels: tuple[Hashable, ...], limit: int) -> None:
    """Raise if a categorical column has more levels than the limit."""
    if len(levels) > limit:
        raise DataError(
            f"Column {name!r} has {len(levels)} levels ({listing(levels, 4)}), and the limit is "
            f"{limit}. If it is an identifier, leave it out. Otherwise merge levels, or pass "
            f"limits=pmfi.Limits(levels={len(levels)})."
        )
