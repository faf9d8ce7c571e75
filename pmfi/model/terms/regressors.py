"""The columns of an equation's design, as expressions in the graph."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise, product
from numbers import Real
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array, Columns
from pmfi.data.spelling import fold_spelling
from pmfi.errors import ModelError, PmfiError, listing, suggest
from pmfi.graph.compile.translate import translate
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.notation import Term
from pmfi.model.syntax.pieces import Piece
from pmfi.model.syntax.spellings import IN_TABLE, INSTEAD, USAGE
from pmfi.model.terms import bases
from pmfi.model.terms.hazards import Hazards

LOGICAL = (False, True)
# The labelled design columns of a piece, by whether it has contrasts.
Expansions = dict[tuple[Piece, bool], list[tuple[str, TensorVariable]]]


class Summand(NamedTuple):
    """A multiple of one, of a column's coded value, of a level's indicator, or of a piece."""

    coefficient: float
    source: str | Piece | None = None
    level: int | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        if isinstance(self.source, Piece):
            return self.source.columns
        return () if self.source is None else (self.source,)


class Skipped(NamedTuple):
    """A column has the coded `value` where `condition` holds, and if `exclusive` nowhere else.

    An exclusive level is the last one, and the column's own regression does not have it.
    """

    condition: Piece
    value: float
    exclusive: bool


@dataclass(frozen=True)
class Symbol:
    """How a coded column reads in a formula.

    A `nominal` column enters by its levels, and any other as a number. `derived` makes the coded
    value a sum of `Summand`s. A column with `sides` is 0 or 1 in arithmetic, and alone it is a
    factor with these two levels. A treatment or an outcome that is coded 0 and 1 enters by that
    code alone, and within a function by its two values as they are `written`. Ordered labels have
    their `positions` from 1 among those that were declared, whether or not all of those occur.
    """

    levels: tuple[Hashable, ...] | None = None
    nominal: bool = False
    derived: tuple[Summand, ...] | None = None
    sides: tuple[Hashable, ...] | None = None
    skip: Skipped | None = None
    hazards: Hazards | None = None
    written: tuple[Hashable, ...] | None = None
    positions: tuple[int, ...] | None = None

    @property
    def sources(self) -> list[str]:
        """The columns from which a derived one is computed."""
        return list({name: 0 for part in self.derived or () for name in part.columns})


class Regressor(NamedTuple):
    """One column of a design, with the formula's `term` that gives it."""

    label: str
    value: TensorVariable
    columns: frozenset[str]
    term: Term = ()


class _Levels(NamedTuple):
    """A column of levels. The two labels of a `binary` one may also be called 0 and 1."""

    code: TensorVariable
    levels: tuple[Hashable, ...]
    reference: int = 0
    binary: bool = False
    positions: tuple[int, ...] | None = None

    def place(self, level: Hashable) -> int:
        if level in self.levels:
            return self.levels.index(level)
        # R matches a level by its text: "2" is 2, and TRUE is "TRUE". No two differ only in case.
        texts = [fold_spelling(item) for item in self.levels]
        if fold_spelling(level) in texts:
            return texts.index(fold_spelling(level))
        if self.binary and level in (0, 1):
            return int(level == 1)
        raise ModelError(f"The level {level!r} does not occur. {suggest(level, self.levels)}")


class _Indicator(NamedTuple):
    """A factor of two levels, whose contrast has the piece's own name."""

    value: TensorVariable
    sides: tuple[Hashable, ...]


# A column as a formula sees it, and what a piece of a term gives: a basis has several columns.
_Operand: TypeAlias = TensorVariable | _Levels
_Value: TypeAlias = _Operand | _Indicator | bases.Spline | list[TensorVariable]


