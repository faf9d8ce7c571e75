"""What the columns are called in a sentence, a table or a plot, and their units."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from pmfi.data.spelling import find_names
from pmfi.errors import OptionError, suggest

# The entry of a frame's `attrs` that holds the labels which its file gave the columns.
FILE_LABELS = "pmfi_labels"

ByColumn = Mapping[str, str] | None


@dataclass(frozen=True)
class ColumnLabels:
    """By column: the labels that the user `stated`, the `units`, and the labels `of_file`.

    A stated label is written to stand in a sentence. A file's may be anything, such as a question,
    so a sentence quotes it.
    """

    stated: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    of_file: dict[str, str] = field(default_factory=dict)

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
        return ColumnLabels(
            stated, self.units | _check("units= (--unit)", units, columns), self.of_file
        )

    def keep(self, columns: Collection[str]) -> "ColumnLabels":
        """Those of some columns."""
        parts = self.stated, self.units, self.of_file
        return ColumnLabels(*({name: x[name] for name in columns if name in x} for x in parts))

    @cached_property
    def texts(self) -> dict[str, str]:
        """Each labelled column's label. One that two columns share gains the column's name."""
        found = self.of_file | self.stated
        counts = Counter(text.casefold() for text in found.values())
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
        """The heading of a term that starts with a column, such as "race = white" or "age > 50"."""
        for column in sorted({*self.texts, *self.units}, key=len, reverse=True):
            if re.match(
                rf"{re.escape(column)}($| ?[=<>≤≥≠!]|\[| (in|up to|from|other than) )", text
            ):
                return self.heading(column) + text[len(column) :]
        return text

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
                f"{option} names {name!r}, which is no column here. {suggest(name, columns)}"
            )
        if not isinstance(text, str) or not text.strip():
            raise OptionError(f"{option} needs some text for {name!r}, not {text!r}.")
        found[column] = _tidy(text)
    return found
