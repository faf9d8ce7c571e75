"""Every family meets one contract: densities, derivatives, support and recovery of the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import pmfi
from pmfi.data.design import Sampling
from pmfi.data.treatment import Treatment
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.estimators import ESTIMATORS
from pmfi.effects.nuisance import JointNuisance
from pmfi.effects.outcome import Outcome
from pmfi.effects.targeting import OutcomeRange
from pmfi.effects.totals import FittedRows
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.missing_values import MissingValues
from pmfi.imputation.placement import place
from pmfi.limits import Limits
from pmfi.methods.contract import first_guess
from pmfi.model.formula.families import FAMILIES, HAZARDS, NOT_FOR_OUTCOMES
from pmfi.model.specification import read


def by_level(chances, rng):
    return (rng.random((len(chances), 1)) > np.cumsum(chances, axis=1)).sum(axis=1)


def ordinal_chances(eta):
    return np.diff(expit(np.array([-np.inf, -1, 0.2, 1.5, np.inf]) - eta[:, None]), axis=1)


# Draws given the linear predictor, and the true values of the other parameters.
LAWS = {
    "gaussian": (lambda eta, rng: rng.normal(eta, 0.8), {"sigma": 0.8}),
    "student_t": (
        lambda eta, rng: eta + 0.8 * rng.standard_t(5, len(eta)),
        {"nu": 5, "sigma": 0.8},
    ),
    "lognormal": (lambda eta, rng: rng.lognormal(eta, 0.5), {"sigma": 0.5}),
    "gamma": (lambda eta, rng: rng.gamma(3, np.exp(eta) / 3), {"shape": 3}),
    "beta": (lambda eta, rng: rng.beta(8 * expit(eta), 8 * expit(-eta)), {"precision": 8}),
    "bernoulli": (lambda eta, rng: rng.binomial(1, expit(eta)), {}),
    "poisson": (lambda eta, rng: rng.poisson(np.exp(eta)), {}),
    "negative_binomial": (
        lambda eta, rng: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        {"alpha": 2},
    ),
    "categorical": (lambda eta, rng: by_level(softmax(np.outer(eta, [0, 1, -1]), axis=1), rng), {}),
    "ordinal": (lambda eta, rng: by_level(ordinal_chances(eta), rng), {}),
    "censored_gaussian(lower=-0.5, upper=1)": (
        lambda eta, rng: np.clip(rng.normal(eta, 0.8), -0.5, 1),
        {"sigma": 0.8},
    ),
}
CASES = [(family, "x") for family in LAWS]
CASES += [(family, "Y") for family in LAWS if family.partition("(")[0] not in NOT_FOR_OUTCOMES]


def study(family, role, n):
    """The family as an incomplete confounder x, or as an incomplete outcome Y."""
    rng = np.random.default_rng(0)
    laws = {"x": LAWS["gaussian"][0], "Y": LAWS["gaussian"][0], role: LAWS[family][0]}
    z = rng.normal(size=n)
    x = laws["x"](0.2 + 0.4 * z, rng).astype(float)
    a = rng.binomial(1, expit(0.3 * z + 0.2 * x - 0.2))
    y = laws["Y"](0.3 * z + 0.4 * x + 0.5 * a, rng).astype(float)
    lost = rng.random(n) < expit(-1.5 + 0.5 * a + 0.5 * (y > np.median(y)))
    x[lost] = np.nan
    y[~lost & (rng.random(n) < 0.1)] = np.nan
    model = pmfi.Model.from_formulas(
        "A ~ z + x", "Y ~ A + z + x", ["x ~ z"], families={role: family}
    )
    return model, pd.DataFrame({"z": z, "x": x, "A": a, "Y": y})


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + m) - function(point - m)) / (2 * step) for m in moves]).T


def test_every_family_is_covered():
    """Those of a time to an event are held against R in tests/effects."""
    assert {family.partition("(")[0] for family in LAWS} == set(FAMILIES) - set(HAZARDS)


@pytest.mark.parametrize(("family", "role"), CASES)
def test_scores_and_jacobians_match_numerical_derivatives(family, role):
    model, data = study(family, role, 120)
    rng = np.random.default_rng(1)
    prepared = read(model, data, Limits()).prepare(None)
    weights = Sampling(rng.uniform(0.5, 1.5, len(data))).weights
    problem = Problem(prepared.joint, prepared.columns, weights, prepared.free, "density")
    point = first_guess(problem, prepared)[1] + rng.normal(0, 0.05, len(prepared.start))
    likelihood = Likelihood(
        problem, place(MissingValues(problem, point, 0), problem.incomplete, True, rng)
    )
    close = {"rtol": 1e-5, "atol": 1e-5}

    state = likelihood(point, 2)
    np.testing.assert_allclose(
        state.gradient, differences(lambda p: likelihood(p, 0).value, point), **close
    )
    np.testing.assert_allclose(
        state.hessian, differences(lambda p: likelihood(p, 1).gradient, point), **close
    )

    def by_unit(parameters):
        [weighed] = likelihood.weigh_blocks(parameters, 0)
        return weighed.log_marginal[np.argsort(weighed.block.units)]

    rows = FittedRows(likelihood, JointNuisance(), point)
    outcome = Outcome("Y", span=OutcomeRange.of(prepared.columns["Y"]))
    target = ArmMeans(Treatment("A"), outcome, [*ESTIMATORS])
    function = target.prepare(lambda item: rows.total(item, weights)).function
    found = rows.linearise(function)
    np.testing.assert_allclose(found.scores.held.T, differences(by_unit, point), **close)
    slope = differences(
        lambda p: FittedRows(likelihood, JointNuisance(), p).total(function, weights), point
    )
    np.testing.assert_allclose(found.slope, slope, **close)
    reported = differences(lambda p: prepared.joint.reported(p, 0)[0], point)
    np.testing.assert_allclose(prepared.joint.reported(point)[1], reported, **close)


@pytest.mark.parametrize(("family", "role"), CASES)
def test_truth_is_recovered_and_imputations_stay_in_the_support(family, role):
    model, data = study(family, role, 3000)
    fit = pmfi.fit(model, data, seed=1)
    truth = {"Y: A": 0.5, "Y: z": 0.3}
    truth |= {f"{role}: {name}": value for name, value in LAWS[family][1].items()}
    if family == "categorical":
        truth |= {"x[1]: z": 0.4, "x[2]: z": -0.4, "Y: x[2]": 0.8}
    elif family == "ordinal":
        truth |= {"x: z": 0.4, "x: cutpoint above 0": -1.2, "x: cutpoint above 2": 1.3}
    else:
        truth |= {"x: Intercept": 0.2, "x: z": 0.4, "Y: x": 0.4}
    found = fit.parameters.sel(parameter=list(truth))
    assert (np.abs(found.estimate - list(truth.values())) < 4 * found.se).all()

    imputed = fit.imputed()[role]
    inside = {
        "lognormal": imputed > 0,
        "gamma": imputed > 0,
        "beta": imputed.between(0, 1, inclusive="neither"),
        "bernoulli": imputed.isin([0, 1]),
        "categorical": imputed.isin([0, 1, 2]),
        "ordinal": imputed.isin([0, 1, 2, 3]),
        "poisson": (imputed >= 0) & (imputed % 1 == 0),
        "negative_binomial": (imputed >= 0) & (imputed % 1 == 0),
        "censored_gaussian(lower=-0.5, upper=1)": imputed.between(-0.5, 1),
    }
    assert inside.get(family, np.isfinite(imputed)).all()


def test_censored_likelihood_matches_scipy():
    model, data = study("censored_gaussian(lower=-0.5, upper=1)", "x", 300)
    data = data.dropna(subset="Y")
    fit = pmfi.fit(model, data, seed=1)
    p = fit.parameters.estimate.to_series()

    def rest(x, rows):
        z, a, y = (rows[name].to_numpy()[:, None] for name in ("z", "A", "Y"))
        chance = expit(p["A: Intercept"] + p["A: z"] * z + p["A: x"] * x)
        mean = p["Y: Intercept"] + p["Y: A"] * a + p["Y: z"] * z + p["Y: x"] * x
        return stats.bernoulli.pmf(a, chance) * stats.norm.pdf(y, mean, p["Y: sigma"])

    def own(x, rows):
        law = stats.norm(p["x: Intercept"] + p["x: z"] * rows.z.to_numpy()[:, None], p["x: sigma"])
        return np.where(x == -0.5, law.cdf(x), np.where(x == 1, law.sf(x), law.pdf(x)))

    seen, lost = data.dropna(), data[data.x.isna()]
    nodes, weights = np.polynomial.legendre.leggauss(60)
    grid, weights = np.r_[-0.5, 0.25 + 0.75 * nodes, 1], np.r_[1, 0.75 * weights, 1]
    value = np.log(own(seen[["x"]].values, seen) * rest(seen[["x"]].values, seen)).sum()
    value += np.log((own(grid, lost) * rest(grid, lost)) @ weights).sum()
    assert float(fit.trace.log_likelihood[-1]) == pytest.approx(value, abs=0.002 * len(lost))


@pytest.mark.parametrize(("family", "limit"), [("student_t", "nu"), ("negative_binomial", "alpha")])
def test_a_family_at_its_limit_gives_the_simpler_familys_answer(family, limit):
    rng = np.random.default_rng(0)
    _, data = study("gaussian", "Y", 500)
    # Light tails, and less than Poisson variance.
    data["Y"] = (
        rng.uniform(size=500) + data.A if limit == "nu" else rng.binomial(4, 0.4 + 0.2 * data.A)
    )
    ours, simple = (
        pmfi.fit(pmfi.Model.from_columns("A", "Y", ["z", "x"], families={"Y": name}), data).effect()
        for name in (family, "gaussian" if limit == "nu" else "poisson")
    )
    assert float(ours.estimate) == pytest.approx(
        float(simple.estimate), abs=0.01 * float(simple.se)
    )
    assert float(ours.se) == pytest.approx(float(simple.se), rel=0.01)


@pytest.mark.parametrize("logit", [-300.0, 300.0])
def test_the_logistic_density_is_exact_far_in_both_tails(logit):
    data = pd.DataFrame({"A": [0.0, 1.0] * 4, "Y": np.arange(8.0)})
    prepared = read(pmfi.Model.from_columns("A", "Y", []), data, Limits()).prepare(None)
    found = prepared.joint.only(["A"]).log_density(
        prepared.columns, np.full(len(prepared.start), logit)
    )
    steps = prepared.joint.factors["A"].density.head.steps
    assert "_log_logistic" in [getattr(step.function, "__name__", "") for step in steps]
    np.testing.assert_allclose(found, -np.logaddexp(0, logit * (1 - 2 * data.A)), rtol=1e-12)
