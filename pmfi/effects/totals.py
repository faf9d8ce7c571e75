"""Weighted totals of row functions, and their linearisation: the sandwich of every estimator.

With V a function of a row and the parameters, S the score and bars for means over a unit's points,
a unit contributes V̄ + G I⁻¹ S̄ to the total of V. I is the observed information, and
G = Σ w [∂V/∂η + V (S − S̄)ᵀ] counts the parameters' effect through V and through the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.joint_rows import JointRows, stack_lines
from pmfi.effects.nuisance import Nuisance, Predictions, predict
from pmfi.imputation.likelihood import Block, Likelihood
from pmfi.imputation.random_effects import GroupedLikelihood
from pmfi.imputation.scores import Scores, room_for_scores

_KEPT_BYTES = 40e6  # A round budget, which holds a survival curve's values in 25,000 rows.


class DeferredSum(NamedTuple):
    """What a row function may give to `total` in place of lines: their sums under any weights."""

    under: Callable[[Array], Array]


RowFunction = Callable[[Columns, Predictions], Any]


class Sketch(NamedTuple):
    """A cheaper row function, whose totals are those at some `places` among a whole one's."""

    function: RowFunction
    places: Array


class Statistic(NamedTuple):
    """A row function, and the step from its totals to estimates and their Jacobian.

    The estimates that any `sketch` determines show the integration error of them all.
    """

    function: RowFunction
    finish: Callable[[Array], tuple[Array, Array]]
    sketch: Sketch | None = None


class Target(Protocol):
    """Something to estimate. Every built-in estimator and a user's own meet this contract."""

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """State the row function, after using `total` for any equation that must be solved."""


def estimate_values(target: Target, total: Callable[[RowFunction], Array]) -> Array:
    """Estimate a target from any way of summing rows, with no covariance."""
    function, finish, _ = target.prepare(total)
    return finish(total(function))[0]


@dataclass(frozen=True)
class Linearisation:
    """Each unit's V̄ and S̄, indexed (quantity, unit), with the totals, G and the points' weights.

    `direct` is the part of G that does not pass through the weights.
    """

    means: Array
    scores: Scores
    totals: Array
    slope: Array
    direct: Array
    fractional_weights: Array


