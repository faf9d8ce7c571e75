"""The baselines of a formula's proportional hazards, one for each way that follow-up can end.

A flexible baseline's logarithm is a broken line in that of the cause's Kaplan-Meier cumulative
hazard. That curve has the heaps and gaps of the times, so a few slopes are enough, and as in a Cox
model only the order of the times matters.

Each stratum has its own curve. The slopes turn a curve of all its rows into that of one row, which
is much the same task in each stratum. So those with few events share their slopes, by arm.
"""

from collections.abc import Hashable, Iterator
from itertools import pairwise, product
from math import ceil
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.follow_up import CENSORED, Strata, at_risk, outlasts
from pmfi.data.table import Table
from pmfi.errors import OptionError
from pmfi.limits import Limits

# A slope from this many events is good to about a fifth. Beyond so many, the curve hardly changes.
_EVENTS_EACH, _MOST_SLOPES = 25, 6
# In each arm, so many strata with this many events have slopes of their own. More would add little.
_OWN_EVENTS, _MOST_OWN = 100, 6
# For a stratum at one time: the lines of three causes, with a copy. An estimator's sums are fewer.
_BYTES_EACH = 2 * 3 * 8
_INSTANT = 1e-6  # Of a time. A Weibull's chance of so short an interval is its density's multiple.
FIXED_LINES = 5  # Of a table, before those of the slopes.


class Cause(NamedTuple):
    """A way for follow-up to end, with the labels of its baselines' `slopes`.

    A Weibull has one for each baseline.
    """

    code: int
    label: Hashable
    slopes: tuple[str, ...]
    weibull: bool


class Hazards(NamedTuple):
    """What a graph needs to know of a time to an event.

    `arms` is the treatment if each arm has its own baselines, and `strata` are other such columns.
    """

    time: str
    arms: str | None
    strata: tuple[str, ...]
    weibull: bool
    causes: tuple[Cause, ...] = ()

    @property
    def other_causes(self) -> list[Hashable]:
        """The names of the causes but the event."""
        return [cause.label if cause.code else "censoring" for cause in self.causes[1:]]


class Baseline(NamedTuple):
    """A cause in one table, where it ends `events` rows. A Weibull's times are in units of `scale`.

    `lines` have a column for each arm, stratum and distinct time. They are the parts of a `Step`
    at zero parameters, and then what each slope adds to its `level` and its `rise`.
    """

    cause: Cause
    lines: Array
    events: int
    scale: float


def require_room_for_baselines(table: Table, hazards: Hazards, limits: Limits) -> None:
    """Raise unless the strata's tables are within the limit on memory."""
    strata = len(Strata.of(table, hazards.strata))
    times = len(np.unique(table[hazards.time].values))
    arms = len(table[hazards.arms].levels or ()) if hazards.arms else 1
    slopes = strata if hazards.weibull else _MOST_SLOPES * min(strata, _MOST_OWN + 1)
    needed = _BYTES_EACH * (FIXED_LINES + 2 * arms * slopes) * arms * strata * times / 1e9
    if needed > limits.gigabytes:
        raise OptionError(
            f"Baselines for {strata:,} strata at {times:,} distinct times need about {needed:.2g} "
            f"GB, and the limit is {limits.gigabytes:g}. Round the times, merge strata, or pass "
            f"limits=pmfi.Limits(gigabytes={ceil(needed)})."
        )


class _Curve(NamedTuple):
    """One baseline's fixed lines, with the `marks` of its events: their log cumulative hazards."""

    fixed: Array
    marks: Array


def baselines(table: Table, status: str, hazards: Hazards) -> tuple[Array, list[Baseline]]:
    """The distinct times, and each cause that tells something: the event first, censoring last."""
    times, places = np.unique(table[hazards.time].values, return_inverse=True)
    kinds, labels = table[status].values, table[status].levels or ()
    arms, strata = [np.ones(len(table), dtype=bool)], Strata.of(table, hazards.strata)
    if hazards.arms is not None:
        column = table[hazards.arms]
        arms = [(column.values == k) | column.missing for k in range(len(column.levels or ()))]
    stratum, found = strata.find(table.values), []
    for code in (*range(1, len(labels)), CENSORED):
        own, weibull = kinds == code, hazards.weibull and code != CENSORED
        scale = float(times[places].sum() / max(own.sum(), 1)) or 1.0
        curves = []
        for in_arm, k in product(arms, range(len(strata))):
            rows = in_arm & (stratum == k)
            events, later, leaving = (
                np.bincount(places[rows & x], minlength=len(times))
                for x in (own, outlasts(kinds, code), rows)
            )
            if weibull:
                curves.append(_weibull_curve(times / scale, events))
            else:
                curves.append(_flexible_curve(events, at_risk(leaving) - leaving + later + events))
        if not (ended := sum(len(curve.marks) for curve in curves)):
            continue
        names, slopes = _make_slopes(curves, len(arms), strata, weibull)
        fixed = np.hstack([curve.fixed for curve in curves])
        fixed[0] *= code
        cause = Cause(code, labels[code], (*names,), weibull)
        found.append(Baseline(cause, np.vstack([fixed, *slopes]), ended, scale))
    return times, found


