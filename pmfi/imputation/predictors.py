"""A table's columns as the predictors of a model of missingness."""

import numpy as np
from scipy.special import ndtri

from pmfi.arrays import Array, Columns, count_rows, thin
from pmfi.data.table import Table

_QUANTILES = (np.arange(50) + 0.5) / 50  # Ranks are interpolated between knots 2% apart.
_RANKED_ROWS = 20_000  # They give a rank to under half a percentage point.
_FURTHEST = 4.0  # Standard deviations, beyond which an outlier says no more about missingness.


class Coding:
    """Each column as bounded, centred predictors, whatever its units, skew and outliers."""

    def __init__(self, table: Table) -> None:
        self.shares: dict[str, Array] = {}
        self.curves: dict[str, tuple[Array, Array, float, float]] = {}
        for name, column in table.columns.items():
            seen = column.observed
            seen = thin(seen, _RANKED_ROWS)
            if column.levels is not None:
                counts = np.bincount(seen[seen >= 0].astype(np.intp), minlength=len(column.levels))
                self.shares[name] = counts / len(seen)
                continue
            seen = np.sort(seen)
            places = _QUANTILES * (len(seen) - 1)
            knots = np.unique(seen[np.r_[np.floor(places), np.ceil(places)].astype(np.intp)])
            ranks = np.searchsorted(seen, knots) + np.searchsorted(seen, knots, side="right")
            self.curves[name] = knots, ranks / (2 * len(seen)), seen.mean(), seen.std() or 1.0

    def plain(self, name: str, values: Array) -> Array:
        """A number's standard score, or indicators of levels, indexed (line, row)."""
        if name in self.curves:
            mean, sd = self.curves[name][2:]
            return np.clip((values - mean) / sd, -_FURTHEST, _FURTHEST)[None]
        shares = self.shares[name]
        lines = (values == np.arange(len(shares))[:, None]) - shares[:, None]
        return lines[1:] if len(shares) == 2 else lines

    def rank(self, name: str, values: Array) -> Array:
        """A number's rank, with a variance near one; otherwise as `plain`."""
        if name not in self.curves:
            return self.plain(name, values)
        knots, ranks = self.curves[name][:2]
        return np.interp(values, knots, np.sqrt(12) * (ranks - 0.5))[None]

    def bends(self, name: str, values: Array) -> Array:
        """What lets the log odds be linear in a number itself, or curved in it."""
        knots, ranks = self.curves[name][:2]
        score = np.interp(values, knots, ndtri(ranks))
        return np.array([self.plain(name, values)[0], score, (score**2 - 1) / np.sqrt(2)])


class CodedRows:
    """Some completed rows, whose predictors are found once for all the models that read them."""

    def __init__(self, coding: Coding, columns: Columns) -> None:
        self.coding, self.columns = coding, columns
        self.size = count_rows(columns)
        self._ranked: Columns = {}
        self._bends: Columns = {}

    def rank(self, name: str) -> Array:
        """A column's `Coding.rank`."""
        if name not in self._ranked:
            self._ranked[name] = self.coding.rank(name, self.columns[name])
        return self._ranked[name]

    def bends(self, name: str) -> Array:
        """A column's `Coding.bends`."""
        if name not in self._bends:
            self._bends[name] = self.coding.bends(name, self.columns[name])
        return self._bends[name]
