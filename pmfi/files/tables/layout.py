"""Finding the header and the data among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Collection

from pmfi.errors import DataError, listing
from pmfi.files.tables.fields import Cell, Row, is_number, is_text

_SAMPLE = 200  # A round number of rows, from which to judge what each column holds.
_NOTE = re.compile(r"(#+ |```|\*+ ?\w|(data )?(sources?|notes?)\b|\(\d+ rows?\b)", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|mean|average|median):?", re.IGNORECASE)
_SEPARATOR_REMEDY = "If the fields were split wrongly, set separator= (--separator)."


def find_table(
    rows: list[Row], notes: list[str], quoted: Collection[int] = ()
) -> tuple[list[str], list[Row]]:
    """The column names, and the data rows with one cell for each name.

    `quoted` holds the lines that begin with a quotation mark, as R's row names do.
    """
    if not rows:
        raise DataError("The file is empty. Export it again.")
    lengths = Counter(len(row.cells) for row in rows)
    width = max(lengths, key=lambda length: (lengths[length], length))
    start = _find_header(rows, width)
    header, body = rows[start], rows[start + 1 :]
    numeric = [_is_numeric(body, column, width) for column in range(width)]
    _require_names(header, rows[:start], numeric)
    end = len(body)
    while end and _is_footer(body[end - 1], numeric):
        end -= 1
    # A lone cell above the header is a title. Anything else that is left out might be data.
    doubtful = [row for row in rows[:start] if len(row.filled) > 1 and not _is_note(row)]
    if skipped := doubtful + body[end:]:
        notes.append(
            f"Left out as notes above or below the table: {listing(skipped)}. "
            "Check that none of this is data."
        )
    body = body[:end]
    if not body:
        raise DataError(f"There are no rows of data below the header on {header}.")
    names = _align(header, body, width, quoted, notes)
    _reject_other_rows(header, body, numeric)
    return _name_columns(names, body, notes)


def _is_note(row: Row) -> bool:
    return bool(_NOTE.match(str(row.filled[0])))


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_numeric(body: list[Row], column: int, width: int) -> bool:
    cells = [row.cells[column] for row in body[:_SAMPLE] if len(row.cells) == width]
    numbers = sum(map(is_number, cells))
    return numbers > 0 and numbers >= sum(map(is_text, cells))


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
        below = rows[position + 1 : position + 3]
        above_names = len(below) == 2 and not _has_number(below[0]) and _has_number(below[1])
        if not (above_names and (len(row.cells) < width or _is_note(row))):
            return position
    return 0


def _require_names(header: Row, above: list[Row], numeric: list[bool]) -> None:
    over_numbers = [cell for cell, flag in zip(header.cells, numeric, strict=False) if flag]
    if not over_numbers and not any(map(is_text, header.cells)):
        over_numbers = header.cells
    if sum(map(is_number, over_numbers)) > sum(map(is_text, over_numbers)):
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
        return _is_note(row) or numeric[row.cells.index(first)] or " " in str(first)
    if len(row.cells) != len(numeric):
        return _is_note(row) or (numeric[0] and not _has_number(row))
    return _is_note(row) and numeric[0] and not _has_number(row)


def _align(
    header: Row, body: list[Row], width: int, quoted: Collection[int], notes: list[str]
) -> list[str]:
    """One name for each field, empty where the header gives none."""
    names = [str(cell) for cell in header.cells[:width]]
    names[0] = names[0].removeprefix("# ")  # NumPy writes the header as a comment
    ragged = [row for row in body if len(row.cells) != width]
    if not ragged and len(names) == width - 1:
        if all(row.cells[-1] == "" for row in body):
            return [*names, ""]
        labels = {str(row.cells[0]) for row in body}
        if len(labels) == len(body) and all(row.line in quoted for row in body):
            return ["", *names]
        if len(labels) == len(body) and all(text.isdigit() or is_text(text) for text in labels):
            notes.append(
                "The header is one name short, so the first field of each row was read as a row "
                "name, as R writes it. If another column lacks its name, add it to the header."
            )
            return ["", *names]
    if ragged or len(names) != width:
        odd = ragged[0] if ragged else header
        others = f" Lines {listing(row.line for row in ragged)} differ." if len(ragged) > 1 else ""
        raise DataError(
            f"The rows are uneven: {odd} has {len(odd.cells)} fields where others have {width}."
            f"{others} Give every column a name and every row a field for it, and put quotation "
            f"marks around values that contain the separator. {_SEPARATOR_REMEDY}"
        )
    return names


def _reject_other_rows(header: Row, body: list[Row], numeric: list[bool]) -> None:
    """Raise on a row of units, a repeated header or a summary: each would pass for a person."""
    first = body[0]
    words = sum(is_text(cell) for cell, flag in zip(first.cells, numeric, strict=True) if flag)
    if words > 1 and not _has_number(first):
        raise DataError(
            f"The header seems to continue on {first}, with units or more names above columns of "
            "numbers. Keep one header row and delete the other."
        )
    names = header.filled
    labels: Counter[Cell] = Counter(row.filled[0] for row in body)
    for row in body:
        filled = row.filled
        if filled == names:
            raise DataError(f"The header is repeated on {row}. Delete that line.")
        label = filled[0]
        if isinstance(label, str) and _SUMMARY.fullmatch(label):
            last_of_its_kind = row is body[-1] and labels[label] == 1
            if last_of_its_kind or numeric[row.cells.index(label)]:
                raise DataError(f"A row of totals or averages is on {row}. Delete that line.")


def _name_columns(
    names: list[str], body: list[Row], notes: list[str]
) -> tuple[list[str], list[Row]]:
    """Drop unnamed columns that are empty or only count the rows, and name the others."""
    kept: dict[int, str] = {}
    for column, name in enumerate(names):
        if not name:
            cells = [str(row.cells[column]) for row in body]
            counters = ([str(i + start) for i in range(len(body))] for start in (0, 1))
            if not any(cells) or (not kept and cells in counters):
                continue
            name = f"column_{column + 1}" if kept else "row_name"
            if kept:
                notes.append(f"Column {column + 1} has values but no name. It is called {name!r}.")
        kept[column] = name
    if len(kept) < len(names):
        body = [Row(row.line, [row.cells[column] for column in kept]) for row in body]
    return list(kept.values()), body


def require_distinct(names: list[str]) -> None:
    """Raise if two columns share a name."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"More than one column is named {listing(repeated)}. Give each its own name."
        )
