"""Place support points where each unit's own posterior lies, given its treatment and outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.imputation import rules
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.missing_values import Combinations, MissingValues, most_cells
from pmfi.imputation.support import Support, batches, choose, normalise, ranges

_BATCH_POINTS = 300_000
_STENCIL_STEP = 1.5  # In posterior standard deviations: wide enough to see tails and skip kinks.
_WIDEST = 4.0  # In the column's own standard deviations.


class Resolution(NamedTuple):
    """How finely to integrate. Unless `smooth`, no cell gets Gaussian quadrature.

    A `sparse` support is for tables in which many units lack several values.
    """

    level: int = 0
    smooth: bool = True
    sparse: bool = False

    def space(
        self, problem: Problem, parameters: Array, reference: Columns | None = None
    ) -> MissingValues:
        """A problem's missing values at this resolution."""
        return MissingValues(problem, parameters, self.level, reference, self.sparse)


@dataclass(frozen=True)
class Group:
    """Cells with equally many open values, and a location and scale for those in each.

    `rule` suits their shape. `members` are positions among the cells, and
    `axes` is indexed (member, dimension).
    """

    space: MissingValues
    members: Array
    cells: Combinations
    axes: Array
    rule: rules.Rule
    location: Array
    scale: Array

    def take(self, picks: Array) -> "Group":
        """These members."""
        parts = {
            name: getattr(self, name)[picks] for name in ("members", "axes", "location", "scale")
        }
        return replace(self, cells=self.cells.take(picks), **parts)

    def standardised(self, points: Array) -> Array:
        """Points of a rule, moved to each cell's location and scale."""
        if points.shape[-1] == 1:
            return self.location[:, None] + points * self.scale
        return self.location[:, None] + points @ self.scale.transpose(0, 2, 1)

    def values_at(self, line: Array) -> tuple[Array, Array]:
        """All axes' values (axis, cell, point) at standardised points, and the log Jacobian."""
        values = np.repeat(self.cells.values[:, :, None], line.shape[1], axis=2)
        stretch = np.zeros(line.shape[:2])
        for k, axis in enumerate(self.space.axes):
            cell, dimension = np.nonzero(self.axes == k)
            if len(cell):
                placed, extra = axis.domain.from_line(
                    axis.centre + axis.spread * line[cell, :, dimension]
                )
                values[k, cell] = placed
                stretch[cell] += extra + np.log(axis.spread)
        return values, stretch

    def log_density(self, line: Array) -> Array:
        """The density of standardised points, indexed (cell, point)."""
        values, stretch = self.values_at(line)
        if (self.cells.widths > 1).any():
            values += (self.cells.widths[:, :, None] - 1) // 2
        units = np.repeat(self.cells.units, line.shape[1])
        return (
            self.space.log_density(units, values.reshape(len(values), -1)).reshape(stretch.shape)
            + stretch
        )

    @property
    def log_volume(self) -> Array:
        """The log determinant of each cell's scale."""
        return np.linalg.slogdet(self.scale)[1]

    def points(self, rule: rules.Rule, level: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A rule's values (axis, cell, point) and log base weights (cell, point)."""
        count, dimensions = self.axes.shape
        points, logs = np.zeros((1, 1, 0)), np.zeros((1, 1))
        if dimensions:
            points, logs = rule(count, dimensions, level, rng)
        values, stretch = self.values_at(self.standardised(points))
        if (self.cells.widths > 1).any():
            values += np.floor(rng.random(values.shape) * self.cells.widths[:, :, None])
        return values, logs + stretch + (self.cells.log_base + self.log_volume)[:, None]


@dataclass(frozen=True)
class Proposal:
    """An approximation to some units' posteriors, from which any rule's points can be taken."""

    space: MissingValues
    cells: Combinations
    groups: list[Group]

    def support(self, rng: np.random.Generator, random: bool = False) -> Support:
        """Quadrature points; or if `random`, fresh points that cover the posterior evenly."""
        parts = [
            group.points(
                _random_rule(group) if random else group.rule,
                self.space.level,
                rng,
            )
            for group in self.groups
        ]
        support = _assembled(self.space, self.cells, self.groups, parts)
        for axis in (axis for axis in self.space.axes if random and axis.domain.donors):
            missing = self.space.problem.missing[axis.name][support.units]
            values, lacking = support.values[axis.name], np.repeat(missing, support.counts)
            values[lacking] = axis.domain.donated(values[lacking], rng)
        return support

    def draws(self, count: int, rng: np.random.Generator) -> Support:
        """Independent draws: a cell by its approximate probability, then t(4) within it."""
        logs, (starts, counts) = self.cells.log_base.copy(), self.cells.runs()
        for group in self.groups:
            logs[group.members] += group.log_density(group.location[:, None])[:, 0]
            logs[group.members] += group.log_volume + group.axes.shape[1] * np.log(2 * np.pi) / 2
        chances = 0.99 * normalise(logs, starts, counts)[0] + 0.01 / np.repeat(counts, counts)
        chances /= np.repeat(np.add.reduceat(chances, starts), counts)
        picks = choose(chances, starts, counts, rng.random((len(starts), count))).ravel()
        groups, parts = [], []
        for group in self.groups:
            places = np.flatnonzero(np.isin(picks, group.members))
            drawn = group.take(np.searchsorted(group.members, picks[places]))
            values, base = drawn.points(rules.student_draw, 0, rng)
            groups.append(replace(drawn, members=places))
            parts.append((values, base - np.log(count * chances[picks[places]])[:, None]))
        return _assembled(self.space, self.cells.take(picks), groups, parts)


def _random_rule(group: Group) -> rules.Rule:
    if group.rule is not rules.gaussian:
        return group.rule
    return rules.trapezoid if group.axes.shape[1] == 1 else rules.stratified


def _assembled(
    space: MissingValues, cells: Combinations, groups: list[Group], parts: list[tuple[Array, Array]]
) -> Support:
    sizes = np.zeros(len(cells.units), dtype=np.intp)
    for group, (_, logs) in zip(groups, parts, strict=True):
        sizes[group.members] = logs.shape[1]
    if len(groups) == 1:
        values, log_base = parts[0][0].reshape(len(space.axes), -1), parts[0][1].ravel()
    else:
        values, log_base = np.empty((len(space.axes), sizes.sum())), np.empty(sizes.sum())
        firsts = np.cumsum(sizes) - sizes
        for group, (placed, logs) in zip(groups, parts, strict=True):
            places = ranges(firsts[group.members], sizes[group.members])
            values[:, places], log_base[places] = placed.reshape(len(values), -1), logs.ravel()
    starts, _ = cells.runs()
    columns = {axis.name: line for axis, line in zip(space.axes, values, strict=True)}
    return Support(cells.units[starts], np.add.reduceat(sizes, starts), columns, log_base)


def _rough_axes(space: MissingValues) -> Array:
    return np.array([axis.name in space.problem.rough for axis in space.axes])


def _cross_levels(space: MissingValues, cells: Array) -> Array:
    """A level doubles a unit's points: by more cells while it has more, and then within each."""
    return (space.level - np.ceil(np.log2(cells))).clip(0).astype(np.intp)


def _cross(
    level: int, cells: int, dimensions: int, _: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    return rules.cross(cells, dimensions, level, rng)


def points_needed(space: MissingValues, units: Array, smooth: bool) -> Array:
    """Each unit's approximate number of points, found without placing any."""
    cells, dimensions = space.extent(units)
    if space.sparse:
        kept = np.where(dimensions, space.most, 2 * space.most)
        cells = np.where(space.sampled(units), kept, cells)
        return (cells * rules.cross_size(dimensions, _cross_levels(space, cells))).astype(np.int64)
    rough = np.full(len(units), not smooth)
    for axis, flag in zip(space.axes, _rough_axes(space), strict=True):
        rough |= flag & space.problem.missing[axis.name][units]
    kinds, inverse = np.unique(2 * dimensions + rough, return_inverse=True)
    sizes = np.array([rules.size(kind // 2, space.level, kind % 2 == 0) for kind in kinds])
    return (np.minimum(cells, most_cells(space.level) + 1) * sizes[inverse]).astype(np.int64)


def proposals(
    space: MissingValues, units: Array, smooth: bool, rng: np.random.Generator
) -> Iterator[Proposal]:
    """Fit a proposal to each batch of units."""
    crowd = np.minimum(space.extent(units)[0], most_cells(space.level) ** 2)
    needed = points_needed(space, units, smooth)
    for part in batches(needed if space.sparse else np.maximum(needed, crowd), _BATCH_POINTS):
        cells = space.cells(units[part], rng)
        if space.sparse:
            yield Proposal(space, cells, list(_sparse_groups(space, cells)))
            continue
        unknown = np.isnan(cells.values)
        kinds = 2 * unknown.sum(axis=0) + (unknown[_rough_axes(space)].any(axis=0) | (not smooth))
        groups = []
        for kind in np.unique(kinds):
            members, dimensions = np.flatnonzero(kinds == kind), kind // 2
            axes = np.nonzero(unknown[:, members].T)[1].reshape(len(members), dimensions)
            scale = np.tile(np.eye(dimensions), (len(members), 1, 1))
            rule = rules.stratified if kind % 2 else rules.gaussian
            group = Group(
                space, members, cells.take(members), axes, rule, np.zeros(axes.shape), scale
            )
            if dimensions:
                _fit_quadratic(group, 3 if kind % 2 else 15)
                if kind % 2:
                    _match_moments(group, rng)
                elif dimensions == 1 and not _is_near_normal(group):
                    group = replace(group, rule=rules.trapezoid)
            groups.append(group)
        yield Proposal(space, cells, groups)


def _sparse_groups(space: MissingValues, cells: Combinations) -> Iterator[Group]:
    """Groups in which a unit's cells share one scale, and each takes one step to its location."""
    unknown, (_, counts) = np.isnan(cells.values), cells.runs()
    dimensions = unknown.sum(axis=0)
    levels = _cross_levels(space, np.repeat(counts, counts))
    for level, count in np.unique([levels, dimensions], axis=1).T.tolist():
        members = np.flatnonzero((levels == level) & (dimensions == count))
        axes = np.nonzero(unknown[:, members].T)[1].reshape(len(members), count)
        scale, rule = np.tile(np.eye(count), (len(members), 1, 1)), partial(_cross, level)
        group = Group(space, members, cells.take(members), axes, rule, np.zeros(axes.shape), scale)
        if count:
            leads = np.diff(np.c_[group.cells.units, axes], axis=0, prepend=-1).any(axis=1)
            leaders, follows = group.take(np.flatnonzero(leads)), np.cumsum(leads) - 1
            _fit_quadratic(leaders, 15)
            group.location[:], group.scale[:] = leaders.location[follows], leaders.scale[follows]
            if not leads.all():
                others = group.take(np.flatnonzero(~leads))
                stencil = np.vstack([np.eye(count), -np.eye(count)])[None]
                logs = others.log_density(others.standardised(stencil))
                with np.errstate(invalid="ignore"):
                    moves = np.nan_to_num((logs[:, :count] - logs[:, count:]) / 2).clip(
                        -_WIDEST, _WIDEST
                    )
                group.location[~leads] = others.standardised(moves[:, None])[:, 0]
        yield group


def place(space: MissingValues, units: Array, smooth: bool, rng: np.random.Generator) -> Support:
    """The default support of these units."""
    return Support.joined([item.support(rng) for item in proposals(space, units, smooth, rng)])


def _fit_quadratic(group: Group, iterations: int) -> None:
    """Move each cell's location and scale, in place, to the Laplace approximation."""
    count, dimensions = group.axes.shape
    unit = _STENCIL_STEP * np.eye(dimensions)
    pairs = np.array(list(combinations(range(dimensions), 2)), dtype=int).reshape(-1, 2).T
    stencil = np.vstack([np.zeros(dimensions), unit, -unit, unit[pairs[0]] + unit[pairs[1]]])[None]
    active, best, last_step = (
        np.arange(count),
        np.full(count, -np.inf),
        np.zeros((count, dimensions)),
    )
    for _ in range(iterations):
        part = group if len(active) == count else group.take(active)
        logs = part.log_density(part.standardised(stencil))
        worse = logs[:, 0] < best[active] - 1
        best[active] = np.maximum(best[active], logs[:, 0])
        centre = np.where(
            np.isfinite(logs[:, :1]), logs[:, :1], logs.max(axis=1, keepdims=True) - 8
        )
        with np.errstate(invalid="ignore"):
            rises = np.nan_to_num(logs - centre, nan=0.0, neginf=-8.0)
        up, down = rises[:, 1 : dimensions + 1], rises[:, dimensions + 1 : 2 * dimensions + 1]
        precision = -(up + down)[:, :, None] * np.eye(dimensions)
        mixed = up[:, pairs[0]] + up[:, pairs[1]] - rises[:, 2 * dimensions + 1 :]
        precision[:, pairs[0], pairs[1]] = precision[:, pairs[1], pairs[0]] = mixed
        precision = np.clip(precision, -1e16, 1e16) / _STENCIL_STEP**2
        if dimensions == 1:
            sizes, turns = precision[:, 0], np.ones_like(precision)
        else:
            sizes, turns = np.linalg.eigh(precision)
        sizes = np.maximum(sizes, 0.25)
        slopes = np.einsum("cij,ci->cj", turns, np.clip(up - down, -1e16, 1e16)) / (
            2 * _STENCIL_STEP
        )
        move = slopes / sizes
        move /= np.maximum(np.linalg.norm(move, axis=1, keepdims=True) / 5, 1.0)
        directions = np.einsum("cij,cjk->cik", part.scale, turns)
        step = np.einsum("cij,cj->ci", directions, move)
        scale = directions / np.sqrt(sizes)[:, None]
        scale /= np.maximum(np.linalg.norm(scale, axis=1, keepdims=True) / _WIDEST, 1.0)
        step[worse], scale[worse] = -last_step[active[worse]] / 2, part.scale[worse]
        last_step[active] = np.where(worse[:, None], -step, step)
        group.location[active] += step
        group.scale[active] = scale
        moving = (np.abs(move) * np.sqrt(sizes) > 0.3) | (np.abs(np.log(sizes)) > 0.5)
        active = active[worse | moving.any(axis=1)]
        if not len(active):
            return


def _is_near_normal(group: Group) -> bool:
    """Whether the density of typical cells falls as a normal's does, at three deviations."""
    some = group.take(np.arange(0, len(group.members), -(-len(group.members) // 200)))
    logs = some.log_density(some.standardised(np.array([[[0.0], [-3.0], [3.0]]])))
    with np.errstate(invalid="ignore"):
        return bool(np.mean(np.abs(logs[:, 1:] - logs[:, :1] + 4.5) < 0.3) > 0.8)


def _match_moments(group: Group, rng: np.random.Generator) -> None:
    """Replace a local approximation by the posterior's moments, which take in other modes."""
    count, dimensions = group.axes.shape
    level = min(group.space.level, 2)
    near = group.standardised(rules.stratified(count, dimensions, level, rng)[0])
    line = np.concatenate([near, 1.5 * rules.stratified(count, dimensions, level, rng)[0]], axis=1)
    local = (line - group.location[:, None]) @ np.linalg.inv(group.scale).transpose(0, 2, 1)
    mixture = np.logaddexp(
        rules.stratified_log_density(local) - group.log_volume[:, None],
        rules.stratified_log_density(line / 1.5) - dimensions * np.log(1.5),
    )
    logs = group.log_density(line) - mixture
    usable = np.isfinite(logs.max(axis=1))
    weights = np.exp(logs[usable] - logs[usable].max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.einsum("cp,cpi->ci", weights, line[usable])
    centred = line[usable] - mean[:, None]
    spread = (centred * weights[:, :, None]).transpose(0, 2, 1) @ centred
    # With few effective points the moments are too narrow, so the local scale is mixed in.
    doubt = np.square(weights).sum(axis=1)[:, None, None]
    spread += doubt * (group.scale[usable] @ group.scale[usable].transpose(0, 2, 1))
    group.location[usable] = mean
    group.scale[usable] = np.linalg.cholesky(spread + 1e-14 * np.eye(dimensions))
