"""The model of missingness: how many rows that lack a value does each row that has it stand for?

Columns that go missing together form a block. A block's `odds` compare the rows that lack it with
the rows that have all of it, by a logistic regression on the other columns.

Under a `Tilt` t, the odds are t × exp(βᵀz). With p = expit(βᵀz), the equation

    Σ lacking (1 − p) z  =  Σ donors t p z

then has mean zero. It is the score of the same regression, with each donor weighted by its t.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pmfi.arrays import Array, Columns, count_rows, take_rows, thin
from pmfi.data.table import Table
from pmfi.imputation.likelihood import BLOCK_ROWS, State, in_blocks
from pmfi.imputation.predictors import CodedRows, Coding
from pmfi.imputation.shrinkage import ROUGHLY, best_ridge
from pmfi.imputation.solvers import Solution, newton
from pmfi.imputation.tilt import Tilt
from pmfi.threads import map_in_order

# Two blocks merge if they are missing together in this many rows, and at least half way from what
# chance gives to always.
_TOGETHER_ROWS, _TOGETHER = 10, 0.5
_LEADING = 4  # Columns that get curves and interactions, beside the treatment and the outcome.
_WIDEST_PRECISION = 1 / 2.5**2  # The customary weak prior of a logistic slope.
_ROUGH_ROWS = 20_000  # Of each kind. They give a log odds ratio to about 0.01.
_HELD_ROWS = 100_000  # A longer design is made again for each step, which bounds the memory.
_MOSTLY = 0.5  # A simple majority of the rows.
_NO_ROOM = 1e-9  # Avoids 0 / 0 where chance alone has two blocks always missing together.
_LARGEST_LOG_ODDS = 30.0  # Odds of 1e13 exceed any table's rows, and their sums stay finite.
_TOLERANCE = 0.03  # Standard errors. The last step is still taken, which leaves about its square.
_STEPS = 50  # A round cap, and ample for a penalised logistic regression, which is concave.


def find_blocks(missing: Mapping[str, Array]) -> dict[tuple[str, ...], Array]:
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


@dataclass(frozen=True)
class ResponseModel:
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
    tilt: Tilt | None = None

    def design_parts(self, rows: CodedRows) -> list[Array]:
        """The design, in groups: the intercept, each predictor, the curves and the products."""
        curves = [rows.bends(name) for name in self.leading if name in self.coding.curves]
        pairs = [
            line * rows.rank(second)
            for first, second in combinations(self.leading, 2)
            for line in rows.rank(first)
        ]
        added = [np.vstack(lines) for lines in (curves, pairs) if lines]
        return [np.ones((1, rows.size)), *map(rows.rank, self.predictors), *added]

    def design(self, rows: CodedRows) -> Array:
        """The predictors of these rows, indexed (line, row)."""
        return np.vstack(self.design_parts(rows))

    def odds(self, rows: CodedRows) -> Array:
        """How many rows that lack the block each of these rows stands for."""
        logs = self.solution.parameters @ self.design(rows)
        if self.tilt is not None:
            logs += self.tilt.logs(rows.columns)
        return np.exp(np.minimum(logs, _LARGEST_LOG_ODDS))

    def weigh_cases(self, columns: Columns, lacking: Array) -> Array | float:
        """The factor on these rows' weights in the regression."""
        if self.tilt is None:
            return 1.0
        return np.exp(np.where(lacking, 0.0, self.tilt.logs(columns).clip(max=_LARGEST_LOG_ODDS)))

    def refit(
        self, completions: Sequence[Columns], weights: Array, tolerance: float = _TOLERANCE
    ) -> "ResponseModel":
        """The same model under these weights for the units."""
        rows = np.flatnonzero((self.lacking | self.donors) & (weights > 0))
        parts = [rows[start : start + BLOCK_ROWS] for start in range(0, len(rows), BLOCK_ROWS)]
        pairs = list(product(completions, parts))

        def block(place: int) -> _Cases:
            completed, some = pairs[place]
            columns = {name: completed[name][some] for name in completed}
            design = self.design(CodedRows(self.coding, columns))
            counted = weights[some] * self.weigh_cases(columns, self.lacking[some])
            return _Cases(design, self.lacking[some], counted / len(completions))

        held = len(rows) * len(completions) <= _HELD_ROWS
        return self._fit(cache(block) if held else block, len(pairs), tolerance)

    def _fit(
        self, block: Callable[[int], "_Cases"], count: int, tolerance: float
    ) -> "ResponseModel":
        objective = partial(_logistic, block, count, self.ridge)
        free = np.ones(len(self.ridge), dtype=bool)
        solution = newton(objective, self.solution.parameters, free, tolerance, _STEPS)
        return replace(self, solution=solution)


