"""Arms with too few rows or clusters for a standard error, which then comes out too small."""

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.data.table import Table
from pmfi.data.treatment import Treatment

# A variance from fewer has under about nine degrees of freedom, or three, which no interval counts.
_FEW_ROWS, _FEW_CLUSTERS = 10, 4


def informative(table: Table, treatment: str, outcome: str, sampling: Sampling) -> dict[str, Array]:
    """The units of each arm, by what they are called, that have an outcome and a weight."""
    arms, counted = Treatment.of(table[treatment]), ~table[outcome].missing & (sampling.weights > 0)
    rows = (item & counted for item in arms.rows(table[treatment].values))
    return dict(zip(arms.members, rows, strict=True))


def thin_arms(
    arms: dict[str, Array], among: Array, sampling: Sampling, where: str, remedy: str
) -> list[str]:
    """A warning for the first arm that is too thin `among` some units, which `where` names."""
    for name, rows in arms.items():
        rows = rows & among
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
