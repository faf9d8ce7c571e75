"""Values as strict JSON holds them, for readers other than pmfi."""

import math
from collections.abc import Mapping

import numpy as np


def strict(value: object) -> object:
    """The value in plain types, with None for any number that is not finite."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)
