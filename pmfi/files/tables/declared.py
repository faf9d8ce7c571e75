"""Apply `na=` to a data frame, as `read_table` applies it to a file."""

from collections.abc import Mapping

import pandas as pd

from pmfi.data.markers import LITERAL
from pmfi.files.tables.missing import Missing, find_unmatched
from pmfi.files.tables.options import Markers, Options

Declared = Markers | Mapping[str, Markers] | Mapping[str | None, Markers] | None


def with_declared_missing(
    frame: pd.DataFrame, na: Declared
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A copy without the declared values, a note of them, and warnings of any that never occur."""
    options = Options.check(na)
    if not any(options.na.values()):
        return frame, [], []
    from pmfi.files.tables.typed import clean_column  # Loading the readers would slow every fit.

    options = options.for_columns([str(name) for name in frame.columns])
    frame, counts = frame.copy(deep=False), {}
    searched: dict[str, Missing] = {}
    for place, name in enumerate(map(str, frame.columns)):
        if options.na.get(None) or name in options.na:
            column = frame.iloc[:, place].reset_index(drop=True)
            # The usual markers, such as "n/a", are missing whatever is declared.
            literal = name in frame.attrs.get(LITERAL, ())
            before = clean_column(column, Missing(literal=literal))
            after = clean_column(column, searched.setdefault(name, options.missing(name, literal)))
            if count := int(after.isna().sum() - before.isna().sum()):
                frame.isetitem(place, after.array)
                counts[name] = count
    warnings = list(find_unmatched(options.na, searched))
    parts = ", ".join(f"{count:,} in {name}" for name, count in counts.items())
    return frame, ([f"Values declared missing: {parts}."] if counts else []), warnings
