"""A record as a tree of JSON whose arrays lie in one pool for each numeric type.

Text, whole numbers, finite floats, booleans, None and lists stand for themselves. Any other value
is `{tag: parts}`, and only the kinds listed here and in `labels` can be built from a file.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.table import Table
from pmfi.effects.sandwich import Estimates
from pmfi.errors import warn
from pmfi.files.fits.labels import LABELS, Kind
from pmfi.imputation.completed import Completed
from pmfi.imputation.support import Support
from pmfi.record import About, Record


def _by_fields(kind: type) -> Kind:
    return Kind(
        kind,
        lambda value: [{item.name: getattr(value, item.name) for item in fields(kind)}],
        lambda values: kind(**values),
    )


def _variables(variables: Mapping[Any, Any]) -> dict[Any, tuple]:
    return {name: (item.dims, item.values, item.attrs) for name, item in variables.items()}


def _objects(shape: tuple[int, ...], items: list) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


# The tags, and the field names of these classes, are part of the file format.
_KINDS: dict[str, Kind] = {
    "record": _by_fields(Record),
    "about": _by_fields(About),
    "completed": _by_fields(Completed),
    "table": _by_fields(Table),
    "column": _by_fields(Column),
    "support": _by_fields(Support),
    "estimates": _by_fields(Estimates),
    "dataset": Kind(
        xr.Dataset, lambda x: [_variables(x.data_vars), _variables(x.coords), x.attrs], xr.Dataset
    ),
    "data_array": Kind(
        xr.DataArray,
        lambda x: [x.values, _variables(x.coords), x.dims, x.name, x.attrs],
        xr.DataArray,
    ),
    "dict": Kind(
        Mapping, lambda x: [list(x), list(x.values())], lambda k, v: dict(zip(k, v, strict=True))
    ),
    "tuple": Kind(tuple, list, lambda *items: items),
    "float": Kind(float, lambda x: [str(float(x))], float),
    **LABELS,
}


@dataclass
class Encoder:
    """Turns values into trees, and gathers their arrays by the name of their type."""

    pools: dict[str, list[Array]] = field(default_factory=dict)
    unknown: set[str] = field(default_factory=set)

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, int | str | None):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, np.ndarray):
            return self._array(value)
        for tag, kind in _KINDS.items():
            if isinstance(value, kind.type):
                return {tag: self(kind.parts(value))}
        if (name := type(value).__name__) not in self.unknown:
            self.unknown.add(name)
            warn(f"Labels of the type {name} are saved as text. Use text, numbers or dates.")
        return str(value)

    def _array(self, array: Array) -> Any:
        if array.dtype.kind not in "biuf":
            tag = "texts" if array.dtype.kind == "U" else "objects"
            return {tag: self([array.shape, list(array.ravel())])}
        name = "uint8" if array.dtype.kind == "b" else array.dtype.name
        pool = self.pools.setdefault(name, [])
        start = sum(part.size for part in pool)
        pool.append(array.ravel().astype(name, copy=False))
        return {"array": [name, start, list(array.shape), array.dtype.name]}


def decode(tree: Any, pools: Mapping[str, Array]) -> Any:
    """The value that a tree stands for."""
    if isinstance(tree, list):
        return [decode(item, pools) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, encoded),) = tree.items()
    parts = decode(encoded, pools)
    if tag == "array":
        name, start, shape, dtype = parts
        return pools[name][start : start + math.prod(shape)].astype(dtype).reshape(shape)
    if tag in ("texts", "objects"):
        return _objects(*parts).astype(str if tag == "texts" else object)
    return _KINDS[tag].build(*parts)
