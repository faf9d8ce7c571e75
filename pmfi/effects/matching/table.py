"""Matching in one completed table: the arms' means, and what each unit adds to them.

With m(e) an arm's mean outcome at the propensity e, and K a unit's use as a match, that arm's total
is the outcomes of its own matched units, plus m(e) for each matched unit of the other arm, plus
Σ K (Y − m(e)). The squares of these terms give the variance of Abadie and Imbens (2006). K is on
average the odds of the other arm, so the last sum has a slope in the propensity's parameters, and
that gives their (2016) term for estimating those.
"""

from dataclasses import dataclass
from math import isqrt
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.matching.neighbours import Donors, Windows, places_on_line
from pmfi.effects.matching.options import SEEKING, Matching
from pmfi.errors import DataError

_TINY = 1e-12  # Keeps a propensity that has rounded to 0 or 1 from giving an infinite slope.


class Sets(NamedTuple):
    """The positions of one arm's `seekers`, and their `windows` among the other arm's `donors`."""

    seekers: Array
    donors: Array
    windows: Windows


@dataclass(frozen=True)
class MatchedTable:
    """The matched `sets` of a table, by the arm of their donors."""

    arms: Array
    propensity: Array
    places: Array
    sets: dict[int, Sets]

    @classmethod
    def of(
        cls, matching: Matching, estimand: str, arms: Array, propensity: Array, cells: Array
    ) -> "MatchedTable":
        """Match each unit of an estimand's population, within its cell."""
        scores = propensity
        if matching.distance == "logit":
            # Scaled to lie within one of each other, as propensities do.
            scores = 0.5 + logit(propensity.clip(_TINY, 1 - _TINY)) / (2 * logit(1 - _TINY / 2))
        places, sets = places_on_line(scores, cells), {}
        reach = matching.caliper * scores.std(ddof=1) if matching.caliper else np.inf
        order = np.argsort(places, kind="stable")
        for arm in SEEKING[estimand]:
            seekers, donors = order[arms[order] == arm], order[arms[order] != arm]
            windows = Donors(places[donors]).nearest(places[seekers], matching.ratio, reach)
            if not windows.counts.any():
                raise DataError(
                    "No unit has a match. Widen the caliper, or match exactly on fewer columns."
                )
            sets[TREATED - arm] = Sets(seekers, donors, windows)
        return cls(arms, propensity, places, sets)

    @property
    def matched(self) -> Array:
        """Which units looked for a match and found one."""
        found = np.zeros(len(self.arms), dtype=bool)
        for seekers, _, windows in self.sets.values():
            found[seekers] = windows.counts > 0
        return found

    @property
    def unmatched(self) -> Array:
        """In each arm, how many units looked for a match and found none."""
        found = np.zeros(2)
        for arm, item in self.sets.items():
            found[TREATED - arm] = np.sum(item.windows.counts == 0)
        return found

    @property
    def weights(self) -> Array:
        """Each unit's weight in its arm's mean: one if it is matched, plus its use as a match."""
        found = 1.0 * self.matched
        for _, donors, windows in self.sets.values():
            found[donors] += windows.uses(windows.counts > 0)
        return found

    def estimate(self, outcome: Array) -> tuple[Array, Array, Array]:
        """The arms' means, each unit's part in them, and its slope in the log of the propensity.

        The last two are indexed (arm, unit).
        """
        matched, centre = self.matched, outcome.mean()
        outcome, size = outcome - centre, matched.sum()
        parts = np.array([matched * outcome * (self.arms == arm) for arm in (CONTROL, TREATED)])
        means, slopes = parts.sum(axis=1), np.zeros_like(parts)
        for arm, (seekers, donors, windows) in self.sets.items():
            means[arm] += windows.means(outcome[donors]).sum()
            expected, noise, moving = self._split(self.sets[arm], outcome[donors])
            parts[arm, seekers] += expected * matched[seekers]
            parts[arm, donors] += noise
            odds = (1 if arm == CONTROL else -1) / np.maximum(1 - self.propensity[donors], _TINY)
            slopes[arm, donors] = moving * odds
        means /= size
        return means + centre, (parts - means[:, None] * matched) / size, slopes / size

    def _split(self, sets: Sets, outcome: Array) -> tuple[Array, Array, Array]:
        """The seekers' m(e), the donors' K (Y − m(e)), and the part of that which moves with e."""
        seekers, donors, windows = sets
        line, both = Donors(self.places[donors]), len(self.sets) > 1
        # The root of the size makes both the noise and the bias of a running mean vanish.
        width = isqrt(len(donors)) + 1
        around = line.nearest(line.places, width)
        residuals = outcome - around.means(outcome)
        expected = line.nearest(self.places[seekers], width).means(outcome)
        # Matches at a unit's own propensity are copies of it, and tell m(e) with no smoothing.
        exact = windows.level & (windows.counts > 1)
        uses = windows.uses(~exact)
        noise = residuals * _adjust_uses(uses, around.counts, both)
        if (alone := around.counts == 1).any():
            # The only donor of a cell has no residual there, so it takes one from all the cells.
            order = np.argsort(self.propensity[donors], kind="stable")
            pooled = Donors(self.propensity[donors][order])
            others = pooled.nearest(self.propensity[donors][alone], width).means(outcome[order])
            noise[alone] = (outcome[alone] - others) * _adjust_uses(uses[alone], None, both)
        if exact.any():
            copies = line.nearest(line.places, 1)
            expected[exact] = windows.means(outcome)[exact]
            scaled = _adjust_uses(windows.uses(exact), copies.counts, both)
            noise += (outcome - copies.means(outcome)) * scaled
        return expected, noise, uses * residuals


def _adjust_uses(uses: Array, counts: Array | None, both: bool) -> Array:
    """K, adjusted for a residual from a mean of `counts` units of which the donor is one.

    That mean takes up some of the donor's noise, and hands a part of it on to the seekers' m(e).
    Where `both` arms seek, the donor's own outcome loses that part again. None is an outside mean.
    """
    handed_on = 0.0 if both else uses / (1 if counts is None else counts)
    kept = 1.0 if counts is None else 1 - 1 / np.maximum(counts, 2)
    return np.sqrt(np.maximum(uses**2 - handed_on, 0.0) / kept)
