"""Robust FI's first stage: the analysis models on the completed rows alone.

Its influence function says which rows matter, and so where points and probes are worth their cost.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.effects.caps import floors_of
from pmfi.effects.influence import Influence, Moments, moments_of
from pmfi.effects.signed_rows import Solved, analysing
from pmfi.effects.totals import Target
from pmfi.errors import ModelError
from pmfi.imputation.allotment import FALL, Noise, blend_spreads
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.shrinkage import ROUGHLY, retuned_maximum
from pmfi.imputation.solvers import Solution, is_large, maximise, polished, roughly_maximise
from pmfi.methods.integration import Integrated
from pmfi.methods.options import FI

# The correction leaves about this share of an estimate's dependence on the imputation model, in the
# tables where that matters. It only sets the first try, whose error is then measured.
_SENSITIVITY = 0.5
# In standard errors. A large model on drawn points stops so near, since the correction goes on.
_DRAWN = 0.02

# A pilot's fit is rough. Any shrinkage is chosen after it, and kept from then on, since each
# further choice would start from the last one's noise.
Stage = Literal["pilot", "tuning", "tuned"]


class Aim(NamedTuple):
    """The estimates whose error is kept within the budget: some `quantities` of a target."""

    target: Target
    quantities: list[int]


@dataclass(frozen=True)
class Uncorrected:
    """The fitted analysis models, and the rows' influence on the `values` that are aimed at.

    `parameters` are those of the imputation model that weighed the `rows`.
    """

    rows: Likelihood
    solution: Solution
    influence: Influence
    moments: Moments
    variances: Array
    parameters: Array
    values: Array

    def moves(self, finer: Likelihood, units: Array) -> list[tuple[Array, Array]]:
        """How these units would move the estimates on a finer support, and their variances."""
        rows = analysing(finer, self.rows.problem)
        means = self.influence.by_unit(rows.holding(finer.fractional_weights(self.parameters)))
        return [(means - self.moments.means[:, units], self.variances)]

    def noise(self, likelihood: Likelihood) -> Noise:
        """That of the drawn points. A unit's variance among them foresees its part."""
        support = likelihood.support
        units, counts = support.units[support.drawn], support.counts[support.drawn]
        squares = np.square(likelihood.problem.weights[units])
        measured = Noise.of(squares * np.square(self.moments.contrasts[:, units]), self.variances)
        expected = Noise.of(
            squares * self.moments.variances[:, units] / counts**FALL, self.variances
        )
        return measured._replace(spreads=blend_spreads(measured.spreads, expected.spreads))


def fit_uncorrected(
    imputed: Integrated,
    models: Problem,
    near: Solution,
    aim: Aim,
    sampling: Sampling,
    options: FI,
    stage: Stage,
) -> Uncorrected:
    """Fit the analysis `models` on an imputation model's rows, starting from a `near` solution."""
    parameters = imputed.solution.parameters
    if stage == "pilot":
        # Under separation, only an exact maximum gives the rows a finite influence.
        models = replace(models, prior="penalty")
    weights = imputed.likelihood.fractional_weights(parameters)

    def fit(models: Problem, near: Solution, stage: Stage) -> tuple[Likelihood, Solution]:
        rows = analysing(imputed.likelihood, models, penalised=True).holding(weights)
        return _maximum(rows, near, options, stage)

    # A large flexible model is as rough as the one that imputes, unless it proves ill-conditioned.
    single = imputed.likelihood.problem.joint.single and _may_be_single(models, near)
    rows, solution = fit(models.with_precision(single), near, stage)
    if single and not (solution.curvature is not None and solution.curvature.suits_single):
        rows, solution = fit(models.with_precision(False), Solution.guessed(near.parameters), stage)
    if solution.curvature is None:
        raise ModelError(
            "The treatment or outcome model gives no finite density to some imputed values. "
            "Check its terms and its family."
        )
    fitted, root = solution.parameters, solution.root
    solved = Solved([rows], fitted, root @ root.T, 0 * fitted, floors_of(rows, fitted))
    values, influence = solved.estimate(aim.target)
    influence = influence.only(aim.quantities)
    by_row, influence = influence.by_row(rows), replace(influence, known=())
    moments = moments_of(by_row, imputed.likelihood, imputed.solution, _SENSITIVITY)
    variances = np.diag(sampling.covariance(moments.means))
    return Uncorrected(
        rows, solution, influence, moments, variances, parameters, values[aim.quantities]
    )


def _may_be_single(models: Problem, near: Solution) -> bool:
    if not (is_large(models) and models.joint.shrunk):
        return False
    return near.curvature is None or near.curvature.suits_single


def _maximum(
    rows: Likelihood, near: Solution, options: FI, stage: Stage
) -> tuple[Likelihood, Solution]:
    """The rows with any shrinkage chosen, and their maximum."""
    start, steps = near.parameters, options.max_iterations
    if stage == "pilot":
        return rows, roughly_maximise(rows, start, ROUGHLY, steps)
    thrifty = is_large(rows.problem) and bool(rows.support.drawn.any())
    tolerance = max(options.tolerance, _DRAWN) if thrifty else options.tolerance
    if stage == "tuning" and rows.problem.joint.shrunk:
        rough = roughly_maximise(rows, start, ROUGHLY, steps)
        rows, rough = retuned_maximum(rows, rough, tolerance if thrifty else ROUGHLY, steps, True)
        return rows, maximise(rows, rough.parameters, tolerance, steps, 1 if thrifty else 2)
    if stage == "tuned" and thrifty and (found := polished(rows, near, tolerance)):
        return rows, replace(near, parameters=found.parameters)
    return rows, maximise(rows, start, tolerance, steps, 2)
