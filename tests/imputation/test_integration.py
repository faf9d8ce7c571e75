"""Integration over the missing values, against likelihoods that are written out here."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, log_expit, log_softmax, logsumexp

import pmfi


def lose(data, names, share, rng):
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in names})


def maximise(log_likelihood, start):
    """BFGS, polished by Newton steps on central differences."""
    point = optimize.minimize(lambda p: -log_likelihood(p), start, method="BFGS").x

    def gradient(p):
        return (
            np.array([log_likelihood(p + m) - log_likelihood(p - m) for m in 1e-5 * np.eye(len(p))])
            / 2e-5
        )

    hessian = optimize.approx_fprime(point, gradient, 1e-4)
    for _ in range(3):
        point = point - np.linalg.solve(hessian, gradient(point))
    return point


def bernoulli(value, eta):
    return log_expit(np.where(value == 1, eta, -eta))


def test_three_discrete_variables_match_brute_force():
    rng, n = np.random.default_rng(0), 800
    u = rng.binomial(1, 0.4, n)
    g = np.where(rng.random(n) < 0.3 * u, 2, rng.integers(3, size=n))
    v = rng.binomial(1, expit(u - 0.5 * (g == 1)))
    a = rng.binomial(1, expit(0.5 * u - 0.5 * v + 0.3 * (g == 2)))
    y = rng.binomial(1, expit(a + u - v - 0.4 * (g == 1)))
    data = lose(pd.DataFrame({"u": u, "g": g, "v": v, "A": a, "Y": y}), ["u", "g", "v"], 0.25, rng)

    cells = np.array(list(product([0, 1], [0, 1, 2], [0, 1], [0, 1], [0, 1])), dtype=float)
    fits = ((data.values[:, None] == cells) | np.isnan(data.values[:, None])).all(axis=2)
    u, g, v, a, y = cells.T
    design = np.c_[np.ones(len(cells)), u, g == 1, g == 2, v]

    def log_joint(p):
        logits = np.c_[0 * u, design[:, :2] @ p[1:3], design[:, :2] @ p[3:5]]
        return (
            bernoulli(u, p[0])
            + log_softmax(logits, axis=1)[np.arange(len(g)), g.astype(int)]
            + bernoulli(v, design[:, :4] @ p[5:9])
            + bernoulli(a, design @ p[9:14])
            + bernoulli(y, design @ p[14:19] + p[19] * a)
        )

    best = maximise(lambda p: np.log(fits @ np.exp(log_joint(p))).sum(), np.zeros(20))
    weights = fits * np.exp(log_joint(best))
    weights = (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)
    e, control, treated = (
        expit(design @ b + c)
        for b, c in [(best[9:14], 0), (best[14:19], 0), (best[14:19], best[19])]
    )
    aipw = weights @ (treated - control + a * (y - treated) / e - (1 - a) * (y - control) / (1 - e))

    model = pmfi.Model.from_formulas(
        "A ~ u + g + v", "Y ~ u + g + v + A", families={"g": "categorical"}
    )
    fit = pmfi.fit(model, data)
    np.testing.assert_allclose(fit.parameters.estimate, best, atol=1e-6, rtol=0)
    assert float(fit.effect().estimate) == pytest.approx(aipw, abs=1e-6)


@pytest.mark.slow
def test_three_gaussian_variables_match_their_closed_form():
    rng, n = np.random.default_rng(0), 400
    a = rng.binomial(1, 0.5, n)
    x = rng.multivariate_normal([1, 0, -1], 0.5 + 0.5 * np.eye(3), n)
    data = pd.DataFrame(x, columns=["u", "v", "w"]).assign(
        Y=x @ [1, -1, 0.5] + a + rng.normal(size=n), A=a
    )
    data = lose(data, ["u", "v", "w"], 0.3, rng)
    values = data[["u", "v", "w", "Y"]].to_numpy()
    seen = ~np.isnan(values)

    def log_likelihood(p):
        slopes = np.zeros((4, 4))
        slopes[np.tril_indices(4, -1)] = p[:6]
        mixing = np.linalg.inv(np.eye(4) - slopes)
        means = (p[6:10] + np.outer(a, [0, 0, 0, p[10]])) @ mixing.T
        covariance = mixing @ np.diag(np.exp(2 * p[11:])) @ mixing.T
        value = stats.bernoulli.logpmf(a, a.mean()).sum()
        for pattern in np.unique(seen, axis=0):
            rows = (values - means)[(seen == pattern).all(axis=1)][:, pattern]
            part = covariance[np.ix_(pattern, pattern)]
            value -= 0.5 * (
                len(rows) * np.linalg.slogdet(2 * np.pi * part)[1]
                + np.sum(rows @ np.linalg.inv(part) * rows)
            )
        return value

    best = maximise(log_likelihood, np.zeros(15))
    fit = pmfi.fit(pmfi.Model.from_formulas("A ~ 1", "Y ~ A + u + v + w"), data)
    labels = [
        "v: u",
        "w: u",
        "w: v",
        "Y: u",
        "Y: v",
        "Y: w",
        *(f"{c}: Intercept" for c in "uvwY"),
        "Y: A",
    ]
    found = fit.parameters.sel(parameter=labels + [f"{c}: sigma" for c in "uvwY"])
    assert (np.abs(found.estimate - np.r_[best[:11], np.exp(best[11:])]) < 0.01 * found.se).all()
    assert float(fit.trace.log_likelihood[-1]) == pytest.approx(log_likelihood(best), abs=0.01)


def dense_grid(data, name, grid, log_weights=0.0):
    """A user's support that is fine enough to count as exact."""
    shape = (data[name].isna().sum(), len(grid))
    draws = pmfi.Draws({name: np.broadcast_to(grid, shape)}, np.zeros(shape) - log_weights)
    return pmfi.FI(draws=draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "shape"),
    [
        ("I(x > 0.5)", lambda x: 2.0 * (x > 0.5)),
        ("I(x**2)", lambda x: x**2),
        ("abs(x)", lambda x: 3 * np.abs(x)),
        ("ns(x, df=4)", lambda x: 2 * np.sin(2 * x)),
    ],
)
@pytest.mark.filterwarnings("ignore:The models lack")
def test_steps_kinks_and_two_modes_are_noticed(term, shape):
    rng, n = np.random.default_rng(0), 400
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(0.3 * shape(x) - 0.3))
    data = lose(
        pd.DataFrame({"x": x, "A": a, "Y": shape(x) + a + rng.normal(0, 0.6, n)}), ["x"], 0.3, rng
    )
    model = pmfi.Model.from_formulas(f"A ~ {term}", f"Y ~ A + {term}")
    exact = pmfi.fit(model, data, dense_grid(data, "x", np.arange(-6, 6, 0.02) + 0.01)).summary()
    for seed in (1, 2):
        fit = pmfi.fit(model, data, seed=seed)
        assert fit.info["details"]["integration_error"] < 0.02
        assert (np.abs(fit.summary().estimate - exact.estimate) < 0.02 * exact.se).all()
        np.testing.assert_allclose(fit.summary().se, exact.se, rtol=0.01)


