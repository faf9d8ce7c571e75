"""Each release's interface, answers and saved fits, as `releases/record.py` recorded them."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import pmfi

HOME = Path(__file__).parent / "releases"
RECORD = runpy.run_path(str(HOME / "record.py"))
FITS = RECORD["fits"]()

pytestmark = pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")


@pytest.fixture(params=sorted(path.parent.name for path in HOME.glob("*/interface.json")))
def release(request):
    return HOME / request.param


def recorded(path):
    return json.loads(path.read_text())


def assert_agree(then, now, **tolerance):
    """Everything recorded is still there. A later release may add to it."""
    for name, values in then.items():
        if isinstance(values, dict):
            assert_agree(values, now[name], **tolerance)
        elif values and isinstance(values[0], float):
            np.testing.assert_allclose(now[name], values, err_msg=name, **tolerance)
        else:
            assert now[name] == values, name


# Defaults that have changed since. Each refuses less, or adds noise that the result counts.
DEFAULTS_NOW = {("FI", "integration_tolerance"): "0.1", ("Limits", "points"): "240000000"}


def test_released_calls_still_bind_and_new_arguments_are_optional_keywords(release):
    now = RECORD["interface"]()
    for name, arguments in recorded(release / "interface.json").items():
        assert name in now
        if arguments is not None:
            arguments = [[x, kind, DEFAULTS_NOW.get((name, x), old)] for x, kind, old in arguments]
            assert [item for item in now[name] if item in arguments] == arguments, name
            for added, kind, default in (item for item in now[name] if item not in arguments):
                assert kind == "KEYWORD_ONLY" and default is not None, (name, added)


def test_released_flags_keep_their_defaults(release):
    now = RECORD["flags"]()
    for command, flags in recorded(release / "flags.json").items():
        for flag, (default, is_switch, repeats) in flags.items():
            # Given once, --censored means what it did.
            repeats = repeats or flag == "--censored"
            assert now[command].get(flag) == [default, is_switch, repeats], (command, flag)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_released_file_opens_whole_and_survives_saving_again(release, name, tmp_path):
    then, loaded = recorded(release / f"{name}.json"), pmfi.load(release / f"{name}.nc")
    loaded.save(tmp_path / "again.nc")
    for fit in (loaded, pmfi.load(tmp_path / "again.nc")):
        assert_agree(then, RECORD["answers"](fit, FITS[name][1]), rtol=1e-9, atol=1e-12)
        assert fit.info["versions"]["pmfi"] == release.name
    assert "aipw" in repr(loaded)
    loaded.report(tmp_path / "report.html")
    assert "Balance" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", FITS)
def test_a_released_program_gives_the_same_answers(release, name):
    make, questions = FITS[name]
    then, now = recorded(release / f"{name}.json"), RECORD["answers"](make(), questions)
    if name != "mi":
        assert_agree(then, now, rtol=1e-3, atol=2e-4)
        return
    # Random streams differ between versions of the libraries, so MI agrees within its own noise.
    for key in (key for key in then if key.startswith("effect")):
        noise = np.hypot(then[key]["monte_carlo_error"], now[key]["monte_carlo_error"])
        assert (np.abs(np.subtract(then[key]["estimate"], now[key]["estimate"])) <= 4 * noise).all()
    assert now["parameters"]["parameter"] == then["parameters"]["parameter"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(HOME.glob("*/robust*.nc")), ids=lambda x: "/".join(x.parts[-2:])
)
def test_a_robust_fit_opens_with_its_checks_and_survives_saving_again(path, tmp_path):
    answers, loaded = runpy.run_path(str(HOME / "robust.py"))["answers"], pmfi.load(path)
    loaded.save(tmp_path / "again.nc")
    for fit in (loaded, pmfi.load(tmp_path / "again.nc")):
        then, now = recorded(path.with_suffix(".json")), answers(fit)
        # The printed fit's wording may improve, but it keeps every number.
        printed = [
            re.findall(r"-?\d[\d.,]*", " ".join(x.pop("printed")["lines"])) for x in (then, now)
        ]
        assert printed[0] == printed[1]
        assert_agree(then, now, rtol=1e-9, atol=1e-12)


FEATURES = runpy.run_path(str(HOME / "features.py"))
KINDS = FEATURES["all_fits"]()
SAVED = sorted(HOME.glob("*/features/*.nc"))


def name_file(path):
    return f"{path.parts[-3]}/{path.stem}"


def test_the_latest_release_has_a_file_of_every_kind():
    latest = max(path.parts[-3] for path in SAVED)
    assert {path.stem for path in SAVED if path.parts[-3] == latest} == {*KINDS}


@pytest.mark.slow
@pytest.mark.parametrize("path", SAVED, ids=name_file)
def test_each_kind_of_released_fit_opens_whole_and_survives_saving_again(path, tmp_path):
    then, loaded = recorded(path.with_suffix(".json")), pmfi.load(path)
    loaded.save(tmp_path / "again.nc")
    for fit in (loaded, pmfi.load(tmp_path / "again.nc")):
        assert_agree(then, FEATURES["answers"](fit, KINDS[path.stem][3]), rtol=1e-9, atol=1e-12)
        assert ("of smoking" in repr(fit)) == (path.stem == "labelled")
    loaded.report(tmp_path / "report.html")
    assert "Balance" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("path", [x for x in SAVED if KINDS[x.stem][2] == "fi"], ids=name_file)
def test_each_kind_of_released_program_gives_the_same_effects(path):
    model, table, method, questions, more = KINDS[path.stem]
    then = recorded(path.with_suffix(".json"))
    now = FEATURES["answers"](pmfi.fit(model, table, method, seed=1, **more), questions)
    for key in (key for key in then if key.startswith("effect")):
        # The budget of integration error is a tenth of a standard error.
        gaps = np.abs(np.subtract(now[key]["estimate"], then[key]["estimate"]))
        assert (gaps <= 0.1 * np.array(then[key]["se"])).all(), key
        np.testing.assert_allclose(now[key]["se"], then[key]["se"], rtol=0.03)
