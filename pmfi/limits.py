"""Sizes beyond which a request is refused before it takes memory."""

from dataclasses import dataclass, field
from math import ceil

from pmfi.errors import OptionError, require_between, require_count


@dataclass(frozen=True)
class Limits:
    """The largest problem that `fit` attempts. Raise a limit if the machine has the memory.

    Args:
        points: Imputed values to hold: incomplete rows × points or imputations × incomplete
            columns.
        levels: Levels of one categorical column.
        parameters: Parameters of the joint model. Time grows with their cube.
        gigabytes: Memory beside the table itself, by pmfi's own estimate of the peak.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> pmfi.fit(model, data, limits=pmfi.Limits(points=100))
        Traceback (most recent call last):
        pmfi.errors.OptionError: This fit would hold ... imputed values, and the limit is 100. ...
    """

    points: int = 240_000_000
    levels: int = 50
    parameters: int = field(default=5000, kw_only=True)
    gigabytes: float = field(default=8.0, kw_only=True)

    def __post_init__(self) -> None:
        require_count("Limits.points", self.points)
        require_count("Limits.levels", self.levels, 2)
        require_count("Limits.parameters", self.parameters)
        require_between("Limits.gigabytes", self.gigabytes, 0, float("inf"))

    def require_parameters(self, needed: int) -> None:
        """Raise unless a model with so many parameters is within the limit."""
        if needed > self.parameters:
            raise OptionError(
                f"The model has about {needed:,} parameters, and the limit is {self.parameters:,}. "
                "Most come from regressing each level of an incomplete column on each level of the "
                "others. Merge levels, make a column ordered, or give it a smaller incomplete= "
                f"formula; or pass limits=pmfi.Limits(parameters={needed})."
            )

    def require_memory(self, rows: int, parameters: int, values: int, needed: float) -> None:
        """Raise unless the gigabytes `needed` for a fit of this size are within the limit."""
        if needed > self.gigabytes:
            raise OptionError(
                f"{rows:,} rows with {parameters:,} parameters and {values:,} imputed values need "
                f"about {needed:.2g} GB, and the limit is {self.gigabytes:g}. Use fewer rows or a "
                f"smaller model, or pass limits=pmfi.Limits(gigabytes={ceil(needed)})."
            )

    def require_rows(self, rows: int, columns: int) -> None:
        """Raise unless the table that frequencies stand for is within the limit on memory."""
        needed = 2 * 8 * rows * columns / 1e9  # The table, and its coded copy.
        if needed > self.gigabytes:
            raise OptionError(
                f"The frequencies stand for {rows:,} rows, which need about {needed:.2g} GB, and "
                f"the limit is {self.gigabytes:g}. Leave out unused columns, or pass "
                f"limits=pmfi.Limits(gigabytes={ceil(needed)})."
            )

    def require_points(self, needed: int, remedy: str) -> None:
        """Raise unless `needed` imputed values are within the limit."""
        if needed > self.points:
            raise OptionError(
                f"This fit would hold {needed:,} imputed values, and the limit is "
                f"{self.points:,}. {remedy}, or pass limits=pmfi.Limits(points={needed})."
            )
