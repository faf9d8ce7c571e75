"""Models written in PyMC: custom likelihoods, the habitual style, and graphs that are refused."""

import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit

import pmfi

FORMULAS = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ x1 + x2 + A", ["x2 ~ x1"])


def build(
    data, confounder=None, outcome=None, observed=False, covariate=None, extra=None, **options
):
    """The model of FORMULAS, with any part replaced."""
    seen = {
        name: {"observed": data[name].to_numpy()} if observed else {} for name in ("x2", "A", "Y")
    }
    with pm.Model() as graph, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x1 = covariate() if covariate else pm.Data("x1", data["x1"].to_numpy())
        a, t, b = (pm.Normal(name, 0, 10, shape=k) for name, k in [("a", 2), ("t", 3), ("b", 4)])
        x2 = (confounder or normal)("x2", a[0] + a[1] * x1, pm.HalfNormal("s", 5), **seen["x2"])
        treated = pm.Bernoulli("A", logit_p=t[0] + t[1] * x1 + t[2] * x2, **seen["A"])
        mean = b[0] + b[1] * x1 + b[2] * x2 + b[3] * treated
        mean = pm.Deterministic("mean", mean + extra(x1, x2, treated) if extra else mean)
        (outcome or normal)("Y", mean, pm.HalfNormal("r", 5), **seen["Y"])
    return pmfi.Model.from_pymc(graph, "A", "Y", **options)


def normal(name, mean, sigma, **seen):
    return pm.Normal(name, mean, sigma, **seen)


def by_logp(name, mean, sigma, **seen):
    def logp(value, mean, sigma):
        return -0.5 * ((value - mean) / sigma) ** 2 - pt.log(sigma)

    return pm.CustomDist(name, mean, sigma, logp=logp, **seen)


def by_dist(name, mean, sigma, **seen):
    def dist(mean, sigma, size):
        return mean + sigma * pm.Normal.dist(
            size=pt.broadcast_arrays(mean, sigma)[0].shape if size is None else size
        )

    return pm.CustomDist(name, mean, sigma, dist=dist, **({"shape": mean.shape} | seen))


def assert_same(fit, other, within=0.02):
    ours, theirs = fit.summary(), other.summary()
    assert (np.abs(ours.estimate - theirs.estimate) < within * theirs.se).all()
    np.testing.assert_allclose(ours.se, theirs.se, rtol=within / 2)


@pytest.mark.slow
@pytest.mark.parametrize("observed", [False, True])
def test_a_graph_equals_its_formulas(gaussian, observed):
    model = build(gaussian, observed=observed)
    fit, reference = pmfi.fit(model, gaussian), pmfi.fit(FORMULAS, gaussian)
    assert_same(fit, reference, 1e-4)
    ours = fit.parameters.sel(parameter=["b[3]", "s"])
    theirs = reference.parameters.sel(parameter=["Y: A", "x2: sigma"])
    np.testing.assert_allclose(ours.to_dataarray(), theirs.to_dataarray(), rtol=1e-4)
    # The graph holds no data: it fits a table of another length, by every method.
    for method in ("fi", "complete_case", "mean"):
        assert_same(
            pmfi.fit(model, gaussian[:700], method),
            pmfi.fit(FORMULAS, gaussian[:700], method),
            1e-4,
        )
    assert isinstance(fit.graph, pm.Model)
    assert_same(pmfi.fit(cloudpickle.loads(cloudpickle.dumps(model)), gaussian), reference, 1e-4)


def test_observed_with_nan_in_every_variable(gaussian):
    gaussian = gaussian.astype(float)
    gaussian.loc[:49, "Y"] = gaussian.loc[40:79, "A"] = np.nan
    assert_same(pmfi.fit(build(gaussian, observed=True), gaussian), pmfi.fit(FORMULAS, gaussian))


def test_arrays_that_equal_columns_are_those_columns(gaussian):
    reference = pmfi.fit(FORMULAS, gaussian)
    assert_same(
        pmfi.fit(build(gaussian, covariate=gaussian.x1.to_numpy), gaussian), reference, 1e-4
    )
    with pm.Model(coords={"term": ["one", "x1"]}) as graph:
        design = pm.Data("design", np.c_[np.ones(1000), gaussian.x1])
        a, t, b = (pm.Normal(name, 0, 10, dims="term") for name in "atb")
        c = pm.Normal("c", 0, 10, shape=3)
        x2 = pm.Normal("x2", design @ a, pm.Exponential("s", 1))
        treated = pm.Bernoulli("A", pm.math.invlogit(design @ t + c[0] * x2))
        pm.Normal("Y", design @ b + c[1] * x2 + c[2] * treated, tau=pm.Gamma("r", 2, 1))
    fit = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), gaussian)
    assert_same(fit, reference, 1e-4)
    assert "b[x1]" in fit.parameters.parameter


