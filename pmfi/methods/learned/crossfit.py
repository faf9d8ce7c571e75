"""Cross-fit one model: each fold is predicted by a learner that was fitted to the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from pmfi.arrays import Array
from pmfi.methods.learned.defaults import Booster, fit_linear
from pmfi.methods.learned.estimators import Predictor, UsersEstimator
from pmfi.methods.learned.examples import Examples
from pmfi.threads import map_in_order

# The numbers of trees to try. The search ends at the first that gains under this share of the loss.
_SIZES, _LEAST_GAIN = (5, 15, 30, 55, 100, 170, 270, 400), 0.002
_LEAST_CHANCE = 1e-6  # Keeps a log loss finite where a learner is certain and wrong.
_SLIGHT = 0.05  # A model with a smaller share of an average is left out, which saves its time.


class CrossFit(NamedTuple):
    """A learner's predictors, by fold, with its predictions out of fold, indexed (arm, row).

    `losses` are its own, the linear model's and a constant's. A default learner has so many
    `trees`, which have this `share` of the average.
    """

    predictors: Sequence[Predictor]
    predictions: Array
    losses: list[float]
    trees: int | None = None
    share: float = 0.0


@dataclass(frozen=True)
class Task:
    """To predict one `role`, the treatment or the outcome, in examples split by `folds`."""

    role: str
    examples: Examples
    folds: Array
    seed: int

    @cached_property
    def known(self) -> Array:
        """The rows that have a weight and the response."""
        has_response = self.role == "treatment" or ~np.isnan(self.examples.outcome)
        return (self.examples.weights > 0) & has_response

    def training_rows(self, fold: int) -> Examples:
        """What the learner that predicts a fold is fitted to."""
        return self.examples.take(self.known & (self.folds != fold))

    def measure_loss(self, predictions: Array) -> float:
        """The mean log loss, or for a numeric outcome the mean squared error."""
        examples, rows = self.examples, np.flatnonzero(self.known)
        own, outcome = predictions[examples.arms[rows], rows], examples.outcome[rows]
        if self.role == "treatment":
            losses = -np.log(own.clip(_LEAST_CHANCE))
        elif examples.is_binary:
            losses = -np.log(np.where(outcome == 1, own, 1 - own).clip(_LEAST_CHANCE))
        else:
            losses = np.square(outcome - own)
        return float(np.average(losses, weights=examples.weights[rows]))

    @property
    def constant(self) -> Array:
        """Predictions that ignore the confounders: each arm's share, or its mean outcome."""
        examples = self.examples.take(self.known)
        sums = np.bincount(examples.arms, examples.weights)
        if self.role == "treatment":
            found = sums / sums.sum()
        else:
            found = np.bincount(examples.arms, examples.weights * examples.outcome) / sums
        return np.repeat(found[:, None], len(self.folds), axis=1)

    def run(self, estimator: Any, trees: int | None) -> CrossFit:
        """Cross-fit a user's estimator, or else the default, with any number of `trees` known."""
        linear = self._fit_each(lambda examples, _: fit_linear(self.role, examples))
        plain, share = self._predict(linear), 0.0
        if estimator is not None:
            predictors = self._fit_each(UsersEstimator(self.role, estimator).fit)
            predictions = self._predict(predictors)
        else:
            boosted, predictions, trees = self._boost(trees)
            share = self._choose_share(predictions, plain)
            predictors = [partial(_average, share, *x) for x in zip(boosted, linear, strict=True)]
            predictions = share * predictions + (1 - share) * plain
        losses = [self.measure_loss(item) for item in (predictions, plain, self.constant)]
        return CrossFit(predictors, predictions, losses, trees, share)

    def _fit_each(self, fit: Callable[[Examples, int], Predictor]) -> list[Predictor]:
        folds = range(self.folds.max() + 1)
        return list(map_in_order(lambda k: fit(self.training_rows(k), self.seed + k), folds))

    def _predict(self, predictors: Sequence[Predictor]) -> Array:
        examples = self.examples
        return predict_by_fold(predictors, examples.matrix, self.folds, examples.count_arms)

    def _boost(self, trees: int | None) -> tuple[list[Predictor], Array, int]:
        """Grow every fold's trees together, for as long as the loss out of fold falls.

        The last step, which gained nothing, is kept. The number returned is the one before it.
        """
        models: list[Any] = [None] * (self.folds.max() + 1)
        best, least = _SIZES[0], np.inf

        def grow(fold: int, size: int) -> Predictor:
            booster = Booster(self.role, self.training_rows(fold), self.seed + fold, models[fold])
            predictor = booster.grow(size)
            models[fold] = booster.model
            return predictor

        for size in _SIZES if trees is None else [trees]:
            predictors = list(map_in_order(partial(grow, size=size), range(len(models))))
            predictions = self._predict(predictors)
            if (loss := self.measure_loss(predictions)) > (1 - _LEAST_GAIN) * least:
                break
            best, least = size, loss
        return predictors, predictions, best

    def _choose_share(self, boosted: Array, linear: Array) -> float:
        """The trees' share of the average that predicts best."""

        def loss(share: float) -> float:
            return self.measure_loss(share * boosted + (1 - share) * linear)

        share = minimize_scalar(loss, bounds=(0, 1), method="bounded").x
        return float(round(share) if min(share, 1 - share) < _SLIGHT else round(share, 2))


def _average(share: float, boosted: Predictor, linear: Predictor, matrix: Array) -> Array:
    if share in (0, 1):
        return boosted(matrix) if share else linear(matrix)
    return share * boosted(matrix) + (1 - share) * linear(matrix)


def predict_by_fold(
    predictors: Sequence[Predictor], matrix: Array, folds: Array, count_arms: int
) -> Array:
    """Each row's predictions by its own fold's predictor, indexed (arm, row)."""
    found = np.empty((count_arms, len(folds)))
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        found[:, rows] = predictors[fold](matrix[rows])
    return found
