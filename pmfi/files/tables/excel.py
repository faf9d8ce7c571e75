"""Excel workbooks: choosing the sheet and reading the values that it shows."""

import warnings
from datetime import datetime
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pmfi.errors import DataError, listing, suggest
from pmfi.files.tables.columns import to_frame
from pmfi.files.tables.fields import Cell, Row, is_number, tidy
from pmfi.files.tables.layout import find_table
from pmfi.files.tables.libraries import parsing, require
from pmfi.files.tables.options import Options

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell as SheetCell
    from openpyxl.worksheet.worksheet import Worksheet


def read_excel(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    content = path.read_bytes()
    book = _load(content, results=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet is None:
        visible = {
            name: _rows(sheet) for name, sheet in sheets.items() if sheet.sheet_state == "visible"
        }
        name = _only_table(visible)
        rows = visible[name]
    elif options.sheet in sheets:
        name = options.sheet
        rows = _rows(sheets[name])
    else:
        raise DataError(
            f"There is no sheet named {options.sheet!r} for sheet= (--sheet). "
            f"{suggest(options.sheet, sheets)}"
        )
    _require_results(sheets[name], content)
    return to_frame(*find_table(rows, notes), options)


def _load(content: bytes, *, results: bool) -> "Workbook":
    """The workbook, with each formula's saved result or else the formula itself."""
    openpyxl = require("openpyxl", "Excel")
    with parsing("Excel .xlsx"), warnings.catch_warnings():
        # These concern styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        return openpyxl.load_workbook(BytesIO(content), data_only=results, keep_links=False)


def _stored(sheet: "Worksheet") -> dict[tuple[int, int], "SheetCell"]:
    """The cells by row and column. `iter_rows` would create all up to the last formatted one."""
    return sheet._cells


def _rows(sheet: "Worksheet") -> list[Row]:
    values = {
        place: value for place, cell in _stored(sheet).items() if (value := _cell(cell.value)) != ""
    }
    lines = sorted({line for line, _ in values})
    columns = sorted({column for _, column in values})
    # A cell merged downwards shows its value for each of those rows.
    for merged in sheet.merged_cells.ranges:
        value = values.get((merged.min_row, merged.min_col), "")
        for line in range(merged.min_row + 1, merged.max_row + 1):
            values[line, merged.min_col] = value
    return [Row(line, [values.get((line, column), "") for column in columns]) for line in lines]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float | datetime) and not isinstance(value, bool):
        return value
    return "" if value is None else tidy(str(value))


def _only_table(sheets: dict[str, list[Row]]) -> str:
    """The name of the one sheet with data, passing over sheets of notes."""
    used = [name for name, rows in sheets.items() if rows]
    tables = [name for name in used if sum(len(row.filled) > 1 for row in sheets[name]) > 1]
    numeric = [
        name for name in tables if any(is_number(c) for row in sheets[name] for c in row.cells)
    ]
    candidates = numeric or tables or used
    if not candidates:
        raise DataError(
            "The workbook's sheets are empty or hidden. Name one with sheet= (--sheet)."
        )
    if len(candidates) > 1:
        raise DataError(
            f"Several sheets hold data: {listing(candidates, limit=20)}. "
            "Name one with sheet= (--sheet)."
        )
    return candidates[0]


def _require_results(sheet: "Worksheet", content: bytes) -> None:
    """Raise on a formula that was never calculated: it would pass for a missing value."""
    blank = [
        place
        for place, cell in _stored(sheet).items()
        if cell.value is None and cell.data_type == "n"
    ]
    if not blank:
        return
    formulas = _stored(_load(content, results=False)[sheet.title])
    if found := [formulas[place].coordinate for place in blank if formulas[place].data_type == "f"]:
        raise DataError(
            f"The formulas in cells {listing(found)} have no saved result. Open the workbook in a "
            "spreadsheet program and save it again."
        )
