"""Every univariate distribution's density and score, against PyMC's own and against SciPy."""

import inspect
from importlib.util import find_spec

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import special, stats

from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.compat import without_compiler
from pmfi.graph.extract import Roles, extract

exp, expit = pt.exp, pt.sigmoid
LINE = np.array([-300, -30, -6, -1.7, -0.2, 0.4, 2.5, 9, 40, 300])
HALF = np.array([-1, 1e-9, 1e-3, 0.3, 1.1, 2.5, 9, 40, 700])
UNIT = np.array([-0.5, 1e-9, 1e-3, 0.3, 0.8, 0.999, 1 - 1e-6, 1.5])
COUNTS = np.array([-1, 0, 1, 2, 5, 11, 12, 40, 3000])
STEP = 1e-4
GRID = np.linspace(-2, 3, 6)

# Each distribution's arguments from two real numbers, and the values to try.
LAWS = {
    "AsymmetricLaplace": (lambda u, v: dict(mu=u, b=exp(v), kappa=exp(u)), LINE),
    "Bernoulli": (lambda u, v: dict(logit_p=20 * u + v), COUNTS),
    "Beta": (lambda u, v: dict(alpha=exp(u), beta=exp(v)), UNIT),
    "BetaBinomial": (lambda u, v: dict(n=40, alpha=exp(u), beta=exp(v)), COUNTS),
    "Binomial": (lambda u, v: dict(n=40, logit_p=5 * u + v), COUNTS),
    "Categorical": (lambda u, v: dict(logit_p=pt.stack([0 * u, 9 * u, v], axis=1)), COUNTS),
    "Cauchy": (lambda u, v: dict(alpha=u, beta=exp(v)), LINE),
    "ChiSquared": (lambda u, v: dict(nu=exp(u + v)), HALF),
    "DiracDelta": (lambda u, v: dict(c=2), COUNTS),
    "DiscreteUniform": (lambda u, v: dict(lower=1, upper=11), COUNTS),
    "DiscreteWeibull": (lambda u, v: dict(q=expit(u + 2), beta=expit(v)), COUNTS[:-1]),
    "ExGaussian": (lambda u, v: dict(mu=u, sigma=exp(v), nu=exp(u)), LINE),
    "Exponential": (lambda u, v: dict(lam=exp(u + v)), HALF),
    "Flat": (lambda u, v: {}, LINE),
    "Gamma": (lambda u, v: dict(alpha=exp(u), beta=exp(v)), HALF),
    "Geometric": (lambda u, v: dict(p=expit(u + v)), COUNTS),
    "Gumbel": (lambda u, v: dict(mu=u, beta=exp(v)), LINE[1:]),
    "HalfCauchy": (lambda u, v: dict(beta=exp(u + v)), HALF),
    "HalfFlat": (lambda u, v: {}, HALF),
    "HalfNormal": (lambda u, v: dict(sigma=exp(u + v)), HALF),
    "HalfStudentT": (lambda u, v: dict(nu=exp(u), sigma=exp(v)), HALF),
    "HurdleGamma": (lambda u, v: dict(psi=expit(u), alpha=exp(u), beta=exp(v)), np.r_[0, HALF]),
    "HurdleLogNormal": (lambda u, v: dict(psi=expit(u), mu=u, sigma=exp(v)), np.r_[0, HALF]),
    "HurdleNegativeBinomial": (lambda u, v: dict(psi=expit(u), mu=exp(v), alpha=2.5), COUNTS),
    "HurdlePoisson": (lambda u, v: dict(psi=expit(u), mu=exp(v)), COUNTS),
    "HyperGeometric": (lambda u, v: dict(N=50, k=20, n=11), COUNTS),
    "Interpolated": (lambda u, v: dict(x_points=GRID, pdf_points=np.exp(-GRID)), LINE),
    "InverseGamma": (lambda u, v: dict(alpha=exp(u), beta=exp(v)), HALF),
    "Kumaraswamy": (lambda u, v: dict(a=exp(u), b=exp(v)), UNIT),
    "Laplace": (lambda u, v: dict(mu=u, b=exp(v)), LINE),
    "Logistic": (lambda u, v: dict(mu=u, s=exp(v)), LINE),
    "LogitNormal": (lambda u, v: dict(mu=u, sigma=exp(v)), UNIT[1:-1]),
    "LogNormal": (lambda u, v: dict(mu=u, sigma=exp(v)), HALF),
    "Moyal": (lambda u, v: dict(mu=u, sigma=exp(v)), LINE[1:]),
    "NegativeBinomial": (lambda u, v: dict(mu=exp(3 * u), alpha=exp(v)), COUNTS),
    "Normal": (lambda u, v: dict(mu=u, sigma=exp(v)), LINE),
    "NormalMixture": (
        lambda u, v: dict(w=[0.3, 0.7], mu=pt.stack([u, v], axis=1), sigma=[1.0, 2.0]),
        LINE,
    ),
    "OrderedLogistic": (lambda u, v: dict(eta=3 * u + v, cutpoints=[-1.0, 2.0]), COUNTS),
    "OrderedProbit": (lambda u, v: dict(eta=3 * u + v, cutpoints=[-1.0, 2.0]), COUNTS),
    "Pareto": (lambda u, v: dict(alpha=exp(u), m=exp(v)), HALF),
    "Poisson": (lambda u, v: dict(mu=exp(4 * u + v)), COUNTS),
    "PolyaGamma": (lambda u, v: dict(h=1.0, z=1.0), HALF),
    "Rice": (lambda u, v: dict(nu=exp(u), sigma=1 + exp(v)), HALF[:-1]),
    "SkewNormal": (lambda u, v: dict(mu=u, sigma=exp(v), alpha=5 + u), LINE),
    "SkewStudentT": (lambda u, v: dict(a=exp(u), b=exp(v), mu=u, sigma=exp(v)), LINE),
    "StudentT": (lambda u, v: dict(nu=exp(u), mu=u, sigma=exp(v)), LINE),
    "Triangular": (lambda u, v: dict(lower=-7 + u, c=v, upper=10 + u), LINE),
    "TruncatedNormal": (lambda u, v: dict(mu=20 * u, sigma=exp(v), lower=-2, upper=9.5), LINE),
    "Uniform": (lambda u, v: dict(lower=u - 7, upper=10 + v), LINE),
    "VonMises": (lambda u, v: dict(mu=u, kappa=exp(3 * v)), LINE),
    "Wald": (lambda u, v: dict(mu=exp(u), lam=exp(v)), HALF),
    "Weibull": (lambda u, v: dict(alpha=exp(u), beta=exp(v)), HALF),
    "ZeroInflatedBinomial": (lambda u, v: dict(psi=expit(u), n=40, p=expit(v)), COUNTS),
    "ZeroInflatedNegativeBinomial": (
        lambda u, v: dict(psi=expit(u), mu=exp(v), alpha=exp(u)),
        COUNTS,
    ),
    "ZeroInflatedPoisson": (lambda u, v: dict(psi=expit(u), mu=exp(4 * v)), COUNTS),
}
# PyTensor's rewrites are slow, so they run only where PyMC's tails rest on them.
PYTHON = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")
GUARDED = {"Bernoulli", "Binomial", "Categorical", "Logistic", "NormalMixture", "SkewNormal"}
GUARDED |= {"ZeroInflatedNegativeBinomial", "ZeroInflatedPoisson"}