def test_categories_index_parameters(gaussian):
    rng = np.random.default_rng(0)
    labels = pd.Categorical(rng.choice(["u", "v", "w"], 1000), ["u", "v", "w"])
    data = gaussian.assign(
        g=pd.Series(labels).mask(rng.random(1000) < 0.2), Y=gaussian.Y + labels.codes
    )
    with pm.Model() as graph:
        g = pm.Categorical("g", pm.Dirichlet("p", np.ones(3)), shape=1000)
        treated = pm.Bernoulli("A", pm.Beta("e", 1, 1, shape=3)[g])
        pm.Normal("Y", pm.Normal("m", 0, 5, shape=(3, 2))[g, treated], pm.HalfNormal("r", 5))
    fit = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), data)
    assert_same(fit, pmfi.fit(pmfi.Model.from_columns("A", "Y", ["g"]), data), 1e-4)
    assert set(fit.imputed().g) == {"u", "v", "w"}


def test_a_column_without_parents_needs_no_shape(gaussian):
    with pm.Model() as graph:
        x2 = pm.Normal("x2", pm.Flat("m"), pm.HalfFlat("s"))
        t, b = pm.Flat("t", shape=2), pm.Flat("b", shape=3)
        treated = pm.Bernoulli("A", logit_p=t[0] + t[1] * x2)
        pm.Normal("Y", b[0] + b[1] * x2 + b[2] * treated, pm.HalfFlat("r"))
    reference = pmfi.fit(pmfi.Model.from_formulas("A ~ x2", "Y ~ x2 + A"), gaussian)
    assert_same(pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), gaussian), reference, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("custom", [by_logp, by_dist])
@pytest.mark.parametrize("observed", [False, True])
def test_custom_distributions_equal_the_built_in_one(gaussian, custom, observed):
    model = build(
        gaussian,
        None if observed and custom is by_logp else custom,
        custom,
        observed,
        outcome_mean="mean",
    )
    assert_same(pmfi.fit(model, gaussian, seed=1), pmfi.fit(FORMULAS, gaussian))


def test_a_mean_is_integrated_from_a_log_density(gaussian):
    fit = pmfi.fit(build(gaussian, outcome=by_logp), gaussian, seed=1)
    assert_same(fit, pmfi.fit(FORMULAS, gaussian), 0.01)


class Mixed:
    def __init__(self, mean, sigma):
        self.parts = stats.norm(mean - 1, sigma), stats.norm(mean + 2, sigma)

    def pdf(self, x):
        return 0.6 * self.parts[0].pdf(x) + 0.4 * self.parts[1].pdf(x)

    def rvs(self, random_state):
        low, high = (part.rvs(random_state=random_state) for part in self.parts)
        return np.where(random_state.random(len(low)) < 0.6, low, high)


