"""The subgroups that `by=` names, and reasons to doubt their effects."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.design import Sampling
from pmfi.diagnostics.sparsity import thin_arms
from pmfi.effects.regression.matrix import FormulaColumns, ModelMatrix
from pmfi.errors import ModelError, OptionError, listing, suggest
from pmfi.imputation.completed import Completed
from pmfi.model.formula.computed import find_expression
from pmfi.model.formula.derived import Derived, with_derived
from pmfi.model.syntax.equations import Equation
from pmfi.model.syntax.pieces import Piece

_MOST_GROUPS = 20  # A number with more distinct values is a measurement, not a label.
_NORMAL = ("gaussian", "normal")
# Round bounds, beyond which a subgroup's effect can be off by half a standard error.
_SKEWED, _MANY_IMPUTED = 1.0, 0.1
_FEW_CODES = 10  # By convention, a column with no more values is a rating scale or a code.


@dataclass(frozen=True)
class Subgroups:
    """The `codes` of the subgroups by label, which are read from some `columns` of completed rows.

    A condition has a `matrix` with a line for each code. Otherwise they are one column's values.
    """

    text: str
    columns: Sequence[str]
    codes: Mapping[Hashable, float]
    derived: Sequence[Derived]
    matrix: ModelMatrix | None = None

    @np.errstate(all="ignore")
    def __call__(self, columns: Columns) -> Array:
        """Each row's code, or NaN if it lacks a column."""
        if not all(name in columns for name in self.columns):
            columns = with_derived(columns, self.derived)
        read = {name: columns[name] for name in self.columns}
        if self.matrix is None:
            return read[self.text]
        is_lacking = np.isnan(np.array([*read.values()])).any(axis=0)
        return np.where(is_lacking, np.nan, self.matrix(read)[0].argmax(axis=0))


def read_condition(completed: Completed, by: str) -> Piece | None:
    """The condition that `by` states, or None if it names a confounder. Raise if it is neither."""
    piece = find_expression(by, completed.table.columns)
    for name in piece.columns if piece else [by]:
        if name not in completed.confounders:
            raise OptionError(
                f"by= takes a confounder of the model, or a condition on some, and {name!r} is not "
                "one. Add it to the model, interacted with the treatment. "
                f"{suggest(name, completed.confounders)}"
            )
    if piece is None and not _is_discrete(completed, by):
        raise OptionError(
            f"{by!r} is continuous or a count, so it has no subgroups. State a condition, such as "
            f"by='{by} > {np.median(completed.table[by].observed):.3g}', or give it the family "
            "'categorical'."
        )
    for name in (x for x in (piece.equated if piece else ()) if _has_fractions(completed, x)):
        raise OptionError(
            f"{name!r} is imputed as continuous, so {by} would miss its values. Compare it with < "
            "or >, or give it a discrete family, such as 'ordinal'."
        )
    return piece


def _is_discrete(completed: Completed, name: str) -> bool:
    column = completed.table[name]
    is_few = len(np.unique(column.observed)) <= _MOST_GROUPS
    return column.levels is not None or (is_few and not _leaves_its_values(completed, name))


def _leaves_its_values(completed: Completed, name: str) -> bool:
    """Whether a column of numbers is imputed with values that it never has."""
    column, imputed = completed.table[name], completed.support.values.get(name, np.zeros(0))
    return column.levels is None and not np.isin(imputed, column.observed).all()


def _has_fractions(completed: Completed, name: str) -> bool:
    """Whether those are not even whole numbers, as a count's would be."""
    return _leaves_its_values(completed, name) and bool((completed.support.values[name] % 1).any())


