"""Values that are the same at all of a unit's points, which are computed once for each unit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pmfi.arrays import Array, Columns
from pmfi.graph.autodiff.runs import Runs


class Repeated:
    """A column, or a function of columns, that holds `by_unit` and stands for every row of `runs`.

    NumPy reads it as the long array. Only a vector is known to have its units along the last axis,
    so anything else is computed again from the `source`, which is a function and its arguments.
    """

    __slots__ = ("_by_row", "by_unit", "runs", "source")

    def __init__(
        self, by_unit: Array, runs: Runs, source: tuple[Callable, Sequence[Any]] | None = None
    ) -> None:
        self.by_unit, self.runs, self.source = by_unit, runs, source
        self._by_row: Array | None = None

    @property
    def is_vector(self) -> bool:
        """Whether it has just one number for each unit."""
        return np.shape(self.by_unit) == (self.runs.units,)

    @property
    def is_constant(self) -> bool:
        """Whether it has one number for all the rows."""
        return self.runs.units == 1 and self.is_vector

    def __len__(self) -> int:
        return self.runs.rows

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self._by_row is None:
            if self.source is None or self.is_vector:
                self._by_row = self.runs.spread(self.by_unit)
            else:
                function, arguments = self.source
                self._by_row = np.asarray(function(*map(by_row, arguments)))
        return self._by_row.copy() if copy else self._by_row


def by_row(item: Any) -> Any:
    """The long array of a repeated value; anything else as it is."""
    return item.__array__() if type(item) is Repeated else item


def apply_by_unit(function: Callable, arguments: Sequence[Any]) -> Any:
    """A function that takes rows one at a time. It stays repeated if no argument has every row."""
    repeated = [item for item in arguments if type(item) is Repeated]
    if not repeated:
        return function(*arguments)
    runs = repeated[0].runs
    if len(repeated) > 1 and len({item.runs.units for item in repeated}) > 1:
        return apply_by_unit(function, spread_constants(arguments))
    if any(runs.rows in getattr(item, "shape", ()) for item in arguments):
        return function(*map(by_row, arguments))
    short = [item.by_unit if type(item) is Repeated else item for item in arguments]
    return Repeated(function(*short), runs, (function, arguments))


def spread_constants(items: Sequence[Any]) -> list[Any]:
    """The items with whatever comes from a `constant_column` laid out as the others are."""
    runs = next((x.runs for x in items if type(x) is Repeated and x.runs.units > 1), None)

    def spread(item: Any) -> Any:
        if type(item) is not Repeated or item.runs.units > 1:
            return item
        if runs is None or not item.is_vector:
            return by_row(item)
        return Repeated(np.broadcast_to(item.by_unit, runs.units), runs)

    return [*map(spread, items)]


def repeat_columns(by_unit: Mapping[str, Array], runs: Runs) -> dict[str, Any]:
    """Columns for the rows of `runs`, from their values in its units."""
    if runs.rows == runs.units:
        return dict(by_unit)
    return {name: Repeated(values, runs) for name, values in by_unit.items()}


def constant_column(size: int, value: float) -> Any:
    """A column of one value, as if its rows were one unit's. Its splines are then found once."""
    if size <= 1:
        return np.full(size, value)
    return Repeated(np.array([value]), Runs(0, np.array([size])))


class LongColumns(Mapping[str, Array]):
    """Columns as plain arrays. A repeated one is made long only if it is read."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self._columns = columns

    def __getitem__(self, name: str) -> Array:
        return by_row(self._columns[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __or__(self, other: Columns) -> Columns:
        return {**self, **other}


class Centred(NDArrayOperatorsMixin):
    """`values - centre`, left undone so that a design can see which regressors are the same."""

    def __init__(self, values: Array | Repeated, centre: float) -> None:
        self.values, self.centre = values, centre

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return by_row(self.values) - self.centre

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **options: Any) -> Any:
        plain = (np.asarray(item) if type(item) is Centred else item for item in inputs)
        return getattr(function, method)(*plain, **options)
