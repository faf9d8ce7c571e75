"""Labels as a tree of JSON, whose arrays lie in one pool for each numeric type.

Text, whole numbers, finite floats, booleans, None and lists stand for themselves. Any other value
is `{tag: parts}`, and only the kinds listed here and in `labels` can be built from a file.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmfi.arrays import Array
from pmfi.errors import warn
from pmfi.files.fits.labels import LABELS, Kind


def _objects(shape: tuple[int, ...], items: list) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


# These tags are part of both file formats, so one may be added and none changed.
_KINDS: dict[str, Kind] = {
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

    def __call__(self, value: object) -> object:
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

    def _array(self, array: Array) -> object:
        if array.dtype.kind not in "biuf":
            tag = "texts" if array.dtype.kind == "U" else "objects"
            return {tag: self([array.shape, list(array.ravel())])}
        name = "uint8" if array.dtype.kind == "b" else array.dtype.name
        pool = self.pools.setdefault(name, [])
        start = sum(part.size for part in pool)
        pool.append(array.ravel().astype(name, copy=False))
        return {"array": [name, start, list(array.shape), array.dtype.name]}


def decode(
    tree: object,
    pools: Mapping[str, Array],
    more: Mapping[str, Callable[..., object]] | None = None,
) -> Any:
    """The value that a tree stands for. `more` builds the values of further tags."""
    if isinstance(tree, list):
        return [decode(item, pools, more) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, encoded),) = tree.items()
    parts = decode(encoded, pools, more)
    if tag == "array":
        name, start, shape, dtype = parts
        return pools[name][start : start + math.prod(shape)].astype(dtype).reshape(shape)
    if tag in ("texts", "objects"):
        return _objects(*parts).astype(str if tag == "texts" else object)
    return more[tag](*parts) if more and tag in more else _KINDS[tag].build(*parts)
