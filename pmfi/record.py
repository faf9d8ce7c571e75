"""Everything that a fit knows as plain data, which is what a saved fit holds."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import xarray as xr

from pmfi.arrays import Array
from pmfi.data.labels import ByColumn, ColumnLabels
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.doses.summary import DoseSummary
from pmfi.effects.options import EffectRequest
from pmfi.effects.survival.summary import FollowUpSummary
from pmfi.imputation.completed import Completed


@dataclass(frozen=True)
class About:
    """The description of a fit. Every field is JSON, or has a form as JSON.

    `submodels` maps each modelled column to its formula and family, and `details` holds what the
    method measured: the integration error and points, or the sampler and its checks. `endpoint`
    says what is averaged, unless that is the outcome's value. `treated` is the code of the one of
    several arms that the model names as treated. `follow_up` describes a censored outcome, and
    `dose` a treatment that is a number. `labels` are what the columns are called.
    """

    method: str
    estimators: list[str]
    submodels: dict[str, list[str]]
    priors: dict[str, str]
    settings: dict[str, Any]
    details: dict[str, Any]
    converged: bool
    seconds: float
    aliased: list[str]
    notes: list[str]
    warnings: list[str]
    versions: dict[str, str] = field(default_factory=dict)
    endpoint: str | None = None
    treated: int | None = None
    follow_up: FollowUpSummary | None = None
    dose: DoseSummary | None = None
    labels: ColumnLabels = field(default_factory=ColumnLabels)

    @property
    def is_robust_mi(self) -> bool:
        """Whether the method is MI with the robust methods' imputation model."""
        return self.method == "mi" and bool(self.settings["options"].get("robust"))

    def as_json(self) -> dict[str, Any]:
        """A copy of the fields as plain values."""
        follow_up = self.follow_up and self.follow_up.as_json()
        labels = asdict(self.labels) if self.labels else None
        return asdict(self) | {"follow_up": follow_up, "labels": labels}


@dataclass(frozen=True)
class Record:
    """A fit's results.

    `means` grows with each new request. `posterior` is indexed (chain, draw, parameter).
    `posterior_means` holds, by estimand, the g-formula's draws indexed (chain, draw, arm). `checks`
    holds diagnostics that need the model, and `matches` each matching that was asked for.
    """

    about: About
    completed: Completed
    parameters: xr.Dataset
    trace: xr.Dataset
    means: dict[EffectRequest, LabelledMeans]
    posterior: xr.DataArray | None = None
    posterior_means: dict[str, Array] = field(default_factory=dict)
    checks: dict[str, xr.Dataset] = field(default_factory=dict)
    matches: list[xr.Dataset] = field(default_factory=list)

    @property
    def is_fractional(self) -> bool:
        """Whether FI, plain or robust, had any value to impute."""
        return self.about.method in ("fi", "robust") and len(self.completed.support.units) > 0

    def relabel(self, labels: ByColumn, units: ByColumn) -> "Record":
        """The same results, with more labels and units."""
        design, follow_up = self.about.settings.get("design", {}), self.about.follow_up
        columns = [*self.completed.table.columns, *filter(None, design.values())]
        found = self.about.labels.add(labels, units, dict.fromkeys(columns)).keep(columns)
        if follow_up is not None:
            found.require_unit(follow_up.time, follow_up.unit)
        return replace(self, about=replace(self.about, labels=found))
