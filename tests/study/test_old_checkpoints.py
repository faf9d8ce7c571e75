"""The checkpoints that earlier releases wrote open, resume their own study, and refuse others."""

import json
import runpy
import shutil
import sqlite3
import sys
import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmfi
from pmfi.study import read_checkpoint, summarise

HOME = next(path for path in Path(__file__).parents if path.name == "tests") / "releases"
SCRIPT = runpy.run_path(str(HOME / "checkpoints.py"))
STUDIES = SCRIPT["STUDIES"] | {"study": runpy.run_path(str(HOME / "record.py"))["study"]}
GENERATE = SCRIPT["generate"]
FILES = sorted(path.relative_to(HOME).as_posix() for path in HOME.glob("*/*.sqlite"))
FORMAT_1 = "main-6a734d9"
OTHER_PYTHON = "3.13" if sys.version_info[:2] == (3, 11) else "3.11"


@pytest.fixture
def copy(tmp_path):
    return lambda name: Path(shutil.copy(HOME / name, tmp_path))


def study_of(name):
    return STUDIES[Path(name).name.partition("-")[0]]()


def written_by(name):
    return "0.1.0" if name.startswith(FORMAT_1) else name.partition("/")[0]


def assert_holds_the_record(results, name):
    # Times differ in each run, so equal ones were read and not computed.
    for variable, values in json.loads((HOME / name).with_suffix(".json").read_text()).items():
        if variable in results.data_vars:
            assert results[variable].values.ravel().tolist() == values, variable
    assert (results["pmfi_version"] == written_by(name)).all()


@pytest.mark.parametrize("name", FILES)
def test_a_stored_checkpoint_opens_without_its_study_and_is_not_changed(name, copy):
    path = copy(name)
    assert_holds_the_record(results := read_checkpoint(path), name)
    assert np.isfinite(summarise(results, "population_effect")["bias"]).all()
    assert path.read_bytes() == (HOME / name).read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_a_stored_checkpoint_resumes_without_running_its_replicates_again(name, copy):
    path, study = copy(name), study_of(name)
    count = read_checkpoint(path).sizes["replicate"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmfi.PmfiWarning)
        results = study.run(count + 1, workers=1, checkpoint=path, progress=False)
        xr.testing.assert_identical(read_checkpoint(path), results)
    assert_holds_the_record(results.isel(replicate=slice(count)), name)
    assert (results["pmfi_version"].isel(replicate=count) == pmfi.__version__).all()
    assert not results["failed"].any()
    said = " ".join(str(item.message) for item in caught)
    assert ("different versions of pmfi" in said) == (written_by(name) != pmfi.__version__)
    assert "compared only roughly" not in said or "ready" in name


@pytest.mark.parametrize("python", ["3.11", "3.13"])
@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"seed": 8}, "seed"),
        ({"generate": pmfi.study.design("paper").generate}, "samples"),
        ({"models": pmfi.Model.from_columns("A", "Y", ["x1", "x2"])}, "models"),
        ({"methods": {"robust": pmfi.FI(robust=True, max_iterations=201)}}, "methods"),
        ({"methods": {"robust": pmfi.FI()}}, "methods"),
        ({"estimators": ["aipw", "ipw"]}, "estimators"),
        ({"level": 0.9}, "options"),
    ],
)
def test_format_1_refuses_another_study(change, part, python, copy):
    path = copy(name := f"{FORMAT_1}/options-python{python}.sqlite")
    with pytest.raises(pmfi.DataError, match=f"different study, which differs in its {part}"):
        replace(study_of(name), **change).run(3, workers=1, checkpoint=path)
    assert path.read_bytes() == (HOME / name).read_bytes()


@pytest.mark.parametrize("release", [FORMAT_1, "0.2.0"])
def test_code_from_another_python_is_confirmed_by_its_results(release, copy):
    path = copy(name := f"{release}/functions-python{OTHER_PYTHON}.sqlite")
    first = study_of(name).run(2, workers=1, checkpoint=path)
    xr.testing.assert_identical(study_of(name).run(2, workers=1, checkpoint=path), first)


def differs_after_the_first(rng, n, covariance):
    first = rng.bit_generator.seed_seq.spawn_key[1] == 0
    return GENERATE(rng, n, covariance if first else -covariance)


@pytest.mark.parametrize("release", [FORMAT_1, "0.2.0"])
@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("functions", {"generate": partial(differs_after_the_first, covariance=-0.4)}),
        ("functions", {"estimators": {"aipw": "aipw", "att": lambda fit: fit.effect("ipw")}}),
        ("graph", {"models": SCRIPT["with_a_graph"](pm.Logistic).models}),
    ],
)
def test_code_that_gives_other_results_is_refused(release, kind, change, copy):
    path = copy(name := f"{release}/{kind}-python{OTHER_PYTHON}.sqlite")
    with pytest.raises(pmfi.DataError, match="gives other results"):
        replace(study_of(name), **change).run(3, workers=1, checkpoint=path)
    assert path.read_bytes() == (HOME / name).read_bytes()


def test_format_1_has_numbers_for_labels_and_no_truth(copy):
    results = read_checkpoint(path := copy(f"{FORMAT_1}/functions-python3.11.sqlite"))
    assert results["estimate"].sizes == {"cell": 2, "method": 1, "estimator": 2, "replicate": 2}
    with pytest.raises(pmfi.OptionError, match=r"do not name their truth.*'sample_effect'"):
        summarise(results)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM replicates")
    assert read_checkpoint(path)["estimate"].size == 0