def build_regressors(
    equation: Equation,
    symbols: Mapping[str, Symbol],
    codes: Mapping[str, TensorVariable],
    learn: bases.Learn,
    known: Expansions | None = None,
) -> list[Regressor]:
    """The design without its intercept. A factor loses a level where R's `lm` drops one.

    The equations of one graph share their plain columns through `known`.
    """
    known = {} if known is None else known
    if numbered := [x for x in equation.strata if len(symbols[x].levels or ()) > 2]:
        symbols, known = {**symbols, **{x: replace(symbols[x], nominal=True) for x in numbered}}, {}
    pieces = {piece: None for term in equation.terms for piece in term}
    values = {piece: _evaluate(piece, symbols, codes, learn) for piece in pieces}
    spanned = {frozenset(term) for term in (*equation.terms, *equation.implied)}
    if equation.intercept:
        spanned.add(frozenset())
    # A factor that keeps every level spans its margin, wherever in the formula it stands.
    implied = {
        frozenset(term) - {piece}
        for term in equation.terms
        for piece in term
        if isinstance(values[piece], _Levels)
    }
    found = []
    for term in equation.terms:
        parts = []
        for piece in term:
            margin, value = frozenset(term) - {piece}, values[piece]
            has_margin = margin in spanned or (margin in implied and not isinstance(value, _Levels))
            if piece.code is not None or (piece, has_margin) not in known:
                known[piece, has_margin] = _expand(piece.text, value, contrasts=has_margin)
            parts.append(known[piece, has_margin])
            if isinstance(value, _Levels | _Indicator) and not has_margin:
                spanned.add(margin)
        columns = frozenset(name for piece in term for name in piece.columns)
        for combination in product(*parts):
            labels, factors = zip(*combination, strict=True)
            found.append(Regressor(":".join(labels), reduce(pt.mul, factors), columns, term))
    return found


def build_offsets(
    equation: Equation,
    symbols: Mapping[str, Symbol],
    codes: Mapping[str, TensorVariable],
    learn: bases.Learn,
) -> list[TensorVariable]:
    """The value of each offset."""
    values = [_evaluate(piece, symbols, codes, learn) for piece in equation.offsets]
    return cast(list[TensorVariable], values)


def evaluate_single(
    piece: Piece, symbols: Mapping[str, Symbol], codes: Mapping[str, TensorVariable]
) -> TensorVariable:
    """The one number or truth value that a piece gives each row, whatever the other rows hold."""

    def learn(*_: object) -> TensorVariable:
        raise ModelError("it depends on the whole column. Use arithmetic and comparisons only.")

    value = _evaluate(piece, symbols, codes, learn)
    if isinstance(value, _Levels | bases.Spline | list):
        raise ModelError(f"{piece.text} must give one number or truth value for each row.")
    return value.value if isinstance(value, _Indicator) else value


def make_evaluator(piece: Piece, symbols: Mapping[str, Symbol]) -> Callable[[Columns], Array]:
    """`single` as a function of coded columns. It gives NaN where one of those is missing."""
    codes = {name: pt.dvector() for name in piece.columns}
    program = translate(
        [evaluate_single(piece, symbols, codes)], {x: name for name, x in codes.items()}
    )

    def evaluate(columns: Columns) -> Array:
        read = {name: columns[name] for name in piece.columns}
        with np.errstate(all="ignore"):
            lacking = np.isnan(np.array([*read.values()])).any(axis=0)
            return np.where(lacking, np.nan, program(read)[0])

    return evaluate


