"""An estimator, an endpoint and a family each take one entry in one table."""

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
from pmfi.effects.endpoints import ENDPOINTS, Endpoint
from pmfi.effects.estimators import ESTIMATORS, Estimator
from pmfi.graph.joint import Domain
from pmfi.model.families import FAMILIES, Family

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


@pytest.fixture
def exceedance(monkeypatch):
    endpoint = Endpoint(
        "the chance that {outcome} exceeds each time",
        suits=lambda family: family == "poisson",
        observed=lambda value, time: 1.0 * (value > time),
        expected=None,
        times=(0.0, 2.0),
    )
    monkeypatch.setitem(ENDPOINTS, "exceedance", endpoint)


def test_an_added_estimator_gives_its_own_formula(squared_weights):
    table = counts()
    wanted = smf.wls("Y ~ A", table, weights=weights(table) ** 2).fit().params["A"]
    found = pmfi.fit(model("poisson"), table).summary().estimate["squared"]
    assert found == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("method", ["fi", "robust", MI])
def test_an_added_estimator_is_published(squared_weights, method, tmp_path, monkeypatch):
    fit = pmfi.fit(model("poisson"), counts(0.2), method, seed=1)
    assert fit.summary().se["squared"] > 0
    assert "squared: squared inverse weights" in published(fit, tmp_path, monkeypatch)


def test_an_added_estimator_is_compared_and_drawn(squared_weights):
    found = pmfi.compare(model("poisson"), counts(0.2), "fi", estimators="squared", seed=1)
    assert list(found["estimator"]) == ["squared"]
    assert pmfi.plot.forest(found).axes


def test_an_added_endpoint_is_averaged_at_each_time(exceedance):
    table = counts()
    fit = pmfi.fit(model("poisson"), table)
    for time in (0.0, 2.0):
        rows = table.assign(over=1.0 * (time < table.Y))
        wanted = smf.wls("over ~ A", rows, weights=weights(table)).fit().params
        assert fit.summary().estimate["hajek", time] == pytest.approx(wanted["A"], abs=1e-6)
        found = fit.means("hajek").estimate.sel(time=time, arm="control").item()
        assert found == pytest.approx(wanted["Intercept"], abs=1e-6)
    with pytest.raises(pmfi.ModelError, match="mean of the chance that Y exceeds"):
        fit.effect("aipw")


def test_an_added_endpoint_with_an_expectation_gets_every_estimator(monkeypatch):
    def doubled(value, time):
        return 2 * value + 1

    table = counts(0.2)
    plain = pmfi.fit(model("poisson"), table, seed=1).summary().drop("ipw")
    endpoint = Endpoint("twice {outcome} and one", lambda _: True, doubled, doubled)
    monkeypatch.setitem(ENDPOINTS, "doubled", endpoint)
    found = pmfi.fit(model("poisson"), table, seed=1).summary().drop("ipw")
    assert_allclose(found[["estimate", "se"]], 2 * plain[["estimate", "se"]], rtol=1e-6)


@pytest.mark.parametrize("method", ["fi", "robust", MI])
def test_an_added_endpoint_is_published(exceedance, method, tmp_path, monkeypatch):
    fit = pmfi.fit(model("poisson"), counts(0.2), method, seed=1)
    assert fit.summary().index.names == ["estimator", "time"]
    page = published(fit, tmp_path, monkeypatch)
    assert "on the chance that Y exceeds each time" in page
    assert ">Time</th>" in page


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
