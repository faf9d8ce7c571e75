"""Jackknife and bootstrap variances. A replicate is the same rows under other unit weights."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import cloudpickle
import numpy as np

from pmfi import pickling
from pmfi.arrays import Array
from pmfi.cluster import Losses, Scheduler, require_one_place, run_on_dask
from pmfi.data.design import Sampling
from pmfi.effects.nuisance import Nuisance
from pmfi.effects.sandwich import Estimates
from pmfi.effects.totals import FittedRows, Target, estimate_values
from pmfi.errors import ModelError, OptionError, require_count
from pmfi.imputation.likelihood import Likelihood
from pmfi.imputation.solvers import maximise
from pmfi.progress import ProgressCallback
from pmfi.threads import use_threads

_WORTH_WORKERS = 10.0  # Seconds of serial work that repay starting worker processes.
_TOLERANCE = 0.03  # The last Newton step is taken, which leaves an error of about its square.
_STEPS = 50  # A round cap. A replicate starts near its maximum, so one that needs more has failed.
_TASKS = 25  # A round number: enough to share among workers, and few enough to send cheaply.
_TASKS_ON_DASK = 250  # A cluster has more workers, and each is sent the fit only once.
_LOSSES = Losses(
    "A worker died, perhaps for lack of memory. Use fewer workers on each machine.",
    "The Dask cluster was restarted or shut down, or its work was cancelled. The fit is unharmed: "
    "ask for the effect again, on a running cluster.",
)


class ReplicatePlan(NamedTuple):
    """Replicate k multiplies each unit's weight by `multipliers(k)`, and counts `shares[k]`."""

    multipliers: Callable[[int], Array]
    shares: Array
    degrees_of_freedom: float
    centred: bool


@dataclass(frozen=True)
class Jackknife:
    """The grouped jackknife, over units or over the design's clusters within strata.

    Args:
        groups: The number of random groups, each left out in turn. At most one for each cluster.
        leave_out: The size of a group, in place of `groups`. The paper leaves out 10.
        workers: Processes to use. By default all cores, if the work is long enough to repay
            starting them.
        scheduler: A Dask client or a scheduler's address, in place of local processes.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> effect = pmfi.fit(model, data, seed=1).effect(variance=pmfi.Jackknife(groups=20))
        >>> print(f"{effect['se']:.1f}, with {effect['df']:.0f} degrees of freedom")
        0.1, with 19 degrees of freedom
    """

    groups: int = 100
    leave_out: int | None = None
    workers: int | None = None
    scheduler: "Scheduler | None" = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        require_count("groups", self.groups, 2)
        if self.leave_out is not None:
            require_count("leave_out", self.leave_out)
        require_one_place(self.workers, self.scheduler)

    def plan(self, sampling: Sampling, seed: np.random.SeedSequence) -> ReplicatePlan:
        """Split each stratum's clusters into groups of near-equal size."""
        cluster, stratum = sampling.clusters_and_strata()
        sizes, rng = np.bincount(stratum), np.random.default_rng(seed)
        each = self.leave_out or len(stratum) / self.groups
        if each > len(stratum) / 2:
            raise OptionError(
                f"leave_out={each} is over half of the {len(stratum)} units. Lower it."
            )
        counts = np.clip(np.round(sizes / each), 2, sizes).astype(int)
        group = np.empty(len(stratum), dtype=np.intp)
        for k, first in enumerate(np.cumsum(counts) - counts):
            group[stratum == k] = first + rng.permutation(sizes[k]) % counts[k]
        home = np.repeat(np.arange(len(sizes)), counts)
        kept = 1 - np.bincount(group) / sizes[home]

        def multipliers(k: int) -> Array:
            return np.where(stratum == home[k], (group != k) / kept[k], 1.0)[cluster]

        return ReplicatePlan(multipliers, kept, float(len(home) - len(sizes)), centred=False)


@dataclass(frozen=True)
class Bootstrap:
    """The bootstrap of Rao and Wu, over units or over the design's clusters within strata.

    Args:
        replicates: The number of resamples.
        workers: As in `Jackknife`.
        scheduler: As in `Jackknife`.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> effect = pmfi.fit(model, data, seed=1).effect(variance=pmfi.Bootstrap(replicates=50))
        >>> print(f"{effect['se']:.1f}")
        0.1
    """

    replicates: int = 500
    workers: int | None = None
    scheduler: "Scheduler | None" = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        require_count("replicates", self.replicates, 2)
        require_one_place(self.workers, self.scheduler)

    def plan(self, sampling: Sampling, seed: np.random.SeedSequence) -> ReplicatePlan:
        """Draw one cluster fewer than each stratum has, and scale up."""
        cluster, stratum = sampling.clusters_and_strata()
        sizes, order = np.bincount(stratum), np.argsort(stratum, kind="stable")
        homes = np.repeat(np.arange(len(sizes)), sizes - 1)

        def multipliers(k: int) -> Array:
            rng = np.random.default_rng([*seed.generate_state(2), k])
            picks = order[(np.cumsum(sizes) - sizes)[homes] + rng.integers(sizes[homes])]
            times = np.bincount(picks, minlength=len(stratum))
            return (times * (sizes / (sizes - 1))[stratum])[cluster]

        shares = np.full(self.replicates, 1 / (self.replicates - 1))
        return ReplicatePlan(multipliers, shares, sampling.degrees_of_freedom, centred=True)


