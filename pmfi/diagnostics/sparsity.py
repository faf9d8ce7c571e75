"""Arms with too few rows, clusters or events, whose standard errors come out too small."""

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.design import Sampling
from pmfi.data.table import Table
from pmfi.data.treatment import Treatment
from pmfi.imputation.completed import Completed

# A variance from fewer has under about nine degrees of freedom, or three, which no interval counts.
_FEW_ROWS, _FEW_CLUSTERS = 10, 4
_FEW_EVENTS = 5  # The customary least count in a cell for a normal approximation.


def informative(table: Table, treatment: str, outcome: str, sampling: Sampling) -> dict[str, Array]:
    """The units of each arm, by what they are called, that have an outcome and a weight."""
    arms, counted = Treatment.of(table[treatment]), ~table[outcome].unknown & (sampling.weights > 0)
    rows = (item & counted for item in arms.rows(table[treatment].values))
    return dict(zip(arms.members, rows, strict=True))


def thin_arms(
    completed: Completed, among: Array, sampling: Sampling, where: str, remedy: str
) -> list[str]:
    """A warning for the first arm that is too thin `among` some units, which `where` names."""
    arms = informative(completed.table, completed.treatment, completed.outcome, sampling)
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
    # A status's events are counted up to the time that is asked for.
    if completed.time is not None:
        return []
    return _few_events(completed.table[completed.outcome], arms, among, where, remedy)


def _few_events(
    outcome: Column, arms: dict[str, Array], among: Array, where: str, remedy: str
) -> list[str]:
    """Events are the rows that differ from the outcome's least value, or from its greatest."""
    for name, rows in arms.items():
        values = outcome.plausible[rows & among]
        for usual in outcome.limits:
            if (events := np.count_nonzero(values != usual)) < _FEW_EVENTS:
                [level] = np.asarray(outcome.decode(np.array([usual]))).tolist()
                which = f"all but {events}" if events else "all"
                return [
                    f"In {where}, {which} of the {len(values):,} "
                    f"{name} have {outcome.name!r} = {level}, which leaves too few events for the "
                    f"interval to hold. {remedy}"
                ]
    return []
