"""Warnings about combinations of values that a model needs and the table lacks."""

from collections.abc import Collection

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.table import Table
from pmfi.data.treatment import Treatment
from pmfi.graph.joint import Joint

_FEW = 5  # The customary least count of a cell. Fewer rows show no pattern.
# So few rows cannot anchor a level's coefficients against thousands of gaps. Levels that together
# have no more than this share of the values can be left out of the imputations at little cost.
_RARE_ROWS, _RARE_SHARE = 20, 0.02


def rare_levels(column: Column) -> tuple[float, ...]:
    """The codes of a mostly missing column's levels that are too rare to impute.

    The likelihood would use such a level as a hidden class for the rows that the other models fit
    worst, and then has many maxima.
    """
    if len(column.levels or ()) < 3 or column.missing.mean() <= 0.5:
        return ()
    counts = np.bincount(column.observed.astype(np.intp), minlength=len(column.levels or ()))
    # Levels with equal counts stay or go together, whatever their labels.
    rarer = np.array([counts[counts <= count].sum() for count in counts])
    rare = (counts < _RARE_ROWS) & (rarer <= _RARE_SHARE * counts.sum())
    return (*np.flatnonzero(rare).astype(float).tolist(),) if counts[rare].any() else ()


def one_armed(table: Table, treatment: str, confounders: Collection[str]) -> dict[str, list[str]]:
    """Warnings, by confounder, of values that occur in one arm only."""
    found = {}
    for column in (table[name] for name in table.columns if name in confounders):
        by_level = column.levels is not None or column.has_two_values()
        check = _absent_levels if by_level else _fixed_in_an_arm
        if messages := check(column, Treatment.of(table[treatment]), table[treatment].values):
            found[column.name] = messages
    return found


def _absent_levels(column: Column, arms: Treatment, arm: Array) -> list[str]:
    column = column if column.levels else column.as_levels()
    levels, known = column.levels or (), ~(column.missing | np.isnan(arm))
    cells = (len(arms.arms) * column.values[known] + arms.find_arms(arm[known])).astype(int)
    counts = np.bincount(cells, minlength=len(arms.arms) * len(levels)).reshape(len(levels), -1)
    names = [f"in {x!r}" for x in arms.levels] if arms.several else ["a control", "treated"]
    return [
        f"No overlap at level {level!r} of {column.name!r}: none of its {rows.sum()} rows "
        f"is {names[rows.argmin()]}, so their effect is not identified and is "
        "extrapolated. Merge the level with another, or leave these rows out."
        for level, rows in zip(levels, counts, strict=True)
        if rows.any() and not rows.all()
    ]


def _fixed_in_an_arm(column: Column, arms: Treatment, arm: Array) -> list[str]:
    parts = [column.values[rows & ~column.missing] for rows in arms.rows(arm)]
    fixed = [np.ptp(part) == 0 for part in parts if len(part) > _FEW]
    if len(fixed) < len(parts) or all(fixed) or not any(fixed):
        return []
    return [
        f"{column.name!r} has one value among the {arms.members[fixed.index(True)]}, so it "
        "has no overlap or is computed from the treatment. pmfi holds it fixed when it compares "
        "the arms, so the effect is wrong. Write an interaction in the model."
    ]


def never_together(joint: Joint, table: Table) -> list[str]:
    """Warnings of a column and one of its parents that are hardly ever observed in one row."""
    incomplete = [name for name in table.incomplete if name in joint.factors]
    pairs = [(x, y) for x in incomplete for y in incomplete if y in joint.factors[x].parents]
    return [
        f"{name!r} and {other!r} are observed together in {count} rows, so their relation rests "
        "on the model's form and not on data. Leave one out, or find rows that have both."
        for name, other in pairs
        if (count := np.sum(~table[name].unknown & ~table[other].unknown)) < _FEW
    ]
