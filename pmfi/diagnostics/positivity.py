"""Ranges of a confounder in which some arm never occurs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, thinning
from pmfi.diagnostics.weighted_sums import levels_of
from pmfi.effects.estimators import population
from pmfi.imputation.completed import Completed

_LEAST_SHARE = 0.02  # Of the population. A range with less hardly moves its average.
_FALSE_ALARMS = 0.001  # The chance that luck alone leaves any such range without an arm.
_SEARCHED_ROWS = 20_000  # They show any range with that share, which the whole table then confirms.


class Absence(NamedTuple):
    """So many `rows`, which are this `share` of a population, and none of which is in `arm`.

    It is `unforeseen` if the propensities expect so many of them there that it is beyond chance.
    """

    condition: str
    arm: int
    rows: int
    share: float
    unforeseen: bool


def absences(completed: Completed, estimand: str, treated: int | None, df: float) -> list[Absence]:
    """For each numeric confounder and arm, any range without that arm. The largest comes first.

    The design's degrees of freedom `df` count its clusters, each of which may be treated as one.
    """
    names = [name for name in completed.confounders if completed.table[name].levels is None]
    arms, size = completed.table[completed.treatment].values, len(completed.table)
    counted = completed.used & (completed.sampling_weights > 0) & ~np.isnan(arms)
    weighted = completed.propensities() * completed.weights
    chances = np.array([np.bincount(completed.units, line, size) for line in weighted])
    member = population(estimand, treated, arms, [*chances.clip(1e-12)])[1]
    shares = counted * completed.sampling_weights * np.asarray(member)
    shares /= shares.sum()
    found: list[Absence] = []
    strictness = max(counted.sum() / (df + 1), 1.0), len(names)
    for name in (name for name in names if levels_of(completed, name) is None):
        values = completed.table[name].values
        rows = np.flatnonzero(counted & ~np.isnan(values))
        seen = values[rows], arms[rows], chances[:, rows], shares[rows]
        found += _of_column(name, *seen, *strictness)
    return sorted(found, key=lambda item: -item.share)


def _of_column(
    name: str,
    values: Array,
    arms: Array,
    chances: Array,
    shares: Array,
    cluster_size: float,
    columns: int,
) -> Iterator[Absence]:
    """The range of one of so many `columns` that lacks each arm. `chances` are by (arm, row)."""
    some = thinning(len(values), _SEARCHED_ROWS)
    for arm, chance in enumerate(chances):
        own = arms == arm
        edges = np.r_[-np.inf, np.unique(values[some][own[some]]), np.inf]
        gaps = np.searchsorted(edges, values[some])
        between = shares[some] * (edges[gaps] != values[some])
        if not own.any() or not between.any():
            continue
        # The widest gap between the arm's values, narrowed by any that the sample passed over.
        inside = values[some][(gaps == np.bincount(gaps, between).argmax()) & (between > 0)]
        middle = np.sort(inside)[len(inside) // 2]
        low = values[own & (values <= middle)].max(initial=-np.inf)
        high = values[own & (values >= middle)].min(initial=np.inf)
        rows = (values > low) & (values < high)
        if (share := shares[rows].sum()) < _LEAST_SHARE:
            continue
        # Where the column is seen, the arm may be rarer or commoner than in the whole table.
        expected = chance[rows].sum() * own.sum() / chance.sum() / cluster_size
        unforeseen = expected > np.log(own.sum() * len(chances) * columns / _FALSE_ALARMS)
        condition = _condition(name, values[rows], low, high)
        yield Absence(condition, arm, int(rows.sum()), float(share), bool(unforeseen))


def _condition(name: str, inside: Array, low: float, high: float) -> str:
    if np.ptp(inside) == 0:
        return f"{name} = {inside[0]:g}"
    if np.isinf(low):
        return f"{name} below {high:g}"
    return f"{name} above {low:g}" if np.isinf(high) else f"{name} between {low:g} and {high:g}"
