"""What a report says of a matched effect."""

from collections.abc import Iterator

import pandas as pd

from pmfi.record import Record


def sentences(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    """How the matching and its interval were made, in the words of a paper."""
    attrs = effects.attrs
    if "matching" not in attrs:
        return
    tables = attrs["matched_tables"]
    yield f"Each unit's matches were the {attrs['matching']}, and any that tied."
    if attrs["unmatched"]:
        average = "On average " if tables > 1 else ""
        yield f"{average}{attrs['unmatched']:g} units had none and were left out."
    if tables > 1:
        drawn = " drawn from the fitted model" if record.about.method == "fi" else ""
        yield f"Matching was done within each of {tables} completed data sets{drawn}, and averaged."
    imputation = ", and for the imputation (Robins and Wang, 2000)" if tables > 1 else ""
    scale = " on the log scale" if attrs["scale"] != "difference" else ""
    yield (
        "The matched estimate's standard error accounted for the reuse of matches and the "
        f"estimated propensity (Abadie and Imbens, 2006 and 2016){imputation}, and its "
        f"{100 * attrs['level']:g}% interval used the normal distribution{scale}."
    )
