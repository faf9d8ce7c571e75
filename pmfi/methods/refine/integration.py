"""Fit on a support, measure its error against a finer one, and refine until that is small."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import first_rows
from pmfi.effects.sandwich import Sandwich
from pmfi.effects.totals import Target
from pmfi.errors import ModelError
from pmfi.imputation.allotment import FEWEST_DRAWS, allot_draws
from pmfi.imputation.anchoring import is_well_seen, maximise_with_anchor
from pmfi.imputation.curvature import Curvature
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution, place
from pmfi.imputation.shrinkage import ROUGHLY, retune, retune_and_maximise
from pmfi.imputation.solvers import (
    Solution,
    expectation_maximisation,
    is_large,
    maximise,
    maximise_from_afar,
    polish,
    rough_state,
)
from pmfi.imputation.support import Support
from pmfi.methods.contract import FitContext
from pmfi.methods.options import FI, states_tolerance
from pmfi.methods.refine.integration_error import HOPELESS, Assessment, Errors, integration_errors
from pmfi.methods.refine.resolutions import (
    Step,
    affords,
    finer_resolutions,
    first_step,
    is_cheap,
    most_points,
)
from pmfi.progress import ProgressCallback

# Points × parameters², from which a Hessian takes seconds. A coarser support's is then kept, if it
# is close enough to lead to the maximum in a few steps.
_COSTLY_HESSIAN = 5e10
_STEPS_PER_PLACEMENT = 15  # A search that needs more has left the points behind.
_TRAVELLED = 2.0  # Standard errors from the start, beyond which the points may lag the parameters.
# By default, the error aimed at where that is cheap: in a small support, or with so few incomplete
# columns. It is in standard errors, and hardly changes the second digit of a result.
_TIGHT, FEW_COLUMNS = 0.02, 2
_MARGIN = 0.9  # Draws are allotted for this share of the error allowed, which seldom needs redoing.
_TRUSTED_EXCESS = 4.0  # A larger error is often one unit's bad luck, and is measured again first.
_GROWN = 2.0  # Times the points, which halves the variance of a curvature.
_AMPLE_DRAWS = 16  # For each unit. They miss a sixteenth of what its gaps remove, or less.
_LEAST_GROWTH = 1.2  # With less room for more points, placing them again gains nothing.
_SAMPLED_ROWS = 25_000  # They give the curvature of a thousand parameters to about a fifth.
# A wide model needs it no better, so a smaller one's sample has so many rows for each parameter.
_ROWS_EACH, _FEWEST_SAMPLED = 25, 2500
# A wide model's maximum may be missed by so many times the integration tolerance: the first with
# the fewest draws, and less with more of them. On rhc, the second adds no error to theirs.
_ROUGHEST, _LEAST_ROUGH = 3.0, 0.5
_SINGLE_FROM = 0.05  # An integration tolerance beside which single precision is negligible.
_ALLOWANCE = 5.0  # Nuisance parameters may err this much more, before points are added for them.


class SupportFit(NamedTuple):
    """A fit on one support. `resolution` is None for draws, which are never refined."""

    likelihood: Likelihood
    solution: Solution
    resolution: Resolution | None


Found = TypeVar("Found", bound=Assessment)


class AssessedFit(NamedTuple, Generic[Found]):
    """A fit with its estimates, and their integration error in standard errors."""

    integrated: SupportFit
    found: Found
    error: float


@dataclass(frozen=True)
class Integrator:
    """Fits one problem.

    Its points may use this `share` of the tolerance. A `wide` model is one that only imputes, under
    priors of its own, and may be given a `rough` maximum. A support is kept until its error is
    `slack` times what was aimed at.
    """

    context: FitContext
    problem: Problem
    options: FI
    report: ProgressCallback
    share: float = 1.0
    wide: bool = False
    rough: bool = False
    slack: float = 1.0

    def solve(self, support: Support, start: Array, steps: int, equal: bool = False) -> SupportFit:
        """Maximise on a support. With `equal`, EM starts from equal weights, as in the paper."""
        return self.maximise(Likelihood(self.problem, support), start, steps, equal)

    def maximise(
        self, likelihood: Likelihood, start: Array, steps: int, equal: bool = False
    ) -> SupportFit:
        """The same for any likelihood of this problem."""
        support, options, rough = likelihood.support, self.options, self.rough
        size = f"({len(support.log_base):,} points, {self.problem.free.sum():,} parameters)"

        def report(stage: str, done: int, total: int | None) -> None:
            self.report(f"{stage} {size}", done, total)

        if options.algorithm == "em":
            weights = 1 / np.repeat(support.counts, support.counts)
            if not equal:
                weights = likelihood.fractional_weights(start)
            solution = expectation_maximisation(
                likelihood, start, weights, options.tolerance, steps, report
            )
        elif rough:
            report("Newton steps", 1, None)
            likelihood, solution = maximise_with_anchor(likelihood, start, options.tolerance, steps)
        elif support.halves is not None:  # It is sparse.
            solution = maximise_from_afar(likelihood, start, options.tolerance, steps, report)
        else:
            solution = maximise(likelihood, start, options.tolerance, steps, 2, report)
        if solution.curvature is None:
            rows = likelihood.find_impossible(solution.parameters)
            index = self.context.model_frame.table.index
            where = f" to {first_rows(index, rows)}" if rows.any() else ""
            raise ModelError(
                f"The model gives no finite density or derivative{where}, whatever is imputed. "
                "Check these values, the families, and any draws that you supplied."
            )
        return SupportFit(likelihood, solution, None)

    def adapt(self, step: Step, start: Array, rng: np.random.Generator) -> SupportFit:
        """Place the support and maximise; place it again if the parameters travel far."""
        left, resolution = self.options.max_iterations, step.resolution
        if not self.problem.missing:
            return self.solve(Support(), start, left)
        trace: tuple = ()
        while True:
            support = self._place(step, start, rng)
            steps = left if self.options.algorithm == "em" else min(left, _STEPS_PER_PLACEMENT)
            likelihood, solution, _ = self._within(resolution, support).solve(support, start, steps)
            trace, left = trace + solution.trace, left - len(solution.trace)
            if solution.converged or left <= 0 or len(solution.trace) < steps:
                return SupportFit(likelihood, replace(solution, trace=trace), resolution)
            start = solution.parameters

    def _place(self, step: Step, parameters: Array, rng: np.random.Generator) -> Support:
        resolution, draws = step
        self.report("Placing support points", resolution.level + 1, None)
        space = resolution.space(self.problem, parameters, draws=draws)
        return place(space, self.problem.incomplete, resolution.smooth, rng)

    def is_rough(self, resolution: Resolution | None) -> bool:
        """Whether a rough maximum will do: a corrected estimate hardly moves with a wide model."""
        sparse = resolution is not None and resolution.sparse
        return self.wide and sparse and self.options.algorithm != "em"

    def _needs_few_digits(self, resolution: Resolution) -> bool:
        """Whether the maximum is a rough one of a large model, for no tight tolerance."""
        is_loose = self.options.integration_tolerance >= _SINGLE_FROM
        is_suited = is_large(self.problem) and self.problem.joint.has_no_units
        return self.is_rough(resolution) and is_loose and is_suited

    def _tolerance(self, resolution: Resolution | None, support: Support) -> float:
        """No maximum need be found more exactly than a sparse support defines it."""
        options = self.options
        if self.is_rough(resolution):
            allowance = _ROUGHEST * FEWEST_DRAWS / support.counts.mean()
            allowance = np.clip(allowance, _LEAST_ROUGH, _ROUGHEST)
            return max(options.tolerance, min(allowance * options.integration_tolerance, ROUGHLY))
        if resolution is not None and resolution.sparse:
            return max(options.tolerance, min(options.integration_tolerance, _TIGHT))
        return options.tolerance

    def _within(self, resolution: Resolution, support: Support) -> "Integrator":
        options = replace(self.options, tolerance=self._tolerance(resolution, support))
        return replace(self, options=options, rough=self.is_rough(resolution))

    def sandwich(self, target: Target | None) -> Callable[[SupportFit], Sandwich]:
        """The usual assessment: a target's sandwich, or with None the parameters'."""
        nuisance, sampling = self.context.nuisance, self.context.sampling
        return lambda fit: Sandwich.of(fit.likelihood, nuisance, fit.solution, target, sampling)

    def fit(self, start: Array, assess: Callable[[SupportFit], Found]) -> AssessedFit[Found]:
        """The coarsest fit that is accurate enough for what `assess` estimates."""
        integrated = self.first_fit(start)
        return replace(self, problem=integrated.likelihood.problem).refine(integrated, assess)

    def first_fit(self, start: Array) -> SupportFit:
        """The fit on the coarsest support, with any shrinkage chosen."""
        problem, rng = self.problem, self.context.rng("support")
        step = first_step(problem, self.options)
        if self._needs_few_digits(step.resolution) and not problem.joint.single:
            return replace(self, problem=problem.with_precision(True)).first_fit(start)
        if step.resolution.sparse and self.samples_rows:
            return self._from_sample(step, start, rng)
        return self.retune(self.adapt(step, start, rng))

    @property
    def _sample_size(self) -> int:
        """The rows on which a long table's sparse fit starts."""
        if not self.wide:
            return _SAMPLED_ROWS
        return int(np.clip(_ROWS_EACH * self.problem.free.sum(), _FEWEST_SAMPLED, _SAMPLED_ROWS))

    @property
    def samples_rows(self) -> bool:
        """Whether the table is so long that a sparse fit starts on a sample of it."""
        return len(self.problem.weights) > 2 * self._sample_size

    def _from_sample(self, step: Step, start: Array, rng: np.random.Generator) -> SupportFit:
        """Fit a sample of a long table, with any shrinkage chosen, and go on from there."""
        problem, size = self.problem, len(self.problem.weights)
        # A sample can lack a rare level, whose coefficient a prior keeps finite.
        units = np.sort(rng.choice(size, self._sample_size, replace=False))
        sample = replace(problem.take(units), prior=problem.prior or "penalty")
        if not sample.missing:
            return self.retune(self.adapt(step, start, rng))
        some, draws = replace(self, problem=sample), step.draws
        near = some.adapt(step._replace(draws=None if draws is None else draws[units]), start, rng)
        likelihood, solution, _ = some.retune(near)
        assert solution.curvature is not None
        joint = likelihood.problem.joint
        curvature = solution.curvature.rescale(size / len(units), joint.normals.marginal_precision)
        near = near._replace(solution=replace(solution, curvature=curvature, earlier=None))
        whole = replace(problem, joint=joint, anchor=likelihood.problem.anchor)
        return replace(self, problem=whole).refit(near, step, rng)

    def retune(self, integrated: SupportFit) -> SupportFit:
        """The fit with any shrinkage chosen again, now that the incomplete rows count.

        A rough fit keeps what the seen values chose. On its few draws, the choice would follow the
        seed, and add an error that no halves show.
        """
        likelihood, solution, resolution = integrated
        is_tunable = likelihood.problem.joint.shrunk and not self.is_rough(resolution)
        if not is_tunable or not solution.converged:
            return integrated
        tolerance = self._tolerance(resolution, likelihood.support)
        steps = self.options.max_iterations
        if resolution is not None and resolution.sparse:
            likelihood, again = retune_and_maximise(likelihood, solution, tolerance, steps, False)
        else:
            likelihood = retune(likelihood, solution)
            again = maximise(likelihood, solution.parameters, tolerance, steps, 2)
        again = replace(again, trace=solution.trace + again.trace)
        return SupportFit(likelihood, again, resolution)

    def refine(
        self,
        integrated: SupportFit,
        assess: Callable[[SupportFit], Found],
        rng: np.random.Generator | None = None,
    ) -> AssessedFit[Found]:
        """`integrated` if it is accurate enough for what `assess` estimates, or a finer fit."""
        rng = rng or self.context.rng("support").spawn(1)[0]
        may_lag = self._may_lag(integrated)
        while True:
            found = assess(integrated)
            errors = self.measure_errors(integrated, found, rng)
            if (step := self.next_step(integrated, errors, may_lag)) is None:
                return AssessedFit(integrated, found, errors.estimates)
            del found
            integrated, may_lag = self.refit(integrated, step, rng), False

    def measure_errors(
        self, integrated: SupportFit, found: Assessment, rng: np.random.Generator
    ) -> Errors:
        """How far exact integration would move what was `found`."""
        likelihood, solution, resolution = integrated
        return integration_errors(likelihood, solution.parameters, resolution, found, rng)

    def _may_lag(self, integrated: SupportFit) -> bool:
        """Whether points placed at the starting values may only need to follow the parameters."""
        likelihood, solution, resolution = integrated
        if resolution is None or self.problem.rough:
            return False
        if resolution.sparse:
            return resolution.level == 0 and not likelihood.support.drawn.any()
        return solution.trace[0].distance > _TRAVELLED

    def aim(self, integrated: SupportFit) -> float:
        """The error to stay under, in standard errors."""
        (likelihood, _, resolution), options = integrated, self.options
        assert resolution is not None
        aim = options.integration_tolerance * self.share
        if not states_tolerance(options):
            few = len(self.problem.missing) <= FEW_COLUMNS and not options.robust
            small = is_cheap(self.problem, 2 * len(likelihood.support.log_base))
            if few or (small and not resolution.sparse):
                aim = min(aim, _TIGHT)
        return aim

    def next_step(self, integrated: SupportFit, errors: Errors, may_lag: bool) -> Step | None:
        """A finer support, unless this one is accurate enough or no finer one would help."""
        likelihood, solution, resolution = integrated
        problem = likelihood.problem
        if resolution is None:
            return None
        # On a sparse support the worst of hundreds of coefficients would set the cost.
        excess = errors.estimates / self.aim(integrated)
        if not resolution.sparse:
            # Aiming at half the tolerance keeps the difference between two seeds within it.
            nuisance = errors.nuisance / (1 if may_lag else _ALLOWANCE)
            excess = 2 * max(errors.estimates, nuisance) / self.aim(integrated)
        if solution.converged and not excess > self.slack:
            return None
        if not solution.converged or (resolution.level >= 2 and errors.estimates > HOPELESS):
            return None
        if errors.spreads is not None:
            return self._more_draws(likelihood, resolution, errors.spreads, excess)
        if may_lag:
            return Step(resolution)
        finer = finer_resolutions(problem, resolution, excess)
        steps = (Step(x) for x in finer if affords(self.context, problem, self.options, x))
        return next(steps, None)

    def _more_draws(
        self, likelihood: Likelihood, resolution: Resolution, spreads: Array, excess: float
    ) -> Step | None:
        problem, support = self.problem, likelihood.support
        units, counts = support.units[support.drawn], support.counts[support.drawn]
        enumerated = support.counts[~support.drawn].sum()
        room = most_points(self.context, problem, self.options) - enumerated
        if counts.sum() * _LEAST_GROWTH > room:
            return None
        combinations = resolution.space(problem, np.zeros(0)).extent(units)[0]
        step = same_step(likelihood, resolution)
        assert step.draws is not None
        fall = (_MARGIN / min(excess, _TRUSTED_EXCESS)) ** 2
        step.draws[units] = allot_draws(counts, combinations, spreads, fall, room)
        return step

    def refit(self, integrated: SupportFit, step: Step, rng: np.random.Generator) -> SupportFit:
        """The fit on another support, starting from this one's maximum."""
        likelihood, solution, _ = integrated
        likelihood.release()
        resolution = step.resolution
        if not resolution.sparse:
            likelihood, again, _ = self.adapt(step, solution.parameters, rng)
            return SupportFit(likelihood, _join_traces(solution, again), resolution)
        likelihood = Likelihood(self.problem, self._place(step, solution.parameters, rng))
        found = self._maximum_near(integrated, likelihood, resolution)
        return SupportFit(likelihood, _join_traces(solution, found), resolution)

    def _maximum_near(
        self, earlier: SupportFit, likelihood: Likelihood, resolution: Resolution
    ) -> Solution:
        """The maximum on a sparse support, with as few Hessians as an `earlier` one allows."""
        within = self._within(resolution, likelihood.support)
        rough, tolerance = within.rough, within.options.tolerance
        sampled = len(earlier.likelihood.problem.weights) < len(self.problem.weights)
        work = len(likelihood.support.log_base) * self.problem.free.sum() ** 2
        found, steps = None, self.options.max_iterations
        if rough or sampled or work > _COSTLY_HESSIAN:
            found = polish(likelihood, earlier.solution, tolerance, rough or sampled)
        if found is None:
            return within.maximise(likelihood, earlier.solution.parameters, steps).solution
        if sampled and not rough:
            # A sample's curvature is too rough for the standard errors of an uncorrected fit.
            return maximise(likelihood, found.parameters, tolerance, steps)
        if rough and not sampled and _has_outgrown(earlier, likelihood):
            state = rough_state(likelihood, found.parameters)
            return replace(found, curvature=Curvature(state, self.problem.free))
        return found


def same_step(likelihood: Likelihood, resolution: Resolution) -> Step:
    """What gives each unit as many points as it has in this support."""
    support, problem = likelihood.support, likelihood.problem
    if not (resolution.sparse and resolution.space(problem, np.zeros(0)).finite):
        return Step(resolution)
    draws = np.zeros(len(problem.weights), dtype=np.intp)
    draws[support.units] = support.counts + support.counts % 2
    return Step(resolution, draws)


def _has_outgrown(earlier: SupportFit, likelihood: Likelihood) -> bool:
    """Whether so many more points were needed that the earlier ones' curvature is too noisy."""
    before, after = earlier.likelihood.support.counts, likelihood.support.counts
    if after.sum() <= _GROWN * before.sum():
        return False
    assert earlier.solution.curvature is not None
    # However many the draws, a few heavy ones can feign a direction with little information.
    return bool(before.mean() < _AMPLE_DRAWS) or not is_well_seen(earlier.solution.curvature)


def _join_traces(earlier: Solution, later: Solution) -> Solution:
    return replace(later, trace=earlier.trace + later.trace)
