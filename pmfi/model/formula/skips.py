"""Questions that were not asked, because an earlier answer settles them."""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmfi.arrays import Array, Columns
from pmfi.data.coding import Column, first_rows, same_level
from pmfi.errors import DataError, ModelError
from pmfi.model.formula.families import FamilyChoice
from pmfi.model.formula.ordering import parents_first
from pmfi.model.prepared import require_within
from pmfi.model.syntax.equations import Equation, main_effects
from pmfi.model.syntax.pieces import QUOTED, Piece, parse_call
from pmfi.model.terms.regressors import Skipped, Symbol, make_evaluator

_RULE = re.compile(rf"\s*({QUOTED}|.+?)\s+if\s+(.+)", re.S)
_TINY = 1e-300  # Tells an answer of zero from a skipped question's, and changes no result.


class SkipRule(NamedTuple):
    """A column is `value` where `condition` holds."""

    text: str
    value: Hashable
    condition: Piece

    @classmethod
    def of(cls, name: str, text: str) -> "SkipRule":
        """The rule that text such as "0 if drinks == 0" states."""
        if not (match := isinstance(text, str) and _RULE.fullmatch(text)):
            raise ModelError(
                f"Write where {name!r} is skipped as a value, 'if' and a condition, such as "
                f'"0 if drinks == 0", not as {text!r}.'
            )
        try:
            value = ast.literal_eval({"TRUE": "True", "FALSE": "False"}.get(match[1], match[1]))
        except (SyntaxError, ValueError):
            value = match[1]
        condition = replace(parse_call(f"I({match[2]})"), text=match[2])
        if name in condition.columns:
            raise ModelError(f"Whether {name!r} is skipped must depend on other columns only.")
        return cls(" ".join(text.split()), value, condition)


@dataclass
class Skips:
    """Applies rules to `columns` and `symbols`, in place, as each confounder is coded.

    Where the condition itself is unknown, a blank is evidence that the question was skipped. How
    strong is learnt from `equations`, which model whether there is an answer in those rows, and
    which read `indicators`.
    """

    rules: Mapping[str, SkipRule]
    columns: dict[str, Column]
    symbols: dict[str, Symbol]
    index: pd.Index
    equations: list[Equation] = field(default_factory=list)
    indicators: Columns = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _found: dict[str, tuple[Array, bool]] = field(default_factory=dict)

    def gates_first(self, confounders: Sequence[str]) -> list[str]:
        """The confounders, each after those that decide whether it is asked."""
        gates = {name: rule.condition.columns for name, rule in self.rules.items()}
        return parents_first(confounders, gates)

    def answers(self, name: str) -> Column:
        """A column, blank where it is skipped, so that only real answers choose its family."""
        column = self.columns[name]
        if (rule := self.rules.get(name)) is None:
            return column
        if column.bounds is not None:
            raise DataError(f"{name!r} has values beyond a limit, so skipped= cannot take it.")
        values = {gate: self.columns[gate].values for gate in rule.condition.columns}
        state = make_evaluator(rule.condition, self.symbols)(values)
        if not np.isin(state[~np.isnan(state)], (0, 1)).all():
            raise ModelError(f"In skipped=, {rule.condition.text} must be true or false in a row.")
        code = _code(column, rule.value)
        if (wrong := (state == 1) & ~column.missing & (column.values != code)).any():
            raise DataError(
                f"{name!r} is stated to be {rule.text}, but has another value there in "
                f"{first_rows(self.index, wrong)}. Correct the rule or these values."
            )
        blank = not (state == 1).any() or column.missing[state == 1].mean() > 0.5
        # If the table has the value filled in already, that is what it means in undecided rows.
        implied = np.isnan(state) & (column.values == code) & (not blank)
        self._found[name] = np.where(implied, 2, state), blank
        column = replace(column, values=np.where((state == 1) | implied, np.nan, column.values))
        if column.missing.all():
            raise DataError(f"{name!r} has no answer where it was asked. Check skipped=.")
        return column

    def fill(self, name: str, choice: FamilyChoice) -> None:
        """Give a coded column its value where it is skipped."""
        if (rule := self.rules.get(name)) is None:
            return
        column, symbol, domain = self.columns[name], self.symbols[name], choice.family.domain
        (state, blank), values = self._found[name], column.values
        require_within(name, values, self.index, domain, str(choice))
        code, exclusive, levels = _code(column, rule.value), not domain.discrete, column.levels
        if levels is None and np.isnan(code):
            raise ModelError(f"{name!r} holds numbers, so it cannot be {rule.text}.")
        if levels is not None and np.isnan(code):
            code, exclusive, levels = float(len(levels)), True, (*levels, rule.value)
            numbers = column.has_number_levels and not isinstance(rule.value, str)
            nominal = symbol.nominal or not numbers or symbol.sides is not None
            symbol = Symbol(levels, nominal)
        elif exclusive:
            values = np.where(values == code, code + max(abs(np.spacing(code)), _TINY), values)
        elif levels is None:
            require_within(name, np.array([code]), pd.Index(["skipped="]), domain, str(choice))
        answered = ~np.isnan(values)
        self.columns[name] = replace(
            column, values=np.where(state > 0, code, values), levels=levels
        )
        self.symbols[name] = replace(symbol, skip=Skipped(rule.condition, code, exclusive))
        self.notes.append(f"{name!r} is {rule.text}, which holds in {np.sum(state == 1):,} rows.")
        if blank and (answered & np.isnan(state)).any():
            self._model_answering(name, rule.condition, np.isnan(state), answered)

    def _model_answering(
        self, name: str, condition: Piece, undecided: Array, answered: Array
    ) -> None:
        response, decided = f"answered({name})", f"decided({name})"
        self.indicators |= {response: 1.0 * (answered & undecided), decided: 1.0 * ~undecided}
        code = f"_truth({condition.code}) | _truth(_{len(condition.columns)})"
        either = Piece(condition.text, (*condition.columns, decided), code)
        self.symbols[decided] = Symbol()
        self.symbols[response] = Symbol((0, 1), skip=Skipped(either, 0.0, False))
        self.equations.append(main_effects(response, []))


def _code(column: Column, value: Hashable) -> float:
    """A value as the column codes it, or NaN if it has no such level."""
    if column.levels is None:
        return float(value) if isinstance(value, int | float) else np.nan
    return next((float(k) for k, x in enumerate(column.levels) if same_level(x, value)), np.nan)
