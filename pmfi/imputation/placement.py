"""Place support points where each unit's own posterior lies, given its treatment and outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.imputation import rules
from pmfi.imputation.enumeration import list_combinations
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.location_scale import Batch, fit_by_unit, fit_rough, fit_smooth, is_near_normal
from pmfi.imputation.missing_values import Combinations, MissingValues, most_cells
from pmfi.imputation.support import Support, batches, choose, half_shares, normalise, ranges
from pmfi.threads import map_in_order

# Placed at once. Round numbers that bound the working memory, of which a draw takes the more.
_BATCH_POINTS, _SPARSE_BATCH_POINTS = 300_000, 100_000
_LEAST_FACTOR = 0.1  # On a light half's weights. A correction of first order must not remove it.
_FLAT_SHARE = 0.01  # Of the chances, spread evenly so that no combination's weight is unbounded.


class Resolution(NamedTuple):
    """How finely to integrate. Unless `smooth`, no combination gets Gaussian quadrature.

    A `sparse` support is for tables in which many units lack several values.
    """

    level: int = 0
    smooth: bool = True
    sparse: bool = False

    def space(
        self,
        problem: Problem,
        parameters: Array,
        reference: Columns | None = None,
        draws: Array | None = None,
    ) -> MissingValues:
        """A problem's missing values at this resolution."""
        return MissingValues(problem, parameters, self.level, reference, self.sparse, draws)

    def cover(self, problem: Problem, parameters: Array, rng: np.random.Generator) -> Support:
        """Place the points of all a problem's incomplete units."""
        return place(self.space(problem, parameters), problem.incomplete, self.smooth, rng)


@dataclass(frozen=True)
class Proposal:
    """An approximation to some units' posteriors, from which any rule's points can be taken."""

    missing_values: MissingValues
    combinations: Combinations
    groups: list[Batch]

    def support(self, rng: np.random.Generator, random: bool = False) -> Support:
        """Quadrature points; or if `random`, fresh points that cover the posterior evenly."""
        level = self.missing_values.level
        parts = [x.points(_random_rule(x) if random else x.rule, level, rng) for x in self.groups]
        support = _assemble(self.missing_values, self.combinations, self.groups, parts)
        for axis in (axis for axis in self.missing_values.axes if random and axis.domain.donors):
            missing = self.missing_values.problem.missing[axis.name][support.units]
            values, lacking = support.values[axis.name], np.repeat(missing, support.counts)
            values[lacking] = axis.domain.draw_donors(values[lacking], rng)
        return support

    def draws(self, count: int, rng: np.random.Generator) -> Support:
        """Independent draws: a combination by its approximate probability, then t(4) within it."""
        logs, (starts, counts) = self.combinations.log_base.copy(), self.combinations.runs()
        for group in self.groups:
            logs[group.members] += group.log_density(group.location[:, None])[:, 0]
            logs[group.members] += group.log_volume + group.axes.shape[1] * np.log(2 * np.pi) / 2
        chances = (1 - _FLAT_SHARE) * normalise(logs, starts, counts)[0]
        chances += _FLAT_SHARE / np.repeat(counts, counts)
        chances /= np.repeat(np.add.reduceat(chances, starts), counts)
        picks = choose(chances, starts, counts, rng.random((len(starts), count))).ravel()
        groups, parts = [], []
        for group in self.groups:
            places = np.flatnonzero(np.isin(picks, group.members))
            drawn = group.take(np.searchsorted(group.members, picks[places]))
            values, base = drawn.points(rules.student_draw, 0, rng)
            groups.append(replace(drawn, members=places))
            parts.append((values, base - np.log(count * chances[picks[places]])[:, None]))
        return _assemble(self.missing_values, self.combinations.take(picks), groups, parts)


def _random_rule(group: Batch) -> rules.PointRule:
    if group.rule is not rules.gaussian:
        return group.rule
    return rules.trapezoid if group.axes.shape[1] == 1 else rules.stratified


def _assemble(
    missing_values: MissingValues,
    combinations: Combinations,
    groups: list[Batch],
    parts: list[tuple[Array, Array]],
) -> Support:
    sizes = np.zeros(len(combinations.units), dtype=np.intp)
    for group, (_, logs) in zip(groups, parts, strict=True):
        sizes[group.members] = logs.shape[1]
    if len(groups) == 1:
        values, log_base = parts[0][0].reshape(len(missing_values.axes), -1), parts[0][1].ravel()
    else:
        values, log_base = np.empty((len(missing_values.axes), sizes.sum())), np.empty(sizes.sum())
        firsts = np.cumsum(sizes) - sizes
        for group, (placed, logs) in zip(groups, parts, strict=True):
            places = ranges(firsts[group.members], sizes[group.members])
            values[:, places], log_base[places] = placed.reshape(len(values), -1), logs.ravel()
    starts, _ = combinations.runs()
    columns = {axis.name: line for axis, line in zip(missing_values.axes, values, strict=True)}
    halves = np.repeat(combinations.halves, sizes) if missing_values.sparse else None
    units, counts = combinations.units[starts], np.add.reduceat(sizes, starts)
    return Support(units, counts, columns, log_base, halves)


def _rough_axes(missing_values: MissingValues) -> Array:
    return np.array([axis.name in missing_values.problem.rough for axis in missing_values.axes])


def _cross_levels(missing_values: MissingValues, counts: Array) -> Array:
    """A level doubles a unit's points: by more combinations while it has more, then within each."""
    return (missing_values.level - np.ceil(np.log2(counts))).clip(0).astype(np.intp)


