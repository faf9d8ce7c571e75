"""Groups of rows for the checks of a dose: by a confounder, or by the dose itself."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.diagnostics.doses.weighting import weigh_rows
from pmfi.imputation.completed import Completed

_TAIL = 0.2  # A number's lowest and highest fifths differ well, and still have many rows.
_GROUPS = 3  # Of the dose. More would not fit across a page, before and after weighting.


def list_kinds(column: Column, values: Array) -> Iterator[tuple[str, Array]]:
    """The kinds of unit that a confounder's coded values mark: each one's condition and rows."""
    seen = values[~np.isnan(values)]
    if column.levels is not None:
        for code, level in enumerate(column.levels):
            yield f"{column.name} = {level}", values == code
    elif len(seen):
        low = np.quantile(seen, _TAIL, method="lower")
        high = np.quantile(seen, 1 - _TAIL, method="higher")
        if low < high:
            yield f"{column.name} {'=' if low == seen.min() else 'up to'} {low:.4g}", values <= low
            yield (
                f"{column.name} {'=' if high == seen.max() else 'from'} {high:.4g}",
                values >= high,
            )
        else:
            yield f"{column.name} = {low:.4g}", values == low
            yield f"{column.name} other than {low:.4g}", (values != low) & ~np.isnan(values)


def group_by_dose(completed: Completed) -> Completed:
    """The completed data with thirds of the dose for arms, under the dose's own weights."""
    column, support = completed.table[completed.treatment], completed.support
    counted = completed.used & (completed.sampling_weights > 0) & ~column.unknown
    cuts = _find_cuts(column.plausible[counted], completed.sampling_weights[counted])

    def code(doses: Array) -> Array:
        return np.where(np.isnan(doses), np.nan, np.searchsorted(cuts, doses))

    grouped = Column(column.name, code(column.values), _label_groups(cuts))
    if column.name in support.values:
        codes = {column.name: code(support.values[column.name])}
        support = replace(support, values=support.values | codes)
    before, after = weigh_rows(completed)
    return replace(
        completed,
        table=replace(completed.table, columns={**completed.table.columns, column.name: grouped}),
        support=support,
        propensity=np.broadcast_to(1 / _GROUPS, (_GROUPS, len(before))),
        matching_weights=np.divide(after, before, out=np.zeros(len(before)), where=before > 0),
    )


def _find_cuts(doses: Array, weights: Array) -> list[float]:
    """The greatest dose of each group but the last. Tied doses stay together, and none is empty."""
    cuts = []
    for groups in range(_GROUPS, 1, -1):
        cut = np.quantile(doses, 1 / groups, weights=weights, method="inverted_cdf")
        cuts.append(float(min(cut, np.unique(doses)[-groups])))
        doses, weights = doses[doses > cuts[-1]], weights[doses > cuts[-1]]
    return cuts


def _label_groups(cuts: list[float]) -> tuple[str, ...]:
    low, high = format_doses(cuts)
    return f"Dose up to {low}", f"Dose over {low} to {high}", f"Dose over {high}"


def format_doses(doses: list[float]) -> list[str]:
    """Doses as text, to three digits or as many as tell them apart well."""
    finite = [x for x in doses if np.isfinite(x)] or [0.0]
    spread, largest = np.ptp(finite), np.abs(finite).max()
    digits = 3 + (max(int(np.log10(largest / spread)), 0) if spread else 1)
    while len({f"{x:.{digits}g}" for x in doses}) < len({*doses}):
        digits += 1
    return [f"{float(f'{x:.{digits}g}'):z.{max(digits, 9)}g}" for x in doses]
