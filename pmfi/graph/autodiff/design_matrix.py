"""The design of some expressions' linear predictors on fixed rows.

Regressions of one table mostly share their regressors, and most regressors are the same at all of
a unit's points. So each is stored once, and where that pays, once for each unit.
"""

from collections.abc import Sequence
from itertools import compress
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pmfi.arrays import Array, Columns
from pmfi.graph.autodiff.expression import Expression
from pmfi.graph.autodiff.jet import value_of
from pmfi.graph.autodiff.repeated import Centred, Repeated, by_row
from pmfi.graph.autodiff.runs import Runs

# Sums by unit repay their overhead from so many lines, if this share of those is fixed.
_SPLIT_FROM, _SPLIT_SHARE = 60, 0.5
_SPARSE_FROM = 150  # Lines, beyond which a sparse product with `scatter` beats a dense one.
# A product is taken in two parts from so many regressors, if that saves this share of its work.
_TAIL_FROM, _TAIL_SAVING = 60, 0.35
_NARROW = 2.2  # Lines for each regressor. A matrix product costs at least so many passes over them.
_PADDING = 1.3  # A band takes in this many times its regressors, if they are then a mere view.
# Single precision holds the squares of regressors of these sizes, as measured in the first rows.
# It leaves room for far larger values in other rows, and for a spline that is only rounding error.
_SMALLEST, _LARGEST, _SIZED_ROWS = 1e-17, 1e7, 500


class Predictor(NamedTuple):
    """A linear predictor: its value at zero parameters, and its scalar components' tangents."""

    offset: Array | None
    shape: tuple[int, ...]
    by_row: bool
    tangents: dict[int, Any]


class DesignPart(NamedTuple):
    """Regressors, as the lines of `matrix`, with each key's `picks` of them and `bands` of lines.

    `keys` and `sources` give the key and the regressor of each of the part's `lines`. The
    regressors from `common` on are read by just the `few` keys.
    """

    matrix: Array
    picks: list[Any]
    bands: list[slice]
    lines: slice
    keys: Array
    sources: Array
    common: int
    few: Array

    @property
    def _is_narrow(self) -> bool:
        """Whether so few keys read each regressor that a product for each key is the quicker."""
        are_views = all(type(pick) is slice for pick in self.picks)
        return are_views and 0 < len(self.keys) <= _NARROW * len(self.matrix)

    def combine(self, coefficients: Array, count: int) -> Array:
        """The values of so many keys under the lines' coefficients, indexed (key, column)."""
        coefficients = coefficients.astype(self.matrix.dtype, copy=False)
        if self._is_narrow:
            pairs = zip(self.bands, self.picks, strict=True)
            return np.array([np.dot(coefficients[band], self.matrix[pick]) for band, pick in pairs])
        by_key, common = np.zeros((count, len(self.matrix)), self.matrix.dtype), self.common
        by_key[self.keys, self.sources] = coefficients[self.lines]
        values = by_key[:, :common] @ self.matrix[:common]
        if len(self.few):
            values[self.few] += by_key[self.few, common:] @ self.matrix[common:]
        return values

    def project(self, slopes: Array) -> Array:
        """For each line, its regressor times its key's `slopes`, summed over the columns."""
        if self._is_narrow:
            pairs = zip(self.picks, slopes, strict=True)
            return np.concatenate([np.dot(self.matrix[pick], slope) for pick, slope in pairs])
        by_key, common = np.empty((len(slopes), len(self.matrix))), self.common
        # Unlike `@`, `dot` lets other threads run however small its result.
        by_key[:, :common] = np.dot(slopes, self.matrix[:common].T)
        by_key[self.few, common:] = np.dot(slopes[self.few], self.matrix[common:].T)
        return by_key[self.keys, self.sources]


