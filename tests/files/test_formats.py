"""Compressed files, old Excel workbooks, and the files that `r/tables.R` wrote in R."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest
import xlwt

from pmfi.errors import DataError, OptionError, PmfiWarning
from pmfi.files.tables.reading import read_table

R = Path(__file__).parents[1] / "r"
CSV, EXPECTED = b"a;b\n1;2,5\n3;NA\n", {"a": [1, 3], "b": [2.5, None]}


def zipped(entries):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in entries.items():
            archive.writestr(name, data)
    return content.getvalue()


def written(method, **options):
    getattr(pd.DataFrame(EXPECTED), method)(content := io.BytesIO(), **options)
    return content.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"t.csv": data}),
}


@pytest.mark.parametrize("extension", PACKERS)
def test_a_compressed_table(read, values, extension):
    content = PACKERS[extension](CSV)
    assert values(read(content, f"t.csv.{extension}")) == values(read(content)) == EXPECTED
    with pytest.raises(DataError, match="damaged, incomplete"):
        read(content[:-9], f"t.csv.{extension}")


@pytest.mark.parametrize("extension", [*PACKERS, "xlsx", "rds"])
def test_the_limit_on_the_unpacked_size(read, extension):
    stored = {"xlsx": written("to_excel", index=False), "rds": (R / "table.rds").read_bytes()}
    content = stored.get(extension) or PACKERS[extension](CSV + b"5;6\n" * 300)
    with pytest.raises(DataError, match=r"limit of 1e-06 GB.*--unpacked-gigabytes"):
        read(content, f"t.{extension}", unpacked_gigabytes=1e-6)
    with pytest.raises(OptionError, match="unpacked_gigabytes"):
        read(content, f"t.{extension}", unpacked_gigabytes=0)


def test_other_formats_inside_compression(read, values):
    stata = written("to_stata", write_index=False)
    assert values(read(gzip.compress(stata), "t.dta.gz")) == EXPECTED
    assert values(read(zipped({"t.xlsx": written("to_excel", index=False)}), "t.zip")) == EXPECTED
    assert values(read(zipped({"t.csv.gz": gzip.compress(CSV)}), "t.zip")) == EXPECTED
    with pytest.raises(DataError, match="several times over"):
        read(gzip.compress(gzip.compress(gzip.compress(CSV))), "t.gz")
    with pytest.raises(DataError, match="can run code"):
        read(gzip.compress(b"\x80\x04N."), "t.pkl.gz")


def test_the_table_in_an_archive_is_never_guessed(read, values):
    beside = {"study/": b"", "README.txt": b"Hello", "__MACOSX/._t.csv": b"\0", "codes.pdf": b"%"}
    assert values(read(zipped({**beside, "study/t.csv": CSV}), "t.zip")) == EXPECTED
    two = zipped({"old.csv": b"a,b\n0,0\n", "study/t.csv": CSV})
    with pytest.raises(DataError, match=r"'old.csv', 'study/t.csv'.*--sheet"):
        read(two, "t.zip")
    assert values(read(two, "t.zip", sheet="t.csv")) == EXPECTED
    with pytest.raises(DataError, match="holds no table"):
        read(zipped(beside), "t.zip")


@pytest.fixture
def xls():
    book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    book.add_sheet("notes").write(0, 0, "Read me")
    sheet = book.add_sheet("data")
    sheet.write(0, 0, "Lead study")
    for line, row in enumerate([["site", "n", "x", "ok", "day"], [None, 1, 1.234, True]], 2):
        for column, value in enumerate(row):
            if value is not None:
                sheet.write(line, column, value)
    sheet.write_merge(3, 4, 0, 0, "Zürich")
    sheet.write(3, 4, datetime(2020, 1, 2), day)
    sheet.write(4, 1, 2)
    sheet.row(4).set_cell_error(2, "#N/A!")
    sheet.write(4, 3, False)
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_an_old_excel_workbook(read, values, xls):
    table = read(xls, "t.xls")
    assert values(table) == {
        "site": ["Zürich", "Zürich"],
        "n": [1, 2],
        "x": [1.234, None],
        "ok": [True, False],
        "day": [datetime(2020, 1, 2), None],
    }
    assert table["n"].dtype == "int64"
    with pytest.raises(DataError, match="damaged, incomplete"):
        read(xls[:2000], "t.xls")


def test_text_that_is_named_as_a_workbook(read, values):
    assert values(read(CSV, "t.xls")) == EXPECTED


def test_r_types(values):
    table = read_table(R / "table.rds", na={"x": -99})
    assert values(table) == {
        "x": [1.5, None, None],
        "n": [1, None, 3],
        "row": [1, 2, 3],
        "ok": [True, None, False],
        "town": ["Zürich", None, "Malmö"],
        "arm": ["placebo", "+ve", None],
        "grade": ["low", "high", "low"],
        "day": [datetime(2020, 1, 2), None, datetime(1900, 3, 4)],
        "seen": [datetime(2020, 1, 2, 3, 4, 5), None, None],
        "as text": ["10", "20", "30"],
        "scaled": [-1, 0, 1],
        "sorted": [1, 2, 3],
        "big": [9007199254740993, None, 1],
        "smokes": ["Yes", "No", None],
    }
    assert table["arm"].dtype == pd.CategoricalDtype(["placebo", "+ve"])
    assert list(table["arm"].cat.categories) == ["placebo", "+ve"]
    assert table["grade"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)


def test_na_applies_to_the_levels_of_a_factor_and_not_to_its_hidden_codes(values):
    table = read_table(R / "table.rds", na=[1, "high"], columns=["n", "grade"])
    assert values(table) == {"n": [None, None, 3], "grade": ["low", None, "low"]}


def test_the_data_frame_in_a_workspace_is_never_guessed(values):
    assert values(read_table(R / "one.RData")) == {"y": [3, 4]}
    assert values(read_table(R / "several.RData", sheet="fast")) == {"y": [5, 6]}
    with pytest.raises(DataError, match=r"'awkward', 'tidy', 'fast'.*--sheet"):
        read_table(R / "several.RData")
    with pytest.raises(DataError, match="Did you mean 'tidy'"):
        read_table(R / "several.RData", sheet="tiddy")
    with pytest.raises(DataError, match="no data frame"):
        read_table(R / "vector.rds")


def test_r_columns_that_are_not_plain(values):
    path = R / "several.RData"
    with pytest.warns(PmfiWarning) as caught:
        table = read_table(path, sheet="awkward")
    assert values(table) == {"row_name": ["Ann", "Bo"], "y": [1, 2], "work": ["N/A (1)", "paid"]}
    assert "'visits', 'pair'" in str(caught[0].message) and "= N/A" in str(caught[1].message)
    assert values(read_table(path, sheet="awkward", columns="y")) == {"y": [1, 2]}
    with pytest.raises(DataError, match=r"'pair'.*matrices"):
        read_table(path, sheet="awkward", columns=["y", "pair"])


def test_rs_compact_sequences(values):
    down = list(range(100, 0, -1))
    wanted = {"down": down, "up": down[::-1], "text": [*map(str, down)]}
    assert values(read_table(R / "sequences.rds")) == wanted
    with pytest.raises(DataError, match="more than the limit of 1 GB"):
        read_table(R / "vast.rds")
    with pytest.raises(DataError, match="differ in length from its rows"):
        read_table(R / "short.rds")


def test_a_truncated_r_file(read):
    content = gzip.decompress((R / "table.rds").read_bytes())
    for length in range(5, len(content), 97):
        with pytest.raises(DataError, match="incomplete"):
            read(content[:length], "t.rds")


def test_an_r_file_gives_its_columns_labels():
    labels = read_table(R / "labelled.rds").attrs["pmfi_labels"]
    assert labels == {"bmi": "Body mass index", "sex": "Kön"}
    assert read_table(R / "labelled.rds", columns="n").attrs == {}
