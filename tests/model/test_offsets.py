"""An offset enters any equation with a coefficient of one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from scipy.special import expit, log_softmax
from scipy.stats import norm

import pmfi

RATES = pmfi.Model.from_formulas(
    "A ~ x", "Y ~ A + x + offset(log(years))", families={"Y": "poisson", "years": "lognormal"}
)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, years = rng.standard_normal(1500), rng.lognormal(6, 0.5, 1500)
    arm = rng.binomial(1, expit(0.6 * x))
    counts = rng.poisson(0.002 * years * 2.0**arm * np.exp(0.4 * x))
    return pd.DataFrame({"x": x, "years": years, "A": arm, "Y": counts})


def estimates(fit, *names):
    return fit.parameters.estimate.sel(parameter=list(names)).values


@pytest.mark.filterwarnings("ignore:Poor balance")  # The true propensity has no offset.
def test_a_rate_model_and_a_propensity_are_statsmodels(data):
    model = pmfi.Model.from_formulas(
        "A ~ x + offset(years / 1000)", "Y ~ A + x + offset(log(years))", families={"Y": "poisson"}
    )
    fit = pmfi.fit(model, data)
    rate = smf.glm("Y ~ A + x", data, family=sm.families.Poisson(), exposure=data.years).fit()
    chance = smf.glm("A ~ x", data, family=sm.families.Binomial(), offset=data.years / 1000).fit()
    found = estimates(fit, "Y: Intercept", "Y: A", "Y: x", "A: Intercept", "A: x")
    np.testing.assert_allclose(found, [*rate.params, *chance.params], atol=1e-5)
    treated, control = (rate.predict(data.assign(A=a), exposure=data.years) for a in (1, 0))
    assert float(fit.effect("regression").estimate) == pytest.approx((treated - control).mean())


def test_an_incomplete_offset_has_the_maximum_of_its_closed_form(data):
    rng = np.random.default_rng(1)
    data["z"] = 3 + 1.5 * data.x + rng.standard_normal(len(data))
    data["Y"] = data.A + data.z + rng.standard_normal(len(data))
    data.loc[:499, "z"] = np.nan
    model = pmfi.Model.from_formulas("A ~ x", "Y ~ A + offset(z)", ["z ~ offset(1.5 * x)"])
    seen = data.z.notna()

    def loss(p):
        mean, (sd_z, sd_y) = p[0] + 1.5 * data.x, np.exp(p[3:])
        rest = data.Y - p[1] - p[2] * data.A
        both = norm.logpdf(data.z, mean, sd_z) + norm.logpdf(rest, data.z, sd_y)
        return -np.where(seen, both, norm.logpdf(rest, mean, np.hypot(sd_z, sd_y))).mean()

    best = minimize(loss, np.zeros(5), tol=1e-9).x
    found = estimates(pmfi.fit(model, data, seed=1), "z: Intercept", "Y: Intercept", "Y: A")
    np.testing.assert_allclose(found, best[:3], atol=1e-3)


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_an_offset_enters_every_logit_of_a_column_with_levels(data, family):
    rng = np.random.default_rng(2)
    codes = np.digitize(data.x + rng.logistic(size=len(data)), [-1, 1])
    shift = data.x.to_numpy() + 2

    def loss(p):
        if family == "categorical":
            logs = log_softmax(np.c_[0 * shift, p + shift[:, None]], axis=1)
        else:
            logs = np.log(np.diff(expit(p - shift[:, None]), prepend=0, append=1))
        return -logs[np.arange(len(codes)), codes][1:].mean()

    # No other model has the column, so its one missing value tells nothing.
    data["k"] = np.r_[np.nan, codes[1:]]
    model = pmfi.Model.from_formulas(
        "A ~ x", "Y ~ A + x", ["k ~ offset(x + 2)"], families={"k": family}
    )
    names = {
        "categorical": ["k[1]: Intercept", "k[2]: Intercept"],
        "ordinal": ["k: cutpoint above 0", "k: cutpoint above 1"],
    }
    found = estimates(pmfi.fit(model, data, seed=1), *names[family])
    np.testing.assert_allclose(found, minimize(loss, [1.0, 3.0], tol=1e-9).x, atol=1e-3)


@pytest.mark.parametrize(
    "method", ["fi", "robust", "complete_case", pmfi.MI(imputations=10, sampler="laplace")]
)
@pytest.mark.parametrize("column", ["x", "years"])
def test_every_method_recovers_the_rate_ratio(data, method, column):
    data.loc[:299, column] = np.nan
    effect = pmfi.fit(RATES, data, method, seed=1).effect("regression", scale="ratio")
    assert float(effect.estimate) == pytest.approx(2.0, rel=0.15)  # About three standard errors.


def test_the_robust_method_imputes_a_gaussian_outcome_that_has_an_offset(data):
    noise = np.random.default_rng(3).standard_normal(len(data))
    data["Y"] = data.A + 5 * data.x + noise
    data.loc[:299, "Y"] = np.nan
    model = pmfi.Model.from_formulas("A ~ x", "Y ~ A + offset(5 * x)")
    effect = pmfi.fit(model, data, "robust", seed=1).effect()
    assert abs(effect.estimate - 1) < 3 * effect.se < 0.3


def test_an_undefined_offset_is_explained(data):
    model = pmfi.Model.from_formulas("A ~ x", "Y ~ A + offset(log(years))")
    with pytest.raises(pmfi.DataError, match=r"offset\(log\(years\)\) is infinite .* row 3"):
        pmfi.fit(model, data.assign(years=data.years.mask(data.index == 3, 0.0)))
    with pytest.raises(pmfi.ModelError, match=r"undefined at years = -.*lognormal"):
        pmfi.fit(model, data.assign(years=data.years.mask(data.index < 100)))
