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

from pmfi.arrays import Array, Columns, sums_by, thinning
from pmfi.data.design import Sampling
from pmfi.effects.caps import find_floors
from pmfi.effects.influence import Influence, sweep
from pmfi.effects.nuisance import Nuisance
from pmfi.effects.signed_rows import TOLERANCE, SignedFit, solve
from pmfi.effects.totals import Target, estimate_values
from pmfi.imputation.likelihood import BLOCK_ROWS, Block, Likelihood
from pmfi.imputation.predictors import CodedRows
from pmfi.imputation.probes import Probes
from pmfi.imputation.response import ResponseModel, add_response_influence, response_influence
from pmfi.imputation.scores import precision_for
from pmfi.imputation.shrinkage import ROUGHLY
from pmfi.imputation.solvers import Solution, maximise
from pmfi.threads import map_in_order

# Points × both models' parameters. Beyond this the variances of coefficients, never of effects,
# leave out the term for fitting the imputation model, which is zero if the odds are right.
_MOST_WORK = 1e9
_REFIT_STEPS = 50  # A replicate starts near its maximum, so one that needs more has failed.


def spare_units(count: int) -> slice:
    """Of so many units, the block's worth on which the noise of a completion is measured."""
    return thinning(count, BLOCK_ROWS)


class Damping(NamedTuple):
    """The factor, at most one, on each probe's seen row and on each hidden point.

    Damping both alike keeps a probe's mean at zero under a right imputation model.
    """

    seen: Array
    hidden: Array


class CorrectedEstimates(NamedTuple):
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

    `parts` are as in `SignedFit`, and not yet weighted. `plain` is the uncorrected analysis, and
    `root` is from `find_determined_root`. `hidden_weights` and `odds` are the probes'. The models
    of missingness were fitted to the `completions`. Any `spare` is another, of the `spare_units`.

    The imputation model was `fitted` to the rows of `imputing`, before any tilt.

    Rows that the nuisance has `reweighed` no longer follow the imputation model's scores. So the
    variance leaves out the term for fitting that model, which is zero if the odds are right.
    """

    imputing: Likelihood
    imputed: Solution
    weights: Array
    completions: Sequence[Columns]
    spare: Columns | None
    responses: Sequence[ResponseModel]
    probes: Probes
    hidden_weights: Array
    odds: Array
    damping: Damping
    parts: Sequence[Likelihood]
    plain: Solution
    root: Array
    sampling: Sampling
    nuisance: Nuisance
    fitted: Likelihood
    reweighed: bool

    @cached_property
    def solved(self) -> SignedFit:
        """The analysis on the sample itself."""
        units = self.sampling.weights
        parts = self._weigh_parts(self.weights, self.hidden_weights, self.odds, units)
        assert self.plain.curvature is not None
        known = -self.plain.curvature.information if self.plain.converged else None
        return solve(parts, self.nuisance, self.plain.parameters, self.root, known)

    def _weigh_parts(
        self, weights: Array, shares: Array, odds: Array, units: Array
    ) -> list[Likelihood]:
        probes, damping, support = self.probes, self.damping, self.probes.hidden.support
        stands_for = units[probes.units] * probes.shares(weights) * odds
        centring = damping.seen - np.add.reduceat(shares * damping.hidden, support.starts)
        signed = -shares * (damping.hidden + np.repeat(centring, support.counts))
        by_unit = units, stands_for * damping.seen, stands_for
        chosen = zip(self.parts, by_unit, (weights, None, signed), strict=True)
        return [x.under(replace(x.problem, weights=w)).hold_weights(held) for x, w, held in chosen]

    @cached_property
    def _refitted(self) -> Likelihood:
        """The imputation model's likelihood, fit for Newton's method however it is conditioned."""
        return self.fitted.in_double_precision()

    def replicate(self, multipliers: Array, target: Target) -> Array | None:
        """The estimates with every model refitted under multiples of the units' weights."""
        units = self.sampling.weights * multipliers
        start = self.imputed.parameters
        imputed = maximise(self._refitted, start, ROUGHLY, _REFIT_STEPS, weights=units)
        responses = [item.refit(self.completions, units) for item in self.responses]
        if not imputed.converged:
            return None
        weights = self.imputing.fractional_weights(imputed.parameters)
        shares = self.probes.hidden.fractional_weights(imputed.parameters)
        parts = self._weigh_parts(weights, shares, self.probes.odds(responses), units)
        solved = solve(parts, self.nuisance, self.solved.parameters, self.root)
        if np.linalg.norm(np.linalg.lstsq(self.root, solved.remainder)[0]) > TOLERANCE:
            return solved.estimate(target)[0]
        near = solved._replace(parameters=solved.parameters + solved.remainder)
        near = near._replace(floors=find_floors(parts[0], self.nuisance, near.parameters))
        return estimate_values(target, near.total)

    def estimate(self, target: Target) -> CorrectedEstimates:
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
        no_totals = np.zeros((len(through), 0))
        influence = Influence(self.nuisance, None, solved.parameters, no_totals, through)
        return self._with_covariance(np.zeros(0), influence).covariance

    @np.errstate(all="ignore")
    def _with_covariance(self, values: Array, influence: Influence) -> CorrectedEstimates:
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
        if not self.reweighed:
            through = (slope + hidden_slope) @ self.imputed.root @ self.imputed.root.T
            for units, scores, halves in self.fitted.map(partial(self._scores_along, through)):
                found[:, units] += scores
                contrasts[:, units] += halves
        slopes = self._response_slopes(np.arange(len(probes.units)), terms)
        add_response_influence(found, self.responses, slopes, self.completions)
        noise += self._completion_noise(slopes)
        covariance = self.sampling.covariance(found)
        contrasts *= weights
        squares, variances = np.square(contrasts, out=contrasts), np.diag(covariance)
        spreads = np.nan_to_num(1 / np.where(variances > 0, variances, np.inf) @ squares)
        return CorrectedEstimates(values, covariance, squares.sum(axis=1), noise, spreads)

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
        imputing = self.probes.hidden
        sums, contrasts, slope = sweep(influence, hidden, imputing, self.imputed.parameters)
        terms *= seen.problem.weights
        sums *= hidden.problem.weights
        contrasts *= hidden.problem.weights
        terms += sums
        return terms, slope, self.probes.noise(terms, contrasts)

    def _scores_along(self, directions: Array, block: Block) -> tuple[Array, Array, Array]:
        """Some units' scores in the imputation model, and half of what their halves differ by."""
        item = self.fitted.weigh(block, self.imputed.parameters, 1)
        moves = block.rows.push_forward(item.density, directions) * item.fractional
        differences = moves * self.fitted.leanings(block, item.fractional)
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
        precision = np.float32 if rows.problem.joint.single else precision_for(len(weights))
        found = np.empty((len(weights), len(parameters)), precision)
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
