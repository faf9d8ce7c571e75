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
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution, place
from pmfi.imputation.shrinkage import retuned
from pmfi.imputation.solvers import Solution, expectation_maximisation, maximise, polished
from pmfi.imputation.support import Support
from pmfi.methods import grouped
from pmfi.methods.analysis import FitContext
from pmfi.methods.integration_error import HOPELESS, Assessment, integration_errors
from pmfi.methods.options import FI
from pmfi.methods.resolutions import DENSE, SPARSE, affords, coarsest
from pmfi.progress import ProgressCallback

# Points × parameters², from which a Hessian takes seconds. A coarser support's is then kept, if it
# is close enough to lead to the maximum in a few steps.
_COSTLY_HESSIAN = 5e10
_STEPS_PER_PLACEMENT = 15  # A search that needs more has left the points behind.
_TRAVELLED = 2.0  # Standard errors from the start, beyond which the points may lag the parameters.
_LEVEL_GAIN = 1.7  # A sparse support's error falls by about this factor with each level.
_ALLOWANCE = 5.0  # Nuisance parameters may err this much more, before points are added for them.


class Integrated(NamedTuple):
    """A fit on one support. `resolution` is None for draws, which are never refined."""

    likelihood: Likelihood
    solution: Solution
    resolution: Resolution | None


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
        return self.maximised(Likelihood(self.problem, support), start, steps, equal)

    def maximised(
        self, likelihood: Likelihood, start: Array, steps: int, equal: bool = False
    ) -> Integrated:
        """The same for any likelihood of this problem."""
        support, options = likelihood.support, self.options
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
        return max(
            options.tolerance, min(options.integration_tolerance, FI.integration_tolerance) * sparse
        )

    def _within(self, resolution: Resolution) -> "Integrator":
        return replace(self, options=replace(self.options, tolerance=self._tolerance(resolution)))

    def sandwich(self, target: Target | None) -> Callable[[Integrated], Sandwich]:
        """The usual assessment: a target's sandwich, or with None the parameters'."""
        return lambda fit: Sandwich.of(fit.likelihood, fit.solution, target, self.context.sampling)

    def fit(self, start: Array, assess: Callable[[Integrated], Found]) -> Assessed[Found]:
        """The coarsest fit that is accurate enough for what `assess` estimates."""
        if self.problem.joint.latent:
            return self.refined(grouped.first_fit(self, start, self.context.rng("support")), assess)
        integrated = self.retuned(
            self.adapt(coarsest(self.problem), start, self.context.rng("support"))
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
        if self.problem.joint.latent:
            return Assessed(*grouped.refined(self, integrated, assess, rng))
        if integrated.resolution is not None and integrated.resolution.sparse:
            return self._refined_sparse(integrated, assess, rng)
        tolerance, rough = self.options.integration_tolerance, bool(self.problem.rough)
        may_repeat = not rough and integrated.solution.trace[0].distance > _TRAVELLED
        while True:
            likelihood, solution, resolution = integrated
            found = assess(integrated)
            error, *nuisance = self._errors(integrated, found, rng)
            # Aiming at half the tolerance keeps the difference between two seeds within it.
            allowance = 1 if may_repeat else _ALLOWANCE
            accurate = max([error, *(item / allowance for item in nuisance)]) <= tolerance / 2
            assessed = Assessed(integrated, found, error)
            if accurate or resolution in (None, DENSE[-1]) or not solution.converged:
                return assessed
            assert resolution is not None
            if resolution.level >= 2 and assessed.error > HOPELESS:
                return assessed
            # Points placed at the starting values may only need to follow the parameters.
            if not may_repeat:
                finer = DENSE[DENSE.index(resolution) + 1 :]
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
        return affords(self.context, self.problem, self.options, resolution)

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
        space = SPARSE[0].space(problem, np.zeros(0))
        may_repeat = integrated.resolution == SPARSE[0]
        may_repeat &= not space.sampled(problem.incomplete).any()
        while True:
            likelihood, solution, resolution = integrated
            assert resolution is not None
            found = assess(integrated)
            error = self._errors(integrated, found, rng)[0]
            if error <= tolerance or not solution.converged:
                return Assessed(integrated, found, error)
            # A level that would not be enough is skipped.
            ahead = int(np.clip(np.ceil(np.log(error / tolerance) / np.log(_LEVEL_GAIN)), 1, 2))
            finer = [item for item in SPARSE[resolution.level + 1 :][:ahead] if self._affords(item)]
            if may_repeat:
                finer, may_repeat = [resolution], False
            if not finer or (resolution.level >= 2 and error > HOPELESS):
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
        likelihood, solution, resolution = integrated
        return integration_errors(likelihood, solution.parameters, resolution, found, rng)