def find_subgroups(
    completed: Completed, by: str, piece: Piece | None, coding: FormulaColumns
) -> Subgroups:
    """The subgroups of a confounder, or of the `piece` that `read_condition` gave."""
    if piece is None:
        column = completed.table[by]
        codes = np.unique(column.observed)
        labels = np.asarray(column.decode(codes)).tolist()
        return Subgroups(by, [by], dict(zip(labels, codes.tolist(), strict=True)), coding.derived)
    matrix = ModelMatrix.of(Equation("", ((piece,),), False, by), coding)
    found = Subgroups(by, piece.columns, {}, coding.derived, matrix)
    present = set[float]()
    for block in completed.blocks():
        lines = matrix({name: block.column(name) for name in piece.columns})[0]
        if len(lines) < 2 or not np.isin(lines, (0, 1)).all():
            raise ModelError(f"by= takes a condition, such as 'bmi > 30', or a cut(), not {by}.")
        present.update(np.flatnonzero(lines.any(axis=1)).tolist())
    if len(present) < 2:
        raise OptionError(f"{by} is the same in every row. Check its limits and their units.")
    texts = [label.removeprefix(piece.text)[1:-1] for label in matrix.labels]
    truths: dict[str, Hashable] = {"False": False, "True": True}
    return replace(found, codes={truths.get(x, x): k for k, x in enumerate(texts) if k in present})


def require_no_blanks(completed: Completed, groups: Subgroups) -> None:
    """For the indicator method, whose blanks would else count in the subgroup that fills them."""
    for name in groups.columns:
        if blanks := np.count_nonzero(completed.table[name].unknown & completed.used):
            raise OptionError(
                f"{name!r} is blank in {blanks:,} rows, which the indicator method puts in none of "
                "its subgroups. Fill them with a level such as 'blank', and fit again. That is the "
                "same analysis, with a subgroup for them."
            )


def subgroup_df(completed: Completed, groups: Subgroups, sampling: Sampling) -> Array | None:
    """Each subgroup's degrees of freedom in a design. A row that may be in any counts in all."""
    if sampling.cluster is None:
        return None
    values = groups(completed.table.values)
    members = ((values == code) | np.isnan(values) for code in groups.codes.values())
    return np.array([sampling.degrees_of_freedom_among(rows & completed.used) for rows in members])


def subgroup_warnings(
    completed: Completed, groups: Subgroups, modifiers: Collection[str] | None, sampling: Sampling
) -> Iterator[str]:
    """`modifiers` are the columns that the outcome model interacts with the treatment, if known."""
    if modifiers is not None and (lacking := [x for x in groups.columns if x not in modifiers]):
        yield (
            f"The outcome model does not interact the treatment with {listing(lacking)}, so it "
            "pulls the subgroups' effects together, the regression estimator's most. Add that term."
        )
    for name in groups.columns:
        is_few = len(np.unique(completed.table[name].observed)) <= _FEW_CODES
        if is_few and _has_fractions(completed, name):
            yield (
                f"{name!r} is imputed as continuous and has few values, so {groups.text} splits "
                "its imputed values otherwise than its observed ones. Give it a discrete family, "
                f"such as families={{{name!r}: 'ordinal'}}."
            )
    values = groups({name: column.plausible for name, column in completed.table.columns.items()})
    for label, code in groups.codes.items():
        inside = completed.used & (values == code)
        where = f"the subgroup {label!r} of {groups.text!r}"
        yield from thin_arms(completed, inside, sampling, where, "Merge it with another.")


def shape_warnings(
    completed: Completed, groups: Subgroups, families: Mapping[str, str]
) -> Iterator[str]:
    """A warning if an uncorrected normal model decides which rows of a skewed column are in."""
    for name in groups.columns:
        column, is_normal = completed.table[name], families.get(name, "").casefold() in _NORMAL
        if not is_normal or (share := column.unknown.mean()) < _MANY_IMPUTED:
            continue
        scores = (column.observed - column.observed.mean()) / column.observed.std()
        if abs(skewness := np.mean(scores**3)) > _SKEWED:
            yield (
                f"{name!r} is skewed ({skewness:.1f}) and is imputed as normal in {share:.0%} of "
                f"the rows, so the wrong ones fall within {groups.text}. Use method='robust' "
                "(--method robust), or a family such as 'lognormal'."
            )
