"""Three arms or more. tests/effects/test_survival_as_in_r.py holds their weights to R's."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi

NAMES = np.array(["usual care", "drug", "surgery"])


def trial(n=900, missing=True):
    rng = np.random.default_rng(0)
    data = pmfi.datasets.simulate_survival(n, seed=rng, arms=3, full=True)
    y = data.x1 + data.x2 + np.array([0, 1, -0.5])[data.A] + rng.normal(size=n)
    lost = (rng.random(n) < expit(-1 + 0.4 * y)) & missing
    return data.assign(Y=y, x2=data.x2.mask(lost), code=data.A, A=NAMES[data.A], g=np.arange(n) % 2)


def model(**options):
    return pmfi.Model.from_columns("A", "Y", ["x1", "x2", "g"], **{"reference": NAMES[0]} | options)


@pytest.fixture(scope="module")
def fit():
    return pmfi.fit(model(), trial(), seed=1)


def test_contrasts_their_covariance_and_the_joint_test_are_those_of_least_squares():
    data = trial(missing=False)
    stated = pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1 + x2", reference="drug")
    with pytest.warns(pmfi.PmfiWarning, match="Poor balance"):
        fit = pmfi.fit(stated, pd.concat([data] * 3))
    peer = smf.ols("Y ~ A + x1 + x2", pd.concat([data] * 3)).fit(cov_type="HC0")
    found, scale = fit.effect("regression", covariance=True), 2700 / 2699
    assert found.arm.values.tolist() == ["surgery", "usual care"]
    assert_allclose(found.estimate, peer.params[1:3], atol=1e-6)
    assert_allclose(found.covariance, peer.cov_params().iloc[1:3, 1:3] * scale, rtol=1e-4)
    wald = peer.wald_test(np.eye(5)[1:3], use_f=True, scalar=True)
    assert fit.test("regression").statistic == pytest.approx(wald.statistic / scale, rel=1e-4)
    pair = fit.effect("regression", arm="usual care", reference="surgery")
    expected = peer.t_test([0, -1, 1, 0, 0])
    assert_allclose([pair.estimate, pair.se], [expected.effect[0], expected.sd[0, 0]], rtol=1e-3)


def test_another_reference_is_a_relabelling(fit):
    other = pmfi.fit(model(reference="surgery", treated="drug"), trial(), seed=1)
    for options, named in (
        ({}, {}),
        ({"estimand": "att"}, {"treated": "drug"}),
        ({"estimand": "atc"}, {}),
    ):
        found = fit.summary(reference="surgery", **options, **named).sort_index()
        assert_allclose(
            found.iloc[:, :2], other.summary(**options).sort_index().iloc[:, :2], atol=1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["robust", pmfi.MI(10, sampler="laplace")])
def test_other_methods_agree(fit, method):
    other = pmfi.fit(model(), trial(), method, seed=1)
    found, expected = other.summary(estimand="ato"), fit.summary(estimand="ato")
    assert (abs(found.estimate - expected.estimate) < 0.5 * expected.se).all()
    assert_allclose(found.se, expected.se, rtol=0.2)
    assert other.test().p_value < 1e-6 < other.test(by="g").p_value
    if method != "robust":
        assert other.posterior_effect().effect.dims == ("chain", "draw", "arm")


@pytest.mark.slow
def test_the_jackknife_agrees_with_the_sandwich():
    fit = pmfi.fit(model(), trial(400), seed=1)
    found = fit.summary(variance=pmfi.Jackknife(400, workers=1), clip=0.1)
    assert_allclose(found.se, fit.summary(clip=0.1).se, rtol=0.12)


def test_an_estimating_function_sees_every_arm(fit):
    def hajek(theta, rows, fitted):
        return (rows.A == "surgery") / fitted.propensity["surgery"] * (rows.Y - theta[0])

    found, expected = fit.solve(hajek, 0.0), fit.means("hajek").sel(arm="surgery")
    assert_allclose(
        [found.estimate.item(), found.se.item()], [expected.estimate, expected.se], rtol=1e-4
    )


def test_a_hand_written_multinomial_logit_is_the_formulas():
    with pm.Model() as graph:
        x1 = pm.Data("x1", np.zeros(900))
        a, b = pm.Normal("a", 0, 5, shape=(2, 2)), pm.Normal("b", 0, 5, shape=4)
        first, second = a[0, 0] + a[0, 1] * x1, a[1, 0] + a[1, 1] * x1
        logits = pt.stack([pt.zeros_like(first), first, second], axis=1)
        arm = pm.Categorical("code", logit_p=logits, shape=x1.shape)
        pm.Normal("Y", b[arm] + b[3] * x1, pm.HalfNormal("s", 3), shape=x1.shape)
    own = pmfi.fit(pmfi.Model.from_pymc(graph, "code", "Y", reference=0), trial())
    stated = pmfi.Model.from_formulas("code ~ x1", "Y ~ code + x1", reference=0)
    assert_allclose(own.summary(), pmfi.fit(stated, trial()).summary(), atol=1e-4)


def test_balance_and_overlap_cover_every_pair(fit):
    data, found = trial(), fit.diagnostics.balance()
    means, spread = data.groupby("A").x1.mean(), np.sqrt(data.groupby("A").x1.var().mean())
    before = found.sel(weighting="before", term="x1")
    assert before.pair_smd.sel(pair="surgery vs drug") == pytest.approx(
        (means.surgery - means.drug) / spread
    )
    assert abs(before.smd) == pytest.approx(np.ptp(means) / spread)
    assert (abs(found.smd.sel(weighting="after")) < 0.1).all()
    assert_allclose(fit.diagnostics.overlap().share.sum("propensity"), 1)


def test_the_plots_show_every_arm(fit):
    checks = fit.diagnostics
    shares, panels = checks.overlap(), checks.plot("overlap").axes
    for place, arm in enumerate(shares.chance_of.values):
        for panel, name in zip(panels[2 * place :], ("share", "weighted_share"), strict=False):
            assert arm in panel.get_xlabel()
            drawn = [steps.get_data().values for steps in panel.patches]
            assert_allclose(drawn, shares[name].sel(chance_of=arm))
    ranks = [line.get_ydata() for line in checks.plot("overimputation").axes[1].lines[1:]]
    assert_allclose(ranks, checks.overimputation().rank_share.squeeze("column"))
    legend = checks.plot("missingness").axes[0].get_legend()
    assert len(legend.get_texts()) == 3
    assert "largest between two arms" in checks.plot("balance").axes[0].get_xlabel()
    path = checks.plot("stability").axes[0].lines[0]
    assert_allclose(path.get_ydata(), checks.stability().estimate)


@pytest.mark.slow
def test_it_is_saved_reported_and_compared(fit, tmp_path):
    options = {"estimand": "att", "treated": "surgery", "by": "g"}
    expected = fit.summary(**options)
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and "no difference between arms" in repr(fit)
    pd.testing.assert_frame_equal(loaded.summary(**options), expected)
    assert loaded.diagnostics.overlap().identical(fit.diagnostics.overlap())
    loaded.report(tmp_path / "report.html", **options)
    assert "among those in the arm surgery" in (tmp_path / "report.html").read_text("utf-8")
    compared = pmfi.compare(model(), trial(), ["fi", "complete_case"], seed=1)
    assert len(pmfi.plot.forest(compared).axes[0].get_yticks()) == 4


def test_bad_arms_are_explained(fit, gaussian):
    two = pmfi.fit(
        pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"], reference=1), gaussian, seed=1
    )
    assert two.effect().estimate < 0 and "arm" not in two.effect().coords
    for call, message in (
        (lambda: pmfi.fit(model(reference=None), trial()), "name that one with reference="),
        (lambda: pmfi.fit(model(reference="usual"), trial()), "Did you mean 'usual care'"),
        (lambda: fit.effect(estimand="att"), "which is the treated one"),
        (lambda: fit.effect(treated="drug"), "Add estimand='att'"),
        (lambda: fit.effect(arm="usual care"), "is the reference"),
        (lambda: two.effect(arm=1), "three arms or more"),
        (lambda: pmfi.sensitivity(model(), trial(), "x2"), "Choose one arm"),
    ):
        with pytest.raises(pmfi.PmfiError, match=message):
            call()


def test_an_empty_list_of_estimators_gives_no_effect_and_no_test():
    table = pmfi.datasets.simulate_survival(300, seed=1, arms=3)
    found = pmfi.fit(pmfi.Model.from_columns("A", "x1", [], reference=0), table, seed=1)
    assert found.effect([]).sizes == {"estimator": 0, "arm": 2}
    with pytest.raises(pmfi.OptionError, match="empty"):
        found.test([])
