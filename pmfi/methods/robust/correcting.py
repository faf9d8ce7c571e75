"""Spend robust FI's one budget of error on points and on probes, and correct the estimates."""

from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.effects.correction import CorrectedEstimates, Correction, Damping, spare_units
from pmfi.effects.influence import Influence
from pmfi.effects.signed_rows import find_determined_root, read_for_analysis
from pmfi.imputation.allotment import FEWEST_DRAWS, blend_spreads
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.probes import complete_once, probe
from pmfi.imputation.response import fit_responses
from pmfi.imputation.shrinkage import effective_shares
from pmfi.imputation.solvers import Solution
from pmfi.methods.contract import FitContext
from pmfi.methods.options import FI
from pmfi.methods.refine.integration import Integrator, SupportFit, same_step
from pmfi.methods.refine.integration_error import Errors, integration_errors
from pmfi.methods.refine.resolutions import most_points
from pmfi.methods.robust.probing import find_candidates
from pmfi.methods.robust.uncorrected import Aim, Stage, UncorrectedFit, fit_uncorrected
from pmfi.progress import ProgressCallback

# No probe may move an estimate by more than this many standard errors. In a row's own standard
# deviations that grows with the root of the sample's size, so the bias that it brings fades.
_LARGEST_TERM = 0.5
# Shares of the tolerance, whose squares add. The points may use the first. The probes are planned
# for what is left of the second, and for at least the third. Near the best split the cost is flat.
_POINTS_SHARE, _PLANNED_SHARE, _PROBES_SHARE = 0.65, 0.92, 0.4
# Fitting the odds to one completion adds up to the first, in standard errors. It may use the second
# share of the tolerance, as long as the completions have at most so many rows in all.
_ONE_COMPLETION, _COMPLETIONS_SHARE, _COMPLETED_ROWS = 0.03, 0.35, 200_000
# Points are drawn by the graph and then weighed by any learners. With fewer draws than these, by
# which one column's 16 bins are listed, the weights would lean towards the graph's.
_LEARNED_DRAWS = 12
# A tilt weighs the drawn points too. Of a tilt of one for each standard deviation, so many draws
# lose about 5% at worst.
_TILTED_DRAWS = 32
_SLACK = 1.3  # Points that miss their share by less still leave the probes theirs.
_ATTEMPTS = 4  # A round cap. The second knows what the first measured, and nearly always holds.
_ROUNDING = 1.01  # A plan meets its aim only to the precision of a bisection.
_MARGIN = 0.85  # A further attempt aims this far inside what the last one missed.


class LeadingInfluence(NamedTuple):
    """The rows' influence on the fit's own effect, and that effect's variance."""

    influence: Influence
    variance: float

    @classmethod
    def of(cls, plain: UncorrectedFit) -> "LeadingInfluence":
        """That of the first estimate aimed at."""
        return cls(plain.influence.only([0]), plain.variances[0])


class CorrectedFit(NamedTuple):
    """A correction, with the stages before it and a target's estimates.

    `quadrature` is the error of any rule, in standard errors, which no halves show.
    """

    imputed: SupportFit
    plain: UncorrectedFit
    correction: Correction
    found: CorrectedEstimates
    quadrature: float

    def errors(
        self, found: CorrectedEstimates, quantities: list[int]
    ) -> tuple[float, float, float]:
        """The worst of some estimates' errors from points, from probes, and from both."""
        variances = np.diag(found.covariance)[quantities]
        variances = np.where(variances > 0, variances, np.inf)
        points = np.maximum(found.points[quantities] / variances, self.quadrature**2)
        probes = found.probes[quantities] / variances
        worst = [
            np.nan_to_num(x).max(initial=0.0) ** 0.5 for x in (points, probes, points + probes)
        ]
        return float(worst[0]), float(worst[1]), float(worst[2])


