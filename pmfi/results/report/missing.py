"""A report's section on the missing values."""

from collections.abc import Iterator

import numpy as np

from pmfi.arrays import Array
from pmfi.diagnostics.balance import list_level_terms
from pmfi.diagnostics.weighted_sums import codes_of, levels_of
from pmfi.plot import diagnostic_plots
from pmfi.plot.canvas import apply_labels
from pmfi.record import Record
from pmfi.results.diagnostics import Diagnostics
from pmfi.results.report.cells import count_decimals, format_number, name_arm
from pmfi.results.report.markup import element, image, table

_MOST_COLUMNS = 6  # In one figure, which then still fits on a page.


def section(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    """What is missing, in which rows, and what was imputed."""
    data, labels = diagnostics.missingness(), record.about.labels
    if "note" in data.attrs:
        yield element("p", data.attrs["note"])
        return
    sizes = data["rows"].values.sum(axis=0)
    counts = {
        labels.heading(x): data["missing_rows"].sel(column=x).values
        for x in data["column"].values.tolist()
    }
    counts["Any of these"] = data["rows"].values[data["missing"].values.any(axis=1)].sum(axis=0)
    rows = [
        [name, *map(_format_count, [line.sum(), *line], [sizes.sum(), *sizes])]
        for name, line in counts.items()
    ]
    arms = [name_arm(record, arm) for arm in data["arm"].values.tolist()]
    yield table(["Rows missing", "All", *arms], rows if len(rows) > 2 else rows[:1])
    if any(column.bounds for column in record.completed.table.columns.values()):
        yield element("p", "These counts include values that are known only by bounds.", "note")
    caption = "Which values are missing together. The numbers are rows."
    yield image(diagnostics.plot("missingness"), caption)
    yield from _compare_complete_rows(record)
    if len(record.completed.support.units):
        found, caption = diagnostics.imputations(), "The observed and the imputed values"
        if found.sizes["column"] > _MOST_COLUMNS:
            most = np.argsort(-found["rows"].values[:, 1], kind="stable")[:_MOST_COLUMNS]
            found, caption = found.isel(column=most), f"{caption} of the most incomplete columns"
        caption += ". They may rightly differ, if the rows with gaps differ in other ways."
        yield image(diagnostic_plots.imputations(apply_labels(found, labels), None), caption)


def _format_count(count: int, size: int) -> str:
    return f"{count:,} ({count / size:.1%})"


def _compare_complete_rows(record: Record) -> Iterator[str]:
    """The observed values in the complete rows, and in the others."""
    completed, labels = record.completed, record.about.labels
    is_complete = completed.table.complete_in(completed.table.incomplete)
    names = [completed.treatment, completed.outcome, completed.time, *completed.confounders]
    rows = []
    for name in filter(None, names):
        column = completed.table[name]
        parts = [column.values[~column.missing & kept] for kept in (is_complete, ~is_complete)]
        if not all(map(len, parts)):
            continue
        if levels := levels_of(completed, name):
            for code, term in list_level_terms(name, levels).items():
                counts = [np.sum(codes_of(column, levels, part) == code) for part in parts]
                rows.append([labels.term(term), *map(_format_count, counts, map(len, parts))])
        else:
            digits = count_decimals(column.observed.std())
            rows.append([labels.heading(name), *(_format_mean(part, digits) for part in parts)])
    if rows:
        yield element("h3", "Complete and incomplete rows")
        sizes = {"Complete": is_complete.sum(), "Incomplete": np.sum(~is_complete)}
        yield table(
            ["Variable", *(f"{x}, n\u00a0=\u00a0{size:,}" for x, size in sizes.items())], rows
        )
        text = (
            "Means (standard deviations) and counts (percentages) of observed values, unweighted."
        )
        yield element("p", text, "note")


def _format_mean(values: Array, decimals: int) -> str:
    mean = format_number(values.mean(), decimals)
    return f"{mean} ({format_number(values.std(ddof=1), decimals)})" if len(values) > 1 else mean
