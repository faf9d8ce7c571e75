"""Flags that hold several names, any of which may contain a comma, a space or an equals sign."""

import csv
import unicodedata
from collections.abc import Collection, Iterable
from typing import TypeVar

from pmfi.errors import OptionError

Value = TypeVar("Value")


def split(flag: str, texts: Iterable[str] | None, known: Collection[str] = ()) -> list[str]:
    """The items of comma-separated lists. Double quotes, or being `known`, keep an item whole."""
    items = []
    for text in texts or ():
        try:
            parts = next(csv.reader([text], skipinitialspace=True), [])
        except csv.Error as error:
            raise OptionError(f"Write {flag} on one line, not as {text!r}.") from error
        parts = [match_spelling(part, known) for part in parts if part.strip()]
        if (whole := match_spelling(text, known)) in known:
            if len(parts) > 1 and all(part in known for part in parts):
                raise OptionError(
                    f"{flag} {text!r} could be one name or {len(parts)}. Put double quotes round "
                    f"it for one ('\"{text}\"'), or repeat {flag} for each."
                )
            parts = [whole]
        if not parts:
            raise OptionError(f"{flag} is empty. Give it a value, or leave it out.")
        items += parts
    return list(dict.fromkeys(items))


def match_spelling(text: str, known: Collection[str]) -> str:
    """A typed name as the readers would spell it, unless it is known as it is."""
    return text if text in known else unicodedata.normalize("NFC", text.strip())


def assignment(text: str, columns: Collection[str]) -> tuple[str, str | None]:
    """The two sides of `column=value`. The value is None where only a column is named."""
    cuts = [place for place, letter in enumerate(text) if letter == "="]
    if not cuts or match_spelling(text, columns) in columns:
        return match_spelling(text, columns), None
    cut = max((k for k in cuts if match_spelling(text[:k], columns) in columns), default=cuts[0])
    return match_spelling(text[:cut], columns), text[cut + 1 :].strip()


def by_column(flag: str, pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """What a repeated flag gives each column, which must be one thing."""
    found: dict[str, Value] = {}
    for column, value in pairs:
        if found.setdefault(column, value) != value:
            raise OptionError(f"{flag} gives {column!r} two different values. Choose one.")
    return found
