"""Find the exact relations among columns: sums and differences, products and ratios.

A relation may be off by the rounding of one recorded column, as a body mass index is.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pmfi.aliasing import dependent_lines
from pmfi.arrays import Array, thin
from pmfi.data.coding import Column
from pmfi.model.syntax.pieces import Piece, quote_name
from pmfi.model.terms.regressors import Summand

_SCREENED_ROWS = 2000  # A round number. A relation found in these is then checked in every row.
_SPARE_ROWS = 10  # Beyond two for each term. In fewer rows, a relation could hold by chance.
NEARLY = 1e-3  # Of a column's variance. Rounding leaves less, and two measurements more.
_EXACT = 1e-5  # Of a column's range: the rounding of a file that keeps six or seven digits.
_NO_TERM = 1e-7  # A term that moves a column by less than this share of its spread is rounding.
_DIGITS = (1, 2, 3, 4, 6, 12)  # A coefficient gets the fewest with which its relation holds.
_MOST_DECIMALS = 6

# A column, with the code of one of its levels if it has more than two.
Member = tuple[str, int | None]


class Relation(NamedTuple):
    """Σ weight × source = constant, in the logarithms of the sizes if `logged`."""

    weights: dict[Member, float]
    constant: float
    logged: bool

    @property
    def members(self) -> list[str]:
        """The columns that it ties together."""
        return list({name: 0 for name, _ in self.weights})

    def solve_for(self, name: str, digits: int) -> tuple[Summand, ...] | None:
        """A member as a function of the others, with its coefficients rounded."""
        if (own := self.weights.get((name, None))) is None:
            return None
        others = {x: _round(-w / own, digits) for x, w in self.weights.items() if x[0] != name}
        if not self.logged:
            constant = round(_round(self.constant / own, digits), digits - 1)
            terms = tuple(Summand(weight, *source) for source, weight in others.items())
            return (Summand(constant), *terms) if constant else terms
        powers = {source: power for (source, _), power in others.items()}
        code = " * ".join(
            f"_{k} ** {power}" if power % 1 == 0 else f"abs(_{k}) ** {power}"
            for k, power in enumerate(powers.values())
        )
        text = " * ".join(f"{quote_name(source)} ** {power:g}" for source, power in powers.items())
        factor = _round(float(np.exp(self.constant / own)), digits)
        return (Summand(factor, Piece(text, tuple(powers), f"I({code})")),)

    def ways(self, name: str) -> Iterator[tuple[Summand, ...]]:
        """The ways to write a member as a function of the others, the simplest first."""
        return (x for digits in _DIGITS if (x := self.solve_for(name, digits)) is not None)


def _round(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def tolerance(column: Column) -> float:
    """How far a column's recorded values may lie from what it is computed to be."""
    seen = column.values[~column.missing]
    least = _EXACT * np.ptp(seen)
    if column.levels is None:
        for decimals in range(_MOST_DECIMALS):
            if np.allclose(seen, np.round(seen, decimals), rtol=1e-7, atol=0):
                return max(least, 0.5001 * 10.0**-decimals)
    return least


def find_relations(
    name: str, others: Sequence[str], columns: Mapping[str, Column]
) -> Iterator[Relation]:
    """Near relations of a column with `others`, which remain to be checked row by row."""
    rows = np.flatnonzero(~columns[name].missing)
    rows = thin(rows, _SCREENED_ROWS)
    gaps = {other: np.isnan(columns[other].values[rows]) for other in others}
    sources: list[Member] = []
    kept = np.ones(len(rows), dtype=bool)
    # The parts of a derived column are there whenever it is, so they come first.
    for other in sorted(others, key=lambda other: gaps[other].sum()):
        count = len(columns[other].levels or ())
        added = [(other, k) for k in range(1, count)] if count > 2 else [(other, None)]
        if np.sum(kept & ~gaps[other]) >= 2 * (len(sources) + len(added) + 1) + _SPARE_ROWS:
            sources, kept = [*sources, *added], kept & ~gaps[other]
    if not sources:
        return
    sources = [*sources, (name, None)]
    values = np.array([columns[other].values[rows[kept]] for other, _ in sources])
    lines = np.array(
        [x if k is None else x == k for x, (_, k) in zip(values, sources, strict=True)]
    )
    if found := _fit_relation(sources, lines, False):
        yield found
    numeric = np.array([columns[other].levels is None for other, _ in sources])
    numeric &= np.mean(values == 0, axis=1) < 1 / 2
    if numeric[-1] and numeric.sum() > 1:
        usable = values[numeric][:, values[numeric].all(axis=0)]
        if usable.shape[1] >= 2 * len(usable) + _SPARE_ROWS:
            logged = [source for source, flag in zip(sources, numeric, strict=True) if flag]
            if found := _fit_relation(logged, np.log(np.abs(usable)), True):
                yield found


def _fit_relation(sources: list[Member], lines: Array, logged: bool) -> Relation | None:
    """The last line on the fewest of the others that nearly determine it."""
    means, spreads = lines.mean(axis=1), lines.std(axis=1)
    kept = np.flatnonzero(~dependent_lines(lines[:-1], centred=True))
    if not spreads[-1] or not len(kept):
        return None
    scaled = (lines - means[:, None]) / np.where(spreads > 0, spreads, 1.0)[:, None]
    gram = scaled @ scaled.T / scaled.shape[1]
    while True:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        slopes = inverse @ gram[kept, -1]
        left = np.square(scaled[-1] - slopes @ scaled[kept]).mean()
        if left > NEARLY:
            return None
        # A real term explains more than all that is left.
        shares = slopes**2 / np.diag(inverse)
        if shares.min() > max(left, _NO_TERM**2):
            break
        kept = np.delete(kept, np.argmin(shares))
    slopes *= spreads[-1] / spreads[kept]
    weights = {sources[k]: -float(slope) for k, slope in zip(kept, slopes, strict=True)}
    return Relation(weights | {sources[-1]: 1.0}, float(means[-1] - slopes @ means[kept]), logged)
