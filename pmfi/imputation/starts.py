"""Starting values that need no complete cases."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.bounds import guess_within_bounds
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.shrinkage import ROUGH_STEPS, narrow_priors, tune, with_ridge
from pmfi.imputation.solvers import KINKED_START, Solution, newton
from pmfi.imputation.support import Support

_START_ROWS = 30_000  # A round number. A start need not be exact, so a longer table is thinned.
_RESTARTS = 6  # For a mixture: three on the unit scale, and three on the column's own.
_STAND_IN_WEIGHT = 0.01  # Enough to identify a term that complete rows cannot, and little more.
_TOLERANCE = 3e-3  # In standard errors. A little looser than the final fit's default.
# Round caps on Newton's steps. At a kink they never converge, so the cap there is lower.
_SMOOTH_STEPS, _KINKED_STEPS = 300, 60
_ROWS_EACH = 30  # With fewer complete rows for each parameter, noise is worse than stand-ins.
# A cell with one row gives a standard error near 1.5 logits. An empty one multiplies it by 1.6 at
# each step, soon past this many of the prior's standard deviations, which are 2.5 logits.
_RUNAWAY, _SEPARATING_STEPS = 2.0, 10
_UNINFORMED = 0.5  # Under a prior, an empty cell keeps this much of its standard deviation.


def starting_values(
    problem: Problem,
    filled: Columns,
    start: Array,
    every_row: set[str],
    steady: bool,
    done: Collection[str] = (),
) -> tuple[Problem, Array]:
    """Fit each factor alone to the rows that have its column.

    The problem comes back with a first choice of any shrinkage, and marked if it has kinks. If
    `steady`, its imputation models are steadied where they separate. The columns that are `done`
    keep their values in `start`, and their shrinkage.

    A row that lacks one of the factor's parents has a stand-in from `filled` and little weight,
    unless the column is in `every_row`. So this is close to a complete-case fit, yet needs none.
    """
    stride = -(-np.count_nonzero(problem.weights) // _START_ROWS)
    parameters, kinked, ridge = start, False, problem.joint.ridge.copy()
    steadied: list[int] = []
    settled = np.zeros(len(start), dtype=bool)
    settings = dict(problem.joint.settings)
    for name, factor in problem.joint.factors.items():
        if name in done:
            continue
        known = ~np.isnan(guess_within_bounds(problem.columns, name)) & (problem.weights > 0)
        if factor.skip is not None:
            known &= ~factor.skip.rows(problem.joint.inputs(filled))
        rows = np.flatnonzero(known)[::stride]
        weights = problem.weights[rows]
        lacking = [problem.missing[p][rows] for p in factor.parents if p in problem.missing]
        if lacking and name not in every_row:
            stood_in = np.any(lacking, axis=0)
            enough = np.sum(~stood_in) >= min(_ROWS_EACH * len(factor.parameters), len(rows) / 2)
            weights = np.where(stood_in & enough, _STAND_IN_WEIGHT * weights, weights)
        joint = problem.joint.only([name])
        read = {*factor.parents, name, joint.treatment}
        columns = {key: filled[key][rows] for key in read}
        free = problem.free & joint.in_use & ~settled
        if joint.latent:
            # Random effects are zero here, so their scales stay at their starts.
            state = Likelihood(
                replace(problem, joint=joint, columns=columns, weights=weights, prior=None),
                Support(),
            )(parameters, 1)
            free &= state.gradient != 0
        # A thinned table can lack a rare level, whose coefficient a prior keeps finite.
        prior: Literal["penalty"] | None = "penalty" if stride > 1 or problem.prior else None
        part = replace(
            problem, joint=joint, columns=columns, weights=weights, free=free, prior=prior
        )
        if not free.any() or not len(rows):
            continue
        if joint.shrunk:
            likelihood, parameters = tune(Likelihood(part, Support()), parameters, ROUGH_STEPS)
            part = likelihood.problem
            ridge[joint.in_use] = part.joint.ridge[joint.in_use]
        imputes = name in problem.missing and name not in (joint.treatment, joint.outcome)
        domain = factor.domain
        if imputes and steady and domain and domain.discrete and not domain.values:
            part, parameters, chosen = _steady(part, parameters)
            steadied, settings = [*steadied, *part.joint.steadied], settings | chosen
        starts = [parameters]
        if factor.distribution == "Mixture":
            # Components that start out equal tend to collapse into one.
            noise = np.random.default_rng(0).normal(size=(_RESTARTS, len(free))) * free
            starts += [
                *(parameters + noise[::2]),
                *(parameters + noise[1::2] * columns[name].std()),
            ]
        # Choosing the shrinkage has fitted a smooth factor well enough.
        if len(starts) > 1 or not (joint.shrunk and factor.smooth):
            fits = [fit_factor(part, guess, factor.smooth) for guess in starts]
            found = max(
                fits, key=lambda fit: (fit.converged, fit.trace[-1][0] if fit.trace else -np.inf)
            )
            parameters, kinked = found.parameters, kinked or not (factor.smooth or found.converged)
        if any(
            joint.in_use[x.parameters].any()
            for x in problem.joint.factors.values()
            if x is not factor
        ):
            # A later factor that shares a parameter, such as a covariance, may not identify it.
            settled |= Likelihood(replace(part, prior=None), Support())(parameters, 1).gradient != 0
    if steadied:
        problem = replace(
            problem, joint=replace(problem.joint, steadied=(*problem.joint.steadied, *steadied))
        )
        problem = replace(problem, joint=replace(problem.joint, settings=settings))
    if problem.joint.shrunk:
        problem = with_ridge(problem, ridge)
    return replace(problem, kinked=True) if kinked else problem, parameters


def borrow_start(
    problem: Problem, start: Array, other: Problem, fitted: Array
) -> tuple[Problem, Array, list[str]]:
    """Take from an `other` problem on the same table the start of each flexible model it shares.

    Returns the problem with their shrinkage, the start with their parameters, and their columns.
    """
    ridge, start, done = problem.joint.ridge.copy(), start.copy(), []
    for name in dict.fromkeys(group.column for group in other.joint.shrunk):
        own, same = problem.joint.factors[name], other.joint.factors[name]
        if same.smooth and _outline(problem, name) == _outline(other, name):
            start[own.parameters] = fitted[same.parameters]
            ridge[own.parameters] = other.joint.ridge[same.parameters]
            done.append(name)
    return with_ridge(problem, ridge) if done else problem, start, done


def _outline(problem: Problem, name: str) -> tuple[str, list[Any]]:
    """A column's distribution, and the names and shapes of its parameters."""
    factor, places = problem.joint.factors[name], problem.joint.layout.places
    read = factor.density.predictors.inputs
    return factor.distribution, [(key, shape) for key, (_, shape) in places.items() if key in read]