def test_no_univariate_distribution_is_left_out():
    modules = [getattr(pm.distributions, name) for name in ("continuous", "discrete", "mixture")]
    names = {name for module in modules for name in module.__all__}
    # The other tests build these from the rest, or they are other names.
    names -= {"Mixture", "Lognormal"}
    assert {name for name in names if inspect.isclass(getattr(pm, name))} <= set(LAWS)


def ours(variable, u, v, values):
    """The log-density at each row, with its derivatives in `u` and `v` and its Hessian's total."""
    with without_compiler(), pm.Model() as graph:
        data = pm.Data("u", u), pm.Data("v", v)
        shifts = pm.Normal("du"), pm.Normal("dv")
        y = variable("y", data[0] + shifts[0], data[1] + shifts[1])
    reads = {data[0]: "u", data[1]: "v", y: "y"}
    joint = extract(graph, Roles("u", "y", {"y": y}, reads, shifts, shifts, data[0]))
    inputs = joint.inputs({"u": u, "v": v, "y": values.astype(float)})
    rows = Rows([joint.factors["y"].density], inputs, len(u))
    with np.errstate(all="ignore"):
        [jet] = rows.evaluate(np.zeros(2), 2)
        scores = rows.row_scores(jet)
    return jet.value, scores, sum(jet.second.values(), np.zeros(len(u)))


