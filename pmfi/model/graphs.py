"""Models stated as a user's own PyMC graph: bind its variables to columns by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pmfi.data.coding import Column, as_binary, code_column, first_rows
from pmfi.data.table import Table, read_columns, require_few_levels
from pmfi.errors import DataError, ModelError, suggest
from pmfi.graph import compat
from pmfi.graph.extract import Roles, extract, setting_key
from pmfi.graph.translate import is_float
from pmfi.limits import Limits
from pmfi.model import vetting
from pmfi.model.bound import Bound, Prior
from pmfi.model.equations import Equation
from pmfi.model.formulas import BERNOULLI, NAME_EVENT, NAME_TREATED
from pmfi.model.missingness import Missingness
from pmfi.model.regressions import Builder
from pmfi.model.structure import Structure
from pmfi.model.terms import Symbol

_STRUCTURES: dict[Any, Structure] = {}
_CACHE_SIZE = 32


@dataclass(frozen=True)
class Graph:
    """A user's graph. `token` lets a worker process recognise a copy that it has seen before."""

    graph: Any
    treatment: str
    outcome: str
    outcome_mean: Any = None
    treated: Any = None
    event: Any = None
    token: str = field(default_factory=lambda: uuid4().hex)

    def __post_init__(self) -> None:
        names = [_whole_name(self.graph, item.name) for item in self.graph.basic_RVs]
        for role, name in (("treatment", self.treatment), ("outcome", self.outcome)):
            if name not in names:
                raise ModelError(
                    f"The graph has no random variable {name!r} for the {role}. "
                    f"{suggest(name, names)}"
                )
        if self.treatment == self.outcome:
            raise ModelError("The treatment and the outcome must be different variables.")

    def describe(self) -> list[str]:
        """Lines that state the model."""
        return [" ".join(line.split()) for line in self.graph.str_repr().splitlines()]

    def read(self, frame: pd.DataFrame, limits: Limits) -> "_Reading":
        """Give each variable its role, and code the columns that the graph reads."""
        graph, labels = self.graph, [name for name in frame.columns if isinstance(name, str)]
        random, parameters = {}, []
        reads: dict[Any, Any] = {}
        for variable in graph.basic_RVs:
            name = _whole_name(graph, variable.name)
            if name in labels or name in (self.treatment, self.outcome):
                random[name], parts = compat.split_by_missing(graph, name) or (variable, [])
                reads |= dict.fromkeys([graph[name], *parts], name)
            elif variable in graph.observed_RVs:
                raise ModelError(
                    f"The graph observes {name!r}, and the table has no such column. "
                    f"{suggest(name, labels)}"
                )
            else:
                parameters.append(variable)
        leaves = _leaves(random, [*reads, *parameters])
        for leaf in leaves:
            if isinstance(leaf, SharedVariable) and leaf.name in labels:
                reads[leaf] = leaf.name
            elif (found := _equal_columns(_stored(leaf), frame, labels)) is not None:
                reads[leaf] = found
        names = [n for item in reads.values() for n in (item if type(item) is tuple else [item])]
        columns = read_columns(frame, {name: 0 for name in names if isinstance(name, str)})
        for name, column in columns.items():
            columns[name] = self._coded(column, random.get(name))
            require_few_levels(name, columns[name].levels or (), limits.levels)
            if name not in random and column.missing.any():
                raise DataError(
                    f"Column {name!r} is missing in {first_rows(frame.index, column.missing)}, but "
                    "the graph takes it as fixed data. Make it a random variable with a "
                    "distribution of its own."
                )
        for leaf in leaves:
            if isinstance(leaf, SharedVariable) and leaf.name in columns:
                vetting.require_same_coding(leaf, columns[leaf.name], frame.index)
        vetting.require_plain_variables(graph, random, reads, parameters)
        settings = [item for item in graph.data_vars if item not in reads]
        mean = graph[self.outcome_mean] if type(self.outcome_mean) is str else self.outcome_mean
        roles = Roles(
            self.treatment, self.outcome, random, reads, parameters, parameters, mean, settings
        )
        unbound = [leaf for leaf in leaves if leaf not in reads]
        return _Reading(self, roles, Table(columns, frame.index), unbound)

    def _coded(self, column: Column, variable: Any) -> Column:
        if column.name == self.treatment:
            return as_binary(column, self.treated, NAME_TREATED)
        if column.name == self.outcome and self.event is not None:
            return as_binary(column, self.event, NAME_EVENT)
        if column.levels is None or column.has_number_levels:
            return column.as_numbers()
        if variable is not None and is_float(variable):
            return column.as_numbers()
        if column.name == self.outcome and len(column.levels) == 2:
            return as_binary(column, None, NAME_EVENT)
        return column


def _whole_name(graph: Any, name: str) -> str:
    """The name that the user gave a variable, before PyMC split it at its missing values."""
    whole, _, part = name.rpartition("_")
    split = part in ("observed", "unobserved") and f"{whole}_unobserved" in graph.named_vars
    return whole if split else name


def _leaves(random: Mapping[str, Any], blockers: list[Any]) -> list[Any]:
    """The stored arrays that the columns' distributions read directly."""
    inputs = [source for variable in random.values() for source in variable.owner.inputs]
    return [
        item
        for item in ancestors(inputs, blockers=blockers)
        if isinstance(item, SharedVariable | Constant) and getattr(item, "ndim", 0) > 0
    ]


def _stored(leaf: Any) -> Any:
    return leaf.get_value() if isinstance(leaf, SharedVariable) else leaf.data


