"""The model of missingness: how many rows that lack a value does each row that has it stand for?

Columns that go missing together form a block. A block's `odds` compare the rows that lack it with
the rows that have all of it, by a logistic regression on the other columns.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from pmfi.arrays import Array, Columns
from pmfi.data.table import Table
from pmfi.imputation.likelihood import BLOCK_ROWS, State, in_blocks
from pmfi.imputation.shrinkage import ROUGHLY, best_ridge
from pmfi.imputation.solvers import Solution, newton
from pmfi.threads import map_in_order

# Two blocks merge if they are missing together in this many rows, and at least half way from what
# chance gives to always.
_TOGETHER_ROWS, _TOGETHER = 10, 0.5
_LEADING = 4  # Columns that get curves and interactions, beside the treatment and the outcome.
_WIDEST_PRECISION = 1 / 2.5**2  # The customary weak prior of a logistic slope.
_QUANTILES = (np.arange(50) + 0.5) / 50  # Ranks are interpolated between knots 2% apart.
_RANKED_ROWS = 20_000  # They give a rank to under half a percentage point.
_ROUGH_ROWS = 20_000  # Of each kind. They give a log odds ratio to about 0.01.
_HELD_ROWS = 100_000  # A longer design is made again for each step, which bounds the memory.
_FURTHEST = 4.0  # Standard deviations, beyond which an outlier says no more about missingness.
_MOSTLY = 0.5  # A simple majority of the rows.
_NO_ROOM = 1e-9  # Avoids 0 / 0 where chance alone has two blocks always missing together.
_LARGEST_LOG_ODDS = 30.0  # Odds of 1e13 exceed any table's rows, and their sums stay finite.
# In standard errors: FI's default, and a resampling replicate's, whose last step is still taken.
_TOLERANCE, _REPLICATE_TOLERANCE = 1e-3, 0.03
_STEPS = 50  # A round cap, and ample for a penalised logistic regression, which is concave.


def blocks_of(missing: Mapping[str, Array]) -> dict[tuple[str, ...], Array]:
    """Blocks of columns, each with the rows that lack it. Every gap belongs to just one."""
    blocks: dict[tuple[str, ...], Array] = {(name,): rows for name, rows in missing.items()}
    while len(blocks) > 1:
        names, lacking = list(blocks), np.array(list(blocks.values()), dtype=np.float32)
        both = (lacking @ lacking.T).astype(float)
        counts = np.diag(both)
        chance = np.outer(counts, counts) / lacking.shape[1]
        excess = (both - chance) / (np.minimum.outer(counts, counts) - chance).clip(_NO_ROOM)
        merit = np.triu(both * ((excess >= _TOGETHER) & (both >= _TOGETHER_ROWS)), 1)
        for flat in np.argsort(-merit, axis=None, kind="stable")[: np.count_nonzero(merit)]:
            first, second = (names[k] for k in divmod(flat, len(names)))
            merged = tuple(name for name in missing if name in first + second)
            if np.sum(~np.any([missing[name] for name in merged], axis=0)) >= _TOGETHER_ROWS:
                break
        else:
            break
        shared = blocks[first] & blocks[second]
        blocks[merged] = blocks.get(merged, False) | shared
        blocks[first], blocks[second] = blocks[first] & ~shared, blocks[second] & ~shared
        blocks = {block: rows for block, rows in blocks.items() if rows.any()}
    return blocks


class Coding:
    """Each column as bounded, centred predictors, whatever its units, skew and outliers."""

    def __init__(self, table: Table) -> None:
        self.shares: dict[str, Array] = {}
        self.curves: dict[str, tuple[Array, Array, float, float]] = {}
        for name, column in table.columns.items():
            seen = column.observed
            seen = seen[:: -(-len(seen) // _RANKED_ROWS)]
            if column.levels is not None:
                counts = np.bincount(seen.astype(np.intp), minlength=len(column.levels))
                self.shares[name] = counts / len(seen)
                continue
            seen = np.sort(seen)
            places = _QUANTILES * (len(seen) - 1)
            knots = np.unique(seen[np.r_[np.floor(places), np.ceil(places)].astype(np.intp)])
            ranks = np.searchsorted(seen, knots) + np.searchsorted(seen, knots, side="right")
            self.curves[name] = knots, ranks / (2 * len(seen)), seen.mean(), seen.std() or 1.0

    def plain(self, name: str, values: Array) -> Array:
        """A number's standard score, or indicators of levels, indexed (line, row)."""
        if name in self.curves:
            mean, sd = self.curves[name][2:]
            return np.clip((values - mean) / sd, -_FURTHEST, _FURTHEST)[None]
        shares = self.shares[name]
        lines = (values == np.arange(len(shares))[:, None]) - shares[:, None]
        return lines[1:] if len(shares) == 2 else lines

    def ranked(self, name: str, values: Array) -> Array:
        """A number's rank, with a variance near one; otherwise as `plain`."""
        if name not in self.curves:
            return self.plain(name, values)
        knots, ranks = self.curves[name][:2]
        return np.interp(values, knots, np.sqrt(12) * (ranks - 0.5))[None]

    def bends(self, name: str, values: Array) -> Array:
        """What lets the log odds be linear in a number itself, or curved in it."""
        knots, ranks = self.curves[name][:2]
        score = np.interp(values, knots, ndtri(ranks))
        return np.array([self.plain(name, values)[0], score, (score**2 - 1) / np.sqrt(2)])


