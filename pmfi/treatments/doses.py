"""A treatment that is a number."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.diagnostics.data_checks import POOR_BALANCE, Remedies
from pmfi.diagnostics.doses import weighting
from pmfi.diagnostics.doses.agreement import judge_agreement
from pmfi.diagnostics.doses.bends import check_bends
from pmfi.diagnostics.doses.density import MISFIT, judge_density, measure_density
from pmfi.diagnostics.doses.groups import format_doses, group_by_dose
from pmfi.diagnostics.doses.positivity import judge_curve, judge_shift, require_defined
from pmfi.diagnostics.findings import Check, Doubt, Evidence, Finding, Measurement, is_sound
from pmfi.effects.arm_means import ArmMeans, LabelledMeans
from pmfi.effects.contrasts import Quantities, Test
from pmfi.effects.doses.curve import DoseCurve
from pmfi.effects.doses.flatness import compare_shapes
from pmfi.effects.doses.shift import DoseShift
from pmfi.effects.doses.summary import DoseSummary
from pmfi.effects.doses.target import DoseMeans
from pmfi.effects.options import EffectOptions, EffectRequest
from pmfi.errors import OptionError
from pmfi.graph.joint import Domain
from pmfi.imputation.completed import Completed
from pmfi.methods.contract import MethodResult
from pmfi.record import Record
from pmfi.treatments.kinds import Contrast, TreatmentKind, describe_joint_test


@dataclass(frozen=True)
class DoseTreatment(TreatmentKind):
    """The `TreatmentKind` whose effects compare doses with the first, or a shift with none."""

    record: Record
    summary: DoseSummary

    @property
    def checks(self) -> Sequence[Check]:
        return [Check(self._check_density_and_reach), Check(check_bends, is_sound)]

    def _check_density_and_reach(self, evidence: Evidence) -> Iterator[Finding]:
        target, df = evidence.result.target, evidence.context.sampling.degrees_of_freedom
        assert isinstance(target, DoseCurve)
        density = measure_density(evidence, self.summary)
        yield Measurement("density", density)
        yield from map(Doubt, judge_curve(self.record.completed, target, density, df))
        yield from judge_density(evidence, density)

    @cached_property
    def by_arm(self) -> Completed:
        return group_by_dose(self.record.completed)

    def settle(self, options: EffectOptions) -> EffectRequest:
        request = options.request
        if request.shift is None:
            is_default = request.doses == (*self.summary.pair,)
            return request._replace(doses=None) if is_default else request
        if self.summary.whole and request.shift % 1:
            raise OptionError(
                f"The family of {self.record.completed.treatment!r} takes whole numbers, so no row "
                f"could have its dose shifted by {request.shift:g}. Shift it by a whole number."
            )
        pairs = zip(request.within or (None, None), self.summary.limits, strict=True)
        low, high = (observed if stated is None else stated for stated, observed in pairs)
        if low >= high:
            raise OptionError(
                f"within (--within) leaves no dose to shift to, since it runs from {low:g} to "
                f"{high:g}. A blank limit is the least or the greatest dose in the table."
            )
        return request._replace(within=(low, high))

    def estimators(self, offered: list[str]) -> list[str]:
        """Not `ipw`: on a curve it is `hajek`, and for a shift it turns on the outcome's origin."""
        return [name for name in offered if name != "ipw"]

    def target(self, own: ArmMeans, result: MethodResult, request: EffectRequest) -> ArmMeans:
        assert isinstance(own, DoseCurve)
        if request.shift is None:
            return replace(own, doses=request.doses or own.doses)
        joint = result.prepared.joint
        shared = {x.name: getattr(own, x.name) for x in fields(DoseMeans)}
        domain = joint.factors[joint.treatment].domain or Domain()
        low, high = np.array(request.within, dtype=float).tolist()
        return DoseShift(**shared, shift=request.shift, within=(low, high), domain=domain)

    def standard_options(self) -> Iterator[EffectOptions]:
        default = EffectOptions()
        yield from (default, self.curve_options(default), self.test_options(default))

    def _with_doses(self, options: EffectOptions, doses: list[float]) -> EffectOptions:
        is_stated = options.dose is not None or options.shift is not None
        return options if is_stated else replace(options, dose=doses)

    def curve_options(self, options: EffectOptions) -> EffectOptions:
        return self._with_doses(options, self.summary.grid)

    def test_options(self, options: EffectOptions) -> EffectOptions:
        return self._with_doses(options, self.summary.tested)

    def name_axis(self, options: EffectOptions) -> str:
        return "dose" if options.shift is None else "arm"

    def contrast(self, found: LabelledMeans, options: EffectOptions) -> Contrast:
        if options.shift is not None:
            attrs = {"comparison": f"shifted by {options.shift:+g} vs as observed"}
            return Contrast([1], 0, None, {**attrs}, "the shift has no effect")
        doses = np.array(found.labels["arm"], dtype=float).tolist()
        if len(doses) < 2:
            raise OptionError(
                "An effect compares two doses, as in dose=(0, 2) (--doses 0,2). For the outcome at "
                "each dose, use fit.means (--export-curves)."
            )
        first, *others = format_doses(doses)
        return Contrast(
            list(range(1, len(doses))),
            0,
            doses[1:] if len(doses) > 2 else None,
            {"doses": doses, "comparison": f"{', '.join(others)} vs {first}"},
            f"the curve is flat across the doses {', '.join([first, *others])}",
        )

    def test(
        self, effects: Quantities, estimators: Sequence[str], by_group: bool, df: float
    ) -> list[Test]:
        most = len(self.summary.knots) + len(self.summary.heaps) - 1
        return compare_shapes(effects, estimators, by_group, most, df)

    def attributes(self, found: LabelledMeans, options: EffectOptions) -> dict[str, object]:
        request, name = self.settle(options), self._name
        if request.within is not None:
            unmoved = round(float(found.clipped.mean()), 2)
            return {"shift": request.shift, "within": [*request.within], "unmoved": unmoved}
        if request.doses is None:
            return {"note": f"The doses are {self.summary.words} {name}."}
        if request.doses == (*self.summary.grid,):
            return {"note": f"The doses are percentiles of {name}, from the 5th to the 95th."}
        return {}

    def finish_means(self, means: xr.Dataset, options: EffectOptions) -> xr.Dataset:
        """Add to a curve what its plot needs: the dose's label, and a histogram of the doses."""
        if options.shift is not None:
            return means
        if np.isscalar(options.dose):
            return means.isel(dose=0)
        completed = self.record.completed
        edges, (shares, _) = weighting.count_doses(completed)
        return means.assign_attrs(
            dose_label=self.record.about.labels.heading(completed.treatment),
            heaps=np.array(self.summary.heaps),
            dose_edges=edges,
            dose_shares=shares,
        )

    def judge_target(
        self, target: ArmMeans, result: MethodResult, completed: Completed
    ) -> list[str]:
        df = result.effects.degrees_of_freedom
        joint, parameters = result.prepared.joint, result.solution.parameters
        if isinstance(target, DoseShift):
            return judge_shift(completed, target, joint, parameters, df)
        assert isinstance(target, DoseCurve)
        require_defined(completed, joint, parameters, np.array(target.doses))
        return judge_curve(self.record.completed, target, self.record.checks.get("density"), df)

    def judge_means(
        self, found: LabelledMeans, estimators: Sequence[str], options: EffectOptions
    ) -> list[str]:
        if any(text.startswith((MISFIT, POOR_BALANCE)) for text in self.record.about.warnings):
            return []  # Those name the cause.
        return judge_agreement(found, estimators, options.shift is not None)

    def judge_weights(
        self, estimand: str, treated: int | None, df: float, remedies: Remedies
    ) -> list[str]:
        return weighting.judge_weights(self.record.completed)

    def balance(self, estimand: str, treated: int | None) -> xr.Dataset:
        return weighting.correlate(self.record.completed)

    def overlap(self, estimand: str, treated: int | None) -> xr.Dataset:
        found = weighting.describe_weights(self.record.completed)
        density = self.record.checks["density"]
        shares = np.interp(found["dose"], density["dose"], density["unlikely_share"])
        return found.assign(unlikely_share=("dose", shares))

    def unit_weights(self, estimand: str, treated: int | None) -> pd.DataFrame:
        return weighting.list_unit_weights(self.record.completed)

    def comparison(self, effects: pd.DataFrame, versus: str) -> str:
        if "shift" in effects.attrs:
            return self._describe_shift(effects)
        return self._in_units(effects.attrs["comparison"].replace(" vs ", f" {versus} "))

    @property
    def _name(self) -> str:
        return self.record.about.labels.mention(self.record.completed.treatment)

    def _describe_shift(self, effects: pd.DataFrame) -> str:
        shift = effects.attrs["shift"]
        return f"{'raised' if shift > 0 else 'lowered'} by {self._in_units(f'{abs(shift):g}')}"

    def _in_units(self, number: str) -> str:
        return self.record.about.labels.quantity(number, self.record.completed.treatment)

    def printed_lines(self, effects: pd.DataFrame) -> list[tuple[str, str]]:
        attrs, (low, high) = effects.attrs, format_doses([self.summary.low, self.summary.high])
        text = f"Observed values of {self._name} run from {low} to {self._in_units(high)}."
        lines = [("Dose", f"{text} {attrs['note']}" if "note" in attrs else text)]
        if "shift" in attrs:
            lines.append(("Shift", f"{self._describe_limits(effects)}."))
        return lines + describe_joint_test(effects, "dose")

    def _describe_limits(self, effects: pd.DataFrame) -> str:
        low, high = format_doses(effects.attrs["within"])
        heap = " or into a heap" if self.summary.heaps else ""
        return (
            f"Doses that it would have taken outside {low} to {high}{heap} stayed as they were, in "
            f"{effects.attrs['unmoved']:,.0f} rows"
        )

    def methods_sentences(self, effects: pd.DataFrame) -> Iterator[str]:
        attrs, names = effects.attrs, {*effects.index.get_level_values("estimator")}
        is_weighted = bool(names - {"regression"})
        if "shift" in attrs:
            yield f"Each dose was {self._describe_shift(effects)}, against the doses as observed."
            yield f"{self._describe_limits(effects)}."
            if is_weighted:
                yield (
                    "Weights were the ratio of the shifted doses' density to the observed doses', "
                    "given the confounders (Díaz Muñoz and van der Laan, 2012)."
                )
            return
        if "note" in attrs:
            yield attrs["note"].replace(" are ", " were ", 1)
        if is_weighted:
            heap = ", with a separate value for each heap" if self.summary.heaps else ""
            yield (
                "Weights were the dose's marginal density over its density given the confounders "
                "(Robins et al., 2000), and the weighted curve was a natural cubic "
                f"spline with {len(self.summary.knots) - 1} degrees of freedom{heap}."
            )
            yield (
                "In fitting it, the weights were tapered beyond the 5th and 95th percentiles of "
                "the dose."
            )
        if "aipw" in names:
            yield (
                "The augmented estimator added that curve, fitted to the outcome model's "
                "residuals, to the standardised one."
            )
