"""An outcome whose value is averaged: a number, a count, or one of two levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmfi.data.coding import Column, natural_one
from pmfi.diagnostics.findings import Check
from pmfi.diagnostics.impossible import Range
from pmfi.diagnostics.imputations import compute_moments, select_observed
from pmfi.diagnostics.omitted import check_omitted_terms, lacks_flexible_terms
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.options import EffectRequest
from pmfi.offered.analyses import is_unbounded, keep_true
from pmfi.offered.features import Feature
from pmfi.outcomes.kinds import OutcomeKind, Wording, name_contrast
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
            low, high = self._two_values()
        elif low >= 0 and high <= 1:
            low, high = 0.0, 1.0
        elif estimator == "ipw":
            return None  # Its weights need not sum to one, which its standard error shows.
        return Range(low, high, "risk" if (low, high) == (0, 1) else "mean")

    def _two_values(self) -> tuple[float, float]:
        """What a two-valued outcome's means average: its own numbers, or 0 and 1 for an event."""
        if not self.column.has_number_levels:
            return self.column.limits
        in_own_units = "outcome_units" in self.record.about.details
        if not in_own_units and "hajek" in self.record.about.estimators:
            # Files of 0.2.0 and before do not say, but Hájek's means then show it.
            found = self.record.means[EffectRequest()]
            steady = found.estimates.values.mean(axis=0)[found.places(["hajek"])]
            in_own_units = not 0 <= np.median(steady) <= 1
        return self.column.as_numbers().limits if in_own_units else self.column.limits

    def choose_words(self, attrs: Mapping[Any, Any]) -> Wording:
        labels, name = self.record.about.labels, self.column.name
        endpoint, levels = labels.mention(name), self.column.levels or (0, 1)
        is_risk = self.column.has_two_values() and self._two_values() == (0, 1)
        # A number's own label may name its event, and "yes" is worth adding to any other.
        is_named = natural_one(levels) == levels[-1]
        is_named &= name in labels.stated or not isinstance(levels[0], str)
        if is_risk and not is_named:
            endpoint += f" = {levels[-1]}"
        mean = "risk" if is_risk else "mean"
        contrast = name_contrast(attrs.get("scale", "difference"), mean)
        return Wording(endpoint, contrast, mean, None if is_risk else labels.units.get(name))

    def risk_ratio_scale(self, request: EffectRequest) -> str:
        about = self.record.about
        is_binary = self.column.has_two_values() and self.column.limits == (0, 1)
        family = about.details.get("outcome_family") or about.submodels[self.column.name][1]
        is_count = family.partition("(")[0].casefold() in _COUNTS
        # A ratio of means is that of the risks only if the lower value is zero.
        return "ratio" if is_count or (is_binary and self._two_values()[0] == 0) else "difference"

    def risk_ratios(self, effect: xr.Dataset) -> tuple[xr.Dataset, str]:
        found = effect[["estimate", "lower", "upper"]]
        if effect.attrs["scale"] == "ratio":
            return found, "none"
        spread = compute_moments(*select_observed(self.record.completed, self.column.name))[1]
        if self.column.has_number_levels:
            spread *= float(np.ptp(self.column.as_numbers().observed))
        ratios = found.map(lambda difference: np.exp(_PER_DEVIATION * difference / spread))
        size = self.record.about.labels.quantity(f"{float(f'{spread:.3g}'):g}", self.column.name)
        return ratios, f"from the difference divided by the outcome's standard deviation ({size})"
