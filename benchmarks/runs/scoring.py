"""One estimate beside its truth."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

import pmfi


class Scored(NamedTuple):
    """An estimate less its truth, its standard error, and whether its interval `covers`."""

    error: float
    se: float
    covers: bool
    warnings: str = ""


Sample = dict[Hashable, Scored]


def score(effect: Any, truth: float, fit: pmfi.Fit | None = None) -> Scored:
    """Score a result, or a row of one, with any warnings of its `fit`. A ratio is in logs."""
    values = [float(effect[name]) for name in ("estimate", "lower", "upper")] + [truth]
    is_ratio = "log_se" in effect
    estimate, lower, upper, truth = np.log(values) if is_ratio else values
    se = float(effect["log_se" if is_ratio else "se"])
    warnings = "" if fit is None else "\n".join(fit.warnings)
    return Scored(float(estimate - truth), se, bool(lower <= truth <= upper), warnings)


def fit_quietly(model: pmfi.Model, table: Any, method: Any = "fi", **options: Any) -> pmfi.Fit:
    """`pmfi.fit` with no progress bar."""
    return pmfi.fit(model, table, method, progress=False, **options)
