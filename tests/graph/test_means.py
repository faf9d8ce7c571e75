"""Outcome means that PyMC lacks, and their derivatives, against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmfi
from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.compat import without_compiler
from pmfi.graph.extract import Roles, extract

exp, norm = pt.exp, stats.norm
STEP = 1e-4


def custom(logp, **options):
    return lambda y, u, v: pm.CustomDist(y, u, v, logp=logp, **options)


def tobit(lower, u, s):
    z = (u - lower) / s
    return lower + s * (z * norm.cdf(z) + norm.pdf(z))


def hand_hurdle(y, u, v):
    positive = -pt.softplus(-v) - u - y * exp(-u)
    return pt.switch(y > 0, positive, pt.switch(y < 0, -np.inf, -pt.softplus(v)))


def two_peaks(y, u, v):
    return pt.logaddexp(*(-0.5 * ((y - at) / 0.5) ** 2 for at in (u, 30 + v)))


def hand_counts(y, u, v):
    return pm.logp(pm.NegativeBinomial.dist(mu=exp(6 + 3 * u), alpha=exp(v)), y)


def top_coded(u, v):
    counts = np.arange(7)[:, None]
    return stats.poisson.sf(counts, np.exp(3 * u)).sum(axis=0)


LAWS = {
    "censored": (
        lambda y, u, v: pm.Censored(y, pm.Normal.dist(3 * u, exp(v)), 0.5, None),
        lambda u, v: tobit(0.5, 3 * u, np.exp(v)),
    ),
    "censored Weibull": (
        lambda y, u, v: pm.Censored(y, pm.Weibull.dist(exp(v), exp(u)), None, 2),
        lambda u, v: (
            np.exp(u)
            * special.gamma(1 + np.exp(-v))
            * special.gammainc(np.exp(-v), (2 / np.exp(u)) ** np.exp(v))
        ),
    ),
    "censored count": (
        lambda y, u, v: pm.Censored(y, pm.Poisson.dist(exp(3 * u)), None, 7),
        top_coded,
    ),
    "truncated normal": (
        lambda y, u, v: pm.TruncatedNormal(y, 4 * u, exp(v), lower=-1, upper=2),
        lambda u, v: stats.truncnorm.mean(
            (-1 - 4 * u) / np.exp(v), (2 - 4 * u) / np.exp(v), 4 * u, np.exp(v)
        ),
    ),
    "truncated gamma with a pole": (
        lambda y, u, v: pm.Truncated(y, pm.Gamma.dist(exp(v) / 3, exp(u)), upper=4),
        lambda u, v: (
            np.exp(v - u)
            / 3
            * special.gammainc(np.exp(v) / 3 + 1, 4 * np.exp(u))
            / special.gammainc(np.exp(v) / 3, 4 * np.exp(u))
        ),
    ),
    "hurdle count": (
        lambda y, u, v: pm.HurdlePoisson(y, pt.sigmoid(v), exp(4 * u)),
        lambda u, v: special.expit(v) * np.exp(4 * u) / -np.expm1(-np.exp(4 * u)),
    ),
    "hurdle gamma": (
        lambda y, u, v: pm.HurdleGamma(y, pt.sigmoid(v), mu=exp(u), sigma=2),
        lambda u, v: special.expit(v) * np.exp(u),
    ),
    "ordered": (
        lambda y, u, v: pm.OrderedLogistic(y, u + v, cutpoints=[-1.0, 0.5, 2.0]),
        lambda u, v: sum(special.expit(u + v - cut) for cut in (-1, 0.5, 2)),
    ),
    "Gumbel, narrow and far from zero": (
        custom(lambda y, u, v: -(z := (y - 1e4 - u) * exp(4 - v)) - exp(-z) - v),
        lambda u, v: 1e4 + u + np.euler_gamma * np.exp(v - 4),
    ),
    "a kink": (custom(lambda y, u, v: -pt.abs(y - u) * exp(-v) - v), lambda u, v: u),
    "heavy tails": (
        custom(lambda y, u, v: pm.logp(pm.StudentT.dist(1.5, mu=u, sigma=exp(v)), y)),
        lambda u, v: u,
    ),
    "two peaks": (custom(two_peaks), lambda u, v: (u + 30 + v) / 2),
    "a point mass by hand": (custom(hand_hurdle), lambda u, v: special.expit(v) * np.exp(u)),
    "large counts": (custom(hand_counts, dtype="int64"), lambda u, v: np.exp(6 + 3 * u)),
    "a transformed draw": (
        lambda y, u, v: pm.CustomDist(
            y, u, v, dist=lambda u, v, size: exp(pm.Normal.dist(5 * u, exp(v), size=size))
        ),
        lambda u, v: np.exp(5 * u + np.exp(2 * v) / 2),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_mean_and_its_derivatives_have_their_closed_forms(name):
    variable, exact = LAWS[name]
    with without_compiler(), pm.Model() as graph:
        data, shifts = (pm.Data("u", [0.0]), pm.Data("v", [0.0])), (pm.Normal("a"), pm.Normal("b"))
        y = variable("y", data[0] + shifts[0], data[1] + shifts[1])
    reads = {data[0]: "u", data[1]: "v", y: "y"}
    joint = extract(graph, Roles("u", "y", {"y": y}, reads, shifts, shifts, integrate=True))
    rng = np.random.default_rng(0)
    # Where one predictor alone varies, the mean is interpolated.
    for u, v in (rng.uniform(-1, 1, (2, 20)), (rng.uniform(-2, 2, 500), np.full(500, 0.3))):
        rows = Rows([joint.outcome_mean], joint.inputs({"u": u, "v": v}), len(u))
        [mean] = rows.evaluate(np.zeros(2), 1)
        np.testing.assert_allclose(mean.value, exact(u, v), rtol=1e-6, atol=1e-5)
        slopes = [
            (exact(u + du, v + dv) - exact(u - du, v - dv)) / (2 * STEP)
            for du, dv in STEP * np.eye(2)
        ]
        error = np.abs(rows.row_scores(mean) - slopes) / (1 + np.abs(slopes).max(axis=0))
        assert error.max() < (1e-3 if name == "a kink" else 1e-5)


def table(draw):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    arms = rng.binomial(1, special.expit(x / 2))
    y = draw(x / 2 + arms, rng)
    return pd.DataFrame({"x": np.where(rng.random(300) < 0.2, np.nan, x), "A": arms, "Y": y})


def model(outcome, mean=None):
    with without_compiler(), pm.Model() as graph:
        b, log_scale = pm.Normal("b", 0, 10, shape=5), pm.Normal("log_scale")
        x = pm.Normal("x", b[0], 1, shape=300)
        location = b[2] + b[3] * x + b[4] * pm.Bernoulli("A", logit_p=b[1] * x)
        outcome("Y", location, log_scale)
    return pmfi.Model.from_pymc(graph, "A", "Y", outcome_mean=mean and mean(location, log_scale))


def test_effects_and_standard_errors_are_those_of_the_formula():
    data = table(lambda mean, rng: np.maximum(rng.normal(mean), 0))

    def outcome(y, u, v):
        return pm.Censored(y, pm.Normal.dist(u, exp(v)), 0, None)

    def mean(u, v):
        z = u / exp(v)
        return u * pm.math.invprobit(z) + exp(v - z**2 / 2) / np.sqrt(2 * np.pi)

    found, stated = (pmfi.fit(model(outcome, x), data, seed=1).summary() for x in (None, mean))
    pd.testing.assert_frame_equal(found[["estimate", "se"]], stated[["estimate", "se"]], rtol=1e-6)


def test_a_row_without_a_mean_gives_no_estimate_and_a_warning():
    data = table(lambda mean, rng: rng.normal(mean)).fillna(0).assign(nu=9.0)
    data.loc[1, "nu"] = 1  # A Cauchy row, and not one of those that are tried beforehand.

    def outcome(y, u, v):
        def logp(y, u, v, nu):
            return pm.logp(pm.StudentT.dist(nu, mu=u, sigma=exp(v)), y)

        pm.CustomDist(y, u, v, pm.Data("nu", data.nu), logp=logp)

    with pytest.warns(pmfi.PmfiWarning) as caught:
        fit = pmfi.fit(model(outcome), data, seed=1)
    assert any("no mean that can be found" in str(item.message) for item in caught)
    assert np.isnan(fit.effect("aipw").estimate)


def test_no_mean_is_taken_given_a_limit_that_tells_of_the_outcome():
    data = table(lambda mean, rng: rng.normal(mean)).dropna()
    ends = np.random.default_rng(1).normal(1, 1, len(data))
    data = data.assign(Y=np.minimum(data.Y, ends), limit=np.where(ends < data.Y, ends, data.Y + 1))

    def outcome(y, u, v):
        pm.Censored(y, pm.Normal.dist(u, exp(v)), None, pm.Data("limit", np.zeros(300)))

    fit = pmfi.fit(model(outcome), data)
    assert fit.info["estimators"] == ["ipw", "hajek"]
    assert any("limits that vary by row" in note for note in fit.info["notes"])


def narrow_mass(y, u, v):
    rest = np.log(0.7) + pm.logp(pm.Normal.dist(u, exp(v)), y)
    return pt.switch(pt.abs(y) < 1e-9, np.log(0.3), rest)


@pytest.mark.parametrize(
    ("outcome", "draw", "reason", "method"),
    [
        (lambda y, u, v: pm.Cauchy(y, u, exp(v)), lambda m, r: r.normal(m), "has no mean", "fi"),
        (
            custom(lambda y, u, v: pt.switch(y > 0, -0.5 * (pt.log(y) - u) ** 2, -np.inf)),
            lambda m, r: r.lognormal(m),
            "changes with the row",
            pmfi.MI(2, sampler="laplace"),
        ),
        (
            custom(narrow_mass),
            lambda m, r: r.normal(m) * (r.random(len(m)) < 0.7),
            "may be a point mass",
            pmfi.FI(priors=True, robust=True),
        ),
    ],
    ids=["Cauchy", "no Jacobian", "hidden point mass"],
)
def test_a_mean_that_cannot_be_trusted_is_withheld_with_its_reason(outcome, draw, reason, method):
    fit = pmfi.fit(model(outcome), table(draw), method, seed=1)
    assert list(fit.summary().index) == ["ipw", "hajek"]
    assert reason in " ".join(repr(fit).split())
    with pytest.raises(pmfi.ModelError, match="outcome_mean="):
        fit.effect("aipw")