def test_large_counts_match_their_enumeration():
    rng, n = np.random.default_rng(0), 300
    z = rng.normal(size=n)
    x = rng.poisson(np.exp(4.5 + 0.4 * z))
    a = rng.binomial(1, expit((x - 100) / 100))
    data = lose(
        pd.DataFrame({"z": z, "x": x, "A": a, "Y": x / 10 + a + rng.normal(size=n)}),
        ["x"],
        0.3,
        rng,
    )
    model = pmfi.Model.from_formulas("A ~ x", "Y ~ A + x", ["x ~ z"], families={"x": "poisson"})
    exact = pmfi.fit(model, data, dense_grid(data, "x", np.arange(600))).effect()
    found = pmfi.fit(model, data, seed=1).effect()
    assert float(found.estimate) == pytest.approx(float(exact.estimate), abs=0.02 * float(exact.se))


def test_many_discrete_variables_are_sampled_with_bounded_points():
    rng, n, names = np.random.default_rng(0), 600, [f"b{k}" for k in range(9)]
    x = rng.binomial(1, expit(0.7 * rng.normal(size=(n, 1))), (n, 9))
    a = rng.binomial(1, expit(0.2 * x.sum(axis=1) - 1))
    data = pd.DataFrame(x.astype(float), columns=names).assign(
        A=a, Y=0.4 * x.sum(axis=1) + a + rng.normal(size=n)
    )
    data.loc[:39, names] = np.nan
    model = pmfi.Model.from_formulas("A ~ " + "+".join(names), "Y ~ A + " + "+".join(names))
    every = np.array(list(product([0, 1], repeat=9))).T
    draws = pmfi.Draws(
        {name: np.tile(line, (40, 1)) for name, line in zip(names, every, strict=True)},
        np.zeros((40, 512)),
    )
    exact = pmfi.fit(model, data, pmfi.FI(draws=draws)).effect()
    fit = pmfi.fit(model, data, pmfi.FI(max_points=70, integration_tolerance=0.1), seed=1)
    assert fit.weights.sizes["point"] <= 40 * 65
    error = fit.info["details"]["integration_error"] * float(exact.se)
    assert float(fit.effect().estimate) == pytest.approx(float(exact.estimate), abs=3 * error)


