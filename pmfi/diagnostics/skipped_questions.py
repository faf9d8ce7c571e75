"""Blanks that may not be missing values: a question that was not asked, or an answer of "none"."""

from collections.abc import Sequence

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.table import Table
from pmfi.model.syntax.pieces import quote_name

_MOST_ANSWERS = 10  # A number with more distinct values is no answer that could skip a question.
_SAMPLE = 2000  # Rows that suffice to see that a column has more.
# That all of a level's rows are blank by chance. A wide table has thousands of such pairs.
_CHANCE = 1e-8
_EXPLAINED = 0.5  # Of a column's blanks. One that is often blank anyway has some other cause.


def skipped_questions(table: Table, confounders: Sequence[str]) -> list[str]:
    """A warning for each confounder that is blank wherever another has some value."""
    incomplete = [x for x in table.incomplete if x in confounders and table[x].unknown.any()]
    gates = {name: item for name in confounders if incomplete and (item := _answers(table[name]))}
    messages = []
    for name in incomplete:
        blank, found = table[name].unknown, []
        for other, (values, codes) in gates.items():
            # The first two cells count the rows in which the other column is missing.
            cells = np.bincount(2 * (codes + 1) + blank, minlength=2 * len(values) + 2)
            rows, blanks = cells[2::2] + cells[3::2], cells[3::2]
            always = (rows == blanks) & (rows > 0)
            count, rest = int(rows[always].sum()), rows[~always].sum()
            if other == name or count <= _EXPLAINED * blanks.sum():
                continue
            if ((blanks[~always].sum() + 1) / (rest + 1)) ** count < _CHANCE:
                levels = np.asarray(table[other].decode(values[always])).tolist()
                found.append((count, other, levels))
        if found:
            count, other, levels = max(found, key=lambda item: item[0])
            shown = [f"{x:g}" if isinstance(x, float) else repr(x) for x in levels]
            where = " or ".join(shown)
            test = f"== {where}" if len(shown) == 1 else f"in [{', '.join(shown)}]"
            messages.append(
                f"{name!r} is blank in all {count:,} rows where {other!r} is {where}, and is "
                "imputed there from the other rows. If the question was not asked because its "
                f"answer follows, that is wrong: state the answer, as in skipped={{{name!r}: "
                f'"0 if {quote_name(other)} {test}"}} (--skipped).'
            )
    return messages


def _answers(column: Column) -> tuple[Array, Array] | None:
    """A column's few distinct values, and each row's place among them or -1."""
    if column.bounds is not None:
        return None
    if column.levels is None and len(np.unique(column.values[:_SAMPLE])) > _MOST_ANSWERS + 1:
        return None
    values = np.unique(column.observed)
    if column.levels is None and len(values) > _MOST_ANSWERS:
        return None
    return values, np.where(column.missing, -1, np.searchsorted(values, column.values))


def blank_as_none(table: Table, confounders: Sequence[str]) -> list[str]:
    """A note for each confounder of labels that is mostly blank."""
    return [
        f'{name!r} is mostly blank. If a blank means "none", fill it with a level of that name: '
        "imputing it gives those rows one of the other levels."
        for name in table.incomplete
        if name in confounders
        and table[name].levels is not None
        and not table[name].has_number_levels
        and table[name].missing.mean() > 0.5
    ]
