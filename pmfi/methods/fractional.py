"""Fractional imputation. A table with nothing missing is the case of one point for each unit."""

from dataclasses import dataclass

from pmfi.effects.resampling import Resampling, resample
from pmfi.effects.sandwich import Estimates
from pmfi.effects.totals import Target
from pmfi.imputation.completed import Kind
from pmfi.imputation.likelihood import Problem
from pmfi.methods import analysis
from pmfi.methods.analysis import Outcome, Task
from pmfi.methods.draws import drawn_support
from pmfi.methods.integration import Integrated, Integrator, inaccuracy, require_room
from pmfi.methods.options import FI
from pmfi.model.bound import Bound
from pmfi.progress import Report


@dataclass(frozen=True)
class Fractional:
    """A fitted support, which is refined for any target that needs it."""

    task: Task
    options: FI
    integrated: Integrated

    def integrator(self, report: Report) -> Integrator:
        """What fits this problem on other supports."""
        return Integrator(self.task, self.integrated.likelihood.problem, self.options, report)

    def estimate(self, target: Target, resampling: Resampling | None, report: Report) -> Estimates:
        """Estimate on a support that is fine enough for the target."""
        assessed = self.integrator(report).refined(self.integrated, target)
        (likelihood, solution, _), sandwich, error = assessed
        warnings = inaccuracy(error, self.options)
        if self.integrated.solution.converged and not solution.converged:
            warnings.append(
                "This estimate needs a finer support, on which the fit did not converge, so do not "
                "use it. Simplify the model, or use pmfi.FI(priors=True)."
            )
        estimates = sandwich.estimates(error, warnings)
        if resampling is None:
            return estimates
        plan = resampling.plan(self.task.sampling, self.task.stream("resampling"))
        sources = [lambda: (likelihood, solution.parameters)]
        return resample(estimates, sources, target, plan, resampling.workers, report)


def fractional(task: Task, options: FI, report: Report) -> Outcome:
    """Fit by fractional imputation."""
    return fit_bound(task, task.reading.bind(task.missingness), options, report)


def fit_bound(task: Task, bound: Bound, options: FI, report: Report) -> Outcome:
    """Maximise a bound model's observed-data likelihood, and estimate the main effects."""
    if not options.priors:
        analysis.require_identified(bound)
    weights, target = task.sampling.weights, analysis.main_target(bound)
    problem = Problem(
        bound.joint, bound.columns, weights, bound.free, "penalty" if options.priors else None
    )
    require_room(task, problem, options)
    problem, start = analysis.first_guess(problem, bound)
    integrator = Integrator(task, problem, options, report)
    kind: Kind = "quadrature" if problem.missing else "none"
    if options.draws is None or not problem.missing:
        assessed = integrator.fit(start, target)
    else:
        kind, support = "draws", drawn_support(task, problem, options, start)
        integrated = integrator.solve(support, start, options.max_iterations, equal=True)
        assessed = integrator.refined(integrated, target)
    (likelihood, solution, _), sandwich, error = assessed
    parameters, warnings = analysis.describe_maximum(bound, solution, sandwich)
    effects = sandwich.estimates(error)
    support = likelihood.support

    return Outcome(
        bound,
        Fractional(task, options, assessed.integrated),
        effects,
        kind,
        support,
        sandwich.linearisation.fractional_weights,
        solution,
        parameters,
        warnings + inaccuracy(error, options),
        analysis.kink_notes(problem),
        details={"integration_error": error, "points": len(support.log_base)},
    )
