"""Code a table for a model of formulas, and settle every choice that depends on it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pmfi.data.coding import Column
from pmfi.data.follow_up import code_follow_up
from pmfi.data.intervals import read_columns
from pmfi.data.table import Table, refuse_identifier, require_few_levels, with_distinct_codes
from pmfi.data.treatment import Treatment, as_arms, as_dose
from pmfi.errors import ModelError, listing, suggest
from pmfi.limits import Limits
from pmfi.model.formula import computed, follow_up, group_columns
from pmfi.model.formula.choices import code_confounder, code_outcome, rare_note
from pmfi.model.formula.derived import Derived, separate_derived
from pmfi.model.formula.families import BERNOULLI, BY_LEVEL, CATEGORICAL, FamilyChoice
from pmfi.model.formula.ordering import confounder_equations
from pmfi.model.formula.plans import FormulaFrame, Plan
from pmfi.model.formula.skips import Skips
from pmfi.model.formula.sparse_cells import rare_levels
from pmfi.model.formula.statement import Formulas
from pmfi.model.prepared import require_reachable, require_within
from pmfi.model.syntax.pieces import quote_name
from pmfi.model.syntax.random_terms import mean_name
from pmfi.model.terms import penalised
from pmfi.model.terms.penalised import PenalisedTerms
from pmfi.model.terms.regressors import Symbol


def read_formulas(model: Formulas, frame: pd.DataFrame, limits: Limits) -> FormulaFrame:
    """The model with the coded columns that it uses."""
    notes = list[str]()
    if model.has_dot:
        model, notes = model.spell_out(frame)
    frame, of_computing, time_unit = with_computed(model, frame)
    reader = _Coder(model, frame, limits)
    reader.code_treatment()
    reader.code_outcome()
    reader.code_groups()
    reader.code_confounders()
    reader.add_strata()
    reader.add_group_means()
    plan = reader.make_plan()
    table = Table(reader.columns, frame.index)
    dropped = [message for equation in model.equations for message in equation.dropped]
    dropped += [item.warning for item in reader.derived if item.warning]
    return FormulaFrame(
        plan,
        table,
        reader.units,
        model.priors,
        notes + of_computing + reader.notes,
        frozenset(model.families),
        limits,
        dropped,
        reader.skips.indicators,
        reader.derived,
        reader.written,
        reader.filled,
        time_unit,
    )


def with_computed(
    model: Formulas, frame: pd.DataFrame
) -> tuple[pd.DataFrame, list[str], str | None]:
    """The table with the columns that the model computes, notes, and any time's unit."""
    found = {}
    for name in (name for name in model.groups if name not in frame.columns):
        found[name] = computed.Computed(computed.compute_groups(name, frame), [])
    unit = None
    for name in model.time:
        status = model.outcome.response
        follow_up.require_no_endings(model.equations, [name, status], frame.columns)
        if (time := computed.compute_time(name, frame)) is not None:
            found[name], unit = time, time.unit
        if (ending := computed.compute_status(status, frame)) is not None:
            found[status] = ending
    frame = frame.copy(deep=False)
    for name, item in found.items():
        frame[name] = item.values.array
    return frame, [*dict.fromkeys(note for item in found.values() for note in item.notes)], unit


