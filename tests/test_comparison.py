"""`pmfi.compare`, against separate fits and least squares."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
MI = pmfi.MI(imputations=20, sampler="laplace")
DATA = pmfi.datasets.simulate(400, seed=0)


def least_squares_effect(data):
    design = np.c_[np.ones(len(data)), data[["x1", "x2", "x3"]]]
    arms = [data["A"] == arm for arm in (0, 1)]
    control, treated = (np.linalg.lstsq(design[arm], data["Y"][arm])[0] for arm in arms)
    return design.mean(axis=0) @ (treated - control)


def test_each_method_is_its_own_fit(tmp_path):
    methods = ["fi", MI, "complete_case", "mean"]
    options = {"estimand": "att", "level": 0.9}
    data, design = DATA.assign(w=1 + DATA["x3"]), pmfi.Design(weights="w")
    result = pmfi.compare(MODEL, data, methods, design=design, seed=3, **options)
    assert result["method"].values.tolist() == ["fi", "mi", "complete_case", "mean"]
    assert result["rows_used"].values.tolist() == [400, 400, len(DATA.dropna()), 400]
    for k, method in enumerate(methods):
        expected = pmfi.fit(MODEL, data, method, design=design, seed=3).summary(**options)
        for name in expected:
            assert_allclose(result[name][k], expected[name])
    result.to_netcdf(tmp_path / "comparison.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "comparison.nc"), result)


def test_baselines_match_least_squares():
    methods = {"dropped": "complete_case", "filled": "mean"}
    result = pmfi.compare(MODEL, DATA, methods, estimators="regression")
    expected = [least_squares_effect(x) for x in (DATA.dropna(), DATA.fillna(DATA.mean()))]
    assert result["method"].values.tolist() == ["dropped", "filled"]
    assert_allclose(result["estimate"].sel(estimator="regression"), expected, atol=1e-6)


def test_the_recorded_seed_repeats_the_result():
    first = pmfi.compare(MODEL, DATA, pmfi.FI(draws=200))
    again = pmfi.compare(MODEL, DATA, pmfi.FI(draws=200), seed=first.attrs["seed"])
    xr.testing.assert_equal(first["estimate"], again["estimate"])


def test_subgroups_and_clipping_are_kept():
    result = pmfi.compare(MODEL, DATA, ["fi", "mean"], by="x3", clip=0.45)
    expected = pmfi.fit(MODEL, DATA, "mean").effect("ipw", by="x3", clip=0.45)
    assert_allclose(result["estimate"].loc["mean", :, "ipw"], expected["estimate"])
    assert result["clipped"].sel({"method": "mean"}) == expected.attrs["clipped"] > 0


def test_a_failed_baseline_loses_nothing_else():
    data = pmfi.datasets.simulate(600, seed=0, full=True)
    for k, name in enumerate(["x1", "x2", "x3"]):
        data[name] = data[name].mask(data.index % 3 == k)
    with pytest.warns(pmfi.PmfiWarning, match=r"\[complete_case\] There is no estimate") as caught:
        result = pmfi.compare(MODEL, data, ["complete_case", "mean"], seed=1)
    assert len(caught) == 1
    assert result["estimate"].isnull().values.tolist() == [[True] * 4, [False] * 4]
    assert "Only 0 rows are complete" in result["failure"].values[0]
    with pytest.raises(pmfi.DataError, match="Only 0 rows are complete"):
        pmfi.compare(MODEL, data, ["complete_case"])


def test_non_convergence_is_marked():
    with pytest.warns(pmfi.PmfiWarning, match=r"\[fi\]"):
        result = pmfi.compare(MODEL, DATA, [pmfi.FI(max_iterations=1), "mean"], seed=1)
    assert result["converged"].values.tolist() == [False, True]


def test_a_shared_warning_is_given_once():
    data = DATA.assign(x3=np.where(DATA["x3"] == 1, "a", "b"))
    data.loc[DATA.dropna().query("A == 1").index[:2], "x3"] = "rare"
    with pytest.warns(pmfi.PmfiWarning, match=r"\[fi, mean\] No overlap at level 'rare'") as caught:
        result = pmfi.compare(MODEL, data, ["fi", "mean"], seed=1)
    assert len(caught) == 1
    assert all("'rare'" in text for text in result["warnings"].values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.drop(columns="x1")}, "no column 'x1'"),
        ({"design": pmfi.Design(weights="nope")}, "no column 'nope'"),
        ({"methods": []}, "empty"),
        ({"methods": None}, "Unknown method"),
        ({"methods": ["fi", "complete_cases"]}, "Did you mean 'complete_case'"),
        ({"methods": ["fi", pmfi.FI(draws=50)]}, "dictionary"),
        ({"estimators": []}, "empty"),
        ({"estimators": ["aipww"]}, "Did you mean 'aipw'"),
        ({"estimator": "aipw"}, "Did you mean 'estimators'"),
        ({"estimand": "atx"}, "Unknown estimand"),
        ({"variance": "jacknife"}, "Did you mean 'jackknife'"),
        ({"scale": "odds_ratio"}, "between 0 and 1"),
        ({"seed": -1}, "seed must"),
    ],
)
def test_bad_input_raises(options, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.compare(MODEL, **{"data": DATA, "methods": ["mean", "complete_case"], **options})