def _make_slopes(
    curves: list[_Curve], arms: int, strata: Strata, weibull: bool
) -> tuple[list[str], list[Array]]:
    """The slopes' labels, and two lines for each. `curves` are by arm, and then by stratum."""
    names, lines, size = [], [], curves[0].fixed.shape[1]
    for arm in range(arms):
        first = arm * len(strata)
        counts = [len(curve.marks) for curve in curves[first : first + len(strata)]]
        for where, members in _share_slopes(counts, strata.labels, weibull).items():
            sharing = [first + k for k in members]
            chosen = [curves[k] for k in sharing]
            pairs = [chosen[0].fixed[3:, None]] if weibull else _break_line(chosen)
            suffix = (f" in arm {arm}" if arms > 1 else "") + (f" where {where}" if where else "")
            for k, pair in enumerate(pairs, 1):
                names.append(("shape" if weibull else f"baseline slope {k}") + suffix)
                whole = np.zeros((2, len(curves), size))
                whole[:, sharing] = pair
                lines.append(whole.reshape(2, -1))
    return names, lines


def _share_slopes(events: list[int], labels: list[str], weibull: bool) -> dict[str, list[int]]:
    """The strata that have each set of slopes, by its label. Those that share have no label."""
    own = list(range(len(events)))
    if not weibull:
        largest = sorted(own, key=lambda k: -events[k])[:_MOST_OWN]
        own = [k for k in own if k in largest and events[k] >= _OWN_EVENTS]
    rest = [k for k in range(len(events)) if k not in own]
    return {labels[k]: [k] for k in own} | ({"": rest} if rest else {})


def _lines(before: Array, after: Array, certain: Array) -> Array:
    """The fixed lines, from a cumulative hazard on either side of each time."""
    end = np.log(np.where(after > 0, after, 1.0))
    start = np.where(before > 0, np.log(np.where(before > 0, before, 1.0)), end)
    return np.array([np.where(certain, np.nan, 1.0), before > 0, after > 0, start, end - start])


def _weibull_curve(times: Array, events: Array) -> _Curve:
    # An event at time zero is one before half the first other time.
    first = times[times > 0].min(initial=2.0 if times[-1] == 0 else np.inf) / 2
    after = np.where(times > 0, times * (1 + _INSTANT), first * (events > 0))
    fixed = _lines(times, after, np.zeros(len(times), dtype=bool))
    return _Curve(fixed, np.repeat(fixed[3] + fixed[4], events))


def _flexible_curve(events: Array, exposed: Array) -> _Curve:
    certain = (events > 0) & (events == exposed)
    events = np.where(certain, 0, events)
    after = np.cumsum(-np.log1p(-events / np.maximum(exposed, 1)))
    fixed = _lines(np.r_[0.0, after[:-1]], after, certain)
    return _Curve(fixed, np.repeat(fixed[3] + fixed[4], events))


def _break_line(curves: list[_Curve]) -> Iterator[Array]:
    """For each slope, what it adds to the level and to the rise, indexed (which, curve, time)."""
    marks = np.sort(np.concatenate([curve.marks for curve in curves]))
    if not (count := min(len(marks) // _EVENTS_EACH, _MOST_SLOPES)) or marks[0] == marks[-1]:
        return
    start = np.array([curve.fixed[3] for curve in curves])
    end = start + [curve.fixed[4] for curve in curves]
    knots = np.unique(marks[np.arange(1, count) * len(marks) // count])
    knots = np.r_[-np.inf, knots[(marks[0] < knots) & (knots < marks[-1])], np.inf]
    for low, high in pairwise(knots):
        first, last = start.clip(low, high), end.clip(low, high)
        yield np.array([first - marks.clip(low, high).mean(), last - first])
