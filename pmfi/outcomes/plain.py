"""An outcome whose value is averaged: a number, a count, or one of two levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from pmfi.data.coding import Column
from pmfi.diagnostics.findings import Check
from pmfi.diagnostics.impossible import Range
from pmfi.diagnostics.imputations import compute_moments, select_observed
from pmfi.diagnostics.omitted import check_omitted_terms, lacks_flexible_terms
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.options import EffectRequest
from pmfi.effects.targeting import TMLE
from pmfi.offered.analyses import is_unbounded, keep_true
from pmfi.offered.features import Feature
from pmfi.outcomes.kinds import OutcomeKind
from pmfi.record import Record

# VanderWeele and Ding's (2017) log risk ratio for each standard deviation of a continuous outcome.
_PER_DEVIATION = 0.91
_COUNTS = ("poisson", "negative_binomial", "negbinomial")


@dataclass(frozen=True)
class PlainOutcome(OutcomeKind):
    """The `OutcomeKind` with one measure, the mean."""

    record: Record

    @property
    def column(self) -> Column:
        return self.record.completed.table[self.record.completed.outcome]

    @property
    def checks(self) -> Sequence[Check]:
        return [Check(check_omitted_terms, lacks_flexible_terms)]

    def features(self, request: EffectRequest) -> Feature:
        return Feature.PLAIN_OUTCOME | self._features_of_the_mean

    @cached_property
    def _features_of_the_mean(self) -> Feature:
        return keep_true(
            {
                Feature.UNBOUNDED_OUTCOME: is_unbounded(self.column),
                Feature.NO_MEAN: "aipw" not in self.record.about.estimators,
            }
        )

    def estimators(self, request: EffectRequest) -> list[str]:
        return self.record.about.estimators

    def possible_range(
        self, request: EffectRequest, found: LabelledMeans, estimator: str
    ) -> Range | None:
        if self.column.bounds is not None:
            return None  # Its values beyond a limit may lie anywhere.
        low, high = self.column.limits
        if self.column.has_number_levels and self.column.has_two_values():
            # Its means are chances, or else in the units of its two numbers, as Hájek's then show.
            steadiest = "hajek" if "hajek" in found.labels["estimator"] else TMLE
            steady = found.estimates.values.mean(axis=0)[found.places([steadiest])]
            if not 0 <= np.median(steady) <= 1:
                low, high = self.column.as_numbers().limits
        elif low >= 0 and high <= 1:
            low, high = 0.0, 1.0
        elif estimator == "ipw":
            return None  # Its weights need not sum to one, which its standard error shows.
        return Range(low, high, "risk" if (low, high) == (0, 1) else "mean")

    def risk_ratio_scale(self, request: EffectRequest) -> str:
        is_binary = self.column.has_two_values() and self.column.limits == (0, 1)
        family = self.record.about.submodels[self.column.name][1].partition("(")[0]
        return "ratio" if is_binary or family.casefold() in _COUNTS else "difference"

    def risk_ratios(self, effect: xr.Dataset) -> tuple[xr.Dataset, str]:
        found = effect[["estimate", "lower", "upper"]]
        if effect.attrs["scale"] == "ratio":
            return found, "none"
        spread = compute_moments(*select_observed(self.record.completed, self.column.name))[1]
        if self.column.has_number_levels:
            spread *= float(np.ptp(self.column.as_numbers().observed))
        ratios = found.map(lambda difference: np.exp(_PER_DEVIATION * difference / spread))
        return ratios, f"from a difference in standard deviations of {spread:.3g}"
