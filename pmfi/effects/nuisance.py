"""The nuisance models: the chance of each arm and the outcome's mean in it, given a row.

Estimators see only `Predictions`. This module alone knows that a joint model supplies them.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import CONTROL, TREATED, Treatment
from pmfi.graph.expression import Expression
from pmfi.graph.jet import Jet, select, value_of
from pmfi.graph.joint import Joint
from pmfi.graph.program import reassigned
from pmfi.graph.repeated import constant_column
from pmfi.graph.rows import Rows
from pmfi.graph.runs import Runs
from pmfi.imputation.likelihood import Problem, without

# A value for each row, perhaps with its derivatives in the predictions, or one value for all rows.
Quantity = Array | Jet | float
_CERTAIN = 30.0  # A cumulative hazard that leaves a chance of 1e-13, and so none.


class Predictions(NamedTuple):
    """For each arm, every row's chance of being in it, and its mean outcome there in coded units.

    A model may have no means. As jets, the predictions are keyed by their `Source`s' places.
    """

    propensities: tuple[Quantity, ...]
    means: tuple[Quantity, ...] | None
    further: "Further | None" = None

    def own_chance(self, arms: Array) -> Quantity:
        """Each row's chance of the arm that it is in."""
        chance = self.propensities[0]
        for arm, other in enumerate(self.propensities[1:], 1):
            chance = select(arms == arm, other, chance)
        return chance

    @property
    def chances(self) -> Array:
        """The propensities' values, indexed (arm, row)."""
        return np.array([value_of(item) for item in self.propensities])

    def with_chances(self, bounded: Array) -> tuple["Predictions", Array]:
        """The predictions with `chances` replaced, and the rows that this changes."""
        changed = bounded != self.chances
        if not changed.any():
            return self, changed[0]
        chances = tuple(map(select, changed, bounded, self.propensities))
        return self._replace(propensities=chances), changed.any(axis=0)

    def clipped(self, low: float, high: float) -> tuple["Predictions", Array]:
        """`with_chances` within bounds: on that of treatment, or on each of several arms'."""
        chances = self.chances
        bounded = chances.clip(low, high)
        if len(chances) == 2:
            same = bounded[TREATED] == chances[TREATED]
            bounded[CONTROL] = np.where(same, chances[CONTROL], 1 - bounded[TREATED])
        return self.with_chances(bounded)


class Source(NamedTuple):
    """One prediction with its derivatives in the linear predictors of `rows`."""

    rows: Rows
    jet: Jet


class ArmRows:
    """Rows in one arm after another. What does not read the treatment is computed only once."""

    def __init__(self, joint: Joint, columns: Columns) -> None:
        self.columns, self.treatment = columns, joint.treatment
        self.size = len(columns[joint.treatment])
        self._latest = joint.inputs(columns)

    def inputs(self, arm: int | None) -> Columns:
        """Program inputs for the rows in an arm, or with None each in its own."""
        own = self.columns[self.treatment]
        assigned = own if arm is None else constant_column(self.columns, float(arm))
        self._latest = reassigned(self._latest, self.treatment, assigned)
        return self._latest


@dataclass(frozen=True)
class Nuisance:
    """The treatment and outcome models of a joint model, at these parameters."""

    joint: Joint
    parameters: Array

    @property
    def treatment(self) -> Treatment:
        """The arms that it predicts for."""
        return Treatment(self.joint.treatment, tuple(range(self.joint.arms)))

    @property
    def _modelled(self) -> range:
        """The arms whose chances are computed. Of two, the control's follows."""
        return self.treatment.arms if self.treatment.several else self.treatment.compared

    def _log_chance(self) -> Expression:
        return self.joint.factors[self.joint.treatment].density

    def propensities(self, columns: Columns) -> tuple[Array, ...]:
        """For each arm, every row's chance of being in it."""
        return self._propensities(ArmRows(self.joint, columns))

    def _propensities(self, rows: ArmRows) -> tuple[Array, ...]:
        logs = [self.value(self._log_chance(), rows, arm) for arm in self._modelled]
        return (-np.expm1(logs[0]), np.exp(logs[0])) if len(logs) == 1 else (*np.exp(logs),)

    def predict(self, columns: Columns) -> Predictions:
        """The predictions' values."""
        mean, rows, means = self.joint.outcome_mean, ArmRows(self.joint, columns), None
        if mean is not None:
            means = tuple(self.value(mean, rows, arm) for arm in self.treatment.arms)
        return Predictions(self._propensities(rows), means, Further(self, rows))

    def value(self, expression: Expression, rows: ArmRows, arm: int | None) -> Array:
        """An expression in an arm, or with None in each row's own."""
        return expression(rows.inputs(arm), self.parameters, rows.size)

    def source(
        self, expression: Expression, rows: ArmRows, arm: int | None, runs: Runs | None
    ) -> Source:
        """The same with its derivatives."""
        designed = Rows([expression], rows.inputs(arm), rows.size, runs, self.joint.single)
        return Source(designed, designed.evaluate(self.parameters, 1)[0])

    def mean_sources(self, rows: ArmRows, runs: Runs | None = None) -> list[Source]:
        """Each arm's outcome mean with its derivatives. A model without means has none."""
        if (mean := self.joint.outcome_mean) is None:
            return []
        return [self.source(mean, rows, arm, runs) for arm in self.treatment.arms]

    def differentiable(
        self, columns: Columns, runs: Runs, dead: Array | None
    ) -> tuple[Predictions, list[Source]]:
        """The predictions as jets of themselves, and each one's own derivatives."""
        assignable = ArmRows(self.joint, columns)
        sources, chances = list[Source](), list[Jet]()
        for arm in self._modelled:
            rows, logs = self.source(self._log_chance(), assignable, arm, runs)
            logs = without(logs, dead)
            propensity = np.exp(logs.value)
            chances.append(Jet(propensity, {len(sources): 1.0}))
            sources.append(Source(rows, logs.map(partial(np.multiply, propensity), propensity)))
        if len(chances) == 1:
            chances.insert(CONTROL, Jet(-np.expm1(logs.value), {0: -1.0}))
        means = []
        for rows, mean in self.mean_sources(assignable, runs):
            sources.append(Source(rows, without(mean, dead)))
            means.append(Jet(sources[-1].jet.value, {len(sources) - 1: 1.0}))
        return Predictions(
            (*chances,), (*means,) or None, Further(self, assignable, runs, dead, sources)
        ), sources


