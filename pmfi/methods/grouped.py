"""What fitting needs of a model with random effects: its design, its refinement and its weights."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.effects.nuisance import Nuisance
from pmfi.errors import DataError, OptionError
from pmfi.imputation.groups import LEVELS, Grouped, rule
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution, place, points_needed
from pmfi.imputation.support import Support
from pmfi.methods.integration_error import Assessment, Errors, worst_shift
from pmfi.methods.options import FI, MI
from pmfi.methods.resolutions import coarsest
from pmfi.model.prepared import ModelFrame

if TYPE_CHECKING:
    from pmfi.methods.integration import Integrated, Integrator

_FEW_GROUPS = 15  # By convention, a variance from fewer clusters is too unsteady to trust.
_FINEST_POINTS = 3  # The last level of Gaussian quadrature for missing values.
_COARSE_STEPS = 15  # On points that will be placed again anyway.
_ALLOWANCE = 2.0  # The parameters may err this much more than the estimates.
_CHECKED_ROWS, _CHECKED_GROUPS = 1500, 30  # The least of each that shows a finer rule's effect.
_MOST_ROWS = 1e7  # Points times nodes, at which a pass takes about a minute.


def require_suited(
    model_frame: ModelFrame, options: FI | MI | None, sampling: Sampling
) -> list[str]:
    """Raise unless a method and a design suit any random effects. Gives the warnings."""
    if (name := model_frame.group) is None:
        return []
    if options is not None and options.robust:
        raise OptionError(
            "The robust methods correct row by row, and random effects tie rows together. Use "
            f"method='fi' or 'mi', or state no random effects and pass Design(cluster={name!r})."
        )
    if isinstance(options, FI) and (options.draws is not None or options.algorithm == "em"):
        raise OptionError("Random effects need FI's own points and Newton's method. Use pmfi.FI().")
    assert sampling.cluster is not None
    group, rows = (
        np.unique(model_frame.table[name].values, return_inverse=True)[1],
        sampling.weights > 0,
    )
    count = len(np.unique(group[rows]))
    for values, fault in (
        (
            sampling.cluster,
            "lie in several of the design's clusters or strata. Name larger ones",
        ),
        (
            sampling.weights,
            "have different weights, and a random effect needs one for the whole group. Drop it, "
            "and use Design(cluster=)",
        ),
    ):
        if len(np.unique([group[rows], values[rows]], axis=1).T) > count:
            raise DataError(f"Some rows with the same {name!r} {fault}.")
    few = (
        f"{name!r} has only {count} groups. They are the independent units, so the standard errors "
        f"cannot be trusted. Write C({name}) in place of the random effects."
    )
    return [few] * (count < _FEW_GROUPS)


def _resolution(problem: Problem, level: int) -> Resolution:
    return coarsest(problem)._replace(level=min(level, _FINEST_POINTS))


def placed(
    near: Grouped, parameters: Array, level: int, units: Array, rng: np.random.Generator
) -> Grouped:
    """Some whole groups at a level, with their points placed at their effects' posterior means."""
    given = near.given(near.nodes(parameters).means)
    columns = {name: values[units] for name, values in given.columns.items()}
    problem = replace(given, columns=columns, weights=given.weights[units], level=level)
    support = Support()
    if problem.missing:
        resolution = _resolution(given, level)
        space = resolution.space(problem, parameters, given.columns)
        support = place(space, problem.incomplete, resolution.smooth, rng)
    return Grouped(problem, support).starting_as(near)


def first_fit(integrator: "Integrator", start: Array, rng: np.random.Generator) -> "Integrated":
    """The fit on the coarsest rules."""
    problem, support = integrator.problem, Support()
    if not problem.missing:
        found = integrator.maximised(Grouped(problem, support), start, _COARSE_STEPS * 2)
        return found._replace(resolution=Resolution())
    resolution = _resolution(problem, 0)
    support = place(resolution.space(problem, start), problem.incomplete, resolution.smooth, rng)
    rough = replace(integrator, options=replace(integrator.options, tolerance=0.5))
    return refit(
        integrator, rough.maximised(Grouped(problem, support), start, _COARSE_STEPS), 0, rng
    )


