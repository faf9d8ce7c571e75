"""A model for why a value is missing, for analyses that do not assume missing at random."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pmfi.aliasing import dependent_lines
from pmfi.arrays import Array
from pmfi.data.table import Table
from pmfi.errors import ModelError, listing, require_between, suggest
from pmfi.model.syntax.equations import Equation, main_effects

_WEAK = 10.0  # The customary threshold of the F statistic for a weak instrument.
_TESTED_ROWS = 100_000  # A round cap on the cost. Fewer rows err on the side of a warning.


@dataclass(frozen=True)
class Missingness:
    """A logistic model for whether `column` is missing, which may depend on its own value.

    The log odds of being missing are linear in that value and in the model's complete columns,
    treatment and outcome included. Give one of `coefficient` and `independent_of`. Robust FI takes
    the coefficient, and lets the log odds be curved in the other columns.

    Args:
        column: An incomplete column that is numeric or has two levels.
        coefficient: The log odds ratio of being missing for each unit of `column`; for labels or a
            binary outcome, of the second level against the first. Zero is missing at random.
        independent_of: Complete columns on which missingness does not depend, given the others and
            the value itself. The coefficient is then estimated.

    Raises:
        ModelError: Neither `coefficient` nor `independent_of` is given.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> high_values_hide = pmfi.Missingness("x2", coefficient=0.5)
        >>> fit = pmfi.fit(model, data, missingness=high_values_hide, seed=1)
        >>> print(f"{fit.effect()['estimate']:.2f}")
        1.88
    """

    column: str
    coefficient: float | None = None
    independent_of: Sequence[str] = ()

    def __post_init__(self) -> None:
        names = self.independent_of
        object.__setattr__(
            self, "independent_of", (names,) if isinstance(names, str) else (*names,)
        )
        if self.coefficient is not None:
            require_between("coefficient", self.coefficient, -np.inf, np.inf)
        elif not self.independent_of:
            raise ModelError(
                f"The data cannot tell how missingness depends on the unseen values of "
                f"{self.column!r}: any coefficient fits them, apart from the shape of the assumed "
                "distributions. Fix it with coefficient=, or state with independent_of= a column, "
                "such as the outcome, that missingness does not depend on."
            )

    @property
    def indicator(self) -> str:
        """The name of the column that is 1 where the value is missing."""
        return f"missing({self.column})"

    def require_suitable(self, table: Table) -> None:
        """Raise unless the column has missing values that one coefficient can describe."""
        incomplete = table.incomplete
        if self.column not in incomplete:
            raise ModelError(
                f"{self.column!r} is not an incomplete column of the model. "
                + (suggest(self.column, incomplete) if incomplete else "No value is missing.")
            )
        if not table[self.column].unknown.any():
            raise ModelError(
                f"Every missing value of {self.column!r} has a bound, which already says why it is "
                "missing. Leave out the model of missingness."
            )
        if len(table[self.column].levels or ()) > 2:
            raise ModelError(
                f"{self.column!r} has more than two levels, so one coefficient cannot describe how "
                "its missingness depends on it. Merge levels, or model it as a number."
            )

    def equation(self, table: Table, parents: Mapping[str, Collection[str]]) -> Equation:
        """The regression of the indicator, with the column itself as its last term."""
        self.require_suitable(table)
        incomplete = table.incomplete
        complete = [name for name in table.columns if name not in incomplete]
        for name in self.independent_of:
            if name not in complete:
                raise ModelError(
                    f"independent_of takes complete columns of the model, and {name!r} is not "
                    f"one. {suggest(name, complete)}"
                )
        related = {name for name, given in parents.items() if self.column in given}
        related |= {other for name in (*related, self.column) for other in parents[name]}
        if self.coefficient is None and related.isdisjoint(self.independent_of):
            raise ModelError(
                f"The model makes {listing(self.independent_of)} unrelated to {self.column!r}, so "
                "this restriction identifies nothing. Name a related column, or fix coefficient=."
            )
        finite = [name for name in complete if np.isfinite(table[name].values).all()]
        kept = [name for name in finite if name not in self.independent_of]
        return main_effects(self.indicator, [*kept, self.column])

    def weakness(self, table: Table) -> list[str]:
        """A warning if the columns of `independent_of` say little about the value."""
        if self.coefficient is not None:
            return []
        seen = np.flatnonzero(~table[self.column].missing)[:_TESTED_ROWS]
        complete = [name for name in table.columns if name not in table.incomplete]
        kept = [name for name in complete if name not in self.independent_of]
        target = table[self.column].values[seen]
        (before, fewer), (after, rank) = (_fit(target, table, x, seen) for x in (kept, complete))
        if rank == fewer:
            raise ModelError(
                f"{listing(self.independent_of)} is constant or follows from the other columns, "
                "so this restriction identifies nothing. Name another column, or fix coefficient=."
            )
        strength = (before - after) / (rank - fewer) / (after / max(len(seen) - rank, 1))
        if strength >= _WEAK:
            return []
        return [
            f"{listing(self.independent_of)} hardly predicts {self.column!r} given the other "
            f"columns (F = {strength:.1f}), so the coefficient of missingness rests on the shape "
            "of the assumed distributions. Name a stronger column, or use pmfi.sensitivity."
        ]


def _fit(target: Array, table: Table, names: list[str], rows: Array) -> tuple[float, int]:
    """The residual sum of squares and the rank of a linear regression."""
    lines = (table[name].as_regressors(table[name].values[rows]) for name in names)
    design = np.vstack([np.ones(len(rows)), *lines])
    design = design[~dependent_lines(design, centred=False)].T
    residuals = target - design @ np.linalg.lstsq(design, target)[0]
    return float(residuals @ residuals), design.shape[1]
