"""The export for mice, against what `r/mice_export.R` found in R."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmfi
from pmfi.files.tables.mice import r_names, write_mice

R = Path(__file__).parents[1] / "r"
TOWNS = ["Zürich", '=say("hi")', "007", "a\\b, c"]


def study():
    """A table with every type, whose levels are out of alphabetical order."""
    base = pd.read_csv(R.parent / "data" / "gaussian_1000.csv")[:400]
    row = base.index.to_numpy()
    grades = pd.cut(base["x1"], [-np.inf, -1, 0, np.inf], labels=["low", "mid", "high"])
    return pd.DataFrame(
        {
            "test result": base["A"].map({0: "-ve", 1: "+ve"}),
            "weight gain (kg)": base["Y"],
            "body mass": base["x2"],
            "grade": grades.mask(row % 11 == 0),
            "town": pd.Categorical.from_codes(np.where(row % 13, row % 4, -1), TOWNS),
            "race": pd.Categorical(row % 3, [2, 0, 1]),
            "insured": (base["x3"] == 1).astype("boolean").mask(row % 17 == 0),
            "male": pd.Series(row % 5 < 2, dtype=float).mask(row % 19 == 0),
            "dose": 10 + 10 * (row % 7 < 3),
        }
    )


def fitted(data, treatment="test result", outcome="weight gain (kg)", **options):
    model = pmfi.Model.from_columns(
        treatment, outcome, list(data.columns.drop([treatment, outcome])), **options
    )
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):  # Not the subject.
        return pmfi.fit(model, data, pmfi.MI(2, sampler="laplace"), seed=1)


def export(folder):
    fit = fitted(study(), treated="+ve")
    for extension in ("rds", "csv", "tsv"):
        fit.export_mice(Path(folder, f"long.{extension}"))
    return fit.imputed("mice")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mice")
    return folder, export(folder)


@pytest.fixture(scope="module")
def recorded():
    return json.loads((R / "mice_export.json").read_text("utf-8"))


@pytest.mark.parametrize("extension", ["rds", "csv", "tsv"])
def test_r_found_the_table_that_was_analysed(exported, recorded, extension):
    found, data = recorded["exports"][extension], study()
    long = exported[1].drop(columns=[".imp", ".id"])
    names = dict(zip(long, r_names(list(long)), strict=True))
    assert found["round_trip"] and found["imputations"] == 2
    assert found["missing"] == {names[x]: column.isna().sum() for x, column in data.items()}
    assert found["levels"] == {
        names[name]: [str(level) for level in column.cat.categories]
        for name, column in long.select_dtypes("category").items()
    }
    assert found["levels"]["town"] == TOWNS and found["levels"]["race"] == ["2", "0", "1"]
    classes = {"grade": "ordered", "insured": "logical", "male": "numeric", "dose": "integer"}
    assert classes.items() <= found["classes"].items()
    means = data.groupby("test result")["weight gain (kg)"].mean()
    assert found["effect"] == {"test.result+ve": pytest.approx(means["+ve"] - means["-ve"])}


@pytest.mark.slow
def test_r_still_finds_the_same_and_each_imputed_value(exported, recorded):
    folder, long = exported
    probe = ["Rscript", "-e", "library(mice); library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R with the mice and jsonlite packages")
    command = ["Rscript", R / "mice_export.R", folder, folder / "found.json", "with values"]
    subprocess.run(command, check=True, env={**os.environ, "LC_ALL": "C.UTF-8"})
    last = long[long[".imp"] == 2].drop(columns=[".imp", ".id"])
    for extension, found in json.loads((folder / "found.json").read_text("utf-8"))[
        "exports"
    ].items():
        for values, (_, column) in zip(found.pop("last_table").values(), last.items(), strict=True):
            factor = column.dtype == "category"
            assert values == ([*map(str, column)] if factor else pytest.approx(column.tolist()))
        then = recorded["exports"][extension]
        assert found == {**then, "effect": pytest.approx(then["effect"])}


def test_names_are_those_of_make_names(recorded):
    assert r_names(list(recorded["names"])) == list(recorded["names"].values())


def test_no_text_in_the_csv_runs_as_a_formula(exported):
    written = pd.read_csv(exported[0] / "long.csv")
    assert set(written["test result"]) == {"'+ve", "'-ve"}
    assert '\'=say("hi")' in set(written["town"])


@pytest.mark.parametrize(
    ("codes", "treated", "levels"),
    [((0, 1), None, None), ((1, 2), 2, [1, 2]), ((2, 1), 1, [2, 1]), ((1, 0), 0, [1, 0])],
)
def test_numbers_never_hide_which_level_is_treated(gaussian, codes, treated, levels):
    data = gaussian[:200].assign(A=lambda table: np.take(codes, table["A"]))
    arms = fitted(data, "A", "Y", treated=treated).imputed("mice")["A"]
    assert (list(arms.cat.categories) if arms.dtype == "category" else None) == levels
    assert arms[:200].tolist() == data["A"].tolist()


def test_a_column_named_like_one_of_mice_does_not_replace_it(gaussian):
    long = fitted(gaussian[:200].rename(columns={"x1": ".id"}), "A", "Y").imputed("mice")
    assert long[".id"][:200].tolist() == list(range(1, 201))
    assert long[".id_"][:200].tolist() == gaussian["x1"][:200].tolist()


@pytest.mark.parametrize(
    ("name", "message"), [("long.csv", "cannot tell apart.*.rds"), ("long.sav", "must end in .rds")]
)
def test_an_export_that_cannot_be_written_leaves_nothing(tmp_path, name, message):
    with pytest.raises(pmfi.DataError, match=message):
        write_mice(pd.DataFrame({"g": pd.Categorical(["+ve", "'+ve"])}), tmp_path / name)
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    export(sys.argv[1])