def refit(
    integrator: "Integrator", fitted: "Integrated", level: int, rng: np.random.Generator
) -> "Integrated":
    """The fit at another level."""
    likelihood, solution, _ = fitted
    assert isinstance(likelihood, Grouped)
    finer = placed(likelihood, solution.parameters, level, np.arange(len(likelihood.group)), rng)
    likelihood.release()
    steps = integrator.options.max_iterations
    found = integrator.maximised(
        finer, solution.parameters, steps if level > 1 else min(steps, 2 * _COARSE_STEPS)
    )
    again = replace(found.solution, trace=solution.trace + found.solution.trace)
    return found._replace(solution=again, resolution=_resolution(finer.problem, level))


def _finer_sample(
    likelihood: Grouped, parameters: Array, rng: np.random.Generator
) -> tuple[Grouped, Array]:
    """A sample of the groups at the next level, and the positions of their units."""
    groups, rows = len(likelihood.codes), len(likelihood.group)
    count = min(max(_CHECKED_GROUPS, _CHECKED_ROWS * groups // rows), groups)
    units = np.flatnonzero(np.isin(likelihood.group, rng.choice(groups, count, replace=False)))
    return placed(likelihood, parameters, likelihood.problem.level + 1, units, rng), units


@np.errstate(all="ignore")
def integration_errors(
    likelihood: Grouped, parameters: Array, found: Assessment, rng: np.random.Generator
) -> Errors:
    """How far the next level would move the estimates, or the parameters by their allowance."""
    finer, units = _finer_sample(likelihood, parameters, rng)
    weights, expansion = finer.problem.weights, len(likelihood.codes) / len(finer.codes)
    errors = []
    for moves, variances in found.moves(finer, units):
        totals = np.array([np.bincount(finer.group, line * weights) for line in moves])
        errors.append(worst_shift(np.ones(len(finer.codes)), expansion, 1.0, totals, variances))
    return Errors(max([errors[0], *(item / _ALLOWANCE for item in errors[1:])]))


def finer_resolutions(problem: Problem) -> list[Resolution]:
    """The next level, unless that is the last or too large."""
    level, rows = problem.level + 1, len(problem.weights)
    if problem.missing:
        space = _resolution(problem, level).space(problem, np.zeros(0))
        rows += int(points_needed(space, problem.incomplete, True).sum())
    if level == LEVELS - 1 or rows * len(rule(len(problem.joint.latent), level)[1]) > _MOST_ROWS:
        return []
    return [Resolution(level)]


def chances(likelihood: Likelihood, parameters: Array) -> Array | None:
    """With random effects, the propensities by (arm, long row) whose weights the estimators use.

    A row's chance of its own arm is one over the posterior mean of its inverse. That is the chance
    which the rest of the group's data would have given it.
    """
    if not isinstance(likelihood, Grouped):
        return None
    nuisance, support = Nuisance(likelihood.problem.joint, parameters), likelihood.support
    counts = np.ones(len(likelihood.group), dtype=np.intp)
    counts[support.units] = support.counts
    firsts, arms = np.cumsum(counts) - counts, np.zeros(counts.sum(), dtype=np.intp)
    sums = np.zeros((nuisance.joint.arms + 2, counts.sum()))
    for block, shares in likelihood.map_shares(parameters, lambda *pair: pair):
        each = counts[block.units]
        rows = np.repeat(firsts[block.units] - (np.cumsum(each) - each), each) + np.arange(
            each.sum()
        )
        arms[rows] = own = block.columns[nuisance.joint.treatment].astype(np.intp)
        found = np.nan_to_num(nuisance.propensities(block.stored), nan=1.0).clip(1e-300)
        lines = np.array([*found, 1 / found[own, np.arange(len(own))], np.ones(len(own))])
        sums += [np.bincount(rows, line * shares.clip(1e-300), len(arms)) for line in lines]
    inside, own = arms == np.arange(len(sums) - 2)[:, None], sums[-1] / sums[-2]
    others = sums[:-2] * ~inside
    return np.where(inside, own, others * (1 - own) / others.sum(axis=0).clip(1e-300))
