"""The nuisance models: the chance of each arm and the outcome's mean in it, given a row.

Estimators see only `Predictions`. This module alone knows that a joint model supplies them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import TREATED, Treatment
from pmfi.graph.expression import Expression
from pmfi.graph.jet import Jet, select, value_of
from pmfi.graph.joint import Joint
from pmfi.graph.rows import Rows
from pmfi.graph.runs import Runs
from pmfi.imputation.likelihood import Problem, without

# A value for each row, perhaps with its derivatives in the predictions, or one value for all rows.
Quantity = Array | Jet | float


class Predictions(NamedTuple):
    """For each arm, every row's chance of being in it, and its mean outcome there in coded units.

    A model may have no means. As jets, the predictions are keyed by their `Source`s' places.
    """

    propensities: tuple[Quantity, ...]
    means: tuple[Quantity, ...] | None

    def own_chance(self, arms: Array) -> Quantity:
        """Each row's chance of the arm that it is in."""
        chance = self.propensities[0]
        for arm, other in enumerate(self.propensities[1:], 1):
            chance = select(arms == arm, other, chance)
        return chance

    def with_propensity(self, bounded: Array) -> tuple["Predictions", Array]:
        """The predictions with the chance of treatment replaced, and the rows that this changes."""
        complement, propensity = self.propensities
        changed = bounded != value_of(propensity)
        if not changed.any():
            return self, changed
        chances = select(changed, 1 - bounded, complement), select(changed, bounded, propensity)
        return self._replace(propensities=chances), changed


class Source(NamedTuple):
    """One prediction with its derivatives in the linear predictors of `rows`."""

    rows: Rows
    jet: Jet


@dataclass(frozen=True)
class Nuisance:
    """The treatment and outcome models of a joint model, at these parameters."""

    joint: Joint
    parameters: Array

    @property
    def treatment(self) -> Treatment:
        """The arms that it predicts for."""
        return Treatment(self.joint.treatment)

    def _inputs(self, columns: Columns, arm: int) -> Columns:
        name = self.joint.treatment
        return self.joint.inputs(columns | {name: np.full(len(columns[name]), float(arm))})

    def _log_chance(self) -> Expression:
        return self.joint.factors[self.joint.treatment].density

    def propensities(self, columns: Columns) -> tuple[Array, ...]:
        """For each arm, every row's chance of being in it."""
        size = len(columns[self.joint.treatment])
        logs = self._log_chance()(self._inputs(columns, TREATED), self.parameters, size)
        return -np.expm1(logs), np.exp(logs)

    def predict(self, columns: Columns) -> Predictions:
        """The predictions' values."""
        mean, size, means = self.joint.outcome_mean, len(columns[self.joint.treatment]), None
        if mean is not None:
            inputs = (self._inputs(columns, arm) for arm in self.treatment.arms)
            means = tuple(mean(item, self.parameters, size) for item in inputs)
        return Predictions(self.propensities(columns), means)

    def _source(
        self, expression: Expression, columns: Columns, arm: int, runs: Runs | None
    ) -> Source:
        size = len(columns[self.joint.treatment])
        rows = Rows([expression], self._inputs(columns, arm), size, runs)
        return Source(rows, rows.evaluate(self.parameters, 1)[0])

    def mean_sources(self, columns: Columns, runs: Runs | None = None) -> list[Source]:
        """Each arm's outcome mean with its derivatives. A model without means has none."""
        if (mean := self.joint.outcome_mean) is None:
            return []
        return [self._source(mean, columns, arm, runs) for arm in self.treatment.arms]

    def differentiable(
        self, columns: Columns, runs: Runs, dead: Array | None
    ) -> tuple[Predictions, list[Source]]:
        """The predictions as jets of themselves, and each one's own derivatives."""
        treated = self._source(self._log_chance(), columns, TREATED, runs)
        (rows, logs), *sources = (
            Source(item.rows, without(item.jet, dead))
            for item in (treated, *self.mean_sources(columns, runs))
        )
        propensity = np.exp(logs.value)
        chances = Jet(-np.expm1(logs.value), {0: -1.0}), Jet(propensity, {0: 1.0})
        means = tuple(Jet(item.jet.value, {key: 1.0}) for key, item in enumerate(sources, 1))
        first = Source(rows, logs.map(lambda tangent: tangent * propensity, propensity))
        return Predictions(chances, means or None), [first, *sources]


def predicts_means(joint: Joint) -> bool:
    """Whether the outcome's mean is known, without which there is only weighting."""
    return joint.outcome_mean is not None


def nuisance_problem(problem: Problem) -> Problem:
    """The nuisance models alone, whose scores are their estimating equations."""
    joint = problem.joint.only([problem.joint.treatment, problem.joint.outcome])
    kinked = problem.kinked and not all(factor.smooth for factor in joint.factors.values())
    return replace(problem, joint=joint, free=problem.free & joint.in_use, kinked=kinked)
