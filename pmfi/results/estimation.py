"""What a fit can compute, from what is stored or else from the model, and its warnings."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmfi.data.labels import with_unit
from pmfi.data.treatment import CONTROL
from pmfi.diagnostics.data_checks import Remedies
from pmfi.diagnostics.follow_up import thin_follow_up
from pmfi.diagnostics.impossible import impossible_warnings
from pmfi.diagnostics.overimputation import overimputation
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.matching.options import MATCHING, name_estimator
from pmfi.effects.options import (
    EffectOptions,
    EffectRequest,
    Estimators,
    estimator_list,
    estimator_names,
)
from pmfi.effects.regression.matrix import FormulaColumns
from pmfi.effects.sandwich import Estimates
from pmfi.effects.targeting import TMLE
from pmfi.errors import OptionError, warn
from pmfi.imputation.completed import Completed
from pmfi.methods.contract import FitContext, MethodResult
from pmfi.methods.matching import CompletedTables
from pmfi.model.formula.derived import computable
from pmfi.model.formula.plans import FormulaFrame
from pmfi.model.terms.regressors import Symbol
from pmfi.offered.analyses import (
    describe_question,
    describe_settings,
    describe_treatment,
    keep_true,
)
from pmfi.offered.features import Feature
from pmfi.offered.refusals import find_refusal, require_offered
from pmfi.outcomes import outcome_kind
from pmfi.outcomes.kinds import OutcomeKind
from pmfi.progress import ProgressCallback, progress_bar
from pmfi.record import Record
from pmfi.results import tables
from pmfi.results.subgroups import (
    find_subgroups,
    read_condition,
    require_no_blanks,
    shape_warnings,
    subgroup_df,
    subgroup_warnings,
)
from pmfi.results.warning_scopes import holds_for
from pmfi.threads import use_threads
from pmfi.treatments import treatment_kind
from pmfi.treatments.kinds import TreatmentKind


class LiveModel(NamedTuple):
    """What a fit needs to compute more. A loaded fit has none."""

    context: FitContext
    result: MethodResult
    completed: Completed
    workers: int
    progress: bool

    @contextmanager
    def use_resources(self) -> Iterator[ProgressCallback]:
        """A block with the fit's threads and its display of progress."""
        with use_threads(self.workers), progress_bar(self.progress) as report:
            yield report

    @property
    def coding(self) -> FormulaColumns:
        """The columns that a fit's rows have, and how each reads in a formula."""
        context, table = self.context, self.result.prepared.table
        frame, (treatment, outcome) = context.model_frame, context.model_frame.responses
        symbols = {name: Symbol(x.levels, bool(x.levels)) for name, x in table.columns.items()}
        if isinstance(frame, FormulaFrame):
            symbols = dict(frame.plan.symbols)
            if frame.outcome_units != (0, 1):
                symbols[outcome] = Symbol(table[outcome].levels)
        else:
            for name in (x for x in (treatment, outcome) if len(table[x].levels or ()) == 2):
                symbols[name] = Symbol((0, 1), written=table[name].levels)
        return FormulaColumns(
            table, symbols, computable(frame.derived, table.columns), context.limits
        )

    @property
    def features(self) -> Feature:
        """Those that a saved fit does not show."""
        sampling, table = self.context.sampling, self.result.prepared.table
        group = self.result.prepared.joint.group
        units = len(table) if group is None else len(np.unique(table[group].values))
        clusters = units if sampling.cluster is None else len(np.unique(sampling.cluster))
        return keep_true(
            {
                Feature.WIDE_MODEL: self.result.imputation is not None,
                Feature.RANDOM_EFFECTS: self.result.prepared.joint.effects,
                Feature.SHARED_CLUSTERS: clusters < units,
                Feature.UNEQUAL_WEIGHTS: np.ptp(sampling.weights) > 0,
            }
        )


