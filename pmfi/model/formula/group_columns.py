"""The columns of a table with random effects: the groups, their means and their own properties."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.coding import Column, first_rows
from pmfi.errors import DataError, ModelError, listing
from pmfi.graph.random_effects import FEWEST_GROUPS
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.pieces import Piece, quote_name
from pmfi.model.syntax.random_terms import mean_name

_BY_CHANCE = 1e-4  # A column that is constant in each group with this chance or more may be so.
_SAME = 1e-9  # Of a column's range: two values this close differ only by rounding.
# The share of a column's variance that lies between groups. At a half, imputing two values in five
# row by row moves the effect by half a standard error.
_MUCH_BETWEEN = 0.4
_NEARLY_ALL = 0.9  # Of the groups, which leaves room for a few slips in entering the data.


def require_sound_groups(
    groups: Sequence[str], means: Sequence[str], modelled: Sequence[str], outcomes: Sequence[str]
) -> None:
    """Raise unless there is one column of `groups`, and the `means` in it are of predictors."""
    if len(groups) > 1:
        raise ModelError(
            f"The random effects are by {listing(groups)}, and pmfi integrates those of "
            "one column. Keep one and write the other as C(), or state the model in PyMC and "
            "use method='mi'."
        )
    if {*groups} & {*modelled}:
        raise ModelError(f"{groups[0]!r} names the groups, so it cannot be modelled too.")
    for name in means:
        if not groups or name in outcomes:
            raise ModelError(
                f"group_mean({name}) needs a random effect, such as (1 | clinic), to name the "
                "groups, and takes the treatment or a confounder."
            )


def code_groups(column: Column, index: pd.Index) -> Column:
    """The groups' column, coded by level."""
    coded, group = column.as_levels(), column.name
    if coded.missing.any():
        raise DataError(
            f"The group {group!r} is missing in {first_rows(index, coded.missing)}. Every row "
            "needs its group: fill these in, or leave the rows out."
        )
    if not FEWEST_GROUPS <= (count := len(coded.levels or ())) < len(index):
        raise DataError(
            f"{group!r} has {count:,} groups in {len(index):,} rows. A random effect needs at "
            f"least {FEWEST_GROUPS}, some with several rows. With fewer, write "
            f"C({quote_name(group)})."
        )
    return coded


def _mean_by_group(values: Array, groups: Column) -> Array:
    """Each row's group's mean of the values that are there, or else the mean of them all."""
    codes = groups.values.astype(np.intp)
    sums, sizes = (np.bincount(codes, x) for x in (np.nan_to_num(values), ~np.isnan(values)))
    return np.where(sizes > 0, sums / sizes.clip(1), np.nanmean(values))[codes]


def group_means(column: Column, groups: Column) -> dict[str, Array]:
    """A column's mean in each row's group, or the share of each of several levels but the first.

    The keys say what is averaged.
    """
    if len(column.levels or ()) > 2:
        return {
            f"{column.name} = {level}": _mean_by_group(
                np.where(column.missing, np.nan, column.values == code), groups
            )
            for code, level in enumerate(column.levels or ())
            if code
        }
    values = column.plausible if column.has_two_values() else column.as_numbers().plausible
    return {column.name: _mean_by_group(values, groups)}


def with_shares(equation: Equation, averaged: Mapping[str, Collection[str]]) -> Equation:
    """The equation with each `group_mean(x)` replaced by those of what is `averaged` for x."""
    parts = {mean_name(x): names for x, names in averaged.items() if list(names) != [x]}
    others = replace(equation, terms=()).pieces
    for piece in (item for item in equation.pieces if item.code or item in others):
        if several := parts.keys() & piece.columns:
            raise ModelError(
                f"{listing(several)} is a share for each level, so {piece.text} has no one value. "
                "Write it as a plain term."
            )

    def choices(piece: Piece) -> list[Piece]:
        return [Piece.of(mean_name(name)) for name in parts.get(piece.columns[0], ())] or [piece]

    terms = tuple(item for term in equation.terms for item in product(*map(choices, term)))
    means = tuple(name for source in equation.means for name in averaged[source])
    return replace(equation, terms=terms, means=means)


