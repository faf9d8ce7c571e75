"""Robust FI's first stage: the analysis models on the completed rows alone.

Its influence function says which rows matter, and so where points and probes are worth their cost.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.effects.caps import find_floors
from pmfi.effects.influence import Influence, UnitMoments, moments_of
from pmfi.effects.signed_rows import SignedFit, read_for_analysis
from pmfi.effects.totals import Target
from pmfi.errors import ModelError
from pmfi.imputation.allotment import FALL, Noise, blend_spreads
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.shrinkage import ROUGHLY, retune_and_maximise
from pmfi.imputation.solvers import Solution, is_large, maximise, newton, polish, roughly_maximise
from pmfi.methods.contract import FitContext
from pmfi.methods.options import FI
from pmfi.methods.refine.integration import SupportFit

# The correction leaves about this share of an estimate's dependence on the imputation model, in the
# tables where that matters. It only sets the first try, whose error is then measured.
_SENSITIVITY = 0.5
# In standard errors. A large model on drawn points stops so near, since the correction goes on.
_DRAWN = 0.02
# Times a weak prior's standard deviation. A cell with one row has a standard error of under one,
# and an empty one of over twenty by the time that the search stops.
_UNDETERMINED = 3.0
# With variances inflated by less, single precision errs by under a hundredth in any direction.
_WELL_CONDITIONED = 3e4
_SINGLE_STEPS = 8  # A sound search takes two or three. One that needs more has met the rounding.

# A pilot's fit is rough. Any shrinkage is chosen after it, and kept from then on, since each
# further choice would start from the last one's noise.
Stage = Literal["pilot", "tuning", "tuned"]


class Aim(NamedTuple):
    """The estimates whose error is kept within the budget: some `quantities` of a target."""

    target: Target
    quantities: list[int]


@dataclass(frozen=True)
class UncorrectedFit:
    """The fitted analysis models, and the rows' influence on the `values` that are aimed at.

    `imputing` are the same `rows` as the imputation model weighs them, at its `parameters`.
    """

    imputing: Likelihood
    rows: Likelihood
    solution: Solution
    influence: Influence
    moments: UnitMoments
    variances: Array
    parameters: Array
    values: Array
    context: FitContext

    def moves(self, finer: Likelihood, units: Array) -> list[tuple[Array, Array]]:
        """How these units would move the estimates on a finer support, and their variances."""
        finer = self.context.reweigh(finer, self.parameters)
        rows = read_for_analysis(finer, self.rows.problem)
        means = self.influence.by_unit(rows.hold_weights(finer.fractional_weights(self.parameters)))
        return [(means - self.moments.means[:, units], self.variances)]

    def noise(self, likelihood: Likelihood) -> Noise:
        """That of the drawn points. A unit's variance among them foresees its part."""
        support = likelihood.support
        units, counts = support.units[support.drawn], support.counts[support.drawn]
        squares = np.square(likelihood.problem.weights[units])
        measured = Noise.of(squares * np.square(self.moments.contrasts[:, units]), self.variances)
        foreseen = squares * self.moments.variances[:, units] / counts**FALL
        expected = Noise.of(foreseen, self.variances)
        return measured._replace(spreads=blend_spreads(measured.spreads, expected.spreads))


def fit_uncorrected(
    imputed: SupportFit,
    models: Problem,
    near: Solution,
    aim: Aim,
    context: FitContext,
    options: FI,
    stage: Stage,
) -> UncorrectedFit:
    """Fit the analysis `models` on an imputation model's rows, starting from a `near` solution."""
    parameters = imputed.solution.parameters
    if stage == "pilot":
        # Under separation, only an exact maximum gives the rows a finite influence.
        models = replace(models, prior="penalty")
    imputing = context.reweigh(imputed.likelihood, parameters)
    weights = imputing.fractional_weights(parameters)

    def fit(single: bool) -> tuple[Likelihood, Solution]:
        rows = read_for_analysis(imputing, models.with_precision(single), penalised=True)
        steps = min(options.max_iterations, _SINGLE_STEPS) if single else options.max_iterations
        return _maximum(rows.hold_weights(weights), near, options.tolerance, steps, stage)

    single = imputed.likelihood.problem.joint.single and _repays_single(models, near)
    rows, solution = fit(single)
    if single and not (solution.converged and _is_well_conditioned(solution)):
        rows, solution = fit(False)
    if solution.curvature is None:
        raise ModelError(
            "The treatment or outcome model gives no finite density to some imputed values. "
            "Check its terms and its family."
        )
    fitted, root = solution.parameters, solution.root
    floors = find_floors(rows, context.nuisance, fitted)
    solved = SignedFit([rows], context.nuisance, fitted, root @ root.T, 0 * fitted, floors)
    values, influence = solved.estimate(aim.target)
    influence = influence.only(aim.quantities)
    by_row, influence = influence.by_row(rows), replace(influence, known=())
    sensitivity = _SENSITIVITY if imputing is imputed.likelihood else 0.0
    moments = moments_of(by_row, imputing, imputed.solution, sensitivity)
    variances = np.diag(context.sampling.covariance(moments.means))
    aimed = values[aim.quantities]
    return UncorrectedFit(
        imputing, rows, solution, influence, moments, variances, parameters, aimed, context
    )


def _repays_single(models: Problem, near: Solution) -> bool:
    """Whether to try single precision: for large flexible models, unless it has failed before."""
    if not (is_large(models) and models.joint.shrunk and models.joint.has_no_units):
        return False
    return near.curvature is None or _is_well_conditioned(near)


def _is_well_conditioned(solution: Solution) -> bool:
    return solution.curvature is not None and solution.curvature.inflation < _WELL_CONDITIONED


def _maximum(
    rows: Likelihood, near: Solution, tolerance: float, steps: int, stage: Stage
) -> tuple[Likelihood, Solution]:
    """The rows with any shrinkage chosen, and their maximum."""
    problem = rows.problem
    if stage == "pilot":
        return rows, roughly_maximise(rows, near.parameters, ROUGHLY, steps)
    # Without the priors' scales, nothing would show that a quick search may have missed separation.
    has_scales = problem.joint.normals.marginal_precision[problem.free].all()
    is_quick = bool(is_large(problem) and rows.support.drawn.any() and has_scales)
    is_quick = is_quick and not problem.kinked
    tolerance = max(tolerance, _DRAWN) if is_quick else tolerance
    if stage == "tuning" and problem.joint.shrunk:
        near = roughly_maximise(rows, near.parameters, ROUGHLY, steps)
        closeness = tolerance if is_quick else ROUGHLY
        rows, near = retune_and_maximise(rows, near, closeness, steps, rough=True)
    if not is_quick:
        return rows, maximise(rows, near.parameters, tolerance, steps, min_iterations=2)
    if stage == "tuned" and not _may_separate(rows.problem, near):
        # The curvature on the earlier points serves, if it leads to the maximum in a few steps.
        found = polish(rows, near, tolerance)
        if found is not None:
            return rows, replace(near, parameters=found.parameters)
    solution = maximise(rows, near.parameters, tolerance, steps)
    if solution.converged and _may_separate(rows.problem, solution):
        # Separation shows as a variance that still grows with a full Newton step at the maximum.
        solution = newton(
            rows, solution.parameters, problem.free, tolerance, steps, min_iterations=2
        )
    return rows, solution


def _may_separate(problem: Problem, solution: Solution) -> bool:
    against_priors = solution.variances * problem.joint.normals.marginal_precision
    return bool(against_priors.max() > _UNDETERMINED**2)
