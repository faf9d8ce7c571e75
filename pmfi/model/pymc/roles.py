"""Which variables of a user's graph are columns of a table, and which are parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmfi.arrays import Array
from pmfi.data.coding import code_column
from pmfi.errors import DataError, ModelError, listing, suggest
from pmfi.graph import compat
from pmfi.graph.compat import pm
from pmfi.graph.extract import Roles
from pmfi.graph.random_effects import find_grouping, find_pooled
from pmfi.model.terms import vectors

# The column that a variable holds; for a matrix, a column or a constant for each of its own.
_Held = str | tuple[str | float, ...]


def assign_roles(
    graph: pm.Model,
    treatment: str,
    outcome: str,
    outcome_mean: Variable | str | None,
    frame: pd.DataFrame,
) -> tuple[Roles, list[Variable]]:
    """The variables' roles, and the stored arrays that belong to no column."""
    labels = [name for name in frame.columns if isinstance(name, str)]
    random, parameters = {}, []
    reads: dict[Variable, _Held] = {}
    # In the order of their making, which puts parents first.
    for variable in (item for item in graph.named_vars.values() if item in graph.basic_RVs):
        name, whole = column_name(graph, variable), _whole_name(graph, variable.name)
        if name in labels or name in (treatment, outcome):
            random[name], parts = compat.split_by_missing(graph, whole) or (variable, [])
            reads |= dict.fromkeys([graph[whole], *parts], name)
        elif graph[whole] in reads:
            continue  # The other part of a matrix that PyMC split at its missing values.
        elif names := _vector_columns(graph, whole, frame, labels):
            matrix, parts = compat.split_by_missing(graph, whole) or (variable, [])
            _require_normal_confounders(matrix, name, names, {treatment, outcome, *random})
            components = vectors.conditionals(matrix, names)
            random |= components
            reads |= {item: column for column, item in components.items()}
            reads |= {item: names[k] for k, item in vectors.named_components(graph, whole).items()}
            reads |= dict.fromkeys([graph[whole], *parts], tuple(names))
        elif variable in graph.observed_RVs and graph[whole].ndim > 1:
            raise ModelError(
                f"The graph observes the matrix {name!r}, and it does not equal any columns of the "
                "table. Give it dims whose last coordinates are the names of its columns."
            )
        elif variable in graph.observed_RVs:
            raise ModelError(
                f"The graph observes {name!r}, and the table has no such column. "
                f"{suggest(name, labels)}"
            )
        else:
            parameters.append(variable)
    mean = graph[outcome_mean] if isinstance(outcome_mean, str) else outcome_mean
    ends = [source for variable in random.values() for source in variable.owner.inputs]
    unbound = []
    for leaf in ancestors(ends if mean is None else [*ends, mean], blockers=[*reads, *parameters]):
        if not isinstance(leaf, SharedVariable | Constant) or not getattr(leaf, "ndim", 0):
            continue
        if isinstance(leaf, SharedVariable) and leaf.name and column_name(graph, leaf) in labels:
            reads[leaf] = column_name(graph, leaf)
        elif (found := _equal_columns(read_array(leaf), frame, labels)) is not None:
            reads[leaf] = found
        else:
            unbound.append(leaf)
    settings = [item for item in graph.data_vars if item not in reads]
    roles = Roles(treatment, outcome, random, reads, parameters, parameters, mean, settings)
    return _with_groups(graph, replace(roles, integrate=True)), unbound


def _ends(roles: Roles) -> list[Variable]:
    ends = [source for variable in roles.random.values() for source in variable.owner.inputs]
    return ends if roles.outcome_mean is None else [*ends, roles.outcome_mean]


def pooled_parameters(roles: Roles) -> list[Variable]:
    """The arrays among the parameters that have a hierarchical prior."""
    return find_pooled(roles.parameters, roles.reads, _ends(roles))


