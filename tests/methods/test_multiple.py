"""Multiple imputation: its posterior, its imputations and its pooling."""

import json
from contextlib import nullcontext
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmfi
from pmfi.effects.pooling import pool

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
BINARY_MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])
MICE = json.loads((Path(__file__).parents[1] / "r" / "reference.json").read_text())["pooling"]


@pytest.mark.parametrize("size", ["small", "large"])
def test_pooling_matches_mice(size):
    theirs = MICE["results"][size]
    ours = pool(np.array(MICE["estimates"]), np.array(MICE["variances"]), theirs["complete_df"])
    found = [ours.estimate, ours.se**2, ours.df, ours.missing_information]
    np.testing.assert_allclose(
        found, [theirs[key] for key in ("estimate", "variance", "df", "fmi")], rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "binary"])
def test_mi_agrees_with_fi_and_the_fast_posterior_with_nuts(request, name):
    data, model = request.getfixturevalue(name), MODEL if name == "gaussian" else BINARY_MODEL
    exact = pmfi.fit(model, data).summary()
    slow, fast = (pmfi.fit(model, data, pmfi.MI(sampler=s), seed=1) for s in ("nuts", "laplace"))
    for fit, sampler in ((slow, "NUTS"), (fast, "Laplace")):
        pooled = fit.summary()
        assert (
            np.abs(pooled.estimate - exact.estimate) < pooled.monte_carlo_error + 0.1 * exact.se
        ).all()
        np.testing.assert_allclose(pooled.se, exact.se, rtol=0.06)
        assert sampler in repr(fit)
    # Four Monte Carlo errors, for effective sample sizes of at least 300 and 600.
    assert (
        np.abs(fast.parameters.estimate - slow.parameters.estimate) < 0.28 * slow.parameters.se
    ).all()
    np.testing.assert_allclose(fast.parameters.se, slow.parameters.se, rtol=0.2)
    assert az.summary(slow.posterior).loc["Y: A", "r_hat"].astype(float) < 1.05
    assert {"diverging", "energy", "lp"} <= set(slow.to_arviz(draws=4).sample_stats.data_vars)
    bayesian = slow.posterior_effect()
    assert float(bayesian.estimate) == pytest.approx(
        exact.estimate["regression"], abs=0.2 * exact.se["regression"]
    )
    assert float(bayesian.se) == pytest.approx(exact.se["regression"], rel=0.1)


def independent_confounder(variable):
    """A graph in which x bears on nothing else, so that its posterior has a closed form."""
    with pm.Model() as graph:
        variable()
        treated = pm.Bernoulli("A", pm.Beta("e", 1, 1))
        pm.Normal("Y", pm.Normal("b", 0, 5) * treated, 1)
    return pmfi.Model.from_pymc(graph, "A", "Y")


def imputations_of(model, seen, method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.r_[seen, np.full(20, np.nan)], "A": np.arange(len(seen) + 20) % 2})
    fit = pmfi.fit(model, data.assign(Y=rng.normal(size=len(data))), method, seed=1)
    return fit.imputed().loc[len(seen) :].x.to_numpy().reshape(20, -1)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "pymc", "laplace"])
def test_imputations_follow_the_posterior_predictive(sampler):
    # With a flat prior on the mean and the log variance, a new value is Student t.
    model = independent_confounder(lambda: pm.Normal("x", pm.Flat("m"), pm.math.exp(pm.Flat("s"))))
    seen, count = np.random.default_rng(1).normal(3, 2, 12), 1000
    draws = imputations_of(model, seen, pmfi.MI(count, sampler=sampler))
    residual = seen.var(ddof=1) * 11 / 9
    shared = residual / 12
    # Each tolerance is four Monte Carlo errors at an effective sample size of 600.
    assert draws.mean() == pytest.approx(
        seen.mean(), abs=4 * np.sqrt((shared + residual / 20) / 600)
    )
    assert draws.var() == pytest.approx(residual + shared, rel=0.1)
    # Without parameter uncertainty, the means of the imputations would vary a third as much.
    assert draws.mean(axis=0).var() == pytest.approx(shared + residual / 20, rel=0.28)


def test_the_support_holds_in_the_tails_of_a_wide_posterior():
    model = independent_confounder(lambda: pm.Normal("x", pm.Flat("m"), pm.math.exp(pm.Flat("s"))))
    seen = np.random.default_rng(1).normal(3, 2, 12)
    data = pd.DataFrame({"x": np.r_[seen, np.full(20, np.nan)], "A": np.arange(32) % 2})
    data["Y"] = np.random.default_rng(0).normal(size=32)
    fit = pmfi.fit(model, data, pmfi.MI(5, sampler="laplace"), seed=1)
    likelihood, solution, _ = fit._estimation.model.result.analysis.fitted
    # The missing values integrate to one, whatever the parameters are.
    gaps = []
    for step in np.array([0, 0.4, 0.6]):
        mean, log_sd, *_ = parameters = solution.parameters + step * np.eye(4)[1]
        exact = stats.norm.logpdf(seen, mean, np.exp(log_sd)).sum()
        gaps.append(likelihood(parameters, 0).value - exact)
    assert np.ptp(gaps) < 0.06


