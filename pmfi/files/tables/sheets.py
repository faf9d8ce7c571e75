"""Spreadsheets of any format: choosing the sheet, and typing cells that may be numbers or text."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from pmfi.errors import DataError, listing, suggest
from pmfi.files.tables.body import Body
from pmfi.files.tables.columns import convert_column, tidy_cells
from pmfi.files.tables.decimals import Decimals
from pmfi.files.tables.fields import Cell, Row, is_number, tidy
from pmfi.files.tables.layout import find_layout
from pmfi.files.tables.numbers import all_match, quantity
from pmfi.files.tables.options import Options
from pmfi.files.tables.stored import Request, Stored


class Sheet(NamedTuple):
    """A sheet's rows that are not blank, and the sheet's column for each of their cells."""

    rows: list[Row]
    columns: list[int]

    @classmethod
    def of(
        cls, stored: Mapping[tuple[int, int], object], merged: Iterable[tuple[int, int, int]]
    ) -> "Sheet":
        """From values by row and column, and each merged cell's first row, last row and column."""
        values = {place: cell for place, value in stored.items() if (cell := _cell(value)) != ""}
        lines = sorted({line for line, _ in values})
        columns = sorted({column for _, column in values})
        # A cell merged downwards shows its value for each of those rows.
        for top, bottom, column in merged:
            for line in range(top + 1, bottom + 1):
                values[line, column] = values.get((top, column), "")
        return cls([Row(k, [values.get((k, x), "") for x in columns]) for k in lines], columns)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float | datetime) and not isinstance(value, bool):
        return value
    return "" if value is None else tidy(str(value))


def choose_sheet(
    names: Collection[str], visible: Iterable[str], load: Callable[[str], Sheet], options: Options
) -> tuple[str, Sheet]:
    """The sheet that the user named, or else the one with data, passing over sheets of notes."""
    if options.sheet is not None:
        if options.sheet not in names:
            raise DataError(
                f"There is no sheet named {options.sheet!r} for sheet= (--sheet). "
                f"{suggest(options.sheet, names)}"
            )
        return options.sheet, load(options.sheet)
    used = {name: sheet for name in visible if (sheet := load(name)).rows}
    tables = [name for name in used if sum(len(row.filled) > 1 for row in used[name].rows) > 1]
    numeric = [x for x in tables if any(is_number(c) for row in used[x].rows for c in row.cells)]
    candidates = numeric or tables or list(used)
    if not candidates:
        raise DataError(
            "The workbook's sheets are empty or hidden. Name one with sheet= (--sheet)."
        )
    if len(candidates) > 1:
        raise DataError(
            f"Several sheets hold data: {listing(candidates, limit=20)}. "
            "Name one with sheet= (--sheet)."
        )
    return candidates[0], used[candidates[0]]


def open_sheet(sheet: Sheet, options: Options, notes: list[str]) -> Stored:
    layout = find_layout(sheet.rows, options, notes)
    decimals = Decimals(options.decimal, None, layout.sample, notes)

    def read(requests: list[Request]) -> dict[str, pd.Series]:
        body = Body(layout, notes)
        rows = body.data_among(layout.rows)
        body.end()
        columns = {
            request.name: _column([row.cells[request.place] for row in rows], request, decimals)
            for request in requests
        }
        return body.finish(requests, columns)

    return Stored(layout.names, read)


def _column(cells: list[Cell], request: Request, decimals: Decimals) -> pd.Series:
    """The column as if it were all text. Only the cells that are text can be ambiguous."""
    written = pa.array([cell if isinstance(cell, str) else None for cell in cells], pa.string())
    texts = pa.chunked_array([tidy_cells(written, request.missing)])
    stored = {type(cell) for cell in cells} - {str}
    mark = None if request.as_text else decimals.mark(request.name, texts)
    if stored == {datetime} and texts.null_count == len(texts) and not request.as_text:
        return pd.Series([None if isinstance(cell, str) else cell for cell in cells])
    if mark is None or not all_match(texts, quantity(mark)):
        mark = "."
    spelt = [str(x).replace(".", mark) if isinstance(x, float) else str(x) for x in cells]
    return convert_column([pa.array(spelt, pa.string())], request, replace(decimals, given=mark))