@pytest.mark.parametrize("name", LAWS)
def test_density_and_score_are_pymcs(name):
    if name == "PolyaGamma" and not find_spec("polyagamma"):
        pytest.skip("PyMC needs the polyagamma package for this distribution")
    (arguments, values), law = LAWS[name], getattr(pm, name)
    values = np.repeat(values, 4)
    u, v = np.random.default_rng(0).uniform(-1.5, 1.5, (2, len(values)))
    with without_compiler():
        density, scores, bends = ours(lambda y, u, v: law(y, **arguments(u, v)), u, v, values)
        inputs = pt.dvector(), pt.dvector()
        logp = pm.logp(law.dist(**arguments(*inputs)), values)
        mode = PYTHON if name in GUARDED else Mode("py", None)
        function = pytensor.function(inputs, logp, mode=mode, on_unused_input="ignore")
    with without_compiler(), np.errstate(all="ignore"):
        expected, slopes = function(u, v), differences(function, u, v)
    possible = np.isfinite(expected)
    assert possible.sum() >= 4
    np.testing.assert_allclose(density, expected, rtol=1e-7, atol=1e-9)
    # Differences of a large log-density carry its rounding.
    allowed = 1e-5 * (1 + np.abs(slopes)) + 4 * np.spacing(np.abs(expected)) / STEP
    assert (np.abs(scores - slopes) <= allowed)[:, possible].all()
    assert np.isfinite(bends[possible]).all()


def differences(function, u, v):
    """Five-point derivatives in each argument."""

    def change(du, dv):
        return function(u + du, v + dv) - function(u - du, v - dv)

    return (
        np.array([8 * change(*move) - change(*2 * move) for move in STEP * np.eye(2)]) / 12 / STEP
    )


def log_total(log_pmf, counts):
    return special.logsumexp(log_pmf(counts[:, None]), axis=0)


def gamma_sf(shape, x):
    """A whole shape makes it a Poisson sum."""
    return log_total(lambda k: stats.poisson.logpmf(k, x), np.arange(shape))


def bernoulli(link):
    return lambda y, u, v: pm.Bernoulli(y, link(u))


def censored(law, lower=None, upper=None):
    return lambda y, u, v: pm.Censored(y, law(u, v), lower, upper)


def truncated(law, lower=None, upper=None):
    return lambda y, u, v: pm.Truncated(y, law(u, v), lower, upper)


def poisson(u, v):
    return pm.Poisson.dist(exp(u))


def negative_binomial(u, v):
    return pm.NegativeBinomial.dist(n=300, p=expit(u))


def weibull(u, v):
    return pm.Weibull.dist(exp(v), exp(u))


def positive_poisson(u, v, y):
    return stats.poisson.logpmf(y, np.exp(u)) - np.log(-np.expm1(-np.exp(u)))