# The PyMC variable, the same law in SciPy, and a grid that covers it.
LINE, HALF = np.arange(-14, 14, 0.02) + 0.01, np.arange(0, 25, 0.01) + 0.005
LAWS = {
    "laplace": (lambda n, m, s: pm.Laplace(n, m, s), stats.laplace, LINE),
    "logistic": (lambda n, m, s: pm.Logistic(n, m, s), stats.logistic, LINE),
    "gumbel": (lambda n, m, s: pm.Gumbel(n, m, s), stats.gumbel_r, LINE),
    "gamma": (
        lambda n, m, s: pm.Gamma(n, mu=pt.exp(m), sigma=s),
        lambda m, s: stats.gamma((np.exp(m) / s) ** 2, scale=s**2 / np.exp(m)),
        HALF,
    ),
    "weibull": (
        lambda n, m, s: pm.Weibull(n, 1 / s, pt.exp(m)),
        lambda m, s: stats.weibull_min(1 / s, scale=np.exp(m)),
        HALF,
    ),
    "truncated normal": (
        lambda n, m, s: pm.Truncated(n, pm.Normal.dist(m, s), lower=0),
        lambda m, s: stats.truncnorm(-m / s, np.inf, m, s),
        HALF,
    ),
    "truncated logistic": (
        lambda n, m, s: pm.Truncated(n, pm.Logistic.dist(m, s), lower=0),
        None,
        HALF,
    ),
    "mixture": (
        lambda n, m, s: pm.Mixture(
            n, [0.6, 0.4], [pm.Normal.dist(m - 1, s), pm.Normal.dist(m + 2, s)]
        ),
        Mixed,
        LINE,
    ),
    "normal mixture": (
        lambda n, m, s: pm.NormalMixture(
            n, w=[0.6, 0.4], mu=pt.stack([m - 1, m + 2], axis=1), sigma=s
        ),
        Mixed,
        LINE,
    ),
    "exponentiated": (
        lambda n, m, s: pm.CustomDist(
            n, m, s, dist=lambda m, s, size: pt.exp(pm.Normal.dist(m, s, size=size))
        ),
        lambda m, s: stats.lognorm(s, scale=np.exp(m)),
        HALF,
    ),
}


class TruncatedLogistic:
    def __init__(self, mean, sigma):
        self.law = stats.logistic(mean, sigma)

    def pdf(self, x):
        return self.law.pdf(x) / self.law.sf(0)

    def rvs(self, random_state):
        return self.law.isf(self.law.sf(0) * random_state.random(len(self.law.sf(0))))


def table(draw, n=400):
    rng = np.random.default_rng(0)
    x1 = rng.normal(size=n)
    x2 = draw(0.7 + 0.2 * x1, rng)
    a = rng.binomial(1, expit(0.3 * x1 + 0.2 * x2 - 0.3))
    y = x1 + 0.7 * x2 + a + rng.normal(size=n)
    return pd.DataFrame({"x1": x1, "x2": np.where(rng.random(n) < 0.3, np.nan, x2), "A": a, "Y": y})


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_confounders_likelihood_is_at_scipys_maximum(name):
    variable, law, grid = LAWS[name]
    law = law or TruncatedLogistic
    data = table(lambda mean, rng: law(mean, 0.6).rvs(random_state=rng))
    fit = pmfi.fit(build(data, variable), data, seed=1)

    def log_likelihood(p):
        value = 0.0
        for rows, x, step in (
            (data.dropna(), None, 1),
            (data[data.x2.isna()], grid, grid[1] - grid[0]),
        ):
            x1, x2, a, y = (rows[[column]].to_numpy() for column in rows)
            x2 = x2 if x is None else x
            density = law(p["a[0]"] + p["a[1]"] * x1, p["s"]).pdf(x2)
            density *= stats.bernoulli.pmf(a, expit(p["t[0]"] + p["t[1]"] * x1 + p["t[2]"] * x2))
            density *= stats.norm.pdf(
                y, p["b[0]"] + p["b[1]"] * x1 + p["b[2]"] * x2 + p["b[3]"] * a, p["r"]
            )
            value += np.log(step * density.sum(axis=1)).sum()
        return value

    best, se = fit.parameters.estimate.to_series(), fit.parameters.se.to_series()
    top = log_likelihood(best)
    assert float(fit.trace.log_likelihood[-1]) == pytest.approx(top, abs=0.2)
    for label in ("a[0]", "s", "b[2]", "b[3]"):
        move = 0.1 * se * (se.index == label)
        assert max(log_likelihood(best + move), log_likelihood(best - move)) < top


