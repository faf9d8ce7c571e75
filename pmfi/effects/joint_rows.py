"""What a fitted joint model says of some rows, under their own treatments or under any other."""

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

# A ratio of densities is kept below the exponential of this, so that its derivatives stay finite.
_LARGEST_LOG_RATIO = 200.0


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
        self._known: dict[tuple[int, float | None], Quantity] = {}

    def track_slopes(self, runs: Runs | None = None, dead: Array | None = None) -> "JointRows":
        """Make the predictions that follow jets."""
        self.sources, self.runs, self.dead = [], runs, dead
        return self

    def _assign(self, arm: float | Array | None) -> Columns:
        """Program inputs in an arm. What does not read the treatment is computed only once."""
        name = self.joint.treatment
        if arm is None:
            values = self._stored[name]
        elif isinstance(arm, np.ndarray):
            values = arm
        else:
            values = constant_column(self.size, float(arm))
        self._inputs = reassign(self._inputs, name, values)
        return self._inputs

    def differentiate(self, expression: Expression, arm: float | Array | None) -> Source:
        """`evaluate_at`, with the derivatives."""
        return self._differentiate(expression, arm, self.parameters)

    def _differentiate(
        self, expression: Expression, arm: float | Array | None, parameters: Array
    ) -> Source:
        rows = Rows([expression], self._assign(arm), self.size, self.runs, self.joint.single)
        return Source(rows, without(rows.evaluate(parameters, 1)[0], self.dead))

    def track(self, source: Source) -> Jet:
        """Add a source, and give its value as a jet of itself."""
        assert self.sources is not None
        self.sources.append(source)
        return Jet(source.jet.value, {len(self.sources) - 1: 1.0})

    def evaluate_at(self, expression: Expression, arm: float | Array | None) -> Quantity:
        """An expression in an arm, at a dose, at each row's given one, or with None at its own."""
        if self.sources is None:
            return expression(self._assign(arm), self.parameters, self.size)
        return self.track(self.differentiate(expression, arm))

    def evaluate(self, expression: Expression, arm: float | None) -> Quantity:
        """`evaluate_at`, which is computed only once."""
        key = id(expression), arm
        if key not in self._known:
            self._known[key] = self.evaluate_at(expression, arm)
        return self._known[key]

    def evaluate_ratio(self, doses: Array | None, log_denominator: Array) -> Quantity:
        """The density of some doses, or with None of each row's own, over some other density.

        It is zero where the model gives a dose no density.
        """
        assert self.joint.marginal is not None
        density = self.joint.factors[self.joint.treatment].density
        parameters = self.parameters + self.joint.marginal.widening
        source = None if self.sources is None else self._differentiate(density, doses, parameters)
        logs = source.jet.value if source else density(self._assign(doses), parameters, self.size)
        is_possible = np.isfinite(logs)
        logs = np.minimum(logs - log_denominator, _LARGEST_LOG_RATIO)
        ratio = np.where(is_possible, np.exp(logs), 0.0)
        if source is None:
            return ratio
        jet = source.jet.map(lambda slope: np.where(is_possible, ratio * slope, 0.0), ratio)
        return self.track(Source(source.rows, jet))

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
