"""Solve for each estimate of a time to an event, and state what each row adds to it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import CENSORED, EVENT, at_risk
from pmfi.effects.joint_rows import Quantity
from pmfi.effects.nuisance import Predictions
from pmfi.effects.survival import baseline_hazards, weighted
from pmfi.effects.survival.baseline_hazards import BaselineHazard
from pmfi.effects.survival.endpoints import Endpoint, make_endpoint
from pmfi.effects.survival.estimand import SurvivalEstimand
from pmfi.effects.survival.rows import SurvivalRows
from pmfi.effects.survival.standardised import Cells, Standardisation
from pmfi.effects.totals import DeferredSum, RowFunction
from pmfi.graph.autodiff.jet import value_of

# Whether each estimator that uses the hazards is augmented. The others are weighted.
MODELLED = {"aipw": True, "regression": False}
_PIECES = 8  # Efron's rule with so many ties follows a cell's events closely enough.


class WeightedEstimate(NamedTuple):
    """An estimate, with its derivatives in the weights of some arms' rows, by kind and time."""

    value: float
    group: int
    slopes: dict[int, Array]


@dataclass
class ModelledEstimate:
    """An estimate that moves as the sum of some arms' mean endpoints does, which is `mean`.

    `size` is the population's, and `gradients` those of the total in each baseline's cells.
    """

    value: float | None
    group: int
    augmented: bool
    cells: Cells
    endpoints: dict[int, Endpoint]
    size: float
    mean: float = 0.0
    gradients: dict[int, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Influences:
    """The row function of some estimates: each one's influence, and whether the row is clipped."""

    target: SurvivalEstimand
    estimates: Sequence[WeightedEstimate | ModelledEstimate]

    @property
    def values(self) -> Array:
        """The estimates."""
        return np.array([item.value for item in self.estimates], dtype=float)

    def __call__(self, columns: Columns, predictions: Predictions) -> list[Quantity]:
        rows, found = SurvivalRows(self.target, columns, predictions), dict[int, Quantity]()
        weights, member, clipped = rows.weighting
        where = np.minimum(rows.kinds, weighted.KINDS - 1), rows.places
        for k, item in enumerate(self.estimates):
            if isinstance(item, WeightedEstimate):
                parts = (weights[arm] * table[where] for arm, table in item.slopes.items())
                found[k] = sum(parts, np.zeros(1)) * rows.insides[item.group]
        for k, item, block in _by_cells(self.estimates, rows):
            endpoints = item.endpoints.items()
            parts = (block.terms(arm, item.augmented, x, False).value for arm, x in endpoints)
            total = sum(parts, member * -item.mean) * rows.insides[item.group]
            for cause, gradient in item.gradients.items():
                histories, which = rows.histories(cause)
                own, relative = item.cells.baselines[cause].influence(
                    gradient, item.cells.edges(cause), *histories
                )
                total = total + rows.relative(cause) * relative[which] + own[which]
            found[k] = total / item.size
        return [*(found[k] for k in range(len(found))), clipped]


def _by_cells(
    estimates: Sequence[WeightedEstimate | ModelledEstimate], rows: SurvivalRows
) -> Iterator[tuple[int, ModelledEstimate, Standardisation]]:
    """The modelled estimates with their places. Those with the same cells share their work."""
    modelled = {k: item for k, item in enumerate(estimates) if isinstance(item, ModelledEstimate)}
    for cells in {id(item.cells): item.cells for item in modelled.values()}.values():
        block = Standardisation(rows, cells)
        yield from ((k, item, block) for k, item in modelled.items() if item.cells is cells)


def solve_weighted(
    target: SurvivalEstimand, leaving: Array, ties: Array, horizon: float, group: int = 0
) -> list[WeightedEstimate]:
    """Each arm's estimate from the weights that leave, indexed (arm, kind, time).

    `ties` are the numbers of events at each time.
    """
    times, measure = target.follow_up.times, target.measure
    count = int(np.searchsorted(times, horizon, "right"))
    if measure != "hazard_ratio":
        values = make_endpoint(measure, horizon, count)
        means = (weighted.mean_endpoint(item, times, values) for item in leaving)
        return [WeightedEstimate(mean, group, {arm: x}) for arm, (mean, x) in enumerate(means)]
    within = np.arange(len(times)) < count
    events, exposed = leaving[:, EVENT] * within, at_risk(leaving.sum(axis=1))
    ratios = weighted.hazard_ratios(events, exposed, ties)
    slopes = np.repeat(np.cumsum(ratios.by_exposed, axis=-1)[:, :, None], weighted.KINDS, 2)
    slopes[:, :, EVENT] += ratios.by_events
    pairs = zip(ratios.values, slopes, strict=True)
    return [WeightedEstimate(value, group, dict(enumerate(tables))) for value, tables in pairs]


@dataclass(frozen=True)
class _Solver:
    target: SurvivalEstimand
    total: Callable[[RowFunction], Array]

    def sum_rows(self, function: Callable[[SurvivalRows, Array], Array]) -> Array:
        def rows(columns: Columns, predictions: Predictions) -> DeferredSum:
            return DeferredSum(partial(function, SurvivalRows(self.target, columns, predictions)))

        return self.total(rows)

    def _first_sums(self, rows: SurvivalRows, weights: Array) -> Array:
        """By arm and time: each group's leavers of each kind, and each cause's sums by stratum."""
        arms, times = len(self.target.treatment.arms), len(self.target.follow_up.times)
        kinds, places = np.minimum(rows.kinds, weighted.KINDS - 1), rows.arms * times + rows.places
        own = weights * sum(map(value_of, rows.weighting[0]))
        lines = [
            np.bincount(places, own * inside * (kinds == kind), arms * times)
            for inside in rows.insides
            for kind in range(weighted.KINDS)
        ]
        strata = len(self.target.follow_up.strata)
        places = (rows.arms * strata + rows.strata) * times + rows.places
        size = arms * strata * times
        for cause in self.target.unshaped:
            relative = value_of(rows.relative(cause))
            lines.extend(baseline_hazards.sums(cause, rows.kinds, places, relative, weights, size))
        sizes = [np.sum(weights * inside * value_of(rows.weighting[1])) for inside in rows.insides]
        return np.concatenate([sizes, *lines])

    def solve(self) -> list[WeightedEstimate | ModelledEstimate]:
        target, times = self.target, self.target.follow_up.times
        groups, arms = len(target.subgroups or [None]), len(target.treatment.arms)
        cuts = [groups, groups + groups * weighted.KINDS * arms * len(times)]
        sizes, lines, sums = np.split(self.sum_rows(self._first_sums), cuts)
        leaving = lines.reshape(groups, weighted.KINDS, arms, -1).swapaxes(1, 2)
        shape = -1, baseline_hazards.SUMS, arms, len(target.follow_up.strata), len(times)
        fitted = {}
        for cause, by_arm in zip(target.unshaped, sums.reshape(shape), strict=True):
            totals = by_arm if target.by_arm(cause) else by_arm.sum(axis=1)
            fitted[cause] = BaselineHazard.of(cause, totals.reshape(len(totals), -1, len(times)))
        cells = [Cells(target.ends(horizon), times, fitted) for horizon in target.horizons]
        found: list[WeightedEstimate | ModelledEstimate] = []
        for group, name, each in product(range(groups), target.estimators, cells):
            if name in MODELLED:
                blank = ModelledEstimate(None, group, MODELLED[name], each, {}, sizes[group])
                found += self._solve_modelled(blank, leaving[group])
            else:
                ties = target.ties(group)
                found += solve_weighted(target, leaving[group], ties, each.ends[-1], group)
        self._complete(found)
        return found

    def _solve_modelled(self, blank: ModelledEstimate, leaving: Array) -> list[ModelledEstimate]:
        cells, arms = blank.cells, self.target.treatment.arms
        if self.target.measure != "hazard_ratio":
            values = make_endpoint(self.target.measure, cells.ends[-1], len(cells.ends))
            return [replace(blank, endpoints={arm: values}, gradients={}) for arm in arms]

        def masses(rows: SurvivalRows, weights: Array) -> Array:
            block, inside = Standardisation(rows, cells), weights * rows.insides[blank.group]
            return np.array([block.masses(arm, blank.augmented, inside) for arm in arms])

        totals = self.sum_rows(masses) / blank.size
        own, other = totals[:, :-1].reshape(len(arms), 2, -1).swapaxes(0, 1)
        # Times count as they would in a trial with the sample's censoring, which steadies the end.
        pooled = leaving.sum(axis=0)
        lost = pooled[CENSORED] / at_risk(pooled.sum(axis=0)).clip(1e-300)
        kept = np.cumprod(np.r_[1.0, 1 - lost.clip(0, 1)])[cells.edges(CENSORED)]
        kept = np.sqrt(kept[1:] * kept[:-1])
        first = cells.order_by_arm(len(self.target.follow_up.strata))
        exposed = at_risk(own + other) + totals[:, -1:] - first * other
        ratios = weighted.hazard_ratios(kept * own, kept * exposed, np.full(len(kept), _PIECES))
        reached = np.cumsum(kept * ratios.by_exposed, axis=-1)
        competing = reached - first * kept * ratios.by_exposed
        levels = np.stack([reached + kept * ratios.by_events, competing], axis=2)
        found = []
        for k, ratio in enumerate(ratios.values):
            ends = {x: Endpoint(levels[k, x], np.zeros(2), reached[k, x, -1]) for x in arms if k}
            found.append(replace(blank, value=ratio, endpoints=ends, gradients={}))
        return found

    def _complete(self, estimates: list[WeightedEstimate | ModelledEstimate]) -> None:
        """Find the modelled estimates' means and gradients."""
        modelled = [item for item in estimates if isinstance(item, ModelledEstimate)]
        if not modelled:
            return
        causes, strata = self.target.unshaped, np.arange(len(self.target.follow_up.strata))
        baselines = len(self.target.treatment.arms) * len(strata)
        widest = max(len(item.cells.ends) for item in modelled)

        def sums(rows: SurvivalRows, weights: Array) -> Array:
            means = np.zeros(len(modelled))
            slopes = np.zeros((len(modelled), len(causes), baselines, widest))
            for k, item, block in _by_cells(modelled, rows):
                inside = weights * rows.insides[item.group]
                by_stratum = (rows.strata == strata[:, None]) * inside
                for arm, values in item.endpoints.items():
                    value, gradients = block.terms(arm, item.augmented, values, True)
                    means[k] += value_of(value) @ inside
                    for cause, lines in gradients.items():
                        chosen = self.target.choose_baselines(cause, arm, strata)
                        slopes[k, causes.index(cause), chosen, : len(lines)] += by_stratum @ lines.T
            return np.r_[means, slopes.ravel()]

        means, slopes = np.split(self.sum_rows(sums), [len(modelled)])
        slopes = slopes.reshape(len(modelled), len(causes), baselines, widest)
        for item, mean, lines in zip(modelled, means, slopes, strict=True):
            item.mean = mean / item.size
            item.value = item.mean if item.value is None else item.value
            for cause, line in zip(causes, lines, strict=True):
                if line.any():
                    used, cells = item.cells.hazards[cause].shape
                    item.gradients[cause] = line[:used, :cells]


@np.errstate(all="ignore")
def solve_estimates(target: SurvivalEstimand, total: Callable[[RowFunction], Array]) -> Influences:
    """A target's estimates, by group, estimator, time and arm."""
    return Influences(target, _Solver(target, total).solve())
