"""Hide values that were seen, and impute them as if they were missing.

A probe is one completed row of a unit that has some block, with that block hidden. A complete unit
has one such row. An incomplete one offers each of its points, of which a few are sampled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.bounds import hidden
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.missing_values import MissingValues
from pmfi.imputation.placement import Resolution, place, points_needed
from pmfi.imputation.response import Response
from pmfi.imputation.support import Support, choose

_FAINT = 1e-9  # A row that stands for less than this share of a missing one is never a probe.
_SPARSE_LEVEL = 1  # The noise of a probe's points is less than that of having fewer probes.
_RATE_ROWS = 200_000  # A round sample size: the budget need only be met roughly.
_PRIME = 7919  # A stride that is no multiple of a unit's number of points takes all kinds of them.


def completed_once(likelihood: Likelihood, weights: Array, rng: np.random.Generator) -> Columns:
    """The table with one of each incomplete unit's points, drawn by these fractional weights."""
    support, columns = likelihood.support, dict(likelihood.problem.columns)
    uniforms = rng.random((len(support.units), 1))
    picks = choose(weights, support.starts, support.counts, uniforms)[:, 0]
    for name, values in support.values.items():
        columns[name] = columns[name].copy()
        columns[name][support.units] = values[picks]
    return columns


@dataclass(frozen=True)
class Probes:
    """Rows with a hidden block, in the order of their blocks.

    `points` are their places in the fit's support, and -1 for a complete unit. `chances` are those
    with which they were sampled. `seen` holds the rows, and `hidden` their imputed points.
    """

    units: Array
    points: Array
    blocks: list[slice]
    chances: Array
    seen: Likelihood
    hidden: Likelihood

    def columns(self, block: int) -> Columns:
        """The rows of one block's probes."""
        return {name: x[self.blocks[block]] for name, x in self.seen.problem.columns.items()}

    def odds(self, responses: Sequence[Response]) -> Array:
        """How many rows that lack its block each probe's row stands for."""
        return np.concatenate([item.odds(self.columns(k)) for k, item in enumerate(responses)])

    def shares(self, weights: Array) -> Array:
        """The share of its unit that each probe carries, given the support's fractional weights."""
        return np.where(self.points < 0, 1.0, weights[self.points]) / self.chances


def probe(
    likelihood: Likelihood,
    parameters: Array,
    weights: Array,
    resolution: Resolution,
    responses: Sequence[Response],
    completed: Columns,
    budget: tuple[float, float],
    rng: np.random.Generator,
) -> Probes:
    """Take every probe if the budget allows, and else sample them by the rows they stand for.

    `weights` are the support's fractional weights. `budget` limits the probes and their points.
    """
    problem, support = likelihood.problem, likelihood.support
    if resolution.sparse:
        resolution = resolution._replace(level=min(resolution.level, _SPARSE_LEVEL))
    alone = np.setdiff1d(np.arange(len(problem.weights)), support.units, assume_unique=True)
    owners = np.r_[alone, np.repeat(support.units, support.counts)]
    mass = np.r_[np.ones(len(alone)), weights]
    demands = [problem.weights * item.donors * item.odds(completed) for item in responses]
    missing_values = resolution.space(problem, parameters)
    costs = [_points_of(missing_values, item.block, resolution.smooth) for item in responses]
    rate = _rate(demands, owners, mass, costs, budget)

    picked, chances = [], []
    for demand in demands:
        wanted = demand[owners] * mass
        chance = np.where(wanted > _FAINT, np.minimum(rate * wanted, 1.0), 0.0)
        # Systematic sampling gives each unit its due number of probes, spread over its points.
        passed = np.cumsum(np.where(chance < 1, chance, 0.0)) + rng.random()
        picked.append(np.flatnonzero((np.diff(np.floor(passed), prepend=0) > 0) | (chance == 1)))
        chances.append(chance[picked[-1]])
    rows, ends = np.concatenate(picked), np.cumsum([len(part) for part in picked])
    blocks = [slice(end - len(part), end) for end, part in zip(ends, picked, strict=True)]
    units, points = owners[rows], np.maximum(rows - len(alone), -1)
    seen = {name: values[units] for name, values in problem.columns.items()}
    for name, values in support.values.items():
        seen[name][points >= 0] = values[points[points >= 0]]
    gaps = seen
    for item, block in zip(responses, blocks, strict=True):
        for name in item.block:
            gaps = hidden(gaps, name, block)
    joint, ones = replace(problem.joint, shrunk=(), steadied=()), np.ones(len(units))
    hiding = Problem(joint, gaps, ones, problem.free)
    missing_values = resolution.space(hiding, parameters, problem.columns)
    return Probes(
        units,
        points,
        blocks,
        np.concatenate(chances),
        Likelihood(replace(hiding, columns=seen), Support()),
        Likelihood(hiding, place(missing_values, hiding.incomplete, resolution.smooth, rng)),
    )


def _points_of(missing_values: MissingValues, block: Sequence[str], smooth: bool) -> int:
    """The number of points for a row that lacks just this block."""
    problem = missing_values.problem
    row = {name: np.array([np.nan if name in block else 0.0]) for name in problem.columns}
    one = replace(missing_values, problem=replace(problem, columns=row), reference=problem.columns)
    return int(points_needed(one, np.zeros(1, dtype=np.intp), smooth)[0])


def _rate(
    demands: list[Array], owners: Array, mass: Array, costs: list[int], budget: tuple[float, float]
) -> float:
    """The most probes for each missing row that the budget allows."""
    stride = -(-len(owners) * len(demands) // _RATE_ROWS)
    some = (np.arange(0, len(owners), stride) * _PRIME) % len(owners) if stride > 1 else slice(None)
    wanted = np.concatenate([demand[owners[some]] * mass[some] for demand in demands])
    each = np.repeat(costs, len(wanted) // len(costs))[wanted > _FAINT]
    wanted, rate = wanted[wanted > _FAINT], np.inf
    order = np.argsort(-wanted)
    wanted = wanted[order]
    for cost, limit in zip((np.ones(len(wanted)), each[order]), budget, strict=True):
        # At the rate 1 / wanted[k], rows up to k are certain and the rest are in proportion.
        certain = np.cumsum(cost) - cost
        rest = np.cumsum((cost * wanted)[::-1])[::-1]
        over = np.flatnonzero(certain + rest / wanted > limit / stride)
        if len(over):
            rate = min(rate, (limit / stride - certain[over[0]]) / rest[over[0]])
    return min(rate, 1 / _FAINT)
