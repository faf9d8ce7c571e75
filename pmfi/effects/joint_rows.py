"""What a fitted joint model says of some rows, in their own arms or in any other."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.graph.autodiff.expression import Expression
from pmfi.graph.autodiff.jet import Jet, value_of
from pmfi.graph.autodiff.program import reassign
from pmfi.graph.autodiff.repeated import LongColumns, constant_column
from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.autodiff.runs import Runs
from pmfi.graph.joint import Joint
from pmfi.imputation.likelihood import without

# A value for each row, perhaps with its derivatives in the predictions, or one value for all rows.
Quantity = Array | Jet | float


class Source(NamedTuple):
    """One prediction with its derivatives in the linear predictors of `rows`."""

    rows: Rows
    jet: Jet


class JointRows:
    """Rows under a joint model at some `parameters`. `columns` are their coded values.

    Unless `sources` is None, each prediction is a jet whose key is its place in that list, and
    `pull_back` carries derivatives on to the parameters. `dead` marks rows without weight.
    """

    def __init__(self, joint: Joint, parameters: Array, stored: Columns) -> None:
        self.joint, self.parameters, self.size = joint, parameters, len(stored[joint.treatment])
        self.columns = cast(Columns, LongColumns(stored))
        self.sources: list[Source] | None = None
        self.runs: Runs | None = None
        self.dead: Array | None = None
        self._stored, self._inputs = stored, joint.inputs(stored)
        self._known: dict[tuple[int, int | None], Quantity] = {}

    def track_slopes(self, runs: Runs | None = None, dead: Array | None = None) -> "JointRows":
        """Make the predictions that follow jets."""
        self.sources, self.runs, self.dead = [], runs, dead
        return self

    def _assign(self, arm: int | None) -> Columns:
        """Program inputs in an arm. What does not read the treatment is computed only once."""
        name = self.joint.treatment
        values = self._stored[name] if arm is None else constant_column(self._stored, float(arm))
        self._inputs = reassign(self._inputs, name, values)
        return self._inputs

    def differentiate(self, expression: Expression, arm: int | None) -> Source:
        """An expression in an arm, or with None in each row's own, with its derivatives."""
        rows = Rows([expression], self._assign(arm), self.size, self.runs, self.joint.single)
        return Source(rows, without(rows.evaluate(self.parameters, 1)[0], self.dead))

    def track(self, source: Source) -> Jet:
        """Add a source, and give its value as a jet of itself."""
        assert self.sources is not None
        self.sources.append(source)
        return Jet(source.jet.value, {len(self.sources) - 1: 1.0})

    def evaluate(self, expression: Expression, arm: int | None) -> Quantity:
        """An expression in an arm, or with None in each row's own."""
        key = id(expression), arm
        if key not in self._known:
            if self.sources is None:
                self._known[key] = expression(self._assign(arm), self.parameters, self.size)
            else:
                self._known[key] = self.track(self.differentiate(expression, arm))
        return self._known[key]

    def evaluate_chance(self, arm: int) -> tuple[Quantity, Quantity]:
        """The chance of not being in an arm, and that of being in it. Both keep their digits."""
        density = self.joint.factors[self.joint.treatment].density
        if self.sources is None:
            logs = value_of(self.evaluate(density, arm))
            return -np.expm1(logs), np.exp(logs)
        rows, jet = self.differentiate(density, arm)
        chance = np.exp(jet.value)
        inside = self.track(Source(rows, jet.map(partial(np.multiply, chance), chance)))
        return Jet(-np.expm1(jet.value), dict.fromkeys(inside.first, -1.0)), inside

    def pull_back(self, found: Sequence[Quantity], weights: Array) -> Array:
        """The derivatives of some weighted totals, indexed (quantity, parameter)."""
        slope = np.zeros((len(found), len(self.parameters)))
        for key, (rows, source) in enumerate(self.sources or ()):
            used = {
                k: x.first[key] for k, x in enumerate(found) if type(x) is Jet and key in x.first
            }
            if used:
                tangents = stack_lines([*used.values()], len(weights), self.dead)
                slope[[*used]] += rows.pull_back(source, tangents * weights).T
        return slope


def stack_lines(values: Sequence[Quantity], size: int, dead: Array | None) -> Array:
    """A row function's values as one array, with zeros in the dead rows."""
    lines = np.empty((len(values), size))
    for line, value in zip(lines, values, strict=True):
        line[:] = value_of(value)
    if dead is not None:
        lines[:, dead] = 0.0
    return lines
