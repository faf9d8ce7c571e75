"""Values missing not at random, for robust FI.

Let the odds that x is missing be exp(h + c x), with h any function of the row's other columns. Then

    density of x where it is missing  ∝  density of x where it is seen × exp(c x).

The imputation model is fitted as if c were zero, and stands for the density where x is seen. The
same factor exp(c x) then goes on the imputed points and on the seen rows' odds. The corrected total
is right if that model or the model of h is (Vansteelandt, Rotnitzky and Robins, 2007).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from pmfi.arrays import Array, Columns
from pmfi.data.bounds import guess_within_bounds
from pmfi.data.coding import Column
from pmfi.imputation.likelihood import Likelihood


@dataclass(frozen=True)
class Tilt:
    """The factor exp(`slope` × a column's coded value − `offset`), whose observed mean is one."""

    column: str
    slope: float
    offset: float

    @classmethod
    def of(cls, column: Column, slope: float) -> "Tilt":
        """The tilt of a column with this c for each unit of its coded value."""
        logs = slope * column.observed
        return cls(column.name, slope, float(logsumexp(logs) - np.log(len(logs))))

    def logs(self, columns: Columns) -> Array:
        """The factor's logarithm in some completed rows."""
        return self.slope * columns[self.column] - self.offset

    def find_lacking(self, columns: Columns) -> Array:
        """Which units lack the column. A value that is known by its bounds counts as seen."""
        return np.isnan(guess_within_bounds(columns, self.column))

    def reweigh(self, rows: Likelihood) -> Likelihood:
        """The same rows, with the factor in the base weights of the units that lack the column."""
        support = rows.support
        lacking = self.find_lacking(rows.problem.columns)[support.units]
        if not lacking.any():
            return rows
        logs = np.where(np.repeat(lacking, support.counts), self.logs(support.values), 0.0)
        return Likelihood(rows.problem, replace(support, log_base=support.log_base + logs))
