"""A time to an event, through every method, on odd tables, and under wrong models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from typer.testing import CliRunner

import pmfi
from pmfi.cli import app
from pmfi.effects.nuisance import JointNuisance
from pmfi.effects.resampling import refit
from pmfi.effects.survival.target import SurvivalMeans

MEASURES = ["risk", "rmst", "time_lost", "hazard_ratio"]


def cohort(n=600, **options):
    return pmfi.datasets.simulate_survival(n, seed=0, **options)


def model(**options):
    options = {"time": "years", "event": 1} | options
    return pmfi.Model.from_columns("A", "status", ["x1", "x2"], **options)


@pytest.fixture(scope="module")
def fit():
    return pmfi.fit(model(), cohort(), seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cox", "stratified_weibull"])
@pytest.mark.parametrize("measure", ["rmst", "hazard_ratio"])
def test_the_sandwich_is_the_derivative_in_the_weights(measure, family):
    """With two clusters, a standard error is the slope as weight moves from one to the other."""
    data = cohort(400, arms=3).assign(half=np.arange(400) % 2)
    data["years"] = np.where(data.x1 > 0, np.ceil(data.years), data.years)
    stated = model(reference=0, families={"status": family})
    options = {"at": 4, "measure": measure, "estimand": "ato", "scale": "ratio"}
    fit = pmfi.fit(stated, data, design=pmfi.Design(cluster="half"), seed=1)
    live, step, sides = fit._estimation.model.result, 1e-3, 2.0 * data.half.to_numpy() - 1
    likelihood, solution, _ = live.analysis.integrated
    target = replace(SurvivalMeans.of(live.target, live.prepared, measure, (4.0,)), estimand="ato")
    # Each estimator has three means and two differences.
    up, down = (
        refit(likelihood, JointNuisance(), solution.parameters, 1 + move * sides, target)[
            :-1
        ].reshape(4, 5)[:, :3]
        for move in (step, -step)
    )
    slopes = (np.log(up[:, 1:] / up[:, :1]) - np.log(down[:, 1:] / down[:, :1])) / (2 * step)
    usual = pmfi.fit(stated, data, seed=1).summary(**options).log_se.to_numpy()
    assert_allclose(
        fit.summary(**options).log_se / usual, np.abs(slopes).ravel() / usual, atol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["robust", pmfi.MI(10, sampler="laplace")])
def test_other_methods_agree(fit, method):
    other = pmfi.fit(model(), cohort(), method, seed=1)
    for measure in ("risk", "hazard_ratio"):
        found, expected = (item.summary(at=4, measure=measure) for item in (other, fit))
        assert (abs(found.estimate - expected.estimate) < 0.4 * expected.se).all()
        assert_allclose(found.se, expected.se, rtol=0.15)


def test_complete_cases_are_the_complete_rows():
    found = pmfi.fit(model(), cohort(), "complete_case").summary(at=4)
    assert_allclose(found, pmfi.fit(model(), cohort().dropna()).summary(at=4), rtol=1e-5)


def test_row_order_time_units_and_labels_change_nothing(fit):
    data = cohort().iloc[::-1]
    names = data.status.map({0: "alive", 1: "relapse", 2: "death"})
    other = pmfi.fit(
        model(event="relapse", censored="alive"),
        data.assign(years=365 * data.years, status=names),
        seed=1,
    )
    for measure, factor in zip(MEASURES, (1, 365, 365, 1), strict=True):
        found, expected = (
            other.summary(at=4 * 365, measure=measure),
            fit.summary(at=4, measure=measure),
        )
        assert (abs(found.estimate / factor - expected.estimate) < 0.01 * expected.se).all()
    assert "on the risk of the event “relapse” by 2,500 " in " ".join(repr(other).split())


def test_a_time_has_one_answer_whatever_others_are_asked_for(fit):
    assert_allclose(fit.means(at=[1, 4]).estimate.sel(time=4), fit.means(at=4).estimate, rtol=1e-9)


def test_spellings_of_a_status_agree():
    data = cohort(300).eval("died = status > 0").eval("code = died * 1 + 1")
    expected = None
    for left in ("Surv(years, died)", "Surv(years, code)", "Surv(event = code == 2, time = years)"):
        found = pmfi.fit(pmfi.Model.from_formulas("A ~ x1", f"{left} ~ A + x1"), data).summary()
        expected = found if expected is None else expected
        pd.testing.assert_frame_equal(found, expected)


def test_without_censoring_a_risk_is_that_of_a_binary_outcome():
    data = cohort().query("status > 0").assign(Y=lambda d: (d.status == 1) & (d.years <= 2))
    stated = pmfi.Model.from_formulas(
        "A ~ x1", "Surv(years, status) ~ A + x1", event=1, censored=[]
    )
    found = pmfi.fit(stated, data).effect("hajek", at=2)
    expected = pmfi.fit(pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1"), data).effect("hajek")
    assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], rtol=1e-6)


def test_subgroups_are_those_of_the_split_table():
    data = cohort(full=True).assign(g=np.arange(600) % 2)
    stated = pmfi.Model.from_formulas("A ~ g * x1", "Surv(years, status) ~ A * g + x1", event=1)
    alone = pmfi.Model.from_formulas("A ~ x1", "Surv(years, status) ~ A + x1", event=1)
    for measure in ("risk", "hazard_ratio"):
        found = pmfi.fit(stated, data).effect("hajek", at=4, by="g", measure=measure).sel(group=1)
        expected = pmfi.fit(alone, data.query("g == 1")).effect("hajek", at=4, measure=measure)
        assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], rtol=2e-3)


def crossing(n=3000):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n)
    a = rng.binomial(1, expit(0.5 * x))
    wait = (rng.exponential(size=n) / np.exp(0.5 * x)) ** np.where(a, 1 / 2, 1 / 0.7)
    lost = rng.exponential(3 / np.exp(0.8 * x))
    return pd.DataFrame({"x": x, "A": a, "t": np.minimum(wait, lost), "d": wait < lost})


def test_crossing_hazards_are_noticed_and_aipw_and_the_remedy_are_right():
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    truth = np.average(
        np.exp(-(0.3**0.7) * np.exp(nodes / 2)) - np.exp(-(0.3**2) * np.exp(nodes / 2)),
        weights=weights,
    )
    with pytest.warns(pmfi.PmfiWarning, match="hazard ratio of 'A' rises with time"):
        wrong = pmfi.fit(pmfi.Model.from_formulas("A ~ x", "Surv(t, d) ~ A + x"), crossing())
    right = pmfi.fit(pmfi.Model.from_formulas("A ~ x", "Surv(t, d) ~ strata(A) + x"), crossing())
    errors = [
        abs(x.summary(at=0.3).estimate - truth) / x.summary(at=0.3).se for x in (wrong, right)
    ]
    assert errors[0]["regression"] > 5 and errors[0]["aipw"] < 3
    assert (errors[1][["aipw", "regression"]] < 3).all()
    (axes,) = wrong.diagnostics.plot("hazards").axes
    labels = [label.get_text() for label in axes.get_yticklabels()]
    trends = dict(zip(labels, axes.lines[-1].get_xdata(), strict=True))
    assert trends["A"] > 5 > abs(trends["x"])


def test_thin_follow_up_is_warned_of(fit):
    with pytest.warns(pmfi.PmfiWarning, match="Only 0 of the controls are still followed"):
        fit.effect(at=20)
    with pytest.warns(pmfi.PmfiWarning, match=r"have only \d events by years = 0.05"):
        fit.effect(at=0.05)


def test_rows_without_an_outcome_and_rare_competing_events_are_noted():
    data = cohort()
    data.loc[data.index[data.status == 2][3:], "status"] = 0
    data.loc[590:, "years"] = np.nan
    found = pmfi.fit(model(), data, seed=1)
    notes = " ".join(found.info["notes"])
    assert "10 rows lack 'years'" in notes and "so its coefficients are shrunk" in notes
    expected = pmfi.fit(model(), data[:590], seed=1).summary(at=4)
    assert (abs(found.summary(at=4).estimate - expected.estimate) < 0.1 * expected.se).all()


@pytest.mark.slow
def test_it_is_saved_reported_compared_and_studied(fit, tmp_path):
    fit.effect(at=[2, 3], variance=pmfi.Jackknife(5, workers=1))
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and loaded.means().identical(fit.means())
    for options in ({"measure": "hazard_ratio"}, {"at": [2, 3], "variance": pmfi.Jackknife(5)}):
        pd.testing.assert_frame_equal(loaded.summary(**options), fit.summary(**options))
    loaded.report(tmp_path / "report.html", measure="rmst")
    assert "Aalen–Johansen" in (tmp_path / "report.html").read_text("utf-8")
    expected = fit.effect(at=4).estimate.item()
    compared = pmfi.compare(model(), cohort(), ["fi", "mean"], at=4, seed=1)
    assert compared.estimate.sel({"method": "fi", "estimator": "aipw"}) == expected
    (axes,) = pmfi.plot.forest(compared).axes
    (points,) = (line for line in axes.lines if line.get_label() == "aipw")
    assert points.get_xdata()[0] == expected and "by 4 years" in axes.get_xlabel()
    moved = pmfi.sensitivity(model(), cohort(), "x2", coefficients=[0], at=4, seed=1)
    assert moved.estimate.item() == pytest.approx(expected, abs=1e-3)

    def generate(rng):
        table = cohort()
        table.attrs["truth"] = 0.0
        return table

    study = pmfi.study.Study(generate, model(), truth="truth", at=4)
    assert study.run(1, workers=1, progress=False).estimate.item() == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.slow
def test_one_command_goes_from_a_file_to_curves(fit, tmp_path):
    cohort().to_csv(tmp_path / "cohort.csv", index=False)
    flags = (
        "--treatment A --outcome status --time years --event 1 --confounders x1,x2 --seed 1 --at 4"
    )
    files = ["--export-curves", str(tmp_path / "c.csv"), "--plot-curves", str(tmp_path / "c.png")]
    result = CliRunner().invoke(
        app, ["estimate", str(tmp_path / "cohort.csv"), *flags.split(), *files]
    )
    assert result.exit_code == 0 and "by 4 years" in result.stdout
    assert_allclose(
        pd.read_csv(tmp_path / "c.csv").estimate, fit.means().estimate.values.ravel(), atol=1e-9
    )


@pytest.mark.parametrize(
    "options, change, message",
    [
        ({}, {"years": lambda d: d.years.mask(d.index == 7, -1)}, "negative in row 7"),
        ({"event": None}, {}, "Name the event"),
        ({}, {"status": lambda d: d.status + 1}, "means censored with censored="),
        ({"censored": 1}, {}, "both event= and censored="),
        ({"censored": "alive"}, {}, "no value 'alive'"),
        ({"families": {"status": "gamma"}}, {}, "takes one of 'cox'"),
        ({"families": {"x2": "weibull"}}, {}, "does not suit 'x2'"),
        ({"time": "x1"}, {}, "another role"),
        ({}, {"status": lambda d: d.years}, "not swapped"),
    ],
)
def test_bad_follow_up_is_explained(options, change, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.fit(model(**options), cohort(100).assign(**change))


def test_what_has_no_meaning_is_refused_by_name(fit, gaussian):
    plain = pmfi.fit(
        pmfi.Model.from_columns("A", "Y", ["x1"]), gaussian.assign(Y=gaussian.x1 + gaussian.x3)
    )
    for call, message in (
        (lambda: plain.effect(at=1), "for a time to an event"),
        (lambda: fit.effect(at=-1), "a time from 0"),
        (lambda: fit.effect(measure="rmst", scale="odds_ratio"), "has no odds"),
        (lambda: fit.effect(measure="uncensored"), "graph's censored outcome"),
        (lambda: fit.means(measure="hazard_ratio"), "no hazard ratio of its own"),
        (lambda: fit.posterior_effect(), "not offered for a time"),
        (lambda: pmfi.Model.from_formulas("A ~ x", "Surv(a, b, c) ~ A"), "Late entry"),
    ):
        with pytest.raises(pmfi.PmfiError, match=message):
            call()