def _with_groups(graph: pm.Model, roles: Roles) -> Roles:
    """The roles with any random effects taken out of the parameters."""
    if not (candidates := pooled_parameters(roles)):
        return roles

    def shape(variable: Variable) -> tuple[int, ...]:
        if variable.owner is None:
            return np.shape(read_array(variable))
        with compat.without_compiler():
            return tuple(variable.shape.eval().tolist())

    found = find_grouping(candidates, roles.reads, _ends(roles), shape)
    if found is None or found.column in roles.random:
        return roles
    effects = {item.variable for item in found.effects}
    kept = [item for item in roles.parameters if item not in effects]
    if not effects.isdisjoint(ancestors([*kept, *graph.potentials])):
        return roles
    return replace(roles, parameters=kept, reported=kept, grouping=found)


def _vector_columns(
    graph: pm.Model, whole: str, frame: pd.DataFrame, labels: list[str]
) -> list[str]:
    """The columns that are a matrix's own: by its Deterministics, its dims or its values."""
    if graph[whole].ndim != 2:
        return []
    if graph[whole] in graph.free_RVs and not graph[whole].owner.op.ndim_supp:
        return []
    named = vectors.named_components(graph, whole)
    names = [column_name(graph, named[k]) if k in named else "" for k in range(len(named))]
    if names and set(names) <= set(labels):
        return names
    observed = vectors.observed_matrix(graph, whole)
    names = vectors.labelled_components(graph, whole)
    if names and set(names) <= set(labels):
        # A matrix of coefficients may have the same labels, but not a line for each row.
        lines = graph.coords.get(graph.named_vars_to_dims[whole][0]) or ()
        return names if observed is not None or len(lines) == len(frame) else []
    found = () if observed is None else _equal_columns(observed, frame, labels) or ()
    return [str(name) for name in found] if set(found) <= set(labels) else []


def _require_normal_confounders(
    matrix: Variable, name: str, names: list[str], taken: set[str]
) -> None:
    if (law := compat.distribution_name(matrix)) != "MvNormal":
        raise ModelError(
            f"{name!r} gives the columns {listing(names)} one {law} distribution, and only "
            "pm.MvNormal can be taken apart. Give each column a univariate distribution, given "
            "the columns before it."
        )
    if twice := [column for column in names if column in taken or names.count(column) > 1]:
        raise ModelError(
            f"{listing(twice)} has a distribution of its own, and is also a column of {name!r}. "
            "Keep one of the two."
        )
    if (width := vectors.width(matrix)) != len(names):
        raise ModelError(
            f"{name!r} has {width} components, and only {listing(names)} are named like columns. "
            "Give each a pm.Deterministic with its column's name."
        )


def column_name(graph: pm.Model, variable: Variable) -> str:
    """The name that the user wrote, without a model's prefix."""
    return _whole_name(graph, variable.name).rpartition("::")[2]


def _whole_name(graph: pm.Model, name: str) -> str:
    """A variable's name before PyMC split it at its missing values."""
    whole, _, part = name.rpartition("_")
    split = part in ("observed", "unobserved") and f"{whole}_unobserved" in graph.named_vars
    return whole if split else name


def read_array(leaf: SharedVariable | Constant) -> Array:
    """The values of an array that the graph holds."""
    return leaf.get_value() if isinstance(leaf, SharedVariable) else leaf.data


def _equal_columns(values: Array, frame: pd.DataFrame, labels: list[str]) -> _Held | None:
    """The column that an unnamed array equals; for a matrix, a column or constant for each."""
    if values.ndim > 2 or len(values) != len(frame):
        return None
    candidates = {}
    for name in labels:
        try:
            column = code_column(name, frame[name])
        except (DataError, AttributeError):
            continue  # A column that cannot be coded is not the one that the graph holds.
        candidates[name] = (column.as_numbers() if column.has_number_levels else column).values
    found: list[str | float] = []
    for line in values.reshape(len(values), -1).T:
        equal = [x for x, column in candidates.items() if np.array_equal(column, line, True)]
        if not equal and not (values.ndim == 2 and (line == line[0]).all()):
            return None
        found.append(equal[0] if equal else float(line[0]))
    return str(found[0]) if values.ndim == 1 else tuple(found)
