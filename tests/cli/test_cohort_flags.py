"""Dates in files, conditions, matched exports and `pmfi rehearse`, on the command line."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmfi

R = json.loads((Path(__file__).parents[1] / "r" / "cohort.json").read_text("utf-8"))
DATA = pd.DataFrame(R["data"])
DATA["entry"] = pd.date_range("1990-01-01", periods=300, freq="MS")[DATA.index % 300]
DATA["exit"] = DATA["entry"] + pd.to_timedelta(DATA["days"], unit="D")
COLUMNS = "--treatment A --outcome died --confounders x,z"
DATED = f"{COLUMNS} --time 'exit - entry' --at 365 --estimator hajek --format json"
PAPER = "paper.csv --treatment A --outcome Y --confounders x1,x2,x3"


@pytest.fixture
def run(command):
    DATA.to_csv("cohort.csv", index=False)
    pmfi.datasets.simulate(300, seed=1).to_csv("paper.csv", index=False)
    return command


def estimate(text):
    return json.loads(text)["effects"][0]["estimate"]


@pytest.fixture(scope="module")
def wanted():
    model = pmfi.Model.from_columns("A", "died", ["x", "z"], time="days")
    return pmfi.fit(model, DATA).effect("hajek", at=365)["estimate"].item()


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta", "sav"])
def test_dates_are_read_from_each_kind_of_file(run, wanted, suffix):
    import pyreadstat

    writers = {
        "csv": lambda path: DATA.to_csv(path, index=False, date_format="%d%b%Y"),
        "xlsx": lambda path: DATA.to_excel(path, index=False),
        "parquet": DATA.to_parquet,
        "dta": lambda path: DATA.to_stata(path, convert_dates={"entry": "td", "exit": "tc"}),
        "sav": lambda path: pyreadstat.write_sav(DATA, path),
    }
    writers[suffix](f"dates.{suffix}")
    assert_allclose(estimate(run(f"estimate dates.{suffix} {DATED}")), wanted)


@pytest.mark.parametrize(("order", "pattern"), [("dmy", "%d/%m/%Y"), ("mdy", "%m/%d/%Y")])
def test_an_ambiguous_date_needs_its_order(run, wanted, order, pattern):
    DATA.to_csv("dates.csv", index=False, date_format=pattern)
    message = " ".join(run(f"estimate dates.csv {DATED}", 2).split())
    assert "'entry' are ambiguous" in message and "--date-order" in message
    assert_allclose(estimate(run(f"estimate dates.csv {DATED} --date-order {order}")), wanted)
    other = order[1::-1] + "y"
    assert "no real date" in " ".join(
        run(f"estimate dates.csv {DATED} --date-order {other}", 2).split()
    )


@pytest.mark.slow
def test_the_exports_follow_a_matched_effect_and_a_saved_fit_has_them(run):
    matching = "--estimator matching --estimand att --distance logit --caliper 0.05 --at 365"
    exports = "--export-weights w.csv --export-table-one t.csv"
    run(f"estimate cohort.csv {COLUMNS} --time days {matching} --save fit.nc")
    run(f"show fit.nc {matching} {exports} --report r.html")
    assert_allclose(pd.read_csv("w.csv")["weight"], R["matched"]["logit"]["weights"], atol=1e-8)
    controls = DATA["x"][DATA["A"] == 0]
    weights = pd.Series(R["matched"]["logit"]["weights"])[controls.index]
    found = pd.read_csv("t.csv", index_col="term").loc["x"]
    assert_allclose(found["weighted_mean_control"], controls @ weights / weights.sum())
    assert_allclose(found["median_control"], controls.median())
    assert "Control, matched" in Path("r.html").read_text("utf-8")


def test_by_takes_a_condition_and_compare_draws_its_subgroups(run):
    found = json.loads(run(f"estimate {PAPER} --by 'x2 > 0.5' --estimator aipw --format json"))
    assert [row["group"] for row in found["effects"]] == [False, True]
    run(f"compare {PAPER} --by 'x2 > 0.5' --methods fi,mean --plot forest.png")
    assert Path("forest.png").stat().st_size


def test_sensitivity_takes_the_robust_method(run):
    line = f"{PAPER} --method robust --estimator aipw --seed 1 --format json"
    found = run(f"sensitivity {line} --column x2 --coefficients 0,0.5")
    assert estimate(found) == estimate(run(f"estimate {line}"))


@pytest.mark.slow
def test_rehearse_prints_draws_and_resumes(run):
    line = f"rehearse {PAPER} --methods fi,mi --imputations 3 --workers 1 --checkpoint r.db"
    text = run(f"{line} --samples 2 --plot r.png --export-table r.csv")
    assert "RMS gap" in text and "complete rows" in text and Path("r.png").stat().st_size
    assert pd.read_csv("r.csv")["method"].tolist() == ["fi", "mi", "full_data"]
    found = json.loads(run(f"{line} --samples 3 --format json"))["methods"]
    model, table = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"]), pd.read_csv("paper.csv")
    results = pmfi.study.rehearse(model, table, ["fi"]).run(3, workers=1, progress=False)
    assert_allclose(found[0]["rms_gap"], pmfi.study.tabulate(results)["rms_gap"].iloc[0])
    assert "3 samples" in run("checkpoint r.db")
    assert "takes no by=" in run(f"{line} --by x3", 2)
    assert "an option of mi" in run(f"rehearse {PAPER} --methods fi --imputations 5", 2)
