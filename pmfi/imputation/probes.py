"""Hide values that were seen, and impute them as if they were missing.

A probe is one completed row of a unit that has some block, with that block hidden. A complete unit
has one such row. An incomplete one offers each of its points, of which a few are sampled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from pmfi.arrays import Array, Columns, Taken, take_rows
from pmfi.data.bounds import hide_column
from pmfi.imputation.allotment import FEWEST_DRAWS, even
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.missing_values import MissingValues
from pmfi.imputation.placement import Resolution, place, points_needed
from pmfi.imputation.response import ResponseModel, predict_odds
from pmfi.imputation.support import Support, choose, leanings, ranges

FAINT = 1e-9  # A row that stands for less than this share of its unit is never a probe.
_SPARSE_LEVEL = 1  # The noise of a probe's points is less than that of having fewer probes.
MOST_HIDDEN_DRAWS = 512  # For one probe. They leave under a thousandth of its variance.


def complete_once(
    likelihood: Likelihood, weights: Array, rng: np.random.Generator, rows: slice = slice(None)
) -> Columns:
    """The table's `rows`, each incomplete one at a point drawn by these fractional weights."""
    support = likelihood.support
    columns = take_rows(likelihood.problem.columns, rows)
    units = np.arange(len(likelihood.problem.weights))[rows]
    _, places, positions = np.intersect1d(units, support.units, True, return_indices=True)
    uniforms = rng.random((len(positions), 1))
    picks = choose(weights, support.starts[positions], support.counts[positions], uniforms)[:, 0]
    for name, values in support.values.items():
        columns[name] = columns[name].copy()
        columns[name][places] = values[picks]
    return columns


class Sample(NamedTuple):
    """Completed rows of some units, by unit. Each field has an entry for each row.

    `points` are their places in the fit's support, and -1 for a complete unit. The unit was
    `included` with this chance, and the row has this share of it. `leanings` are as in `Support`.
    """

    units: Array
    points: Array
    included: Array
    shares: Array
    leanings: Array


@dataclass(frozen=True)
class Probes:
    """Rows with a hidden block, in the order of their blocks.

    A row carries its fractional weight times its `expansion`, which undoes the sampling. `seen`
    holds the rows, and `hidden` their imputed points.
    """

    sample: Sample
    expansions: Array
    blocks: list[slice]
    seen: Likelihood
    hidden: Likelihood

    @property
    def units(self) -> Array:
        """The unit that each probe is a row of."""
        return self.sample.units

    def columns(self, rows: slice | Array) -> Columns:
        """Some of the rows, as they were seen."""
        return take_rows(self.seen.problem.columns, rows)

    def odds(self, responses: Sequence[ResponseModel]) -> Array:
        """How many rows that lack its block each probe's row stands for."""
        pairs = zip(responses, self.blocks, strict=True)
        return np.concatenate([predict_odds([x], self.columns(block))[0] for x, block in pairs])

    def shares(self, weights: Array) -> Array:
        """The share of its unit that each probe carries, given the support's fractional weights."""
        return _masses(self.sample.points, weights) * self.expansions

    def noise(self, terms: Array, contrasts: Array) -> Array:
        """The variance between seeds of the sum of `terms`, indexed (quantity, probe).

        `contrasts` are half of what each term differs by between its hidden points' halves. With π
        a unit's chance, T its total and D half the difference between its halves, it is the
        two-stage estimate Σ (1 − π) T² + π D² (Särndal, Swensson and Wretman, 1992, section 4.3).
        """
        units, _, included, _, leaning = self.sample
        is_start = np.diff(units, prepend=-1) != 0
        is_start[[block.start for block in self.blocks if block.start < block.stop]] = True
        starts = np.flatnonzero(is_start)
        # A row that lies in both halves cancels in their difference, and so does its own noise.
        cancelled, chances = included * (1 - leaning**2).clip(0), included[starts]
        return np.array(
            [
                np.square(np.add.reduceat(line, starts)) @ (1 - chances)
                + np.square(np.add.reduceat(line * leaning, starts)) @ chances
                + np.square(halves) @ cancelled
                for line, halves in zip(terms, contrasts, strict=True)
            ]
        )


def _masses(points: Array, weights: Array) -> Array:
    return np.where(points < 0, 1.0, weights[points])


