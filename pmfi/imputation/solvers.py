"""Newton's method and the paper's EM algorithm."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pmfi.arrays import Array
from pmfi.imputation.likelihood import Likelihood, State
from pmfi.progress import ProgressCallback, silent

Objective = Callable[[Array, int], State]

_FLAT = 1e-12  # The smallest eigenvalue of the scaled information that is taken at face value.
_KINKED_STEPS = 60
_FAR = 25.0
_THRIFTY_FROM = 150  # Parameters, from which a Hessian over support points costs many gradients.
_POLISHING_STEPS = 8  # A curvature that needs more is too far off to give standard errors.
_GRADIENT_STEPS = 15  # Which cost about as much as two Hessians.


class Iteration(NamedTuple):
    """The objective, and the distance left to its maximum in standard errors."""

    log_likelihood: float
    distance: float


class Curvature:
    """The information in coordinates where a complete table's would have a unit diagonal."""

    def __init__(self, state: State, free: Array) -> None:
        self.free, self.complete = free, state.complete
        diagonal = np.abs(np.diag(state.complete))
        self.scale = np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
        scaled = -state.hessian / self.scale / self.scale[:, None]
        self.values, self.vectors = np.linalg.eigh(scaled)
        self.sizes = np.maximum(np.abs(self.values), _FLAT)
        self.slopes = self.vectors.T @ (state.gradient[free] / self.scale)
        if self.values[0] < -1e-4 and self.slopes[0] ** 2 < 1e-2 * self.sizes[0]:
            # A saddle, such as a mixture whose components start out equal, has no slope to follow.
            self.slopes[0] = np.copysign(0.5 * np.sqrt(self.sizes[0]), self.slopes[0])
        self.distance = float(np.sqrt(np.sum(self.slopes**2 / self.sizes)))

    def step(self, damping: float = 0.0) -> Array:
        """Newton's step, turned uphill where the objective is not concave."""
        step = np.zeros(len(self.free))
        step[self.free] = self.vectors @ (self.slopes / (self.sizes + damping)) / self.scale
        return step

    def more_damping(self, damping: float) -> float:
        """A damping that makes the step about a third as long."""
        wanted = np.linalg.norm(self.slopes / (self.sizes + damping)) / 2.5
        damping = max(damping, self.sizes.min() / 2)
        while np.linalg.norm(self.slopes / (self.sizes + damping)) > wanted:
            damping *= 2
        return damping

    def with_ridge(self, change: Array) -> "Curvature":
        """The curvature once these precisions are added to the parameters' priors."""
        added = np.diag(change[self.free])
        hessians = -self.information - added, self.complete - added
        return Curvature(State(0.0, np.zeros(len(change)), *hessians), self.free)

    @property
    def information(self) -> Array:
        """The information in the free parameters, made positive definite."""
        half = self.vectors * np.sqrt(self.sizes) * self.scale[:, None]
        return half @ half.T

    @cached_property
    def root(self) -> Array:
        """A matrix R with R Rᵀ the inverse information; its rows are zero for held parameters."""
        root = np.zeros((len(self.free), len(self.sizes)))
        root[self.free] = self.vectors / np.sqrt(self.sizes) / self.scale[:, None]
        return root


@dataclass(frozen=True)
class Solution:
    """A maximum, or where the search ended. `earlier` is the curvature one step before the last."""

    parameters: Array
    curvature: Curvature | None
    earlier: Curvature | None
    converged: bool
    trace: tuple[Iteration, ...]

    @property
    def root(self) -> Array:
        """The square root of the inverse information."""
        assert self.curvature is not None
        return self.curvature.root


