"""The columns of an equation's design, as expressions in the graph."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise, product
from numbers import Real
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmfi.errors import ModelError, PmfiError, listing, suggest
from pmfi.model import bases
from pmfi.model.equations import Equation, Piece


@dataclass(frozen=True)
class Symbol:
    """How a coded column reads in a formula.

    A `nominal` column enters by its levels, and any other as a number. `derived` makes the coded
    value a linear function of other columns: (column or None, level's code or None, coefficient).
    """

    levels: tuple[Hashable, ...] | None = None
    nominal: bool = False
    derived: tuple[tuple[str | None, int | None, float], ...] | None = None


class Regressor(NamedTuple):
    """One column of a design."""

    label: str
    value: TensorVariable
    columns: frozenset[str]


class _Levels(NamedTuple):
    code: TensorVariable
    levels: tuple[Hashable, ...]
    reference: int = 0

    def place(self, level: Hashable) -> int:
        if level not in self.levels:
            raise ModelError(f"The level {level!r} does not occur. {suggest(level, self.levels)}")
        return self.levels.index(level)


# A column as a formula sees it, and what a piece of a term gives: a basis has several columns.
_Operand: TypeAlias = TensorVariable | _Levels
_Value: TypeAlias = _Operand | list[TensorVariable]


def regressors(
    equation: Equation,
    symbols: Mapping[str, Symbol],
    codes: Mapping[str, TensorVariable],
    learn: bases.Learn,
) -> list[Regressor]:
    """The design without its intercept. A factor loses a level where R's `lm` drops one."""
    pieces = {piece: None for term in equation.terms for piece in term}
    values = {piece: _evaluate(piece, symbols, codes, learn) for piece in pieces}
    spanned = {frozenset(term) for term in equation.terms}
    if equation.intercept:
        spanned.add(frozenset())
    found = []
    for term in equation.terms:
        parts = []
        for piece in term:
            margin = frozenset(term) - {piece}
            parts.append(_expand(piece.text, values[piece], contrasts=margin in spanned))
            if isinstance(values[piece], _Levels):
                spanned.add(margin)
        columns = frozenset(name for piece in term for name in piece.columns)
        for combination in product(*parts):
            labels, factors = zip(*combination, strict=True)
            found.append(Regressor(":".join(labels), reduce(pt.mul, factors), columns))
    return found


def _expand(text: str, value: _Value, contrasts: bool) -> list[tuple[str, TensorVariable]]:
    if isinstance(value, _Levels):
        return [
            (f"{text}[{level}]", pt.eq(value.code, k).astype("float64"))
            for k, level in enumerate(value.levels)
            if not (contrasts and k == value.reference and len(value.levels) > 1)
        ]
    if isinstance(value, list):
        return [(f"{text}[{k}]", item) for k, item in enumerate(value, 1)]
    return [(text, value.astype("float64"))]


def _evaluate(
    piece: Piece,
    symbols: Mapping[str, Symbol],
    codes: Mapping[str, TensorVariable],
    learn: bases.Learn,
) -> _Value:
    first = piece.columns[0]
    if piece.code is None and symbols[first].nominal:
        return _Levels(codes[first], symbols[first].levels or ())
    columns = [_read(symbols[name], codes[name]) for name in piece.columns]
    if piece.code is None:
        return columns[0]
    if piece.declares_levels:
        columns[0] = _Levels(codes[first], symbols[first].levels or ())
    learnt = {"center": bases.center, "scale": bases.scale, "standardize": bases.scale}
    learnt |= {"poly": bases.poly, "bs": bases.bs, "ns": bases.ns}  # type: ignore[dict-item]
    functions = _FUNCTIONS | {name: partial(item, learn) for name, item in learnt.items()}
    scope = functions | {f"_{k}": column for k, column in enumerate(columns)}
    try:
        value = eval(piece.code, {"__builtins__": {}}, scope)
    except PmfiError as error:
        raise ModelError(f"In the term {piece.text}: {error}") from error
    except NameError as error:
        known = [name for name in functions if not name.startswith("_")]
        raise ModelError(
            f"The term {piece.text} uses the unknown function {error.name!r}. "
            f"{suggest(error.name, known)}"
        ) from error
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise ModelError(_failure(piece, columns, str(error))) from error
    if isinstance(value, _Levels) or all(
        getattr(item, "ndim", None) == 1 for item in (value if type(value) is list else [value])
    ):
        return value
    raise ModelError(_failure(piece, columns, "it does not give one number for each row"))


def _failure(piece: Piece, columns: list[_Operand], reason: str) -> str:
    text = [n for n, item in zip(piece.columns, columns, strict=True) if isinstance(item, _Levels)]
    if text and not piece.declares_levels:
        reason = f"{listing(text)} holds labels, which can only be compared with ==, != or in"
    return f"Cannot evaluate the term {piece.text}: {reason}. Correct the formula."


def _read(symbol: Symbol, code: TensorVariable) -> _Operand:
    levels = symbol.levels
    if levels is None or levels == tuple(range(len(levels))):
        return code
    numbers = [cast(float, level) for level in levels if isinstance(level, Real)]
    if len(numbers) < len(levels):
        return _Levels(code, levels)
    return sum(pt.eq(code, k) * np.float64(number) for k, number in enumerate(numbers))


def _categorical(value: _Operand, reference: Hashable = None) -> _Operand:
    if isinstance(value, _Levels):
        return value if reference is None else value._replace(reference=value.place(reference))
    if value.dtype != "bool":
        raise ModelError("C() takes a column. Compute the categories in the table, or use cut().")
    return value


def _cut(x: TensorVariable, breaks: Sequence[float]) -> _Levels:
    """Intervals closed on the right, with the two outer ones unbounded."""
    inner = sorted(float(edge) for edge in breaks if np.isfinite(edge))
    levels = [f"({low:g}, {high:g}]" for low, high in pairwise([-np.inf, *inner, np.inf])]
    return _Levels(sum(pt.gt(x, np.float64(edge)).astype("float64") for edge in inner), (*levels,))


def _compare(operator: str, left: _Operand, right: TensorVariable | Hashable) -> TensorVariable:
    if operator in ("In", "NotIn"):
        found = reduce(pt.or_, [_compare("Eq", left, item) for item in cast(Iterable, right)])
        return found if operator == "In" else ~found
    if isinstance(left, _Levels) and operator in ("Eq", "NotEq"):
        left, right = left.code, left.place(right)
    name = {"Eq": "eq", "NotEq": "neq", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}[operator]
    return getattr(pt, name)(left, right)


_ELEMENTWISE = "log log1p log2 log10 exp expm1 sqrt square abs sin cos tanh floor minimum maximum"
_FUNCTIONS: dict[str, Callable[..., _Value] | float] = {
    **{name: getattr(pt, name) for name in [*_ELEMENTWISE.split(), "clip", "where", "power"]},
    "I": lambda value: value,
    "C": _categorical,
    "cut": _cut,
    "pi": np.pi,
    "inf": np.inf,
    "_number": lambda x: x.astype("float64") if getattr(x, "dtype", None) == "bool" else x,
    "_compare": _compare,
    "_all": lambda *tests: reduce(pt.and_, tests),
}
