"""The health of each incomplete unit's fractional weights."""

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.missingness import explain_no_imputation
from pmfi.imputation.completed import Completed

RELIABLE_K = 0.7  # ArviZ's own limit, beyond which importance weights converge too slowly.
FEWEST_FOR_K = 25  # ArviZ fits the largest fifth of so few weights, and needs five of them.

_NOTES = {
    "quadrature": "The points are quadrature nodes or a discrete column's values, not random "
    "draws, so a small effective size is no fault.",
    "imputations": "Multiple imputation gives each imputation the same weight.",
    "mean": "Mean imputation gives each incomplete row one value, of weight one.",
}


def effective_sizes(completed: Completed) -> Array:
    """One over the sum of each incomplete unit's squared weights."""
    squares = np.add.reduceat(np.square(completed.fractional_weights), completed.support.starts)
    return 1 / squares


def continuous_units(completed: Completed) -> Array:
    """Which incomplete units have an imputed value that is not a code or a count."""
    support = completed.support
    found = np.zeros(len(support.units), dtype=bool)
    for name, values in support.values.items():
        fractions = np.logical_or.reduceat(values != np.floor(values), support.starts)
        found |= fractions & completed.table[name].missing[support.units]
    return found


def pareto_k(completed: Completed, positions: Array) -> Array:
    """ArviZ's tail shape for these incomplete units, which have equally many draws."""
    from pmfi.graph.compat import smooth_importance

    support = completed.support
    weights = completed.fractional_weights[support.points_of(positions)]
    logs = np.log(weights.reshape(len(positions), -1).clip(1e-300))
    shapes = np.zeros(len(positions))
    # Equal weights have no tail to fit, and are as good as weights can be.
    if (varied := np.ptp(logs, axis=1) > 1e-9).any():
        shapes[varied] = smooth_importance(logs[varied])[1]
    return np.where(varied, shapes, np.nan)


def weights(completed: Completed) -> xr.Dataset:
    """By incomplete unit, its points, their effective number and their largest weight."""
    support, empty = completed.support, explain_no_imputation(completed)
    columns = {
        "points": support.counts,
        "effective_size": effective_sizes(completed),
        "largest_weight": np.maximum.reduceat(completed.fractional_weights, support.starts),
    }
    note = empty or _NOTES.get(completed.kind)
    if completed.kind == "draws" and not empty:
        columns["pareto_k"] = np.full(len(support.units), np.nan)
        positions = np.flatnonzero(continuous_units(completed) & (support.counts >= FEWEST_FOR_K))
        if len(positions):
            columns["pareto_k"][positions] = pareto_k(completed, positions)
        else:
            note = f"Pareto k needs at least {FEWEST_FOR_K} draws of a continuous column."
    return xr.Dataset(
        {name: ("unit", values) for name, values in columns.items()},
        {"unit": support.units},
        {"kind": completed.kind} | ({"note": note} if note else {}),
    ).copy(deep=True)
