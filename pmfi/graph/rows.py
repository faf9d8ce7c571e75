"""Functions of a row and the parameters, evaluated on many rows.

Each function is cut where it stops being affine in the parameters. Below the cut lies a design
matrix, which is built once for a set of rows. Above it lies a small elementwise head. Scores and
Hessians are then matrix products of the design with the head's derivatives.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.graph.jet import ADD, Jet, value_of
from pmfi.graph.program import Program


class Layout(NamedTuple):
    """Where each of the graph's parameters lies in the flat, unconstrained vector."""

    places: Mapping[tuple[str, str], tuple[slice, tuple[int, ...]]]
    size: int

    def split(self, vector: Array, order: int = 0, only: Any = None) -> dict[Any, Any]:
        """Program inputs for `vector`, as jets of the given order keyed by flat position."""
        inputs: dict[Any, Any] = {}
        for name, (where, shape) in self.places.items():
            if only is None or name in only:
                inputs[name] = vector[where].reshape(shape)
                if order:
                    basis = np.eye(where.stop - where.start).reshape(-1, *shape)
                    first = dict(enumerate(basis, where.start))
                    inputs[name] = Jet(inputs[name], first, {} if order == 2 else None)
        return inputs


@dataclass(frozen=True)
class Expression:
    """A function of a row: `head` of the predictors that `predictors` computes."""

    predictors: Program
    by_row: tuple[bool, ...]
    head: Program
    layout: Layout

    def __call__(self, inputs: Columns, parameters: Array, size: int) -> Array:
        """The value alone, without a design matrix: the quick way for rows that are used once."""
        split = self.layout.split(parameters, only=self.predictors.inputs)
        predictors = dict(enumerate(self.predictors(inputs | split)))
        [values] = self.head(inputs | predictors)
        return values if np.shape(values) == (size,) else np.broadcast_to(values, size)

    @cached_property
    def origin(self) -> dict[Any, Any]:
        """Zero parameters with unit tangents, from which the design is read."""
        return self.layout.split(np.zeros(self.layout.size), 1, self.predictors.inputs)


class _Predictor(NamedTuple):
    offset: Array | None
    shape: tuple[int, ...]
    by_row: bool
    tangents: dict[int, Any]


class Rows:
    """The design of some expressions on fixed rows.

    Each scalar component of a predictor has a key, and owns a band of `matrix`: one line for each
    parameter that it depends on, one column for each row of data.
    """

    def __init__(self, expressions: Sequence[Expression], inputs: Columns, size: int) -> None:
        self.expressions, self.inputs, self.size = expressions, inputs, size
        self.bands: list[slice] = []
        self._predictors: list[list[_Predictor]] = []
        lines: list[tuple[int, Any]] = []
        for expression in expressions:
            found = expression.predictors(inputs | expression.origin)
            pairs = zip(found, expression.by_row, strict=True)
            self._predictors.append([self._read(*pair, lines) for pair in pairs])
        self.index = np.array([position for position, _ in lines], dtype=np.intp)
        self.matrix = np.empty((len(lines), size))
        for line, (_, values) in zip(self.matrix, lines, strict=True):
            line[:] = values
        self.undefined = None
        with np.errstate(all="ignore"):
            if not np.isfinite(self.matrix.sum()):
                self.undefined = ~np.isfinite(self.matrix).all(axis=0)
                self.matrix[:, self.undefined] = 0.0
        # Multiplying by this adds up the lines that belong to the same parameter.
        self.scatter = np.zeros((expressions[0].layout.size, len(lines)))
        self.scatter[self.index, np.arange(len(lines))] = 1.0

    def _read(self, item: Any, by_row: bool, lines: list[tuple[int, Any]]) -> _Predictor:
        offset = np.asarray(value_of(item))
        by_row = by_row and offset.shape[:1] == (self.size,)
        shape = offset.shape[1:] if by_row else offset.shape
        width = prod(shape)
        first = getattr(item, "first", {})
        if offset.ndim > by_row:
            first = {
                position: np.broadcast_to(tangent, offset.shape).reshape(-1, width)
                for position, tangent in first.items()
            }
        tangents: dict[int, Any] = {}
        for component in range(width):
            start = len(lines)
            for position in sorted(first):
                line = first[position]
                line = line[:, component] if offset.ndim > by_row else line
                if width == 1 or line.any():
                    lines.append((position, line))
            tangents[len(self.bands)] = (
                1.0 if width == 1 else np.eye(width)[component].reshape(shape)
            )
            self.bands.append(slice(start, len(lines)))
        return _Predictor(offset if offset.any() else None, offset.shape, by_row, tangents)

    def evaluate(self, parameters: Array, order: int) -> list[Any]:
        """Each expression's value in every row: a jet keyed by band, unless `order` is zero."""
        coefficients = parameters[self.index]
        results = []
        for expression, predictors in zip(self.expressions, self._predictors, strict=True):
            inputs: dict[Any, Any] = dict(self.inputs)
            for place, (offset, shape, by_row, tangents) in enumerate(predictors):
                matrix = self.matrix if by_row else self.matrix[:, :1]
                parts = [coefficients[self.bands[k]] @ matrix[self.bands[k]] for k in tangents]
                value = (parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)).reshape(shape)
                if offset is not None:
                    value = value + offset
                inputs[place] = Jet(value, tangents, {} if order == 2 else None) if order else value
            [result] = expression.head(inputs)
            if np.shape(value_of(result)) != (self.size,):
                result = ADD(result, np.zeros(self.size))
            if self.undefined is not None:
                result = ADD(result, np.where(self.undefined, np.nan, 0.0))
            results.append(Jet(result, {}, {}) if order and type(result) is not Jet else result)
        return results

    def pull_back(self, item: Jet, weights: Array) -> Array:
        """The gradient of the weighted sum over rows; one for each line of 2-D `weights`."""
        total = np.zeros((len(self.matrix), *weights.shape[:-1]))
        for key, slope in item.first.items():
            total[self.bands[key]] = self.matrix[self.bands[key]] @ (weights * slope).T
        return self.scatter @ total

    def push_forward(self, item: Jet, directions: Array) -> Array:
        """Each row's derivative along each line of `directions`, indexed (direction, row)."""
        total, directions = np.zeros((len(directions), self.size)), directions[:, self.index]
        for key, slope in item.first.items():
            band = self.bands[key]
            if directions[:, band].any():
                total += directions[:, band] @ self.matrix[band] * slope
        return total

    def hessian(self, item: Jet, weights: Array) -> Array:
        """The Hessian of the weighted sum over rows."""
        total = np.zeros((len(self.matrix),) * 2)
        for (k, m), bend in (item.second or {}).items():
            left, right = self.bands[k], self.bands[m]
            if left.stop - left.start > right.stop - right.start:
                left, right = right, left
            total[left, right] = (self.matrix[left] * (weights * bend)) @ self.matrix[right].T
            total[right, left] = total[left, right].T
        return self.scatter @ total @ self.scatter.T

    def line_scores(self, item: Jet, start: int = 0, weights: Any = 1.0) -> Array:
        """Each row's weighted derivative for each line of the design, from row `start` on."""
        scores = np.empty((len(self.matrix), self.size - start))
        for key, band in enumerate(self.bands):
            slope = item.first.get(key, 0.0)
            slope = slope[start:] if np.size(slope) == self.size > 1 else slope
            np.multiply(self.matrix[band, start:], slope * weights, out=scores[band])
        return scores
