"""Excel workbooks: the values that their sheets show."""

import io
import re
import warnings
from contextlib import suppress
from typing import IO, TYPE_CHECKING

import pandas as pd

from pmfi.errors import DataError, listing
from pmfi.files.tables.libraries import explain_failures, require
from pmfi.files.tables.options import Options
from pmfi.files.tables.sheets import Sheet, choose_sheet, open_sheet
from pmfi.files.tables.stored import Request, Stored

if TYPE_CHECKING:
    import xlrd
    from openpyxl import Workbook
    from openpyxl.cell import Cell as SheetCell
    from openpyxl.worksheet.worksheet import Worksheet

_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f])_")
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")  # Where a locked .xlsx keeps its contents.


def open_xlsx(file: IO[bytes], options: Options, notes: list[str]) -> Stored:
    sheets = {sheet.title: sheet for sheet in _load(file, results=True).worksheets}
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    name, sheet = choose_sheet(sheets, visible, lambda name: _xlsx_sheet(sheets[name]), options)
    uncalculated = _find_uncalculated(sheets[name], file)
    try:
        stored = open_sheet(sheet, options, notes)
    except DataError:
        _require_results(uncalculated)  # They may be why the sheet seems to have no table.
        raise

    def read(requests: list[Request]) -> dict[str, pd.Series]:
        wanted = {sheet.columns[request.place] for request in requests}
        every = not all(request.named for request in requests)
        _require_results([cell for cell in uncalculated if every or cell.column in wanted])
        return stored.read(requests)

    return Stored(stored.names, read)


def _load(file: IO[bytes], *, results: bool) -> "Workbook":
    """The workbook, with each formula's saved result or else the formula itself."""
    openpyxl = require("openpyxl", "Excel")
    with explain_failures("Excel .xlsx"), warnings.catch_warnings():
        # These concern styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        return openpyxl.load_workbook(file, data_only=results, keep_links=False)


def _read_cells(sheet: "Worksheet") -> dict[tuple[int, int], "SheetCell"]:
    """The cells by row and column. `iter_rows` would create all up to the last formatted one."""
    return sheet._cells


def _xlsx_sheet(sheet: "Worksheet") -> Sheet:
    merged = [(x.min_row, x.max_row, x.min_col) for x in sheet.merged_cells.ranges]
    return Sheet.of({place: _unescape(x.value) for place, x in _read_cells(sheet).items()}, merged)


def _unescape(value: object) -> object:
    """Text with the control characters that XML cannot hold, such as _x000D_ for a return."""
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value) if type(value) is str else value


def _find_uncalculated(sheet: "Worksheet", file: IO[bytes]) -> list["SheetCell"]:
    """The formulas that were never calculated: each would pass for a missing value."""
    blank = [
        place
        for place, cell in _read_cells(sheet).items()
        if cell.value is None and cell.data_type == "n"
    ]
    formulas = _read_cells(_load(file, results=False)[sheet.title]) if blank else {}
    return [formulas[place] for place in blank if formulas[place].data_type == "f"]


def _require_results(uncalculated: list["SheetCell"]) -> None:
    if uncalculated:
        raise DataError(
            f"The formulas in cells {listing(cell.coordinate for cell in uncalculated)} have no "
            "saved result. Open the workbook in a spreadsheet program and save it again."
        )


def open_xls(file: IO[bytes], options: Options, notes: list[str]) -> Stored:
    library, content = require("xlrd", "Excel .xls"), file.read()
    with explain_failures("Excel .xls"):
        try:
            book = library.open_workbook(
                file_contents=content,
                formatting_info=True,  # for the merged cells
                encoding_override=options.encoding,
                logfile=io.StringIO(),
            )
        except library.XLRDError as error:
            if _ENCRYPTED in content or "encrypted" in str(error):
                raise DataError("The workbook has a password. Save it without one.") from error
            raise
    sheets = {sheet.name: sheet for sheet in book.sheets()}
    visible = [name for name, sheet in sheets.items() if not sheet.visibility]
    _, sheet = choose_sheet(sheets, visible, lambda name: _xls_sheet(sheets[name]), options)
    return open_sheet(sheet, options, notes)


def _xls_sheet(sheet: "xlrd.sheet.Sheet") -> Sheet:
    values = {
        (line, column): _xls_value(cell, sheet.book.datemode)
        for line, cells in enumerate(sheet.get_rows(), 1)
        for column, cell in enumerate(cells)
    }
    return Sheet.of(values, [(top + 1, end, left) for top, end, left, _ in sheet.merged_cells])


def _xls_value(cell: "xlrd.sheet.Cell", epoch: int) -> object:
    """A cell as openpyxl gives it. The format stores dates, truth values and errors as numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE:
        with suppress(OverflowError, ValueError):
            return xlrd.xldate_as_datetime(cell.value, epoch)
        return "#VALUE!"
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    whole = cell.ctype == xlrd.XL_CELL_NUMBER and str(cell.value).endswith(".0")
    return int(cell.value) if whole else cell.value
