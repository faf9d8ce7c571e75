"""The protocol that each kind of treatment meets."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import pandas as pd
import xarray as xr

from pmfi.diagnostics.data_checks import Remedies
from pmfi.diagnostics.findings import Check
from pmfi.effects.arm_means import AXES, ArmMeans, LabelledMeans
from pmfi.effects.contrasts import Quantities, Test, tests_along
from pmfi.effects.options import EffectOptions, EffectRequest
from pmfi.imputation.completed import Completed
from pmfi.methods.contract import MethodResult


class Contrast(NamedTuple):
    """Which of some means are each `compared` with the `reference`, by their places.

    The effects have these `labels`, as `tables.dataset` takes them, and these `attrs`. A joint test
    of them is of the `hypothesis`.
    """

    compared: list[int]
    reference: int
    labels: object
    attrs: dict[str, object]
    hypothesis: str


def describe_joint_test(effects: pd.DataFrame, compared: str) -> list[tuple[str, str]]:
    """The printed line of any joint test. `compared` names one of the things that it compares."""
    if "joint_p_value" not in (attrs := effects.attrs):
        return []
    test = f"of no difference between {compared}s: p = {attrs['joint_p_value']:.2g}"
    return [("Test", f"{test}, by {attrs['joint_estimator']}")]


class TreatmentKind(Protocol):
    """A fit's treatment, as its results need it. Options have been checked to be offered.

    Among several arms, `treated` is the code of one that an estimand averages over.
    """

    @property
    def checks(self) -> Sequence[Check]:
        """Those that a fit runs beside the checks of every kind."""
        return []

    @property
    def by_arm(self) -> Completed:
        """The completed data, in the arms by which a table describes them."""

    def settle(self, options: EffectOptions) -> EffectRequest:
        """What these options ask for, with None for whatever is the default."""

    def estimators(self, offered: list[str]) -> list[str]:
        """Those of the outcome's estimators that a summary shows."""
        return offered

    def target(self, own: ArmMeans, result: MethodResult, request: EffectRequest) -> ArmMeans:
        """What a request estimates, given the outcome's `own` target."""
        return own

    def standard_options(self) -> Iterator[EffectOptions]:
        """What every saved fit holds."""

    def curve_options(self, options: EffectOptions) -> EffectOptions:
        """The options of `Fit.means`, with any doses over which it draws a curve."""
        return options

    def test_options(self, options: EffectOptions) -> EffectOptions:
        """The options of `Fit.test`, with any doses that it compares."""
        return options

    def name_axis(self, options: EffectOptions) -> str:
        """The dimension along which the means lie."""
        return "arm"

    def contrast(self, found: LabelledMeans, options: EffectOptions) -> Contrast:
        """The effects that these options ask for."""

    def test(
        self, effects: Quantities, estimators: Sequence[str], by_group: bool, df: float
    ) -> list[Test]:
        """By estimator and time, a joint test that the effects are zero, or equal in each group."""
        axes = [AXES.index(name) for name in (("group", "arm") if by_group else ("arm",))]
        return tests_along(effects, axes, by_group, df)

    def attributes(self, found: LabelledMeans, options: EffectOptions) -> dict[str, object]:
        """A result's attributes that say how the treatment is set."""
        return {}

    def finish_means(self, means: xr.Dataset, options: EffectOptions) -> xr.Dataset:
        """The result of `Fit.means`, with whatever this kind adds."""
        return means

    def judge_target(
        self, target: ArmMeans, result: MethodResult, completed: Completed
    ) -> list[str]:
        """Warnings that the rows, as the graph codes them, do not support what is asked.

        It raises if that cannot be estimated at all.
        """
        return []

    def judge_means(
        self, found: LabelledMeans, estimators: Sequence[str], options: EffectOptions
    ) -> list[str]:
        """Warnings that these estimators' means cast doubt on the treatment's model."""
        return []

    def judge_weights(
        self, estimand: str, treated: int | None, df: float, remedies: Remedies
    ) -> list[str]:
        """Warnings of poor overlap and of poor balance. `df` are the design's."""

    def balance(self, estimand: str, treated: int | None) -> xr.Dataset:
        """The result of `Diagnostics.balance`."""

    def overlap(self, estimand: str, treated: int | None) -> xr.Dataset:
        """The result of `Diagnostics.overlap`."""

    def unit_weights(self, estimand: str, treated: int | None) -> pd.DataFrame:
        """The result of `Fit.unit_weights`."""

    def comparison(self, effects: pd.DataFrame, versus: str) -> str:
        """What these effects compare, such as "1 vs 0"."""

    def printed_lines(self, effects: pd.DataFrame) -> list[tuple[str, str]]:
        """Labelled lines for the printed fit."""

    def methods_sentences(self, effects: pd.DataFrame) -> Iterator[str]:
        """How these effects dealt with the treatment, in the words of a paper."""
        yield from ()
