"""Models stated as a user's own PyMC graph: bind its variables to columns by name."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from uuid import uuid4

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array
from pmfi.data.coding import Column, as_binary, first_rows
from pmfi.data.intervals import Intervals, limit_columns, read_columns, read_limits
from pmfi.data.table import Table, require_few_levels
from pmfi.data.treatment import Treatment, as_arms, as_dose
from pmfi.errors import DataError, ModelError, listing, suggest
from pmfi.graph import compat
from pmfi.graph.compat import pm
from pmfi.graph.extract import Roles, extract, setting_key
from pmfi.limits import Limits
from pmfi.model.formula.choices import NAME_EVENT
from pmfi.model.formula.families import BERNOULLI
from pmfi.model.formula.group_columns import GroupProperties, fill_from_groups
from pmfi.model.formula.regressions import Builder
from pmfi.model.formula.structure import Structure
from pmfi.model.missingness import Missingness
from pmfi.model.prepared import PreparedModel, PriorText
from pmfi.model.pymc import graph_checks
from pmfi.model.pymc.censoring import (
    censored_parts,
    censoring_limits,
    read_follow_up,
    refuse_late_entry,
    truncation_warnings,
)
from pmfi.model.pymc.domains import with_domains
from pmfi.model.pymc.roles import assign_roles, column_name, pooled_parameters, read_array
from pmfi.model.syntax.equations import Equation
from pmfi.model.terms.regressors import Symbol

_STRUCTURES: dict[Hashable, Structure] = {}
_CACHE_SIZE = 32  # A round number, which bounds memory in a loop over many graphs.
_FEWEST_ROWS = 10  # A shorter array holds priors or knots: no model can be fitted to fewer rows.
_PLAIN_MEANS = ("Normal", "StudentT", "LogNormal", "Gamma", "Bernoulli", "Poisson", "NegBinomial")


@dataclass(frozen=True)
class Graph:
    """A user's graph `original`, and as `graph` the variables that it had when it was given.

    `token` lets a worker process recognise a copy that it has seen before.
    """

    original: pm.Model
    graph: pm.Model
    treatment: str
    outcome: str
    outcome_mean: TensorVariable | str | None = None
    treated: Hashable = None
    event: Hashable = None
    token: str = field(default_factory=lambda: uuid4().hex)
    reference: Hashable = field(default=None, kw_only=True)
    bounds: Intervals = field(default_factory=dict, kw_only=True)
    dose: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        names = [column_name(self.graph, item) for item in self.graph.basic_RVs]
        potentials = self.graph.potentials
        for role, name in (("treatment", self.treatment), ("outcome", self.outcome)):
            if name not in names:
                raise ModelError(
                    f"The graph has no random variable {name!r} for the {role}. "
                    + (graph_checks.POTENTIAL_REMEDY if potentials else suggest(name, names))
                )
        if self.treatment == self.outcome:
            raise ModelError("The treatment and the outcome must be different variables.")

    def describe(self) -> list[str]:
        """Lines that state the model."""
        return [" ".join(line.split()) for line in self.graph.str_repr().splitlines()]

    @property
    def columns(self) -> list[str]:
        """The names that are surely those of columns, if the table has them, and no parameters."""
        variables = [*(x for x in self.graph.data_vars if x.ndim == 1), *self.graph.observed_RVs]
        return [self.treatment, self.outcome, *(column_name(self.graph, x) for x in variables)]

    def columns_among(self, names: list[str]) -> tuple[list[str], bool]:
        """The columns needed from a table with these names, and whether any other may be used."""
        blank = pd.DataFrame({name: [np.nan] for name in (*names, *self.bounds)})
        try:
            roles, unbound = assign_roles(
                self.graph, self.treatment, self.outcome, self.outcome_mean, blank
            )
        except ModelError:
            # An observed matrix may be bound by its values. `read` raises any error that remains.
            own = {column_name(self.graph, item) for item in self.graph.named_vars.values()}
            return [*(name for name in names if name in own), *limit_columns(self.bounds)], True
        read = [name for name in roles.reads.values() if isinstance(name, str)]
        needed = [name for name in read if name in names or name not in self.bounds]
        # An array that is not named like a column is bound to whichever column it equals.
        may_equal = any(len(read_array(leaf)) >= _FEWEST_ROWS for leaf in unbound)
        # A matrix labelled by columns is those columns if it has a line for each row.
        coords, dims = self.graph.coords, self.graph.named_vars_to_dims
        matrices = [dims.get(item.name) for item in roles.parameters if item.ndim == 2]
        labels = {label for axes in matrices if axes for label in coords.get(axes[-1]) or ()}
        needed += [name for name in names if name in labels]
        return [*needed, *limit_columns(self.bounds)], may_equal

    def read(self, frame: pd.DataFrame, limits: Limits) -> "_GraphFrame":
        """Give each variable its role, and code the columns that the graph reads."""
        absent = {name: np.nan for name in self.bounds if name not in frame.columns}
        roles, unbound = assign_roles(
            self.graph, self.treatment, self.outcome, self.outcome_mean, frame.assign(**absent)
        )
        random, reads = roles.random, roles.reads
        names = [n for item in reads.values() for n in (item if type(item) is tuple else [item])]
        refuse_late_entry(roles)
        ordered, of_censoring = {x: 0 for x in names if isinstance(x, str)}, censoring_limits(roles)
        columns = read_columns(frame, [x for x in ordered if x not in of_censoring], self.bounds)
        columns |= {x: Column(x, read_limits(frame, x)) for x in ordered if x in of_censoring}
        filled = GroupProperties()
        if roles.grouping is not None and not columns[roles.grouping.column].missing.any():
            modelled = [columns[name] for name in random if name != self.outcome]
            filled = fill_from_groups(modelled, columns[roles.grouping.column].as_levels())
            columns |= filled.columns
        for name, column in columns.items():
            columns[name] = self._code_column(column, random.get(name))
            if not (roles.grouping and name == roles.grouping.column):
                require_few_levels(name, columns[name].levels or (), limits.levels)
            if name not in random and column.missing.any():
                raise DataError(
                    f"Column {name!r} is missing in {first_rows(frame.index, column.missing)}, but "
                    "the graph takes it as fixed data. Make it a random variable with a "
                    "distribution of its own."
                )
        for variable, name in reads.items():
            if isinstance(name, str):
                graph_checks.require_same_coding(self.graph, variable, columns[name], frame.index)
            elif variable.owner and not (variable.name or "").endswith("observed"):
                graph_checks.require_same_matrix(self.graph, variable, [columns[x] for x in name])
        graph_checks.require_plain_variables(self.graph, roles, len(frame))
        return _GraphFrame(self, roles, Table(columns, frame.index), unbound, filled)

    def _code_column(self, column: Column, variable: Variable | None) -> Column:
        if column.name == self.treatment and self.dose:
            return as_dose(column)
        if column.name == self.treatment:
            coded = as_arms(column, self.treated, self.reference)
            if Treatment.of(coded).several and coded.levels != column.as_levels().levels:
                raise DataError(
                    f"The graph codes the arms of {column.name!r} as 0, 1, 2, … in the order "
                    f"{listing(column.as_levels().levels or ())}, so reference= must be the first. "
                    "To compare with another, ask for fit.effect(reference=)."
                )
            return coded
        if column.name == self.outcome and self.event is not None:
            return as_binary(column, self.event, NAME_EVENT)
        if column.levels is None or column.has_number_levels:
            return column.as_numbers()
        if variable is not None and not compat.is_discrete(variable):
            return column.as_numbers()
        if column.name == self.outcome and len(column.levels) == 2:
            return as_binary(column, None, NAME_EVENT)
        # PyMC's ordered distributions are categorical ones with a deterministic of this name.
        ranked = column.name == self.outcome or f"{column.name}_probs" in self.graph.named_vars
        if ranked and not column.ordered:
            raise DataError(
                f"The model needs an order for {column.name!r}, and its labels have none. Make it "
                "an ordered categorical, or code it 0, 1, 2, …"
            )
        return column


def _labels(graph: pm.Model, variable: Variable, shape: tuple[int, ...]) -> list[str]:
    dims = [*graph.named_vars_to_dims.get(variable.name, ()), *[None] * len(shape)]
    axes = [graph.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=False)]
    places = [
        ", ".join(str(axis[k]) for axis, k in zip(axes, at, strict=True))
        for at in np.ndindex(shape)
    ]
    return [f"{variable.name}[{place}]" if shape else variable.name for place in places]


@dataclass(frozen=True)
class _GraphFrame:
    statement: Graph
    roles: Roles
    table: Table
    unbound: list[Variable]
    filled: GroupProperties
    derived: tuple[()] = ()
    time: None = None

    @property
    def responses(self) -> tuple[str, str]:
        return self.roles.treatment, self.roles.outcome

    @property
    def analysed(self) -> list[str]:
        factors, roles = self._structure().joint.factors, self.roles
        used = factors[roles.treatment].parents | factors[roles.outcome].parents | {roles.outcome}
        return [name for name in self.table.columns if name in used or name == self.group]

    @property
    def is_censored_graph(self) -> bool:
        return bool(censored_parts(self.roles))

    @property
    def group(self) -> str | None:
        return self.roles.grouping.column if self.roles.grouping else None

    @property
    def shown(self) -> Table:
        return self.table

    @property
    def confounders(self) -> list[str]:
        others = *self.responses, self.group, *censoring_limits(self.roles)
        return [name for name in self.analysed if name not in others]

    @property
    def discrete(self) -> list[str]:
        return [name for name, item in self.roles.random.items() if compat.is_discrete(item)]

    def level_numbers(self, name: str) -> Array | None:
        return None

    def _with_response(self, equation: Equation) -> tuple[Builder, Roles]:
        """The graph with one more regression, for the indicator of missingness."""
        roles, table = self.roles, self.table
        symbols = {
            name: Symbol(table[name].levels, bool(table[name].levels)) for name in equation.columns
        }
        symbols |= dict.fromkeys([roles.treatment, equation.response], Symbol((0, 1)))
        builder = Builder(compat.copy_model(self.statement.graph), symbols)
        holders = {name: item for item, name in reversed([*roles.reads.items()]) if item.name}
        for name in equation.columns:
            if name in holders and holders[name].ndim == 1:
                builder.variables[name] = holders[name]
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
        with graph_checks.rowwise(self.roles, self.unbound):
            joint = extract(builder.graph, roles)
            graph_checks.require_causal_order(joint)
        parts = joint.natural({**joint.settings, **joint.layout.split(joint.start())})
        pairs = zip(self.roles.parameters, parts, strict=False)
        labels = [label for item, part in pairs for label in _labels(graph, item, np.shape(part))]
        return Structure(joint, labels + builder.labels, builder.recipes, builder.regressions)

    def prepare(self, missingness: Missingness | None) -> PreparedModel:
        self.filled.require_imputable()
        structure = self._structure()
        if missingness is None:
            return self._check(structure.prepare(self.table, None))
        parents = {name: factor.parents for name, factor in structure.joint.factors.items()}
        equation = missingness.equation(self.table, parents)
        prepared = self._check(self._structure(equation).prepare(self.table, missingness))

        def graph(prepared: PreparedModel) -> tuple[pm.Model, Roles]:
            builder, roles = self._with_response(equation)
            builder.load(prepared.joint.settings, prepared.columns)
            return builder.graph, roles

        return replace(prepared, graph=graph)

    def prepare_analysis(self, table: Table, bare: bool = False) -> PreparedModel:
        structure = self._structure()
        joint = structure.joint.only([self.roles.treatment, self.roles.outcome])
        prepared = replace(structure, joint=joint).prepare(table, None)
        with graph_checks.rowwise(self.roles, self.unbound):
            joint = graph_checks.drop_unread(prepared, structure.joint)
        return self._check(replace(prepared, joint=joint, free=joint.in_use))

    def prepare_wide(self) -> PreparedModel:
        return self.prepare(None)

    def _check(self, prepared: PreparedModel) -> PreparedModel:
        graph = self.statement.original
        with graph_checks.rowwise(self.roles, self.unbound):
            graph_checks.require_independent_rows(prepared)
        graph_checks.require_whole_treatment(prepared)
        prepared = with_domains(prepared)
        law = prepared.joint.factors[prepared.joint.outcome].distribution
        submodels = {
            name: (f"{name} | {', '.join(sorted(factor.parents))}".strip("| "), factor.distribution)
            for name, factor in prepared.joint.factors.items()
        }
        priors = [
            PriorText(item.name, item.str_repr().partition("~")[2].strip())
            for item in self.roles.parameters
        ]
        return replace(
            prepared,
            graph=lambda _: (graph, self.roles),
            submodels={**submodels, **prepared.submodels},
            priors=priors + prepared.priors,
            unproven_mean=self.roles.outcome_mean is not None or law not in _PLAIN_MEANS,
            unidentified=graph_checks.find_unidentified(prepared),
            unintegrated=[item.name for item in pooled_parameters(self.roles)],
            follow_up=read_follow_up(prepared),
            notes=[*self.filled.notes, *prepared.notes],
            warnings=[*truncation_warnings(self.roles), *prepared.warnings],
        )
