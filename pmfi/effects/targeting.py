"""Targeted maximum likelihood (van der Laan and Rubin, 2006), with a weighted logistic update.

The outcome and its mean μ are scaled to the outcome's observed range. In each arm and subgroup,

    μ* = expit(logit μ + ε),  where  Σ weight × (Y − μ*) = 0,

and the estimate is Σ member × μ* / Σ member, which cannot leave that range. To stack ε's equation
in the sandwich, a row adds gain × weight × (Y − μ*) to the numerator. Those terms sum to zero, and
the gain is Σ member × ∂μ*/∂ε over Σ weight × ∂μ*/∂ε.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from pmfi.arrays import Array
from pmfi.effects.joint_rows import Quantity
from pmfi.graph.autodiff.jet import Jet, value_of

TMLE = "tmle"
# A mean is kept this share of the range from each end, as in R's tmle. Where the outcome's average
# is itself near an end, as for a rare event or a long tail, the second share of its distance holds.
_MARGIN, _MARGIN_OF_AVERAGE = 0.0005, 0.01
# ε is solved on a grid of logits, to about 1e-6. The stacked term then takes a last Newton step.
_GRID = 4096
# The gain is near one if the propensities are right. It collapses where one vast weight drives the
# other rows to an end of the range, and the standard error would then collapse with it.
_LEAST_GAIN = 0.5
_FURTHEST = 50.0  # Logits. An update of this size puts every mean at an end of the range.
_ROUNDING = 1e-12  # Of the range.


@dataclass(frozen=True)
class OutcomeRange:
    """The ends of an outcome's values, and the share of the range that a mean keeps from each."""

    low: float
    high: float
    margin: float

    @classmethod
    def of(cls, values: Array) -> "OutcomeRange":
        """That of some observed values."""
        low, high, average = float(values.min()), float(values.max()), float(values.mean())
        if low == high:
            return cls(low, low + 1.0, _MARGIN)
        nearest = min(average - low, high - average) / (high - low)
        return cls(low, high, min(_MARGIN, _MARGIN_OF_AVERAGE * nearest))

    def scale(self, values: Array) -> Array:
        """Values as shares of the range."""
        return (values - self.low) / (self.high - self.low)

    def bound(self, means: Array) -> Array:
        """Means as shares of the range, within the margins."""
        return np.clip(self.scale(means), self.margin, 1 - self.margin)

    @property
    def grid(self) -> Array:
        """Even steps over the logits that a mean can have."""
        return np.linspace(logit(self.margin), -logit(self.margin), _GRID)


class Update(NamedTuple):
    """An arm's `shift` ε and its `gain`, each of which is one number or one for each row."""

    outcome_range: OutcomeRange
    shift: Array | float
    gain: Array | float

    def apply(self, mean: Quantity) -> Quantity:
        """The updated mean, with the derivatives of any jet."""
        limits, value = self.outcome_range, value_of(mean)
        before = limits.bound(value)
        after = expit(logit(before) + self.shift)
        updated = limits.low + (limits.high - limits.low) * after
        if type(mean) is not Jet:
            return updated
        is_free = before == limits.scale(value)
        slope = np.where(is_free, after * (1 - after) / (before * (1 - before)), 0.0)
        return mean.map(lambda tangent: slope * tangent, updated)


def tabulate(limits: OutcomeRange, outcome: Array, mean: Array, masses: Sequence[Array]) -> Array:
    """Some rows' sums at each logit of the grid, indexed (line, logit).

    `masses` are the rows' weights in the arm and their shares in the population. The lines are
    those two, and weight × Y. A row is split between its two nearest logits.
    """
    first, second = limits.grid[:2]
    place = np.nan_to_num((logit(limits.bound(mean)) - first) / (second - first))
    below = place.astype(np.intp).clip(0, _GRID - 2)
    share = place - below
    lines = [*masses, masses[0] * limits.scale(outcome)]
    return np.array(
        [
            np.bincount(below, line * (1 - share), _GRID)
            + np.bincount(below + 1, line * share, _GRID)
            for line in lines
        ]
    )


def solve_update(limits: OutcomeRange, sums: Array) -> tuple[float, float]:
    """The shift and the gain, from the sums of `tabulate` over all the rows."""
    (weights, members, outcomes), logits = sums, limits.grid
    if not np.isfinite(sums).all():
        return np.nan, np.nan
    if not weights.sum() > 0:
        return 0.0, 0.0  # A subgroup that lacks the arm keeps its predictions, as for AIPW.

    def score(shift: float) -> float:
        return outcomes.sum() - weights @ expit(logits + shift)

    # There is no root if the weighted outcomes are all at one end, as in an arm without events.
    if not _ROUNDING < (share := outcomes.sum() / weights.sum()) < 1 - _ROUNDING:
        return np.copysign(np.inf, share - 0.5), 0.0
    shift = brentq(score, -_FURTHEST, _FURTHEST)
    slopes = expit(logits + shift) * expit(-logits - shift)
    return shift, max(float(members @ slopes / (weights @ slopes)), _LEAST_GAIN)
