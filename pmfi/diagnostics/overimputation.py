"""Observed values against what the model would have imputed for them, had they been missing."""

import numpy as np
import xarray as xr

from pmfi.arrays import Array, count_rows, take_rows
from pmfi.data.bounds import hide_column
from pmfi.diagnostics.imputations import outside_share, side_by_side
from pmfi.diagnostics.missingness import explain_no_imputation
from pmfi.imputation.completed import Completed
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.missing_values import MissingValues
from pmfi.imputation.placement import proposals
from pmfi.imputation.probes import complete_once
from pmfi.imputation.support import Support, normalise
from pmfi.methods.contract import FittedImputer

_BINS, _CENTRAL = 10, 0.9  # Of the ranks' histogram, and the interval whose coverage is shown.
_ROWS, _FEWEST_ROWS = 6000, 500  # Hidden over all columns, and at least in each.


def overimputation(
    completed: Completed, imputed: FittedImputer | None, rng: np.random.Generator
) -> xr.Dataset:
    """Hide each incomplete column in rows that have it, and impute it from the rest of the row."""
    names: list[str] = []
    if imputed is not None:
        problem = imputed.likelihood.problem
        once = complete_once(imputed.likelihood, imputed.weights, rng)
        placed = [name for name in problem.missing if problem.joint.factors[name].domain]
        names = [name for name in completed.table.incomplete if name in placed]
    arms = completed.arms.arms
    pairs, counts, ranks = {}, [], np.full((len(names), len(arms), _BINS), np.nan)
    inside, outside = np.full((len(names), len(arms)), np.nan), np.zeros(len(names))
    for k, name in enumerate(names):
        assert imputed is not None
        units = np.flatnonzero(~completed.table[name].unknown & (problem.weights > 0))
        most = max(_ROWS // len(names), _FEWEST_ROWS)
        units = np.sort(rng.choice(units, min(most, len(units)), replace=False))
        rows = take_rows(once, units)
        seen, weights = rows[name], problem.weights[units]
        support, shares = _impute_again(imputed, hide_column(rows, name, slice(None)), rng)
        values, whole = support.values[name], shares * np.repeat(weights, support.counts)
        pairs[name] = (seen, weights), (values, whole)
        counts.append([len(units)] * 2)
        outside[k] = outside_share(completed.table[name], values, whole)
        domain, own = problem.joint.factors[name].domain, np.repeat(seen, support.counts)
        if domain is not None and domain.values:
            edges = [pool[-1] for pool in domain.donors]
            values, own = np.searchsorted(edges, values), np.searchsorted(edges, own)
        below = np.add.reduceat(shares * (values < own), support.starts)
        tied = np.add.reduceat(shares * (values == own), support.starts)
        rank = (below + rng.random(len(units)) * tied).clip(0, 1)
        for arm, members in enumerate(completed.arms.rows(rows[completed.treatment])):
            if (part := weights * members).any():
                ranks[k, arm] = np.histogram(rank, _BINS, (0, 1), weights=part / part.sum())[0]
                inside[k, arm] = np.average(np.abs(rank - 0.5) < _CENTRAL / 2, weights=part)
    found = side_by_side(completed, pairs, counts).assign(
        rank_share=(("column", "arm", "rank"), ranks),
        coverage=(("column", "arm"), inside),
        outside=("column", outside),
    )
    found = found.assign_coords(arm=completed.arms.labels, rank=(np.arange(_BINS) + 0.5) / _BINS)
    if not names:
        note = explain_no_imputation(completed)
        found.attrs["note"] = note or "This fit has no model to impute from."
    return found


def _impute_again(
    imputed: FittedImputer, rows: dict[str, Array], rng: np.random.Generator
) -> tuple[Support, Array]:
    """Evenly spread points, since quadrature nodes would not give a value's rank."""
    problem, size = imputed.likelihood.problem, count_rows(rows)
    hiding = Problem(problem.joint, rows, np.ones(size), problem.free)
    space = MissingValues(hiding, imputed.solution.parameters, 1, problem.columns)
    parts = [x.support(rng, random=True) for x in proposals(space, hiding.incomplete, False, rng)]
    support = Support.concatenate(parts)
    values = np.array([*support.values.values()])
    logs = space.log_density(np.repeat(support.units, support.counts), values) + support.log_base
    return support, normalise(logs, support.starts, support.counts)[0]
