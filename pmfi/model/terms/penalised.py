"""Terms that are added to a regression and shrunk towards zero, by an amount that the data choose.

`flexible=True` adds them to the treatment and outcome models, and the robust methods to every
model that imputes.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Literal, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmfi.arrays import Array, Columns, thin
from pmfi.data.coding import Column
from pmfi.graph.compile.operations import Interpolate
from pmfi.model.terms import bases
from pmfi.model.terms.bins import CONFOUNDER_BINS, normal_score_line
from pmfi.model.terms.regressors import Regressor, Symbol

# Pairs grow with the square of the columns, so only the most predictive ones are paired.
PAIRED_COLUMNS = 16  # Design columns, with `flexible=True`: 120 pairs.
_LEADING = 5  # Columns that shape an imputation model beyond its stated terms.
_RANKING_ROWS = 20_000  # They give a correlation to under 0.01.
_NO_VARIATION = 1e-12  # Keeps a constant line at zero, in place of 0 / 0.


class Part(NamedTuple):
    """One factor of a term: a column as it is, its normal score, or the bends of its spline."""

    kind: Literal["linear", "rank", "spline"]
    column: str


class PenalisedTerms(NamedTuple):
    """Terms that share one amount of shrinkage, in one of the family's linear predictors.

    A family with a predictor for each level or cause has them in every one.
    """

    name: str
    terms: tuple[tuple[Part, ...], ...]
    predictor: int = 0


def choose_flexible_terms(
    confounders: Sequence[Column], paired: Sequence[str], treatment: str | None
) -> tuple[PenalisedTerms, ...]:
    """Splines and pairwise interactions; with `treatment`, also how they differ between arms."""
    splines = [(Part("spline", item.name),) for item in confounders if item.levels is None]
    pairs = tuple(combinations([Part("linear", name) for name in paired], 2))
    groups = [PenalisedTerms(f"spline({term[0].column})", (term,)) for term in splines]
    groups.append(PenalisedTerms("interactions", pairs))
    if treatment is not None:
        arm = Part("linear", treatment)
        for name, terms in (("splines by arm", splines), ("interactions by arm", pairs)):
            groups.append(PenalisedTerms(name, tuple((arm, *term) for term in terms)))
    return tuple(group for group in groups if group.terms)


def choose_wide_terms(
    response: Column,
    parents: Sequence[Column],
    treatment: str | None,
    tilted: bool,
    ranked: Columns,
) -> tuple[PenalisedTerms, ...]:
    """What an imputation model gains. A `tilted` one also has predictors of spread and of value.

    `ranked` is as in `most_predictive`.
    """
    simple = [item for item in parents if len(item.levels or ()) <= 2 and item.name != treatment]
    leading = most_predictive(simple, [response], _LEADING, ranked)
    numeric = [item.name for item in simple if item.name in leading and item.levels is None]
    ranks = [Part("rank" if name in numeric else "linear", name) for name in leading]
    curves = [(Part("rank", name),) * power for power in (1, 2) for name in numeric]
    shapes = [*((part,) for part in ranks if part.kind == "linear"), *curves]
    plain = [(Part("linear", name),) for name in leading]
    arm = [] if treatment is None else [Part("linear", treatment)]
    found: list[tuple[str, Sequence[tuple[Part, ...]], int]] = [
        ("curves", curves, 0),
        ("interactions", list(combinations(ranks, 2)), 0),
        ("shapes by arm", [(part, *term) for part in arm for term in shapes], 0),
    ]
    if tilted:
        found += [
            ("spread", shapes, 1),
            ("spread by arm", [(part,) for part in arm], 1),
            ("shapes of spread by arm", [(part, item) for part in arm for item in ranks], 1),
            ("value", [*plain, *((part, *term) for part in arm for term in [(), *plain])], 2),
        ]
    return tuple(PenalisedTerms(name, tuple(terms), place) for name, terms, place in found if terms)


def most_predictive(
    columns: Sequence[Column], responses: Sequence[Column], room: int, ranked: Columns
) -> list[str]:
    """The columns most correlated with a response, in their order, up to `room` design columns.

    It keeps the columns' scores in `ranked`, for further calls on the same table.
    """
    widths = {item.name: max(len(item.levels or ()) - 1, 1) for item in columns}
    if sum(widths.values()) <= room:
        return list(widths)
    ranked |= {x.name: _rank(x) for x in (*responses, *columns) if x.name not in ranked}
    strength = {
        item.name: max(np.square(ranked[item.name] @ ranked[x.name].T).sum() for x in responses)
        for item in columns
    }
    kept = set()
    for name in sorted(strength, key=lambda name: -strength[name] / widths[name]):
        if widths[name] <= room:
            kept.add(name)
            room -= widths[name]
    return [name for name in widths if name in kept]


def _rank(column: Column) -> Array:
    """Standardised normal scores or indicators of levels, which are zero where it is missing."""
    values = thin(column.plausible, _RANKING_ROWS)
    seen = ~np.isnan(values)
    if column.levels is None:
        lines: Array = np.interp(values, *normal_score_line(column.observed))[None]
    else:
        lines = values == np.arange(len(column.levels))[:, None]
    lines = np.where(seen, lines, 0.0)
    lines = (lines - lines.sum(axis=1, keepdims=True) / max(int(seen.sum()), 1)) * seen
    squares = np.square(lines).sum(axis=1, keepdims=True).clip(_NO_VARIATION)
    return lines / np.sqrt(squares * len(lines))


class Parts:
    """The design columns of shrunk terms, as expressions in one graph."""

    def __init__(self, symbols: Mapping[str, Symbol], learn: bases.Learn) -> None:
        self.symbols, self.learn = symbols, learn
        self._known: dict[Part, list[tuple[str, TensorVariable]]] = {}
        self._products: dict[tuple[TensorVariable, ...], TensorVariable] = {}

    def regressors(
        self, group: PenalisedTerms, codes: Mapping[str, TensorVariable]
    ) -> list[Regressor]:
        """The design of a group."""
        found = []
        for term in group.terms:
            for part in term:
                if part not in self._known:
                    self._known[part] = self._expand(part, codes[part.column])
            for combination in product(*(self._known[part] for part in term)):
                labels, factors = zip(*combination, strict=True)
                columns = frozenset(part.column for part in term)
                found.append(Regressor(":".join(labels), self._product(factors), columns))
        return found

    def _product(self, factors: tuple[TensorVariable, ...]) -> TensorVariable:
        """One node for each product, which a term by arm shares with the term itself."""
        if len(factors) > 1 and factors not in self._products:
            self._products[factors] = factors[0] * self._product(factors[1:])
        return self._products.get(factors, factors[0])

    def _expand(self, part: Part, code: TensorVariable) -> list[tuple[str, TensorVariable]]:
        name, symbol = part.column, self.symbols[part.column]
        if part.kind == "spline":
            bends = bases.bends(self.learn, code)
            return [(f"spline({name})[{k}]", item) for k, item in enumerate(bends, 1)]
        if part.kind == "rank":
            line = self.learn([code], normal_score_line, (2, CONFOUNDER_BINS))
            return [(f"normal_score({name})", Interpolate()(code, line))]
        if symbol.levels is None:
            return [(f"scale({name})", bases.scale(self.learn, code))]
        # Every level of several is kept, so that the shrinkage favours no reference level.
        levels = [(1, symbol.levels[1])] if len(symbol.levels) == 2 else enumerate(symbol.levels)
        return [
            (f"center({name}[{level}])", bases.center(self.learn, pt.eq(code, k).astype("float64")))
            for k, level in levels
        ]
