"""Find incomplete confounders that other columns determine exactly.

Such a column has no density given the others, so it is computed from them and not modelled.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.errors import DataError, listing
from pmfi.model.scaling import dependent_lines

Relation = tuple[tuple[str | None, int | None, float], ...]
_Source = tuple[str | None, int | None]
_SCREENED_ROWS = 2000  # A round number. A relation found in these is then checked in every row.
_SPARE_ROWS = 10  # Beyond two for each term. In fewer rows, a relation could hold by chance.
# Shares of the column's range. A smaller term is rounding, and so is a smaller residual, in a file
# that keeps six or seven digits.
_NO_TERM, _EXACT = 1e-7, 1e-5


def exact_relation(
    target: Column, others: Sequence[str], columns: Mapping[str, Column]
) -> Relation | None:
    """`target`'s coded value as a linear function of `others` and their levels, if it is one."""
    seen = ~target.missing
    if np.ptp(target.values[seen]) == 0:
        return ((None, None, float(target.values[seen][0])),)
    sources: list[_Source] = [(None, None)]
    rows = seen.copy()
    for name in others:
        levels = columns[name].levels
        sources += [(name, k) for k in range(1, len(levels))] if levels else [(name, None)]
        rows &= ~columns[name].missing
    sample = np.flatnonzero(rows)[:_SCREENED_ROWS]
    if len(sample) < 2 * len(sources) + _SPARE_ROWS:
        return None
    matrix = np.array([*(_values(source, columns, sample) for source in sources)])
    dependent = dependent_lines(np.vstack([matrix[1:], target.values[sample]]), centred=True)
    if not dependent[-1]:
        return None

    kept = np.flatnonzero(np.r_[True, ~dependent[:-1]])
    scales = np.abs(matrix[kept]).max(axis=1)
    fitted = np.linalg.lstsq((matrix[kept] / scales[:, None]).T, target.values[sample])[0]
    size = np.ptp(target.values[seen])
    relation = tuple(
        (*sources[k], float(value / scale))
        for k, value, scale in zip(kept, fitted, scales, strict=True)
        if abs(value) > _NO_TERM * size
    )
    rows = np.flatnonzero(seen)
    predicted = sum(item[2] * _values(item[:2], columns, rows) for item in relation)
    if (np.abs(predicted - target.values[rows]) > _EXACT * size).any():
        return None
    if np.isnan(predicted).any():
        names = listing({item[0]: None for item in relation if item[0] is not None})
        raise DataError(
            f"Column {target.name!r} is an exact function of {names}, but has values in rows "
            "where they have none. Merge them into one column and leave the other out."
        )
    return relation


def _values(source: _Source, columns: Mapping[str, Column], rows: Array) -> Array:
    name, level = source
    if name is None:
        return np.ones(len(rows))
    values = columns[name].values[rows]
    return values if level is None else np.where(np.isnan(values), np.nan, values == level)
