"""Proper multiple imputation: draw parameters, then missing values, then analyse each table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from pmfi.arrays import Array, Columns
from pmfi.effects.contrasts import Quantities
from pmfi.effects.estimators import population
from pmfi.effects.nuisance import (
    Nuisance,
    nuisance_problem,
)
from pmfi.effects.resampling import Refit, Resampling, refit, resample
from pmfi.effects.sandwich import Estimates, Sandwich
from pmfi.effects.totals import Target
from pmfi.errors import ModelError, OptionError
from pmfi.graph.jet import value_of
from pmfi.imputation.groups import likelihood_of
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.solvers import Solution, maximise
from pmfi.imputation.support import Support
from pmfi.methods import analysis, grouped
from pmfi.methods.analysis import FitContext, Imputed, MethodResult
from pmfi.methods.imputer import Imputer, filled_in
from pmfi.methods.integration import Integrated, Integrator
from pmfi.methods.maximum import Dependent, inspect_maximum
from pmfi.methods.options import FI, MI
from pmfi.methods.posterior_support import refine_for_tails
from pmfi.methods.resolutions import require_room
from pmfi.methods.robust import require_at_random
from pmfi.methods.sampling import describe_posterior, sample
from pmfi.model.prepared import PreparedModel
from pmfi.progress import ProgressCallback

_INTEGRATION = FI(integration_tolerance=0.1)  # About the Monte Carlo error of the posterior's mean.
_TOLERANCE = 0.02  # Of each completed table's fit, whose last Newton step is still taken.


def _table(problem: Problem, imputation: Array) -> Likelihood:
    return likelihood_of(replace(problem, columns=filled_in(problem, imputation)), Support())


def _source(problem: Problem, imputation: Array, parameters: Array) -> Refit:
    return partial(refit, _table(problem, imputation), parameters)


@dataclass(frozen=True)
class Multiple:
    """The imputations, each with the treatment and outcome models fitted to its table."""

    context: FitContext
    prepared: PreparedModel
    fitted: Integrated
    draws: Array
    problem: Problem
    imputations: list[Array]
    solutions: list[Solution]
    statistics: dict[str, Array]

    def estimate(
        self, target: Target, resampling: Resampling | None, report: ProgressCallback
    ) -> Estimates:
        """Estimate within each completed table."""
        sources = [
            partial(_source, self.problem, imputation, solution.parameters)
            for imputation, solution in zip(self.imputations, self.solutions, strict=True)
        ]
        parts = []
        for imputation, solution in zip(self.imputations, self.solutions, strict=True):
            table = _table(self.problem, imputation)
            parts.append(Sandwich.of(table, solution, target, self.context.sampling).estimates())
            report("Analysing imputations", len(parts), len(sources))
        estimates = _stacked(parts)
        if resampling is None:
            return estimates
        plan = resampling.plan(self.context.sampling, self.context.stream("resampling"))
        return resample(estimates, sources, target, plan, resampling, report)

    def g_formula(self, estimand: str, treated: int | None, report: ProgressCallback) -> Array:
        """Each arm's mean for each posterior draw, over a Bayesian bootstrap of the clusters."""
        joint, rng = self.prepared.joint, self.context.rng("bootstrap")
        if self.prepared.weak_priors:
            raise OptionError(
                "The Bayesian effect needs the posterior of your own outcome model, and "
                "MI(robust=True) samples a wider one. Use fit.effect, or MI(robust=False)."
            )
        if joint.outcome not in self.fitted.likelihood.problem.joint.factors:
            raise OptionError("The Bayesian effect needs the outcome model. Use MI(outcome=True).")
        target = analysis.main_target(self.prepared)
        if len(target.outcome.endpoint.times) > 1:
            raise OptionError("The Bayesian effect is for an endpoint at one time. Use fit.effect.")
        imputer = Imputer(self.fitted, rng)
        cluster, stratum = self.context.sampling.groups()
        draws = self.draws.reshape(-1, self.draws.shape[-1])
        arms, [time] = target.treatment.arms, target.outcome.endpoint.times
        means = np.empty((len(draws), len(arms)))
        for k, parameters in enumerate(draws):
            columns = imputer.columns(imputer(parameters))
            predictions = Nuisance(joint, parameters).predict(columns)
            weights = self.context.sampling.weights * rng.exponential(size=len(stratum))[cluster]
            weights *= value_of(
                population(estimand, treated, columns[joint.treatment], predictions.propensities)[1]
            )
            expected = [target.outcome.expected(predictions, arm, time) for arm in arms]
            means[k] = np.average(np.array(expected), axis=1, weights=weights)
            report("Posterior effects", k + 1, len(draws))
        return means.reshape(*self.draws.shape[:2], len(arms))


