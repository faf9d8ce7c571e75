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
from pmfi.imputation.likelihood import Likelihood

_SINGLE_PRECISION_FROM = 200_000  # Units. Halves the memory, and moves a variance by about 1e-7.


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
    nuisance, found = Nuisance(likelihood.problem.joint, parameters), np.zeros(())
    for block, fractional in likelihood.shares(parameters):
        by_row = block.runs.spread(weights[block.units]) * fractional
        dead = None if by_row.all() else by_row == 0
        with np.errstate(all="ignore"):
            values = function(block.columns, nuisance.predict(block.columns))
            if isinstance(values, Summed):
                found = found + values.under(by_row)
            else:
                found = found + as_lines(values, len(by_row), dead) @ by_row
    return found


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
    scores: Array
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
    nuisance, weights = Nuisance(likelihood.problem.joint, parameters), likelihood.problem.weights
    precision = np.float32 if len(weights) >= _SINGLE_PRECISION_FROM else np.float64
    # Units are written in scattered order, so each one's numbers lie together.
    scores, shares = np.empty((len(weights), len(parameters)), precision).T, []
    means, slope, totals = np.zeros((0, len(weights))), np.zeros((0, len(parameters))), np.zeros(0)
    direct = slope
    for block, density, fractional, _, dead in likelihood.weighed(parameters, 1):
        scores.T[block.units] = block.rows.unit_scores(density, fractional).T
        shares.append(fractional[block.runs.complete :])
        if function is None:
            continue
        by_unit = weights[block.units]
        by_row = block.runs.spread(by_unit)
        if not by_unit.all():
            dead = by_row * fractional == 0
        with np.errstate(all="ignore"):
            predictions, sources = nuisance.differentiable(block.columns, block.runs, dead)
            found = function(block.columns, predictions)
            values = as_lines(found, len(by_row), dead)
            unit_means = block.runs.gather(values * fractional)
            if not len(means):
                means = np.empty((len(weights), len(values))).T
                slope, totals = np.zeros((len(values), len(parameters))), np.zeros(len(values))
                direct = slope.copy()
            means.T[block.units] = unit_means.T
            totals += unit_means @ by_unit
            direct += _pulled_back(found, sources, by_row * fractional, dead)
            if len(block.runs.counts):
                values -= block.runs.spread(unit_means)
                values *= by_row * fractional
                slope += block.rows.pull_back(density, values).T
    return Linearisation(means, scores, totals, slope + direct, direct, np.concatenate(shares))


def _over_groups(
    likelihood: Grouped, parameters: Array, function: RowFunction | None
) -> Linearisation:
    """The same with random effects, whose weights depend on the scores of a whole group."""
    found = linearise(likelihood.copies(parameters), parameters, function)
    scores, moves = likelihood.over_nodes(found.scores, parameters)
    means, slope = found.means[:, : scores.shape[1]], found.slope
    if function is not None:
        means, spread = likelihood.over_nodes(found.means, parameters)
        spread *= likelihood.by_group(likelihood.problem.weights)
        slope = slope + np.tensordot(spread, moves, ((1, 2), (1, 2)))
    shares = likelihood.point_weights(found.fractional_weights, parameters)
    return Linearisation(means, scores, found.totals, slope, found.direct, shares)


def direct_slope(
    likelihood: Likelihood, parameters: Array, function: RowFunction
) -> tuple[Array, Array]:
    """The function's totals and their derivatives in the parameters, with the weights held."""
    nuisance, weights = Nuisance(likelihood.problem.joint, parameters), likelihood.problem.weights
    totals, slope = np.zeros(()), np.zeros(())
    for block, fractional in likelihood.shares(parameters):
        by_row = block.runs.spread(weights[block.units]) * fractional
        dead = None if by_row.all() else by_row == 0
        with np.errstate(all="ignore"):
            predictions, sources = nuisance.differentiable(block.columns, block.runs, dead)
            found = function(block.columns, predictions)
            totals = totals + as_lines(found, len(by_row), dead) @ by_row
            slope = slope + _pulled_back(found, sources, by_row, dead)
    return totals, slope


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
