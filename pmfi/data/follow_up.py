"""A time to an event: the time of follow-up, and the status that says how it ended."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.coding import Column, first_rows, natural_one, same_level
from pmfi.errors import DataError, listing, suggest

# A status column's codes. Competing events follow.
CENSORED, EVENT = 0, 1
_MOST_KINDS = 8  # A round number. A column with more values is not a status.


def coded_follow_up(
    time: Column, status: Column, event: Hashable, censored: object, index: pd.Index
) -> tuple[Column, Column, list[str]]:
    """The time and the coded status, with notes. `censored` is a level or a list of them."""
    time, notes = time.as_numbers(), []
    if time.bounds is not None:
        raise DataError(
            f"The time {time.name!r} has values such as '>5'. Write the number alone, and mark "
            f"the row as censored in {status.name!r}."
        )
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
    codes = np.full(len(levels) + 1, float(CENSORED))
    codes[kinds] = EVENT + np.arange(len(kinds))
    unknown = time.missing | status.missing
    values = codes[np.where(unknown, -1, status.values).astype(np.intp)]
    if unknown.any():
        notes.append(
            f"{unknown.sum():,} rows lack {time.name!r} or {status.name!r}, and count as censored "
            "at time zero."
        )
    if not (values == EVENT).any():
        raise DataError(f"No row with a time has {status.name!r} = {levels[first]!r}. Check it.")
    labels = levels[lost[0]] if len(lost) == 1 else "censored", *(levels[k] for k in kinds)
    time = replace(time, values=np.where(unknown, 0.0, time.values))
    return time, Column(status.name, values, labels), notes


def _roles(
    name: str, levels: Sequence[Hashable], event: Hashable, censored: object
) -> tuple[int, list[int]]:
    """The place of the event among the levels, and the places of those that mean censored."""

    def place(level: Hashable) -> int:
        for k, own in enumerate(levels):
            if same_level(own, level):
                return k
        raise DataError(f"Column {name!r} has no value {level!r}. {suggest(level, levels)}")

    lost = None
    if censored is Ellipsis:
        lost = [k for k in range(len(levels)) if k != place(event)]
    elif censored is not None:
        lost = [place(x) for x in (censored if isinstance(censored, list | tuple) else [censored])]
    left = [k for k in range(len(levels)) if k not in (lost or ())]
    if event is None and len(left) == 1 and (lost or not same_level(levels[0], 0)):
        event = levels[left[0]]
    if event is None and lost is None and (event := natural_one(levels)) is None:
        event = 1 if len(levels) == 1 else None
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
