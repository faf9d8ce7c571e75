"""What one cell of a text file or spreadsheet holds."""

import re
import unicodedata
from datetime import datetime
from typing import NamedTuple

from pmfi.data.markers import MISSING_MARKERS

Cell = str | int | float | datetime
_QUOTED = 60  # Characters of a row that a message shows: enough to find it, and under a line.


class Row(NamedTuple):
    """A row that is not blank, and its line in the file, from 1."""

    line: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def __str__(self) -> str:
        text = ", ".join(map(str, self.filled))
        if len(text) > _QUOTED:
            text = text[: _QUOTED - len("...")] + "..."
        return f"line {self.line} ({text!r})"


GROUPING = " '\u2019\u00a0\u2009\u202f"
INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
# What precedes the number in a value beyond a detection limit, such as "<0.8" or "≥ 10".
LIMIT = "(?:[<>]=?|=[<>]|[≤≥])[ \u00a0\u2009\u202f]*"
_LIMIT = re.compile(f"^{LIMIT}")
_WITHOUT_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{GROUPING}]\d{{3}})+)"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    digits = rf"(?:{whole}(?:{fraction})?|[{decimal}]\d+)(?:e[-+]?\d{{1,3}})?"
    return re.compile(rf"[-+−]?(?:{digits}|inf|infinity)", re.ASCII | re.IGNORECASE)


# How a number is written, by decimal mark.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = str.maketrans("−", "-", GROUPING + ",")


def tidy(text: str) -> str:
    """Text without surrounding space or invisible marks, and with accents in one form."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_WITHOUT_INVISIBLE)).strip()


def to_number(text: str) -> int | float:
    """The value of text that matches `NUMBER["."]`."""
    plain = text.translate(_TO_PYTHON)
    return int(plain) if plain.lstrip("+-").isdigit() else float(plain)


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    if isinstance(cell, str):
        return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))
    return not isinstance(cell, datetime)


def is_quantity(cell: Cell) -> bool:
    """Whether the cell is a number or a detection limit."""
    return is_number(cell) or (isinstance(cell, str) and is_number(_LIMIT.sub("", cell)))


def is_text(cell: Cell) -> bool:
    """Whether the cell is neither a quantity, a date nor a missing value."""
    return (
        isinstance(cell, str) and cell.casefold() not in MISSING_MARKERS and not is_quantity(cell)
    )