@pytest.mark.slow
def test_discrete_imputations_follow_the_posterior_predictive():
    model = independent_confounder(lambda: pm.Bernoulli("x", pm.Beta("p", 2, 3)))
    totals = imputations_of(model, np.r_[np.ones(7), np.zeros(3)], pmfi.MI(1000)).sum(axis=0)
    law = stats.betabinom(20, 9, 6)
    assert totals.mean() == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(600))
    assert totals.var() == pytest.approx(law.var(), rel=4 * np.sqrt(2 / 600))


def test_leaving_out_the_outcome_cuts_its_tie_to_the_imputations(gaussian):
    slopes = {}
    for outcome in (True, False):
        with nullcontext() if outcome else pytest.warns(pmfi.PmfiWarning, match="outcome=True"):
            long = pmfi.fit(MODEL, gaussian, pmfi.MI(20, outcome, "laplace"), seed=1).imputed()
        rows = long[long.weight < 1]
        design = np.c_[np.ones(len(rows)), rows[["Y", "x1", "x3", "A"]]]
        slopes[outcome] = np.linalg.lstsq(design, rows.x2)[0][1]
    assert slopes[True] > 0.3
    assert abs(slopes[False]) < 0.04


def test_priors_are_scaled_printed_and_overridden(gaussian):
    priors = MODEL.priors(gaussian).prior
    assert (
        priors["Y: x1"]
        == f"Normal(0, {2.5 * gaussian.Y.std(ddof=0) / gaussian.x1.std(ddof=0):.4g}) [at the means]"
    )
    method = pmfi.MI(10, sampler="laplace")
    plain = pmfi.fit(MODEL, gaussian, method, seed=1).effect()
    scaled = pmfi.fit(
        MODEL, gaussian.assign(Y=1e4 * gaussian.Y, x2=1e-3 * gaussian.x2 + 5), method, seed=1
    )
    assert abs(scaled.effect().estimate / 1e4 - plain.estimate) < 6 * plain.monte_carlo_error
    firm = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"], priors={"x2: x1": (1, 0.001)})
    with pytest.warns(pmfi.PmfiWarning, match="imputation model"):  # The true slope is near -0.5.
        fit = pmfi.fit(firm, gaussian, method, seed=1)
    assert fit.info["priors"]["x2: x1"] == "Normal(1, 0.001)"
    assert float(fit.parameters.estimate.sel(parameter="x2: x1")) == pytest.approx(1, abs=0.003)


def test_poor_sampling_is_a_warning(binary):
    with pytest.warns(pmfi.PmfiWarning, match="effective sample size"):
        pmfi.fit(BINARY_MODEL, binary, pmfi.MI(4, chains=2, tune=20, draws=10), seed=1)


@pytest.mark.slow
def test_a_custom_likelihood_and_mixed_columns(model_file):
    example = model_file("custom_likelihood")
    data = example["simulate"](400, np.random.default_rng(0))
    data.loc[:19, "Y"] = data.loc[15:34, "A"] = np.nan
    exact = pmfi.fit(example["model"], data, seed=1).effect()
    pooled = pmfi.fit(example["model"], data, pmfi.MI(50, sampler="laplace"), seed=1).effect()
    assert abs(pooled.estimate - exact.estimate) < 3 * pooled.monte_carlo_error + 0.1 * exact.se


@pytest.mark.slow
def test_nhanes_matches_the_paper(shared, model_file):
    data = pd.read_csv(shared / "nhanes_lead.csv")
    with pytest.warns(pmfi.PmfiWarning, match="'unknown'"):
        fit = pmfi.fit(model_file("nhanes")["model"], data, pmfi.MI(200, sampler="laplace"), seed=1)
    assert float(fit.effect("ipw").estimate) == pytest.approx(1.281, abs=0.03)
    assert float(fit.effect("aipw").estimate) == pytest.approx(0.929, abs=0.02)


@pytest.fixture
def exported(gaussian):
    labels = pd.Series(np.where(gaussian.x3 == 1, "yes", "no")).mask(gaussian.index % 9 == 0)
    fit = pmfi.fit(MODEL, gaussian.assign(x3=labels), pmfi.MI(3, sampler="laplace"), seed=1)
    return fit, fit.imputed("mice")


def test_each_exported_table_is_one_that_was_analysed(exported, gaussian):
    fit, long = exported
    np.testing.assert_array_equal(long[long[".imp"] == 0].x2, gaussian.x2)
    effects = [pmfi.fit(MODEL, rows).effect() for k, rows in long.groupby(".imp") if k]
    values, variances = np.array([[item.estimate, item.se**2] for item in effects]).T
    assert float(fit.effect().estimate) == pytest.approx(values.mean(), abs=1e-5)
    assert float(fit.effect().se) ** 2 == pytest.approx(
        variances.mean() + 4 / 3 * values.var(ddof=1), rel=2e-3
    )


@pytest.mark.slow
def test_the_posterior_is_refined_until_it_needs_no_warning():
    study = pmfi.study.design("nonlinear")
    for seed in range(12):
        data = study.generate(np.random.default_rng(seed))
        fit = pmfi.fit(study.models["quadratic"], data, pmfi.MI(2, sampler="laplace"), seed=seed)
        assert fit.warnings == []
