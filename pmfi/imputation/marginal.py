"""A dose's density without the confounders, which is the numerator of its stabilised weights.

It is the dose's own model with every confounder held at one value, fitted to the doses alone. So a
Gaussian model gives the normal density with the doses' mean and variance, and any other gives its
own shape, whose errors then partly cancel in the weights. Any fixed density would be valid.
"""

from dataclasses import dataclass, replace

import numpy as np

from pmfi.aliasing import dependent_lines
from pmfi.arrays import Array, Columns, thin
from pmfi.graph.autodiff.rows import Rows
from pmfi.graph.joint import Joint
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.starts import fit_factor

_FITTED_ROWS = 30_000  # Evenly spaced ranks, which keep the moments of any longer table.


@dataclass(frozen=True)
class Marginal:
    """The log-density of a `joint` model's one factor, with its parents at `held` values."""

    joint: Joint
    held: dict[str, float]
    parameters: Array

    def make_rows(self, doses: Array) -> Columns:
        """The rows in which the factor gives this density."""
        parents = {name: np.full(len(doses), value) for name, value in self.held.items()}
        return parents | {self.joint.treatment: doses}

    def __call__(self, doses: Array) -> Array:
        return self.joint.log_density(self.make_rows(doses), self.parameters)


def fit_marginal(problem: Problem, doses: Array, filled: Columns, start: Array) -> Marginal:
    """Fit the `doses` that are not NaN, from the `start` of their model with confounders."""
    name, counted = problem.joint.treatment, problem.weights > 0
    joint = replace(problem.joint.only([name]), shrunk=(), steadied=())
    factor = joint.factors[name]
    held = {x: float(np.quantile(filled[x][counted], 0.5, method="lower")) for x in factor.parents}
    marginal = Marginal(joint, held, start)
    rows = np.flatnonzero(counted & ~np.isnan(doses))
    rows = thin(rows[np.argsort(doses[rows])], _FITTED_ROWS)
    columns = marginal.make_rows(doses[rows])

    # With the confounders held, each slope does what an intercept does, and only the first is free.
    design = Rows([factor.density], joint.inputs(columns), len(rows))
    places = np.flatnonzero(problem.free & joint.in_use)
    with np.errstate(all="ignore"):
        scores = design.row_scores(design.evaluate(start, 1)[0])[places]
    free = np.isin(np.arange(len(start)), places[~dependent_lines(scores, False)])
    if not free.any():
        return marginal
    found = fit_factor(Problem(joint, columns, problem.weights[rows], free), start, factor.smooth)
    return replace(marginal, parameters=found.parameters)
