"""Which variables of a user's graph are columns of a table, and which are parameters."""

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmfi.arrays import Array
from pmfi.data.coding import code_column
from pmfi.errors import DataError, ModelError, suggest
from pmfi.graph import compat
from pmfi.graph.compat import pm
from pmfi.graph.extract import Roles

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
    for variable in graph.basic_RVs:
        name, whole = column_name(graph, variable), _whole_name(graph, variable.name)
        if name in labels or name in (treatment, outcome):
            random[name], parts = compat.split_by_missing(graph, whole) or (variable, [])
            reads |= dict.fromkeys([graph[whole], *parts], name)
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
        elif (found := _equal_columns(stored(leaf), frame, labels)) is not None:
            reads[leaf] = found
        else:
            unbound.append(leaf)
    settings = [item for item in graph.data_vars if item not in reads]
    return Roles(treatment, outcome, random, reads, parameters, parameters, mean, settings), unbound


def column_name(graph: pm.Model, variable: Variable) -> str:
    """The name that the user wrote, without a model's prefix."""
    return _whole_name(graph, variable.name).rpartition("::")[2]


def _whole_name(graph: pm.Model, name: str) -> str:
    """A variable's name before PyMC split it at its missing values."""
    whole, _, part = name.rpartition("_")
    split = part in ("observed", "unobserved") and f"{whole}_unobserved" in graph.named_vars
    return whole if split else name


def stored(leaf: SharedVariable | Constant) -> Array:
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
        equal = [name for name, column in candidates.items() if np.array_equal(column, line)]
        if not equal and not (values.ndim == 2 and (line == line[0]).all()):
            return None
        found.append(equal[0] if equal else float(line[0]))
    return str(found[0]) if values.ndim == 1 else tuple(found)
