"""The rows below a header: which are data, which are notes, and which would pass for a person."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pmfi.errors import DataError
from pmfi.files.tables.fields import Cell, Row
from pmfi.files.tables.layout import ROW_NAME, SUMMARY, TextLayout, data_end, left_out, require_even
from pmfi.files.tables.stored import Request

_SUMMABLE = 1e100  # Larger values are left out, so that a sum cannot overflow.
_FEWEST_SUMMED = 5  # With fewer values, the last could equal their sum by chance.
_ROUNDED_TOTAL = 1e-4  # A printed total may have been rounded to about five digits.


class Body:
    """Checks rows as they are read, and holds back those that are notes if no data follow."""

    def __init__(self, layout: TextLayout, notes: list[str]) -> None:
        self.layout, self._notes = layout, notes
        self._held: list[Row] = []
        self._last: Row | None = None
        self._summaries = Counter[Cell]()

    def data_among(self, rows: list[Row]) -> list[Row]:
        """The rows that are now known to be data, given that these come next."""
        if not (end := data_end(rows, self.layout.numeric)):
            self._held += rows
            return []
        data, self._held = self._held + rows[:end], rows[end:]
        self._check(data)
        self._last = data[-1]
        return data

    def release_held_rows(self) -> list[Row]:
        """The rows held back, given that data follow which need no checks."""
        data, self._held, self._last = self._held, [], None
        self._check(data)
        return data

    def end(self) -> None:
        """Report the notes below the data, and raise if the last row is labelled as a summary."""
        if self._held:
            self._notes.append(left_out(self._held, "below"))
        # A label that other rows have too, such as a "Total" hip replacement, is a category.
        if self._last and self._summaries[self._last.filled[0]] == 1:
            raise _summary(self._last)

    def _check(self, rows: list[Row]) -> None:
        layout, names = self.layout, self.layout.header.filled
        require_even(rows, layout.width)
        if layout.ends_blank and any(row.cells[-1] != "" for row in rows):
            require_even([layout.header], layout.width)
        for row in rows:
            label = row.cells[0] or row.filled[0]
            if label == names[0] and row.filled == names:
                raise DataError(f"The header is repeated on {row}. Delete that line.")
            if isinstance(label, str) and SUMMARY.fullmatch(label):
                self._summaries[label] += 1
                if layout.numeric[row.cells.index(label)]:
                    raise _summary(row)

    def finish(
        self, requests: list[Request], columns: dict[str, pd.Series]
    ) -> dict[str, pd.Series]:
        """The columns, less unnamed ones that are empty or only count the rows."""
        for name, place, *_, named in requests:
            if named or place not in self.layout.unnamed:
                continue
            first = name.startswith(ROW_NAME)
            if columns[name].isna().all() or (first and _counts_rows(columns[name])):
                del columns[name]
            elif not first:
                self._notes.append(
                    f"Column {place + 1} has values but no name. It is called {name!r}."
                )
        if _end_in_totals(columns.values()):
            where = f", on {self._last}," if self._last else ""
            raise DataError(f"The last row{where} totals the rows above. Delete that line.")
        return columns


def _summary(row: Row) -> DataError:
    return DataError(f"A row of totals or averages is on {row}. Delete that line.")


def _counts_rows(column: pd.Series) -> bool:
    values = column.to_numpy()
    return values.dtype.kind == "i" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _end_in_totals(columns: Iterable[pd.Series]) -> bool:
    """Whether the last row is the sum of the others, whatever its label and language."""
    telling = sums = 0
    for column in columns:
        if column.dtype.kind not in "if" or not 0 < abs(last := column.iloc[-1]) < _SUMMABLE:
            continue
        above = column.to_numpy()[:-1]
        summed = (above > -_SUMMABLE) & (above < _SUMMABLE) & (above != 0)
        if np.count_nonzero(summed) >= _FEWEST_SUMMED:
            total = above.sum(where=summed, dtype=float)
            telling += 1
            sums += bool(np.isclose(last, total, rtol=_ROUNDED_TOTAL, atol=0))
    return sums >= max(2, telling / 2)
