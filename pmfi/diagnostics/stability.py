"""An estimate against the number of values imputed for each incomplete row."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmfi.arrays import Array, take_rows
from pmfi.effects.arm_means import ArmMeans, LabelledMeans
from pmfi.errors import ModelError
from pmfi.imputation.placement import Resolution, points_needed
from pmfi.imputation.support import Support, ranges
from pmfi.methods.refine.integration import Integrator, SupportFit
from pmfi.methods.refine.memory import room_for_points
from pmfi.methods.refine.resolutions import Step

Trial = tuple[float, LabelledMeans]

_MOST_STEPS = 60  # As many as a plot can show.
_HALVINGS = 5  # Down to a thirty-second of the draws, where their bias is plain to see.
_FINEST_SMOOTH = 3  # The last level of Gaussian quadrature.


def first_imputations(means: LabelledMeans) -> Iterator[Trial]:
    """MI's estimates from its first two imputations, its first three, and so on."""
    estimates, total = means.estimates, len(means.clipped)
    for count in np.unique(np.linspace(2, total, _MOST_STEPS).round().astype(int)).tolist():
        values, covariance = estimates.values[:count], estimates.covariance[:count]
        first = replace(estimates, values=values, covariance=covariance)
        yield count, replace(means, estimates=first, clipped=means.clipped[:count])


def refits(integrator: Integrator, fitted: SupportFit, target: ArmMeans) -> Iterator[Trial]:
    """FI's estimates on other supports, by size. One that gives no maximum is left out."""
    others = _fewer_draws if fitted.resolution is None else _other_resolutions
    found = {}
    for integrated in others(integrator, fitted):
        if integrated.solution.converged:
            estimates = integrator.sandwich(target)(integrated).estimates()
            found[float(integrated.likelihood.support.counts.mean())] = target.label(estimates)
    yield from ((size, found[size]) for size in sorted(found))


def _fewer_draws(integrator: Integrator, fitted: SupportFit) -> Iterator[SupportFit]:
    support, start = fitted.likelihood.support, fitted.solution.parameters
    most = int(support.counts.max())
    for count in sorted({most >> k for k in range(1, _HALVINGS + 1)} - {0, 1}):
        fewer = _first_points(support, np.minimum(support.counts, count))
        try:
            yield integrator.solve(fewer, start, integrator.options.max_iterations)
        except ModelError:
            continue  # Some unit has no possible value among so few draws.
    yield fitted


def _first_points(support: Support, counts: Array) -> Support:
    kept = ranges(support.starts, counts)
    values = take_rows(support.values, kept)
    return Support(support.units, counts, values, support.log_base[kept])


def _other_resolutions(integrator: Integrator, fitted: SupportFit) -> Iterator[SupportFit]:
    assert fitted.resolution is not None
    (own, smooth, sparse), start = fitted.resolution, fitted.solution.parameters
    problem, context = integrator.problem, integrator.context
    room = min(
        2 * integrator.options.max_points * len(problem.incomplete),
        room_for_points(context, problem, integrator.options),
    )
    every = smooth and not sparse
    for level in range(_FINEST_SMOOTH + 1) if every else range(max(own - 2, 0), own + 2):
        resolution = Resolution(level, smooth, sparse)
        needed = points_needed(resolution.space(problem, start), problem.incomplete, smooth).sum()
        if level < own or (level > own and needed <= room):
            yield integrator.adapt(Step(resolution), start, context.rng("support"))
    yield fitted
