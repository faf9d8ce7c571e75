"""The likelihood with each group's random effects integrated out, by adaptive quadrature.

The effects are standard normal columns that all the rows of a group share. Given them the rows are
independent, so at each node the ordinary likelihood serves, missing values and all. A pass costs
the rows times the nodes, whatever the number of groups.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pmfi.arrays import Array, Columns, take_rows
from pmfi.imputation import rules
from pmfi.imputation.likelihood import BLOCK_ROWS, Block, Likelihood, Problem, Result, State
from pmfi.imputation.location_scale import Batch, fit_smooth
from pmfi.imputation.support import Support, normalise, ranges

# Nodes on each axis, by the number of effects and then by level.
_NODES = {1: (5, 9, 15, 25, 41), 2: (3, 5, 7, 11, 15), 3: (3, 4, 5, 7, 9)}
LEVELS = 5
# The nodes follow the parameters, so values and gradients disagree by the quadrature's error. Near
# the maximum, a step may lose this much for each standard error of its length.
_SLACK = 0.5
_PROPOSALS, _WIDER = 32, 1.2  # To resample a draw from, and a round margin for their tails.


def rule(dimensions: int, level: int) -> tuple[Array, Array]:
    """Points indexed (node, effect), and their log weights."""
    if dimensions in _NODES:
        points, logs = rules.hermite(_NODES[dimensions][level], dimensions)
    else:
        points, logs = rules.cross(1, dimensions, level + 2, np.random.default_rng(0))
    return points[0], logs[0]


def likelihood_of(problem: Problem, support: Support) -> Likelihood:
    """A problem's likelihood, with any random effects integrated out."""
    kind = GroupedLikelihood if problem.joint.latent else Likelihood
    return kind(problem, support)


class _Long(NamedTuple):
    """The rows of the units with weight, by group. `counts` are the units', `sizes` the groups'."""

    columns: Columns
    log_base: Array
    counts: Array
    members: Array
    sizes: Array


