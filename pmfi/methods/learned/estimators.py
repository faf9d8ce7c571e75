"""Fit a scikit-learn estimator to some examples, and make it predict for every arm."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import has_fit_parameter
from threadpoolctl import ThreadpoolController

from pmfi.arrays import Array
from pmfi.errors import ModelError, PmfiError, listing
from pmfi.methods.learned.examples import Examples
from pmfi.methods.learner_options import name_learner

# From a matrix indexed (row, input), each arm's chance or mean outcome, indexed (arm, row).
ArmPredictor = Callable[[Array], Array]


@cache
def _pools() -> ThreadpoolController:
    """Those that are loaded with scikit-learn."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """A block without OpenMP's threads, whose sums would depend on how many there are."""
    with _pools().limit(limits=1, user_api="openmp"):
        yield


@dataclass(frozen=True)
class UsersEstimator:
    """A user's estimator for the treatment or the outcome, which is its `role`."""

    role: str
    estimator: Any

    @contextmanager
    def _explain_failure(self, names: list[str]) -> Iterator[None]:
        """Estimators' exceptions share no base."""
        try:
            with one_thread():
                yield
        except (PmfiError, MemoryError):
            raise
        except Exception as error:
            raise ModelError(
                f"The {self.role}'s learner, {name_learner(self.estimator)}, failed: "
                f"{type(error).__name__}: {str(error).rstrip('.')}. It is given a data frame of "
                f"numbers, with the columns {listing(names, 12)}. Check its settings on such a "
                "table."
            ) from error

    def fit(self, examples: Examples, seed: int) -> ArmPredictor:
        """Fit a classifier of the arms, or a model of the outcome in each."""
        if self.role == "treatment":
            model = self._fit_copy(examples, examples.arms, seed)
            return partial(self._predict_arms, model, examples.inputs.names)
        models = []
        for arm in range(examples.count_arms):
            own = examples.take(examples.arms == arm)
            # A classifier refuses an arm without events.
            is_constant = np.ptp(own.outcome) == 0
            models.append(own.outcome[0] if is_constant else self._fit_copy(own, own.outcome, seed))
        return partial(self._predict_means, models, examples.inputs.names)

    def _fit_copy(self, examples: Examples, response: Array, seed: int) -> Any:
        """Sampling weights that the estimator cannot take are applied by repeating rows."""
        with self._explain_failure(examples.inputs.names):
            model, options, rows = clone(self.estimator), {}, np.arange(len(response))
            unseeded = [
                name
                for name, value in model.get_params().items()
                if name.rpartition("__")[2] == "random_state" and value is None
            ]
            model.set_params(**dict.fromkeys(unseeded, seed))
            if np.ptp(examples.weights) > 0:
                if (argument := find_weight_argument(model)) is None:
                    rows = _resample(examples.weights, np.random.default_rng(seed))
                else:
                    options[argument] = examples.weights / examples.weights.mean()
            frame = pd.DataFrame(examples.matrix[rows], columns=examples.inputs.names)
            response = response.astype(int) if is_classifier(model) else response
            return model.fit(frame, response[rows], **options)

    def _predict_arms(self, model: Any, names: list[str], matrix: Array) -> Array:
        with self._explain_failure(names):
            return self._require_finite(model.predict_proba(pd.DataFrame(matrix, columns=names)).T)

    def _predict_means(self, models: list[Any], names: list[str], matrix: Array) -> Array:
        means, frame = np.empty((len(models), len(matrix))), pd.DataFrame(matrix, columns=names)
        with self._explain_failure(names):
            for line, model in zip(means, models, strict=True):
                line[:] = model if isinstance(model, float) else predict_mean(model, frame)
        return self._require_finite(means)

    def _require_finite(self, predictions: Array) -> Array:
        if not np.isfinite(predictions).all():
            raise ModelError(
                f"The {self.role}'s learner, {name_learner(self.estimator)}, predicts values that "
                "are not finite. Check its settings, or use another."
            )
        return predictions


def predict_mean(model: Any, inputs: Any) -> Array:
    """A regressor's predictions, or a classifier's chances of a 1."""
    return (
        model.predict_proba(inputs)[:, 1] if is_classifier(model) else model.predict(inputs).ravel()
    )


def find_weight_argument(estimator: Any) -> str | None:
    """The name under which `fit` takes sampling weights, if it does."""
    if steps := getattr(estimator, "steps", None):
        name, last = steps[-1]
        inner = find_weight_argument(last)
        return inner and f"{name}__{inner}"
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return find_weight_argument(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def _resample(weights: Array, rng: np.random.Generator) -> Array:
    """As many rows as there are, in a systematic sample with chances in proportion to weight."""
    steps = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(np.cumsum(weights / weights.sum()), steps).clip(max=len(weights) - 1)