def test_censoring_equals_the_family():
    data = table(lambda mean, rng: np.minimum(rng.normal(mean), 1.5))
    formulas = pmfi.Model.from_formulas(
        "A ~ x1 + x2", "Y ~ x1 + x2 + A", families={"x2": "censored_gaussian(upper=1.5)"}
    )
    for observed in (False, True):
        model = build(
            data,
            lambda n, m, s, **seen: pm.Censored(n, pm.Normal.dist(m, s), None, 1.5, **seen),
            observed=observed,
        )
        assert_same(pmfi.fit(model, data), pmfi.fit(formulas, data), 0.01)
    with pytest.raises(pmfi.ModelError, match="proposal="):
        moving = build(data, lambda n, m, s: pm.Censored(n, pm.Normal.dist(m, s), None, 9 + s))
        pmfi.fit(moving, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variable", "draw", "check"),
    [
        (
            lambda n, m, s: pm.HurdleGamma(n, psi=pt.sigmoid(m), alpha=s, beta=1.0),
            lambda m, rng: rng.gamma(2, size=len(m)) * rng.binomial(1, expit(m)),
            lambda x: (x >= 0).all() and (x == 0).any(),
        ),
        (
            lambda n, m, s: pm.ZeroInflatedPoisson(n, psi=pt.sigmoid(m), mu=s),
            lambda m, rng: rng.poisson(2, size=len(m)) * rng.binomial(1, expit(m)),
            lambda x: (x >= 0).all() and (x % 1 == 0).all(),
        ),
        (
            lambda n, m, s: pm.BetaBinomial(n, n=6, alpha=pt.exp(m), beta=s),
            lambda m, rng: rng.binomial(6, rng.beta(np.exp(m), 2)),
            lambda x: set(x) == set(range(7)),
        ),
    ],
    ids=["hurdle", "zero-inflated", "beta-binomial"],
)
def test_point_masses_and_bounds_are_found(variable, draw, check):
    data = table(draw, 2000)
    fit = pmfi.fit(build(data, variable), data, seed=1)
    found = fit.parameters.sel(parameter=["a[0]", "a[1]", "s", "b[2]", "b[3]"])
    assert (np.abs(found.estimate - [0.7, 0.2, 2, 0.7, 1]) < 4 * found.se).all()
    assert check(fit.imputed().x2[data.x2.isna()])


@pytest.mark.slow
def test_a_mixture_leaves_its_symmetric_start():
    data = table(lambda mean, rng: Mixed(mean, 0.6).rvs(rng))

    def mixture(name, mean, sigma):
        gap = pm.Normal("gap", 0, 5)
        return pm.Mixture(
            name, [0.5, 0.5], [pm.Normal.dist(mean + k * gap, sigma) for k in (-1, 1)]
        )

    gap = pmfi.fit(build(data, mixture), data, seed=1).parameters.sel(parameter="gap")
    assert abs(float(gap.estimate)) == pytest.approx(1.5, abs=4 * float(gap.se))


def hierarchy(x1, x2, treated):
    return pm.Normal("slope", 0, pm.HalfNormal("spread", 1)) * x1 * x2


def potential(x1, x2, treated):
    pm.Potential("extra", -(x2**2).sum())
    return 0


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x1, x2, a: pm.Normal("c") * x2.mean(), "'Y' in one row depends on other rows"),
        (lambda x1, x2, a: pm.Normal("c") * pt.cumsum(x1) / 100, "depends on other rows"),
        (lambda x1, x2, a: pm.Normal("c") * pt.roll(x2, 1), "rows"),
        (lambda x1, x2, a: pm.Normal("frailty", shape=1000), "frailty"),
        (lambda x1, x2, a: pm.Normal("c") * pm.Data("age", np.linspace(0, 1, 1000)), "age"),
        (lambda x1, x2, a: pm.Normal("twin"), r"cannot identify 'b\[0\]', 'twin'"),
        (hierarchy, "cannot identify 'spread'"),
        (potential, "potential 'extra'"),
        (lambda x1, x2, a: pm.Bernoulli("switch", 0.5), "'switch' is discrete"),
        (lambda x1, x2, a: pm.Normal("x3") * x1**2, "'x3' looks like a parameter"),
        (lambda x1, x2, a: pm.Normal("x_2", x1), "'x_2' depends on the column"),
        (lambda x1, x2, a: pm.Bernoulli("x3", logit_p=pm.Normal("c") * a), "'x3' .* mediator"),
    ],
)
def test_graphs_that_fi_cannot_fit_are_refused_by_name(gaussian, extra, message):
    with pytest.raises(pmfi.ModelError, match=message):
        pmfi.fit(build(gaussian, extra=extra), gaussian)