@dataclass(frozen=True)
class Further:
    """Other predictions, made when asked for. Given `sources`, they are jets and join those."""

    nuisance: Nuisance
    rows: ArmRows
    runs: Runs | None = None
    dead: Array | None = None
    sources: list[Source] | None = None
    _known: dict[tuple, Any] = field(default_factory=dict)

    @property
    def joint(self) -> Joint:
        """The model."""
        return self.nuisance.joint

    def value(self, expression: Expression, arm: int | None) -> Quantity:
        """An expression in an arm, or with None in each row's own."""
        if (key := (id(expression), arm)) not in self._known:
            if self.sources is None:
                return self._known.setdefault(key, self.nuisance.value(expression, self.rows, arm))
            rows, jet = self.nuisance.source(expression, self.rows, arm, self.runs)
            self.sources.append(Source(rows, without(jet, self.dead)))
            self._known[key] = Jet(self.sources[-1].jet.value, {len(self.sources) - 1: 1.0})
        return self._known[key]

    def follow_up_weights(self, columns: Columns) -> Quantity:
        """One over a row's chance of having a time and a status, or zero if it lacks either."""
        if (name := self.joint.followed) is None:
            return 1.0
        logs = self.value(self.joint.factors[name].density, None)
        weights = np.where(columns[name] == 1, np.exp(-value_of(logs)), 0.0)
        return Jet(weights, dict.fromkeys(logs.first, -weights)) if type(logs) is Jet else weights

    def curve(self, expression: Expression, arm: int, column: str, times: Array) -> Jet:
        """A cumulative hazard in an arm with a column at each time, indexed (time, row)."""
        if (key := (id(expression), arm, column)) not in self._known:
            rows, jet = self.nuisance.source(expression, self.rows, arm, self.runs)
            keys = {}
            for own in jet.first if self.sources is not None else ():
                assert self.sources is not None
                keys[own] = len(self.sources)
                self.sources.append(Source(rows, Jet(jet.value, {own: 1.0})))
            self._known[key] = rows, keys, {}
        rows, keys, found = self._known[key]
        for time in (time for time in times.tolist() if time not in found):
            rows.inputs[column] = np.full(rows.size, time)
            [jet] = rows.evaluate(self.nuisance.parameters, int(bool(keys)))
            usable = (value_of(jet) < _CERTAIN) & (time > 0)
            lines = value_of(jet), *(jet.first.get(own, 0.0) for own in keys)
            found[time] = np.nan_to_num([np.where(usable, line, 0.0) for line in lines])
            found[time][0, ~usable] = _CERTAIN * (time > 0)
        value, *slopes = np.stack([found[time] for time in times.tolist()], axis=1)
        return Jet(value, dict(zip(keys.values(), slopes, strict=True)))


def predicts_means(joint: Joint) -> bool:
    """Whether the outcome's mean is known, without which there is only weighting."""
    return joint.outcome_mean is not None


def nuisance_problem(problem: Problem) -> Problem:
    """The nuisance models alone, whose scores are their estimating equations."""
    joint = problem.joint.only(problem.joint.analysed)
    kinked = problem.kinked and not all(factor.smooth for factor in joint.factors.values())
    return replace(problem, joint=joint, free=problem.free & joint.in_use, kinked=kinked)
