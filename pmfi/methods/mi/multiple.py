"""Proper multiple imputation: draw parameters, then missing values, then analyse each table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmfi.arrays import Array, Columns
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.contrasts import Quantities
from pmfi.effects.estimators import population
from pmfi.effects.joint_rows import JointRows
from pmfi.effects.nuisance import Nuisance, keep_nuisance_models, predict
from pmfi.effects.resampling import Refit, Resampling, refit, resample
from pmfi.effects.sandwich import Estimates, Sandwich
from pmfi.effects.totals import Target
from pmfi.errors import ModelError, OptionError
from pmfi.graph.autodiff.jet import value_of
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.posterior import Posterior
from pmfi.imputation.random_effects import likelihood_of
from pmfi.imputation.solvers import Solution, maximise
from pmfi.imputation.support import Support
from pmfi.methods import contract, random_effects
from pmfi.methods.contract import FitContext, FittedImputer, MethodResult
from pmfi.methods.imputer import fill_in
from pmfi.methods.maximum import DependentEstimates, inspect_maximum
from pmfi.methods.mi.posterior_support import refine_for_tails
from pmfi.methods.mi.sampling import describe_posterior, sample
from pmfi.methods.options import FI, MI
from pmfi.methods.random_effects import choose_imputer, choose_integrator
from pmfi.methods.refine.integration import AssessedFit, SupportFit
from pmfi.methods.refine.resolutions import require_room
from pmfi.model.prepared import PreparedModel
from pmfi.progress import ProgressCallback

_INTEGRATION = FI(integration_tolerance=0.1)  # About the Monte Carlo error of the posterior's mean.
_TOLERANCE = 0.02  # Of each completed table's fit, whose last Newton step is still taken.


def _table(problem: Problem, imputation: Array) -> Likelihood:
    return likelihood_of(replace(problem, columns=fill_in(problem, imputation)), Support())


def _source(problem: Problem, imputation: Array, nuisance: Nuisance, parameters: Array) -> Refit:
    return partial(refit, _table(problem, imputation), nuisance, parameters)


@dataclass(frozen=True)
class MultipleFit:
    """The imputations, each with the treatment and outcome models fitted to its table."""

    context: FitContext
    prepared: PreparedModel
    fitted: SupportFit
    posterior: Posterior
    problem: Problem
    imputations: list[Array]
    solutions: list[Solution]

    def estimate(
        self, target: Target, resampling: Resampling | None, report: ProgressCallback
    ) -> Estimates:
        """Estimate within each completed table."""
        nuisance, sampling = self.context.nuisance, self.context.sampling
        sources = [
            partial(_source, self.problem, imputation, nuisance, solution.parameters)
            for imputation, solution in zip(self.imputations, self.solutions, strict=True)
        ]
        parts = []
        for imputation, solution in zip(self.imputations, self.solutions, strict=True):
            table = _table(self.problem, imputation)
            parts.append(Sandwich.of(table, nuisance, solution, target, sampling).estimates())
            report("Analysing imputations", len(parts), len(sources))
        estimates = _stack(parts)
        if resampling is None:
            return estimates
        plan = resampling.plan(sampling, self.context.stream("resampling"))
        return resample(estimates, sources, target, plan, resampling, report)

    def g_formula(self, estimand: str, treated: int | None, report: ProgressCallback) -> Array:
        """Each arm's mean for each posterior draw, over a Bayesian bootstrap of the clusters."""
        joint, rng = self.prepared.joint, self.context.rng("bootstrap")
        target = contract.main_target(self.context, self.prepared)
        imputer = choose_imputer(self.fitted, rng)
        cluster, stratum = self.context.sampling.clusters_and_strata()
        draws = np.concatenate(self.posterior.draws)
        arms = target.treatment.arms
        means = np.empty((len(draws), len(arms)))
        for k, parameters in enumerate(draws):
            columns = imputer.columns(imputer(parameters))
            predictions = predict(self.context.nuisance, JointRows(joint, parameters, columns))
            weights = self.context.sampling.weights * rng.exponential(size=len(stratum))[cluster]
            given = columns[joint.treatment], predictions.propensities
            weights *= value_of(population(estimand, treated, *given)[1])
            expected = [target.outcome.expect(predictions, arm) for arm in arms]
            means[k] = np.average(np.array(expected), axis=1, weights=weights)
            report("Posterior effects", k + 1, len(draws))
        return means.reshape(*self.posterior.draws.shape[:2], len(arms))


def _stack(parts: list[Estimates]) -> Estimates:
    values = np.concatenate([part.values for part in parts])
    covariance = np.concatenate([part.covariance for part in parts])
    return replace(parts[0], values=values, covariance=covariance)