def predict_odds(responses: Sequence[ResponseModel], columns: Columns) -> Array:
    """Each model's odds in these rows, indexed (block, row)."""

    def of_block(some: Columns) -> Array:
        rows = CodedRows(responses[0].coding, some)
        return np.array([item.odds(rows) for item in responses])

    if not responses:
        return np.zeros((0, count_rows(columns)))
    return in_blocks(of_block, columns)


def response_influence(
    responses: Sequence[ResponseModel], slopes: Sequence[Array], columns: Columns, units: slice
) -> Array | float:
    """What some units, with these `columns`, add through the fits, indexed (quantity, unit).

    For each model that is slope × I⁻¹ × design × (lacking − its chance), with its one of `slopes`
    the quantities' derivatives in its coefficients. The result has their precision.
    """
    if not responses:
        return 0.0
    rows, total = CodedRows(responses[0].coding, columns), np.zeros(())
    for item, slope in zip(responses, slopes, strict=True):
        design, root = item.design(rows), item.solution.root
        residuals = item.lacking[units] - expit(item.solution.parameters @ design)
        residuals *= item.weigh_cases(columns, item.lacking[units])
        design *= residuals * (item.lacking[units] | item.donors[units])
        moves = (slope @ root @ root.T).astype(slope.dtype) @ design.astype(slope.dtype, copy=False)
        total = np.add(moves, total, out=moves)
    return total


def add_response_influence(
    found: Array,
    responses: Sequence[ResponseModel],
    slopes: Sequence[Array],
    completions: Sequence[Columns],
) -> None:
    """Add every unit's `response_influence`, averaged over the completions, to `found`."""
    shares = [(slope / len(completions)).astype(found.dtype) for slope in slopes]

    def add(start: int) -> None:
        part = slice(start, start + BLOCK_ROWS)
        for completed in completions:
            columns = take_rows(completed, part)
            found[:, part] += response_influence(responses, shares, columns, part)

    list(map_in_order(add, range(0, found.shape[1], BLOCK_ROWS)))


class _Cases(NamedTuple):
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
    tilt: Tilt | None = None,
) -> list[ResponseModel]:
    """Each block's model. Each of the `completions` has one imputed value in each gap of the table.

    `roles` are the treatment and the outcome. Unless `flexible`, there are main effects only.
    Any `tilt` is for the blocks that have its column.
    """
    # No seen value can stand for one beyond a limit, which therefore counts as it is imputed.
    missing = {name: x for name in table.incomplete if (x := table[name].unknown).any()}
    # A censoring limit may be infinite, and the outcome says much of what it does.
    finite = {name: x for name, x in table.columns.items() if not np.isinf(x.values).any()}
    table = replace(table, columns=finite)
    coding, is_long = Coding(table), len(weights) > 2 * _ROUGH_ROWS

    def stack(units: Array | slice) -> CodedRows:
        names = completions[0]
        return CodedRows(
            coding, {x: np.concatenate([item[x][units] for item in completions]) for x in names}
        )

    # A short table's models all read the same rows.
    every = None if is_long else stack(slice(None))

    def fit_roughly(kinds: tuple[tuple[str, ...], Array]) -> ResponseModel | None:
        block, lacking = kinds
        donors = ~np.any([missing[name] for name in block], axis=0)
        if not weights @ lacking or not weights @ donors:
            return None
        # Missingness cannot have depended on a value that is mostly missing in the same rows.
        lost = [name for name, rows in missing.items() if rows[lacking].mean() >= _MOSTLY]
        predictors = [name for name in table.columns if name not in lost]
        first = [name for name in roles if name in predictors]
        predictors = [*first, *(name for name in predictors if name not in first)]
        if every is None:
            units, counted = _thin(lacking, donors, weights)
            rows, events = stack(units), lacking[units]
        else:
            rows, events, counted = every, lacking, weights * (lacking | donors)
        copies = len(completions)
        events, counted = np.tile(events, copies), np.tile(counted / copies, copies)
        blank = Solution.from_guess(np.zeros(0))
        response = ResponseModel(block, lacking, donors, coding, predictors, [], np.zeros(0), blank)
        if tilt is not None and tilt.column in block:
            response = replace(response, tilt=tilt)
            counted = counted * response.weigh_cases(rows.columns, events)
        if flexible:
            strongest = _strongest(rows, predictors[len(first) :], events, counted)
            response = replace(response, leading=first + strongest)
        return _first_fit(response, rows, events, counted, len(first), flexible)

    blocks = list(find_blocks(missing).items())
    found = [item for item in map_in_order(fit_roughly, blocks) if item is not None]
    if flexible and is_long:
        return [item.refit(completions, weights, ROUGHLY) for item in found]
    return found


