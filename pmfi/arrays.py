"""The arrays and columns that the numerical modules pass around."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[Any]
Columns = dict[str, Array]


def count_rows(columns: Mapping[str, Any]) -> int:
    """The number of rows of some columns."""
    return len(next(iter(columns.values())))


def take_rows(columns: Mapping[str, Array], rows: Array | slice) -> Columns:
    """Some rows of each column."""
    return {name: values[rows] for name, values in columns.items()}


def thinning(count: int, most: int) -> slice:
    """Every k-th of `count` items, with k the least that leaves at `most` so many."""
    return slice(None, None, max(ceil(count / most), 1))


def thin(values: Array, most: int) -> Array:
    """At most so many values, evenly spaced."""
    return values[thinning(len(values), most)]


class Taken:
    """`values[rows]`, of which only the parts that are read are made."""

    def __init__(self, values: Array, rows: Array) -> None:
        self._values, self._rows = values, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, part: slice | Array) -> Array:
        return self._values[self._rows[part]]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[:]


def sums_by(labels: Array, values: Array) -> tuple[Array, Array]:
    """The distinct labels, and for each the sum of its `values` along their first axis."""
    distinct, places = np.unique(labels, return_inverse=True)
    ones, rows = np.ones(len(labels)), np.arange(len(labels))
    return distinct, csr_array((ones, (places, rows)), (len(distinct), len(labels))) @ values
