"""The baselines of a formula's proportional hazards, one for each way that follow-up can end.

A flexible baseline's logarithm is a broken line in that of the cause's Kaplan-Meier cumulative
hazard. That curve has the heaps and gaps of the times, so a few slopes are enough, and as in a Cox
model only the order of the times matters.
"""

from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.follow_up import CENSORED, at_risk, outlasts
from pmfi.data.table import Table

# A slope from this many events is good to about a fifth. Beyond so many, the curve hardly changes.
_EVENTS_EACH, _MOST_SLOPES = 25, 6
_INSTANT = 1e-6  # Of a time. A Weibull's chance of so short an interval is its density's multiple.
FIXED_LINES = 5  # Of a table, before those of the slopes.


class Cause(NamedTuple):
    """A way for follow-up to end, with its baseline's number of slopes in each stratum."""

    code: int
    label: Hashable
    slopes: tuple[int, ...]
    weibull: bool

    def name_slopes(self) -> Iterator[str]:
        """A label for each slope, in each stratum."""
        for arm, count in enumerate(self.slopes):
            for k in range(1, count + 1):
                name = "shape" if self.weibull else f"baseline slope {k}"
                yield f"{name} in arm {arm}" if len(self.slopes) > 1 else name


class Hazards(NamedTuple):
    """What a graph needs to know of a time to an event. `strata` is the treatment, or None."""

    time: str
    strata: str | None
    weibull: bool
    causes: tuple[Cause, ...] = ()

    @property
    def other_causes(self) -> list[Hashable]:
        """The names of the causes but the event."""
        return [cause.label if cause.code else "censoring" for cause in self.causes[1:]]


class Baseline(NamedTuple):
    """A cause in one table, where it ends `events` rows. A Weibull's times are in units of `scale`.

    `lines` have a column for each stratum and distinct time. They are the parts of a `Step` at
    zero parameters, and then what each slope adds to its `level` and its `rise`.
    """

    cause: Cause
    lines: Array
    events: int
    scale: float


def baselines(table: Table, status: str, hazards: Hazards) -> tuple[Array, list[Baseline]]:
    """The distinct times, and each cause that tells something: the event first, censoring last."""
    times, places = np.unique(table[hazards.time].values, return_inverse=True)
    kinds, labels = table[status].values, table[status].levels or ()
    strata = [np.ones(len(table), dtype=bool)]
    if hazards.strata is not None:
        arms = table[hazards.strata]
        strata = [(arms.values == k) | arms.missing for k in range(len(arms.levels or ()))]
    found = []
    for code in (*range(1, len(labels)), CENSORED):
        own, weibull = kinds == code, hazards.weibull and code != CENSORED
        scale = float(times[places].sum() / max(own.sum(), 1)) or 1.0
        parts = []
        for rows in strata:
            events, later, leaving = (
                np.bincount(places[rows & x], minlength=len(times))
                for x in (own, outlasts(kinds, code), rows)
            )
            exposed = at_risk(leaving) - leaving + later + events
            if weibull:
                parts.append(_weibull_lines(times / scale, events))
            else:
                parts.append(_flexible_lines(events, exposed))
        if not (ended := sum(part.events for part in parts)):
            continue
        counts = [len(part.slopes) // 2 for part in parts]
        slopes = np.zeros((2 * sum(counts), len(parts), len(times)))
        for k, (part, end) in enumerate(zip(parts, 2 * np.cumsum(counts), strict=True)):
            slopes[end - len(part.slopes) : end, k] = part.slopes
        fixed = np.hstack([part.fixed for part in parts])
        fixed[0] *= code
        lines = np.vstack([fixed, slopes.reshape(len(slopes), fixed.shape[1])])
        found.append(Baseline(Cause(code, labels[code], (*counts,), weibull), lines, ended, scale))
    return times, found


class _Stratum(NamedTuple):
    fixed: Array
    slopes: Array
    events: int


def _lines(before: Array, after: Array, certain: Array) -> Array:
    """The fixed lines, from a cumulative hazard on either side of each time."""
    end = np.log(np.where(after > 0, after, 1.0))
    start = np.where(before > 0, np.log(np.where(before > 0, before, 1.0)), end)
    return np.array([np.where(certain, np.nan, 1.0), before > 0, after > 0, start, end - start])


def _weibull_lines(times: Array, events: Array) -> _Stratum:
    # An event at time zero is one before half the first other time.
    first = times[times > 0].min(initial=2.0 if times[-1] == 0 else np.inf) / 2
    after = np.where(times > 0, times * (1 + _INSTANT), first * (events > 0))
    fixed = _lines(times, after, np.zeros(len(times), dtype=bool))
    return _Stratum(fixed, fixed[3:], int(events.sum()))


def _flexible_lines(events: Array, exposed: Array) -> _Stratum:
    certain = (events > 0) & (events == exposed)
    events = np.where(certain, 0, events)
    after = np.cumsum(-np.log1p(-events / np.maximum(exposed, 1)))
    fixed = _lines(np.r_[0.0, after[:-1]], after, certain)
    start, end = fixed[3], fixed[3] + fixed[4]
    marks = np.repeat(end, events)
    slopes: list[Array] = []
    if (count := min(len(marks) // _EVENTS_EACH, _MOST_SLOPES)) and marks[0] < marks[-1]:
        knots = np.unique(marks[np.arange(1, count) * len(marks) // count])
        knots = np.r_[-np.inf, knots[(marks[0] < knots) & (knots < marks[-1])], np.inf]
        for low, high in pairwise(knots):
            first, last = start.clip(low, high), end.clip(low, high)
            slopes += [first - marks.clip(low, high).mean(), last - first]
    return _Stratum(fixed, np.reshape(slopes, (-1, len(events))), len(marks))
