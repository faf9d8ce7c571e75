"""Which values are missing, by pattern and by arm."""

import numpy as np
import xarray as xr

from pmfi.imputation.completed import Completed

NOTHING_MISSING = "No value is missing in the model's columns."


def missingness(completed: Completed) -> xr.Dataset:
    """Unweighted counts over every row of the table, whichever rows the method used."""
    table = completed.table
    names, treatment = table.incomplete, table[completed.treatment]
    arms = completed.arms.labels
    if completed.treatment in names:
        arms = [*map(str, arms), "unknown"]
    arm = np.nan_to_num(treatment.values, nan=len(completed.arms.arms)).astype(np.intp)
    which = np.zeros(len(table), dtype=np.intp)
    for name in names:
        which = np.unique(2 * which + table[name].missing, return_inverse=True)[1]
    first = np.unique(which, return_index=True)[1]
    patterns = np.array([table[name].missing[first] for name in names], dtype=bool)
    patterns = patterns.reshape(len(names), len(first)).T
    cells = np.bincount(which * len(arms) + arm, minlength=len(first) * len(arms))
    rows = cells.reshape(-1, len(arms))
    order = np.argsort(-rows.sum(axis=1), kind="stable")
    patterns, rows = patterns[order], rows[order]
    counts = patterns.T.astype(np.intp) @ rows
    return xr.Dataset(
        {
            "missing": (("pattern", "column"), patterns),
            "rows": (("pattern", "arm"), rows),
            "missing_rows": (("column", "arm"), counts),
            "missing_share": (("column", "arm"), counts / rows.sum(axis=0)),
        },
        {"pattern": np.arange(1, len(rows) + 1), "column": np.array(names, dtype=str), "arm": arms},
        {} if names else {"note": NOTHING_MISSING},
    )


def explain_no_imputation(completed: Completed) -> str | None:
    """Why there are no imputed values, if there are none."""
    if len(completed.support.units):
        return None
    if completed.table.incomplete:
        return "Nothing is imputed: this fit uses observed values only."
    return NOTHING_MISSING
