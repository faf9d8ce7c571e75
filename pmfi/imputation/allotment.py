"""Give each unit as many draws as its share of the noise calls for (Neyman's allocation)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.imputation.missing_values import WORTH_ENUMERATING

FEWEST_DRAWS = 4  # Two halves, each of which is a pair of draws on either side of the median.
# A mean's variance falls as the number of draws to this power. It would be 1 for independent draws,
# and 2 for evenly spread draws of one column.
FALL = 1.3
# A few draws can miss what moves a unit, so each is taken to have this share of the mean spread.
_UNSEEN_SPREAD = 0.3
_MEASURED = 0.5  # Halves find the few units whose noise nothing foresaw, but are noisy themselves.
_BISECTIONS, _WIDEST_LOG = 20, 30.0  # They find a factor between exp(±30) to a thousandth.


class Noise(NamedTuple):
    """Each estimate's variance between seeds, as a share of its own variance.

    `spreads` are in proportion to what each drawn unit adds to those.
    """

    variances: Array
    spreads: Array

    @classmethod
    def of(cls, squares: Array, variances: Array) -> "Noise":
        """From what each unit adds, indexed (estimate, unit), and the estimates' own variances."""
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(squares / np.where(variances > 0, variances, np.inf)[:, None])
        return cls(shares.sum(axis=1), shares.sum(axis=0))

    @property
    def error(self) -> float:
        """The largest, in standard errors."""
        return float(np.sqrt(self.variances.max(initial=0.0)))


def blend_spreads(measured: Array, foreseen: Array) -> Array:
    """Each unit's share of the noise: partly as its halves show it, and partly as foreseen."""
    shares = [part / (part.sum() or 1.0) for part in (measured, foreseen)]
    return _MEASURED * shares[0] + (1 - _MEASURED) * shares[1]


def even(numbers: Array) -> Array:
    """The nearest even numbers."""
    return 2 * np.round(numbers / 2).astype(np.intp)


def least_factor(is_enough: Callable[[float], bool]) -> float:
    """The least positive number that is enough, or a vast one if none is."""
    low, high = -_WIDEST_LOG, _WIDEST_LOG
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(np.exp(middle)) else (middle, high)
    return float(np.exp(high))


def allot_draws(
    draws: Array, combinations: Array, spreads: Array, fall: float, room: float
) -> Array:
    """The fewest draws, by unit, that multiply the noise's variance by `fall`.

    Each unit has these `draws` now, out of its `combinations`, and adds `spreads` to the variance.
    That falls with its draws, and to nothing once it is enumerated. The points stay within `room`.
    """
    spreads = spreads * draws**FALL
    spreads = spreads / (spreads.mean() or 1.0) + _UNSEEN_SPREAD
    needs, wanted = spreads ** (1 / (1 + FALL)), fall * np.sum(spreads * draws**-FALL)

    def allot(factor: float) -> Array:
        return np.maximum(even(np.minimum(factor * needs, room)), draws)

    def is_enough(factor: float) -> bool:
        counts = allot(factor)
        drawn = combinations > WORTH_ENUMERATING * counts
        points = np.where(drawn, counts, combinations).sum()
        return bool(points > room or spreads[drawn] @ counts[drawn] ** -FALL <= wanted)

    return allot(least_factor(is_enough))
