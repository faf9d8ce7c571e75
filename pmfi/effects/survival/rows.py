"""A block of rows as the estimators of a time to an event read it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.joint_rows import JointRows, Quantity, Source
from pmfi.effects.nuisance import Predictions
from pmfi.effects.survival.estimand import SurvivalEstimand
from pmfi.graph.autodiff.jet import Jet, select, value_of
from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.joint import Joint

# A log relative hazard. Only a point with no weight goes so far, and may overflow.
_FURTHEST = 40.0
_CERTAIN = 30.0  # A cumulative hazard that leaves a chance of 1e-13, and so none.


def weigh_follow_up(rows: JointRows) -> Quantity:
    """One over a row's chance of having a time and a status, or zero if it lacks either."""
    if (name := rows.joint.followed) is None:
        return 1.0
    logs = rows.evaluate(rows.joint.factors[name].density, None)
    weights = np.where(rows.columns[name] == 1, np.exp(-value_of(logs)), 0.0)
    return Jet(weights, dict.fromkeys(logs.first, -weights)) if type(logs) is Jet else weights


@dataclass(frozen=True)
class SurvivalRows:
    """Rows with their times, their weights in a target's population, and their relative hazards."""

    target: SurvivalEstimand
    columns: Columns
    predictions: Predictions
    _relatives: dict[tuple[int, int | None], Quantity] = field(default_factory=dict)
    _curves: dict[tuple[int, int], tuple[Rows, dict[int, int], dict[float, Array]]] = field(
        default_factory=dict
    )

    @property
    def joint(self) -> Joint:
        """The model."""
        return self.predictions.rows.joint

    @property
    def times(self) -> Array:
        """Each row's time."""
        return self.columns[self.target.follow_up.time]

    @cached_property
    def places(self) -> Array:
        """The place of each row's time among the distinct ones."""
        return np.searchsorted(self.target.follow_up.times, self.times)

    @cached_property
    def kinds(self) -> Array:
        """Each row's coded status."""
        return self.target.follow_up.kinds(self.columns).astype(np.intp)

    @cached_property
    def arms(self) -> Array:
        """Each row's arm."""
        return self.columns[self.target.treatment.column].astype(np.intp)

    @cached_property
    def weighting(self) -> tuple[list[Quantity], Quantity, Quantity]:
        """As `ArmMeans.weighting` gives it, and finite. Rows stand in for any with no follow-up."""
        weights, member, clipped = self.target.weighting(self.columns, self.predictions)
        if self.joint.followed is not None:
            factor = weigh_follow_up(self.predictions.rows)
            weights = [weight * factor for weight in weights]
        finite = [select(np.isfinite(value_of(x)), x, 0.0) for x in (*weights, member)]
        return finite[:-1], finite[-1], clipped

    @cached_property
    def insides(self) -> list[Array]:
        """For each subgroup, 1 in its rows."""
        ones = np.ones(len(self.times))
        return [ones * inside for inside in self.target.find_groups(self.columns)]

    @cached_property
    def strata(self) -> Array:
        """Each row's stratum, or just one number if there are none."""
        return self.target.follow_up.strata.find(self.columns)

    def baselines(self, cause: int) -> Array:
        """Which of a cause's baselines serves each row."""
        chosen = self.target.choose_baselines(cause, self.arms, self.strata)
        return np.broadcast_to(chosen, self.arms.shape)

    def histories(self, cause: int) -> tuple[tuple[Array, Array, Array], Array]:
        """The (baseline, place, kind) of each run of rows that share them, and each row's run."""
        firsts, which = self._histories
        return (self.baselines(cause)[firsts], self.places[firsts], self.kinds[firsts]), which

    @cached_property
    def _histories(self) -> tuple[Array, Array]:
        keys = self.arms * len(self.target.follow_up.strata) + self.strata, self.places, self.kinds
        changes = np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0)
        return np.flatnonzero(changes), np.cumsum(changes) - 1

    def relative(self, cause: int, arm: int | None = None) -> Quantity:
        """A cause's relative hazard in an arm, or in each row's own."""
        if (cause, arm) not in self._relatives:
            self._relatives[cause, arm] = self._find_relative(cause, arm)
        return self._relatives[cause, arm]

    def _find_relative(self, cause: int, arm: int | None) -> Quantity:
        if (expression := self.joint.hazards.get(cause)) is None:
            return np.ones(len(self.times))
        logs = self.predictions.rows.evaluate(expression, arm)
        value = np.exp(np.nan_to_num(value_of(logs)).clip(-_FURTHEST, _FURTHEST))
        return Jet(value, dict.fromkeys(logs.first, value)) if isinstance(logs, Jet) else value

    def cumulative(self, cause: int, arm: int, times: Array) -> Jet:
        """A cause's cumulative hazard of known shape in an arm, indexed (time, row)."""
        model = self.predictions.rows
        if (cause, arm) not in self._curves:
            rows, jet = model.differentiate(self.joint.cumulative[cause], arm)
            # The hazard has another slope at each time, so each linear predictor is a source.
            keys = {}
            if model.sources is not None:
                for own in jet.first:
                    [keys[own]] = model.track(Source(rows, Jet(jet.value, {own: 1.0}))).first
            self._curves[cause, arm] = rows, keys, {}
        rows, keys, found = self._curves[cause, arm]
        for time in (time for time in times.tolist() if time not in found):
            rows.inputs[self.target.follow_up.time] = np.full(rows.size, time)
            [jet] = rows.evaluate(model.parameters, 1 if keys else 0)
            usable = (value_of(jet) < _CERTAIN) & (time > 0)
            lines = value_of(jet), *(jet.first.get(own, 0.0) for own in keys)
            found[time] = np.nan_to_num([np.where(usable, line, 0.0) for line in lines])
            found[time][0, ~usable] = _CERTAIN if time > 0 else 0.0
        value, *slopes = np.stack([found[time] for time in times.tolist()], axis=1)
        return Jet(value, dict(zip(keys.values(), slopes, strict=True)))
