"""The observed-data likelihood on fixed support points, and the fractional weights it implies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np

from pmfi.arrays import Array, Columns, count_rows, take_rows
from pmfi.graph.autodiff.jet import ADD, Jet, value_of
from pmfi.graph.autodiff.repeated import LongColumns, repeat_columns
from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.autodiff.runs import Runs
from pmfi.graph.joint import Joint
from pmfi.graph.prior import Bends
from pmfi.imputation.support import Support, batches, leanings, normalise
from pmfi.threads import map_in_order

Result = TypeVar("Result")

BLOCK_ROWS = 16_384  # Small enough for a block's intermediate arrays to stay in the CPU cache.
_CACHED_BYTES = 200e6  # For the blocks that are kept between passes. A fit has up to four sets.
# A longer table keeps none, since its memory matters more. Its blocks are larger, which spreads the
# cost of making them again, and leaves threads less often waiting for the interpreter's lock.
_CACHED_UNITS, _STREAMED_ROWS = 300_000, 3 * BLOCK_ROWS
_NEGLIGIBLE = 1e-100  # A weight this small is zeroed, since its derivatives may not be finite.
_SINGLE_ROUNDING = 5e-7  # Ten times what single precision leaves in a typical log-density.


class Anchor(NamedTuple):
    """A normal prior on the free parameters, with a matrix for its `precision`.

    That is a `share` of the information that the gaps remove. It is `mild` if they leave a fair
    part of the information in every direction.
    """

    centre: Array
    precision: Array
    share: float
    mild: bool


@dataclass(frozen=True)
class Problem:
    """What to maximise, apart from the support.

    `columns` have NaN for missing values, and `weights` are the units' sampling weights.
    `prior` adds the log prior as a "penalty", or with its Jacobian as a "density". A `kinked`
    likelihood has no Hessian, and the outer product of the units' scores takes its place. Random
    effects are integrated at a `level` of refinement. An `anchor` counts beside the other priors.
    """

    joint: Joint
    columns: Columns
    weights: Array
    free: Array
    prior: Literal["penalty", "density"] | None = None
    kinked: bool = False
    level: int = 0
    anchor: Anchor | None = None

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

    def with_precision(self, single: bool) -> "Problem":
        """The same problem, with its sums in `single` precision or else in double."""
        return replace(self, joint=replace(self.joint, single=single))

    def take(self, units: Array) -> "Problem":
        """The problem of just these units."""
        columns = take_rows(self.columns, units)
        return replace(self, columns=columns, weights=self.weights[units])


@dataclass(frozen=True)
class Block:
    """Some units and their rows, as `runs` lays them out. `points` are theirs in the support.

    It is the one at `place` in its likelihood. `stored` are its columns, with those that no unit
    lacks kept by unit. `last` keeps its latest density, by parameters.
    """

    place: int
    units: Array
    runs: Runs
    points: slice
    log_base: Array
    joint: Joint
    stored: dict[str, Any]
    last: dict[bytes, Any] = field(default_factory=dict)

    @property
    def columns(self) -> Columns:
        """Every column in every row."""
        return cast(Columns, LongColumns(self.stored))

    @property
    def rows(self) -> Rows:
        """The joint model's densities on these rows."""
        # Before Python 3.12, `cached_property` would make threads wait for one another.
        if "_rows" not in vars(self):
            densities = [factor.density for factor in self.joint.factors.values()]
            inputs, runs = self.joint.inputs(self.stored), self.runs
            vars(self)["_rows"] = Rows(densities, inputs, runs.rows, runs, self.joint.single)
        return vars(self)["_rows"]


class WeightedBlock(NamedTuple):
    """A block at some parameters. `dead` marks rows with no weight, whose values may be NaN."""

    block: Block
    density: Any
    fractional: Array
    log_marginal: Array
    dead: Array | None


class State(NamedTuple):
    """An objective with its gradient, and its Hessian in the free parameters.

    `complete` is that Hessian had nothing been missing. A value may be off from what the gradient
    implies by `slack` for each standard error moved, and by any `rounding` beyond the usual.
    """

    value: float
    gradient: Array
    hessian: Array
    complete: Array
    slack: float = 0.0
    rounding: float = 0.0


