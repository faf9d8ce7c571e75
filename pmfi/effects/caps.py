"""Keep an imputed row's inverse propensity weight within what some unit of its arm really has.

A linear propensity gives an extreme imputed value a weight that no real row has. Robust FI may cap
it, since its correction holds whatever the imputed rows contribute.
"""

from functools import partial
from typing import Any

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.totals import Predictions, RowFunction, log_propensity
from pmfi.graph.jet import select, value_of
from pmfi.imputation.likelihood import Likelihood

_ROUNDING = 1 - 1e-9  # Keeps the unit that sets a floor from falling under it.


def least_chances(chances: Array, arms: Array, weights: Array) -> Array:
    """Each arm's floor: the least chance of being in it that one of its weighted units has."""
    least = [chances[(arms == arm) & (weights > 0)].min(initial=1.0) for arm in (0, 1)]
    return np.array(least) * _ROUNDING


def floors_of(rows: Likelihood, parameters: Array) -> Array:
    """The arms' floors, with each unit's chance averaged over its points."""
    problem, joint = rows.problem, rows.problem.joint
    chances = np.empty(len(problem.weights))
    for block, fractional in rows.shares(parameters):
        logs = log_propensity(joint, block.columns, parameters)
        own = np.where(block.columns[joint.treatment] == 1, np.exp(logs), -np.expm1(logs))
        chances[block.units] = block.runs.gather(np.where(fractional > 0, own, 0.0) * fractional)
    return least_chances(chances, problem.columns[joint.treatment], problem.weights)


def cap(treatment: Array, propensity: Array, floors: Array) -> Array:
    """The propensities, with each row's chance of its own arm at least that arm's floor."""
    return np.where(
        treatment == 1, np.maximum(propensity, floors[1]), np.minimum(propensity, 1 - floors[0])
    )


def capped(function: RowFunction, treatment: str, floors: Array) -> RowFunction:
    """A row function that sees capped propensities."""
    return partial(_with_caps, function, treatment, floors)


def _with_caps(
    function: RowFunction, treatment: str, floors: Array, columns: Columns, fitted: Predictions
) -> Any:
    bounded = cap(columns[treatment], value_of(fitted.propensity), floors)
    touched = bounded != value_of(fitted.propensity)
    if touched.any():
        fitted = fitted._replace(
            propensity=select(touched, bounded, fitted.propensity),
            complement=select(touched, 1 - bounded, fitted.complement),
        )
    return function(columns, fitted)
