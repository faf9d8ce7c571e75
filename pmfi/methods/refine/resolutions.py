"""The ladders of supports from coarse to fine: where a fit starts, and what it can afford."""

from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.imputation.allotment import FEWEST_DRAWS, even
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.placement import Resolution, points_needed
from pmfi.methods.contract import FitContext
from pmfi.methods.options import FI, Draws
from pmfi.methods.refine.memory import peak_bytes, room_for_points

# Gaussian quadrature converges within three levels or not at all, and sampling then takes over.
DENSE = (*(Resolution(k) for k in range(3)), *(Resolution(k, False) for k in range(2, 10)))
SPARSE = tuple(Resolution(k, sparse=True) for k in range(8))

_SPARSE_FROM = 3e6  # Points × parameters, below which the dense support takes about a second.
FREE_WORK = 1e6  # Points × parameters that any table may have: they cost less than its graph.
_FEWEST_POINTS = 2500  # With fewer, a few draws decide which units seem to need more.
_LEVEL_GAIN = 1.7  # A sparse support's error falls by about this factor with each level.
_SPARSE_SAVING = 1.3  # With fewer points saved, the dense support's accuracy is worth its cost.
# Shares of the rows. With pairs seen in 9% a sparse support gave the dense one's standard error,
# and with 4% one that was a sixth too small.
_SEEN_ALONE, _SEEN_TOGETHER = 0.2, 0.08


class Step(NamedTuple):
    """A support to place: its resolution, and perhaps each unit's own number of draws."""

    resolution: Resolution
    draws: Array | None = None


def _count_points(problem: Problem, resolution: Resolution, draws: Array | None = None) -> int:
    space = resolution.space(problem, np.zeros(0), draws=draws)
    return int(points_needed(space, problem.incomplete, resolution.smooth).sum())


def is_cheap(problem: Problem, points: int) -> bool:
    """Whether a support of so many points takes about a second or less."""
    return bool(points * problem.free.sum() <= _SPARSE_FROM)


def _can_be_sparse(problem: Problem) -> bool:
    # The sampler of a sparse support knows nothing of bounds on discrete values.
    axes = DENSE[0].space(problem, np.zeros(0)).axes
    bounded = any(axis.bounds is not None and len(axis.options) > 1 for axis in axes)
    return not (bounded or problem.rough or _barely_seen(problem))


def coarsest(problem: Problem) -> Resolution:
    """Where refinement starts. A support is sparse if that saves much, and the density allows."""
    if len(problem.missing) < 2 or not _can_be_sparse(problem):
        return DENSE[0]
    dense = _count_points(problem, DENSE[0])
    if is_cheap(problem, dense) or dense <= _SPARSE_SAVING * _count_points(problem, SPARSE[0]):
        return DENSE[0]
    return SPARSE[0]


def first_step(problem: Problem, options: FI) -> Step:
    """The first support. Robust FI's has as few draws as will do, unless enumerating is cheap."""
    if not problem.missing:
        return Step(DENSE[0])
    space, units = DENSE[0].space(problem, np.zeros(0)), problem.incomplete
    if not (options.robust and space.finite and _can_be_sparse(problem)):
        return Step(coarsest(problem))
    if space.enumerates(units) and is_cheap(problem, _count_points(problem, DENSE[0])):
        return Step(DENSE[0])
    points = max(FREE_WORK / problem.free.sum(), _FEWEST_POINTS)
    free = min(points / len(units), options.max_points)
    return Step(SPARSE[0], np.full(len(problem.weights), max(even(np.array(free)), FEWEST_DRAWS)))


def finer_resolutions(problem: Problem, resolution: Resolution, excess: float) -> list[Resolution]:
    """Those to try next, best first, when the error is `excess` times what it should be."""
    if resolution.sparse:
        # A level that would not be enough is skipped.
        ahead = int(np.clip(np.ceil(np.log(excess) / np.log(_LEVEL_GAIN)), 1, 2))
        return [*reversed(SPARSE[resolution.level + 1 :][:ahead])]
    finer = DENSE[DENSE.index(resolution) + 1 :]
    if problem.rough:
        # A rough density is sampled at any level, so only a higher level is finer.
        finer = tuple(item for item in finer if item.level > resolution.level)
    return [*finer[:1]]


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
    points = 0
    if columns and draws is None:
        points = _count_points(problem, *first_step(problem, options))
        limits.require_points(points * columns, "Use fewer rows or fewer incomplete columns")
    elif draws is not None and not isinstance(draws, Draws):
        points = int(draws) * len(problem.incomplete)
        limits.require_points(points * columns, "Use fewer draws, or the default support")
    needed = peak_bytes(problem, points, options.robust) / 1e9
    limits.require_memory(len(problem.weights), len(problem.free), points * columns, needed)


def most_points(context: FitContext, problem: Problem, options: FI) -> float:
    """The points that the options' budget and the size limits allow."""
    budget = options.max_points * len(problem.incomplete)
    return min(budget, room_for_points(context, problem, options))


def more_room(context: FitContext, problem: Problem, options: FI) -> str:
    """The advice that raises `most_points`."""
    budget = options.max_points * len(problem.incomplete)
    if problem.missing and most_points(context, problem, options) < budget:
        return "Raise pmfi.Limits(points=, gigabytes=)"
    return f"Raise pmfi.FI({'robust=True, ' if options.robust else ''}max_points=)"


def affords(context: FitContext, problem: Problem, options: FI, resolution: Resolution) -> bool:
    """Whether a support is within `most_points`."""
    return _count_points(problem, resolution) <= most_points(context, problem, options)
