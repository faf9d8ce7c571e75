"""Each row's influence on an estimate had nothing been missing, summed over weighted points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.nuisance import (
    Nuisance,
)
from pmfi.effects.totals import RowFunction, as_lines
from pmfi.imputation.likelihood import Likelihood, Problem, Weighed
from pmfi.imputation.support import Support


@dataclass(frozen=True)
class Influence:
    """φ = `jacobian` × the row function + `through` × the row's score in the analysis models."""

    function: RowFunction
    parameters: Array
    jacobian: Array
    through: Array

    def only(self, quantity: int) -> "Influence":
        """The influence on one of the estimates."""
        kept = [quantity]
        return Influence(self.function, self.parameters, self.jacobian[kept], self.through[kept])

    def by_block(self, analysing: Likelihood) -> Iterator[tuple[Weighed, Array]]:
        """Each block with its φ, indexed (quantity, row)."""
        nuisance = Nuisance(analysing.problem.joint, self.parameters)
        for item in analysing.weighed(self.parameters, 1):
            block, dead = item.block, item.dead
            with np.errstate(all="ignore"):
                found = self.function(block.columns, nuisance.predict(block.columns))
                values = self.jacobian @ as_lines(found, block.rows.size, dead)
                yield item, values + block.rows.push_forward(item.density, self.through)

    def by_row(self, analysing: Likelihood) -> Array:
        """φ in every row: the complete units, then the points."""
        return np.hstack([values for _, values in self.by_block(analysing)])

    def of_rows(self, models: Problem, columns: Columns) -> Array:
        """φ in these complete rows, under the analysis `models`."""
        ones = np.ones(len(columns[models.joint.treatment]))
        return self.by_row(Likelihood(replace(models, columns=columns, weights=ones), Support()))

    def by_unit(self, analysing: Likelihood) -> Array:
        """Each unit's weighted sum of φ, indexed (quantity, unit)."""
        sums = np.empty((len(self.jacobian), len(analysing.problem.weights)))
        for item, values in self.by_block(analysing):
            sums[:, item.block.units] = item.block.runs.gather(values * item.fractional)
        return sums


class Swept(NamedTuple):
    """By unit, φ summed under the analysis' weights and averaged under the fractional ones.

    `slope` is the derivative of the weighted sums in the imputation model's parameters.
    """

    sums: Array
    means: Array
    slope: Array


def sweep(
    influence: Influence,
    analysing: Likelihood,
    imputing: Likelihood,
    parameters: Array,
    carried: tuple[Array, Array] | None = None,
    sloped: int | None = None,
) -> Swept:
    """One pass over rows that the imputation model weighs and the analysis models read.

    `carried` are places in the support, and further terms that are in proportion to their weights.
    Only the first `sloped` quantities get a slope, if that is given.
    """
    shape, weights = (
        (len(influence.jacobian), len(analysing.problem.weights)),
        analysing.problem.weights,
    )
    sums, means = np.empty(shape), np.empty(shape)
    slope = np.zeros((shape[0], len(parameters)))
    blocks = imputing.blocks()
    for item, values in influence.by_block(analysing):
        block = item.block if analysing is imputing else next(blocks)
        sums[:, block.units] = block.runs.gather(values * item.fractional)
        if not len(block.runs.counts):
            means[:, block.units] = values
            continue
        weighed = item if analysing is imputing else imputing.weigh(block, parameters, 1)
        density, fractional = weighed.density, weighed.fractional
        means[:, block.units] = centres = block.runs.gather(values * fractional)
        terms = (values - block.runs.spread(centres)) * (
            item.fractional * block.runs.spread(weights[block.units])
        )
        if carried is not None:
            places = carried[0] - block.points.start
            inside = (places >= 0) & (places < block.runs.counts.sum())
            np.add.at(terms.T, block.runs.complete + places[inside], carried[1].T[inside])
        terms -= fractional * block.runs.spread(block.runs.gather(terms))
        slope[:sloped] += block.rows.pull_back(density, terms[:sloped]).T
    return Swept(sums, means, slope)
