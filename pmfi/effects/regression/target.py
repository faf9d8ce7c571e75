"""What the regressions share: their rows, their weights, and Newton's method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import NamedTuple, Protocol

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.nuisance import Predictions, Quantity
from pmfi.effects.regression.basis import Basis
from pmfi.effects.regression.matrix import ModelMatrix
from pmfi.effects.totals import RowFunction, Statistic, Summed
from pmfi.errors import ModelError, listing
from pmfi.graph.jet import value_of
from pmfi.model.derived import Derived, with_derived

Total = Callable[[RowFunction], Array]

# A finite maximum takes under ten steps. Towards an infinite one each moves the predictor by about
# one, and after this many its fitted values still differ from 0 or 1.
_STEPS = 25
_HALVINGS = 30  # Which leave a billionth of a step.
_SETTLED = 1e-7  # The predictor's last move, relative to its size. That step is still taken.
_ROUNDING = 1e-10  # Of an objective, which may fall by this much in a step that is right.
_RUNAWAY = 0.5  # Of the largest part of a step that does not settle, for a term to be named.


class Frame(NamedTuple):
    """Some rows: their columns, their design in the basis, and their offsets."""

    columns: Columns
    design: Array
    offset: Array

    def take(self, rows: Array) -> "Frame":
        """Just these rows."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Frame(columns, self.design[:, rows], self.offset[rows])


class State(NamedTuple):
    """A weighted log-likelihood with its derivatives, and what gives each row's score."""

    value: float
    score: Array
    information: Array
    scores: Callable[[Frame], Array]


# Sums a function of some rows and their weights over all the rows.
Summer = Callable[[Callable[[Frame, Array], Array]], Array]


class Family(Protocol):
    """A likelihood of coefficients."""

    def start(self, summed: Summer, size: int) -> Array:
        """Coefficients to start from."""

    def state(self, summed: Summer, coefficients: Array) -> State:
        """The likelihood at these coefficients."""


@dataclass(frozen=True)
class Regression:
    """The target of a regression's coefficients, and last the number of clipped rows.

    `weighting` gives the propensity weights. If `centred`, the basis has a constant that the
    family has no use for. If `of_follow_up`, rows also stand in for any that lack theirs.
    """

    matrix: ModelMatrix
    basis: Basis
    derived: Sequence[Derived]
    family: Family
    weighting: ArmMeans | None
    centred: bool = False
    of_follow_up: bool = False

    def frame(self, columns: Columns) -> Frame:
        """Rows as the family reads them."""
        columns = with_derived(columns, self.derived)
        lines, offset = self.matrix(columns)
        return Frame(columns, self.basis(lines)[self.centred :], offset)

    def _weights(self, columns: Columns, predictions: Predictions) -> tuple[Quantity, Quantity]:
        weight: Quantity = 1.0
        if self.of_follow_up and predictions.further is not None:
            weight = predictions.further.follow_up_weights(columns)
        if self.weighting is None:
            return weight, 0.0
        weights, _, clipped = self.weighting.weighting(columns, predictions)
        return reduce(add, weights) * weight, clipped

    def _summed(self, total: Total, function: Callable[[Frame, Array], Array]) -> Array:
        def rows(columns: Columns, predictions: Predictions) -> Summed:
            def under(weights: Array) -> Array:
                counted = weights != 0
                weights = weights * value_of(self._weights(columns, predictions)[0])
                if not np.isfinite(weights[counted]).all():
                    raise ModelError(
                        "A propensity is 0 or 1, so its weight is infinite. Bound it with clip=."
                    )
                frame, counted = self.frame(columns), counted & (weights != 0)
                return function(frame if counted.all() else frame.take(counted), weights[counted])

            return Summed(under)

        return total(rows)

    def _rows(self, state: State, columns: Columns, predictions: Predictions) -> list[Quantity]:
        weight, clipped = self._weights(columns, predictions)
        return [*(weight * line for line in state.scores(self.frame(columns))), clipped]

    def prepare(self, total: Total) -> Statistic:
        """Solve for the coefficients. Their rows' scores then sum to zero."""
        summed = partial(self._summed, total)
        back = self.basis.rotation.T[self.centred :, self.centred :]
        found = self.family.start(summed, len(back))
        state, step = self.family.state(summed, found), np.zeros(len(back))
        for _ in range(_STEPS):
            if not _is_peaked(state):
                break
            step = np.linalg.solve(state.information, state.score)
            settled = np.abs(step).max() <= _SETTLED * max(np.abs(found).max(), 1.0)
            for _ in range(_HALVINGS):
                new = self.family.state(summed, found + step)
                if settled or new.value >= state.value - _ROUNDING * abs(state.value):
                    break
                step = step / 2
            found, state = found + step, new
            if settled and _is_peaked(state):
                jacobian = np.eye(len(back) + 1)
                jacobian[:-1, :-1] = back @ np.linalg.inv(state.information)
                finish = partial(_finish, back @ found, jacobian)
                return Statistic(partial(self._rows, state), finish)
        raise ModelError(self._failure(state, step, back))

    def _failure(self, state: State, step: Array, back: Array) -> str:
        if not step.any() and np.isfinite(state.information).all():
            step = np.linalg.eigh(state.information)[1][:, 0]
        moves = np.abs(back @ step) / np.linalg.norm(back, axis=1)
        labels = np.array(self.matrix.labels)[self.basis.kept][self.centred :]
        named = labels[moves > _RUNAWAY * moves.max()].tolist()
        return (
            f"The regression has no finite estimate{f' of {listing(named)}' * bool(named)}, as "
            "when a level has no events or a term predicts the response exactly. Merge rare "
            "levels, or leave the term out."
        )


def _finish(values: Array, jacobian: Array, totals: Array) -> tuple[Array, Array]:
    return np.r_[values, totals[-1]], jacobian


def _is_peaked(state: State) -> bool:
    """Whether the likelihood bends down in every direction, by more than rounding."""
    if not (np.isfinite(state.value) and np.isfinite(state.information).all()):
        return False
    sizes = np.linalg.eigvalsh(state.information)
    return bool(sizes[0] > len(sizes) * np.finfo(float).eps * abs(sizes[-1]))
