"""Columns that a model computes before it reads a table: a time, a status or nested groups.

Each is named by its own text, such as `exit - entry` or `site:ward`. A table that has a column of
that name is read as it is, so everything later sees an ordinary column.
"""

import ast
from collections.abc import Callable, Collection, Hashable, Mapping
from datetime import date
from functools import partial, reduce
from operator import and_, eq, ge, gt, le, lt, ne, or_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.coding import Column, code_column, find_level
from pmfi.data.dates import Days, read_days
from pmfi.data.spelling import find_names
from pmfi.data.table import pick, with_distinct_codes
from pmfi.errors import DataError, ModelError, join_words, listing
from pmfi.model.syntax.pieces import Piece, parse_call, quote_name
from pmfi.model.syntax.random_terms import split_nested

# Days in each unit, as R's difftime names them and as people divide by.
_DIFFTIME = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}
_UNITS = {"minutes": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}
_UNITS |= {"months": 30.4375, "years": 365.25}
_SAME_UNIT = 0.02  # A month of 30 days is 1.4% short.
_COMPARISONS = {"Eq": eq, "NotEq": ne, "Lt": lt, "LtE": le, "Gt": gt, "GtE": ge}
_OTHER_ORIGIN = 1000.5  # Days. Any shift shows whether a result is a date or a difference of two.


class Computed(NamedTuple):
    """A column with its notes. A time from dates or durations has its `unit`, if it has a name."""

    values: pd.Series
    notes: list[str]
    unit: str | None = None


def _is_column(name: str, known: Collection[Hashable]) -> bool:
    """Whether a table has the name, however it spells it."""
    return name in known or bool(find_names([name], known))


def find_expression(name: str, known: Collection[Hashable]) -> Piece | None:
    """The expression that a name stands for, unless a table has it or none of its columns."""
    if _is_column(name, known):
        return None
    try:
        piece = parse_call(name)
    except ModelError:
        return None
    is_read = any(_is_column(x, known) for x in piece.columns)
    return piece if is_read and piece.code != "_0" else None


def list_sources(name: str, known: Collection[Hashable]) -> list[str]:
    """The columns that a time, a status or groups need, of a table with these."""
    if _is_column(name, known):
        return [name]
    if piece := find_expression(name, known):
        return [*piece.columns]
    return split_nested(name) or [name]


def list_endings(piece: Piece) -> list[str]:
    """The columns of an expression that tell how follow-up ended: all but those it subtracts."""
    starts = set()
    for node in ast.walk(ast.parse(piece.code or "")):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            starts.add(ast.unparse(node.right))
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "difftime":
            starts.update(map(ast.unparse, node.args[1:2]))
    endings = [name for k, name in enumerate(piece.columns) if f"_{k}" not in starts]
    return endings or [*piece.columns]


def compute_groups(name: str, frame: pd.DataFrame) -> pd.Series:
    """A level for each combination of the columns in `site:ward`. It is blank where any is."""
    names = split_nested(name) or [name]
    frame = with_distinct_codes(frame, names)
    columns = [code_column(part, pick(frame, part)).as_levels() for part in names]
    codes = np.array([column.values for column in columns])
    seen = ~np.isnan(codes).any(axis=0)
    combinations, found = np.unique(codes[:, seen].astype(np.intp), axis=1, return_inverse=True)
    places = np.full(len(frame), -1)
    places[seen] = found.ravel()

    def label(combination: Array) -> str:
        levels = (str((x.levels or ())[k]) for x, k in zip(columns, combination, strict=True))
        return ":".join(repr(level) if ":" in level else level for level in levels)

    return pd.Series(pd.Categorical.from_codes(places, [*map(label, combinations.T)]), frame.index)


def compute_status(name: str, frame: pd.DataFrame) -> Computed | None:
    """A status that is an expression."""
    if (piece := find_expression(name, frame.columns)) is None:
        return None
    expression = _Calculation(piece, frame)
    return Computed(expression.evaluate(), expression.notes)


def compute_time(name: str, frame: pd.DataFrame) -> Computed | None:
    """A time that is an expression, or a column of durations. Those and dates count in days."""
    if (piece := find_expression(name, frame.columns)) is None:
        if read_days(name, pick(frame, name)) is None:
            return None
        piece = Piece(name, (name,), "_0")
    expression = _Calculation(piece, frame)
    values = expression.evaluate()
    if values.dtype != "Float64":
        raise ModelError(f"The time {name} is true or false. Write Surv(time, status), in order.")
    if not expression.days or values.isna().all():
        return Computed(values, [])
    if not np.allclose(
        _floats(values), _floats(expression.evaluate(_OTHER_ORIGIN)), equal_nan=True
    ):
        dates = [x for x, item in expression.days.items() if item.are_dates]
        raise DataError(
            f"The time {name} is a date, since {join_words(map(repr, dates))} holds dates. "
            f"Subtract a column of dates at which follow-up began: {quote_name(dates[0])} - entry."
        )
    if (unit := expression.find_unit()) is None:
        return Computed(
            values, [*expression.notes, f"In {name}, dates and durations start as days."]
        )
    return Computed(values, expression.notes, unit)


def _floats(values: pd.Series) -> Array:
    return values.to_numpy(dtype=float, na_value=np.nan)


