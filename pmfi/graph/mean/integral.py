"""A column's mean as the integral of its density, where no formula gives it.

Its derivative in a predictor is the covariance of the value with that predictor's score.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.graph.autodiff.jet import Jet, run_carefully, value_of
from pmfi.graph.autodiff.program import ROWS, Program
from pmfi.graph.mean.interpolation import interpolate
from pmfi.graph.mean.panels import COUNTS, REALS
from pmfi.graph.mean.quadrature import discretise

Inputs = Mapping[Hashable, Any]

_ROWS_AT_ONCE = 128  # Each has some hundreds of nodes, which should stay in the CPU cache.
_JUMP = 1e-3  # In the log-density between neighbouring floats: far more than rounding gives.


class Moments(NamedTuple):
    """By row. `mean`, and the `scale` of its errors, have a line for it and for each derivative.

    `drift` is the largest mean of a score, over its mean size. It is zero for a true density.
    """

    mean: Array
    scale: Array
    log_total: Array
    drift: Array


@dataclass(frozen=True)
class Integral:
    """A head that gives the mean of the head `density`, over `column`.

    `by_row` are the inputs that can have a line for each row. `limits` gives the numbers that the
    density compares the column with, and `equalities` says which of them it tests for equality.
    """

    column: str
    density: Program
    by_row: frozenset[Hashable]
    limits: Program
    equalities: tuple[bool, ...]
    discrete: bool

    @property
    def inputs(self) -> set[Hashable]:
        """The names of what it reads."""
        return {*self.density.inputs, *self.limits.inputs, ROWS} - {self.column}

    def __call__(self, inputs: Inputs) -> list[Any]:
        inputs, size = {name: inputs[name] for name in self.inputs}, len(inputs[ROWS])
        values = {name: value_of(inputs[name]) for name in self._long(inputs)}
        varying = [name for name, value in values.items() if (value != value[:1]).any()]
        if not varying:
            lines = self.moments(self._take(inputs, np.arange(min(size, 1)))).mean.repeat(size, 1)
        elif len(varying) == 1 and values[varying[0]].ndim == 1:
            points = values[varying[0]]
            usable = np.isfinite(points)
            along = partial(self._along, inputs, varying[0])
            lines = np.where(usable, interpolate(along, np.where(usable, points, 0.0)), np.nan)
        else:
            lines = self.moments(inputs).mean
        keys = _keys(inputs)
        return [Jet(lines[0], dict(zip(keys, lines[1:], strict=True))) if keys else lines[0]]

    def _long(self, inputs: Inputs) -> list[Hashable]:
        rows = inputs[ROWS].shape
        return [x for x in self.inputs & self.by_row if np.shape(value_of(inputs[x]))[:1] == rows]

    def _take(self, inputs: Inputs, rows: Array) -> dict[Hashable, Any]:
        taken = {x: _like(inputs[x], value_of(inputs[x])[rows]) for x in self._long(inputs)}
        return {name: taken.get(name, inputs[name]) for name in self.inputs}

    def _along(self, inputs: Inputs, name: Hashable, points: Array) -> tuple[Array, Array]:
        rows = self._take(inputs, np.zeros(len(points), np.intp))
        return self.moments(rows | {name: _like(inputs[name], points)})[:2]

    def _log_density(self, inputs: Inputs, rows: Array, values: Array) -> Any:
        return run_carefully(self.density, self._take(inputs, rows) | {self.column: values})

    def breaks(self, inputs: Inputs) -> tuple[Array, Array]:
        """For each row, the values at which its density may jump, and its point masses or NaN."""
        size, plain = len(inputs[ROWS]), {x: value_of(inputs[x]) for x in self.inputs}
        found = self.limits(plain | {self.column: np.zeros(size)})
        breaks = np.array([np.broadcast_to(x, size) for x in found], float).reshape(-1, size).T
        if self.discrete or not breaks.size:
            return breaks, np.zeros((size, 0))
        rows = np.arange(size).repeat(breaks.shape[1])
        at, below, above = (
            self._log_density(plain, rows, x.ravel()).reshape(x.shape)
            for x in (breaks, np.nextafter(breaks, -np.inf), np.nextafter(breaks, np.inf))
        )
        with np.errstate(invalid="ignore"):
            apart = ~(np.abs(at - below) < _JUMP) & ~(np.abs(at - above) < _JUMP)
        atoms = np.where((apart | np.array(self.equalities)) & np.isfinite(at), breaks, np.nan)
        atoms.sort(axis=1)
        atoms[:, 1:][atoms[:, 1:] == atoms[:, :-1]] = np.nan
        return breaks, atoms

    def moments(self, inputs: Inputs) -> Moments:
        """Each row's, by its own quadrature. Inputs that are jets give derivatives.

        The mean is μ = Σ_j p_j y_j over the nodes, and ∂μ/∂η = Σ_j p_j (y_j − μ) ∂ log f(y_j)/∂η.
        """
        size = len(inputs[ROWS])
        parts = [
            self._moments(self._take(inputs, np.arange(start, min(start + _ROWS_AT_ONCE, size))))
            for start in range(0, size, _ROWS_AT_ONCE)
        ]
        return Moments(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))

    @np.errstate(all="ignore")
    def _moments(self, inputs: Inputs) -> Moments:
        plain, size = {name: value_of(item) for name, item in inputs.items()}, len(inputs[ROWS])
        rule = COUNTS if self.discrete else REALS
        found = discretise(partial(self._log_density, plain), rule, *self.breaks(plain))
        means, scales, drift = [found.mean], [found.spread], np.zeros(size)
        if keys := _keys(inputs):
            logs = self._log_density(inputs, found.rows, found.values)
            away = found.values - found.mean[found.rows]
            total = partial(np.bincount, found.rows, minlength=size)
            for key in keys:
                scores = found.shares * getattr(logs, "first", {}).get(key, 0.0)
                means.append(total(scores * away) + 0 * found.mean)
                scales.append(total(np.abs(scores * away)))
                drift = np.fmax(drift, np.abs(total(scores)) / total(np.abs(scores)))
        return Moments(np.array(means), np.array(scales), found.log_total, drift)


def _keys(inputs: Inputs) -> list[int]:
    return sorted({key for item in inputs.values() if type(item) is Jet for key in item.first})


def _like(item: Any, values: Array) -> Any:
    """Other rows of an input. A predictor's tangents are the same in every row."""
    return Jet(values, item.first, item.second) if type(item) is Jet else values
