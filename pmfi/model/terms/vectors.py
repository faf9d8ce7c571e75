"""A `pm.MvNormal` whose components are columns, as a chain of normal regressions."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmfi.arrays import Array
from pmfi.graph import compat
from pmfi.graph.compat import pm
from pmfi.graph.compile.translate import kind, translate


def conditionals(variable: Variable, names: Sequence[str]) -> dict[str, Variable]:
    """Each component given those before it. Their densities multiply to the joint one."""
    mean, covariance = variable.owner.op.dist_params(variable.owner)
    means, found = [mean[..., k] for k in range(len(names))], {}
    with compat.without_compiler():
        for j, name in enumerate(names):
            variance = covariance[..., j, j]
            found[name] = pm.Normal.dist(means[j], pt.sqrt(variance))
            found[name].name = name
            slopes = covariance[..., j] / variance[..., None]
            residual = found[name] - means[j]
            means[j + 1 :] = [
                means[k] + slopes[..., k] * residual for k in range(j + 1, len(names))
            ]
            covariance = covariance - slopes[..., None] * covariance[..., j : j + 1, :]
    return found


def width(variable: Variable) -> int:
    """The number of a multivariate variable's components."""
    with compat.without_compiler():
        return variable.type.shape[-1] or int(variable.shape[-1].eval())


def observed_matrix(graph: pm.Model, name: str) -> Array | None:
    """What `observed=` was given, with its NaN, if the variable was given any."""
    split = compat.split_by_missing(graph, name)
    seen = graph[name] if split is None else split[1][0]
    if seen not in graph.observed_RVs:
        return None
    [values] = translate([graph.rvs_to_values[seen]], {})({})
    if split is None:
        return values
    inputs = dict(zip(split[1], ("seen", "unseen"), strict=True))
    unseen = np.full((1,) * values.ndim, np.nan)
    return translate([graph[name]], inputs)({"seen": values, "unseen": unseen})[0]


def labelled_components(graph: pm.Model, name: str) -> list[str]:
    """The coordinates of a matrix's last dimension, if it has any."""
    dims = graph.named_vars_to_dims.get(name) or [None]
    return [str(label) for label in graph.coords.get(dims[-1]) or ()]


def named_components(graph: pm.Model, name: str) -> dict[int, Variable]:
    """Each `pm.Deterministic` that is `matrix[:, k]`, by k."""
    found = {}
    for item in graph.deterministics:
        node = item.owner
        while kind(node) in ("Identity", "ViewOp") and node.inputs[0].owner:
            node = node.inputs[0].owner
        if kind(node) == "Subtensor" and node.inputs[0] is graph[name] and len(node.inputs) == 2:
            place = node.inputs[1]
            if (
                node.op.idx_list[0] == slice(None)
                and item.ndim == 1
                and isinstance(place, Constant)
            ):
                found[int(place.data)] = item
    return found
