"""From a formula and a family to the target of a fit's rows, or the reason why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.coding import same_level
from pmfi.data.follow_up import EVENT, UNKNOWN
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.regression.basis import Basis, triangle
from pmfi.effects.regression.cox import Cox
from pmfi.effects.regression.linear import LINKS, Linear, Response
from pmfi.effects.regression.matrix import Coding, ModelMatrix
from pmfi.effects.regression.target import Regression
from pmfi.errors import ModelError, OptionError, listing, require_choice, suggest
from pmfi.imputation.completed import Completed, LongRows
from pmfi.model.derived import with_derived
from pmfi.model.equations import Equation, parse
from pmfi.model.notation import tokens
from pmfi.model.pieces import quoted

FAMILIES = (*LINKS, "cox")
_AS_IN_R = {"gaussian": "linear", "binomial": "logistic", "bernoulli": "logistic"}


def family_name(family: str | None, equation: Equation, prefix: str = "") -> str:
    """One of the `FAMILIES`. The default is Cox's for a `Surv()`, and otherwise linear."""
    if family is None:
        return "cox" if equation.surv else "linear"
    family = _AS_IN_R.get(family, family) if isinstance(family, str) else family
    require_choice(f"{prefix}family", family, FAMILIES)
    if (family == "cox") != (equation.surv is not None):
        raise OptionError(
            "The family 'cox', and no other, has Surv(time, status) on the left of its formula. "
            "Change one or the other."
        )
    return family


class Block(NamedTuple):
    """Some completed rows, with their columns and their sampling and fractional weights."""

    rows: LongRows
    columns: Columns
    weights: Array


