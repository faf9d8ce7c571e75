"""What fitting needs of a model with random effects: its design, its refinement and its weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.effects.nuisance import Nuisance, predict_chances
from pmfi.errors import DataError
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution, place, points_needed
from pmfi.imputation.random_effects import LEVELS, GroupedLikelihood, rule
from pmfi.imputation.support import Support, ranges
from pmfi.methods.contract import FitContext
from pmfi.methods.imputer import Imputer
from pmfi.methods.options import FI
from pmfi.methods.refine.integration import Integrator, SupportFit
from pmfi.methods.refine.integration_error import Assessment, Errors, worst_shift
from pmfi.methods.refine.resolutions import Step, coarsest
from pmfi.model.prepared import ModelFrame
from pmfi.progress import ProgressCallback

_FEW_GROUPS = 15  # By convention, a variance from fewer clusters is too unsteady to trust.
_FINEST_POINTS = 3  # The last level of Gaussian quadrature for missing values.
_COARSE_STEPS = 15  # On points that will be placed again anyway.
_ALLOWANCE = 2.0  # The parameters may err this much more than the estimates.
_CHECKED_ROWS, _CHECKED_GROUPS = 1500, 30  # The least of each that shows a finer rule's effect.
_MOST_ROWS = 1e7  # Points times nodes, at which a pass takes about a minute.


def check_groups(model_frame: ModelFrame, sampling: Sampling) -> list[str]:
    """Raise unless a design suits any random effects. Gives the warnings."""
    if (name := model_frame.group) is None:
        return []
    assert sampling.cluster is not None
    group = np.unique(model_frame.table[name].values, return_inverse=True)[1]
    rows = sampling.weights > 0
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
    return [few] if count < _FEW_GROUPS else []


def _resolution(problem: Problem, level: int) -> Resolution:
    return coarsest(problem)._replace(level=min(level, _FINEST_POINTS))


def place_at_effects(
    near: GroupedLikelihood,
    parameters: Array,
    level: int,
    rng: np.random.Generator,
    units: Any = slice(None),
) -> GroupedLikelihood:
    """Some whole groups at a level, with their points placed at their effects' posterior means."""
    given = near.given(near.nodes(parameters).means)
    problem = replace(given.take(units), level=level)
    support = Support()
    if problem.missing:
        resolution = _resolution(given, level)
        space = resolution.space(problem, parameters, given.columns)
        support = place(space, problem.incomplete, resolution.smooth, rng)
    return GroupedLikelihood(problem, support).starting_as(near)


