"""Robust fractional imputation: impute from a wide model, and correct from the seen values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pmfi.arrays import Array, Columns
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.caps import cap
from pmfi.effects.correction import Correction
from pmfi.effects.nuisance import Predictions
from pmfi.effects.resampling import Resampling, resample
from pmfi.effects.sandwich import Estimates
from pmfi.effects.signed_rows import SignedFit
from pmfi.effects.totals import Target
from pmfi.errors import listing
from pmfi.imputation.response import predict_odds
from pmfi.imputation.solvers import Solution
from pmfi.imputation.tilt import Tilt
from pmfi.methods import contract
from pmfi.methods.baselines import fit_complete_cases
from pmfi.methods.contract import FitContext, FittedImputer, MethodResult
from pmfi.methods.fractional import fit_fractional
from pmfi.methods.maximum import DependentEstimates, describe_steadying, inspect_maximum
from pmfi.methods.options import FI, Unstated, states_tolerance
from pmfi.methods.refine.integration_error import NOISY, inaccuracy
from pmfi.methods.refine.resolutions import more_room, require_room
from pmfi.methods.robust.correcting import CorrectedFit, Corrector, LeadingInfluence
from pmfi.methods.robust.uncorrected import Aim
from pmfi.model.prepared import PreparedModel
from pmfi.progress import ProgressCallback

# Rows that lack a block at odds of over 20 to 1 have next to no donors like them.
_LONE_ODDS, _LONE_SHARE = 20.0, 0.05
# The default with learners, whose split into folds moves the effect by about as much.
_LEARNED_TOLERANCE = Unstated(0.2)
_PRINTS = 0.005  # Anything less would print as zero in the note.


@dataclass(frozen=True)
class RobustFit:
    """Corrected rows, which serve any target, and what made them."""

    corrector: Corrector
    finished: CorrectedFit

    @property
    def context(self) -> FitContext:
        """What the method was given."""
        return self.corrector.context

    def estimate(
        self, target: Target, resampling: Resampling | None, report: ProgressCallback
    ) -> Estimates:
        """A target's estimates, from the fit's own points and probes unless those are too few."""
        options, finished = self.corrector.options, self.finished
        found = finished.correction.estimate(target)
        quantities = _effects_of(target, len(found.values))
        if finished.errors(found, quantities)[2] > _allowed_error(options):
            aim = Aim(target, quantities)
            finished = self.corrector.finish(finished.imputed, aim, aim, report)
            found = finished.found
        error, df = finished.errors(found, quantities)[2], self.context.sampling.degrees_of_freedom
        remedy = more_room(self.context, finished.imputed.likelihood.problem, options)
        warnings = (*_noise_warnings(error, options, remedy),)
        estimates = Estimates(found.values[None], found.covariance[None], df, error, warnings)
        if resampling is None:
            return estimates
        plan = resampling.plan(self.context.sampling, self.context.stream("resampling"))
        correction = finished.correction
        sources = [lambda: correction.replicate]
        return resample(estimates, sources, target, plan, resampling, report)


def _effects_of(target: Target, count: int) -> list[int]:
    return target.effects.tolist() if isinstance(target, ArmMeans) else list(range(count))


def _allowed_error(options: FI) -> float:
    """The error beyond which an estimate is done again, or else warned of."""
    return options.integration_tolerance if states_tolerance(options) else NOISY


def fit_robust(context: FitContext, options: FI, report: ProgressCallback) -> MethodResult:
    """Fit by robust fractional imputation."""
    model_frame, weights = context.model_frame, context.sampling.weights
    is_learned = context.learners is not None
    if is_learned and model_frame.table.complete_in(model_frame.analysed).all():
        return fit_complete_cases(context, report)
    if is_learned and not states_tolerance(options):
        options = replace(options, integration_tolerance=_LEARNED_TOLERANCE)
    # No seen value can correct one that is known by its bounds, and none need for a weight of zero.
    if not any(weights @ model_frame.table[name].unknown for name in model_frame.analysed):
        return fit_fractional(context, options, report)
    context = replace(context, tilt=_choose_tilt(context))
    prepared = context.mark_weighted(model_frame.prepare_analysis(model_frame.table, is_learned))
    wide = model_frame.prepare_wide()
    if not options.priors:
        for model in [wide] if is_learned else [prepared, wide]:
            contract.require_identified(model)
    problems = [context.pose(x, options.priors or x.weak_priors) for x in (prepared, wide)]
    require_room(context, problems[1], options)
    models, start = contract.first_guess(problems[0], prepared)
    problem, guess = contract.first_guess(
        problems[1], wide, None if is_learned else (models, start)
    )
    near = Solution.from_guess(start)
    corrector = Corrector(context, options, models, near, prepared.start, wide.weak_priors)
    target = contract.main_target(context, replace(prepared, joint=models.joint))
    aim = Aim(target.leading, target.leading.leading_effects)
    final = Aim(target, target.leading_effects)
    if states_tolerance(options):
        others = [k for k in target.effects.tolist() if k not in final.quantities]
        aim = final = Aim(target, final.quantities + others)
    finished = corrector.run(problem, guess, aim, final, report)
    imputed, plain, correction, found, _ = finished
    context = replace(context, nuisance=correction.nuisance)
    corrector = replace(corrector.after(plain), context=context, leading=LeadingInfluence.of(plain))
    _, probes_error, error = finished.errors(found, final.quantities)

    solved, prepared = correction.solved, replace(prepared, joint=plain.rows.problem.joint)
    effects = Estimates(
        found.values[None], found.covariance[None], context.sampling.degrees_of_freedom, error
    )
    parameters, warnings, notes = contract.no_parameters(), list[str](), list[str]()
    remarks = describe_steadying(wide)
    if not is_learned:
        parameters, warnings, notes = _describe_models(prepared, finished, target, effects)
        remarks += contract.describe_shrinkage(plain.rows.problem, plain.solution)
    wide = replace(wide, joint=imputed.likelihood.problem.joint)
    if not imputed.solution.converged or not wide.weak_priors:
        slopes = wide.joint.reported(imputed.solution.parameters)[1]
        warnings += inspect_maximum(wide, imputed.solution, slopes).warnings
    remedy = more_room(context, problem, options)
    if finished.quadrature > _allowed_error(options):
        warnings += inaccuracy(finished.quadrature, options, remedy)
    else:
        warnings += _noise_warnings(error, options, remedy)
    details: dict[str, float | str] = {
        "integration_error": error,
        "points": len(correction.weights),
        "probes": len(correction.probes.units),
        "monte_carlo_error": probes_error,
        "correction": float(found.values[target.leading_effect] - plain.values[0]),
        "capped_rows": _count_capped_units(prepared.joint.treatment, solved),
        "damped_probes": int(np.sum(correction.damping.seen < 1)),
    }
    converged = plain.solution.converged and imputed.solution.converged
    result = MethodResult(
        prepared,
        RobustFit(corrector, finished),
        target,
        effects,
        "quadrature",
        plain.imputing.support,
        correction.weights,
        replace(imputed.solution, parameters=solved.parameters, converged=converged),
        parameters,
        [*wide.warnings, *warnings, *_doubts(correction)],
        notes,
        details,
        imputation=wide,
        imputed=FittedImputer(*imputed, correction.weights, models, responses=correction.responses),
        floors=solved.floors,
        remarks=[*remarks, *_describe_correction(details, target.leading_estimator)],
    )
    if not is_learned:
        return result
    from pmfi.methods.learned.summary import add_learning

    return add_learning(result, plain.imputing)


def _choose_tilt(context: FitContext) -> Tilt | None:
    """The tilt for a stated coefficient of missingness. Zero needs none."""
    if (missingness := context.missingness) is None:
        return None
    model_frame = context.model_frame
    missingness.require_suitable(model_frame.table)
    if not (slope := missingness.coefficient):
        return None
    if (numbers := model_frame.level_numbers(missingness.column)) is not None:
        slope *= numbers[-1] - numbers[0]
    return Tilt.of(model_frame.table[missingness.column], slope)


def _describe_models(
    prepared: PreparedModel, finished: CorrectedFit, target: ArmMeans, effects: Estimates
) -> tuple[xr.Dataset, list[str], list[str]]:
    """The table of the analysis models' parameters, with the warnings and notes of their fit."""
    plain, correction = finished.plain, finished.correction
    solved, problem = correction.solved, plain.rows.problem
    reported, jacobian = prepared.joint.reported(solved.parameters + solved.remainder)
    dependent = DependentEstimates(plain.rows, correction.nuisance, target, effects)
    faults = inspect_maximum(prepared, plain.solution, jacobian, dependent)
    covariance, df = correction.parameter_covariance(jacobian), effects.degrees_of_freedom
    parameters = contract.describe_maximum(prepared, reported, jacobian, covariance, faults, df)
    return parameters, faults.warnings, [*faults.notes, *contract.kink_notes(problem)]


