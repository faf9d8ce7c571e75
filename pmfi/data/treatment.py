"""The treatment of a study: a dose, or arms with their codes, their names and their reference."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column, as_binary, find_level, same_level
from pmfi.errors import DataError, OptionError, listing, suggest

CONTROL, TREATED = 0, 1
NAME_TREATED = "Name the treated level with treated= (--treated on the command line)."
NAME_DOSE = "If it is a dose, say dose=True in the model (--dose)."
MOST_ARMS = 12  # A round number. A column with more values is a dose or a mistake.


@dataclass(frozen=True)
class Treatment:
    """A treatment column. An arm's code is its place in `levels`, where the reference is first."""

    column: str
    levels: tuple[Hashable, ...] = (CONTROL, TREATED)

    @classmethod
    def of(cls, column: Column) -> "Treatment":
        """The arms of a coded column. One without levels is a dose."""
        return cls(column.name, column.levels) if column.levels else Dose(column.name)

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

    def find_arms(self, values: Array) -> Array:
        """The code of the arm of each of these values, none of which is missing."""
        return values.astype(np.intp)

    def list_trials(self, values: Array) -> Array:
        """A few values at which to try a model, given the column's own."""
        return np.array(self.arms, dtype=float)


@dataclass(frozen=True)
class Dose(Treatment):
    """A treatment that is a number. To whatever goes by arm, it has one that holds every row."""

    levels: tuple[Hashable, ...] = ("all",)

    @property
    def labels(self) -> list[Hashable]:
        return [*self.levels]

    @property
    def members(self) -> list[str]:
        return ["rows"]

    def rows(self, values: Array) -> list[Array]:
        return [~np.isnan(values)]

    def find_arms(self, values: Array) -> Array:
        return np.zeros(len(values), dtype=np.intp)

    def list_trials(self, values: Array) -> Array:
        return np.unique(np.nanquantile(values, [0, 0.5, 1], method="lower"))


def as_dose(column: Column) -> Column:
    """A treatment as numbers."""
    if column.levels is not None and not column.has_number_levels:
        raise DataError(
            f"A dose is a number, and {column.name!r} holds text: {listing(column.levels)}. Recode "
            "it, or leave out dose=True (--dose) to compare its values as arms."
        )
    column = column.as_numbers()
    require_doses(column.name, column.observed)
    return column


def require_doses(name: str, doses: Array) -> None:
    """Raise unless there are enough different doses for a curve."""
    if len(distinct := np.unique(doses)) < 3:
        raise DataError(
            f"A dose needs three values or more, and the rows that count have only "
            f"{listing(distinct.tolist()) or 'blanks'} in {name!r}. To compare two, leave out "
            "dose=True (--dose)."
        )


def as_arms(column: Column, treated: Hashable, reference: Hashable) -> Column:
    """A treatment coded by arm, with the reference first."""
    name, is_number = column.name, column.levels is None or column.has_number_levels
    if column.bounds is not None:
        raise DataError(
            f"The treatment {name!r} has values beyond a limit, such as '<5'. {NAME_DOSE} If they "
            "are labels, make the column categorical (astype('category'), --categorical)."
        )
    coded = column.as_levels()
    levels, as_a_dose = list(coded.levels or ()), f" {NAME_DOSE}" if is_number else ""
    if len(levels) > MOST_ARMS:
        raise DataError(
            f"Column {name!r} has {len(levels):,} values, and a treatment has at most "
            f"{MOST_ARMS} arms.{as_a_dose} To compare arms, group its values."
        )
    if reference is None or len(levels) < 2:
        if len(levels) > 2:
            raise DataError(
                f"Column {name!r} has {len(levels)} values: {listing(levels)}. To compare each "
                f"with one of them, name that one with reference= (--reference).{as_a_dose} "
                "Otherwise recode it to two."
            )
        return as_binary(column, treated, NAME_TREATED)
    first = find_level(name, levels, reference)
    if treated is not None and find_level(name, levels, treated) == first:
        raise DataError(f"{treated!r} is both treated= and reference=. Name two different arms.")
    return coded.reorder([first, *(k for k in range(len(levels)) if k != first)])
