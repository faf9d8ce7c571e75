"""What the regressions share: their rows, their weights, and Newton's method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import NamedTuple, Protocol

import numpy as np

from pmfi.arrays import Array, Columns, take_rows
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.joint_rows import JointRows, Quantity
from pmfi.effects.newton import Iterate, search
from pmfi.effects.nuisance import Predictions
from pmfi.effects.regression.basis import OrthonormalBasis
from pmfi.effects.regression.matrix import ModelMatrix
from pmfi.effects.totals import DeferredSum, RowFunction, Statistic
from pmfi.errors import ModelError, listing
from pmfi.graph.autodiff.jet import value_of
from pmfi.model.formula.derived import Derived, with_derived

Total = Callable[[RowFunction], Array]

# A finite maximum takes under ten steps. Towards an infinite one each moves the predictor by about
# one, and after this many its fitted values still differ from 0 or 1.
_STEPS = 25
_HALVINGS = 100  # A round cap. A poor start needs a few for each of its first steps.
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
        columns = take_rows(self.columns, rows)
        return Frame(columns, self.design[:, rows], self.offset[rows])


class Evaluation(NamedTuple):
    """A weighted log-likelihood with its derivatives, and what gives each row's score."""

    value: float
    score: Array
    information: Array
    scores: Callable[[Frame], Array]


# Sums a function of some rows and their weights over all the rows.
Summer = Callable[[Callable[[Frame, Array], Array]], Array]


class RegressionFamily(Protocol):
    """A likelihood of coefficients."""

    def start(self, summed: Summer, size: int) -> Array:
        """Coefficients to start from."""

    def state(self, summed: Summer, coefficients: Array) -> Evaluation:
        """The likelihood at these coefficients."""


@dataclass(frozen=True)
class RegressionTarget:
    """The target of a regression's coefficients, and last the number of clipped rows.

    `weighting` gives the propensity weights. `first` is the first line of the basis that has a
    coefficient, since a Cox model has no use for a constant. `weigh` gives any further weights.
    """

    matrix: ModelMatrix
    basis: OrthonormalBasis
    derived: Sequence[Derived]
    family: RegressionFamily
    weighting: ArmMeans | None
    first: int = 0
    weigh: Callable[[JointRows], Quantity] | None = None

    @property
    def labels(self) -> Array:
        """Those of the coefficients."""
        return np.array(self.matrix.labels)[self.basis.kept][self.first :]

    def frame(self, columns: Columns) -> Frame:
        """Rows as the family reads them."""
        columns = with_derived(columns, self.derived)
        lines, offset = self.matrix(columns)
        return Frame(columns, self.basis(lines)[self.first :], offset)

    def _weights(self, columns: Columns, predictions: Predictions) -> tuple[Quantity, Quantity]:
        weight = 1.0 if self.weigh is None else self.weigh(predictions.rows)
        if self.weighting is None:
            return weight, 0.0
        weights, _, clipped = self.weighting.weighting(columns, predictions)
        return reduce(add, weights) * weight, clipped

    def _sum_rows(self, total: Total, function: Callable[[Frame, Array], Array]) -> Array:
        def rows(columns: Columns, predictions: Predictions) -> DeferredSum:
            def under(weights: Array) -> Array:
                counted = weights != 0
                weights = weights * value_of(self._weights(columns, predictions)[0])
                if not np.isfinite(weights[counted]).all():
                    raise ModelError(
                        "A propensity is 0 or 1, so its weight is infinite. Bound it with clip=."
                    )
                frame, counted = self.frame(columns), counted & (weights != 0)
                return function(frame if counted.all() else frame.take(counted), weights[counted])

            return DeferredSum(under)

        return total(rows)

    def _rows(
        self, state: Evaluation, columns: Columns, predictions: Predictions
    ) -> list[Quantity]:
        weight, clipped = self._weights(columns, predictions)
        return [*(weight * line for line in state.scores(self.frame(columns))), clipped]

    def prepare(self, total: Total) -> Statistic:
        """Solve for the coefficients. Their rows' scores then sum to zero."""
        summed = partial(self._sum_rows, total)
        back = self.basis.rotation.T[self.first :, self.first :]

        def evaluate(point: Array, best: Iterate[Evaluation] | None) -> Iterate[Evaluation] | None:
            state, is_settled = self.family.state(summed, point), False
            if best is not None:
                is_settled = _is_settled(best)
                least = best.state.value - _ROUNDING * abs(best.state.value)
                if not (is_settled or state.value >= least):
                    return None
            if not _is_peaked(state):
                last_step = 0 * point if best is None else point - best.point
                return Iterate(point, last_step, True, state)
            step = np.linalg.solve(state.information, state.score)
            return Iterate(point, step, is_settled, state)

        first = evaluate(self.family.start(summed, len(back)), None)
        assert first is not None
        last = search(first, evaluate, _STEPS, _HALVINGS)
        if not (last.is_final and _is_peaked(last.state)):
            raise ModelError(self._failure(last.state, last.step, back))
        jacobian = np.eye(len(back) + 1)
        jacobian[:-1, :-1] = back @ np.linalg.inv(last.state.information)
        finish = partial(_finish, back @ last.point, jacobian)
        return Statistic(partial(self._rows, last.state), finish)

    def _failure(self, state: Evaluation, step: Array, back: Array) -> str:
        if not step.any() and np.isfinite(state.information).all():
            step = np.linalg.eigh(state.information)[1][:, 0]
        moves = np.abs(back @ step) / np.linalg.norm(back, axis=1)
        named = self.labels[moves > _RUNAWAY * moves.max()].tolist()
        which = f" of {listing(named)}" if named else ""
        return (
            f"The regression has no finite estimate{which}, as "
            "when a level has no events or a term predicts the response exactly. Merge rare "
            "levels, or leave the term out."
        )


def _finish(values: Array, jacobian: Array, totals: Array) -> tuple[Array, Array]:
    return np.r_[values, totals[-1]], jacobian


def _is_peaked(state: Evaluation) -> bool:
    """Whether the likelihood bends down in every direction, by more than rounding."""
    if not (np.isfinite(state.value) and np.isfinite(state.information).all()):
        return False
    sizes = np.linalg.eigvalsh(state.information)
    return bool(sizes[0] > len(sizes) * np.finfo(float).eps * abs(sizes[-1]))


def _is_settled(at: Iterate[Evaluation]) -> bool:
    return bool(np.abs(at.step).max() <= _SETTLED * max(np.abs(at.point).max(), 1.0))
