"""Delete values as a table lacks them: in its patterns, and with the dependence that it shows.

The incomplete columns are taken in turn. Rows that agree in which earlier ones they lack form a
branch, and within it

    logit P(the column is lacking) = the branch's intercept + slopes × what is seen so far.

What is seen so far is the complete columns, and the earlier ones that the row keeps. No chance
depends on a deleted value, so the values are missing at random (Robins and Gill, 1997). Each
intercept gives its branch the table's own share of gaps, so only the table's patterns occur.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pmfi.arrays import Array, Columns, count_rows, take_rows, thinning
from pmfi.data.table import Table
from pmfi.imputation.predictors import Coding
from pmfi.imputation.response import fit_logistic

_FITTED_ROWS = 50_000  # They give a log odds ratio to about 0.01.
_FEWEST_ROWS = 20  # In a smaller branch, the intercept would take up what the slopes should show.
_WEAK = 1 / 2.5**2  # The customary weak prior of a logistic slope, as a precision.
_WIDEST_LOGIT, _HALVINGS = 40.0, 30  # A bisection then finds an intercept to seven decimals.


class _Turn(NamedTuple):
    """One column's deletion, with each branch's share and its `children` by (branch, lacks)."""

    column: str
    predictors: list[str]
    slopes: Array
    shares: Array
    children: Array


@dataclass(frozen=True)
class Deletion:
    """How a table's gaps arise. The `roles` are its treatment, its outcome and any time."""

    coding: Coding
    roles: Sequence[str]
    turns: Sequence[_Turn]

    @classmethod
    def of(cls, table: Table, roles: Sequence[str]) -> "Deletion":
        """That of a table. A value that is known by its bounds is no gap."""
        gaps = {name: x.unknown for name, x in table.columns.items() if x.unknown.any()}
        finite = {name: x for name, x in table.columns.items() if not np.isinf(x.values).any()}
        found = cls(Coding(Table(finite, table.index)), roles, turns := list[_Turn]())
        some = thinning(len(table), _FITTED_ROWS)
        columns = take_rows({name: x.plausible for name, x in finite.items()}, some)
        seen = [name for name in finite if name not in gaps]
        branches = np.zeros(len(table), np.intp)
        # The outcome comes early, so that the confounders' gaps may depend on it where it is seen.
        for name in sorted(gaps, key=lambda name: (name not in roles, gaps[name].sum())):
            shares = np.bincount(branches, gaps[name]) / np.bincount(branches)
            slopes = found._fit_slopes(columns, seen, branches[some], gaps[name][some])
            pairs, branches = np.unique(2 * branches + gaps[name], return_inverse=True)
            children = np.zeros(2 * len(shares), dtype=np.intp)
            children[pairs] = np.arange(len(pairs))
            turns.append(_Turn(name, seen, slopes, shares, children.reshape(-1, 2)))
            seen = [*seen, name] if name in finite else seen
        return found

    def _design(self, columns: Columns, names: Sequence[str]) -> tuple[Array, Array]:
        """The predictors, indexed (line, row) and zero in a gap, and which are of the roles."""

        def code(name: str, curved: bool = False) -> Array:
            values = columns[name]
            lines = (self.coding.bends if curved else self.coding.rank)(name, values)
            return np.where(np.isnan(values), 0.0, lines)

        roles = [name for name in names if name in self.roles]
        first = [code(name) for name in roles]
        first += [line * other for one, other in combinations(first, 2) for line in one]
        first += [code(name, curved=True)[-1:] for name in roles if name in self.coding.curves]
        others = [code(name) for name in names if name not in roles]
        design = np.vstack([np.zeros((0, count_rows(columns))), *first, *others])
        return design, np.arange(len(design)) < sum(map(len, first))

    def _fit_slopes(
        self, columns: Columns, names: Sequence[str], branches: Array, lacking: Array
    ) -> Array:
        design, is_of_roles = self._design(columns, names)
        sizes, lacks = np.bincount(branches), np.bincount(branches, lacking)
        mixed = np.flatnonzero((sizes >= _FEWEST_ROWS) & (lacks > 0) & (lacks < sizes))
        if not len(mixed):
            return np.zeros(len(design))
        rows = np.isin(branches, mixed)
        intercepts = 1.0 * (branches[rows] == mixed[:, None])
        # As in robust FI's odds, the confounders together may move the log odds by about one.
        ridge = np.r_[np.zeros(len(mixed)), np.where(is_of_roles, _WEAK, np.sum(~is_of_roles))]
        start = np.zeros(len(ridge))
        start[: len(mixed)] = np.log(lacks[mixed] / (sizes - lacks)[mixed])
        lines = np.vstack([intercepts, design[:, rows]])
        return fit_logistic(lines, lacking[rows], ridge, start)[len(mixed) :]

    def draw(self, columns: Columns, rng: np.random.Generator) -> Mapping[str, Array]:
        """For each incomplete column, the rows of a complete sample that lose it."""
        columns, found = dict(columns), {}
        branches = np.zeros(count_rows(columns), dtype=np.intp)
        for turn in self.turns:
            logits = turn.slopes @ self._design(columns, turn.predictors)[0]
            lost = rng.random(len(branches)) < _calibrate(logits, branches, turn.shares)
            branches = turn.children[branches, lost.astype(np.intp)]
            found[turn.column] = lost
            columns[turn.column] = np.where(lost, np.nan, columns[turn.column])
        return found


def _calibrate(logits: Array, branches: Array, shares: Array) -> Array:
    """Each row's chance, with the intercepts that give each branch its share on average."""
    wanted = shares * np.bincount(branches, minlength=len(shares))
    intercepts, step = np.zeros(len(shares)), _WIDEST_LOGIT
    for _ in range(_HALVINGS):
        expected = np.bincount(branches, expit(logits + intercepts[branches]), len(shares))
        step /= 2
        intercepts += np.where(expected < wanted, step, -step)
    is_certain = (shares == 0) | (shares == 1)
    return np.where(is_certain[branches], shares[branches], expit(logits + intercepts[branches]))