def _expand(text: str, value: _Value, contrasts: bool) -> list[tuple[str, TensorVariable]]:
    if isinstance(value, _Levels):
        return [
            (f"{text}[{level}]", pt.eq(value.code, k).astype("float64"))
            for k, level in enumerate(value.levels)
            if not (contrasts and k == value.reference and len(value.levels) > 1)
        ]
    if isinstance(value, _Indicator):
        one = value.value.astype("float64")
        if contrasts:
            return [(text, one)]
        return [(f"{text}[{value.sides[0]}]", 1.0 - one), (f"{text}[{value.sides[1]}]", one)]
    if isinstance(value, bases.Spline):
        value = value.centred if contrasts else value.anchored()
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
    columns = [_operand(piece, name, symbols[name], codes[name]) for name in piece.columns]
    if piece.code in (None, "I(_0)") and (sides := symbols[first].sides):
        return _Indicator(cast(TensorVariable, _read(symbols[first].levels, codes[first])), sides)
    if piece.code is None:
        return columns[0]
    if piece.declares_levels and not isinstance(columns[0], _Levels):
        columns[0] = _Levels(codes[first], symbols[first].written or symbols[first].levels or ())
    functions = _FUNCTIONS | {name: partial(item, learn) for name, item in _LEARNT.items()}
    scope = functions | {f"_{k}": column for k, column in enumerate(columns)}
    try:
        value = eval(piece.code, {"__builtins__": {}}, scope)
    except PmfiError as error:
        raise ModelError(f"In the term {piece.text}: {error}") from error
    except NameError as error:
        name = str(error.name)
        advice = INSTEAD.get(name)
        if advice is None:
            advice = suggest(name, [known for known in functions if not known.startswith("_")])
            advice += "" if advice.endswith("?") else f" Or: {IN_TABLE.lower()}"
        shown = re.sub("^(as|is)_", r"\1.", name)
        raise ModelError(
            f"The term {piece.text} uses the unknown function {shown!r}. {advice}"
        ) from None
    except (TypeError, ValueError, AttributeError, LookupError, NotImplementedError) as error:
        raise ModelError(_failure(piece, columns)) from error
    if isinstance(value, _Levels | bases.Spline):
        return value
    if all(getattr(x, "ndim", None) == 1 for x in (value if type(value) is list else [value])):
        return _Indicator(value, LOGICAL) if getattr(value, "dtype", None) == "bool" else value
    raise ModelError(_failure(piece, columns))


def _failure(piece: Piece, columns: list[_Operand]) -> str:
    text = [n for n, item in zip(piece.columns, columns, strict=True) if isinstance(item, _Levels)]
    usage = [USAGE[name] for name in re.findall(r"(\w+)\(", piece.code or "") if name in USAGE]
    advice = f"It must give one number for each row. Check its arguments, or: {IN_TABLE.lower()}"
    if text and not piece.declares_levels and not piece.equated:
        advice = f"{listing(text)} holds labels, which can only be compared with ==, != or in."
        if any(isinstance(item, _Levels) and item.positions for item in columns):
            advice += " For their order, use as.numeric()."
    elif usage:
        advice = f"Write {'; '.join(dict.fromkeys(usage))}."
    return f"Cannot evaluate the term {piece.text}. {advice}"


def _operand(piece: Piece, name: str, symbol: Symbol, code: TensorVariable) -> _Operand:
    """A column as this piece reads it."""
    if symbol.written is None or piece.code is None:
        found = _read(symbol.levels, code)
        return found._replace(positions=symbol.positions) if isinstance(found, _Levels) else found
    if all(isinstance(level, Real) for level in symbol.written):
        return _read(symbol.written, code)
    if name in piece.equated or piece.declares_levels:
        return _Levels(code, symbol.written, binary=True)
    return code  # In arithmetic, two labels count as 0 and 1.


def _read(levels: tuple[Hashable, ...] | None, code: TensorVariable) -> _Operand:
    if levels is None or levels == tuple(range(len(levels))):
        return code
    numbers = [cast(float, level) for level in levels if isinstance(level, Real)]
    if len(numbers) < len(levels):
        return _Levels(code, levels)
    return sum(pt.eq(code, k) * np.float64(number) for k, number in enumerate(numbers))


