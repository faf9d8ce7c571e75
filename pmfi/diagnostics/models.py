"""The checks of its models that every fit runs."""

from collections.abc import Sequence

import numpy as np

from pmfi.diagnostics import misfit, omitted
from pmfi.effects.pooling import pool
from pmfi.imputation.completed import Completed
from pmfi.imputation.hidden import completed_once
from pmfi.imputation.response import Response, fit_responses
from pmfi.methods import analysis
from pmfi.methods.analysis import Outcome, Task
from pmfi.methods.options import FI, MI


@np.errstate(all="ignore")
def model_checks(
    task: Task, outcome: Outcome, completed: Completed, options: FI | MI | None
) -> tuple[list[str], dict[str, float]]:
    """Warnings of misfit that moves the effect, and the figures behind them."""
    bound, imputed, effects = outcome.bound, outcome.imputed, outcome.effects
    # Means in place of values bend every relation, and a fit that failed has said so.
    if not outcome.solution.converged or outcome.kind == "mean":
        return [], {}
    place = analysis.leading_place(bound)
    se = float(pool(effects.values[:, place], effects.covariance[:, place, place], np.inf).se)
    messages, details, once = [], {}, bound.columns
    responses: Sequence[Response] = ()
    if imputed is not None:
        once = completed_once(imputed.likelihood, imputed.weights, task.rng("checks"))
        roles, weights = task.reading.responses, task.sampling.weights
        responses = imputed.responses or fit_responses(completed.table, once, weights, roles, False)
        if found := misfit.measure(task, imputed, completed, once, responses):
            messages += misfit.warnings(found, se, len(completed.table), _remedy(task, options))
            details = {"misfit": -(found.shift + found.extreme), "misfit_se": found.se}
    if not bound.joint.shrunk:
        weights = task.sampling.weights[completed.used]
        term = omitted.strongest(bound, outcome.solution.parameters, once, weights, responses)
        messages += omitted.warnings(term, se)
    return messages, details


def _remedy(task: Task, options: FI | MI | None) -> str:
    if task.missingness is not None:
        return "Choose families and terms that fit the data better."
    if isinstance(options, MI) and not options.outcome:
        return "Use MI(outcome=True), or method='robust' (--method robust)."
    return "Use method='robust' (--method robust), which corrects for this."
