"""The arms of a study: their codes, their names, and which is the reference."""

from collections.abc import Hashable
from dataclasses import dataclass

from pmfi.arrays import Array
from pmfi.data.coding import Column

CONTROL, TREATED = 0, 1


@dataclass(frozen=True)
class Treatment:
    """A treatment column. An arm's code is its place in `levels`, where the reference is first."""

    column: str
    levels: tuple[Hashable, ...] = (CONTROL, TREATED)

    @classmethod
    def of(cls, column: Column) -> "Treatment":
        """The arms of a coded column."""
        return cls(column.name, column.levels) if column.levels else cls(column.name)

    @property
    def arms(self) -> range:
        """The arms' codes."""
        return range(len(self.levels))

    @property
    def compared(self) -> range:
        """The codes of the arms that are each compared with the reference."""
        return self.arms[1:]

    @property
    def labels(self) -> list[str]:
        """The arms' labels along the dimension `arm` of a result."""
        return ["control", "treated"]

    @property
    def members(self) -> list[str]:
        """What a sentence calls each arm's units."""
        return ["controls", "treated"]

    def rows(self, values: Array) -> list[Array]:
        """For each arm, which of these coded values are in it. A missing one is in none."""
        return [values == arm for arm in self.arms]

    def comparison(self, versus: str) -> str:
        """The levels that are compared, such as "1 vs 0"."""
        compared = ", ".join(str(self.levels[arm]) for arm in self.compared)
        return f"{compared} {versus} {self.levels[CONTROL]}"
