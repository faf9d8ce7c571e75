"""Newton's method and the paper's EM algorithm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pmfi.arrays import Array
from pmfi.imputation.curvature import FLAT, Curvature, floor_hessian
from pmfi.imputation.likelihood import Likelihood, Problem, State
from pmfi.progress import ProgressCallback, silent

Objective = Callable[[Array, int], State]

_UPHILL_ATTEMPTS = 50  # By then the step is under 1e-19 of its first length.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-12, 1e-9  # A fall this small may be only rounding.
_FAR = 25.0  # Standard errors. Only a vast table converges quadratically from so far off.
# With a tolerance looser than the first, a search stops once it foresees a distance under the
# second, which is FI's default tolerance.
_ROUGH_TOLERANCE, _FORESEEN = 0.01, 1e-3
# At a kink, Newton's method comes within half a standard error. So many shrinking steps follow,
# halved after the first few, and their mean slope must end under a tenth. All are round choices.
KINKED_START, _KINKED_STEPS, _KINKED_HALVING, _KINKED_TOLERANCE = 0.5, 60, 3, 0.1
_GRADIENT_MARGIN = 3  # Gradient steps aim this far inside the tolerance, for a Hessian to confirm.
_BACKTRACKS, _BACKTRACK_FACTOR = 4, 4  # A step that fails at 1/64 of its length needs a Hessian.
_M_TOLERANCE, _M_STEPS = 1e-3, 100  # An M-step is as exact as a default fit; the cap is round.
_WEIGHT_MARGIN = 1000  # EM's weights settle to 1e-6 by default, past the paper's four decimals.
_THRIFTY_FROM = 150  # Parameters, from which a Hessian over support points costs many gradients.
_POLISHING_STEPS = 8  # A curvature that needs more is too far off to give standard errors.
_GRADIENT_STEPS = 15  # Which cost about as much as two Hessians.
_ROUGH_STEPS, _ROUGH_HESSIANS = 30, 4  # Round caps, beyond which Newton's method takes over.
# A curvature serves until the parameters have moved so many standard errors each. That of rows with
# held weights is no difference, and changes far more slowly.
_NEARBY, _NEARBY_HELD = 0.2, 1.5
_FORESIGHT = 0.15  # It also serves if Newton's step missed the maximum by this share of its length.


class Iteration(NamedTuple):
    """The objective, and the distance left to its maximum in standard errors."""

    log_likelihood: float
    distance: float


@dataclass(frozen=True)
class Solution:
    """A maximum, or where the search ended. `earlier` is the curvature one step before the last."""

    parameters: Array
    curvature: Curvature | None
    earlier: Curvature | None
    converged: bool
    trace: tuple[Iteration, ...]

    @classmethod
    def from_guess(cls, parameters: Array) -> "Solution":
        """A search that is yet to start from these parameters."""
        return cls(parameters, None, None, False, ())

    @property
    def root(self) -> Array:
        """The square root of the inverse information."""
        assert self.curvature is not None
        return self.curvature.root

    @property
    def variances(self) -> Array:
        """The diagonal of the inverse information."""
        return np.square(self.root).sum(axis=1)


def is_large(problem: Problem) -> bool:
    """Whether it has so many parameters that a Hessian costs many gradients."""
    return bool(problem.free.sum() >= _THRIFTY_FROM)


def _restraint(precision: Array, curvature: Curvature) -> Array:
    """A damping that keeps a search from leaping along flat directions while it is far away."""
    return precision * min(curvature.distance**2, 1.0)


def newton(
    objective: Objective,
    start: Array,
    free: Array,
    tolerance: float,
    max_iterations: int,
    min_iterations: int = 1,
    report: ProgressCallback = silent,
    thrifty: Array | None = None,
    before: tuple[Iteration, ...] = (),
) -> Solution:
    """Maximise, until the next step is shorter than `tolerance` standard errors, and take it.

    Where Hessians cost many gradients, a `thrifty` search goes on from each as far as it can. It
    is given the priors' precisions. The iterations `before` are those that led to `start`.
    """
    parameters, state = start, objective(start, 2)
    if state.value == -np.inf:
        return Solution.from_guess(start)
    trace, earlier = list(before), None
    while True:
        curvature = Curvature(state, free)
        trace.append(Iteration(state.value, curvature.distance))
        # The distance is taken to fall tenfold at each step, which is typical of a whole search.
        left = np.ceil(np.log10(max(curvature.distance / tolerance, 1.0)))
        report("Newton steps", len(trace), len(trace) + int(left) if np.isfinite(left) else None)
        close = curvature.distance < tolerance
        if len(trace) > 1 and curvature.distance < 1:
            # Steps shrink quadratically, so the next can be foreseen without another pass: only
            # roughly after gradient steps. That is for rough tolerances, and for a vast table,
            # which alone closes in from afar.
            previous = max(trace[-2].distance, 1e-100)
            foreseen = curvature.distance**3 / previous**2
            rough = tolerance > _ROUGH_TOLERANCE
            close |= foreseen < (_FORESEEN if rough else tolerance * (previous > _FAR))
        if close and len(trace) >= min(min_iterations, max_iterations):
            return Solution(parameters + curvature.step(), curvature, earlier, True, tuple(trace))
        found = None
        if thrifty is not None and len(trace) < max_iterations:
            damping = _restraint(thrifty, curvature)
            ahead, _ = _by_gradients(
                objective, parameters, state, curvature, tolerance / _GRADIENT_MARGIN, damping
            )
            found = None if ahead is parameters else (ahead, objective(ahead, 2))
        if found is None and len(trace) < max_iterations:
            found = _uphill(objective, parameters, state, curvature)
        if found is None:
            return Solution(parameters, curvature, earlier, close, tuple(trace))
        (parameters, state), earlier = found, curvature


def maximise(
    likelihood: Likelihood,
    start: Array,
    tolerance: float,
    max_iterations: int,
    min_iterations: int = 1,
    report: ProgressCallback = silent,
    weights: Array | None = None,
) -> Solution:
    """Maximise a likelihood, under other unit `weights` if they are given."""
    objective, free = partial(likelihood, weights=weights), likelihood.problem.free
    if not likelihood.problem.kinked:
        costly = is_large(likelihood.problem) and len(likelihood.support.log_base) > 0
        thrifty = likelihood.problem.joint.normals.marginal_precision if costly else None
        steps = max_iterations, min_iterations
        return newton(objective, start, free, tolerance, *steps, report, thrifty)
    near = newton(objective, start, free, KINKED_START, max_iterations, report=report)
    if near.curvature is None:
        return near
    # The slope never vanishes at a kink. Shrinking steps close in, and their mean slope does.
    parameters, trace, root, slopes = near.parameters, list(near.trace), near.root, []
    for k in range(_KINKED_STEPS):
        state = objective(parameters, 1)
        if state.value == -np.inf:
            return replace(near, converged=False)
        slopes.append(state.gradient @ root)
        parameters = parameters + root @ slopes[-1] / (1 + k / _KINKED_HALVING)
        mean_slope = np.mean(slopes[k // 2 :], axis=0)
        trace.append(Iteration(state.value, float(np.linalg.norm(mean_slope))))
    converged = trace[-1].distance < _KINKED_TOLERANCE
    return Solution(parameters, near.curvature, None, converged, tuple(trace))


def maximise_from_afar(
    likelihood: Likelihood,
    start: Array,
    tolerance: float,
    max_iterations: int,
    report: ProgressCallback = silent,
) -> Solution:
    """`maximise`, sparing a large model its first Hessian.

    The complete-data information has one block for each column's model, and costs a fifth as much.
    It scales gradient steps, which end near enough for the first Hessian to be the last.
    """
    problem = likelihood.problem
    large = is_large(problem) and not problem.kinked and max_iterations > 1
    if not large or (state := likelihood(start, 1)).value == -np.inf:
        return maximise(likelihood, start, tolerance, max_iterations, 2, report)
    report("Newton steps", 1, None)
    complete = likelihood.hold_weights(likelihood.fractional_weights(start))(start, 2, rough=True)
    if complete.value == -np.inf:
        return maximise(likelihood, start, tolerance, max_iterations, 2, report)
    curvature = Curvature(complete._replace(gradient=state.gradient), problem.free)
    precision = problem.joint.normals.marginal_precision
    damping = _restraint(precision, curvature)
    near, _ = _by_gradients(likelihood, start, state, curvature, tolerance, damping, _ROUGH_STEPS)
    first = Iteration(state.value, curvature.distance)
    steps = max_iterations, 2
    return newton(likelihood, near, problem.free, tolerance, *steps, report, precision, (first,))


def _by_gradients(
    objective: Objective,
    parameters: Array,
    state: State,
    curvature: Curvature,
    tolerance: float,
    damping: Array,
    steps: int = _GRADIENT_STEPS,
) -> tuple[Array, Iteration]:
    """Quasi-Newton (BFGS) steps from one Hessian, with `damping` added to its diagonal."""
    free, scale = curvature.free, curvature.scale
    information = (curvature.information + np.diag(damping[free])) / scale / scale[:, None]
    factor = cho_factor(information + FLAT * len(scale) * np.eye(len(scale)))
    slope, value, distance = state.gradient[free] / scale, state.value, np.inf
    history: list[tuple[Array, Array]] = []
    for _ in range(steps):
        step, shares = slope, []
        for moved, change in reversed(history):
            shares.append(moved @ step / (moved @ change))
            step = step - shares[-1] * change
        step = cho_solve(factor, step, check_finite=False)
        for (moved, change), share in zip(history, reversed(shares), strict=True):
            step = step + (share - change @ step / (moved @ change)) * moved
        if (distance := float(np.sqrt(abs(slope @ step)))) < tolerance:
            break
        for _ in range(_BACKTRACKS):
            ahead = parameters.copy()
            ahead[free] += step / scale
            if (trial := objective(ahead, 1)).value >= value - state.rounding:
                break
            step = step / _BACKTRACK_FACTOR
        else:
            break
        change = slope - trial.gradient[free] / scale
        parameters, slope, value = ahead, slope - change, trial.value
        if step @ change > 0:
            history.append((step, change))
    return parameters, Iteration(value, distance)


def polish(
    likelihood: Likelihood, near: Solution, tolerance: float, rough: bool = False
) -> Solution | None:
    """The maximum by gradients alone, if the curvature at a `near` one on other points serves.

    A `rough` curvature is one that gives no standard errors, and may be further off.
    """
    state = likelihood(near.parameters, 1)
    if near.curvature is None or state.value == -np.inf:
        return None
    damping = tolerance * likelihood.problem.joint.normals.marginal_precision
    steps = _ROUGH_STEPS if rough else _POLISHING_STEPS
    parameters, last = _by_gradients(
        likelihood, near.parameters, state, near.curvature, tolerance, damping, steps
    )
    found = replace(near, parameters=parameters, trace=(last,))
    return found if last.distance < tolerance else None


def rough_state(likelihood: Likelihood, parameters: Array) -> State:
    """The state with a rough Hessian, which any anchor keeps from vanishing."""
    return floor_hessian(likelihood(parameters, 2, rough=True), likelihood.problem.anchor)


def roughly_maximise(
    likelihood: Likelihood,
    start: Array,
    tolerance: float,
    max_iterations: int,
    first: State | None = None,
    trusted: bool = True,
) -> Solution:
    """A maximum by gradients, with a curvature from near it that gives no standard errors.

    Any `first` state is that at the start. Unless `trusted`, its Hessian only scales the steps.
    """
    free, parameters, trace = likelihood.problem.free, start, list[Iteration]()
    precision = likelihood.problem.joint.normals.marginal_precision
    nearby = _NEARBY if likelihood.held is None else _NEARBY_HELD
    for _ in range(0 if likelihood.problem.kinked else min(_ROUGH_HESSIANS, max_iterations)):
        state = rough_state(likelihood, parameters) if first is None else first
        if state.value == -np.inf:
            break
        curvature = Curvature(state, free)
        damping = _restraint(precision, curvature)
        foreseen = parameters + curvature.step()
        parameters, last = _by_gradients(
            likelihood, parameters, state, curvature, tolerance, damping, _ROUGH_STEPS
        )
        trace += [Iteration(state.value, curvature.distance), last]
        travelled = 2 * (last.log_likelihood - state.value) / free.sum()
        missed = (parameters - foreseen)[free]
        foresaw = missed @ curvature.information @ missed < (_FORESIGHT * curvature.distance) ** 2
        if trusted and last.distance < tolerance and (travelled < nearby**2 or foresaw):
            return Solution(parameters, curvature, None, True, tuple(trace))
        first, trusted = None, True
    found = maximise(likelihood.in_double_precision(), parameters, tolerance, max_iterations)
    return replace(found, trace=(*trace, *found.trace))


def _uphill(
    objective: Objective, parameters: Array, state: State, curvature: Curvature
) -> tuple[Array, State] | None:
    floor, damping = state.value - _RELATIVE_ROUNDING * abs(state.value) - _ABSOLUTE_ROUNDING, 0.0
    floor -= state.slack * min(curvature.distance, 1.0) + state.rounding
    for attempt in range(_UPHILL_ATTEMPTS):
        trial = parameters + curvature.step(damping)
        if attempt == 0 or objective(trial, 0).value >= floor:
            reached = objective(trial, 2)
            if reached.value >= floor:
                return trial, reached
        damping = curvature.more_damping(damping)
    return None


def expectation_maximisation(
    likelihood: Likelihood,
    start: Array,
    weights: Array,
    tolerance: float,
    max_iterations: int,
    report: ProgressCallback = silent,
) -> Solution:
    """Alternate M-steps and W-steps from these fractional weights. An iteration is one of each."""
    free, parameters = likelihood.problem.free, start
    trace: list[Iteration] = []
    curvature = earlier = None
    converged = False
    while len(trace) < max_iterations and not converged:
        expected = likelihood.hold_weights(weights)
        maximum = newton(expected, parameters, free, min(tolerance, _M_TOLERANCE), _M_STEPS)
        parameters = maximum.parameters
        before, weights = weights, likelihood.fractional_weights(parameters)
        if (state := likelihood(parameters, 2)).value == -np.inf:
            break
        earlier, curvature = curvature, Curvature(state, free)
        trace.append(Iteration(state.value, curvature.distance))
        report("EM steps", len(trace), None)
        # Under separation, standard errors are vast and the weights are the stricter test.
        change = np.abs(weights - before).max(initial=0.0)
        converged = curvature.distance < tolerance and change < tolerance / _WEIGHT_MARGIN
    return Solution(parameters, curvature, earlier, converged, tuple(trace))
