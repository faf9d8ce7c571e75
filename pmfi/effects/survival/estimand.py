"""What is asked of a time to an event: a measure, its horizons and the cells of time to those."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import CENSORED, EVENT, FollowUp, as_recorded
from pmfi.effects.arm_means import ArmMeans

NAMES = ("ipw", "hajek", "aipw", "regression")
# Cells with equal numbers of rows, and further ones so that none is long. Twice as many move an
# estimate by under a hundredth of its standard error.
_EVEN_CELLS, _SHORT_CELLS = 24, 8
FEW_AT_RISK = 10  # The customary number below which a curve is not shown.
_WELL_FOLLOWED = 0.2  # A round share of an arm that is still followed at the default time.
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8])
_HEAP = 0.05  # A time at which this share of the rows ends is the study's own, and is not rounded.


@dataclass(frozen=True)
class SurvivalEstimand(ArmMeans):
    """A `measure` at some `horizons`. For a hazard ratio, an arm's mean is its ratio.

    `modelled` are the causes with relative hazards, and `shaped` those with a cumulative hazard of
    their own. `counted` are the table's columns in its rows with weight and a follow-up.
    """

    _: KW_ONLY
    follow_up: FollowUp
    measure: str
    horizons: tuple[float, ...]
    modelled: frozenset[int]
    shaped: frozenset[int]
    counted: Columns

    @property
    def times(self) -> tuple[Hashable, ...]:
        """The labels along the axis of time."""
        return self.horizons

    @cached_property
    def unshaped(self) -> list[int]:
        """The causes whose baselines are estimated at every time."""
        return sorted({*self.modelled, CENSORED} - self.shaped)

    def by_arm(self, cause: int) -> bool:
        """Whether a cause has a baseline for each arm, as censoring does if it has no model."""
        return self.follow_up.by_arm or cause not in self.modelled

    def choose_baselines(self, cause: int, arms: Array | int, strata: Array) -> Array:
        """Which of a cause's baselines serves rows in these arms and strata."""
        return arms * len(self.follow_up.strata) + strata if self.by_arm(cause) else strata

    @cached_property
    def _ends(self) -> Array:
        times = np.sort(self.counted[self.follow_up.time])
        if len(distinct := np.unique(times)) > _EVEN_CELLS:
            distinct = times[np.arange(1, _EVEN_CELLS) * len(times) // _EVEN_CELLS]
        even = np.linspace(0, times[-1], (_EVEN_CELLS if self.shaped else _SHORT_CELLS) + 1)
        return np.unique(np.r_[distinct, even[1:]])

    def ends(self, horizon: float) -> Array:
        """The ends of the cells up to a horizon, which depend on no other horizon."""
        horizon = float(as_recorded(horizon, self.follow_up.times))
        return np.r_[self._ends[self._ends < horizon], horizon]

    def ties(self, group: int) -> Array:
        """A subgroup's number of events at each time. A row that may be in it counts."""
        rows = self.follow_up.kinds(self.counted) == EVENT
        if self.by is not None and self.subgroups:
            values = self.by(self.counted)
            rows &= (values == [*self.subgroups.values()][group]) | np.isnan(values)
        places = np.searchsorted(self.follow_up.times, self.counted[self.follow_up.time][rows])
        return np.bincount(places, minlength=len(self.follow_up.times))


def last_supported(arms: list[Array], times: Array, share: float = 0.0) -> float:
    """The last time at which each arm has this share of its rows at risk, and more than a few."""
    each = (np.sort(times[rows]) for rows in arms)
    return float(min(x[-min(max(FEW_AT_RISK, int(share * len(x))), -(-len(x) // 2))] for x in each))


def default_time(arms: list[Array], times: Array) -> float:
    """A round time that each arm's follow-up supports well."""
    last = last_supported(arms, times, _WELL_FOLLOWED) or float(times.max())
    if not last or np.mean(times == last) >= _HEAP:
        return last
    choices = [float(f"{x}e{int(np.floor(np.log10(last)))}") for x in _ROUND]
    return max((x for x in choices if x <= last), default=last)