def _categorical(
    value: _Operand,
    reference: Hashable = None,
    *,
    ref: Hashable = None,
    levels: Sequence[Hashable] | None = None,
    ordered: bool = False,
) -> _Operand:
    """`C`, with the arguments of R's `relevel` and `factor`. An order changes no fit."""
    if not isinstance(value, _Levels):
        if value.dtype != "bool":
            raise ModelError(
                "C() takes a column. Compute the categories in the table, or use cut()."
            )
        return value
    if levels is not None:
        listed = [*map(fold_spelling, levels)]
        if left_out := [
            x for x in value.levels if x not in levels and fold_spelling(x) not in listed
        ]:
            raise ModelError(f"levels= lacks {listing(left_out)}. List every level that occurs.")
        occurring = [*map(fold_spelling, value.levels)]
        first = next(x for x in levels if x in value.levels or fold_spelling(x) in occurring)
        value = value._replace(reference=value.place(first))
        places = (
            levels.index(x) if x in levels else listed.index(fold_spelling(x)) for x in value.levels
        )
        value = value._replace(positions=tuple(place + 1 for place in places))
    if type(ref) is int:  # To `relevel`, a number is a position.
        order = levels or value.levels
        if not 1 <= ref <= len(order):
            raise ModelError(f"ref={ref} is a position among the levels. Write ref='{ref}'.")
        ref = order[ref - 1]
    reference = ref if reference is None else reference
    if reference is None:
        return value
    return value._replace(reference=value.place(reference), positions=None)


def _cut(x: TensorVariable, breaks: Sequence[float], *, right: bool = True) -> _Levels:
    """Intervals closed on one side, with the two outer ones unbounded."""
    inner = sorted(float(edge) for edge in breaks if np.isfinite(edge))
    beyond, shape = (pt.gt, "({:g}, {:g}]") if right else (pt.ge, "[{:g}, {:g})")
    levels = [shape.format(*ends) for ends in pairwise([-np.inf, *inner, np.inf])]
    return _Levels(sum(beyond(x, np.float64(edge)).astype("float64") for edge in inner), (*levels,))


def _numeric(x: _Operand) -> TensorVariable:
    """A number as it is, and as in R an ordered label as its position."""
    if not isinstance(x, _Levels):
        return x.astype("float64")
    if x.positions is None:
        raise ModelError(
            "its labels have no order. Make the column an ordered categorical (--ordinal), or "
            "list them: as.numeric(factor(x, levels=c('low', 'middle', 'high')))."
        )
    return sum(pt.eq(x.code, k) * np.float64(place) for k, place in enumerate(x.positions))


def _integer(x: _Operand) -> TensorVariable:
    """`x` rounded towards zero."""
    number = _numeric(x)
    if isinstance(x, _Levels) or x.dtype == "bool":
        return number
    return pt.where(x < 0, -pt.floor(-number), pt.floor(number))


def _log(x: TensorVariable, base: float | None = None) -> TensorVariable:
    return pt.log(x) if base is None else pt.log(x) / np.log(float(base))


def _compare(operator: str, left: _Operand, right: TensorVariable | Hashable) -> TensorVariable:
    if operator in ("In", "NotIn"):
        items = [right] if isinstance(right, str | Real) else cast(Iterable, right)
        found = reduce(pt.or_, [_compare("Eq", left, item) for item in items])
        return found if operator == "In" else ~found
    if isinstance(left, _Levels) and operator in ("Eq", "NotEq"):
        left, right = left.code, left.place(right)
    name = {"Eq": "eq", "NotEq": "neq", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}[operator]
    return getattr(pt, name)(*(int(x) if isinstance(x, bool) else x for x in (left, right)))


_ELEMENTWISE = "log1p log2 log10 exp expm1 sqrt square abs sin cos tanh floor minimum maximum"
_LEARNT: dict[str, Callable[..., _Value]] = {
    "center": bases.center,
    "scale": bases.scale,
    "standardize": bases.scale,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "rcs": bases.rcs,
}
_FUNCTIONS: dict[str, Callable[..., _Value] | float] = {
    **{name: getattr(pt, name) for name in [*_ELEMENTWISE.split(), "clip", "where", "power"]},
    "I": lambda value: value,
    "log": _log,
    "offset": lambda value: value.astype("float64"),
    "C": _categorical,
    "cut": _cut,
    "pi": np.pi,
    "inf": np.inf,
    "_number": lambda x: x.astype("float64") if getattr(x, "dtype", None) == "bool" else x,
    "_numeric": _numeric,
    "_integer": _integer,
    "_truth": lambda value: pt.neq(value, 0),
    "_compare": _compare,
    "_all": lambda *tests: reduce(pt.and_, tests),
}
