"""Arrow's parser, for the blocks of a text file that hold only plain rows of data.

That is nearly all of nearly every file. Arrow passes over a stray quotation mark and knows nothing
of totals or notes, so a block that might hold one is left to be read row by row.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pmfi.files.tables.fields import INVISIBLE
from pmfi.files.tables.layout import SUMMARY, Layout
from pmfi.files.tables.options import WHITESPACE

_NEWLINE = ord("\n")
_COMMONEST_MARKERS = ["", "NA"]  # Arrow drops these as it parses, which saves a later pass.


class Parsed(NamedTuple):
    """Cells by column, from the first `size` bytes of a block, which are so many `lines`."""

    columns: list[pa.ChunkedArray]
    size: int
    lines: int


class RegularBlocks:
    """A parser of the columns at `places`."""

    def __init__(self, layout: Layout, separator: str, places: list[int]) -> None:
        self._separator, self._names = separator, [str(k) for k in range(layout.width)]
        self._convert = csv.ConvertOptions(
            include_columns=[str(place) for place in places],
            column_types={str(place): pa.string() for place in places},
            null_values=_COMMONEST_MARKERS,
            strings_can_be_null=True,
            check_utf8=False,
        )
        mark = _literal(separator)
        # Between spaces, R writes a quotation mark in a cell with a backslash.
        inside = r'[^"\n\\]' if separator == WHITESPACE else r'[^"\n]'
        bare = rf'[^"\n{mark}]' + ("+" if separator == WHITESPACE else "*")
        cell = rf'(?:"(?:{inside}|"")*"|{bare})'
        self._well_quoted = rf"^(?:{cell}(?:{mark}{cell})*\n)*$"
        blank = rf'[{mark}"\t\v\f\x1c-\x1f\x85\p{{Z}}{INVISIBLE}]'
        name = str(layout.header.filled[0])
        # From an accent or a quotation mark on, the same name can be written in several ways.
        start = re.split(r"[^ !#-~]", name)[0]
        repeated = _literal(name) if start == name else rf"{_literal(start[:-1])}.?[^ !#-~\n].*"
        # A row of empty cells, a row of totals, or the header again.
        label = rf"(?:{SUMMARY.pattern}|{repeated}){blank}*[{mark}\n]"
        self._odd = rf"(?im)^(?:{blank}+\n|{blank}*{label})"
        if layout.ends_blank:
            self._odd += rf"|[^{mark}\n]\n"

    def parse(self, block: bytes) -> Parsed | None:
        """The block's whole rows, or None if it is not regular."""
        if not self._separator.isascii():
            return None
        lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == _NEWLINE))
        text = checked = _one_string(block)
        if b'"' in block:
            if self._separator == WHITESPACE and b"\t" in block:
                return None
            if not _has(checked, self._well_quoted):
                if self._separator == WHITESPACE or not (joined := self._one_line_a_row(block)):
                    return None
                block = block[: len(joined)]
                lines, text, checked = block.count(b"\n"), _one_string(block), _one_string(joined)
                if not _has(checked, self._well_quoted):
                    return None
        elif self._separator == WHITESPACE:
            text = pc.replace_substring_regex(text, r"[ \t]{2,}|\t", " ")
            text = checked = pc.replace_substring_regex(text, r"(?m)^ | $", "")
        if _has(checked, self._odd):
            return None
        content = text[0].as_buffer()
        try:
            table = csv.read_csv(
                pa.BufferReader(content),
                csv.ReadOptions(
                    column_names=self._names, use_threads=False, block_size=len(content) + 1
                ),
                csv.ParseOptions(delimiter=self._separator, newlines_in_values=True),
                self._convert,
            )
        except pa.ArrowInvalid:  # Uneven rows.
            return None
        return Parsed(table.columns, len(block), lines)

    def _one_line_a_row(self, block: bytes) -> bytes:
        """The whole rows, with a space for each line break in a cell. Empty if those look wrong."""
        content = np.frombuffer(block, np.uint8).copy()
        ends = np.flatnonzero(content == _NEWLINE)
        quotes, marks = (
            np.searchsorted(np.flatnonzero(content == ord(x)), ends) for x in ('"', self._separator)
        )
        in_cell, full = quotes % 2 == 1, np.diff(marks, prepend=0) == len(self._names) - 1
        # Between two stray quotation marks, each line is still a full row.
        if in_cell.all() or (in_cell[:-1] & full[:-1] & full[1:]).any():
            return b""
        content[ends[in_cell]] = ord(" ")
        return content[: ends[~in_cell][-1] + 1].tobytes()


def _has(text: pa.LargeStringArray, pattern: str) -> bool:
    return pc.match_substring_regex(text, pattern)[0].as_py()


def _one_string(block: bytes) -> pa.LargeStringArray:
    """The block as an array of one string, without a copy."""
    ends = pa.array([0, len(block)], pa.int64()).buffers()[1]
    return pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(block))


def _literal(text: str) -> str:
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)