@dataclass(frozen=True)
class Response:
    """A block's fitted model. `lacking` and `donors` mark the units that lack it and that have it.

    All `predictors` enter by rank or level. The `leading` ones also get curves and interactions.
    """

    block: tuple[str, ...]
    lacking: Array
    donors: Array
    coding: Coding
    predictors: Sequence[str]
    leading: Sequence[str]
    ridge: Array
    solution: Solution

    def groups(self, columns: Columns) -> list[Array]:
        """The design, in groups: the intercept, each predictor, the curves and the products."""
        size, coding = len(next(iter(columns.values()))), self.coding
        ranked = {name: coding.ranked(name, columns[name]) for name in self.predictors}
        curves = [coding.bends(x, columns[x]) for x in self.leading if x in coding.curves]
        pairs = [
            (ranked[a][:, None] * ranked[b]).reshape(-1, size)
            for a, b in combinations(self.leading, 2)
        ]
        added = [np.vstack(lines) for lines in (curves, pairs) if lines]
        return [np.ones((1, size)), *ranked.values(), *added]

    def design(self, columns: Columns) -> Array:
        """The predictors of these rows, indexed (line, row)."""
        return np.vstack(self.groups(columns))

    def odds(self, columns: Columns) -> Array:
        """How many rows that lack the block each of these rows stands for."""
        logs = in_blocks(lambda rows: self.solution.parameters @ self.design(rows), columns)
        return np.exp(np.minimum(logs, _LARGEST_LOG_ODDS))

    def refitted(
        self,
        completions: Sequence[Columns],
        weights: Array,
        tolerance: float = _REPLICATE_TOLERANCE,
    ) -> "Response":
        """The same model under these weights for the units."""
        rows = np.flatnonzero((self.lacking | self.donors) & (weights > 0))
        parts = [rows[start : start + BLOCK_ROWS] for start in range(0, len(rows), BLOCK_ROWS)]
        pairs = list(product(completions, parts))

        def block(place: int) -> _Block:
            completed, some = pairs[place]
            design = self.design({name: completed[name][some] for name in completed})
            return _Block(design, self.lacking[some], weights[some] / len(completions))

        held = len(rows) * len(completions) <= _HELD_ROWS
        return self._fitted(cache(block) if held else block, len(pairs), tolerance)

    def _fitted(self, block: Callable[[int], "_Block"], count: int, tolerance: float) -> "Response":
        objective = partial(_logistic, block, count, self.ridge)
        free = np.ones(len(self.ridge), dtype=bool)
        return replace(
            self, solution=newton(objective, self.solution.parameters, free, tolerance, _STEPS)
        )

    def influence(self, rows: Columns, units: slice, slope: Array) -> Array:
        """What some units, with these `rows`, add through this fit, indexed (quantity, unit).

        That is slope × I⁻¹ × design × (lacking − its chance), with `slope` the quantities'
        derivatives in the coefficients.
        """
        design = self.design(rows)
        residuals = self.lacking[units] - expit(self.solution.parameters @ design)
        through = slope @ self.solution.root @ self.solution.root.T
        return through @ design * (residuals * (self.lacking[units] | self.donors[units]))

    def add_influence(self, found: Array, completions: Sequence[Columns], slope: Array) -> None:
        """Add every unit's `influence`, averaged over the completions, to `found`."""

        def add(start: int) -> None:
            part = slice(start, start + BLOCK_ROWS)
            for completed in completions:
                rows = {name: values[part] for name, values in completed.items()}
                found[:, part] += self.influence(rows, part, slope / len(completions))

        list(map_in_order(add, range(0, len(self.lacking), BLOCK_ROWS)))


class _Block(NamedTuple):
    """Rows of a logistic regression, whose design is indexed (line, row)."""

    design: Array
    events: Array
    weights: Array


