"""Choose how far to shrink each group of coefficients, by the groups' marginal likelihood."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from pmfi.arrays import Array
from pmfi.imputation.curvature import is_positive_definite
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.solvers import Solution, maximise, polish, roughly_maximise
from pmfi.imputation.support import Support

_STRONGEST = 1e8  # Times the widest prior's precision. A group is then as good as absent.
# An outcome with next to no noise gives every group this many times that precision from the data,
# which the cap above would hardly shrink. The cap is then so many times the data's own.
_NOISELESS, _BEYOND_DATA = 1e7, 1e3
_SETTLED = 0.05  # A change in any group's effective number of parameters that does not matter.
_UPDATES = 40  # A round cap. An unsettled shrinkage is still a usable one.
_LEAST_EFFECTIVE = 1e-12  # Rounding must not make an effective number of parameters negative.
_NEGLIGIBLE = 0.01  # Times the widest prior's precision, which is always added.
ROUGHLY = 0.3  # Standard errors. A fit that only serves to choose the shrinkage may stop here.
ROUGH_STEPS = 100  # A round cap on the Newton steps of such a fit: half of the default.


def best_ridge(
    information: Array, estimate: Array, ridge: Array, least: Array, groups: Sequence[Array]
) -> Array:
    """A multiple of `least` for each group, by the updates of Fellner and Schall.

    `estimate` maximises a quadratic whose `information` includes the present `ridge`.
    """
    shrunk = np.concatenate(groups)
    rest = np.setdiff1d(np.arange(len(estimate)), shrunk)
    inner = information[np.ix_(shrunk, shrunk)]
    if len(rest):
        across = information[np.ix_(rest, shrunk)]
        inner = inner - across.T @ np.linalg.solve(information[np.ix_(rest, rest)], across)
    # In these units the widest prior is standard normal.
    root = np.sqrt(least[shrunk])
    pull = inner @ estimate[shrunk] / root
    data = _semidefinite((inner - np.diag(ridge[shrunk])) / root / root[:, None])
    owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    # The search starts with each group half shrunk, from where it can go either way.
    factors = np.bincount(owner, np.diag(data)) / np.bincount(owner)
    is_noiseless = factors.min() > _NOISELESS
    strongest = _BEYOND_DATA * factors.max() if is_noiseless else _STRONGEST
    factors = factors.clip(1, strongest)
    earlier = np.full(len(groups), np.inf)
    for _ in range(_UPDATES):
        # (data + factors)⁻¹ = Wᵀ W, with W the inverse of its Cholesky factor.
        lower = data.copy(order="F")  # LAPACK then works in place.
        lower[np.diag_indices_from(lower)] += factors[owner]
        lower, failed = lapack.dpotrf(lower, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The shrunk terms' information is not positive definite.")
        whitening = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        variances = np.einsum("ij,ij->j", whitening, whitening)
        effective = np.bincount(owner, 1 - factors[owner] * variances).clip(_LEAST_EFFECTIVE)
        squares = np.bincount(owner, np.square(whitening @ pull @ whitening)).clip(1e-300)
        factors = (effective / squares).clip(1, strongest)
        if np.abs(effective - earlier).max() < _SETTLED:
            break
        earlier = effective
    chosen = ridge.copy()
    chosen[shrunk] = least[shrunk] * factors[owner]
    return chosen


def _semidefinite(matrix: Array) -> Array:
    """The matrix without its negative eigenvalues, unless those are negligible beside one."""
    if is_positive_definite(matrix + _NEGLIGIBLE * np.eye(len(matrix))):
        return matrix
    sizes, turns = np.linalg.eigh(matrix)
    return (turns * sizes.clip(0)) @ turns.T


def with_ridge(problem: Problem, ridge: Array) -> Problem:
    """The problem with these precisions written into its graph's priors."""
    joint = problem.joint
    chosen = {group.sd: ridge[group.positions] ** -0.5 for group in joint.shrunk}
    return replace(problem, joint=replace(joint, settings={**joint.settings, **chosen}))


