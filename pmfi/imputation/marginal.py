"""A dose's density without the confounders, which is the numerator of its stabilised weights.

It is the dose's own model with every confounder held at one value, fitted to the doses alone. So a
Gaussian model gives the normal density with the doses' mean and variance, and any other gives its
own shape, whose errors then partly cancel in the weights. Any fixed density would be valid.

In the weights, a normal or lognormal model's variance has the divisor n − p of least squares, as in
Robins, Hernán and Brumback (2000). Its maximum likelihood estimate is too small, which would
inflate the largest weights.
"""

from dataclasses import replace

import numpy as np

from pmfi.aliasing import dependent_lines
from pmfi.arrays import Array, Columns, count_rows, take_rows, thin
from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.joint import DoseMarginal, Joint
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.starts import fit_factor

_FITTED_ROWS = 30_000  # Evenly spaced ranks, which keep the moments of any longer table.
_SAME = 1e-8  # Room for rounding in a log-density.


def fit_marginal(problem: Problem, doses: Array, filled: Columns, start: Array) -> DoseMarginal:
    """Fit the `doses` that are not NaN, from the `start` of their model with confounders."""
    name, counted = problem.joint.treatment, problem.weights > 0
    joint = replace(problem.joint.only([name]), shrunk=(), steadied=())
    factor = joint.factors[name]
    held = {x: float(np.quantile(filled[x][counted], 0.5, method="lower")) for x in factor.parents}
    marginal = DoseMarginal(joint, held, start, np.zeros(len(start)))
    rows = np.flatnonzero(counted & ~np.isnan(doses))
    rows = thin(rows[np.argsort(doses[rows])], _FITTED_ROWS)
    columns = marginal.make_rows(doses[rows])

    # With the confounders held, each slope does what an intercept does, and only the first is free.
    places = np.flatnonzero(problem.free & joint.in_use)
    scores = _find_scores(joint, columns, start)[places]
    free = np.isin(np.arange(len(start)), places[~dependent_lines(scores, False)])
    if not free.any():
        return marginal
    found = fit_factor(Problem(joint, columns, problem.weights[rows], free), start, factor.smooth)
    parameters, widening = found.parameters.copy(), np.zeros(len(start))
    # A graph's vector of coefficients may be shared with other columns' models.
    is_read = _find_scores(joint, take_rows(filled, rows), start).any(axis=1)
    size = np.count_nonzero(counted & ~np.isnan(doses))
    slopes = np.count_nonzero(is_read & problem.free & (problem.joint.ridge == 0)) - 1
    for place in np.flatnonzero(free).tolist():
        score = scores[places == place][0]
        if size > slopes and _is_log_scale(joint, columns, start, place, score):
            parameters[place] += np.log(size / (size - 1)) / 2
            widening[place] = np.log(size / (size - slopes)) / 2
    return DoseMarginal(joint, held, parameters, widening)


@np.errstate(all="ignore")
def _find_scores(joint: Joint, columns: Columns, parameters: Array) -> Array:
    """The dose's scores, indexed (parameter, row)."""
    density = joint.factors[joint.treatment].density
    rows = Rows([density], joint.inputs(columns), count_rows(columns))
    return rows.row_scores(rows.evaluate(parameters, 1)[0])


def _is_log_scale(joint: Joint, columns: Columns, start: Array, place: int, score: Array) -> bool:
    """Whether a parameter, with these rows' scores, is the log of a normal standard deviation.

    Its score is then z² − 1, and doubling that deviation adds 3 z² / 8 − log 2 to a log-density.
    """
    doubled = start + np.log(2) * (np.arange(len(start)) == place)
    change = joint.log_density(columns, doubled) - joint.log_density(columns, start)
    return np.allclose(change, 3 * (score + 1) / 8 - np.log(2), rtol=_SAME, atol=_SAME)
