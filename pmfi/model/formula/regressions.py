"""Write regressions into a PyMC graph.

Whatever depends on a table (centres, knots, priors) is a `pm.Data`, so one graph and its derived
functions serve every table with the same columns and levels.
"""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array, Columns, count_rows
from pmfi.graph.autodiff.program import ROWS, Program
from pmfi.graph.compat import pm
from pmfi.graph.compile.translate import translate
from pmfi.graph.empirical import SCORES
from pmfi.graph.extract import setting_key
from pmfi.graph.hazards import HazardStep, Lookup, Place
from pmfi.graph.random_effects import Effect, Grouping
from pmfi.model.formula.families import CATEGORICAL, EMPIRICAL, Extra, FamilyChoice
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.notation import Term
from pmfi.model.syntax.pieces import Piece
from pmfi.model.syntax.random_terms import RandomTerms, root_places, summaries
from pmfi.model.terms.hazards import FIXED_LINES, Hazards
from pmfi.model.terms.penalised import Parts, PenalisedTerms
from pmfi.model.terms.regressors import (
    Expansions,
    Symbol,
    build_offsets,
    build_regressors,
    evaluate_single,
)

Key = tuple[str, str]


class Recipe(NamedTuple):
    """A setting that is `summary` of what `source` computes on the rows that have its columns."""

    key: Key
    source: Program
    summary: Callable[[Array], ArrayLike]


class Coefficients(NamedTuple):
    """A parameter of the graph, with the settings that hold its prior."""

    key: Key
    mean: Key
    sd: Key
    labels: tuple[str, ...]


class ShrunkSlopes(NamedTuple):
    """A group of shrunk terms as it lies in the graph."""

    group: PenalisedTerms
    design: Program
    centre: Key
    slopes: Coefficients


class Offsets(NamedTuple):
    """An equation's offsets as they lie in the graph. `centre` holds the mean of their sum."""

    values: Program
    centre: Key | None


class Baselines(NamedTuple):
    """The baselines of a status as they lie in the graph: by cause, its settings and its slopes."""

    hazards: Hazards
    times: Key
    causes: list[tuple[Key, Key, Coefficients | None]]


@dataclass
class Regression:
    """One equation as it lies in the graph. `labels`, `columns` and `terms` are its design's.

    There is one slope vector for each linear predictor that has the equation's terms. `bins` is
    the setting that holds an empirical family's table. `roots` are those of the covariances of its
    random effects, each with its size.
    """

    equation: Equation
    choice: FamilyChoice
    labels: list[str]
    columns: list[frozenset[str]]
    terms: list[Term]
    design: Program
    centre: Key | None = None
    intercepts: Coefficients | None = None
    slopes: list[Coefficients] = field(default_factory=list)
    extras: list[tuple[Coefficients, Extra]] = field(default_factory=list)
    shrunk: list[ShrunkSlopes] = field(default_factory=list)
    bins: Key | None = None
    offsets: Offsets | None = None
    baselines: Baselines | None = None
    roots: list[tuple[Coefficients, int]] = field(default_factory=list)


class _Addend(NamedTuple):
    """What a part of a regression adds to a linear predictor, and the parameters to report.

    Its columns are centred, which takes `shift` from the intercept.
    """

    value: TensorVariable
    shift: TensorVariable | float
    reported: list[tuple[TensorVariable, Sequence[str]]]


class _Shared(NamedTuple):
    """What a regression's linear predictors share. `matrix` is centred at any `centre`."""

    codes: Mapping[str, TensorVariable]
    matrix: TensorVariable | None
    centre: TensorVariable | None
    intercepts: TensorVariable | None
    offset: _Addend | None


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1.0


