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

ROUNDING = 1 - 1e-9  # Keeps the unit that sets a floor from falling under it.


def floors_of(rows: Likelihood, parameters: Array) -> Array:
    """For each arm, the least chance of being in it that one of its units has, on average."""
    problem, floors = rows.problem, np.ones(2)
    joint = problem.joint
    for block, fractional in rows.shares(parameters):
        logs = log_propensity(joint, block.columns, parameters)
        own = np.where(block.columns[joint.treatment] == 1, np.exp(logs), -np.expm1(logs))
        chances = block.runs.gather(np.where(fractional > 0, own, 0.0) * fractional)
        arms, counted = problem.columns[joint.treatment][block.units], problem.weights[block.units]
        for arm in (0, 1):
            floors[arm] = chances[(arms == arm) & (counted > 0)].min(initial=floors[arm])
    return floors * ROUNDING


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
