"""Estimates with their whole covariance: effects from the arms' means, and joint tests of them."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from pmfi.arrays import Array
from pmfi.effects.pooling import SCALES, Pooled, pool
from pmfi.effects.sandwich import Estimates
from pmfi.errors import OptionError


class Test(NamedTuple):
    """A Wald test as an F statistic, which is a chi-square over `df` if `denominator_df` is inf."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


class Quantities(NamedTuple):
    """Values indexed (imputation, ...), with the covariance of each imputation's flattened ones."""

    values: Array
    covariance: Array

    @classmethod
    def at(cls, estimates: Estimates, places: Array) -> "Quantities":
        """Some of these estimates, in the shape of their places."""
        flat = np.ravel(places)
        return cls(estimates.values[:, places], estimates.covariance[:, flat[:, None], flat])

    def pool(self, df: Array | float) -> Pooled:
        """Each value by Rubin's rules."""
        variances = np.diagonal(self.covariance, axis1=1, axis2=2)
        return pool(self.values, variances.reshape(self.values.shape), df)

    @property
    def _between(self) -> Array:
        """What the imputations add to the covariance."""
        count, flat = len(self.values), self.values.reshape(len(self.values), -1)
        centred = flat - flat.mean(axis=0)
        return (1 + 1 / count) * centred.T @ centred / max(count - 1, 1)

    @property
    def total_covariance(self) -> Array:
        """The pooled values' covariance, with the values' axes twice."""
        return (self.covariance.mean(axis=0) + self._between).reshape(self.values.shape[1:] * 2)

    def combine(self, weights: Array) -> "Quantities":
        """The linear combinations that the lines of `weights` make of the flattened values."""
        used = weights.any(axis=0)
        flat, weights = self.values.reshape(len(self.values), -1)[:, used], weights[:, used]
        covariance = self.covariance[:, used][:, :, used]
        return Quantities(flat @ weights.T, weights @ covariance @ weights.T)

    def test(self, df: float) -> Test:
        """That every value is zero. Over imputations, the D1 of Li, Raghunathan and Rubin."""
        count, within = len(self.values), self.covariance.mean(axis=0)
        mean, size = self.values.mean(axis=0).ravel(), len(within)
        scale = np.sqrt(np.diag(within))
        if not (np.isfinite(within).all() and scale.all()):
            return Test(np.nan, size, df, np.nan)
        correlation = within / np.outer(scale, scale)
        if np.linalg.matrix_rank(correlation, hermitian=True) < size:
            return Test(np.nan, size, df, np.nan)
        inverse = np.linalg.inv(correlation) / np.outer(scale, scale)
        added = float(np.sum(self._between * inverse)) / size
        statistic = float(mean @ inverse @ mean) / size / (1 + added)
        df = _denominator_df(added, size, count, df) if count > 1 else df
        tail = fdtrc(size, df, statistic) if np.isfinite(df) else chdtrc(size, size * statistic)
        return Test(statistic, size, df, float(tail))


def _denominator_df(added: float, size: int, count: int, complete: float) -> float:
    """Reiter's degrees of freedom, or where those are not defined the original ones."""
    t = size * (count - 1)
    if t > 4 and np.isfinite(complete):
        a, observed = added * t / (t - 2), (complete + 1) / (complete + 3) * complete
        c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
        if c2 > 0:
            terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
            terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
    if not added:
        return complete
    if t > 4:
        return min(4 + (t - 4) * (1 + (1 - 2 / t) / added) ** 2, complete)
    return min(t * (1 + 1 / size) * (1 + 1 / added) ** 2 / 2, complete)


def tests_along(found: Quantities, axes: Sequence[int], differ: bool, df: float) -> list[Test]:
    """A test for each place on the other axes: that the values along these `axes` are all zero.

    If `differ`, the test is instead that they are all equal along the first of those axes.
    """
    shape = found.values.shape[1:]
    size, others = prod(shape), prod(shape[k] for k in axes[1:])
    picks = np.moveaxis(np.eye(size).reshape(*shape, size), axes, range(-1 - len(axes), -1))
    picks = picks.reshape(-1, shape[axes[0]], others, size)
    picks = picks[:, 1:] - picks[:, :1] if differ else picks
    return [found.combine(item.reshape(-1, size)).test(df) for item in picks]


def require_scale(means: Array, scale: str) -> None:
    """Raise unless the arms' means can be compared on this scale."""
    with np.errstate(all="ignore"):
        wrong = ~np.isfinite(SCALES[scale].link(means)) & np.isfinite(means)
    if wrong.any():
        raise OptionError(
            f"scale={scale!r} needs arm means that are {SCALES[scale].requirement}, and one is "
            f"{means[wrong][0]:.3g}. Use scale='difference' or another estimator."
        )


@np.errstate(all="ignore")
def contrasts(estimates: Estimates, compared: Array, reference: Array, scale: str) -> Quantities:
    """Effects on the link scale, from the places of two arms' means among the estimates."""
    places = np.array(np.broadcast_arrays(compared, reference))
    means, covariance = Quantities.at(estimates, places)
    require_scale(means, scale)
    count, size = len(means), places[0].size
    linked, slopes = SCALES[scale].link(means), SCALES[scale].slope(means).reshape(count, 2, size)
    slopes = slopes * np.array([[1], [-1]])
    parts = covariance.reshape(count, 2, size, 2, size)
    covariance = np.einsum("mai,maibj,mbj->mij", slopes, parts, slopes)
    return Quantities(linked[:, 0] - linked[:, 1], covariance)
