"""A censored outcome: a time to an event, or a graph's `pm.Censored`."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.follow_up import CENSORED, EVENT, as_recorded
from pmfi.diagnostics.blank_follow_up import blank_warnings, check_unfollowed
from pmfi.diagnostics.findings import Check, Doubt, Evidence, Finding, Note
from pmfi.diagnostics.follow_up import thin_follow_up
from pmfi.diagnostics.hazards import check_hazards, has_hazards
from pmfi.diagnostics.impossible import Range
from pmfi.effects.arm_means import ArmMeans, LabelledMeans
from pmfi.effects.matching.options import MATCHING
from pmfi.effects.options import MEASURES, EffectOptions, EffectRequest
from pmfi.effects.survival.estimand import NAMES
from pmfi.effects.survival.summary import FollowUpSummary
from pmfi.effects.survival.target import SurvivalMeans, UncensoredOutcome
from pmfi.errors import join_words
from pmfi.model.prepared import PreparedModel
from pmfi.offered.analyses import keep_true
from pmfi.offered.features import Feature
from pmfi.outcomes.follow_up_words import FollowUpWords, name_time
from pmfi.outcomes.kinds import Wording, name_contrast
from pmfi.outcomes.plain import PlainOutcome

# The measures that are plain means, and have no time.
_TIMELESS = ("recorded", "uncensored")
_WITH_COMPETING = {
    "risk": "each risk is a cumulative incidence",
    "hazard_ratio": "the hazard ratio is cause-specific",
}
# VanderWeele and Ding's (2017) share of events, below which a hazard ratio is a risk ratio.
_RARE = 0.15
_MEANS = {
    "risk": "risk",
    "rmst": "restricted mean",
}  # What each arm has, unless it is a plain mean.


@dataclass(frozen=True)
class CensoredOutcome(PlainOutcome):
    """The `OutcomeKind` whose measures are `MEASURES`. As recorded, it is a plain outcome."""

    stated: FollowUpSummary

    def _measure(self, request: EffectRequest) -> str:
        default = "recorded" if self.stated.recorded and request.at is None else "risk"
        return request.measure or default

    @property
    def _words(self) -> FollowUpWords:
        return FollowUpWords(self.record, self.stated)

    @property
    def _followed(self) -> Array:
        """Which rows lack neither a time nor a status."""
        completed = self.record.completed
        names = [completed.time, completed.outcome] if completed.time else []
        return completed.table.complete_in(names)

    @property
    def checks(self) -> Sequence[Check]:
        return [
            Check(self._check_follow_up),
            Check(check_hazards, has_hazards),
            Check(check_unfollowed, has_hazards),
        ]

    def _check_follow_up(self, evidence: Evidence) -> Iterator[Finding]:
        completed, target = self.record.completed, evidence.result.target
        yield from map(Doubt, [*blank_warnings(completed), *thin_follow_up(target)])
        if isinstance(target, SurvivalMeans) and CENSORED in target.modelled:
            yield Note(
                "ipw, hajek and matching assume that censoring depends on the arm alone. For "
                "aipw and regression it may depend on the confounders too."
            )
        if blank := np.sum(completed.used & ~self._followed):
            yield Note(
                f"{blank:,} rows lack {completed.time!r} or {completed.outcome!r}. Their follow-up "
                "is taken to be missing at random, given the treatment and the confounders."
            )

    def features(self, request: EffectRequest) -> Feature:
        found = keep_true(
            {
                Feature.CENSORED_GRAPH if self.stated.recorded else Feature.TIME_TO_EVENT: True,
                Feature.NOT_A_TIME: self.stated.at is None,
                Feature.NO_UNCENSORED_MEAN: not self.stated.uncensored,
            }
        )
        if (measure := self._measure(request)) == "recorded":
            found |= self._features_of_the_mean
        elif measure == "uncensored":
            found |= self._features_of_the_mean & ~Feature.NO_MEAN
        return found

    def settle(self, request: EffectRequest) -> EffectRequest:
        measure, at = self._measure(request), request.at
        if at == (self.stated.at,) and measure != "hazard_ratio":
            at = None
        is_default = measure == self._measure(EffectRequest())
        return request._replace(measure=None if is_default else measure, at=at)

    def estimators(self, request: EffectRequest) -> list[str]:
        timeless = {"recorded": self.record.about.estimators, "uncensored": ["regression"]}
        return timeless.get(self._measure(request), [*NAMES])

    def target(self, own: ArmMeans, prepared: PreparedModel, request: EffectRequest) -> ArmMeans:
        if request.measure == "uncensored":
            outcome = UncensoredOutcome(own.outcome.column)
            return replace(own, outcome=outcome, estimators=self.estimators(request))
        if request.measure is None and request.at is None:
            return own
        return SurvivalMeans.of(own, prepared, request.measure, request.at)

    def standard_options(self, population: EffectOptions) -> Iterator[EffectOptions]:
        yield population
        if self.stated.uncensored:
            yield replace(population, measure="uncensored")
        if self.stated.at is not None:
            yield from (replace(population, measure=x) for x in MEASURES if x not in _TIMELESS)
            yield replace(population, at=self.stated.grid)

    def effect_options(self, options: EffectOptions) -> EffectOptions:
        return replace(options, scale="ratio") if options.measure == "hazard_ratio" else options

    def curve_options(self, options: EffectOptions) -> EffectOptions:
        if options.at is not None or self._measure(options.request) in _TIMELESS:
            return options
        return replace(options, at=self.stated.grid)

    def finish_means(self, means: xr.Dataset, included: Array | None = None) -> xr.Dataset:
        """Add the rows that are still followed, and keep a risk's limits within 0 and 1."""
        if "time" not in means.coords:
            return means
        if means.attrs["measure"] == "risk":
            # An impossible estimate keeps its limits, so that it still lies between them.
            is_possible = means["estimate"] == means["estimate"].clip(0, 1)
            for name in ("lower", "upper"):
                means = means.assign({name: means[name].clip(0, 1).where(is_possible, means[name])})
        if "group" in means.dims:
            return means
        completed = self.record.completed
        times = completed.table[self.stated.time].values
        counted = completed.used & (completed.sampling_weights > 0) & self._followed
        arms = completed.arms.rows(completed.table[completed.treatment].values)
        at = as_recorded(means["time"].values, np.unique(times[counted]))
        events = times[counted & (self.column.values == EVENT)]
        if at.ndim and np.isin(events[events <= at.max()], at).all():
            means = means.assign_attrs(steps="at every event")
        shares = counted * (1 if included is None else included)
        counts = [np.round((times >= at[..., None]) @ (shares * rows)).astype(int) for rows in arms]
        return means.assign(at_risk=((*means["time"].dims, "arm"), np.transpose(counts)))

    def possible_range(
        self, request: EffectRequest, found: LabelledMeans, estimator: str
    ) -> Range | None:
        if (measure := self._measure(request)) == "recorded":
            return super().possible_range(request, found, estimator)
        if measure in ("rmst", "time_lost"):
            return Range(0.0, np.array(found.labels["time"], dtype=float), "mean")
        return Range(0.0, 1.0, "risk") if measure == "risk" else None

    def doubts(self, options: EffectOptions) -> list[str]:
        """A warning if an effect on a recorded time may be taken for one on the time itself."""
        censored = self.stated.events[-1][1] if self.stated.events else 0
        if options.measure is not None or options.at is not None:
            return []
        if not (self.stated.recorded and censored):
            return []
        return [
            f"This is the effect on {self.stated.time!r} as recorded, of which {censored:,} values "
            "are censored, and not on the time itself. Ask for measure='uncensored' with the "
            "estimator 'regression', or for measure='rmst' or 'risk' with at=. If you mean the "
            "recorded value, say measure='recorded'."
        ]

    def risk_ratio_scale(self, request: EffectRequest) -> str:
        is_timeless = self._measure(request) in _TIMELESS
        return super().risk_ratio_scale(request) if is_timeless else "ratio"

    def risk_ratios(self, effect: xr.Dataset) -> tuple[xr.Dataset, str]:
        ratios, conversion = super().risk_ratios(effect)
        if effect.attrs["measure"] != "hazard_ratio":
            return ratios, conversion
        if self._share_with_event(effect["time"].values.max()) < _RARE:
            return ratios, "from the hazard ratio of a rare event"
        ratios = (1 - 0.5 ** (ratios**0.5)) / (1 - 0.5 ** (ratios**-0.5))
        return ratios, "from the hazard ratio of a common event"

    def _share_with_event(self, time: float) -> float:
        """The share of the weighted population that is seen to have the event by this time."""
        completed, share = self.record.completed, self.stated.event_share
        if completed.time is None:
            # A graph's events lie below limits that the table may lack. Older files have counts.
            counts = [count for _, count in self.stated.events]
            return counts[0] / sum(counts) if share is None else share
        rows = completed.used & self._followed
        times = completed.table[completed.time].values[rows]
        events = (self.column.values[rows] == EVENT) & (times <= time)
        return float(np.average(events, weights=completed.sampling_weights[rows]))

    def attributes(self, request: EffectRequest, times: Sequence[Hashable]) -> dict[str, str]:
        measure, words = self._measure(request), self._words
        found = {"measure": measure, "endpoint": words.name_endpoint(measure, times)}
        found |= {"time_column": self.stated.time, "time_label": words.axis}
        return found | ({"time_unit": words.unit} if words.unit else {})

    def choose_words(self, attrs: Mapping[Any, Any]) -> Wording:
        measure = attrs["measure"]
        mean = _MEANS.get(measure, "mean")
        contrast = name_contrast(attrs.get("scale", "difference"), mean)
        contrast = "hazard ratio" if measure == "hazard_ratio" else contrast
        unit = None if measure in ("risk", "hazard_ratio") else self._words.unit
        return Wording(attrs["endpoint"], contrast, mean, unit)

    def printed_lines(self) -> list[tuple[str, str]]:
        counts, unit = self._words.count_endings(), self._words.unit
        lines = [("Events", ", ".join(counts))] if counts else []
        time = self.record.about.labels.label(self.stated.time)
        if self.stated.at is not None and time != unit:
            lines.append(("Time", f"{time}, in {unit}" if unit else time))
        return lines

    def methods_sentences(self, effects: pd.DataFrame) -> Iterator[str]:
        stated, measure = self.stated, effects.attrs["measure"]
        if measure in _TIMELESS:
            return
        names = {*effects.index.get_level_values("estimator")}
        has_competing = len(stated.events) > 2
        is_censored = stated.events[-1][1] > 0
        *events, censored = self._words.count_endings()
        yield f"There were {join_words([*events, f'{censored} times'] if is_censored else events)}."
        if "time" in effects.index.names:
            times = (name_time(x, self._words.unit) for x in effects.index.unique("time"))
            yield f"The effects were those up to {join_words(times)}."
        if has_competing and measure in _WITH_COMPETING:
            yield f"Because of the competing events, {_WITH_COMPETING[measure]}."
        if not stated.recorded and (others := self._list_modelled()):
            yield (
                f"The outcome model also gave {join_words(others)} a cause-specific hazard in the "
                "same terms, with weak priors as a penalty."
            )
        curve = "Aalen–Johansen estimator" if has_competing else "Kaplan–Meier estimator"
        curve = "Cox model" if measure == "hazard_ratio" else curve
        assumed = ", assuming that censoring depended on the treatment alone" if is_censored else ""
        if names & {"ipw", "hajek"}:
            same = (
                ", which is the same with and without normalising"
                if names >= {"ipw", "hajek"}
                else ""
            )
            yield f"Weighting used the {curve}{same}{assumed}."
        if MATCHING in names:
            yield (
                f"The matched sample was analysed by the {curve}, with each observation weighted "
                f"by its use{assumed}."
            )
        if names & {"aipw", "regression"} and measure == "hazard_ratio":
            yield "With the outcome model, a Cox model of the curves gave the hazard ratio."
        if is_censored:
            yield from self._describe_censoring(names)
        if (self.record.completed.used & ~self._followed).any():
            yield (
                "Observations without a time or a status were kept in the population and left out "
                "of the hazards' estimation. The weighting estimators weighted the others by the "
                "inverse of their chance of having both, from a logistic model."
            )

    def _describe_censoring(self, estimators: set[str]) -> Iterator[str]:
        if "aipw" in estimators:
            is_modelled = "censoring" in self._list_modelled()
            how = "its model" if is_modelled else "each arm's Kaplan–Meier curve"
            yield (
                f"The augmented estimator also weighted by the chance of no censoring, from {how} "
                "(Ozenne et al., 2020)."
            )
        if estimators & {"aipw", "regression"}:
            yield (
                "The estimates that used the outcome model assumed that censoring was independent "
                "of the event, given the treatment and the confounders."
            )

    def _list_modelled(self) -> list[str]:
        """The ways of ending, apart from the event, that have a hazard in the confounders."""
        found = ["each competing event"] if len(self.stated.events) > 2 else []
        prefix = f"{self.record.completed.outcome}[censoring]"
        if any(name.startswith(prefix) for name in self.record.parameters["parameter"].values):
            found.append("censoring")
        return found
