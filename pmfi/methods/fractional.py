"""Fractional imputation. A table with nothing missing is the case of one point for each unit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmfi.arrays import Array
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.nuisance import keep_nuisance_models
from pmfi.effects.resampling import Resampling, refit, resample
from pmfi.effects.sandwich import Estimates
from pmfi.effects.totals import Target
from pmfi.imputation.completed import SupportKind
from pmfi.methods import contract, random_effects
from pmfi.methods.contract import FitContext, FittedImputer, MethodResult
from pmfi.methods.maximum import DependentEstimates, describe_steadying, inspect_maximum
from pmfi.methods.options import FI
from pmfi.methods.random_effects import choose_integrator
from pmfi.methods.refine.draws import draw_support
from pmfi.methods.refine.integration import Integrator, SupportFit
from pmfi.methods.refine.integration_error import inaccuracy
from pmfi.methods.refine.resolutions import more_room, require_room
from pmfi.model.prepared import PreparedModel
from pmfi.progress import ProgressCallback


@dataclass(frozen=True)
class FractionalFit:
    """A fitted support, which is refined for any target that needs it."""

    context: FitContext
    options: FI
    integrated: SupportFit

    def integrator(self, report: ProgressCallback) -> Integrator:
        """What fits this problem on other supports."""
        problem = self.integrated.likelihood.problem
        return choose_integrator(self.context, problem, self.options, report)

    def estimate(
        self, target: Target, resampling: Resampling | None, report: ProgressCallback
    ) -> Estimates:
        """Estimate on a support that is fine enough for the target."""
        integrator = self.integrator(report)
        assessed = integrator.refine(self.integrated, integrator.sandwich(target))
        (likelihood, solution, _), sandwich, error = assessed
        remedy = more_room(self.context, likelihood.problem, self.options)
        warnings = inaccuracy(error, self.options, remedy)
        if self.integrated.solution.converged and not solution.converged:
            warnings.append(
                "This estimate needs a finer support, on which the fit did not converge, so do not "
                "use it. Simplify the model, or use pmfi.FI(priors=True)."
            )
        estimates = sandwich.estimates(error, warnings)
        if resampling is None:
            return estimates
        plan = resampling.plan(self.context.sampling, self.context.stream("resampling"))
        sources = [lambda: partial(refit, likelihood, self.context.nuisance, solution.parameters)]
        return resample(estimates, sources, target, plan, resampling, report)


def fit_fractional(context: FitContext, options: FI, report: ProgressCallback) -> MethodResult:
    """Fit by fractional imputation."""
    return fit_prepared(context, context.model_frame.prepare(context.missingness), options, report)


def fit_prepared(
    context: FitContext, prepared: PreparedModel, options: FI, report: ProgressCallback
) -> MethodResult:
    """Maximise a bound model's observed-data likelihood, and estimate the main effects."""
    prepared = context.mark_weighted(prepared)
    if not options.priors and context.learners is None:
        contract.require_identified(prepared)
    problem = context.pose(prepared, options.priors)
    require_room(context, problem, options)
    problem, start = contract.first_guess(problem, prepared)
    target = contract.main_target(context, replace(prepared, joint=problem.joint))
    integrator = choose_integrator(context, problem, options, report)
    kind: SupportKind = "quadrature" if problem.missing else "none"
    if context.learners is not None:
        return _fit_learners(integrator, prepared, start, target)
    if options.draws is None or not problem.missing:
        assessed = integrator.fit(start, integrator.sandwich(target))
    else:
        kind, support = "draws", draw_support(context, problem, options, start)
        integrated = integrator.solve(support, start, options.max_iterations, equal=True)
        assessed = integrator.refine(integrator.retune(integrated), integrator.sandwich(target))
    (likelihood, solution, _), sandwich, error = assessed
    prepared = replace(prepared, joint=likelihood.problem.joint)
    values, jacobian = prepared.joint.reported(solution.parameters)
    with np.errstate(all="ignore"):
        covariance = jacobian @ sandwich.parameter_covariance @ jacobian.T
    effects, df = sandwich.estimates(error), context.sampling.degrees_of_freedom
    dependent = DependentEstimates(likelihood, context.nuisance, target, effects)
    faults = inspect_maximum(prepared, solution, jacobian, dependent)
    parameters = contract.describe_maximum(prepared, values, jacobian, covariance, faults, df)
    notes = [*faults.notes, *contract.kink_notes(problem)]
    support, weights = likelihood.support, sandwich.linearisation.fractional_weights
    imputed, models = None, keep_nuisance_models(likelihood.problem)
    if contract.is_checkable(problem):
        influence = contract.leading_influence(target, models, solution, sandwich)
        scores = sandwich.linearisation.scores
        imputed = FittedImputer(*assessed.integrated, weights, models, scores, influence)
    return MethodResult(
        prepared,
        FractionalFit(context, options, assessed.integrated),
        target,
        effects,
        kind,
        support,
        weights,
        solution,
        parameters,
        faults.warnings + inaccuracy(error, options, more_room(context, problem, options)),
        notes,
        details={"integration_error": error, "points": len(support.log_base)},
        imputed=imputed,
        remarks=describe_steadying(prepared)
        + contract.describe_shrinkage(likelihood.problem, solution),
        chances=random_effects.average_chances(likelihood, context.nuisance, solution.parameters),
    )


def _fit_learners(
    integrator: Integrator, prepared: PreparedModel, start: Array, target: ArmMeans
) -> MethodResult:
    """Learn from a table with no gap that a seen value could correct.

    It may have values that are known by their bounds, which keep the graph's weights.
    """
    from pmfi.methods.learned.summary import add_learning
    from pmfi.methods.learned.training import train_learners

    first, options = integrator.first_fit(start), integrator.options
    parameters, problem = first.solution.parameters, first.likelihood.problem
    context = train_learners(integrator.context, first.likelihood, parameters, integrator.report)
    integrator = replace(integrator, context=context, problem=problem)
    integrated, sandwich, error = integrator.refine(first, integrator.sandwich(target))
    likelihood, solution, _ = integrated
    faults = [] if solution.converged else inspect_maximum(prepared, solution, np.zeros(0)).warnings
    result = MethodResult(
        replace(prepared, joint=problem.joint),
        FractionalFit(context, options, integrated),
        target,
        sandwich.estimates(error),
        "quadrature" if problem.missing else "none",
        likelihood.support,
        sandwich.linearisation.fractional_weights,
        solution,
        contract.no_parameters(),
        faults + inaccuracy(error, options, more_room(context, problem, options)),
        details={"integration_error": error, "points": len(likelihood.support.log_base)},
    )
    return add_learning(result, likelihood)
