"""The array types that the numerical modules pass around, and a sum by label."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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


def add_by(totals: Array, places: Array, values: Array) -> None:
    """Add each of `values` to its place in `totals`, along their first axes. Places may repeat."""
    order = np.argsort(places, kind="stable")
    starts = np.flatnonzero(np.diff(places[order], prepend=-1))
    if len(starts):
        totals[places[order[starts]]] += np.add.reduceat(values[order], starts, axis=0)