class _Imputations(NamedTuple):
    """The `model` that imputes, its whole `problem`, its posterior, and the `tables` drawn from it.

    Each of those is indexed (incomplete column, incomplete unit).
    """

    model: PreparedModel
    problem: Problem
    mode: AssessedFit[Sandwich]
    posterior: Posterior
    tables: list[Array]

    @property
    def support(self) -> Support:
        """The imputations as each unit's points."""
        units, names, count = self.problem.incomplete, self.problem.missing, len(self.tables)
        lines = np.array(self.tables).transpose(1, 2, 0).reshape(len(names), len(units) * count)
        values = dict(zip(names, lines, strict=True))
        return Support(units, np.full(len(units), count), values, np.zeros(lines.shape[1]))


class _Analyses(NamedTuple):
    """The analysis `model` in each table, whose mean solution is `centre`.

    `sandwich` is the last table's. A model apart from the one that imputes has `covariances` of its
    parameters, and one with random effects has `chances`.
    """

    model: PreparedModel
    problem: Problem
    target: ArmMeans
    solutions: list[Solution]
    estimates: list[Estimates]
    centre: Array
    sandwich: Sandwich
    covariances: list[Array]
    chances: list[Array | None]


def fit_multiple(context: FitContext, options: MI, report: ProgressCallback) -> MethodResult:
    """Fit by multiple imputation."""
    drawn = _impute(context, options, report)
    analysed = _analyse(context, drawn, report)
    fitted, posterior, support = drawn.mode.integrated, drawn.posterior, drawn.support
    parameters, draws = describe_posterior(drawn.model, fitted.likelihood.problem, posterior.draws)
    if drawn.model.weak_priors:
        parameters = _pool_parameters(analysed, context)
    warnings, notes = _find_faults(context, drawn, analysed)
    if not options.outcome:
        notes.append("Imputations ignore the outcome, which biases the effect.")
    converged = all(solution.converged for solution in (fitted.solution, *analysed.solutions))
    tables = analysed.problem, drawn.tables, analysed.solutions
    return MethodResult(
        analysed.model,
        MultipleFit(context, drawn.model, fitted, posterior, *tables),
        analysed.target,
        _stack(analysed.estimates),
        "imputations",
        support,
        np.full(len(support.log_base), 1 / options.imputations),
        replace(fitted.solution, parameters=analysed.centre, converged=converged),
        parameters,
        warnings,
        notes,
        {"imputations": options.imputations, "sampler": posterior.sampler, **posterior.checks},
        posterior=draws,
        imputation=drawn.model if drawn.model.weak_priors else None,
        imputed=_describe_imputer(drawn, analysed, options),
        chances=random_effects.pool_chances(analysed.chances, drawn.problem),
        remarks=contract.describe_shrinkage(analysed.problem, analysed.solutions[0]),
    )


