"""A formula model's graph as a person would write it: parameters, columns and nothing else.

The graph that is fitted holds each centre, knot and prior as a `pm.Data`, so that it serves any
table. Here those become constants, and each axis is labelled.
"""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmfi.arrays import Columns
from pmfi.graph import compat
from pmfi.graph.autodiff.program import ROWS
from pmfi.graph.compat import pm
from pmfi.graph.compile.rewriting import substitute
from pmfi.graph.extract import Roles, setting_key
from pmfi.graph.joint import Joint
from pmfi.graph.random_effects import Effect, Grouping
from pmfi.model.formula.regressions import Builder


def make_display_graph(builder: Builder, joint: Joint, columns: Columns) -> tuple[pm.Model, Roles]:
    """The builder's graph with a table's settings and columns, and its variables' roles."""
    source, reads, axes = builder.graph, builder.reads(), _axes(builder)
    row = _find_unused_name("row", source)
    graph = pm.Model(model=None, check_bounds=False)
    graph.add_coord(row, np.arange(len(columns[joint.treatment])))
    new = {item: pt.constant(joint.settings[setting_key(item)]) for item in builder.settings}
    new |= {item: pt.ones(graph.dim_lengths[row]) for item in reads if reads[item] == ROWS}
    parameters, grouping = [], builder.grouping
    effects = {item.variable for item in grouping.effects} if grouping else set()
    if grouping is not None:
        levels = builder.symbols[grouping.column].levels or ()
        graph.add_coord(groups := _find_unused_name(grouping.column, source), levels)
    with graph, compat.without_compiler():
        for name, item in source.named_vars.items():
            if item in new:
                continue
            if item in source.data_vars:
                new[item] = pm.Data(name, columns[reads[item]], dims=row)
            elif item in source.deterministics:
                [value] = substitute(item.owner.inputs, new)
                new[item] = pm.Deterministic(name, value, dims=row if item in reads else None)
            elif item in effects:
                new[item] = pm.Normal(name, dims=(groups,))
            elif item in reads:
                new[item] = graph.register_rv(substitute([item], new)[0], name, dims=(row,))
            else:
                dimension, labels = axes[name]
                mean, sd = substitute(item.owner.op.dist_params(item.owner), new)
                if dimension:
                    graph.add_coord(dimension := _find_unused_name(dimension, source), labels)
                    parameters.append(_vector(name, mean, sd, dimension, joint))
                else:
                    parameters.append(pm.Normal(name, mean.data.item(), sd.data.item()))
                new[item] = pt.atleast_1d(parameters[-1])
    random = {name: new[item] for name, item in builder.random.items()}
    reads = {new[item]: name for item, name in reads.items() if name != ROWS}
    roles = Roles(joint.treatment, joint.outcome, random, reads, parameters, parameters)
    if grouping is not None:
        own = [Effect(new[item.variable]) for item in grouping.effects]
        roles = replace(roles, grouping=Grouping(grouping.column, own, {}, {}, len(levels)))
    return graph, roles


def _vector(
    name: str, mean: TensorVariable, sd: TensorVariable, dimension: str, joint: Joint
) -> TensorVariable:
    """Add a vector of parameters, which is multivariate normal if its priors are coupled."""
    place, shape = joint.layout.places["parameter", name]
    for positions, matrix in joint.couplings:
        if positions == place:
            inverse = np.linalg.inv(matrix)
            root = np.linalg.qr((inverse * sd.data).T, "r").T
            root *= np.sign(np.diag(root))
            return pm.MvNormal(name, inverse @ mean.data, chol=root, dims=dimension)
    return pm.Normal(name, mean, sd, shape=shape, dims=dimension)


def _find_unused_name(name: str, graph: pm.Model) -> str:
    return _find_unused_name(f"{name}_", graph) if name in graph.named_vars else name


def _axes(builder: Builder) -> dict[str, tuple[str | None, list[str]]]:
    """Each parameter's dimension, unless it is one number, and its labels."""
    axes = {}
    for regression in builder.regressions:
        terms = [*regression.slopes, *(part.slopes for part in regression.shrunk)]
        baselines = regression.baselines.causes if regression.baselines else []
        others = [
            *(slopes for *_, slopes in baselines),
            *(root for root, _ in regression.roots),
            regression.intercepts,
            *(part for part, _ in regression.extras),
        ]
        for part in filter(None, [*terms, *others]):
            name, labels = part.key[1], list(part.labels)
            if part in terms:
                labels = [label.partition(": ")[2] for label in labels]
            dimension = f"{name.removesuffix('_slopes')}_term"
            axes[name] = dimension if part in terms or len(labels) > 1 else None, labels
    return axes