# The variable, the values of u and of y to cross, and the log-density in a form that cannot fail.
TAILS = {
    "skew normal": (
        lambda y, u, v: pm.SkewNormal(y, mu=u, sigma=1, alpha=5),
        ([0], [-1.7, -30, 4]),
        lambda u, v, y: np.log(2) + stats.norm.logpdf(y, u) + special.log_ndtr(5 * (y - u)),
    ),
    "cloglog": (
        bernoulli(lambda u: 1 - exp(-exp(u))),
        ([-50, 0, 4, 9], [0, 1]),
        lambda u, v, y: np.where(y, np.log(-np.expm1(-np.exp(u))), -np.exp(u)),
    ),
    "cloglog by expm1": (
        bernoulli(lambda u: -pt.expm1(-exp(u))),
        ([-50, 9], [0, 1]),
        lambda u, v, y: np.where(y, np.log(-np.expm1(-np.exp(u))), -np.exp(u)),
    ),
    "probit": (
        bernoulli(pm.math.invprobit),
        ([-50, -9, 0, 9, 50], [0, 1]),
        lambda u, v, y: special.log_ndtr((2 * y - 1) * u),
    ),
    "probit by erf": (
        bernoulli(lambda u: (1 + pt.erf(u / np.sqrt(2))) / 2),
        ([-50, 9], [0, 1]),
        lambda u, v, y: special.log_ndtr((2 * y - 1) * u),
    ),
    "logit by hand": (
        bernoulli(lambda u: 1 / (1 + exp(-u))),
        ([-900, -50, 50, 900], [0, 1]),
        lambda u, v, y: special.log_expit((2 * y - 1) * u),
    ),
    "cloglog as a Deterministic": (
        bernoulli(lambda u: pm.Deterministic("p", 1 - exp(-exp(u)))),
        ([9], [0]),
        lambda u, v, y: -np.exp(u),
    ),
    "binomial cloglog": (
        lambda y, u, v: pm.Binomial(y, 2, 1 - exp(-exp(u))),
        ([-50, 9], [0, 1, 2]),
        lambda u, v, y: np.log(1 + y % 2) + y * np.log(-np.expm1(-np.exp(u))) - (2 - y) * np.exp(u),
    ),
    "truncated Poisson": (truncated(poisson, 1), ([-9, 0, 8], [1, 3000]), positive_poisson),
    "hurdle Poisson": (
        lambda y, u, v: pm.HurdlePoisson(y, expit(v), exp(u)),
        ([-9, 0, 8], [1, 3000]),
        lambda u, v, y: special.log_expit(v) + positive_poisson(u, v, y),
    ),
    "Poisson between limits": (
        truncated(poisson, 1, 5),
        ([-3, 1, 8], [1, 5]),
        lambda u, v, y: (
            stats.poisson.logpmf(y, np.exp(u))
            - log_total(lambda k: stats.poisson.logpmf(k, np.exp(u)), np.arange(1, 6))
        ),
    ),
    "censored Poisson": (
        censored(poisson, upper=3000),
        ([0, 7, 8], [3000]),
        lambda u, v, y: log_total(lambda k: stats.poisson.logpmf(k, np.exp(u)), 3000 + np.r_[:999]),
    ),
    "truncated negative binomial": (
        truncated(negative_binomial, 1),
        ([-3, 0, 9], [1, 3000]),
        lambda u, v, y: (
            stats.nbinom.logpmf(y, 300, special.expit(u))
            - np.log(-np.expm1(300 * special.log_expit(u)))
        ),
    ),
    "censored negative binomial": (
        censored(negative_binomial, 5, 3000),
        ([-3, 0], [5, 3000]),
        lambda u, v, y: np.where(
            y == 5,
            *(
                log_total(lambda k: stats.nbinom.logpmf(k, 300, special.expit(u)), counts)
                for counts in (np.arange(6), np.arange(3000, 12000))
            ),
        ),
    ),
    "censored gamma": (
        censored(lambda u, v: pm.Gamma.dist(3, exp(u)), upper=10),
        ([-4, 0, 2, 6], [10]),
        lambda u, v, y: gamma_sf(3, y * np.exp(u)),
    ),
    "censored Weibull": (
        censored(weibull, upper=10),
        ([-9, 0, 9], [10]),
        lambda u, v, y: -((y / np.exp(u)) ** np.exp(v)),
    ),
    "Weibull truncated at zero": (
        truncated(weibull, 0, 1e9),
        ([0, 2], [0.5, 10]),
        lambda u, v, y: stats.weibull_min.logpdf(y, np.exp(v), scale=np.exp(u)),
    ),
    "censored logistic": (
        censored(lambda u, v: pm.Logistic.dist(u, 1), -1, 1),
        ([-900, 0, 900], [-1, 1]),
        lambda u, v, y: special.log_expit(y * u - 1),
    ),
    "a limit that is infinite in some rows": (
        lambda y, u, v: pm.TruncatedNormal(
            y, u, exp(v), lower=0, upper=pt.switch(u > 0.5, np.inf, 3)
        ),
        ([0, 1], [0.5, 2]),
        lambda u, v, y: stats.truncnorm.logpdf(
            y, -u / np.exp(v), (np.where(u > 0.5, np.inf, 3) - u) / np.exp(v), u, np.exp(v)
        ),
    ),
    "Rice": (
        lambda y, u, v: pm.Rice(y, nu=exp(u), sigma=1),
        ([0], [1, 700]),
        lambda u, v, y: np.log(y * special.i0e(y * np.exp(u))) - (y - np.exp(u)) ** 2 / 2,
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_far_tails_have_their_closed_forms(name):
    variable, axes, exact = TAILS[name]
    u, values = (grid.ravel().astype(float) for grid in np.meshgrid(*axes))
    v = np.full(len(u), -0.4)
    density, scores, bends = ours(variable, u, v, values)
    # PyMC 5 holds constants such as the root of two in single precision.
    np.testing.assert_allclose(density, exact(u, v, values), rtol=1e-7, atol=1e-9)
    slopes = differences(lambda u, v: exact(u, v, values), u, v)
    np.testing.assert_allclose(scores, slopes, rtol=1e-6, atol=1e-6)
    assert np.isfinite(bends).all()
