import base64
import csv
import lzma
import os
import sys
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from pmfi.errors import DataError, OptionError, PmfiWarning
from pmfi.files.atomic import atomic_path
from pmfi.files.tables.reading import read_table
from pmfi.files.tables.writing import write_table

GAUSSIAN = Path(__file__).parents[1] / "data" / "gaussian_1000.csv"
CLEAN = "id,town,income\n1,Zürich,1234.5\n2,New York,\n3,Oslo,-0.25\n"
EXPECTED = {
    "id": [1, 2, 3],
    "town": ["Zürich", "New York", "Oslo"],
    "income": [1234.5, None, -0.25],
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
# Written by R's haven::write_sas, since Python has no writer: age 40, .A, 0; town Oslo, "", Lima.
SAS7BDAT = (
    "/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4D//AShdAABsVp1CzvFLONQu8+tepEAstmgmXu20wXP918oMKEQHKQ290L2g"
    "k1E/IYECKf0Rnze8bclcIdvdKek1Zqj87ycHu7Yz7l2pkh3DApGJhd+Ac8u5DmOHBTGsvOfDt5kKTYF+c6a2m4X3v2eF"
    "Kuy++5zuJDdPEgHekEf/iFrDO/yXM4Ast26klmC+8d8bRtEg1F9VHuolFwDztzJaKYFNwdTjgrqnhihrhZcD5vcXpaSd"
    "kPtLEy6/+HA7kAsXRrX0jhOTdmncHZS2x07UhW9wUwUrqPCxuFi7to+yG0AlBaf5I2kSOujuG3WoqodI6KtZy4TjRrny"
    "d2ghNSDcS7Uto+1jSpy4Oxzb4XNzTyTz362WnmD1qgA+XbTa0cunDnpcDLv/RxBLutKgAI2l7WOsCx9eAAHEAoCAAQDl"
    "R5smscRn+wIAAAAABFla"
)


def values(frame):
    return {name: [None if pd.isna(v) else v for v in column] for name, column in frame.items()}


@pytest.fixture
def workbook(tmp_path):
    def workbook(merge=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def test_a_clean_file_is_read_as_pandas_reads_it():
    expected = pd.read_csv(GAUSSIAN)
    pd.testing.assert_frame_equal(read_table(GAUSSIAN), expected, rtol=1e-14, atol=0)


SPELLINGS = {
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "separate accent": CLEAN.replace("ü", "u\u0308"),
    "unicode minus": CLEAN.replace("-", "−"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "padding": CLEAN.replace(",", "\u00a0 , "),
    "decimal commas": SEMICOLONS,
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Lead study\n\n" + CLEAN,
    "padded title": "Lead study,,\n,,\n" + CLEAN,
    "comments": "# Exported: Monday, 2 May, 2022\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in data": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing separator in header": CLEAN.replace("\n", ",\n", 1),
    "pandas index": ",id,town,income\n0,1,Zürich,1234.5\n1,2,New York,\n2,3,Oslo,-0.25\n",
    "write.table": '"id" "town" "income"\n"1" 1 "Zürich" 1234.5\n"2" 2 "New York" NA\n'
    '"3" 3 "Oslo" -0.25\n',
    "aligned": ' id  town       income\n  1  Zürich \t 1234.5\n  2 "New York"  .\n 3 Oslo -.25',
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_table(read, name):
    assert values(read(SPELLINGS[name])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*--encoding"),
        (CLEAN + "\nSource: a survey, 2020\n", "line 6.*Source"),
        (CLEAN + "Provisional figures,,\n", "line 5.*Provisional"),
        ("Exported,2022\n" + CLEAN, "line 1.*Exported"),
        ("id,town,income\n1,1,Zürich,1234.5\n2,2,New York,\n3,3,Oslo,-0.25\n", "row name"),
    ],
)
def test_a_likely_reading_is_announced(read, content, message):
    with pytest.warns(PmfiWarning, match=message):
        assert values(read(content)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n ,\n", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("1.5,x,NA\n3,y,4\n", "no header"),
        ("a,b\n1,2,3,4\n5,6,7,8\n", "does not name its 4 fields"),
        ("a,b\n1,2,5\n1,3,5\n", "line 1.*2 fields where others have 3"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3.*2 fields.*--separator"),
        ("a,b,c\n1,2,3\n4,5,5,\n6,7,8\n", "line 3.*4 fields"),
        ("a,b,c\n1,2,3\n4,5,6\n7", "line 4.*1 fields"),
        ("a,b,a \n1,2,3\n", "More than one column is named 'a'"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark on line 2"),
        ("a,b\nkg,cm\n1,2\n3,4\n", "units"),
        (CLEAN + CLEAN, "repeated on line 5"),
        (CLEAN + "Total,,1234.25\n", "totals.*line 5"),
        ("g,a,b\n" + "x,1,2\n" * 6 + "Summe,6,12\n", "line 8.*totals"),
        ("a;b\n1.234;1\n950;2\n", "'1.234' in column 'a'.*decimal=.*--decimal"),
        ('a,b\n"1,234",1\n950,2\n', "'1,234' in column 'a'.*--decimal"),
        ("a;b\n1.234;0,5\n", "'1.234' in column 'a'.*--decimal"),
        (CLEAN.encode() + "4,Zürich,1\n".encode("cp1252"), "Line 5.*encoding=.*--encoding"),
        ("a,b\n1,Москва\n".encode("cp1251"), "Line 2.*--encoding"),
        (CLEAN + "\0\0\0", "Line 5.*NUL"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "not in Excel .xls format"),
    ],
)
def test_an_ambiguous_or_damaged_file_names_the_cause(read, content, message):
    with pytest.raises(DataError, match=f"table.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1.234;1\n", {"decimal": ","}, {"a": [1234], "b": [1]}),
        ("a;b\n1.234;1\n", {"decimal": "."}, {"a": [1.234], "b": [1]}),
        ("a;b\n1.5;2,5\n", {}, {"a": [1.5], "b": [2.5]}),
        ("a,b\n1.234,1\n", {}, {"a": [1.234], "b": [1]}),
        ("w, kg;h, m\n70,5;1,8\n", {}, {"w, kg": [70.5], "h, m": [1.8]}),
        ("my group\tx\nArm 1\t2\n", {}, {"my group": ["Arm 1"], "x": [2]}),
        ("a b\n1,5 2,5\n3,5 4,5\n", {}, {"a": [1.5, 3.5], "b": [2.5, 4.5]}),
        ("a:b\n1:2\n", {"separator": ":"}, {"a": [1], "b": [2]}),
        ("a,b\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, {"a": [1], "b": ["Москва"]}),
        ("a,b\nN/A,None\n2,null\n", {}, {"a": [None, 2], "b": ["None", None]}),
        (
            "a,b\n-99.0,?\n2,-99\n3,x\n",
            {"na": [-99, "?"]},
            {"a": [None, 2, 3], "b": [None, None, "x"]},
        ),
        ("a;b\n-99,0;1,5\n2;9\n", {"na": "-99"}, {"a": [None, 2], "b": [1.5, 9]}),
        ("a,b\n99,99\n1,77\n", {"na": {"b": [77, 99]}}, {"a": [99, 1], "b": [None, None]}),
        ("a,b\n<0.5,x\n2.50,X\n", {}, {"a": ["<0.5", "2.50"], "b": ["x", "X"]}),
        ("a,b\nTRUE,inf\nfalse,1\n,2\n", {}, {"a": [True, False, None], "b": [np.inf, 1, 2]}),
        ("a,b\n9007199254740993,1\n,2\n", {}, {"a": ["9007199254740993", None], "b": [1, 2]}),
        ('a,b\n1,"x\ny"\n2,5" nail\n', {}, {"a": [1, 2], "b": ["x\ny", '5" nail']}),
        ('"a" "b"\n"7" 1 "x \\"y\\""\n', {}, {"row_name": [7], "a": [1], "b": ['x "y"']}),
        ("id,b\nP1,1\nP2,\n", {}, {"id": ["P1", "P2"], "b": [1, None]}),
        (
            "hip,b\nTotal,1\nPart,2\nTotal,3",
            {},
            {"hip": ["Total", "Part", "Total"], "b": [1, 2, 3]},
        ),
        ("a\n1\n2\n", {}, {"a": [1, 2]}),
    ],
)
def test_values(read, content, options, expected):
    assert values(read(content, **options)) == expected


@pytest.mark.parametrize("other", ["New York.", "NewYork", "\uff2eew York"])
def test_levels_that_look_alike_are_named(read, other):
    with pytest.warns(PmfiWarning, match=f"'town'.*'New York', '{other}'"):
        read(f"{CLEAN}4,{other},1\n")


def test_an_unnamed_column_is_kept(read):
    with pytest.warns(PmfiWarning, match="Column 2"):
        assert values(read("a,,c\n1,2,3\n")) == {"a": [1], "column_2": [2], "c": [3]}


@pytest.mark.parametrize(
    "options", [{"encoding": "rot13"}, {"separator": ";;"}, {"decimal": "x"}, {"na": [None]}]
)
def test_bad_options(read, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        read(CLEAN, **options)


def test_what_cannot_be_opened(read, tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv.*Check the path"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(DataError, match="can run code"):
        read(b"\x80\x04N.", "table.pkl")
    with pytest.raises(DataError, match="--sheet"):
        read(CLEAN, sheet="data")
    with pytest.raises(DataError, match="Did you mean 'income'"):
        read(CLEAN, na={"incom": 99})


def test_a_missing_library_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match=r"pip install (openpyxl|pyarrow|pyreadstat)$"):
        read(b"<stata_dta>", "table.dta")


def test_the_published_nhanes_file(shared):
    expected = pd.read_csv(shared / "nhnes_data.txt", sep=" ").reset_index(drop=True)
    pd.testing.assert_frame_equal(read_table(shared / "nhnes_data.txt"), expected)


BINARY = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("extension", BINARY)
def test_nhanes_in_each_binary_format(shared, tmp_path, extension):
    expected = pd.read_csv(shared / "nhanes_lead.csv")
    path = tmp_path / f"nhanes.{extension}"
    BINARY[extension](expected, path)
    assert values(read_table(path)) == values(expected)


@pytest.mark.parametrize("extension", BINARY)
@pytest.mark.parametrize("cut", [160, 333])
def test_a_truncated_binary_file(tmp_path, extension, cut):
    path = tmp_path / f"table.{extension}"
    BINARY[extension](pd.DataFrame(np.arange(300.0).reshape(100, 3), columns=list("abc")), path)
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(DataError, match="incomplete"):
        read_table(path)


def test_spss_portable(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"A": [1.5, np.nan], "B": ["x", "y"]}), tmp_path / "t.por")
    assert values(read_table(tmp_path / "t.por")) == {"A": [1.5, None], "B": ["x", "y"]}


def test_sas7bdat(read):
    frame = read(lzma.decompress(base64.b64decode(SAS7BDAT)), "table.sas7bdat")
    assert values(frame) == {"age": [40, None, 0], "town": ["Oslo", None, "Lima"]}


def test_transport_zeros_are_zero(tmp_path, read):
    path = tmp_path / "DEMO.XPT"
    frame = pd.DataFrame({"A": [0, 5.397605346934028e-79, 1e-30, np.nan], "B": [1.0, 2, 3, 4]})
    pyreadstat.write_xport(frame, path, file_format_version=5)
    assert values(read_table(path))["A"] == [0, 0, 1e-30, None]
    with pytest.raises(DataError, match="several data sets"):
        read(path.read_bytes() + path.read_bytes()[240:], "two.xpt")


def test_a_transport_file_with_a_wrong_row_count(tmp_path, read):
    pyreadstat.write_xport(pd.DataFrame({"A": np.arange(1.0, 13)}), tmp_path / "t.xpt")
    content = (tmp_path / "t.xpt").read_bytes()
    start = content.index(b"HEADER RECORD*******OBS")
    damaged = content[:start] + content[start:].replace(b"12", b"02", 1)
    with pytest.raises(DataError, match="incomplete"):
        read(damaged, "t.xpt")


def test_a_transport_file_in_a_code_page(tmp_path, read):
    pyreadstat.write_xport(pd.DataFrame({"A": [1.0], "B": ["Z_rich"]}), tmp_path / "t.xpt")
    content = (tmp_path / "t.xpt").read_bytes().replace(b"Z_rich", b"Z\xfcrich")
    with pytest.warns(PmfiWarning, match="Windows-1252.*--encoding"):
        assert values(read(content, "t.xpt"))["B"] == ["Zürich"]
    with pytest.raises(DataError, match="--encoding"):
        read(content.replace(b"Z\xfcrich", "Москва".encode("cp1251")), "t.xpt")
    assert values(read(content, "t.xpt", encoding="cp1252"))["B"] == ["Zürich"]


def test_spss_labels_and_declared_missing_codes(tmp_path):
    path = tmp_path / "table.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"edu": [2, 1, 9], "age": [40, 998, 50], "job": [1, 2, 3], "s": list("mfx")}),
        path,
        variable_value_labels={
            "edu": {1: "low", 2: "high ", 3: "unused", 9: "Refused"},
            "job": {1: "Other", 2: "Other", 3: "Cook"},
            "s": {"m": "Male", "f": "Female"},
        },
        missing_ranges={"edu": [9], "age": [{"lo": 997, "hi": 999}], "s": ["x"]},
    )
    frame = read_table(path)
    assert values(frame) == {
        "edu": ["high", "low", None],
        "age": [40, None, 50],
        "job": ["Other (1)", "Other (2)", "Cook"],
        "s": ["Male", "Female", None],
    }
    assert list(frame["edu"].cat.categories) == ["low", "high"]
    pd.testing.assert_frame_equal(read_table(path, na={"age": 998}), frame)


def test_stata_labels_and_undeclared_missing_codes(tmp_path):
    path = tmp_path / "table.dta"
    pyreadstat.write_dta(
        pd.DataFrame({"age": [40.0, 999.0, "a"], "smokes": [0, 1, 7]}),
        path,
        variable_value_labels={"age": {999: "Not asked"}, "smokes": {0: "N", 1: "Y", 7: "Refused"}},
        missing_user_values={"age": ["a"]},
    )
    with pytest.warns(PmfiWarning, match="age: 999 = Not asked.*smokes: 7 = Refused.*--na"):
        assert values(read_table(path))["age"] == [40, 999, None]
    expected = {"age": [40, None, None], "smokes": ["N", "Y", None]}
    assert values(read_table(path, na=[999, "refused"])) == expected


def test_a_code_stored_in_single_precision(tmp_path):
    pd.DataFrame({"a": np.float32([99.9, 1])}).to_stata(tmp_path / "t.dta")
    assert values(read_table(tmp_path / "t.dta", na=99.9))["a"] == [None, 1]


def test_parquet_columns_are_tidied(tmp_path):
    columns = {
        "group": pd.Categorical(["a ", "a", "NA", None]),
        "price": [Decimal("1.5"), None, Decimal(-99), Decimal(2)],
        "count": pd.array([1, None, -99, 2], dtype="Int64"),
    }
    pd.DataFrame(columns, index=pd.Index([7, 5, 3, 9], name="id")).to_parquet(tmp_path / "t.pq")
    assert values(read_table(tmp_path / "t.pq", na=-99)) == {
        "id": [7, 5, 3, 9],
        "group": ["a", "a", None, None],
        "price": [1.5, None, None, 2],
        "count": [1, None, None, 2],
    }


def test_excel_layout_and_cell_types(workbook):
    day = datetime(2020, 1, 2)
    rows = [
        ["Lead study"],
        [],
        [None, "site", "x", "ok", "day"],
        [None, "North", 1.234, True, day],
        [None, None, "2,5", False, None],
        [None, "South", "#N/A", True, day],
    ]
    assert values(read_table(workbook(notes=[["Read me"]], data=rows, merge="B4:B5"))) == {
        "site": ["North", "North", "South"],
        "x": [1.234, 2.5, None],
        "ok": [True, False, True],
        "day": [day, None, day],
    }


def test_a_sheet_is_never_guessed(workbook):
    path = workbook(first=[["a", "b"], [1, 2]], second=[["a", "b"], [3, 4]])
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet=.*--sheet"):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert values(read_table(path, sheet="second")) == {"a": [3], "b": [4]}


def test_an_uncalculated_formula_is_not_a_missing_value(workbook):
    with pytest.raises(DataError, match=r"'B2'.*no saved result"):
        read_table(workbook(data=[["a", "b"], [1, "=A2*2"], [2, 3]]))


@pytest.mark.parametrize(
    ("extension", "reader"),
    [
        ("csv", pd.read_csv),
        ("TSV", lambda path: pd.read_csv(path, sep="\t")),
        ("xlsx", pd.read_excel),
        ("parquet", pd.read_parquet),
    ],
)
def test_written_tables_read_back(tmp_path, extension, reader):
    frame = pd.DataFrame(EXPECTED, index=[9, 9, 4]).astype({"town": "category", "id": "Int64"})
    frame.attrs["source"] = object
    path = tmp_path / f"out.{extension}"
    write_table(frame, path)
    assert values(reader(path)) == values(read_table(path)) == EXPECTED
    assert list(tmp_path.iterdir()) == [path]
    assert frame.attrs == {"source": object}


def test_text_is_never_written_as_a_formula(tmp_path):
    risky = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1+1", "\t=1"]
    harmless = ["-1.5", "+", "#N/A", "x\r=1"]
    frame = pd.DataFrame({"=A1": pd.Categorical(risky + harmless), "x": -1.0})
    write_table(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert list(first) == ["'" + text for text in ["=A1", *risky]] + harmless
    assert set(second) == {"x", "-1.0"}
    write_table(frame[:-1], tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=A1", *risky, *harmless[:-1]]
    assert {cell.data_type for cell in cells} == {"s"}


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("out.xls", [1], "must end in"),
        ("out.xlsx", ["a\x07"], "control character"),
        ("out.parquet", [1, "a"], "one type"),
        ("absent/out.csv", [1], "does not exist"),
    ],
)
def test_a_table_that_cannot_be_written_leaves_nothing(tmp_path, name, column, message):
    with pytest.raises(DataError, match=message):
        write_table(pd.DataFrame({"a": column}), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_success(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("old")
    path.chmod(0o600)
    mode = path.stat().st_mode
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert (list(tmp_path.iterdir()), path.read_text(), path.stat().st_mode) == (
        [path],
        "new",
        mode,
    )


def test_a_folder_is_not_a_target(tmp_path):
    with pytest.raises(DataError, match="Name a file"), atomic_path(tmp_path):
        pass


def test_an_unwritable_folder(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError(13, os.strerror(13))

    # Permission bits do not bind an administrator.
    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(DataError, match="writable"), atomic_path(tmp_path / "out.csv"):
        pass
