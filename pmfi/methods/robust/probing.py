"""How many probes each seen value deserves.

A probe's term is its row's influence, less the mean influence with its block hidden. Swapping the
block for another row's shows how large that can be, at the cost of one row and no imputation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from pmfi.arrays import Array, Columns, take_rows, thinning
from pmfi.imputation.allotment import FALL, FEWEST_DRAWS, least_factor
from pmfi.imputation.likelihood import BLOCK_ROWS, in_blocks
from pmfi.imputation.missing_values import WORTH_ENUMERATING
from pmfi.imputation.probes import FAINT, MOST_HIDDEN_DRAWS, hidden_resolution, points_of_block
from pmfi.imputation.response import ResponseModel, predict_odds
from pmfi.methods.refine.integration import SupportFit
from pmfi.methods.refine.resolutions import FREE_WORK
from pmfi.methods.robust.uncorrected import UncorrectedFit
from pmfi.threads import map_in_order

_EXACT_WORK = 2.5e7  # Points × parameters. Taking every probe then needs a fraction of a second.
_CURVE_COST = 15  # A curve passes over the same points for each of about so many times.
# A block that does not move the effect still has its own coefficient, and other estimands. So each
# missing value gets at least this many probes on average. A block with few gaps may draw none.
_LEAST_EFFORT = 0.5
_SWAPPED_ROWS, _MOST_SWAPS = 30_000, 4  # A small table swaps more than once, up to so many rows.
# One swap can miss what moves a row. Its own result counts for the first share, and what the row's
# other blocks suggest for the second. The rest is the block's mean.
_OWN, _SUGGESTED = 0.45, 0.45
# As shares of a term's mean square: the noise of the fewest hidden draws, and that which is left
# after taking two of an incomplete unit's rows. They only set the first try.
_HIDDEN_NOISE, _ROW_NOISE = 0.12, 0.2
_COUNTED = 20_000  # Pairs of a block and a unit, on which a larger table's efforts are chosen.


@dataclass(frozen=True)
class Candidates:
    """Every pair of a block and a unit that has it. Arrays are indexed (block, unit).

    `odds` are zero for other pairs. `squares` are the foreseen squares of the terms, as shares of
    the estimates' variances. `rows` are the units' numbers of points. A block's hidden values have
    `sizes` combinations if they are `drawn`, and else that many points. Every pair is taken if its
    points × `parameters` are within the `exact_work`.
    """

    odds: Array
    squares: Array
    rows: Array
    sizes: Array
    drawn: bool
    parameters: int
    exact_work: float

    def efforts(self, variance: float, room: float) -> tuple[Array, float]:
        """The least efforts for a noise of this `variance` within `room` points, and the noise."""
        every = (self.odds > 0) @ self.rows @ self.sizes
        affordable = min(self.exact_work / self.parameters, room)
        if every <= affordable and self.sizes.max() <= MOST_HIDDEN_DRAWS:
            return np.where(self.odds > 0, 1 / FAINT, 0.0), 0.0
        some, free = self._sample, FREE_WORK / self.parameters

        def is_enough(rate: float) -> bool:
            noise, points = some._foresee(some._at(rate))
            scale = self.odds.size / some.odds.size
            return (noise * scale <= variance and points * scale >= free) or points * scale > room

        rate = least_factor(is_enough)
        few, scale = some._at(rate), self.odds.size / some.odds.size
        cut = min(least_factor(lambda cut: some._foresee(cut * few)[1] * scale > room), 1.0)
        return cut * self._at(rate), some._foresee(cut * few)[0] * scale

    @cached_property
    def _sample(self) -> "Candidates":
        part = thinning(self.odds.size, _COUNTED)
        return replace(
            self, odds=self.odds[:, part], squares=self.squares[:, part], rows=self.rows[part]
        )

    @cached_property
    def _needs(self) -> Array:
        return np.sqrt(self.squares / np.where(self.rows > 1, 2, 1))

    def _at(self, rate: float) -> Array:
        return np.minimum(np.maximum(rate * self._needs, _LEAST_EFFORT * self.odds), 1 / FAINT)

    def _foresee(self, efforts: Array) -> tuple[float, float]:
        """The variance of the noise, and the number of hidden points."""
        blocks, units = np.nonzero(efforts)
        efforts, rows, sizes = efforts[blocks, units], self.rows[units], self.sizes[blocks]
        chances, taken = np.minimum(efforts, 1.0), np.minimum(np.maximum(efforts, 2), rows)
        within = np.where(taken < rows, 2 * _ROW_NOISE / taken, 0.0)
        points = sizes
        if self.drawn:
            each = (efforts / taken).clip(1, MOST_HIDDEN_DRAWS / FEWEST_DRAWS)
            exact = sizes <= WORTH_ENUMERATING * FEWEST_DRAWS * each
            within += np.where(exact, 0.0, _HIDDEN_NOISE / each**FALL / taken)
            points = np.where(exact, sizes, FEWEST_DRAWS * each)
        noise = self.squares[blocks, units] @ ((1 + within) / chances - 1)
        return float(noise), float((chances * taken) @ points)


def find_candidates(
    imputed: SupportFit,
    plain: UncorrectedFit,
    completed: Columns,
    responses: Sequence[ResponseModel],
    rng: np.random.Generator,
) -> Candidates:
    """The pairs that could be probed, as the `completed` table shows them."""
    (likelihood, solution, resolution), support = imputed, imputed.likelihood.support
    assert resolution is not None
    problem, resolution = likelihood.problem, hidden_resolution(resolution)
    odds = predict_odds(responses, completed) * [item.donors for item in responses]
    odds[:, problem.weights == 0] = 0.0
    space, rows = resolution.space(problem, solution.parameters), np.ones(len(problem.weights))
    rows[support.units] = support.counts
    if drawn := resolution.sparse and space.finite:
        options = {axis.name: len(axis.options) for axis in space.axes}
        sizes = [prod(options[name] for name in item.block) for item in responses]
    else:
        sizes = [points_of_block(space, item.block, resolution.smooth) for item in responses]
    squares = _measure_swaps(plain, completed, responses, rng) * np.square(odds * problem.weights)
    work = _EXACT_WORK / (_CURVE_COST if problem.joint.hazards else 1)
    parameters = int(problem.free.sum())
    return Candidates(odds, squares, rows, np.array(sizes, float), drawn, parameters, work)


def _measure_swaps(
    plain: UncorrectedFit,
    completed: Columns,
    responses: Sequence[ResponseModel],
    rng: np.random.Generator,
) -> Array:
    """Half the squared change in a row's influence from swapping a block, by (block, unit)."""
    errors = np.sqrt(np.where(plain.variances > 0, plain.variances, np.inf))[:, None]

    def influence(columns: Columns) -> Array:
        return in_blocks(lambda x: plain.influence.of_rows(plain.rows.problem, x), columns) / errors

    donors = np.array([item.donors for item in responses])
    swaps = int(np.clip(_SWAPPED_ROWS // donors.size, 1, _MOST_SWAPS))
    before, squares = influence(completed), np.zeros(donors.shape)
    blocks, units = np.nonzero(donors)
    others = np.hstack([rng.choice(np.flatnonzero(x), (swaps, x.sum())) for x in donors])
    hiding = {name: np.array([name in x.block for x in responses]) for name in completed}

    def swap(start: int) -> None:
        part = slice(start, start + BLOCK_ROWS // swaps)
        own, block = np.tile(units[part], swaps), np.tile(blocks[part], swaps)
        rows = take_rows(completed, own)
        for name in (name for name in rows if hiding[name].any()):
            swapped = completed[name][others[:, part].ravel()]
            rows[name] = np.where(hiding[name][block], swapped, rows[name])
        changes = np.nan_to_num(influence(rows) - before[:, own], posinf=0.0, neginf=0.0)
        found = np.square(changes).max(axis=0).reshape(swaps, -1).mean(axis=0) / 2
        squares[blocks[part], units[part]] = found

    list(map_in_order(swap, range(0, len(units), BLOCK_ROWS // swaps)))
    by_block = squares.sum(axis=1) / donors.sum(axis=1)
    by_unit = squares.sum(axis=0) / (by_block @ donors).clip(1e-300)
    return _OWN * squares + np.outer(by_block, _SUGGESTED * by_unit + 1 - _OWN - _SUGGESTED)
