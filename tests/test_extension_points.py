"""An estimator and a family each take one entry in one table, and a nuisance one small class."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi.effects.estimators import ESTIMATORS, Estimator
from pmfi.effects.nuisance import JointNuisance, Nuisance
from pmfi.fitting.inputs import read_input
from pmfi.fitting.pipeline import fit_input
from pmfi.graph.joint import Domain
from pmfi.model.formula.families import FAMILIES, Family

MI = pmfi.MI(5, sampler="laplace")


def counts(missing=0.0):
    rng, n = np.random.default_rng(0), 800
    x, z = rng.normal(size=(2, n))
    treated = rng.binomial(1, expit(0.5 * x + 0.3 * z))
    outcome = rng.poisson(np.exp(0.3 * x + 0.2 * z + 0.4 * treated))
    x = np.where(rng.random(n) < missing, np.nan, x)
    return pd.DataFrame({"x": x, "z": z, "A": treated, "Y": outcome})


def model(family):
    return pmfi.Model.from_formulas("A ~ x + z", "Y ~ A + x + z", families={"Y": family})


def weights(table):
    chance = smf.logit("A ~ x + z", table).fit(disp=0).predict()
    return np.where(table.A, 1 / chance, 1 / (1 - chance))


def published(fit, tmp_path, monkeypatch):
    """The report, once the saved fit has given the same without the added entry."""
    summary, printed = fit.summary(), repr(fit)
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.undo()
    loaded = pmfi.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), summary, check_exact=True)
    assert repr(loaded) == printed
    loaded.report(tmp_path / "again.html")
    with xr.open_dataset(tmp_path / "fit.nc") as file:
        assert_allclose(file["estimate"].sel(estimand="ate").values.ravel(), summary.estimate)
    return (tmp_path / "report.html").read_text()


@pytest.fixture
def squared_weights(monkeypatch):
    def ratio(arm):
        return arm.weight * arm.weight * arm.outcome, arm.weight * arm.weight

    monkeypatch.setitem(ESTIMATORS, "squared", Estimator("squared inverse weights", ratio))


def test_an_added_estimator_gives_its_own_formula(squared_weights):
    table = counts()
    wanted = smf.wls("Y ~ A", table, weights=weights(table) ** 2).fit().params["A"]
    found = pmfi.fit(model("poisson"), table).summary().estimate["squared"]
    assert found == pytest.approx(wanted, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", MI])
def test_an_added_estimator_is_published(squared_weights, method, tmp_path, monkeypatch):
    fit = pmfi.fit(model("poisson"), counts(0.2), method, seed=1)
    assert fit.summary().se["squared"] > 0
    assert "Squared: squared inverse weights" in published(fit, tmp_path, monkeypatch)


def test_an_added_estimator_is_compared_and_drawn(squared_weights):
    found = pmfi.compare(model("poisson"), counts(0.2), "fi", estimators="squared", seed=1)
    assert list(found["estimator"]) == ["squared"]
    [point] = [
        line for line in pmfi.plot.forest(found).axes[0].lines if line.get_label() == "squared"
    ]
    assert point.get_xdata() == pytest.approx([found["estimate"].item()])


@pytest.mark.slow
def test_an_added_family_is_fitted_and_published(tmp_path, monkeypatch):
    def variable(name, predictor, size):
        return pm.Exponential(name, pt.exp(-predictor), size=size)

    family = Family(variable, lambda values: (np.log(values.mean()), 1.0), Domain(lower=0.0))
    monkeypatch.setitem(FAMILIES, "exponential", family)
    table = counts()
    table["Y"] = np.random.default_rng(1).exponential(np.exp(0.3 * table.x + 0.4 * table.A))
    with warnings.catch_warnings(action="ignore"):
        gamma = sm.families.Gamma(sm.families.links.Log())
        wanted = smf.glm("Y ~ A + x + z", table, family=gamma).fit()
    effect = np.mean(wanted.predict(table.assign(A=1)) - wanted.predict(table.assign(A=0)))
    fit = pmfi.fit(model("exponential"), table)
    assert fit.summary().estimate["regression"] == pytest.approx(effect, abs=1e-5)
    assert "[exponential]" in published(fit, tmp_path, monkeypatch)


def curved(missing=0.0):
    """A table whose treatment and outcome both follow z², which the model's formulas lack."""
    rng, n = np.random.default_rng(0), 1500
    x, z = rng.normal(size=(2, n))
    treated = rng.binomial(1, Known.chance(x, z))
    outcome = Known.mean(x, z, treated) + rng.normal(size=n)
    x = np.where(rng.random(n) < missing, np.nan, x)
    return pd.DataFrame({"x": x, "z": z, "A": treated, "Y": outcome})


