"""Survey designs: weights, and the clusters and strata over which variances are taken."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pmfi.arrays import Array, sums_by
from pmfi.data.coding import code_column, first_rows
from pmfi.data.table import pick
from pmfi.errors import DataError, OptionError, listing
from pmfi.limits import Limits

_BLOCK_UNITS = 4000  # A round number. Summing in blocks avoids a weighted copy of the whole array.


@dataclass(frozen=True)
class Design:
    """How the rows were sampled. Each argument names a complete column.

    Args:
        weights: Sampling weights. Only their ratios matter; for counts, see `frequency`.
        cluster: Primary sampling units, taken as drawn with replacement. Labels may repeat across
            strata.
        strata: Strata, each with at least two clusters.
        frequency: How many units each row stands for. The fit is that of the table with each row
            repeated so many times.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> data["school"] = data.index // 20
        >>> fit = pmfi.fit(model, data, design=pmfi.Design(cluster="school"), seed=1)
        >>> fit.effect()["df"].item()  # 25 clusters, less one stratum.
        24.0
    """

    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    frequency: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for option, name in vars(self).items():
            if name is not None and not isinstance(name, str):
                raise OptionError(
                    f"Design({option}=) takes the name of a column, not {type(name).__name__}. "
                    "Add the values to the table and name them."
                )


@dataclass(frozen=True)
class Sampling:
    """A design applied to a table.

    The positive `weights` have mean one. `cluster` is each unit's cluster and `stratum` each
    cluster's stratum; both are None for independent units.
    """

    weights: Array
    cluster: Array | None = None
    stratum: Array | None = None

    @cached_property
    def degrees_of_freedom(self) -> float:
        """Those of the whole sample."""
        return self.degrees_of_freedom_among(self.weights > 0)

    def degrees_of_freedom_among(self, units: Array) -> float:
        """The clusters less the strata in which these units have weight, and at least one.

        They are infinite for independent units, whose intervals are normal.
        """
        if self.cluster is None or self.stratum is None:
            return np.inf
        clusters = np.unique(self.cluster[units & (self.weights > 0)])
        return float(max(len(clusters) - len(np.unique(self.stratum[clusters])), 1))

    def clusters_and_strata(self) -> tuple[Array, Array]:
        """Each unit's cluster and each cluster's stratum, with units as clusters by default."""
        if self.cluster is None or self.stratum is None:
            return np.arange(len(self.weights)), np.zeros(len(self.weights), dtype=np.intp)
        return self.cluster, self.stratum

    def take(self, rows: Array) -> "Sampling":
        """The design of some rows. A cluster left empty still counts in a variance."""
        weights = self.weights[rows]
        if not weights.any():
            raise DataError("Every row that is left has a weight of zero. Check the weights.")
        cluster = None if self.cluster is None else self.cluster[rows]
        return replace(self, weights=_scale_weights(weights), cluster=cluster)

    def covariance(self, influence: Array) -> Array:
        """The covariance of weighted totals, from unit contributions indexed (quantity, unit)."""
        units = np.arange(len(self.weights))
        parts = (slice(start, start + _BLOCK_UNITS) for start in units[::_BLOCK_UNITS])
        return self.covariance_in_blocks(
            ((units[x], influence[:, x]) for x in parts), len(influence)
        )

    def covariance_in_blocks(self, blocks: Iterable[tuple[Array, Array]], count: int) -> Array:
        """The same for `count` quantities, from some units and their contributions at a time."""
        if self.cluster is None or self.stratum is None:
            size = np.count_nonzero(self.weights)
            total = np.zeros((count, count))
            mean = np.zeros(count)
            for units, influence in blocks:
                part = influence * self.weights[units]
                total += part @ part.T
                mean += part.sum(axis=1) / size
            return (total - size * np.outer(mean, mean)) * size / (size - 1)
        if not count:
            return np.zeros((0, 0))
        totals = np.zeros((len(self.stratum), count))
        for units, influence in blocks:
            clusters, sums = sums_by(self.cluster[units], (influence * self.weights[units]).T)
            totals[clusters] += sums
        sizes = np.bincount(self.stratum)
        means = np.array([np.bincount(self.stratum, line) for line in totals.T]) / sizes
        totals = (totals.T - means[:, self.stratum]) * np.sqrt(sizes / (sizes - 1))[self.stratum]
        return totals @ totals.T


def expand_frequencies(design: Design, frame: pd.DataFrame, limits: Limits) -> pd.DataFrame:
    """The table with each row repeated as often as the design's frequency says."""
    if (name := design.frequency) is None:
        return frame
    counts = code_column(name, pick(frame, name)).as_numbers().values
    if (bad := ~((counts >= 0) & (counts % 1 == 0))).any():
        raise DataError(
            f"The frequency {name!r} is not a whole number from 0 in "
            f"{first_rows(frame.index, bad)}. Correct it, or if it is a sampling weight, use "
            "Design(weights=) (--weights)."
        )
    if not counts.any():
        raise DataError(f"The frequency {name!r} is zero in every row. Name another column.")
    limits.require_rows(int(counts.sum()), frame.shape[1])
    return frame.take(np.repeat(np.arange(len(frame)), counts.astype(np.intp)))


