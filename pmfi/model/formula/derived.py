"""Confounders that others determine, such as a total or a ratio.

Such a column has no density given its parts, so it is computed from them and not modelled.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmfi.arrays import Array, Columns, count_rows, take_rows
from pmfi.data.coding import Column
from pmfi.errors import ModelError, listing
from pmfi.model.formula.relations import NEARLY, Relation, find_relations, tolerance
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.pieces import Piece, parse_call
from pmfi.model.terms.regressors import Summand, Symbol, make_evaluator

_NEWTON_STEPS = 30  # A round cap. A sum needs one step, and a ratio a handful.
_SOLVED = 1e-9  # Of a column's spread: the step for a slope is its root, and a solution this close.
_SPARE_ROWS = 10  # Beyond a formula's terms. In fewer rows, it could fit exactly by chance.


@dataclass(frozen=True)
class Derived:
    """A column as it was recorded, and as a sum of others. `unused` rows had it without those."""

    column: Column
    parts: tuple[Summand, ...]
    symbols: Mapping[str, Symbol]
    unused: int = 0

    @property
    def sources(self) -> list[str]:
        """The columns that it is computed from."""
        return Symbol(derived=self.parts).sources

    @cached_property
    def _pieces(self) -> dict[Piece, Callable[[Columns], Array]]:
        pieces = (part.source for part in self.parts if isinstance(part.source, Piece))
        return {piece: make_evaluator(piece, self.symbols) for piece in pieces}

    def __getstate__(self) -> dict[str, object]:
        return {name: item for name, item in vars(self).items() if name != "_pieces"}

    def exactly(self, columns: Columns) -> Array:
        """The sum, which is NaN where a source is missing."""
        total = np.zeros(count_rows(columns))
        for coefficient, source, level in self.parts:
            if isinstance(source, Piece):
                part = self._pieces[source](columns)
            else:
                part = np.ones(1) if source is None else columns[source]
            total += coefficient * (part if level is None else (part == level) + 0 * part)
        return total

    def compute(self, columns: Columns) -> Array:
        """Its coded values."""
        total = self.exactly(columns)
        return total if self.column.levels is None else np.floor(total + 0.5)

    @property
    def note(self) -> str:
        """What the fit says of it."""
        reason = f"a function of {listing(self.sources)}" if self.sources else "constant"
        return f"{self.column.name!r} is {reason}, so it is computed and not imputed."

    @property
    def warning(self) -> str | None:
        """What the fit says if recorded values go unused."""
        if not self.unused:
            return None
        return (
            f"{self.column.name!r} is recorded in {self.unused:,} rows that lack several of "
            f"{listing(self.sources)}. There it is computed from their imputed values, and its "
            "recorded value is not used. To use it, leave those parts out of the model."
        )


def with_derived(columns: Columns, derived: Sequence[Derived]) -> Columns:
    """Coded rows with the columns that are computed from them."""
    columns = dict(columns)
    for item in derived:
        columns[item.column.name] = item.compute(columns)
    return columns


def computable(derived: Sequence[Derived], columns: Collection[str]) -> list[Derived]:
    """The derived columns that need no others than these."""
    found, known = [], {*columns}
    for item in derived:
        if {*item.sources} <= known:
            found.append(item)
            known.add(item.column.name)
    return found


def separate_derived(
    columns: dict[str, Column],
    confounders: Sequence[str],
    symbols: dict[str, Symbol],
    formulas: Sequence[Equation],
) -> list[Derived]:
    """Move the derived columns out of `columns` and mark their `symbols`. Sources come first.

    A part that the rest of its row determines is filled in.
    """
    found, stated = [], {equation.response: equation for equation in formulas}
    gates = {x for item in symbols.values() if item.skip for x in item.skip.condition.columns}
    plain = [x for x in confounders if not (symbols[x].skip or x in gates or columns[x].bounds)]
    for name, equation in (*stated.items(), *dict.fromkeys(reversed(confounders)).items()):
        item, others = None, [other for other in plain if other in columns and other != name]
        if name not in plain or name not in columns:
            continue
        if equation is not None:
            item = _derive_from_formula(equation, columns, symbols)
        elif columns[name].missing.any():
            item = _derive_from_relation(name, others, columns, symbols, stated)
        if item is not None:
            values = {key: column.values for key, column in columns.items()}
            recorded = ~columns.pop(item.column.name).missing
            symbols[item.column.name] = replace(symbols[item.column.name], derived=item.parts)
            unused = recorded & np.isnan(item.exactly(values))
            found.append(replace(item, unused=int(unused.sum())))
    ordered: list[Derived] = []
    while found:
        waiting = {item.column.name for item in found}
        ordered += [item for item in found if waiting.isdisjoint(item.sources)]
        found = [item for item in found if not waiting.isdisjoint(item.sources)]
    return ordered


def _derive_from_formula(
    equation: Equation, columns: dict[str, Column], symbols: Mapping[str, Symbol]
) -> Derived | None:
    """A formula's column, if the formula leaves nothing but rounding to explain."""
    column, names = columns[equation.response], equation.columns
    if column.levels is not None or not {*names} <= columns.keys():
        return None
    if not any(columns[name].missing.any() for name in (column.name, *names)):
        return None
    texts = [
        " * ".join(f"({piece.spelling})" for piece in term)
        for term in equation.with_free_offsets().terms
    ]
    values = {name: columns[name].values for name in (column.name, *names)}
    try:
        pieces = [parse_call(f"I({text.replace('offset(', 'I(')})") for text in texts]
        lines = np.array([column.values, *(make_evaluator(x, symbols)(values) for x in pieces)])
    except ModelError:
        return None  # Splines and categories are for regressions.
    target, *terms = lines[:, np.isfinite(lines).all(axis=0)]
    if not terms or len(target) < len(terms) + _SPARE_ROWS:
        return None
    design = np.array([np.ones(len(target)), *terms])
    scales = np.abs(design).max(axis=1).clip(1e-300)
    slopes = np.linalg.lstsq((design / scales[:, None]).T, target)[0] / scales
    if np.var(target - slopes @ design) > NEARLY * np.var(target):
        return None
    parts = tuple(map(Summand, slopes.tolist(), [None, *pieces]))
    as_written = Derived(column, tuple(Summand(1.0, piece) for piece in pieces), dict(symbols))
    item = as_written if _holds(as_written, columns) else replace(as_written, parts=parts)
    _fill_single_gaps(item, columns)
    return replace(item, column=columns[column.name])


