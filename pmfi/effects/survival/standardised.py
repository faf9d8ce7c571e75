"""The g-formula and its augmentation, on cells of time up to a horizon.

Let Q_m be a row's expected endpoint if it is still followed when cell m begins. The g-formula
averages Q_0. The augmented estimator adds, for each cell that a row of the arm sees through, the
change in Q over the chance of having been uncensored so long. That sum has mean zero under right
hazards, and cancels their error under right models of the treatment and of censoring.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.follow_up import CENSORED, EVENT, at_risk
from pmfi.effects.joint_rows import Quantity
from pmfi.effects.survival.baseline_hazards import BaselineHazard
from pmfi.effects.survival.endpoints import Endpoint
from pmfi.effects.survival.rows import SurvivalRows
from pmfi.graph.autodiff.jet import Jet, value_of

_LARGEST = 200.0  # A cumulative hazard of censoring whose exponential, squared, is still finite.
_TINY = 1e-300  # Avoids 0 / 0 in a cell with no hazard.


@dataclass(frozen=True)
class Cells:
    """Cells of time. An event at one of the `ends` is within its cell, and censoring is not."""

    ends: Array
    times: Array
    baselines: Mapping[int, BaselineHazard]

    def edges(self, cause: int) -> Array:
        """Where each cell begins among the distinct times, and where the last one ends."""
        side: Literal["left", "right"] = "left" if cause == CENSORED else "right"
        return np.r_[0, np.searchsorted(self.times, self.ends, side)]

    def _sum_by_cell(self, lines: Array, cause: int) -> Array:
        return np.diff(np.pad(np.cumsum(lines, axis=1), ((0, 0), (1, 0)))[:, self.edges(cause)])

    @cached_property
    def hazards(self) -> dict[int, Array]:
        """Each baseline's hazard, indexed (stratum, cell)."""
        return {cause: self._sum_by_cell(x.jumps, cause) for cause, x in self.baselines.items()}

    def order_by_arm(self, strata: int) -> Array:
        """By arm and cell, how often a competing event comes first, over so many strata."""
        first = self.shapes[1]
        if strata == 1 or EVENT not in self.baselines:
            return first
        weights = self.hazards[EVENT].reshape(-1, strata, len(self.ends)).clip(0) + _TINY
        return np.average(first.reshape(weights.shape), axis=1, weights=weights)

    @cached_property
    def shapes(self) -> tuple[Array, Array]:
        """By stratum: each kind of event's mean time in each cell, and how often there a competing
        event would come before the event."""
        starts = np.r_[0, self.ends[:-1]]
        middles = (self.ends + starts) / 2
        if EVENT not in self.baselines:
            return np.array([[middles, middles]]), np.full((1, len(middles)), 0.5)
        own = self.baselines[EVENT].jumps
        other = sum((x.jumps for k, x in self.baselines.items() if k > EVENT), np.zeros(own.shape))
        sizes = np.array([self._sum_by_cell(x, EVENT) for x in (own, other)])
        moments = np.array([self._sum_by_cell(x * self.times, EVENT) for x in (own, other)])
        earlier = self._sum_by_cell(own * (np.cumsum(other, axis=1) - other), EVENT)
        earlier -= sizes[0] * (np.cumsum(sizes[1], axis=1) - sizes[1])
        with np.errstate(all="ignore"):
            times = np.where(sizes > 0, moments / sizes, middles).clip(starts, self.ends)
            return times.swapaxes(0, 1), np.nan_to_num(earlier / sizes.prod(axis=0)).clip(0, 1)


class _ArmHazards(NamedTuple):
    """One arm's hazards and chances, indexed (cell, row). Those of a cell are given reaching it.

    `tangents` are each cause's derivatives by key, and `relatives` its relative hazard if any.
    `first` and `times` are the rows' `Cells.shapes`, with one row for all if there are no strata.
    """

    tangents: dict[int, Mapping[int, Array]]
    relatives: dict[int, Array]
    event: Array
    passing: Array
    marginal: Array
    first: Array
    times: Array


