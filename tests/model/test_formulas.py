"""Formulas span what statsmodels' span, and bad ones are explained."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.interpolate import CubicSpline

import pmfi


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pmfi.datasets.simulate(400, seed=0, full=True)
    return data.assign(
        g=rng.choice(["u", "v", "w"], 400),
        k=rng.choice([2, 5, 9], 400),
        **{"a b": rng.gamma(3, size=400)},
    )


def natural(x, knots):
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)[:, 1:]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("A * (x1 + g) + x1:x2", None),
        ("A + g:x1 + C(k) + k:x2", None),
        ("A * g * C(x3)", None),
        ("0 + g + A:g", None),
        ("A + x1 + x2 - 1", None),
        ("(A + x1 + x2)^2 + I(2 * x2^2 + 1)", "(A + x1 + x2)**2 + I(2 * x2**2 + 1)"),
        ("A * log(`a b`) + np.sqrt(`a b`)", "A * np.log(Q('a b')) + np.sqrt(Q('a b'))"),
        (
            "A * I(x2 > 0.5) + I(g == 'v') + I(k in [2, 9])",
            "A * I(x2 > 0.5) + I(g == 'v') + I(k != 5)",
        ),
        ("A + I(0 < x1 <= 1) + maximum(x2, 0)", "A + I((0 < x1) & (x1 <= 1)) + np.maximum(x2, 0)"),
        ("A + I((x1 > 0) + (x2 > 0) - (x3 == 1))", "A + I(1 * (x1 > 0) + (x2 > 0) - x3)"),
        ("A * poly(x2, 3)", "A * (x2 + I(x2**2) + I(x2**3))"),
        ("A * bs(x2, df=5)", None),
        ("A + bs(x2, knots=[0, 1], degree=2)", None),
        ("A * ns(x2, df=3)", "A * natural(x2, np.quantile(x2, [0, 1 / 3, 2 / 3, 1]))"),
        ("A * cut(x2, [0, 1])", "A * C(np.digitize(x2, [0, 1]))"),
        ("A * center(x1) + scale(x2) + C(g, reference='w')", "A * x1 + x2 + g"),
    ],
)
@pytest.mark.filterwarnings("ignore:The models lack")
def test_the_outcome_model_is_statsmodels(data, ours, theirs):
    fit = pmfi.fit(pmfi.Model.from_formulas("A ~ x1 + x2 + x3", f"Y ~ {ours}"), data)
    peer = smf.ols(f"Y ~ {theirs or ours}", data).fit()
    contrast = peer.predict(data.assign(A=1)) - peer.predict(data.assign(A=0))
    assert float(fit.effect("regression").estimate) == pytest.approx(contrast.mean(), abs=1e-6)
    sigma = fit.parameters.estimate.sel(parameter="Y: sigma")
    assert float(sigma) == pytest.approx(np.sqrt(peer.ssr / len(data)), rel=1e-6)
    assert fit.info["aliased"] == []


@pytest.mark.filterwarnings("ignore:The models lack")
def test_parameters_have_names_and_the_datas_units(data):
    data["x1"] = 1000 + 50 * data.x1
    fit = pmfi.fit(pmfi.Model.from_formulas("A ~ x1", "Y ~ A * x1 + C(g, reference='v')"), data)
    peer = smf.ols("Y ~ A * x1 + C(g, Treatment('v'))", data).fit(cov_type="HC0")
    names = {
        "Intercept": "Intercept",
        "A:x1": "A:x1",
        "C(g, reference='v')[w]": "C(g, Treatment('v'))[T.w]",
    }
    found = fit.parameters.sel(parameter=[f"Y: {name}" for name in names])
    np.testing.assert_allclose(found.estimate, peer.params[list(names.values())], rtol=1e-6)
    np.testing.assert_allclose(
        found.se, peer.bse[list(names.values())] * np.sqrt(400 / 399), rtol=1e-4
    )


def test_families_follow_the_columns(data):
    data["rank"] = pd.Categorical(data.g, ["w", "u", "v"], ordered=True)
    data["g"] = data.g.sample(frac=1, random_state=0).values
    names = ["x2", "x3", "g", "rank"]
    data = data.assign(
        **{name: data[name].mask(data.index % 10 == k) for k, name in enumerate(names)}
    )
    submodels = pmfi.fit(pmfi.Model.from_columns("A", "Y", [*names, "x1"]), data).info["submodels"]
    assert [submodels[name][1] for name in names] == [
        "gaussian",
        "bernoulli",
        "categorical",
        "ordinal",
    ]
    assert submodels["g"][0] == "g ~ x1 + x2 + x3"


def test_an_auxiliary_variable_sharpens_the_estimate_and_costs_no_complete_case(gaussian):
    full = pmfi.datasets.simulate(1000, seed=0, full=True)
    data = pmfi.datasets.simulate(1000, seed=0).assign(
        proxy=full.x2 + np.random.default_rng(1).normal(0, 0.05, 1000)
    )
    parts = "A ~ x1 + x2 + x3", "Y ~ A * (x1 + x2 + x3)"
    plain, helped = (
        pmfi.Model.from_formulas(*parts),
        pmfi.Model.from_formulas(*parts, ["x2 ~ x1 + x3 + proxy"]),
    )
    target, effect = pmfi.fit(plain, full).effect(), pmfi.fit(helped, data).effect()
    assert abs(effect.estimate - target.estimate) < 0.1 * target.se
    assert effect.se < 0.95 * pmfi.fit(plain, data).effect().se
    data.loc[:99, "proxy"] = np.nan
    assert pmfi.fit(helped, data, "complete_case").info["rows_used"] == data.x2.notna().sum()
    assert pmfi.fit(helped, data).info["submodels"]["proxy"][0] == "proxy ~ x1 + x3"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": "Y ~ x1"}, "must contain the treatment"),
        ({"outcome": "Y"}, "not a formula"),
        ({"outcome": "Y ~ A + (x1"}, "Cannot read"),
        ({"outcome": "log(Y) ~ A"}, "left side"),
        ({"outcome": "Y ~ A + lg(x1)"}, "Did you mean 'log'"),
        ({"outcome": "Y ~ A + I(x2 - x2.mean())"}, "cannot call"),
        ({"outcome": "Y ~ A + log(g)"}, "'g' holds labels"),
        ({"outcome": "Y ~ A + I(g == 'z')"}, "'z' does not occur"),
        ({"outcome": "Y ~ A + log(x1)"}, r"log\(x1\) is infinite or undefined in"),
        ({"outcome": "Y ~ A + log(`a b`)"}, "undefined at a b = -.*lognormal"),
        ({"outcome": "Y ~ A + ns(x1)"}, "df="),
        ({"treatment": "A ~ Y"}, "Remove 'Y'"),
        ({"incomplete": ["x2 ~ x1 + Y"]}, "inform the imputations"),
        ({"incomplete": ["x2 ~ x1", "x1 ~ x2"]}, "refer to each other"),
        ({"incomplete": ["x2 ~ x1", "x2 ~ x3"]}, "two formulas"),
        ({"families": {"x2": "gama"}}, "Did you mean 'gamma'"),
        ({"families": {"x9": "gamma"}}, "does not use"),
        ({"families": {"x2": "censored_gaussian"}}, "lower"),
        ({"families": {"Y": "ordinal"}}, "confounders only"),
        ({"priors": {"Y: a": (0, 1)}}, "Did you mean 'Y: A'"),
        ({"priors": {"Y: A": 1}}, "standard deviation"),
    ],
)
def test_bad_models_are_explained(data, arguments, message):
    data["a b"] = data["a b"].mask(data.index < 40)
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.fit(
            pmfi.Model.from_formulas(
                **{"treatment": "A ~ x1", "outcome": "Y ~ A + x2", **arguments}
            ),
            data,
        )


def test_a_model_and_a_fit_explain_themselves(gaussian):
    model = pmfi.Model.from_columns("A", "<b>", ["x1", "x2"], families={"x2": "student_t(nu=4)"})
    assert "`<b>` ~ A * (x1 + x2)" in repr(model)
    fit = pmfi.fit(model, gaussian.rename(columns={"Y": "<b>"}))
    for shown in (repr(fit), fit._repr_html_()):
        assert "student_t(nu=4)" in shown
        assert "integration error" in shown
        assert f"{float(fit.effect().estimate):.4f}" in shown
    assert "on &lt;b&gt;" in fit._repr_html_()
    assert "&lt;b&gt;" in model._repr_html_()