class Builder:
    """Adds columns and regressions to `graph`, and records their variables and settings."""

    def __init__(self, graph: pm.Model, symbols: Mapping[str, Symbol]) -> None:
        self.graph, self.symbols = graph, symbols
        self.variables: dict[str, TensorVariable] = {}
        self.random: dict[str, TensorVariable] = {}
        self.skips: dict[str, tuple[TensorVariable, float, bool]] = {}
        self.grouping: Grouping | None = None
        self.groups: SharedVariable | None = None
        self.hazards: dict[int, TensorVariable] = {}
        self.waits: dict[int, tuple[TensorVariable, str]] = {}
        self.settings: list[SharedVariable] = []
        self.recipes: list[Recipe] = []
        self.regressions: list[Regression] = []
        self.reported: list[TensorVariable] = []
        self.labels: list[str] = []
        self._data: set[SharedVariable] = set()
        self._rows: SharedVariable | None = None
        self._ones_column: TensorVariable | None = None
        self._parts = Parts(symbols, self._learn)
        self._expansions: Expansions = {}
        self._lines: dict[TensorVariable, TensorVariable] = {}

    def _name(self, wanted: str) -> str:
        """A name that PyMC accepts and that is not taken."""
        name = re.sub(r"/|::", "_", wanted).strip(":_ ") or "column"
        while name in self.graph.named_vars:
            name += "'"
        return name

    def _setting(self, name: str, shape: tuple[int, ...]) -> SharedVariable:
        self.settings.append(pm.Data(self._name(name), np.ones(shape)))
        return self.settings[-1]

    def _translate(self, outputs: Sequence[TensorVariable]) -> Program:
        names: dict[TensorVariable, Hashable] = {**self.reads()}
        return translate(outputs, names | {item: setting_key(item) for item in self.settings})

    def _learn(
        self,
        sources: Sequence[TensorVariable],
        summary: Callable[[Array], ArrayLike],
        shape: tuple[int, ...],
    ) -> TensorVariable:
        source = self._translate(sources)
        setting = self._setting(f"basis_{len(self.recipes)}", shape)
        self.recipes.append(Recipe(setting_key(setting), source, summary))
        return setting

    def _parameter(self, name: str, labels: Sequence[str]) -> tuple[TensorVariable, Coefficients]:
        mean = self._setting(f"{name}_prior_mean", (len(labels),))
        sd = self._setting(f"{name}_prior_sd", (len(labels),))
        variable = pm.Normal(self._name(name), mean, sd, shape=len(labels))
        key = ("parameter", variable.name)
        return variable, Coefficients(key, setting_key(mean), setting_key(sd), tuple(labels))

    def _stack(self, values: Sequence[TensorVariable]) -> TensorVariable:
        """`pt.stack`, with one node for a regressor however many regressions have it."""
        for value in values:
            if value not in self._lines:
                self._lines[value] = value.dimshuffle("x", 0)
        return pt.concatenate([self._lines[value] for value in values])

    def _report(self, value: TensorVariable, labels: Sequence[str]) -> None:
        self.reported.append(value)
        self.labels.extend(labels)

    def _code(self, name: str) -> TensorVariable:
        derived = self.symbols[name].derived
        if derived is None:
            return self.variables[name].astype("float64")
        total = self._ones() * 0.0
        for coefficient, source, level in derived:
            if isinstance(source, Piece):
                part = self._single(source)
            else:
                part = 1.0 if source is None else self._code(source)
            total += np.float64(coefficient) * (part if level is None else pt.eq(part, level))
        return total if self.symbols[name].levels is None else pt.floor(total + 0.5)

    def _single(self, piece: Piece) -> TensorVariable:
        codes = {name: self._code(name) for name in piece.columns}
        return evaluate_single(piece, self.symbols, codes)

    def _ones(self) -> TensorVariable:
        if self._ones_column is None:
            self._ones_column = pt.ones(self._size())
        return self._ones_column

    def _size(self) -> TensorVariable:
        if self._rows is None:
            self._rows = pm.Data(self._name("rows"), np.ones(2))
            self._data.add(self._rows)
        return self._rows.shape

    def reads(self) -> dict[TensorVariable, str]:
        """The column that each variable holds."""
        reads = {x: name for part in (self.variables, self.random) for name, x in part.items()}
        return reads if self._rows is None else reads | {self._rows: ROWS}

    def load(self, settings: Mapping[Hashable, Array], columns: Columns) -> None:
        """Put a table's settings and complete columns into the graph."""
        for setting in self.settings:
            setting.set_value(settings[setting_key(setting)])
        columns = {**columns, ROWS: np.ones(count_rows(columns))}
        for variable, name in self.reads().items():
            if variable in self._data:
                variable.set_value(columns[name])

    def add_data(self, name: str) -> None:
        """Add a complete column."""
        with self.graph:
            self.variables[name] = pm.Data(self._name(name), np.zeros(2))
        self._data.add(self.variables[name])

    def add_regression(
        self, equation: Equation, choice: FamilyChoice, groups: Sequence[PenalisedTerms] = ()
    ) -> None:
        """Add a column that is modelled, after all that it depends on."""
        response, hazards = equation.response, self.symbols[equation.response].hazards
        owners = self._name_predictors(response, choice)
        with self.graph:
            regression, design = self._add_design(equation, choice, owners)
            predictors, levels_at_zero = [], []
            for k, owner in enumerate(owners):
                terms = self._add_terms(regression, design, k, owner, groups)
                level = 0.0 if design.intercepts is None else design.intercepts[k]
                shift = sum(term.shift for term in terms)
                levels_at_zero.append(level - shift)
                if design.intercepts is not None and not hazards:
                    self._report(level - shift, [f"{owner}: Intercept"])
                for term in terms:
                    for value, labels in term.reported:
                        self._report(value, labels)
                values = [term.value for term in terms]
                predictors.append(sum(values, level) if values else level * self._ones())
            arguments = self._add_extras(regression, shift)
            has_several = choice == CATEGORICAL or choice.family.predictors
            given = predictors if has_several else predictors[0]
            if hazards:
                regression.baselines, given = self._add_baselines(
                    hazards, owners, predictors, levels_at_zero
                )
            # Left to infer the size, PyMC would walk every earlier regression for each column.
            size = self._size()
            variable = choice.family.variable(self._name(response), given, size=size, **arguments)
            self._add_column(response, variable)
        self.regressions.append(regression)

    def _levels(self, name: str) -> tuple[Hashable, ...]:
        """The levels that a column's family draws, which are none that only skipping gives."""
        levels, skip = self.symbols[name].levels or (), self.symbols[name].skip
        return levels[:-1] if skip and skip.exclusive else levels

    def _name_predictors(self, response: str, choice: FamilyChoice) -> list[str]:
        """One name for each level, cause or predictor of the family's own, or else just one."""
        if hazards := self.symbols[response].hazards:
            return [response, *(f"{response}[{name}]" for name in hazards.other_causes)]
        parts = self._levels(response)[1:] if choice == CATEGORICAL else choice.family.predictors
        return [f"{response}[{part}]" for part in parts] or [response]

    def _add_design(
        self, equation: Equation, choice: FamilyChoice, owners: Sequence[str]
    ) -> tuple[Regression, _Shared]:
        response, codes = equation.response, {name: self._code(name) for name in equation.columns}
        lines = build_regressors(equation, self.symbols, codes, self._learn, self._expansions)
        values, labels = [line.value for line in lines], [line.label for line in lines]
        columns, terms = [line.columns for line in lines], [line.term for line in lines]
        regression = Regression(equation, choice, labels, columns, terms, self._translate(values))
        matrix = self._stack(values) if values else None
        centre = intercepts = offset = None
        if matrix is not None and equation.intercept:
            centre = self._setting(f"{response}_centre", (len(values),))
            regression.centre, matrix = setting_key(centre), matrix - centre.dimshuffle(0, "x")
        if equation.intercept and choice.name != "ordinal":
            labels = [f"{owner}: Intercept" for owner in owners]
            intercepts, regression.intercepts = self._parameter(f"{response}_at_centre", labels)
        if equation.offsets:
            values = build_offsets(equation, self.symbols, codes, self._learn)
            regression.offsets, shift = Offsets(self._translate(values), None), 0.0
            if equation.intercept:
                shift = self._setting(f"{response}_offset_centre", ())
                regression.offsets = regression.offsets._replace(centre=setting_key(shift))
            offset = _Addend(sum(values[1:], values[0]) - shift, shift, [])
        return regression, _Shared(codes, matrix, centre, intercepts, offset)

    def _add_terms(
        self,
        regression: Regression,
        design: _Shared,
        k: int,
        owner: str,
        groups: Sequence[PenalisedTerms],
    ) -> list[_Addend]:
        """The terms of the k-th linear predictor.

        Each level or cause has the formula's terms, and a family's own further predictors have
        only their shrunk ones. Offsets and random effects are not for a further cause.
        """
        has_own_terms, terms = regression.choice.family.predictors, []
        if design.matrix is not None and (k == 0 or not has_own_terms):
            labels = [f"{owner}: {label}" for label in regression.labels]
            slope, coefficients = self._parameter(f"{owner}_slopes", labels)
            regression.slopes.append(coefficients)
            shift = 0.0 if design.centre is None else pt.sum(slope * design.centre)
            terms.append(_Addend(pt.dot(slope, design.matrix), shift, [(slope, labels)]))
        if k == 0 or regression.choice == CATEGORICAL:
            terms += [design.offset] if design.offset else []
            for block in regression.equation.random:
                terms.append(self._add_random(regression, owner, block, design.codes))
        for group in groups:
            if group.predictor == k or not has_own_terms:
                terms.append(self._add_shrunk(regression, owner, group, design.codes))
        return terms

    def _add_shrunk(
        self,
        regression: Regression,
        owner: str,
        group: PenalisedTerms,
        codes: Mapping[str, TensorVariable],
    ) -> _Addend:
        further = {
            part.column: 0 for term in group.terms for part in term if part.column not in codes
        }
        design = self._parts.regressors(group, {**codes, **{x: self._code(x) for x in further}})
        values, name = [regressor.value for regressor in design], f"{owner} {group.name}"
        centre = self._setting(f"{name}_centre", (len(design),))
        slope, slopes = self._parameter(name, [f"{owner}: {item.label}" for item in design])
        record = ShrunkSlopes(group, self._translate(values), setting_key(centre), slopes)
        regression.shrunk.append(record)
        value = pt.dot(slope, self._stack(values) - centre.dimshuffle(0, "x"))
        return _Addend(value, pt.sum(slope * centre), [(slope, slopes.labels)])

    def _add_extras(
        self, regression: Regression, shift: TensorVariable | float
    ) -> dict[str, TensorVariable | float]:
        """The family's other arguments. Cutpoints stand for an intercept, and take its `shift`."""
        response, choice = regression.equation.response, regression.choice
        arguments: dict[str, TensorVariable | float] = {
            name: np.float64(value) for name, value in choice.options
        }
        if choice.name == EMPIRICAL:
            shape = 3 + SCORES, int(arguments["bins"])
            arguments["bins"] = self._setting(f"{response}_bins", shape)
            regression.bins = setting_key(arguments["bins"])
        for name, extra in choice.family.extras.items():
            labels = [f"{response}: {name}"]
            if name == "cutpoint":
                labels = [f"{response}: cutpoint above {x}" for x in self._levels(response)[:-1]]
            free, coefficients = self._parameter(f"{response}_{name}_free", labels)
            regression.extras.append((coefficients, extra))
            natural = extra.natural(free if name == "cutpoint" else free[0])
            arguments[name] = pm.Deterministic(self._name(f"{response}_{name}"), natural)
            self._report(natural + shift if name == "cutpoint" else natural, labels)
        return arguments

    def _add_column(self, name: str, variable: TensorVariable) -> None:
        """Let later regressions read a random variable, or its fixed value where it is skipped."""
        self.variables[name] = self.random[name] = variable
        if (skip := self.symbols[name].skip) is not None:
            condition = pt.neq(self._single(skip.condition), 0)
            self.skips[name] = condition, skip.value, skip.exclusive
            value = pt.switch(condition, np.float64(skip.value), variable)
            self.variables[name] = pm.Deterministic(self._name(f"{name}_or_skipped"), value)

    def _add_random(
        self,
        regression: Regression,
        owner: str,
        block: RandomTerms,
        codes: Mapping[str, TensorVariable],
    ) -> _Addend:
        """Random terms, as a root of their covariance times standard normal effects.

        The root's entries are free, so a scale of zero is no boundary. It is for standard terms.
        """
        own = replace(regression.equation, terms=block.terms, intercept=block.intercept)
        design = build_regressors(own, self.symbols, codes, self._learn)
        lines, labels = ([1.0], ["Intercept"]) if block.intercept else ([], [])
        labels += [item.label for item in design]
        size, places = len(labels), root_places(len(labels))
        names = [f"{owner}: root({labels[k]}, {labels[j]} | {block.group})" for k, j in places]
        free, coefficients = self._parameter(f"{owner}_{block.group}_root", names)
        entries = {place: free[k] for k, place in enumerate(places)}
        root = [[entries.get((k, j), 0.0) for j in range(size)] for k in range(size)]
        natural = [*root]
        for k, item in enumerate(design, len(lines)):
            centre = self._learn([item.value], np.mean, ()) if block.intercept else 0.0
            spread = self._learn([item.value - centre], _size, ())
            lines.append((item.value - centre) / spread)
            natural[k] = [entry / spread for entry in root[k]]
            if block.intercept:
                natural[0] = [a - centre * b for a, b in zip(natural[0], natural[k], strict=True)]
        noise = [self._effect(f"{owner}_{block.group}_z", block.group) for _ in labels]
        term = pt.dot(free, pt.stack([lines[k] * noise[j] for k, j in places]))
        regression.roots.append((coefficients, size))
        reported = summaries(natural, labels, block.group).items()
        return _Addend(term, 0.0, [(value, [f"{owner}: {label}"]) for label, value in reported])

    def _effect(self, name: str, group: str) -> TensorVariable:
        """Each row's own one of some new standard normal effects of the groups."""
        if self.groups is None:
            self.groups = self._setting("groups", (1,))
        effect = pm.Normal(self._name(name), shape=self.groups.shape[0])
        index = self.variables[group].astype("int64")
        found, before = effect[index], self.grouping or Grouping(group, [], {}, {})
        self.grouping = before._replace(
            effects=[*before.effects, Effect(effect)], lookups={**before.lookups, found: index}
        )
        return found

    def _add_baselines(
        self,
        hazards: Hazards,
        owners: Sequence[str],
        predictors: Sequence[TensorVariable],
        levels_at_zero: Sequence[TensorVariable],
    ) -> tuple[Baselines, list[HazardStep]]:
        """The baselines' record, and each cause's step at a row's time."""
        stratum = self._code(hazards.arms) if hazards.arms else 0.0 * self._ones()
        for name in hazards.strata:
            stratum = stratum * np.float64(len(self.symbols[name].levels or ())) + self._code(name)
        times = self._setting("distinct_times", (1,))
        places = Place()(self._code(hazards.time), stratum, times)
        record, steps = Baselines(hazards, setting_key(times), []), []
        for cause, owner, relative, at_zero in zip(
            hazards.causes, owners, predictors, levels_at_zero, strict=True
        ):
            count = FIXED_LINES + 2 * len(cause.slopes)
            table = self._setting(f"{owner}_baseline", (count, 1))
            scale = self._setting(f"{owner}_time_scale", ())
            lines = [Lookup()(places, table[k]) for k in range(count)]
            step, coefficients = HazardStep(*lines[:FIXED_LINES]), None
            self.hazards[cause.code] = relative
            step = step._replace(level=step.level + relative)
            if cause.slopes:
                labels = [f"{owner}: {name}" for name in cause.slopes]
                excess, coefficients = self._parameter(f"{owner}_baseline_slopes", labels)
                level = pt.dot(excess, pt.stack(lines[FIXED_LINES::2]))
                rise = pt.dot(excess, pt.stack(lines[FIXED_LINES + 1 :: 2]))
                step = step._replace(level=step.level + level, rise=step.rise + rise)
                self._report(1 + excess, labels)
            if cause.weibull:
                inside = pt.stack([pt.eq(stratum, k) * 1.0 for k in range(len(cause.slopes))])
                shape = 1 + pt.dot(excess, inside)
                wait = pm.Weibull.dist(shape, scale * pt.exp(-relative / shape))
                self.waits[cause.code] = wait, hazards.time
                self._report(at_zero - (1 + excess[0]) * pt.log(scale), [f"{owner}: Intercept"])
            record.causes.append((setting_key(table), setting_key(scale), coefficients))
            steps.append(step)
        return record, steps
