"""Sample all of a unit's discrete missing values at once, from near their posterior."""

from typing import TYPE_CHECKING

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.graph.joint import Factor
from pmfi.imputation.likelihood import BLOCK_ROWS

if TYPE_CHECKING:
    from pmfi.imputation.missing_values import Combinations, MissingValues

# A proposal trusts what it foresees this far, and is this much flat, so no weight grows large.
_TEMPERING, _FLAT = 0.8, 0.02


def particles(
    missing_values: "MissingValues", start: "Combinations", rng: np.random.Generator
) -> "Combinations":
    """Latin hypercube draws, column by column, for units that have one combination each in `start`.

    A column's own model is exact for each draw. What its observed children say is taken once for
    each unit, at typical values of the other gaps.
    """
    counts = np.where(
        missing_values.extent(start.units)[1], missing_values.most, 2 * missing_values.most
    )
    owner, factors = np.repeat(np.arange(len(counts)), counts), missing_values.problem.joint.factors
    combinations, typical = (
        start.take(owner),
        np.array([[axis.typical] for axis in missing_values.axes]),
    )
    guess = np.where(np.isnan(start.values), typical, start.values)
    for k, axis in enumerate(missing_values.axes):
        lacking = np.isnan(start.values[k])
        if not lacking.any() or (len(axis.options) == 1 and not axis.domain.discrete):
            continue
        options = np.nan_to_num(axis.options + (axis.widths - 1) // 2, nan=axis.typical)
        drawn, sizes = np.flatnonzero(lacking[owner]), counts[lacking]
        known = combinations.values[:, drawn]
        known = np.where(np.isnan(known), guess[:, owner[drawn]], known)
        logs = _own(missing_values, factors[axis.name], options, combinations.units[drawn], known)
        ahead = _children(
            missing_values, axis.name, options, start.units[lacking], guess[:, lacking]
        )
        logs += np.repeat(_TEMPERING * ahead + np.log(axis.widths)[:, None], sizes, axis=1)
        shares = np.exp(logs - logs.max(axis=0).clip(-1e300)) + 1e-300
        shares = shares * ((1 - _FLAT) / shares.sum(axis=0)) + _FLAT / len(options)
        firsts = np.cumsum(sizes) - sizes
        order = np.argsort(owner[drawn] + rng.random(len(drawn))) - np.repeat(firsts, sizes)
        uniforms = (order + np.repeat(rng.random(len(sizes)), sizes)) / np.repeat(sizes, sizes)
        below = np.cumsum(shares, axis=0)[:-1]
        picks = (below <= uniforms).sum(axis=0)
        combinations.values[k, drawn], combinations.widths[k, drawn] = (
            axis.options[picks],
            axis.widths[picks],
        )
        combinations.log_base[drawn] += np.log(
            axis.widths[picks] / shares[picks, np.arange(len(drawn))]
        )
        guess[k, lacking] = options[
            (np.add.reduceat(below, firsts, axis=1) < sizes / 2).sum(axis=0)
        ]
    return combinations._replace(log_base=combinations.log_base - np.log(counts)[owner])


def _rows(
    missing_values: "MissingValues", factors: list[Factor], units: Array, values: Array
) -> Columns:
    """What these factors read, for units with `values` indexed (axis, row)."""
    filled = {axis.name: line for axis, line in zip(missing_values.axes, values, strict=True)}
    read = {name for factor in factors for name in (factor.column, *factor.parents)}
    return {x: filled[x] if x in filled else missing_values.problem.columns[x][units] for x in read}


def _over_options(
    missing_values: "MissingValues", name: str, options: Array, factors: list[Factor], rows: Columns
) -> list[Array]:
    """Each factor's log-density with the column at each option, indexed (option, row)."""
    size = len(rows[name])
    tiled = {key: np.tile(line, len(options)) for key, line in rows.items()}
    inputs = missing_values.problem.joint.inputs(tiled | {name: np.repeat(options, size)})
    found = (
        item.density(inputs, missing_values.parameters, len(options) * size) for item in factors
    )
    return [np.where(np.isfinite(logs), logs, -np.inf).reshape(-1, size) for logs in found]


def _own(
    missing_values: "MissingValues", factor: Factor, options: Array, units: Array, values: Array
) -> Array:
    found, binned = np.empty((len(options), len(units))), factor.distribution == "Empirical"
    step = BLOCK_ROWS // (1 if binned else len(options)) + 1
    for part in (slice(start, start + step) for start in range(0, len(units), step)):
        rows = _rows(missing_values, [factor], units[part], values[:, part])
        if binned:
            # This density takes all the options in one call, and finds its normaliser only once.
            inputs = missing_values.problem.joint.inputs(rows) | {factor.column: options[:, None]}
            found[:, part] = factor.density(inputs, missing_values.parameters, found[:, part].shape)
        else:
            [found[:, part]] = _over_options(missing_values, factor.column, options, [factor], rows)
    return found


def _children(
    missing_values: "MissingValues", name: str, options: Array, units: Array, values: Array
) -> Array:
    problem, found = missing_values.problem, np.zeros((len(options), len(units)))
    lacked = {key: rows[units] for key, rows in problem.missing.items()}
    children = [
        factor
        for factor in problem.joint.factors.values()
        if name in factor.parents and not np.all(lacked.get(factor.column, False))
    ]
    step = BLOCK_ROWS // len(options) + 1
    for start in range(0, len(units) if children else 0, step):
        part = slice(start, start + step)
        rows = _rows(missing_values, children, units[part], values[:, part])
        each = _over_options(missing_values, name, options, children, rows)
        for factor, logs in zip(children, each, strict=True):
            if factor.column in lacked:
                logs[:, lacked[factor.column][part]] = 0.0
            found[:, part] += logs
    return found
