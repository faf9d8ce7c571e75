"""Expressions evaluated on fixed rows, with their scores and Hessians.

The design is built once. Each derivative is then a matrix product of it with the derivatives of
the expressions' heads, which are jets keyed as the design's predictors are.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.graph.autodiff.design_matrix import DesignMatrix
from pmfi.graph.autodiff.expression import Expression
from pmfi.graph.autodiff.jet import ADD, Jet, run_carefully, value_of
from pmfi.graph.autodiff.runs import Runs

_BATCH_ENTRIES = 2_000_000  # Of the units' covariance matrices that are held at once.
_SYMMETRIC_FROM = 30  # Lines. With fewer, the roots of the weights cost what the symmetry saves.


class Rows:
    """Some expressions on fixed rows. `runs` says which rows are one unit's; by default, each.

    A `single` design is kept in single precision if it can be, which halves its time and memory.
    """

    def __init__(
        self,
        expressions: Sequence[Expression],
        inputs: Columns,
        size: int,
        runs: Runs | None = None,
        single: bool = False,
    ) -> None:
        self.expressions, self.size = expressions, size
        precision = np.float32 if single else np.float64
        self.design = DesignMatrix(expressions, inputs, size, runs, precision)
        if single and not self.design.suits_single:
            self.design = DesignMatrix(expressions, inputs, size, runs)
        self.inputs = {k: x for item in expressions for k, x in item.read_by_head(inputs).items()}
        self.runs = runs or Runs(size, np.zeros(0, dtype=np.intp))
        self.fixed, self.moving = self.design.fixed, self.design.moving
        self.scatter = self.design.scatter

    @property
    def nbytes(self) -> int:
        """The memory that the design takes."""
        return sum(part.matrix.nbytes for part in (self.fixed, self.moving) if part is not None)

    def in_single_precision(self) -> "Rows":
        """The same rows, with Hessians in half the time unless a regressor is vast or tiny."""
        if self.moving.matrix.dtype == np.float32 or not self.design.suits_single:
            return self
        twin = copy(self)
        twin.moving = self.moving._replace(matrix=self.moving.matrix.astype(np.float32))
        if self.fixed is not None:
            twin.fixed = self.fixed._replace(matrix=self.fixed.matrix.astype(np.float32))
        return twin

    def evaluate(self, parameters: Array, order: int) -> list[Any]:
        """Each expression's value in every row: a jet, unless `order` is zero."""
        coefficients = parameters @ self.scatter
        values = self.moving.combine(coefficients, self.design.count)
        if self.fixed is not None:
            values += self.runs.spread(self.fixed.combine(coefficients, self.design.count))
        values, results = values.astype(np.float64, copy=False), []
        for expression, predictors in zip(self.expressions, self.design.predictors, strict=True):
            inputs: dict[Any, Any] = dict(self.inputs)
            for place, (offset, shape, by_row, tangents) in enumerate(predictors):
                first = next(iter(tangents), 0)
                value = values[first : first + len(tangents), : None if by_row else 1]
                value = (
                    value.T.reshape(shape) if offset is None else value.T.reshape(shape) + offset
                )
                inputs[place] = Jet(value, tangents, {} if order == 2 else None) if order else value
            result = run_carefully(expression.head, inputs)
            if np.shape(value_of(result)) != (self.size,):
                result = ADD(result, np.zeros(self.size))
            if self.design.undefined is not None:
                result = ADD(result, np.where(self.design.undefined, np.nan, 0.0))
            results.append(Jet(result, {}, {}) if order and type(result) is not Jet else result)
        return results

    def _slopes(self, item: Jet, weights: Any, start: int = 0) -> Array:
        """The weighted derivatives from row `start` on, indexed (key, row)."""
        slopes = np.empty((self.design.count, self.size - start), self.moving.matrix.dtype)
        for key, line in enumerate(slopes):
            slope = item.first.get(key, 0.0)
            np.multiply(slope[start:] if np.size(slope) > 1 else slope, weights, out=line)
        return slopes

    def _by_line(self, slopes: Array, start: int = 0) -> Array:
        """The moving lines' derivatives, indexed (line, row), from those of their keys."""
        part, first = self.moving, self.moving.lines.start
        scores = np.empty((len(part.keys), slopes.shape[1]), slopes.dtype)
        for slope, pick, band in zip(slopes, part.picks, part.bands, strict=True):
            out = scores[band.start - first : band.stop - first]
            np.multiply(part.matrix[pick, start:], slope, out=out)
        return scores

    def regressors(self) -> Array:
        """The distinct regressors, indexed (regressor, row)."""
        if self.fixed is None:
            return self.moving.matrix[np.unique(self.moving.sources)]
        return np.vstack([self.runs.spread(self.fixed.matrix), self.moving.matrix])

    def pull_back(self, item: Jet, weights: Array) -> Array:
        """The gradient of the weighted sum over rows; one for each line of 2-D `weights`."""
        fixed, moving = self.fixed, self.moving
        total = np.zeros((moving.lines.stop, *weights.shape[:-1]))
        if weights.ndim == 1 or len(weights) == 1:
            slopes, flat = self._slopes(item, weights.ravel()), total.reshape(-1)
            flat[moving.lines] = moving.project(slopes)
            if fixed is not None:
                flat[fixed.lines] = fixed.project(self.runs.gather(slopes))
            return self.scatter @ total
        weights = weights.astype(moving.matrix.dtype, copy=False)
        for key, slope in item.first.items():
            slope = np.asarray(slope, weights.dtype)
            lines, weighted = moving.matrix[moving.picks[key]], None
            if fixed is not None:
                weighted = weights * slope
                sums = self.runs.gather(weighted)
                total[fixed.bands[key]] = np.dot(fixed.matrix[fixed.picks[key]], sums.T)
            elif len(lines) < len(weights):
                lines, weighted = lines * slope, weights
            weighted = weights * slope if weighted is None else weighted
            total[moving.bands[key]] = np.dot(lines, weighted.T)
        return self.scatter @ total

    def push_forward(self, item: Jet, directions: Array) -> Array:
        """Each row's derivative along each line of `directions`, indexed (direction, row)."""
        total = np.zeros((len(directions), self.size), self.moving.matrix.dtype)
        directions = (directions @ self.scatter).astype(total.dtype, copy=False)
        for key, slope in item.first.items():
            parts = [part for part in (self.moving, self.fixed) if part is not None]
            if any(directions[:, part.bands[key]].any() for part in parts):
                moves = [directions[:, x.bands[key]] @ x.matrix[x.picks[key]] for x in parts]
                if self.fixed is not None:
                    moves[0] += self.runs.spread(moves[1])
                moves[0] *= np.asarray(slope, total.dtype)
                total += moves[0]
        return total.astype(np.float64, copy=False)

    def row_scores(self, item: Jet) -> Array:
        """Each row's gradient, indexed (parameter, row)."""
        slopes, fixed = self._slopes(item, 1.0), self.fixed
        lines = self._by_line(slopes)
        if fixed is not None:
            still = self.runs.spread(fixed.matrix)[fixed.sources] * slopes[fixed.keys]
            lines = np.vstack([still, lines])
        return self.scatter @ lines

    def unit_scores(self, item: Jet, weights: Array) -> Array:
        """The gradient of each unit's weighted sum over its rows, indexed (parameter, unit)."""
        slopes, fixed = self._slopes(item, weights), self.fixed
        lines = self.runs.gather(self._by_line(slopes))
        if fixed is not None:
            still = fixed.matrix[fixed.sources] * self.runs.gather(slopes)[fixed.keys]
            lines = np.vstack([still, lines])
        return self.scatter @ lines

    def _by_parameter(self, by_line: Array, free: Array) -> Array:
        scatter = self.scatter if len(free) == self.scatter.shape[0] else self.scatter[free]
        return scatter @ np.ascontiguousarray((scatter @ by_line).T)

    def hessian(self, item: Jet, weights: Array, free: Array) -> Array:
        """The Hessian of the weighted sum over rows, in the parameters at the positions `free`.

        With h a head, and η_k = X_kᵀβ its predictors, it is Σ_km X_k diag(w ∂²h / ∂η_k ∂η_m) X_mᵀ.
        `weights` have an entry for each row, and each X_k is indexed (regressor, row).
        """
        fixed, moving, gather = self.fixed, self.moving, self.runs.gather
        total = np.zeros((moving.lines.stop,) * 2)

        def put(left: slice, right: slice, block: Array) -> None:
            total[left, right], total[right, left] = block, block.T

        lines = [moving.matrix[pick] for pick in moving.picks]
        still = [] if fixed is None else [fixed.matrix[pick] for pick in fixed.picks]
        for (k, m), bend in (item.second or {}).items():
            if len(lines[k]) > len(lines[m]):
                k, m = m, k
            by_row = (weights * bend).astype(moving.matrix.dtype, copy=False)
            put(moving.bands[k], moving.bands[m], _cross(lines[k], by_row, lines[m]))
            if fixed is not None:
                put(fixed.bands[k], fixed.bands[m], _cross(still[k], gather(by_row), still[m]))
                put(moving.bands[k], fixed.bands[m], gather(lines[k] * by_row) @ still[m].T)
                if k != m:
                    put(moving.bands[m], fixed.bands[k], gather(lines[m] * by_row) @ still[k].T)
        return self._by_parameter(total, free)

    def score_variance(self, item: Jet, shares: Array, by_unit: Array, free: Array) -> Array:
        """The weighted sum over incomplete units of the score's variance among their points.

        With s_ij the score at point j of unit i, it is Σ_i w_i (Σ_j p_ij s_ij s_ijᵀ − s̄_i s̄_iᵀ),
        the missing information of Louis (1982). `shares` are the fractional weights p, by point,
        and `by_unit` the weights w. The result is indexed (free parameter, free parameter).
        """
        runs, fixed, precision = self.runs, self.fixed, self.moving.matrix.dtype
        root = np.sqrt(shares * np.repeat(by_unit, runs.counts)).astype(precision, copy=False)
        inverse = np.where(by_unit > 0, 1 / by_unit, 0.0).astype(precision, copy=False)
        slopes = self._slopes(item, root, runs.complete)
        scores = self._by_line(slopes, runs.complete)
        total, moving = np.zeros((self.moving.lines.stop,) * 2), self.moving.lines
        sums = runs.weighted_sums(scores, root)
        means = sums * np.sqrt(inverse)
        total[moving, moving] = scores @ scores.T - means @ means.T
        if fixed is None:
            return self._by_parameter(total, free)

        # A fixed line's score is its regressor times its key's slope, so each unit needs only the
        # covariances of the keys' slopes with one another and with the moving lines' scores.
        slopes -= np.repeat(runs.weighted_sums(slopes, root) * inverse, runs.counts, axis=1) * root
        count = len(slopes)
        step = max(_BATCH_ENTRIES // (count * (count + len(scores))), 1)
        for start in range(0, len(runs.counts), step):
            counts, starts = runs.counts[start : start + step], runs.starts[start : start + step]
            among = np.empty((len(counts), count, count), precision)
            across = np.empty((len(counts), count, len(scores)), precision)
            for size in np.unique(counts):
                alike = np.flatnonzero(counts == size)
                own = _by_unit(slopes, starts[alike], size)
                among[alike] = own @ own.transpose(0, 2, 1)
                across[alike] = own @ _by_unit(scores, starts[alike], size).transpose(0, 2, 1)
            units = slice(runs.complete + start, runs.complete + start + step)
            still = fixed.matrix[fixed.sources, units]
            for key, band in enumerate(fixed.bands):
                later, own = slice(band.start, fixed.lines.stop), among[:, key].T.copy()
                total[band, later] += still[band] @ (still[later] * own[fixed.keys[later]]).T
                total[band, moving] += still[band] @ across[:, key]
        return self._by_parameter(np.triu(total) + np.triu(total, 1).T, free)


def _cross(left: Array, weights: Array, right: Array) -> Array:
    """`left` diag(`weights`) `right`ᵀ. A matrix times its own transpose takes half the work."""
    if left is right and len(left) >= _SYMMETRIC_FROM:
        for sign in (-1, 1):
            if (sign * weights).min() >= 0:
                half = left * np.sqrt(sign * weights)
                return sign * (half @ half.T)
    return np.dot(left * weights, right.T)


def _by_unit(lines: Array, starts: Array, size: int) -> Array:
    """The `size` points from each of `starts`, indexed (unit, line, point)."""
    points = (starts[:, None] + np.arange(size)).ravel()
    return np.take(lines, points, axis=1).reshape(len(lines), len(starts), size).transpose(1, 0, 2)
