"""Models of missingness and `pmfi.sensitivity`, against a likelihood written out in NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import pmfi

EFFECT, COEFFICIENT = 1.0, 1.5
MODEL = pmfi.Model.from_columns("A", "Y", ["z", "x"])
MI = pmfi.MI(imputations=20, sampler="laplace")
FAMILIES = pytest.mark.parametrize("binary", [False, True], ids=["gaussian", "binary"])
STATEMENTS = pytest.mark.parametrize("graph", [False, True], ids=["formulas", "pymc"])


def sample(rows=500, binary=False):
    rng = np.random.default_rng(0)
    z = rng.standard_normal(rows)
    x = rng.binomial(1, expit(0.5 * z)) if binary else 0.5 * z + rng.standard_normal(rows)
    centred = x - 0.5 * binary
    a = rng.binomial(1, expit(0.3 * z + 0.5 * centred))
    y = 0.5 * z + x + a * (EFFECT + 0.5 * centred) + rng.standard_normal(rows)
    missing = rng.random(rows) < expit(-1.5 + 1.5 * a + COEFFICIENT * centred)
    weight = rng.uniform(0.5, 2, rows)
    return pd.DataFrame({"z": z, "x": np.where(missing, np.nan, x), "A": a, "Y": y, "w": weight})


@cache
def model_of(binary, graph):
    if not graph:
        return MODEL
    with pm.Model() as model:
        z = pm.Data("z", np.zeros(3))
        a, t, b = (pm.Normal(name, 0, 5, shape=k) for name, k in [("a", 2), ("t", 3), ("b", 6)])
        if binary:
            x = pm.Bernoulli("x", logit_p=a[0] + a[1] * z)
        else:
            x = pm.Normal("x", a[0] + a[1] * z, pm.HalfNormal("s", 5))
        arm = pm.Bernoulli("A", logit_p=t[0] + t[1] * z + t[2] * x)
        mean = b[0] + b[1] * z + b[2] * x + arm * (b[3] + b[4] * z + b[5] * x)
        pm.Normal("Y", mean, pm.HalfNormal("r", 5))
    return pmfi.Model.from_pymc(model, "A", "Y")


def logistic(response, design, coefficients, offset=0.0):
    linear = coefficients @ design + offset
    return log_expit((2 * response - 1) * linear), design * (response - expit(linear))


def normal(response, design, parameters):
    scale = np.exp(parameters[-1])
    residual = (response - parameters[:-1] @ design) / scale
    scores = np.vstack([design * residual / scale, residual**2 - 1])
    return -parameters[-1] - residual**2 / 2, scores


@cache
def by_hand(binary, coefficient, weighted=False):
    """Maximum likelihood on a dense grid, and AIPW with a finite-difference sandwich.

    Without a coefficient, it is estimated and missingness does not depend on Y.
    """
    data = sample(binary=binary)
    grid, lacking = np.array([0.0, 1.0]) if binary else np.linspace(-7, 7, 57), data["x"].isna()
    unit = np.repeat(np.arange(len(data)), np.where(lacking, len(grid), 1))
    z, x, a, y = data[["z", "x", "A", "Y"]].to_numpy()[unit].T.copy()
    missing, one = np.isnan(x), np.ones(len(unit))
    x[missing] = np.tile(grid, lacking.sum())
    sampling = data["w"].to_numpy() if weighted else np.ones(len(data))
    base = np.array([one, z, x])
    response = np.array([one, z, a, x if coefficient is None else y])
    cuts = np.cumsum([2 if binary else 3, 3, 7, 4])

    def evaluate(parameters):
        alpha, theta, beta, rho, _ = np.split(parameters, cuts)
        parts = [
            (logistic if binary else normal)(x, base[:2], alpha),
            logistic(a, base, theta),
            normal(y, np.vstack([base, a * base]), beta),
            logistic(missing, response, rho, (coefficient or 0.0) * x),
        ]
        density = np.exp(sum(part[0] for part in parts)) + 1e-300
        totals = np.bincount(unit, density)
        weights = density / totals[unit]
        e, control, treated = expit(theta @ base), beta[:3] @ base, (beta[:3] + beta[3:6]) @ base
        aipw = treated - control + a * (y - treated) / e - (1 - a) * (y - control) / (1 - e)
        rows = np.vstack([*(part[1] for part in parts), aipw])
        means = np.array([np.bincount(unit, weights * line) for line in rows])
        return sampling @ np.log(totals), means, weights

    def objective(parameters):
        value, means, _ = evaluate(parameters)
        return -value / len(data), -means[:-1] @ sampling / len(data)

    with np.errstate(all="ignore"):
        best = minimize(objective, np.zeros(cuts[-1]), jac=True, options={"gtol": 1e-8}).x
    _, means, weights = evaluate(best)
    steps = 1e-5 * np.eye(len(best))
    slopes = np.array([(evaluate(best + h)[1] - evaluate(best - h)[1]) @ sampling for h in steps])
    moves = np.linalg.solve(-slopes.T[:-1] / 2e-5, means[:-1])
    estimate = np.average(means[-1], weights=sampling)
    influence = (means[-1] - estimate + slopes[:, -1] / 2e-5 @ moves) / sampling.sum()
    error = np.std(np.array([influence, moves[-1]]) * sampling, axis=1, ddof=1) * len(data) ** 0.5
    mean = np.average(x[missing], weights=(weights * sampling[unit])[missing])
    return {"effect": [estimate, error[0]], "slope": [best[-1], error[1]], "imputed_mean": mean}


def missingness_of(coefficient):
    return pmfi.Missingness("x", coefficient, ["Y"] if coefficient is None else [])


def numbers(effect):
    return [effect["estimate"].item(), effect["se"].item()]


@pytest.mark.slow
@FAMILIES
@STATEMENTS
def test_zero_is_missing_at_random(binary, graph):
    model, data = model_of(binary, graph), sample(binary=binary)
    found = pmfi.fit(model, data, missingness=pmfi.Missingness("x", 0), seed=1).summary()
    expected = pmfi.fit(model, data, seed=1).summary()
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-4)


@FAMILIES
@STATEMENTS
@pytest.mark.parametrize("coefficient", [-1.0, COEFFICIENT, None])
def test_fi_matches_the_dense_grid(binary, graph, coefficient):
    missingness, expected = missingness_of(coefficient), by_hand(binary, coefficient)
    fit = pmfi.fit(model_of(binary, graph), sample(binary=binary), missingness=missingness, seed=1)
    # FI promises an integration error under 2% of a standard error, and 5% for parameters.
    assert_allclose(numbers(fit.effect()), expected["effect"], atol=0.02 * expected["effect"][1])
    slope = numbers(fit.parameters.isel(parameter=-1))
    if coefficient is None:
        assert_allclose(slope, expected["slope"], atol=0.05 * expected["slope"][1])
    else:
        assert_allclose(slope, [coefficient, np.nan])


@FAMILIES
@STATEMENTS
@pytest.mark.parametrize("coefficient", [0.0, COEFFICIENT, None])
def test_mi_matches_the_dense_grid(binary, graph, coefficient):
    model, data = model_of(binary, graph), sample(binary=binary)
    effect = pmfi.fit(model, data, MI, missingness=missingness_of(coefficient), seed=1).effect()
    estimate, error = by_hand(binary, coefficient)["effect"]
    assert abs(effect["estimate"] - estimate) < 3 * effect["monte_carlo_error"] + 0.1 * error
    # The variance between 20 imputations has a relative error of sqrt(2 / 19).
    allowed = 3 * np.sqrt(2 / 19) * effect["missing_information"].item() / 2
    assert effect["se"].item() == pytest.approx(error, rel=allowed + 0.03)


@pytest.mark.slow
def test_the_right_model_removes_the_bias():
    data = sample(60_000)
    fits = [pmfi.fit(MODEL, data, missingness=missingness_of(x), seed=1) for x in (0, 1.5, None)]
    mar, known, identified = ((f.effect()["estimate"] - EFFECT) / f.effect()["se"] for f in fits)
    assert abs(mar) > 5
    assert abs(known) < 3
    assert abs(identified) < 3
    slope, error = numbers(fits[2].parameters.isel(parameter=-1))
    assert abs(slope - COEFFICIENT) < 3 * error


def test_an_incomplete_outcome_shifts_as_exponential_tilting_says():
    # Under a logistic response, the missing values of a normal are shifted by c times its variance.
    rng, coefficient = np.random.default_rng(0), 0.8
    a, z = rng.binomial(1, 0.5, 8000), rng.standard_normal(8000)
    y = a + z + rng.standard_normal(8000)
    lost = rng.random(8000) < expit(-2 + 2 * a + coefficient * y - coefficient * z)
    data = pd.DataFrame({"A": a, "z": z, "Y": np.where(lost, np.nan, y)})
    result = pmfi.sensitivity(pmfi.Model.from_columns("A", "Y", ["z"]), data, "Y", [0, coefficient])
    mar, known = (result["estimate"] - 1) / result["se"]
    assert mar < -5
    assert abs(known) < 3
    residual = (data["Y"] - z).groupby(a).var().mean()
    assert result["shift"].values[1] == pytest.approx(coefficient * residual, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x",), "cannot tell how missingness depends"),
        (("x", np.nan), "coefficient must be a number"),
        (("z", 1.0), "not an incomplete column"),
        (("xx", 1.0), "Did you mean 'x'"),
        (("x", None, ["x"]), "complete columns"),
        (("x", None, ["y"]), "Did you mean 'Y'"),
    ],
)
@STATEMENTS
def test_missingness_refuses(arguments, message, graph):
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.fit(model_of(False, graph), sample(), missingness=pmfi.Missingness(*arguments))


def test_a_restriction_that_identifies_nothing_is_refused():
    model = pmfi.Model.from_formulas("A ~ z + x", "Y ~ A + z", ["x ~ z"])
    with pytest.raises(pmfi.ModelError, match="identifies nothing"):
        pmfi.fit(model, sample(), missingness=missingness_of(None))


def test_a_restriction_on_an_uninformative_column():
    model, data = pmfi.Model.from_columns("A", "Y", ["z", "u", "x"]), sample()
    missingness = pmfi.Missingness("x", independent_of=["u"])
    for copy in (1.0, 2 * data["z"]):
        with pytest.raises(pmfi.ModelError, match="identifies nothing"):
            pmfi.fit(model, data.assign(u=copy), missingness=missingness)
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(model, data.assign(u=data["w"]), missingness=missingness, seed=1)
    assert any("hardly predicts 'x'" in str(item.message) for item in caught)


def test_a_column_missing_only_among_controls():
    data = sample().query("A == 0 or x == x")
    found = pmfi.fit(MODEL, data, missingness=pmfi.Missingness("x", 0), seed=1).effect()
    assert_allclose(numbers(found), numbers(pmfi.fit(MODEL, data, seed=1).effect()), atol=1e-4)


def test_three_levels_are_refused():
    data = sample()
    with pytest.raises(pmfi.ModelError, match="more than two levels"):
        pmfi.sensitivity(MODEL, data.assign(x=pd.qcut(data["x"], 3, ["a", "b", "c"])), "x")


def test_the_grid_matches_the_dense_grid_under_a_design():
    design = pmfi.Design(weights="w")
    result = pmfi.sensitivity(MODEL, sample(), "x", [COEFFICIENT, -1], design=design, seed=1)
    assert result["coefficient"].values.tolist() == [-1, COEFFICIENT]
    for coefficient in (-1, COEFFICIENT):
        found, expected = result.sel(coefficient=coefficient), by_hand(False, coefficient, True)
        assert_allclose(numbers(found), expected["effect"], atol=0.02 * expected["effect"][1])
        shift = expected["imputed_mean"] - by_hand(False, 0.0, True)["imputed_mean"]
        assert found["imputed_mean"].item() == pytest.approx(expected["imputed_mean"], abs=0.005)
        assert found["shift"].item() == pytest.approx(shift, abs=0.005)


def test_the_default_grid_follows_the_units():
    data = sample()
    plain = pmfi.sensitivity(MODEL, data, "x", seed=1)
    grid = plain["coefficient"].values
    assert_allclose(grid * data["x"].std(), np.linspace(-1, 1, 9), rtol=0.05)
    assert plain["interval_tipping_point"].isnull().all()
    assert plain["estimate_tipping_point"].isnull().all()
    dollars = pmfi.sensitivity(MODEL, data.assign(x=1e6 * data["x"] + 3e6), "x", seed=1)
    assert_allclose(dollars["coefficient"], grid / 1e6)
    assert_allclose(dollars["estimate"], plain["estimate"], atol=1e-4)
    assert_allclose(dollars["shift"] / 1e6, plain["shift"], atol=1e-4)


@pytest.mark.parametrize(
    ("recode", "unit", "contrast"),
    [
        (lambda x: 1 + 10 * x, 10, "per unit of x"),
        (lambda x: (1 + 10 * x).astype("category"), 1, "for x = 11.0 against 1.0"),
        (lambda x: x.map({0: "no", 1: "yes"}), 1, "for x = yes against no"),
    ],
)
def test_two_levels_in_any_coding(recode, unit, contrast):
    data, expected = sample(binary=True), by_hand(True, COEFFICIENT)
    result = pmfi.sensitivity(MODEL, data.assign(x=recode(data["x"])), "x", [COEFFICIENT / unit])
    shift = expected["imputed_mean"] - by_hand(True, 0.0)["imputed_mean"]
    assert_allclose(numbers(result), expected["effect"], atol=1e-4)
    assert result["shift"].item() == pytest.approx(unit * shift, rel=1e-3)
    assert result.attrs["contrast"] == contrast


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_tipping_points_are_roots_even_when_one_step_crosses_the_whole_interval(scale):
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    data = pmfi.datasets.simulate(4000, seed=0)
    estimate, error = numbers(pmfi.fit(model, data, seed=1).effect())
    data["Y"] += 10 - (estimate + 3 * error) * data["A"]
    result = pmfi.sensitivity(model, data, "x2", [-0.1, 3], scale=scale, seed=1)
    null = float(scale == "ratio")
    assert result["upper"][0] < null < result["lower"][1]
    for kind, limit in (("interval", "upper"), ("estimate", "estimate")):
        none, root = result[f"{kind}_tipping_point"].values
        fit = pmfi.fit(model, data, missingness=pmfi.Missingness("x2", root), seed=1)
        effect = fit.effect(scale=scale)
        assert np.isnan(none)
        assert abs(effect[limit] - null) < 0.03 * effect["se"]


def test_a_warning_is_given_once():
    data = sample()
    data["A"] = np.random.default_rng(0).spawn(1)[0].binomial(1, expit(4 * data["z"]))
    with pytest.warns(pmfi.PmfiWarning, match="coefficient 0, and likewise") as caught:
        result = pmfi.sensitivity(MODEL, data, "x", [0, 0.2, 0.4], seed=1)
    assert sum("Poor overlap" in str(item.message) for item in caught) == 1
    assert all("Poor overlap" in text for text in result["warnings"].values)


def test_a_fit_that_does_not_converge_gives_no_number():
    with pytest.warns(pmfi.PmfiWarning) as caught:
        result = pmfi.sensitivity(MODEL, sample(), "x", [0, 1], method=pmfi.FI(max_iterations=1))
    assert any("did not converge" in str(item.message) for item in caught)
    assert result["estimate"].isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficients": []}, "empty"),
        ({"coefficients": [0, np.inf]}, "must be a number"),
        ({"coefficients": "1"}, "must be a number"),
        ({"method": "mean"}, "needs method='robust', 'fi' or 'mi'"),
        ({"method": pmfi.MI(outcome=False)}, "outcome=True"),
        ({"estimator": ["ipw", "aipw"]}, "one estimator"),
        ({"by": "z"}, "no by="),
        ({"estimnd": "att"}, "Did you mean 'estimand'"),
    ],
)
def test_sensitivity_refuses(options, message):
    with pytest.raises(pmfi.OptionError, match=message):
        pmfi.sensitivity(MODEL, sample(), "x", **options)


def skewed(rows, second=False):
    """The table with gaps, and the full one. High values of the skewed x go missing."""
    rng = np.random.default_rng(1)
    z = rng.standard_normal(rows)
    x = rng.gamma(2, 0.5, rows) * np.exp(0.2 * z)
    u = 0.4 * x + rng.standard_normal(rows)
    a = rng.binomial(1, expit(0.3 * z + 0.8 * x - 0.8))
    y = 0.5 * z + x + 0.3 * u * second + a * x + (0.5 + a) * rng.standard_normal(rows)
    full = pd.DataFrame({"z": z, "x": x, "u": u, "A": a, "Y": y})
    gaps = full.assign(x=full["x"].mask(rng.random(rows) < expit(-2.5 + 1.5 * a + x)))
    return gaps.assign(u=full["u"].mask(rng.random(rows) < 0.2)), full


def test_robust_sensitivity_passes_through_the_robust_estimate():
    table = skewed(500)[0]
    found = pmfi.sensitivity(MODEL, table, "x", [0, 1e-6, 0.5], method="robust", seed=1)
    wanted = pmfi.fit(MODEL, table, "robust", seed=1).effect()
    assert found["estimate"][0] == wanted["estimate"] and found["se"][0] == wanted["se"]
    assert abs(found["estimate"][1] - wanted["estimate"]) < 0.15 * wanted["se"]
    assert found["shift"][2] > found["shift"][1] > -1e-3 and found.attrs["method"] == "robust"


@pytest.mark.slow
@pytest.mark.parametrize("second", [False, True], ids=["alone", "beside another"])
def test_the_true_coefficient_recovers_the_full_tables_answer_from_a_wrong_model(second):
    (gaps, full), names = skewed(20_000, second), ["z", "x", "u"] if second else ["z", "x"]
    # A named family is not widened, so here the odds alone are right.
    for families in ({}, {"x": "gaussian", "Y": "gaussian"}):
        model = pmfi.Model.from_columns("A", "Y", names, families=families)
        wanted = pmfi.fit(model, full).effect()["estimate"]
        true, none = (
            pmfi.fit(model, gaps, "robust", missingness=pmfi.Missingness("x", c), seed=1).effect()
            for c in (1, 0)
        )
        assert abs(true["estimate"] - wanted) < 2 * true["se"]
        assert abs(none["estimate"] - wanted) > 4 * none["se"]


def test_with_discrete_columns_robust_fi_is_the_tilt_by_hand():
    rng = np.random.default_rng(0)
    x = rng.binomial(1, 0.5, 4000)
    a = rng.binomial(1, 0.3 + 0.4 * x)
    table = pd.DataFrame({"x": 10.0 + 3 * x, "A": a, "Y": rng.binomial(1, 0.2 + 0.2 * a + 0.4 * x)})
    table["x"] = table["x"].mask(rng.random(4000) < expit(-1.5 + a + x))
    # In each cell of A and Y, the seen rows stand for the others in proportion to exp(0.4 x).
    seen, cells = table.dropna(), [table["A"], table["Y"]]
    tilt, lacking = np.exp(0.4 * table["x"]), table["x"].isna().groupby(cells).transform("sum")
    weights = (1 + lacking * tilt / tilt.groupby(cells).transform("sum")).dropna()
    by_cell = [seen["x"], seen["A"]]
    risks = (
        (weights * seen["Y"]).groupby(by_cell).sum() / weights.groupby(by_cell).sum()
    ).unstack()
    wanted = np.average(risks[1] - risks[0], weights=weights.groupby(seen["x"]).sum())
    model, stated = pmfi.Model.from_columns("A", "Y", ["x"]), pmfi.Missingness("x", 0.4)
    found = pmfi.fit(model, table, "robust", missingness=stated, seed=1).effect()
    assert abs(found["estimate"] - wanted) < 0.05 * found["se"]


@pytest.mark.slow
def test_the_tilted_sandwich_agrees_with_the_jackknife():
    fit = pmfi.fit(MODEL, skewed(600)[0], "robust", missingness=pmfi.Missingness("x", 0.7), seed=1)
    jackknife = fit.effect(variance=pmfi.Jackknife(leave_out=1))
    assert_allclose(fit.effect()["se"], jackknife["se"], rtol=0.1)


def test_the_robust_coefficient_is_for_each_unit_of_the_column():
    table, found = skewed(400)[0], []
    for unit in (1, 1000):
        stated, scaled = pmfi.Missingness("x", 0.5 / unit), table.assign(x=unit * (table["x"] + 7))
        found.append(pmfi.fit(MODEL, scaled, "robust", missingness=stated, seed=1).effect())
    assert abs(found[0]["estimate"] - found[1]["estimate"]) < 0.01 * found[0]["se"]
    with pytest.raises(pmfi.ModelError, match="not an incomplete column"):
        pmfi.fit(MODEL, table, "robust", missingness=pmfi.Missingness("z", 0))
