"""The text of a report's cells."""

from collections.abc import Hashable

import numpy as np

from pmfi.data.coding import natural_one
from pmfi.plot.canvas import arm_name
from pmfi.record import Record
from pmfi.results.report.markup import with_minus_signs

_GROUPED = 10_000  # Smaller numbers have no separator of thousands, since they may be years.


def count_decimals(spread: float) -> int:
    """The decimals for a column with this standard deviation: two digits of it, or three."""
    if not spread > 0:
        return 2
    return 0 if spread >= 100 else int(np.clip(1 - np.floor(np.log10(spread)), 1, 8))


def format_number(value: float, decimals: int) -> str:
    """A mean or a quantile of a column."""
    return f"{value:z{',' if abs(value) >= _GROUPED else ''}.{decimals}f}"


def format_briefly(value: float) -> str:
    """Two significant digits, with no exponent."""
    return with_minus_signs(np.format_float_positional(value, 2, fractional=False, trim="-"))


def format_p_value(value: float) -> str:
    """As journals print it."""
    return "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def name_arm(record: Record, label: Hashable) -> str:
    """An arm, with its level if there are two and that says more than yes or no."""
    arms = record.completed.arms
    if (
        len(arms.arms) != 2
        or label not in arms.labels
        or natural_one(arms.levels) == arms.levels[1]
    ):
        return arm_name(label)
    return f"{arm_name(label)} ({arms.levels[arms.labels.index(label)]})"
