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
from pmfi.graph.compat import pm
from pmfi.graph.jet import Jet, value_of
from pmfi.graph.operations import RowOperation, chained

SCORES = 5  # One for each linear predictor of the empirical family.
_PAIRS = list(combinations_with_replacement(range(SCORES), 2))


def _used(table: Array) -> Array:
    table = table.reshape(table.shape[-2:])
    return table[:, np.isfinite(table[2])]


def _logits(table: Array, tilts: Any, size: int) -> Array:
    """Log probabilities up to a constant, indexed (bin, row), with a maximum of zero."""
    lines = np.ones((1 + SCORES, size))
    for line, tilt in zip(lines[1:], tilts, strict=True):
        line[:] = tilt
    logits = table[2:].T @ lines
    logits -= logits.max(axis=0)
    return logits


def _log_density(value: Array, table: Array, *tilts: Any) -> Any:
    """An exponential family's derivatives are its scores' moments, which one product gives."""
    table, size = _used(table), max(np.shape(value_of(item))[-1] for item in (value, *tilts))
    logits = _logits(table, map(value_of, tilts), size)
    # With so few edges, counting those below a value is several times as fast as a search.
    bins = np.less.outer(table[1, :-1], value).sum(axis=0, dtype=np.int16).astype(np.intp)
    own = logits[bins, np.arange(size)]
    shares = np.exp(logits, out=logits)
    totals = shares.sum(axis=0)
    result = own - np.log(totals)
    jets = [tilt for tilt in tilts if type(tilt) is Jet]
    if not jets:
        return result
    scores = table[3:]
    means = scores @ shares / totals
    slopes, bends = np.take(scores, bins, axis=1) - means, {}
    if jets[0].second is not None:
        products = np.array([scores[i] * scores[j] for i, j in _PAIRS]) @ shares / totals
        bends = {(i, j): means[i] * means[j] - products[k] for k, (i, j) in enumerate(_PAIRS)}
    return chained(result, slopes, bends, tilts)


class _LogDensity(RowOperation):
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
        table, (*tilts, shape) = _used(table), arguments
        shape = np.broadcast_shapes(*map(np.shape, tilts)) if shape is None else shape
        flat = [np.broadcast_to(tilt, shape).ravel() for tilt in tilts]
        logits = _logits(table, flat, len(flat[0]))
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
        return _LogDensity()(value, table, *tilts)
