"""Find a graph's random effects, however it spells them, and rewrite them for single rows.

A random effect is a normal array with an entry for each group, whose scale is a parameter, and
which the rows look up by a column. It becomes its mean plus its scale times standard normal
columns. Each row then acts as a group of its own, which needs no knowledge of what lies between the
array and its lookup.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pmfi.graph import compat
from pmfi.graph.compile.rewriting import substitute
from pmfi.graph.compile.translate import IDENTITIES, PRODUCTS, kind

FEWEST_GROUPS = 5  # By convention, fewer give no usable estimate of a scale.
MOST_EFFECTS = 8  # For each group. The points that integrate more would be too many.
_MOVING = IDENTITIES | {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}


class Effect(NamedTuple):
    """An array of random effects. Its groups lie along `axis`, and each has `width` entries."""

    variable: Any
    axis: int = 0
    width: int = 1


class Grouping(NamedTuple):
    """A graph's random effects, with the column that names each row's group.

    `lookups` map each array that is taken by that column to its index. `companions` are other
    arrays in those that have an entry for each group, with its axis. There are `size` groups.
    """

    column: str
    effects: Sequence[Effect]
    lookups: Mapping[Any, Any]
    companions: Mapping[Any, int]
    size: int = 0

    @property
    def latent(self) -> tuple[str, ...]:
        """The names of the standard normal columns."""
        return tuple(f"\0effect {k}" for k in range(sum(item.width for item in self.effects)))

    def express(self, lines: Sequence[Any], others: Mapping[Any, Any]) -> dict[Any, Any]:
        """Each effect as a function of these standard normal vectors, with `others` replaced."""
        found, unused = dict(others), iter(lines)
        for variable, axis, width in self.effects:
            noise = [next(unused) for _ in range(width)]
            mean, scale = substitute(variable.owner.op.dist_params(variable.owner), found)
            if compat.distribution_name(variable) == "MvNormal":
                found[variable] = pt.stack(_correlate(scale, noise), axis=1) + mean
            else:
                found[variable] = mean + scale * (
                    pt.stack(noise, 1 - axis) if variable.ndim > 1 else noise[0]
                )
        return found

    def by_row(self, column: Callable[[str], Any], others: Mapping[Any, Any]) -> dict[Any, Any]:
        """What stands for each lookup, given the columns by name and `others` to replace."""
        codes, local = pt.cast(column(self.column), "int64"), dict(others)
        for item, axis in self.companions.items():
            local[item] = pt.take(substitute([item], others)[0], codes, axis=axis)
        local = self.express([column(name) for name in self.latent], local)
        found = {}
        for item, index in self.lookups.items():
            [array] = substitute(item.owner.inputs[:1], local)
            found[item] = array
            if array.ndim > 1:
                own = {item.owner.inputs[0]: array, index: pt.arange(codes.shape[0])}
                [found[item]] = substitute([item], {**others, **own})
        return found


def _correlate(covariance: Any, noise: list[Any]) -> list[Any]:
    """Standard normal vectors times the covariance's Cholesky factor."""
    found = [0.0 * line for line in noise]
    for j, line in enumerate(noise):
        column = covariance[..., j] / pt.sqrt(covariance[..., j, j])[..., None]
        found[j:] = [found[k] + column[..., k] * line for k in range(j, len(noise))]
        covariance = covariance - column[..., None] * column[..., None, :]
    return found


def find_pooled(
    parameters: Sequence[Any], columns: Collection[Any], ends: Sequence[Any]
) -> list[Any]:
    """The arrays among the parameters whose spread is another parameter: in their prior, or as a
    factor on a fixed prior."""
    nodes, others, found = [*toposort(ends, blockers=[*parameters, *columns])], set(parameters), []
    for variable in (item for item in parameters if item.ndim):
        inputs = variable.owner.inputs
        if compat.distribution_name(variable) in ("Normal", "MvNormal"):
            inputs = variable.owner.op.dist_params(variable.owner)[1:]
        elif compat.distribution_name(variable) not in ("StudentT", "ZeroSumNormal", "Laplace"):
            continue
        if others.intersection(ancestors(inputs)) or _is_scaled(variable, nodes, others, columns):
            found.append(variable)
    return found


def _is_scaled(
    variable: Any, nodes: Sequence[Any], parameters: set[Any], columns: Collection[Any]
) -> bool:
    """Whether a parameter is multiplied by something that depends on other parameters alone."""

    def is_scale(factor: Any) -> bool:
        used = set(ancestors([factor], blockers=[*parameters, *columns]))
        if used.isdisjoint(columns):
            return bool(used & parameters - {variable})
        return bool(
            factor.owner and kind(factor.owner) == "Mul" and any(map(is_scale, factor.owner.inputs))
        )

    carried = {variable}
    for node in (node for node in nodes if not carried.isdisjoint(node.inputs)):
        if kind(node) in {*PRODUCTS, "Mul"}:
            if any(is_scale(item) for item in node.inputs if item not in carried):
                return True
            carried.update(node.outputs)
        elif kind(node) in _MOVING and node.inputs[0] in carried:
            carried.update(node.outputs)
    return False


def find_grouping(
    candidates: Sequence[Any],
    reads: Mapping[Any, Any],
    ends: Sequence[Any],
    shape: Callable[[Any], tuple[int, ...]],
) -> Grouping | None:
    """The random effects, if all the `pooled` arrays that rows look up are normal, with one column.

    `shape` gives that of any variable that does not depend on the rows.
    """
    lookups, names, counts = {}, set(), set()
    for node in toposort(ends, blockers=list(reads)):
        if not kind(node).startswith("AdvancedSubtensor"):
            continue
        array, *indices = node.inputs
        if set(candidates).isdisjoint(ancestors([array], blockers=list(reads))):
            continue
        for index in (item for item in indices if reads.keys() & ancestors([item])):
            held = index
            while held not in reads and held.owner and kind(held.owner) in {*IDENTITIES, "Cast"}:
                held = held.owner.inputs[0]
            if not isinstance(reads.get(held), str) or reads.keys() & ancestors([array]):
                return None
            lookups[node.outputs[0]] = index
            names.add(reads[held])
            counts.add(max(shape(array)))
    if len(names) != 1 or len(counts) != 1 or (count := counts.pop()) < FEWEST_GROUPS:
        return None
    arrays = [item.owner.inputs[0] for item in lookups]
    within = set(ancestors(arrays))
    chosen = [item for item in candidates if item in within and count in shape(item)]
    effects = [Effect(x, shape(x).index(count), int(np.prod(shape(x))) // count) for x in chosen]
    plain = all(
        compat.distribution_name(x) in ("Normal", "MvNormal") and x.ndim < 3 for x in chosen
    )
    elsewhere = set(chosen).intersection(ancestors(ends, blockers=[*lookups, *reads]))
    if not chosen or not plain or elsewhere or sum(item.width for item in effects) > MOST_EFFECTS:
        return None
    moments = [part for item in chosen for part in item.owner.op.dist_params(item.owner)]
    random = [item for item in within if item.owner and compat.is_random(item.owner)]
    companions = {
        item: shape(item).index(count)
        for item in ancestors([*arrays, *moments], blockers=random)
        if (item.owner is None or item in random) and hasattr(item, "ndim") and item not in chosen
        if count in shape(item)
    }
    return Grouping(names.pop(), effects, lookups, companions, count)