def _equal_columns(values: Any, frame: pd.DataFrame, labels: list[str]) -> Any:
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
    found = []
    for line in values.reshape(len(values), -1).T:
        equal = [name for name, column in candidates.items() if np.array_equal(column, line)]
        if not equal and not (values.ndim == 2 and (line == line[0]).all()):
            return None
        found.append(equal[0] if equal else float(line[0]))
    return found[0] if values.ndim == 1 else tuple(found)


def _labels(graph: Any, variable: Any, shape: tuple[int, ...]) -> list[str]:
    dims = [*graph.named_vars_to_dims.get(variable.name, ()), *[None] * len(shape)]
    axes = [graph.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=False)]
    places = [
        ", ".join(str(axis[k]) for axis, k in zip(axes, at, strict=True))
        for at in np.ndindex(shape)
    ]
    return [f"{variable.name}[{place}]" if shape else variable.name for place in places]


@dataclass(frozen=True)
class _Reading:
    statement: Graph
    roles: Roles
    table: Table
    unbound: list[Any]

    @property
    def responses(self) -> tuple[str, str]:
        return self.roles.treatment, self.roles.outcome

    @property
    def analysed(self) -> list[str]:
        factors, roles = self._structure().joint.factors, self.roles
        used = factors[roles.treatment].parents | factors[roles.outcome].parents | {roles.outcome}
        return [name for name in self.table.columns if name in used]

    @property
    def discrete(self) -> list[str]:
        factors = self._structure().joint.factors.values()
        return [
            item.column for item in factors if item.distribution in ("Bernoulli", "Categorical")
        ]

    def _with_response(self, equation: Equation) -> tuple[Builder, Roles]:
        """The graph with one more regression, for the indicator of missingness."""
        roles, table = self.roles, self.table
        symbols = {
            name: Symbol(table[name].levels, bool(table[name].levels)) for name in equation.columns
        }
        symbols |= dict.fromkeys([roles.treatment, equation.response], Symbol((0, 1)))
        builder = Builder(compat.extended(self.statement.graph), symbols)
        named = builder.graph.named_vars
        for name in equation.columns:
            if name in named and named[name] in roles.reads and named[name].ndim == 1:
                builder.variables[name] = named[name]
            else:
                builder.add_data(name)
        builder.add_regression(equation, BERNOULLI)
        added = builder.graph.free_RVs[len(self.statement.graph.free_RVs) : -1]
        return builder, replace(
            roles,
            random={**roles.random, **builder.random},
            reads={**roles.reads, **builder.reads()},
            parameters=[*roles.parameters, *added],
            reported=[*roles.reported, *builder.reported],
            settings=[*roles.settings, *builder.settings],
        )

    def _structure(self, response: Equation | None = None) -> Structure:
        """The graph's functions, derived once for each way of binding it."""
        levels = tuple(self.table[name].levels for name in response.columns) if response else ()
        key = self.statement.token, tuple(self.roles.reads.values()), response, levels
        if key not in _STRUCTURES:
            if len(_STRUCTURES) >= _CACHE_SIZE:
                del _STRUCTURES[next(iter(_STRUCTURES))]
            _STRUCTURES[key] = self._derive(response)
        structure = _STRUCTURES[key]
        current = {setting_key(item): item.get_value() for item in self.roles.settings}
        joint = replace(structure.joint, settings={**structure.joint.settings, **current})
        return replace(structure, joint=joint)

    def _derive(self, response: Equation | None) -> Structure:
        graph = self.statement.graph
        builder, roles = Builder(graph, {}), self.roles
        if response is not None:
            builder, roles = self._with_response(response)
        with vetting.rowwise(self.roles, self.unbound):
            joint = extract(builder.graph, roles)
            vetting.require_causal_order(joint)
        parts = joint.natural({**joint.settings, **joint.layout.split(joint.start())})
        pairs = zip(self.roles.parameters, parts, strict=False)
        labels = [label for item, part in pairs for label in _labels(graph, item, np.shape(part))]
        return Structure(joint, labels + builder.labels, builder.recipes, builder.regressions)

    def bind(self, missingness: Missingness | None) -> Bound:
        structure = self._structure()
        if missingness is None:
            return self._vetted(structure.bind(self.table, None))
        parents = {name: factor.parents for name, factor in structure.joint.factors.items()}
        equation = missingness.equation(self.table, parents)
        bound = self._vetted(self._structure(equation).bind(self.table, missingness))

        def graph() -> Any:
            builder, _ = self._with_response(equation)
            builder.load(bound.joint.settings, bound.columns)
            return builder.graph

        return replace(bound, graph=graph)

    def bind_analysis(self, table: Table) -> Bound:
        structure = self._structure()
        joint = structure.joint.only([self.roles.treatment, self.roles.outcome])
        bound = replace(structure, joint=joint).bind(table, None)
        return self._vetted(replace(bound, free=joint.in_use))

    def _vetted(self, bound: Bound) -> Bound:
        graph = self.statement.graph
        with vetting.rowwise(self.roles, self.unbound):
            vetting.require_independent_rows(bound)
        bound = vetting.with_domains(bound)
        submodels = {
            name: (f"{name} | {', '.join(sorted(factor.parents))}".strip("| "), factor.distribution)
            for name, factor in bound.joint.factors.items()
        }
        priors = [
            Prior(item.name, item.str_repr().partition("~")[2].strip())
            for item in self.roles.parameters
        ]
        return replace(
            bound,
            graph=lambda: graph,
            submodels={**submodels, **bound.submodels},
            priors=priors + bound.priors,
            unidentified=vetting.unidentified(bound),
        )
