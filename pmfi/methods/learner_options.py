"""The public statement of learners."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, cast

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.errors import OptionError, require_count

ROLES = ("treatment", "outcome")
_REPEATS = 2  # They halve the variance from the split. Further ones gain less at the same cost.


@dataclass(frozen=True, eq=False, kw_only=True)
class Learners:
    """Machine-learned models of the treatment and the outcome, which are cross-fitted.

    The default for each is gradient boosting averaged with a linear model, in the proportion that
    predicts best. A learner reads a data frame of all the model's confounders, with no gaps and
    with a column of 0 and 1 for each level of a category. It needs scikit-learn.

    Args:
        treatment: A scikit-learn classifier or pipeline that has `predict_proba`. It is copied.
        outcome: A regressor, or for a binary outcome a classifier. A copy is fitted in each arm.
        folds: The number of random folds, or the label of each row's fold, in the table's order.
        repeats: How many splits into folds to average over. By default two, or one of your own.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> fit = pmfi.fit(model, data, "robust", learners=pmfi.Learners(), seed=1)
        >>> fit.summary().index.tolist()
        ['aipw', 'tmle']
    """

    treatment: Any = None
    outcome: Any = None
    folds: int | Sequence[Hashable] = 5
    repeats: int | None = None

    def __post_init__(self) -> None:
        try:
            import_module("sklearn")
        except ImportError as error:
            raise OptionError(
                "Learners need the scikit-learn library. Install it with: pip install scikit-learn"
            ) from error
        _require_estimator("treatment", self.treatment)
        _require_estimator("outcome", self.outcome)
        if self.treatment is not None:
            require_chances("treatment", self.treatment)
        if isinstance(
            self.folds, list | tuple | np.ndarray | pd.Series | pd.Index | pd.Categorical
        ):
            object.__setattr__(self, "folds", _number_folds(self.folds))
        elif hasattr(self.folds, "split"):
            raise OptionError(
                f"folds takes a number or a label for each row, not {self.folds!r}. To keep groups "
                "together, pass design=pmfi.Design(cluster=...)."
            )
        else:
            require_count("folds", self.folds, 2)
        if self.repeats is not None:
            require_count("repeats", self.repeats)


def count_repeats(learners: Learners) -> int:
    """The number of splits whose predictions are averaged."""
    return int(learners.repeats or (1 if isinstance(learners.folds, tuple) else _REPEATS))


def keep_rows(learners: Learners, used: Array) -> Learners:
    """The learners for some rows of the table, to which any folds of the user's are cut."""
    if isinstance(learners.folds, tuple) and len(learners.folds) == len(used):
        return replace(learners, folds=tuple(np.array(learners.folds)[used]))
    return learners


def state_learners(learners: Learners) -> dict[str, object]:
    """The settings as plain values, with each estimator as it prints."""
    estimators = {role: getattr(learners, role) for role in ROLES}
    found = {
        role: None if x is None else " ".join(repr(x).split()) for role, x in estimators.items()
    }
    folds = (
        "given by the user" if isinstance(learners.folds, tuple) else int(cast(int, learners.folds))
    )
    return {**found, "folds": folds, "repeats": count_repeats(learners)}


def name_learner(estimator: Any) -> str:
    """An estimator's class, or those of a pipeline's steps."""
    if steps := getattr(estimator, "steps", None):
        return " then ".join(name_learner(step) for _, step in steps if hasattr(step, "fit"))
    return type(estimator).__name__


def require_chances(role: str, classifier: Any) -> None:
    """Raise unless a classifier gives probabilities."""
    if not hasattr(classifier, "predict_proba"):
        raise OptionError(
            f"{name_learner(classifier)} has no predict_proba, and the {role}'s learner must give "
            "probabilities. Use a classifier that does, or CalibratedClassifierCV."
        )


def _require_estimator(role: str, estimator: Any) -> None:
    if estimator is None:
        return
    if isinstance(estimator, type):
        raise OptionError(f"{role}= takes an estimator and not its class: {estimator.__name__}().")
    if not all(hasattr(estimator, name) for name in ("fit", "predict", "get_params")):
        raise OptionError(
            f"{role}= takes a scikit-learn estimator, with fit, predict and get_params, not "
            f"{estimator!r}. Leave it out for the default."
        )


def _number_folds(labels: Any) -> tuple[int, ...]:
    """A user's labels as numbers from zero."""
    if all(map(pd.api.types.is_scalar, labels)):
        codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
        if len(distinct) >= 2 and codes.min() >= 0:
            return tuple(codes.tolist())
    raise OptionError(
        "folds takes a number, or one label for each row with none missing and at least two that "
        "differ."
    )
