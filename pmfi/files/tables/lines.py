"""A text file row by row, with line numbers: for its layout, and wherever it is irregular."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from pmfi.errors import DataError
from pmfi.files.tables.fields import Row, is_number, is_text, tidy
from pmfi.files.tables.options import WHITESPACE

_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_SCORED_ROWS, _SCORED_CELLS = 200, 50  # Round caps, which keep each trial of a separator quick.
_LONGEST_CELL = 2**31 - 1  # The most that the csv module accepts on every platform.


class Lines:
    """A position in a file's blocks. It moves on by a line, or by many at once."""

    def __init__(self, blocks: Iterator[tuple[bytes, bool]]) -> None:
        self._blocks, self._block, self._start = blocks, b"", 0
        self.is_last = False  # Whether the block is the file's last.
        self.done = 0  # The number of lines passed.

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if not self.remain():
            raise StopIteration
        start, self._start = self._start, self._block.index(b"\n", self._start) + 1
        self.done += 1
        return self._block[start : self._start].decode()

    def remain(self) -> bool:
        """Whether there is another line. It opens the next block if need be."""
        if self._start == len(self._block) and not self.is_last:
            (self._block, self.is_last), self._start = next(self._blocks), 0
        return self._start < len(self._block)

    def rest_of_block(self) -> bytes:
        return self._block[self._start :]

    def skip(self, size: int, lines: int) -> None:
        """Pass so many bytes of the block, which are so many lines."""
        self._start, self.done = self._start + size, self.done + lines


@contextmanager
def long_cells() -> Iterator[None]:
    """Lift the csv module's limit of 131,072 characters, which free text can pass."""
    before = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def rows(
    lines: Lines,
    separator: str,
    *,
    until: int | None = None,
    quoted: set[int] | None = None,
    notes: list[str] | None = None,
) -> Iterator[Row]:
    """The rows that are not blank, to the end of the file or of the row on line `until`.

    `quoted` gains the lines that begin with a quotation mark, and `notes` any doubt.
    """
    spanned: list[str] = []

    def recorded() -> Iterator[str]:
        for line in lines:
            spanned.append(line)
            yield line

    reader = csv.reader(recorded(), delimiter=separator, skipinitialspace=True, strict=True)
    records = map(_words, recorded()) if separator == WHITESPACE else reader
    first = lines.done + 1
    try:
        for fields in records:
            if notes is not None and _look_like_rows(spanned, separator, len(fields)):
                notes.append(
                    f"A quotation mark on line {first} makes one row of {len(spanned)} lines, each "
                    "of which looks like a row. If they are rows, delete the quotation marks."
                )
            if quoted is not None and spanned[0].lstrip().startswith('"'):
                quoted.add(first)
            if any((row := Row(first, [*map(tidy, fields)])).cells):
                yield row
            if until is not None and lines.done >= until:
                return
            first = lines.done + 1
            spanned.clear()
    except csv.Error:
        raise DataError(
            f"A quotation mark on line {first} is not closed at the end of its field. Correct the "
            "line, or name the separator with separator= (--separator)."
        ) from None


def _look_like_rows(lines: list[str], separator: str, width: int) -> bool:
    """Whether the lines of one record could be rows, which two stray quotation marks have folded.

    Each then has a row's fields, and no field is a number in one of them and text in another.
    """
    if not len(lines) > 1 < width or any(line.count(separator) != width - 1 for line in lines):
        return False
    cells = ([tidy(cell).strip('"') for cell in line.split(separator)] for line in lines)
    fields = zip(*cells, strict=True)
    return not any(any(map(is_number, x)) and any(map(is_text, x)) for x in fields)


def _words(line: str) -> list[str]:
    words = _WORD.findall(line.removesuffix("\n"))
    if any(bare.startswith('"') for _, bare in words):
        raise csv.Error
    return [bare or re.sub(r'[\\"]"', '"', quoted) for quoted, bare in words]


def find_separator(start: bytes) -> str:
    """The separator that gives the most even rows and leaves the most numbers whole."""
    scores = {mark: _score(start, mark) for mark in "\t;|,"}
    best = max(scores, key=lambda mark: sum(scores[mark]))
    # Spaces also occur inside labels, so they must do strictly better.
    if _score(start, WHITESPACE)[0] > scores[best][0]:
        return WHITESPACE
    return best if any(scores[best]) else ","


def _score(start: bytes, separator: str) -> tuple[float, float]:
    """Among the first rows, the share of the usual length, and of their cells that are not text."""
    found: list[Row] = []
    with suppress(DataError):  # the rows before a bad quotation mark still count
        for row in islice(rows(Lines(iter([(start, True)])), separator), _SCORED_ROWS):
            found.append(row)
    lengths = Counter(len(row.cells) for row in found)
    width = max(lengths, key=lambda length: (lengths[length], length), default=1)
    if width == 1:
        return 0, 0
    cells = [cell for row in found if len(row.cells) == width for cell in row.cells[:_SCORED_CELLS]]
    return lengths[width] / len(found), 1 - sum(map(is_text, cells)) / len(cells)