class Known(Nuisance):
    """A `Nuisance` from outside pmfi, which knows how `curved` was made."""

    @staticmethod
    def chance(x, z):
        return expit(0.3 * x + 1.5 * np.tanh(z**2) - 0.8)

    @staticmethod
    def mean(x, z, arm):
        return 0.3 * x + 2 * np.tanh(z**2) + arm * (1 + 0.3 * z)

    @property
    def models(self):
        return {"A": ("A as it was assigned", "known"), "Y": ("Y as it was drawn", "known")}

    def predict_propensities(self, rows):
        chance = self.chance(rows.columns["x"], rows.columns["z"])
        return 1 - chance, chance

    def predict_means(self, rows):
        return tuple(self.mean(rows.columns["x"], rows.columns["z"], arm) for arm in (0, 1))


def fit_with(nuisance, table, method="fi"):
    return fit_input(read_input(model("gaussian"), table), method, nuisance, seed=1)


def aipw_terms(rows):
    chance, (low, high) = (
        Known.chance(rows.x, rows.z),
        (Known.mean(rows.x, rows.z, k) for k in (0, 1)),
    )
    return high - low + np.where(rows.A, (rows.Y - high) / chance, (low - rows.Y) / (1 - chance))


@pytest.mark.slow
def test_a_nuisance_from_outside_gives_aipw_balance_and_a_report(tmp_path, monkeypatch):
    table = curved()
    fit, terms = fit_with(Known(), table), aipw_terms(table)
    assert fit.effect("aipw")["estimate"] == pytest.approx(terms.mean(), abs=1e-10)
    assert fit.effect("aipw")["se"] == pytest.approx(terms.sem(), rel=1e-8)
    assert fit.effect(variance=pmfi.Jackknife(1500, workers=1))["se"] == pytest.approx(terms.sem())

    chance = Known.chance(table.x, table.z)
    weight = np.where(table.A, 1 / chance, 1 / (1 - chance))
    assert_allclose(fit.unit_weights(), np.c_[chance, weight])
    wanted = smf.wls("x ~ 0 + C(A)", table, weights=weight).fit().params
    assert_allclose(fit.diagnostics.balance()["average"].sel(weighting="after", term="x"), wanted)

    page = published(fit, tmp_path, monkeypatch)
    assert (
        "A as it was assigned  [known]" in page
        and f"effect of A (1 versus 0) on Y is a mean difference of {terms.mean():.3f}" in page
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", MI, "complete_case"], ids=str)
def test_a_nuisance_from_outside_serves_every_method(method, tmp_path, monkeypatch):
    table = curved(0.2)
    fit = fit_with(Known(), table, method)
    effect, rows = fit.effect("aipw"), fit.imputed()
    correction = fit.info["details"].get("correction", 0.0)
    wanted = np.average(aipw_terms(rows), weights=rows.weight) + correction
    assert effect["estimate"] == pytest.approx(wanted, abs=1e-3 if correction else 1e-10)
    assert abs(effect["estimate"] - 1) < 3 * effect["se"]
    # The joint model's own predictions miss the curve.
    with pytest.warns(pmfi.PmfiWarning, match="The models lack the term"):
        assert pmfi.fit(model("gaussian"), table, method, seed=1).effect()["lower"] > 1
    assert "Y as it was drawn" in published(fit, tmp_path, monkeypatch)


class KnownAssignment(Known):
    """A trial's propensity, with the joint model's outcome."""

    @property
    def models(self):
        return {"A": super().models["A"]}

    def predict_means(self, rows):
        return JointNuisance().predict_means(rows)


def test_a_nuisance_may_leave_a_part_to_the_joint_model_with_its_uncertainty():
    table = curved()
    found = fit_with(KnownAssignment(), table).effect("regression")
    wanted = smf.ols("Y ~ A + x + z", table).fit(cov_type="HC0")
    assert found["estimate"] == pytest.approx(wanted.params["A"], abs=1e-8)
    assert found["se"] == pytest.approx(wanted.bse["A"], rel=1e-3)