@dataclass(frozen=True)
class Estimation:
    """A fit's record, with any model from which to compute more."""

    record: Record
    model: LiveModel | None
    # The tables in which to match, once they are drawn.
    drawn: list[CompletedTables] = field(default_factory=list, compare=False, repr=False)
    # What overlap and balance say of each population other than everyone.
    weighted: dict[tuple, list[str]] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def kind(self) -> OutcomeKind:
        """The kind of outcome."""
        return outcome_kind(self.record)

    @cached_property
    def treatment(self) -> TreatmentKind:
        """The kind of treatment."""
        return treatment_kind(self.record)

    @cached_property
    def features(self) -> Feature:
        """Those of the fit, apart from its outcome's."""
        about, arms = self.record.about, self.record.completed.arms
        found = describe_settings(about.method, about.settings) | describe_treatment(arms)
        return found if self.model is None else found | self.model.features

    def require(
        self, options: EffectOptions, *asked: Feature, estimators: Estimators = (), **names: str
    ) -> None:
        """Raise unless the fit offers what is asked, with these options and estimators."""
        found = reduce(or_, asked, self.features | self.kind.features(options.request))
        names["outcome"] = repr(self.record.completed.outcome)
        names["method"] = f"method={self.record.about.method!r}"
        names["measure"] = f"measure={options.measure!r}"
        names["option"] = f"{min(options.named_arms, default='arm')}="
        for name in map(name_estimator, estimator_list(estimators)):
            require_offered(found | describe_question(options, name), estimator=name, **names)
        require_offered(found | describe_question(options), **names)

    def offers(self, options: EffectOptions, estimator: str) -> bool:
        """Whether the fit offers an estimator with these options."""
        found = self.features | self.kind.features(options.request)
        return find_refusal(found | describe_question(options, estimator)) is None

    @property
    def remedies(self) -> Remedies:
        """What warnings about the weights may advise."""
        return Remedies(self.offers(EffectOptions(), TMLE), Feature.LEARNERS not in self.features)

    def live(self, what: str) -> LiveModel:
        """The model, or an error that says what a loaded fit cannot do."""
        if self.model is None:
            raise OptionError(
                f"A loaded fit holds results and no model, so it cannot give {what}. Fit again. "
                "See the manual's page on saving for what a file keeps."
            )
        return self.model

    def request(self, options: EffectOptions) -> EffectRequest:
        """What these options ask this fit to compute."""
        self.require(options)
        return self.kind.settle(self.treatment.settle(options))

    def curve_options(self, options: EffectOptions) -> EffectOptions:
        """The options of `Fit.means`, with any times or doses over which it draws curves."""
        return self.treatment.curve_options(self.kind.curve_options(options))

    def treated_arm(self, request: EffectRequest) -> int | None:
        """Among several arms, the code of one that a request averages over."""
        own = request.estimand == "att" and request.treated is None
        return self.record.about.treated if own else request.treated

    def population(self, estimand: str, treated: Hashable = None) -> tuple[str, int | None]:
        """An estimand, checked, with the code of any one of several arms that it averages over."""
        return estimand, self.treated_arm(self.request(EffectOptions(estimand, treated=treated)))

    def _by_arm(self, request: EffectRequest) -> EffectRequest:
        """One form for the requests that average over the same arm, as an ATT or as an ATC."""
        if request.estimand not in ("att", "atc") or not self.record.completed.arms.several:
            return request
        return request._replace(estimand="att", treated=self.treated_arm(request) or CONTROL)

    def arm_means(self, options: EffectOptions, estimators: Sequence[str] = ()) -> LabelledMeans:
        """The arms' means by the fit's estimators and by these, computed once for each request."""
        request, by, completed = self.request(options), options.by, self.record.completed
        if TMLE in estimators and TMLE not in self.record.about.estimators:
            request = request._replace(targeted=True)
        # A loaded fit can also use what was computed along with TMLE.
        usable = {self._by_arm(request)}
        if self.model is None:
            usable.add(self._by_arm(request._replace(targeted=True)))
        for stored in self.record.means if request not in self.record.means else ():
            if self._by_arm(stored) in usable:
                return self.record.means[stored]
        if request not in self.record.means:
            # Read first, so that a loaded fit too names what is wrong with it.
            condition = None if by is None else read_condition(completed, by)
            model = self.live("this effect")
            prepared, sampling = model.result.prepared, model.context.sampling
            groups = None if by is None else find_subgroups(completed, by, condition, model.coding)
            if groups is not None and Feature.INDICATOR in self.features:
                require_no_blanks(completed, groups)
            own = self.kind.target(model.result.target, prepared, request)
            target = replace(
                self.treatment.target(own, model.result, request),
                estimand=request.estimand,
                clip=request.clip,
                by=groups,
                subgroups=groups.codes if groups else None,
                treated=self.treated_arm(request),
            )
            if request.targeted:
                target = replace(target, estimators=[*target.estimators, TMLE])
            of_treatment = self.treatment.judge_target(target, model.result, model.completed)
            with model.use_resources() as report:
                found = model.result.analysis.estimate(target, options.resampling, report)
            group_df, doubts = None, thin_follow_up(target) + of_treatment
            if groups is not None:
                group_df = subgroup_df(completed, groups, sampling)
                modifiers = None if target.learned else prepared.modifiers
                doubts += subgroup_warnings(completed, groups, modifiers, sampling)
                if self.record.about.method in ("fi", "mi"):
                    families = {x: parts[1] for x, parts in self.record.about.submodels.items()}
                    doubts += shape_warnings(completed, groups, families)
            found = replace(found, warnings=(*found.warnings, *doubts))
            self.record.means[request] = replace(target.label(found), group_df=group_df)
        return self.record.means[request]

    def compute_standard(self) -> None:
        """Compute the effects and checks that every saved fit holds."""
        if self.model is not None:
            for population in self.treatment.standard_options():
                for options in self.kind.standard_options(population):
                    self.arm_means(options)
                if self.offers(population, TMLE):
                    self.arm_means(population, [TMLE])
            self.overimputation()

    def overimputation(self) -> xr.Dataset:
        """That diagnostic, computed once."""
        if "overimputation" not in (stored := self.record.checks):
            model = self.live("this check")
            with model.use_resources():
                imputed, rng = model.result.imputed, model.context.rng("checks")
                stored["overimputation"] = overimputation(model.completed, imputed, rng)
        return stored["overimputation"]

    def list_estimators(self, options: EffectOptions) -> list[str]:
        """The estimators that a summary shows for these options."""
        return self.treatment.estimators(self.kind.estimators(self.request(options)))

    def estimators(self, wanted: Estimators, options: EffectOptions, *asked: Feature) -> list[str]:
        """The names of one estimator or several, each of which this fit must offer."""
        names = estimator_names(wanted, self.record.about.estimators)
        self.require(options, *asked, estimators=names)
        for name in {*names} - {*self.kind.estimators(self.request(options)), MATCHING, TMLE}:
            raise OptionError(f"This fit was made before the estimator {name!r} was. Fit again.")
        return names

    @property
    def weighted_rows(self) -> int:
        """The number of rows that were used and have a weight."""
        completed = self.record.completed
        return int(np.count_nonzero(completed.sampling_weights[completed.used]))

    def df(self, estimates: Estimates) -> float:
        """The degrees of freedom of these estimates, had nothing been missing."""
        coefficients = self.record.about.details.get("coefficients", 0)
        return tables.complete_df(estimates, self.weighted_rows, coefficients)

    def find_impossible(self, estimators: Sequence[str], options: EffectOptions) -> list[str]:
        """A warning if one of these estimators gives an arm a mean that it cannot have."""
        request, found = self.request(options), self.arm_means(options, estimators)
        ranges = {name: self.kind.possible_range(request, found, name) for name in estimators}
        request = request._replace(treated=self.treated_arm(request))
        steadier = [x for x in (TMLE, "hajek", "regression") if self.offers(options, x)]
        return [*impossible_warnings(self.record.completed, found, ranges, request, steadier)]

    def warnings(self, options: EffectOptions) -> list[str]:
        """The fit's warnings that hold for these options, and those of their population."""
        about, request = self.record.about, self.request(options)
        kept = [message for message in about.warnings if holds_for(message, request)]
        if request.estimand == "ate":
            return kept
        if (key := (request.estimand, self.treated_arm(request))) not in self.weighted:
            df = self.record.means[EffectRequest()].estimates.degrees_of_freedom
            self.weighted[key] = self.treatment.judge_weights(*key, df, self.remedies)
        return kept + self.weighted[key]

    def label_result(self, attrs: Mapping[str, Any]) -> dict[str, str]:
        """The attributes that tell a plot what to call the parts of a result that has these."""
        labels, words = self.record.about.labels, self.kind.choose_words(attrs)
        treatment = labels.mention(self.record.completed.treatment)
        found = {"treatment_label": treatment, "outcome_label": words.endpoint}
        if "scale" in attrs:
            found["effect_label"] = with_unit(words.contrast, words.contrast_unit)
        else:
            found["mean_label"] = with_unit(words.mean, words.unit)
        return found | ({"by_label": labels.condition(attrs["by"])} if "by" in attrs else {})

    def announce(self, estimates: Estimates, options: EffectOptions) -> dict[str, object]:
        """Give the warnings that are new to these estimates, and return any result's attributes."""
        about, variance = self.record.about, options.request.variance
        messages = list(dict.fromkeys([*self.warnings(options), *estimates.warnings]))
        for message in messages:
            if message not in about.warnings or not holds_for(message, options.request):
                warn(message)
        attrs = {"method": about.method, "variance": variance, "level": options.level}
        if about.method in ("fi", "robust"):
            attrs["integration_error"] = estimates.integration_error
        if estimates.replicates:
            attrs["replicates"] = estimates.replicates
            attrs["failed_replicates"] = estimates.failed_replicates
        if messages:
            attrs["warnings"] = " ".join(messages)
        return attrs
