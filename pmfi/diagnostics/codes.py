"""Numbers such as 999 and -9 that stand apart from their column, and may mean "no answer"."""

import re

import numpy as np

from pmfi.arrays import Array
from pmfi.data.table import Table

# What questionnaires use: 7, 8 and 9 and their repeats, 96 to 98 and the like, 99.9, and negatives.
_CODE = re.compile(r"-?(7+|8+|9+|9+[5-8]|9+\.9+)|-[1-6]")
_TAIL = 10  # The values next to a gap, whose spread says how large a gap could be by chance.
# In an exponential tail, the gap below the m-th largest value is exponential with mean scale / m.
# So chance passes this bound once in 400 columns, and must then land on a code too.
_APART = 6.0
_MOST_COUNTED = 3  # A top code is an honest heap, so its many rows must not make a small gap large.
_MANY_VALUES = 20  # With more, a column is a measurement and not a scale of answers.


def code_warnings(table: Table) -> list[str]:
    """A warning for each numeric column that seems to hold codes for missing values."""
    messages = []
    for name, column in table.columns.items():
        if column.levels is not None or not any(map(_is_code, column.limits)):
            continue
        seen = np.sort(column.observed)
        if not (codes := _apart(seen) + [-code for code in _apart(-seen[::-1], -1)]):
            continue
        coded, listed = np.isin(seen, codes), [_as_text(code) for code in sorted(codes)]
        messages.append(
            f"{name!r} is {' or '.join(listed)} in {coded.sum():,} rows, and otherwise from "
            f"{seen[~coded].min():g} to {seen[~coded].max():g}. If that is a code for a missing "
            f"value, the effect is wrong: declare it with na={{{name!r}: [{', '.join(listed)}]}} "
            f"(--na {name}={','.join(listed)})."
        )
    return messages


def _as_text(value: float) -> str:
    """A whole number in full, and a fraction without the noise of single precision."""
    return f"{value:.7g}" if value % 1 else f"{value:.0f}"


def _is_code(value: float) -> bool:
    return bool(np.isfinite(value) and _CODE.fullmatch(_as_text(value)))


def _apart(ordered: Array, sign: int = 1) -> list[float]:
    """The codes that a gap parts from the rest at the top of `ordered`, which is `sign` × data."""
    distinct, firsts = np.unique(ordered, return_index=True)
    lowest = len(distinct)
    while lowest > 2 and _is_code(sign * distinct[lowest - 1]):
        lowest -= 1
    for cut in range(lowest, len(distinct)):
        rest, code, count = distinct[:cut], distinct[cut], len(ordered) - firsts[cut]
        step, tail = np.diff(rest).min(), ordered[: firsts[cut]][-_TAIL - 1 :]
        scale = max(np.mean(tail[1:] - tail[0]), step / 2)
        gap = min(count, _MOST_COUNTED) * (code - rest[-1] - step) / scale
        if sign * code > 0 and (sign < 0 or (code < 10 and (np.diff(rest) != 1).any())):
            continue  # A positive code lies above the data, and a digit above a scale of answers.
        if abs(code) < 10 and (sign * rest < 0).any():
            continue  # In a column of both signs, a digit is just a large value.
        # A measurement that is never negative otherwise may come as close to -1 as it likes.
        impossible = sign < 0 and rest[-1] <= 0 and len(rest) > _MANY_VALUES
        if gap >= _APART or (impossible and count >= _MOST_COUNTED and code > step):
            return distinct[cut:].tolist()
    return []
