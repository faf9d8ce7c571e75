"""Make a support that was placed at the posterior's mode hold in its tails too.

Points stay where they are while the parameters are sampled. If few values are seen, a plausible
parameter moves a missing value's distribution beyond them, and the posterior comes out too narrow.
"""

import numpy as np

from pmfi.arrays import Array
from pmfi.imputation.likelihood import Likelihood
from pmfi.methods.refine.integration import Integrator, SupportFit
from pmfi.methods.refine.resolutions import DENSE, affords

_REACH = 3.0  # Posterior standard deviations, beyond which few draws fall.
_DIRECTIONS = 3  # The few in which the missing values' distributions move most speak for the rest.
# Missing information for each incomplete unit, which is about one over the number of values seen.
# With less, a unit's distribution moves by under a fifth of its own spread.
_LEAST_MISSING = 0.004
_TOLERANCE = 0.06  # In the log density at that reach, which tilts a mean by 2% of its deviation.


def _tail_points(fitted: SupportFit) -> list[Array]:
    """Plausible parameters at which the missing values' distributions differ most from the mode's.

    With R Rᵀ the posterior's covariance and C the complete-data information, the eigenvalues of
    Rᵀ C R − I are the ratios of missing to observed information (Louis, 1982).
    """
    solution, units = fitted.solution, len(fitted.likelihood.problem.incomplete)
    assert solution.curvature is not None
    root = solution.root[solution.curvature.free]
    values, vectors = np.linalg.eigh(-root.T @ solution.curvature.complete @ root)
    moving = vectors[:, values - 1 > _LEAST_MISSING * units].T[-_DIRECTIONS:]
    steps = _REACH * moving @ solution.root.T
    return [*(solution.parameters + steps), *(solution.parameters - steps)]


def _falls(likelihood: Likelihood, mode: Array, points: list[Array]) -> Array:
    """How far the log density at each point is below that at the mode."""
    return likelihood(mode, 0).value - np.array([likelihood(x, 0).value for x in points])


@np.errstate(invalid="ignore")
def refine_for_tails(integrator: Integrator, fitted: SupportFit) -> SupportFit:
    """The fit on the coarsest Gaussian quadrature that the next finer one agrees with."""
    likelihood, solution, resolution = fitted
    problem, mode, context = likelihood.problem, solution.parameters, integrator.context
    ladder = [item for item in DENSE if item.smooth]
    if resolution not in ladder or problem.joint.latent or problem.rough:
        return fitted
    if not solution.converged or not (points := _tail_points(fitted)):
        return fitted
    falls, rng = _falls(likelihood, mode, points), context.rng("support")
    for finer in ladder[ladder.index(resolution) + 1 :]:
        if not affords(context, problem, integrator.options, finer):
            break
        likelihood = Likelihood(problem, finer.cover(problem, mode, rng))
        coarse, falls = falls, _falls(likelihood, mode, points)
        if not (np.abs(falls - coarse) > _TOLERANCE).any():
            break
        fitted = SupportFit(likelihood, solution, finer)
    return fitted
