"""Finding the header and the start of the data among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from pmfi.errors import DataError, listing
from pmfi.files.tables.fields import Row, is_quantity, is_text
from pmfi.files.tables.options import Options

_SAMPLE = 200  # A round number of rows, from which to judge what each column holds.
FIRST_ROWS = 2 * _SAMPLE  # So many may precede the header, and as many follow it.
SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|mean|average|median):?", re.IGNORECASE)
_NOTE = re.compile(r"(#+ |```|\*+ ?\w|(data )?(sources?|notes?)\b|\(\d+ rows?\b)", re.IGNORECASE)
# A column may be named "source" or "notes", so above the data a note needs its punctuation.
_REMARK = re.compile(r"#+ |```|\*+ ?\w|(data )?(sources?|notes?) ?:", re.IGNORECASE)
ROW_NAME = "row_name"
_QUALTRICS = {("StartDate", "Start Date"), ("ResponseId", "Response ID")}
_SEPARATOR_REMEDY = "If the fields were split wrongly, set separator= (--separator)."


@dataclass(frozen=True)
class TextLayout:
    """A table's columns, and the `rows` below its header that have been seen so far.

    `unnamed` holds the places whose names were made up. With `ends_blank`, the rows end in a
    separator that the header lacks.
    """

    header: Row
    names: list[str]
    unnamed: set[int]
    numeric: list[bool]
    ends_blank: bool
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def sample(self) -> list[Row]:
        """The first rows that have a cell for each column."""
        return [row for row in self.rows[:FIRST_ROWS] if len(row.cells) == self.width]


def find_layout(
    rows: list[Row], options: Options, notes: list[str], quoted: Collection[int] = ()
) -> TextLayout:
    """The layout. `quoted` holds the lines that begin with a quotation mark, as R's rows do."""
    if not rows:
        raise DataError("The file is empty. Export it again.")
    lengths = Counter(len(row.cells) for row in rows)
    width = max(lengths, key=lambda length: (lengths[length], length))
    start = _find_header(rows, width)
    header, below = rows[start], rows[start + 1 :]
    if extra := _survey_headings(header, below):
        notes.append(f"Left out as the extra header rows of a Qualtrics export: {listing(extra)}.")
        below = below[len(extra) :]
    numeric = [_is_numeric(below, column, width) for column in range(width)]
    _require_names(header, rows[:start], numeric)
    # A lone cell above the header is a title. Anything else that is left out might be data.
    if doubtful := [row for row in rows[:start] if len(row.filled) > 1 and not _is_note(row)]:
        notes.append(left_out(doubtful, "above"))
    body = below[: data_end(below, numeric)]
    if not body:
        raise DataError(f"There are no rows of data below the header on {header}.")
    require_even(body, width)
    names, ends_blank = _align(header, body, width, quoted, notes)
    _reject_units(body[0], names, numeric, options)
    unnamed = {place for place, name in enumerate(names) if not name}
    return TextLayout(header, _fill_names(names, body), unnamed, numeric, ends_blank, below)


def left_out(rows: list[Row], side: str) -> str:
    return f"Left out as notes {side} the table: {listing(rows)}. Check that none of this is data."


def data_end(rows: list[Row], numeric: list[bool]) -> int:
    """How many rows precede those that would be notes, if they ended the file."""
    end = len(rows)
    while end and _is_footer(rows[end - 1], numeric):
        end -= 1
    return end


def require_even(rows: list[Row], width: int) -> None:
    """Raise unless each row has so many fields."""
    if ragged := [row for row in rows if len(row.cells) != width]:
        others = f" Lines {listing(row.line for row in ragged)} differ." if len(ragged) > 1 else ""
        raise DataError(
            f"The rows are uneven: {ragged[0]} has {len(ragged[0].cells)} fields where others have "
            f"{width}.{others} Give every column a name and every row a field for it, and put "
            f"quotation marks around values that contain the separator. {_SEPARATOR_REMEDY}"
        )


def _is_note(row: Row) -> bool:
    return bool(_NOTE.match(str(row.filled[0])))


def _has_number(row: Row) -> bool:
    return any(map(is_quantity, row.cells))


def _is_numeric(body: list[Row], column: int, width: int) -> bool:
    cells = [row.cells[column] for row in body[:_SAMPLE] if len(row.cells) == width]
    others = [cell for cell in cells if not is_quantity(cell)]
    return len(cells) - len(others) >= max(sum(map(is_text, others)), 1)


