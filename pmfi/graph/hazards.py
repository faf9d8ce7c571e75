"""The distribution of how a follow-up ends, given its time, under cause-specific hazards.

Each cause has a cumulative hazard just before the time and just after it. A row's probability is
that of reaching its time, and then of its own cause acting there. Tied times need no approximation.
"""

from typing import Any, NamedTuple

import numpy as np
from pytensor import shared
from pytensor.tensor.random.op import RandomVariable

from pmfi.arrays import Array
from pmfi.graph.autodiff.jet import Jet, value_of
from pmfi.graph.compat import pm
from pmfi.graph.compile.operations import RowOperation, chain_derivatives


class HazardStep(NamedTuple):
    """One cause's cumulative hazard at a row's time.

    It rises from `before` × exp(`level`) to `after` × exp(`level` + `rise`), where those two are 0
    or 1. `code` is the cause's status, or NaN at a time when it takes everyone who is left.
    """

    code: Any
    before: Any
    after: Any
    level: Any
    rise: Any


@np.errstate(all="ignore")
def _log_chance(status: Array, code: Array, before: Array, after: Array, *moving: Any) -> Any:
    level, rise = map(value_of, moving)
    own, passed = status == code, (code > 0) & ((status == 0) | (status > code))
    size = np.exp(level)
    reached, jump = before * size, size * (after * np.expm1(rise) + (after - before))
    result = np.where(own, np.log(-np.expm1(-jump)), -jump * passed) - reached
    if not any(type(item) is Jet for item in moving):
        return result
    odds, end = np.where(own, 1 / np.expm1(jump), 0.0), reached + jump
    slope, bend = odds - passed, -odds * (1 + odds)
    slopes = slope * jump - reached, slope * end
    bends = {
        (0, 0): slopes[0] + bend * jump**2,
        (0, 1): slopes[1] + bend * jump * end,
        (1, 1): slopes[1] + bend * end**2,
    }
    return chain_derivatives(result, np.array(slopes), bends, moving)


class _LogChance(RowOperation):
    kernel = staticmethod(_log_chance)


class Place(RowOperation):
    """Each row's place in a table that has a column for each stratum and each of some times."""

    @staticmethod
    def kernel(time: Array, stratum: Array, times: Array) -> Array:
        """The places."""
        return np.searchsorted(times[:-1], time) + len(times) * stratum


class Lookup(RowOperation):
    """A line's entry at each row's `Place`."""

    @staticmethod
    def kernel(places: Array, line: Array) -> Array:
        """The entries."""
        return line[places.astype(np.intp)]


class HazardsRV(RandomVariable):
    """A status, whose parameters are the parts of a `HazardStep` for each cause."""

    name = "hazards"
    signature = "()" + ",()" * (len(HazardStep._fields) - 1) + "->()"
    dtype = "float64"
    _print_name = ("Hazards", "\\operatorname{Hazards}")

    @classmethod
    def rng_fn(cls, *arguments: Any) -> Array:
        """NaN, since a time that is given leaves nothing to draw. Graphviz needs the shape."""
        return np.full(arguments[-1], np.nan)


class _HazardsDensity(pm.Continuous):
    rv_op = HazardsRV()

    def logp(value: Any, *parts: Any) -> Any:
        size = len(HazardStep._fields)
        terms = [_LogChance()(value, *parts[k : k + size]) for k in range(0, len(parts), size)]
        return sum(terms[1:], terms[0])


def status_variable(name: str, steps: list[HazardStep], size: Any) -> Any:
    """Add a status to the present model."""
    parts = [part for step in steps for part in step]
    operation = HazardsRV(signature=",".join(["()"] * len(parts)) + "->()")
    node = operation.make_node(shared(np.random.default_rng(0)), size, *parts)
    return pm.modelcontext(None).register_rv(node.outputs[1], name)