class Likelihood:
    """Σ log Σ base × density over units and their points, evaluated block by block.

    Once it holds weights for the points, it is the weighted sum of their log-densities.
    """

    def __init__(self, problem: Problem, support: Support) -> None:
        self.problem, self.support = problem, support
        alone = np.ones(len(problem.weights), dtype=bool)
        alone[support.units] = False
        self._units = np.r_[np.flatnonzero(alone), support.units]
        self._complete = int(alone.sum())
        rows = BLOCK_ROWS if len(alone) <= _CACHED_UNITS else _STREAMED_ROWS
        self._parts = batches(np.r_[np.ones(self._complete, int), support.counts], rows)
        self._cache: dict[int, Block] = {}
        self.held: Array | None = None

    def hold_weights(self, weights: Array | None) -> "Likelihood":
        """The same rows under fixed weights for the points, which may be negative."""
        twin = object.__new__(Likelihood)
        vars(twin).update(vars(self), held=weights)
        return twin

    def under(self, problem: Problem) -> "Likelihood":
        """The same rows for a problem that differs only in its priors or its units' weights."""
        twin = self.hold_weights(self.held)
        twin.problem = problem
        return twin

    def in_double_precision(self) -> "Likelihood":
        """The same likelihood, which has designs of its own if these are in single precision."""
        if not self.problem.joint.single:
            return self
        return Likelihood(self.problem.with_precision(False), self.support).hold_weights(self.held)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_cache": {}}

    def release(self) -> None:
        """Free the design matrices. They are rebuilt when needed."""
        self._cache.clear()

    def block(self, place: int) -> Block:
        """One of the blocks, of which the first are kept."""
        if place in self._cache:
            return self._cache[place]
        block = self._build(place)
        if len(self._units) <= _CACHED_UNITS:
            # A block also keeps its last density's slopes, and the columns that some unit lacks.
            lines = block.rows.design.count + len(self.support.values)
            if (block.rows.nbytes + 8 * lines * block.rows.size) * place < _CACHED_BYTES:
                self._cache[place] = block
        return block

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        """A function of each block, in order. Threads may share the work."""
        return map_in_order(lambda place: function(self.block(place)), range(len(self._parts)))

    def _build(self, place: int) -> Block:
        part = self._parts[place]
        support, joint, units = self.support, self.problem.joint, self._units[part]
        some = slice(max(part.start - self._complete, 0), max(part.stop - self._complete, 0))
        counts = support.counts[some]
        complete = len(units) - len(counts)
        first = support.starts[some.start] if len(counts) else 0
        points = slice(first, first + counts.sum())
        runs = Runs(complete, counts)
        by_unit = take_rows(self.problem.columns, units)
        stored = repeat_columns(by_unit, runs)
        for name, values in support.values.items():
            if np.isnan(by_unit[name]).any() or name not in self.problem.missing:
                stored[name] = np.concatenate([by_unit[name][:complete], values[points]])
        return Block(place, units, runs, points, support.log_base[points], joint, stored)

    def rows_of(self, block: Block) -> slice:
        """A block's place among all the rows, which are the complete units and then the points."""
        first = min(self._parts[block.place].start, self._complete)
        if not block.runs.complete:
            first += block.points.start
        return slice(first, first + block.runs.rows)

    def weigh_blocks(self, parameters: Array, order: int) -> Iterator[WeightedBlock]:
        """Each block with its fractional weights."""
        return self.map(lambda block: self.weigh(block, parameters, order))

    def weigh(self, block: Block, parameters: Array, order: int) -> WeightedBlock:
        """One block with its fractional weights."""
        density = _log_density(block, parameters, order)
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
        return WeightedBlock(block, density, fractional, marginal, dead)

    def shares(self, block: Block, parameters: Array) -> Array:
        """A block's fractional weights, for which held ones need no density."""
        if self.held is None and len(block.runs.counts):
            return self.weigh(block, parameters, 0).fractional
        tail = () if self.held is None else self.held[block.points]
        return np.concatenate([np.ones(block.runs.complete), tail])

    def leanings(self, block: Block, shares: Array) -> Array:
        """The `leanings` of a block's rows, which have these fractional weights."""
        found, runs = np.zeros(len(shares)), block.runs
        if self.support.halves is not None and len(runs.counts):
            halves, tail = self.support.halves[block.points], slice(runs.complete, None)
            found[tail] = leanings(halves, shares[tail], runs.starts, runs.counts)
        return found

    def map_shares(
        self, parameters: Array, function: Callable[[Block, Array], Result]
    ) -> Iterator[Result]:
        """A function of each block and of its rows' fractional weights."""
        return self.map(lambda block: function(block, self.shares(block, parameters)))

    def by_unit(self, parameters: Array) -> Array:
        """The log-density of all that was seen of each unit's modelled columns."""
        logs = np.empty(len(self.problem.weights))
        for item in self.weigh_blocks(parameters, 0):
            logs[item.block.units] = item.log_marginal
        return logs

    def fractional_weights(self, parameters: Array) -> Array:
        """The weight of every support point."""
        parts = self.map_shares(parameters, lambda block, shares: shares[block.runs.complete :])
        return np.concatenate(list(parts))

    def find_impossible(self, parameters: Array) -> Array:
        """Which units have no density."""
        return self.by_unit(parameters) == -np.inf

    def __call__(
        self,
        parameters: Array,
        order: int,
        weights: Array | None = None,
        scores: Array | None = None,
        rough: bool = False,
    ) -> State:
        """The log-likelihood, under any other `weights` for the units. It fills any `scores`.

        A `rough` Hessian may be summed in single precision.
        """
        units = self.problem.weights if weights is None else weights
        free = np.flatnonzero(self.problem.free)
        size = len(free) if order == 2 else 0
        complete, lost = np.zeros((size, size)), np.zeros((size, size))

        def terms(block: Block) -> tuple[Any, ...]:
            item, by_unit = self.weigh(block, parameters, order), units[block.units]
            value = by_unit @ item.log_marginal
            if order == 0:
                return value, 0.0, 0.0, 0.0
            by_row = block.runs.spread(by_unit) * item.fractional
            if scores is not None:
                scores.T[block.units] = block.rows.unit_scores(item.density, item.fractional).T
            gradient = block.rows.pull_back(item.density, by_row)
            if order == 1:
                return value, gradient, 0.0, 0.0
            return value, gradient, *self._hessians(item, by_unit, by_row, free, rough)

        with np.errstate(all="ignore"):
            value, gradient, bends = self.problem.log_prior(parameters, order)
            if order == 2:
                complete += bends.among(free)
            if (anchor := self.problem.anchor) is not None:
                away = parameters[free] - anchor.centre
                pull = anchor.precision @ away
                value, gradient[free] = value - pull @ away / 2, gradient[free] - pull
                complete -= anchor.precision if order == 2 else 0.0
            for part in self.map(terms):
                value += part[0]
                gradient += part[1]
                complete += part[2]
                lost += part[3]
            hessian = complete + lost
            if not np.isfinite(value + gradient.sum() + hessian.sum()):
                value = -np.inf
        rounding = _SINGLE_ROUNDING * np.sqrt(len(units)) if self.problem.joint.single else 0.0
        return State(float(value), gradient, hessian, complete, rounding=rounding)

    def _hessians(
        self, item: WeightedBlock, by_unit: Array, by_row: Array, free: Array, rough: bool
    ) -> tuple[Array, Array | float]:
        """A block's Hessian had nothing been missing, and what the gaps add (Louis, 1982)."""
        rows, runs, density = item.block.rows, item.block.runs, item.density
        if self.problem.kinked and self.held is not None:
            each = rows.row_scores(density)[free]
            return -(each * by_row) @ each.T, 0.0
        if self.problem.kinked:
            each = rows.unit_scores(density, item.fractional)[free]
            return -(each * by_unit) @ each.T, 0.0
        if rough:
            rows = rows.in_single_precision()
        complete, tail = rows.hessian(density, by_row, free), slice(runs.complete, None)
        if not len(runs.counts) or self.held is not None:
            return complete, 0.0
        return complete, rows.score_variance(density, item.fractional[tail], by_unit[tail], free)


