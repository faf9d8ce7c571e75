"""Weighted quantiles."""

from collections.abc import Collection

import numpy as np

from pmfi.arrays import Array

QUARTILES = {"median": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}


def find_quantiles(
    ordered: Array, weights: Array, units: float, shares: Collection[float]
) -> Array:
    """Quantiles of values in increasing order, whose weights stand for so many units.

    Lay the values end to end, each as long as its weight, on a line whose length is `units`. The
    quantile p is their mean from (units − 1) p to one further. With equal weights that is R's
    default quantile, and it does not change when a unit is split into its imputed points.
    """
    if not (total := weights.sum()) > 0:
        return np.full(len(shares), np.nan)
    units = max(units, 1.0)
    ends = np.r_[0.0, np.cumsum(weights)] * (units / total)
    found = []
    for share in shares:
        start = (units - 1) * share
        first = max(int(np.searchsorted(ends, start, "right")) - 1, 0)
        last = min(int(np.searchsorted(ends, start + 1)), len(ordered))
        lengths = np.diff(ends[first : last + 1].clip(start, start + 1))
        # Measured from the first, tied values give exactly their own number.
        lowest = ordered[first]
        found.append(lowest + np.average(ordered[first:last] - lowest, weights=lengths))
    return np.array(found)
