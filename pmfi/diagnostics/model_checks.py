"""The checks of its models that every fit runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmfi.diagnostics import hazards, misfit, omitted
from pmfi.diagnostics.blank_follow_up import unfollowed_warnings
from pmfi.diagnostics.groups import confounding_warnings
from pmfi.effects.endpoints import VALUE
from pmfi.effects.pooling import pool
from pmfi.imputation.completed import Completed
from pmfi.imputation.hidden import completed_once
from pmfi.imputation.response import Response, fit_responses
from pmfi.methods import analysis
from pmfi.methods.analysis import FitContext, MethodResult
from pmfi.methods.options import FI, MI


class Checked(NamedTuple):
    """What the checks say, the figures behind it, and any datasets for `Fit.diagnostics`."""

    warnings: list[str]
    notes: list[str]
    details: dict[str, float]
    datasets: dict[str, xr.Dataset]


@np.errstate(all="ignore")
def model_checks(
    context: FitContext, result: MethodResult, completed: Completed, options: FI | MI | None
) -> Checked:
    """Look for misfit that moves the effect."""
    prepared, imputed, effects = result.prepared, result.imputed, result.effects
    # Means in place of values bend every relation, and a fit that failed has said so.
    if not result.solution.converged or result.kind == "mean":
        return Checked([], [], {}, {})
    target = analysis.main_target(prepared)
    if prepared.joint.effects:
        note = "The checks for misfit and omitted terms do not run with random effects."
        grouped = confounding_warnings(prepared, target.labelled(effects), completed.confounders)
        return Checked([*grouped], [note], {}, {})
    places = target.leading_effects
    errors = pool(effects.values[:, places], effects.covariance[:, places, places], np.inf).se
    messages, details, once = list[str](), dict[str, float](), prepared.columns
    responses: Sequence[Response] = ()
    if imputed is not None:
        once = completed_once(imputed.likelihood, imputed.weights, context.rng("checks"))
        roles, weights = context.roles, context.sampling.weights
        table = completed.table
        responses = imputed.responses or fit_responses(table, [once], weights, roles, False)
        # Of several arms, the first whose effect is in doubt speaks for all.
        for k, se in enumerate(errors if imputed.influence else ()):
            one = replace(imputed, influence=imputed.influence and imputed.influence.only([k]))
            if messages:
                break
            if found := misfit.measure(context, one, completed, once, responses, se):
                remedy = _remedy(context, options)
                messages = misfit.warnings(found, se, len(completed.table), remedy)
                details = {"misfit": -(found.shift + found.extreme), "misfit_se": found.se}
    # This check reads residuals of the outcome itself.
    if (
        not prepared.joint.shrunk
        and target.outcome.endpoint is VALUE
        and not prepared.joint.censored
    ):
        weights = context.sampling.weights[completed.used]
        parameters, derived = result.solution.parameters, context.model_frame.derived
        term = omitted.strongest(prepared, parameters, once, weights, responses, derived)
        messages += omitted.warnings(term, errors[term.arm - 1] if term else np.nan)
    if not prepared.joint.hazards:
        return Checked(messages, [], details, {})
    weights = context.sampling.weights[completed.used]
    tests = hazards.proportionality(prepared, result.solution.parameters, once, weights)
    doubts, notes = hazards.findings(tests, prepared)
    doubts += unfollowed_warnings(prepared, result.solution.parameters, once, weights)
    return Checked(messages + doubts, notes, details, {"hazards": tests})


def _remedy(context: FitContext, options: FI | MI | None) -> str:
    if context.missingness is not None:
        return "Choose families and terms that fit the data better."
    if isinstance(options, MI) and not options.outcome:
        return "Use MI(outcome=True), or method='robust' (--method robust)."
    return "Use method='robust' (--method robust), which corrects for this."
