"""Functions of a row and the parameters.

Each function is cut where it stops being affine in the parameters. Below the cut lie its linear
predictors, and above it a small elementwise head.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.graph.autodiff.jet import Basis, Jet
from pmfi.graph.autodiff.program import ROWS, Program
from pmfi.graph.autodiff.repeated import by_row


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
                    first = Basis(enumerate(basis, where.start))
                    inputs[name] = Jet(inputs[name], first, {} if order == 2 else None)
        return inputs


class Head(Protocol):
    """An elementwise function of predictors and columns: a `Program`, or an integral of one."""

    @property
    def inputs(self) -> Collection[Hashable]: ...

    def __call__(self, inputs: Mapping[Any, Any]) -> list[Any]: ...


@dataclass(frozen=True)
class Expression:
    """A function of a row: `head` of the predictors that `predictors` computes."""

    predictors: Program
    by_row: tuple[bool, ...]
    head: Head
    layout: Layout

    def __call__(self, inputs: Columns, parameters: Array, size: int | tuple[int, ...]) -> Array:
        """The value alone, without a design matrix: the quick way for rows that are used once."""
        split = self.layout.split(parameters, only=self.predictors.inputs)
        predictors: dict[Any, Any] = dict(enumerate(self.predictors(inputs | split)))
        [values] = self.head(self.read_by_head(inputs) | predictors)
        return values if np.shape(values) == (size,) else np.broadcast_to(values, size)

    def read_by_head(self, inputs: Mapping[Any, Any]) -> dict[Any, Any]:
        """The inputs that the head reads beside its predictors, as plain arrays."""
        return {name: by_row(inputs[name]) for name in (ROWS, *self.head.inputs) if name in inputs}

    def head_inputs(self, inputs: Columns, parameters: Array) -> dict[Any, Any]:
        """What the head reads, with each predictor's components as the keys of its jet."""
        split = self.layout.split(parameters, only=self.predictors.inputs)
        found, key = dict[Any, Any](inputs), 0
        for place, value in enumerate(self.predictors(inputs | split)):
            shape = np.shape(value)[self.by_row[place] :]
            tangents = np.eye(prod(shape)).reshape(-1, *shape)
            found[place] = Jet(value, dict(enumerate(tangents, key)))
            key += len(tangents)
        return found

    @cached_property
    def origin(self) -> dict[Any, Any]:
        """Zero parameters with unit tangents, from which the design is read."""
        return self.layout.split(np.zeros(self.layout.size), 1, self.predictors.inputs)
