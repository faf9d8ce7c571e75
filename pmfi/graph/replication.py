"""A graph's own variables at given parameters: its named values, and fresh draws of its columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import TruncationError
from pytensor.graph.traversal import ancestors

from pmfi.arrays import Array, Columns
from pmfi.graph import compat
from pmfi.graph.autodiff.program import ROWS, Program
from pmfi.graph.compat import pm
from pmfi.graph.compile.rewriting import substitute
from pmfi.graph.compile.translate import translate
from pmfi.graph.extract import Extraction, Roles
from pmfi.graph.joint import Factor

Reading = Callable[[Columns, Array], Array]  # Of program inputs, and the unconstrained parameters.


def _of_groups(name: str) -> str:
    return f"{name} by group"


class Unavailable(Exception):
    """A variable cannot be computed or drawn, for the reason given."""


class Replication(Extraction):
    """Make it and use it within `compat.without_compiler`.

    `named` are the parameters and Deterministics. `row_dimensions` name the axis of rows.
    """

    def __init__(self, graph: Any, roles: Roles) -> None:
        super().__init__(graph, roles)
        self.named = [*roles.parameters, *(x for x in graph.deterministics if x not in roles.reads)]
        if roles.grouping is not None:
            lines = [self._column(_of_groups(name)) for name in roles.grouping.latent]
            self.replacements = roles.grouping.express(lines, self.replacements)
            self.named += [item.variable for item in roles.grouping.effects]
        dims = (graph.named_vars_to_dims.get(item.name) for item in roles.reads)
        self.row_dimensions = list(dict.fromkeys(item[0] for item in dims if item and item[0]))
        for name in self.row_dimensions:
            self.replacements[graph.dim_lengths[name]] = self._column(ROWS).shape[0]

    def with_effects(
        self, inputs: Columns, codes: Array, effects: Array, rng: np.random.Generator
    ) -> Columns:
        """Inputs with these groups' standard effects. A group that has no rows gets fresh ones."""
        if (grouping := self.roles.grouping) is None:
            return inputs
        lines = rng.standard_normal((len(grouping.latent), grouping.size))
        lines[:, codes.astype(np.intp)] = effects.T
        return inputs | dict(zip(map(_of_groups, grouping.latent), lines, strict=True))

    def by_row(self, variable: Any) -> bool:
        """Whether a variable depends on the columns."""
        return not self.roles.reads.keys().isdisjoint(ancestors([variable]))

    def _run(self, program: Program, inputs: Columns, parameters: Array) -> list[Array]:
        return program(inputs | self.layout.split(parameters, only=program.inputs))

    def value(self, variable: Any) -> Reading:
        """A parameter in its own units, a column, or any expression in them."""
        program = translate(substitute([variable], self.replacements), self.names)

        def value(inputs: Columns, parameters: Array) -> Array:
            try:
                return self._run(program, inputs, parameters)[0]
            except (ValueError, IndexError) as error:
                raise Unavailable(f"its shapes do not suit this table ({error}).") from error

        return value

    def sampler(self, factor: Factor, rng: np.random.Generator) -> Reading:
        """Draws of a column, each given its own row's parents."""
        size = (self._column(ROWS).shape[0],)
        resized = change_dist_size(self.roles.random[factor.column], size)
        [variable] = substitute([resized], self.replacements)
        # PyTensor's Python mode is slow, so it is left only the random operations.
        arguments = {
            item: item.type()
            for random in compat.random_ancestors(variable)
            for item in random.owner.inputs
            if isinstance(item, pt.TensorVariable)
            and (item.owner or item in self.names)
            and not compat.random_ancestors(item)
        }
        program = translate(list(arguments), self.names)
        function = pm.compile(
            list(arguments.values()),
            substitute([variable], arguments)[0],
            random_seed=int(rng.integers(2**31)),
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )

        def draw(inputs: Columns, parameters: Array) -> Array:
            pairs = zip(self._run(program, inputs, parameters), arguments, strict=True)
            try:
                values = function(*(np.asarray(value, item.dtype) for value, item in pairs))
            except NotImplementedError as error:
                raise Unavailable("give its pm.CustomDist a random= or a dist=.") from error
            except TruncationError as error:
                raise Unavailable("PyMC drew no value within its limits.") from error
            if factor.distribution == "Hazards":
                raise Unavailable("the graph takes its time as given, so it has no replicates.")
            skip = factor.skip
            return values if skip is None else np.where(skip.rows(inputs), skip.value, values)

        return draw
