"""The `bounds=` of a model: columns or numbers between which a missing value lies."""

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.bounds import Bounds
from pmfi.data.coding import Column, code_column, first_rows
from pmfi.data.table import pick
from pmfi.errors import DataError, ModelError, suggest

Limit = str | float | None
Intervals = Mapping[str, tuple[Limit, Limit]]


def check_intervals(bounds: Intervals | None) -> dict[str, tuple[Limit, Limit]]:
    """The argument `bounds=`, with its numbers as floats."""
    if not isinstance(bounds, Mapping | None):
        raise ModelError(f"bounds= takes a dictionary by name, not {type(bounds).__name__}.")
    found = {}
    for name, pair in (bounds or {}).items():
        valid = isinstance(pair, tuple | list) and len(pair) == 2 and [*pair] != [None, None]
        if not valid or not all(isinstance(item, str | Real | None) for item in pair):
            raise ModelError(
                f"The bounds of {name!r} must be a lower and an upper one, each a column, a number "
                f"or None, such as ('low', 'high') or (None, 0.8), not {pair!r}."
            )
        lower, upper = (item if isinstance(item, str | None) else float(item) for item in pair)
        found[name] = lower, upper
    return found


def limit_columns(bounds: Intervals) -> list[str]:
    """The columns that hold limits."""
    return [item for pair in bounds.values() for item in pair if isinstance(item, str)]


def read_columns(
    frame: pd.DataFrame, names: Iterable[str], bounds: Intervals | None = None
) -> dict[str, Column]:
    """Code the named columns, with any bounds. The frame is not modified."""
    bounds = bounds or {}
    columns = {
        name: _apply_bounds(frame, name, bounds[name])
        if name in bounds
        else code_column(name, pick(frame, name))
        for name in names
    }
    for name in bounds:
        if name not in columns:
            raise ModelError(
                f"bounds= names {name!r}, which the model does not use. {suggest(name, columns)}"
            )
    return columns


def _numbers(frame: pd.DataFrame, name: str) -> Column:
    series = pick(frame, name)
    if series.isna().all():
        return Column(name, np.full(len(frame), np.nan))
    return code_column(name, series).as_numbers()


def read_limits(frame: pd.DataFrame, limit: Limit) -> Array:
    """Each row's limit, from a column or a number."""
    if not isinstance(limit, str):
        return np.full(len(frame), np.nan if limit is None else limit)
    if (series := pick(frame, limit)).dtype.kind in "fiu":
        return series.to_numpy(dtype=float, na_value=np.nan)  # A limit may be infinite.
    if (column := _numbers(frame, limit)).bounds is not None:
        raise DataError(f"Column {limit!r} holds bounds, so write them without < or >.")
    return column.values


def _apply_bounds(frame: pd.DataFrame, name: str, pair: tuple[Limit, Limit]) -> Column:
    lower, upper = (read_limits(frame, limit) for limit in pair)
    # Two columns of limits say everything, so the table need not have the column itself.
    if name not in frame.columns and all(isinstance(limit, str) for limit in pair):
        column = Column(name, np.full(len(frame), np.nan))
    else:
        column = _numbers(frame, name)
    if (written := column.bounds) is not None:
        lower = np.where(written.rows, written.lower, lower)
        upper = np.where(written.rows, written.upper, upper)
    wrong = column.missing & ((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if wrong.any():
        raise DataError(
            f"The lower bound of {name!r} is above its upper bound in "
            f"{first_rows(frame.index, wrong)}. Correct them; bounds= takes the lower one first."
        )
    values = np.where(column.missing & (lower == upper), lower, column.values)
    column = Column(name, values, bounds=Bounds.of(values, lower, upper))
    if column.unknown.all():
        raise DataError(f"Column {name!r} has neither a value nor a bound in any row. Check it.")
    return column