@dataclass(frozen=True)
class Corrector:
    """Takes a fitted imputation model to corrected estimates.

    The analysis `models` are fitted from `near`, and have all their information at `neutral`
    parameters. A `wide` imputation model has priors of its own. The damping follows the first
    estimate aimed at, or any `leading` one.
    """

    context: FitContext
    options: FI
    models: Problem
    near: Solution
    neutral: Array
    wide: bool
    leading: LeadingInfluence | None = None
    stage: Stage = "tuning"

    def integrator(self, problem: Problem, report: ProgressCallback) -> Integrator:
        """What fits the imputation model."""
        return Integrator(self.context, problem, self.options, report, _POINTS_SHARE, self.wide)

    def _analyse(self, imputed: SupportFit, aim: Aim) -> UncorrectedFit:
        context, options = self.context, self.options
        return fit_uncorrected(imputed, self.models, self.near, aim, context, options, self.stage)

    def after(self, plain: UncorrectedFit) -> "Corrector":
        """The same, starting where a fit of the analysis models ended."""
        if not plain.solution.converged:
            return self
        models = replace(self.models, joint=plain.rows.problem.joint)
        return replace(self, models=models, near=plain.solution, stage="tuned")

    def run(
        self, problem: Problem, guess: Array, aim: Aim, final: Aim, report: ProgressCallback
    ) -> CorrectedFit:
        """Fit the imputation model and correct. `aim` is the part of `final` that counts."""
        imputed = self.integrator(problem, report).first_fit(guess)
        integrator = self.integrator(imputed.likelihood.problem, report)
        likelihood, solution, resolution = imputed
        if self.context.learners is not None:
            corrector, imputed = self._learn(integrator, imputed)
            return corrector.finish(imputed, aim, final, report)
        if (tilt := self.context.tilt) is not None:
            fewest = np.where(tilt.find_lacking(problem.columns), _TILTED_DRAWS, 0)
            return self.finish(self._draw_at_least(fewest, integrator, imputed), aim, final, report)
        # A long table's draws were placed at parameters that a sample had fitted.
        if integrator.samples_rows or not (integrator.is_rough(resolution) and solution.converged):
            return self.finish(imputed, aim, final, report)
        # All are drawn again, at the fitted parameters. Where the gaps remove much information, a
        # pilot first shows which units need more draws.
        assert resolution is not None
        rng, step, corrector = self.context.rng("pilot"), None, self
        if (anchor := likelihood.problem.anchor) is None or not anchor.mild:
            pilot = replace(self, stage="pilot")._analyse(imputed, aim)
            errors = integration_errors(likelihood, solution.parameters, resolution, pilot, rng)
            step = integrator.next_step(imputed, errors, False)
            if pilot.solution.converged:
                corrector = replace(self, near=pilot.solution)
            del pilot
        if step is None and likelihood.support.drawn.any():
            step = same_step(likelihood, resolution)
        del likelihood
        if step is not None:
            imputed = integrator.refit(imputed, step, rng)
        return corrector.finish(imputed, aim, final, report)

    def _draw_at_least(
        self, fewest: Array | int, integrator: Integrator, imputed: SupportFit
    ) -> SupportFit:
        """The fit with at least so many draws for each unit, if its points are drawn."""
        likelihood, _, resolution = imputed
        assert resolution is not None
        step = same_step(likelihood, resolution)
        if step.draws is None or not likelihood.support.drawn.any():
            return imputed
        step = step._replace(draws=step.draws.clip(fewest))
        return integrator.refit(imputed, step, self.context.rng("pilot"))

    def _learn(self, integrator: Integrator, imputed: SupportFit) -> tuple["Corrector", SupportFit]:
        """Train the learners, on a support with enough draws for them to weigh."""
        from pmfi.methods.learned.training import train_learners

        imputed = self._draw_at_least(_LEARNED_DRAWS, integrator, imputed)
        rows, parameters = imputed.likelihood, imputed.solution.parameters
        context = train_learners(self.context, rows, parameters, integrator.report)
        return replace(self, context=context), imputed

    def finish(
        self, imputed: SupportFit, aim: Aim, final: Aim, report: ProgressCallback
    ) -> CorrectedFit:
        """Refine and probe until the measured error is within the tolerance, or cannot fall."""
        context, tolerance = self.context, self.options.integration_tolerance
        integrator = self.integrator(imputed.likelihood.problem, report)
        placing, probing = context.rng("support").spawn(1)[0], context.rng("probes")
        lenient = replace(integrator, slack=_SLACK if _is_finite(imputed) else 1.0)
        corrector = self

        def analyse(imputed: SupportFit) -> UncorrectedFit:
            nonlocal corrector
            plain = corrector._analyse(imputed, aim)
            corrector = corrector.after(plain)
            return plain

        imputed, plain, error = lenient.refine(imputed, analyse, placing)
        quadrature = 0.0 if _is_finite(imputed) else error
        planned, caution, attempt = _PLANNED_SHARE * tolerance, 1.0, 1
        while True:
            report("Correcting", attempt, None)
            left = max(planned**2 - error**2, (_PROBES_SHARE * tolerance) ** 2)
            correction, foreseen = self._correct(imputed, plain, left / caution, probing)
            found = correction.estimate(final.target)
            finished = CorrectedFit(imputed, plain, correction, found, quadrature)
            error, probes, both = finished.errors(found, final.quantities)
            if both <= tolerance or attempt == _ATTEMPTS or not imputed.solution.converged:
                return finished
            step = None
            drawn = _is_finite(imputed) and imputed.likelihood.support.drawn.any()
            if drawn and error > _POINTS_SHARE * tolerance:
                spreads = _spreads(imputed.likelihood, plain, found)
                step = integrator.next_step(imputed, Errors(error, spreads=spreads), False)
            # Probes that foresee no noise are all taken. With too much, they have run out of room.
            can_probe_more = 0 < foreseen <= _ROUNDING * left / caution
            if step is None and not (can_probe_more and (error < planned or probes**2 > left)):
                return finished
            del finished, correction
            attempt += 1
            if foreseen > 0:
                caution = max(caution, probes**2 / foreseen / _MARGIN)
            if step is not None:
                imputed, error = integrator.refit(imputed, step, placing), _POINTS_SHARE * tolerance
                plain = analyse(imputed)

    def _count_completions(self, problem: Problem) -> int:
        """How many completed tables the models of missingness need, to keep within their share."""
        if len(problem.missing) == 1:
            return 1  # A column does not predict its own missingness.
        wanted = (_ONE_COMPLETION / _COMPLETIONS_SHARE / self.options.integration_tolerance) ** 2
        return max(min(ceil(wanted), _COMPLETED_ROWS // len(problem.weights)), 1)

    def _correct(
        self, imputed: SupportFit, plain: UncorrectedFit, variance: float, rng: np.random.Generator
    ) -> tuple[Correction, float]:
        """A correction whose probes should add this share of noise, and the share foreseen."""
        (_, solution, resolution), likelihood, context = imputed, plain.imputing, self.context
        assert resolution is not None and plain.rows.held is not None
        problem, weights = likelihood.problem, plain.rows.held
        count, spare = self._count_completions(problem), None
        completions = [complete_once(likelihood, weights, rng) for _ in range(count)]
        if len(problem.missing) > 1:
            spare = complete_once(likelihood, weights, rng, spare_units(len(problem.weights)))
        completed, table = completions[0], context.model_frame.table
        responses = fit_responses(
            table, completions, problem.weights, context.roles, True, context.tilt
        )
        room = most_points(context, problem, self.options)
        candidates = find_candidates(imputed, plain, completed, responses, rng)
        efforts, foreseen = candidates.efforts(variance, room)
        parameters = solution.parameters
        usual = _LEARNED_DRAWS if context.learners else FEWEST_DRAWS
        fewest = [_TILTED_DRAWS if item.tilt else usual for item in responses]
        probes = probe(
            likelihood, parameters, weights, resolution, responses, efforts, rng, fewest=fewest
        )
        probes = replace(probes, hidden=context.reweigh(probes.hidden, parameters))
        seen = read_for_analysis(probes.seen, plain.rows.problem)
        hidden = read_for_analysis(probes.hidden, plain.rows.problem)
        own_odds = probes.odds(responses)
        shares = probes.hidden.fractional_weights(parameters)
        damping = _find_damping(
            self.leading or LeadingInfluence.of(plain),
            seen,
            hidden.hold_weights(shares),
            problem.weights[probes.units] * own_odds,
            own_odds / _largest_odds(plain),
        )
        correction = Correction(
            likelihood,
            solution,
            weights,
            completions,
            spare,
            responses,
            probes,
            shares,
            own_odds,
            damping,
            [plain.rows, seen, hidden],
            plain.solution,
            find_determined_root(plain.rows, plain.solution, self.neutral),
            context.sampling,
            context.nuisance,
            fitted=likelihood if context.tilt is None else imputed.likelihood,
            reweighed=context.learners is not None,
        )
        return correction, foreseen


def _spreads(likelihood: Likelihood, plain: UncorrectedFit, found: CorrectedEstimates) -> Array:
    """Each drawn unit's share of the corrected estimates' noise."""
    support = likelihood.support
    measured = found.spreads[support.units[support.drawn]]
    return blend_spreads(measured, plain.noise(likelihood).spreads)


def _is_finite(imputed: SupportFit) -> bool:
    """Whether the support's only error is that of its draws."""
    likelihood, solution, resolution = imputed
    assert resolution is not None
    return resolution.sparse and resolution.space(likelihood.problem, solution.parameters).finite


def _largest_odds(plain: UncorrectedFit) -> float:
    """The most rows that one may stand for: n / p, for the larger analysis model's p parameters.

    A typical row then has a leverage of one. Beyond that its hidden points' negative weights can
    cancel all the information in a direction, and it moves an estimate far more than it foretells.
    """
    problem = plain.rows.problem
    effective = effective_shares(problem, plain.solution) * problem.free
    count = max(effective[factor.parameters].sum() for factor in problem.joint.factors.values())
    return float(np.count_nonzero(problem.weights) / max(count, 1.0))


def _find_damping(
    leading: LeadingInfluence,
    seen: Likelihood,
    hidden: Likelihood,
    stands_for: Array,
    excess: Array,
) -> Damping:
    """The factors that bound each probe's terms and odds. `excess` is the odds over their bound.

    They ignore how the probes were sampled, so that every seed estimates the same sum.
    """
    support, shares, influence = hidden.support, hidden.held, leading.influence
    largest = _LARGEST_TERM * np.sqrt(leading.variance) or np.inf

    def factors(terms: Array, by_odds: Array) -> Array:
        return 1 / np.maximum(np.abs(terms) / largest, by_odds).clip(1.0)

    values = influence.by_row(hidden)[0]
    centres = np.add.reduceat(values * shares, support.starts)
    values -= np.repeat(centres, support.counts)
    values *= np.repeat(stands_for, support.counts)
    return Damping(
        factors(stands_for * (influence.by_row(seen)[0] - centres), excess),
        factors(values, np.repeat(excess, support.counts)),
    )