def _stacked(parts: list[Estimates]) -> Estimates:
    return replace(
        parts[0],
        values=np.concatenate([part.values for part in parts]),
        covariance=np.concatenate([part.covariance for part in parts]),
    )


def multiple(context: FitContext, options: MI, report: ProgressCallback) -> MethodResult:
    """Fit by multiple imputation."""
    model_frame, count = context.model_frame, options.imputations
    if options.robust:
        require_at_random(context)
    widened = options.robust and bool(model_frame.table.incomplete)
    source = model_frame.prepare_wide() if widened else model_frame.prepare(context.missingness)
    source = context.weighed(source)
    # In the graph's order, which is also that of an imputation's lines.
    columns = {name: source.columns[name] for name in source.joint.factors} | source.columns
    whole = Problem(source.joint, columns, context.sampling.weights, source.free, "density")
    needed = count * len(whole.incomplete) * len(whole.missing)
    context.limits.require_points(needed, "Use fewer imputations")
    require_room(context, whole, FI())
    whole, guess = analysis.first_guess(whole, source)
    problem = whole if options.outcome else _without_outcome(whole, context)
    integrator = Integrator(context, problem, _INTEGRATION, report)
    fitted, scored, error = integrator.fit(guess, integrator.sandwich(None))
    if (wider := refine_for_tails(integrator, fitted)) is not fitted:
        fitted, scored = wider, integrator.sandwich(None)(wider)
    sampled = sample(fitted, options, context.rng("posterior"), report)
    whole = replace(whole, joint=replace(whole.joint, settings=fitted[0].problem.joint.settings))
    source = replace(source, joint=whole.joint)

    imputer = Imputer(fitted, context.rng("imputations"))
    flat = sampled.draws.reshape(-1, len(source.start))
    imputations = []
    for k in range(count):
        imputations.append(imputer(flat[(2 * k + 1) * len(flat) // (2 * count)]))
        report("Imputations", k + 1, count)
    separate = source.weak_priors
    prepared, within, centre = source, nuisance_problem(whole), fitted.solution.parameters
    within = replace(within, prior="penalty" if prepared.unidentified else None)
    # The posterior's rule was chosen for the parameters, and inverse weights need a finer one.
    within = replace(within, level=fitted.likelihood.problem.level + 1)
    if separate:
        prepared, within, centre = _own_models(context, columns, imputations[0])
    target, parts, spreads = analysis.main_target(prepared), [], []
    solutions, chances = list[Solution](), []
    for k, imputation in enumerate(imputations):
        likelihood = _table(within, imputation)
        tolerance, least = (_TOLERANCE, 1) if solutions else (FI.tolerance, 2)
        solutions.append(maximise(likelihood, centre, tolerance, FI.max_iterations, least))
        if solutions[-1].curvature is None:
            raise ModelError("The model gives no density to an imputed table. Check its families.")
        sandwich = Sandwich.of(likelihood, solutions[-1], target, context.sampling)
        parts.append(sandwich.estimates())
        chances.append(grouped.chances(likelihood, solutions[-1].parameters))
        if separate:
            spreads.append(sandwich.parameter_covariance)
        centre = centre + (solutions[-1].parameters - centre) / (k + 1)
        report("Analysing imputations", k + 1, count)

    warnings = [*sampled.warnings, *source.warnings]
    if error > _INTEGRATION.integration_tolerance:
        warnings.append(
            f"The posterior has an integration error of about {error:.0%} of its standard "
            "deviation. Smooth any steps in the incomplete variables, or simplify the model."
        )
    first, notes = Dependent(_table(within, imputations[0]), target, parts[0]), list[str]()
    for model, solution, dependent in ((source, fitted[1], None), (prepared, solutions[0], first)):
        jacobian = model.joint.reported(solution.parameters)[1]
        faults = inspect_maximum(model, solution, jacobian, dependent)
        warnings, notes = warnings + faults.warnings, notes + faults.notes
    if failed := sum(not solution.converged for solution in solutions[1:]):
        warnings.append(
            f"The analysis did not converge in {failed} of {count} imputed tables, so do not use "
            "the estimates. Simplify the treatment or outcome model."
        )
    units = whole.incomplete
    stack = np.array(imputations).transpose(1, 2, 0).reshape(len(whole.missing), len(units) * count)
    support = Support(
        units,
        np.full(len(units), count),
        dict(zip(whole.missing, stack, strict=True)),
        np.zeros(stack.shape[1]),
    )
    table, draws = describe_posterior(source, problem, sampled.draws)
    if separate:
        table = _pooled_parameters(prepared, solutions, spreads, context)
    imputed = None
    if whole.missing and not whole.joint.effects:
        found = scored.linearisation
        influence = analysis.leading_influence(prepared, within, solutions[-1], sandwich)
        influence = influence and replace(influence, parameters=centre)
        imputed = Imputed(*fitted, found.fractional_weights, within, found.scores, influence)
        if not separate and influence and options.outcome:
            at_mode = replace(influence, parameters=fitted.solution.parameters)
            imputed = replace(imputed, influence=at_mode)
    converged = fitted.solution.converged and all(solution.converged for solution in solutions)
    notes += analysis.kink_notes(within) + analysis.shrinkage_notes(within, solutions[0])
    return MethodResult(
        prepared,
        Multiple(
            context,
            source,
            fitted,
            sampled.draws,
            within,
            imputations,
            solutions,
            sampled.statistics,
        ),
        _stacked(parts),
        "imputations",
        support,
        np.full(stack.shape[1], 1 / count),
        replace(fitted.solution, parameters=centre, converged=converged),
        table,
        warnings,
        notes
        + ["Imputations ignore the outcome, which biases the effect."] * (not options.outcome),
        {"imputations": count, "sampler": sampled.sampler, **sampled.checks},
        posterior=draws,
        imputation=source if separate else None,
        imputed=imputed,
        chances=None if chances[0] is None else _long_chances(np.array(chances), whole),
    )


def _long_chances(chances: Array, problem: Problem) -> Array:
    """From (imputation, arm, unit): each table's for an incomplete unit, and else one for all."""
    count, lacking = len(chances), np.isin(np.arange(len(problem.weights)), problem.incomplete)
    inside = problem.columns[problem.joint.treatment] == np.arange(chances.shape[1])[:, None]
    pooled = np.where(inside, 1 / np.mean(1 / chances, axis=0), chances.mean(axis=0))
    lines = np.where(lacking, chances, pooled / pooled.sum(axis=0)).transpose(1, 2, 0)
    return lines[:, lacking[:, None] | (np.arange(count) == 0)]


def _own_models(
    context: FitContext, columns: Columns, imputation: Array
) -> tuple[PreparedModel, Problem, Array]:
    """The analysis models in a graph of their own, with any shrinkage chosen on one table."""
    prepared = context.weighed(context.model_frame.prepare_analysis(context.model_frame.table))
    models = Problem(prepared.joint, columns, context.sampling.weights, prepared.free)
    filled, start = analysis.first_guess(_table(models, imputation).problem, prepared)
    return replace(prepared, joint=filled.joint), replace(filled, columns=columns), start


def _pooled_parameters(
    prepared: PreparedModel,
    solutions: list[Solution],
    covariances: list[Array],
    context: FitContext,
) -> xr.Dataset:
    """The analysis models' parameters by Rubin's rules."""
    values, jacobians = zip(
        *(prepared.joint.reported(x.parameters) for x in solutions), strict=True
    )
    within = np.mean([x @ c @ x.T for x, c in zip(jacobians, covariances, strict=True)], axis=0)
    found = Quantities(np.array(values), np.broadcast_to(within, (len(values), *within.shape)))
    pooled = found.pooled(context.sampling.degrees_of_freedom)
    limits = pooled.interval(0.95)
    return analysis.parameter_table(prepared, pooled.estimate, found.total_covariance, limits)


def _without_outcome(problem: Problem, context: FitContext) -> Problem:
    joint = problem.joint
    if joint.outcome in problem.missing or context.missingness is not None:
        raise OptionError(
            "MI(outcome=False) can neither impute a missing outcome nor model missingness. Use "
            "MI(outcome=True)."
        )
    dropped = {joint.outcome}
    for name, factor in joint.factors.items():
        if not dropped.isdisjoint(factor.parents):
            dropped.add(name)
    if not dropped.isdisjoint(problem.missing):
        raise OptionError("An incomplete column depends on the outcome. Use MI(outcome=True).")
    kept = joint.only(joint.factors.keys() - dropped)
    # A hyperparameter is in no factor, and stays in the posterior.
    return replace(problem, joint=kept, free=problem.free & (kept.in_use | ~joint.in_use))
