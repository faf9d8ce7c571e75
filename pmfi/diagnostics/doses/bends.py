"""Does the outcome bend with the dose more sharply than its model and the working curve can?

It is the score test of a spline with twice the knots, in the outcome model's residuals.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from pmfi.aliasing import dependent_lines
from pmfi.diagnostics.findings import Doubt, Evidence
from pmfi.diagnostics.misfit import MATERIAL
from pmfi.effects.doses.target import DoseMeans
from pmfi.effects.doses.working_curve import WorkingCurve
from pmfi.effects.joint_rows import JointRows
from pmfi.graph.autodiff.jet import value_of
from pmfi.imputation.likelihood import in_blocks
from pmfi.model.syntax.pieces import quote_name

_FALSE_ALARMS = 0.002  # The chance that noise alone shows a bend.


def check_bends(evidence: Evidence) -> Iterator[Doubt]:
    """Warn if the finer spline is clearly needed, and would move the curve materially."""
    result, target = evidence.result, evidence.result.target
    assert isinstance(target, DoseMeans)
    joint, table, summary = result.prepared.joint, result.prepared.table, target.summary
    if joint.outcome_mean is None:
        return
    # Imputed doses and outcomes follow the model, and would hide what it lacks.
    weights = evidence.weights * table.complete_in([joint.treatment, joint.outcome])
    columns, doses = evidence.columns, evidence.columns[joint.treatment]
    others = doses[(weights > 0) & ~np.isin(doses, summary.heaps)]
    if len(np.unique(others)) <= len(summary.knots):
        return
    parameters, df = result.solution.parameters, 2 * (len(summary.knots) - 1)
    means = in_blocks(
        lambda x: value_of(target.expect(JointRows(joint, parameters, x), None)), columns
    )
    residuals = value_of(target.outcome.decode(columns[joint.outcome])) - means
    finer = WorkingCurve(
        np.unique(np.quantile(others, np.linspace(0, 1, df + 1))).tolist(), summary.heaps
    )

    # The rows, and then the doses of the default curve, which have no weight.
    every = np.r_[doses, summary.grid]
    lines, size = np.vstack([target.curve.basis(every), finer.basis(every)]), len(doses)
    kept = ~dependent_lines(lines[:, :size] * np.sqrt(weights), False)
    basis, added = np.split(lines[kept], [kept[: target.curve.size].sum()])
    if not len(added):
        return
    weighted = basis[:, :size] * weights
    projection = np.linalg.solve(weighted @ basis[:, :size].T, weighted)
    added = added - (projection @ added[:, :size].T).T @ basis
    residuals -= (projection @ residuals) @ basis[:, :size]
    scores, sampling = added[:, :size] * residuals * (weights > 0), result.analysis.context.sampling
    total = scores @ weights
    statistic = total @ np.linalg.pinv(sampling.covariance(scores), hermitian=True) @ total
    slopes = np.linalg.solve(added[:, :size] * weights @ added[:, :size].T, total)
    move = np.abs(slopes @ added[:, size:]).max()
    if (
        chdtrc(len(added), statistic) < _FALSE_ALARMS
        and move > MATERIAL * evidence.standard_errors[0]
    ):
        name = quote_name(joint.treatment)
        yield Doubt(
            f"The outcome bends with the dose more sharply than the models allow, so the curve is "
            f"off by up to {move:.2g} at some doses. In Model.from_formulas, give the outcome "
            f"ns({name}, df={df}), or a term such as a logarithm or a step that has the bend."
        )
