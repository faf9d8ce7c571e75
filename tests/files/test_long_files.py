"""Text files of many blocks, whose middle Arrow parses. Small blocks stand in for long files."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from pmfi.errors import DataError, PmfiWarning
from pmfi.files.tables import delimited, encodings
from pmfi.files.tables.regular import RegularBlocks

ROWS, MIDDLE = 1000, 700


@pytest.fixture(autouse=True)
def by_arrow(monkeypatch):
    """The numbers of rows that Arrow has parsed."""
    counts, parse = [], RegularBlocks.parse

    def counted(self, block):
        if parsed := parse(self, block):
            counts.append(len(parsed.columns[0]))
        return parsed

    monkeypatch.setattr(encodings, "BLOCK_BYTES", 1001)
    monkeypatch.setattr(delimited, "_END_BYTES", 100)
    monkeypatch.setattr(RegularBlocks, "parse", counted)
    return counts


def table():
    rng = np.random.default_rng(0)
    # pandas' own default parser gets the last digit of many of these wrong.
    x = rng.normal(size=ROWS) * 10.0 ** rng.integers(-20, 12, ROWS)
    return pd.DataFrame(
        {
            "x": np.where(rng.random(ROWS) < 0.3, np.nan, x),
            "count": rng.integers(-5, 10**12, ROWS),
            "town": rng.choice(["Zürich", "Oslo, N", 'The "Hub"', "New York"], ROWS),
            "ok": rng.random(ROWS) < 0.5,
        }
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"quoting": csv.QUOTE_ALL},
        {"sep": ";", "decimal": ",", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16", "na_rep": "n/a"},
        {"sep": " ", "na_rep": "."},
        {"lineterminator": "\r\r\n", "na_rep": " NULL "},
    ],
)
def test_a_long_table_is_read_exactly(read, by_arrow, options):
    table().to_csv(content := io.BytesIO(), index=False, **options)
    pd.testing.assert_frame_equal(read(content.getvalue()), table(), check_exact=True)
    assert sum(by_arrow) > ROWS / 2


def test_line_breaks_in_cells_wherever_a_block_ends(read, by_arrow):
    frame = table().assign(town=["Seen twice,\n\nthen moved", "Oslo"] * (ROWS // 2))
    content = frame.to_csv(index=False)
    pd.testing.assert_frame_equal(read(content), frame, check_exact=True)
    assert sum(by_arrow) > ROWS / 2
    with pytest.raises(DataError, match=f"line {2 * ROWS + 2} .* has 2 fields"):
        read(content + "1,2\n")


def test_aligned_columns(read, by_arrow):
    frame = pd.DataFrame({"a": np.arange(ROWS) / 8, "b": np.arange(ROWS) - 50})
    pd.testing.assert_frame_equal(read(frame.to_string(index=False)), frame)
    assert sum(by_arrow) > ROWS / 2


def with_line(line, header="id,x,town", end=""):
    lines = [header, *(f"{k},{k}.5,Oslo{end}" for k in range(ROWS))]
    return "\n".join([*lines[: MIDDLE - 1], line, *lines[MIDDLE - 1 :]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2", "uneven: line 700 .* 2 fields"),
        ("1,2,x,y", "uneven: line 700 .* 4 fields"),
        ('1,2,"x', "quotation mark on line 700"),
        ('1,2,"x"y', "quotation mark on line 700"),
        ("id,x,town", "repeated on line 700"),
        ('"id","x","town"', "repeated on line 700"),
        ("Subtotal,77,", "totals or averages is on line 700"),
        (", Mean: ,", "totals or averages is on line 700"),
        ("1,2,\0", "Line 700 holds a NUL"),
    ],
)
@pytest.mark.parametrize("columns", [None, ["x"]])
def test_damage_deep_in_a_file(read, line, message, columns):
    with pytest.raises(DataError, match=message):
        read(with_line(line), columns=columns)


def test_a_header_with_an_accent_repeated_deep_in_a_file(read):
    with pytest.raises(DataError, match="repeated on line 700"):
        read(with_line("anne\u0301e,x,town", "année,x,town"))


def test_a_value_beyond_the_separator_that_ends_other_rows(read):
    with pytest.raises(DataError, match=r"line 1 .* 3 fields where others have 4"):
        read(with_line("1,2,5,Oslo", end=","), columns=["x"])


@pytest.mark.parametrize("line", ["", ",,", " \u00a0, ,", '"","",""'])
def test_a_blank_row_deep_in_a_file(read, line):
    assert read(with_line(line))["id"].tolist() == list(range(ROWS))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('7, "1,234.5",', 1234.5),
        ("7, −2 ,x", -2),
        ("7,.,x", None),
        ("7,#N/A,x", None),
        ("7,<0.8,x", "<0.8"),
        ("7,see note,x", "see note"),
        ("7,1E2345,x", "1E2345"),
        ("7,nan(1),x", "nan(1)"),
        ("7,9007199254740993,x", "9007199254740993"),
    ],
)
def test_one_odd_cell_deep_in_a_file(read, values, line, expected):
    x = values(read(with_line(line)))["x"]
    assert x[MIDDLE - 2] == expected
    assert x[-1] == ("999.5" if isinstance(expected, str) else 999.5)


def test_a_second_spelling_of_a_code_deep_in_a_file(read):
    with pytest.warns(PmfiWarning, match="'3.5', '3.50'"):
        assert read(with_line("7,3.50,x"))["x"].nunique() == ROWS + 1


def test_another_encoding_deep_in_a_file(read):
    with pytest.warns(PmfiWarning, match=r"Line 700 .* Windows-1252"):
        assert "Zürich" in read(with_line("7,1,Zürich").encode("cp1252"))["town"].tolist()


def test_notes_and_totals_at_the_end_of_a_long_file(read):
    with pytest.warns(PmfiWarning, match="below the table: line 1003"):
        assert len(read(with_line("") + "\nSource: a survey,,\n")) == ROWS
    with pytest.raises(DataError, match=r"line 1003 .* totals the rows above"):
        read(with_line("") + "\n499500,500000,Summe\n")
