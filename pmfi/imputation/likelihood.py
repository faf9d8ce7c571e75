"""The observed-data likelihood on fixed support points, and the fractional weights it implies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.graph.jet import ADD, value_of
from pmfi.graph.joint import Joint
from pmfi.graph.prior import Bends
from pmfi.graph.rows import Rows
from pmfi.graph.runs import Runs
from pmfi.imputation.support import Support, batches, normalise

BLOCK_ROWS = 16_384  # Small enough for a block's intermediate arrays to stay in the CPU cache.
_CACHED_BYTES = 400e6  # A round budget for design matrices that are kept between passes.
_CACHED_UNITS = 300_000  # A longer table takes few passes, and its memory matters more.
_NEGLIGIBLE = 1e-100  # A weight this small is zeroed, since its derivatives may not be finite.


@dataclass(frozen=True)
class Problem:
    """What to maximise, apart from the support.

    `columns` have NaN for missing values, and `weights` are the units' sampling weights.
    `prior` adds the log prior as a "penalty", or with its Jacobian as a "density". A `kinked`
    likelihood has no Hessian, and the outer product of the units' scores takes its place. Random
    effects are integrated at a `level` of refinement.
    """

    joint: Joint
    columns: Columns
    weights: Array
    free: Array
    prior: Literal["penalty", "density"] | None = None
    kinked: bool = False
    level: int = 0

    def log_prior(self, parameters: Array, order: int) -> tuple[float, Array, Bends]:
        """The priors that count, with their gradient and Hessian."""
        if self.prior is None:
            return self.joint.log_penalty(parameters)
        return self.joint.log_prior(parameters, order, self.prior == "density")

    @cached_property
    def missing(self) -> dict[str, Array]:
        """For each incomplete column, which units lack it."""
        masks = {name: np.isnan(values) for name, values in self.columns.items()}
        return {name: mask for name, mask in masks.items() if mask.any()}

    @cached_property
    def rough(self) -> set[str]:
        """The continuous incomplete columns in which the density may have steps, kinks or modes."""
        factors = self.joint.factors
        marked = {name for factor in factors.values() for name in factor.rough}
        domains = {name: factors[name].domain for name in self.missing if name in marked}
        return {name for name, domain in domains.items() if not (domain and domain.discrete)}

    @cached_property
    def incomplete(self) -> Array:
        """The positions of the units that lack some value."""
        return np.flatnonzero(np.any([*self.missing.values()], axis=0))


class Block(NamedTuple):
    """Some units and their rows, as `runs` lays them out. `points` are theirs in the support."""

    units: Array
    runs: Runs
    points: slice
    log_base: Array
    columns: Columns
    rows: Rows


class Weighed(NamedTuple):
    """A block at some parameters. `dead` marks rows with no weight, whose values may be NaN."""

    block: Block
    density: Any
    fractional: Array
    log_marginal: Array
    dead: Array | None


class State(NamedTuple):
    """An objective with its gradient, and its Hessian in the free parameters.

    `complete` is that Hessian had nothing been missing. A value may be off from what the gradient
    implies by `slack` for each standard error moved.
    """

    value: float
    gradient: Array
    hessian: Array
    complete: Array
    slack: float = 0.0


class Likelihood:
    """Σ log Σ base × density over units and their points, evaluated block by block.

    Once it is `holding` weights for the points, it is the weighted sum of their log-densities.
    """

    def __init__(self, problem: Problem, support: Support) -> None:
        self.problem, self.support = problem, support
        alone = np.ones(len(problem.weights), dtype=bool)
        alone[support.units] = False
        self._units = np.r_[np.flatnonzero(alone), support.units]
        self._complete = int(alone.sum())
        self._parts = batches(np.r_[np.ones(self._complete, int), support.counts], BLOCK_ROWS)
        self._cache: list[Block] = []
        self.held: Array | None = None

    def holding(self, weights: Array | None) -> "Likelihood":
        """The same rows under fixed weights for the points, which may be negative."""
        twin = object.__new__(Likelihood)
        vars(twin).update(vars(self), held=weights)
        return twin

    def under(self, problem: Problem) -> "Likelihood":
        """The same rows for a problem that differs only in its priors or its units' weights."""
        twin = self.holding(self.held)
        twin.problem = problem
        return twin

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_cache": []}

    def release(self) -> None:
        """Free the design matrices. They are rebuilt when needed."""
        self._cache.clear()

    def blocks(self) -> Iterator[Block]:
        """The blocks in order, of which the first are kept."""
        for place, part in enumerate(self._parts):
            if place < len(self._cache):
                yield self._cache[place]
                continue
            block = self._block(part)
            size = block.rows.nbytes + len(block.columns) * block.rows.size * 8
            room = size * place < _CACHED_BYTES and len(self._units) <= _CACHED_UNITS
            if place == len(self._cache) and room:
                self._cache.append(block)
            yield block

    def _block(self, part: slice) -> Block:
        support, joint, units = self.support, self.problem.joint, self._units[part]
        some = slice(max(part.start - self._complete, 0), max(part.stop - self._complete, 0))
        counts = support.counts[some]
        complete = len(units) - len(counts)
        first = support.starts[some.start] if len(counts) else 0
        points = slice(first, first + counts.sum())
        owners = np.concatenate([units[:complete], np.repeat(units[complete:], counts)])
        columns = {name: values[owners] for name, values in self.problem.columns.items()}
        for name, values in support.values.items():
            columns[name][complete:] = values[points]
        densities = [factor.density for factor in joint.factors.values()]
        runs = Runs(complete, counts)
        rows = Rows(densities, joint.inputs(columns), len(owners), runs)
        return Block(units, runs, points, support.log_base[points], columns, rows)

    def weighed(self, parameters: Array, order: int) -> Iterator[Weighed]:
        """Each block with its fractional weights."""
        return (self.weigh(block, parameters, order) for block in self.blocks())

    def weigh(self, block: Block, parameters: Array, order: int) -> Weighed:
        """One block with its fractional weights."""
        with np.errstate(all="ignore"):
            density = reduce(ADD, block.rows.evaluate(parameters, order))
        logs = value_of(density)
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        fractional, marginal, dead = np.ones(len(logs)), logs, None
        if len(block.runs.counts):
            tail = logs[block.runs.complete :]
            if self.held is None:
                shares, totals = normalise(
                    tail + block.log_base, block.runs.starts, block.runs.counts
                )
            else:
                shares = np.where(tail > -np.inf, self.held[block.points], 0.0)
                totals = np.add.reduceat(shares * np.where(shares != 0, tail, 0), block.runs.starts)
            fractional[block.runs.complete :] = shares
            marginal = np.concatenate([logs[: block.runs.complete], totals])
            if shares.min() < _NEGLIGIBLE and (tiny := abs(fractional) < _NEGLIGIBLE).any():
                dead = tiny
                fractional[dead] = 0.0
                density = without(density, dead)
        return Weighed(block, density, fractional, marginal, dead)

    def shares(self, parameters: Array) -> Iterator[tuple[Block, Array]]:
        """Each block with its rows' fractional weights, for which held ones need no density."""
        for block in self.blocks():
            if self.held is None and len(block.runs.counts):
                yield block, self.weigh(block, parameters, 0).fractional
            else:
                tail = () if self.held is None else self.held[block.points]
                yield block, np.concatenate([np.ones(block.runs.complete), tail])

    def fractional_weights(self, parameters: Array) -> Array:
        """The weight of every support point."""
        return np.concatenate(
            [part[block.runs.complete :] for block, part in self.shares(parameters)]
        )

    def impossible(self, parameters: Array) -> Array:
        """Which units have no density."""
        found = np.zeros(len(self._units), dtype=bool)
        for item in self.weighed(parameters, 0):
            found[item.block.units] = item.log_marginal == -np.inf
        return found

    def __call__(
        self,
        parameters: Array,
        order: int,
        weights: Array | None = None,
        scores: Array | None = None,
    ) -> State:
        """The log-likelihood, under any other `weights` for the units. It fills any `scores`."""
        weights = self.problem.weights if weights is None else weights
        problem, free = self.problem, np.flatnonzero(self.problem.free)
        size = len(free) if order == 2 else 0
        complete, lost = np.zeros((size, size)), np.zeros((size, size))
        with np.errstate(all="ignore"):
            value, gradient, bends = problem.log_prior(parameters, order)
            if order == 2:
                complete += bends.among(free)
            for block, density, fractional, marginal, _ in self.weighed(parameters, order):
                by_unit = weights[block.units]
                value += by_unit @ marginal
                if order == 0:
                    continue
                by_row = block.runs.spread(by_unit) * fractional
                gradient += block.rows.pull_back(density, by_row)
                if scores is not None:
                    scores.T[block.units] = block.rows.unit_scores(density, fractional).T
                if order == 2 and self.problem.kinked and self.held is not None:
                    each = block.rows.row_scores(density)[free]
                    complete -= (each * by_row) @ each.T
                elif order == 2 and self.problem.kinked:
                    each = block.rows.unit_scores(density, fractional)[free]
                    complete -= (each * by_unit) @ each.T
                elif order == 2:
                    complete += block.rows.hessian(density, by_row, free)
                    if len(block.runs.counts) and self.held is None:
                        tail = slice(block.runs.complete, None)
                        lost += block.rows.score_variance(
                            density, fractional[tail], by_unit[tail], free
                        )
            hessian = complete + lost
            if not np.isfinite(value + gradient.sum() + hessian.sum()):
                value = -np.inf
        return State(float(value), gradient, hessian, complete)


def in_blocks(function: Callable[[Columns], Array], columns: Columns) -> Array:
    """A function of rows, taken a block at a time. The rows are its result's last axis."""
    size = len(next(iter(columns.values())))
    parts = [
        function({name: values[start : start + BLOCK_ROWS] for name, values in columns.items()})
        for start in range(0, size or 1, BLOCK_ROWS)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def without(item: Any, dead: Array | None) -> Any:
    """An array or a jet with zeros in the dead rows."""
    if dead is None:
        return item
    value = np.where(dead, 0.0, value_of(item))
    return (
        item.map(lambda part: np.where(dead, 0.0, part), value) if hasattr(item, "map") else value
    )
