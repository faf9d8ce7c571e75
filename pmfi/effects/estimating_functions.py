"""A user's own estimating function, solved and differentiated numerically."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmfi.arrays import Array, Columns
from pmfi.data.coding import Column
from pmfi.data.treatment import TREATED, Dose, Treatment
from pmfi.effects.joint_rows import Quantity
from pmfi.effects.newton import Iterate, search
from pmfi.effects.nuisance import Predictions
from pmfi.effects.outcome import Outcome
from pmfi.effects.totals import RowFunction, Statistic
from pmfi.errors import ModelError, OptionError
from pmfi.graph.autodiff.jet import Jet, value_of

# A central difference of this relative size balances its truncation error against rounding.
_DIFFERENCE = 1e-5
_STEPS = _HALVINGS = 100  # Round caps. A smooth equation takes under ten steps.


class Fitted(NamedTuple):
    """Each row's propensity, and its outcome mean under control and under treatment."""

    propensity: Array
    control: Array | None
    treated: Array | None


class FittedArms(NamedTuple):
    """With several arms: by level, each row's chance of that arm and its outcome mean there."""

    propensity: dict[Hashable, Array]
    mean: dict[Hashable, Array] | None


class FittedDose(NamedTuple):
    """With a dose: each row's stabilised weight, and its outcome mean at its own dose."""

    weight: Array
    mean: Array | None


EstimatingFunction = Callable[[Array, pd.DataFrame, Any], object]


class _Residual(NamedTuple):
    """The equations' totals over a `yardstick` have this `size`. `bread` is minus their inverse
    Jacobian, unless there is none, and `widths` are those of the next differences.
    """

    size: float
    yardstick: Array | None
    bread: Array | None
    widths: Array


@dataclass(frozen=True)
class EstimatingEquation:
    """The root of Σ w `function(theta, rows, fitted)`. `coding` decodes the rows for it."""

    function: EstimatingFunction
    start: Array
    coding: dict[str, Column]
    outcome: Outcome
    treatment: Treatment

    def _label_predictions(self, lines: list[Array]) -> Fitted | FittedArms | FittedDose:
        if isinstance(self.treatment, Dose):
            return FittedDose(1 / lines[0], lines[1] if len(lines) > 1 else None)
        if not self.treatment.several:
            return Fitted(lines[0], *lines[1:] or (None, None))
        levels = self.treatment.levels
        means = dict(zip(levels, lines[len(levels) :], strict=False))
        return FittedArms(dict(zip(levels, lines, strict=False)), means or None)

    def _evaluate(self, theta: Array, rows: pd.DataFrame, lines: list[Array]) -> Array:
        found = self.function(theta, rows, self._label_predictions(lines))
        parts = found if isinstance(found, list | tuple) else np.atleast_2d(np.asarray(found))
        if len(parts) != len(theta) or not {np.shape(x) for x in parts} <= {(), (len(rows),)}:
            raise OptionError(
                f"The estimating function must return {len(theta)} array(s), one for each entry of "
                "start, with one value for each row."
            )
        return np.array([np.broadcast_to(np.asarray(part, float), len(rows)) for part in parts])

    def _inputs(
        self, columns: Columns, predictions: Predictions
    ) -> tuple[pd.DataFrame, list[Quantity]]:
        """The rows, and the propensities followed by the means."""
        rows = pd.DataFrame({name: x.decode(columns[name]) for name, x in self.coding.items()})
        chances = predictions.propensities[TREATED if len(self.treatment.arms) == 2 else 0 :]
        return rows, [*chances, *map(self.outcome.decode, predictions.means or ())]

    def _rows(self, theta: Array, columns: Columns, predictions: Predictions) -> list[Quantity]:
        rows, inputs = self._inputs(columns, predictions)
        fitted = [value_of(item) for item in inputs]
        values = self._evaluate(theta, rows, fitted)
        if type(inputs[0]) is not Jet:
            return list(values)
        half = slice(len(rows) // 2 + 1)
        some = [part[half] for part in fitted]
        if not np.allclose(self._evaluate(theta, rows[half], some), values[:, half], 1e-9, 0, True):
            raise OptionError(
                "The estimating function's value in one row depends on other rows. Make each mean "
                "or other summary that it needs an entry of theta, with an equation of its own."
            )
        slopes, chances = {}, len(fitted) - len(predictions.means or ())
        for k, (part, item) in enumerate(zip(fitted, inputs, strict=True)):
            if k >= chances:
                room = np.median(np.abs(part)) or 1.0
            else:
                room = part if isinstance(self.treatment, Dose) else np.minimum(part, 1 - part)
            step = _DIFFERENCE * np.maximum(room, 1e-10)
            up, down = (
                self._evaluate(theta, rows, [*fitted[:k], part + shift, *fitted[k + 1 :]])
                for shift in (step, -step)
            )
            # Each input has one key. A capped propensity does not move with it.
            for key, scale in getattr(item, "first", {}).items():
                slopes[key] = (up - down) / (2 * step) * scale
        return [
            Jet(line, {key: slope[k] for key, slope in slopes.items()})
            for k, line in enumerate(values)
        ]

    def _around(
        self, theta: Array, steps: Array, columns: Columns, predictions: Predictions
    ) -> list[Quantity]:
        """The function, its square, and its differences along each entry of theta."""
        rows, inputs = self._inputs(columns, predictions)
        fitted = [value_of(item) for item in inputs]
        values = self._evaluate(theta, rows, fitted)
        moved = [
            self._evaluate(theta + shift, rows, fitted)
            - self._evaluate(theta - shift, rows, fitted)
            for shift in np.diag(steps)
        ]
        return list(np.vstack([values, values**2, *moved]))

    def prepare(self, total: Callable[[RowFunction], Array]) -> Statistic:
        """Solve by Newton's method, with differences over a small part of a standard error."""

        def evaluate(theta: Array, best: Iterate[_Residual]) -> Iterate[_Residual] | None:
            before, yardstick, _, widths = best.state
            found = total(partial(self._around, theta, widths)).reshape(-1, len(theta))
            values, squares, differences = found[0], found[1], found[2:]
            if yardstick is None:
                yardstick = np.where(squares > 0, np.sqrt(squares), 1.0)
            size = float(np.linalg.norm(values / yardstick))
            if not size <= before * (1 + 1e-9) + 1e-12:
                return None
            try:
                bread = -np.linalg.inv((differences / (2 * widths[:, None])).T)
            except np.linalg.LinAlgError:
                return unsolved
            step, errors = bread @ values, np.sqrt(np.square(bread) @ squares)
            if not np.isfinite(sizes := np.abs(theta + step)).all():
                return unsolved
            wanted = np.maximum(1e-2 * errors, 1e-8 * sizes + 1e-12)
            is_settled = bool((np.abs(step) <= 1e-4 * wanted + 1e-13 * sizes).all())
            widths = np.minimum(wanted, 1e-2 * np.maximum(sizes, 1e-2))
            return Iterate(theta, step, is_settled, _Residual(size, yardstick, bread, widths))

        widths = 1e-4 * np.maximum(np.abs(self.start), 1e-2)
        unsolved = Iterate(self.start, 0 * self.start, True, _Residual(np.inf, None, None, widths))
        last = search(evaluate(self.start, unsolved) or unsolved, evaluate, _STEPS, _HALVINGS)
        root, bread = last.point + last.step, last.state.bread
        if not last.is_final or bread is None:
            raise ModelError(
                "The estimating equations have no root that Newton's method can find. They must be "
                "finite and smooth in theta, with one for each entry; try another start."
            )
        return Statistic(partial(self._rows, root), lambda _: (root, bread))