def cached_bytes(problem: Problem, points: float) -> float:
    """About the memory of the blocks that a likelihood with so many points keeps."""
    units = len(problem.weights)
    if units > _CACHED_UNITS:
        return 0.0
    return min(8 * len(problem.free) * (units + points), _CACHED_BYTES)


def _log_density(block: Block, parameters: Array, order: int) -> Any:
    """The rows' joint log-density. Successive passes often want it at the same parameters."""
    key = parameters.tobytes()
    known = block.last.get(key)
    if order == 0 and known is not None:
        return value_of(known)
    if order == 1 and type(known) is Jet:
        return known
    with np.errstate(all="ignore"):
        density = reduce(ADD, block.rows.evaluate(parameters, order))
    block.last.clear()
    block.last[key] = Jet(density.value, density.first) if order else density
    return density


def in_blocks(function: Callable[[Columns], Array], columns: Columns) -> Array:
    """A function of rows, taken a block at a time. The rows are its result's last axis."""

    def from_row(start: int) -> Array:
        return function(take_rows(columns, slice(start, start + BLOCK_ROWS)))

    size = count_rows(columns)
    parts = list(map_in_order(from_row, range(0, size or 1, BLOCK_ROWS)))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def without(item: Any, dead: Array | None) -> Any:
    """An array or a jet with zeros in the dead rows."""
    if dead is None:
        return item
    value = np.where(dead, 0.0, value_of(item))
    return item.map(lambda x: np.where(dead, 0.0, x), value) if type(item) is Jet else value
