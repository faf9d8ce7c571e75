"""The flags of a dose."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmfi

DATA = pmfi.datasets.simulate(300, seed=1)
DATA = DATA.assign(A=0.3 * DATA["x1"] + np.random.default_rng(1).normal(size=300)).round(4)
MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"], dose=True)
TABLE = "data.csv --treatment A --outcome Y --confounders x1,x2,x3 --seed 1"
FLAGS = f"{TABLE} --dose"


@pytest.fixture
def run(command):
    DATA.to_csv("data.csv", index=False)
    return command


@pytest.fixture(scope="module")
def fit():
    return pmfi.fit(MODEL, DATA, seed=1)


def estimates(text):
    return [x["estimate"] for x in json.loads(text)["effects"]]


@pytest.mark.parametrize(
    ("flags", "asked"),
    [
        ("", {}),
        ("--doses -1,0,1", {"dose": [-1, 0, 1]}),
        ("--shift -0.5 --within -1,", {"shift": -0.5, "within": (-1, None)}),
    ],
)
def test_it_gives_the_librarys_answer_and_shows_it_again(run, fit, flags, asked):
    wanted = fit.summary(**asked)["estimate"]
    assert_allclose(estimates(run(f"estimate {FLAGS} {flags} --format json --save f.nc")), wanted)
    assert_allclose(estimates(run(f"show f.nc {flags} --format json")), wanted)


def test_the_curve_its_test_and_the_weights_are_written(run, fit, tmp_path):
    files = "--export-curves c.csv --plot-curves c.png --export-weights w.csv"
    assert "Test that the curve is flat across" in run(f"estimate {FLAGS} --test {files}")
    assert_allclose(pd.read_csv("c.csv")["estimate"], fit.means()["estimate"])
    assert_allclose(pd.read_csv("w.csv")["weight"], fit.unit_weights()["weight"])
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"estimate {TABLE}", "(--dose)"),
        (f"estimate {FLAGS} --doses 1", "compares two doses"),
        (f"estimate {FLAGS} --doses low,high", "--doses"),
        (f"estimate {FLAGS} --doses 0,1 --shift 1", "not both"),
        (f"estimate {FLAGS} --treated 1", "--treated"),
        (f"estimate {FLAGS} --estimand att", "its estimand is 'ate'"),
        (f"estimate {FLAGS} --method robust --learners", "density of a dose"),
    ],
)
def test_what_is_not_offered_is_refused(run, line, reason):
    assert reason in run(line, 2)
