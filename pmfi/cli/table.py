"""The model and the table that the flags describe."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd
from pandas.api.types import is_float_dtype, is_numeric_dtype

import pmfi
from pmfi.cli.flags import DesignFlags, FileFlags, ModelFlags
from pmfi.cli.lists import assignment, by_column, split
from pmfi.cli.model import build
from pmfi.data.dates import DATE_ORDERS, as_timestamps, read_days
from pmfi.data.spelling import find_names
from pmfi.errors import DataError, OptionError, listing, require_choice
from pmfi.files.tables.options import UNPACKED_GIGABYTES, Options
from pmfi.files.tables.reading import open_table
from pmfi.model.formula.computed import find_expression
from pmfi.model.specification import list_computed_from


def read(
    path: Path, flags: FileFlags, statement: ModelFlags, design: DesignFlags, by: str | None
) -> tuple["pmfi.Model", pd.DataFrame]:
    """The model, and the file's columns that the run uses, with categories as the flags say."""
    limit = UNPACKED_GIGABYTES if flags.unpacked_gigabytes is None else flags.unpacked_gigabytes
    options = Options.check(
        _missing_codes(flags), flags.encoding, flags.separator, flags.decimal, flags.sheet, limit
    )
    with open_table(path, options) as table:
        names = table.names
        text = _as_in_file(split("--text", flags.text, names), names)
        unordered = _as_in_file(split("--categorical", flags.categorical, names), names)
        levels = by_column("--ordinal", (assignment(item, names) for item in flags.ordinal or ()))
        ordered = dict(zip(_as_in_file(levels, names), levels.values(), strict=True))
        table.require([*unordered, *ordered, *_as_in_file(_list_subgrouping(by, names), names)])
        if both := [name for name in unordered if name in ordered]:
            raise OptionError(f"{both[0]!r} is both --categorical and --ordinal. Choose one.")
        model = build(statement, names)
        frame = table.read(used_columns(names, model, design, by, flags), text)
    # `fit` would take text that looks like numbers for quantities.
    unordered += [name for name in text if name not in ordered]
    for name in frame.columns.intersection(unordered):
        frame[name] = _categories(frame[name]).cat.as_unordered()
    for name in frame.columns.intersection(list(ordered)):
        frame[name] = _apply_order(name, frame[name], ordered[name])
    if flags.date_order is not None:
        sources = list_computed_from(model, list(frame.columns))
        _read_dates(frame, _as_in_file(sources, list(frame.columns)), flags.date_order)
    return model, frame


def _read_dates(frame: pd.DataFrame, names: list[str], order: str) -> None:
    """Convert those of these columns that hold dates."""
    require_choice("--date-order", order, DATE_ORDERS)
    for name in frame.columns.intersection(names):
        days = read_days(name, frame[name], order)
        if days is not None and days.are_dates:
            frame[name] = as_timestamps(days)


def used_columns(
    names: list[str], model: "pmfi.Model", design: DesignFlags, by: str | None, flags: FileFlags
) -> list[str] | None:
    """The columns that a run uses, of a file with these names. None if it may use any."""
    needed, may_use_others = model._statement.columns_among(names)
    offered = split("--columns", flags.columns, names)
    if may_use_others and not offered:
        return None
    others = [*filter(None, vars(design).values()), *_list_subgrouping(by, names)]
    used = dict.fromkeys(_as_in_file([*needed, *others, *offered], names))
    # In the file's order, which a formula's `.` follows. Reading reports any that the file lacks.
    return [name for name in names if name in used] + [name for name in used if name not in names]


def _list_subgrouping(by: str | None, names: list[str]) -> list[str]:
    """The columns that --by reads."""
    if by is None:
        return []
    condition = find_expression(by, names)
    return [by] if condition is None else [*condition.columns]


def _as_in_file(wanted: Collection[str], names: list[str]) -> list[str]:
    """These columns as the file spells them. `fit` notes any that it spells otherwise."""
    found = find_names(wanted, names)
    return [found.get(name, name) for name in wanted]


def _missing_codes(flags: FileFlags) -> dict[str | None, list[str]]:
    codes: dict[str | None, list[str]] = {}
    for text in flags.na or ():
        column, _, listed = ("", "", text) if text.startswith('"') else text.rpartition("=")
        if flags.decimal == "," and "," in listed:
            raise OptionError(
                f"--na {text} could be a list or a number with a decimal comma. Repeat --na for "
                "each code, and write a fraction with a point."
            )
        codes.setdefault(column or None, []).extend(split("--na", [listed]))
    return codes


def _categories(column: pd.Series) -> pd.Series:
    """Categories, with whole-number codes as integers although missing values made them floats."""
    categories = column.astype("category")
    levels = categories.cat.categories
    if is_float_dtype(levels) and all(abs(x) < 2**53 and x % 1 == 0 for x in levels):
        return categories.cat.rename_categories(levels.astype("int64"))
    return categories


def _apply_order(name: str, column: pd.Series, listed: str | None) -> pd.Series:
    categories = _categories(column).cat.remove_unused_categories()
    present = categories.cat.categories.tolist()
    if listed is None:
        if is_numeric_dtype(categories.cat.categories) or getattr(column.dtype, "ordered", False):
            return categories.cat.as_ordered()
        raise OptionError(
            f"Column {name!r} holds text ({listing(present)}), whose order pmfi does not guess. "
            f"List the levels from low to high: --ordinal '{name}=first,second,third'."
        )
    by_text = {str(level): level for level in present}
    order = split("--ordinal", [listed])
    if absent := [text for text in by_text if text not in order]:
        raise DataError(
            f"--ordinal does not list {listing(absent)} of column {name!r}. List every level, "
            "with double quotes round any that holds a comma, or declare it missing with --na."
        )
    levels = [by_text[text] for text in order if text in by_text]
    return categories.cat.reorder_categories(levels, ordered=True)