@dataclass(frozen=True)
class Statement:
    """A regression of a fit's columns."""

    equation: Equation
    family: str
    coding: Coding
    completed: Completed

    @classmethod
    def of(
        cls, formula: str, family: str | None, coding: Coding, completed: Completed
    ) -> "Statement":
        """Read a formula. Its `.` is the treatment and the confounders."""
        first, known = parse(formula), coding.names
        others = [completed.treatment, *completed.confounders]
        equation = parse(formula, [x for x in others if x != first.response and x in known], known)
        if equation.random or equation.means:
            raise ModelError(
                "A regression takes no random effects and no group_mean(). State them in the "
                "model and read fit.parameters, or leave them out: the errors count any clusters."
            )
        found = cls(equation, family_name(family, equation), coding, completed)
        for name in (name for name in found.columns if name not in known):
            raise ModelError(
                f"{name!r} is not among the columns of this fit, whose imputations know nothing of "
                f"any other. Add it to the model and fit again. {suggest(name, known)}"
            )
        found._require_follow_up()
        return found

    @property
    def columns(self) -> list[str]:
        """Every column that the formula names."""
        equation = self.equation
        time = [equation.surv.time] if equation.surv else []
        return [equation.response, *time, *equation.columns]

    def _require_follow_up(self) -> None:
        equation, time, status = self.equation, self.completed.time, self.completed.outcome
        if equation.surv and (equation.surv.time, equation.response) != (time, status):
            own = f"Write Surv({quoted(time or '')}, {quoted(status)})."
            raise ModelError(
                "A Cox regression is of the model's own time to an event, which the imputations "
                f"take into account. {own if time else 'State one with time= or Surv().'}"
            )
        if time is None:
            return
        exposed = any(time in piece.columns for piece in equation.offsets)
        rate = self.family == "poisson" and equation.response == status and exposed
        in_terms = {name for term in equation.terms for piece in term for name in piece.columns}
        if {time, status} & (in_terms if equation.surv or rate else {*self.columns}):
            raise ModelError(
                f"{time!r} and {status!r} are a censored time, so neither is a response or a term "
                f"by itself. Write Surv({quoted(time)}, {quoted(status)}) ~ ..., or a Poisson "
                f"regression of {status!r} with offset(log({quoted(time)}))."
            )

    @property
    def of_follow_up(self) -> bool:
        """Whether the response is the status of a time to an event."""
        return self.completed.time is not None and self.equation.response == self.completed.outcome

    @cached_property
    def unit_weights(self) -> Array:
        """The sampling weights, with zero for a row that lacks the follow-up which this reads."""
        completed = self.completed
        if not self.of_follow_up:
            return completed.sampling_weights
        return completed.sampling_weights * (completed.table[completed.outcome].values != UNKNOWN)

    def blocks(self) -> Iterator[Block]:
        """The completed rows."""
        for rows in self.completed.blocks():
            columns = {name: rows.column(name) for name in self.coding.table.columns}
            units = np.repeat(self.unit_weights[rows.units], rows.counts)
            yield Block(rows, with_derived(columns, self.coding.derived), units * rows.weights)

    @property
    def strata(self) -> list[str]:
        """The columns within `strata()`."""
        if self.equation.surv is None:
            return []
        text = self.equation.text
        right = text[next(token.end for token in tokens(text) if token.text == "~") :]
        pieces = parse(f"{quoted(self.equation.response)} ~ {right}").pieces
        return [*dict.fromkeys(x.columns[0] for x in pieces if x.code == "strata(_0)")]

    @property
    def event(self) -> int | None:
        """The code of the level that the response counts, unless it is a number."""
        name, surv = self.equation.response, self.equation.surv
        levels = self._levels
        if surv and surv.only:
            for code, level in enumerate(levels[EVENT:], EVENT):
                if same_level(level, surv.only[0]):
                    return code
            raise ModelError(
                f"The model has no event {surv.only[0]!r} of {name!r}. "
                f"{suggest(surv.only[0], levels[EVENT:])}"
            )
        if name == self.completed.outcome and self.completed.time:
            return EVENT
        counted = self.family == "logistic" or self._numbers is None
        return EVENT if len(levels) == 2 and counted else None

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

    def _linear(self) -> Linear:
        name, levels = self.equation.response, self._levels
        if (event := self.event) is not None:
            return Linear(self.family, Response(name, 1.0 * (np.arange(len(levels)) == event)))
        if levels and self._numbers is None:
            raise ModelError(
                f"The response {name!r} has the labels {listing(levels)}. It must be a number or "
                "have two levels: recode it."
            )
        return Linear(self.family, Response(name, self._numbers if levels else None))

    def _cox(self, least_at_risk: int) -> Cox:
        completed, strata, event = self.completed, self.strata, self.event
        assert completed.time is not None and event is not None
        for name in strata:
            if self.coding.missing([name]).any():
                raise ModelError(
                    f"strata() takes a complete column, and {name!r} has missing values. Write it "
                    "as an ordinary term."
                )
            self.coding.distinct(name, "strata()")
        counted = self.unit_weights[completed.used] > 0
        rows = {name: values[counted] for name, values in self.coding.observed().items()}
        return Cox.of(completed.time, completed.outcome, event, strata, rows, least_at_risk)

    def target(self, weighting: ArmMeans | None, least_at_risk: int) -> Regression:
        """The regression, with whatever depends on the table settled once for all imputations."""
        matrix, cox = ModelMatrix.of(self.equation, self.coding), self.family == "cox"
        family = self._cox(least_at_risk) if cox else self._linear()
        # A baseline hazard takes the place of the terms that are constant within its stratum.
        strata = {*self.strata}
        shown = [not x or not {n for y in x for n in y.columns} <= strata for x in matrix.terms]
        products = triangle(self._checked(matrix, family, block) for block in self.blocks())
        basis = Basis.of(products * shown)
        if basis.kept.sum() <= cox:
            raise ModelError(f"{self.equation.text} has no term that varies. Add one.")
        labels = (x if wanted else "" for x, wanted in zip(matrix.labels, shown, strict=True))
        matrix = replace(matrix, labels=(*labels,))
        return Regression(
            matrix, basis, self.coding.derived, family, weighting, cox, self.of_follow_up
        )

    def _checked(
        self, matrix: ModelMatrix, family: Linear | Cox, block: Block
    ) -> tuple[Array, Array]:
        """A block's design and weights, if every row with a weight has values that suit."""
        (lines, offset), counted = matrix(block.columns), block.weights > 0
        if isinstance(family, Linear):
            response = family.response(block.columns)
            self._require_response(response[counted])
            # No time at risk and no event: such a row adds nothing to a rate.
            idle = (self.family == "poisson") & (offset == -np.inf) & (response == 0)
            offset = np.where(idle, 0.0, offset)
        wrong = ~np.isfinite(np.vstack([lines, offset])) & counted
        if wrong.any():
            label = (*matrix.labels, "the offset")[wrong.any(axis=1).argmax()]
            if wrong[:, ~block.rows.imputed].any() or not self._imputes(self.equation.columns):
                raise ModelError(f"In some rows, {label} is not a finite number. Change the term.")
            raise ModelError(
                f"In some incomplete rows, {label} is not a finite number. Give its column a "
                "family that keeps imputed values in range, such as 'lognormal', or change it."
            )
        return lines, block.weights

    def _imputes(self, names: list[str]) -> bool:
        return bool(self.coding.missing(names).any())

    def _require_response(self, values: Array) -> None:
        name = self.equation.response
        imputed = " Its imputed values count too, and come from its family in the model."
        if self.family == "logistic" and not np.isin(values, (0, 1)).all():
            raise ModelError(
                f"A logistic regression needs a response of two values, and {name!r} has others. "
                f"Recode it, or choose another family.{imputed * self._imputes([name])}"
            )
        if self.family == "poisson" and (values < 0).any():
            raise ModelError(
                f"A Poisson regression needs a response from 0, and {name!r} is negative in some "
                f"rows. Choose another family.{imputed * self._imputes([name])}"
            )
