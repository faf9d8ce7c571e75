"""A fit's likelihood and information criteria, for the fits that have one."""

import hashlib
import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.bounds import bounds_in
from pmfi.effects.options import EffectOptions
from pmfi.errors import ModelError, warn
from pmfi.imputation.random_effects import GroupedLikelihood
from pmfi.methods.contract import FitContext
from pmfi.methods.fractional import FractionalFit
from pmfi.methods.log_likelihood import compute_log_likelihood, effective_parameters, point_masses
from pmfi.methods.mi.multiple import MultipleFit
from pmfi.methods.options import FI
from pmfi.methods.refine.integration import SupportFit
from pmfi.model.prepared import PreparedModel
from pmfi.offered.features import Feature
from pmfi.results.estimation import Estimation


class JointFit(NamedTuple):
    """The whole model at its maximum, with the options that bound its support."""

    context: FitContext
    fitted: SupportFit
    options: FI


def joint_fit(estimation: Estimation, asked: Feature, what: str) -> JointFit:
    """Raise unless the fit is of one likelihood, to every row, and the rows are independent."""
    estimation.require(EffectOptions(), asked, result=what)
    analysis = estimation.live(what).result.analysis
    assert isinstance(analysis, FractionalFit | MultipleFit)
    if isinstance(analysis, FractionalFit):
        found = JointFit(analysis.context, analysis.integrated, analysis.options)
    else:
        found = JointFit(analysis.context, analysis.fitted, FI())
    if not found.fitted.solution.converged:
        raise ModelError(f"The fit did not converge, so it cannot give {what}. See its warnings.")
    return found


def likelihood(estimation: Estimation) -> xr.Dataset:
    """The result of `Fit.likelihood`, which is computed once."""
    record = estimation.record
    if "likelihood" not in record.checks:
        fitted = joint_fit(estimation, Feature.LIKELIHOOD, "a log-likelihood")
        model = estimation.live("a log-likelihood")
        with model.use_resources():
            record.checks["likelihood"] = _criteria(fitted, model.result.prepared)
    found = record.checks["likelihood"].copy(deep=True)
    for message in found.attrs["warnings"].splitlines():
        warn(message)
    return found


def _criteria(fit: JointFit, prepared: PreparedModel) -> xr.Dataset:
    found, count = compute_log_likelihood(*fit), effective_parameters(fit.fitted)
    total, rows = float(found.by_unit.sum()), len(fit.context.sampling.weights)
    by_row, groups = found.by_unit, {}
    if isinstance(found.likelihood, GroupedLikelihood):
        group = found.likelihood.group
        by_row, groups = (by_row / np.bincount(group))[group], {"group": ("row", group)}
    variables = {
        "log_likelihood": total,
        "parameters": count,
        "aic": 2 * count - 2 * total,
        "bic": np.log(rows) * count - 2 * total,
        "integration_error": found.error,
        "by_row": ("row", by_row),
        **groups,
    }
    problem = fit.fitted.likelihood.problem
    responses = problem.joint.treatment, problem.joint.outcome
    modelled = {
        "columns": _describe_columns(fit.fitted),
        "unnormalised": found.unnormalised,
        "contrast": _digest(*(problem.columns[name] for name in responses)),
    }
    if problem.joint.hazards and (follow_up := prepared.follow_up) is not None:
        # A status is modelled given its time, on a baseline whose steps are no parameters.
        shape = follow_up.by_arm, bool(problem.joint.cumulative), *follow_up.strata.columns
        modelled["baseline"] = f"{_digest(problem.columns[follow_up.time])} {shape}"
    attrs = {"modelled": json.dumps(modelled), "warnings": "\n".join(found.warnings)}
    return xr.Dataset(variables, attrs=attrs)


def _describe_columns(fitted: SupportFit) -> dict[str, dict[str, str]]:
    """What two likelihoods must share, for each modelled column, without the data themselves."""
    problem, found = fitted.likelihood.problem, {}
    for name in problem.joint.factors:
        values, bounds = problem.columns[name], bounds_in(problem.columns, name)
        masses = point_masses(problem, name, fitted.solution.parameters)
        if masses.sum() == np.sum(~np.isnan(values)):
            # Probabilities do not depend on how the levels are numbered.
            values = pd.factorize(values)[0]
        found[str(name)] = {
            "values": _digest(values, *(bounds[:2] if bounds else ())),
            "masses": _digest(masses),
        }
    return found


def _digest(*arrays: Array) -> str:
    numbers = np.array(arrays, float) + 0.0  # Makes -0.0 and 0.0 the same.
    return hashlib.sha256(np.where(np.isnan(numbers), np.nan, numbers).tobytes()).hexdigest()[:16]
