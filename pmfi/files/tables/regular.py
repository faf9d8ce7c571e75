"""Arrow's parser, for the blocks of a text file that hold only plain rows of data.

That is nearly all of nearly every file. Arrow passes over a stray quotation mark and knows nothing
of totals or notes, so a block that might hold one is left to be read row by row.
"""

import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pmfi.arrays import Array
from pmfi.files.tables.fields import INVISIBLE
from pmfi.files.tables.layout import SUMMARY, TextLayout
from pmfi.files.tables.numbers import characters
from pmfi.files.tables.options import WHITESPACE

_NEWLINE = ord("\n")
_COMMONEST_MARKERS = ["", "NA"]  # Arrow drops these as it parses, which saves a later pass.


class Parsed(NamedTuple):
    """Cells by column, from the first `size` bytes of a block, which are so many `lines`."""

    columns: list[pa.ChunkedArray]
    size: int
    lines: int


class RegularBlocks:
    """A parser of the columns at `places`. If some are `literal`, it keeps the text "NA"."""

    def __init__(
        self, layout: TextLayout, separator: str, places: list[int], literal: bool
    ) -> None:
        self._separator, self._names = separator, [str(k) for k in range(layout.width)]
        self._convert = csv.ConvertOptions(
            include_columns=[str(place) for place in places],
            column_types={str(place): pa.string() for place in places},
            null_values=[""] if literal else _COMMONEST_MARKERS,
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
        forms = (unicodedata.normalize(form, name.replace('"', '""')) for form in ("NFC", "NFD"))
        repeated = "|".join(map(_literal, forms))
        # A row of empty cells, a row of totals, or the header again.
        label = rf"(?:{SUMMARY.pattern}|{repeated}){blank}*[{mark}\n]"
        self._odd = rf"(?im)^(?:{blank}+\n|{blank}*{label})"
        self._ends_blank = layout.ends_blank
        # By its first byte, whether a line is surely not odd. Most lines then need no search.
        self._plain_start = np.zeros(256, bool)
        self._plain_start[[*b"0123456789-+."]] = True
        self._plain_start[[name.encode()[0], separator.encode()[0]]] = False

    def parse(self, block: bytes) -> Parsed | None:
        """The block's whole rows, or None if it is not regular."""
        if not self._separator.isascii():
            return None
        checked, spaced = block, self._separator == WHITESPACE
        if b'"' in block and not _has(block, self._well_quoted):
            checked = b"" if spaced else self._one_line_a_row(block)
            if not checked or not _has(checked, self._well_quoted):
                return None
        size, broken = len(checked), checked is not block
        content = block[:size]
        if spaced and b'"' not in block:
            content = checked = _replace(_replace(block, r"[ \t]{2,}|\t", " "), "(?m)^ | $", "")
        elif spaced and b"\t" in block:
            return None
        ends = np.flatnonzero(np.frombuffer(checked, np.uint8) == _NEWLINE) + 1
        if self._has_odd_row(checked, ends):
            return None
        try:
            table = csv.read_csv(
                pa.BufferReader(content),
                csv.ReadOptions(column_names=self._names, use_threads=False, block_size=size + 1),
                csv.ParseOptions(delimiter=self._separator, newlines_in_values=broken),
                self._convert,
            )
        except pa.ArrowInvalid:  # Uneven rows.
            return None
        return Parsed(table.columns, size, content.count(b"\n") if broken else len(ends))

    def _has_odd_row(self, block: bytes, ends: Array) -> bool:
        if self._ends_blank and _has(block, rf"[^{_literal(self._separator)}\n]\n"):
            return True
        bounds = np.append(0, ends)
        content = np.frombuffer(block, np.uint8)
        # A row may begin with a missing value or a quotation mark.
        first = content[bounds[:-1]]
        passed = (first == ord(self._separator)) | (first == ord('"'))
        doubtful = ~self._plain_start[content[bounds[:-1] + passed]]
        found = characters(_strings(block, bounds).filter(doubtful))
        return bool(found) and _has(found, self._odd)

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


def _has(text: bytes, pattern: str) -> bool:
    return pc.match_substring_regex(_strings(text, [0, len(text)]), pattern)[0].as_py()


def _replace(text: bytes, pattern: str, new: str) -> bytes:
    return characters(pc.replace_substring_regex(_strings(text, [0, len(text)]), pattern, new))


def _strings(text: bytes, bounds: Array | list[int]) -> pa.LargeStringArray:
    """The text between each bound and the next, without a copy."""
    offsets = pa.py_buffer(np.asarray(bounds, np.int64))
    return pa.LargeStringArray.from_buffers(len(bounds) - 1, offsets, pa.py_buffer(text))


def _literal(text: str) -> str:
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)
