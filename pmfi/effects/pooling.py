"""Scales of effect, Rubin's rules and intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri, stdtrit

from pmfi.arrays import Array


class Scale(NamedTuple):
    """An effect as `link(treated) - link(control)`, which is exponentiated if `logarithmic`."""

    link: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    logarithmic: bool
    requirement: str


SCALES = {
    "difference": Scale(np.asarray, np.ones_like, False, "finite"),
    "ratio": Scale(np.log, np.reciprocal, True, "positive"),
    "odds_ratio": Scale(logit, lambda mean: 1 / (mean * (1 - mean)), True, "between 0 and 1"),
}


class Pooled(NamedTuple):
    """An estimate with its standard error, and what multiple imputation adds."""

    estimate: Array
    se: Array
    df: Array
    missing_information: Array
    monte_carlo_error: Array

    def interval(self, level: float) -> tuple[Array, Array]:
        """The limits of the t interval, which is normal for infinite degrees of freedom."""
        tail = (1 + level) / 2
        finite = np.isfinite(self.df)
        quantile = np.where(finite, stdtrit(np.where(finite, self.df, 1.0), tail), ndtri(tail))
        width = quantile * self.se
        return self.estimate - width, self.estimate + width


def pool(values: Array, variances: Array, complete_df: Array | float) -> Pooled:
    """Rubin's rules over the first axis, with the degrees of freedom of Barnard and Rubin."""
    count, zero = len(values), np.zeros(values.shape[1:])
    within = np.maximum(variances.mean(axis=0), 0.0)
    if count == 1:
        return Pooled(values[0], np.sqrt(within), zero + complete_df, zero, zero)
    with np.errstate(all="ignore"):
        between = values.var(axis=0, ddof=1)
        added = (1 + 1 / count) * between
        share = np.nan_to_num(added / (within + added))
        observed = (1 - share) * complete_df * (1 - 2 / (complete_df + 3))
        df = 1 / (share**2 / (count - 1) + 1 / observed)
    missing = share + 2 * (1 - share) / (df + 3)
    se, noise = np.sqrt(within + added), np.sqrt(between / count)
    return Pooled(values.mean(axis=0), se, df, missing, noise)
