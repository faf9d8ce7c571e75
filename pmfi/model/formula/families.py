"""The distributions that formulas can give a column. Each one only adds a variable to the graph."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import logit

from pmfi.arrays import Array
from pmfi.errors import ModelError, suggest
from pmfi.graph.compat import pm
from pmfi.graph.empirical import Empirical
from pmfi.graph.hazards import status_variable
from pmfi.graph.joint import Domain

# Weak priors. The first cutpoint's is an intercept's. Within two standard deviations, a gap between
# cutpoints may be 20 times its first guess, and a positive parameter 55 times.
_CUTPOINT_SD, _GAP_SD, _LOG_SD = 2.5, 1.5, 2.0
# Means and standard deviations that centre nu near 12 and alpha near 3, with room to either side.
_NU_PRIOR, _ALPHA_PRIOR = (-4.5, 1.5), (-8.0, 2.5)
# A tilt is a mean over a variance, so it is large where a column is predicted closely, and its
# prior must allow that.
_TILT_SPREAD = 10.0


class Extra(NamedTuple):
    """A parameter beside the coefficients, with a normal prior on an unconstrained scale."""

    scale: str
    natural: Callable[[TensorVariable], TensorVariable]
    prior: Callable[[Array], tuple[Array | float, Array | float]]


@dataclass(frozen=True)
class Family:
    """A regression family.

    `variable(name, predictor, size=, **extras)` adds the column to the graph. `link` gives the
    values' centre and spread on the predictor's scale, which set the default priors. A family
    with several `predictors` names them, and the formula's terms enter the first.
    """

    variable: Callable[..., TensorVariable]
    link: Callable[[Array], tuple[Array | float, float]]
    domain: Domain = field(default_factory=Domain)
    extras: Mapping[str, Extra] = field(default_factory=dict)
    options: tuple[str, ...] = ()
    predictors: tuple[str, ...] = ()


@dataclass(frozen=True)
class FamilyChoice:
    """A family by name, with the values that the user fixed."""

    name: str
    options: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        given = ", ".join(f"{name}={value:g}" for name, value in self.options)
        return f"{self.name}({given})" if given else self.name

    @property
    def family(self) -> Family:
        """The family, without the parameters that are fixed."""
        if self.name == EMPIRICAL:
            return _EMPIRICAL
        family, fixed = FAMILIES[self.name], dict(self.options)
        extras = {name: extra for name, extra in family.extras.items() if name not in fixed}
        if self.name != "censored_gaussian":
            return replace(family, extras=extras)
        limits = fixed.get("lower", -np.inf), fixed.get("upper", np.inf)
        atoms = tuple(limit for limit in limits if np.isfinite(limit))
        return replace(family, extras=extras, domain=Domain(False, *limits, atoms))


BERNOULLI, CATEGORICAL = FamilyChoice("bernoulli"), FamilyChoice("categorical")
GAUSSIAN = FamilyChoice("gaussian")


def choose(text: str) -> FamilyChoice:
    """The family that text such as `"gamma"` or `"censored_gaussian(upper=5)"` names."""
    name = str(text).partition("(")[0].strip()
    if name not in FAMILIES:
        raise ModelError(f"Unknown family {text!r}. {suggest(name, FAMILIES)}")
    family = FAMILIES[name]
    allowed = [*family.options, *(key for key in family.extras if key != "cutpoint")]
    try:
        call = ast.parse(text.strip() if "(" in text else f"{name}()", mode="eval").body
        if not isinstance(call, ast.Call):
            raise ValueError(text)
        options = {str(item.arg): float(ast.literal_eval(item.value)) for item in call.keywords}
        valid = not call.args and set(options) <= set(allowed)
    except (SyntaxError, ValueError, TypeError, AttributeError):
        options, valid = {}, False
    valid &= all(value > 0 for key, value in options.items() if key in family.extras)
    if name == "censored_gaussian":
        valid &= bool({"lower", "upper"} & set(options))
        valid &= options.get("lower", -np.inf) < options.get("upper", np.inf)
    if not valid:
        example = f"'{name}({allowed[0]}=5)'" if allowed else f"'{name}'"
        raise ModelError(
            f"Cannot read the family {text!r}. It takes {', '.join(allowed) or 'no arguments'}; "
            f"write it like {example}."
        )
    return FamilyChoice(name, tuple(sorted(options.items())))


def _identity(values: Array) -> tuple[float, float]:
    return values.mean(), values.std() or 1.0


def _log(values: Array) -> tuple[float, float]:
    return np.log(values.mean() or 0.5 / len(values)), 1.0


def _logit(values: Array) -> tuple[float, float]:
    return logit((values.sum() + 0.5) / (len(values) + 1)), 1.0


def _log_odds_of_levels(values: Array) -> tuple[Array, float]:
    counts = np.bincount(values.astype(int)) + 0.5
    return np.log(counts[1:] / counts[0]), 1.0


def _cutpoint_prior(values: Array) -> tuple[Array, Array]:
    counts = np.bincount(values.astype(int)) + 0.5
    cuts = logit(np.cumsum(counts)[:-1] / counts.sum())
    widths = np.r_[_CUTPOINT_SD, np.full(len(cuts) - 1, _GAP_SD)]
    return np.r_[cuts[0], np.log(np.diff(cuts))], widths


def _positive(guess: Callable[[Array], float]) -> Extra:
    return Extra("log", pt.exp, lambda values: (np.log(guess(values)), _LOG_SD))


def _gamma(
    name: str, predictor: TensorVariable, shape: TensorVariable, size: TensorVariable
) -> TensorVariable:
    return pm.Gamma(name, alpha=shape, beta=shape * pt.exp(-predictor), size=size)


def _beta(
    name: str, predictor: TensorVariable, precision: TensorVariable, size: TensorVariable
) -> TensorVariable:
    alpha, beta = precision * pt.sigmoid(predictor), precision * pt.sigmoid(-predictor)
    return pm.Beta(name, alpha, beta, size=size)


def _categorical(
    name: str, predictors: list[TensorVariable], size: TensorVariable
) -> TensorVariable:
    logits = pt.stack([pt.zeros_like(predictors[0]), *predictors], axis=1)
    return pm.Categorical(name, logit_p=logits, size=size)


def _censored(
    name: str,
    predictor: TensorVariable,
    sigma: TensorVariable,
    size: TensorVariable,
    lower: float | None = None,
    upper: float | None = None,
) -> TensorVariable:
    return pm.Censored(name, pm.Normal.dist(predictor, sigma, size=size), lower=lower, upper=upper)


_SIGMA = _positive(lambda values: values.std() or 1.0)
_COUNTS = Domain(discrete=True, lower=0.0)

# The t and the negative binomial stop just short of their Gaussian and Poisson limits, where the
# log-density would lose its digits.
_NU = Extra("logit of (nu - 1) / 999", lambda z: 1 + 999 * pt.sigmoid(z), lambda _: _NU_PRIOR)
_ALPHA = Extra("logit of alpha / 1e4", lambda z: 1e4 * pt.sigmoid(z), lambda _: _ALPHA_PRIOR)
_CUTPOINTS = Extra(
    "first cutpoint, then log gaps",
    lambda z: pt.cumsum(pt.concatenate([z[:1], pt.exp(z[1:])])),
    _cutpoint_prior,
)

FAMILIES: dict[str, Family] = {
    "gaussian": Family(pm.Normal, _identity, extras={"sigma": _SIGMA}),
    "student_t": Family(
        lambda name, predictor, **extras: pm.StudentT(name, mu=predictor, **extras),
        _identity,
        extras={"nu": _NU, "sigma": _SIGMA},
    ),
    "lognormal": Family(
        pm.LogNormal,
        lambda values: _identity(np.log(values)),
        Domain(lower=0.0),
        {"sigma": _positive(lambda values: np.log(values).std() or 1.0)},
    ),
    "gamma": Family(
        _gamma,
        _log,
        Domain(lower=0.0),
        {"shape": _positive(lambda values: values.mean() ** 2 / (values.var() or 1.0))},
    ),
    "beta": Family(
        _beta,
        _logit,
        Domain(lower=0.0, upper=1.0),
        {"precision": _positive(lambda v: v.mean() * (1 - v.mean()) / (v.var() or 1.0))},
    ),
    "bernoulli": Family(
        lambda name, predictor, size: pm.Bernoulli(name, logit_p=predictor, size=size),
        _logit,
        Domain(True, 0, 1),
    ),
    "poisson": Family(
        lambda name, predictor, size: pm.Poisson(name, pt.exp(predictor), size=size), _log, _COUNTS
    ),
    "negative_binomial": Family(
        lambda name, predictor, **rest: pm.NegativeBinomial(name, mu=pt.exp(predictor), **rest),
        _log,
        _COUNTS,
        {"alpha": _ALPHA},
    ),
    "categorical": Family(_categorical, _log_odds_of_levels, _COUNTS),
    "ordinal": Family(
        lambda name, predictor, cutpoint, size: pm.OrderedLogistic(
            name, eta=predictor, cutpoints=cutpoint, compute_p=False, size=size
        ),
        lambda _: (0.0, 1.0),
        _COUNTS,
        {"cutpoint": _CUTPOINTS},
    ),
    "censored_gaussian": Family(
        _censored, _identity, extras={"sigma": _SIGMA}, options=("lower", "upper")
    ),
}

# The baselines of a time to an event, by whether each is a Weibull and has one for each arm.
HAZARDS = {
    "cox": (False, False),
    "stratified_cox": (False, True),
    "weibull": (True, False),
    "stratified_weibull": (True, True),
}
FAMILIES |= dict.fromkeys(HAZARDS, Family(status_variable, lambda _: (0.0, 1.0), _COUNTS))

# The robust methods' own family, whose one option is its number of `bins`.
EMPIRICAL = "empirical"
_EMPIRICAL = Family(
    lambda name, tilts, bins, size: Empirical(name, bins, *tilts, size=size),
    lambda _: (0.0, _TILT_SPREAD),
    predictors=("location", "spread", "value", "squared value", "skew"),
)
BY_LEVEL = frozenset({"bernoulli", "categorical", "ordinal"})
NOT_FOR_OUTCOMES = frozenset({"categorical", "ordinal", "censored_gaussian"})
