"""Writing a table, so that a spreadsheet program never runs its text as a formula."""

import math
import os
import re
from collections.abc import Callable
from datetime import date, datetime
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow
from pandas.api.types import is_numeric_dtype, is_scalar

from pmfi.errors import DataError, listing
from pmfi.files.atomic import atomic_path
from pmfi.files.tables.fields import is_number
from pmfi.files.tables.libraries import require
from pmfi.files.tables.stored import require_distinct

if TYPE_CHECKING:
    from openpyxl.cell import Cell

_FORMULA = re.compile(r"\s*[-+=@]\s*\S|[\t\r]")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LIBRARIES = {".xlsx": ("openpyxl", "Excel")}
# Excel's own limits: rows below a header, columns, characters in a cell, and digits in a number.
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS, _EXCEL_DIGITS = 1_048_575, 16_384, 32_767, 15


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str], *, missing: str = "") -> None:
    """Write the columns of `frame`, without its index, as .csv, .tsv, .xlsx or .parquet.

    The file is replaced completely or not at all. In CSV and TSV files, text that a spreadsheet
    would take for a formula gets a leading apostrophe. The other formats keep it unchanged.
    `missing` is what CSV and TSV files hold for a missing value.
    """
    require_table_format(path)
    write = _WRITERS[suffix := Path(path).suffix.lower()]
    if suffix in (".csv", ".tsv"):
        write = partial(write, missing=missing)
    names = [str(name) for name in frame.columns]
    require_distinct(names)
    with atomic_path(path) as temporary:
        write(frame.set_axis(names, axis="columns").reset_index(drop=True), temporary)


def require_table_format(path: str | os.PathLike[str]) -> None:
    """Raise unless the extension names a format that can be written with what is installed."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise DataError(f"Cannot write {path}: the name must end in one of {listing(_WRITERS)}.")
    if suffix in _LIBRARIES:
        require(*_LIBRARIES[suffix])


def _write_text(separator: str, frame: pd.DataFrame, path: Path, missing: str) -> None:
    columns = {
        name: column if is_numeric_dtype(column) else column.astype(object).map(inert)
        for name, column in frame.items()
    }
    header = [inert(name) for name in columns]
    # With this line end, the writer quotes text that holds either kind of line break.
    pd.DataFrame(columns).to_csv(
        path,
        sep=separator,
        na_rep=missing,
        header=header,
        index=False,
        encoding="utf-8",
        lineterminator="\r\n",
    )


def inert(value: object) -> object:
    """A value, with an apostrophe before it if a spreadsheet would run it."""
    if isinstance(value, str) and _FORMULA.match(value) and not is_number(value):
        return f"'{value}"
    return value


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    openpyxl = require("openpyxl", "Excel")
    if len(frame) > _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS:
        raise DataError(
            f"A table of {len(frame):,} rows and {frame.shape[1]:,} columns does not fit on an "
            "Excel sheet. Write .csv or .parquet instead."
        )
    columns = [
        [_excel_value(value, name) for value in [name, *column]] for name, column in frame.items()
    ]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def text_cell(text: str) -> "Cell":
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        cell.quotePrefix = bool(_FORMULA.match(text))  # it stays text when edited, too
        return cell

    for row in zip(*columns, strict=True):
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    book.save(path)


def _excel_value(value: object, column: str) -> object:
    if is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    # Excel has no infinity and no time zones, and it rounds long identifiers.
    if isinstance(value, int | np.integer):
        return int(value) if abs(int(value)) < 10**_EXCEL_DIGITS else str(value)
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    if isinstance(value, date) and not (isinstance(value, datetime) and value.tzinfo):
        return value
    text = str(value)
    if _CONTROL.search(text) or len(text) > _EXCEL_CHARACTERS:
        raise DataError(
            f"Excel cannot hold the text {text[:40]!r} of column {column!r}: it has a control "
            "character or is too long. Write .csv or .parquet instead."
        )
    return text


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    frame.attrs = {}  # pandas would store them, and fails on any that are not JSON
    try:
        frame.to_parquet(path, engine="pyarrow", index=False)
    except (pyarrow.ArrowException, OverflowError) as error:
        raise DataError(
            f"Parquet cannot hold this table ({error}). Give each column one type, or write .csv."
        ) from error


_WRITERS: dict[str, Callable[..., None]] = {
    ".csv": partial(_write_text, ","),
    ".tsv": partial(_write_text, "\t"),
    ".xlsx": _write_excel,
    ".parquet": _write_parquet,
}
