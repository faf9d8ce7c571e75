"""Codes for missing values are noticed and can be declared. Honest heaps are left alone."""

import numpy as np
import pandas as pd
import pytest

import pmfi
from pmfi.data.intervals import read_columns
from pmfi.data.table import Table
from pmfi.diagnostics.codes import code_warnings

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
COLUMNS = {
    "bmi": lambda rng, n: rng.normal(27, 4, n).round(1),
    "age": lambda rng, n: rng.integers(18, 81, n),
    "answers": lambda rng, n: rng.integers(1, 6, n),
    "yes or no": lambda rng, n: rng.integers(0, 2, n),
    "income band": lambda rng, n: rng.integers(1, 16, n),
    "earnings": lambda rng, n: (rng.lognormal(9, 1, n) * (rng.random(n) < 0.7)).round(),
    "top coded": lambda rng, n: rng.lognormal(3.5, 0.7, n).round().clip(None, 99),
    "count": lambda rng, n: rng.poisson(2, n),
    "change": lambda rng, n: rng.normal(0, 2.5, n).round(),
    "dose": lambda rng, n: rng.choice([0, 1, 2, 4, 8], n),
    "from seven": lambda rng, n: rng.choice([7, 14, 15, 16], n),
}


def said(frame):
    return code_warnings(Table(read_columns(frame, frame.columns), frame.index))


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        *(("bmi", [999]), ("bmi", [99.9]), ("bmi", [-1]), ("bmi", [-9, 999]), ("age", [99])),
        *(("answers", [7, 9]), ("answers", [-8, -7]), ("yes or no", [9])),
        *(("income band", [77, 99]), ("earnings", [-9]), ("earnings", [9999999])),
    ],
)
def test_codes_that_stand_apart_are_named(name, codes):
    values = COLUMNS[name](np.random.default_rng(0), 1000).astype(float)
    values[:20] = np.resize(codes, 20)
    [message] = said(pd.DataFrame({"x": values}))
    assert f"na={{'x': {codes}}}" in message
    assert "in 20 rows" in message


@pytest.mark.parametrize("name", COLUMNS)
def test_honest_columns_hardly_ever_warn(name):
    rng = np.random.default_rng(0)
    frames = (pd.DataFrame({"x": COLUMNS[name](rng, n)}) for n in [100, 1000] * 100)
    assert sum(bool(said(frame)) for frame in frames) <= 2


def test_real_tables_have_no_codes(shared):
    names = ("nhanes_adults", "nhefs_wide", "pbc", "rhc")
    tables = [pd.read_csv(shared / f"{name}.csv.gz") for name in names]
    tables += [pd.read_csv(shared / "nhanes_lead.csv"), pmfi.datasets.nhefs()]
    assert [text for table in tables for text in said(table)] == []


def test_a_declared_code_gives_the_answer_of_a_blank(gaussian):
    coded = gaussian.fillna(999).set_axis(gaussian.index % 7)
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(MODEL, coded)
    assert any("na={'x2': [999]}" in str(item.message) for item in caught)
    wanted = pmfi.fit(MODEL, gaussian, seed=1).summary()
    for na in ({"x2": 999}, [999]):
        fit = pmfi.fit(MODEL, coded, na=na, seed=1)
        pd.testing.assert_frame_equal(fit.summary(), wanted)
        assert f"declared missing: {gaussian.x2.isna().sum()} in x2" in repr(fit)
    assert coded.x2.max() == 999
    compared = pmfi.compare(MODEL, coded, "fi", na=[999], seed=1)
    assert compared.estimate.values.ravel().tolist() == wanted.estimate.tolist()
    at_random = pmfi.sensitivity(MODEL, coded, "x2", [0], na=[999], seed=1).estimate.item()
    assert at_random == pytest.approx(wanted.estimate["aipw"], abs=1e-3)


def test_a_declared_code_that_matches_nothing_warns(gaussian):
    with pytest.warns(pmfi.PmfiWarning, match="declares -999 missing in 'x2', and no value"):
        pmfi.fit(MODEL, gaussian, na={"x2": -999})
    with pytest.raises(pmfi.DataError, match="names no column 'x_2'"):
        pmfi.fit(MODEL, gaussian, na={"x_2": -999})
