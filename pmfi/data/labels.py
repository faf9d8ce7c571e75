"""What the columns are called in a sentence, a table or a plot, and their units."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from pmfi.data.spelling import find_names
from pmfi.errors import OptionError, suggest

# The entry of a frame's `attrs` that holds the labels which its file gave the columns.
FILE_LABELS = "pmfi_labels"

_AFTER_COLUMN = re.compile(r" = |\[| (up to|from|other than) ")  # In a term, before its level.
_NAME = re.compile(r"""'[^']*'|"[^"]*"|`[^`]+`|[^\W\d][\w.]*(?![\w.(])""")  # Or quoted text.

ByColumn = Mapping[str, str] | None


@dataclass(frozen=True)
class ColumnLabels:
    """By column: the labels that the user `stated`, the `units`, and the labels `of_file`.

    A stated label is written to stand in a sentence. A file's may be anything, such as a question,
    so a sentence quotes it. `columns` are all of the fit's, with a label or not.
    """

    stated: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    of_file: dict[str, str] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.stated or self.units or self.of_file)

    @classmethod
    def from_file(cls, attrs: Mapping, columns: Collection[str]) -> "ColumnLabels":
        """Those in a frame's `attrs`, for these columns."""
        found = attrs.get(FILE_LABELS, {})
        spelt = {name: name for name in columns} | find_names(columns, found)
        return cls(of_file={name: _tidy(found[own]) for name, own in spelt.items() if own in found})

    def add(self, labels: ByColumn, units: ByColumn, columns: Collection[str]) -> "ColumnLabels":
        """These labels with more, each of which must be of one of the `columns`."""
        stated = self.stated | _check("labels= (--label)", labels, columns)
        units = self.units | _check("units= (--unit)", units, columns)
        return replace(self, stated=stated, units=units)

    def keep(self, columns: Collection[str]) -> "ColumnLabels":
        """Those of a fit that has these columns."""
        stated, units, of_file = (
            {name: part[name] for name in columns if name in part}
            for part in (self.stated, self.units, self.of_file)
        )
        kept = ColumnLabels(stated, units, of_file, list(dict.fromkeys(columns)))
        return kept if kept else ColumnLabels()  # As a file without labels gives.

    def require_unit(self, column: str | None, unit: str | None) -> None:
        """Raise if a column whose unit pmfi knows was given another."""
        if column and unit and self.units.get(column, unit).casefold() != unit:
            raise OptionError(
                f"{column!r} is counted in {unit}, and units= (--unit) converts nothing. For "
                "another unit, divide it, as in (exit - entry) / 365.25."
            )

    @cached_property
    def texts(self) -> dict[str, str]:
        """Each labelled column's label. One that another column has too gains the column's name."""
        found = self.of_file | self.stated
        counts = Counter(found.get(name, name).casefold() for name in {*self.columns, *found})
        return {
            name: text if counts[text.casefold()] == 1 else f"{text} [{name}]"
            for name, text in found.items()
        }

    def label(self, column: str) -> str:
        """A column's label, or else its name."""
        return self.texts.get(column, column)

    def mention(self, column: str) -> str:
        """A column within a sentence."""
        is_of_file = column in self.of_file and column not in self.stated
        return f"“{self.label(column)}”" if is_of_file else self.label(column)

    def heading(self, column: str) -> str:
        """A column at the start of a row or on an axis, with its unit."""
        text = capitalise(self.label(column)) if column in self.texts else column
        return with_unit(text, self.units.get(column))

    def term(self, text: str) -> str:
        """The heading of a term that starts with a column, such as "race = white"."""
        if text in self.columns:
            return self.heading(text)
        for column in sorted(self.columns, key=len, reverse=True):
            if text.startswith(column) and _AFTER_COLUMN.match(text, len(column)):
                return self.heading(column) + text[len(column) :]
        return text

    def condition(self, text: str) -> str:
        """A column, or an expression such as "age > 50", as it stands within a sentence."""
        if text in self.columns:
            return self.mention(text)
        return _NAME.sub(lambda found: self._mention_if_labelled(found[0]), text)

    def _mention_if_labelled(self, word: str) -> str:
        return self.mention(word.strip("`")) if word.strip("`") in self.texts else word

    def quantity(self, number: str, column: str) -> str:
        """A number of a column's units."""
        return f"{number} {self.units[column]}" if column in self.units else number


def capitalise(text: str) -> str:
    """Text that starts a line. A word such as "eGFR" or "pH" keeps its spelling."""
    return text[0].upper() + text[1:] if text.partition(" ")[0].islower() else text


def with_unit(text: str, unit: str | None) -> str:
    """A heading with any unit, unless it already names it."""
    is_named = unit is not None and (text.casefold() == unit.casefold() or f"({unit})" in text)
    return f"{text} ({unit})" if unit and not is_named else text


def _tidy(text: str) -> str:
    return " ".join(str(text).split())


def _check(option: str, given: ByColumn, columns: Collection[str]) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise OptionError(
            f"{option} takes a dictionary from columns' names to text, not {given!r}."
        )
    spelt, found = find_names(given, columns), {}
    for name, text in given.items():
        if (column := spelt.get(name, name)) not in columns:
            raise OptionError(
                f"{option} names {name!r}, which is not among the columns that were read. "
                f"{suggest(name, columns)}"
            )
        if not isinstance(text, str) or not text.strip():
            raise OptionError(f"{option} needs some text for {name!r}, not {text!r}.")
        found[column] = _tidy(text)
    return found
