"""Robust fractional imputation: impute from a wide model, and correct from the seen values."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.caps import cap, floors_of
from pmfi.effects.correction import Correction, Damping, Solved, analysing, determined_root
from pmfi.effects.influence import Influence
from pmfi.effects.nuisance import (
    Predictions,
)
from pmfi.effects.resampling import Resampling, resample
from pmfi.effects.sandwich import Estimates
from pmfi.effects.totals import Target, total
from pmfi.errors import ModelError, OptionError, listing
from pmfi.imputation.hidden import Probes, completed_once, probe
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.response import fit_responses
from pmfi.imputation.shrinkage import tuned
from pmfi.imputation.solvers import Solution, maximise
from pmfi.methods import analysis
from pmfi.methods.analysis import FitContext, Imputed, MethodResult
from pmfi.methods.fractional import fractional
from pmfi.methods.integration import Integrated, Integrator
from pmfi.methods.integration_error import inaccuracy
from pmfi.methods.maximum import Dependent, inspect_maximum, steadying_notes
from pmfi.methods.options import FI
from pmfi.methods.resolutions import require_room
from pmfi.model.prepared import PreparedModel
from pmfi.progress import ProgressCallback

# No probe may move the effect by more than this many standard errors. In a row's own standard
# deviations that grows with the root of the sample's size, so the bias that it brings fades.
_LARGEST_TERM = 0.5
# Points × parameters for all probes together: what any small table may use, which takes a fraction
# of a second, or so much for each missing value. That gets at least two probes of sixteen points.
_PROBE_WORK, _PROBE_WORK_EACH, _PROBE_POINTS_EACH = 2.5e7, 1e4, 32
_NOISY = 0.25  # Standard errors of Monte Carlo error, which widen an interval by 3%.
# Rows that lack a block at odds of over 20 to 1 have next to no donors like them.
_LONE_ODDS, _LONE_SHARE = 20.0, 0.05
_PRINTS = 0.005  # Anything less would print as zero in the note.


@dataclass(frozen=True)
class Robust:
    """Corrected rows, which serve any target."""

    context: FitContext
    correction: Correction
    error: float

    def estimate(
        self, target: Target, resampling: Resampling | None, report: ProgressCallback
    ) -> Estimates:
        """A target's corrected estimates."""
        values, covariance, _ = self.correction.estimate(target)
        df = self.context.sampling.degrees_of_freedom
        estimates = Estimates(values[None], covariance[None], df, self.error)
        if resampling is None:
            return estimates
        plan = resampling.plan(self.context.sampling, self.context.stream("resampling"))
        sources = [lambda: self.correction.replicate]
        return resample(estimates, sources, target, plan, resampling.workers, report)


@dataclass(frozen=True)
class _Uncorrected:
    """The analysis models on the completed rows alone, and the rows' influence on the effect."""

    rows: Likelihood
    solution: Solution
    root: Array
    influence: Influence
    means: Array
    variance: Array
    parameters: Array
    effect: float

    def moves(self, finer: Likelihood, units: Array) -> list[tuple[Array, Array]]:
        """How these units would move the effect on a finer support, and its variance."""
        rows = analysing(finer, self.rows.problem)
        means = self.influence.by_unit(rows.holding(finer.fractional_weights(self.parameters)))
        return [(means - self.means[:, units], self.variance)]


def _uncorrected(
    context: FitContext,
    prepared: PreparedModel,
    models: Problem,
    start: Array,
    options: FI,
    imputed: Integrated,
) -> _Uncorrected:
    parameters = imputed.solution.parameters
    rows = analysing(imputed.likelihood, models, penalised=True)
    rows = rows.holding(imputed.likelihood.fractional_weights(parameters))
    if models.joint.shrunk:
        rows, start = tuned(rows, start, options.max_iterations)
    solution = maximise(rows, start, options.tolerance, options.max_iterations, 2)
    if solution.curvature is None:
        raise ModelError(
            "The treatment or outcome model gives no finite density to some imputed values. "
            "Check its terms and its family."
        )
    root, fitted = determined_root(rows, solution, prepared.start), solution.parameters
    solved = Solved([rows], fitted, root @ root.T, 0 * fitted, floors_of(rows, fitted))
    target = analysis.main_target(prepared).leading
    values, influence = solved.estimate(target)
    influence = influence.only(target.leading_effect)
    means = influence.by_unit(rows)
    variance = np.diag(context.sampling.covariance(means))
    return _Uncorrected(
        rows, solution, root, influence, means, variance, parameters, values[target.leading_effect]
    )


