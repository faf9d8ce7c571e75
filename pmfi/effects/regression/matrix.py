"""A formula's design as a function of coded rows, with its knots and centres fixed once."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array, Columns, count_rows
from pmfi.data.table import Table, require_few_levels
from pmfi.errors import ModelError
from pmfi.graph.autodiff.program import Program
from pmfi.graph.compile.translate import translate
from pmfi.limits import Limits
from pmfi.model.formula.derived import Derived, with_derived
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.notation import Term
from pmfi.model.syntax.pieces import Piece
from pmfi.model.terms.knots import keep_usable
from pmfi.model.terms.regressors import Symbol, build_offsets, build_regressors

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class FormulaColumns:
    """The columns that a formula may use: those of `table`, and those `derived` from them."""

    table: Table
    symbols: Mapping[str, Symbol]
    derived: Sequence[Derived]
    limits: Limits

    @property
    def names(self) -> list[str]:
        """Every such column."""
        return [*self.table.columns, *(item.column.name for item in self.derived)]

    def observed(self) -> Columns:
        """Each column's values, with NaN where there is none."""
        seen = {name: column.plausible for name, column in self.table.columns.items()}
        return with_derived(seen, self.derived)

    def missing(self, names: Sequence[str]) -> Array:
        """Which rows lack any of these columns."""
        values = with_derived(self.table.values, self.derived)
        lines = np.array([np.zeros(len(self.table)), *(values[x] for x in names)])
        return np.isnan(lines).any(axis=0)

    def distinct(self, name: str, use: str) -> Array:
        """The values of a complete column that serve as its levels."""
        if self.missing([name]).any():
            raise ModelError(
                f"{use} needs the levels of {name!r}, which is imputed as a number. Give it the "
                "family 'categorical' in the model, or use cut()."
            )
        values = np.unique(self.observed()[name])
        require_few_levels(name, tuple(values), self.limits.levels)
        return values


@dataclass(frozen=True)
class ModelMatrix:
    """The `labels` of a design's lines, and the formula's term from which each comes."""

    labels: tuple[str, ...]
    terms: tuple[Term, ...]
    program: Program

    @classmethod
    def of(cls, equation: Equation, coding: FormulaColumns) -> "ModelMatrix":
        """The right side of an equation."""
        inputs = {name: pt.dvector() for name in equation.columns}
        names = {variable: name for name, variable in inputs.items()}
        codes, symbols, observed = dict(inputs), dict(coding.symbols), coding.observed()
        by_level = {
            piece.columns[0]: piece.text for piece in equation.pieces if piece.declares_levels
        }
        for name, use in (by_level | dict.fromkeys(equation.strata, "strata()")).items():
            if symbols[name].levels is None:
                values = coding.distinct(name, use).tolist()
                codes[name] = sum(
                    pt.eq(inputs[name], np.float64(x)) * np.float64(k) for k, x in enumerate(values)
                )
                levels = tuple(int(x) if x % 1 == 0 else x for x in values)
                symbols[name] = replace(symbols[name], levels=levels)

        def learn(
            sources: Sequence[TensorVariable],
            summary: Callable[[Array], ArrayLike],
            shape: tuple[int, ...],
        ) -> TensorVariable:
            program = translate(sources, names)
            read = [name for name in inputs if name in program.inputs]
            rows = ~np.isnan(np.array([observed[name] for name in read])).any(axis=0)
            values = keep_usable(program({name: observed[name][rows] for name in read}), read)
            return pt.constant(np.asarray(summary(values), dtype=float).reshape(shape))

        design = build_regressors(equation, symbols, codes, learn)
        coding.limits.require_parameters(len(design))
        labels = [item.label for item in design]
        terms = [_term_of(label, equation.terms) for label in labels]
        outputs = [item.value for item in design] + build_offsets(equation, symbols, codes, learn)
        if equation.intercept:
            labels, terms = [INTERCEPT, *labels], [(), *terms]
        return cls((*labels,), (*terms,), translate(outputs, names))

    def __call__(self, columns: Columns) -> tuple[Array, Array]:
        """The design, indexed (label, row), and the sum of the offsets."""
        values = ([1.0] if () in self.terms else []) + self.program(columns)
        lines = np.empty((len(values), count_rows(columns)))
        for line, value in zip(lines, values, strict=True):
            line[:] = value
        return lines[: len(self.labels)], lines[len(self.labels) :].sum(axis=0)


@dataclass(frozen=True)
class RowValue:
    """The one number that a piece, such as `log(lead)`, gives each row."""

    matrix: ModelMatrix

    @classmethod
    def of(cls, piece: Piece, coding: FormulaColumns) -> "RowValue":
        """The piece's function of coded rows."""
        matrix = ModelMatrix.of(Equation("", ((piece,),), True, piece.text), coding)
        if len(matrix.labels) != 2 or piece.is_offset:
            raise ModelError(f"{piece.text} must give one number or truth value for each row.")
        return cls(matrix)

    def __call__(self, columns: Columns) -> Array:
        """Each row's value."""
        return self.matrix(columns)[0][1]


def term_text(term: Term) -> str:
    """A term as a formula has it."""
    return ":".join(piece.text for piece in term) or INTERCEPT


def _term_of(label: str, terms: Sequence[Term]) -> Term:
    """The term whose factors, each perhaps with a level in brackets, make up a label."""

    def makes(term: Term) -> bool:
        pattern = ":".join(re.escape(piece.text) + r"(\[.*\])?" for piece in term)
        return bool(re.fullmatch(pattern, label, re.S))

    return max(filter(makes, terms), key=len)