def test_six_continuous_variables_do_not_depend_on_the_seed():
    rng, n, names = np.random.default_rng(0), 500, list("bcdefg")
    x = rng.multivariate_normal(np.zeros(6), 0.3 + 0.7 * np.eye(6), n)
    a = rng.binomial(1, expit(0.15 * x.sum(axis=1)))
    data = pd.DataFrame(x, columns=names).assign(
        A=a, Y=0.4 * x.sum(axis=1) + a + rng.normal(size=n)
    )
    model, data = pmfi.Model.from_columns("A", "Y", names), lose(data, names, 0.3, rng)
    first, second = (pmfi.fit(model, data, seed=seed).summary() for seed in (1, 2))
    assert (first.estimate != second.estimate).all()
    assert (np.abs(first.estimate - second.estimate) < 0.02 * first.se).all()


def test_missing_treatments_and_outcomes_are_integrated_and_counted(gaussian):
    rng = np.random.default_rng(0)
    data = lose(gaussian[["x1", "A", "Y"]], ["A", "Y"], 0.2, rng)
    fit = pmfi.fit(pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1"), data)
    x, a, y = (data[name].to_numpy()[:, None] for name in data)
    arms = np.array([0, 1])

    def log_likelihood(p):
        outcome = np.nan_to_num(stats.norm.logpdf(y, p[2] + p[3] * arms + p[4] * x, p[5]))
        return logsumexp(bernoulli(arms, p[0] + p[1] * x) + outcome, axis=1, b=a != 1 - arms).sum()

    best = maximise(log_likelihood, np.array([0, 0, 0, 1, 0, 2.0]))
    np.testing.assert_allclose(fit.parameters.estimate, best, atol=1e-4)
    assert float(fit.effect().estimate) == pytest.approx(best[3], abs=0.03)
    assert fit.info["missing"] == {name: data[name].isna().sum() for name in "AY"}


@pytest.mark.filterwarnings("ignore:The models lack")
def test_a_spent_budget_is_a_warning(gaussian):
    model = pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1 + I(x2 > 0)")
    with pytest.warns(pmfi.PmfiWarning, match="integration error is about"):
        pmfi.fit(model, gaussian, pmfi.FI(max_points=32, integration_tolerance=0.001), seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The models lack")
def test_reported_error_describes_the_seeds(gaussian):
    model = pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1 + I(x2 > 0)")
    fits = [
        pmfi.fit(model, gaussian, pmfi.FI(integration_tolerance=0.2), seed=k) for k in range(12)
    ]
    effects = pd.DataFrame([fit.summary().loc["aipw"] for fit in fits])
    spread = effects.estimate.std() / effects.se.mean()
    assert (
        spread < np.mean([fit.info["details"]["integration_error"] for fit in fits]) < 10 * spread
    )


def test_a_users_proposal(gaussian, expected):
    def proposal(rows, draws, rng):
        assert rows.x2.isna().all()
        values = stats.norm.ppf((np.arange(draws) + rng.random((len(rows), 1))) / draws, 0.5, 2)
        return pmfi.Draws({"x2": values}, stats.norm.logpdf(values, 0.5, 2))

    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    fit = pmfi.fit(model, gaussian, pmfi.FI(draws=100, proposal=proposal), seed=1)
    reference = expected["gaussian_1000.csv"]["fi"]["aipw"]
    assert float(fit.effect().estimate) == pytest.approx(
        reference["estimate"], abs=0.02 * reference["se"]
    )
    with pytest.raises(pmfi.OptionError, match="incomplete rows, draws"):
        pmfi.fit(
            model, gaussian, pmfi.FI(draws=pmfi.Draws({"x2": np.ones((3, 2))}, np.ones((3, 2))))
        )


def test_non_convergence_is_loud(gaussian):
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    with pytest.warns(pmfi.PmfiWarning) as caught:
        fit = pmfi.fit(model, gaussian, pmfi.FI(max_iterations=1))
    assert "did not converge" in str(caught[0].message)
    assert not fit.converged
    assert "DID NOT CONVERGE" in repr(fit)
    assert "did not converge" in fit.effect().attrs["warnings"]


@pytest.mark.parametrize(
    ("method", "limits"),
    [
        (pmfi.FI(draws=10**9), None),
        (pmfi.MI(imputations=10**9), None),
        ("fi", pmfi.Limits(points=100)),
    ],
)
def test_oversized_requests_are_refused(gaussian, method, limits):
    with pytest.raises(pmfi.OptionError, match=r"pmfi.Limits\(points="):
        pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x1", "x2"]), gaussian, method, limits=limits)


def test_a_model_that_the_observed_values_barely_identify_is_loud():
    data = pmfi.datasets.simulate(600, seed=0, full=True)
    data.loc[::2, "x1"] = data.loc[1::2, "x2"] = np.nan
    model = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ A + x1 + x2", ["x1 ~ x3", "x2 ~ x3"])
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(model, data, seed=1)
    assert any("do not use" in str(item.message).lower() for item in caught)