def require_at_random(context: FitContext) -> None:
    """Raise if a robust method is given a model of missingness."""
    if context.missingness is not None:
        raise OptionError(
            "The robust methods assume that values are missing at random, so they take no "
            "missingness= and no sensitivity analysis. Use method='fi' or 'mi' for that."
        )


def robust(context: FitContext, options: FI, report: ProgressCallback) -> MethodResult:
    """Fit by robust fractional imputation."""
    require_at_random(context)
    model_frame, weights = context.model_frame, context.sampling.weights
    # No seen value can correct one that is known by its bounds.
    if not any(model_frame.table[name].unknown.any() for name in model_frame.analysed):
        return fractional(context, options, report)
    prepared, wide = model_frame.prepare_analysis(model_frame.table), model_frame.prepare_wide()
    prepared = context.weighed(prepared)
    if not options.priors:
        analysis.require_identified(prepared)
        analysis.require_identified(wide)
    problems = [
        Problem(
            item.joint,
            item.columns,
            weights,
            item.free,
            "penalty" if options.priors or item.weak_priors else None,
        )
        for item in (prepared, wide)
    ]
    require_room(context, problems[1], options)
    models, start = analysis.first_guess(problems[0], prepared)
    problem, guess = analysis.first_guess(problems[1], wide)
    assess = partial(
        _uncorrected, context, replace(prepared, joint=models.joint), models, start, options
    )
    imputed, plain, error = Integrator(context, problem, options, report).fit(guess, assess)
    report("Correcting", 1, None)
    correction = _correction(context, imputed, plain, options)

    solved, prepared = correction.solved, replace(prepared, joint=plain.rows.problem.joint)
    fitted = solved.parameters + solved.remainder
    reported, jacobian = prepared.joint.reported(fitted)
    values, covariance, noise = correction.estimate(analysis.main_target(prepared), jacobian)
    own, df = slice(len(values) - len(jacobian)), context.sampling.degrees_of_freedom
    variances = np.diag(covariance)
    effects = Estimates(values[None, own], covariance[None, own, own], df, error)
    dependent = Dependent(plain.rows, analysis.main_target(prepared), effects)
    faults = inspect_maximum(prepared, plain.solution, jacobian, dependent)
    parameters = analysis.describe_maximum(
        prepared, reported, jacobian, covariance[own.stop :, own.stop :], faults, df
    )
    wide, warnings = replace(wide, joint=imputed.likelihood.problem.joint), faults.warnings
    if not imputed.solution.converged or not wide.weak_priors:
        found = wide.joint.reported(imputed.solution.parameters)[1]
        warnings += inspect_maximum(wide, imputed.solution, found).warnings
    effect = analysis.main_target(prepared).leading_effect
    details: dict[str, float | str] = {
        "integration_error": error,
        "points": len(correction.weights),
        "probes": len(correction.probes.units),
        "monte_carlo_error": float(np.sqrt(noise[effect] / variances[effect])),
        "correction": float(values[effect] - plain.effect),
        "capped_rows": _capped_units(plain.rows, solved),
        "damped_probes": int(np.sum(correction.damping.seen < 1)),
    }
    support, converged = imputed.likelihood.support, plain.solution.converged
    return MethodResult(
        prepared,
        Robust(context, correction, error),
        effects,
        "quadrature",
        support,
        correction.weights,
        replace(
            imputed.solution,
            parameters=solved.parameters,
            converged=converged and imputed.solution.converged,
        ),
        parameters,
        [*wide.warnings, *warnings, *inaccuracy(error, options), *_doubts(correction, details)],
        [
            *faults.notes,
            *steadying_notes(wide),
            *analysis.kink_notes(models),
            *analysis.shrinkage_notes(plain.rows.problem, plain.solution),
            _correction_note(details, prepared),
        ],
        details,
        imputation=wide,
        imputed=Imputed(*imputed, correction.weights, models, responses=correction.responses),
        floors=solved.floors,
    )


