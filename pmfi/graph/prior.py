"""The graph's log prior as a function of the unconstrained parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.graph.autodiff.expression import Layout
from pmfi.graph.autodiff.jet import Jet, value_of
from pmfi.graph.autodiff.program import Program


class Coupling(NamedTuple):
    """Parameters β whose independent priors are of `matrix` @ β, and not of β itself."""

    positions: slice
    matrix: Array


@dataclass(frozen=True)
class Normals:
    """Normal priors over the whole vector; the precision is zero for the other parameters.

    They are independent, and are of the parameters themselves except in the `couplings`.
    """

    mean: Array
    precision: Array
    couplings: tuple[Coupling, ...] = ()

    def log_density(self, parameters: Array) -> tuple[float, Array, "Bends"]:
        """The value up to a constant, with its gradient and Hessian."""
        distance = parameters - self.mean
        for positions, matrix in self.couplings:
            distance[positions] = matrix @ parameters[positions] - self.mean[positions]
        gradient = -self.precision * distance
        value = float(distance @ gradient / 2)
        for positions, matrix in self.couplings:
            gradient[positions] = gradient[positions] @ matrix
        return value, gradient, Bends(-self.precision, {}, self.couplings)

    @property
    def matrix(self) -> Array:
        """What takes the whole vector to the quantities that have independent priors."""
        whole = np.eye(len(self.mean))
        for positions, matrix in self.couplings:
            whole[positions, positions] = matrix
        return whole

    @cached_property
    def marginal_precision(self) -> Array:
        """That of each parameter by itself, which gives it a scale."""
        precision = self.precision.copy()
        for positions, matrix in self.couplings:
            precision[positions] = 1 / (np.linalg.inv(matrix) ** 2 @ (1 / precision[positions]))
        return precision


class Bends(NamedTuple):
    """A Hessian as its diagonal and any further entries, each pair of positions once.

    Within `couplings`, the diagonal is that of the coupled quantities.
    """

    diagonal: Array
    entries: Mapping[tuple[int, int], Any]
    couplings: tuple[Coupling, ...] = ()

    def among(self, positions: Array) -> Array:
        """The matrix for the parameters at these positions."""
        matrix = np.diag(self.diagonal[positions])
        for part, coupling in self.couplings:
            inside = np.flatnonzero((positions >= part.start) & (positions < part.stop))
            lines = coupling[:, positions[inside] - part.start]
            matrix[np.ix_(inside, inside)] = (lines.T * self.diagonal[part]) @ lines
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
        value, gradient, bends = normals.log_density(parameters)
        density, stretch = self.rest(
            {**settings, **self.layout.split(parameters, order, self.rest.inputs)}
        )
        total = density + stretch if jacobian else density
        if type(total) is Jet:
            for position, slope in total.first.items():
                gradient[position] += slope
            bends = bends._replace(entries=total.second or {})
        return float(value + value_of(total)), gradient, bends