class GroupedIntegrator(Integrator):
    """Fits a model with random effects, whose one level sets its nodes and its points."""

    def first_fit(self, start: Array) -> SupportFit:
        """The fit on the coarsest rules."""
        problem, rng = self.problem, self.context.rng("support")
        if not problem.missing:
            found = self.maximise(GroupedLikelihood(problem, Support()), start, _COARSE_STEPS * 2)
            return found._replace(resolution=Resolution())
        support = _resolution(problem, 0).cover(problem, start, rng)
        rough = replace(self, options=replace(self.options, tolerance=0.5))
        near = rough.maximise(GroupedLikelihood(problem, support), start, _COARSE_STEPS)
        return self.refit(near, Step(Resolution()), rng)

    def refit(self, integrated: SupportFit, step: Step, rng: np.random.Generator) -> SupportFit:
        """The fit at another level."""
        (likelihood, solution, _), level = integrated, step.resolution.level
        assert isinstance(likelihood, GroupedLikelihood)
        finer = place_at_effects(likelihood, solution.parameters, level, rng)
        likelihood.release()
        steps = self.options.max_iterations
        steps = steps if level > 1 else min(steps, 2 * _COARSE_STEPS)
        found = self.maximise(finer, solution.parameters, steps)
        again = replace(found.solution, trace=solution.trace + found.solution.trace)
        return found._replace(solution=again, resolution=_resolution(finer.problem, level))

    @np.errstate(all="ignore")
    def measure_errors(
        self, integrated: SupportFit, found: Assessment, rng: np.random.Generator
    ) -> Errors:
        """How far the next level would move the estimates, or the parameters by their allowance."""
        likelihood, solution, _ = integrated
        assert isinstance(likelihood, GroupedLikelihood)
        groups, rows = len(likelihood.codes), len(likelihood.group)
        count = min(max(_CHECKED_GROUPS, _CHECKED_ROWS * groups // rows), groups)
        units = np.flatnonzero(np.isin(likelihood.group, rng.choice(groups, count, replace=False)))
        finer = place_at_effects(
            likelihood, solution.parameters, likelihood.problem.level + 1, rng, units
        )
        weights, errors = finer.problem.weights, []
        for moves, variances in found.moves(finer, units):
            totals = np.array([np.bincount(finer.group, line * weights) for line in moves])
            errors.append(worst_shift(np.ones(count), groups / count, 1.0, totals, variances))
        return Errors(max([errors[0], *(item / _ALLOWANCE for item in errors[1:])]))

    def next_step(self, integrated: SupportFit, errors: Errors, may_lag: bool) -> Step | None:
        """The next level, unless this one is accurate enough, the last, or too large."""
        is_accurate = not errors.estimates / self.aim(integrated) > self.slack
        if integrated.solution.converged and is_accurate:
            return None
        problem = integrated.likelihood.problem
        level, rows = problem.level + 1, len(problem.weights)
        if problem.missing:
            space = _resolution(problem, level).space(problem, np.zeros(0))
            rows += int(points_needed(space, problem.incomplete, True).sum())
        if level == LEVELS - 1:
            return None
        nodes = len(rule(len(problem.joint.latent), level)[1])
        return Step(Resolution(level)) if rows * nodes <= _MOST_ROWS else None


def choose_integrator(
    context: FitContext, problem: Problem, options: FI, report: ProgressCallback
) -> Integrator:
    """What fits a problem, with any random effects integrated out."""
    kind = GroupedIntegrator if problem.joint.latent else Integrator
    return kind(context, problem, options, report)


class GroupedImputer(Imputer):
    """Draws the random effects first. `effects` are the last ones, indexed (group, effect)."""

    def __init__(self, fitted: SupportFit, rng: np.random.Generator) -> None:
        super().__init__(fitted, rng)
        self.groups, self.effects = cast(GroupedLikelihood, fitted.likelihood), np.zeros((0, 0))

    def _can_keep_proposals(self) -> bool:
        return not self.problem.missing

    def __call__(self, parameters: Array) -> Array:
        self.effects = self.groups.draw(parameters, self.rng)
        self.problem = self.groups.given(self.effects)
        self.space = replace(self.space, problem=self.problem, parameters=parameters)
        return super().__call__(parameters)


def choose_imputer(fitted: SupportFit, rng: np.random.Generator) -> Imputer:
    """What draws a fit's missing values, with any random effects."""
    kind = GroupedImputer if isinstance(fitted.likelihood, GroupedLikelihood) else Imputer
    return kind(fitted, rng)


def average_chances(likelihood: Likelihood, nuisance: Nuisance, parameters: Array) -> Array | None:
    """With random effects, the propensities by (arm, long row) whose weights the estimators use.

    A row's chance of its own arm is one over the posterior mean of its inverse. That is the chance
    which the rest of the group's data would have given it.
    """
    if not isinstance(likelihood, GroupedLikelihood):
        return None
    joint, support = likelihood.problem.joint, likelihood.support
    counts = np.ones(len(likelihood.group), dtype=np.intp)
    counts[support.units] = support.counts
    firsts, arms = np.cumsum(counts) - counts, np.zeros(counts.sum(), dtype=np.intp)
    sums = np.zeros((joint.arms + 2, counts.sum()))
    for block, shares in likelihood.map_shares(parameters, lambda *pair: pair):
        each = counts[block.units]
        rows = ranges(firsts[block.units], each)
        arms[rows] = own = block.columns[joint.treatment].astype(np.intp)
        found = predict_chances(nuisance, joint, parameters, block.stored)
        found = np.nan_to_num(found, nan=1.0).clip(1e-300)
        lines = np.array([*found, 1 / found[own, np.arange(len(own))], np.ones(len(own))])
        sums += [np.bincount(rows, line * shares.clip(1e-300), len(arms)) for line in lines]
    inside, own = arms == np.arange(len(sums) - 2)[:, None], sums[-1] / sums[-2]
    others = sums[:-2] * ~inside
    return np.where(inside, own, others * (1 - own) / others.sum(axis=0).clip(1e-300))


def pool_chances(tables: Sequence[Array | None], problem: Problem) -> Array | None:
    """From MI's `chances` by table: each table's for an incomplete unit, and else one for all."""
    if tables[0] is None:
        return None
    chances = np.array(tables)  # Indexed (imputation, arm, unit).
    count, lacking = len(chances), np.isin(np.arange(len(problem.weights)), problem.incomplete)
    inside = problem.columns[problem.joint.treatment] == np.arange(chances.shape[1])[:, None]
    pooled = np.where(inside, 1 / np.mean(1 / chances, axis=0), chances.mean(axis=0))
    lines = np.where(lacking, chances, pooled / pooled.sum(axis=0)).transpose(1, 2, 0)
    return lines[:, lacking[:, None] | (np.arange(count) == 0)]
