"""A time to an event in one matched table.

Each arm's curve is the Aalen-Johansen estimate under the matching's weights, and a hazard ratio is
that of a Cox model under them. Near the estimate, each is a weighted total of its rows' influences.
Those then take the outcome's place in the variance of a matched mean.
"""

from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import EVENT
from pmfi.effects.matching.table import MatchedTable
from pmfi.effects.survival.estimand import SurvivalEstimand
from pmfi.effects.survival.estimates import solve_weighted
from pmfi.effects.survival.weighted import KINDS


class MatchedCurves(NamedTuple):
    """The `values` by horizon and then by arm. The others are indexed (value, unit).

    `parts` and `slopes` are as in `MatchedTable.estimate`. `by_factor` are the derivatives in each
    unit's factor for having a follow-up.
    """

    values: Array
    parts: Array
    slopes: Array
    by_factor: Array


@np.errstate(all="ignore")
def estimate_curves(
    matches: MatchedTable, target: SurvivalEstimand, columns: Columns, factors: Array | float
) -> MatchedCurves:
    """The target's measure in each arm. `factors` let the rows with a follow-up stand for all."""
    follow_up, arms, uses = target.follow_up, matches.arms.astype(np.intp), matches.weights
    places = np.searchsorted(follow_up.times, columns[follow_up.time])
    kinds = follow_up.kinds(columns).astype(np.intp).clip(0, KINDS - 1)
    leaving = np.zeros((2, KINDS, len(follow_up.times)))
    np.add.at(leaving, (arms, kinds, places), uses * factors)
    ties = np.bincount(places[(kinds == EVENT) & (uses > 0)], minlength=len(follow_up.times))
    found = []
    for horizon in target.horizons:
        estimates = solve_weighted(target, leaving, ties, target.ends(horizon)[-1])
        influences = np.zeros((len(estimates), len(arms)))
        for line, estimate in zip(influences, estimates, strict=True):
            for arm, slopes in estimate.slopes.items():
                line[arms == arm] = slopes[kinds, places][arms == arm]
        # A row moves one estimate: that of its own arm, or else the treated arm's hazard ratio.
        outcome = matches.matched.sum() * factors * influences.sum(axis=0)
        _, parts, slopes = matches.estimate(outcome)
        if target.measure == "hazard_ratio":
            parts, slopes = (np.array([0 * x[0], x.sum(axis=0)]) for x in (parts, slopes))
        found.append(([item.value for item in estimates], parts, slopes, influences * uses))
    return MatchedCurves(*(np.concatenate(lines) for lines in zip(*found, strict=True)))
