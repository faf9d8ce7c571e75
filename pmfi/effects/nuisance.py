"""The nuisance models: the chance of each arm and the outcome's mean in it, given a row.

Estimators see only `Predictions`. A fit is given the `Nuisance` that makes them.

A dose counts as one arm. Its propensity is π(A | X) / g(A), the density of each row's own dose over
the marginal one, so that its inverse is the stabilised weight. Its mean is that at each row's dose.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.joint_rows import JointRows, Quantity
from pmfi.graph.autodiff.jet import select, value_of
from pmfi.graph.joint import Joint
from pmfi.imputation.likelihood import Likelihood, Problem

# Columns that a fit with learners adds: each unit's position, by which it has a fold, and 1 if its
# outcome is missing or hidden. No user's column has such a name.
UNIT, UNSEEN = "\0unit", "\0unseen"


class Nuisance(Protocol):
    """What predicts the treatment and the outcome.

    Predictions that are arrays count as known. Jets from the joint model's `rows` also carry the
    uncertainty of its parameters into the standard errors. A censored outcome takes its hazards
    and its uncensored mean from those rows, so `models` must not name it.
    """

    @property
    def models(self) -> Mapping[str, tuple[str, str]]:
        """By column, the formula and the family to report in place of the joint model's."""

    def predict_propensities(self, rows: JointRows) -> tuple[Quantity, ...]:
        """For each arm, every row's chance of being in it."""

    def predict_means(self, rows: JointRows) -> tuple[Quantity, ...] | None:
        """For each arm, every row's mean outcome there in coded units.

        It is None only if neither the joint model has a mean nor `models` names the outcome.
        """

    def reweigh(self, rows: Likelihood, parameters: Array) -> Likelihood:
        """An imputation model's rows, with the weights that robust FI should give their points."""
        return rows


@dataclass(frozen=True)
class JointNuisance(Nuisance):
    """The `Nuisance` of the joint model's own treatment and outcome factors."""

    @property
    def models(self) -> Mapping[str, tuple[str, str]]:
        return {}

    def predict_propensities(self, rows: JointRows) -> tuple[Quantity, ...]:
        if (marginal := rows.joint.marginal) is not None:
            return (rows.evaluate_ratio(None, marginal(rows.columns[rows.joint.treatment])),)
        if rows.joint.arms == 2:
            return rows.evaluate_chance(TREATED)
        return tuple(rows.evaluate_chance(arm)[1] for arm in range(rows.joint.arms))

    def predict_means(self, rows: JointRows) -> tuple[Quantity, ...] | None:
        if (mean := rows.joint.outcome_mean) is None:
            return None
        if rows.joint.has_dose:
            return (rows.evaluate(mean, None),)
        return tuple(rows.evaluate(mean, arm) for arm in range(rows.joint.arms))


class Predictions(NamedTuple):
    """What a `Nuisance` predicts for some `rows`, by arm."""

    rows: JointRows
    propensities: tuple[Quantity, ...]
    means: tuple[Quantity, ...] | None

    def own_chance(self, arms: Array) -> Quantity:
        """Each row's chance of the arm that it is in."""
        chance = self.propensities[0]
        for arm, other in enumerate(self.propensities[1:], 1):
            chance = select(arms == arm, other, chance)
        return chance

    def read_outcome(self, name: str) -> Quantity:
        """The coded outcome. Where it is `UNSEEN`, its mean takes the place of an imputed value."""
        columns = self.rows.columns
        if UNSEEN not in columns or self.means is None:
            return columns[name]
        own = np.choose(columns[self.rows.joint.treatment].astype(np.intp), np.array(self.means))
        return np.where(columns[UNSEEN] == 1, own, columns[name])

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

    def clip(self, low: float, high: float) -> tuple["Predictions", Array]:
        """`with_chances` within bounds: on that of treatment, or on each of several arms'."""
        chances = self.chances
        bounded = chances.clip(low, high)
        if len(chances) == 2:
            same = bounded[TREATED] == chances[TREATED]
            bounded[CONTROL] = np.where(same, chances[CONTROL], 1 - bounded[TREATED])
        return self.with_chances(bounded)


def predict(nuisance: Nuisance, rows: JointRows) -> Predictions:
    """Predict the treatment and the outcome."""
    return Predictions(rows, nuisance.predict_propensities(rows), nuisance.predict_means(rows))


def predict_chances(nuisance: Nuisance, joint: Joint, parameters: Array, columns: Columns) -> Array:
    """Predict just the propensities, indexed (arm, row)."""
    return np.array(nuisance.predict_propensities(JointRows(joint, parameters, columns)))


def keep_nuisance_models(problem: Problem) -> Problem:
    """The nuisance models alone, whose scores are their estimating equations."""
    joint = problem.joint.only(problem.joint.analysed)
    kinked = problem.kinked and not all(factor.smooth for factor in joint.factors.values())
    return replace(problem, joint=joint, free=problem.free & joint.in_use, kinked=kinked)
