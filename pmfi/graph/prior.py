"""The graph's log prior as a function of the unconstrained parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.graph.expression import Layout
from pmfi.graph.jet import Jet, value_of
from pmfi.graph.program import Program


class Normals(NamedTuple):
    """Independent normal priors over the whole vector; the precision is zero for the others."""

    mean: Array
    precision: Array


class Bends(NamedTuple):
    """A Hessian as its diagonal and any further entries, each pair of positions once."""

    diagonal: Array
    entries: Mapping[tuple[int, int], Any]

    def among(self, positions: Array) -> Array:
        """The matrix for the parameters at these positions."""
        matrix = np.diag(self.diagonal[positions])
        places = (
            {position: k for k, position in enumerate(positions.tolist())} if self.entries else {}
        )
        for (k, m), bend in self.entries.items():
            if k in places and m in places:
                k, m = places[k], places[m]
                matrix[k, m] = matrix[m, k] = matrix[k, m] + bend
        return matrix


@dataclass(frozen=True)
class Prior:
    """A log prior, up to a constant.

    A sampler calls it thousands of times, so parameters that are plainly normal are kept apart:
    `moments` gives the mean and standard deviation of each of `normal` in turn. `rest` gives the
    other terms and the log Jacobian of their transforms.
    """

    layout: Layout
    normal: Sequence[Any]
    moments: Program
    rest: Program

    def normals(self, settings: Mapping[Any, Array]) -> Normals:
        """The normal part under these settings."""
        found = Normals(np.zeros(self.layout.size), np.zeros(self.layout.size))
        moments = self.moments(settings)
        for key, mean, sd in zip(self.normal, moments[::2], moments[1::2], strict=True):
            where, shape = self.layout.places[key]
            found.mean[where] = np.broadcast_to(mean, shape).ravel()
            found.precision[where] = np.broadcast_to(sd, shape).ravel() ** -2.0
        return found

    def __call__(
        self,
        settings: Mapping[Any, Array],
        normals: Normals,
        parameters: Array,
        order: int,
        jacobian: bool,
    ) -> tuple[float, Array, Bends]:
        """The value with its gradient and Hessian, which are valid up to `order`."""
        distance = parameters - normals.mean
        gradient, entries = -normals.precision * distance, {}
        value = distance @ gradient / 2
        density, stretch = self.rest(
            {**settings, **self.layout.split(parameters, order, self.rest.inputs)}
        )
        total = density + stretch if jacobian else density
        if type(total) is Jet:
            for position, slope in total.first.items():
                gradient[position] += slope
            entries = total.second or {}
        return float(value + value_of(total)), gradient, Bends(-normals.precision, entries)
