"""A random variable's mean as a formula, or what integrating its density must know."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pmfi.graph import compat
from pmfi.graph.compat import distribution_name, pm
from pmfi.graph.compile.translate import SHAPE_ONLY, kind

_COMPARISONS = frozenset({"EQ", "NEQ", "LT", "LE", "GT", "GE"})


def closed_mean(variable: Any) -> Any | None:
    """The mean as an expression: PyMC's, or one that follows from the means of its parts."""
    name, node = distribution_name(variable), variable.owner
    if name == "Categorical":
        [chances] = node.op.dist_params(node)
        return (chances * pt.arange(chances.shape[-1])).sum(axis=-1)
    if name in ("Hurdle", "Mixture") and len(node.inputs) > 3:
        _, weights, *components = node.inputs
        means = [closed_mean(item) for item in components]
        if any(mean is None for mean in means):
            return None
        return sum(weights[..., k] * mean for k, mean in enumerate(means))
    if name == "Truncated":
        base, (lower, upper) = compat.remove_truncation(node), node.inputs[-2:]
        counts = distribution_name(base) in ("Poisson", "NegBinomial", "Binomial")
        if counts and _is(lower, 1) and _is(upper, np.inf):
            return closed_mean(base) / -pt.expm1(pm.logp(base, 0, warn_rvs=False))
    return compat.outcome_expectation(variable)


def _is(limit: Any, number: float) -> bool:
    return isinstance(limit, Constant) and bool(np.all(limit.data == number))


def find_comparisons(log_density: Any, column: Any) -> dict[Any, bool]:
    """What a log-density compares its value with, and whether for equality."""
    same, dependent, found = {column}, {column}, dict[Any, bool]()
    for node in toposort([log_density]):
        name = kind(node)
        read = node.inputs[1:] if name == "Second" else node.inputs  # The first gives only a shape.
        if name in SHAPE_ONLY or dependent.isdisjoint(read):
            continue
        dependent.update(node.outputs)
        if name in ("Cast", "Floor", "DimShuffle", "Alloc") and node.inputs[0] in same:
            same.update(node.outputs)
        elif name in _COMPARISONS:
            for value, limit in (node.inputs, node.inputs[::-1]):
                if value in same and limit not in dependent and all(limit.broadcastable[1:]):
                    limit = limit.ravel() if limit.ndim > 1 else limit
                    found[limit] = found.get(limit, False) or name in ("EQ", "NEQ")
    return found