def test_priors_identify_what_the_likelihood_cannot(gaussian):
    model = build(gaussian, extra=lambda *_: pm.Normal("twin"))
    assert_same(pmfi.fit(model, gaussian, pmfi.FI(priors=True)), pmfi.fit(FORMULAS, gaussian))
    imputed = pmfi.fit(model, gaussian, pmfi.MI(20, sampler="laplace"), seed=1).effect()
    exact = pmfi.fit(FORMULAS, gaussian).effect()
    assert abs(imputed.estimate - exact.estimate) < 4 * imputed.monte_carlo_error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x1=d.x1.mask(d.index < 3)), "'x1' is missing in 3 rows"),
        (lambda d: d.assign(x1=10 * d.x1), "recoding"),
        (lambda d: d.rename(columns={"Y": "Y1"}), "Did you mean 'Y1'"),
    ],
)
def test_tables_that_do_not_suit_the_graph(gaussian, change, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.fit(build(gaussian), change(gaussian))


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (lambda n, m, s: pm.Poisson(n, s * pt.exp(m)), "whole numbers"),
        (lambda n, m, s: pm.LogNormal(n, m, s), "values from 0"),
    ],
)
def test_values_outside_a_distribution(gaussian, variable, message):
    with pytest.raises(pmfi.DataError, match=message):
        pmfi.fit(build(gaussian, variable), gaussian)


def test_a_log_density_without_its_support_is_refused():
    data = table(lambda mean, rng: rng.exponential(np.exp(mean)))
    model = build(data, lambda n, m, s: pm.CustomDist(n, m, logp=lambda x, m: -m - x * pt.exp(-m)))
    with pytest.raises(pmfi.ModelError, match="outside its support"):
        pmfi.fit(model, data)


def test_the_fitted_graph_of_formulas_has_the_same_likelihood(gaussian):
    data = gaussian.dropna()
    fit = pmfi.fit(FORMULAS, data)
    graph, p = fit.graph, fit.parameters.estimate.to_series()
    slopes = p[["A: x1", "A: x2"]].to_numpy()
    level = p["A: Intercept"] + slopes @ data[["x1", "x2"]].mean()
    fixed = pm.do(graph, {"A_slopes": slopes, "A_at_centre": level})
    chance = expit(p["A: Intercept"] + data[["x1", "x2"]].to_numpy() @ slopes)
    found = pm.logp(fixed["A"], data.A.values).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, stats.bernoulli.logpmf(data.A, chance))


@pytest.mark.parametrize(
    "change",
    [
        {"Y": lambda d: d.Y / 2},
        {"A": lambda d: 1 - d.A},
        {"x2": lambda d: d.x2 - 1},
        {"Y": lambda d: d.Y - d.x1},
    ],
)
def test_observed_values_that_recode_a_column_are_refused(gaussian, change):
    with pytest.raises(
        pmfi.ModelError, match=f"observed= of '{next(iter(change))}' holds a recoding"
    ):
        pmfi.fit(build(gaussian.assign(**change), observed=True), gaussian)


@pytest.mark.parametrize(
    ("outcome", "change", "mean"),
    [
        (lambda n, m, s: pm.LogNormal(n, m, s), lambda y: np.exp(y / 3), "mean"),
        (
            lambda n, m, s: pm.Censored(n, pm.Normal.dist(m, s), 1, None),
            lambda y: y.clip(1),
            "mean",
        ),
        (normal, lambda y: y, "r"),
        (normal, lambda y: y, "Y"),
    ],
)
def test_a_wrong_outcome_mean_is_refused(gaussian, outcome, change, mean):
    data = gaussian.assign(Y=change(gaussian.Y))
    with pytest.raises(pmfi.ModelError, match="outcome_mean"):
        pmfi.fit(build(data, outcome=outcome, outcome_mean=mean), data)


def test_a_treatment_that_could_be_two_is_refused(gaussian):
    with pm.Model() as graph:
        pm.Normal("Y", pm.Normal("b") * pm.Poisson("A", pm.HalfNormal("rate")))
    with pytest.raises(pmfi.ModelError, match="must be 0 or 1"):
        pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), gaussian)


@pytest.mark.parametrize(
    "slopes",
    [
        lambda: pm.ZeroSumNormal("u", 10, shape=3) + pm.Normal("level", 0, 10),
        lambda: pm.MvNormal("u", np.zeros(3), 50 * np.eye(3) + 50),
        lambda: pm.Normal("u", 0, 10, shape=3, initval="prior"),
    ],
)
def test_priors_of_any_shape_in_a_named_model(gaussian, slopes):
    with pm.Model("study") as graph:
        x1, b = pm.Data("x1", gaussian.x1), slopes()
        treated = pm.Bernoulli("A", logit_p=pm.Flat("t0") + pm.Flat("t1") * x1)
        pm.Normal("Y", b[0] + b[1] * x1 + b[2] * treated, pm.HalfNormal("r", 5))
    fit = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), gaussian, pmfi.FI(priors=True))
    assert_same(fit, pmfi.fit(pmfi.Model.from_formulas("A ~ x1", "Y ~ x1 + A"), gaussian))


