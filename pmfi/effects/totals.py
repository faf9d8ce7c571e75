"""Weighted totals of row functions, and their linearisation: the sandwich of every estimator.

With V a function of a row and the parameters, S the score and bars for means over a unit's points,
a unit contributes V̄ + G I⁻¹ S̄ to the total of V. I is the observed information, and
G = Σ w [∂V/∂η + V (S − S̄)ᵀ] counts the parameters' effect through V and through the weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.nuisance import (
    Nuisance,
    Predictions,
    Quantity,
    Source,
)
from pmfi.graph.jet import Jet, value_of
from pmfi.imputation.groups import Grouped
from pmfi.imputation.likelihood import Block, Likelihood
from pmfi.imputation.scores import Scores, room_for_scores

_KEPT_BYTES = 40e6  # A round budget, which holds a survival curve's values in 25,000 rows.


class Summed(NamedTuple):
    """What a row function may give to `total` in place of lines: their sums under any weights."""

    under: Callable[[Array], Array]


RowFunction = Callable[[Columns, Predictions], Any]


class Statistic(NamedTuple):
    """A row function, and the step from its totals to estimates and their Jacobian."""

    function: RowFunction
    finish: Callable[[Array], tuple[Array, Array]]


class Target(Protocol):
    """Something to estimate. Every built-in estimator and a user's own meet this contract."""

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """State the row function, after using `total` for any equation that must be solved."""


def total(
    likelihood: Likelihood, parameters: Array, weights: Array, function: RowFunction
) -> Array:
    """The function's totals under the fractional weights and these unit weights."""
    nuisance = Nuisance(likelihood.problem.joint, parameters)

    @np.errstate(all="ignore")
    def of_block(block: Block, fractional: Array) -> Array:
        by_row = block.runs.spread(weights[block.units]) * fractional
        dead = None if by_row.all() else by_row == 0
        values = function(block.columns, nuisance.predict(block.stored))
        if isinstance(values, Summed):
            return values.under(by_row)
        return as_lines(values, len(by_row), dead) @ by_row

    return sum(likelihood.map_shares(parameters, of_block), np.zeros(()))


def as_lines(values: Sequence[Quantity], size: int, dead: Array | None) -> Array:
    """A row function's values as one array, with zeros in the dead rows."""
    lines = np.empty((len(values), size))
    for line, value in zip(lines, values, strict=True):
        line[:] = value_of(value)
    if dead is not None:
        lines[:, dead] = 0.0
    return lines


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


def linearise(
    likelihood: Likelihood, parameters: Array, function: RowFunction | None
) -> Linearisation:
    """One pass over the rows. Without a function, only the scores are found."""
    if isinstance(likelihood, Grouped):
        return _over_groups(likelihood, parameters, function)
    return _over_units(likelihood, parameters, function, room_for_scores(likelihood.problem))


def _over_units(
    likelihood: Likelihood, parameters: Array, function: RowFunction | None, scores: Array | None
) -> Linearisation:
    """It fills `scores`, indexed (parameter, unit), if there is room to hold them."""
    nuisance, weights = Nuisance(likelihood.problem.joint, parameters), likelihood.problem.weights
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
        predictions, sources = nuisance.differentiable(block.stored, runs, dead)
        found = function(block.columns, predictions)
        values = as_lines(found, len(by_row), dead)
        means, direct = runs.gather(values * fractional), _pulled_back(found, sources, by_row, dead)
        if not len(runs.counts):
            return block.units, shares, means, direct, direct
        values -= runs.spread(means)
        values *= by_row
        return block.units, shares, means, direct + block.rows.pull_back(density, values).T, direct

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
    likelihood: Grouped, parameters: Array, function: RowFunction | None
) -> Linearisation:
    """The same with random effects, whose weights depend on the scores of a whole group."""
    copies = likelihood.copies(parameters)
    by_copy = np.empty((len(copies.problem.weights), len(parameters))).T
    found = _over_units(copies, parameters, function, by_copy)
    scores, moves = likelihood.over_nodes(by_copy, parameters)
    means, slope = found.means[:, : scores.shape[1]], found.slope
    if function is not None:
        means, spread = likelihood.over_nodes(found.means, parameters)
        spread *= likelihood.by_group(likelihood.problem.weights)
        slope = slope + np.tensordot(spread, moves, ((1, 2), (1, 2)))
    shares = likelihood.point_weights(found.fractional_weights, parameters)
    held = Scores(likelihood, parameters, scores)
    return Linearisation(means, held, found.totals, slope, found.direct, shares)


def direct_slope(
    likelihood: Likelihood, parameters: Array, function: RowFunction
) -> tuple[Array, Array, dict[int, Array]]:
    """The function's totals and their derivatives in the parameters, with the weights held.

    Its values follow, by the place of their block, for as many blocks as take little memory.
    """
    nuisance, weights = Nuisance(likelihood.problem.joint, parameters), likelihood.problem.weights
    kept: dict[int, Array] = {}

    @np.errstate(all="ignore")
    def of_block(block: Block, fractional: Array) -> tuple[Array, Array]:
        by_row = block.runs.spread(weights[block.units]) * fractional
        dead = None if by_row.all() else by_row == 0
        predictions, sources = nuisance.differentiable(block.stored, block.runs, dead)
        found = function(block.columns, predictions)
        values = as_lines(found, len(by_row), None)
        if values.nbytes * (block.place + 1) <= _KEPT_BYTES:
            kept[block.place] = values
        totals = (values if dead is None else np.where(dead, 0.0, values)) @ by_row
        return totals, _pulled_back(found, sources, by_row, dead)

    totals, slope = np.zeros(()), np.zeros(())
    for own_totals, own_slope in likelihood.map_shares(parameters, of_block):
        totals, slope = totals + own_totals, slope + own_slope
    return totals, slope, kept


def _pulled_back(
    found: Sequence[Quantity], sources: list[Source], weights: Array, dead: Array | None
) -> Array:
    slope = np.zeros((len(found), sources[0].rows.scatter.shape[0]))
    for key, (rows, source) in enumerate(sources):
        used = {k: x.first[key] for k, x in enumerate(found) if type(x) is Jet and key in x.first}
        if used:
            tangents = as_lines([*used.values()], len(weights), dead)
            slope[[*used]] += rows.pull_back(source, tangents * weights).T
    return slope
