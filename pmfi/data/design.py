"""Survey designs: weights, and the clusters and strata over which variances are taken."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.coding import code_column, first_rows
from pmfi.data.table import pick
from pmfi.errors import DataError, OptionError, listing

_BLOCK_UNITS = 4000  # A round number. Summing in blocks avoids a weighted copy of the whole array.


@dataclass(frozen=True)
class Design:
    """How the rows were sampled. Each argument names a complete column.

    Args:
        weights: Sampling weights. Only their ratios matter; they are not frequencies.
        cluster: Primary sampling units, taken as drawn with replacement. Labels may repeat across
            strata.
        strata: Strata, each with at least two clusters.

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

    `weights` has mean one. `cluster` is each unit's cluster and `stratum` each cluster's stratum;
    both are None for independent units.
    """

    weights: Array
    cluster: Array | None = None
    stratum: Array | None = None

    @property
    def degrees_of_freedom(self) -> float:
        """Clusters less strata; infinite for independent units, whose intervals are normal."""
        return np.inf if self.stratum is None else len(self.stratum) - self.stratum.max() - 1.0

    def groups(self) -> tuple[Array, Array]:
        """Each unit's cluster and each cluster's stratum, with units as clusters by default."""
        if self.cluster is None or self.stratum is None:
            return np.arange(len(self.weights)), np.zeros(len(self.weights), dtype=np.intp)
        return self.cluster, self.stratum

    def take(self, rows: Array) -> "Sampling":
        """The design of some rows. A cluster left empty still counts, as for any subpopulation."""
        weights = self.weights[rows]
        if not weights.any():
            raise DataError("Every row that is left has a weight of zero. Check the weights.")
        cluster = None if self.cluster is None else self.cluster[rows]
        return replace(self, weights=weights / weights.mean(), cluster=cluster)

    def covariance(self, influence: Array) -> Array:
        """The covariance of weighted totals, from unit contributions indexed (quantity, unit)."""
        if self.cluster is None or self.stratum is None:
            size, total = len(self.weights), np.zeros((len(influence),) * 2)
            mean = np.zeros(len(influence))
            for start in range(0, size, _BLOCK_UNITS):
                block = slice(start, start + _BLOCK_UNITS)
                part = influence[:, block] * self.weights[block]
                total += part @ part.T
                mean += part.sum(axis=1) / size
            return (total - size * np.outer(mean, mean)) * size / (size - 1)
        if not len(influence):
            return np.zeros((0, 0))
        clusters = len(self.stratum)
        totals = np.array(
            [np.bincount(self.cluster, x * self.weights, clusters) for x in influence]
        )
        sizes = np.bincount(self.stratum)
        means = np.array([np.bincount(self.stratum, line) for line in totals]) / sizes
        totals = (totals - means[:, self.stratum]) * np.sqrt(sizes / (sizes - 1))[self.stratum]
        return totals @ totals.T


def apply_design(design: Design | None, frame: pd.DataFrame) -> Sampling:
    """Read and check the design's columns."""
    design = Design() if design is None else design
    if not isinstance(design, Design):
        raise OptionError("design must be a pmfi.Design, such as pmfi.Design(weights='weight').")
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
    return weights / weights.mean()


def _labels(frame: pd.DataFrame, name: str) -> tuple[Array, list]:
    codes, labels = pd.factorize(pick(frame, name), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"The design column {name!r} is missing in {first_rows(frame.index, codes < 0)}. "
            "Every row needs its cluster and stratum."
        )
    return codes, labels.tolist()