class _Calculation:
    """A piece on a table's own values. Blanks follow R's rules, as pandas' nullable types do."""

    def __init__(self, piece: Piece, frame: pd.DataFrame) -> None:
        self.piece, self.index = piece, frame.index
        self.days, self.others = dict[str, Days](), dict[str, pd.Series | Column]()
        for name in piece.columns:
            if (days := read_days(name, pick(frame, name))) is not None:
                self.days[name] = days
            else:
                self.others[name] = _read_operand(name, pick(frame, name))
        self.notes = [note for item in self.days.values() for note in item.notes]
        zones = {item.has_zone: name for name, item in self.days.items() if item.are_dates}
        if len(zones) == 2:
            raise DataError(
                f"The dates in {zones[True]!r} have a time zone, and those in {zones[False]!r} "
                "have none. Give both one, or neither."
            )

    def evaluate(self, origin: float = 0.0, later: Mapping[str, int] | None = None) -> pd.Series:
        """The values, with all dates moved by `origin` days, and some columns by `later` ones."""
        operands = dict(self.others)
        for name, item in self.days.items():
            shift = (origin if item.are_dates else 0.0) + (later or {}).get(name, 0)
            operands[name] = pd.Series(item.values + shift, dtype="Float64")
        scope = {f"_{k}": operands[name] for k, name in enumerate(self.piece.columns)}
        scope |= _FUNCTIONS | {"as_Date": partial(_as_date, origin)}
        try:
            values = eval(self.piece.code or "", {"__builtins__": {}}, scope)
            return values.set_axis(self.index)
        except DataError:
            raise
        except (NameError, TypeError, ValueError, AttributeError, KeyError) as error:
            raise ModelError(_describe_failure(self.piece, self.others)) from error

    def find_unit(self) -> str | None:
        """The unit's name, from how far a day moves the values that no cap holds."""
        values, slopes = _floats(self.evaluate()), []
        # A rounding moves a value as far for two days as for one, and so has no unit.
        for days in (1, 2):
            moved = np.array([_floats(self.evaluate(later={name: days})) for name in self.days])
            if not (moves := np.nan_to_num(np.abs(moved - values))).any():
                return None
            slopes.append(np.median(moves[moves > 0]) / days)
        for name, length in _UNITS.items():
            if np.allclose(slopes, 1 / length, rtol=_SAME_UNIT, atol=0):
                return name
        return None


def _read_operand(name: str, series: pd.Series) -> pd.Series | Column:
    """Numbers, or else the coded column of labels."""
    if series.isna().all():
        return pd.Series(np.full(len(series), np.nan), dtype="Float64")
    column = code_column(name, series)
    if column.bounds is not None:
        raise DataError(f"Column {name!r} has values such as '>5'. Write the number alone.")
    if column.levels is not None and not column.has_number_levels:
        return column
    return pd.Series(column.as_numbers().values, dtype="Float64")


def _describe_failure(piece: Piece, operands: Mapping[str, object]) -> str:
    labelled = [name for name, item in operands.items() if isinstance(item, Column)]
    advice = (
        "It may use arithmetic, comparisons, pmin, pmax, is.na, difftime, as.numeric, ifelse with "
        "numbers or dates for its values, and a date written as as.Date('2020-12-31'). Or compute "
        "the column in the table."
    )
    if labelled:
        shown = listing(getattr(operands[labelled[0]], "levels", ()), 3)
        advice = f"{labelled[0]!r} holds labels ({shown}), which can only be compared. {advice}"
    return f"Cannot compute {piece.text}. {advice}"


def _as_date(origin: float, value: pd.Series | str) -> pd.Series | float:
    if not isinstance(value, str):
        return np.floor(value - origin) + origin
    return (date.fromisoformat(value.replace("/", "-")) - date(1970, 1, 1)).days + origin


def _number(value: Any, units: str = "days") -> Any:
    return value.astype("Float64") / _DIFFTIME[units] if hasattr(value, "astype") else 1.0 * value


def _compare(operator: str, left: Any, right: Any) -> pd.Series:
    if operator in ("In", "NotIn"):
        items = right if isinstance(right, list | tuple) else [right]
        found = reduce(or_, [_compare("Eq", left, item) for item in items])
        return found if operator == "In" else ~found
    if isinstance(left, Column) and operator in ("Eq", "NotEq"):
        right = find_level(left.name, left.levels or (), right)
        left = pd.Series(left.values, dtype="Float64")
    elif isinstance(right, str):
        raise TypeError(right)
    return _COMPARISONS[operator](left, right)


def _extreme(name: str, *values: Any, na_rm: bool = False) -> pd.Series:
    choices = pd.DataFrame(dict(enumerate(values))).astype(float)
    return getattr(choices, name)(axis=1, skipna=na_rm).astype("Float64")


def _where(test: pd.Series, yes: Any, no: Any) -> pd.Series:
    choices = pd.DataFrame({"test": test, "yes": yes, "no": no}).astype("Float64")
    return choices["yes"].where(choices["test"].fillna(0) != 0, choices["no"]).mask(test.isna())


def _is_blank(value: pd.Series | Column) -> pd.Series:
    return pd.Series(value.missing if isinstance(value, Column) else value.isna(), dtype="boolean")


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda value: value,
    "_number": _number,
    "_numeric": _number,
    "_integer": lambda value: np.trunc(_number(value)),
    "_truth": lambda value: _number(value) != 0,
    "_compare": _compare,
    "_all": lambda *tests: reduce(and_, tests),
    "minimum": partial(_extreme, "min"),
    "maximum": partial(_extreme, "max"),
    "where": _where,
    "is_na": _is_blank,
    "difftime": lambda end, start, units="days": _number(end - start, units),
}
