"""What a methods section says of a matched effect."""

from collections.abc import Iterator

import pandas as pd

from pmfi.record import Record
from pmfi.results.matching import read_kept_matching
from pmfi.results.report.model_words import name_columns

_SEEKING = {"ate": "observation", "att": "treated observation", "atc": "control"}
_DISTANCES = {"propensity": "propensity score", "logit": "logit of the propensity score"}


def describe_matches(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    """How the matches and their interval were made."""
    attrs = effects.attrs
    if "matching" not in attrs:
        return
    matching, tables = read_kept_matching(record, effects), attrs["matched_tables"]
    nearest = "nearest one" if matching.ratio == 1 else f"{matching.ratio} nearest"
    text = (
        f"Each {_SEEKING[attrs['estimand']]} was matched, with replacement, to the {nearest} in "
        f"the other arm on the {_DISTANCES[matching.distance]}, and to any that tied"
    )
    if matching.caliper:
        text += f", within a caliper of {matching.caliper:g} standard deviations"
    if matching.exact:
        text += f", and exactly on {name_columns(record, matching.exact)}"
    yield f"{text}."
    if tables > 1:
        drawn = " drawn from the fitted model" if record.about.method == "fi" else ""
        yield f"Matching was done within each of {tables} completed data sets{drawn}, and averaged."
    if attrs["unmatched"]:
        average = " on average" if tables > 1 else ""
        yield f"Observations without a match ({attrs['unmatched']:g}{average}) were left out."
    imputation = ", and for the imputation (Robins and Wang, 2000)" if tables > 1 else ""
    scale = " on the log scale" if attrs["scale"] != "difference" else ""
    yield (
        "The matched estimate's standard error accounted for the reuse of matches (Abadie and "
        "Imbens, 2006) and the estimated propensity score (Abadie and Imbens, 2016)"
        f"{imputation}. Its {100 * attrs['level']:g}% confidence interval used the normal "
        f"distribution{scale}."
    )
