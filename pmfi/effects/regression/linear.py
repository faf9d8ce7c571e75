"""Linear, logistic and Poisson regression, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pmfi.arrays import Array, Columns
from pmfi.effects.regression.target import Evaluation, Frame, Summer


class Link(NamedTuple):
    """As functions of the linear predictor: the cumulant, and its two derivatives."""

    cumulant: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]


LINKS = {
    "linear": Link(lambda x: x * x / 2, np.asarray, np.ones_like),
    "logistic": Link(partial(np.logaddexp, 0.0), expit, lambda x: expit(x) * expit(-x)),
    "poisson": Link(np.exp, np.exp, np.exp),
}


@dataclass(frozen=True)
class CodedResponse:
    """A column as a number: the `values` of its codes, or else itself."""

    column: str
    values: Array | None = None

    def __call__(self, columns: Columns) -> Array:
        """Each row's response."""
        codes = columns[self.column]
        return codes if self.values is None else self.values[codes.astype(np.intp)]


@dataclass(frozen=True)
class LinearModel:
    """A generalised linear model of one of the `LINKS`."""

    name: str
    response: Callable[[Columns], Array]

    def start(self, summed: Summer, size: int) -> Array:
        """The coefficients nearest to a constant mean, after the offsets."""

        def sums(frame: Frame, weights: Array) -> Array:
            design, offset = frame.design * weights, np.nan_to_num(frame.offset, neginf=0.0)
            totals = weights @ self.response(frame.columns), weights @ np.exp(frame.offset)
            return np.r_[*totals, weights.sum(), design.sum(axis=1), design @ offset]

        events, exposure, total, *rest = summed(sums)
        constant, offset = np.reshape(rest, (2, size)) / total
        if self.name != "poisson":
            return -offset
        return constant * np.log(events / exposure) if events > 0 else np.zeros(size)

    def state(self, summed: Summer, coefficients: Array) -> Evaluation:
        """The likelihood at these coefficients."""
        link, size = LINKS[self.name], len(coefficients)

        def sums(frame: Frame, weights: Array) -> Array:
            design, response = frame.design, self.response(frame.columns)
            own = coefficients @ design
            predictor = own + frame.offset
            return np.r_[
                weights @ (response * own - link.cumulant(predictor)),
                design @ (weights * (response - link.mean(predictor))),
                ((design * (weights * link.variance(predictor))) @ design.T).ravel(),
            ]

        found = summed(sums)
        information = found[size + 1 :].reshape(size, size)
        scores = partial(self._scores, coefficients)
        return Evaluation(found[0], found[1 : size + 1], information, scores)

    def _scores(self, coefficients: Array, frame: Frame) -> Array:
        mean = LINKS[self.name].mean(coefficients @ frame.design + frame.offset)
        return frame.design * (self.response(frame.columns) - mean)
