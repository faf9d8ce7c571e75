"""The protocol that each kind of outcome meets."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.findings import Check
from pmfi.diagnostics.impossible import Range
from pmfi.effects.arm_means import ArmMeans, LabelledMeans
from pmfi.effects.options import EffectOptions, EffectRequest
from pmfi.model.prepared import PreparedModel
from pmfi.offered.features import Feature


class Wording(NamedTuple):
    """What a sentence calls a result's parts.

    An effect is on the `endpoint`, such as "the risk of death by 5 years". It is a `contrast`, such
    as "risk difference", of each arm's `mean`, such as "risk". `unit` is that of the means.
    """

    endpoint: str
    contrast: str
    mean: str
    unit: str | None = None

    @property
    def contrast_unit(self) -> str | None:
        """The effect's unit, which a ratio lacks."""
        return None if "ratio" in self.contrast else self.unit


def name_contrast(scale: str, mean: str) -> str:
    """An effect's name, given what each arm's mean is called."""
    if scale == "odds_ratio":
        return "odds ratio"
    if mean == "risk":
        return f"risk {scale}"
    return "mean difference" if (scale, mean) == ("difference", "mean") else f"{scale} of {mean}s"


class OutcomeKind(Protocol):
    """A fit's outcome, as its results need it. Requests have been checked to be offered.

    A kind that inherits from this gets the methods that suit an outcome with one measure.
    """

    @property
    def checks(self) -> Sequence[Check]:
        """Those that a fit runs beside the checks of every kind."""

    def features(self, request: EffectRequest) -> Feature:
        """What is true of the outcome under a request, which may not be offered."""

    def settle(self, request: EffectRequest) -> EffectRequest:
        """The request with None for whatever is the default, so that it is computed only once."""
        return request

    def estimators(self, request: EffectRequest) -> list[str]:
        """The estimators that a request has."""

    def target(self, own: ArmMeans, prepared: PreparedModel, request: EffectRequest) -> ArmMeans:
        """What a request estimates, given the fit's `own` target."""
        return own

    def standard_options(self, population: EffectOptions) -> Iterator[EffectOptions]:
        """What every saved fit holds for a population."""
        yield population

    def effect_options(self, options: EffectOptions) -> EffectOptions:
        """The options of an effect, with any scale that its measure implies."""
        return options

    def curve_options(self, options: EffectOptions) -> EffectOptions:
        """The options of `Fit.means`, with any times over which it draws curves."""
        return options

    def finish_means(self, means: xr.Dataset, included: Array | None = None) -> xr.Dataset:
        """The result of `Fit.means`, with whatever this kind adds.

        After a matching, each row is `included` in some share of the matched samples.
        """
        return means

    def possible_range(
        self, request: EffectRequest, found: LabelledMeans, estimator: str
    ) -> Range | None:
        """Where an estimator's means must lie, if they have limits."""

    def doubts(self, options: EffectOptions) -> list[str]:
        """Warnings that these options may not ask what the user means."""
        return []

    def risk_ratio_scale(self, request: EffectRequest) -> str:
        """The scale of the effect from which `risk_ratios` starts."""

    def risk_ratios(self, effect: xr.Dataset) -> tuple[xr.Dataset, str]:
        """An effect and its limits as risk ratios, for E-values, and how they were converted."""

    def attributes(self, request: EffectRequest, times: Sequence[Hashable]) -> dict[str, str]:
        """A result's attributes that say what is averaged."""
        return {}

    def choose_words(self, attrs: Mapping[Any, Any]) -> Wording:
        """The words for a result with these attributes."""

    def printed_lines(self) -> list[tuple[str, str]]:
        """Labelled lines for the printed fit."""
        return []

    def methods_sentences(self, effects: pd.DataFrame) -> Iterator[str]:
        """How these effects dealt with the outcome, in the words of a paper."""
        yield from ()