def probe(
    likelihood: Likelihood,
    parameters: Array,
    weights: Array,
    resolution: Resolution,
    responses: Sequence[ResponseModel],
    efforts: Array,
    rng: np.random.Generator,
    paired: bool = True,
    fewest: int | Sequence[int] = FEWEST_DRAWS,
) -> Probes:
    """Sample probes, and place their hidden points.

    `weights` are the support's fractional weights, and `efforts` are indexed (block, unit). An
    effort under one is the unit's chance. A greater one buys more of its rows, and then more draws
    for each than the `fewest`, which may differ by block. Unless `paired`, a unit may have one
    row, whose noise is unknown.
    """
    problem, support = likelihood.problem, likelihood.support
    samples = [_sample_rows(support, weights, line, paired, rng) for line in efforts]
    sample = Sample(*(np.concatenate(parts) for parts in zip(*samples, strict=True)))
    sizes = [len(item.units) for item in samples]
    blocks = [slice(end - size, end) for end, size in zip(np.cumsum(sizes), sizes, strict=True)]
    units, points = sample.units, sample.points
    seen = cast(Columns, {name: Taken(values, units) for name, values in problem.columns.items()})
    for name, values in support.values.items():
        seen[name] = seen[name][:]
        seen[name][points >= 0] = values[points[points >= 0]]
    gaps = seen
    for item, block in zip(responses, blocks, strict=True):
        for name in item.block:
            gaps = hide_column(gaps, name, block)
    joint = replace(problem.joint, shrunk=(), steadied=())
    hiding = Problem(joint, gaps, np.ones(len(units)), problem.free)
    resolution = hidden_resolution(resolution)
    space = resolution.space(hiding, parameters, problem.columns)
    if resolution.sparse and space.finite:
        owners = np.repeat(np.arange(len(blocks)), sizes)
        each = efforts[owners, units] * sample.shares
        least = np.broadcast_to(fewest, len(blocks))[owners]
        draws = even((FEWEST_DRAWS * each).clip(least, MOST_HIDDEN_DRAWS))
        space = replace(space, draws=draws)
    return Probes(
        sample,
        sample.shares / sample.included / _masses(points, weights),
        blocks,
        Likelihood(replace(hiding, columns=seen), Support()),
        Likelihood(hiding, place(space, hiding.incomplete, resolution.smooth, rng)),
    )


def hidden_resolution(resolution: Resolution) -> Resolution:
    """That of the probes' hidden points, given the fit's."""
    if resolution.sparse:
        return resolution._replace(level=min(resolution.level, _SPARSE_LEVEL))
    return resolution


def _sample_rows(
    support: Support, weights: Array, efforts: Array, paired: bool, rng: np.random.Generator
) -> Sample:
    """A systematic sample of the units, and then one of each incomplete unit's points."""
    chances = np.minimum(efforts, 1.0)
    passed = np.cumsum(np.where(chances < 1, chances, 0.0)) + rng.random()
    units = np.flatnonzero((np.diff(np.floor(passed), prepend=0) > 0) | (chances == 1))
    positions = np.searchsorted(support.units, units).clip(max=len(support.units) - 1)
    incomplete = support.units[positions] == units
    complete, positions = units[~incomplete], positions[incomplete]
    wanted = np.minimum(efforts[units[incomplete]], 2 * support.counts[positions])
    counts = np.maximum(even(wanted), 2) if paired else np.ceil(wanted).astype(np.intp)
    every = counts >= support.counts[positions]
    parts = [
        (complete, np.full(len(complete), -1), np.ones(len(complete)), np.zeros(len(complete))),
        _all_points(support, weights, positions[every]),
        _some_points(support, weights, positions[~every], counts[~every], paired, rng),
    ]
    owners, points, shares, leaning = (np.concatenate(x) for x in zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    order = order[_masses(points[order], weights) > FAINT]
    owners = owners[order]
    return Sample(owners, points[order], chances[owners], shares[order], leaning[order])


def _all_points(support: Support, weights: Array, positions: Array) -> tuple[Array, ...]:
    points, counts = support.points_of(positions), support.counts[positions]
    leaning = np.zeros(len(points))
    if support.halves is not None and len(points):
        starts = np.cumsum(counts) - counts
        leaning = leanings(support.halves[points], weights[points], starts, counts)
    return np.repeat(support.units[positions], counts), points, weights[points], leaning


def _some_points(
    support: Support,
    weights: Array,
    positions: Array,
    counts: Array,
    paired: bool,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """`counts` draws by weight from each unit's points, with repeats merged.

    If `paired`, they are two systematic samples: one from each half of the points, where those
    have halves, and else both from them all.
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    places, size = ranges(np.zeros_like(counts), counts), counts[owner]
    second = (places >= size // 2) & paired
    steps = (places + rng.random((len(counts), 2))[owner, second.astype(np.intp)]) / size
    if paired:
        steps = np.where(support.drawn[positions][owner], steps, 2 * steps - second)
    own = positions[owner]
    picks = choose(weights, support.starts[own], support.counts[own], steps[:, None])[:, 0]
    points, firsts, which = np.unique(picks, return_index=True, return_inverse=True)
    hits = np.bincount(which)
    leaning = np.bincount(which, np.where(second, -1.0, 1.0)) / hits
    return support.units[own[firsts]], points, hits / size[firsts], leaning


def points_of_block(missing_values: MissingValues, block: Sequence[str], smooth: bool) -> int:
    """The number of points for a row that lacks just this block."""
    problem = missing_values.problem
    row = {name: np.array([np.nan if name in block else 0.0]) for name in problem.columns}
    reference = missing_values.reference or problem.columns
    one = replace(missing_values, problem=replace(problem, columns=row), reference=reference)
    return int(points_needed(one, np.zeros(1, dtype=np.intp), smooth)[0])