def fit_responses(
    table: Table,
    completions: Sequence[Columns],
    weights: Array,
    roles: Sequence[str],
    flexible: bool,
) -> list[Response]:
    """Each block's model. Each of the `completions` has one imputed value in each gap of the table.

    `roles` are the treatment and the outcome. Unless `flexible`, there are main effects only.
    """
    # No seen value can stand for one beyond a limit, which therefore counts as it is imputed.
    missing = {name: x for name in table.incomplete if (x := table[name].unknown).any()}
    coding, found, copies = Coding(table), [], len(completions)

    def stacked(name: str, rows: Array | slice) -> Array:
        return np.concatenate([completed[name][rows] for completed in completions])

    for block, lacking in blocks_of(missing).items():
        donors = ~np.any([missing[name] for name in block], axis=0)
        events, others = weights @ lacking, weights @ donors
        if not events or not others:
            continue
        # Missingness cannot have depended on a value that is mostly missing in the same rows.
        predictors = [
            name
            for name in table.columns
            if name not in missing or missing[name][lacking].mean() < _MOSTLY
        ]
        first = [name for name in roles if name in predictors]
        predictors = [*first, *(name for name in predictors if name not in first)]
        leading = []
        if flexible:
            contrast = np.tile(weights * (lacking / events - donors / others), copies)
            lines = ((name, coding.ranked(name, stacked(name, slice(None)))) for name in predictors)
            strength = {
                name: abs(line[0] @ contrast) / (line.std() or 1.0)
                for name, line in lines
                if len(line) == 1 and name not in first
            }
            leading = [*first, *sorted(strength, key=lambda name: -strength[name])[:_LEADING]]
        blank = Solution(np.zeros(0), None, None, False, ())
        rows, counted = _thinned(lacking, donors, weights)
        response = Response(block, lacking, donors, coding, predictors, leading, np.zeros(0), blank)
        groups = response.groups({name: stacked(name, rows) for name in completions[0]})
        design, edges = np.vstack(groups), np.cumsum([len(group) for group in groups])
        start, least = np.zeros(len(design)), np.full(len(design), _WIDEST_PRECISION)
        start[0], least[0] = np.log(events / others), 0.0
        # The treatment and the outcome are never shrunk. At first the rest are, mildly: they may
        # together move the log odds by about one.
        cuts = np.unique(edges[[len(first), len(predictors), -2 if flexible else -1, -1]])
        shrunk = np.split(np.arange(len(design)), cuts[cuts >= edges[len(first)]])[1:-1]
        ridge = least.copy()
        for group in shrunk:
            ridge[group] = len(group)
        response = replace(response, ridge=ridge, solution=replace(blank, parameters=start))
        whole = _Block(design, np.tile(lacking[rows], copies), np.tile(counted / copies, copies))
        only = [whole].__getitem__
        response = response._fitted(only, 1, ROUGHLY if flexible else 1.0)
        if flexible:
            if shrunk and (curvature := response.solution.curvature) is not None:
                estimate = response.solution.parameters
                ridge = best_ridge(curvature.information, estimate, ridge, least, shrunk)
            response = replace(response, ridge=ridge)._fitted(only, 1, _TOLERANCE)
            if len(weights) > 2 * _ROUGH_ROWS:
                response = response.refitted(completions, weights, ROUGHLY)
        found.append(response)
    return found


def _thinned(lacking: Array, donors: Array, weights: Array) -> tuple[Array, Array]:
    """Enough rows of each kind for a rough fit, and weights by which they stand for the rest."""
    kinds = [np.flatnonzero(rows & (weights > 0)) for rows in (lacking, donors)]
    if len(weights) <= 2 * _ROUGH_ROWS:
        return np.concatenate(kinds), weights[np.concatenate(kinds)]
    kept = [rows[:: -(-len(rows) // _ROUGH_ROWS)] for rows in kinds]
    scaled = [
        weights[some] * (weights[rows].sum() / weights[some].sum())
        for some, rows in zip(kept, kinds, strict=True)
    ]
    return np.concatenate(kept), np.concatenate(scaled)


def _logistic(
    block: Callable[[int], _Block], count: int, ridge: Array, parameters: Array, order: int
) -> State:
    def terms(place: int) -> tuple[Array, Array, Array]:
        design, events, weights = block(place)
        chances = expit(parameters @ design)
        logs = np.log(np.where(events, chances, 1 - chances).clip(1e-300))
        scaled = design * np.sqrt(weights * chances * (1 - chances))
        return weights @ logs, design @ (weights * (events - chances)), scaled @ scaled.T

    value, gradient, information = map(sum, zip(*map_in_order(terms, range(count)), strict=True))
    hessian = -information - np.diag(ridge)
    value -= ridge @ parameters**2 / 2
    return State(float(value), gradient - ridge * parameters, hessian, hessian)
