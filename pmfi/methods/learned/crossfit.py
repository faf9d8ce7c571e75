"""Cross-fit one model: each fold is predicted by a learner that was fitted to the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from pmfi.arrays import Array
from pmfi.methods.learned.defaults import Booster, fit_linear
from pmfi.methods.learned.estimators import ArmPredictor, UsersEstimator
from pmfi.methods.learned.examples import Examples
from pmfi.threads import map_in_order

# The numbers of trees to try. The search ends at the first that gains under this share of the loss.
_SIZES, _LEAST_GAIN = (5, 15, 30, 55, 90, 150, 250, 400), 0.005
_LEAST_CHANCE = 1e-6  # Keeps a log loss finite where a learner is certain and wrong.
_SLIGHT = 0.05  # A model with a smaller share of an average is left out, which saves its time.
# Trees whose loss is lower by so many standard errors stand alone. The linear model is then wrong,
# and any share of it would shrink what they found, which biases the effect.
_CLEARLY = 3.0


class CrossFit(NamedTuple):
    """A learner's predictors, by fold, with its predictions out of fold, indexed (arm, row).

    `losses` are its own, the linear model's and a constant's. A default learner has so many
    `trees`, which have this `share` of the average.
    """

    predictors: Sequence[ArmPredictor]
    predictions: Array
    losses: list[float]
    trees: int | None = None
    share: float = 0.0


@dataclass(frozen=True)
class Task:
    """To predict one `role`, the treatment or the outcome, in examples split by `folds`.

    A `rough` one only serves to draw a better table, so the first fold's learner predicts them all.
    """

    role: str
    examples: Examples
    folds: Array
    seed: int
    rough: bool

    @cached_property
    def known(self) -> Array:
        """The rows that have a weight and the response."""
        has_response = self.role == "treatment" or ~np.isnan(self.examples.outcome)
        return (self.examples.weights > 0) & has_response

    @cached_property
    def _held_out(self) -> Array:
        """Those whose predictions come from a learner that has not seen them."""
        return np.flatnonzero(self.known & (self.folds == self._fitted[0] if self.rough else True))

    @cached_property
    def _fitted(self) -> list[int]:
        """The folds that get a learner of their own."""
        return [self.folds[self.known].min()] if self.rough else [*range(self.folds.max() + 1)]

    def _training_rows(self, fold: int) -> Examples:
        return self.examples.take(self.known & (self.folds != fold))

    def _list_losses(self, predictions: Array) -> Array:
        """Each held-out row's log loss, or for a numeric outcome its squared error."""
        examples, rows = self.examples, self._held_out
        own, outcome = predictions[examples.arms[rows], rows], examples.outcome[rows]
        if self.role == "treatment":
            return -np.log(own.clip(_LEAST_CHANCE))
        if examples.is_binary:
            return -np.log(np.where(outcome == 1, own, 1 - own).clip(_LEAST_CHANCE))
        return np.square(outcome - own)

    def _measure_loss(self, predictions: Array) -> float:
        weights = self.examples.weights[self._held_out]
        return float(np.average(self._list_losses(predictions), weights=weights))

    @property
    def _constant(self) -> Array:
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
            own = UsersEstimator(self.role, estimator)
            predictors = self._fit_each(lambda examples, fold: own.fit(examples, self.seed + fold))
            predictions = self._predict(predictors)
        else:
            boosted, predictions, trees = self._boost(trees)
            share = self._choose_share(predictions, plain)
            predictors = [partial(_average, share, *x) for x in zip(boosted, linear, strict=True)]
            predictions = share * predictions + (1 - share) * plain
        losses = [self._measure_loss(item) for item in (predictions, plain, self._constant)]
        return CrossFit(predictors, predictions, losses, trees, share)

    def _fit_each(self, fit: Callable[[Examples, int], ArmPredictor]) -> list[ArmPredictor]:
        """`fit` is given each fold's training rows and its number."""
        return list(map_in_order(lambda fold: fit(self._training_rows(fold), fold), self._fitted))

    def _predict(self, predictors: Sequence[ArmPredictor]) -> Array:
        examples = self.examples
        return predict_by_fold(predictors, examples.matrix, self.folds, examples.count_arms)

    def _boost(self, trees: int | None) -> tuple[list[ArmPredictor], Array, int]:
        """Grow every fold's trees together, until a step no longer lowers the loss out of fold.

        That step is kept. The trees that predict best are shrunk, which biases the effect, whereas
        the noise of a few more averages out.
        """
        boosters = {fold: Booster(self.role, self.seed + fold) for fold in self._fitted}
        least = np.inf

        def grow(size: int, examples: Examples, fold: int) -> ArmPredictor:
            return boosters[fold].grow(examples, size)

        for size in _SIZES if trees is None else [trees]:
            predictors = self._fit_each(partial(grow, size))
            predictions = self._predict(predictors)
            if (loss := self._measure_loss(predictions)) > (1 - _LEAST_GAIN) * least:
                break
            least = loss
        return predictors, predictions, size

    def _choose_share(self, boosted: Array, linear: Array) -> float:
        """The trees' share of the average that predicts best, unless they are clearly better."""
        gains = self._list_losses(linear) - self._list_losses(boosted)
        gains *= self.examples.weights[self._held_out]
        if gains.mean() > _CLEARLY * gains.std() / np.sqrt(len(gains)):
            return 1.0

        def loss(share: float) -> float:
            return self._measure_loss(share * boosted + (1 - share) * linear)

        share = minimize_scalar(loss, bounds=(0, 1), method="bounded").x
        return float(round(share) if min(share, 1 - share) < _SLIGHT else round(share, 2))


def _average(share: float, boosted: ArmPredictor, linear: ArmPredictor, matrix: Array) -> Array:
    if share in (0, 1):
        return boosted(matrix) if share else linear(matrix)
    return share * boosted(matrix) + (1 - share) * linear(matrix)


def predict_by_fold(
    predictors: Sequence[ArmPredictor], matrix: Array, folds: Array, count_arms: int
) -> Array:
    """Each row's predictions by its fold's predictor, or by the only one, indexed (arm, row)."""
    if len(predictors) == 1:
        return predictors[0](matrix)
    found = np.empty((count_arms, len(folds)))
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        found[:, rows] = predictors[fold](matrix[rows])
    return found
