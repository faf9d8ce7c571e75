"""The computations behind a fit's effects: from what is stored, or else from the model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.effects.arm_means import ArmMeans, LabelledMeans
from pmfi.effects.equations import EstimatingEquation, EstimatingFunction
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.options import EffectOptions, estimator_names
from pmfi.effects.pooling import SCALES, pool
from pmfi.effects.sandwich import Estimates
from pmfi.errors import ModelError, OptionError, require_between, warn
from pmfi.progress import progress_bar
from pmfi.record import Record
from pmfi.results import tables
from pmfi.results.subgroups import subgroup_df, subgroup_warnings, subgroups
from pmfi.threads import single_thread

if TYPE_CHECKING:
    from pmfi.methods.analysis import Analysis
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


@dataclass(frozen=True)
class Estimation:
    """The computations behind the methods of `Fit`."""

    record: Record
    model: LiveModel | None

    def live(self, what: str) -> LiveModel:
        """The model, or an error that says what a loaded fit cannot do."""
        if self.model is None:
            raise OptionError(
                f"A loaded fit holds results and no model, so it cannot give {what}. Fit again; "
                "effects asked for before saving are kept."
            )
        return self.model

    def arm_means(self, options: EffectOptions) -> LabelledMeans:
        """The arms' means by every estimator, computed once for each request."""
        request, by, completed = options.request, options.by, self.record.completed
        if request not in self.record.means:
            groups = None if by is None else subgroups(completed, by)
            model = self.live("this effect")
            if by is not None and by not in model.prepared.table.columns:
                raise OptionError(
                    f"{by!r} is computed from other columns, so by= cannot take it. Use those."
                )
            target = replace(
                model.target, estimand=request.estimand, clip=request.clip, by=by, groups=groups
            )
            with single_thread(), progress_bar(model.progress) as report:
                found = model.analysis.estimate(target, options.resampling, report)
            group_df = None
            if by is not None:
                group_df = subgroup_df(completed, by, model.sampling)
                doubts = subgroup_warnings(completed, by, model.prepared.modifiers, model.sampling)
                found = replace(found, warnings=(*found.warnings, *doubts))
            self.record.means[request] = replace(target.labelled(found), group_df=group_df)
        return self.record.means[request]

    def compute_standard(self) -> None:
        """Compute the effects and checks that every saved fit holds."""
        if self.model is not None:
            for estimand in ESTIMANDS:
                self.arm_means(EffectOptions(estimand))
            self.overimputation()

    def overimputation(self) -> xr.Dataset:
        """That diagnostic, computed once."""
        if "overimputation" not in (stored := self.record.checks):
            with single_thread():
                stored["overimputation"] = self.live("this check").overimputation()
        return stored["overimputation"]

    def effect(self, estimator: str | Sequence[str], options: EffectOptions) -> xr.Dataset:
        """The result of `Fit.effect`."""
        self._require_scale(options.scale)
        names, found = self.estimators(estimator), self.arm_means(options)
        pooled = tables.effect_columns(*found.by(names), options.scale, self._by_group(found, 3))
        logarithmic = SCALES[options.scale].logarithmic
        columns = tables.labelled(pooled, found.estimates, options.level, logarithmic)
        attrs = {"scale": options.scale, **self._request_attrs(found, options)}
        return tables.dataset(columns, tables.axes(found, estimator), attrs)

    def means(self, estimator: str | Sequence[str], options: EffectOptions) -> xr.Dataset:
        """The result of `Fit.means`."""
        names, found = self.estimators(estimator), self.arm_means(options)
        means, covariance = found.by(names)
        pooled = pool(means, np.diagonal(covariance, axis1=-2, axis2=-1), self._by_group(found, 4))
        columns = tables.labelled(pooled, found.estimates, options.level, test=False)
        axes = tables.axes(found, estimator) | {"arm": [*found.labels["arm"]]}
        return tables.dataset(columns, axes, self._request_attrs(found, options))

    def estimators(self, wanted: str | Sequence[str]) -> list[str]:
        """The names of one estimator or several, each of which this fit must have."""
        own = self.record.about.estimators
        names = estimator_names(wanted, own)
        for name in (name for name in names if name not in own):
            self._require_mean(name)
            raise OptionError(f"This fit was made before the estimator {name!r} was. Fit again.")
        return names

    def df(self, estimates: Estimates) -> float:
        """The degrees of freedom of these estimates, had nothing been missing."""
        completed = self.record.completed
        rows = int(np.count_nonzero(completed.sampling_weights[completed.used]))
        return tables.complete_df(estimates, rows, self.record.about.details.get("coefficients", 0))

    def _by_group(self, found: LabelledMeans, axes: int) -> Array | float:
        """The degrees of freedom, for a result with so many axes, of which group is first."""
        df = self.df(found.estimates)
        if found.group_df is None:
            return df
        return np.minimum(found.group_df, df).reshape(-1, *[1] * (axes - 1))

    def _require_scale(self, scale: str) -> None:
        completed = self.record.completed
        if scale == "odds_ratio" and self.record.about.endpoint is None:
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
            f"{what} needs the outcome's mean, which PyMC cannot derive from its distribution. "
            "Give it as Model.from_pymc(..., outcome_mean=expression), or use 'hajek'."
        )

    def _request_attrs(self, found: LabelledMeans, options: EffectOptions) -> dict[str, object]:
        attrs = {"estimand": options.estimand, **self._attrs(found.estimates, options)}
        if (clip := options.request.clip) is not None:
            attrs |= {"clip": list(clip), "clipped": round(float(found.clipped.mean()), 2)}
        if options.by is not None:
            attrs["by"] = options.by
        return attrs

    def _attrs(self, estimates: Estimates, options: EffectOptions) -> dict[str, object]:
        about, variance = self.record.about, options.request.variance
        for message in estimates.warnings:
            warn(message)
        attrs = {"method": about.method, "variance": variance, "level": options.level}
        if about.method in ("fi", "robust"):
            attrs["integration_error"] = estimates.integration_error
        if estimates.replicates:
            attrs |= {
                "replicates": estimates.replicates,
                "failed_replicates": estimates.failed_replicates,
            }
        if messages := [*about.warnings, *estimates.warnings]:
            attrs["warnings"] = " ".join(dict.fromkeys(messages))
        return attrs

    def solve(
        self, function: EstimatingFunction, start: Start, options: EffectOptions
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
        coding = {name: replace(item, values=np.zeros(0)) for name, item in columns.items()}
        guess = np.array([*named.values()], float)
        target = EstimatingEquation(function, guess, coding, model.target.outcome)
        with single_thread(), progress_bar(model.progress) as report:
            estimates = model.analysis.estimate(target, options.resampling, report)
        variances = np.diagonal(estimates.covariance, axis1=1, axis2=2)
        pooled = pool(estimates.values, variances, self.df(estimates))
        found = tables.labelled(pooled, estimates, options.level)
        return tables.dataset(found, {"parameter": list(named)}, self._attrs(estimates, options))

    def posterior_effect(self, options: EffectOptions) -> xr.Dataset:
        """The posterior of the g-formula."""
        estimand, scale, level = options.estimand, options.scale, options.level
        self._require_scale(scale)
        if self.record.posterior is None:
            raise OptionError("Only multiple imputation has a posterior. Fit with method='mi'.")
        self._require_mean("The Bayesian effect")
        if estimand not in (stored := self.record.posterior_means):
            model = self.live("this posterior effect")
            with single_thread(), progress_bar(model.progress) as report:
                stored[estimand] = cast("Multiple", model.analysis).g_formula(estimand, report)
        attrs = {"estimand": estimand, "scale": scale, "level": level}
        return tables.posterior_effect(stored[estimand], scale, level, attrs)
