"""Each cause's baseline hazard at every time, given the fitted relative hazards.

As in a Cox model, it has a jump at each time and no assumed shape. The jump is that of Kalbfleisch
and Prentice, with tied rows at their mean relative hazard. Without confounders that gives the
Kaplan-Meier curve.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmfi.arrays import Array
from pmfi.data.follow_up import at_risk, outlasts

SUMS = 4
_ALL = 1 - 1e-9  # A share of those at risk that is everyone, but for rounding.
_SERIES = 1e-5  # Below this share, a series is more exact than the formula.


def sums(
    cause: int, kinds: Array, places: Array, relative: Array, weights: Array, size: int
) -> Array:
    """By place: the weight that a cause ends, and the relative hazard of those, of all who leave
    and of the leavers who outlast it."""
    own, weighted = kinds == cause, weights * relative
    lines = weights * own, weighted * own, weighted, weighted * outlasts(kinds, cause)
    return np.array([np.bincount(places, line, size) for line in lines])


@dataclass(frozen=True)
class BaselineHazard:
    """A cause's jumps, indexed (stratum, time), and their derivatives in a row's weight.

    Those are for its event itself, and for its relative hazard among the events and those at risk.
    """

    cause: int
    jumps: Array
    slopes: Array

    @classmethod
    def of(cls, cause: int, totals: Array) -> "BaselineHazard":
        """The baseline from `sums`, indexed (sum, stratum, time)."""
        ended, own, leaving, later = totals
        exposed = at_risk(leaving) - leaving + later + own
        usable = (exposed > 0) & (ended > 0)
        exposed = np.where(usable, exposed, np.inf)
        share = (own / exposed).clip(0, _ALL)
        large = share.clip(_SERIES)
        factor = np.where(share > _SERIES, -np.log1p(-large) / large, 1 + share / 2)
        bend = np.where(share > _SERIES, (1 / (1 - large) - factor) / large, 0.5)
        each = ended / exposed**2
        slopes = np.array([factor / exposed, bend * each, -(factor + share * bend) * each])
        return cls(cause, factor * ended / exposed, np.where(share < _ALL, slopes, 0.0))

    @cached_property
    def cumulative(self) -> Array:
        """The hazard before each time, and then in all."""
        return _accumulate(self.jumps)

    @cached_property
    def _exposure(self) -> Array:
        return _accumulate(self.slopes[2])

    def influence(
        self, gradient: Array, edges: Array, strata: Array, places: Array, kinds: Array
    ) -> tuple[Array, Array]:
        """What rows add through the baseline: by themselves, and for each of their relative hazard.

        `gradient` is in the hazard of each stratum and cell. Cell k has the times from the place
        `edges[k]` to before `edges[k + 1]`.
        """
        padded = np.pad(gradient, ((0, 0), (0, 1)))
        whole = _accumulate(gradient * np.diff(self._exposure[:, edges]))
        cell = np.searchsorted(edges[1:], places, side="right")
        here, own = padded[strata, cell], kinds == self.cause
        through = self._exposure[strata, places + (own | outlasts(kinds, self.cause))]
        relative = whole[strata, cell] + here * (through - self._exposure[strata, edges[cell]])
        here = here * own
        by_event, by_relative = self.slopes[:2, strata, places]
        return here * by_event, relative + here * by_relative


def _accumulate(lines: Array) -> Array:
    return np.pad(np.cumsum(lines, axis=1), ((0, 0), (1, 0)))
