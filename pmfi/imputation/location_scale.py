"""Fit a location and a scale to the posterior of each combination's continuous missing values.

An integration rule's standardised points are then moved there.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pmfi.arrays import Array, thin
from pmfi.imputation import rules
from pmfi.imputation.missing_values import Combinations, MissingValues

_STENCIL_STEP = 1.5  # In posterior standard deviations: wide enough to see tails and skip kinks.
_WIDEST = 4.0  # A cap on the scale, in the column's own standard deviations, for flat posteriors.
_SEARCH_STEPS = 15  # A round cap. A normal posterior needs one step, and one to confirm it.
_ROUGH_STEPS = 3  # These only have to come near, since matching moments does the rest.
_ZERO_DENSITY_FALL = 8.0  # Stands in for an infinite fall: a normal's at four deviations.
_LARGEST_DIFFERENCE = 1e16  # Keeps the products of differences finite.
_LEAST_PRECISION = 0.25  # So a step at most doubles the scale, also where the density is convex.
_LONGEST_MOVE = 5.0  # In the present scales. A round bound on how far a quadratic is trusted.
# The search ends once the location moves by so few deviations, and the log precision by so little.
# Both are loose, because a rule tolerates a proposal that is somewhat off.
_SETTLED_MOVE, _SETTLED_PRECISION = 0.3, 0.5
# Round conventions for "near normal": of so many combinations, this share of the log-densities at
# so many deviations must lie this close to a normal's.
_TESTED, _NORMAL_SHARE, _TESTED_AT, _NORMAL_SLACK = 200, 0.8, 3.0, 0.3
_MOMENTS_LEVEL = 2  # Moments only place the points, so they are not refined beyond this level.
_SEARCH_WIDTH = 1.5  # In the column's deviations: wider than the data, to find a far mode.
_JITTER = 1e-14  # Keeps a covariance positive definite under rounding.


@dataclass(frozen=True)
class Batch:
    """Combinations with equally many continuous values, and a location and scale for those in each.

    `rule` suits their shape. `members` are their positions among all the combinations, and
    `axes` is indexed (member, dimension).
    """

    missing_values: MissingValues
    members: Array
    combinations: Combinations
    axes: Array
    rule: rules.PointRule
    location: Array
    scale: Array

    @classmethod
    def of(
        cls,
        missing_values: MissingValues,
        every: Combinations,
        members: Array,
        rule: rules.PointRule,
    ) -> "Batch":
        """Some of `every` combination, each at the columns' own centres and spreads."""
        combinations = every.take(members)
        axes = np.nonzero(np.isnan(combinations.values).T)[1].reshape(len(members), -1)
        location, scale = np.zeros(axes.shape), np.tile(np.eye(axes.shape[1]), (len(members), 1, 1))
        return cls(missing_values, members, combinations, axes, rule, location, scale)

    def take(self, picks: Array) -> "Batch":
        """These members."""
        parts = {
            name: getattr(self, name)[picks] for name in ("members", "axes", "location", "scale")
        }
        return replace(self, combinations=self.combinations.take(picks), **parts)

    def move_points(self, points: Array) -> Array:
        """Points of a rule, moved to each combination's location and scale."""
        if points.shape[-1] == 1:
            return self.location[:, None] + points * self.scale
        return self.location[:, None] + points @ self.scale.transpose(0, 2, 1)

    def values_at(self, line: Array) -> tuple[Array, Array]:
        """The values (axis, combination, point) at standardised points, and the log Jacobian."""
        values = np.repeat(self.combinations.values[:, :, None], line.shape[1], axis=2)
        stretch = np.zeros(line.shape[:2])
        for k, axis in enumerate(self.missing_values.axes):
            combination, dimension = np.nonzero(self.axes == k)
            if len(combination):
                units = self.combinations.units[combination]
                own = line[combination, :, dimension]
                values[k, combination], extra = axis.place_points(own, units)
                stretch[combination] += extra
        return values, stretch

    def log_density(self, line: Array) -> Array:
        """The density of standardised points, indexed (combination, point)."""
        values, stretch = self.values_at(line)
        if (self.combinations.widths > 1).any():
            values += (self.combinations.widths[:, :, None] - 1) // 2
        units = np.repeat(self.combinations.units, line.shape[1])
        logs = self.missing_values.log_density(units, values.reshape(len(values), -1))
        return logs.reshape(stretch.shape) + stretch

    @property
    def log_volume(self) -> Array:
        """The log determinant of each combination's scale."""
        return np.linalg.slogdet(self.scale)[1]

    def points(
        self, rule: rules.PointRule, level: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A rule's values (axis, combination, point) and log base weights (combination, point)."""
        count, dimensions = self.axes.shape
        points, logs = np.zeros((1, 1, 0)), np.zeros((1, 1))
        if dimensions:
            points, logs = rule(count, dimensions, level, rng)
        values, stretch = self.values_at(self.move_points(points))
        if (self.combinations.widths > 1).any():
            values += np.floor(rng.random(values.shape) * self.combinations.widths[:, :, None])
        return values, logs + stretch + (self.combinations.log_base + self.log_volume)[:, None]


def fit_smooth(group: Batch) -> None:
    """Move each location and scale, in place, to the Laplace approximation."""
    _fit_quadratic(group, _SEARCH_STEPS)


def fit_rough(group: Batch, rng: np.random.Generator) -> None:
    """The same for a density that may have steps or several modes, by its moments."""
    _fit_quadratic(group, _ROUGH_STEPS)
    _match_moments(group, rng)


def fit_by_unit(group: Batch) -> None:
    """Fit each unit's first combination. The rest share its scale, and take one step from it."""
    axes, count = group.axes, group.axes.shape[1]
    leads = np.diff(np.c_[group.combinations.units, axes], axis=0, prepend=-1).any(axis=1)
    leaders, follows = group.take(np.flatnonzero(leads)), np.cumsum(leads) - 1
    _fit_quadratic(leaders, _SEARCH_STEPS)
    group.location[:], group.scale[:] = leaders.location[follows], leaders.scale[follows]
    if not leads.all():
        others = group.take(np.flatnonzero(~leads))
        stencil = np.vstack([np.eye(count), -np.eye(count)])[None]
        logs = others.log_density(others.move_points(stencil))
        with np.errstate(invalid="ignore"):
            moves = np.nan_to_num((logs[:, :count] - logs[:, count:]) / 2).clip(-_WIDEST, _WIDEST)
        group.location[~leads] = others.move_points(moves[:, None])[:, 0]


def _fit_quadratic(group: Batch, iterations: int) -> None:
    """Move each combination's location and scale, in place, to the Laplace approximation."""
    count, dimensions = group.axes.shape
    unit = _STENCIL_STEP * np.eye(dimensions)
    pairs = np.array(list(itertools.combinations(range(dimensions), 2)), dtype=int).reshape(-1, 2).T
    stencil = np.vstack([np.zeros(dimensions), unit, -unit, unit[pairs[0]] + unit[pairs[1]]])[None]
    active = np.arange(count)
    best = np.full(count, -np.inf)
    last_step = np.zeros((count, dimensions))
    for _ in range(iterations):
        part = group if len(active) == count else group.take(active)
        logs = part.log_density(part.move_points(stencil))
        worse = logs[:, 0] < best[active] - 1
        best[active] = np.maximum(best[active], logs[:, 0])
        lowered = logs.max(axis=1, keepdims=True) - _ZERO_DENSITY_FALL
        centre = np.where(np.isfinite(logs[:, :1]), logs[:, :1], lowered)
        with np.errstate(invalid="ignore"):
            rises = np.nan_to_num(logs - centre, nan=0.0, neginf=-_ZERO_DENSITY_FALL)
        up, down = rises[:, 1 : dimensions + 1], rises[:, dimensions + 1 : 2 * dimensions + 1]
        precision = -(up + down)[:, :, None] * np.eye(dimensions)
        mixed = up[:, pairs[0]] + up[:, pairs[1]] - rises[:, 2 * dimensions + 1 :]
        precision[:, pairs[0], pairs[1]] = precision[:, pairs[1], pairs[0]] = mixed
        precision = np.clip(precision, -_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE) / _STENCIL_STEP**2
        if dimensions == 1:
            sizes, turns = precision[:, 0], np.ones_like(precision)
        else:
            sizes, turns = np.linalg.eigh(precision)
        sizes = np.maximum(sizes, _LEAST_PRECISION)
        differences = np.clip(up - down, -_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE)
        slopes = np.einsum("cij,ci->cj", turns, differences) / (2 * _STENCIL_STEP)
        move = slopes / sizes
        move /= np.maximum(np.linalg.norm(move, axis=1, keepdims=True) / _LONGEST_MOVE, 1.0)
        directions = np.einsum("cij,cjk->cik", part.scale, turns)
        step = np.einsum("cij,cj->ci", directions, move)
        scale = directions / np.sqrt(sizes)[:, None]
        scale /= np.maximum(np.linalg.norm(scale, axis=1, keepdims=True) / _WIDEST, 1.0)
        step[worse], scale[worse] = -last_step[active[worse]] / 2, part.scale[worse]
        last_step[active] = np.where(worse[:, None], -step, step)
        group.location[active] += step
        group.scale[active] = scale
        moving = np.abs(move) * np.sqrt(sizes) > _SETTLED_MOVE
        moving |= np.abs(np.log(sizes)) > _SETTLED_PRECISION
        active = active[worse | moving.any(axis=1)]
        if not len(active):
            return


def is_near_normal(group: Batch) -> bool:
    """Whether the density of typical combinations falls in the tails as a normal's does."""
    some = group.take(thin(np.arange(len(group.members)), _TESTED))
    logs = some.log_density(some.move_points(np.array([[[0.0], [-_TESTED_AT], [_TESTED_AT]]])))
    with np.errstate(invalid="ignore"):
        departures = np.abs(logs[:, 1:] - logs[:, :1] + _TESTED_AT**2 / 2)
        return bool(np.mean(departures < _NORMAL_SLACK) > _NORMAL_SHARE)


def _match_moments(group: Batch, rng: np.random.Generator) -> None:
    """Replace a local approximation by the posterior's moments, which take in other modes."""
    count, dimensions = group.axes.shape
    level = min(group.missing_values.level, _MOMENTS_LEVEL)
    near = group.move_points(rules.stratified(count, dimensions, level, rng)[0])
    far = _SEARCH_WIDTH * rules.stratified(count, dimensions, level, rng)[0]
    line = np.concatenate([near, far], axis=1)
    local = (line - group.location[:, None]) @ np.linalg.inv(group.scale).transpose(0, 2, 1)
    mixture = np.logaddexp(
        rules.stratified_log_density(local) - group.log_volume[:, None],
        rules.stratified_log_density(line / _SEARCH_WIDTH) - dimensions * np.log(_SEARCH_WIDTH),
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
    group.scale[usable] = np.linalg.cholesky(spread + _JITTER * np.eye(dimensions))
