"""A time to an event: the time of follow-up, and the status that says how it ended."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from pmfi.arrays import Array, Columns
from pmfi.data.coding import Column, find_level, first_rows, natural_one, same_level
from pmfi.data.table import Table
from pmfi.errors import DataError, listing

# A status column's codes. Competing events follow. To the graph, a blank row's is `UNKNOWN`.
UNKNOWN, CENSORED, EVENT = -1, 0, 1
_TIED = 1.5e-8  # Of the mean time, as in R's survival: closer times differ only by rounding.
# A status is taken to have no times if nine in ten lack one, and it has a tenth of the rows.
_NEARLY_ALL, _MANY = 0.9, 0.1
_NO_EVENT = ("0", "0.0", "no", "n", "false", "none", "censored", "alive", "living", "lost")
_MOST_KINDS = 8  # A round number. A column with more values is not a status.


def code_follow_up(
    time: Column, status: Column, event: Hashable, censored: object, index: pd.Index
) -> tuple[Column, Column, list[str]]:
    """The time and the coded status, with notes. `censored` is a level or a list of them."""
    time, notes = time.as_numbers(), []
    if time.bounds is not None:
        raise DataError(
            f"The time {time.name!r} has values such as '>5'. Write the number alone, and mark "
            f"the row as censored in {status.name!r}."
        )
    times = merge_ties(time.values)
    if moved := np.sum(~time.missing & (times != time.values)):
        notes.append(f"{moved:,} values of {time.name!r} are tied with others but for rounding.")
    time = replace(time, values=times)
    if (negative := time.values < 0).any():
        raise DataError(
            f"The time {time.name!r} is negative in {first_rows(index, negative)}. Correct these "
            "values, or leave the rows out."
        )
    status = status.as_levels()
    levels = list(status.levels or ())
    if len(levels) > _MOST_KINDS:
        raise DataError(
            f"The status {status.name!r} has {len(levels)} values. It must say how follow-up "
            "ended, as in Surv(time, status): check that the two columns are not swapped."
        )
    if event is None and censored is None and levels == [1, 2]:
        event = 2
        notes.append(f"As in R, {status.name!r} is 2 for the event and 1 if censored.")
    first, lost = _roles(status.name, levels, event, censored)
    kinds = [first, *(k for k in range(len(levels)) if k != first and k not in lost)]
    codes = np.r_[np.full(len(levels), float(CENSORED)), np.nan]
    codes[kinds] = EVENT + np.arange(len(kinds))
    labels = levels[lost[0]] if len(lost) == 1 else "censored", *(levels[k] for k in kinds)
    status = Column(
        status.name, codes[np.nan_to_num(status.values, nan=-1).astype(np.intp)], labels
    )
    _refuse_blanks_by_status(time, status)
    if not (status.values[~time.missing] == EVENT).any():
        raise DataError(f"No row with a time has {status.name!r} = {levels[first]!r}. Check it.")
    return time, status, notes


def merge_ties(times: Array) -> Array:
    """The times, with each run that differs only by rounding set to its most frequent value."""
    seen = ~np.isnan(times)
    # Zero outvotes any time beside it, so that rounding leaves none negative.
    distinct, places, counts = np.unique(
        np.r_[times[seen], 0.0], return_inverse=True, return_counts=True
    )
    counts[places[-1]] += len(times)
    runs = np.cumsum(np.diff(distinct, prepend=-np.inf) > _TIED * np.abs(times[seen]).mean()) - 1
    order = np.lexsort((-counts, runs))
    usual = distinct[order[np.searchsorted(runs, np.arange(runs[-1] + 1))]]
    found = times.copy()
    found[seen] = usual[runs[places[:-1]]]
    return found


def as_recorded(at: Array | float, times: Array) -> Array:
    """Each of `at`, or the last of the distinct, ordered `times` that is it but for rounding."""
    # A time that was stored in single precision is off by up to four times the tolerance for ties.
    slack = 4 * _TIED * np.asarray(at)
    last = times[(np.searchsorted(times, at + slack, "right") - 1).clip(0)]
    return np.where(np.abs(last - at) <= slack, last, at)


def _refuse_blanks_by_status(time: Column, status: Column) -> None:
    """Raise if a blank plainly says how follow-up ended, and so is not missing at random."""
    for code, label in enumerate(status.levels or ()):
        own = status.values == code
        others = ~own & ~status.missing
        if own.mean() < _MANY or not others.any() or time.missing[others].mean() > 0.5:
            continue
        if time.missing[own].mean() >= _NEARLY_ALL:
            raise DataError(
                f"{time.name!r} is blank in {time.missing[own].sum():,} of the {own.sum():,} rows "
                f"with {status.name!r} = {label!r}, and in few others. Every row needs the time "
                "at which its follow-up ended, whether or not it had an event. Fill these in."
            )
    lone = status.missing & ~time.missing
    if lone.mean() >= _MANY and not (status.values == CENSORED).any():
        raise DataError(
            f"{status.name!r} is blank in {lone.sum():,} rows that have a time, and no row is "
            "censored. If a blank means no event, give those rows a status that means censored."
        )


def _roles(
    name: str, levels: Sequence[Hashable], event: Hashable, censored: object
) -> tuple[int, list[int]]:
    """The place of the event among the levels, and the places of those that mean censored."""
    place, lost = partial(find_level, name, levels), None
    if censored is Ellipsis:
        lost = [k for k in range(len(levels)) if k != place(event)]
    elif censored is not None:
        lost = [place(x) for x in (censored if isinstance(censored, list | tuple) else [censored])]
    left = [k for k in range(len(levels)) if k not in (lost or ())]
    is_negative = len(levels) == 1 and str(levels[0]).casefold() in _NO_EVENT
    if event is None and (not left or is_negative):
        raise DataError(
            f"There are no events: the status {name!r} is {listing(levels)} in every row. Check "
            "it, or if that is the event, name it with event= (--event)."
        )
    if event is None and len(left) == 1:
        event = levels[left[0]]
    if event is None and lost is None:
        event = natural_one(levels)
    if event is None:
        raise DataError(
            f"The status {name!r} has the values {listing(levels)}. Name the event with event= "
            "(--event) and the censored rows' value with censored= (--censored). Any other is a "
            "competing event."
        )
    first = place(event)
    if lost is None:
        lost = [k for k in left if k != first and (len(levels) == 2 or same_level(levels[k], 0))]
        if not lost and len(levels) > 2:
            raise DataError(
                f"Name the value of {name!r} that means censored with censored= (--censored): "
                f"{listing(levels)}. Any other is a competing event. If none is, pass censored=[]."
            )
    if first in lost:
        raise DataError(f"{event!r} is both event= and censored=. Name two different values.")
    return first, lost


def outlasts(kinds: Array, cause: int) -> Array:
    """Which rows are still followed just after a cause has acted at their own time.

    At one time the event comes first, then each competing event, and censoring last.
    """
    return (cause != CENSORED) & ((kinds == CENSORED) | (kinds > cause))


def at_risk(leaving: Array) -> Array:
    """From the weight that leaves at each time along the last axis, what is there just before."""
    return np.cumsum(leaving[..., ::-1], axis=-1)[..., ::-1]


@dataclass(frozen=True)
class Strata:
    """The combinations of some complete columns' `levels`. Without columns there is one."""

    columns: tuple[str, ...] = ()
    levels: tuple[tuple[Hashable, ...], ...] = ()

    @classmethod
    def of(cls, table: Table, names: Sequence[str]) -> "Strata":
        """Those of these columns."""
        return cls((*names,), tuple(table[name].levels or () for name in names))

    def __len__(self) -> int:
        return prod(map(len, self.levels))

    @property
    def labels(self) -> list[str]:
        """Each stratum in words."""
        return [
            ", ".join(f"{name} = {x}" for name, x in zip(self.columns, levels, strict=True))
            for levels in product(*self.levels)
        ]

    def find(self, columns: Columns) -> Array:
        """Each row's stratum. Without columns it has the length one, and broadcasts."""
        codes = np.zeros(1, dtype=np.intp)
        for name, levels in zip(self.columns, self.levels, strict=True):
            codes = codes * len(levels) + columns[name].astype(np.intp)
        return codes


@dataclass(frozen=True)
class FollowUp:
    """How estimators read a time to an event. `kinds` gives the codes of rows' statuses.

    `times` are the distinct ones, in order, and in any named `unit`. Each of the `strata` has
    baselines of its own, and if `by_arm` so has each arm within it.
    """

    time: str
    kinds: Callable[[Columns], Array]
    labels: tuple[Hashable, ...]
    times: Array
    by_arm: bool
    strata: Strata = Strata()
    unit: str | None = None
