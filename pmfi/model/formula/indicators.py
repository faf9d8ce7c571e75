"""The missing-indicator method: terms by which a blank is a value of its own."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.model.formula.plans import FormulaFrame, Plan
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.pieces import Piece
from pmfi.model.terms.regressors import Symbol


def add_indicators(frame: FormulaFrame) -> FormulaFrame:
    """The frame with a column that marks each confounder's blanks, and with its terms.

    Confounders that are blank in the same rows share one.
    """
    plan, columns = frame.plan, dict(frame.table.columns)
    marks, by_rows = dict[str, str](), dict[bytes, str]()
    for name, rows in _find_blanks(frame).items():
        if rows.tobytes() not in by_rows:
            mark = f"{name}_missing"
            while mark in columns or mark in dict(plan.symbols):
                mark += "_"
            columns[mark], by_rows[rows.tobytes()] = Column(mark, 1.0 * rows, (0, 1)), mark
        marks[name] = by_rows[rows.tobytes()]
    symbols = *plan.symbols, *((mark, Symbol((0, 1))) for mark in by_rows.values())
    modelled = tuple(
        (
            _with_marks(plan, equation, marks) if (equation, choice) in plan.analysis else equation,
            choice,
        )
        for equation, choice in plan.modelled
    )
    plan = replace(plan, symbols=symbols, modelled=modelled)
    return replace(frame, plan=plan, table=replace(frame.table, columns=columns))


def _find_blanks(frame: FormulaFrame) -> dict[str, Array]:
    """The rows in which each confounder has neither a value nor a bound."""
    blanks = {name: frame.table[name].unknown for name in frame.confounders}
    return {name: rows for name, rows in blanks.items() if np.any(rows)}


def _with_marks(plan: Plan, equation: Equation, marks: Mapping[str, str]) -> Equation:
    """For each term, add those with any of its incomplete factors replaced by their marks.

    So `A:x` brings `A:x_missing`, and the fit is the same whatever value fills the blanks. That
    fails only for a function of several columns, such as `I(x * z)`.
    """

    def choices(piece: Piece) -> list[Piece]:
        stored = (source for name in piece.columns for source in plan.stored(name))
        return [piece, *(Piece.of(marks[name]) for name in stored if name in marks)]

    terms = {frozenset(term): term for term in equation.terms}
    for term in equation.with_free_offsets().terms:
        for pieces in list(product(*map(choices, term)))[1:]:
            terms.setdefault(frozenset(pieces), tuple(dict.fromkeys(pieces)))
    added = list(terms.values())[len(equation.terms) :]
    text = " + ".join([equation.text, *(":".join(x.spelling for x in term) for term in added)])
    return replace(equation, terms=(*equation.terms, *added), text=text)
