"""The checks of its models that every fit runs."""

from collections.abc import Sequence

import numpy as np

from pmfi.diagnostics import misfit, omitted
from pmfi.effects.endpoints import VALUE
from pmfi.effects.pooling import pool
from pmfi.imputation.completed import Completed
from pmfi.imputation.hidden import completed_once
from pmfi.imputation.response import Response, fit_responses
from pmfi.methods import analysis
from pmfi.methods.analysis import FitContext, MethodResult
from pmfi.methods.options import FI, MI


@np.errstate(all="ignore")
def model_checks(
    context: FitContext, result: MethodResult, completed: Completed, options: FI | MI | None
) -> tuple[list[str], dict[str, float]]:
    """Warnings of misfit that moves the effect, and the figures behind them."""
    prepared, imputed, effects = result.prepared, result.imputed, result.effects
    # Means in place of values bend every relation, and a fit that failed has said so.
    if not result.solution.converged or result.kind == "mean":
        return [], {}
    target = analysis.main_target(prepared)
    place = target.leading_effect
    se = float(pool(effects.values[:, place], effects.covariance[:, place, place], np.inf).se)
    messages, details, once = [], {}, prepared.columns
    responses: Sequence[Response] = ()
    if imputed is not None:
        once = completed_once(imputed.likelihood, imputed.weights, context.rng("checks"))
        roles, weights = context.model_frame.responses, context.sampling.weights
        responses = imputed.responses or fit_responses(completed.table, once, weights, roles, False)
        if found := misfit.measure(context, imputed, completed, once, responses):
            messages += misfit.warnings(found, se, len(completed.table), _remedy(context, options))
            details = {"misfit": -(found.shift + found.extreme), "misfit_se": found.se}
    # This check reads residuals of the outcome itself.
    if not prepared.joint.shrunk and target.outcome.endpoint is VALUE:
        weights = context.sampling.weights[completed.used]
        term = omitted.strongest(prepared, result.solution.parameters, once, weights, responses)
        messages += omitted.warnings(term, se)
    return messages, details


def _remedy(context: FitContext, options: FI | MI | None) -> str:
    if context.missingness is not None:
        return "Choose families and terms that fit the data better."
    if isinstance(options, MI) and not options.outcome:
        return "Use MI(outcome=True), or method='robust' (--method robust)."
    return "Use method='robust' (--method robust), which corrects for this."
