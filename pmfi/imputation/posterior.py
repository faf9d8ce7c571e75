"""Sample the parameters' posterior, with the missing values summed out on their support.

Summing them out lets NUTS handle discrete variables, and leaves it a few dozen near-normal
dimensions, which the curvature at the mode whitens.
"""

import logging
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from types import FrameType

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array
from pmfi.graph import compat
from pmfi.imputation.likelihood import Likelihood
from pmfi.imputation.solvers import Solution
from pmfi.progress import ProgressCallback

_LEAST_LOG_RATIO = -700.0  # Its exponential is still a normal float, so no weight is exactly zero.
_RELIABLE_K = 0.7  # The customary bound on Pareto k for smoothed importance weights.
# Round conventions: a heavy tail is forgiven if this share of the draws is effective, and fewer
# than so many effective draws never suffice.
_AMPLE_SHARE, _FEWEST_RESAMPLED = 0.25, 20
# Customary bounds. A mean of 100 effective draws is good to a tenth of a standard deviation.
_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_STATISTICS = ("diverging", "energy", "n_steps", "step_size", "acceptance_rate", "tree_depth")


@dataclass(frozen=True)
class Posterior:
    """Unconstrained draws indexed (chain, draw, parameter), with the sampler's own checks.

    `statistics` are what NUTS records of each draw.
    """

    draws: Array
    sampler: str
    checks: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    statistics: dict[str, Array] = field(default_factory=dict)


class _Whitened:
    """The log posterior in coordinates where its Laplace approximation is standard normal."""

    def __init__(self, likelihood: Likelihood, mode: Solution, report: ProgressCallback) -> None:
        self.likelihood, self.mode, self.root = likelihood, mode.parameters, mode.root
        self.size, self.report, self.calls = self.root.shape[1], report, 0

    def parameters(self, points: Array) -> Array:
        return self.mode + points @ self.root.T

    def __call__(self, point: Array) -> tuple[float, Array]:
        self.calls += 1
        self.report("Posterior gradients", self.calls, None)
        state = self.likelihood(self.parameters(point), 1)
        if state.value == -np.inf:
            return state.value, np.zeros(self.size)
        return state.value, state.gradient @ self.root


def laplace(
    likelihood: Likelihood,
    mode: Solution,
    count: int,
    rng: np.random.Generator,
    report: ProgressCallback,
) -> Posterior:
    """Draws from the Laplace approximation, resampled by Pareto-smoothed importance weights."""
    target = _Whitened(likelihood, mode, report)
    tails = 4 * target.size + 10  # A t with these degrees of freedom costs little efficiency.
    points = rng.standard_normal((count, target.size))
    points /= np.sqrt(rng.chisquare(tails, (count, 1)) / tails)
    draws = target.parameters(points)
    ratios = (tails + target.size) / 2 * np.log1p(np.square(points).sum(axis=1) / tails)
    for k, parameters in enumerate(draws):
        ratios[k] += likelihood(parameters, 0).value
        report("Posterior draws", k + 1, count)
    logs, shape = compat.smooth_importance(np.maximum(ratios - ratios.max(), _LEAST_LOG_RATIO))
    weights = np.exp(logs) / np.exp(logs).sum()
    picks = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
    checks = {"pareto_k": float(shape), "ess": float(1 / np.square(weights).sum())}
    warnings = []
    reliable = checks["pareto_k"] < _RELIABLE_K or checks["ess"] > _AMPLE_SHARE * count
    if not reliable or checks["ess"] < _FEWEST_RESAMPLED:
        warnings.append(
            f"The fast posterior is unreliable here (Pareto k {checks['pareto_k']:.2f}, effective "
            f"sample size {checks['ess']:.0f}), so standard errors may be too small. Use "
            "pmfi.MI(sampler='nuts')."
        )
    draws = draws[np.minimum(picks, count - 1)][None]
    return Posterior(
        draws, "Laplace approximation with Pareto-smoothed resampling", checks, warnings
    )


