"""A numeric column's observed values in bins, on which the wide imputation model lives."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pmfi.arrays import Array
from pmfi.graph.empirical import SCORES
from pmfi.graph.joint import Domain

# Sixteen bins keep 99% of a normal column's variance. The outcome gets more, since it must tell
# about the confounders even where they predict it closely, and it is seldom the one summed over.
CONFOUNDER_BINS, OUTCOME_BINS = 16, 32
# The quantiser with the least squared error cuts a normal column at the quantiles of a normal
# that is this much wider, which makes the bins finer in the tails.
_TAIL_STRETCH = np.sqrt(3.0)
_MOST_CUTS = 4  # For each bin wanted. A round cap on the search among heaped values.
_TIE_BREAK = 1e-7  # Far above rounding, and too small to change any choice but a tie.
_NOTHING_LEFT = 1e-6  # Of a line of about unit size. Scaling up less would magnify rounding.


@dataclass(frozen=True)
class Bins:
    """Runs of the sorted values `donors`, which begin at `starts`. Ties lie in one bin."""

    donors: Array
    starts: Array

    @classmethod
    def of(cls, values: Array, most: int) -> "Bins":
        """At most so many bins, and one for each distinct value if those are few enough."""
        donors = np.sort(values.ravel())
        starts = np.flatnonzero(np.diff(donors, prepend=-np.inf))
        if len(starts) <= most:
            return cls(donors, starts)
        edges, chosen = np.r_[starts, len(donors)], starts[:1]
        middles = (edges[1:] + edges[:-1]) / 2
        # Several cuts can fall in one heap, so more are tried until the bins are used up.
        for count in range(most, _MOST_CUTS * most):
            wanted = len(donors) * ndtr(_TAIL_STRETCH * ndtri(np.arange(1, count) / count))
            found = np.unique(np.r_[0, edges[np.searchsorted(middles, wanted)]])
            found = found[found < len(donors)]
            if len(found) <= most:
                chosen = found
            if len(found) >= most:
                break
        return cls(donors, chosen)

    @property
    def counts(self) -> Array:
        """The number of values in each bin."""
        return np.diff(self.starts, append=len(self.donors))

    @property
    def values(self) -> Array:
        """The observed value that stands for each bin: the one nearest to the bin's mean."""
        counts = self.counts
        means = np.add.reduceat(self.donors, self.starts) / counts
        # Of two that are equally near, rounding must not choose. The more central one is taken.
        means += _TIE_BREAK * (np.median(self.donors) - means)
        last = self.starts + counts - 1
        above = np.clip(np.searchsorted(self.donors, means), self.starts, last)
        low, high = self.donors[np.maximum(above - 1, self.starts)], self.donors[above]
        return np.where(means - low <= high - means, low, high)

    @property
    def normal_scores(self) -> Array:
        """The standard normal quantile of each bin's middle rank."""
        return ndtri((self.starts + self.counts / 2) / len(self.donors))

    @property
    def domain(self) -> Domain:
        """The values that can be imputed."""
        limits = float(self.donors[0]), float(self.donors[-1])
        pools = tuple(np.split(self.donors, self.starts[1:]))
        return Domain(True, *limits, values=tuple(self.values.tolist()), donors=pools)

    def table(self, width: int) -> Array:
        """What `graph.empirical` needs to know, padded to `width` bins."""
        mass, ranked, values = self.counts / len(self.donors), self.normal_scores, self.values
        plain = (values - self.donors.mean()) / (self.donors.std() or 1.0)
        scores = _orthonormalise([ranked, ranked**2, plain, plain**2, ranked**3], mass)
        table = np.zeros((3 + SCORES, width))
        table[2] = -np.inf
        uppers = self.donors[self.starts + self.counts - 1]
        table[:, : len(mass)] = [values, uppers, np.log(mass), *scores]
        return table


def normal_score_line(values: Array) -> Array:
    """Points ([value, normal score], bin) of a broken line that takes a value to its score."""
    bins = Bins.of(values, CONFOUNDER_BINS)
    points = np.array([bins.values, bins.normal_scores])
    return np.pad(points, ((0, 0), (0, CONFOUNDER_BINS - points.shape[1])), mode="edge")


def _orthonormalise(lines: list[Array], mass: Array) -> list[Array]:
    """Each line less its fit on a constant and the earlier ones. One with nothing left is zero."""
    basis = [np.ones(len(mass))]
    for line in lines:
        for earlier in basis * 2:
            line = line - (mass * line) @ earlier * earlier
        size = np.sqrt(mass @ line**2)
        basis.append(line / size if size > _NOTHING_LEFT else 0 * line)
    return basis[1:]