def _steady(problem: Problem, start: Array) -> tuple[Problem, Array, dict[Hashable, Array]]:
    """A discrete column's model, with priors if a coefficient runs to infinity, and their settings.

    Weak priors would keep it finite, yet free to turn a rare level into a class of the rows that
    the other models fit worst. So the observed values choose how far its slopes are shrunk.
    """
    joint = problem.joint
    [factor] = joint.factors.values()
    if not (factor.domain and factor.domain.absent):
        found = newton(
            Likelihood(problem, Support()), start, problem.free, _TOLERANCE, _SEPARATING_STEPS
        )
        if found.curvature is None:
            return problem, start, {}
        spread = (found.variances * joint.normals.marginal_precision)[joint.ridge == 0]
        if spread.max(initial=0.0) <= (_UNINFORMED if problem.prior else _RUNAWAY) ** 2:
            return problem, found.parameters, {}
    joint = replace(joint, steadied=(*np.flatnonzero(problem.free).tolist(),))
    chosen, start = narrow_priors(replace(problem, joint=joint), start)
    joint = replace(joint, settings={**joint.settings, **chosen})
    return replace(problem, joint=joint), start, chosen


def fit_factor(problem: Problem, start: Array, smooth: bool) -> Solution:
    """Fit one column's model to complete rows."""
    if not smooth:
        blunt = Likelihood(replace(problem, kinked=True), Support())
        start = newton(blunt, start, problem.free, KINKED_START, ROUGH_STEPS).parameters
    steps = _SMOOTH_STEPS if smooth else _KINKED_STEPS
    return newton(Likelihood(problem, Support()), start, problem.free, _TOLERANCE, steps)
