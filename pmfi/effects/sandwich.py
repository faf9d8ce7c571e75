"""Estimates with their sandwich covariance, from one fitted set of weighted rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.effects.nuisance import Nuisance
from pmfi.effects.totals import FittedRows, Linearisation, RowFunction, Sketch, Target
from pmfi.imputation.allotment import Noise
from pmfi.imputation.likelihood import Likelihood
from pmfi.imputation.solvers import Solution

_UNITS_AT_ONCE = 20_000  # A round number, which bounds the memory of their scores.


@dataclass(frozen=True)
class Estimates:
    """Values (imputation, quantity) and their covariance (imputation, quantity, quantity).

    Every method but MI has one imputation. `degrees_of_freedom` are those of the covariance.
    """

    values: Array
    covariance: Array
    degrees_of_freedom: float
    integration_error: float = 0.0
    warnings: tuple[str, ...] = ()
    replicates: int = 0
    failed_replicates: int = 0


@dataclass(frozen=True)
class Sandwich:
    """A target's estimates as linear functions of the units' contributions."""

    nuisance: Nuisance
    function: RowFunction | None
    linearisation: Linearisation
    values: Array
    jacobian: Array
    root: Array
    sampling: Sampling
    parameters: Array
    sketch: Sketch | None = None

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        nuisance: Nuisance,
        solution: Solution,
        target: Target | None,
        sampling: Sampling,
    ) -> "Sandwich":
        """Estimate `target`. With None, only the parameters' covariance is available."""
        parameters = solution.parameters
        rows = FittedRows(likelihood, nuisance, parameters)
        if target is None:
            function, sketch, found = None, None, rows.linearise(None)
            values, jacobian = np.zeros(0), np.zeros((0, 0))
        else:
            function, finish, sketch = target.prepare(rows.total)
            found = rows.linearise(function)
            values, jacobian = finish(found.totals)
        root = solution.root
        return cls(nuisance, function, found, values, jacobian, root, sampling, parameters, sketch)

    @cached_property
    def _through(self) -> Array:
        """J G I⁻¹, which takes a unit's score to what it adds through the parameters."""
        return self.jacobian @ self.linearisation.slope @ self.root @ self.root.T

    @property
    def influence(self) -> Array:
        """What each unit adds to each estimate, indexed (quantity, unit)."""
        found = self.linearisation.scores.along(self._through)
        found += self.jacobian @ self.linearisation.means
        return found

    def moves(self, finer: Likelihood, units: Array) -> list[tuple[Array, Array]]:
        """How these units would move the estimates on other points, and then the parameters.

        Each comes with its variances.
        """
        function, places = self.sketch or (self.function, np.arange(self.jacobian.shape[1]))
        fine = FittedRows(finer, self.nuisance, self.parameters).linearise(function)
        coarse = self.linearisation
        scores = fine.scores.of_units(np.arange(len(units))) - coarse.scores.of_units(units)
        root = self.root
        found = [(root @ root.T @ scores, np.square(root).sum(axis=1))]
        if self.function is None:
            return found
        known = ~np.delete(self.jacobian, places, axis=1).any(axis=1)
        moves = self.jacobian[np.ix_(known, places)] @ (fine.means - coarse.means[:, units][places])
        moves += self._through[known] @ scores
        return [(moves, np.diag(self.covariance)[known]), *found]

    def noise(self, likelihood: Likelihood) -> Noise:
        """That of the drawn points, from how the first halves alone would move the estimates."""
        support, problem = likelihood.support, likelihood.problem
        positions = np.flatnonzero(support.drawn)
        parts = []
        for start in range(0, len(positions), _UNITS_AT_ONCE):
            some = positions[start : start + _UNITS_AT_ONCE]
            units = support.units[some]
            half = Likelihood(problem.take(units), support.take(some, half=True))
            moves, variances = self.moves(half, units)[0]
            parts.append(Noise.of(np.square(moves * problem.weights[units]), variances))
        variances = np.sum([x.variances for x in parts], axis=0)
        return Noise(variances, np.concatenate([x.spreads for x in parts]))

    @cached_property
    def covariance(self) -> Array:
        """The estimates' covariance."""
        estimates, totals = self.jacobian.shape
        with np.errstate(all="ignore"):
            if estimates <= 2 * totals:
                return self.sampling.covariance(self.influence)
            # A long curve has many estimates from few totals, whose covariance is the quicker.
            of_totals = replace(self, jacobian=np.eye(totals)).covariance
            return self.jacobian @ of_totals @ self.jacobian.T

    @cached_property
    def parameter_covariance(self) -> Array:
        """The unconstrained parameters' covariance."""
        scores = self.linearisation.scores.blocks()
        meat = self.sampling.covariance_in_blocks(scores, len(self.parameters))
        return self.root @ (self.root.T @ meat @ self.root) @ self.root.T

    def estimates(self, integration_error: float = 0.0, warnings: Sequence[str] = ()) -> Estimates:
        """The values with their covariance."""
        df = self.sampling.degrees_of_freedom
        values, covariance = self.values[None], self.covariance[None]
        return Estimates(values, covariance, df, integration_error, (*warnings,))
