"""Which mark is a column's decimal mark.

A column's own cells and the file's separator settle it. Only where they cannot, so that the column
would be refused, do the other columns count. Otherwise they can only add a warning.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from pmfi.errors import DataError
from pmfi.files.tables.fields import NUMBER, Row, is_quantity
from pmfi.files.tables.numbers import OTHER_MARK, all_match, characters, quantity
from pmfi.files.tables.options import WHITESPACE

_REMEDY = "Say which is the decimal mark with decimal='.' or decimal=',' (--decimal)."
# Programs separate with semicolons where the decimal mark is a comma.
_USUAL_MARKS = {",": ".", WHITESPACE: ".", ";": ","}
_ANSWERS = r"[1-9]\d?"  # The codes of a question with several answers, such as "1,3".


@dataclass(frozen=True)
class Decimals:
    """The mark that the user gave, or else the file's separator and first rows."""

    given: str | None
    separator: str | None = None
    sample: Sequence[Row] = ()
    notes: list[str] = field(default_factory=list)

    def mark(self, name: str, texts: pa.ChunkedArray) -> str | None:
        """The only mark with which the column may be numbers or limits, or None for text."""
        if self.given:
            return self.given
        contents = map(characters, texts.chunks)
        present = {mark for content in contents for mark in ".," if mark.encode() in content}
        if len(present) != 1:
            return next((mark for mark in ".," if not present or _fits(texts, mark)), None)
        (written,) = present
        if written == "," == self.separator and _lists_answers(texts):
            return None
        if not _fits(texts, OTHER_MARK[written]):
            return written
        if not _fits(texts, written):
            return OTHER_MARK[written]
        marked = texts.filter(pc.match_substring(texts, written))
        if not len(marked):
            return "."
        usual = written == _USUAL_MARKS.get(self.separator or "")
        if not usual and all_match(texts, r"[^-+−\d].*"):
            return None  # Labels such as "<1,000" and ">1,000", with no number among them.
        where = f"The {written!r} in {marked[0].as_py()!r} in column {name!r}"
        return self._likely(written, where, usual)

    def _likely(self, written: str, where: str, usual: bool) -> str:
        """The mark of a column in which each value could have either."""
        likely = "." if self.separator == "," else written
        if not usual and likely not in self._shown:
            if not self._groups_with(written):
                raise DataError(f"{where} may mark decimals or thousands. {_REMEDY}")
            self.notes.append(
                f"{where} was taken to mark thousands, as it does elsewhere in the file. {_REMEDY}"
            )
            return OTHER_MARK[written]
        if OTHER_MARK[likely] in self._shown and not (usual and likely in self._shown):
            role = "decimals" if likely == written else "thousands"
            self.notes.append(
                f"{where} was taken to mark {role}, though another column has the decimal mark "
                f"{OTHER_MARK[likely]!r}. {_REMEDY}"
            )
        return likely

    def _groups_with(self, mark: str) -> bool:
        """Whether the first rows have a number such as 1.234,5, which no code resembles."""
        cells = (cell for row in self.sample for cell in row.cells if isinstance(cell, str))
        return any("." in x and "," in x and NUMBER[OTHER_MARK[mark]].fullmatch(x) for x in cells)

    @cached_property
    def _shown(self) -> set[str]:
        """The marks that the first rows of some column settle, whether or not it is read."""
        shown = set()
        for cells in zip(*(row.cells for row in self.sample), strict=True):
            written = [cell for cell in cells if isinstance(cell, str) and is_quantity(cell)]
            texts = pa.chunked_array([written], pa.string())
            marks = [mark for mark in ".," if _fits(texts, mark)]
            if len(marks) == 1 and not _lists_answers(texts):
                shown.add(marks[0])
        return shown


def _fits(texts: pa.ChunkedArray, mark: str) -> bool:
    return all_match(texts, quantity(mark))


def _lists_answers(texts: pa.ChunkedArray) -> bool:
    """Whether each value with a comma is two answers: in order, or each also given alone."""
    if not all_match(texts, f"{_ANSWERS}(,{_ANSWERS})?"):
        return False
    values = set(texts.drop_null().unique().to_pylist())
    pairs = [text.split(",") for text in values if "," in text]
    return bool(pairs) and all(int(a) < int(b) or {a, b} <= values for a, b in pairs)
