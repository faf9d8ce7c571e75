"""The subgroups that `by=` names, and reasons to doubt their effects."""

from collections.abc import Collection, Hashable, Iterator

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.diagnostics.sparsity import thin_arms
from pmfi.errors import OptionError, suggest
from pmfi.imputation.completed import Completed

_MOST_GROUPS = 20  # A number with more distinct values is a measurement, not a label.


def subgroups(completed: Completed, by: str) -> dict[Hashable, float]:
    """Each subgroup's label, with its coded value."""
    if by not in completed.confounders:
        raise OptionError(
            f"by= takes a confounder of the model, and {by!r} is not one. Add it to the model, "
            f"interacted with the treatment. {suggest(by, completed.confounders)}"
        )
    column = completed.table[by]
    codes = np.unique(column.observed)
    if column.levels is None and (
        len(codes) > _MOST_GROUPS
        or not np.isin(completed.support.values.get(by, codes), codes).all()
    ):
        raise OptionError(
            f"{by!r} is continuous or a count, so it has no subgroups. Give it the family "
            "'categorical', or write the subgroup's effect for fit.solve."
        )
    return dict(zip(np.asarray(column.decode(codes)).tolist(), codes.tolist(), strict=True))


def require_no_blanks(completed: Completed, by: str) -> None:
    """For the indicator method, whose blanks would else count in the subgroup that fills them."""
    if blanks := np.count_nonzero(completed.table[by].unknown & completed.used):
        raise OptionError(
            f"{by!r} is blank in {blanks:,} rows, which the indicator method puts in none of its "
            "subgroups. Fill them with a level such as 'blank', and fit again. That is the same "
            "analysis, with a subgroup for them."
        )


def subgroup_df(completed: Completed, by: str, sampling: Sampling) -> Array | None:
    """Each subgroup's degrees of freedom in a design. A row that lacks `by` counts in them all."""
    if sampling.cluster is None:
        return None
    values = completed.table[by].values
    members = ((values == x) | np.isnan(values) for x in subgroups(completed, by).values())
    return np.array([sampling.degrees_of_freedom_among(rows & completed.used) for rows in members])


def subgroup_warnings(
    completed: Completed, by: str, modifiers: Collection[str] | None, sampling: Sampling
) -> Iterator[str]:
    """`modifiers` are the columns that the outcome model interacts with the treatment, if known."""
    if modifiers is not None and by not in modifiers:
        yield (
            f"The outcome model does not interact the treatment with {by!r}, so it pulls the "
            "subgroups' effects together, the regression estimator's most. Add that term."
        )
    for label, code in subgroups(completed, by).items():
        inside = completed.used & (completed.table[by].values == code)
        where = f"the subgroup {label!r} of {by!r}"
        yield from thin_arms(completed, inside, sampling, where, "Merge it with another.")
