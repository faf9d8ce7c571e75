"""Models stated by columns or formulas."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from pmfi.data.intervals import Intervals, limit_columns
from pmfi.data.treatment import NAME_DOSE
from pmfi.errors import DataError, ModelError, listing, suggest
from pmfi.model.formula.computed import list_sources
from pmfi.model.formula.families import (
    BERNOULLI,
    BY_LEVEL,
    CATEGORICAL,
    GAUSSIAN,
    HAZARDS,
    NOT_FOR_OUTCOMES,
    FamilyChoice,
)
from pmfi.model.formula.follow_up import require_sound_follow_up
from pmfi.model.formula.group_columns import require_sound_groups
from pmfi.model.formula.skips import SkipRule
from pmfi.model.syntax.equations import Equation, parse
from pmfi.model.syntax.random_terms import mean_name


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
    dose: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        treatment, outcome = self.treatment.response, self.outcome.response
        responses = [equation.response for equation in self.equations]
        if twice := {name for name in responses if responses.count(name) > 1}:
            raise ModelError(f"{listing(twice)} has two roles or two formulas. Give it one.")
        if treatment not in self.outcome.columns and not self.outcome.has_dot:
            raise ModelError(f"The outcome formula must contain the treatment. Add {treatment!r}.")
        for equation in (self.treatment, *self.incomplete):
            named = {*equation.columns}
            named |= set() if equation is self.treatment else {equation.response}
            if later := {treatment, outcome, *self.time} & named:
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
        require_sound_follow_up(self.equations, self.families, self.event, self.censored)
        require_sound_groups(self.groups, self.means, responses, (outcome, *self.time))
        for name, rule in self.skipped.items():
            if {name, *rule.condition.columns} & {treatment, outcome} or name in self.bounds:
                raise ModelError(
                    f"skipped= is for a confounder without bounds, given other confounders. Fill "
                    f"in {name!r} in the table where {rule.text.partition(' if ')[2]}."
                )
        if self.dose and self.dose_family.name in (*BY_LEVEL, *HAZARDS):
            raise ModelError(
                f"A dose is a number, so the family of {treatment!r} cannot be {self.dose_family}. "
                "Choose one such as 'gaussian', 'lognormal' or 'poisson'."
            )
        if not self.dose and self.families.get(treatment, BERNOULLI) not in (
            BERNOULLI,
            CATEGORICAL,
        ):
            raise ModelError(
                f"The treatment {treatment!r} is binary, so its family is bernoulli, or with "
                f"reference= it may be categorical. {NAME_DOSE}"
            )
        if (choice := self.families.get(outcome)) and choice.name in NOT_FOR_OUTCOMES:
            raise ModelError(
                f"The family {choice.name} is for confounders only. For such an outcome, use "
                "Model.from_pymc."
            )

    @property
    def dose_family(self) -> FamilyChoice:
        """The family of a treatment that is a dose."""
        return self.families.get(self.treatment.response, GAUSSIAN)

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
    def computable(self) -> list[str]:
        """The columns that may be computed from a table's own: a time, its status and groups."""
        return [*self.time, self.outcome.response, *self.groups] if self.time else self.groups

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

    def trace_sources(self, names: list[str], known: list[str]) -> list[str]:
        """These columns, with each computed one replaced by those that it needs of the `known`."""
        sources = {name: list_sources(name, known) for name in self.computable}
        return [source for name in names for source in sources.get(name, [name])]

    def columns_among(self, names: list[str]) -> tuple[list[str], bool]:
        """The columns needed from a table with these names, and whether any other may be used."""
        stated = [name for name in self.columns if name in names or name not in self.bounds]
        return [*self.trace_sources(stated, names), *limit_columns(self.bounds)], self.has_dot

    def spell_out(self, frame: pd.DataFrame) -> tuple["Formulas", list[str]]:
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
            barred |= {*self.trace_sources(self.computable, known)}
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
            if equation is self.treatment and self.dose:
                family = f"a dose, {self.dose_family}"
            elif equation is self.treatment:
                family = BERNOULLI if self.reference is None else f"against {self.reference}"
            family = family or (equation.surv and "cox")
            lines.append(f"{equation.text}  [{family or 'family chosen from the data'}]")
        lines += [f"{name} is {rule.text}." for name, rule in self.skipped.items()]
        lines += [f"A missing {name} lies within {pair}." for name, pair in self.bounds.items()]
        if self.flexible:
            lines.append("Both also have shrunken splines and pairwise interactions.")
        modelled = {equation.response for equation in self.equations}
        lines += [f"{x}  [{family}]" for x, family in self.families.items() if x not in modelled]
        lines += ["Any other incomplete confounder is regressed on the complete and earlier ones."]
        given = "".join(f"; {label} ~ Normal{prior}" for label, prior in self.priors.items())
        return [*lines, f"Priors, for MI: scaled to the data{given}. See model.priors(data)."]


def _descendants(name: str, equations: list[Equation]) -> set[str]:
    """A column, and those whose equations depend on it at any remove."""
    found = {name}
    for _ in equations:
        found |= {item.response for item in equations if not found.isdisjoint(item.columns)}
    return found
