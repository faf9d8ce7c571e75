"""What the reader of each format provides: the names first, and then the columns asked for."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from pmfi.errors import DataError, listing
from pmfi.files.tables.missing import Missing


class Request(NamedTuple):
    """A column to read. `place` is its position, and `named` is whether the user asked for it."""

    name: str
    place: int
    missing: Missing
    as_text: bool
    named: bool


class Stored(NamedTuple):
    """A table in an open file. `read` may be called once, and may leave out what is not `named`.

    Some formats also have `labels`, one for each name.
    """

    names: list[str]
    read: Callable[[list[Request]], dict[str, pd.Series]]
    labels: Sequence[str | None] = ()


def require_distinct(names: list[str]) -> None:
    """Raise if two columns share a name."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"More than one column is named {listing(repeated)}. Give each its own name."
        )