@pytest.mark.slow
def test_a_censoring_limit_is_not_rounded_anew(gaussian):
    days = np.random.default_rng(0).integers(2, 12, len(gaussian))
    data = gaussian.assign(days=days, limit=days / 3, Y=np.minimum(gaussian.Y, days / 3))
    limits = (lambda: pm.Data("days", 1.0 * days) / 3, lambda: pm.Data("limit", days / 3))
    computed, stored = (
        pmfi.fit(
            build(
                data, outcome=lambda n, m, s, f=f: pm.Censored(n, pm.Normal.dist(m, s), None, f())
            ),
            data,
        )
        for f in limits
    )
    np.testing.assert_allclose(computed.parameters.estimate, stored.parameters.estimate, atol=1e-8)


@pytest.mark.slow
def test_a_mixture_with_unknown_weights_finds_both_components():
    data = table(lambda mean, rng: rng.normal(4.0 * (rng.random(len(mean)) < 0.7), 0.5))

    def mixture(name, mean, sigma):
        centres = pm.Normal("centre", 0, 5, shape=2)
        return pm.NormalMixture(name, pm.Dirichlet("w", np.ones(2)), centres, sigma)

    fit = pmfi.fit(build(data, mixture), data, pmfi.FI(priors=True), seed=1)
    found = fit.parameters.sel(parameter=["centre[0]", "centre[1]"]).sortby("estimate")
    assert (np.abs(found.estimate - [0, 4]) < 4 * found.se).all()


def test_a_value_on_a_closed_limit_is_allowed():
    data = table(lambda mean, rng: rng.exponential(np.exp(mean)).round(1))
    model = build(data, lambda n, m, s: pm.Exponential(n, pt.exp(-m)))
    found = pmfi.fit(model, data, pmfi.FI(priors=True), seed=1).parameters.sel(parameter="a[0]")
    assert (data.x2 == 0).any()
    assert abs(found.estimate - 0.7) < 4 * found.se


def test_a_derived_mean_is_right_or_withheld():
    data, rng = table(lambda mean, rng: rng.normal(mean), 1500), np.random.default_rng(1)
    data["Y"] = rng.normal(size=1500) + rng.exponential(1 + 2 * data.A)
    with pm.Model() as graph:
        treated = pm.Bernoulli("A", pm.Beta("e", 1, 1))
        tail = pm.HalfNormal("v", 5) + pm.HalfNormal("w", 5) * treated
        pm.ExGaussian("Y", mu=pm.Normal("m"), sigma=pm.HalfNormal("r", 2), nu=tail)
    effects = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), data).summary()
    assert (np.abs(effects.estimate - 2) < 4 * effects.se).all()


def test_a_right_mean_of_a_heavy_tailed_outcome_is_accepted(gaussian):
    model = build(
        gaussian, outcome=lambda n, m, s: pm.StudentT(n, nu=2, mu=m, sigma=s), outcome_mean="mean"
    )
    fit = pmfi.fit(model, gaussian, seed=1)
    slope = fit.parameters.estimate.sel(parameter="b[3]")
    assert float(fit.effect("regression").estimate) == pytest.approx(float(slope))


def test_a_top_coded_count_stays_a_count():
    data = table(lambda mean, rng: np.minimum(rng.poisson(np.exp(mean)), 3))
    model = build(data, lambda n, m, s: pm.Censored(n, pm.Poisson.dist(pt.exp(m)), None, 3))
    assert set(pmfi.fit(model, data, pmfi.FI(priors=True)).imputed().x2) == {0, 1, 2, 3}


def test_an_outcome_of_unordered_labels_is_refused(gaussian):
    model = build(gaussian, outcome=lambda n, m, s: pm.OrderedLogistic(n, eta=m, cutpoints=[0, 2]))
    labels = np.array(["low", "mid", "high"])[np.digitize(gaussian.Y, [0, 2])]
    with pytest.raises(pmfi.DataError, match="needs an order for 'Y'"):
        pmfi.fit(model, gaussian.assign(Y=labels))