def _cross(
    level: int, combinations: int, dimensions: int, _: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    return rules.cross(combinations, dimensions, level, rng)


def points_needed(missing_values: MissingValues, units: Array, smooth: bool) -> Array:
    """Each unit's approximate number of points, found without placing any."""
    combinations, dimensions = missing_values.extent(units)
    if missing_values.sparse:
        kept = missing_values.draws_of(units)
        combinations = np.where(missing_values.sampled(units), kept, combinations)
        each = rules.cross_size(dimensions, _cross_levels(missing_values, combinations))
        return (combinations * each).astype(np.int64)
    rough = np.full(len(units), not smooth)
    for axis, flag in zip(missing_values.axes, _rough_axes(missing_values), strict=True):
        rough |= flag & missing_values.problem.missing[axis.name][units]
    kinds, inverse = np.unique(2 * dimensions + rough, return_inverse=True)
    sizes = np.array([rules.size(kind // 2, missing_values.level, kind % 2 == 0) for kind in kinds])
    kept = np.minimum(combinations, most_cells(missing_values.level) + 1)
    return (kept * sizes[inverse]).astype(np.int64)


def _batches(missing_values: MissingValues, units: Array, smooth: bool) -> list[slice]:
    sizes = points_needed(missing_values, units, smooth)
    if missing_values.sparse:
        return batches(sizes, _SPARSE_BATCH_POINTS)
    crowd = np.minimum(missing_values.extent(units)[0], most_cells(missing_values.level) ** 2)
    return batches(np.maximum(sizes, crowd), _BATCH_POINTS)


def proposals(
    missing_values: MissingValues, units: Array, smooth: bool, rng: np.random.Generator
) -> Iterator[Proposal]:
    """Fit a proposal to each batch of units."""
    for part in _batches(missing_values, units, smooth):
        yield _propose(missing_values, units[part], smooth, rng)


def _propose(
    missing_values: MissingValues, units: Array, smooth: bool, rng: np.random.Generator
) -> Proposal:
    combinations = list_combinations(missing_values, units, rng)
    if missing_values.sparse:
        groups = _sparse_groups(missing_values, combinations)
    else:
        groups = _dense_groups(missing_values, combinations, smooth, rng)
    return Proposal(missing_values, combinations, list(groups))


def _dense_groups(
    missing_values: MissingValues,
    combinations: Combinations,
    smooth: bool,
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Groups in which each combination has its own location and scale."""
    unknown = np.isnan(combinations.values)
    rough = unknown[_rough_axes(missing_values)].any(axis=0) | (not smooth)
    kinds = 2 * unknown.sum(axis=0) + rough
    for kind in np.unique(kinds):
        members, dimensions = np.flatnonzero(kinds == kind), kind // 2
        rule = rules.stratified if kind % 2 else rules.gaussian
        group = Batch.of(missing_values, combinations, members, rule)
        if dimensions and kind % 2:
            fit_rough(group, rng)
        elif dimensions:
            fit_smooth(group)
            if dimensions == 1 and not is_near_normal(group):
                group = replace(group, rule=rules.trapezoid)
        yield group


def _sparse_groups(missing_values: MissingValues, combinations: Combinations) -> Iterator[Batch]:
    """Groups in which a unit's combinations share one scale."""
    unknown, (_, counts) = np.isnan(combinations.values), combinations.runs()
    dimensions = unknown.sum(axis=0)
    levels = _cross_levels(missing_values, np.repeat(counts, counts))
    kinds = levels * (len(unknown) + 1) + dimensions
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        members, (level, count) = np.flatnonzero(kinds == kind), divmod(kind, len(unknown) + 1)
        group = Batch.of(missing_values, combinations, members, partial(_cross, level))
        if count:
            fit_by_unit(group)
        yield group


def place(
    missing_values: MissingValues, units: Array, smooth: bool, rng: np.random.Generator
) -> Support:
    """The default support of these units."""
    parts = _batches(missing_values, units, smooth)

    def of_batch(batch: tuple[slice, np.random.Generator]) -> Support:
        part, own = batch
        support = _propose(missing_values, units[part], smooth, own).support(own)
        _remove_ratio_bias(missing_values, support)
        return support

    # A lone batch needs no generator of its own.
    streams = [rng] if len(parts) == 1 else rng.spawn(len(parts))
    return Support.concatenate(map_in_order(of_batch, list(zip(parts, streams, strict=True))))


def _remove_ratio_bias(missing_values: MissingValues, support: Support) -> None:
    """Adjust the base weights of drawn points, in place, for being normalised within their unit.

    A unit's mean is a ratio, with a bias of the order of one over its draws. That is the same in
    every unit, so it would outgrow a long table's standard error. Tin (1965) removes it: with W
    the share of a point's half, its weight is multiplied by 1 + 2 (W − W² − (1 − W)²).
    """
    gaps = sum(rows[support.units] for rows in missing_values.problem.missing.values())
    positions = np.flatnonzero(support.drawn & (np.asarray(gaps) > 1))
    if not len(positions):
        return
    assert support.halves is not None
    points, counts = support.points_of(positions), support.counts[positions]
    starts, units = np.cumsum(counts) - counts, np.repeat(support.units[positions], counts)
    logs = missing_values.log_density(units, np.array([x[points] for x in support.values.values()]))
    shares = normalise(logs + support.log_base[points], starts, counts)[0]
    own = half_shares(support.halves[points], shares, starts, counts)
    factors = (1 + 2 * (own - own**2 - (1 - own) ** 2)).clip(_LEAST_FACTOR)
    totals = np.add.reduceat(factors * shares, starts).clip(1e-300)
    support.log_base[points] += np.log(factors / np.repeat(totals, counts))
