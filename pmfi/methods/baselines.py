"""Complete cases and mean imputation: what people do without a model, for comparison."""

from dataclasses import replace

import numpy as np

from pmfi.arrays import Array
from pmfi.data.table import Table
from pmfi.errors import DataError, OptionError, listing
from pmfi.imputation.support import Support
from pmfi.methods.analysis import Outcome, Task
from pmfi.methods.fractional import fit_bound
from pmfi.methods.options import FI
from pmfi.progress import Report


def complete_case(task: Task, report: Report) -> Outcome:
    """Leave out each row that lacks a value which the treatment or outcome model reads."""
    table = task.reading.table
    return _on_rows(task, table, task.reading.analysed, report)


def mean(task: Task, report: Report) -> Outcome:
    """Fill each confounder with its mean, or a discrete one with its most frequent value."""
    reading, table = task.reading, task.reading.table
    needed = list(reading.responses)
    names = [name for name in table.incomplete if name in reading.analysed and name not in needed]
    discrete, filled = reading.discrete, {}
    for name in names:
        column, weights = table[name], task.sampling.weights[~table[name].missing]
        if name in discrete:
            distinct, codes = np.unique(column.observed, return_inverse=True)
            centre = distinct[np.bincount(codes, weights).argmax()]
        else:
            centre = np.average(column.observed, weights=weights)
        filled[name] = np.where(column.missing, centre, column.values)
    outcome = _on_rows(task, table.with_values(filled), needed, report)
    if not names:
        return outcome
    units = np.flatnonzero(outcome.used & ~table.complete_in(names))
    values = {name: column[units] for name, column in filled.items()}
    note = (
        f"Missing values of {listing(names)} are set to the mean, or the mode if discrete. "
        "Standard errors treat them as observed."
    )
    return replace(
        outcome,
        kind="mean",
        support=Support(units, np.ones_like(units), values, np.zeros(len(units))),
        fractional_weights=np.ones(len(units)),
        notes=[*outcome.notes, note],
    )


def _on_rows(task: Task, table: Table, needed: list[str], report: Report) -> Outcome:
    if task.missingness is not None:
        raise OptionError(
            "A model of missingness needs method='fi' or 'mi'. Leave one of them out."
        )
    used: Array = table.complete_in(needed)
    treatment = task.reading.responses[0]
    if len(np.unique(table[treatment].values[used])) < 2:
        raise DataError(
            f"Only {used.sum()} rows are complete, and they do not cover both arms of "
            f"{treatment!r}. Use method='fi', which needs no complete rows."
        )
    kept = table.take(used)
    kept = replace(kept, columns={name: kept[name] for name in task.reading.analysed})
    bound = task.reading.bind_analysis(kept)
    outcome = fit_bound(replace(task, sampling=task.sampling.take(used)), bound, FI(), report)
    lacking = listing(name for name in needed if name in table.incomplete)
    notes = [f"{(~used).sum():,} rows that lack {lacking} are left out."] * (not used.all())
    return replace(outcome, used=used, notes=outcome.notes + notes, details={})