class DesignMatrix:
    """Each scalar component of a predictor has a key. A line is one regressor of one key.

    `moving` regressors have a column for each row, and `fixed` ones for each unit. The lines'
    coefficients are `scatter.T @ parameters`. In `undefined` rows some regressor is not finite.
    """

    def __init__(
        self,
        expressions: Sequence[Expression],
        inputs: Columns,
        size: int,
        runs: Runs | None,
        precision: type = np.float64,
    ) -> None:
        self._size, self._precision = size, precision
        self._regressors: list[tuple[Any, float]] = [(1.0, 0.0)]
        self._known: dict[int, int] = {}
        # For each key, by regressor: the parameters that multiply it, and by how much.
        self._entries: list[dict[int, list[tuple[int, float]]]] = []
        self.predictors: list[list[Predictor]] = []
        for expression in expressions:
            found = expression.predictors(inputs | expression.origin)
            pairs = zip(found, expression.by_row, strict=True)
            self.predictors.append([self._read(*pair) for pair in pairs])
        self.count = len(self._entries)

        triples: list[tuple[int, int, float]] = []
        self.undefined: Array | None = None
        self.fixed = None
        if runs is not None and (split := self._split(runs)) is not None:
            still, by_unit, moving = split
            self.fixed = self._part(by_unit, still, 0, triples)
            self.moving = self._part(moving, ~still, self.fixed.lines.stop, triples)
        else:
            every = np.ones(len(self._regressors), dtype=bool)
            self.moving = self._part(self._matrix(every), every, 0, triples)
        shape = expressions[0].layout.size, self.moving.lines.stop
        positions, lines, amounts = np.array(triples).reshape(-1, 3).T
        places = positions.astype(np.intp), lines.astype(np.intp)
        if shape[1] > _SPARSE_FROM:
            self.scatter: Any = csr_array((amounts, places), shape)
        else:
            self.scatter = np.zeros(shape)
            np.add.at(self.scatter, places, amounts)
        del self._regressors, self._known, self._entries

    @property
    def suits_single(self) -> bool:
        """Whether every regressor is finite, and of a size that single precision can square."""
        parts = [part.matrix[:, :_SIZED_ROWS] for part in (self.fixed, self.moving) if part]
        sizes = np.concatenate([np.abs(part).max(axis=1, initial=0.0) for part in parts])
        sizes = sizes[sizes > 0]
        return self.undefined is None and bool(np.all((sizes > _SMALLEST) & (sizes < _LARGEST)))

    def _read(self, item: Any, by_row: bool) -> Predictor:
        offset = np.asarray(value_of(item))
        by_row = by_row and offset.shape[:1] == (self._size,)
        shape = offset.shape[1:] if by_row else offset.shape
        width, first, vector = prod(shape), getattr(item, "first", {}), offset.ndim > by_row
        if vector:
            first = {
                position: np.broadcast_to(tangent, offset.shape).reshape(-1, width)
                for position, tangent in first.items()
            }
        tangents: dict[int, Any] = {}
        for component in range(width):
            entries: dict[int, list[tuple[int, float]]] = {}
            for position, tangent in first.items():
                line = tangent[:, component] if vector else tangent
                if width == 1 or line.any():
                    self._enter(entries, position, line)
            tangents[len(self._entries)] = (
                1.0 if width == 1 else np.eye(width)[component].reshape(shape)
            )
            self._entries.append(entries)
        return Predictor(offset if offset.any() else None, offset.shape, by_row, tangents)

    def _enter(self, entries: dict[int, list[tuple[int, float]]], position: int, line: Any) -> None:
        values, centre = (line.values, line.centre) if type(line) is Centred else (line, 0.0)
        if type(values) is Repeated and values.is_constant:
            values = values.by_unit
        if type(values) is not Repeated and np.size(values) == 1:
            entries.setdefault(0, []).append((position, np.asarray(values).item() - centre))
            return
        # The centre of a regressor's first use keeps its digits. Later uses differ by a constant.
        source = self._known.setdefault(id(values), len(self._regressors))
        if source == len(self._regressors):
            self._regressors.append((values, centre))
        entries.setdefault(source, []).append((position, 1.0))
        if shift := self._regressors[source][1] - centre:
            entries.setdefault(0, []).append((position, shift))

    @np.errstate(all="ignore")
    def _matrix(self, chosen: Array, runs: Runs | None = None) -> Array:
        """The chosen regressors, by unit if `runs` are given. It marks the `undefined` rows."""
        shape = chosen.sum(), self._size if runs is None else runs.units
        matrix: Array = np.empty(shape, self._precision)
        for line, (values, centre) in zip(matrix, compress(self._regressors, chosen), strict=True):
            if type(values) is Repeated:
                values = by_row(values) if runs is None else values.by_unit
            line[:] = values - centre
        if not np.isfinite(matrix.sum()):
            wrong = ~np.isfinite(matrix)
            matrix[wrong] = 0.0
            rows = wrong.any(axis=0) if runs is None else runs.spread(wrong.any(axis=0))
            self.undefined = rows if self.undefined is None else self.undefined | rows
        return matrix

    def _split(self, runs: Runs) -> tuple[Array, Array, Array] | None:
        """Which regressors vary within no unit, those by unit, and the rest, if that pays."""
        sources = [source for entries in self._entries for source in entries]
        if len(sources) < _SPLIT_FROM or 2 * runs.units > self._size:
            return None
        known = np.array([type(values) in (Repeated, float) for values, _ in self._regressors])
        others = self._matrix(~known)
        steps = others[:, 1:] != others[:, :-1]
        steps[:, runs.firsts[1:] - 1] = False
        level, still = ~steps.any(axis=1), known.copy()
        still[~known] = level
        if still[sources].mean() < _SPLIT_SHARE:
            return None
        if not level.any():
            return still, self._matrix(known, runs), others
        by_unit: Array = np.empty((still.sum(), runs.units), self._precision)
        by_unit[known[still]] = self._matrix(known, runs)
        by_unit[~known[still]] = others[np.ix_(level, runs.firsts)]
        return still, by_unit, others[~level]

    def _part(
        self, matrix: Array, own: Array, start: int, triples: list[tuple[int, int, float]]
    ) -> DesignPart:
        places = np.where(own, np.cumsum(own) - 1, -1).tolist()
        picks: list[Any] = []
        keys: list[int] = []
        bands, sources = [], []
        for key, entries in enumerate(self._entries):
            used = {places[source]: item for source, item in entries.items() if places[source] >= 0}
            taken = sorted(used)
            low, high = (taken[0], taken[-1] + 1) if taken else (0, 0)
            if high - low <= _PADDING * len(taken):
                taken = list(range(low, high))
                picks.append(slice(low, high))
            else:
                picks.append(np.array(taken))
            first = start + len(keys)
            for line, source in enumerate(taken, first):
                triples += [(position, line, amount) for position, amount in used.get(source, ())]
            bands.append(slice(first, first + len(taken)))
            keys += [key] * len(taken)
            sources += taken
        lines = slice(start, start + len(keys))
        by_line = np.array(keys, np.intp), np.array(sources, np.intp)
        return DesignPart(matrix, picks, bands, lines, *by_line, *_tail(*by_line, len(matrix)))


def _tail(keys: Array, sources: Array, regressors: int) -> tuple[int, Array]:
    """Where the regressors that few keys read begin, and those keys. Flexible terms come last."""
    if regressors < _TAIL_FROM:
        return regressors, keys[:0]
    ends = np.zeros(keys.max(initial=0) + 1, np.intp)
    np.maximum.at(ends, keys, sources + 1)
    saved = [(regressors - end) * np.sum(ends <= end) for end in ends]
    if max(saved) < _TAIL_SAVING * regressors * len(ends):
        return regressors, keys[:0]
    common = int(ends[np.argmax(saved)])
    return common, np.flatnonzero(ends > common)