@dataclass(frozen=True)
class _Posteriors:
    """Some groups' posteriors, with a location and a scale for each, as `fit_smooth` takes them."""

    long: _Long
    problem: Problem
    parameters: Array
    fixed: Array
    groups: Array
    location: Array
    scale: Array

    @property
    def axes(self) -> Array:
        return self.location

    def take(self, picks: Array) -> "_Posteriors":
        return replace(
            self, groups=self.groups[picks], location=self.location[picks], scale=self.scale[picks]
        )

    def move_points(self, points: Array) -> Array:
        return self.location[:, None] + points @ self.scale.transpose(0, 2, 1)

    def log_density(self, effects: Array) -> Array:
        """The density of each group's data with these effects, indexed (group, point, effect)."""
        long, joint, groups = self.long, self.problem.joint, self.groups
        moving = joint.only(joint.varying_factors)
        members, sizes = long.members[groups], long.sizes[groups]
        counts = long.counts[ranges((np.cumsum(long.members) - long.members)[groups], members)]
        rows = ranges((np.cumsum(long.sizes) - long.sizes)[groups], sizes)
        columns, fixed = take_rows(long.columns, rows), self.fixed[rows]
        found, step = np.empty(effects.shape[:2]), max(2 * BLOCK_ROWS // len(rows), 1)
        for start in range(0, effects.shape[1], step):
            some = effects[:, start : start + step].transpose(2, 1, 0)
            copies = some.shape[1]
            tiled = {name: np.tile(x, copies) if copies > 1 else x for name, x in columns.items()}
            lines = np.repeat(some, sizes, axis=2).reshape(len(some), -1)
            tiled |= dict(zip(joint.latent, lines, strict=True))
            logs = moving.log_density(tiled, self.parameters) + np.tile(fixed, copies)
            if len(counts) < len(rows):
                each = np.tile(counts, copies)
                logs = normalise(logs, np.cumsum(each) - each, each)[1]
            totals = np.add.reduceat(logs.reshape(copies, -1), np.cumsum(members) - members, axis=1)
            found[:, start : start + step] = totals.T
        return found - (np.square(effects) + np.log(2 * np.pi)).sum(axis=-1) / 2


class Nodes(NamedTuple):
    """Effects indexed (group, node, effect), their `shares`, and each group's log-likelihood."""

    effects: Array
    shares: Array
    logs: Array

    @property
    def means(self) -> Array:
        """Each group's posterior mean."""
        return np.einsum("gk,gke->ge", self.shares, self.effects)


class GroupedLikelihood(Likelihood):
    """Σ log ∫ Π over groups, their effects and their units. A group's units share one weight.

    A group without weight counts as a whole, so that its rows get effects too.
    """

    def __init__(self, problem: Problem, support: Support) -> None:
        super().__init__(problem, support)
        assert problem.joint.group is not None
        groups = problem.columns[problem.joint.group]
        self.codes, self.group = np.unique(groups, return_inverse=True)
        self.counted = (problem.weights > 0) | (self.by_group(problem.weights) == 0)[self.group]
        count, size = len(self.codes), len(problem.joint.latent)
        self._near = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
        self._last: tuple[bytes, Nodes, Likelihood | None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_last": None}

    def release(self) -> None:
        """Free the design matrices."""
        self._last = None

    def starting_as(self, other: "GroupedLikelihood") -> "GroupedLikelihood":
        """The likelihood, with its search for the same effects starting where another's ended."""
        places = np.searchsorted(other.codes, self.codes)
        self._near = other._near[0][places], other._near[1][places]
        return self

    def by_group(self, weights: Array) -> Array:
        """Each group's weight."""
        found = np.zeros(len(self.codes))
        np.maximum.at(found, self.group, weights)
        return found

    @cached_property
    def _long(self) -> _Long:
        support, size = self.support, len(self.group)
        counts, firsts = np.ones(size, dtype=np.intp), np.full(size, -1)
        counts[support.units], firsts[support.units] = support.counts, support.starts
        order = np.argsort(self.group, kind="stable")
        order = order[self.counted[order]]
        units, points = np.repeat(order, counts[order]), ranges(firsts[order], counts[order])
        columns = take_rows(self.problem.columns, units)
        for name, values in support.values.items():
            columns[name][points >= 0] = values[points[points >= 0]]
        members, sizes = np.bincount(self.group[order]), np.bincount(self.group[units])
        return _Long(columns, np.r_[support.log_base, 0.0][points], counts[order], members, sizes)

    @np.errstate(all="ignore")
    def _posteriors(self, parameters: Array) -> _Posteriors:
        long, joint = self._long, self.problem.joint
        fixed = long.log_base
        if still := joint.factors.keys() - joint.varying_factors:
            fixed = fixed + joint.only(still).log_density(long.columns, parameters)
        groups, near = np.arange(len(self.codes)), (item.copy() for item in self._near)
        found = _Posteriors(long, self.problem, parameters, fixed, groups, *near)
        fit_smooth(cast(Batch, found))
        # One orientation, so that the nodes move smoothly with the parameters.
        triangle = np.linalg.qr(found.scale.transpose(0, 2, 1), "r").transpose(0, 2, 1)
        return replace(found, scale=triangle * np.sign(np.diagonal(triangle, 0, 1, 2))[:, None])

    @np.errstate(all="ignore")
    def _weigh_nodes(self, posteriors: _Posteriors, points: Array, log_weights: Array) -> Nodes:
        effects = posteriors.move_points(points)
        logs = posteriors.log_density(effects) + log_weights
        each = np.full(len(logs), logs.shape[1])
        shares, totals = normalise(logs.ravel(), np.cumsum(each) - each, each)
        totals += np.log(np.diagonal(posteriors.scale, 0, 1, 2)).sum(axis=1)
        if np.isfinite(totals).all():
            self._near = posteriors.location, posteriors.scale
        return Nodes(effects, shares.reshape(logs.shape), totals)

    def nodes(self, parameters: Array) -> Nodes:
        """The quadrature at these parameters."""
        if self._last is None or self._last[0] != parameters.tobytes():
            points = rule(len(self.problem.joint.latent), self.problem.level)
            nodes = self._weigh_nodes(self._posteriors(parameters), *points)
            self._last = parameters.tobytes(), nodes, None
        return self._last[1]

    def draw(self, parameters: Array, rng: np.random.Generator) -> Array:
        """Each group's effects from their posterior, by resampling."""
        shape = len(self.codes), _PROPOSALS, len(self.problem.joint.latent)
        noise = rng.standard_normal(shape)
        logs = np.square(noise).sum(axis=-1) / 2
        effects, shares, _ = self._weigh_nodes(self._posteriors(parameters), _WIDER * noise, logs)
        picks = (np.cumsum(shares, axis=1)[:, :-1] < rng.random((len(shares), 1))).sum(axis=1)
        return effects[np.arange(len(picks)), picks]

    def given(self, effects: Array) -> Problem:
        """The problem with these effects, indexed (group, effect), as ordinary columns."""
        lines = dict(zip(self.problem.joint.latent, effects[self.group].T.copy(), strict=True))
        return replace(self.problem, columns=self.problem.columns | lines)

    def copies(self, parameters: Array, weights: Array | None = None) -> Likelihood:
        """The ordinary likelihood of a copy of the units for each node, weighted by its share."""
        nodes, problem, support = self.nodes(parameters), self.problem, self.support
        assert self._last is not None
        weights = problem.weights if weights is None else weights
        weights = (nodes.shares[self.group].T * weights).ravel()
        if (rows := self._last[2]) is None:
            count, lines = nodes.shares.shape[1], nodes.effects[self.group].T
            columns = {name: np.tile(values, count) for name, values in problem.columns.items()}
            columns |= dict(zip(problem.joint.latent, lines.reshape(len(lines), -1), strict=True))
            support = Support(
                (support.units + len(self.group) * np.arange(count)[:, None]).ravel(),
                np.tile(support.counts, count),
                {name: np.tile(values, count) for name, values in support.values.items()},
                np.tile(support.log_base, count),
            )
            rows = Likelihood(replace(problem, columns=columns, weights=weights), support)
            self._last = *self._last[:2], rows
        return rows.under(replace(rows.problem, weights=weights))

    def map_shares(
        self, parameters: Array, function: Callable[[Block, Array], Result]
    ) -> Iterator[Result]:
        """A function of each block of the copies, and of its rows' shares in their own units."""
        copies = self.copies(parameters, np.ones(len(self.group)))

        def of_copies(block: Block, fractional: Array) -> Result:
            shares = fractional * block.runs.spread(copies.problem.weights[block.units])
            return function(replace(block, units=block.units % len(self.group)), shares)

        return copies.map_shares(parameters, of_copies)

    def over_nodes(self, lines: Array, parameters: Array) -> tuple[Array, Array]:
        """From lines over the `copies`: each unit's mean, and each group's deviations by node.

        Those are of the group's total, and scaled so that their products sum to a covariance.
        """
        shares = self.nodes(parameters).shares
        lines = lines.reshape(len(lines), shares.shape[1], -1)
        lines = np.where(shares[self.group].T > 0, lines, 0)
        order = np.argsort(self.group, kind="stable")
        starts = np.cumsum(self._long.members) - self._long.members
        totals = np.add.reduceat(lines[..., order[self.counted[order]]], starts, -1, float)
        totals -= np.einsum("lkg,gk->lg", totals, shares)[:, None]
        return np.einsum("lkn,nk->ln", lines, shares[self.group]), totals * np.sqrt(shares.T)

    def point_weights(self, by_copy: Array, parameters: Array) -> Array:
        """Each support point's sum over the nodes of its weighted values in the copies."""
        owners = np.repeat(self.group[self.support.units], self.support.counts)
        shares = self.nodes(parameters).shares[owners].T
        return (by_copy.reshape(shares.shape) * shares).sum(axis=0)

    def by_unit(self, parameters: Array) -> Array:
        """The log-density of all that was seen of each group, which is the independent unit."""
        return self.nodes(parameters).logs

    def find_impossible(self, parameters: Array) -> Array:
        """Which units are in a group that has no density."""
        return ~np.isfinite(self.nodes(parameters).logs)[self.group]

    @np.errstate(all="ignore")
    def __call__(
        self,
        parameters: Array,
        order: int,
        weights: Array | None = None,
        scores: Array | None = None,
        rough: bool = False,
    ) -> State:
        """The log-likelihood, with Fisher's gradient and Louis's Hessian."""
        problem = self.problem
        by_group = self.by_group(problem.weights if weights is None else weights)
        value = by_group @ self.nodes(parameters).logs + problem.log_prior(parameters, 0)[0]
        if not order or not np.isfinite(value):
            nothing = np.zeros((0, 0))
            return State(value if np.isfinite(value) else -np.inf, 0 * parameters, nothing, nothing)
        copies = self.copies(parameters, weights)
        scores = np.empty((len(copies.problem.weights), len(parameters) if order == 2 else 0)).T
        state = copies(parameters, order, scores=scores if order == 2 else None)
        if order == 2:
            spread = self.over_nodes(scores[problem.free], parameters)[1] * np.sqrt(by_group)
            spread = spread.reshape(len(spread), -1)
            state = state._replace(hessian=state.hessian + spread @ spread.T)
        finite = state.value > -np.inf and np.isfinite(state.hessian.sum())
        return state._replace(value=float(value) if finite else -np.inf, slack=_SLACK)
