"""Robust FI's estimates: the analysis solved on completed rows, plus seen rows less imputed ones.

For any function V of a row, the corrected total is

    Σ units V̄  +  Σ probes odds × (V in the row as seen − V̄ with its block hidden).

The second sum has mean zero if the imputation model is right, and cancels the bias of the first if
the odds are. Both are sums over weighted rows, so every target serves unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns, sums_by
from pmfi.data.design import Sampling
from pmfi.effects.caps import capped, floors_of
from pmfi.effects.influence import Influence, sweep
from pmfi.effects.totals import RowFunction, Target, direct_slope, total
from pmfi.imputation.curvature import is_positive_definite
from pmfi.imputation.hidden import Probes
from pmfi.imputation.likelihood import BLOCK_ROWS, Block, Likelihood, Problem
from pmfi.imputation.predictors import CodedRows
from pmfi.imputation.response import Response, add_response_influence, response_influence
from pmfi.imputation.scores import precision_for
from pmfi.imputation.shrinkage import ROUGHLY
from pmfi.imputation.solvers import Solution, maximise
from pmfi.threads import map_in_order

# In standard errors. The step that is left counts linearly, so its error is near the square.
_TOLERANCE = 0.03
_STEPS, _HALVINGS = 12, 2  # Round caps, the second on halving the steps that fail.
# A Hessian serves while its steps leave under this share of the score, and so is about as near.
_CONTRACTION = 0.15
# Within so many standard errors, a new Hessian's step leaves this share only if there is no root.
_NEAR, _STALLED = 1.0, 0.7
# Negative weights can cancel a sparse cell's information, of which this much is always kept.
_LEAST_INFORMATION = 0.25
_SATURATED = 100.0  # Times less information: a cell's risk is then under about 1 in 400.
# Points × both models' parameters. Beyond this the variances of coefficients, never of effects,
# leave out the term for fitting the imputation model, which is zero if the odds are right.
_MOST_WORK = 1e9
_REFIT_STEPS = 50  # A replicate starts near its maximum, so one that needs more has failed.


def analysing(rows: Likelihood, models: Problem, penalised: bool = False) -> Likelihood:
    """An imputation model's rows, as the analysis models read them."""
    if not penalised:
        models = replace(models, joint=replace(models.joint, shrunk=(), steadied=()), prior=None)
    problem = replace(models, columns=rows.problem.columns, weights=rows.problem.weights)
    return Likelihood(problem, rows.support)


def determined_root(rows: Likelihood, solution: Solution, neutral: Array) -> Array:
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
    sizes, turns = np.linalg.eigh(information)
    return root @ turns[:, sizes < _SATURATED]


