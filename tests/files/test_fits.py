import dataclasses
import datetime as dt
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmfi
from pmfi.files import fits as storage
from pmfi.files.fits import seal

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
METHODS = {
    "fi": "fi",
    "draws": pmfi.FI(draws=50),
    "mi": pmfi.MI(imputations=10, sampler="laplace"),
    "complete_case": "complete_case",
    "mean": "mean",
}


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(DATA / "gaussian_1000.csv")


@pytest.fixture(scope="module")
def fits(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmfi.PmfiWarning)  # 50 draws integrate roughly
        return {name: pmfi.fit(MODEL, data, method, seed=1) for name, method in METHODS.items()}


@pytest.fixture(scope="module")
def saved(fits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for name, fit in fits.items():
        fit.save(folder / f"{name}.nc")
    return {name: folder / f"{name}.nc" for name in fits}


def write(record, path):
    pmfi.Fit(record).save(path)


def assert_same(left, right):
    """Equal in value and in type, all the way down."""
    if isinstance(left, np.generic):
        left = left.item()
    if isinstance(left, Mapping) and not isinstance(left, xr.Dataset):
        # A file keeps the requests that add TMLE after the others.
        in_order = sorted(left.items(), key=lambda item: getattr(item[0], "targeted", False))
        return assert_same(in_order, list(right.items()))
    assert type(left) is type(right)
    if dataclasses.is_dataclass(left):
        for field in dataclasses.fields(left):
            assert_same(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(left, right)
    elif isinstance(left, pd.Index):
        pd.testing.assert_index_equal(left, right, exact=True)
        assert getattr(left, "freq", None) == getattr(right, "freq", None)
        assert list(map(repr, left)) == list(map(repr, right))
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, strict=True)
    elif isinstance(left, list | tuple):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    else:
        assert repr(left) == repr(right)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_round_trips_and_saves_again(fits, saved, name, tmp_path):
    loaded = pmfi.load(saved[name])
    assert_same(fits[name]._record, loaded._record)
    pd.testing.assert_frame_equal(loaded.imputed(), fits[name].imputed(), check_exact=True)
    loaded.save(tmp_path / "again.nc")
    assert_same(fits[name]._record, pmfi.load(tmp_path / "again.nc")._record)


@pytest.mark.parametrize("name", ["fi", "mi"])
def test_a_loaded_fit_answers_as_the_original(fits, saved, name, pixels):
    fit, loaded = fits[name], pmfi.load(saved[name])
    assert repr(loaded) == repr(fit)
    for options in ({"estimand": "att", "level": 0.9}, {"estimand": "ato"}):
        xr.testing.assert_identical(loaded.effect(**options), fit.effect(**options))
        xr.testing.assert_identical(loaded.means(**options), fit.means(**options))
    for check in ("missingness", "balance", "overlap"):
        xr.testing.assert_identical(
            getattr(loaded.diagnostics, check)(), getattr(fit.diagnostics, check)()
        )
    assert pixels(loaded.diagnostics.plot("imputations")) == pixels(
        fit.diagnostics.plot("imputations")
    )
    with pytest.raises(pmfi.OptionError, match="Fit again"):
        loaded.effect(clip=0.123)


@pytest.mark.slow
def test_a_new_process_gets_the_same_results(fits, saved):
    script = "import sys, pmfi\nfor x in sys.argv[1:]: print(pmfi.load(x).summary().to_csv())"
    command = [sys.executable, "-c", script, saved["fi"], saved["mi"]]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert (
        printed.split() == (fits["fi"].summary().to_csv() + fits["mi"].summary().to_csv()).split()
    )


def test_xarray_reads_labelled_results(fits, saved):
    with xr.open_dataset(saved["fi"]) as file:
        for estimator, expected in EXPECTED["gaussian_1000.csv"]["fi"].items():
            found = file.sel(estimand="ate", estimator=estimator)
            assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.0015)
            assert found["se"] == pytest.approx(expected["se"], rel=0.01)
        assert list(file["parameter"]) == list(fits["fi"].parameters["parameter"])
        np.testing.assert_array_equal(file["parameter_se"], fits["fi"].parameters["se"])
        assert file.attrs["pmfi_format"] == 2
        description = json.loads(file.attrs["description"])
    assert description["settings"]["seed"] == 1
    assert description["submodels"]["A"] == ["A ~ x1 + x2 + x3", "bernoulli"]
    assert description["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize("name", ["fi", "mi"])
def test_the_groups_give_the_effect_and_the_completed_data_without_pmfi(fits, saved, data, name):
    with xr.open_datatree(saved[name]) as file:
        means = file["means/att"]["estimate"].sel(estimator="hajek").mean("imputation")
        effect = (means.sel(arm="treated") - means.sel(arm="control")).item()
        assert effect == pytest.approx(fits[name].effect("hajek", estimand="att").estimate.item())
        np.testing.assert_array_equal(file["data/x2"], data["x2"])
        total = file["data/x2"].sum() + (file["imputed/x2"] * file["points/weight"]).sum()
    long = fits[name].imputed()
    assert total.item() == pytest.approx(long["x2"] @ long["weight"])


@pytest.mark.slow
def test_awkward_names_levels_designs_and_requests_round_trip(tmp_path):
    raw = pd.read_csv(DATA / "binary_800.csv")
    cycle = np.arange(len(raw))
    frame = pd.DataFrame(
        {
            "a/b": raw["A"].map({0: "plac\u00e9bo", 1: "__import__('os')"}),
            'the "Y"': raw["Y"] == 1,
            "größe\0": raw["x1"],
            "x2": raw["x2"],
            "dose": pd.Categorical(np.array([0.5, 1.5, 2.5])[cycle % 3]),
            "grade": pd.Categorical.from_codes(cycle // 3 % 3, ["low", "mid", "high"], True),
            "unit": pd.Categorical(cycle // 9 % 3 * 10),
            "weight": raw["weight"],
            "psu": raw["psu"],
        }
    )
    names = list(frame)
    model = pmfi.Model.from_columns(names[0], names[1], names[2:7], treated="__import__('os')")
    fit = pmfi.fit(model, frame, design=pmfi.Design("weight", "psu"), seed=1)
    requests = [{"by": "grade"}, {"clip": (0.3, 0.7)}, {"variance": pmfi.Jackknife(5)}]
    answers = [fit.effect(**request) for request in requests]
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert_same(fit._record, loaded._record)
    for request, answer in zip(requests, answers, strict=True):
        xr.testing.assert_identical(loaded.effect(**request), answer)


def test_warnings_of_requests_and_posterior_effects_are_kept(fits, tmp_path):
    record = fits["mi"]._record
    warned = {
        k: dataclasses.replace(x, estimates=dataclasses.replace(x.estimates, warnings=("Mind.",)))
        for k, x in record.means.items()
    }
    means = {"ate": np.arange(12.0).reshape(2, 3, 2)}
    write(dataclasses.replace(record, means=warned, posterior_means=means), tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    with pytest.warns(pmfi.PmfiWarning, match="Mind"):
        loaded.effect()
    assert loaded.posterior_effect()["estimate"] == 1
    xr.testing.assert_identical(loaded.posterior, fits["mi"].posterior)


def with_index(record, index):
    table = dataclasses.replace(record.completed.table, index=index)
    return dataclasses.replace(record, completed=dataclasses.replace(record.completed, table=table))


def indexes(size):
    k = np.arange(size)
    days = pd.date_range("2020-03-01", periods=size, name="day")
    mixed = [1, "1", 1.5, True, None, (1, "a"), dt.date(2020, 1, 2), Decimal("1.10"), b"x", pd.NA]
    return {
        "range": pd.RangeIndex(5, 5 + 2 * size, 2, name=("a", 1)),
        "repeated text": pd.Index([f"é/{i % 7}" for i in k], name="who"),
        "nullable": pd.Index([*k[1:], None], dtype="Int64"),
        "large": pd.Index(k.astype("uint64") + np.uint64(2**63)),
        "mixed": pd.Index(mixed * (size // len(mixed)), dtype=object),
        "dates": days,
        "zoned": pd.DatetimeIndex([pd.NaT, *days[1:]]).tz_localize("Europe/Berlin"),
        "periods": days.to_period("M"),
        "durations": days - days[0],
        "intervals": pd.interval_range(0, size),
        "categories": pd.CategoricalIndex(pd.cut(k, 3)),
        "multi": pd.MultiIndex.from_arrays([days, k % 2 == 0, k / 2], names=["d", None, 3]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", indexes(10))
def test_any_index_round_trips(fits, kind, tmp_path):
    index = indexes(1000)[kind]
    write(with_index(fits["mean"]._record, index), tmp_path / "fit.nc")
    assert_same(index, storage.read(tmp_path / "fit.nc").completed.table.index)


def test_labels_of_an_unknown_type_become_text_with_a_warning(fits, tmp_path):
    record = with_index(fits["mean"]._record, pd.Index([Path("a")] * 1000))
    with pytest.warns(pmfi.PmfiWarning, match="saved as text"):
        write(record, tmp_path / "fit.nc")
    assert set(pmfi.load(tmp_path / "fit.nc").imputed().index) == {"a"}


def test_damage_anywhere_is_found(saved, tmp_path):
    good, path = saved["fi"].read_bytes(), tmp_path / "bad.nc"
    for place in [0, 3, 9, 50, *range(100, len(good), len(good) // 40), len(good) - 1]:
        flipped = good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :]
        for content in (flipped, good[:place]):
            path.write_bytes(content)
            with pytest.raises(pmfi.DataError, match="damaged"):
                pmfi.load(path)


def test_foreign_absent_and_newer_files_are_told_apart(saved, tmp_path):
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for path in (tmp_path / "other.nc", DATA / "gaussian_1000.csv"):
        with pytest.raises(pmfi.DataError, match="not a saved pmfi fit"):
            pmfi.load(path)
    with pytest.raises(pmfi.DataError, match="Check the path"):
        pmfi.load(tmp_path / "absent.nc")
    (newer := tmp_path / "newer.nc").write_bytes(saved["fi"].read_bytes())
    with h5py.File(newer, "r+") as file:
        file.attrs["pmfi_format"] = 4
    with pytest.raises(pmfi.DataError, match="format 4, from a newer pmfi"):
        pmfi.load(newer)


@pytest.mark.parametrize("where", ["record/tree", "index/tree"])
def test_only_listed_kinds_are_built(saved, where, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = DATA / "format1_fi.nc" if where == "record/tree" else saved["fi"]
    (path := tmp_path / "fit.nc").write_bytes(source.read_bytes())
    with h5py.File(path, "r+") as file:
        tree = json.dumps({"os.mkdir": ["made"]}).ljust(file[where].size)
        file[where][:] = np.frombuffer(tree.encode(), np.uint8)
    seal.append(path)
    with pytest.raises(pmfi.DataError, match="cannot read"):
        pmfi.load(path)
    assert os.listdir(tmp_path) == ["fit.nc"]


def test_a_failed_write_keeps_the_earlier_file(fits, tmp_path, monkeypatch):
    def full_disk(path):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr(seal, "append", full_disk)
    with pytest.raises(pmfi.DataError, match="No space"):
        fits["fi"].save(path)
    assert path.read_text() == "earlier"
    assert os.listdir(tmp_path) == ["fit.nc"]


# These two files are never rewritten: they stand for the files that users hold. The numbers are
# what the fits gave before they were saved, one under PyMC 5 and the other under PyMC 6.
def test_an_fi_file_of_format_1_still_loads():
    fit = pmfi.load(DATA / "format1_fi.nc")
    for estimator, expected in EXPECTED["gaussian_1000.csv"]["fi"].items():
        assert fit.effect(estimator)["estimate"] == pytest.approx(expected["estimate"], abs=0.0015)
    assert fit.effect(estimand="att")["estimate"] == pytest.approx(1.8336348382544736, rel=1e-12)
    groups = fit.effect(by="x3")
    assert groups["group"].values.tolist() == ["no", "sí"]
    np.testing.assert_allclose(groups["se"], [0.07981253417291465, 0.19726331981383555], rtol=1e-12)
    imputed = fit.imputed()
    assert (len(imputed), imputed.index[0]) == (2276, ("s0", pd.Timestamp("2020-01-01")))
    assert fit.info["versions"]["pymc"].startswith("5.")


def test_an_mi_file_of_format_1_still_loads_and_keeps_its_versions(tmp_path):
    pmfi.load(DATA / "format1_mi.nc").save(tmp_path / "again.nc")
    fit = pmfi.load(tmp_path / "again.nc")
    np.testing.assert_allclose(
        fit.summary().loc["aipw", ["estimate", "se", "lower", "df"]],
        [0.12284120406859658, 0.03639035576164849, 0.048774498515059786, 32.65220344926032],
        rtol=1e-9,
    )
    assert fit.posterior_effect()["estimate"] == pytest.approx(0.12345286654784449, rel=1e-12)
    assert fit.imputed("mice")[".imp"].max() == 10
    assert fit.info["settings"]["design"] == {"weights": "weight", "cluster": "psu", "strata": None}
    assert fit.info["versions"]["pymc"].startswith("6.")
