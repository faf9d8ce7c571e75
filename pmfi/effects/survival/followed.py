"""A block of rows as the estimators of a time to an event read it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.nuisance import Further, Predictions, Quantity
from pmfi.graph.jet import Jet, select, value_of

if TYPE_CHECKING:
    from pmfi.effects.survival.target import SurvivalMeans

_FURTHEST = (
    40.0  # A log relative hazard. Only a point with no weight goes so far, and may overflow.
)


@dataclass(frozen=True)
class Followed:
    """Rows with their times, their weights in a target's population, and their relative hazards."""

    target: "SurvivalMeans"
    columns: Columns
    predictions: Predictions
    _relatives: dict[tuple[int, int | None], Quantity] = field(default_factory=dict)

    @property
    def further(self) -> Further:
        """The model's predictions."""
        assert self.predictions.further is not None
        return self.predictions.further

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
        if self.further.joint.followed is not None:
            factor = self.further.follow_up_weights(self.columns)
            weights = [weight * factor for weight in weights]
        finite = [select(np.isfinite(value_of(x)), x, 0.0) for x in (*weights, member)]
        return finite[:-1], finite[-1], clipped

    @cached_property
    def insides(self) -> list[Array]:
        """For each subgroup, 1 in its rows."""
        by, groups = self.target.by, self.target.groups
        if by is None or not groups:
            return [np.ones(len(self.times))]
        return [1.0 * (self.columns[by] == code) for code in groups.values()]

    def strata(self, cause: int) -> Array:
        """Each row's stratum for a cause."""
        return self.arms * self.target.by_arm(cause)

    def histories(self, cause: int) -> tuple[tuple[Array, Array, Array], Array]:
        """The (stratum, place, kind) of each run of rows that share them, and each row's run."""
        firsts, which = self._histories
        return (self.strata(cause)[firsts], self.places[firsts], self.kinds[firsts]), which

    @cached_property
    def _histories(self) -> tuple[Array, Array]:
        keys = self.arms, self.places, self.kinds
        changes = np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0)
        return np.flatnonzero(changes), np.cumsum(changes) - 1

    def relative(self, cause: int, arm: int | None = None) -> Quantity:
        """A cause's relative hazard in an arm, or in each row's own."""
        if (cause, arm) not in self._relatives:
            self._relatives[cause, arm] = self._find_relative(cause, arm)
        return self._relatives[cause, arm]

    def _find_relative(self, cause: int, arm: int | None) -> Quantity:
        if (expression := self.further.joint.hazards.get(cause)) is None:
            return np.ones(len(self.times))
        logs = self.further.value(expression, arm)
        value = np.exp(np.nan_to_num(value_of(logs)).clip(-_FURTHEST, _FURTHEST))
        return Jet(value, dict.fromkeys(logs.first, value)) if isinstance(logs, Jet) else value
