"""From a formula and a family to the target of a fit's rows, or the reason why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import EVENT
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.regression.basis import OrthonormalBasis, triangle
from pmfi.effects.regression.linear import LINKS, CodedResponse, LinearModel
from pmfi.effects.regression.matrix import FormulaColumns, ModelMatrix, RowValue
from pmfi.effects.regression.target import RegressionFamily, RegressionTarget
from pmfi.errors import ModelError, OptionError, listing, require_choice
from pmfi.imputation.completed import Completed, LongRows
from pmfi.model.formula.derived import with_derived
from pmfi.model.syntax.equations import Equation

REGRESSIONS = (*LINKS, "cox")
_AS_IN_R = {"gaussian": "linear", "binomial": "logistic", "bernoulli": "logistic"}


def family_name(family: str | None, equation: Equation, prefix: str = "") -> str:
    """One of the `REGRESSIONS`. The default is Cox's for a `Surv()`, and otherwise linear."""
    if family is None:
        return "cox" if equation.surv else "linear"
    family = _AS_IN_R.get(family, family) if isinstance(family, str) else family
    require_choice(f"{prefix}family", family, REGRESSIONS)
    if (family == "cox") != (equation.surv is not None):
        raise OptionError(
            "The family 'cox', and no other, has Surv(time, status) on the left of its formula. "
            "Change one or the other."
        )
    return family


class RowBlock(NamedTuple):
    """Some completed rows, with their columns and their sampling and fractional weights."""

    rows: LongRows
    columns: Columns
    weights: Array


@dataclass(frozen=True)
class Statement:
    """A regression of a fit's columns."""

    equation: Equation
    family: str
    coding: FormulaColumns
    completed: Completed

    @property
    def columns(self) -> list[str]:
        """Every column that the formula names."""
        return [*self.response_columns, *self.equation.columns]

    @property
    def response_columns(self) -> list[str]:
        """The columns on its left side."""
        transform = self.equation.transform
        return [*transform.columns] if transform else [self.equation.response]

    @cached_property
    def unit_weights(self) -> Array:
        """The sampling weights."""
        return self.completed.sampling_weights

    def blocks(self) -> Iterator[RowBlock]:
        """The completed rows."""
        for rows in self.completed.blocks():
            columns = {name: rows.column(name) for name in self.coding.table.columns}
            units = np.repeat(self.unit_weights[rows.units], rows.counts)
            yield RowBlock(rows, with_derived(columns, self.coding.derived), units * rows.weights)

    @property
    def event(self) -> int | None:
        """The code of the level that the response counts, unless it is a number."""
        if self.equation.transform is not None:
            return None
        counted = self.family == "logistic" or self._numbers is None
        return EVENT if len(self._levels) == 2 and counted else None

    @property
    def event_text(self) -> str | None:
        """That level in words."""
        code = self.event
        return None if code is None else f"{self.equation.response} = {self._levels[code]}"

    @property
    def _levels(self) -> tuple:
        columns = {item.column.name: item.column for item in self.coding.derived}
        return (columns | dict(self.coding.table.columns))[self.equation.response].levels or ()

    @property
    def _numbers(self) -> Array | None:
        """What the response's codes stand for in a formula, if those are numbers."""
        symbol = self.coding.symbols[self.equation.response]
        numbers = np.array(symbol.levels or ())
        if numbers.dtype.kind not in "biuf" or (symbol.levels == (0, 1) != self._levels):
            return None
        return numbers.astype(float)

    def _linear(self) -> LinearModel:
        if (transform := self.equation.transform) is not None:
            return LinearModel(self.family, RowValue.of(transform, self.coding))
        name, levels = self.equation.response, self._levels
        if (event := self.event) is not None:
            indicator = 1.0 * (np.arange(len(levels)) == event)
            return LinearModel(self.family, CodedResponse(name, indicator))
        if levels and self._numbers is None:
            raise ModelError(
                f"The response {name!r} has the labels {listing(levels)}. It must be a number or "
                "have two levels: recode it."
            )
        return LinearModel(self.family, CodedResponse(name, self._numbers if levels else None))

    def target(self, weighting: ArmMeans | None, has_signed_rows: bool) -> RegressionTarget:
        """The regression, with whatever depends on the table settled once for all imputations."""
        matrix = ModelMatrix.of(self.equation, self.coding)
        return self._regression(matrix, self._linear(), weighting)

    def _regression(
        self,
        matrix: ModelMatrix,
        family: RegressionFamily,
        weighting: ArmMeans | None,
        first: int = 0,
    ) -> RegressionTarget:
        """The regression on the lines that have a label and vary, from the `first`."""
        products = triangle(self._check_block(matrix, family, block) for block in self.blocks())
        basis = OrthonormalBasis.of(products * [label != "" for label in matrix.labels])
        if basis.kept.sum() <= first:
            raise ModelError(f"{self.equation.text} has no term that varies. Add one.")
        return RegressionTarget(matrix, basis, self.coding.derived, family, weighting, first)

    def count_events(self, target: RegressionTarget) -> int | None:
        """The events that carry the information, unless the rows do."""
        return None

    def doubts(self, target: RegressionTarget) -> Iterator[str]:
        """Warnings of what the regression leaves out."""
        yield from self.equation.dropped

    def _check_block(
        self, matrix: ModelMatrix, family: RegressionFamily, block: RowBlock
    ) -> tuple[Array, Array]:
        """A block's design and weights, if every row with a weight has values that suit."""
        (lines, offset), counted = matrix(block.columns), block.weights > 0
        if isinstance(family, LinearModel):
            response = family.response(block.columns)
            undefined = ~np.isfinite(response) & counted
            self._require_finite(undefined, self.equation.response, self.response_columns, block)
            self._require_response(response[counted])
            # No time at risk and no event: such a row adds nothing to a rate.
            idle = (self.family == "poisson") & (offset == -np.inf) & (response == 0)
            offset = np.where(idle, 0.0, offset)
        wrong = ~np.isfinite(np.vstack([lines, offset])) & counted
        if wrong.any():
            label = (*matrix.labels, "the offset")[wrong.any(axis=1).argmax()]
            self._require_finite(wrong.any(axis=0), label, self.equation.columns, block)
        return lines, block.weights

    def _require_finite(self, wrong: Array, label: str, names: list[str], block: RowBlock) -> None:
        if not wrong.any():
            return
        if wrong[~block.rows.imputed].any() or not self.coding.missing(names).any():
            raise ModelError(f"In some rows, {label} is not a finite number. Change the term.")
        raise ModelError(
            f"In some incomplete rows, {label} is not a finite number. Give its column a "
            "family that keeps imputed values in range, such as 'lognormal', or change it."
        )

    def _require_response(self, values: Array) -> None:
        name = self.equation.response
        imputed = ""
        if self.coding.missing(self.response_columns).any():
            imputed = " Its imputed values count too, and come from its family in the model."
        if self.family == "logistic" and not np.isin(values, (0, 1)).all():
            raise ModelError(
                f"A logistic regression needs a response of two values, and {name!r} has others. "
                f"Recode it, or choose another family.{imputed}"
            )
        if self.family == "poisson" and (values < 0).any():
            raise ModelError(
                f"A Poisson regression needs a response from 0, and {name!r} is negative in some "
                f"rows. Choose another family.{imputed}"
            )
