"""Warnings of rare troubles, each raised by a table that has the trouble."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dateutil.tz import tzlocal
from scipy.special import expit

import pmfi
from pmfi.imputation import solvers

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


@pytest.fixture
def data():
    return pmfi.datasets.simulate(400, seed=0)


@pytest.fixture
def full():
    return pmfi.datasets.simulate(400, seed=0, full=True)


def warned(function, *arguments, **options):
    """A call's result, and the text of its warnings. One trouble often brings others."""
    with pytest.warns(pmfi.PmfiWarning) as caught:
        result = function(*arguments, **options)
    return result, "\n".join(str(item.message) for item in caught)


def said(model, data, method="fi", **options):
    return warned(pmfi.fit, model, data, method, seed=0, **options)[1]


def test_a_perfectly_predicted_treatment(data):
    data["A"] = (data["x1"] > -0.5).astype(int)
    assert "The treatment is perfectly predicted in some rows" in said(MODEL, data)


def test_an_arm_in_few_clusters(data):
    data["site"] = np.where(data["A"] == 1, data.index % 3, 3 + data.index % 20)
    text = said(MODEL, data, design=pmfi.Design(cluster="site"))
    assert "the treated with an outcome lie in only 3 of the design's clusters" in text


def test_a_coefficient_that_no_observed_value_identifies(full):
    # Too close to x1 to tell their coefficients apart, yet not exactly aliased with it.
    full["copy"] = full["x1"] + 1e-5 * full["x2"]
    with pm.Model() as graph:
        x1, copy = pm.Data("x1", full["x1"]), pm.Data("copy", full["copy"])
        b = pm.Flat("b", shape=5)
        treated = pm.Bernoulli("A", logit_p=b[0] * x1)
        pm.Normal("Y", b[1] + b[2] * x1 + b[3] * copy + b[4] * treated, 2)
    text = said(pmfi.Model.from_pymc(graph, "A", "Y"), full)
    assert "cannot identify 'b[2]', 'b[3]', so effects that depend on them are arbitrary" in text


def test_a_threshold_in_a_rating_that_is_imputed_as_continuous(data):
    data["x2"] = data["x2"].round().clip(-2, 2)
    model = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ A * (x1 + x2) + x3 + I(x2 > 0)")
    assert "'x2' is imputed as continuous and has few values" in said(model, data)


def test_a_heap_in_a_column_with_a_custom_density(data):
    data["x2"] = data["x2"].clip(lower=0)
    with pm.Model() as graph:
        b = pm.Normal("b", 0, 10, shape=5)
        x2 = pm.CustomDist("x2", b[0], logp=lambda value, mean: -((value - mean) ** 2) / 2)
        treated = pm.Bernoulli("A", logit_p=b[1] * x2)
        pm.Normal("Y", b[2] + b[3] * x2 + b[4] * treated, 2)
    text = said(pmfi.Model.from_pymc(graph, "A", "Y"), data)
    assert f"yet {(data['x2'] == 0).sum()} of its values equal 0" in text


def test_rows_of_a_kind_in_which_a_column_is_never_seen(full):
    full["x2"] = full["x2"].mask(full["x1"] > 0)
    text = said(MODEL, full, "robust")
    assert "lack 'x2' and are of a kind in which it is hardly ever seen" in text


def test_replicates_that_fail(full):
    # A replicate that leaves out the only treated row of a subgroup has no effect there.
    full["group"] = (full.index < 30).astype(int)
    full.loc[full["group"] == 1, "A"] = [1] + [0] * 29
    model = pmfi.Model.from_formulas("A ~ x1 + group", "Y ~ A + x1 + x2 + x3 + group")
    fit = pmfi.fit(model, full, seed=0)
    effect, text = warned(fit.effect, "hajek", by="group", variance=pmfi.Jackknife(10))
    assert "1 of 10 resampling replicates failed and are left out" in text
    assert effect.attrs["failed_replicates"] == 1


