"""Text files: the layout from the first rows, and then the cells a block at a time."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import IO

import pandas as pd
import pyarrow as pa

from pmfi.errors import DataError
from pmfi.files.tables.body import Body
from pmfi.files.tables.columns import convert_column
from pmfi.files.tables.decimals import Decimals
from pmfi.files.tables.encodings import UNDECODED, Encoding, blocks, find_encoding
from pmfi.files.tables.fields import Row
from pmfi.files.tables.layout import FIRST_ROWS, TextLayout, find_layout
from pmfi.files.tables.lines import Lines, find_separator, long_cells, rows
from pmfi.files.tables.numbers import characters
from pmfi.files.tables.options import Options
from pmfi.files.tables.regular import RegularBlocks
from pmfi.files.tables.stored import Request, Stored

_DECLARED = re.compile(rb'"?sep=([^"\n]|[\x80-\xff]+)"?[,;\t ]*\n', re.IGNORECASE)
# The end of a file is read row by row, for its notes and totals. This is several pages of notes.
_END_BYTES = 2**14
_SCORED_BYTES = 2**20  # The start of a file, from which its separator is judged.


def open_delimited(file: IO[bytes], options: Options, notes: list[str]) -> Stored:
    encoding = find_encoding(file, options.encoding)
    with _explain_decoding(encoding):
        start = _start(file, encoding)
        lines, separator = Lines(blocks(file, encoding.name, _END_BYTES)), options.separator
        if declared := _DECLARED.match(start):
            separator = separator or declared[1].decode()[0]
            next(lines)
        separator, quoted = separator or find_separator(start), set[int]()
        first = list(islice(rows(lines, separator, quoted=quoted, notes=notes), FIRST_ROWS))
        layout = find_layout(first, options, notes, quoted)
    if encoding.error and any(UNDECODED in name for name in layout.names):
        raise DataError(encoding.error)
    decimals = Decimals(options.decimal, separator, layout.sample, notes)
    return Stored(layout.names, partial(_read, lines, separator, layout, encoding, decimals))


@contextmanager
def _explain_decoding(encoding: Encoding) -> Iterator[None]:
    """Where a file cannot be decoded, give that as the cause of whatever else seems wrong."""
    try:
        with long_cells():
            yield
    except DataError as error:
        if encoding.error:
            raise DataError(f"{encoding.error} As it stands: {error}") from None
        raise


def _start(file: IO[bytes], encoding: Encoding) -> bytes:
    start = b""
    for block, _ in blocks(file, encoding.name, 0):
        if len(start := start + block) > _SCORED_BYTES:
            break
    return start


def _read(
    lines: Lines,
    separator: str,
    layout: TextLayout,
    encoding: Encoding,
    decimals: Decimals,
    requests: list[Request],
) -> dict[str, pd.Series]:
    body = Body(layout, decimals.notes)
    with _explain_decoding(encoding):
        cells = _cells(lines, separator, body, requests, decimals.notes)
    if encoding.error or encoding.warning:
        _check_encoding(encoding, requests, cells, decimals.notes)
    columns = {}
    for request, chunks in zip(requests, cells, strict=True):
        columns[request.name] = convert_column(chunks, request, decimals)
        pa.default_memory_pool().release_unused()
    return body.finish(requests, columns)


def _cells(
    lines: Lines, separator: str, body: Body, requests: list[Request], notes: list[str]
) -> list[list[pa.StringArray]]:
    """For each request, its cells in pieces."""
    places = [request.place for request in requests]
    cells: list[list[pa.StringArray]] = [[] for _ in places]

    def keep(found: list[Row]) -> None:
        for place, chunks in zip(places, cells, strict=True) if found else ():
            chunks.append(pa.array([row.cells[place] for row in found], pa.string()))

    regular = RegularBlocks(body.layout, separator, places, any(x.as_text for x in requests))
    keep(body.data_among(body.layout.rows))
    while lines.remain():
        block = lines.rest_of_block()
        if lines.is_last or (parsed := regular.parse(block)) is None:
            until = lines.done + block.count(b"\n")
            keep(body.data_among(list(rows(lines, separator, until=until, notes=notes))))
            continue
        if len(parsed.columns[0]):
            keep(body.release_held_rows())
            for chunks, column in zip(cells, parsed.columns, strict=True):
                chunks += column.chunks
        lines.skip(parsed.size, parsed.lines)
    body.end()
    return cells


def _check_encoding(
    encoding: Encoding, requests: list[Request], cells: list[list[pa.StringArray]], notes: list[str]
) -> None:
    """Raise or warn only if the columns that were read hold some of the doubtful text."""
    for request, chunks in zip(requests, cells, strict=True):
        for content in (request.name.encode(), *map(characters, chunks)):
            if encoding.error and UNDECODED.encode() in content:
                raise DataError(encoding.error)
            if encoding.warning and not content.isascii():
                notes.append(encoding.warning)
                return
