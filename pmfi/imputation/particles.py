"""Sample all of a unit's discrete missing values at once, from near their posterior."""

from functools import cache
from math import gcd

import numpy as np

from pmfi.arrays import Array, Columns, take_rows
from pmfi.graph.autodiff.repeated import by_row, repeat_columns
from pmfi.graph.autodiff.runs import Runs
from pmfi.graph.joint import Factor
from pmfi.imputation.likelihood import BLOCK_ROWS
from pmfi.imputation.missing_values import Axis, Combinations, MissingValues
from pmfi.imputation.support import ranges

# A proposal trusts what it foresees this far, and is this much flat, so no weight grows large.
_TEMPERING, _FLAT = 0.8, 0.02
_FLAT_IF_UNSEEN = 0.5  # Times a category's missing share. No weight then grows by more than twice.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread more evenly than those of any other number.
_FORESEEN_ROWS = 4 * BLOCK_ROWS  # Units × options at once. Most of their columns are kept by unit.
_MARGIN = 1e-12  # Keeps rounding from picking a first or last option that is impossible.


def draw_particles(
    missing_values: MissingValues, start: Combinations, rng: np.random.Generator
) -> Combinations:
    """Evenly spread draws, column by column, for units that have one combination each in `start`.

    A column's own model is exact for each draw. What its observed children say is taken once for
    each unit, at typical values of the other gaps. With one gap, that is the posterior itself.
    """
    counts, gaps = missing_values.draws_of(start.units), np.isnan(start.values)
    owner, firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    combinations, factors = start.take(owner), missing_values.problem.joint.factors
    halves = np.where(np.arange(len(owner)) - firsts[owner] < counts[owner] // 2, 1, -1)
    guess = np.where(gaps, np.array([[axis.typical] for axis in missing_values.axes]), start.values)
    several, earlier = gaps.sum(axis=0) > 1, np.zeros(len(counts), dtype=np.intp)
    for k, axis in enumerate(missing_values.axes):
        lacking = np.flatnonzero(gaps[k])
        if not len(lacking) or (len(axis.options) == 1 and not axis.domain.discrete):
            continue
        options = np.nan_to_num(axis.options + (axis.widths - 1) // 2, nan=axis.typical)
        sizes = counts[lacking]
        drawn = ranges(firsts[lacking], sizes)
        # Until some column has been drawn, all of a unit's draws have the same proposal.
        distinct: Array = np.where(earlier[lacking] > 0, sizes, 1)
        leads = ranges(firsts[lacking], distinct)
        known = combinations.values[:, leads]
        known = np.where(np.isnan(known), guess[:, owner[leads]], known)
        logs = _own(missing_values, factors[axis.name], options, combinations.units[leads], known)
        ahead = _children(
            missing_values, axis.name, options, start.units[lacking], guess[:, lacking]
        )
        ahead *= np.where(several[lacking], _TEMPERING, 1.0)
        logs += np.repeat(ahead + np.log(axis.widths)[:, None], distinct, axis=1)
        shares = np.exp(logs - logs.max(axis=0).clip(-1e300)) + 1e-300
        inexact = several[owner[leads]] | (not missing_values.finite)
        flat = np.where(inexact, _flat_share(missing_values, axis), 0.0)
        shares = shares * ((1 - flat) / shares.sum(axis=0)) + flat / len(options)
        below, lead = np.cumsum(shares[:-1], axis=0), np.searchsorted(leads, drawn, "right") - 1
        picks = (below[:, lead] <= _lattice(sizes // 2, earlier[lacking], rng)).sum(axis=0)
        combinations.values[k, drawn] = axis.options[picks]
        combinations.widths[k, drawn] = axis.widths[picks]
        combinations.log_base[drawn] += np.log(axis.widths[picks] / shares[picks, lead])
        totals = np.add.reduceat(below, np.cumsum(distinct) - distinct, axis=1)
        guess[k, lacking] = options[(totals < distinct / 2).sum(axis=0)]
        earlier[lacking] += 1
    log_base = combinations.log_base - np.log(counts)[owner]
    return combinations._replace(log_base=log_base, halves=halves.astype(np.int8))


def _flat_share(missing_values: MissingValues, axis: Axis) -> float:
    """How much of a column's proposal is spread evenly over its options.

    Each level of a category has coefficients of its own. If the column is mostly missing, a few
    heavy draws of a rare level would outweigh its seen rows and set them. Many light ones do not.
    """
    if not missing_values.finite or axis.domain.values:
        return _FLAT
    return max(_FLAT, _FLAT_IF_UNSEEN * missing_values.problem.missing[axis.name].mean())


def _lattice(sizes: Array, dimensions: Array, rng: np.random.Generator) -> Array:
    """One coordinate of two randomly shifted lattices for each unit, with `sizes` points each.

    Point i of m is frac(shift + i g / m), folded at one half so that the points pair off about the
    median (the baker's transform of Hickernell, 2002). The step g depends on the dimension.
    """
    span = dimensions.max() + 1
    kinds, which = np.unique(sizes * span + dimensions, return_inverse=True)
    steps = np.array([_step(*divmod(kind, int(span))) for kind in kinds.tolist()])[which]
    each = np.repeat(sizes, 2)
    places = ranges(np.zeros_like(each), each) * np.repeat(steps / sizes, 2 * sizes)
    uniforms = (places + np.repeat(rng.random(len(each)), each)) % 1.0
    return (1 - np.abs(2 * uniforms - 1)).clip(_MARGIN, 1 - _MARGIN)


@cache
def _step(size: int, dimension: int) -> int:
    """The step that visits every point, and is nearest to a multiple of the golden ratio."""
    wanted = size * (dimension * _GOLDEN % 1)
    steps = [step for step in range(1, size + 1) if gcd(step, size) == 1]
    return min(steps, key=lambda step: abs(step - wanted))


def _rows(
    missing_values: MissingValues, factors: list[Factor], units: Array, values: Array
) -> Columns:
    """What these factors read, for units with `values` indexed (axis, row)."""
    read = {name for factor in factors for name in (factor.column, *factor.parents)}
    return missing_values.fill(read, units, values)


def _over_options(
    missing_values: MissingValues, name: str, options: Array, factors: list[Factor], rows: Columns
) -> list[Array]:
    """Each factor's log-density with the column at each option, indexed (option, row)."""
    size = len(rows[name])
    runs = Runs(0, np.full(size, len(options)))
    columns = repeat_columns({key: by_row(line) for key, line in rows.items()}, runs)
    inputs = missing_values.problem.joint.inputs(columns | {name: np.tile(options, size)})
    found = (item.density(inputs, missing_values.parameters, runs.rows) for item in factors)
    return [np.where(np.isfinite(logs), logs, -np.inf).reshape(size, -1).T for logs in found]


def _own(
    missing_values: MissingValues, factor: Factor, options: Array, units: Array, values: Array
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
    missing_values: MissingValues, name: str, options: Array, units: Array, values: Array
) -> Array:
    problem, found = missing_values.problem, np.zeros((len(options), len(units)))
    lacked = take_rows(problem.missing, units)
    children = [
        factor
        for factor in problem.joint.factors.values()
        if name in factor.parents and not np.all(lacked.get(factor.column, False))
    ]
    step = _FORESEEN_ROWS // len(options) + 1
    for start in range(0, len(units) if children else 0, step):
        part = slice(start, start + step)
        rows = _rows(missing_values, children, units[part], values[:, part])
        each = _over_options(missing_values, name, options, children, rows)
        for factor, logs in zip(children, each, strict=True):
            if factor.column in lacked:
                logs[:, lacked[factor.column][part]] = 0.0
            found[:, part] += logs
    return found