def test_a_fast_posterior_that_is_far_from_normal():
    # There are nearly as many parameters as rows.
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(9)]
    data = pd.DataFrame(rng.normal(size=(40, 10)), columns=[*names, "Y"]).assign(A=[0, 1] * 20)
    data.loc[:19, "x0"] = np.nan
    text = said(pmfi.Model.from_columns("A", "Y", names), data, pmfi.MI(5, sampler="laplace"))
    assert "The fast posterior is unreliable here (Pareto k" in text


@pytest.fixture
def oscillating():
    """An outcome that follows a fast wave in the missing value, so its posterior has many modes."""
    rng = np.random.default_rng(0)
    x, treated = rng.normal(size=100), rng.integers(2, size=100)
    outcome = treated + np.sin(2000 * x) + rng.normal(scale=0.001, size=100)
    data = pd.DataFrame({"x": np.where(np.arange(100) < 30, np.nan, x), "A": treated, "Y": outcome})
    return pmfi.Model.from_formulas("A ~ x", "Y ~ A + sin(2000 * x)"), data


def test_an_integration_error_that_refining_cannot_cure(oscillating):
    assert "Do not use it: the observed values barely identify the model" in said(*oscillating)


def test_an_integration_error_in_the_posterior(oscillating):
    text = said(*oscillating, pmfi.MI(5, sampler="laplace"))
    assert "The posterior has an integration error of about" in text


def test_draws_whose_weights_have_a_heavy_tail(data):
    def narrow(rows, draws, rng):
        scores = rng.normal(size=(len(rows), draws))
        return pmfi.Draws({"x2": centre[rows.index, None] + 0.15 * scores}, -(scores**2) / 2)

    centre = pmfi.datasets.simulate(400, seed=0, full=True)["x2"].to_numpy()
    text = said(MODEL, data, pmfi.FI(draws=200, proposal=narrow))
    assert "Poor fractional weights: Pareto k is above 0.7" in text


def test_a_coefficient_of_missingness_at_which_the_fit_fails(data):
    result, text = warned(pmfi.sensitivity, MODEL, data, "x2", [0, 1e308], seed=0)
    assert "[coefficient 1e+308] There is no estimate." in text
    assert result["estimate"].isnull().values.tolist() == [False, True]


@pytest.fixture
def local_zone():
    """The computer's own zone, set to one with summer time. Python knows no name for it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "EST5EDT,M3.2.0,M11.1.0")
        time.tzset()
        yield tzlocal()
    time.tzset()


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="Windows cannot change the zone")
def test_a_time_zone_without_a_name(data, local_zone, tmp_path):
    data.index = pd.date_range("2020-03-01", periods=len(data), tz=local_zone)
    fit = pmfi.fit(MODEL, data, seed=0)
    with pytest.warns(pmfi.PmfiWarning, match="no standard name, so the rows' times are saved in"):
        fit.save(tmp_path / "fit.nc")
    assert (pmfi.load(tmp_path / "fit.nc").imputed().index == fit.imputed().index).all()


@pytest.fixture
def stall(monkeypatch):
    """Once called, it makes each search end unconverged. No small table fails only so late."""
    newton = solvers.newton

    def stalled(*arguments, **options):
        return replace(newton(*arguments, **options), converged=False)

    return lambda: monkeypatch.setattr(solvers, "newton", stalled)


def test_a_finer_support_on_which_the_fit_does_not_converge(data, stall):
    def share_above_one(theta, rows, fitted):
        return [expit(50 * (rows["x2"] - 1)) - theta[0]]

    fit = pmfi.fit(MODEL, data, seed=0)
    stall()
    _, text = warned(fit.solve, share_above_one, 0.5)
    assert "needs a finer support, on which the fit did not converge" in text


def test_imputed_tables_whose_analysis_does_not_converge(data, stall):
    stall()
    text = said(MODEL, data, pmfi.MI(5, sampler="laplace"))
    assert "The analysis did not converge in 4 of 5 imputed tables" in text
