"""What a check of a fit is given, and what it finds."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmfi.arrays import Array, Columns
from pmfi.effects.pooling import pool
from pmfi.imputation.completed import Completed
from pmfi.imputation.probes import complete_once
from pmfi.imputation.response import ResponseModel, fit_responses
from pmfi.methods.contract import FitContext, MethodResult
from pmfi.record import Record


class Doubt(NamedTuple):
    """Something that changes the answer, with its remedy. It becomes a warning."""

    text: str


class Note(NamedTuple):
    """Something less, which the printed fit mentions."""

    text: str


class Measurement(NamedTuple):
    """A number for the `details` of `Fit.info`, or a dataset for `Fit.diagnostics`."""

    name: str
    value: float | xr.Dataset


Finding = Doubt | Note | Measurement


@dataclass(frozen=True)
class Evidence:
    """A fit as its checks see it. `completed` is coded for the graph, the record for users."""

    context: FitContext
    result: MethodResult
    completed: Completed
    record: Record

    @cached_property
    def standard_errors(self) -> Array:
        """Those of the leading estimator's effect, for each arm but the reference."""
        effects, places = self.result.effects, self.result.target.leading_effects
        return pool(effects.values[:, places], effects.covariance[:, places, places], np.inf).se

    @cached_property
    def columns(self) -> Columns:
        """The rows that were used, with one imputed value in each gap."""
        if (imputed := self.result.imputed) is None:
            return self.result.prepared.columns
        return complete_once(imputed.likelihood, imputed.weights, self.context.rng("checks"))

    @property
    def weights(self) -> Array:
        """Those rows' sampling weights."""
        return self.context.sampling.weights[self.completed.used]

    @cached_property
    def responses(self) -> Sequence[ResponseModel]:
        """The models of missingness."""
        if (imputed := self.result.imputed) is None:
            return ()
        table, roles = self.completed.table, self.context.roles
        return imputed.responses or fit_responses(table, [self.columns], self.weights, roles, False)


def always(evidence: Evidence) -> bool:
    """Any fit."""
    return True


def has_imputation_model(evidence: Evidence) -> bool:
    """Whether a model imputed, row by row."""
    return evidence.result.imputed is not None


def is_sound(evidence: Evidence) -> bool:
    """Whether the models' fit can be judged. Means in place of values bend every relation."""
    return evidence.result.solution.converged and evidence.result.kind != "mean"


def is_sound_by_row(evidence: Evidence) -> bool:
    """Whether it can be judged from each row's residuals, which no random effect ties."""
    return is_sound(evidence) and not evidence.result.prepared.joint.effects


class Check(NamedTuple):
    """How to `find` something in a fit, and to which fits that `applies`."""

    find: Callable[[Evidence], Iterable[Finding]]
    applies: Callable[[Evidence], bool] = always
