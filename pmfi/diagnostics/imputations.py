"""Observed against imputed values."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.table import Table
from pmfi.diagnostics.missingness import explain_no_imputation
from pmfi.diagnostics.weighted_sums import codes_of, levels_of
from pmfi.graph.joint import Domain
from pmfi.imputation.completed import Completed
from pmfi.imputation.likelihood import Problem

_PROBABILITIES = np.arange(1, 100) / 100
_NOTED, _NOTED_SHARE = 4, 0.0005  # Columns that a note names, and a share that prints as 0.1%.


def select_observed(completed: Completed, name: str) -> tuple[Array, Array]:
    """A column's observed coded values, and their sampling weights."""
    column = completed.table[name]
    rows = completed.used & ~column.missing
    return column.values[rows], completed.sampling_weights[rows]


def select_imputed(completed: Completed, name: str) -> tuple[Array, Array]:
    """The coded points that stand in for a column's missing values, and their whole weights."""
    support = completed.support
    units = np.repeat(support.units, support.counts)
    lacking = completed.table[name].missing[units]
    weights = completed.fractional_weights * completed.sampling_weights[units]
    return support.values[name][lacking], weights[lacking]


def compute_moments(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and standard deviation, or NaN if nothing has weight."""
    if not weights.any():
        return np.nan, np.nan
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def outside_share(column: Column, values: Array, weights: Array) -> float:
    """The share of these weighted values that lies outside the column's observed range."""
    low, high = column.limits
    outside = (values < low) | (values > high)
    return float(weights @ outside / (weights.sum() or 1.0))


def _outside_by_normals(completed: Completed, name: str, domain: Domain) -> float:
    """The share outside the range, from each unit's mean and spread on the domain's real line."""
    support, column = completed.support, completed.table[name]
    line, shares = domain.to_line(support.values[name]), completed.fractional_weights
    means = np.add.reduceat(shares * line, support.starts)
    squares = shares * np.square(line - np.repeat(means, support.counts))
    spreads = np.sqrt(np.add.reduceat(squares, support.starts)).clip(1e-300)
    low, high = domain.to_line(np.array(column.limits))
    weights = (completed.sampling_weights * column.missing)[support.units]
    outside = ndtr((low - means) / spreads) + ndtr((means - high) / spreads)
    return float(weights @ outside / (weights.sum() or 1.0))


@np.errstate(all="ignore")
def range_notes(completed: Completed, problem: Problem) -> list[str]:
    """A note of the share that is imputed outside each column's observed range."""
    table, shares = completed.table, {}
    for name in completed.support.values:
        if table[name].levels is not None or table[name].bounds is not None:
            continue
        domain = problem.joint.factors[name].domain
        # A few quadrature nodes give moments well, and the share beyond a limit badly.
        nodes = completed.kind == "quadrature" and name not in problem.rough
        if nodes and domain is not None and not (domain.discrete or domain.atoms):
            shares[name] = _outside_by_normals(completed, name, domain)
        else:
            shares[name] = outside_share(table[name], *select_imputed(completed, name))
    parts = [
        "{:.1%} for {} ({:g} to {:g})".format(shares[name], name, *table[name].limits)
        for name in sorted(shares, key=lambda name: -shares[name])
        if shares[name] >= _NOTED_SHARE
    ]
    more = f", and less for {len(parts) - _NOTED} more columns" if len(parts) > _NOTED else ""
    note = f"Imputed outside the observed range: {', '.join(parts[:_NOTED])}{more}."
    return [note] if parts else []


def imputations(completed: Completed) -> xr.Dataset:
    """Weighted summaries: quantiles and moments of numbers, and shares of levels."""
    table = completed.table
    names = [name for name in table.incomplete if name in completed.support.values]
    pairs = {
        name: (select_observed(completed, name), select_imputed(completed, name)) for name in names
    }
    rows = [
        [np.sum(completed.used & part) for part in (~table[name].missing, table[name].missing)]
        for name in names
    ]
    found = side_by_side(completed, pairs, rows)
    return found.assign_attrs(note=note) if (note := explain_no_imputation(completed)) else found


def side_by_side(
    completed: Completed,
    pairs: Mapping[str, Sequence[tuple[Array, Array]]],
    rows: Sequence[Sequence[int | np.integer]],
) -> xr.Dataset:
    """Summaries of each column's observed and imputed (values, weights), from so many `rows`."""
    table, names = completed.table, list(pairs)
    summaries = np.full((len(names), 2, 2), np.nan)
    quantiles = np.full((len(names), 2, len(_PROBABILITIES)), np.nan)
    shares, owners, labels = [np.zeros((0, 2))], [], []
    for k, name in enumerate(names):
        column, levels = table[name], levels_of(completed, name)
        owners += [name] * len(levels or ())
        labels += [str(level) for level in levels or ()]
        shares.append(np.full((len(levels or ()), 2), np.nan))
        for source, (values, weights) in enumerate(pairs[name]):
            if not weights.any():
                continue
            if levels:
                totals = np.bincount(codes_of(column, levels, values), weights, len(levels))
                shares[-1][:, source] = totals / totals.sum()
            else:
                summaries[k, source] = compute_moments(values, weights)
                quantiles[k, source] = np.quantile(
                    values, _PROBABILITIES, weights=weights, method="inverted_cdf"
                )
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
    )


def bound_notes(table: Table) -> list[str]:
    """A note for each column with values that are known only to lie in an interval."""
    return [
        f"{column.bounds.rows.sum():,} values of {name!r} are known only by their bounds. Where "
        "they lie between those rests on the column's family, which no check can test there."
        for name, column in table.columns.items()
        if column.bounds is not None
    ]
