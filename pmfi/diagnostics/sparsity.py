"""Arms with too few rows or clusters for a standard error, which then comes out too small."""

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling

_FEW_ROWS, _FEW_CLUSTERS = 10, 4
MEMBERS = ("controls", "treated")


def informative(treatment: Array, outcome: Array, sampling: Sampling) -> list[Array]:
    """For each arm, which units are known to be in it and have an outcome and a weight."""
    return [(treatment == arm) & ~np.isnan(outcome) & (sampling.weights > 0) for arm in (0, 1)]


def thin_arms(arms: list[Array], sampling: Sampling, where: str, remedy: str) -> list[str]:
    """A warning for the first of these arms that is too thin. `where` names their population."""
    for name, rows in zip(MEMBERS, arms, strict=True):
        problem = f"number only {rows.sum()}" if rows.sum() < _FEW_ROWS else None
        if problem is None and sampling.cluster is not None and sampling.stratum is not None:
            clusters = len(np.unique(sampling.cluster[rows]))
            if clusters < min(_FEW_CLUSTERS, len(sampling.stratum)):
                problem = f"lie in only {clusters} of the design's clusters"
        if problem:
            return [
                f"In {where}, the {name} with an outcome {problem}, so the effect's standard error "
                f"cannot be trusted. {remedy}"
            ]
    return []
