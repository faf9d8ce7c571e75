"""Regressions of a fit whose outcome is a time to an event: Cox's, or one of rates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import same_level
from pmfi.data.follow_up import EVENT, UNKNOWN
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.regression.cox import Cox
from pmfi.effects.regression.matrix import ModelMatrix
from pmfi.effects.regression.statement import Statement
from pmfi.effects.regression.target import RegressionTarget
from pmfi.effects.survival.rows import weigh_follow_up
from pmfi.errors import ModelError, suggest
from pmfi.model.formula.follow_up import require_complete_strata
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.pieces import quote_name

# Robust FI's negative weights can cancel a small risk set. Leaving out the last few events of a Cox
# regression biases nothing under proportional hazards.
_LEAST_AT_RISK_IF_SIGNED = 20
_LOST_EVENTS = 0.1  # Leaving out this share of them widens an interval by 5%.


def spell_as_model(equation: Equation, time: str | None, status: str) -> Equation:
    """The equation with the model's own names for expressions that differ only in spacing."""

    def choose(written: str, own: str) -> str:
        return own if written.replace(" ", "") == own.replace(" ", "") else written

    if equation.surv is None or time is None:
        return equation
    surv = equation.surv._replace(time=choose(equation.surv.time, time))
    return replace(equation, response=choose(equation.response, status), surv=surv)


def require_whole_follow_up(statement: Statement) -> None:
    """Raise if a regression reads a time without its status, or another's than the model's."""
    equation = statement.equation
    time = statement.completed.time
    status = statement.completed.outcome
    if equation.surv and (equation.surv.time, equation.response) != (time, status):
        own = f"Write Surv({quote_name(time or '')}, {quote_name(status)})."
        raise ModelError(
            "A Cox regression is of the model's own time to an event, which the imputations "
            f"take into account. {own if time else 'State one with time= or Surv().'}"
        )
    if time is None:
        return
    exposed = any(time in piece.columns for piece in equation.offsets)
    rate = statement.family == "poisson" and equation.response == status and exposed
    in_terms = {name for term in equation.terms for piece in term for name in piece.columns}
    if {time, status} & (in_terms if equation.surv or rate else {*statement.columns}):
        raise ModelError(
            f"{time!r} and {status!r} are a censored time, so neither is a response or a term "
            f"by itself. Write Surv({quote_name(time)}, {quote_name(status)}) ~ ..., or a Poisson "
            f"regression of {status!r} with offset(log({quote_name(time)}))."
        )


class StatusStatement(Statement):
    """A regression whose response is the status."""

    @property
    def columns(self) -> list[str]:
        surv = self.equation.surv
        return [*super().columns, surv.time] if surv else super().columns

    @cached_property
    def unit_weights(self) -> Array:
        """The sampling weights, with zero for a row that lacks its follow-up."""
        completed = self.completed
        return completed.sampling_weights * (completed.table[completed.outcome].values != UNKNOWN)

    @property
    def event(self) -> int:
        surv, events = self.equation.surv, self._levels[EVENT:]
        if not (surv and surv.only):
            return EVENT
        for code, level in enumerate(events, EVENT):
            if same_level(level, surv.only[0]):
                return code
        raise ModelError(
            f"The model has no event {surv.only[0]!r} of {self.equation.response!r}. "
            f"{suggest(surv.only[0], events)}"
        )

    def _read_strata(self) -> list[str]:
        for name in self.equation.strata:
            require_complete_strata(name, self.coding.missing([name]))
        return [*self.equation.strata]

    def target(self, weighting: ArmMeans | None, has_signed_rows: bool) -> RegressionTarget:
        if self.equation.surv is None:
            return replace(super().target(weighting, has_signed_rows), weigh=weigh_follow_up)
        strata, matrix = self._read_strata(), ModelMatrix.of(self.equation, self.coding)
        counted = self.unit_weights[self.completed.used] > 0
        rows = {name: values[counted] for name, values in self.coding.observed().items()}
        least = _LEAST_AT_RISK_IF_SIGNED if has_signed_rows else 1
        cox = Cox.of(
            self.equation.surv.time, self.equation.response, self.event, strata, rows, least
        )
        # A baseline hazard takes the place of the intercept, and of terms of the strata alone.
        labels = tuple(
            "" if term and all({*piece.columns} <= {*strata} for piece in term) else label
            for label, term in zip(matrix.labels, matrix.terms, strict=True)
        )
        found = self._regression(replace(matrix, labels=labels), cox, weighting, first=1)
        return replace(found, weigh=weigh_follow_up)

    def count_events(self, target: RegressionTarget) -> int | None:
        return int(target.family.ties.sum()) if isinstance(target.family, Cox) else None

    def doubts(self, target: RegressionTarget) -> Iterator[str]:
        yield from super().doubts(target)
        rows = self.completed.used & (self.unit_weights > 0)
        events = np.sum(self.completed.table[self.equation.response].values[rows] == self.event)
        counted = self.count_events(target)
        if counted is not None and (lost := events - counted) > _LOST_EVENTS * events:
            yield (
                f"Robust FI leaves out the {lost} of {events} events at which fewer than "
                f"{_LEAST_AT_RISK_IF_SIGNED} rows are at risk. To use them, take fewer strata, or "
                "fit with pmfi.MI(robust=True)."
            )