def _describe_correction(details: dict, name: str) -> list[str]:
    first = f"The correction from observed values moves {name} by {details['correction']:+.3g}"
    if details["monte_carlo_error"] >= _PRINTS:
        first += f", with a Monte Carlo error of {details['monte_carlo_error']:.0%} of its SE"
    remarks = [f"{first}."]
    if details["damped_probes"]:
        remarks.append(
            f"Of the correction's {details['probes']:,} terms, {details['damped_probes']:,} were "
            "scaled down, so that no one observed value decides the answer."
        )
    if (capped := details["capped_rows"]) >= _PRINTS:
        remarks.append(
            "Some imputed values had their inverse propensity weights capped. Their fractional "
            f"weights add up to {capped:.2f} rows."
        )
    return remarks


def _count_capped_units(treatment: str, solved: SignedFit) -> float:
    def touched(columns: Columns, fitted: Predictions) -> list[Array]:
        return [fitted.with_chances(cap(columns[treatment], fitted.chances, solved.floors))[1]]

    return float(solved.fitted_parts[0].total(touched)[0])


def find_lone_rows(correction: Correction, least: float) -> Iterator[tuple[Sequence[str], Array]]:
    """Each block of columns, with the rows that lack it at odds above the `least`."""
    every = predict_odds(correction.responses, correction.completions[0])
    for response, odds in zip(correction.responses, every, strict=True):
        yield response.block, response.lacking & (odds > least)


def _doubts(correction: Correction) -> list[str]:
    weights, messages = correction.sampling.weights, []
    for block, lone in find_lone_rows(correction, _LONE_ODDS):
        if (share := np.average(lone, weights=weights)) > _LONE_SHARE:
            messages.append(
                f"{share:.0%} of the rows lack {listing(block)} and are of a kind in "
                "which it is hardly ever seen. The correction has nothing to go on there, so the "
                "effect rests on the imputation model alone. Keep to rows of kinds in which it is "
                "seen, or compare with an analysis that does without it."
            )
    return messages


def _noise_warnings(error: float, options: FI, remedy: str) -> list[str]:
    if not error > _allowed_error(options):
        return []
    return [
        "The imputed values and the correction are sampled, so the estimate varies with the seed "
        f"by about {error:.0%} of its standard error, which counts this. {remedy}."
    ]
