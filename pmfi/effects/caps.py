"""Keep an imputed row's inverse propensity weight within what some unit of its arm really has.

A linear propensity gives an extreme imputed value a weight that no real row has. Robust FI may cap
it, since its correction holds whatever the imputed rows contribute.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import Dose, Treatment
from pmfi.effects.joint_rows import Quantity
from pmfi.effects.nuisance import Nuisance, Predictions, predict_chances
from pmfi.effects.totals import RowFunction
from pmfi.imputation.likelihood import Block, Likelihood

_ROUNDING = 1 - 1e-9  # Keeps the unit that sets a floor from falling under it.


def least_chances(chances: Array, arms: list[Array], weights: Array) -> Array:
    """Each arm's floor: the least chance of being in it that one of its weighted units has."""
    least = [chances[rows & (weights > 0)].min(initial=1.0) for rows in arms]
    return np.array(least) * _ROUNDING


def find_floors(rows: Likelihood, nuisance: Nuisance, parameters: Array) -> Array:
    """The arms' floors, with each unit's chance averaged over its points."""
    problem, joint = rows.problem, rows.problem.joint
    name = joint.treatment
    treatment = Dose(name) if joint.has_dose else Treatment(name, tuple(range(joint.arms)))
    chances = np.empty(len(problem.weights))

    def average(block: Block, fractional: Array) -> tuple[Array, Array]:
        chances = predict_chances(nuisance, joint, parameters, block.stored)
        own = np.select(treatment.rows(block.columns[treatment.column]), [*chances])
        return block.units, block.runs.gather(np.where(fractional > 0, own, 0.0) * fractional)

    for units, found in rows.map_shares(parameters, average):
        chances[units] = found
    arms = treatment.rows(problem.columns[treatment.column])
    return least_chances(chances, arms, problem.weights)


def cap(treatment: Array, chances: Array, floors: Array) -> Array:
    """Chances indexed (arm, row), with each row's of its own arm at least that arm's floor."""
    if len(chances) == 1:
        return np.maximum(chances, floors[:, None])  # A dose has no other arm to take from.
    own = treatment == np.arange(len(chances))[:, None]
    low = np.flatnonzero((own & (chances < floors[:, None])).any(axis=0))
    if not len(low):
        return chances
    own, floor = own[:, low], floors[treatment[low].astype(int)]
    others = chances[:, low] * ~own
    bounded = chances.copy()
    bounded[:, low] = np.where(own, floor, others * ((1 - floor) / others.sum(axis=0)))
    return bounded


def apply_caps(function: RowFunction, treatment: str, floors: Array) -> RowFunction:
    """A row function that sees capped propensities."""
    return partial(_with_caps, function, treatment, floors)


def _with_caps(
    function: RowFunction, treatment: str, floors: Array, columns: Columns, fitted: Predictions
) -> Sequence[Quantity]:
    bounded = cap(columns[treatment], fitted.chances, floors)
    return function(columns, fitted.with_chances(bounded)[0])
