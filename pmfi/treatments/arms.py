"""A treatment with two arms or more."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics.balance import compute_balance
from pmfi.diagnostics.data_checks import Remedies, weighting_warnings
from pmfi.diagnostics.overlap import overlap
from pmfi.diagnostics.table_one import unit_weights
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.options import EffectOptions, EffectRequest
from pmfi.errors import OptionError, listing
from pmfi.imputation.completed import Completed
from pmfi.record import Record
from pmfi.treatments.kinds import Contrast, TreatmentKind, describe_joint_test


@dataclass(frozen=True)
class ArmsTreatment(TreatmentKind):
    """The `TreatmentKind` whose effects compare each arm with a reference."""

    record: Record

    @property
    def by_arm(self) -> Completed:
        return self.record.completed

    def settle(self, options: EffectOptions) -> EffectRequest:
        arms, request = self.record.completed.arms, options.request
        named = {name: arms.code(level, name) for name, level in options.named_arms.items()}
        if arms.several and request.estimand == "att":
            if (treated := named.get("treated", self.record.about.treated)) is None:
                raise OptionError(
                    f"With {len(arms.arms)} arms, an ATT needs to know which is the treated one. "
                    f"Name it with treated= (--treated): {listing(arms.levels[TREATED:])}."
                )
            own = treated == self.record.about.treated
            request = request._replace(treated=None if own else treated)
        if request.estimand == "atc" and named.get("reference"):
            request = request._replace(treated=named["reference"])
        return request

    def standard_options(self) -> Iterator[EffectOptions]:
        arms = self.record.completed.arms
        yield from (EffectOptions(x) for x in ESTIMANDS if x != "att" or not arms.several)
        if arms.several:
            yield from (EffectOptions("att", treated=x) for x in arms.levels[TREATED:])

    def contrast(self, found: LabelledMeans, options: EffectOptions) -> Contrast:
        arms = self.record.completed.arms
        reference = CONTROL if options.reference is None else arms.code(options.reference, "")
        compared = [arm for arm in arms.arms if arm != reference]
        labels: object = [arms.labels[arm] for arm in compared] if arms.several else None
        if options.arm is not None:
            compared = [arms.code(options.arm, "")]
            labels = arms.labels[compared[0]]
            if compared == [reference]:
                raise OptionError(f"arm={options.arm!r} is the reference. Name another arm.")
        attrs: dict[str, object] = {"reference": arms.labels[reference]} if arms.several else {}
        return Contrast(compared, reference, labels, attrs, "no arm differs from the reference")

    def judge_weights(
        self, estimand: str, treated: int | None, df: float, remedies: Remedies
    ) -> list[str]:
        return weighting_warnings(self.record.completed, estimand, treated, df, remedies)

    def balance(self, estimand: str, treated: int | None) -> xr.Dataset:
        return compute_balance(self.record.completed, estimand, treated)

    def overlap(self, estimand: str, treated: int | None) -> xr.Dataset:
        return overlap(self.record.completed, estimand, treated)

    def unit_weights(self, estimand: str, treated: int | None) -> pd.DataFrame:
        return unit_weights(self.record.completed, estimand, treated)

    def comparison(self, effects: pd.DataFrame, versus: str) -> str:
        levels = self.record.completed.arms.levels
        if "reference" not in effects.attrs:
            return f"{levels[TREATED]} {versus} {levels[CONTROL]}"
        compared = ", ".join(map(str, effects.reset_index()["arm"].unique()))
        return f"{compared} {versus} {effects.attrs['reference']}"

    def printed_lines(self, effects: pd.DataFrame) -> list[tuple[str, str]]:
        return describe_joint_test(effects, "arm")
