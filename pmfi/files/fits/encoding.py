"""Datasets in a form that netCDF holds exactly, and back.

HDF5 refuses text with a null or half of a surrogate pair, and an attribute can only be text or a
number. Anything else is written as JSON: an attribute gains the suffix `_json`, and a variable the
attribute `text = "json"`.
"""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

_JSON = "_json"
_LARGEST_INTEGER = 2**63 - 1


def escape_text(text: str) -> str:
    """Text with escapes for what HDF5 refuses."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()


def _is_native(value: object) -> bool:
    if isinstance(value, str):
        return bool(value) and escape_text(value) == value
    return isinstance(value, float) or (type(value) is int and abs(value) <= _LARGEST_INTEGER)


def _encode_attrs(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    stored = {}
    for name, value in attrs.items():
        if _is_native(value):
            stored[name] = value
        else:
            stored[f"{name}{_JSON}"] = json.dumps(value, default=lambda item: item.tolist())
    return stored


def _decode_attrs(attrs: Mapping[Hashable, Any]) -> dict[str, object]:
    return {
        str(name).removesuffix(_JSON): (
            json.loads(value) if str(name).endswith(_JSON) else np.asarray(value).item()
        )
        for name, value in attrs.items()
    }


def _encode_variable(variable: xr.Variable) -> xr.Variable:
    values, attrs = variable.values, _encode_attrs(variable.attrs)
    if values.dtype.kind in "UO":
        texts = [str(item) for item in values.ravel().tolist()]
        if any(escape_text(text) != text for text in texts):
            texts, attrs["text"] = [json.dumps(text) for text in texts], "json"
        values = np.array(texts, dtype=str).reshape(values.shape)
    return xr.Variable(variable.dims, values, attrs)


def _decode_variable(variable: xr.Variable) -> xr.Variable:
    values, attrs = variable.values, _decode_attrs(variable.attrs)
    if attrs.pop("text", None) == "json":
        values = np.array([json.loads(text) for text in values.ravel()]).reshape(values.shape)
    return xr.Variable(
        variable.dims, values.astype(str) if values.dtype == object else values, attrs
    )


def encode_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset as it is written."""
    return xr.Dataset(
        {name: _encode_variable(item.variable) for name, item in dataset.data_vars.items()},
        {name: _encode_variable(item.variable) for name, item in dataset.coords.items()},
        _encode_attrs(dataset.attrs),
    )


def decode_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `encode_dataset`, with every value in memory."""
    return xr.Dataset(
        {name: _decode_variable(item.variable) for name, item in dataset.data_vars.items()},
        {name: _decode_variable(item.variable) for name, item in dataset.coords.items()},
        _decode_attrs(dataset.attrs),
    )
