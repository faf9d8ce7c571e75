"""Fractional imputation. A table with nothing missing is the case of one point for each unit."""

from dataclasses import dataclass

import numpy as np

from pmfi.effects.resampling import Resampling, resample
from pmfi.effects.sandwich import Estimates
from pmfi.effects.totals import Target
from pmfi.imputation.completed import Kind
from pmfi.imputation.likelihood import Problem
from pmfi.methods import analysis
from pmfi.methods.analysis import Outcome, Task
from pmfi.methods.draws import drawn_support
from pmfi.methods.integration import Integrated, Integrator, inaccuracy
from pmfi.methods.options import FI, Draws
from pmfi.model.bound import Bound
from pmfi.progress import Report


@dataclass(frozen=True)
class _Fractional:
    task: Task
    options: FI
    integrated: Integrated

    def estimate(self, target: Target, resampling: Resampling | None, report: Report) -> Estimates:
        integrator = Integrator(self.task, self.integrated.likelihood.problem, self.options, report)
        (likelihood, solution, _), sandwich, error = integrator.refined(self.integrated, target)
        estimates = sandwich.estimates(error, inaccuracy(error, self.options))
        if resampling is None:
            return estimates
        plan = resampling.plan(self.task.sampling, self.task.stream("resampling"))
        sources = [lambda: (likelihood, solution.parameters)]
        return resample(estimates, sources, target, plan, resampling.workers, report)


def fractional(task: Task, options: FI, report: Report) -> Outcome:
    """Fit by fractional imputation."""
    return maximise(task, task.reading.bind(task.missingness), options, report)


def maximise(task: Task, bound: Bound, options: FI, report: Report) -> Outcome:
    """Maximise a bound model's observed-data likelihood, and estimate the main effects."""
    if not options.priors:
        analysis.require_identified(bound)
    weights, target = task.sampling.weights, analysis.main_target(bound)
    problem = Problem(
        bound.joint, bound.columns, weights, bound.free, "penalty" if options.priors else None
    )
    integrator = Integrator(task, problem, options, report)
    kind: Kind = "quadrature" if problem.missing else "none"
    if options.draws is None or not problem.missing:
        integrator.require_room()
        assessed = integrator.fit(analysis.first_guess(problem, bound), target)
    else:
        if not isinstance(options.draws, Draws):
            needed = options.draws * len(problem.incomplete) * len(problem.missing)
            task.limits.require_points(needed, "Use fewer draws, or the default support")
        kind, start = "draws", analysis.first_guess(problem, bound)
        support = drawn_support(task, problem, options, start)
        integrated = integrator.solve(support, start, options.max_iterations, equal=True)
        assessed = integrator.refined(integrated, target)
    (likelihood, solution, _), sandwich, error = assessed
    parameters, warnings = analysis.describe_maximum(bound, solution, sandwich)
    effects = sandwich.estimates(error)
    support = likelihood.support
    fractional_weights = (
        likelihood.fractional_weights(solution.parameters) if problem.missing else np.zeros(0)
    )
    return Outcome(
        bound,
        _Fractional(task, options, assessed.integrated),
        effects,
        kind,
        support,
        fractional_weights,
        solution,
        parameters,
        warnings + inaccuracy(error, options),
        details={"integration_error": error, "points": len(support.log_base)},
    )
