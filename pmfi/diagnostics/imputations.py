"""Observed against imputed values."""

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.missingness import nothing_imputed
from pmfi.diagnostics.tally import codes_of, levels_of
from pmfi.imputation.completed import Completed

_PROBABILITIES = np.arange(1, 100) / 100


def observed(completed: Completed, name: str) -> tuple[Array, Array]:
    """A column's observed coded values, and their sampling weights."""
    column = completed.table[name]
    rows = completed.used & ~column.missing
    return column.values[rows], completed.sampling_weights[rows]


def imputed(completed: Completed, name: str) -> tuple[Array, Array]:
    """The coded points that stand in for a column's missing values, and their whole weights."""
    support = completed.support
    units = np.repeat(support.units, support.counts)
    lacking = completed.table[name].missing[units]
    weights = completed.fractional_weights * completed.sampling_weights[units]
    return support.values[name][lacking], weights[lacking]


def moments(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and standard deviation, or NaN if nothing has weight."""
    if not weights.any():
        return np.nan, np.nan
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def imputations(completed: Completed) -> xr.Dataset:
    """Weighted summaries: quantiles and moments of numbers, and shares of levels."""
    table = completed.table
    names = [name for name in table.incomplete if name in completed.support.values]
    summaries = np.full((len(names), 2, 2), np.nan)
    quantiles = np.full((len(names), 2, len(_PROBABILITIES)), np.nan)
    rows, shares, owners, labels = [], [np.zeros((0, 2))], [], []
    for k, name in enumerate(names):
        column, levels = table[name], levels_of(completed, name)
        rows.append([np.sum(completed.used & part) for part in (~column.missing, column.missing)])
        owners += [name] * len(levels or ())
        labels += [str(level) for level in levels or ()]
        shares.append(np.full((len(levels or ()), 2), np.nan))
        for source, read in enumerate((observed, imputed)):
            values, weights = read(completed, name)
            if not weights.any():
                continue
            if levels:
                totals = np.bincount(codes_of(column, levels, values), weights, len(levels))
                shares[-1][:, source] = totals / totals.sum()
            else:
                summaries[k, source] = moments(values, weights)
                quantiles[k, source] = np.quantile(
                    values, _PROBABILITIES, weights=weights, method="inverted_cdf"
                )
    note = nothing_imputed(completed)
    return xr.Dataset(
        {
            "rows": (("column", "source"), np.array(rows, dtype=np.intp).reshape(-1, 2)),
            "average": (("column", "source"), summaries[..., 0]),
            "sd": (("column", "source"), summaries[..., 1]),
            "quantiles": (("column", "source", "probability"), quantiles),
            "share": (("term", "source"), np.vstack(shares)),
        },
        {
            "column": np.array(names, dtype=str),
            "source": ["observed", "imputed"],
            "probability": _PROBABILITIES,
            "term": np.array([f"{x} = {y}" for x, y in zip(owners, labels, strict=True)], str),
            "term_column": ("term", np.array(owners, dtype=str)),
            "level": ("term", np.array(labels, dtype=str)),
        },
        {"note": note} if note else {},
    )
