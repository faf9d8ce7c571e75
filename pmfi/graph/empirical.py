"""A distribution on a column's own values, tilted by predictors. It assumes no shape.

The values lie in bins. Bin b has the probability mass_b × exp(Σ_s tilt_s × score_sb), normalised.
A `table` has one column for each bin, and these lines: the value that stands for the bin, the
bin's upper edge, its log mass, and its `SCORES` scores. Unused bins come last and have no mass.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pmfi.arrays import Array
from pmfi.graph.autodiff.jet import Jet, value_of
from pmfi.graph.compat import pm
from pmfi.graph.compile.operations import RowOperation, chain_derivatives

SCORES = 5  # One for each linear predictor of the empirical family.
_PAIRS = list(combinations_with_replacement(range(SCORES), 2))
_DISTINCT_SHARE = 0.8  # With more distinct rows, copying their results costs what it saves.
_ROWS_AT_ONCE = 4096  # Their exponentials stay in the CPU's cache.


def _drop_unused_bins(table: Array) -> Array:
    table = table.reshape(table.shape[-2:])
    return table[:, np.isfinite(table[2])]


def _lines(tilts: Any, size: int) -> Array:
    """A line of ones and then the tilts, indexed (line, row)."""
    lines = np.empty((1 + SCORES, size))
    for line, tilt in zip(lines, (1.0, *tilts), strict=True):
        line[:] = tilt
    return lines


def _moments(table: Array, lines: Array, functions: Array) -> Array:
    """The log of the normaliser and then the means of `functions`, indexed (line, row).

    The functions are indexed (function, bin). A unit's points often have the same tilts, and a run
    of such rows needs only one set of exponentials.
    """
    size = lines.shape[1]
    is_new = np.r_[True, (lines[1:, 1:] != lines[1:, :-1]).any(axis=0)]
    if np.count_nonzero(is_new) >= _DISTINCT_SHARE * size:
        return _moments_of_each(table, lines, functions)
    found = _moments_of_each(table, np.take(lines, np.flatnonzero(is_new), axis=1), functions)
    return np.take(found, np.cumsum(is_new) - 1, axis=1)


def _moments_of_each(table: Array, lines: Array, functions: Array) -> Array:
    size = lines.shape[1]
    summed = np.vstack([np.ones(table.shape[1]), functions])
    found = np.empty((len(summed), size))
    for start in range(0, size, _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        logits = table[2:].T @ lines[:, part]
        top = logits.max(axis=0)
        logits -= top
        sums = summed @ np.exp(logits, out=logits)
        found[0, part] = np.log(sums[0]) + top
        np.divide(sums[1:], sums[0], out=found[1:, part])
    return found


def _log_density(value: Array, table: Array, *tilts: Any) -> Any:
    """An exponential family's derivatives are its scores' moments, which one product gives."""
    table = _drop_unused_bins(table)
    size = max(np.shape(value_of(item))[-1] for item in (value, *tilts))
    lines, scores = _lines(map(value_of, tilts), size), table[3:]
    # With so few edges, counting those below a value is several times as fast as a search.
    bins = np.less.outer(table[1, :-1], value).sum(axis=0, dtype=np.int16).astype(np.intp)
    own = np.take(table[2:], bins, axis=1)
    if np.ndim(value) == 2:  # Each of some values, in every row.
        return own[..., 0].T @ lines - _moments(table, lines, scores[:0])
    logits = np.einsum("ij,ij->j", np.broadcast_to(own, lines.shape), lines)
    jets = [tilt for tilt in tilts if type(tilt) is Jet]
    if not jets:
        return logits - _moments(table, lines, scores[:0])[0]
    pairs = [] if jets[0].second is None else _PAIRS
    products = [scores[i] * scores[j] for i, j in pairs]
    found = _moments(table, lines, np.array([*scores, *products]))
    means, squares = found[1 : 1 + SCORES], found[1 + SCORES :]
    bends = {(i, j): means[i] * means[j] - squares[k] for k, (i, j) in enumerate(pairs)}
    return chain_derivatives(logits - found[0], own[1:] - means, bends, tilts)


class _LogMass(RowOperation):
    kernel = staticmethod(_log_density)


class EmpiricalRV(RandomVariable):
    """Draws the value that stands for a bin."""

    name = "empirical"
    signature = "(k,b)" + ",()" * SCORES + "->()"
    dtype = "float64"
    _print_name = ("Empirical", "\\operatorname{Empirical}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, table: Array, *arguments: Any) -> Array:
        """Random values, of the shape that the last argument gives, or else of the tilts."""
        table, (*tilts, shape) = _drop_unused_bins(table), arguments
        shape = np.broadcast_shapes(*map(np.shape, tilts)) if shape is None else shape
        flat = [np.broadcast_to(tilt, shape).ravel() for tilt in tilts]
        logits = table[2:].T @ _lines(flat, len(flat[0]))
        return table[0, np.argmax(logits + rng.gumbel(size=logits.shape), axis=0)].reshape(shape)


class Empirical(pm.Continuous):
    """`Empirical(name, table, *tilts)`. The density of a value is the probability of its bin."""

    rv_op = EmpiricalRV()

    @classmethod
    def dist(cls, table: Any, *tilts: Any, **options: Any) -> Any:
        """The distribution, outside any model."""
        return super().dist([table, *tilts], **options)

    def logp(value: Any, table: Any, *tilts: Any) -> Any:
        """The log probability of each value's bin."""
        return _LogMass()(value, table, *tilts)
