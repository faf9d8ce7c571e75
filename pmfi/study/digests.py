"""Digests of plain values. Users' checkpoints hold them, so a change needs a new format."""

import hashlib
from collections.abc import Iterable
from functools import cache

import numpy as np
import pandas as pd

from pmfi.environment import list_versions, name_processor


class Digest(bytes):
    """A finished digest, which stands for its value as a part of a larger one."""


def digest(value: object) -> Digest:
    """Hash numbers, text, arrays, and lists, tuples and dictionaries of them.

    Anything else raises a `TypeError`.
    """
    if isinstance(value, Digest):
        return value
    if type(value) is bytes:
        return Digest(hashlib.sha256(value).digest())
    if value is None or type(value) in (bool, int, float, str):
        return digest(ascii(value).encode())
    if type(value) is list or type(value) is tuple:
        return combine(type(value).__name__, value)
    if type(value) is dict:
        return combine("dict", value.items())
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return combine("ndarray", [str(value.dtype), value.shape, value.tobytes()])
    raise TypeError(f"A {type(value).__name__} is not a plain value.")


def combine(kind: str, parts: Iterable[object]) -> Digest:
    """Hash the name of a type with the parts of a value of that type."""
    return digest(b"".join([kind.encode(), *map(digest, parts)]))


def digest_sample(frame: pd.DataFrame, truth: float | list[float]) -> str:
    """Hash a sample with its true value."""
    # Single precision forgives the last digits, in which processors differ.
    rounded = frame.astype(dict.fromkeys(frame.select_dtypes("float").columns, np.float32))
    rows = pd.util.hash_pandas_object(rounded).to_numpy()
    return digest([rows, [f"{x:.6g}" for x in np.ravel(truth)]]).hex()


@cache
def digest_environment() -> str:
    """Hash the versions and the processor."""
    return digest([list_versions(), name_processor()]).hex()
