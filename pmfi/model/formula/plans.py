"""From a formula model's equations and families to its graph, plain or widened, for a table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import chain
from math import prod
from operator import itemgetter

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.coding import Column
from pmfi.data.follow_up import EVENT, FollowUp, Strata
from pmfi.data.table import Table
from pmfi.errors import DataError, ModelError, suggest
from pmfi.graph.compat import pm, without_compiler
from pmfi.graph.extract import Roles, extract
from pmfi.limits import Limits
from pmfi.model.formula import sparse_cells
from pmfi.model.formula.derived import Derived
from pmfi.model.formula.display_graph import make_display_graph
from pmfi.model.formula.families import BERNOULLI, EMPIRICAL, FamilyChoice
from pmfi.model.formula.group_columns import GroupProperties
from pmfi.model.formula.regressions import Builder
from pmfi.model.formula.structure import Structure
from pmfi.model.missingness import Missingness
from pmfi.model.prepared import PreparedModel
from pmfi.model.syntax.equations import Equation, main_effects
from pmfi.model.syntax.random_terms import mean_name
from pmfi.model.terms.bins import CONFOUNDER_BINS, OUTCOME_BINS
from pmfi.model.terms.hazards import baselines, require_room_for_baselines
from pmfi.model.terms.penalised import PenalisedTerms, choose_wide_terms
from pmfi.model.terms.regressors import Symbol

_CACHE_SIZE = 64  # A round number, which bounds memory in a loop over many models.


@dataclass(frozen=True)
class Plan:
    """All that determines a graph, and no data.

    `followed` is the column that says which rows have a time and a status, unless all do.
    """

    treatment: str
    outcome: str
    symbols: tuple[tuple[str, Symbol], ...]
    modelled: tuple[tuple[Equation, FamilyChoice], ...]
    shrunk: tuple[tuple[str, PenalisedTerms], ...] = ()
    followed: str | None = None

    @property
    def analysis(self) -> tuple[tuple[Equation, FamilyChoice], ...]:
        """The models that the estimators read, without those that only impute."""
        names = self.treatment, self.followed, self.outcome
        return tuple(item for item in self.modelled if item[0].response in names)

    def with_followed(self, equation: Equation) -> "Plan":
        """The plan with this model of having a follow-up, just before the outcome's."""
        *earlier, last = self.modelled
        return replace(
            self,
            symbols=(*self.symbols, (equation.response, Symbol((0, 1)))),
            modelled=(*earlier, (equation, BERNOULLI), last),
            followed=equation.response,
        )

    def stored(self, name: str) -> list[str]:
        """The stored columns behind one that may be derived."""
        symbol = self._symbols[name]
        if symbol.derived is None:
            return [name]
        return [item for source in symbol.sources for item in self.stored(source)]

    @cached_property
    def _symbols(self) -> dict[str, Symbol]:
        return dict(self.symbols)

    def parents(self, equation: Equation) -> list[str]:
        """The stored columns that an equation reads."""
        skip = self._symbols[equation.response].skip
        names = *equation.columns, *(skip.condition.columns if skip else ())
        names += tuple(item.group for item in equation.random[:1])
        names += (equation.surv.time,) if equation.surv else ()
        return [item for name in names for item in self.stored(name)]

    def list_wide_columns(self, equation: Equation) -> list[str]:
        """The columns from which an equation's imputation model takes further terms.

        A confounder that only the treatment's formula has must still be imputed from the outcome.
        """
        if equation.response != self.outcome:
            return [*equation.columns]
        treatment, _ = self.analysis[0]
        return list(dict.fromkeys([*equation.columns, *treatment.columns]))

    def fewest_parameters(self) -> int:
        """A count that needs no graph. It takes a spline for one column."""
        symbols, count = dict(self.symbols), 0
        widths = {
            name: max(len(item.levels or ()) - 1, 1) if item.nominal else 1
            for name, item in symbols.items()
        }
        for equation, choice in self.modelled:
            terms = (
                prod(1 if piece.code else widths[piece.columns[0]] for piece in term)
                for term in equation.terms
            )
            each = len(symbols[equation.response].levels or ()) - 1
            count += (1 + sum(terms)) * (each if choice.name == "categorical" else 1)
        return count

    def build(self) -> Builder:
        """Write the graph."""
        symbols = dict(self.symbols)
        builder = Builder(pm.Model(model=None, check_bounds=False), symbols)
        responses = {equation.response for equation, _ in self.modelled}
        used = {name: 0 for equation, _ in self.modelled for name in self.parents(equation)}
        with without_compiler():
            for name in used:
                if name not in responses:
                    builder.add_data(name)
            for equation, choice in self.modelled:
                groups = [group for name, group in self.shrunk if name == equation.response]
                builder.add_regression(equation, choice, groups)
        return builder


