"""Fit on a support, measure its error against a finer one, and refine until that is small."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import first_rows
from pmfi.effects.sandwich import Sandwich
from pmfi.effects.totals import Target
from pmfi.errors import ModelError
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution, place, points_needed
from pmfi.imputation.shrinkage import retuned
from pmfi.imputation.solvers import Solution, expectation_maximisation, maximise, polished
from pmfi.imputation.support import Support
from pmfi.methods.analysis import FitContext
from pmfi.methods.options import FI, Draws
from pmfi.progress import ProgressCallback

_LADDER = (*(Resolution(k) for k in range(3)), *(Resolution(k, False) for k in range(2, 10)))
_CHECKED_UNITS, _CHECKED_POINTS = (200, 4000), (40_000, 200_000)
_SPARSE = tuple(Resolution(k, sparse=True) for k in range(8))
_SPARSE_FROM = 3e6  # Points × parameters, below which the dense support takes about a second.
# A sparse support's error is noise, which so many points or so many units show well enough.
_CHECKED_SPARSE, _FEWEST_CHECKED = 15_000, 60
# Points × parameters², from which a Hessian takes seconds. A coarser support's is then kept, if it
# is close enough to lead to the maximum in a few steps.
_COSTLY_HESSIAN = 5e10
# Shares of the rows. With pairs seen in 9% a sparse support gave the dense one's standard error,
# and with 4% one that was a sixth too small.
_SEEN_ALONE, _SEEN_TOGETHER = 0.2, 0.08
_STEPS_PER_PLACEMENT = 15
_ALLOWANCE = 5.0  # Nuisance parameters may err this much more, before points are added for them.
_HOPELESS = 0.5  # An error this large after two refinements comes from the model, not the rule.


class Integrated(NamedTuple):
    """A fit on one support. `resolution` is None for draws, which are never refined."""

    likelihood: Likelihood
    solution: Solution
    resolution: Resolution | None


class Assessment(Protocol):
    """Estimates on one support."""

    def moves(self, finer: Likelihood, units: Array) -> list[tuple[Array, Array]]:
        """How these units would move estimates on a finer support, with the estimates' variances.

        The first entry is what was asked for, and any other is a nuisance.
        """


Found = TypeVar("Found", bound=Assessment)


class Assessed(NamedTuple, Generic[Found]):
    """A fit with its estimates, and their integration error in standard errors."""

    integrated: Integrated
    found: Found
    error: float


@dataclass(frozen=True)
class Integrator:
    """Fits one problem."""

    context: FitContext
    problem: Problem
    options: FI
    report: ProgressCallback

    def solve(self, support: Support, start: Array, steps: int, equal: bool = False) -> Integrated:
        """Maximise on a support. With `equal`, EM starts from equal weights, as in the paper."""
        likelihood, options = Likelihood(self.problem, support), self.options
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
        else:
            solution = maximise(likelihood, start, options.tolerance, steps, 2, report)
        if solution.curvature is None:
            rows = likelihood.impossible(solution.parameters)
            where = (
                f" to {first_rows(self.context.model_frame.table.index, rows)}"
                if rows.any()
                else ""
            )
            raise ModelError(
                f"The model gives no finite density or derivative{where}, whatever is imputed. "
                "Check these values, the families, and any draws that you supplied."
            )
        return Integrated(likelihood, solution, None)

    def adapt(self, resolution: Resolution, start: Array, rng: np.random.Generator) -> Integrated:
        """Place the support and maximise; place it again if the parameters travel far."""
        problem, left = self.problem, self.options.max_iterations
        if not problem.missing:
            return self.solve(Support(), start, left)
        trace: tuple = ()
        while True:
            self.report("Placing support points", resolution.level + 1, None)
            space = resolution.space(problem, start)
            support = place(space, problem.incomplete, resolution.smooth, rng)
            steps = left if self.options.algorithm == "em" else min(left, _STEPS_PER_PLACEMENT)
            likelihood, solution, _ = self._within(resolution).solve(support, start, steps)
            trace, left = trace + solution.trace, left - len(solution.trace)
            if solution.converged or left <= 0 or len(solution.trace) < steps:
                return Integrated(likelihood, replace(solution, trace=trace), resolution)
            start = solution.parameters

    def _tolerance(self, resolution: Resolution | None) -> float:
        """No maximum need be found more exactly than a sparse support defines it."""
        options, sparse = self.options, resolution is not None and resolution.sparse
        return max(options.tolerance, min(options.integration_tolerance, 0.02) * sparse)

    def _within(self, resolution: Resolution) -> "Integrator":
        return replace(self, options=replace(self.options, tolerance=self._tolerance(resolution)))

    def sandwich(self, target: Target | None) -> Callable[[Integrated], Sandwich]:
        """The usual assessment: a target's sandwich, or with None the parameters'."""
        return lambda fit: Sandwich.of(fit.likelihood, fit.solution, target, self.context.sampling)

    def fit(self, start: Array, assess: Callable[[Integrated], Found]) -> Assessed[Found]:
        """The coarsest fit that is accurate enough for what `assess` estimates."""
        integrated = self.retuned(
            self.adapt(_coarsest(self.problem), start, self.context.rng("support"))
        )
        return replace(self, problem=integrated.likelihood.problem).refined(integrated, assess)

    def retuned(self, integrated: Integrated) -> Integrated:
        """The fit with any shrinkage chosen again, now that the incomplete rows count."""
        likelihood, solution, resolution = integrated
        if not self.problem.joint.shrunk or not solution.converged:
            return integrated
        likelihood, again = retuned(likelihood, solution), None
        tolerance, steps = self._tolerance(resolution), self.options.max_iterations
        if resolution is not None and resolution.sparse and solution.curvature is not None:
            change = likelihood.problem.joint.ridge - self.problem.joint.ridge
            near = replace(solution, curvature=solution.curvature.with_ridge(change))
            again = polished(likelihood, near, tolerance)
        again = again or maximise(likelihood, solution.parameters, tolerance, steps, 2)
        again = replace(again, trace=solution.trace + again.trace)
        return Integrated(likelihood, again, resolution)

    def refined(
        self, integrated: Integrated, assess: Callable[[Integrated], Found]
    ) -> Assessed[Found]:
        """`integrated` if it is accurate enough for what `assess` estimates, or a finer fit."""
        rng = self.context.rng("support").spawn(1)[0]
        if integrated.resolution is not None and integrated.resolution.sparse:
            return self._refined_sparse(integrated, assess, rng)
        tolerance, rough = self.options.integration_tolerance, bool(self.problem.rough)
        may_repeat = not rough and integrated.solution.trace[0].distance > 2
        while True:
            likelihood, solution, resolution = integrated
            found = assess(integrated)
            error, *nuisance = self._errors(integrated, found, rng)
            # Aiming at half the tolerance keeps the difference between two seeds within it.
            allowance = 1 if may_repeat else _ALLOWANCE
            accurate = max([error, *(item / allowance for item in nuisance)]) <= tolerance / 2
            assessed = Assessed(integrated, found, error)
            if accurate or resolution in (None, _LADDER[-1]) or not solution.converged:
                return assessed
            assert resolution is not None
            if resolution.level >= 2 and assessed.error > _HOPELESS:
                return assessed
            # Points placed at the starting values may only need to follow the parameters.
            if not may_repeat:
                finer = _LADDER[_LADDER.index(resolution) + 1 :]
                resolution = finer[rough and finer[0].level == resolution.level]
                if not self._affords(resolution):
                    return assessed
            may_repeat = False
            likelihood.release()
            del assessed, found
            integrated = self.adapt(resolution, solution.parameters, rng)
            trace = solution.trace + integrated.solution.trace
            integrated = integrated._replace(solution=replace(integrated.solution, trace=trace))

    def _affords(self, resolution: Resolution) -> bool:
        budget = self.options.max_points * len(self.problem.incomplete)
        room = self.context.limits.points / len(self.problem.missing)
        return _needed(self.problem, resolution) <= min(budget, room)

    def _refined_sparse(
        self,
        integrated: Integrated,
        assess: Callable[[Integrated], Found],
        rng: np.random.Generator,
    ) -> Assessed[Found]:
        """The worst of hundreds of coefficients would set the cost, so only the estimates count."""
        problem, tolerance = self.problem, self.options.integration_tolerance
        # Without sampled cells there is little noise, and points placed at the starting values
        # may only need to follow the parameters.
        space = _SPARSE[0].space(problem, np.zeros(0))
        may_repeat = integrated.resolution == _SPARSE[0]
        may_repeat &= not space.sampled(problem.incomplete).any()
        while True:
            likelihood, solution, resolution = integrated
            assert resolution is not None
            found = assess(integrated)
            error = self._errors(integrated, found, rng)[0]
            if error <= tolerance or not solution.converged:
                return Assessed(integrated, found, error)
            # A level divides the error by about 1.7, so one may be skipped.
            ahead = int(np.clip(np.ceil(np.log(error / tolerance) / np.log(1.7)), 1, 2))
            finer = [
                item for item in _SPARSE[resolution.level + 1 :][:ahead] if self._affords(item)
            ]
            if may_repeat:
                finer, may_repeat = [resolution], False
            if not finer or (resolution.level >= 2 and error > _HOPELESS):
                return Assessed(integrated, found, error)
            likelihood.release()
            del found
            self.report("Placing support points", finer[-1].level + 1, None)
            space = finer[-1].space(problem, solution.parameters)
            support, again = place(space, problem.incomplete, True, rng), None
            if len(support.log_base) * problem.free.sum() ** 2 > _COSTLY_HESSIAN:
                likelihood = Likelihood(problem, support)
                again = polished(likelihood, solution, self._tolerance(resolution))
                if again is None:
                    likelihood.release()
            if again is None:
                steps = self.options.max_iterations
                likelihood, again, _ = self._within(resolution).solve(
                    support, solution.parameters, steps
                )
            again = replace(again, trace=solution.trace + again.trace)
            integrated = Integrated(likelihood, again, finer[-1])

    def _errors(
        self, integrated: Integrated, found: Assessment, rng: np.random.Generator
    ) -> list[float]:
        """How far a finer support would move the estimates, and then any nuisance."""
        problem, units = self.problem, self.problem.incomplete
        if not len(units):
            return [0.0]
        if any(problem.joint.factors[name].domain is None for name in problem.missing):
            return [np.nan]
        if integrated.resolution is not None:
            own = integrated.resolution.space(problem, integrated.solution.parameters)
            if own.enumerates(units):
                return [0.0]
        level, smooth, sparse = integrated.resolution or Resolution(1, smooth=False)
        finer_level = Resolution(level + 1, smooth, sparse)
        space = finer_level.space(problem, integrated.solution.parameters)
        each = points_needed(space, units, smooth).mean()
        points = np.clip(len(integrated.likelihood.support.log_base), *_CHECKED_POINTS)
        count = int(np.clip(points / each, *_CHECKED_UNITS))
        if sparse:
            count = int(max(_CHECKED_SPARSE / each, _FEWEST_CHECKED))
        some = units if count >= len(units) else np.sort(rng.choice(units, count, replace=False))
        support = replace(place(space, some, smooth, rng), units=np.arange(len(some)))
        columns = {name: values[some] for name, values in problem.columns.items()}
        finer = Likelihood(
            replace(problem, columns=columns, weights=problem.weights[some]), support
        )
        # A sparse support's error is nearly all noise, which in a sample can pass for a bias.
        doubt = 9.0 if sparse else 1.0
        weights, expansion = problem.weights[some], len(units) / len(some)
        with np.errstate(all="ignore"):
            return [
                _worst_shift(weights, expansion, doubt, *pair) for pair in found.moves(finer, some)
            ]


def _needed(problem: Problem, resolution: Resolution) -> int:
    space = resolution.space(problem, np.zeros(0))
    return int(points_needed(space, problem.incomplete, resolution.smooth).sum())


def _coarsest(problem: Problem) -> Resolution:
    """Where refinement starts. A support is sparse if that saves much, and the density allows."""
    if len(problem.missing) < 2 or problem.rough or _barely_seen(problem):
        return _LADDER[0]
    dense = _needed(problem, _LADDER[0])
    costly = dense * problem.free.sum() > _SPARSE_FROM
    return _SPARSE[0] if costly and dense > 1.3 * _needed(problem, _SPARSE[0]) else _LADDER[0]


def _barely_seen(problem: Problem) -> bool:
    """Whether a continuous column is so rarely seen, alone or with another, that few points fail.

    Its information is then a small difference of large sums, which their noise overstates.
    """
    domains = {name: problem.joint.factors[name].domain for name in problem.missing}
    seen = [~problem.missing[x] for x, item in domains.items() if not (item and item.discrete)]
    return any(
        rows.mean() < _SEEN_ALONE or any(np.mean(rows & other) < _SEEN_TOGETHER for other in seen)
        for rows in seen
        if rows.mean() < 0.5
    )


def require_room(context: FitContext, problem: Problem, options: FI) -> None:
    """Raise if the model, or its support at the coarsest, would be over a size limit."""
    columns, draws, limits = len(problem.missing), options.draws, context.limits
    limits.require_parameters(len(problem.free))
    values = 0
    if columns and draws is None:
        values = _needed(problem, _coarsest(problem)) * columns
        limits.require_points(values, "Use fewer rows or fewer incomplete columns")
    elif draws is not None and not isinstance(draws, Draws):
        values = int(draws) * len(problem.incomplete) * columns
        limits.require_points(values, "Use fewer draws, or the default support")
    limits.require_memory(len(problem.weights), len(problem.free), values)


def _worst_shift(
    weights: Array, expansion: float, doubt: float, moves: Array, variances: Array
) -> float:
    """The largest of the units' summed moves, or of their noise where they happen to cancel."""
    moves = moves * weights
    noise = expansion * np.square(moves).sum(axis=1)
    squares = np.maximum(
        np.square(expansion * moves.sum(axis=1)) - doubt * (expansion - 1) * noise, noise
    )
    return float(np.sqrt(np.nan_to_num(squares / variances)[variances > 0].max(initial=0.0)))


def inaccuracy(error: float, options: FI) -> list[str]:
    """A warning if an integration error, in standard errors, is too large to ignore."""
    if options.draws is None and error > _HOPELESS:
        remedy = (
            "Do not use it: the observed values barely identify the model, as when columns are "
            "never seen together or a variance is near zero. Simplify it, or use FI(priors=True)"
        )
    elif options.draws is None and error > options.integration_tolerance:
        remedy = "Raise pmfi.FI(max_points=), or smooth any steps in the incomplete variables"
    elif options.draws is not None and error > max(0.25, options.integration_tolerance):
        remedy = "Use more draws, or the default support"
    else:
        return []
    return [
        f"The integration error is about {error:.0%} of a standard error, so the result depends "
        f"on the seed. {remedy}."
    ]
