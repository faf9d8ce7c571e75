"""What a report says of a matched effect."""

from collections.abc import Iterator

import pandas as pd

from pmfi.plot import checks
from pmfi.record import Record
from pmfi.results.matching import kept_balance
from pmfi.results.report.markup import MOST_TERMS, element, image, table


def balance(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    """The balance after any matching among these effects."""
    if "matching" not in effects.attrs:
        return
    data = kept_balance(record, effects.attrs["matching"], effects.attrs["estimand"])
    if not (count := data.sizes["term"]):
        return
    worst = abs(data["smd"].values[1]).argsort()[::-1][:MOST_TERMS]
    data = data.isel(term=sorted(worst))
    shown = f" These are the {MOST_TERMS} least balanced of {count} terms." * (count > MOST_TERMS)
    yield element("p", f"Before and after matching: {data.attrs['matching']}.{shown}")
    yield image(checks.balance(data, None), "Standardised mean differences after matching")
    rows = zip(data["term"].values, data["smd"].values.T, strict=True)
    header = ["Confounder", "SMD before", "SMD after matching"]
    yield table(header, [[term, *(f"{x:z.3f}" for x in values)] for term, values in rows])


def sentences(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    """How the matching and its interval were made, in the words of a paper."""
    attrs = effects.attrs
    if "matching" not in attrs:
        return
    tables = attrs["matched_tables"]
    yield f"Each unit's matches were the {attrs['matching']}, and any that tied."
    if attrs["unmatched"]:
        count = f"{'On average ' * (tables > 1)}{attrs['unmatched']:g}"
        yield f"{count} units had none and were left out."
    if tables > 1:
        drawn = " drawn from the fitted model" * (record.about.method == "fi")
        yield f"Matching was done within each of {tables} completed data sets{drawn}, and averaged."
    imputation = ", and for the imputation (Robins and Wang, 2000)" * (tables > 1)
    scale = " on the log scale" * (attrs["scale"] != "difference")
    yield (
        "The matched estimate's standard error accounted for the reuse of matches and the "
        f"estimated propensity (Abadie and Imbens, 2006 and 2016){imputation}, and its "
        f"{100 * attrs['level']:g}% interval used the normal distribution{scale}."
    )
