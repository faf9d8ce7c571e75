"""Everything that a fit knows as plain data, which is what a saved fit holds."""

import json
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from pmfi.arrays import Array
from pmfi.effects.sandwich import Estimates
from pmfi.imputation.completed import Completed


@dataclass(frozen=True)
class About:
    """The description of a fit. Every field is JSON.

    `submodels` maps each modelled column to its formula and family, and `details` holds what the
    method measured: the integration error and points, or the sampler and its checks.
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


@dataclass(frozen=True)
class EffectRequest:
    """One computation of the arms' means. `variance` describes the method and its size."""

    estimand: str = "ate"
    by: str | None = None
    clip: tuple[float, float] | None = None
    variance: str = "sandwich"

    @property
    def key(self) -> str:
        """The request as text."""
        return json.dumps([self.estimand, self.by, self.clip, self.variance])


@dataclass(frozen=True)
class Record:
    """A fit's results.

    `estimates` grows with each new request, by its key, and is laid out as `ArmMeans` says.
    `posterior` is indexed (chain, draw, parameter). `posterior_means` holds, by estimand, the
    g-formula's draws indexed (chain, draw, arm). `checks` holds diagnostics that need the model.
    """

    about: About
    completed: Completed
    parameters: xr.Dataset
    trace: xr.Dataset
    estimates: dict[str, Estimates]
    posterior: xr.DataArray | None = None
    posterior_means: dict[str, Array] = field(default_factory=dict)
    checks: dict[str, xr.Dataset] = field(default_factory=dict)