def _strongest(rows: CodedRows, names: Sequence[str], events: Array, weights: Array) -> list[str]:
    """The numbers and indicators that differ most between the rows with events and the rest."""
    contrast = weights * np.where(events, 1 / (weights @ events), -1 / (weights @ ~events))
    strength = {
        name: abs(line[0] @ contrast) / (line.std() or 1.0)
        for name in names
        if len(line := rows.rank(name)) == 1
    }
    return sorted(strength, key=lambda name: -strength[name])[:_LEADING]


def _first_fit(
    response: ResponseModel,
    rows: CodedRows,
    events: Array,
    weights: Array,
    unshrunk: int,
    flexible: bool,
) -> ResponseModel:
    """Fit a model with so many `unshrunk` predictors first. If `flexible`, tune its shrinkage."""
    groups = response.design_parts(rows)
    design, edges = np.vstack(groups), np.cumsum([len(group) for group in groups])
    start, least = np.zeros(len(design)), np.full(len(design), _WIDEST_PRECISION)
    start[0], least[0] = np.log((weights @ events) / (weights @ ~events)), 0.0
    # The treatment and the outcome are never shrunk. At first the rest are, mildly: they may
    # together move the log odds by about one.
    cuts = np.unique(edges[[unshrunk, len(response.predictors), -2 if flexible else -1, -1]])
    shrunk = np.split(np.arange(len(design)), cuts[cuts >= edges[unshrunk]])[1:-1]
    ridge = least.copy()
    for group in shrunk:
        ridge[group] = len(group)
    response = replace(response, ridge=ridge, solution=replace(response.solution, parameters=start))
    only = [_Cases(design, events, weights)].__getitem__
    response = response._fit(only, 1, ROUGHLY if flexible else 1.0)
    if not flexible:
        return response
    if shrunk and (curvature := response.solution.curvature) is not None:
        estimate = response.solution.parameters
        ridge = best_ridge(curvature.information, estimate, ridge, least, shrunk)
    return replace(response, ridge=ridge)._fit(only, 1, _TOLERANCE)


def _thin(lacking: Array, donors: Array, weights: Array) -> tuple[Array, Array]:
    """Enough rows of each kind for a rough fit, and weights by which they stand for the rest."""
    kinds = [np.flatnonzero(rows & (weights > 0)) for rows in (lacking, donors)]
    kept = [thin(rows, _ROUGH_ROWS) for rows in kinds]
    scaled = [
        weights[some] * (weights[rows].sum() / weights[some].sum())
        for some, rows in zip(kept, kinds, strict=True)
    ]
    return np.concatenate(kept), np.concatenate(scaled)


def fit_logistic(design: Array, events: Array, ridge: Array, start: Array) -> Array:
    """The coefficients of a logistic regression with a ridge. The design is indexed (line, row)."""
    only = [_Cases(design, events, np.ones(len(events)))].__getitem__
    objective, free = partial(_logistic, only, 1, ridge), np.ones(len(ridge), dtype=bool)
    return newton(objective, start, free, _TOLERANCE, _STEPS).parameters


def _logistic(
    block: Callable[[int], _Cases], count: int, ridge: Array, parameters: Array, order: int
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
