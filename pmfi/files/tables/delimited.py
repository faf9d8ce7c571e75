"""Text files: finding the separator and splitting lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd

from pmfi.errors import DataError
from pmfi.files.tables.columns import to_frame
from pmfi.files.tables.encodings import decode
from pmfi.files.tables.fields import Row, is_text, tidy
from pmfi.files.tables.layout import find_table
from pmfi.files.tables.options import WHITESPACE, Options

_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_SCORED_ROWS, _SCORED_CELLS = 200, 50  # Round caps, which keep each trial of a separator quick.


def read_delimited(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    lines = decode(path.read_bytes(), options.encoding, notes).split("\n")
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\t ]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _find_separator(lines)
    rows = list(_split(lines, separator))
    quoted = {row.line for row in rows if lines[row.line - 1].lstrip().startswith('"')}
    names, body = find_table(rows, notes, quoted)
    # Files with these separators come from programs and regions that write a decimal point.
    usual_decimal = "." if separator in (",", WHITESPACE) else None
    return to_frame(names, body, options, usual_decimal)


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    records = _words(lines) if separator == WHITESPACE else _fields(lines, separator)
    for line, fields in records:
        row = Row(line, [tidy(field) for field in fields])
        if any(row.cells):
            yield row


def _words(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, 1):
        words = _WORD.findall(line)
        if any(bare.startswith('"') for _, bare in words):
            raise _bad_quote(number)
        yield number, [bare or re.sub(r'[\\"]"', '"', quoted) for quoted, bare in words]


def _fields(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    done = 0
    try:
        for fields in reader:
            spanned = lines[done : reader.line_num]
            # Two stray quotation marks would otherwise fold the rows between them into one cell.
            if len(spanned) > 1 < len(fields) and all(
                line.count(separator) == len(fields) - 1 for line in spanned
            ):
                raise _bad_quote(done + 1)
            yield done + 1, fields
            done = reader.line_num
    except csv.Error:
        raise _bad_quote(done + 1) from None


def _bad_quote(line: int) -> DataError:
    return DataError(
        f"A quotation mark on line {line} is not closed at the end of its field. Correct the line, "
        "or name the separator with separator= (--separator)."
    )


def _find_separator(lines: list[str]) -> str:
    """The separator that gives the most even rows and leaves the most numbers whole."""
    scores = {mark: _score(lines, mark) for mark in "\t;|,"}
    best = max(scores, key=lambda mark: sum(scores[mark]))
    # Spaces also occur inside labels, so they must do strictly better.
    if _score(lines, WHITESPACE)[0] > scores[best][0]:
        return WHITESPACE
    return best if any(scores[best]) else ","


def _score(lines: list[str], separator: str) -> tuple[float, float]:
    """Among the first rows, the share of the usual length, and of their cells that are not text."""
    rows: list[Row] = []
    with suppress(DataError):  # the rows before a bad quotation mark still count
        for row in islice(_split(lines, separator), _SCORED_ROWS):
            rows.append(row)
    lengths = Counter(len(row.cells) for row in rows)
    width = max(lengths, key=lambda length: (lengths[length], length), default=1)
    if width == 1:
        return 0, 0
    cells = [cell for row in rows if len(row.cells) == width for cell in row.cells[:_SCORED_CELLS]]
    return lengths[width] / len(rows), 1 - sum(map(is_text, cells)) / len(cells)
