"""What stands for a missing value in one column, and which declared codes were met."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pmfi.data.markers import MISSING_MARKERS
from pmfi.files.tables.fields import NUMBER, to_number


@dataclass(frozen=True)
class Missing:
    """The usual markers and the user's own, `declared`. Its methods add to `found`.

    In a `literal` column, a blank is the only usual marker.
    """

    declared: tuple[str, ...] = ()
    literal: bool = False
    found: set[str | float] = field(default_factory=set)

    @cached_property
    def words(self) -> frozenset[str]:
        """Every text that is missing, with its case folded."""
        usual = frozenset([""]) if self.literal else MISSING_MARKERS
        return usual | {text.casefold() for text in self.declared}

    @cached_property
    def codes(self) -> dict[str, float]:
        """The declared texts that are numbers, with their values."""
        return {text: to_number(text) for text in self.declared if NUMBER["."].fullmatch(text)}

    def has_word(self, text: str) -> bool:
        if missing := (word := text.casefold()) in self.words:
            self.found.add(word)
        return missing

    def has_label(self, label: str) -> bool:
        """Whether the user declared a value label. The usual markers do not apply to labels."""
        return label.casefold() in map(str.casefold, self.declared) and self.has_word(label)

    def without_codes(self, column: pd.Series) -> pd.Series:
        """A numeric column with its codes, such as -99, made missing."""
        for code in self.codes.values():
            # Stata and SAS may hold a code such as 99.9 in single precision.
            coded = column.isin([code, float(np.float32(code))] if code % 1 else [code])
            if coded.any():
                self.found.add(code)
                column = column.mask(coded)
        return column

    def without_dates(self, column: pd.Series) -> pd.Series:
        """A column of dates with each declared day, written as 2099-12-31, made missing."""
        if not self.declared:
            return column
        places, distinct = pd.factorize(column)
        days = [str(item)[:10] for item in distinct]
        is_declared = [day in self.declared and self.has_word(day) for day in days]
        return column.mask(np.array([*is_declared, False])[places])

    def met(self, text: str) -> bool:
        """Whether a declared word or code occurred."""
        return text.casefold() in self.found or self.codes.get(text) in self.found


def find_unmatched(
    na: Mapping[str | None, tuple[str, ...]], columns: Mapping[str, Missing]
) -> Iterator[str]:
    """Warnings of declared codes that occur nowhere in these columns, once they have been read."""
    for name, declared in na.items():
        searched = [missing for key, missing in columns.items() if name in (None, key)]
        absent = [
            text
            for text in declared
            if text.casefold() not in MISSING_MARKERS and not any(x.met(text) for x in searched)
        ]
        if absent and searched:
            yield (
                f"na= (--na) declares {', '.join(absent)} missing in "
                f"{'any column' if name is None else repr(name)}, and no value there matches. "
                "Check the code and its sign."
            )
