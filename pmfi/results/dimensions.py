"""Label the values of a graph's variables with the graph's dimensions and the table's index."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pmfi.arrays import Array
from pmfi.graph import compat
from pmfi.graph.replication import Replication

SAMPLE = ("chain", "draw")


class Dimensions:
    """`row` names the axis of rows. Its labels `index` are positions, if the table's are unfit."""

    def __init__(self, replication: Replication, index: pd.Index) -> None:
        self.replication, self.graph = replication, replication.graph
        self.row = next(iter(replication.row_dimensions), "row")
        while self.row in self.graph.named_vars:
            self.row += "_"
        plain = index.is_unique and index.nlevels == 1
        self.index = np.asarray(index) if plain else np.arange(len(index))

    def variable(self, variable: Variable, values: Array, first: Sequence[str]) -> xr.DataArray:
        """A variable's values, after the axes `first`. Any other axis is named as PyMC would."""
        stated = self.graph.named_vars_to_dims.get(variable.name) or ()
        dims, coords = [], {}
        for axis, length in enumerate(np.shape(values)[len(first) :]):
            dim = stated[axis] if axis < len(stated) else None
            labels = self.graph.coords.get(dim)
            of_rows = dim in self.replication.row_dimensions
            of_rows |= dim is None and axis == 0 and self.replication.by_row(variable)
            if of_rows and length == len(self.index):
                dim, labels = dim or self.row, self.index
            elif dim is None or of_rows or (labels is not None and len(labels) != length):
                dim, labels = f"{variable.name}_dim_{axis}", None
            dims.append(dim)
            coords[dim] = np.arange(length) if labels is None else _flat(labels)
        return xr.DataArray(values, coords, (*first, *dims), variable.name)

    def column(self, column: str, values: Array, seen: Array) -> xr.DataArray:
        """A column or its draws, in just the rows where it was `seen`."""
        roles = self.replication.roles
        # PyMC adds a suffix to the name of each part of a column that it splits.
        names = [item.name for item, held in roles.reads.items() if held == column]
        name = min((x for x in names if x in self.graph.named_vars), key=len, default=column)
        dim = self.row if seen.all() else f"{name}_{self.row}"
        kind = int if compat.is_discrete(roles.random[column]) else float
        dims = *SAMPLE[: values.ndim - 1], dim
        return xr.DataArray(values[..., seen].astype(kind), {dim: self.index[seen]}, dims, name)


def _flat(labels: Sequence[object]) -> Array:
    """Labels along one axis, even if each is a tuple."""
    return np.asarray(pd.Index(list(labels), tupleize_cols=False))
