"""Each arm's risk, restricted mean or hazard ratio, as a target to estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from pmfi.arrays import Array, take_rows
from pmfi.effects.arm_means import ArmMeans, MatchedEstimates
from pmfi.effects.joint_rows import JointRows, Quantity
from pmfi.effects.matching.table import MatchedTable
from pmfi.effects.nuisance import Predictions
from pmfi.effects.outcome import Outcome
from pmfi.effects.survival.estimand import NAMES, SurvivalEstimand, default_time
from pmfi.effects.survival.estimates import Influences, solve_estimates
from pmfi.effects.survival.matched import estimate_curves
from pmfi.effects.survival.rows import weigh_follow_up
from pmfi.effects.totals import RowFunction, Statistic
from pmfi.graph.autodiff.jet import value_of
from pmfi.model.prepared import PreparedModel


@dataclass(frozen=True)
class SurvivalMeans(SurvivalEstimand):
    """An estimand with its estimators, whose row function is each estimate's influence."""

    @classmethod
    def of(
        cls,
        plain: ArmMeans,
        prepared: PreparedModel,
        measure: str | None = None,
        at: tuple[float, ...] | None = None,
    ) -> "SurvivalMeans":
        """A model's target, by default the risk by a time that each arm's follow-up supports."""
        assert prepared.follow_up is not None
        joint, follow_up = prepared.joint, prepared.follow_up
        rows = prepared.weighted
        if joint.followed is not None:
            rows = np.arange(len(prepared.table))[rows]
            rows = rows[prepared.table[joint.followed].values[rows] == 1]
        counted = take_rows(prepared.table.values, rows)
        if at is None and measure == "hazard_ratio":
            at = (float(follow_up.times[-1]),)
        elif at is None:
            arms = plain.treatment.rows(counted[joint.treatment])
            at = (default_time(arms, counted[follow_up.time]),)
        return cls(
            plain.treatment,
            Outcome(plain.outcome.column),
            NAMES,
            follow_up=follow_up,
            measure=measure or "risk",
            horizons=at,
            modelled=frozenset(joint.hazards),
            shaped=frozenset(joint.cumulative),
            counted=counted,
        )

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """Find the estimates. Their rows' influences then sum to zero."""
        influences = solve_estimates(self, total)
        return Statistic(influences, partial(self._from_influences, influences.values))

    def _from_influences(self, values: Array, totals: Array) -> tuple[Array, Array]:
        jacobian = self._with_effects(np.eye(len(values), len(totals)))
        found = np.r_[self._with_effects(values), totals[-1]]
        return found, np.vstack([jacobian, np.zeros(len(totals))])

    def estimate_matched(self, matches: MatchedTable, rows: JointRows) -> MatchedEstimates:
        """The curves in one completed table. They also move with the model of having follow-up."""
        factor = weigh_follow_up(rows)
        curves = estimate_curves(matches, self, rows.columns, value_of(factor))
        values, parts, slopes, by_factor = curves
        through_follow_up = rows.pull_back([factor * x for x in by_factor], np.ones(rows.size))
        return MatchedEstimates(values, parts, slopes, through_follow_up)

    def leading_part(self, function: RowFunction) -> tuple[RowFunction, list[int]]:
        """The part of this target's row function that `leading` needs, and its totals' places."""
        places, whole = self._leading_totals(1), cast(Influences, function)
        return replace(whole, estimates=[whole.estimates[k] for k in places[:-1]]), places


class UncensoredOutcome(Outcome):
    """A graph's censored outcome, whose expectation is that of the value behind it."""

    def expect(self, predictions: Predictions, arm: int) -> Quantity:
        censored = predictions.rows.joint.censored
        assert censored is not None and censored.mean is not None
        return predictions.rows.evaluate(censored.mean, arm)
