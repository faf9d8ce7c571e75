"""The array types that the numerical modules pass around, and a sum by label."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[Any]
Columns = dict[str, Array]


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
