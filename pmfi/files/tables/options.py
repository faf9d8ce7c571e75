"""What the user says about a file, checked once for every format."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from pmfi.data.markers import MISSING_MARKERS
from pmfi.errors import DataError, OptionError, require_choice, suggest
from pmfi.files.tables.fields import NUMBER, tidy, to_number

Markers = str | float | Iterable[str | float]

WHITESPACE = " "
_SEPARATOR_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}


@dataclass(frozen=True)
class Missing:
    """The words and numeric codes that stand for a missing value in one column."""

    words: frozenset[str]
    codes: tuple[float, ...]

    def has_word(self, cell: object) -> bool:
        return isinstance(cell, str) and cell.casefold() in self.words

    def without_codes(self, column: pd.Series) -> pd.Series:
        """A numeric column with its codes, such as -99, made missing."""
        # Stata and SAS may hold a code such as 99.9 in single precision.
        single = [float(np.float32(code)) for code in self.codes if code % 1]
        coded = column.isin([*self.codes, *single])
        return column.mask(coded) if coded.any() else column


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`."""

    na: Mapping[str | None, tuple[str, ...]]  # by column; None holds those for every column
    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | None

    @classmethod
    def checked(
        cls,
        na: Markers | Mapping[str, Markers] | Mapping[str | None, Markers] | None,
        encoding: str | None,
        separator: str | None,
        decimal: str | None,
        sheet: str | None,
    ) -> "Options":
        if encoding is not None:
            try:
                "a".encode(encoding)
            except (LookupError, TypeError, ValueError):
                raise OptionError(
                    f"Unknown encoding {encoding!r}. Give encoding= (--encoding) a name such as "
                    "'utf-8', 'cp1252' or 'shift_jis'."
                ) from None
        if separator is not None:
            separator = _SEPARATOR_NAMES.get(str(separator), str(separator))
            if len(separator) != 1 or separator in '"\r\n':
                raise OptionError(
                    f"separator= (--separator) takes one character, 'tab' or 'whitespace', "
                    f"not {separator!r}."
                )
        if decimal is not None:
            require_choice("decimal", decimal, [".", ","])
        by_column: dict[str | None, tuple[str, ...]]
        if isinstance(na, Mapping):
            by_column = {
                None if name is None else tidy(str(name)): _as_text(markers)
                for name, markers in na.items()
            }
        else:
            by_column = {None: _as_text(() if na is None else na)}
        return cls(by_column, encoding, separator, decimal, None if sheet is None else str(sheet))

    def missing(self, column: str) -> Missing:
        markers = self.na.get(None, ()) + self.na.get(column, ())
        codes = [to_number(text, ".") for text in markers if NUMBER["."].fullmatch(text)]
        return Missing(MISSING_MARKERS | {text.casefold() for text in markers}, tuple(codes))

    def require_columns(self, names: list[str]) -> None:
        """Raise if `na` names a column that the table lacks."""
        for name in self.na:
            if name is not None and name not in names:
                raise DataError(f"na= (--na) names no column {name!r}. {suggest(name, names)}")


def _as_text(markers: object) -> tuple[str, ...]:
    if isinstance(markers, str | Real):
        return (tidy(str(markers)),)
    if isinstance(markers, Iterable) and not isinstance(markers, bytes):
        return tuple(text for marker in markers for text in _as_text(marker))
    raise OptionError(f"na= (--na) takes text and numbers, not {markers!r}.")
