"""The computations behind a fit's effects: from what is stored, or else from the model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics.data_checks import weighting_warnings
from pmfi.diagnostics.impossible import Asked, impossible_warnings
from pmfi.effects.arm_means import AXES, ArmMeans, LabelledMeans
from pmfi.effects.contrasts import Quantities, Test, contrasts, tests_along
from pmfi.effects.equations import EstimatingEquation, EstimatingFunction
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.matching.options import MATCHING
from pmfi.effects.options import EffectOptions, EffectRequest, estimator_names
from pmfi.effects.pooling import SCALES
from pmfi.effects.sandwich import Estimates
from pmfi.errors import ModelError, OptionError, listing, require_between, warn
from pmfi.progress import progress_bar
from pmfi.record import Record
from pmfi.results import follow_up, tables
from pmfi.results.reported import holds_for
from pmfi.results.subgroups import subgroup_df, subgroup_warnings, subgroups
from pmfi.threads import use_threads

if TYPE_CHECKING:
    from pmfi.methods.analysis import Analysis, Imputed
    from pmfi.methods.matching import Tables
    from pmfi.methods.multiple import Multiple
    from pmfi.model.prepared import PreparedModel

Start = Mapping[str, float] | Sequence[float] | float


class LiveModel(NamedTuple):
    """What a fit needs to compute more. A loaded fit has none."""

    prepared: "PreparedModel"
    imputation: "PreparedModel"
    analysis: "Analysis"
    target: ArmMeans
    progress: bool
    sampling: Sampling
    overimputation: Callable[[], xr.Dataset]
    workers: int
    imputed: "Imputed | None"


@dataclass(frozen=True)
class Estimation:
    """The computations behind the methods of `Fit`."""

    record: Record
    model: LiveModel | None
    # The tables in which to match, once they are drawn.
    drawn: list["Tables"] = field(default_factory=list, compare=False, repr=False)
    # What overlap and balance say of each population other than everyone.
    weighted: dict[tuple, list[str]] = field(default_factory=dict, compare=False, repr=False)

    def live(self, what: str) -> LiveModel:
        """The model, or an error that says what a loaded fit cannot do."""
        if self.model is None:
            raise OptionError(
                f"A loaded fit holds results and no model, so it cannot give {what}. Fit again; "
                "effects asked for before saving are kept."
            )
        return self.model

    def request(self, options: EffectOptions) -> EffectRequest:
        """What these options ask this fit to compute."""
        arms, request = self.record.completed.arms, options.request
        named = {
            option: arms.code(level, options.prefix + option)
            for option in ("arm", "reference", "treated")
            if (level := getattr(options, option)) is not None
        }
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
        return follow_up.settled(self.record.about, request)

    def treated(self, request: EffectRequest) -> int | None:
        """Among several arms, the code of one that a request averages over."""
        own = request.estimand == "att" and request.treated is None
        return self.record.about.treated if own else request.treated

    def _by_arm(self, request: EffectRequest) -> EffectRequest:
        """One form for the requests that average over the same arm, as an ATT or as an ATC."""
        if request.estimand not in ("att", "atc") or not self.record.completed.arms.several:
            return request
        return request._replace(estimand="att", treated=self.treated(request) or CONTROL)

    def arm_means(self, options: EffectOptions) -> LabelledMeans:
        """The arms' means by every estimator, computed once for each request."""
        request, by, completed = self.request(options), options.by, self.record.completed
        for stored in self.record.means if request not in self.record.means else ():
            if self._by_arm(stored) == self._by_arm(request):
                return self.record.means[stored]
        if request not in self.record.means:
            groups = None if by is None else subgroups(completed, by)
            model = self.live("this effect")
            if by is not None and by not in model.prepared.table.columns:
                raise OptionError(
                    f"{by!r} is computed from other columns, so by= cannot take it. Use those."
                )
            target = replace(
                follow_up.target(model.target, model.prepared, request),
                estimand=request.estimand,
                clip=request.clip,
                by=by,
                groups=groups,
                treated=self.treated(request),
            )
            with use_threads(model.workers), progress_bar(model.progress) as report:
                found = model.analysis.estimate(target, options.resampling, report)
            group_df, doubts = None, follow_up.thin_follow_up(target)
            if by is not None:
                group_df = subgroup_df(completed, by, model.sampling)
                doubts += subgroup_warnings(completed, by, model.prepared.modifiers, model.sampling)
            found = replace(found, warnings=(*found.warnings, *doubts))
            self.record.means[request] = replace(target.labelled(found), group_df=group_df)
        return self.record.means[request]

    def compute_standard(self) -> None:
        """Compute the effects and checks that every saved fit holds."""
        if self.model is not None:
            about, arms = self.record.about, self.record.completed.arms
            populations = [EffectOptions(x) for x in ESTIMANDS if x != "att" or not arms.several]
            if arms.several:
                populations += [EffectOptions("att", treated=x) for x in arms.levels[TREATED:]]
            for population in populations:
                for options in (population, *follow_up.standard(about, population)):
                    self.arm_means(options)
            self.overimputation()

    def overimputation(self) -> xr.Dataset:
        """That diagnostic, computed once."""
        if "overimputation" not in (stored := self.record.checks):
            model = self.live("this check")
            with use_threads(model.workers):
                stored["overimputation"] = model.overimputation()
        return stored["overimputation"]

    def _effects(
        self, estimator: str | Sequence[str], options: EffectOptions
    ) -> tuple[Quantities, LabelledMeans, dict[str, object], dict[str, object]]:
        """Effects on the link scale over `AXES`, their means, and their result's axes and attrs."""
        arms, options = self.record.completed.arms, follow_up.with_scale(options)
        self._require_scale(options)
        names = self.estimators(estimator, options)
        found = self.arm_means(options)
        reference = CONTROL if options.reference is None else arms.code(options.reference, "")
        compared = [arm for arm in arms.arms if arm != reference]
        labels: object = [arms.labels[arm] for arm in compared] if arms.several else None
        if options.arm is not None:
            compared = [arms.code(options.arm, "")]
            labels = arms.labels[compared[0]]
            if compared == [reference]:
                raise OptionError(f"arm={options.arm!r} is the reference. Name another arm.")
        places = found.places(names)
        effects = contrasts(
            found.estimates, places[..., compared], places[..., [reference]], options.scale
        )
        attrs = {"scale": options.scale, **self._request_attrs(found, names, options)}
        attrs |= {"reference": arms.labels[reference]} if arms.several else {}
        return effects, found, tables.axes(found, estimator, options.at) | {"arm": labels}, attrs

    def effect(
        self, estimator: str | Sequence[str], options: EffectOptions, covariance: bool = False
    ) -> xr.Dataset:
        """The result of `Fit.effect`."""
        effects, found, axes, attrs = self._effects(estimator, options)
        pooled = effects.pooled(self._by_group(found))
        logarithmic = SCALES[str(attrs["scale"])].logarithmic
        columns = tables.labelled(pooled, found.estimates, options.level, logarithmic)
        if isinstance(axes["arm"], list) and options.by is None and effects.values.shape[3] == 1:
            names = np.atleast_1d(cast(str, estimator)).tolist()
            name = "aipw" if "aipw" in names else names[0]
            joint = tests_along(effects, [AXES.index("arm")], False, self.df(found.estimates))
            attrs |= {"joint_p_value": joint[names.index(name)].p_value, "joint_estimator": name}
        result = tables.dataset(columns, axes, attrs)
        return tables.with_covariance(result, effects.total_covariance) if covariance else result

    def test(self, estimator: str | Sequence[str], options: EffectOptions) -> xr.Dataset:
        """The result of `Fit.test`."""
        effects, found, axes, attrs = self._effects(estimator, options)
        over, differ = ["group", "arm"][options.by is None :], options.by is not None
        places = [AXES.index(name) for name in over]
        tests = tests_along(effects, places, differ, self.df(found.estimates))
        columns = dict(zip(Test._fields, map(np.array, zip(*tests, strict=True)), strict=True))
        null = f"every effect is the same in each subgroup of {options.by}"
        attrs["hypothesis"] = null if differ else "no arm differs from the reference"
        return tables.dataset(columns, {k: x for k, x in axes.items() if k not in over}, attrs)

    def means(
        self,
        estimator: str | Sequence[str],
        options: EffectOptions,
        covariance: bool = False,
        curves: bool = True,
    ) -> xr.Dataset:
        """The result of `Fit.means`. Unless `curves`, the default time is that of an effect."""
        whole = follow_up.for_means(self.record.about, options)
        options = whole if curves else options
        names = self.estimators(estimator, options)
        found = self.arm_means(options)
        means = Quantities.at(found.estimates, found.places(names))
        pooled = means.pooled(self._by_group(found))
        columns = tables.labelled(pooled, found.estimates, options.level, test=False)
        axes = tables.axes(found, estimator, options.at) | {"arm": [*found.labels["arm"]]}
        result = tables.dataset(columns, axes, self._request_attrs(found, names, options))
        result = follow_up.with_counts(result, self.record)
        return tables.with_covariance(result, means.total_covariance) if covariance else result

    def offered(self, options: EffectOptions) -> list[str]:
        """The estimators that this fit has for these options."""
        return follow_up.estimators(self.record.about, self.request(options))

    def estimators(self, wanted: str | Sequence[str], options: EffectOptions) -> list[str]:
        """The names of one estimator or several, each of which this fit must have."""
        own = self.offered(options)
        names = estimator_names(wanted, own)
        for name in (name for name in names if name not in own):
            if name == MATCHING:
                raise OptionError("Matching has no joint test. Use the p_value of fit.effect.")
            if options.measure == "uncensored":
                raise OptionError(
                    f"{name} averages observed values, and censored ones are not observed. Use "
                    "'regression' for the uncensored mean, or ask for measure='rmst' with at=."
                )
            self._require_mean(name)
            raise OptionError(f"This fit was made before the estimator {name!r} was. Fit again.")
        return names

    def df(self, estimates: Estimates) -> float:
        """The degrees of freedom of these estimates, had nothing been missing."""
        completed = self.record.completed
        rows = int(np.count_nonzero(completed.sampling_weights[completed.used]))
        return tables.complete_df(estimates, rows, self.record.about.details.get("coefficients", 0))

    def _by_group(self, found: LabelledMeans) -> Array | float:
        """The degrees of freedom, for a result over `AXES`."""
        df = self.df(found.estimates)
        if found.group_df is None:
            return df
        return np.minimum(found.group_df, df).reshape(-1, 1, 1, 1)

    def _require_scale(self, options: EffectOptions) -> None:
        completed, about = self.record.completed, self.record.about
        measure = follow_up.measure_of(about, self.request(options))
        if options.scale == "odds_ratio" and measure in ("rmst", "time_lost"):
            raise OptionError("A mean time has no odds. Use scale='difference' or 'ratio'.")
        if options.scale == "odds_ratio" and about.endpoint is None:
            low, high = completed.table[completed.outcome].limits
            if not 0 <= low <= high <= 1:
                raise OptionError(
                    f"An odds ratio needs an outcome between 0 and 1, and {completed.outcome!r} is "
                    "not. Use scale='difference' or 'ratio'."
                )

    def _require_mean(self, what: str) -> None:
        about = self.record.about
        if "regression" in about.estimators:
            return
        if about.endpoint is not None:
            raise ModelError(f"{what} needs a model's mean of {about.endpoint}. Use 'hajek'.")
        raise ModelError(
            f"{what} needs the outcome's mean, which its density does not give; see the notes. "
            "Give it as Model.from_pymc(..., outcome_mean=expression), or use 'hajek'."
        )

    def impossible(self, estimators: Sequence[str], options: EffectOptions) -> list[str]:
        """A warning if one of these estimators gives an arm a mean that it cannot have."""
        record, request = self.record, self.request(options)
        if record.about.follow_up is None and record.about.endpoint is not None:
            return []  # Its range is not the outcome's.
        asked = Asked(request, self.treated(request), follow_up.measure_of(record.about, request))
        return [*impossible_warnings(record.completed, self.arm_means(options), estimators, asked)]

    def warnings(self, options: EffectOptions) -> list[str]:
        """The fit's warnings that hold for these options, and those of their population."""
        about, request = self.record.about, self.request(options)
        kept = [message for message in about.warnings if holds_for(message, request)]
        if request.estimand == "ate":
            return kept
        if (key := (request.estimand, self.treated(request))) not in self.weighted:
            df = self.record.means[EffectRequest()].estimates.degrees_of_freedom
            self.weighted[key] = weighting_warnings(self.record.completed, *key, df)
        return kept + self.weighted[key]

    def _request_attrs(
        self, found: LabelledMeans, estimators: Sequence[str], options: EffectOptions
    ) -> dict[str, object]:
        request, estimates = self.request(options), found.estimates
        times = cast(list[float], found.labels["time"])
        doubts = follow_up.unasked(self.record.about, options)
        doubts += self.impossible(estimators, options)
        estimates = replace(estimates, warnings=(*estimates.warnings, *doubts))
        attrs = {"estimand": options.estimand, **self._attrs(estimates, options)}
        attrs |= follow_up.attributes(self.record.about, request, times)
        if (treated := self.treated(request)) is not None:
            attrs["treated"] = self.record.completed.arms.labels[treated]
        if (clip := options.request.clip) is not None:
            attrs |= {"clip": list(clip), "clipped": round(float(found.clipped.mean()), 2)}
        if options.by is not None:
            attrs["by"] = options.by
        return attrs

    def _attrs(self, estimates: Estimates, options: EffectOptions) -> dict[str, object]:
        about, variance = self.record.about, options.request.variance
        messages = list(dict.fromkeys([*self.warnings(options), *estimates.warnings]))
        for message in messages:
            if message not in about.warnings or not holds_for(message, options.request):
                warn(message)
        attrs = {"method": about.method, "variance": variance, "level": options.level}
        if about.method in ("fi", "robust"):
            attrs["integration_error"] = estimates.integration_error
        if estimates.replicates:
            attrs |= {
                "replicates": estimates.replicates,
                "failed_replicates": estimates.failed_replicates,
            }
        if messages:
            attrs["warnings"] = " ".join(messages)
        return attrs

    def solve(
        self,
        function: EstimatingFunction,
        start: Start,
        options: EffectOptions,
        covariance: bool = False,
    ) -> xr.Dataset:
        """Solve a user's estimating equations."""
        model = self.live("a new estimating function's root")
        named: dict[Hashable, float] = (
            {name: value for name, value in start.items()}
            if isinstance(start, Mapping)
            else dict(enumerate(np.atleast_1d(start).tolist()))
        )
        for value in named.values():
            require_between("Each entry of start", value, -np.inf, np.inf)
        if not named or not callable(function):
            raise OptionError("Give a function (theta, rows, fitted) and a start for each unknown.")
        columns = model.prepared.table.columns
        coding = {
            name: replace(item, values=np.zeros(0), bounds=None) for name, item in columns.items()
        }
        guess = np.array([*named.values()], float)
        target = EstimatingEquation(
            function, guess, coding, model.target.outcome, model.target.treatment
        )
        with use_threads(model.workers), progress_bar(model.progress) as report:
            estimates = model.analysis.estimate(target, options.resampling, report)
        roots = Quantities(estimates.values, estimates.covariance)
        found = tables.labelled(roots.pooled(self.df(estimates)), estimates, options.level)
        result = tables.dataset(found, {"parameter": list(named)}, self._attrs(estimates, options))
        return tables.with_covariance(result, roots.total_covariance) if covariance else result

    def posterior_effect(self, options: EffectOptions) -> xr.Dataset:
        """The posterior of the g-formula."""
        estimand, scale, level = options.estimand, options.scale, options.level
        if self.record.about.follow_up and not self.record.about.follow_up["recorded"]:
            raise OptionError(
                "The Bayesian effect is not offered for a time to an event. Use fit.effect."
            )
        self._require_scale(options)
        if self.record.posterior is None:
            raise OptionError("Only multiple imputation has a posterior. Fit with method='mi'.")
        self._require_mean("The Bayesian effect")
        if estimand not in (stored := self.record.posterior_means):
            model = self.live("this posterior effect")
            with use_threads(model.workers), progress_bar(model.progress) as report:
                stored[estimand] = cast("Multiple", model.analysis).g_formula(
                    estimand, self.treated(self.request(options)), report
                )
        attrs = {"estimand": estimand, "scale": scale, "level": level}
        return tables.posterior_effect(
            stored[estimand], self.record.completed.arms, scale, level, attrs
        )


def same_population(effects: pd.DataFrame) -> dict[str, Any]:
    """The options that give something else the population of these effects."""
    if "treated" in effects.attrs:
        return {"estimand": "att", "treated": effects.attrs["treated"]}
    return {"estimand": effects.attrs["estimand"]}


def main_estimator(effects: pd.DataFrame) -> str:
    """The estimator among these effects that a sentence or a plot should show."""
    names = effects.reset_index()["estimator"].tolist()
    return next((name for name in ("aipw", "hajek") if name in names), names[0])


def curves(estimation: Estimation, effects: pd.DataFrame) -> xr.Dataset | None:
    """The arms' risks over time that go with these effects, if the outcome is a time."""
    stated = estimation.record.about.follow_up
    if stated is None or stated["at"] is None:
        return None
    options = EffectOptions(
        level=effects.attrs["level"], measure="risk", **same_population(effects)
    )
    return estimation.means(main_estimator(effects), options)
