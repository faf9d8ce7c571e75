"""From cells to typed columns: missing values, the decimal mark, numbers and text."""

from datetime import datetime

import numpy as np
import pandas as pd

from pmfi.errors import DataError
from pmfi.files.tables.fields import NUMBER, Cell, Row, to_number
from pmfi.files.tables.layout import require_distinct
from pmfi.files.tables.options import Missing, Options

Column = list[Cell | None]

_DECIMAL_REMEDY = "Say which is the decimal mark with decimal='.' or decimal=',' (--decimal)."
_TRUTH = {"true": True, "false": False}
_SUMMABLE = 1e100  # Larger values are left out, so that a sum cannot overflow.
_FEWEST_SUMMED = 5  # With fewer values, the last could equal their sum by chance.
_ROUNDED_TOTAL = 1e-4  # A printed total may have been rounded to about five digits.


def to_frame(
    names: list[str], body: list[Row], options: Options, usual_decimal: str | None = None
) -> pd.DataFrame:
    """The table. `usual_decimal` settles values such as 1.234 when nothing in the file does."""
    require_distinct(names)
    missing = {name: options.missing(name) for name in names}
    columns: dict[str, Column] = {
        name: [None if missing[name].has_word(cell) else cell for cell in cells]
        for name, cells in zip(names, zip(*(row.cells for row in body), strict=True), strict=True)
    }
    decimal = options.decimal or _find_decimal(columns, usual_decimal)
    frame = pd.DataFrame({name: _typed(columns[name], decimal, missing[name]) for name in names})
    if _ends_in_totals(frame):
        raise DataError(f"The last row, on {body[-1]}, totals the rows above. Delete that line.")
    return frame


def _find_decimal(columns: dict[str, Column], usual: str | None) -> str:
    """One decimal mark for the whole table, from the numbers that only one mark can explain."""
    evidence: dict[str, str] = {}
    ambiguous: dict[str, str] = {}
    for name, cells in columns.items():
        texts = [cell for cell in dict.fromkeys(cells) if isinstance(cell, str)]
        marks = [mark for mark, number in NUMBER.items() if all(map(number.fullmatch, texts))]
        for text in texts if marks else ():
            where = f"{text!r} in column {name!r}"
            if len(marks) == 1 and not NUMBER["," if marks == ["."] else "."].fullmatch(text):
                evidence.setdefault(marks[0], where)
                break
            if len(marks) == 2 and ("." in text or "," in text):
                ambiguous.setdefault("." if "." in text else ",", where)
    if len(evidence) == 2:
        raise DataError(
            f"The numbers use two decimal marks: {evidence['.']} and {evidence[',']}. "
            f"{_DECIMAL_REMEDY} Columns written the other way are then read as text."
        )
    if evidence:
        return next(iter(evidence))
    for mark, where in ambiguous.items():
        if mark != usual:
            raise DataError(
                f"The {mark!r} in {where} may mark decimals or thousands. {_DECIMAL_REMEDY}"
            )
    return "."


def _typed(cells: Column, decimal: str, missing: Missing) -> pd.Series:
    """Numbers, truth values or dates if every cell is one, and otherwise text."""
    distinct = set(cells) - {None}
    numbers: dict[Cell | None, int | float] = {None: np.nan}
    for cell in distinct:
        if isinstance(cell, int | float):
            numbers[cell] = cell
        elif isinstance(cell, str) and NUMBER[decimal].fullmatch(cell):
            numbers[cell] = to_number(cell, decimal)
    # Floating point would merge long identifiers.
    too_long = any(isinstance(value, int) and abs(value) > 2**53 for value in numbers.values())
    if len(numbers) > len(distinct) and not too_long:
        return missing.without_codes(pd.Series([numbers[cell] for cell in cells]))
    coded = {cell for cell, value in numbers.items() if value in missing.codes}
    cells = [None if cell in coded else cell for cell in cells]
    distinct -= coded
    if all(str(cell).casefold() in _TRUTH for cell in distinct):
        truths = [None if cell is None else _TRUTH[str(cell).casefold()] for cell in cells]
        return pd.Series(truths, dtype="boolean" if None in truths else bool)
    if all(isinstance(cell, datetime) for cell in distinct):
        return pd.Series(cells)
    return pd.Series([np.nan if cell is None else str(cell) for cell in cells])


def _ends_in_totals(frame: pd.DataFrame) -> bool:
    """Whether the last row is the sum of the others, whatever its label and language."""
    values = frame.select_dtypes("number").to_numpy(dtype=float)
    values = np.where(np.abs(values) < _SUMMABLE, values, np.nan)
    above, last = np.nan_to_num(values[:-1]), values[-1]
    telling = np.isfinite(last) & (last != 0) & (np.count_nonzero(above, axis=0) >= _FEWEST_SUMMED)
    sums = telling & np.isclose(last, above.sum(axis=0), rtol=_ROUNDED_TOTAL, atol=0)
    return bool(sums.sum() >= max(2, telling.sum() / 2))
