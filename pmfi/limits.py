"""Sizes beyond which a request is refused before it takes memory."""

from dataclasses import dataclass

from pmfi.errors import OptionError, require_count


@dataclass(frozen=True)
class Limits:
    """The largest problem that `fit` attempts. Raise a limit if the machine has the memory.

    Parameters
    ----------
    points
        Imputed values to hold: incomplete rows × points or imputations × incomplete columns.
        Each takes about 30 bytes at the peak.
    levels
        Levels of one categorical column.
    """

    points: int = 50_000_000
    levels: int = 50

    def __post_init__(self) -> None:
        require_count("Limits.points", self.points)
        require_count("Limits.levels", self.levels, 2)

    def require_points(self, needed: int, remedy: str) -> None:
        """Raise unless `needed` imputed values are within the limit."""
        if needed > self.points:
            raise OptionError(
                f"This fit would hold {needed:,} imputed values, and the limit is "
                f"{self.points:,}. {remedy}, or pass limits=pmfi.Limits(points={needed})."
            )