@lru_cache(maxsize=_CACHE_SIZE)
def _structure(plan: Plan) -> Structure:
    builder = plan.build()
    columns = set(builder.random.values())
    columns |= {item.variable for item in builder.grouping.effects} if builder.grouping else set()
    roles = Roles(
        plan.treatment,
        plan.outcome,
        builder.random,
        builder.reads(),
        [variable for variable in builder.graph.free_RVs if variable not in columns],
        builder.reported,
        settings=builder.settings,
        skips=builder.skips,
        grouping=builder.grouping,
        hazards=builder.hazards,
        waits=builder.waits,
    )
    joint = extract(builder.graph, roles)
    joint = replace(joint, followed=plan.followed)
    return Structure(joint, builder.labels, builder.recipes, builder.regressions)


def _with_causes(plan: Plan, table: Table) -> tuple[Plan, FollowUp | None]:
    """The plan with the ways in which follow-up ends in this table, and how to read those."""
    symbols = dict(plan.symbols)
    if (hazards := symbols[plan.outcome].hazards) is None:
        return plan, None
    times, found = baselines(table, plan.outcome, hazards)
    if not found or found[0].cause.code != EVENT:
        raise DataError(
            f"No row has the event of {plan.outcome!r} while others are still followed, so there "
            "is nothing to compare. Check the time and the status."
        )
    causes = tuple(item.cause for item in found)
    symbols[plan.outcome] = replace(symbols[plan.outcome], hazards=hazards._replace(causes=causes))
    labels, kinds = table[plan.outcome].levels or (), itemgetter(plan.outcome)
    strata = Strata.of(table, hazards.strata)
    follow_up = FollowUp(hazards.time, kinds, labels, times, hazards.arms is not None, strata)
    return replace(plan, symbols=(*symbols.items(),)), follow_up


def _fitted_graph(plan: Plan, prepared: PreparedModel) -> tuple[pm.Model, Roles]:
    return make_display_graph(plan.build(), prepared.joint, prepared.columns)


