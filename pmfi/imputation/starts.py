"""Starting values that need no complete cases."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.shrinkage import tuned, with_ridge
from pmfi.imputation.solvers import Solution, newton
from pmfi.imputation.support import Support

_START_ROWS = 30_000
_RESTARTS = 6


def starting_values(
    problem: Problem, filled: Columns, start: Array, every_row: set[str]
) -> tuple[Problem, Array]:
    """Fit each factor alone to the rows that have its column.

    The problem comes back with a first choice of any shrinkage, and marked if it has kinks.

    A row that lacks one of the factor's parents has a stand-in from `filled` and little weight,
    unless the column is in `every_row`. So this is close to a complete-case fit, yet needs none.
    """
    stride = -(-len(problem.weights) // _START_ROWS)
    parameters, kinked, ridge = start, False, problem.joint.ridge.copy()
    for name, factor in problem.joint.factors.items():
        rows = np.flatnonzero(~np.isnan(problem.columns[name]))[::stride]
        weights = problem.weights[rows]
        lacking = [problem.missing[p][rows] for p in factor.parents if p in problem.missing]
        if lacking and name not in every_row:
            weights = np.where(np.any(lacking, axis=0), 0.01 * weights, weights)
        joint = problem.joint.only([name])
        read = {*factor.parents, name, joint.treatment}
        columns = {key: filled[key][rows] for key in read}
        free = problem.free & joint.in_use
        # A thinned table can lack a rare level, whose coefficient a prior keeps finite.
        prior: Any = "penalty" if stride > 1 or problem.prior else None
        part = replace(
            problem, joint=joint, columns=columns, weights=weights, free=free, prior=prior
        )
        if not free.any():
            continue
        if joint.shrunk:
            likelihood, parameters = tuned(Likelihood(part, Support()), parameters, 100)
            part = likelihood.problem
            ridge[joint.in_use] = part.joint.ridge[joint.in_use]
        starts = [parameters]
        if factor.distribution == "Mixture":
            # Components that start out equal tend to collapse into one.
            noise = np.random.default_rng(0).normal(size=(_RESTARTS, len(free))) * free
            starts += [
                *(parameters + noise[::2]),
                *(parameters + noise[1::2] * columns[name].std()),
            ]
        fits = [_fit_factor(part, guess, factor.smooth) for guess in starts]
        found = max(
            fits, key=lambda fit: (fit.converged, fit.trace[-1][0] if fit.trace else -np.inf)
        )
        parameters, kinked = found.parameters, kinked or not (factor.smooth or found.converged)
    if problem.joint.shrunk:
        problem = with_ridge(problem, ridge)
    return replace(problem, kinked=True) if kinked else problem, parameters


def _fit_factor(problem: Problem, start: Array, smooth: bool) -> Solution:
    if not smooth:
        blunt = Likelihood(replace(problem, kinked=True), Support())
        start = newton(blunt, start, problem.free, 0.5, 100).parameters
    return newton(Likelihood(problem, Support()), start, problem.free, 3e-3, 300 if smooth else 60)