class Numerator(NamedTuple):
    """An estimator's value in each row, and its gradients in the baselines' hazards by row."""

    value: Quantity
    gradients: dict[int, Array]


@dataclass(frozen=True)
class Standardisation:
    """Some rows on some cells. Arrays are indexed (cell, row)."""

    rows: SurvivalRows
    cells: Cells
    _models: dict[int, _ArmHazards] = field(default_factory=dict)

    def _model(self, arm: int) -> _ArmHazards:
        if arm in self._models:
            return self._models[arm]
        rows, joint = self.rows, self.rows.joint
        totals = np.zeros((2, len(self.cells.ends), len(rows.times)))
        tangents: dict[int, Mapping[int, Array]] = {}
        relatives = {}
        for cause in {*joint.hazards, *joint.cumulative} - {CENSORED}:
            if cause in joint.cumulative:
                curve = rows.cumulative(cause, arm, self.cells.ends)
                hazard = np.diff(curve.value, axis=0, prepend=0)
                tangents[cause] = {k: np.diff(x, axis=0, prepend=0) for k, x in curve.first.items()}
            else:
                relative = rows.relative(cause, arm)
                relatives[cause] = value_of(relative)
                chosen = rows.target.choose_baselines(cause, arm, rows.strata)
                hazard = self.cells.hazards[cause].T[:, chosen] * relatives[cause]
                tangents[cause] = dict.fromkeys(getattr(relative, "first", ()), hazard)
            totals[min(cause - EVENT, 1)] += hazard
        chosen = np.zeros(1, dtype=np.intp)
        if EVENT in self.cells.baselines:
            chosen = rows.target.choose_baselines(EVENT, arm, rows.strata)
        times, first = (np.moveaxis(item[chosen], 0, -1) for item in self.cells.shapes)
        spared = np.exp(-totals[0])
        ahead, passing = 1.0, spared
        if len(tangents) > 1:
            ahead, passing = np.exp(-first * totals[1]), spared * np.exp(-totals[1])
        found = tangents, relatives, (1 - spared) * ahead, passing, spared * ahead, first, times
        return self._models.setdefault(arm, _ArmHazards(*found))

    @cached_property
    def _censoring(self) -> "_Censoring":
        rows, ends, baseline = self.rows, self.cells.ends, self.cells.baselines[CENSORED]
        relative, strata = rows.relative(CENSORED), rows.baselines(CENSORED)
        censored = rows.kinds == CENSORED
        right, left = (np.searchsorted(ends, rows.times, x) for x in ("right", "left"))
        cell = np.where(censored, right, left)
        ended = np.flatnonzero(~censored & (cell < len(ends)))
        at_edges = baseline.cumulative[:, self.cells.edges(CENSORED)]
        logs = np.minimum(at_edges[strata, 1:].T * value_of(relative), _LARGEST)
        inverse = np.where(np.arange(len(ends))[:, None] < cell, np.exp(logs), 0.0)
        where = strata[ended], cell[ended]
        reached = baseline.cumulative[strata[ended], rows.places[ended]]
        share = (reached - at_edges[where]) / self.cells.hazards[CENSORED][where].clip(_TINY)
        last = np.minimum(reached * value_of(relative)[ended], _LARGEST)
        return _Censoring(relative, logs, inverse, (cell[ended], ended), last, share.clip(0, 1))

    def _reach(self, arm: int, augmented: bool) -> Array:
        """The estimator's derivative in each Q, of which the last is that at the horizon."""
        weights, member, _ = self.rows.weighting
        passing = self._model(arm).passing
        reach = np.zeros((len(passing) + 1, passing.shape[1]))
        if augmented:
            censoring, weight = self._censoring, value_of(weights[arm])
            reach[1:] = censoring.inverse * weight
            reach[:-1] -= reach[1:].copy()
            reach[censoring.ended] -= np.exp(censoring.last) * weight[censoring.ended[1]]
        reach[0] += value_of(member)
        for k, line in enumerate(passing):
            reach[k + 1] += line * reach[k]
        return reach

    def masses(self, arm: int, augmented: bool, weights: Array) -> Array:
        """The weighted rows' totals of the event by cell, of competing ones, and of the horizon."""
        model, reach = self._model(arm), self._reach(arm, augmented)
        chances = model.event, 1 - model.event - model.passing
        masses = np.array([(reach[:-1] * item) @ weights for item in chances])
        if augmented:
            cells, ended = self._censoring.ended
            in_arm = value_of(self.rows.weighting[0][arm]) * weights
            seen = np.exp(self._censoring.last) * in_arm[ended]
            np.add.at(masses, (np.minimum(self.rows.kinds[ended] - EVENT, 1), cells), seen)
        return np.r_[masses.ravel(), reach[-1] @ weights]

    def terms(self, arm: int, augmented: bool, endpoint: Endpoint, gradients: bool) -> Numerator:
        """Each row's numerator for an arm's mean endpoint, with `gradients` if they are wanted."""
        model, (weights, member, _) = self._model(arm), self.rows.weighting
        own, other = endpoint.at(model.times)
        ending = model.event * (own - other) + other * (1 - model.passing)
        expected = np.full((len(ending) + 1, ending.shape[1]), endpoint.reaching)
        for k in reversed(range(len(ending))):
            expected[k] = ending[k] + model.passing[k] * expected[k + 1]
        value, found = member * expected[0], Numerator(0.0, {})
        if augmented:
            weight = value_of(weights[arm])
            augmentation, found = self._augmentation(weight, expected, endpoint, gradients)
            value = value + weights[arm] * augmentation
        if gradients or any(model.tangents.values()):
            reach, slopes = self._reach(arm, augmented)[:-1], dict[int, Array]()
            either = model.passing * (other - expected[1:])
            for cause, tangents in model.tangents.items():
                shift = model.marginal if cause == EVENT else -model.first * model.event
                slope = reach * (either + (own - other) * shift)
                for key, tangent in tangents.items():
                    slopes[key] = slopes.get(key, 0.0) + np.einsum("ij,ij->j", slope, tangent)
                if gradients and cause in model.relatives:
                    found.gradients[cause] = slope * model.relatives[cause]
            value = value + (Jet(0.0, slopes) if slopes else 0.0)
        return Numerator(value + found.value, found.gradients)

    def _augmentation(
        self, weight: Array, expected: Array, endpoint: Endpoint, gradients: bool
    ) -> tuple[Array, Numerator]:
        """The weighted changes in Q, and the estimator's derivatives in the model of censoring."""
        censoring, rows = self._censoring, self.rows
        cells, ended = censoring.ended
        kinds = np.minimum(rows.kinds[ended] - EVENT, 1)
        values = endpoint.levels[kinds, cells] + endpoint.slopes[kinds] * rows.times[ended]
        changes = censoring.inverse * np.diff(expected, axis=0)
        last = np.exp(censoring.last) * (values - expected[censoring.ended])
        total, found = changes.sum(axis=0), Numerator(0.0, {})
        total[ended] += last
        if isinstance(censoring.relative, Jet):
            slope = np.einsum("ij,ij->j", changes, censoring.logs)
            slope[ended] += last * censoring.last
            found = Numerator(Jet(0.0, dict.fromkeys(censoring.relative.first, weight * slope)), {})
        if gradients:
            changes[censoring.ended] = last
            later = at_risk(changes.T).T
            later[censoring.ended] *= censoring.share
            found.gradients[CENSORED] = later * (weight * value_of(censoring.relative))
        return total, found


class _Censoring(NamedTuple):
    """`inverse` is one over the chance of being uncensored at the end of each cell that a row
    passes, and `logs` are its logarithms. `ended` are the cells and rows of events. At those,
    `last` is that logarithm, and `share` the part of the cell's hazard of censoring that is past.
    """

    relative: Quantity
    logs: Array
    inverse: Array
    ended: tuple[Array, Array]
    last: Array
    share: Array