def _impute(context: FitContext, options: MI, report: ProgressCallback) -> _Imputations:
    """Sample the posterior, and draw a table from each of some evenly spaced draws."""
    model_frame, count = context.model_frame, options.imputations
    if options.robust and model_frame.table.incomplete:
        model = context.mark_weighted(model_frame.prepare_wide())
    else:
        model = context.mark_weighted(model_frame.prepare(context.missingness))
    # In the graph's order, which is also that of an imputation's lines.
    columns = {name: model.columns[name] for name in model.joint.factors} | model.columns
    whole = Problem(model.joint, columns, context.sampling.weights, model.free, "density")
    needed = count * len(whole.incomplete) * len(whole.missing)
    context.limits.require_points(needed, "Use fewer imputations")
    require_room(context, whole, FI())
    whole, guess = contract.first_guess(whole, model)
    problem = whole if options.outcome else _without_outcome(whole)

    integrator = choose_integrator(context, problem, _INTEGRATION, report)
    mode = integrator.fit(guess, integrator.sandwich(None))
    if (wider := refine_for_tails(integrator, mode.integrated)) is not mode.integrated:
        mode = AssessedFit(wider, integrator.sandwich(None)(wider), mode.error)
    posterior = sample(mode.integrated, options, context.rng("posterior"), report)

    imputer, tables = choose_imputer(mode.integrated, context.rng("imputations")), []
    draws = posterior.draws.reshape(-1, len(model.start))
    for k in range(count):
        tables.append(imputer(draws[(2 * k + 1) * len(draws) // (2 * count)]))
        report("Imputations", k + 1, count)
    joint = replace(whole.joint, settings=mode.integrated.likelihood.problem.joint.settings)
    model, whole = replace(model, joint=joint), replace(whole, joint=joint)
    return _Imputations(model, whole, mode, posterior, tables)


def _analyse(context: FitContext, drawn: _Imputations, report: ProgressCallback) -> _Analyses:
    """Fit the treatment and outcome models to each table, and estimate the main effects."""
    if drawn.model.weak_priors:
        model, problem, centre = _own_models(context, drawn.problem.columns, drawn.tables[0])
    else:
        model, (likelihood, mode, _) = drawn.model, drawn.mode.integrated
        # The posterior's rule was chosen for the parameters, and inverse weights need a finer one.
        problem = replace(keep_nuisance_models(drawn.problem), level=likelihood.problem.level + 1)
        problem = replace(problem, prior="penalty" if model.unidentified else None)
        centre = mode.parameters
    target, nuisance = contract.main_target(context, model), context.nuisance
    solutions, estimates, covariances, chances = [], [], [], []
    for k, imputation in enumerate(drawn.tables):
        likelihood = _table(problem, imputation)
        tolerance, least = (_TOLERANCE, 1) if k else (FI.tolerance, 2)
        solution = maximise(likelihood, centre, tolerance, FI.max_iterations, least)
        if solution.curvature is None:
            raise ModelError("The model gives no density to an imputed table. Check its families.")
        sandwich = Sandwich.of(likelihood, nuisance, solution, target, context.sampling)
        solutions.append(solution)
        estimates.append(sandwich.estimates())
        chances.append(random_effects.average_chances(likelihood, nuisance, solution.parameters))
        if drawn.model.weak_priors:
            covariances.append(sandwich.parameter_covariance)
        centre = centre + (solution.parameters - centre) / (k + 1)
        report("Analysing imputations", k + 1, len(drawn.tables))
    return _Analyses(
        model, problem, target, solutions, estimates, centre, sandwich, covariances, chances
    )


def _find_faults(
    context: FitContext, drawn: _Imputations, analysed: _Analyses
) -> tuple[list[str], list[str]]:
    """The warnings and the notes of the posterior's mode, and of the tables' fits."""
    warnings, notes = [*drawn.posterior.warnings, *drawn.model.warnings], []
    if drawn.mode.error > _INTEGRATION.integration_tolerance:
        warnings.append(
            f"The posterior has an integration error of about {drawn.mode.error:.0%} of its "
            "standard deviation. Smooth any steps in the incomplete variables, or simplify the "
            "model."
        )
    problem, (first, *others) = analysed.problem, analysed.solutions
    table = _table(problem, drawn.tables[0])
    effects = DependentEstimates(table, context.nuisance, analysed.target, analysed.estimates[0])
    for model, solution, dependent in (
        (drawn.model, drawn.mode.integrated.solution, None),
        (analysed.model, first, effects),
    ):
        jacobian = model.joint.reported(solution.parameters)[1]
        faults = inspect_maximum(model, solution, jacobian, dependent)
        warnings += faults.warnings
        notes += faults.notes
    if failed := sum(not solution.converged for solution in others):
        warnings.append(
            f"The analysis did not converge in {failed} of {len(drawn.tables)} imputed tables, so "
            "do not use the estimates. Simplify the treatment or outcome model."
        )
    notes += contract.kink_notes(problem)
    return warnings, notes


def _describe_imputer(
    drawn: _Imputations, analysed: _Analyses, options: MI
) -> FittedImputer | None:
    """The imputation model at its mode, for the checks."""
    if not contract.is_checkable(drawn.problem):
        return None
    fitted, found = drawn.mode.integrated, drawn.mode.found.linearisation
    models, last = analysed.problem, analysed.solutions[-1]
    influence = contract.leading_influence(analysed.target, models, last, analysed.sandwich)
    if influence is not None:
        is_shared = options.outcome and not drawn.model.weak_priors
        parameters = fitted.solution.parameters if is_shared else analysed.centre
        influence = replace(influence, parameters=parameters)
    return FittedImputer(*fitted, found.fractional_weights, models, found.scores, influence)


def _own_models(
    context: FitContext, columns: Columns, imputation: Array
) -> tuple[PreparedModel, Problem, Array]:
    """The analysis models in a graph of their own, with any shrinkage chosen on one table."""
    frame = context.model_frame
    prepared = context.mark_weighted(frame.prepare_analysis(frame.table))
    models = replace(context.pose(prepared), columns=columns)
    filled, start = contract.first_guess(_table(models, imputation).problem, prepared)
    return replace(prepared, joint=filled.joint), replace(filled, columns=columns), start


def _pool_parameters(analysed: _Analyses, context: FitContext) -> xr.Dataset:
    """The analysis models' parameters by Rubin's rules."""
    prepared, covariances = analysed.model, analysed.covariances
    reported = (prepared.joint.reported(solution.parameters) for solution in analysed.solutions)
    values, jacobians = zip(*reported, strict=True)
    within = np.mean([x @ c @ x.T for x, c in zip(jacobians, covariances, strict=True)], axis=0)
    found = Quantities(np.array(values), np.broadcast_to(within, (len(values), *within.shape)))
    pooled = found.pool(context.sampling.degrees_of_freedom)
    limits = pooled.interval(0.95)
    return contract.parameter_table(prepared, pooled.estimate, found.total_covariance, limits)


def _without_outcome(problem: Problem) -> Problem:
    joint = problem.joint
    dropped = joint.descendants(joint.outcome)
    if not dropped.isdisjoint(problem.missing):
        raise OptionError("An incomplete column depends on the outcome. Use MI(outcome=True).")
    kept = joint.only(joint.factors.keys() - dropped)
    # A hyperparameter is in no factor, and stays in the posterior.
    return replace(problem, joint=kept, free=problem.free & (kept.in_use | ~joint.in_use))
