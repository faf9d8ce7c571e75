"""Each row's influence on an estimate had nothing been missing, summed over weighted points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.joint_rows import JointRows, stack_lines
from pmfi.effects.nuisance import Nuisance, predict
from pmfi.effects.totals import RowFunction
from pmfi.imputation.likelihood import Block, Likelihood, Problem, WeightedBlock
from pmfi.imputation.solvers import Solution
from pmfi.imputation.support import Support


@dataclass(frozen=True)
class Influence:
    """φ = `jacobian` × the row function + `through` × the row's score in the analysis models.

    `known` has some rows with the function's values there, by the place of their block.
    """

    nuisance: Nuisance
    function: RowFunction | None
    parameters: Array
    jacobian: Array
    through: Array
    known: Sequence[tuple[Likelihood, dict[int, Array]]] = ()

    def only(self, quantities: Sequence[int]) -> "Influence":
        """The influence on some of the estimates."""
        kept = list(quantities)
        return replace(self, jacobian=self.jacobian[kept], through=self.through[kept])

    @np.errstate(all="ignore")
    def in_block(self, analysing: Likelihood, block: Block) -> tuple[WeightedBlock, Array]:
        """A block with its φ, indexed (quantity, row)."""
        item = analysing.weigh(block, self.parameters, 1)
        values = block.rows.push_forward(item.density, self.through)
        if self.function is not None:
            known = next((lines for rows, lines in self.known if rows is analysing), {})
            found: Any = known.get(block.place)
            if found is None:
                rows = JointRows(analysing.problem.joint, self.parameters, block.stored)
                found = self.function(block.columns, predict(self.nuisance, rows))
            values += self.jacobian @ stack_lines(found, block.rows.size, item.dead)
        return item, values

    def by_row(self, analysing: Likelihood) -> Array:
        """φ in every row: the complete units, then the points."""
        return np.hstack(list(analysing.map(lambda block: self.in_block(analysing, block)[1])))

    def of_rows(self, models: Problem, columns: Columns) -> Array:
        """φ in these complete rows, under the analysis `models`."""
        ones = np.ones(len(columns[models.joint.treatment]))
        return self.by_row(Likelihood(replace(models, columns=columns, weights=ones), Support()))

    def by_unit(self, analysing: Likelihood) -> Array:
        """Each unit's weighted sum of φ, indexed (quantity, unit)."""

        def of_block(block: Block) -> tuple[Array, Array]:
            item, values = self.in_block(analysing, block)
            return block.units, block.runs.gather(values * item.fractional)

        sums = np.empty((len(self.jacobian), len(analysing.problem.weights)))
        for units, found in analysing.map(of_block):
            sums[:, units] = found
        return sums


class UnitMoments(NamedTuple):
    """Indexed (quantity, unit). `contrasts` are half the difference between the points' halves."""

    means: Array
    variances: Array
    contrasts: Array


def moments_of(
    values: Array, imputing: Likelihood, imputed: Solution, sensitivity: float
) -> UnitMoments:
    """The means over each unit's points of φ, which has these `values` by row, and their noise.

    Drawn points also move an estimate through the imputation model that is fitted to them. So the
    noise is that of φ + c G I⁻¹ S, with S the score, G = Σ w (φ − φ̄) S and c the `sensitivity`.
    """
    weights, parameters = imputing.problem.weights, imputed.parameters
    order = int(bool(sensitivity) and imputing.support.drawn.any())

    def centred(block: Block) -> tuple[WeightedBlock, Array, Array]:
        item, own = imputing.weigh(block, parameters, order), values[:, imputing.rows_of(block)]
        means = block.runs.gather(own * item.fractional)
        return item, means, own - block.runs.spread(means)

    def slope(block: Block) -> Array | float:
        if not len(block.runs.counts):
            return 0.0
        item, _, terms = centred(block)
        terms *= item.fractional * block.runs.spread(weights[block.units])
        return block.rows.pull_back(item.density, terms).T

    def of_block(block: Block) -> tuple[Array, list[Array]]:
        (item, means, terms), runs = centred(block), block.runs
        shares = item.fractional
        if order and len(runs.counts):
            moves = block.rows.push_forward(item.density, through)
            terms += moves - runs.spread(runs.gather(moves * shares))
        contrasts = runs.gather(terms * (shares * imputing.leanings(block, shares)))
        return block.units, [means, runs.gather(np.square(terms) * shares), contrasts]

    found = np.empty((3, len(values), len(weights)))
    with np.errstate(all="ignore"):
        if order:
            slopes = np.asarray(sum(imputing.map(slope)))
            through = sensitivity * slopes @ imputed.root @ imputed.root.T
        for units, parts in imputing.map(of_block):
            found[:, :, units] = parts
    return UnitMoments(*found)


class SweepSums(NamedTuple):
    """By unit, φ summed under the analysis' weights, and half of what its halves differ by.

    `slope` is the derivative of the weighted sums in the imputation model's parameters.
    """

    sums: Array
    contrasts: Array
    slope: Array


def sweep(
    influence: Influence,
    analysing: Likelihood,
    imputing: Likelihood,
    parameters: Array,
    carried: tuple[Array, Array] | None = None,
) -> SweepSums:
    """One pass over rows that the imputation model weighs and the analysis models read.

    With w a point's weight in the analysis and S its score in the imputation model, the slope is
    Σ w (φ − φ̄)(S − S̄). `carried` are places in the support, and further terms that are in
    proportion to their weights.
    """
    weights, count = analysing.problem.weights, len(influence.jacobian)
    if carried is not None:
        order = np.argsort(carried[0], kind="stable")
        places = carried[0][order]

    @np.errstate(all="ignore")
    def of_block(block: Block) -> tuple[Array, Array, Array | float, Array | float]:
        item, values = influence.in_block(analysing, block)
        runs, sums = block.runs, block.runs.gather(values * item.fractional)
        if not len(runs.counts):
            return block.units, sums, 0.0, 0.0
        if analysing is not imputing:
            weighed = imputing.weigh(imputing.block(block.place), parameters, 1)
        else:
            weighed = item
        shares = weighed.fractional
        terms = (values - runs.spread(runs.gather(values * shares))) * item.fractional
        contrasts = runs.gather(terms * imputing.leanings(block, shares))
        terms *= runs.spread(weights[block.units])
        if carried is not None:
            inside = slice(*np.searchsorted(places, [block.points.start, block.points.stop]))
            rows = runs.complete + places[inside] - block.points.start
            np.add.at(terms.T, rows, carried[1].T[order[inside]])
        terms -= shares * runs.spread(runs.gather(terms))
        return block.units, sums, contrasts, weighed.block.rows.pull_back(weighed.density, terms).T

    sums, contrasts = np.empty((count, len(weights))), np.empty((count, len(weights)))
    slope = np.zeros((count, len(parameters)))
    for units, own_sums, own_contrasts, own_slope in analysing.map(of_block):
        sums[:, units], contrasts[:, units] = own_sums, own_contrasts
        slope += own_slope
    return SweepSums(sums, contrasts, slope)
