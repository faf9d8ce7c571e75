"""The table that the flags describe."""

from pathlib import Path

import pandas as pd
from pandas.api.types import is_float_dtype, is_numeric_dtype

from pmfi.cli.flags import FileFlags
from pmfi.cli.lists import assignment, split
from pmfi.data.table import pick
from pmfi.errors import DataError, OptionError, listing
from pmfi.files.tables import read_table


def read(path: Path, flags: FileFlags, by: str | None) -> pd.DataFrame:
    """Read a file, and make categories of the columns that the flags name."""
    frame = read_table(
        path,
        na=_missing_codes(flags),
        encoding=flags.encoding,
        separator=flags.separator,
        decimal=flags.decimal,
        sheet=flags.sheet,
    )
    if by is not None:
        pick(frame, by)  # The library would find a misspelling only after the fit.
    unordered = split("--categorical", flags.categorical, frame.columns)
    for name in unordered:
        frame[name] = _categories(pick(frame, name)).cat.as_unordered()
    for text in flags.ordinal or ():
        name, levels = assignment(text, frame.columns)
        if name in unordered:
            raise OptionError(f"{name!r} is both --categorical and --ordinal. Choose one.")
        frame[name] = _ordered(name, pick(frame, name), levels)
    return frame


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


def _ordered(name: str, column: pd.Series, listed: str | None) -> pd.Series:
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