def nuts(
    likelihood: Likelihood,
    mode: Solution,
    shape: tuple[int, int, int],
    sampler: str,
    rng: np.random.Generator,
    report: ProgressCallback,
) -> Posterior:
    """NUTS with `shape` (chains, tuning steps, draws): nutpie's if allowed and installed."""
    target = _Whitened(likelihood, mode, report)
    use_nutpie = sampler == "nuts" and find_spec("nutpie") is not None
    run = _nutpie if use_nutpie else _pymc
    with _allow_interrupt():
        points, recorded = run(target, *shape, int(rng.integers(2**31)))
    statistics = {name: recorded[name].values for name in _STATISTICS if name in recorded}
    draws, divergences = target.parameters(points), int(statistics["diverging"].sum())
    r_hat, ess = compat.chain_diagnostics(draws[..., likelihood.problem.free])
    checks = {"r_hat": float(r_hat.max()), "ess": float(ess.min()), "divergences": divergences}
    faults, warnings = [], []
    if not checks["r_hat"] <= _LARGEST_R_HAT:
        faults.append(f"R-hat is {checks['r_hat']:.2f}")
    if not checks["ess"] >= _FEWEST_EFFECTIVE:
        faults.append(f"the effective sample size is {checks['ess']:.0f}")
    if divergences:
        faults.append(f"{divergences} transitions diverged")
    if faults:
        warnings.append(
            f"The posterior was not sampled well: {'; '.join(faults)}. Raise pmfi.MI(tune=, "
            "draws=), or simplify the model or tighten its priors."
        )
    sampler = "NUTS (nutpie)" if use_nutpie else "NUTS (PyMC)"
    return Posterior(draws, sampler, checks, warnings, statistics)


class _Interrupt(BaseException):
    """Ctrl-C, in a form that the samplers do not catch."""


@contextmanager
def _allow_interrupt() -> Iterator[None]:
    """Let Ctrl-C stop a sampler. Both would catch it, and return the draws that they had so far."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def disguised(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            raise _Interrupt from None

    signal.signal(signal.SIGINT, disguised)
    try:
        yield
    except _Interrupt:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, handler)


def _nutpie(
    target: _Whitened, chains: int, tune: int, draws: int, seed: int
) -> tuple[Array, xr.Dataset]:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    model = from_pyfunc(
        target.size,
        lambda: target,
        lambda *_: lambda point: {"point": point},
        [np.dtype("float64")],
        [(target.size,)],
        ["point"],
        make_initial_point_fn=lambda start: np.random.default_rng(start).normal(size=target.size),
    )
    trace = nutpie.sample(
        model, draws=draws, tune=tune, chains=chains, cores=1, seed=seed, progress_bar=False
    )
    return trace.posterior["point"].values, trace.sample_stats


class _Evaluate(Op):
    """The log posterior and its gradient, as an operation that PyMC can call."""

    def __init__(self, target: _Whitened) -> None:
        self.target = target

    def make_node(self, point: TensorVariable) -> Apply:
        return Apply(self, [point], [pt.dscalar(), pt.dvector()])

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        value, gradient = self.target(inputs[0])
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        return [cotangents[0] * outputs[1]]

    L_op = pullback  # Its name in PyTensor 2.


def _pymc(
    target: _Whitened, chains: int, tune: int, draws: int, seed: int
) -> tuple[Array, xr.Dataset]:
    pm, logger = compat.pm, logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with compat.without_compiler(), pm.Model(model=None):
            point = pm.Flat("point", shape=target.size)
            pm.Potential("posterior", _Evaluate(target)(point)[0])
            trace = pm.sample(
                draws,
                tune=tune,
                chains=chains,
                cores=1,
                step=pm.NUTS(scaling=np.ones(target.size), is_cov=True),
                random_seed=seed,
                progressbar=False,
                compute_convergence_checks=False,
            )
    finally:
        logger.setLevel(level)
    return trace.posterior["point"].values, trace.sample_stats
