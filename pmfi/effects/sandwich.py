"""Estimates with their sandwich covariance, from one fitted set of weighted rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.effects.totals import Linearisation, RowFunction, Target, linearise, total
from pmfi.imputation.likelihood import Likelihood
from pmfi.imputation.solvers import Solution

_UNITS_AT_ONCE = 2000  # Scores in single precision are widened so many at a time, to save memory.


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

    function: RowFunction | None
    linearisation: Linearisation
    values: Array
    jacobian: Array
    root: Array
    sampling: Sampling
    parameters: Array

    @classmethod
    def of(
        cls, likelihood: Likelihood, solution: Solution, target: Target | None, sampling: Sampling
    ) -> "Sandwich":
        """Estimate `target`. With None, only the parameters' covariance is available."""
        parameters = solution.parameters
        if target is None:
            found = linearise(likelihood, parameters, None)
            nothing = np.zeros(0), np.zeros((0, 0))
            return cls(None, found, *nothing, solution.root, sampling, parameters)
        function, finish = target.prepare(partial(total, likelihood, parameters, sampling.weights))
        found = linearise(likelihood, parameters, function)
        return cls(function, found, *finish(found.totals), solution.root, sampling, parameters)

    def influence(self, means: Array, scores: Array) -> Array:
        """What units with these mean values and scores add to each estimate."""
        through_parameters = self.jacobian @ self.linearisation.slope @ self.root @ self.root.T
        influence = means.T @ self.jacobian.T
        for start in range(0, len(influence), _UNITS_AT_ONCE):
            part = slice(start, start + _UNITS_AT_ONCE)
            influence[part] += scores.T[part].astype(float, copy=False) @ through_parameters.T
        return influence.T

    def moves(self, finer: Likelihood, units: Array) -> list[tuple[Array, Array]]:
        """How these units would move the estimates on a finer support, and then the parameters.

        Each comes with its variances.
        """
        fine, coarse = linearise(finer, self.parameters, self.function), self.linearisation
        scores, root = fine.scores - coarse.scores[:, units], self.root
        found = [(root @ root.T @ scores, np.square(root).sum(axis=1))]
        if self.function is None:
            return found
        moves = self.influence(fine.means - coarse.means[:, units], scores)
        return [(moves, np.diag(self.covariance)), *found]

    @cached_property
    def covariance(self) -> Array:
        """The estimates' covariance."""
        found = self.linearisation
        with np.errstate(all="ignore"):
            return self.sampling.covariance(self.influence(found.means, found.scores))

    @cached_property
    def parameter_covariance(self) -> Array:
        """The unconstrained parameters' covariance."""
        meat = self.root.T @ self.sampling.covariance(self.linearisation.scores) @ self.root
        return self.root @ meat @ self.root.T

    def estimates(self, integration_error: float = 0.0, warnings: Sequence[str] = ()) -> Estimates:
        """The values with their covariance."""
        df = self.sampling.degrees_of_freedom
        return Estimates(
            self.values[None], self.covariance[None], df, integration_error, (*warnings,)
        )
