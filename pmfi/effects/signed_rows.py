"""Solve the analysis models on corrected rows, some of which have negative weights.

Their log-likelihood may be unbounded, so the search is for a root of the score near the uncorrected
maximum. Distances are in standard errors: a `root` R of the uncorrected covariance whitens them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, inv

from pmfi.arrays import Array
from pmfi.effects.caps import apply_caps, find_floors
from pmfi.effects.influence import Influence
from pmfi.effects.newton import Iterate, search
from pmfi.effects.nuisance import Nuisance
from pmfi.effects.totals import FittedRows, RowFunction, Target
from pmfi.imputation.curvature import is_positive_definite
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.solvers import Solution

# In standard errors. The step that is left counts linearly, so its error is near the square.
TOLERANCE = 0.03
_STEPS, _HALVINGS = 11, 2  # Round caps, the second on halving the steps that fail.
# A Hessian serves while its steps leave under this share of the score, and so is about as near.
_CONTRACTION = 0.15
# Within so many standard errors, a new Hessian's step leaves this share only if there is no root.
_NEAR, _STALLED = 1.0, 0.7
# Negative weights can cancel a sparse cell's information, of which this much is always kept.
_LEAST_INFORMATION = 0.25
_SATURATED = 100.0  # Times less information: a cell's risk is then under about 1 in 400.


def read_for_analysis(rows: Likelihood, models: Problem, penalised: bool = False) -> Likelihood:
    """An imputation model's rows, as the analysis models read them."""
    if not penalised:
        models = replace(models, joint=replace(models.joint, shrunk=(), steadied=()), prior=None)
    problem = replace(models, columns=rows.problem.columns, weights=rows.problem.weights)
    return Likelihood(problem, rows.support)


def find_determined_root(rows: Likelihood, solution: Solution, neutral: Array) -> Array:
    """The root of the inverse information, less the directions in which the model separates.

    Those have lost nearly all the information that they have at `neutral` parameters. A score of
    negative weights would send them to the other infinity, so they stay uncorrected.
    """
    root, factors = solution.root, rows.problem.joint.factors.values()
    discrete = [item.parameters for item in factors if item.domain and item.domain.discrete]
    if not discrete or (state := rows(neutral, 2)).value == -np.inf:
        return root
    own = np.isin(np.arange(len(neutral)), np.concatenate(discrete))
    inner = (root * own[:, None])[rows.problem.free]
    information = -inner.T @ state.hessian @ inner
    if is_positive_definite(_SATURATED * np.eye(len(information)) - information):
        return root
    sizes, turns = eigh(information)
    return root @ turns[:, sizes < _SATURATED]


class SignedFit(NamedTuple):
    """The analysis models on corrected rows.

    `parts` are the completed rows, the probes as seen and their hidden points. `inverse` is that
    of the information, and `remainder` the Newton step still to take, which counts linearly.
    """

    parts: Sequence[Likelihood]
    nuisance: Nuisance
    parameters: Array
    inverse: Array
    remainder: Array
    floors: Array

    @property
    def fitted_parts(self) -> list[FittedRows]:
        """The `parts` at the parameters."""
        return [FittedRows(part, self.nuisance, self.parameters) for part in self.parts]

    def total(self, function: RowFunction) -> Array:
        """A function's corrected totals."""
        function = apply_caps(function, self.parts[0].problem.joint.treatment, self.floors)
        return np.sum([part.total(function) for part in self.fitted_parts], axis=0)

    def estimate(self, target: Target) -> tuple[Array, Influence]:
        """A target's values, and each row's influence on them."""
        function, finish, _ = target.prepare(self.total)
        function = apply_caps(function, self.parts[0].problem.joint.treatment, self.floors)
        found = [part.direct_slope(function) for part in self.fitted_parts]
        totals, slopes, kept = zip(*found, strict=True)
        values, jacobian = finish(np.sum(totals, axis=0))
        slope, known = jacobian @ np.sum(slopes, axis=0), list(zip(self.parts, kept, strict=True))
        through = slope @ self.inverse
        influence = Influence(self.nuisance, function, self.parameters, jacobian, through, known)
        return values + slope @ self.remainder, influence


class _Progress(NamedTuple):
    """The whitened score's length, and the inverse information, which may be `renewed` here."""

    distance: float
    inverse: Array
    renewed: bool


def solve(
    parts: Sequence[Likelihood],
    nuisance: Nuisance,
    start: Array,
    root: Array,
    first: Array | None = None,
) -> SignedFit:
    """Newton's method from near the root, for as long as it brings the score nearer to zero.

    A sparse cell may leave no exact root to find. `first` is the first part's Hessian at the start,
    or one near it on other points, if that is known.
    """
    inner = root[parts[0].problem.free]

    def evaluate(point: Array, best: Iterate[_Progress]) -> Iterate[_Progress] | None:
        score, (before, inverse, was_renewed) = _score(parts, point, root), best.state
        distance = float(np.linalg.norm(score))
        if not distance < before:
            return None
        is_whole_step = np.array_equal(point, best.point + best.step)
        stalled = was_renewed and is_whole_step and _STALLED * before < distance < _NEAR
        renewed = not stalled and (before == np.inf or distance > _CONTRACTION * before)
        if renewed:
            known = first if before == np.inf else None
            hessian = parts[0](point, 2).hessian if known is None else known
            hessian = hessian + sum(part(point, 2).hessian for part in parts[1:])
            inverse = _invert_with_floor(-inner.T @ hessian @ inner)
        progress = _Progress(distance, inverse, renewed)
        return Iterate(point, root @ (inverse @ score), distance < TOLERANCE or stalled, progress)

    unmoved = Iterate(start, 0 * start, True, _Progress(np.inf, np.eye(root.shape[1]), False))
    last = search(evaluate(start, unmoved) or unmoved, evaluate, _STEPS, _HALVINGS)
    inverse = root @ last.state.inverse @ root.T
    floors = find_floors(parts[0], nuisance, last.point)
    return SignedFit(parts, nuisance, last.point, inverse, last.step, floors)


def _score(parts: Sequence[Likelihood], parameters: Array, root: Array) -> Array:
    """The whitened score, which is infinite where some row has no density."""
    states = [part(parameters, 1) for part in parts]
    if any(state.value == -np.inf for state in states):
        return np.full(root.shape[1], np.inf)
    return root.T @ np.sum([state.gradient for state in states], axis=0)


def _invert_with_floor(information: Array) -> Array:
    """The inverse of a whitened information, each direction of which keeps the least allowed."""
    identity = np.eye(len(information))
    if not is_positive_definite(information - _LEAST_INFORMATION * identity):
        sizes, turns = eigh(information, subset_by_value=(-np.inf, _LEAST_INFORMATION))
        information = information + (turns * (_LEAST_INFORMATION - sizes)) @ turns.T
    return inv(information)