@dataclass(frozen=True)
class FormulaFrame:
    """A `ModelFrame` of formulas. `chosen` are the columns whose family the user named.

    `dropped` are warnings of what the formulas state to no effect. `indicators` are further columns
    of the graph, and `derived` those of the table that it computes from others. `written` has the
    outcome and any time with their blanks, which `table` lacks for a time to an event.
    """

    plan: Plan
    table: Table
    outcome_units: tuple[float, float]
    priors: Mapping[str, tuple[float, float]]
    notes: list[str]
    chosen: frozenset[str]
    limits: Limits
    dropped: Sequence[str] = ()
    indicators: Columns = field(default_factory=dict)
    derived: Sequence[Derived] = ()
    written: Mapping[str, Column] = field(default_factory=dict)
    filled: GroupProperties = field(default_factory=GroupProperties)
    time_unit: str | None = None

    @property
    def shown(self) -> Table:
        columns = {name: x for name, x in self.table.columns.items() if name != self.plan.followed}
        return replace(self.table, columns={**columns, **self.written})

    @property
    def responses(self) -> tuple[str, str]:
        return self.plan.treatment, self.plan.outcome

    @property
    def time(self) -> str | None:
        hazards = dict(self.plan.symbols)[self.plan.outcome].hazards
        return hazards.time if hazards else None

    @property
    def is_censored_graph(self) -> bool:
        return False

    @property
    def group(self) -> str | None:
        return next((x.group for equation, _ in self.plan.modelled for x in equation.random), None)

    @property
    def confounders(self) -> list[str]:
        equations = [equation for equation, _ in self.plan.modelled]
        others = {*self.responses, self.time, self.plan.followed}
        others |= {mean_name(name) for equation in equations for name in equation.means}
        if not any(self.group in equation.columns for equation in equations):
            others.add(self.group)
        return [name for name in self.analysed if name not in others]

    @property
    def analysed(self) -> list[str]:
        used = {name for equation, _ in self.plan.analysis for name in self.plan.parents(equation)}
        used |= {equation.response for equation, _ in self.plan.analysis}
        return [name for name in self.table.columns if name in used]

    @property
    def discrete(self) -> list[str]:
        return [name for name, column in self.table.columns.items() if column.levels is not None]

    def level_numbers(self, name: str) -> Array | None:
        column, symbol = self.table[name], dict(self.plan.symbols)[name]
        if name in self.responses or symbol.nominal or not column.has_number_levels:
            return None
        return np.array(column.levels, dtype=float)

    def prepare(self, missingness: Missingness | None) -> PreparedModel:
        self.filled.require_imputable()
        plan = self.plan
        if missingness is not None:
            parents = {equation.response: plan.parents(equation) for equation, _ in plan.modelled}
            plan = replace(
                plan,
                symbols=(*plan.symbols, (missingness.indicator, Symbol((0, 1)))),
                modelled=(*plan.modelled, (missingness.equation(self.table, parents), BERNOULLI)),
            )
        prepared = self._prepare(plan, self.table, missingness)
        prepared = replace(prepared, warnings=[*prepared.warnings, *self.filled.warnings])
        return self._with_known_priors(prepared)

    def _with_known_priors(
        self, prepared: PreparedModel, idle: Collection[str] = ()
    ) -> PreparedModel:
        known = [prior.parameter for prior in prepared.priors]
        # A confounder that happens to be complete has no model, and then needs no prior.
        idle = [*idle, *(name for name in self.table.columns if name not in prepared.submodels)]
        for label in self.priors:
            if label not in known and not any(label.startswith((f"{n}:", f"{n}[")) for n in idle):
                raise ModelError(f"priors= names no parameter {label!r}. {suggest(label, known)}")
        return prepared

    def prepare_analysis(self, table: Table, bare: bool = False) -> PreparedModel:
        plan = replace(self.plan, modelled=self.plan.analysis)
        if bare:
            equations = (
                main_effects(plan.treatment, []),
                main_effects(plan.outcome, [], plan.treatment),
            )
            choices = (choice for _, choice in plan.modelled)
            plan = replace(plan, modelled=tuple(zip(equations, choices, strict=True)), shrunk=())
        if plan.followed is not None and table[plan.followed].values.all():
            plan = replace(plan, followed=None)
            plan = replace(plan, modelled=plan.analysis)
        prepared = self._prepare(plan, table, None)
        if not bare:
            return prepared
        lacking = sparse_cells.one_armed(table, plan.treatment, self.confounders).values()
        return replace(prepared, warnings=[*prepared.warnings, *chain(*lacking)])

    def prepare_wide(self) -> PreparedModel:
        plan, table = self.plan, self.table
        modelled, groups, binned = [], list(plan.shrunk), []
        ranked: Columns = {}
        every = {**table.columns, **{item.column.name: item.column for item in self.derived}}
        for equation, choice in plan.modelled:
            name = equation.response
            # A column's observed values cannot stand for one beyond a limit or a skipped one.
            kept = name in self.indicators or table[name].bounds or dict(plan.symbols)[name].skip
            is_open = name not in (*self.chosen, plan.followed) and choice.name != "categorical"
            if is_open and not kept:
                if choice.name == "gaussian":
                    count = OUTCOME_BINS if name == plan.outcome else CONFOUNDER_BINS
                    choice = FamilyChoice(EMPIRICAL, (("bins", count),))
                    # An offset of the mean has no fixed coefficient in a tilt.
                    equation = replace(equation.with_free_offsets(), intercept=True)
                    binned.append(name)
                parents = [every[item] for item in plan.list_wide_columns(equation)]
                arm = plan.treatment if name == plan.outcome else None
                is_binned = choice.name == EMPIRICAL
                added = choose_wide_terms(table[name], parents, arm, is_binned, ranked)
                if name in dict(plan.shrunk):
                    added = tuple(group for group in added if group.predictor)
                groups += [(name, group) for group in added]
            modelled.append((equation, choice))
        widened = replace(plan, modelled=tuple(modelled), shrunk=tuple(groups))
        prepared = self._with_known_priors(self._prepare(widened, table, None), binned)
        # Its priors settle whatever else the data leave open, and the analysis has its own doubts.
        doubts = sparse_cells.never_together(prepared.joint, table)
        return replace(prepared, warnings=doubts, weak_priors=True)

    def _prepare(self, plan: Plan, table: Table, missingness: Missingness | None) -> PreparedModel:
        self.limits.require_parameters(plan.fewest_parameters())
        if (hazards := dict(plan.symbols)[plan.outcome].hazards) and hazards.strata:
            require_room_for_baselines(table, hazards, self.limits)
        plan, follow_up = _with_causes(plan, table)
        gaps = any(equation.response in self.indicators for equation, _ in plan.modelled)
        indicators = self.indicators if gaps else {}
        prepared = _structure(plan).prepare(table, missingness, self.priors, indicators)
        graph = partial(_fitted_graph, plan)
        submodels = dict(prepared.submodels)
        for equation, choice in plan.modelled:
            name, text = equation.response, equation.text
            if name in dict(plan.shrunk):
                text += " + shrunken terms"
            domain = prepared.joint.factors[name].domain
            binned = domain and domain.values and f"observed values in {len(domain.values)} bins"
            submodels[name] = text, binned or str(choice)
        return replace(
            prepared,
            submodels=submodels,
            warnings=[*self.dropped, *prepared.warnings],
            graph=graph,
            outcome_units=self.outcome_units,
            notes=[*self.notes, *prepared.notes],
            follow_up=follow_up and replace(follow_up, unit=self.time_unit),
        )