def retune(likelihood: Likelihood, solution: Solution) -> Likelihood:
    """The likelihood under the shrinkage that suits its curvature at `solution`."""
    problem, curvature = likelihood.problem, solution.curvature
    if curvature is None:
        return likelihood
    joint, information = problem.joint, curvature.information
    ridge = joint.ridge.copy()
    least = np.zeros(len(problem.free))
    every = np.arange(len(problem.free))
    for group in joint.shrunk:
        least[group.positions] = group.widest**-2.0
    places = np.cumsum(problem.free) - 1
    for name, factor in joint.factors.items():
        own = np.sort(factor.parameters[problem.free[factor.parameters]])
        groups = [
            np.searchsorted(own, every[g.positions]) for g in joint.shrunk if g.column == name
        ]
        if groups:
            part = information[np.ix_(places[own], places[own])]
            ridge[own] = best_ridge(part, solution.parameters[own], ridge[own], least[own], groups)
    return likelihood.under(with_ridge(problem, ridge))


def retune_and_maximise(
    likelihood: Likelihood, solution: Solution, tolerance: float, steps: int, rough: bool
) -> tuple[Likelihood, Solution]:
    """The likelihood after `retune`, and its maximum, by gradients if the old curvature serves."""
    if solution.curvature is None:
        return likelihood, solution
    before, likelihood = likelihood.problem.joint.ridge, retune(likelihood, solution)
    change = likelihood.problem.joint.ridge - before
    curvature = solution.curvature.with_ridge(change)
    # One Newton step allows for the new priors, and needs no pass over the rows.
    pull = curvature.root.T @ (change * solution.parameters)
    start = solution.parameters - curvature.root @ pull
    near = replace(solution, parameters=start, curvature=curvature)
    found = polish(likelihood, near, tolerance, rough)
    return likelihood, found or maximise(likelihood, solution.parameters, tolerance, steps, 2)


def tune(likelihood: Likelihood, start: Array, steps: int) -> tuple[Likelihood, Array]:
    """The likelihood with its shrinkage chosen, and parameters near its maximum."""
    for _ in range(2):
        solution = roughly_maximise(likelihood, start, ROUGHLY, steps)
        likelihood, solution = retune_and_maximise(likelihood, solution, ROUGHLY, steps, True)
        start = solution.parameters
    return likelihood, start


def narrow_priors(problem: Problem, start: Array) -> tuple[dict[Hashable, Array], Array]:
    """Settings that scale all of one column's shrinkable priors alike, and a fit under them."""
    [name] = problem.joint.factors
    groups = [group for group in problem.joint.shrinkable if group.column == name]
    free, least = problem.free, problem.joint.normals.precision
    slopes = np.zeros(len(free), dtype=bool)
    for group in groups:
        slopes[group.positions] = True
    chosen: dict[Hashable, Array] = {}
    likelihood = Likelihood(problem, Support())
    for _ in range(2 if (slopes & free).any() else 0):
        solution = maximise(likelihood, start, ROUGHLY, ROUGH_STEPS)
        joint = likelihood.problem.joint
        if solution.curvature is None:
            break
        start, ridge = solution.parameters, joint.normals.precision.copy()
        information, stated = solution.curvature.information, start[free]
        if any(free[item.positions].any() for item in joint.couplings):
            coupling = joint.normals.matrix[np.ix_(free, free)]
            inverse = np.linalg.inv(coupling)
            information, stated = inverse.T @ information @ inverse, coupling @ stated
        together = [np.flatnonzero(slopes[free])]
        ridge[free] = best_ridge(information, stated, ridge[free], least[free], together)
        chosen = {group.sd: ridge[group.positions] ** -0.5 for group in groups}
        joint = replace(joint, settings={**joint.settings, **chosen})
        likelihood = likelihood.under(replace(problem, joint=joint))
    return chosen, start


def effective_shares(problem: Problem, solution: Solution) -> Array:
    """For each parameter, the share of a free one that any shrinkage leaves it."""
    return (1 - problem.joint.ridge * solution.variances).clip(0)


def effective_parameters(problem: Problem, solution: Solution) -> dict[str, float]:
    """For each column, how many free parameters its model's shrunk terms amount to."""
    joint, shares = problem.joint, effective_shares(problem, solution)
    found = dict.fromkeys((group.column for group in joint.shrunk), 0.0)
    for group in joint.shrunk:
        found[group.column] += float(shares[group.positions].sum())
    return found
