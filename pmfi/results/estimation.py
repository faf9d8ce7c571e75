"""Answer a fit's questions about effects: from what is stored, or else by computing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.diagnostics.sparsity import informative, thin_arms
from pmfi.effects.equations import EstimatingEquation
from pmfi.effects.estimators import ESTIMANDS, ESTIMATORS, ArmMeans
from pmfi.effects.pooling import SCALES, pool
from pmfi.effects.resampling import Bootstrap, Jackknife, Resampling
from pmfi.effects.sandwich import Estimates
from pmfi.errors import (
    ModelError,
    OptionError,
    require_between,
    require_choice,
    suggest,
    warn,
)
from pmfi.progress import progress_bar
from pmfi.record import EffectRequest, Record
from pmfi.results import tables
from pmfi.threads import single_thread

if TYPE_CHECKING:
    from pmfi.methods.analysis import Analysis
    from pmfi.methods.multiple import Multiple
    from pmfi.model.prepared import PreparedModel

_MOST_GROUPS = 20


class LiveModel(NamedTuple):
    """What a fit needs to compute more. A loaded fit has none."""

    prepared: "PreparedModel"
    imputation: "PreparedModel"
    analysis: "Analysis"
    target: ArmMeans
    progress: bool
    sampling: Sampling
    overimputation: Callable[[], xr.Dataset]


class Arms(NamedTuple):
    """The answer to a request, cut down to the estimators that were asked for."""

    estimates: Estimates
    means: Array
    covariance: Array
    df: float
    axes: dict[str, Any]
    attrs: dict[str, Any]


@dataclass(frozen=True)
class Estimation:
    """The computations behind the methods of `Fit`."""

    record: Record
    live_model: LiveModel | None

    def live(self, what: str) -> LiveModel:
        """The engine, or an error that says what a loaded fit cannot do."""
        if self.live_model is None:
            raise OptionError(
                f"A loaded fit holds results and no model, so it cannot give {what}. Fit again; "
                "effects asked for before saving are kept."
            )
        return self.live_model

    def estimates(self, request: EffectRequest, resampling: Resampling | None = None) -> Estimates:
        """The arms' means, computed once for each request."""
        if request.key not in self.record.estimates:
            live_model = self.live("this effect")
            groups = self._groups(request.by)[0] if request.by is not None else ()
            target = replace(
                live_model.target,
                estimand=request.estimand,
                clip=request.clip,
                by=request.by,
                groups=groups,
            )
            with single_thread(), progress_bar(live_model.progress) as report:
                found = live_model.analysis.estimate(target, resampling, report)
            if request.by is not None:
                doubts = self._doubts_about_groups(request.by, live_model)
                found = replace(found, warnings=(*found.warnings, *doubts))
            self.record.estimates[request.key] = found
        return self.record.estimates[request.key]

    def answer_standard(self) -> None:
        """Compute the effects and checks that every saved fit holds."""
        if self.live_model is not None:
            for estimand in ESTIMANDS:
                self.estimates(EffectRequest(estimand))
            self.overimputation()

    def overimputation(self) -> xr.Dataset:
        """That diagnostic, computed once."""
        if "overimputation" not in (stored := self.record.checks):
            with single_thread():
                stored["overimputation"] = self.live("this check").overimputation()
        return stored["overimputation"]

    def _groups(self, by: str) -> tuple[list[float], list[Any]]:
        """The coded values of a subgroup column, and their labels."""
        completed = self.record.completed
        if by not in completed.confounders:
            raise OptionError(
                f"by= takes a confounder of the model, and {by!r} is not one. Add it to the model, "
                f"interacted with the treatment. {suggest(by, completed.confounders)}"
            )
        column = completed.table[by]
        codes = np.unique(column.observed)
        if column.levels is None and (
            len(codes) > _MOST_GROUPS
            or not np.isin(completed.support.values.get(by, codes), codes).all()
        ):
            raise OptionError(
                f"{by!r} is continuous or a count, so it has no subgroups. Give it the family "
                "'categorical', or write the subgroup's effect for fit.solve."
            )
        return codes.tolist(), np.asarray(column.decode(codes)).tolist()

    def arms(
        self, estimator: Any, estimand: str, by: Any, clip: Any, variance: Any, level: float
    ) -> Arms:
        """Check the arguments of a question about arm means, and answer it."""
        about, names = self.record.about, tables.names_of(estimator)
        for name in names:
            self._require_estimator(name)
        require_choice("estimand", estimand, ESTIMANDS)
        require_between("level", level, 0, 1)
        resampling, description = _resampling(variance)
        request = EffectRequest(estimand, by, _bounds(clip), description)
        labels = None if by is None else self._groups(by)[1]
        estimates = self.estimates(request, resampling)
        means, covariance = tables.arm_means(estimates, len(about.estimators))
        picks = [about.estimators.index(name) for name in names]
        attrs = {"estimand": estimand, **self._attrs(estimates, description, level)}
        if request.clip is not None:
            clipped = estimates.values[:, -1].mean()
            attrs |= {"clip": list(request.clip), "clipped": round(float(clipped), 2)}
        if by is not None:
            attrs["by"] = by
        axes = {"group": labels, "estimator": estimator if isinstance(estimator, str) else names}
        return Arms(
            estimates, means[:, :, picks], covariance[:, :, picks], self._df(estimates), axes, attrs
        )

    def _doubts_about_groups(self, by: str, live_model: LiveModel) -> Iterator[str]:
        completed, modifiers = self.record.completed, live_model.prepared.modifiers
        if modifiers is not None and by not in modifiers:
            yield (
                f"The outcome model does not interact the treatment with {by!r}, so it pulls the "
                "subgroups' effects together, the regression estimator's most. Add that term."
            )
        values = completed.table.values
        arms = informative(
            values[completed.treatment], values[completed.outcome], live_model.sampling
        )
        for code, label in zip(*self._groups(by), strict=True):
            inside = [rows & completed.used & (values[by] == code) for rows in arms]
            where = f"the subgroup {label!r} of {by!r}"
            yield from thin_arms(inside, live_model.sampling, where, "Merge it with another.")

    def require_scale(self, scale: str) -> None:
        """Raise unless `scale` is known and suits the outcome."""
        require_choice("scale", scale, SCALES)
        outcome = self.record.completed.table[self.record.completed.outcome]
        if scale == "odds_ratio" and not 0 <= outcome.observed.min() <= outcome.observed.max() <= 1:
            raise OptionError(
                f"An odds ratio needs an outcome between 0 and 1, and {outcome.name!r} is not. "
                "Use scale='difference' or 'ratio'."
            )

    def _require_estimator(self, name: str) -> None:
        require_choice("estimator", name, ESTIMATORS)
        if name not in self.record.about.estimators:
            self._require_mean(name)

    def _require_mean(self, what: str) -> None:
        if "regression" not in self.record.about.estimators:
            raise ModelError(
                f"{what} needs the outcome's mean, which PyMC cannot derive from its distribution. "
                "Give it as Model.from_pymc(..., outcome_mean=expression), or use 'hajek'."
            )

    def _df(self, estimates: Estimates) -> float:
        rows = int(self.record.completed.used.sum())
        return tables.complete_df(estimates, rows, self.record.about.details.get("coefficients", 0))

    def _attrs(self, estimates: Estimates, variance: str, level: float) -> dict[str, Any]:
        about = self.record.about
        for message in estimates.warnings:
            warn(message)
        attrs = {"method": about.method, "variance": variance, "level": level}
        if about.method in ("fi", "robust"):
            attrs["integration_error"] = estimates.integration_error
        if estimates.replicates:
            attrs |= {
                "replicates": estimates.replicates,
                "failed_replicates": estimates.failed_replicates,
            }
        if data_warnings := [*about.warnings, *estimates.warnings]:
            attrs["warnings"] = " ".join(dict.fromkeys(data_warnings))
        return attrs

    def solve(self, function: Any, start: Any, variance: Any, level: float) -> xr.Dataset:
        """Solve a user's estimating equations."""
        live_model = self.live("a new estimating function's root")
        require_between("level", level, 0, 1)
        named = start if isinstance(start, dict) else dict(enumerate(np.atleast_1d(start).tolist()))
        for value in named.values():
            require_between("Each entry of start", value, -np.inf, np.inf)
        if not named or not callable(function):
            raise OptionError("Give a function (theta, rows, fitted) and a start for each unknown.")
        coding = {
            name: replace(item, values=np.zeros(0))
            for name, item in live_model.prepared.table.columns.items()
        }
        units = live_model.prepared.outcome_units
        target = EstimatingEquation(function, np.array([*named.values()], float), coding, units)
        resampling, description = _resampling(variance)
        with single_thread(), progress_bar(live_model.progress) as report:
            estimates = live_model.analysis.estimate(target, resampling, report)
        variances = np.diagonal(estimates.covariance, axis1=1, axis2=2)
        columns = tables.labelled(
            pool(estimates.values, variances, self._df(estimates)), estimates, level
        )
        return tables.dataset(
            columns, {"parameter": list(named)}, self._attrs(estimates, description, level)
        )

    def posterior_effect(self, estimand: str, scale: str, level: float) -> xr.Dataset:
        """The posterior of the g-formula."""
        require_choice("estimand", estimand, ESTIMANDS)
        self.require_scale(scale)
        require_between("level", level, 0, 1)
        if self.record.posterior is None:
            raise OptionError("Only multiple imputation has a posterior. Fit with method='mi'.")
        self._require_mean("The Bayesian effect")
        if estimand not in (stored := self.record.posterior_means):
            live_model = self.live("this posterior effect")
            with single_thread(), progress_bar(live_model.progress) as report:
                stored[estimand] = cast("Multiple", live_model.analysis).g_formula(estimand, report)
        attrs = {"estimand": estimand, "scale": scale, "level": level}
        return tables.posterior_effect(stored[estimand], scale, level, attrs)


def _resampling(variance: Any) -> tuple[Resampling | None, str]:
    """The method that `variance` names, and its description."""
    if not isinstance(variance, Jackknife | Bootstrap):
        known = {"sandwich": None, "jackknife": Jackknife(), "bootstrap": Bootstrap()}
        require_choice("variance", variance, known)
        variance = known[variance]
    if variance is None:
        return None, "sandwich"
    if isinstance(variance, Bootstrap):
        return variance, f"bootstrap ({variance.replicates} replicates)"
    size = (
        f"leave {variance.leave_out} out"
        if variance.leave_out
        else f"up to {variance.groups} groups"
    )
    return variance, f"jackknife ({size})"


def _bounds(clip: Any) -> tuple[float, float] | None:
    if clip is None:
        return None
    try:
        low, high = np.array(clip if np.ndim(clip) else [clip, 1 - clip], dtype=float)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise OptionError(
            f"clip must be a number under 0.5, or (low, high) within 0 and 1, not {clip!r}."
        )
    return float(low), float(high)