def spare_units(count: int) -> slice:
    """Of so many units, the block's worth on which the noise of a completion is measured."""
    return slice(None, None, -(-count // BLOCK_ROWS))


class Damping(NamedTuple):
    """The factor, at most one, on each probe's seen row and on each hidden point.

    Damping both alike keeps a probe's mean at zero under a right imputation model.
    """

    seen: Array
    hidden: Array


class Solved(NamedTuple):
    """The analysis models on corrected rows.

    `parts` are the completed rows, the probes as seen and their hidden points. `inverse` is that
    of the information, and `remainder` the Newton step still to take, which counts linearly.
    """

    parts: Sequence[Likelihood]
    parameters: Array
    inverse: Array
    remainder: Array
    floors: Array

    def total(self, function: RowFunction) -> Array:
        """A function's corrected totals."""
        function = capped(function, self.parts[0].problem.joint.treatment, self.floors)
        found = [total(x, self.parameters, x.problem.weights, function) for x in self.parts]
        return np.sum(found, axis=0)

    def estimate(self, target: Target) -> tuple[Array, Influence]:
        """A target's values, and each row's influence on them."""
        function, finish = target.prepare(self.total)
        function = capped(function, self.parts[0].problem.joint.treatment, self.floors)
        found = [direct_slope(part, self.parameters, function) for part in self.parts]
        totals, slopes, kept = zip(*found, strict=True)
        values, jacobian = finish(np.sum(totals, axis=0))
        slope, known = jacobian @ sum(slopes), list(zip(self.parts, kept, strict=True))
        influence = Influence(function, self.parameters, jacobian, slope @ self.inverse, known)
        return values + slope @ self.remainder, influence


class Corrected(NamedTuple):
    """Estimates with their covariance, which counts the variances between seeds that follow.

    Those come from drawing the completed rows' `points`, and from sampling the `probes` and
    the completions behind their odds. `spreads` are what each unit adds to the former, summed over
    the estimates as shares of their own variances.
    """

    values: Array
    covariance: Array
    points: Array
    probes: Array
    spreads: Array


@dataclass(frozen=True)
class Correction:
    """A fitted imputation model with its probes, and the analysis models to solve on both.

    `parts` are as in `Solved`, and not yet weighted. `plain` is the uncorrected analysis, and
    `root` its `determined_root`. `hidden_weights` and `odds` are the probes'. The models of
    missingness were fitted to the `completions`, and any `spare` is another, of the `spare_units`.
    """

    imputing: Likelihood
    imputed: Solution
    weights: Array
    completions: Sequence[Columns]
    spare: Columns | None
    responses: Sequence[Response]
    probes: Probes
    hidden_weights: Array
    odds: Array
    damping: Damping
    parts: Sequence[Likelihood]
    plain: Solution
    root: Array
    sampling: Sampling

    @cached_property
    def solved(self) -> Solved:
        """The analysis on the sample itself."""
        parts = self._weighted(self.weights, self.hidden_weights, self.odds, self.sampling.weights)
        assert self.plain.curvature is not None
        known = -self.plain.curvature.information if self.plain.converged else None
        return _solve(parts, self.plain.parameters, self.root, known)

    def _weighted(
        self, weights: Array, shares: Array, odds: Array, units: Array
    ) -> list[Likelihood]:
        probes, damping, support = self.probes, self.damping, self.probes.hidden.support
        stands_for = units[probes.units] * probes.shares(weights) * odds
        centring = damping.seen - np.add.reduceat(shares * damping.hidden, support.starts)
        signed = -shares * (damping.hidden + np.repeat(centring, support.counts))
        chosen = zip(
            self.parts,
            (units, stands_for * damping.seen, stands_for),
            (weights, None, signed),
            strict=True,
        )
        return [x.under(replace(x.problem, weights=w)).holding(held) for x, w, held in chosen]

    def replicate(self, multipliers: Array, target: Target) -> Array | None:
        """The estimates with every model refitted under multiples of the units' weights."""
        units = self.sampling.weights * multipliers
        imputed = maximise(
            self.imputing, self.imputed.parameters, ROUGHLY, _REFIT_STEPS, weights=units
        )
        responses = [item.refitted(self.completions, units) for item in self.responses]
        if not imputed.converged:
            return None
        weights = self.imputing.fractional_weights(imputed.parameters)
        shares = self.probes.hidden.fractional_weights(imputed.parameters)
        parts = self._weighted(weights, shares, self.probes.odds(responses), units)
        solved = _solve(parts, self.solved.parameters, self.root)
        if np.linalg.norm(np.linalg.lstsq(self.root, solved.remainder)[0]) > _TOLERANCE:
            return solved.estimate(target)[0]
        near = solved._replace(parameters=solved.parameters + solved.remainder)
        near = near._replace(floors=floors_of(parts[0], near.parameters))
        function, finish = target.prepare(near.total)
        return finish(near.total(function))[0]

    def estimate(self, target: Target) -> Corrected:
        """A target's estimates."""
        values, influence = self.solved.estimate(target)
        return self._with_covariance(values, influence)

    def parameter_covariance(self, directions: Array) -> Array:
        """That of these combinations of the analysis models' parameters."""
        through, solved = directions @ self.solved.inverse, self.solved
        points = len(self.weights) + len(self.probes.hidden.support.log_base)
        if points * len(directions) * len(self.imputed.parameters) > _MOST_WORK:
            with np.errstate(all="ignore"):
                return through @ self.sampling.covariance(self._unit_scores()) @ through.T
        influence = Influence(None, solved.parameters, np.zeros((len(through), 0)), through)
        return self._with_covariance(np.zeros(0), influence).covariance

    @np.errstate(all="ignore")
    def _with_covariance(self, values: Array, influence: Influence) -> Corrected:
        """Sum what each unit adds to the estimates, for each of its weight.

        That is its own mean φ, its probes' terms, and what it adds by moving the imputation model
        and the models of missingness. Arrays are indexed (quantity, unit) or (quantity, probe).
        """
        rows, probes = self.solved.parts[0], self.probes
        parameters, weights = self.imputed.parameters, self.sampling.weights
        terms, hidden_slope, noise = self._probe_terms(influence)
        carried = probes.sample.points, terms
        found, contrasts, slope = sweep(influence, rows, self.imputing, parameters, carried)
        for line, own in zip(found, terms, strict=True):
            line += np.bincount(probes.units, own / weights[probes.units], len(line))
        through = (slope + hidden_slope) @ self.imputed.root @ self.imputed.root.T
        for units, scores, differences in self.imputing.map(partial(self._scores_along, through)):
            found[:, units] += scores
            contrasts[:, units] += differences
        slopes = self._response_slopes(np.arange(len(probes.units)), terms)
        add_response_influence(found, self.responses, slopes, self.completions)
        noise += self._completion_noise(slopes)
        covariance = self.sampling.covariance(found)
        contrasts *= weights
        squares, variances = np.square(contrasts, out=contrasts), np.diag(covariance)
        spreads = np.nan_to_num(1 / np.where(variances > 0, variances, np.inf) @ squares)
        return Corrected(values, covariance, squares.sum(axis=1), noise, spreads)

    def _completion_noise(self, slopes: Sequence[Array]) -> Array | float:
        """The variance between seeds from fitting the models of missingness to random completions.

        For one completion it is half the summed squares of what another would change.
        """
        if self.spare is None:
            return 0.0
        units = spare_units(len(self.sampling.weights))
        used = {name: values[units] for name, values in self.completions[0].items()}
        changes = response_influence(self.responses, slopes, self.spare, units)
        changes -= response_influence(self.responses, slopes, used, units)
        squares = np.square(changes * self.sampling.weights[units]).sum(axis=1) * units.step
        return squares / 2 / len(self.completions)

    def _probe_terms(self, influence: Influence) -> tuple[Array, Array, Array]:
        """The probes' terms, with their sum's slope in the imputation model and its noise."""
        _, seen, hidden = self.solved.parts
        terms = influence.by_unit(seen)
        sums, contrasts, slope = sweep(
            influence, hidden, self.probes.hidden, self.imputed.parameters
        )
        terms *= seen.problem.weights
        sums *= hidden.problem.weights
        contrasts *= hidden.problem.weights
        terms += sums
        return terms, slope, self.probes.noise(terms, contrasts)

    def _scores_along(self, directions: Array, block: Block) -> tuple[Array, Array, Array]:
        """Some units' scores in the imputation model, and half of what their halves differ by."""
        item = self.imputing.weigh(block, self.imputed.parameters, 1)
        moves = block.rows.push_forward(item.density, directions) * item.fractional
        differences = moves * self.imputing.leanings(block, item.fractional)
        return block.units, block.runs.gather(moves), block.runs.gather(differences)

    def _response_slopes(self, places: Array, terms: Array) -> list[Array]:
        """The derivatives of some probes' summed terms in each model of missingness."""
        parts = []
        for k, block in enumerate(self.probes.blocks):
            first, last = np.searchsorted(places, [block.start, block.stop])
            starts = range(first, last, BLOCK_ROWS)
            parts += [(k, slice(start, min(start + BLOCK_ROWS, last))) for start in starts]

        def of_part(item: tuple[int, slice]) -> Array:
            k, part = item
            response = self.responses[k]
            rows = CodedRows(response.coding, self.probes.columns(places[part]))
            return np.dot(terms[:, part], response.design(rows).T)

        slopes = [np.zeros((len(terms), len(item.ridge))) for item in self.responses]
        for (k, _), slope in zip(parts, map_in_order(of_part, parts), strict=True):
            slopes[k] += slope
        return slopes

    def _unit_scores(self) -> Array:
        """What each unit adds to the corrected score, holding the imputation model.

        It is indexed (parameter, unit).
        """
        (rows, seen, hidden), parameters = self.solved.parts, self.solved.parameters
        weights, owners = self.sampling.weights, self.probes.units
        found = np.empty((len(weights), len(parameters)), precision_for(len(weights)))
        slopes = [np.zeros((len(parameters), len(item.ridge))) for item in self.responses]

        def scores(part: Likelihood, block: Block) -> Array:
            item = part.weigh(block, parameters, 1)
            return block.rows.unit_scores(item.density, item.fractional)

        def fill(block: Block) -> None:
            found[block.units] = scores(rows, block).T

        def terms(part: Likelihood, block: Block) -> tuple[Array, Array, list[Array]]:
            places = block.units
            own = scores(part, block) * part.problem.weights[places]
            units, sums = sums_by(owners[places], own.T)
            sums /= weights[units, None]
            return units, sums.astype(found.dtype, copy=False), self._response_slopes(places, own)

        list(rows.map(fill))
        for part in (seen, hidden):
            for units, sums, added in part.map(partial(terms, part)):
                found[units] += sums
                slopes = [a + b for a, b in zip(slopes, added, strict=True)]
        add_response_influence(found.T, self.responses, slopes, self.completions)
        return found.T


def _solve(
    parts: Sequence[Likelihood], start: Array, root: Array, first: Array | None = None
) -> Solved:
    """Newton's method from near the root, for as long as it brings the score nearer to zero.

    `root` whitens the uncorrected information. A sparse cell may leave no exact root to find.
    `first` is the first part's Hessian at the start, if that is known.
    """
    parameters, best, kept = start, np.inf, (start, root @ root.T, np.zeros(len(start)))
    inner, failures, renewed = root[parts[0].problem.free], 0, False
    for _ in range(_STEPS):
        states = [part(parameters, 1) for part in parts]
        gradient = sum(state.gradient for state in states)
        distance = float(np.linalg.norm(root.T @ gradient))
        if not distance < best or any(state.value == -np.inf for state in states):
            if (failures := failures + 1) > _HALVINGS:
                break
            parameters, renewed = (parameters + kept[0]) / 2, False
            continue
        stalled = renewed and _STALLED * best < distance < _NEAR
        renewed = not stalled and (best == np.inf or distance > _CONTRACTION * best)
        if renewed:
            hessian = parts[0](parameters, 2).hessian if first is None else first
            hessian, first = hessian + sum(x(parameters, 2).hessian for x in parts[1:]), None
            inverse = root @ _floored_inverse(-inner.T @ hessian @ inner) @ root.T
        best, kept = distance, (parameters, inverse, inverse @ gradient)
        if distance < _TOLERANCE or stalled:
            break
        parameters = parameters + kept[2]
    return Solved(parts, *kept, floors_of(parts[0], kept[0]))


def _floored_inverse(information: Array) -> Array:
    """The inverse of a whitened information, each direction of which keeps the least allowed."""
    if is_positive_definite(information - _LEAST_INFORMATION * np.eye(len(information))):
        return np.linalg.inv(information)
    sizes, turns = np.linalg.eigh(information)
    return (turns / sizes.clip(_LEAST_INFORMATION)) @ turns.T
