"""A time to an event and three arms against R. tests/r/survival.R wrote the references."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma

import pmfi

R = json.loads((Path(__file__).parents[1] / "r" / "survival.json").read_text("utf-8"))
DATA, AT = pd.DataFrame(R["data"]), [1, 3, 5]


def fitted(arm="A", time="time", status="died", weights=None, **options):
    options |= {"reference": "low"} if arm == "arm" else {}
    outcome = f"Surv({time}, {status}) ~ {arm} + x + z"
    model = pmfi.Model.from_formulas(f"{arm} ~ x + z", outcome, event=1, **options)
    return pmfi.fit(model, DATA, design=pmfi.Design(weights=weights))


@pytest.mark.slow
@pytest.mark.parametrize("case", R["weighted"])
def test_weighted_curves_and_hazard_ratios_are_those_of_survival(case):
    fit, expected = fitted(*case.split()), R["weighted"][case]
    for name in ("ipw", "hajek"):
        assert_allclose(fit.means(name, at=AT).estimate.T, expected["risk"], atol=1e-6)
    for measure in ("rmst", "time_lost"):
        found = fit.means("hajek", at=5, measure=measure).estimate
        assert_allclose(found, expected[measure], atol=1e-5)
    found = fit.effect("hajek", measure="hazard_ratio").estimate
    assert_allclose(found, expected["hazard_ratio"], atol=1e-5)


@pytest.mark.parametrize("status", ["died", "status"])
@pytest.mark.parametrize("name", ["regression", "aipw"])
def test_the_g_formula_and_aipw_are_those_of_risk_regression(status, name):
    fit, expected = fitted(status=status), R["standardised"][status][name]
    means, effect = fit.means(name, at=AT), fit.effect(name, at=AT)
    for found, values, errors in ((means, "means", "means_se"), (effect, "effect", "se")):
        gaps = (found.estimate.values.ravel() - expected[values]) / expected[errors]
        assert np.abs(gaps).max() < 0.1
        assert_allclose(found.se.values.ravel(), expected[errors], rtol=0.05)


def test_the_flexible_baseline_gives_coxs_coefficients():
    found = fitted().parameters.sel(parameter=["died: A", "died: x", "died: z"])
    assert (abs(found.estimate - R["cox"]) < 0.1 * found.se).all()


def test_a_weibull_is_survregs():
    fit, expected = fitted(families={"died": "weibull"}), R["weibull"]
    names = [f"died: {name}" for name in ("Intercept", "A", "x", "z", "shape")]
    found = fit.parameters.estimate.sel(parameter=names)
    assert_allclose(found, [*expected["slopes"], expected["shape"]], atol=1e-4)
    assert_allclose(fit.means("regression", at=3).estimate, expected["risk"], atol=1e-5)


def test_a_graphs_censored_weibull_is_survregs_and_says_what_it_reports():
    with pm.Model() as graph:
        x, z, limit = (pm.Data(name, np.ones(3)) for name in ("x", "z", "limit"))
        a, b = pm.Normal("a", 0, 5, shape=3), pm.Normal("b", 0, 5, shape=4)
        treated = pm.Bernoulli("A", logit_p=a[0] + a[1] * x + a[2] * z)
        scale = pt.exp(b[0] + b[1] * treated + b[2] * x + b[3] * z)
        pm.Censored("time", pm.Weibull.dist(pm.LogNormal("k"), scale), lower=None, upper=limit)
    table = DATA.assign(limit=DATA.time.where(DATA.died == 0, 100.0))
    fit, expected = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "time"), table), R["weibull"]
    assert_allclose(fit.means("regression", at=3).estimate, expected["risk"], atol=1e-5)
    found = fit.means("hajek", at=AT).estimate.T
    assert_allclose(found, R["weighted"]["A time died"]["risk"], atol=1e-6)

    slopes, shape = np.array(expected["slopes"]), expected["shape"]
    means = np.exp(-(slopes[0] + DATA[["x", "z"]] @ slopes[2:]) / shape) * gamma(1 + 1 / shape)
    found = fit.effect("regression", measure="uncensored").estimate
    assert found == pytest.approx(means.mean() * np.expm1(-slopes[1] / shape), abs=1e-4)
    with pytest.warns(pmfi.PmfiWarning, match="as recorded, of which"):
        assert "time as recorded, with its censoring" in repr(fit)
    assert fit.effect("hajek", measure="recorded").attrs["measure"] == "recorded"
    with pytest.raises(pmfi.OptionError, match="censored ones are not observed"):
        fit.effect("aipw", measure="uncensored")


def test_three_arms_have_nnets_weights_and_means():
    model = pmfi.Model.from_columns("arm", "Y", ["x", "z"], reference="low", treated="top")
    fit, expected = pmfi.fit(model, DATA), R["arms"]
    for estimand in ("ate", "att", "ato"):
        assert_allclose(
            fit.means("hajek", estimand=estimand).estimate, expected[estimand], atol=1e-5
        )
    chances = fit._record.completed.propensities()[:, :20]
    own = chances[pd.Categorical(DATA.arm[:20]).codes, range(20)]
    assert_allclose(own, expected["own_chance"], atol=1e-6)
