"""What the user says about a file, checked once for every format."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

from pmfi.data.spelling import find_names
from pmfi.errors import DataError, OptionError, require_between, require_choice, suggest
from pmfi.files.tables.fields import tidy
from pmfi.files.tables.missing import Missing

Markers = str | float | Iterable[str | float]

# A million rows of a hundred columns fit, and reading them takes a few times as much memory.
UNPACKED_GIGABYTES = 1.0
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
class Options:
    """The arguments of `read_table`."""

    na: Mapping[str | None, tuple[str, ...]]  # by column; None holds those for every column
    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | None
    unpacked_gigabytes: float

    @classmethod
    def check(
        cls,
        na: Markers | Mapping[str, Markers] | Mapping[str | None, Markers] | None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        unpacked_gigabytes: float = UNPACKED_GIGABYTES,
    ) -> "Options":
        require_between(
            "unpacked_gigabytes= (--unpacked-gigabytes)", unpacked_gigabytes, 0, float("inf")
        )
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
        sheet = None if sheet is None else str(sheet)
        return cls(by_column, encoding, separator, decimal, sheet, unpacked_gigabytes)

    def missing(self, column: str, as_text: bool = False) -> Missing:
        return Missing(self.na.get(None, ()) + self.na.get(column, ()), as_text)

    def for_columns(self, names: list[str]) -> "Options":
        """The options with each column of `na` spelt as in this table, which must have it."""
        found, na = find_names([x for x in self.na if x is not None], names), {}
        for name, markers in self.na.items():
            if name is not None and (name := found.get(name, name)) not in names:
                raise DataError(f"na= (--na) names no column {name!r}. {suggest(name, names)}")
            na[name] = markers
        return replace(self, na=na)


def _as_text(markers: object) -> tuple[str, ...]:
    if isinstance(markers, str | Real):
        return (tidy(str(markers)),)
    if isinstance(markers, Iterable) and not isinstance(markers, bytes):
        return tuple(text for marker in markers for text in _as_text(marker))
    raise OptionError(f"na= (--na) takes text and numbers, not {markers!r}.")


def column_names(option: str, given: str | Iterable[str]) -> list[str]:
    """The names given for an option, spelt as the readers spell them."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if wrong := [name for name in names if not isinstance(name, str)]:
        raise OptionError(f"{option}= takes the names of columns, not {wrong[0]!r}.")
    return list(dict.fromkeys(tidy(str(name)) for name in names))