class FittedRows(NamedTuple):
    """Weighted rows, with what predicts on them and the joint model's `parameters`."""

    likelihood: Likelihood
    nuisance: Nuisance
    parameters: Array

    def total(self, function: RowFunction, weights: Array | None = None) -> Array:
        """Sum a function under the fractional weights and the units' own or other `weights`."""
        likelihood, nuisance, parameters = self
        units = likelihood.problem.weights if weights is None else weights

        @np.errstate(all="ignore")
        def of_block(block: Block, fractional: Array) -> Array:
            by_row = block.runs.spread(units[block.units]) * fractional
            dead = None if by_row.all() else by_row == 0
            rows = JointRows(likelihood.problem.joint, parameters, block.stored)
            values = function(block.columns, predict(nuisance, rows))
            if isinstance(values, DeferredSum):
                return values.under(by_row)
            return stack_lines(values, len(by_row), dead) @ by_row

        return sum(likelihood.map_shares(parameters, of_block), np.zeros(()))

    def linearise(self, function: RowFunction | None) -> Linearisation:
        """Make one pass over the rows. Without a function, only the scores are found."""
        if isinstance(self.likelihood, GroupedLikelihood):
            return self._over_groups(self.likelihood, function)
        return self._over_units(function, room_for_scores(self.likelihood.problem))

    def _over_units(self, function: RowFunction | None, scores: Array | None) -> Linearisation:
        """It fills `scores`, indexed (parameter, unit), if there is room to hold them."""
        likelihood, nuisance, parameters = self
        joint, weights = likelihood.problem.joint, likelihood.problem.weights
        nothing = np.zeros((0, len(parameters)))

        @np.errstate(all="ignore")
        def of_block(block: Block) -> tuple[Array, ...]:
            _, density, fractional, _, dead = likelihood.weigh(block, parameters, 1)
            runs, shares = block.runs, fractional[block.runs.complete :]
            if scores is not None:
                scores.T[block.units] = block.rows.unit_scores(density, fractional).T
            if function is None:
                return block.units, shares, np.zeros((0, len(block.units))), nothing, nothing
            by_row = runs.spread(weights[block.units]) * fractional
            if not weights[block.units].all():
                dead = by_row == 0
            rows = JointRows(joint, parameters, block.stored).track_slopes(runs, dead)
            found = function(block.columns, predict(nuisance, rows))
            values = stack_lines(found, len(by_row), dead)
            means, direct = runs.gather(values * fractional), rows.pull_back(found, by_row)
            if not len(runs.counts):
                return block.units, shares, means, direct, direct
            values -= runs.spread(means)
            values *= by_row
            return (
                block.units,
                shares,
                means,
                direct + block.rows.pull_back(density, values).T,
                direct,
            )

        means: Array = np.zeros(())
        slope = direct = means
        shares: list[Array] = []
        for units, own_shares, own_means, own_slope, own_direct in likelihood.map(of_block):
            if not shares:
                # Units are written in scattered order, so each one's numbers lie together.
                means = np.empty((len(weights), len(own_means))).T
            means.T[units] = own_means.T
            slope, direct = slope + own_slope, direct + own_direct
            shares.append(own_shares)
        held = Scores(likelihood, parameters, scores)
        return Linearisation(means, held, means @ weights, slope, direct, np.concatenate(shares))

    def _over_groups(
        self, likelihood: GroupedLikelihood, function: RowFunction | None
    ) -> Linearisation:
        """The same with random effects, whose weights depend on the scores of a whole group."""
        parameters = self.parameters
        copies = likelihood.copies(parameters)
        by_copy = np.empty((len(copies.problem.weights), len(parameters))).T
        found = self._replace(likelihood=copies)._over_units(function, by_copy)
        scores, moves = likelihood.over_nodes(by_copy, parameters)
        means, slope = found.means[:, : scores.shape[1]], found.slope
        if function is not None:
            means, spread = likelihood.over_nodes(found.means, parameters)
            spread *= likelihood.by_group(likelihood.problem.weights)
            slope = slope + np.tensordot(spread, moves, ((1, 2), (1, 2)))
        shares = likelihood.point_weights(found.fractional_weights, parameters)
        held = Scores(likelihood, parameters, scores)
        return Linearisation(means, held, found.totals, slope, found.direct, shares)

    def direct_slope(self, function: RowFunction) -> tuple[Array, Array, dict[int, Array]]:
        """The function's totals and their derivatives in the parameters, with the weights held.

        Its values follow, by the place of their block, for as many blocks as take little memory.
        """
        likelihood, nuisance, parameters = self
        joint, weights = likelihood.problem.joint, likelihood.problem.weights
        kept: dict[int, Array] = {}

        @np.errstate(all="ignore")
        def of_block(block: Block, fractional: Array) -> tuple[Array, Array]:
            by_row = block.runs.spread(weights[block.units]) * fractional
            dead = None if by_row.all() else by_row == 0
            rows = JointRows(joint, parameters, block.stored).track_slopes(block.runs, dead)
            found = function(block.columns, predict(nuisance, rows))
            values = stack_lines(found, len(by_row), None)
            if values.nbytes * (block.place + 1) <= _KEPT_BYTES:
                kept[block.place] = values
            totals = (values if dead is None else np.where(dead, 0.0, values)) @ by_row
            return totals, rows.pull_back(found, by_row)

        totals, slope = np.zeros(()), np.zeros(())
        for own_totals, own_slope in likelihood.map_shares(parameters, of_block):
            totals, slope = totals + own_totals, slope + own_slope
        return totals, slope, kept