def design_notes(design: Design, frame: pd.DataFrame) -> list[str]:
    """What a result must say of the frequencies in a table as given, or of weights like them."""
    if (name := design.frequency or design.weights) is None:
        return []
    values = code_column(name, pick(frame, name)).as_numbers().values
    if design.frequency is not None:
        return [f"The {len(frame):,} rows stand for {values.sum():,.0f}, as {name!r} counts them."]
    if (values % 1).any() or np.ptp(values[values > 0]) == 0:
        return []
    return [
        f"The weights {name!r} are whole numbers, and are taken as sampling weights. If they count "
        f"identical rows, use Design(frequency={name!r}) (--frequency)."
    ]


def apply_design(design: Design, frame: pd.DataFrame) -> Sampling:
    """Read and check the design's columns, in a table that is already `expanded`."""
    weights = np.ones(len(frame)) if design.weights is None else _weights(frame, design.weights)
    if design.cluster is None and design.strata is None:
        return Sampling(weights)
    strata, labels = np.zeros(len(frame), dtype=np.intp), ["the sample"]
    if design.strata is not None:
        strata, labels = _labels(frame, design.strata)
    within = np.arange(len(frame)) if design.cluster is None else _labels(frame, design.cluster)[0]
    width = within.max() + 1
    pairs, cluster = np.unique(strata * width + within, return_inverse=True)
    stratum = pairs // width
    if lonely := [labels[k] for k in np.flatnonzero(np.bincount(stratum) < 2)]:
        raise DataError(
            f"A variance needs two clusters in each stratum, and there is only one in "
            f"{listing(lonely)}. Merge such a stratum with a neighbour."
        )
    return Sampling(weights, cluster, stratum)


def _weights(frame: pd.DataFrame, name: str) -> Array:
    weights = code_column(name, pick(frame, name)).as_numbers().values
    if (bad := ~(weights >= 0)).any():
        raise DataError(
            f"The weight {name!r} is missing or negative in {first_rows(frame.index, bad)}. Give "
            "each row a weight, or zero to leave it out."
        )
    if not weights.any():
        raise DataError(f"The weight {name!r} is zero in every row. Name another column.")
    return _scale_weights(weights)


def _scale_weights(weights: Array) -> Array:
    """Weights that add up to the number of rows that count, as a posterior needs them to."""
    return weights / weights[weights > 0].mean()


def _labels(frame: pd.DataFrame, name: str) -> tuple[Array, list]:
    codes, labels = pd.factorize(pick(frame, name), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"The design column {name!r} is missing in {first_rows(frame.index, codes < 0)}. "
            "Every row needs its cluster and stratum."
        )
    return codes, labels.tolist()
