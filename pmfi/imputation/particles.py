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
    space: "MissingValues", start: "Combinations", rng: np.random.Generator
) -> "Combinations":
    """Latin hypercube draws, column by column, for units that have one cell each in `start`.

    A column's own model is exact for each draw. What its observed children say is taken once for
    each unit, at typical values of the other gaps.
    """
    counts = np.where(space.extent(start.units)[1], space.most, 2 * space.most)
    owner, factors = np.repeat(np.arange(len(counts)), counts), space.problem.joint.factors
    cells, typical = start.take(owner), np.array([[axis.typical] for axis in space.axes])
    guess = np.where(np.isnan(start.values), typical, start.values)
    for k, axis in enumerate(space.axes):
        lacking = np.isnan(start.values[k])
        if not lacking.any() or (len(axis.options) == 1 and not axis.domain.discrete):
            continue
        options = np.nan_to_num(axis.options + (axis.widths - 1) // 2, nan=axis.typical)
        drawn, sizes = np.flatnonzero(lacking[owner]), counts[lacking]
        known = cells.values[:, drawn]
        known = np.where(np.isnan(known), guess[:, owner[drawn]], known)
        logs = _own(space, factors[axis.name], options, cells.units[drawn], known)
        ahead = _children(space, axis.name, options, start.units[lacking], guess[:, lacking])
        logs += np.repeat(_TEMPERING * ahead + np.log(axis.widths)[:, None], sizes, axis=1)
        shares = np.exp(logs - logs.max(axis=0).clip(-1e300)) + 1e-300
        shares = shares * ((1 - _FLAT) / shares.sum(axis=0)) + _FLAT / len(options)
        firsts = np.cumsum(sizes) - sizes
        order = np.argsort(owner[drawn] + rng.random(len(drawn))) - np.repeat(firsts, sizes)
        uniforms = (order + np.repeat(rng.random(len(sizes)), sizes)) / np.repeat(sizes, sizes)
        below = np.cumsum(shares, axis=0)[:-1]
        picks = (below <= uniforms).sum(axis=0)
        cells.values[k, drawn], cells.widths[k, drawn] = axis.options[picks], axis.widths[picks]
        cells.log_base[drawn] += np.log(axis.widths[picks] / shares[picks, np.arange(len(drawn))])
        guess[k, lacking] = options[
            (np.add.reduceat(below, firsts, axis=1) < sizes / 2).sum(axis=0)
        ]
    return cells._replace(log_base=cells.log_base - np.log(counts)[owner])


def _rows(space: "MissingValues", factors: list[Factor], units: Array, values: Array) -> Columns:
    """What these factors read, for units with `values` indexed (axis, row)."""
    filled = {axis.name: line for axis, line in zip(space.axes, values, strict=True)}
    read = {name for factor in factors for name in (factor.column, *factor.parents)}
    return {x: filled[x] if x in filled else space.problem.columns[x][units] for x in read}


def _over_options(
    space: "MissingValues", name: str, options: Array, factors: list[Factor], rows: Columns
) -> list[Array]:
    """Each factor's log-density with the column at each option, indexed (option, row)."""
    size = len(rows[name])
    tiled = {key: np.tile(line, len(options)) for key, line in rows.items()}
    inputs = space.problem.joint.inputs(tiled | {name: np.repeat(options, size)})
    found = (item.density(inputs, space.parameters, len(options) * size) for item in factors)
    return [np.where(np.isfinite(logs), logs, -np.inf).reshape(-1, size) for logs in found]


def _own(
    space: "MissingValues", factor: Factor, options: Array, units: Array, values: Array
) -> Array:
    found, binned = np.empty((len(options), len(units))), factor.distribution == "Empirical"
    step = BLOCK_ROWS // (1 if binned else len(options)) + 1
    for part in (slice(start, start + step) for start in range(0, len(units), step)):
        rows = _rows(space, [factor], units[part], values[:, part])
        if binned:
            # This density takes all the options in one call, and finds its normaliser only once.
            inputs = space.problem.joint.inputs(rows) | {factor.column: options[:, None]}
            found[:, part] = factor.density(inputs, space.parameters, found[:, part].shape)
        else:
            [found[:, part]] = _over_options(space, factor.column, options, [factor], rows)
    return found


def _children(
    space: "MissingValues", name: str, options: Array, units: Array, values: Array
) -> Array:
    problem, found = space.problem, np.zeros((len(options), len(units)))
    lacked = {key: rows[units] for key, rows in problem.missing.items()}
    children = [
        factor
        for factor in problem.joint.factors.values()
        if name in factor.parents and not np.all(lacked.get(factor.column, False))
    ]
    step = BLOCK_ROWS // len(options) + 1
    for start in range(0, len(units) if children else 0, step):
        part = slice(start, start + step)
        rows = _rows(space, children, units[part], values[:, part])
        each = _over_options(space, name, options, children, rows)
        for factor, logs in zip(children, each, strict=True):
            if factor.column in lacked:
                logs[:, lacked[factor.column][part]] = 0.0
            found[:, part] += logs
    return found
