"""The ladders of supports from coarse to fine: where a fit starts, and what it can afford."""

import numpy as np

from pmfi.imputation.likelihood import Problem
from pmfi.imputation.placement import Resolution, points_needed
from pmfi.methods.analysis import FitContext
from pmfi.methods.options import FI, Draws

# Gaussian quadrature converges within three levels or not at all, and sampling then takes over.
DENSE = (*(Resolution(k) for k in range(3)), *(Resolution(k, False) for k in range(2, 10)))
SPARSE = tuple(Resolution(k, sparse=True) for k in range(8))

_SPARSE_FROM = 3e6  # Points × parameters, below which the dense support takes about a second.
_SPARSE_SAVING = 1.3  # With fewer points saved, the dense support's accuracy is worth its cost.
# Shares of the rows. With pairs seen in 9% a sparse support gave the dense one's standard error,
# and with 4% one that was a sixth too small.
_SEEN_ALONE, _SEEN_TOGETHER = 0.2, 0.08


def _needed(problem: Problem, resolution: Resolution) -> int:
    space = resolution.space(problem, np.zeros(0))
    return int(points_needed(space, problem.incomplete, resolution.smooth).sum())


def coarsest(problem: Problem) -> Resolution:
    """Where refinement starts. A support is sparse if that saves much, and the density allows."""
    if len(problem.missing) < 2 or problem.rough or _barely_seen(problem):
        return DENSE[0]
    # The sampler of a sparse support knows nothing of bounds on discrete values.
    axes = DENSE[0].space(problem, np.zeros(0)).axes
    if any(axis.bounds is not None and len(axis.options) > 1 for axis in axes):
        return DENSE[0]
    dense = _needed(problem, DENSE[0])
    costly = dense * problem.free.sum() > _SPARSE_FROM
    return (
        SPARSE[0] if costly and dense > _SPARSE_SAVING * _needed(problem, SPARSE[0]) else DENSE[0]
    )


def _barely_seen(problem: Problem) -> bool:
    """Whether a continuous column is so rarely seen, alone or with another, that few points fail.

    Its information is then a small difference of large sums, which their noise overstates.
    """
    domains = {name: problem.joint.factors[name].domain for name in problem.missing}
    seen = [~problem.missing[x] for x, item in domains.items() if not (item and item.discrete)]
    return any(
        rows.mean() < _SEEN_ALONE or any(np.mean(rows & other) < _SEEN_TOGETHER for other in seen)
        for rows in seen
        if rows.mean() < 0.5
    )


def require_room(context: FitContext, problem: Problem, options: FI) -> None:
    """Raise if the model, or its support at the coarsest, would be over a size limit."""
    columns, draws, limits = len(problem.missing), options.draws, context.limits
    limits.require_parameters(len(problem.free))
    values = 0
    if columns and draws is None:
        values = _needed(problem, coarsest(problem)) * columns
        limits.require_points(values, "Use fewer rows or fewer incomplete columns")
    elif draws is not None and not isinstance(draws, Draws):
        values = int(draws) * len(problem.incomplete) * columns
        limits.require_points(values, "Use fewer draws, or the default support")
    limits.require_memory(len(problem.weights), len(problem.free), values)


def affords(context: FitContext, problem: Problem, options: FI, resolution: Resolution) -> bool:
    """Whether a support is within the options' budget and the size limits."""
    budget = options.max_points * len(problem.incomplete)
    room = context.limits.points / len(problem.missing)
    return _needed(problem, resolution) <= min(budget, room)
