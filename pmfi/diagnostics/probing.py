"""Robust FI's correction, to first order and on a fit's own imputation model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns, thinning
from pmfi.data.design import Sampling
from pmfi.effects.influence import Influence, sweep
from pmfi.effects.signed_rows import read_for_analysis
from pmfi.imputation.allotment import least_factor
from pmfi.imputation.placement import Resolution
from pmfi.imputation.probes import hidden_resolution, points_of_block, probe
from pmfi.imputation.response import ResponseModel, predict_odds
from pmfi.methods.contract import FittedImputer

# Two probes for each missing value add little noise to the check, and little time to the fit.
_PROBES_EACH, _FEWEST_PROBES = 2.0, 300
# A large table gets this many probes, or one for each so many of the fit's own rows and points.
_AMPLE_PROBES, _ROWS_PER_PROBE = 2500, 40
_POINTS_PER_PROBE = 16  # Probes that have more are fewer in proportion.
_COUNTED_ROWS = 200_000  # A round sample size: the budget need only be met roughly.


class Prober(NamedTuple):
    """Hides seen values and imputes them again. `once` is a completed table."""

    imputed: FittedImputer
    once: Columns
    responses: Sequence[ResponseModel]
    sampling: Sampling

    @property
    def is_possible(self) -> bool:
        """Whether seen values can stand for the missing ones, and pmfi can place their points."""
        problem = self.imputed.likelihood.problem
        has_domains = all(problem.joint.factors[name].domain for name in problem.missing)
        return bool(self.responses) and has_domains

    def measure(
        self, influence: Influence, effort: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """What correcting would add, indexed (block, quantity), and the standard error of each sum.

        That is Σ odds × (φ − φ̄) over the probes, where φ is a row's `influence` with its seen
        values, and φ̄ is its mean once those are hidden and imputed again.
        """
        imputed, _, responses, sampling = self
        likelihood, solution = imputed.likelihood, imputed.solution
        problem = likelihood.problem
        resolution = imputed.resolution or Resolution()
        efforts = effort * self._allot_efforts(hidden_resolution(resolution))
        probes = probe(
            likelihood,
            solution.parameters,
            imputed.weights,
            resolution,
            responses,
            efforts,
            rng,
            False,
        )
        stands_for = probes.shares(imputed.weights) * probes.odds(responses)
        weights = stands_for * sampling.weights[probes.units]
        hidden = probes.hidden.under(replace(probes.hidden.problem, weights=weights))
        read = hidden
        if imputed.models.joint.layout is not problem.joint.layout or not (
            imputed.models.joint.factors.keys() <= problem.joint.factors.keys()
        ):
            shares = hidden.fractional_weights(solution.parameters)
            read = read_for_analysis(hidden, imputed.models).hold_weights(shares)
        away = sweep(influence, read, hidden, solution.parameters)
        terms = influence.by_unit(read_for_analysis(probes.seen, imputed.models)) - away.sums
        # The model was fitted to the same seen values, which removes most of the sum's noise.
        size = len(sampling.weights)
        contributions = np.array(
            [np.bincount(probes.units, line * stands_for, size) for line in terms]
        )
        assert imputed.scores is not None
        contributions -= imputed.scores.along(away.slope @ solution.root @ solution.root.T)
        by_block = np.array([terms[:, block] @ weights[block] for block in probes.blocks])
        return by_block, np.sqrt(np.diag(sampling.covariance(contributions)))

    def _allot_efforts(self, resolution: Resolution) -> Array:
        """Probes in proportion to the rows that they stand for, indexed (block, unit)."""
        imputed, once, responses, _ = self
        problem, support = imputed.likelihood.problem, imputed.likelihood.support
        demands = (
            predict_odds(responses, once) * problem.weights * [item.donors for item in responses]
        )
        space = resolution.space(problem, imputed.solution.parameters)
        costs = np.array(
            [points_of_block(space, item.block, resolution.smooth) for item in responses]
        )
        gaps = sum(int(item.lacking.sum()) for item in responses)
        ample = max(_AMPLE_PROBES, (len(problem.weights) + len(imputed.weights)) / _ROWS_PER_PROBE)
        most_probes = np.clip(_PROBES_EACH * gaps, _FEWEST_PROBES, ample)
        rows, stride = np.ones(len(problem.weights)), thinning(demands.size, _COUNTED_ROWS).step
        rows[support.units] = support.counts

        def is_enough(rate: float) -> bool:
            counts = stride * np.minimum(rate * demands[:, ::stride], rows[::stride]).sum(axis=1)
            return bool(counts.sum() > most_probes or counts @ costs > ample * _POINTS_PER_PROBE)

        return least_factor(is_enough) * demands
