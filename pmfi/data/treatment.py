"""The arms of a study: their codes, their names, and which is the reference."""

from collections.abc import Hashable
from dataclasses import dataclass

from pmfi.arrays import Array
from pmfi.data.coding import Column, as_binary, find_level, same_level
from pmfi.errors import DataError, OptionError, listing, suggest

CONTROL, TREATED = 0, 1
NAME_TREATED = "Name the treated level with treated= (--treated on the command line)."
_MOST_ARMS = 12  # A round number. A column with more values is a dose or a mistake.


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
    def several(self) -> bool:
        """Whether there are three arms or more."""
        return len(self.levels) > 2

    @property
    def labels(self) -> list[Hashable]:
        """The arms' labels along the dimension `arm` of a result."""
        return [*self.levels] if self.several else ["control", "treated"]

    @property
    def members(self) -> list[str]:
        """What a sentence calls each arm's units."""
        return [f"rows in {x!r}" for x in self.levels] if self.several else ["controls", "treated"]

    def code(self, level: Hashable, option: str) -> int:
        """The arm that an option names."""
        for arm, own in enumerate(self.levels):
            if same_level(own, level):
                return arm
        raise OptionError(
            f"{option}={level!r} is no arm of {self.column!r}. {suggest(level, self.levels)}"
        )

    def rows(self, values: Array) -> list[Array]:
        """For each arm, which of these coded values are in it. A missing one is in none."""
        return [values == arm for arm in self.arms]


def as_arms(column: Column, treated: Hashable, reference: Hashable) -> Column:
    """A treatment coded by arm, with the reference first."""
    coded = column.as_levels()
    levels, name = list(coded.levels or ()), column.name
    if reference is None or len(levels) < 2:
        if 2 < len(levels) <= _MOST_ARMS:
            raise DataError(
                f"Column {name!r} has {len(levels)} values: {listing(levels)}. To compare each "
                "with one of them, name that one with reference= (--reference). Otherwise recode "
                "it to two."
            )
        return as_binary(column, treated, NAME_TREATED)
    if len(levels) > _MOST_ARMS:
        raise DataError(
            f"Column {name!r} has {len(levels)} values, and a treatment has at most {_MOST_ARMS}. "
            "If it is a dose, group it."
        )
    first = find_level(name, levels, reference)
    if treated is not None and find_level(name, levels, treated) == first:
        raise DataError(f"{treated!r} is both treated= and reference=. Name two different arms.")
    return coded.reorder([first, *(k for k in range(len(levels)) if k != first)])