def _is_constant_within(column: Column, groups: Column) -> bool:
    """Whether each group's values agree, and more than they would by chance."""
    seen = ~column.missing
    values, codes = column.values[seen], groups.values[seen].astype(np.intp)
    means = _mean_by_group(column.values, groups)[seen]
    if column.bounds is not None or np.abs(values - means).max() > _SAME * np.ptp(values):
        return False
    shares = np.unique(values, return_counts=True)[1] / len(values)
    sizes, counts = np.unique(np.bincount(codes), return_counts=True)
    # The chance that k rows agree is Σ p^k, over the values' shares p.
    chances = np.array([np.sum(shares**size) if size else 1.0 for size in sizes])
    return bool(np.prod(chances**counts) < _BY_CHANCE)


class GroupProperties(NamedTuple):
    """The properties of the groups, with their gaps filled from their groups' other rows.

    `counts` are those gaps. `refusal` says why what remains cannot be imputed, if any does.
    `warnings` are for a method that imputes the other columns.
    """

    columns: Mapping[str, Column] = {}
    counts: Mapping[str, int] = {}
    group: str = ""
    refusal: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        """What a fit says of them."""
        return [
            f"{name!r} has one value in each group of {self.group!r}, so {count:,} blanks are "
            "filled from their groups' other rows."
            for name, count in self.counts.items()
        ]

    def require_imputable(self) -> None:
        """Raise if some group has no value of such a column."""
        if self.refusal:
            raise DataError(self.refusal)


def fill_from_groups(columns: Iterable[Column], groups: Column) -> GroupProperties:
    """Fill those of the columns that have one value in each group.

    Imputed row by row, such a column would vary within a group, where it explains nothing. The
    group's random effect would then take its place, and leave its confounding in the effect.
    """
    codes, filled, counts, refusal = groups.values.astype(np.intp), {}, {}, ""
    for column in columns:
        if not column.missing.any() or not _is_constant_within(column, groups):
            continue
        name, each = column.name, np.full(len(groups.levels or ()), np.nan)
        each[codes[~column.missing]] = column.values[~column.missing]
        filled[name] = replace(column, values=np.where(column.missing, each[codes], column.values))
        if count := int(column.missing.sum() - filled[name].missing.sum()):
            counts[name] = count
        if (blank := np.isnan(each)).any():
            labels = [groups.levels[code] for code in np.flatnonzero(blank) if groups.levels]
            refusal = (
                f"{name!r} has one value in each group of {groups.name!r}, and {blank.sum():,} "
                f"groups have none: {listing(labels)}. With a random effect, imputing it would "
                "bias the effect. Fill it in, or leave out the random effects and pass "
                f"design=pmfi.Design(cluster={groups.name!r}) (--cluster)."
            )
    return GroupProperties(filled, counts, groups.name, refusal)


def share_between(column: Column, groups: Column) -> float:
    """The share of a column's variance that lies between groups: one less MS within / MS total.

    Of a column with levels, that is the variance of its indicators.
    """
    seen = ~column.missing
    spare = seen.sum() - len(np.unique(groups.values[seen]))
    lines = [column.values]
    if column.levels is not None:
        lines = [np.where(seen, column.values == k, np.nan) for k in range(len(column.levels))]
    total = sum(np.nanvar(line) for line in lines)
    if spare < FEWEST_GROUPS or not total:
        return 0.0
    within = sum(np.nansum(np.square(line - _mean_by_group(line, groups))) for line in lines)
    return float(1 - within / spare / total)


def _is_seen_once(column: Column, groups: Column) -> bool:
    """Whether nearly each group of several rows that has a value has just one."""
    codes = groups.values.astype(np.intp)
    seen = np.bincount(codes, ~column.missing)
    counts = seen[(seen > 0) & (np.bincount(codes) > 1)]
    return len(counts) >= FEWEST_GROUPS and bool(np.mean(counts == 1) >= _NEARLY_ALL)


def ungrouped_warnings(
    columns: Mapping[str, Column], equations: Iterable[Equation], groups: Column
) -> Iterator[str]:
    """A warning for each column that these equations impute without the random effect it needs."""
    for name in (equation.response for equation in equations if not equation.random):
        if not (column := columns[name]).missing.any():
            continue
        if _is_seen_once(column, groups):
            yield (
                f"{name!r} is recorded in only one row of nearly every group of {groups.name!r}, "
                "and is imputed row by row. If it is a property of the group, that biases the "
                "effect badly: copy it to the group's other rows."
            )
        elif (share := share_between(column, groups)) > _MUCH_BETWEEN:
            yield (
                f"{share:.0%} of the variance of {name!r} lies between the groups of "
                f"{groups.name!r}, and its imputations ignore the groups, which biases the effect. "
                f"Give it a formula with (1 | {quote_name(groups.name)}). If it is a property of "
                "the group, correct the rows that disagree."
            )