Resampling = Jackknife | Bootstrap
# A target's estimates under multiples of the units' weights, or None if the fit fails.
Refit = Callable[[Array, Target], Array | None]
# Builds what refitting needs, in whichever process needs it.
RefitMaker = Callable[[], Refit]


def refit(
    likelihood: Likelihood, nuisance: Nuisance, start: Array, multipliers: Array, target: Target
) -> Array | None:
    """A `Refit`, once it is given a likelihood, what predicts on it and its fitted parameters."""
    weights = likelihood.problem.weights * multipliers
    solution = maximise(likelihood, start, _TOLERANCE, _STEPS, weights=weights)
    if not solution.converged:
        return None
    rows = FittedRows(likelihood, nuisance, solution.parameters)
    return estimate_values(target, partial(rows.total, weights=weights))


def _replicates(
    source: RefitMaker, target: Target, plan: ReplicatePlan, numbers: range, size: int
) -> Array:
    """The estimates of some replicates, with NaN for one that failed."""
    found = np.full((len(numbers), size), np.nan)
    with use_threads():
        replicate = source()
        for line, number in zip(found, numbers, strict=True):
            with suppress(ModelError):
                if (values := replicate(plan.multipliers(number), target)) is not None:
                    line[:] = values
    return found


def _run_numbered(pickled: bytes, number: int) -> Array:
    return cloudpickle.loads(pickled)[number]()


def _run(
    tasks: Sequence[Callable[[], Array]], resampling: Resampling
) -> Iterator[tuple[int, Array]]:
    """The tasks' numbers and results, as they finish."""
    if resampling.scheduler is None:
        yield from enumerate(_run_here(tasks, resampling.workers))
        return
    pickled, scheduler = pickling.pack(tasks), resampling.scheduler
    with run_on_dask(_run_numbered, pickled, len(tasks), scheduler, _LOSSES) as arrivals:
        yield from arrivals


def _run_here(tasks: Sequence[Callable[[], Array]], workers: int | None) -> Iterator[Array]:
    """The tasks' results in order. The first one's time decides whether to start workers."""
    from joblib import Parallel, cpu_count, delayed

    began = time.perf_counter()
    yield tasks[0]()
    if workers is None:
        long = (time.perf_counter() - began) * len(tasks) > _WORTH_WORKERS
        workers = cpu_count() if long else 1
    if workers == 1:
        yield from (task() for task in tasks[1:])
    else:
        calls = (delayed(pickling.run)(pickling.pack(task)) for task in tasks[1:])
        yield from Parallel(workers, return_as="generator")(calls)


def resample(
    estimates: Estimates,
    sources: Sequence[RefitMaker],
    target: Target,
    plan: ReplicatePlan,
    resampling: Resampling,
    report: ProgressCallback,
) -> Estimates:
    """`estimates` with each imputation's covariance replaced by that of its replicates."""
    count, size = len(plan.shares), estimates.values.shape[1]
    pieces = _TASKS if resampling.scheduler is None else _TASKS_ON_DASK
    width = max(1, count * len(sources) // pieces)
    tasks = [
        partial(_replicates, source, target, plan, range(count)[start : start + width], size)
        for source in sources
        for start in range(0, count, width)
    ]
    finished: dict[int, Array] = {}
    for number, part in _run(tasks, resampling):
        finished[number] = part
        report("Replicates", sum(map(len, finished.values())), count * len(sources))
    parts = np.concatenate([finished[number] for number in range(len(tasks))])
    covariance, failed = [], 0
    for values, replicates in zip(estimates.values, parts.reshape(-1, count, size), strict=True):
        good = np.isfinite(replicates[:, np.isfinite(values)]).all(axis=1)
        failed += count - int(good.sum())
        if good.sum() < max(2, count / 2):
            raise ModelError(
                f"{count - good.sum()} of {count} resampling replicates failed, so they give no "
                "variance. Merge rare levels or groups, or use variance='sandwich'."
            )
        deviations = replicates[good] - (replicates[good].mean(axis=0) if plan.centred else values)
        shares = plan.shares[good] * plan.shares.sum() / plan.shares[good].sum()
        covariance.append((deviations.T * shares) @ deviations)
    warnings = estimates.warnings
    if failed:
        warnings += (
            f"{failed} of {count * len(sources)} resampling replicates failed and are left out, "
            "which may make the standard error too small. Merge rare levels or groups.",
        )
    return replace(
        estimates,
        warnings=warnings,
        covariance=np.array(covariance),
        degrees_of_freedom=plan.degrees_of_freedom,
        replicates=count * len(sources),
        failed_replicates=failed,
    )