def _correction(
    context: FitContext, imputed: Integrated, plain: _Uncorrected, options: FI
) -> Correction:
    likelihood, solution, resolution = imputed
    assert resolution is not None and plain.rows.held is not None
    problem, weights, rng = likelihood.problem, plain.rows.held, context.rng("probes")
    completed = completed_once(likelihood, weights, rng)
    model_frame = context.model_frame
    responses = fit_responses(model_frame.table, completed, problem.weights, context.roles, True)
    gaps = sum(rows.sum() for rows in problem.missing.values())
    budget = max(_PROBE_WORK, _PROBE_WORK_EACH * gaps) / problem.free.sum()
    budget = max(budget, _PROBE_POINTS_EACH * gaps) * options.max_points / FI.max_points
    budget = min(budget, context.limits.points / len(problem.missing))
    probes = probe(
        likelihood,
        solution.parameters,
        weights,
        resolution,
        responses,
        completed,
        (np.inf, budget),
        rng,
    )
    parts = [plain.rows, *(analysing(x, plain.rows.problem) for x in (probes.seen, probes.hidden))]
    shares = probes.shares(weights)
    stands_for = problem.weights[probes.units] * probes.odds(responses) * np.maximum(shares, 1)
    return Correction(
        likelihood,
        solution,
        weights,
        completed,
        responses,
        probes,
        _damping(plain, probes, parts[1], parts[2], stands_for),
        parts,
        plain.solution,
        plain.root,
        context.sampling,
    )


def _damping(
    plain: _Uncorrected, probes: Probes, seen: Likelihood, hidden: Likelihood, stands_for: Array
) -> Damping:
    support, shares = hidden.support, probes.hidden.fractional_weights(plain.parameters)
    values = plain.influence.by_row(hidden.holding(shares))[0]
    centres = np.add.reduceat(values * shares, support.starts)
    terms = (
        stands_for * (plain.influence.by_row(seen)[0] - centres),
        np.repeat(stands_for, support.counts) * (values - np.repeat(centres, support.counts)),
    )
    largest = _LARGEST_TERM * np.sqrt(plain.variance[0]) or np.inf
    return Damping(*(1 / np.maximum(np.abs(part) / largest, 1.0) for part in terms))


def _correction_note(details: dict, prepared: PreparedModel) -> str:
    name = analysis.main_target(prepared).leading_estimator
    parts = [f"The correction from observed values moves {name} by {details['correction']:+.3g}"]
    if details["monte_carlo_error"] >= _PRINTS:
        parts.append(f"with a Monte Carlo error of {details['monte_carlo_error']:.0%} of its SE")
    if details["damped_probes"]:
        parts.append(
            f"and {details['damped_probes']:,} of its {details['probes']:,} terms are damped"
        )
    capping = details["capped_rows"]
    also = f" Imputed rows worth {capping:.2f} units have their inverse weights capped."
    return ", ".join(parts) + "." + also * (capping >= _PRINTS)


def _capped_units(rows: Likelihood, solved: Solved) -> float:
    treatment = rows.problem.joint.treatment

    def touched(columns: Columns, fitted: Predictions) -> list[Array]:
        return [fitted.with_chances(cap(columns[treatment], fitted.chances, solved.floors))[1]]

    return float(total(rows, solved.parameters, rows.problem.weights, touched)[0])


def _doubts(correction: Correction, details: dict) -> list[str]:
    weights, messages = correction.sampling.weights, []
    for response in correction.responses:
        lone = response.lacking & (response.odds(correction.completed) > _LONE_ODDS)
        if (share := np.average(lone, weights=weights)) > _LONE_SHARE:
            messages.append(
                f"{share:.0%} of the rows lack {listing(response.block)} and are of a kind in "
                "which it is hardly ever seen. The correction has nothing to go on there, so the "
                "effect rests on the imputation model alone. Keep to rows of kinds in which it is "
                "seen, or compare with an analysis that does without it."
            )
    if details["monte_carlo_error"] > _NOISY:
        messages.append(
            f"The correction uses a sample of the seen values, so the effect varies with the seed "
            f"by about {details['monte_carlo_error']:.0%} of its standard error, which counts "
            "this. Raise pmfi.FI(robust=True, max_points=)."
        )
    return messages
