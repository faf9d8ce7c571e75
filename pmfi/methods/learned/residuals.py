"""The density of an outcome about its learned mean, by which a unit's points are weighed."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from pmfi.arrays import Array, thin

_LEAST_CHANCE = 1e-4  # A learner's certainty rules out no point.
_FITTED_ROWS = 10_000  # They give a scale to about 1%.
_KNOTS = 21  # The rank of a mean is interpolated between quantiles 5% apart.
_FEWEST_DF, _MOST_DF = 3.0, 30.0  # Under the second, no outlier puts all its weight on one point.
_WIDEST_LOG = 5.0  # A scale is within e⁵ of the residuals' own, even if many of them are zero.


def binary_log_density(outcome: Array, mean: Array) -> Array:
    """That of a 0 or a 1."""
    return np.log(np.where(outcome == 1, mean, 1 - mean).clip(_LEAST_CHANCE))


@dataclass(frozen=True)
class ResidualLaw:
    """Student's t for one arm, whose log scale is linear in the rank of the mean.

    `parameters` are the intercept and the slope of that, the centre in units of the scale, and the
    log of the degrees of freedom. Residuals are in a `unit`, and `knots` are quantiles of the mean.
    """

    unit: float
    knots: Array
    parameters: Array

    @classmethod
    def fit(cls, outcome: Array, mean: Array, weights: Array) -> "ResidualLaw":
        """The maximum of the likelihood, given predictions out of fold."""
        outcome, mean, weights = (thin(x, _FITTED_ROWS) for x in (outcome, mean, weights))
        unit = float(np.abs(outcome - mean).mean()) or 1.0
        knots = np.quantile(mean, np.linspace(0, 1, _KNOTS))

        def loss(parameters: Array) -> float:
            logs = cls(unit, knots, parameters).log_density(outcome, mean)
            return -np.average(logs, weights=weights) - np.log(unit)

        limits = [(-_WIDEST_LOG, _WIDEST_LOG)] * 2 + [(-1, 1), np.log([_FEWEST_DF, _MOST_DF])]
        return cls(unit, knots, minimize(loss, [0, 0, 0, np.log(_MOST_DF)], bounds=limits).x)

    def log_density(self, outcome: Array, mean: Array) -> Array:
        """That of each outcome about its mean."""
        intercept, slope, centre, log_df = self.parameters
        rank = np.interp(mean, self.knots, np.linspace(-0.5, 0.5, _KNOTS))
        scale, df = self.unit * np.exp(intercept + slope * rank), np.exp(log_df)
        squares = np.square((outcome - mean) / scale - centre)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2
        return constant - np.log(scale) - (df + 1) / 2 * np.log1p(squares / df)
