"""Write regressions into a PyMC graph.

Whatever depends on a table (centres, knots, priors) is a `pm.Data`, so one graph and its derived
functions serve every table with the same columns and levels.
"""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array, Columns
from pmfi.graph.compat import pm
from pmfi.graph.empirical import SCORES
from pmfi.graph.extract import setting_key
from pmfi.graph.groups import Effect, Grouping
from pmfi.graph.hazards import Lookup, Place, Step
from pmfi.graph.program import ROWS, Program
from pmfi.graph.translate import translate
from pmfi.model.equations import Equation
from pmfi.model.families import EMPIRICAL, Extra, FamilyChoice
from pmfi.model.hazards import FIXED_LINES, Hazards
from pmfi.model.notation import Term
from pmfi.model.pieces import Piece
from pmfi.model.random_terms import RandomTerms, root_places, summaries
from pmfi.model.shrunk import Group, Parts
from pmfi.model.terms import Expansions, Symbol, offsets, regressors, single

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

    group: Group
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


@dataclass(frozen=True)
class Regression:
    """One equation as it lies in the graph.

    There is one slope vector for each linear predictor that has the equation's terms. `bins` is
    the setting that holds an empirical family's table. `roots` are those of the covariances of its
    random effects, each with its size.
    """

    equation: Equation
    choice: FamilyChoice
    labels: tuple[str, ...]
    columns: tuple[frozenset[str], ...]
    terms: tuple[Term, ...]
    design: Program
    centre: Key | None
    intercepts: Coefficients | None
    slopes: tuple[Coefficients, ...]
    extras: tuple[tuple[Coefficients, Extra], ...]
    shrunk: tuple[ShrunkSlopes, ...]
    bins: Key | None
    offsets: Offsets | None = None
    baselines: Baselines | None = None
    roots: tuple[tuple[Coefficients, int], ...] = ()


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
        mean, sd = (
            self._setting(f"{name}_prior_{part}", (len(labels),)) for part in ("mean", "sd")
        )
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
        return single(piece, self.symbols, {name: self._code(name) for name in piece.columns})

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
        columns = {**columns, ROWS: np.ones(len(next(iter(columns.values()))))}
        for variable, name in self.reads().items():
            if variable in self._data:
                variable.set_value(columns[name])

    def add_data(self, name: str) -> None:
        """Add a complete column."""
        with self.graph:
            self.variables[name] = pm.Data(self._name(name), np.zeros(2))
        self._data.add(self.variables[name])

    def add_regression(
        self, equation: Equation, choice: FamilyChoice, groups: Sequence[Group] = ()
    ) -> None:
        """Add a column that is modelled, after all that it depends on."""
        with self.graph:
            self._add_regression(equation, choice, groups)

    def _add_shrunk(
        self, owner: str, group: Group, codes: Mapping[str, TensorVariable]
    ) -> tuple[ShrunkSlopes, TensorVariable, TensorVariable, TensorVariable]:
        """A group's record, its slopes, what it adds to the predictor, and its shift of that."""
        design = self._parts.regressors(group, codes)
        values, name = [regressor.value for regressor in design], f"{owner} {group.name}"
        centre = self._setting(f"{name}_centre", (len(design),))
        slope, slopes = self._parameter(name, [f"{owner}: {item.label}" for item in design])
        record = ShrunkSlopes(group, self._translate(values), setting_key(centre), slopes)
        term = pt.dot(slope, self._stack(values) - centre.dimshuffle(0, "x"))
        return record, slope, term, pt.sum(slope * centre)

    def _add_offsets(
        self, equation: Equation, codes: Mapping[str, TensorVariable]
    ) -> tuple[Offsets, TensorVariable, TensorVariable | float]:
        """The offsets' record, what they add to the predictor, and their shift of that."""
        values = offsets(equation, self.symbols, codes, self._learn)
        total = sum(values[1:], values[0])
        if not equation.intercept:
            return Offsets(self._translate(values), None), total, 0.0
        centre = self._setting(f"{equation.response}_offset_centre", ())
        return Offsets(self._translate(values), setting_key(centre)), total - centre, centre

    def _add_random(
        self,
        owner: str,
        equation: Equation,
        block: RandomTerms,
        codes: Mapping[str, TensorVariable],
    ) -> tuple[TensorVariable, Coefficients, int, dict[str, TensorVariable]]:
        """What random terms add to a predictor, their root with its size, and what to report.

        The root's entries are free, so a scale of zero is no boundary. It is for standard terms.
        """
        own = replace(equation, terms=block.terms, intercept=block.intercept)
        design = regressors(own, self.symbols, codes, self._learn)
        labels = ["Intercept"] * block.intercept + [item.label for item in design]
        size, places = len(labels), root_places(len(labels))
        names = [f"{owner}: root({labels[k]}, {labels[j]} | {block.group})" for k, j in places]
        free, coefficients = self._parameter(f"{owner}_{block.group}_root", names)
        entries = {place: free[k] for k, place in enumerate(places)}
        root = [[entries.get((k, j), 0.0) for j in range(size)] for k in range(size)]
        lines, natural = [1.0] * block.intercept, [*root]
        for k, item in enumerate(design, block.intercept):
            centre = self._learn([item.value], np.mean, ()) if block.intercept else 0.0
            spread = self._learn([item.value - centre], _size, ())
            lines.append((item.value - centre) / spread)
            natural[k] = [entry / spread for entry in root[k]]
            if block.intercept:
                natural[0] = [a - centre * b for a, b in zip(natural[0], natural[k], strict=True)]
        noise = [self._effect(f"{owner}_{block.group}_z", block.group) for _ in labels]
        term = pt.dot(free, pt.stack([lines[k] * noise[j] for k, j in places]))
        return term, coefficients, size, summaries(natural, labels, block.group)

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
    ) -> tuple[Baselines, list[Step]]:
        """The baselines' record, and each cause's step at a row's time."""
        stratum = self._code(hazards.strata) if hazards.strata else 0.0 * self._ones()
        times = self._setting("distinct_times", (1,))
        places = Place()(self._code(hazards.time), stratum, times)
        record, steps = Baselines(hazards, setting_key(times), []), []
        for cause, owner, relative, at_zero in zip(
            hazards.causes, owners, predictors, levels_at_zero, strict=True
        ):
            count = FIXED_LINES + 2 * sum(cause.slopes)
            table = self._setting(f"{owner}_baseline", (count, len(cause.slopes)))
            scale = self._setting(f"{owner}_time_scale", ())
            lines = [Lookup()(places, table[k]) for k in range(count)]
            step, coefficients = Step(*lines[:FIXED_LINES]), None
            self.hazards[cause.code] = relative
            step = step._replace(level=step.level + relative)
            if sum(cause.slopes):
                labels = [
                    f"{owner}: {'shape' if cause.weibull else f'baseline slope {k + 1}'}"
                    + f" in arm {arm}" * bool(hazards.strata)
                    for arm, slopes in enumerate(cause.slopes)
                    for k in range(slopes)
                ]
                excess, coefficients = self._parameter(f"{owner}_baseline_slopes", labels)
                level, rise = (
                    pt.dot(excess, pt.stack(lines[FIXED_LINES + k :: 2])) for k in (0, 1)
                )
                step = step._replace(level=step.level + level, rise=step.rise + rise)
                self._report(1 + excess, labels)
            if cause.weibull:
                arms = pt.stack([pt.eq(stratum, k) * 1.0 for k in range(len(cause.slopes))])
                shape = 1 + pt.dot(excess, arms)
                wait = pm.Weibull.dist(shape, scale * pt.exp(-relative / shape))
                self.waits[cause.code] = wait, hazards.time
                self._report(at_zero - (1 + excess[0]) * pt.log(scale), [f"{owner}: Intercept"])
            record.causes.append((setting_key(table), setting_key(scale), coefficients))
            steps.append(step)
        return record, steps

    def _add_regression(
        self, equation: Equation, choice: FamilyChoice, groups: Sequence[Group]
    ) -> None:
        response, family = equation.response, choice.family
        codes = {name: self._code(name) for name in equation.columns}
        design = regressors(equation, self.symbols, codes, self._learn, self._expansions)
        values = [regressor.value for regressor in design]
        levels, skip = self.symbols[response].levels or (), self.symbols[response].skip
        levels = levels[:-1] if skip and skip.exclusive else levels
        owners = [f"{response}[{name}]" for name in family.predictors] or [response]
        if choice.name == "categorical":
            owners = [f"{response}[{level}]" for level in levels[1:]]
        if hazards := self.symbols[response].hazards:
            names = [x.label if x.code else "censoring" for x in hazards.causes]
            owners = [response, *(f"{response}[{name}]" for name in names[1:])]

        centre = intercepts = intercept = None
        if design and equation.intercept:
            centre = self._setting(f"{response}_centre", (len(design),))
        if equation.intercept and choice.name != "ordinal":
            labels = [f"{owner}: Intercept" for owner in owners]
            intercept, intercepts = self._parameter(f"{response}_at_centre", labels)
        if design:
            matrix = self._stack(values)
            matrix = matrix if centre is None else matrix - centre.dimshuffle(0, "x")
        fixed = None
        if equation.offsets:
            fixed, offset, offset_shift = self._add_offsets(equation, codes)
        predictors, slopes, shrunk, shift, levels_at_zero = [], [], [], 0.0, []
        roots = []
        for k, owner in enumerate(owners):
            terms, reports, shift = [], [], 0.0
            if design and (k == 0 or not family.predictors):
                labels = [f"{owner}: {regressor.label}" for regressor in design]
                slope, coefficients = self._parameter(f"{owner}_slopes", labels)
                slopes.append(coefficients)
                shift = 0.0 if centre is None else pt.sum(slope * centre)
                terms.append(pt.dot(slope, matrix))
                reports.append((slope, labels))
            if fixed and (k == 0 or not (family.predictors or hazards)):
                terms.append(offset)
                shift += offset_shift
            for block in equation.random if k == 0 or not (family.predictors or hazards) else ():
                term, root, size, described = self._add_random(owner, equation, block, codes)
                terms.append(term)
                roots.append((root, size))
                reports += [(value, [f"{owner}: {label}"]) for label, value in described.items()]
            # Each arm or cause has the same terms, and a family's own predictors each have theirs.
            for group in (x for x in groups if x.predictor == k or not family.predictors):
                record, slope, term, moved = self._add_shrunk(owner, group, codes)
                shrunk.append(record)
                shift += moved
                terms.append(term)
                reports.append((slope, list(record.slopes.labels)))
            level = 0.0 if intercept is None else intercept[k]
            levels_at_zero.append(level - shift)
            if intercept is not None and not hazards:
                self._report(level - shift, [f"{owner}: Intercept"])
            for report in reports:
                self._report(*report)
            predictors.append(sum(terms, level) if terms else level * self._ones())

        arguments: dict[str, TensorVariable | float] = {
            name: np.float64(value) for name, value in choice.options
        }
        bins = None
        if choice.name == EMPIRICAL:
            shape = 3 + SCORES, int(arguments["bins"])
            bins = arguments["bins"] = self._setting(f"{response}_bins", shape)
        extras = []
        for name, extra in family.extras.items():
            labels = [f"{response}: {name}"]
            if name == "cutpoint":
                labels = [f"{response}: cutpoint above {level}" for level in levels[:-1]]
            free, coefficients = self._parameter(f"{response}_{name}_free", labels)
            extras.append((coefficients, extra))
            natural = extra.natural(free if name == "cutpoint" else free[0])
            arguments[name] = pm.Deterministic(self._name(f"{response}_{name}"), natural)
            self._report(natural + shift if name == "cutpoint" else natural, labels)

        baselines, steps = None, list[Step]()
        if hazards:
            baselines, steps = self._add_baselines(hazards, owners, predictors, levels_at_zero)
        self.regressions.append(
            Regression(
                equation,
                choice,
                tuple(regressor.label for regressor in design),
                tuple(regressor.columns for regressor in design),
                tuple(regressor.term for regressor in design),
                self._translate(values),
                None if centre is None else setting_key(centre),
                intercepts,
                tuple(slopes),
                tuple(extras),
                tuple(shrunk),
                None if bins is None else setting_key(bins),
                fixed,
                baselines,
                tuple(roots),
            )
        )
        predictor = (
            predictors if choice.name == "categorical" or family.predictors else predictors[0]
        )
        # Left to infer the size, PyMC would walk every earlier regression again for each column.
        size = self._size()
        variable = family.variable(self._name(response), steps or predictor, size=size, **arguments)
        self.variables[response] = self.random[response] = variable
        if skip is not None:
            condition = pt.neq(self._single(skip.condition), 0)
            self.skips[response] = condition, skip.value, skip.exclusive
            self.variables[response] = pm.Deterministic(
                self._name(f"{response}_or_skipped"),
                pt.switch(condition, np.float64(skip.value), variable),
            )