class _Coder:
    """Codes `columns` in place, and gives each its family in `choices` and its `symbols`."""

    def __init__(self, model: Formulas, frame: pd.DataFrame, limits: Limits) -> None:
        self.model, self.index, self.limits = model, frame.index, limits
        self.treatment, self.outcome = model.treatment.response, model.outcome.response
        pieces = [piece for equation in model.equations for piece in equation.pieces]
        self.by_level = [piece.columns[0] for piece in pieces if piece.declares_levels]
        self.by_level += model.outcome.strata
        nominal = [name for name, item in model.families.items() if item.name in BY_LEVEL]
        frame = with_distinct_codes(frame, [*model.groups, *self.by_level, *nominal])
        self.columns = read_columns(frame, model.columns, model.bounds)
        for name in model.skipped.keys() - self.columns.keys():
            raise ModelError(
                f"skipped= names {name!r}, which the model does not use. "
                f"{suggest(name, self.columns)}"
            )
        others = {*model.groups} - {name for piece in pieces for name in piece.columns}
        others |= {self.treatment, self.outcome, *model.time}
        self.confounders = [name for name in self.columns if name not in others]
        self.choices, self.symbols = dict[str, FamilyChoice](), dict[str, Symbol]()
        self.units = (0.0, 1.0)
        self.notes = list[str]()
        self.filled = group_columns.GroupProperties()
        self.derived, self.written = list[Derived](), dict[str, Column]()
        self.skips = Skips(model.skipped, self.columns, self.symbols, self.index)

    def code_treatment(self) -> None:
        name, given = self.treatment, self.columns[self.treatment]
        if self.model.dose:
            if name in self.by_level:
                raise ModelError(
                    f"A dose has no levels, so a formula cannot take {name!r} as a factor. Write "
                    f"steps such as I({quote_name(name)} >= 2), or compare its values as arms with "
                    "reference= in place of dose=True."
                )
            self.columns[name] = as_dose(given)
            self.choices[name], self.symbols[name] = self.model.dose_family, Symbol()
            return
        self.columns[name] = coded = as_arms(given, self.model.treated, self.model.reference)
        if Treatment.of(coded).several:
            self.choices[name], self.symbols[name] = CATEGORICAL, Symbol(coded.levels, nominal=True)
        else:
            symbol = Symbol((0, 1), sides=given.levels and coded.levels, written=coded.levels)
            self.choices[name], self.symbols[name] = BERNOULLI, symbol

    def code_outcome(self) -> None:
        model, name, columns = self.model, self.outcome, self.columns
        if (surv := model.outcome.surv) is not None:
            roles = (surv.only[0], ...) if surv.only else (model.event, model.censored)
            columns[surv.time], columns[name], notes = code_follow_up(
                columns[surv.time], columns[name], *roles, self.index
            )
            stated = model.families.get(name) or model.families.get(surv.time)
            self.choices[name], hazards = follow_up.choose_hazards(surv, stated, self.treatment)
            self.symbols[name] = Symbol(columns[name].levels, nominal=True, hazards=hazards)
            self.symbols[surv.time] = Symbol()
            self.notes += notes
            return
        columns[name], self.choices[name], self.units = code_outcome(
            columns[name], model.families.get(name), model.event
        )
        levels = columns[name].levels
        self.symbols[name] = Symbol(levels and (0, 1), written=levels)
        if levels is not None and levels != (0, 1):
            event = f"The event is {name!r} = {levels[1]}."
            self.notes.append(
                event if self.units == (0, 1) else f"Effects are in the units of {name!r}."
            )

    def code_groups(self) -> None:
        """Code any groups, and fill the gaps in their own properties."""
        for name in self.model.groups:
            self.columns[name] = groups = group_columns.code_groups(self.columns[name], self.index)
            plain = [x for x in (self.treatment, *self.confounders) if x not in self.model.skipped]
            self.filled = group_columns.fill_from_groups([self.columns[x] for x in plain], groups)
            self.columns |= self.filled.columns
            self.notes += self.filled.notes

    def code_confounders(self) -> None:
        columns, choices, skips = self.columns, self.choices, self.skips
        for name in skips.gates_first(self.confounders):
            refuse_identifier(columns[name])
            columns[name], choices[name], self.symbols[name] = code_confounder(
                skips.answers(name), self.model.families.get(name), name in self.by_level
            )
            require_few_levels(name, columns[name].levels or (), self.limits.levels)
            skips.fill(name, choices[name])
        categorical = [name for name in self.confounders if choices[name] == CATEGORICAL]
        rare = {name: codes for name in categorical if (codes := rare_levels(columns[name]))}
        # As a predictor of a skewed column, a mostly missing one would serve to model the skew.
        self.confounders.sort(key=lambda name: name in rare)
        self.notes[:0] = [*(rare_note(columns[name], rare[name]) for name in rare), *skips.notes]

    def add_strata(self) -> None:
        """Give each stratum an intercept, which scales its baseline."""
        hazards = self.symbols[self.outcome].hazards
        if hazards is None or not hazards.strata:
            return
        for name in hazards.strata:
            follow_up.require_complete_strata(name, self.columns[name].missing)
        outcome = follow_up.with_intercepts_by_stratum(self.model.outcome, hazards)
        self.model = replace(self.model, outcome=outcome)
        self.notes.append(
            f"Each level of {listing(hazards.strata)} has its own baseline hazards, so its "
            "coefficients are no log hazard ratios."
        )

    def add_group_means(self) -> None:
        """Add the column of each `group_mean`, and let the model read those."""
        model, columns, symbols = self.model, self.columns, self.symbols
        for group in model.groups:
            symbols.setdefault(group, Symbol(columns[group].levels))
            averaged = {}
            for name in model.means:
                averaged[name] = group_columns.group_means(columns[name], columns[group])
                for label, values in averaged[name].items():
                    columns[mean_name(label)] = Column(mean_name(label), values)
                    symbols[mean_name(label)] = Symbol()
                symbols.setdefault(name, Symbol(columns[name].levels))
            equations = (group_columns.with_shares(x, averaged) for x in model.equations)
            treatment, outcome, *rest = equations
            self.model = replace(model, treatment=treatment, outcome=outcome, incomplete=(*rest,))

    def make_plan(self) -> Plan:
        """Put the regressions in order, with those that the table calls for."""
        model, columns, symbols = self.model, self.columns, self.symbols
        self.derived = separate_derived(columns, self.confounders, symbols, model.incomplete)
        self.notes[:0] = [item.note for item in self.derived]
        imputing = confounder_equations(model.incomplete, columns, self.confounders, symbols)
        equations = *imputing, *self.skips.equations, model.treatment, model.outcome
        modelled = tuple((x, self.choices.get(x.response, BERNOULLI)) for x in equations)
        for equation, choice in modelled:
            if column := columns.get(equation.response):
                domain, law = choice.family.domain, str(choice)
                if not symbols[column.name].skip:
                    require_within(column.name, column.values, self.index, domain, law)
                require_reachable(column, self.index, domain, law)
        for group in model.groups:
            doubts = group_columns.ungrouped_warnings(columns, imputing, columns[group])
            self.filled = self.filled._replace(warnings=tuple(doubts))
        every = columns | {item.column.name: item.column for item in self.derived}
        plan = Plan(self.treatment, self.outcome, tuple(symbols.items()), modelled)
        self.written = {name: columns[name] for name in (self.outcome, *model.time)}
        blank = np.any([column.missing for column in self.written.values()], axis=0)
        if model.time and blank.any():
            indicator = follow_up.indicator_equation(model.treatment, model.outcome, every, blank)
            plan = plan.with_followed(indicator)
            self.notes += follow_up.left_out_notes(model.treatment, indicator, model.outcome)
            columns |= follow_up.without_blanks(columns[model.time[0]], columns[self.outcome])
        return replace(plan, shrunk=self._flexible_terms(plan, every)) if model.flexible else plan

    def _flexible_terms(
        self, plan: Plan, columns: Mapping[str, Column]
    ) -> tuple[tuple[str, PenalisedTerms], ...]:
        confounders = [columns[name] for name in self.model.treatment.columns]
        responses = columns[self.treatment], columns[self.outcome]
        paired = penalised.most_predictive(confounders, responses, penalised.PAIRED_COLUMNS, {})
        if len(paired) < len(confounders):
            self.notes.append(
                "Interactions are among the confounders that best predict the treatment or the "
                f"outcome: {listing(paired, len(paired))}."
            )
        groups: list[tuple[str, PenalisedTerms]] = []
        for equation, _ in plan.analysis:
            own = [item for item in confounders if item.name in equation.columns]
            pairs = [name for name in paired if name in equation.columns]
            arm = None if equation.response == self.treatment else self.treatment
            chosen = penalised.choose_flexible_terms(own, pairs, arm)
            groups += [(equation.response, group) for group in chosen]
        return tuple(groups)
