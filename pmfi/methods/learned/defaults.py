"""The default learners: a linear model, and gradient boosting whose size the data choose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit, softmax
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler

from pmfi.arrays import Array
from pmfi.methods.learned.estimators import ArmPredictor, one_thread, predict_mean
from pmfi.methods.learned.examples import Examples

_RATE = 0.2  # Half of it takes twice the time, for no less bias in the effect.
_LEAST_DEPTH, _MOST_DEPTH = 2, 5  # A tree has three levels from 1,000 rows, and four from 10,000.
_STEADYING = 1.0  # Added to each leaf's curvature, which bounds the step of one with few events.
_LINEAR_STEPS = 1000  # A round cap. Standardised inputs need about thirty.
_CACHED_VALUES = 2**18  # They take 2 MB.


def fit_linear(role: str, examples: Examples) -> ArmPredictor:
    """Main effects, for the outcome in each arm. The ridge only matters in sparse cells."""
    scaler = StandardScaler().fit(examples.matrix, sample_weight=examples.weights)
    matrix, weights = scaler.transform(examples.matrix), examples.weights / examples.weights.mean()
    if role == "treatment":
        model = LogisticRegression(max_iter=_LINEAR_STEPS).fit(matrix, examples.arms, weights)
        lines = np.c_[model.intercept_, model.coef_]
        link: Callable[[Array], Array] = partial(softmax, axis=0)
        if examples.count_arms == 2:
            lines = np.vstack([0 * lines, lines])
    else:
        arms = (examples.arms == arm for arm in range(examples.count_arms))
        parts = ((matrix[rows], examples.outcome[rows], weights[rows]) for rows in arms)
        lines = np.array([_regress(*part, examples.is_binary) for part in parts])
        link = expit if examples.is_binary else np.asarray
    slopes = lines[:, 1:] / scaler.scale_
    return partial(_predict_linear, link, lines[:, 0] - slopes @ scaler.mean_, slopes)


def _regress(matrix: Array, outcome: Array, weights: Array, is_binary: bool) -> Array:
    """An intercept and slopes. In an arm without events, the intercept is infinite."""
    if is_binary and np.ptp(outcome) == 0:
        return np.r_[logit(outcome[0]), np.zeros(matrix.shape[1])]
    model = LogisticRegression(max_iter=_LINEAR_STEPS) if is_binary else Ridge()
    model.fit(matrix, outcome, weights)
    return np.r_[model.intercept_, model.coef_.ravel()]


def _predict_linear(link: Callable, intercepts: Array, slopes: Array, matrix: Array) -> Array:
    return link(intercepts[:, None] + slopes @ matrix.T)


@dataclass
class Booster:
    """Gradient boosting, which can `grow`. The outcome's also reads the arm.

    A numeric outcome is standardised, since scikit-learn keeps its gradients in single precision.
    """

    role: str
    seed: int
    model: Any = None

    def grow(self, examples: Examples, trees: int) -> ArmPredictor:
        """Add trees until there are so many. The examples are the same each time."""
        matrix, response, units = examples.matrix, examples.arms, (0.0, 1.0)
        if self.role == "outcome":
            matrix = _with_arms(matrix, examples.arms, examples.count_arms)
            response = examples.outcome
            if np.ptp(response) == 0:
                return partial(_predict_constant, response[0], examples.count_arms)
            if not examples.is_binary:
                units = response.mean(), response.std()
        weights = examples.weights / examples.weights.mean() if np.ptp(examples.weights) else None
        self.model = (self.model or self._make_model(examples)).set_params(max_iter=trees)
        with one_thread():
            self.model.fit(matrix, (response - units[0]) / units[1], sample_weight=weights)
        if self.role == "treatment":
            return partial(_predict_arms, self.model)
        return partial(_predict_means, self.model, examples.count_arms, units)

    def _make_model(self, examples: Examples) -> Any:
        is_number = self.role == "outcome" and not examples.is_binary
        kind = HistGradientBoostingRegressor if is_number else HistGradientBoostingClassifier
        return kind(
            learning_rate=_RATE,
            max_depth=int(np.clip(np.log10(len(examples.arms)), _LEAST_DEPTH, _MOST_DEPTH)),
            l2_regularization=_STEADYING,
            early_stopping=False,
            warm_start=True,
            random_state=self.seed,
        )


def _with_arms(matrix: Array, arms: Array, count: int) -> Array:
    """The inputs with an indicator of each arm, or of the second of two."""
    return np.column_stack([matrix, arms[:, None] == np.arange(1 if count == 2 else 0, count)])


def _predict_constant(value: float, count: int, matrix: Array) -> Array:
    return np.full((count, len(matrix)), value)


def _in_pieces(predict: Callable[[Array], Array], matrix: Array) -> Array:
    """Each tree passes over all the rows, which is several times faster if they stay in cache."""
    pieces = np.array_split(matrix, 1 + matrix.size // _CACHED_VALUES)
    with one_thread():
        return np.concatenate([predict(np.asfortranarray(piece)) for piece in pieces])


def _predict_arms(model: Any, matrix: Array) -> Array:
    return _in_pieces(model.predict_proba, matrix).T


def _predict_means(model: Any, count: int, units: tuple[float, float], matrix: Array) -> Array:
    inputs = (_with_arms(matrix, np.full(len(matrix), arm), count) for arm in range(count))
    means = [_in_pieces(partial(predict_mean, model), rows) for rows in inputs]
    return units[0] + units[1] * np.array(means)
