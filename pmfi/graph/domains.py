"""What a random variable's graph tells about the values it can take."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pmfi.graph import compat
from pmfi.graph.compat import distribution_name, is_discrete, random_ancestors
from pmfi.graph.compile.translate import translate
from pmfi.graph.joint import Domain

# Unimodal and smooth inside their domains, so Gaussian quadrature is worth trying.
_SMOOTH = (
    {"Normal", "StudentT", "Logistic", "Gumbel", "SkewNormal", "ExGaussian"}
    | {"LogNormal", "Gamma", "InvGamma", "Exponential", "HalfNormal", "Wald"}
    | {"Weibull", "WeibullBeta", "Hazards"}
    | {"Beta", "LogitNormal", "Kumaraswamy"}
    | {"Bernoulli", "Binomial", "BetaBinomial", "Categorical", "Empirical"}
    | {"Poisson", "NegBinomial", "Geometric"}
    | {"Censored", "Truncated", "TruncatedNormal"}
)


def is_smooth(variable: Any) -> bool:
    """Whether a distribution, and any that it wraps, is known to be smooth and unimodal."""
    nodes = random_ancestors(variable)
    return all(distribution_name(item) in _SMOOTH for item in nodes)


def declared_domain(variable: Any, transform: Any = None) -> Domain | None:
    """The domain that PyMC declares: the whole line if it is silent, None if point masses move."""
    if is_discrete(variable):
        return Domain(discrete=True)
    node, name = variable.owner, distribution_name(variable)
    if name == "Censored":
        inner, *limits = (item for item in node.inputs if hasattr(item, "ndim"))
        lower, upper = (_number(limit) for limit in limits[:2])
        within = declared_domain(inner)
        if lower is None or upper is None or within is None:
            return None
        atoms = [limit for limit in (lower, upper) if within.lower < limit < within.upper]
        lower, upper = max(lower, within.lower), min(upper, within.upper)
        return Domain(False, lower, upper, (*within.atoms, *atoms))
    if name == "Hurdle":
        return Domain(False, 0.0, np.inf, (0.0,))
    if name == "Mixture" and _has_point_mass(variable):
        return None
    if transform is None:
        transform = compat.default_transform(variable)
    label = getattr(transform, "name", None)
    if label in ("log", "log_exp_m1"):
        return Domain(lower=0.0)
    if label == "logodds":
        return Domain(lower=0.0, upper=1.0)
    if label == "interval":
        lower, upper = (_number(limit) for limit in transform.args_fn(*node.inputs))
        return Domain(
            False, -np.inf if lower is None else lower, np.inf if upper is None else upper
        )
    return Domain()


def _has_point_mass(variable: Any) -> bool:
    nodes = random_ancestors(variable)
    return any(distribution_name(item) in ("DiracDelta", "Censored", "Hurdle") for item in nodes)


def _number(limit: Any) -> float | None:
    """The value of a limit that is one constant for all rows."""
    if limit is None or isinstance(limit, int | float):
        return limit
    while limit.owner and type(limit.owner.op).__name__ == "Alloc":
        limit = limit.owner.inputs[0]
    if not all(item.owner or isinstance(item, Constant) for item in ancestors([limit])):
        return None
    values = np.unique(translate([limit], {})({})[0])
    return float(values[0]) if len(values) == 1 else None
