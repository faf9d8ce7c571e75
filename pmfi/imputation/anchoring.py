"""Steady a wide imputation model in the directions about which its seen values say next to nothing.

A column may hardly ever be seen in some kind of row. The likelihood then shapes its imputed values
there into latent classes, for whatever the other models fit worst. That surface is flat and has
many modes, so the maximum and its standard error would follow the noise of the draws.

The anchor is a normal prior about the fit to the seen values. Its precision is a share ε of the
information that the gaps remove. A direction that keeps a fraction f of its information is drawn
back by ε (1 − f) / (f + ε (1 − f)), and ε falls as one over the number of rows.
"""

from dataclasses import replace

import numpy as np

from pmfi.arrays import Array
from pmfi.imputation.curvature import Curvature, is_positive_definite
from pmfi.imputation.likelihood import Anchor, Likelihood
from pmfi.imputation.solvers import Solution, roughly_maximise

# The anchor is worth so many rows for each parameter, and at most this share of the table.
_ROWS_EACH, _LARGEST_SHARE = 0.25, 0.05
_WELL_SEEN = 0.1  # If each direction keeps this share of its information, the surface is smooth.


def is_well_seen(curvature: Curvature) -> bool:
    """Whether every direction keeps a fair share of a complete table's information."""
    return is_positive_definite(curvature.information + _WELL_SEEN * curvature.complete)


def maximise_with_anchor(
    likelihood: Likelihood, start: Array, tolerance: float, steps: int
) -> tuple[Likelihood, Solution]:
    """The likelihood with an anchor at `start` unless it has one, and its rough maximum."""
    problem = likelihood.problem
    if problem.anchor is not None or (state := likelihood(start, 2, rough=True)).value == -np.inf:
        return likelihood, roughly_maximise(likelihood, start, tolerance, steps)
    share = min(_ROWS_EACH * problem.free.sum() / np.count_nonzero(problem.weights), _LARGEST_SHARE)
    mild = is_positive_definite(_WELL_SEEN * state.complete - state.hessian)
    anchor = Anchor(start[problem.free], share * (state.hessian - state.complete), share, mild)
    likelihood = likelihood.under(replace(problem, anchor=anchor))
    if mild:
        first = state._replace(hessian=state.hessian - anchor.precision)
    else:
        # Away from the maximum the observed information can be indefinite, unlike the complete one.
        first = state._replace(hessian=state.complete)
    return likelihood, roughly_maximise(likelihood, start, tolerance, steps, first, mild)