def _derive_from_relation(
    name: str,
    others: Sequence[str],
    columns: dict[str, Column],
    symbols: Mapping[str, Symbol],
    stated: Collection[str],
) -> Derived | None:
    """The derived column of a relation that has `name` in it, which may be another member."""
    seen = columns[name].observed
    if np.ptp(seen) == 0:
        return Derived(columns[name], (Summand(float(seen[0])),), {})
    for relation in find_relations(name, others, columns):
        listed = [other for other in columns if other in relation.members]
        # Rounding is in the column that was computed, so only that one may show the relation.
        holding = {}
        for member in listed:
            for way in _ways(relation, member, columns, symbols):
                if _holds(way, columns):
                    holding[member] = way
                    break
        if not holding:
            continue
        # Among equals, such as two copies, the later one goes.
        gaps = {member: columns[member].missing.sum() for member in listed}
        first = max(reversed(holding), key=lambda x: (_is_total(holding[x]), gaps[x]))
        _fill_single_gaps(holding[first], columns)
        if not any(columns[member].missing.any() for member in listed):
            return None
        solvable = [member for member in listed if (member, None) in relation.weights]
        # A column that is missing wherever any other is can go without any loss.
        chosen = max(
            reversed(solvable),
            key=lambda x: (columns[x].missing.sum(), x not in stated, x == first),
        )
        item = holding.get(chosen) or [*_ways(relation, chosen, columns, symbols)][-1]
        return replace(item, column=columns[chosen])
    return None


def _ways(
    relation: Relation, name: str, columns: Mapping[str, Column], symbols: Mapping[str, Symbol]
) -> Iterator[Derived]:
    return (Derived(columns[name], parts, dict(symbols)) for parts in relation.ways(name))


def _is_total(item: Derived) -> bool:
    terms = [part for part in item.parts if isinstance(part.source, str)]
    return len(terms) > 1 and all(part.coefficient > 0 for part in terms)


def _holds(item: Derived, columns: Mapping[str, Column]) -> bool:
    """Whether each row that has all the columns agrees, but for rounding."""
    values = {name: columns[name].values for name in (item.column.name, *item.sources)}
    errors = item.exactly(values) - item.column.values
    return not (np.abs(errors) > tolerance(item.column)).any()


def _fill_single_gaps(item: Derived, columns: dict[str, Column]) -> None:
    """Fill each gap that is the only one of its row among a derived column and its sources."""
    own = item.column.name
    values = {name: columns[name].values for name in (own, *item.sources)}
    alone = np.isnan(np.array([*values.values()])).sum(axis=0) == 1
    for name in values:
        rows = np.flatnonzero(alone & np.isnan(values[name]))
        if len(rows) and columns[name].bounds is None:
            some, filled = take_rows(values, rows), values[name].copy()
            filled[rows] = (
                item.compute(some) if name == own else _solve_for_source(item, columns[name], some)
            )
            columns[name] = replace(columns[name], values=filled)


@np.errstate(all="ignore")
def _solve_for_source(item: Derived, part: Column, rows: Columns) -> Array:
    """A source's values in rows that have all else, or NaN where no single one fits."""
    target, slack = rows[item.column.name], tolerance(item.column)

    def error(values: Array | float) -> Array:
        return item.exactly(rows | {part.name: values + 0 * target}) - target

    if part.levels is not None:
        fits = np.array([np.abs(error(code)) <= slack for code in range(len(part.levels))])
        return np.where(fits.sum(axis=0) == 1, fits.argmax(axis=0), np.nan)
    seen, found = part.observed, []
    step = np.sqrt(_SOLVED) * seen.std()
    # A square has two roots, which starts on either side would not agree on.
    for start in np.quantile(seen, [0.1, 0.9]):
        values = np.full(len(target), start)
        for _ in range(_NEWTON_STEPS):
            move = error(values) * step / (error(values + step) - error(values))
            values -= move.clip(-seen.std(), seen.std())
        found.append(values)
    single = (np.abs(found[0] - found[1]) < step) & (np.abs(error(found[0])) <= slack)
    whole = not (seen % 1).any() and np.abs(error(np.round(found[0]))) <= slack
    return np.where(single, np.where(whole, np.round(found[0]), found[0]), np.nan)
