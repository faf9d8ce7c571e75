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
from pmfi.graph.jet import Jet, value_of
from pmfi.graph.joint import Joint
from pmfi.graph.rows import Rows
from pmfi.imputation.likelihood import Block, Likelihood, without

_SINGLE_PRECISION_FROM = 200_000  # Units. Halves the memory, and moves a variance by about 1e-7.


class Predictions(NamedTuple):
    """What the model says of each row: arrays, or jets keyed 0 (propensity), 1 and 2 (means)."""

    propensity: Any
    complement: Any
    control: Any
    treated: Any


RowFunction = Callable[[Columns, Predictions], Sequence[Any]]


class Statistic(NamedTuple):
    """A row function, and the step from its totals to estimates and their Jacobian."""

    function: RowFunction
    finish: Callable[[Array], tuple[Array, Array]]


class Target(Protocol):
    """Something to estimate. Every built-in estimator and a user's own meet this contract."""

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """State the row function, after using `total` for any equation that must be solved."""


def log_propensity(joint: Joint, columns: Columns, parameters: Array) -> Array:
    """Each row's log probability of treatment."""
    size = len(columns[joint.treatment])
    inputs = joint.inputs(columns | {joint.treatment: np.ones(size)})
    return joint.factors[joint.treatment].density(inputs, parameters, size)


def predict(joint: Joint, columns: Columns, parameters: Array) -> Predictions:
    """The propensity and each arm's outcome mean, in coded units. A mean may be None."""
    size = len(columns[joint.treatment])
    arms = [joint.inputs(columns | {joint.treatment: np.full(size, arm)}) for arm in (0.0, 1.0)]
    logs = log_propensity(joint, columns, parameters)
    mean = joint.outcome_mean
    control, treated = (mean and mean(inputs, parameters, size) for inputs in arms)
    return Predictions(np.exp(logs), -np.expm1(logs), control, treated)


def total(
    likelihood: Likelihood, parameters: Array, weights: Array, function: RowFunction
) -> Array:
    """The function's totals under the fractional weights and these unit weights."""
    found: Any = 0.0
    for block, fractional in likelihood.shares(parameters):
        by_row = block.runs.spread(weights[block.units]) * fractional
        dead = None if by_row.all() else by_row == 0
        with np.errstate(all="ignore"):
            values = function(
                block.columns, predict(likelihood.problem.joint, block.columns, parameters)
            )
            found = found + as_lines(values, len(by_row), dead) @ by_row
    return found


def as_lines(values: Sequence[Any], size: int, dead: Array | None) -> Array:
    """A row function's values as one array, with zeros in the dead rows."""
    lines = np.empty((len(values), size))
    for line, value in zip(lines, values, strict=True):
        line[:] = value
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
    joint, weights = likelihood.problem.joint, likelihood.problem.weights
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
            predictions, sources = _differentiable(joint, block, parameters, dead)
            found = function(block.columns, predictions)
            values = as_lines([value_of(item) for item in found], len(by_row), dead)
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


def direct_slope(
    likelihood: Likelihood, parameters: Array, function: RowFunction
) -> tuple[Array, Array]:
    """The function's totals and their derivatives in the parameters, with the weights held."""
    joint, weights = likelihood.problem.joint, likelihood.problem.weights
    totals: Any = 0.0
    slope: Any = 0.0
    for block, fractional in likelihood.shares(parameters):
        by_row = block.runs.spread(weights[block.units]) * fractional
        dead = None if by_row.all() else by_row == 0
        with np.errstate(all="ignore"):
            predictions, sources = _differentiable(joint, block, parameters, dead)
            found = function(block.columns, predictions)
            totals += as_lines([value_of(item) for item in found], len(by_row), dead) @ by_row
            slope += _pulled_back(found, sources, by_row, dead)
    return totals, slope


def _pulled_back(
    found: Sequence[Any], sources: list[tuple[Rows, Jet]], weights: Array, dead: Array | None
) -> Array:
    slope = np.zeros((len(found), sources[0][0].scatter.shape[0]))
    for key, (rows, source) in enumerate(sources):
        used = [k for k, item in enumerate(found) if type(item) is Jet and key in item.first]
        if used:
            tangents = as_lines([found[k].first[key] for k in used], len(weights), dead)
            slope[used] += rows.pull_back(source, tangents * weights).T
    return slope


def _differentiable(
    joint: Joint, block: Block, parameters: Array, dead: Array | None
) -> tuple[Predictions, list[tuple[Rows, Jet]]]:
    """The predictions as jets of themselves, and each one's own derivative in the parameters."""
    columns, size = block.columns, block.rows.size
    wanted = [(joint.factors[joint.treatment].density, 1.0)]
    if joint.outcome_mean is not None:
        wanted += [(joint.outcome_mean, 0.0), (joint.outcome_mean, 1.0)]
    sources = []
    for expression, arm in wanted:
        rows = Rows(
            [expression],
            joint.inputs(columns | {joint.treatment: np.full(size, arm)}),
            size,
            block.runs,
        )
        sources.append((rows, without(rows.evaluate(parameters, 1)[0], dead)))
    rows, logs = sources[0]
    propensity = np.exp(logs.value)
    sources[0] = rows, logs.map(lambda tangent: tangent * propensity, propensity)
    means = [Jet(item.value, {key: 1.0}) for key, (_, item) in enumerate(sources[1:], 1)]
    control, treated = means or (None, None)
    complement = Jet(-np.expm1(logs.value), {0: -1.0})
    return Predictions(Jet(propensity, {0: 1.0}), complement, control, treated), sources