def _find_header(rows: list[Row], width: int) -> int:
    """The position of the first row that spans the table and names most of its columns."""
    even = [row for row in rows if len(row.cells) == width][:_SAMPLE]
    fullest = max(len(row.filled) for row in even)
    for position, row in enumerate(rows[:_SAMPLE]):
        if len(row.cells) < width - 1 or any(row.cells[width:]):
            continue
        after_row_names = width == len(row.cells) == 2 and row.cells[0] == ""
        if 2 * len(row.filled) <= fullest and not after_row_names:
            continue
        doubtful = len(row.cells) < width or _REMARK.match(str(row.filled[0]))
        if not (doubtful and _begin_with_names(rows[position + 1 : position + _SAMPLE])):
            return position
    return 0


def _begin_with_names(rows: list[Row]) -> bool:
    """Whether the first row is a header: words that do not recur, some of them over numbers."""
    if len(rows) < 2 or not all(map(is_text, rows[0].filled)):
        return False
    pairs = [pair for row in rows[1:] for pair in zip(rows[0].cells, row.cells, strict=False)]
    named = [(name, cell) for name, cell in pairs if name != ""]
    return any(is_quantity(cell) for _, cell in named) and all(a != b for a, b in named)


def _survey_headings(header: Row, below: list[Row]) -> list[Row]:
    """The rows of questions and of import identifiers that Qualtrics puts below the names."""
    for count, row in enumerate(below[:2], 1):
        if all(str(cell).startswith('{"ImportId"') for cell in row.filled):
            return below[:count]
    # Its workbooks have only the questions.
    labelled = below and _QUALTRICS & {*zip(header.cells, below[0].cells, strict=False)}
    return below[:1] if labelled else []


def _require_names(header: Row, above: list[Row], numeric: list[bool]) -> None:
    over_numbers = [cell for cell, flag in zip(header.cells, numeric, strict=False) if flag]
    if not over_numbers and not any(map(is_text, header.cells)):
        over_numbers = header.cells
    if sum(map(is_quantity, over_numbers)) > sum(map(is_text, over_numbers)):
        reason = f", and {above[-1]} does not name its {len(numeric)} fields" if above else ""
        raise DataError(
            f"There is no header: {header} holds numbers{reason}. Put one row of column names, "
            f"in words, above the data. {_SEPARATOR_REMEDY}"
        )


def _is_footer(row: Row, numeric: list[bool]) -> bool:
    first, alone = row.filled[0], len(row.filled) == 1
    if not is_text(first) or len(numeric) == 1:
        return False
    if alone:
        place = row.cells.index(first)
        return _is_note(row) or any(numeric[place : place + 1]) or " " in str(first)
    if len(row.cells) != len(numeric):
        return _is_note(row) or (numeric[0] and not _has_number(row))
    return _is_note(row) and numeric[0] and not _has_number(row)


def _align(
    header: Row, body: list[Row], width: int, quoted: Collection[int], notes: list[str]
) -> tuple[list[str], bool]:
    """One name for each field, empty where the header gives none, and `TextLayout.ends_blank`."""
    names = [str(cell) for cell in header.cells[:width]]
    names[0] = names[0].removeprefix("# ")  # NumPy writes the header as a comment
    if len(names) == width - 1:
        if all(row.cells[-1] == "" for row in body):
            return [*names, ""], True
        labels = {str(row.cells[0]) for row in body}
        if len(labels) == len(body) and all(row.line in quoted for row in body):
            return ["", *names], False
        if len(labels) == len(body) and all(text.isdigit() or is_text(text) for text in labels):
            notes.append(
                "The header is one name short, so the first field of each row was read as a row "
                "name, as R writes it. If another column lacks its name, add it to the header."
            )
            return ["", *names], False
    if len(names) != width:
        require_even([header], width)
    return names, False


def _reject_units(first: Row, names: list[str], numeric: list[bool], options: Options) -> None:
    """Raise on a row of units or of more names, which would pass for a person."""
    words = sum(
        flag and is_text(cell) and not options.missing(name).has_word(str(cell))
        for cell, name, flag in zip(first.cells, names, numeric, strict=True)
    )
    if words > 1 and not _has_number(first):
        raise DataError(
            f"The header seems to continue on {first}, with units or more names above columns of "
            "numbers. Keep one header row and delete the other."
        )


def _fill_names(names: list[str], body: list[Row]) -> list[str]:
    """The names, with one made up for each column that lacks it."""
    used = (k for k, name in enumerate(names) if name or any(row.cells[k] != "" for row in body))
    first, named = next(used), []
    for place, name in enumerate(names):
        if not name:
            name = ROW_NAME if place == first else f"column_{place + 1}"
            while name in names:
                name += "_"
        named.append(name)
    return named
