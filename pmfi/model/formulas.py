"""Models stated by columns or formulas, and how they read a table."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from pmfi.data.coding import Column
from pmfi.data.follow_up import coded_follow_up
from pmfi.data.intervals import Intervals, limit_columns, read_columns
from pmfi.data.table import Table, refuse_identifier, require_few_levels, with_distinct_codes
from pmfi.data.treatment import Treatment, as_arms
from pmfi.errors import DataError, ModelError, listing, suggest
from pmfi.limits import Limits
from pmfi.model import group_columns, shrunk
from pmfi.model.choices import code_confounder, code_outcome, rare_note
from pmfi.model.derived import separate_derived
from pmfi.model.equations import Equation, parse
from pmfi.model.families import (
    BERNOULLI,
    BY_LEVEL,
    CATEGORICAL,
    HAZARDS,
    NOT_FOR_OUTCOMES,
    FamilyChoice,
)
from pmfi.model.followed import indicator_equation, left_out_notes, without_blanks
from pmfi.model.hazards import Hazards
from pmfi.model.ordering import confounder_equations
from pmfi.model.plans import FormulaFrame, Plan
from pmfi.model.prepared import require_reachable, require_within
from pmfi.model.random_terms import mean_name
from pmfi.model.skips import SkipRule, Skips
from pmfi.model.sparse_cells import rare_levels
from pmfi.model.terms import Symbol


@dataclass(frozen=True)
class Formulas:
    """A model as equations. An incomplete confounder without one gets the default."""

    treatment: Equation
    outcome: Equation
    incomplete: tuple[Equation, ...]
    families: Mapping[str, FamilyChoice]
    priors: Mapping[str, tuple[float, float]]
    treated: Hashable = None
    event: Hashable = None
    flexible: bool = field(default=False, kw_only=True)
    censored: object = field(default=None, kw_only=True)
    reference: Hashable = field(default=None, kw_only=True)
    bounds: Intervals = field(default_factory=dict, kw_only=True)
    skipped: Mapping[str, SkipRule] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        treatment, outcome = self.treatment.response, self.outcome.response
        responses = [equation.response for equation in self.equations]
        if twice := {name for name in responses if responses.count(name) > 1}:
            raise ModelError(f"{listing(twice)} has two roles or two formulas. Give it one.")
        if treatment not in self.outcome.columns and not self.outcome.has_dot:
            raise ModelError(f"The outcome formula must contain the treatment. Add {treatment!r}.")
        for equation in (self.treatment, *self.incomplete):
            if later := {treatment, outcome, *self.time} & {
                *equation.columns,
                *[equation.response][equation is self.treatment :],
            }:
                raise ModelError(
                    f"Remove {listing(sorted(later))} from {equation.text}. Each formula describes "
                    "a variable given what comes before it; the treatment and the outcome inform "
                    "the imputations through their own models."
                )
        for name in self.families:
            if name not in self.columns and not self.has_dot:
                raise ModelError(
                    f"families= names {name!r}, which the model does not use. "
                    f"{suggest(name, self.columns)}"
                )
        self._require_sound_follow_up()
        self._require_sound_groups()
        for name, rule in self.skipped.items():
            if {name, *rule.condition.columns} & {treatment, outcome} or name in self.bounds:
                raise ModelError(
                    f"skipped= is for a confounder without bounds, given other confounders. Fill "
                    f"in {name!r} in the table where {rule.text.partition(' if ')[2]}."
                )
        if self.families.get(treatment, BERNOULLI) not in (BERNOULLI, CATEGORICAL):
            raise ModelError(
                f"The treatment {treatment!r} is binary, so its family is bernoulli, or with "
                "reference= it may be categorical."
            )
        if (choice := self.families.get(outcome)) and choice.name in NOT_FOR_OUTCOMES:
            raise ModelError(
                f"The family {choice.name} is for confounders only. For such an outcome, use "
                "Model.from_pymc."
            )

    def _require_sound_follow_up(self) -> None:
        surv, roles = self.outcome.surv, (self.outcome.response, *self.time)
        for name, choice in self.families.items():
            if (choice.name in HAZARDS) != (surv is not None and name in roles):
                raise ModelError(
                    f"The family {choice.name} does not suit {name!r}. A time to an event, and "
                    f"nothing else, takes one of {listing(HAZARDS)}. State it with time= or Surv()."
                )
        if surv is None and self.censored is not None:
            raise ModelError("censored= is for a time to an event. State it with time= or Surv().")
        if any(item.surv for item in (self.treatment, *self.incomplete)):
            raise ModelError("Only the outcome can be a time to an event. Remove the other Surv().")
        if surv is not None and surv.time == self.treatment.response:
            raise ModelError(f"{surv.time!r} is both the treatment and the time. Give it one role.")
        if surv is not None and surv.strata not in (None, self.treatment.response):
            raise ModelError(
                f"strata() takes the treatment only. Write {surv.strata!r} as an ordinary term."
            )
        if surv is not None and surv.only and (self.event, self.censored) != (None, None):
            raise ModelError("The Surv() names its event, so leave out event= and censored=.")

    def _require_sound_groups(self) -> None:
        if len(self.groups) > 1:
            raise ModelError(
                f"The random effects are by {listing(self.groups)}, and pmfi integrates those of "
                "one column. Keep one and write the other as C(), or state the model in PyMC and "
                "use method='mi'."
            )
        if {*self.groups} & {item.response for item in self.equations}:
            raise ModelError(f"{self.groups[0]!r} names the groups, so it cannot be modelled too.")
        for name in self.means:
            if not self.groups or name in (self.outcome.response, *self.time):
                raise ModelError(
                    f"group_mean({name}) needs a random effect, such as (1 | clinic), to name the "
                    "groups, and takes the treatment or a confounder."
                )

    @property
    def groups(self) -> list[str]:
        """The column of any random effects' groups."""
        return list({block.group: 0 for item in self.equations for block in item.random})

    @property
    def means(self) -> list[str]:
        """The columns whose means in each group are terms."""
        return list({name: 0 for item in self.equations for name in item.means})

    @property
    def time(self) -> tuple[str, ...]:
        """The column of times, if the outcome has one."""
        return (self.outcome.surv.time,) if self.outcome.surv else ()

    @property
    def equations(self) -> tuple[Equation, ...]:
        """Every equation that the user stated."""
        return self.treatment, self.outcome, *self.incomplete

    @property
    def columns(self) -> list[str]:
        """Every column that they name. With a `.`, they use a table's others too."""
        names = [name for item in self.equations for name in (*item.columns, item.response)]
        computed = [*map(mean_name, self.means)]
        names = [
            name for name in (*names, *self.time, *self.groups, *self.means) if name not in computed
        ]
        names += [name for rule in self.skipped.values() for name in rule.condition.columns]
        return list(dict.fromkeys(names))

    @property
    def has_dot(self) -> bool:
        """Whether a formula has a `.`, which stands for a table's other columns."""
        return any(equation.has_dot for equation in self.equations)

    def columns_among(self, names: list[str]) -> tuple[list[str], bool]:
        """The columns needed from a table with these names, and whether any other may be used."""
        stated = [name for name in self.columns if name in names or name not in self.bounds]
        return [*stated, *limit_columns(self.bounds)], self.has_dot

    def _spelt_out(self, frame: pd.DataFrame) -> tuple["Formulas", list[str]]:
        """The model with each `.` replaced by columns, and notes that say by which."""
        if unnamed := [name for name in frame.columns if not isinstance(name, str)]:
            raise DataError(
                f"A formula's . needs columns named by text, not {listing(unnamed)}. Rename them."
            )
        known, equations, notes = list(frame.columns), list(self.equations), []
        for k, equation in enumerate(self.equations):
            if not equation.has_dot:
                continue
            barred = {equation.response, self.outcome.response}
            if equation is not self.outcome:
                barred |= _descendants(equation.response, equations) | {self.treatment.response}
                barred |= {item.response for item in equations[k:] if item.has_dot and k > 1}
            barred |= {*limit_columns(self.bounds), *self.time, *self.groups}
            others = [name for name in known if name not in barred]
            equations[k] = parse(equation.text, others, known)
            used = equations[k].columns
            notes.append(f"{equation.text} uses {listing(used, len(used)) or 'no column'}.")
        treatment, outcome, *incomplete = equations
        return replace(self, treatment=treatment, outcome=outcome, incomplete=(*incomplete,)), notes

    def describe(self) -> list[str]:
        """Lines that state the model."""
        lines = []
        for equation in self.equations:
            family: object = self.families.get(equation.response)
            if equation is self.treatment:
                family = BERNOULLI if self.reference is None else f"against {self.reference}"
            family = family or (equation.surv and "cox")
            lines.append(f"{equation.text}  [{family or 'family chosen from the data'}]")
        lines += [f"{name} is {rule.text}." for name, rule in self.skipped.items()]
        lines += [f"A missing {name} lies within {pair}." for name, pair in self.bounds.items()]
        if self.flexible:
            lines.append("Both also have shrunken splines and pairwise interactions.")
        modelled = {equation.response for equation in self.equations}
        lines += [
            f"{name}  [{item}]" for name, item in self.families.items() if name not in modelled
        ]
        lines.append(
            "Any other incomplete confounder is regressed on the complete and earlier ones."
        )
        given = "".join(f"; {label} ~ Normal{prior}" for label, prior in self.priors.items())
        return [*lines, f"Priors, for MI: scaled to the data{given}. See model.priors(data)."]

    def read(self, frame: pd.DataFrame, limits: Limits) -> FormulaFrame:
        """Code the table and settle every choice that depends on it."""
        if self.has_dot:
            stated, notes = self._spelt_out(frame)
            found = stated.read(frame, limits)
            return replace(found, notes=[*notes, *found.notes])
        treatment, outcome = self.treatment.response, self.outcome.response
        declared = (
            x.columns[0] for item in self.equations for x in item.pieces if x.declares_levels
        )
        nominal = [name for name, item in self.families.items() if item.name in BY_LEVEL]
        frame = with_distinct_codes(frame, [*self.groups, *declared, *nominal])
        columns = read_columns(frame, self.columns, self.bounds)
        for name in self.skipped.keys() - columns.keys():
            raise ModelError(
                f"skipped= names {name!r}, which the model does not use. {suggest(name, columns)}"
            )
        confounders = [name for name in columns if name not in (treatment, outcome, *self.time)]
        fixed = {name for item in self.equations for name in item.columns}
        confounders = [name for name in confounders if name in fixed or name not in self.groups]
        pieces = [piece for item in self.equations for piece in item.pieces]
        by_level = {piece.columns[0] for piece in pieces if piece.declares_levels}
        choices, symbols = dict[str, FamilyChoice](), dict[str, Symbol]()
        columns[treatment], choices[treatment], symbols[treatment] = self._arms(columns[treatment])
        units, said = (0.0, 1.0), list[str]()
        if self.time:
            choices[outcome], said = self._status(columns, symbols, frame.index)
        else:
            columns[outcome], choices[outcome], units = code_outcome(
                columns[outcome], self.families.get(outcome), self.event
            )
            levels = columns[outcome].levels
            symbols[outcome] = Symbol(levels and (0, 1), written=levels)
        filled = group_columns.Filled()
        for group in self.groups:
            columns[group] = group_columns.coded_groups(columns[group], frame.index)
            plain = [columns[x] for x in (treatment, *confounders) if x not in self.skipped]
            filled = group_columns.fill_from_groups(plain, columns[group])
            columns, said = columns | dict(filled.columns), said + filled.notes
        skips = Skips(self.skipped, columns, symbols, frame.index)
        for name in skips.gates_first(confounders):
            refuse_identifier(columns[name])
            columns[name], choices[name], symbols[name] = code_confounder(
                skips.answers(name), self.families.get(name), name in by_level
            )
            require_few_levels(name, columns[name].levels or (), limits.levels)
            skips.fill(name, choices[name])

        stated = self._with_group_means(columns, symbols)

        rare = {
            name: codes
            for name in confounders
            if choices[name].name == "categorical" and (codes := rare_levels(columns[name]))
        }
        # As a predictor of a skewed column, a mostly missing one would serve to model the skew.
        confounders.sort(key=lambda name: name in rare)
        notes = [rare_note(columns[name], codes) for name, codes in rare.items()] + skips.notes
        derived = separate_derived(columns, confounders, symbols, stated.incomplete)
        notes = [item.note for item in derived] + notes + said
        equations = confounder_equations(stated.incomplete, columns, confounders, symbols)
        equations += skips.equations
        choices |= {item.response: BERNOULLI for item in skips.equations}
        equations += [stated.treatment, stated.outcome]
        modelled = tuple((item, choices[item.response]) for item in equations)
        for equation, choice in modelled:
            if column := columns.get(equation.response):
                domain, law = choice.family.domain, str(choice)
                if not symbols[column.name].skip:
                    require_within(column.name, column.values, frame.index, domain, law)
                require_reachable(column, frame.index, domain, law)
        levels = columns[outcome].levels
        if levels is not None and levels != (0, 1) and not self.time:
            coded = f"The event is {outcome!r} = {levels[1]}."
            notes.append(coded if units == (0, 1) else f"Effects are in the units of {outcome!r}.")
        every = columns | {item.column.name: item.column for item in derived}
        plan = Plan(treatment, outcome, tuple(symbols.items()), modelled)
        written = {name: columns[name] for name in (outcome, *self.time)}
        if self.time and (blank := columns[outcome].missing | columns[self.time[0]].missing).any():
            plan = plan.with_followed(
                indicator_equation(stated.treatment, stated.outcome, every, blank)
            )
            notes += left_out_notes(*(equation for equation, _ in plan.analysis))
            columns |= without_blanks(columns[self.time[0]], columns[outcome])
        if self.flexible:
            plan = replace(plan, shrunk=self._flexible_terms(plan, every, notes))
        table, chosen = Table(columns, frame.index), frozenset(self.families)
        dropped = tuple(message for item in self.equations for message in item.dropped)
        dropped += tuple(item.warning for item in derived if item.warning)
        for group in self.groups:
            alone = [x.response for x in equations if x.response in confounders and not x.random]
            doubts = group_columns.ungrouped_warnings(columns, alone, columns[group])
            filled = filled._replace(warnings=tuple(doubts))
        return FormulaFrame(
            plan,
            table,
            units,
            self.priors,
            notes,
            chosen,
            limits,
            dropped,
            skips.indicators,
            derived,
            written,
            filled,
        )

    def _with_group_means(
        self, columns: dict[str, Column], symbols: dict[str, Symbol]
    ) -> "Formulas":
        """Add any groups' columns in place, and give the model that reads them."""
        if not self.groups:
            return self
        groups, averaged = columns[self.groups[0]], {}
        symbols.setdefault(groups.name, Symbol(groups.levels))
        for name in self.means:
            several = len(columns[name].levels or ()) > 2
            means = group_columns.group_means(columns[name], groups, by_level=several)
            averaged[name] = list(means)
            for label, values in means.items():
                columns[mean_name(label)] = Column(mean_name(label), values)
                symbols[mean_name(label)] = Symbol()
            symbols.setdefault(name, Symbol(columns[name].levels))
        treatment, outcome, *incomplete = (
            group_columns.with_shares(equation, averaged) for equation in self.equations
        )
        return replace(self, treatment=treatment, outcome=outcome, incomplete=(*incomplete,))

    def _flexible_terms(
        self, plan: Plan, columns: Mapping[str, Column], notes: list[str]
    ) -> tuple[tuple[str, shrunk.Group], ...]:
        treatment, outcome = self.treatment.response, self.outcome.response
        confounders = [columns[name] for name in self.treatment.columns]
        responses = columns[treatment], columns[outcome]
        paired = shrunk.most_predictive(confounders, responses, shrunk.PAIRED_COLUMNS, {})
        if len(paired) < len(confounders):
            notes.append(
                "Interactions are among the confounders that best predict the treatment or the "
                f"outcome: {listing(paired, len(paired))}."
            )
        groups: list[tuple[str, shrunk.Group]] = []
        for equation, _ in plan.analysis:
            own = [item for item in confounders if item.name in equation.columns]
            pairs = [name for name in paired if name in equation.columns]
            arm = None if equation.response == treatment else treatment
            groups += [(equation.response, group) for group in shrunk.flexible(own, pairs, arm)]
        return tuple(groups)

    def _arms(self, column: Column) -> tuple[Column, FamilyChoice, Symbol]:
        coded = as_arms(column, self.treated, self.reference)
        if Treatment.of(coded).several:
            return coded, CATEGORICAL, Symbol(coded.levels, nominal=True)
        return (
            coded,
            BERNOULLI,
            Symbol((0, 1), sides=column.levels and coded.levels, written=coded.levels),
        )

    def _status(
        self, columns: dict[str, Column], symbols: dict[str, Symbol], index: pd.Index
    ) -> tuple[FamilyChoice, list[str]]:
        """Code a time to an event in place, and give its family with any notes."""
        surv, name = self.outcome.surv, self.outcome.response
        assert surv is not None
        roles = (surv.only[0], ...) if surv.only else (self.event, self.censored)
        columns[surv.time], columns[name], notes = coded_follow_up(
            columns[surv.time], columns[name], *roles, index
        )
        choice = self.families.get(name) or self.families.get(surv.time) or FamilyChoice("cox")
        weibull, by_arm = HAZARDS[choice.name]
        if surv.strata and not by_arm:
            choice, by_arm = FamilyChoice(f"stratified_{choice.name}"), True
        hazards = Hazards(surv.time, self.treatment.response if by_arm else None, weibull)
        symbols[name] = Symbol(columns[name].levels, nominal=True, hazards=hazards)
        symbols[surv.time] = Symbol()
        return choice, notes


def _descendants(name: str, equations: list[Equation]) -> set[str]:
    """A column, and those whose equations depend on it at any remove."""
    found = {name}
    for _ in equations:
        found |= {item.response for item in equations if not found.isdisjoint(item.columns)}
    return found
