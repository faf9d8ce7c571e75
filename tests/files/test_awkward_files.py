"""Files that give a wrong table, or none, to a reader that is careless in one way."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pmfi
from pmfi.errors import DataError, OptionError, PmfiWarning
from pmfi.files.tables.reading import read_table
from pmfi.files.tables.writing import write_table

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def excel(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('y,race\n2.125,1\n1.250,"1,2"\n', {"y": [2.125, 1.25], "race": ["1", "1,2"]}),
        ('y,race\n2.125,"3,1"\n1.250,1\n7,3\n', {"y": [2.125, 1.25, 7], "race": ["3,1", "1", "3"]}),
        ('y,kg\n2.5,"70,5"\n1.250,"81,0"\n', {"y": [2.5, 1.25], "kg": [70.5, 81]}),
        ("y;psu\n2,5;1.1\n1,250;1.2\n", {"y": [2.5, 1.25], "psu": [1.1, 1.2]}),
        ("y;n\n2,125;1\n1,250;2\n", {"y": [2.125, 1.25], "n": [1, 2]}),
        ("n;y\n1.234.567;0,5\n2.000;1\n", {"n": [1234567, 2000], "y": [0.5, 1]}),
        ('n,y\n"1,234",0.5\n950,1\n', {"n": [1234, 950], "y": [0.5, 1]}),
        ("y\tx\n2.125\t0.5\n1.250\t1\n", {"y": [2.125, 1.25], "x": [0.5, 1]}),
    ],
)
def test_each_column_has_its_own_decimal_mark(read, values, content, expected):
    assert values(read(content)) == expected
    for name in expected:
        assert values(read(content, columns=name)) == {name: expected[name]}


@pytest.mark.parametrize(
    "content", ["y;race\n2.125;1\n1.250;1,2\n", "y\trace\n2,125\t1\n1,250\t1,2\n"]
)
def test_a_list_of_answers_settles_no_other_column(read, content):
    with pytest.raises(DataError, match=r"column 'y' may mark decimals or thousands.*--decimal"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("y;cost\n2.125;1.234,5\n", "to mark thousands, as it does elsewhere", 2125),
        ("y;a;b\n2.125;0.5;70,5\n", "to mark decimals, though another column", 2.125),
        ('y,kg\n2.125,"70,5"\n', "to mark decimals, though another column", 2.125),
        ("y;psu\n2,125;1.1\n", "to mark decimals, though another column", 2.125),
    ],
)
def test_a_mark_in_doubt_is_announced(read, content, message, expected):
    with pytest.warns(PmfiWarning, match=f"'y' was taken {message}.*--decimal"):
        assert read(content)["y"].item() == expected


@pytest.mark.parametrize(
    "codes",
    [("1.1", "1.10"), ("042", "42"), ("1E2", "100"), ("250.0", "250.00"), ("0" * 18 + "7", "7")],
)
def test_distinct_codes_stay_distinct(read, codes):
    content = "psu,y\n" + "".join(f"{code},1\n" for code in codes)
    with pytest.warns(PmfiWarning, match=rf"'psu' has '{codes[0]}', '{codes[1]}'.*--text"):
        assert tuple(read(content)["psu"]) == codes
    assert tuple(read(content, text="psu")["psu"]) == codes


@pytest.mark.parametrize("same", [("1", "1.0"), ("1e+05", "100000"), ("0.0", "-0.0"), ("+2", "2")])
def test_the_ways_that_programs_write_one_number_are_not_codes(read, same):
    assert read("x,y\n{},1\n{},2\n".format(*same))["x"].tolist() == [float(same[0])] * 2


def test_forty_clusters_stay_forty(read, gaussian):
    psu = [f"{1 + k % 2}.{1 + k % 40 // 2}" for k in range(len(gaussian))]
    table = read(gaussian.assign(psu=psu).to_csv(index=False), text=["psu"])
    fit = pmfi.fit(MODEL, table, design=pmfi.Design(cluster="psu"), seed=1)
    assert fit.effect()["df"].item() == 39


def test_any_column_can_be_kept_as_text(read, values, tmp_path):
    content = "zip;ok;y\n00501;TRUE;1,50\nNA;FALSE;2,5\n"
    assert values(read(content, text=["zip", "ok", "y"])) == {
        "zip": ["00501", None],
        "ok": ["TRUE", "FALSE"],
        "y": ["1,50", "2,5"],
    }
    pd.DataFrame({"zip": [501, np.nan, 1.5]}).to_parquet(tmp_path / "t.parquet")
    assert values(read_table(tmp_path / "t.parquet", text="zip")) == {"zip": ["501", None, "1.5"]}
    with pytest.raises(DataError, match="Did you mean 'zip'"):
        read(content, text="zp")


LIMITS = ["<0.8", "1.5", "> 400", None, "<=5", "≥10", "1234.5", None]
WITH_COMMAS = ["<0,8", "1,5", "> 400", "n/a", "<=5", "≥10", "1.234,5", "-99,0"]


@pytest.mark.parametrize(
    "content",
    [
        'x,k\n<0.8,1\n1.5,1\n> 400,1\nNA,1\n<=5,1\n≥10,1\n"1,234.5",1\n-99,1\n',
        "x;k\n" + "".join(f"{cell};1\n" for cell in WITH_COMMAS),
        "x,k\n" + "".join(f'"{cell}",1\n' for cell in WITH_COMMAS),
    ],
)
def test_detection_limits_stay_text_with_decimal_points(read, values, content):
    assert values(read(content, na=-99))["x"] == LIMITS


def test_detection_limits_in_files_that_have_types(tmp_path, values):
    mixed = [1.5 if cell == "1,5" else cell for cell in WITH_COMMAS]
    book = excel(tmp_path / "t.xlsx", [["x", "k"], *([cell, 1] for cell in mixed)])
    pyreadstat.write_sav(pd.DataFrame({"x": WITH_COMMAS}), tmp_path / "t.sav")
    for path in (book, tmp_path / "t.sav"):
        assert values(read_table(path, na=-99))["x"] == LIMITS


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("id,lead,zinc\nP1,<0.8,<5\nP2,1.5,7\nP3,2,8\n", {}, "<0.8"),
        ("id,lead\nP1,<5\nP2,< 5\nP3,7\n", {}, "<5"),
        ("id,lead,zinc\nP1,?,?\nP2,1.5,7\nP3,2,8\n", {"na": "?"}, None),
        ('id,lead\nP1,"<1,000"\nP2,">1,000"\n', {}, "<1,000"),
    ],
)
def test_a_first_row_without_plain_numbers_is_data(read, values, content, options, first):
    assert values(read(content, **options))["lead"][0] == first


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_a_label_that_reads_like_a_missing_value_is_a_category(tmp_path, gaussian, write):
    path = tmp_path / ("t.sav" if write is pyreadstat.write_sav else "t.dta")
    write(gaussian, path, variable_value_labels={"x3": {0: "N/A", 1: "Yes"}})
    with pytest.warns(PmfiWarning, match=r"x3: 0 = N/A.*--na"):
        table = read_table(path)
    assert list(table["x3"].cat.categories) == ["N/A (0)", "Yes"]
    labelled, plain = (pmfi.fit(MODEL, x, seed=1).effect().estimate for x in (table, gaussian))
    assert labelled.item() == pytest.approx(plain.item())
    assert (read_table(path, na={"x3": "n/a"})["x3"].isna() == (gaussian["x3"] == 0)).all()


@pytest.mark.parametrize("extension", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    ("na", "message"),
    [
        ({"x2": 999}, "999 missing in 'x2'"),
        ({"x2": [77, 999]}, "declares 999 missing in 'x2'"),
        ({"x2": 5}, "5 missing in 'x2'"),
        (["refsued", "NA", -999], "declares refsued missing in any column"),
    ],
)
def test_a_code_that_matches_nothing(tmp_path, extension, na, message):
    path = tmp_path / f"t.{extension}"
    frame = pd.DataFrame({"x1": [5, 6, 7], "x2": [-999, 77, 1.5], "g": ["Refused", "a", "b"]})
    write_table(frame, path)
    with pytest.warns(PmfiWarning, match=f"{message}, and no value there matches"):
        read_table(path, na=na)
    assert read_table(path, na={None: "refused", "x2": [-999, 77]}).isna().sum().sum() == 3
    assert list(read_table(path, na={"x2": 999}, columns=["x1"])) == ["x1"]


@pytest.mark.parametrize("first", ["source", "Notes", "data source", "Source ID", "note type"])
@pytest.mark.parametrize("gap", ["NA", "", "unknown"])
def test_a_header_that_begins_like_a_note(read, first, gap):
    table = read(f"{first},arm,age\nclinic,drug,{gap}\nweb,drug,40\nweb,placebo,50\n")
    assert (list(table), len(table)) == ([first, "arm", "age"], 3)


@pytest.mark.parametrize(
    "content",
    [
        "# site,arm,age\nclinic,drug,NA\nweb,drug,40\n",
        '"site" "arm" "age"\n"1" "clinic" "drug" NA\n"2" "web" "drug" 40\n',
        "Source: a trial, May, 2020\nsite,arm,age\nclinic,drug,NA\nweb,drug,40\n",
    ],
)
def test_a_first_row_without_numbers_is_not_the_header(read, values, content):
    expected = {"site": ["clinic", "web"], "arm": ["drug", "drug"], "age": [None, 40]}
    assert values(read(content)) == expected


def test_a_transport_file_with_a_code_page_in_a_description(tmp_path, read, values):
    frame = pd.DataFrame({"A": [1.0, 2.0], "B": ["Zürich", "Oslo"]})
    pyreadstat.write_xport(frame, tmp_path / "t.xpt", column_labels=["Mother_s age", "Town"])
    content = (tmp_path / "t.xpt").read_bytes().replace(b"Mother_s", b"Mother\x92s")
    assert values(read(content, "t.xpt")) == values(frame)


def test_damaged_text_in_a_column_that_is_not_read(tmp_path, read, values):
    pyreadstat.write_sav(pd.DataFrame({"âge": [1.0], "town": ["Moskva"]}), tmp_path / "t.sav")
    content = (tmp_path / "t.sav").read_bytes().replace(b"Moskva", "Москва".encode("cp1251"))
    assert values(read(content, "t.sav", columns="âge")) == {"âge": [1]}
    with pytest.raises(DataError, match="--encoding"):
        read(content, "t.sav")


@pytest.mark.parametrize(
    ("name", "write", "form", "day"),
    [
        ("t.sav", pyreadstat.write_sav, "DATE11", 86_400 * 159_670.0),
        ("t.dta", pyreadstat.write_dta, "%td", 21_915.0 + 2),
    ],
)
def test_a_date_out_of_range(tmp_path, name, write, form, day):
    frame = pd.DataFrame({"y": [1.5, 2.5], "seen": [day, day], "left": [day, day * 1e4]})
    write(frame, tmp_path / name, variable_format={"seen": form, "left": form})
    table = read_table(tmp_path / name)
    assert (
        table["y"].tolist() == [1.5, 2.5] == read_table(tmp_path / name, columns="y")["y"].tolist()
    )
    # The sound column is converted by pyreadstat.
    assert table["left"][0] == table["seen"][0] and table["left"].dtype.kind == "M"


def test_a_very_long_cell(read):
    essay, limit = "word, " * 30_000 + "end", csv.field_size_limit()
    assert read(f'a,b\n1,"{essay}"\n2,x\n')["b"].tolist() == [essay, "x"]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("responses", [1, 3])
@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx"])
def test_a_qualtrics_export(tmp_path, values, responses, form):
    names = ["StartDate", "Progress", "ResponseId", "Q1"]
    questions = ["Start Date", "Progress", "Response ID", "How old are you,\nin years?"]
    imports = [json.dumps({"ImportId": x, "timeZone": "UTC"}, separators=",:") for x in names]
    answers = [["2024-05-01 10:00:00", 100, f"R_{k}", 40 + k] for k in range(responses)]
    path = tmp_path / f"survey.{form}"
    if form == "xlsx":
        excel(path, [names, questions, *answers])
    else:
        encoding, separator = ("utf-8", ",") if form == "csv" else ("utf-16", "\t")
        with path.open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=separator).writerows([names, questions, imports, *answers])
    with pytest.warns(PmfiWarning, match=r"Qualtrics export: line 2.*Start Date"):
        assert values(read_table(path))["Q1"] == [40, 41, 42][:responses]


@pytest.mark.parametrize(
    "content",
    [
        b'y,z,x\n15e-1,"1,234",1\n,"2,500",\n2,7,3\n',
        b"y,z,z,x\n1.5,1,1,1\n,2,2,\n2,3,3,3\n",
        b"y,,x\n1.5,1,1\n,2,\n2,3,3\n",
        b"y,z,x\n1.5,042,1\n,42,\n2,7,3\n",
        b"y,z,x\n1.5,New York,1\n,New York.,\n2,Oslo,3\n",
        "y,z,x\n1.5,Zürich,1\n,Oslo,\n2,Oslo,3\n".encode("cp1252"),
        "y,z,x\n1.5,Москва,1\n,Oslo,\n2,Oslo,3\n".encode("cp1251"),
    ],
)
def test_a_column_that_is_not_read_raises_nothing_and_loses_no_row(read, values, content):
    with pytest.raises((DataError, PmfiWarning)):
        read(content)
    table = read(content, columns=["x", "y"])
    assert list(values(table).items()) == [("x", [1, None, 3]), ("y", [1.5, None, 2])]


def test_an_uncalculated_formula_in_a_column_that_is_not_read(tmp_path, values):
    path = excel(tmp_path / "t.xlsx", [["a", "b", "c"], [1, "=A2*2", 5], [2, 3, 6]])
    assert values(read_table(path, columns=["c", "a"])) == {"c": [5, 6], "a": [1, 2]}
    with pytest.raises(DataError, match="'B2'"):
        read_table(path, columns=["b"])


def test_a_row_of_totals_is_found_by_a_label_that_is_not_read(read):
    with pytest.raises(DataError, match="totals or averages is on line 4"):
        read("id,y\nP1,1\nP2,2\nMean,1.5\n", columns="y")


def test_columns_must_be_names_that_the_file_has(read):
    with pytest.raises(DataError, match=r"no column 'incom'. Did you mean 'income'"):
        read("age,income\n1,2\n", columns=["age", "incom"])
    for wrong in ([], [0], 3):
        with pytest.raises(OptionError, match="columns="):
            read("age,income\n1,2\n", columns=wrong)


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_a_wide_table_takes_a_new_column(read):
    table = read(pd.DataFrame(np.eye(2, 120)).add_prefix("v").to_csv(index=False))
    table["new"] = 1
    assert table.shape == (2, 121)


def test_running_out_of_memory(read, monkeypatch):
    monkeypatch.setattr("pmfi.files.tables.numbers.as_numbers", lambda *_: np.empty(2**58))
    with pytest.raises(DataError, match=r"table.csv: there is not enough memory.*--columns"):
        read("a,b\n1,2\n")


@pytest.mark.parametrize("seed", range(20))
def test_whatever_csv_writes_is_read(tmp_path, seed):
    rng = np.random.default_rng(seed)
    parts = ["Seen", "\n", "\r\n", ",", ", ", '"', "nausea", ";", "fatigue, headache"]
    notes = [f"a{k}" + "".join(rng.choice(parts, rng.integers(6))) + "z" for k in range(12)]
    notes[0] = "Seen\nnausea, fatigue, headache"
    order = rng.permutation(["id", "x", "note"])
    table = pd.DataFrame({"id": range(12), "x": np.arange(12) / 4, "note": notes})[order]
    with (tmp_path / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([order, *table.itertuples(index=False)])
    found = read_table(tmp_path / "t.csv")
    assert found["x"].tolist() == table["x"].tolist()
    assert found["note"].tolist() == [note.replace("\r\n", "\n") for note in notes]


@pytest.mark.parametrize("before", [0, 30_000])
def test_a_quoted_cell_whose_lines_look_like_rows_is_read_with_a_warning(read, before):
    rows = "".join(f"{k},w\n" for k in range(before))
    with pytest.warns(PmfiWarning, match=f"line {before + 2} makes one row of 2 lines"):
        table = read(f'a,b\n{rows}1,"x\n2,y"\n{rows}3,z\n')
    assert len(table) == 2 * before + 2 and table["b"][before] == "x\n2,y"


def test_an_escaped_return_in_excel_is_trimmed(tmp_path):
    rows = [["arm", "y"], ["drug_x000D_", 1], ["drug", 2], ["a_x000D_b", 3], ["my_x0041_", 4]]
    table = read_table(excel(tmp_path / "t.xlsx", rows))
    assert table["arm"].tolist() == ["drug", "drug", "a\rb", "my_x0041_"]


@pytest.mark.parametrize("copies", [1, 60])
def test_text_keeps_the_country_na_and_so_does_a_fit(tmp_path, gaussian, copies):
    data = pd.concat([gaussian[:300]] * copies, ignore_index=True)
    data["country"] = np.resize(["NA", "ZA", "BW", "NA", None], len(data))
    data["psu"] = np.resize(["042", "42", "NA"], len(data))
    data.to_csv(tmp_path / "t.csv", index=False)
    table = read_table(tmp_path / "t.csv", text=["country", "psu"])
    assert table["country"].value_counts().to_dict()["NA"] == 0.4 * len(data)
    assert table["country"].isna().mean() == 0.2 and table["psu"].count() == 200 * copies
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x1", "country"]), table[:300], seed=1)
    assert fit.info["missing"] == {"country": 60}
    assert "country = NA" in fit.table_one().index
    declared = read_table(
        tmp_path / "t.csv", text="country", na={"country": "NA"}, columns="country"
    )
    assert declared["country"].isna().mean() == 0.6
