"""Derive the joint model's row functions from a generative PyMC graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pmfi.errors import ModelError
from pmfi.graph import compat
from pmfi.graph.autodiff.expression import Expression, Layout
from pmfi.graph.autodiff.program import ROWS, Program
from pmfi.graph.compat import pm
from pmfi.graph.compile.operations import categorical_log_density
from pmfi.graph.compile.rewriting import (
    find_irregularities,
    linear_predictors,
    row_constants,
    substitute,
    substitute_remembering,
)
from pmfi.graph.compile.stabilising import stabilise
from pmfi.graph.compile.translate import is_float, kind, translate
from pmfi.graph.domains import declared_domain, is_smooth
from pmfi.graph.joint import Censored, Factor, Joint, Skip
from pmfi.graph.mean.closed_forms import closed_mean, find_comparisons
from pmfi.graph.mean.integral import Integral
from pmfi.graph.prior import Prior
from pmfi.graph.random_effects import Grouping

_PROBE_ROWS = 37  # An odd length that a vector of parameters is unlikely to have.


@dataclass(frozen=True)
class Roles:
    """What the variables of a graph stand for.

    `random` holds each modelled column's random variable, parents first. `reads` maps every
    variable that holds a column to its name, or to a tuple of names and numbers for a matrix.
    `skips` holds, for some columns, the parts of a `Skip` with its condition as a variable. By
    cause, `hazards` holds log relative hazards, and `waits` a time's distribution and its column.
    If `integrate`, a mean that has no formula is found from the density. The effects of a
    `grouping` are not among the `parameters`.
    """

    treatment: str
    outcome: str
    random: Mapping[str, Any]
    reads: Mapping[Any, Any]
    parameters: Sequence[Any]
    reported: Sequence[Any]
    outcome_mean: Any = None
    settings: Sequence[Any] = field(default_factory=tuple)
    skips: Mapping[str, tuple[Any, float, bool]] = field(default_factory=dict)
    integrate: bool = False
    grouping: Grouping | None = None
    hazards: Mapping[int, Any] = field(default_factory=dict)
    waits: Mapping[int, tuple[Any, str]] = field(default_factory=dict)


def setting_key(variable: Any) -> tuple[str, str]:
    """The name under which programs read a `pm.Data` that is not a column."""
    return "setting", variable.name


def extract(graph: Any, roles: Roles) -> Joint:
    """The row functions of `graph`. They hold no data, and serve tables of any length."""
    with compat.without_compiler():
        return Extraction(graph, roles).joint()


class Extraction:
    """A graph with its columns and parameters replaced by the inputs of programs."""

    def __init__(self, graph: Any, roles: Roles) -> None:
        self.graph, self.roles = graph, roles
        self.settings = {setting_key(item): item.get_value() for item in roles.settings}
        self.names: dict[Any, Any] = {item: setting_key(item) for item in roles.settings}
        self.columns: dict[str, Any] = {}
        self._predictors: dict[tuple[Any, ...], tuple[Program, tuple[bool, ...]]] = {}
        self.replacements = {item: self._read(item, name) for item, name in roles.reads.items()}

        self.initial = translate(compat.initial_values(graph, roles.parameters), self.names)
        places, size = {}, 0
        self.values = [graph.rvs_to_values[parameter] for parameter in roles.parameters]
        starts = self.initial(self.settings)
        for parameter, value, start in zip(roles.parameters, self.values, starts, strict=True):
            self.names[value] = key = ("parameter", parameter.name)
            places[key] = (slice(size, size + np.size(start)), np.shape(start))
            size += np.size(start)
        self.layout = Layout(places, size)
        self.replacements.update(zip(roles.parameters, self.values, strict=True))
        if mapped := [item for item in roles.parameters if graph.rvs_to_transforms[item]]:
            natural = graph.replace_rvs_by_values(mapped)
            self.replacements.update(zip(mapped, natural, strict=True))

    def _column(self, name: Any) -> Any:
        if name not in self.columns:
            self.columns[name] = pt.dvector(str(name))
            self.names[self.columns[name]] = name
        return self.columns[name]

    def _read(self, variable: Any, name: Any) -> Any:
        if isinstance(name, tuple):
            ones = self._column(ROWS)
            parts = [self._column(part) if isinstance(part, str) else part * ones for part in name]
            column = pt.stack(parts, axis=1)
        else:
            column = self._column(name)
        return column if is_float(variable) else pt.cast(column, "int64")

    def joint(self) -> Joint:
        """Every column's factor, with the outcome's mean or hazards, and the prior."""
        roles, grouping = self.roles, self.roles.grouping
        if grouping is not None:
            self.replacements |= grouping.by_row(self._column, self.replacements)
        factors, remade = {}, dict(self.replacements)
        for name, original in roles.random.items():
            # Resizing comes first: a pm.CustomDist goes back to its original arguments in it.
            resized = _with_plain_tables(self._resize(original))
            [variable] = substitute_remembering([resized], remade)
            factors[name], own_mean = self._derive_factor(name, variable)
            if name == roles.outcome:
                mean = own_mean
        if roles.outcome_mean is not None:
            mean = self._function(roles.outcome_mean)
        hazards = {cause: self._function(item) for cause, item in roles.hazards.items()}
        cumulative = {cause: self._cumulative(*item) for cause, item in roles.waits.items()}
        censored = None
        if compat.distribution_name(roles.random[roles.outcome]) == "Censored":
            censored, cumulative = self._read_censoring(roles.random[roles.outcome])
        natural = translate(substitute(roles.reported, self.replacements), self.names)
        return Joint(
            factors,
            roles.treatment,
            roles.outcome,
            mean,
            self.layout,
            self.initial,
            natural,
            self._prior(),
            self.settings,
            hazards=hazards,
            cumulative=cumulative,
            censored=censored,
            group=grouping.column if grouping else None,
            effects=grouping.latent if grouping else (),
        )

    def _derive_factor(self, name: str, variable: Any) -> tuple[Factor, Expression | None]:
        """A column's factor, and its mean if it is an outcome whose mean was not stated."""
        roles = self.roles
        predictors, cut = self._cut(variable)
        # Rewriting must not round a limit such as days / 7 otherwise than the user did.
        constants = row_constants(cut, self.columns.values(), predictors.values())
        shields = {item: item.type() for item in constants}
        [cut], restore = substitute([cut], shields), {v: k for k, v in shields.items()}
        stated = _derive_log_density(name, cut, self._read(roles.random[name], name))
        if not self.graph.check_bounds:
            stated = _drop_checks(stated)
        [log_density] = substitute([stabilise(stated)], restore)
        factor = self._factor(name, variable, self._expression(log_density, predictors))
        if name in roles.skips:
            factor = self._add_skip(factor, variable, log_density, predictors)
        if roles.integrate:
            limits = find_comparisons(substitute([stated], restore)[0], self._column(name))
            factor = replace(factor, integral=self._integral(factor, variable, limits, predictors))
        wants_mean = name == roles.outcome and roles.outcome_mean is None
        if wants_mean and (mean := closed_mean(cut)) is not None:
            return factor, self._expression(substitute([stabilise(mean)], restore)[0], predictors)
        return factor, factor.integral

    def _integral(
        self, factor: Factor, variable: Any, limits: dict[Any, bool], predictors: dict[Any, Any]
    ) -> Expression:
        density = factor.density
        assert isinstance(density.head, Program)
        names = self.names | {item: k for k, item in enumerate(predictors.values())}
        head = Integral(
            factor.column,
            density.head,
            frozenset([*self.columns, *(k for k, flag in enumerate(density.by_row) if flag)]),
            translate(list(limits), names),
            tuple(limits.values()),
            compat.is_discrete(variable),
        )
        return replace(density, head=head)

    def _function(self, variable: Any) -> Expression:
        predictors, cut = self._cut(substitute([variable], self.replacements)[0])
        return self._expression(cut, predictors)

    def _by_rows(self, distribution: Any) -> tuple[dict[Any, Any], Any]:
        return self._cut(substitute([self._resize(distribution)], self.replacements)[0])

    def _resize(self, distribution: Any) -> Any:
        """A new variable like this one, with a value for each row."""
        node = distribution.owner
        if isinstance(node.op, RandomVariable):
            sources = ancestors([node.op.size_param(node)])
            if any(self.roles.reads.get(source) == ROWS for source in sources):
                return node.clone().default_output()  # Formulas give it that size already.
        return change_dist_size(distribution, (self._column(ROWS).shape[0],))

    def _cumulative(self, distribution: Any, time: str) -> Expression:
        predictors, cut = self._by_rows(distribution)
        hazard = -pm.logccdf(cut, self._column(time), warn_rvs=False)
        return self._expression(stabilise(_drop_checks(hazard)), predictors)

    def _read_censoring(self, variable: Any) -> tuple[Censored, dict[int, Expression]]:
        """What lies behind a censored outcome, with its cumulative hazard if it may be a time."""
        inner, *limits = (item for item in variable.owner.inputs if hasattr(item, "ndim"))
        predictors, cut = self._by_rows(inner)
        if (mean := closed_mean(cut)) is not None:
            mean = self._expression(stabilise(mean), predictors)
        limits = substitute(limits[:2], self.replacements)
        if compat.is_discrete(inner) or not set(self.values).isdisjoint(ancestors(limits)):
            return Censored(mean, None), {}
        return Censored(mean, translate(limits, self.names)), {
            1: self._cumulative(inner, self.roles.outcome)
        }

    def _add_skip(
        self, factor: Factor, variable: Any, log_density: Any, predictors: dict[Any, Any]
    ) -> Factor:
        """The factor of a column that has a fixed value wherever a condition holds."""
        name = factor.column
        condition, value, exclusive = self.roles.skips[name]
        [condition] = substitute([condition], self.replacements)
        at_value = pt.eq(self._column(name), np.float64(value))
        if exclusive:
            log_density = pt.switch(at_value, -np.inf, log_density)
        log_density = pt.switch(condition, pt.switch(at_value, 0.0, -np.inf), log_density)
        factor = self._factor(name, variable, self._expression(log_density, predictors))
        skip = Skip(translate([condition], self.names), value, exclusive)
        gates = frozenset(self.columns.keys() & skip.condition.inputs)
        return replace(factor, rough=factor.rough | gates, skip=skip)

    def _prior(self) -> Prior:
        graph, parameters = self.graph, self.roles.parameters
        normal = {}
        for item in parameters:
            if compat.distribution_name(item) == "Normal" and not graph.rvs_to_transforms[item]:
                moments = item.owner.op.dist_params(item.owner)
                if set(parameters).isdisjoint(ancestors(moments)):
                    normal[item] = moments
        terms = [*(item for item in parameters if item not in normal), *graph.potentials]
        plain, whole = (
            graph.logp(terms, jacobian=flag) if terms else pt.constant(0.0)
            for flag in (False, True)
        )
        return Prior(
            self.layout,
            [self.names[graph.rvs_to_values[item]] for item in normal],
            translate([moment for pair in normal.values() for moment in pair], self.names),
            translate([plain, whole - plain], self.names),
        )

    def _cut(self, variable: Any) -> tuple[dict[Any, Any], Any]:
        """Each linear predictor with a stand-in, and `variable` in terms of the stand-ins."""
        found = linear_predictors(variable, self.values, self._has_rows_first)
        stand_ins = {item: item.type(f"predictor_{k}") for k, item in enumerate(found)}
        return stand_ins, substitute([variable], stand_ins)[0]

    def _by_row(self, variable: Any) -> bool:
        return not set(self.columns.values()).isdisjoint(ancestors([variable]))

    def _has_rows_first(self, variable: Any) -> bool:
        if variable.ndim == 1 or not self._by_row(variable):
            return True
        inputs = dict.fromkeys(self.columns, np.zeros(_PROBE_ROWS)) | self.settings
        inputs |= self.layout.split(np.zeros(self.layout.size))
        return np.shape(translate([variable], self.names)(inputs)[0])[:1] == (_PROBE_ROWS,)

    def _expression(self, head: Any, predictors: dict[Any, Any]) -> Expression:
        names = self.names | {item: k for k, item in enumerate(predictors.values())}
        if (key := tuple(predictors)) not in self._predictors:  # A mean has its density's.
            data = [*self.columns.values(), *self.roles.settings]
            self._predictors[key] = translate(key, self.names, data), (*map(self._by_row, key),)
        return Expression(*self._predictors[key], translate([head], names), self.layout)

    def _factor(self, name: str, variable: Any, density: Expression) -> Factor:
        read: set[Any] = {*density.predictors.inputs, *density.head.inputs}
        parents = frozenset(read.intersection(self.columns) - {name, ROWS})
        slices = [where for key, (where, _) in self.layout.places.items() if key in read]
        columns = {item: column for column, item in self.columns.items()}
        rough, kinked = find_irregularities(variable, columns, self.values)
        smooth = is_smooth(variable)
        return Factor(
            column=name,
            distribution=compat.distribution_name(variable),
            density=density,
            parents=parents,
            parameters=np.array([k for part in slices for k in range(part.start, part.stop)], int),
            domain=declared_domain(
                variable, self.graph.rvs_to_transforms.get(self.roles.random[name])
            ),
            rough=frozenset(rough if smooth else parents | {name}),
            smooth=smooth and not kinked,
        )


def _derive_log_density(name: str, variable: Any, value: Any) -> Any:
    try:
        quick = categorical_log_density(variable, value)
        return pm.logp(variable, value, warn_rvs=False) if quick is None else quick
    except NotImplementedError as error:
        raise ModelError(
            f"PyMC cannot derive the log-density of {name!r}. Give its pm.CustomDist a logp "
            "function."
        ) from error


def _with_plain_tables(variable: Any) -> Any:
    """pm.Interpolated reads its points from constants, which resizing has wrapped."""
    if compat.distribution_name(variable) != "Interpolated":
        return variable
    node = variable.owner
    tables = {x: x.type.make_constant(x.eval()) for x in node.op.dist_params(node)}
    return node.clone_with_new_inputs([tables.get(x, x) for x in node.inputs]).default_output()


def _drop_checks(log_density: Any) -> Any:
    """A log-density without PyMC's checks that the parameters are valid."""
    while checks := {
        item: item.owner.inputs[0]
        for item in ancestors([log_density])
        if item.owner and kind(item.owner) == "CheckParameterValue"
    }:
        [log_density] = substitute([log_density], checks)
    return log_density