def newton(
    objective: Objective,
    start: Array,
    free: Array,
    tolerance: float,
    max_iterations: int,
    min_iterations: int = 1,
    report: ProgressCallback = silent,
    thrifty: Array | None = None,
) -> Solution:
    """Maximise, until the next step is shorter than `tolerance` standard errors, and take it.

    Where Hessians cost many gradients, a `thrifty` search goes on from each as far as it can. It
    is given precisions, which keep it from leaping along flat directions while it is far away.
    """
    parameters, state = start, objective(start, 2)
    if state.value == -np.inf:
        return Solution(start, None, None, False, ())
    trace: list[Iteration] = []
    earlier = None
    while True:
        curvature = Curvature(state, free)
        trace.append(Iteration(state.value, curvature.distance))
        # The distance is taken to fall tenfold at each step, which is typical of a whole search.
        left = np.ceil(np.log10(max(curvature.distance / tolerance, 1.0)))
        report("Newton steps", len(trace), len(trace) + int(left) if np.isfinite(left) else None)
        close = curvature.distance < tolerance
        if len(trace) > 1 and curvature.distance < 1:
            # Steps shrink quadratically, so the next can be foreseen without another pass. That
            # is for rough tolerances, and for a vast table, which alone closes in from afar.
            before = max(trace[-2].distance, 1e-100)
            foreseen = curvature.distance**3 / before**2
            close |= foreseen < (1e-3 if tolerance > 0.01 else tolerance * (before > _FAR))
        if close and len(trace) >= min(min_iterations, max_iterations):
            return Solution(parameters + curvature.step(), curvature, earlier, True, tuple(trace))
        found = None
        if thrifty is not None and len(trace) < max_iterations:
            damping = thrifty * min(curvature.distance**2, 1.0)
            ahead, _ = _by_gradients(
                objective, parameters, state, curvature, tolerance / 3, damping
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
        costly = free.sum() >= _THRIFTY_FROM and len(likelihood.support.log_base) > 0
        thrifty = likelihood.problem.joint.normals.precision if costly else None
        steps = max_iterations, min_iterations
        return newton(objective, start, free, tolerance, *steps, report, thrifty)
    near = newton(objective, start, free, 0.5, max_iterations, report=report)
    if near.curvature is None:
        return near
    # The slope never vanishes at a kink. Shrinking steps close in, and their mean slope does.
    parameters, trace, root, slopes = near.parameters, list(near.trace), near.root, []
    for k in range(_KINKED_STEPS):
        state = objective(parameters, 1)
        if state.value == -np.inf:
            return replace(near, converged=False)
        slopes.append(state.gradient @ root)
        parameters = parameters + root @ slopes[-1] / (1 + k / 3)
        trace.append(
            Iteration(state.value, float(np.linalg.norm(np.mean(slopes[k // 2 :], axis=0))))
        )
    return Solution(parameters, near.curvature, None, trace[-1].distance < 0.1, tuple(trace))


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
    factor = cho_factor(information + _FLAT * len(scale) * np.eye(len(scale)))
    slope, value, distance = state.gradient[free] / scale, state.value, np.inf
    history: list[tuple[Array, Array]] = []
    for _ in range(steps):
        step, shares = slope, []
        for moved, change in reversed(history):
            shares.append(moved @ step / (moved @ change))
            step = step - shares[-1] * change
        step = cho_solve(factor, step)
        for (moved, change), share in zip(history, reversed(shares), strict=True):
            step = step + (share - change @ step / (moved @ change)) * moved
        if (distance := float(np.sqrt(abs(slope @ step)))) < tolerance:
            break
        for _ in range(4):
            ahead = parameters.copy()
            ahead[free] += step / scale
            if (trial := objective(ahead, 1)).value >= value:
                break
            step = step / 4
        else:
            break
        change = slope - trial.gradient[free] / scale
        parameters, slope, value = ahead, slope - change, trial.value
        if step @ change > 0:
            history.append((step, change))
    return parameters, Iteration(value, distance)


def polished(likelihood: Likelihood, near: Solution, tolerance: float) -> Solution | None:
    """The maximum by gradients alone, if the curvature at a `near` one on other points serves."""
    state = likelihood(near.parameters, 1)
    if near.curvature is None or state.value == -np.inf:
        return None
    damping = tolerance * likelihood.problem.joint.normals.precision
    parameters, last = _by_gradients(
        likelihood, near.parameters, state, near.curvature, tolerance, damping, _POLISHING_STEPS
    )
    return (
        replace(near, parameters=parameters, trace=(last,)) if last.distance < tolerance else None
    )


def _uphill(
    objective: Objective, parameters: Array, state: State, curvature: Curvature
) -> tuple[Array, State] | None:
    floor, damping = state.value - 1e-12 * abs(state.value) - 1e-9, 0.0
    for attempt in range(50):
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
        expected = likelihood.holding(weights)
        parameters = newton(expected, parameters, free, min(tolerance, 1e-3), 100).parameters
        before, weights = weights, likelihood.fractional_weights(parameters)
        if (state := likelihood(parameters, 2)).value == -np.inf:
            break
        earlier, curvature = curvature, Curvature(state, free)
        trace.append(Iteration(state.value, curvature.distance))
        report("EM steps", len(trace), None)
        # Under separation, standard errors are vast and the weights are the stricter test.
        change = np.abs(weights - before).max(initial=0.0)
        converged = curvature.distance < tolerance and change < tolerance / 1000
    return Solution(parameters, curvature, earlier, converged, tuple(trace))
