"""A dose in saved fits, plots, the report, comparisons and studies."""

from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pmfi
from benchmarks.runs.doses import USUAL as WORLD
from pmfi.study.markdown import rehearsal_page

pytestmark = pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
DATA = WORLD.draw(400, 1)[0]
MODEL = pmfi.Model.from_columns("A", "Y", ["z", "x"], dose=True)


@pytest.fixture(scope="module")
def fit():
    return pmfi.fit(MODEL, DATA, seed=1)


def generate(rng):
    table = WORLD.draw(300, rng)[0]
    # The curve is d − 0.1 d², and the mean dose is 2.
    table.attrs.update(dose=2 - 0.1 * (9 - 1), shift=0.5 - 0.1 * (2 * 2 * 0.5 + 0.5**2))
    return table


def test_a_saved_fit_has_its_defaults_and_what_was_asked(fit, tmp_path):
    asks = [
        lambda x: x.effect(),
        lambda x: x.means(),
        lambda x: x.test(),
        lambda x: x.effect(dose=(1, 3), by="z > 0"),
        lambda x: x.effect(shift=0.5, within=(None, 4)),
        lambda x: x.diagnostics.balance(),
        lambda x: x.diagnostics.overlap(),
        lambda x: x.diagnostics.density(),
    ]
    asks[3](fit), asks[4](fit)
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    for ask in asks:
        xr.testing.assert_equal(ask(loaded), ask(fit))
    assert str(loaded) == str(fit) and loaded.unit_weights().equals(fit.unit_weights())
    with pytest.raises(pmfi.OptionError, match="Fit again"):
        loaded.effect(dose=(1, 1.1))


def test_the_plot_shows_the_curve_and_where_the_doses_lie(fit):
    means = fit.means()
    figure = pmfi.plot.curves(means)
    figure.savefig(BytesIO(), format="png", dpi=30)
    [line] = (x for x in figure.axes[0].lines if len(x.get_xdata()) == means.sizes["dose"])
    assert_allclose(line.get_xydata(), np.c_[means["dose"], means["estimate"]])
    counts, _ = np.histogram(DATA["A"], means.attrs["dose_edges"])
    assert_allclose(means.attrs["dose_shares"], counts / len(DATA), atol=1e-9)


def test_table_one_is_by_thirds_of_the_dose(fit):
    thirds = np.searchsorted(DATA["A"].quantile([1 / 3, 2 / 3], "lower"), DATA["A"])
    found = fit.table_one().loc["z", "mean"]
    assert_allclose(found.astype(float), DATA["z"].groupby(thirds).mean(), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "sentence"),
    [({}, "The doses were the quartiles of A"), ({"shift": 0.5}, "dose was raised by 0.5")],
)
def test_the_report_says_what_was_compared(fit, tmp_path, asked, sentence):
    fit.report(tmp_path / "report.html", **asked)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert sentence in page and "the curve is flat" in page and "Correlation before" in page


def test_a_comparison_keeps_to_one_pair_of_doses(fit):
    found = pmfi.compare(MODEL, DATA, ["fi", "complete_case"], estimators="aipw", seed=1)
    wanted = pmfi.fit(MODEL, DATA, "complete_case").effect(dose=fit.effect().attrs["doses"])
    assert_allclose(found["estimate"].squeeze(), [fit.effect()["estimate"], wanted["estimate"]])


@pytest.mark.slow
def test_a_sensitivity_analysis_starts_from_the_fit(fit):
    found = pmfi.sensitivity(MODEL, DATA, "x", [0, 1], shift=0.5, seed=1)["estimate"].values
    wanted = fit.effect(shift=0.5)
    assert abs(found[0] - wanted["estimate"]) < 0.02 * wanted["se"] and found[0] != found[1]


@pytest.mark.slow
@pytest.mark.parametrize("asked", [{"dose": (1, 3)}, {"shift": 0.5}], ids=str)
def test_a_study_follows_two_doses_or_a_shift(asked, tmp_path):
    [name] = asked
    truth = generate(0).attrs[name]
    study = pmfi.study.Study(generate, MODEL, ["fi"], ["aipw"], truth=name, **asked)
    found = study.run(6, workers=1, checkpoint=tmp_path / "runs")
    assert abs(found["estimate"].mean() - truth) < 4 * found["se"].mean() / np.sqrt(6)
    again = study.run(6, workers=1, checkpoint=tmp_path / "runs")
    xr.testing.assert_equal(found["estimate"], again["estimate"])
    for other in [{"dose": (1, 2)}] if name == "dose" else [{"shift": 1}, {"within": (0, 3)}]:
        with pytest.raises(pmfi.DataError, match="differs in"):
            replace(study, **other).run(6, workers=1, checkpoint=tmp_path / "runs")


@pytest.mark.slow
def test_a_rehearsal_keeps_to_the_tables_quartiles():
    study = pmfi.study.rehearse(MODEL, DATA, ["fi"])
    assert_allclose(study.dose, DATA["A"].quantile([0.25, 0.75]))
    assert not study.run(2, workers=1)["failed"].any()
    stated = pmfi.study.rehearse(MODEL, DATA, ["fi"], dose=np.array([1, 3]))
    assert "of the dose 3 against 1." in rehearsal_page(stated.run(2, workers=1))
