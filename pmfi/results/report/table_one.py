"""A report's Table 1."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmfi.data.quantiles import QUARTILES
from pmfi.diagnostics.table_one import table_one
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.options import EffectOptions
from pmfi.record import Record
from pmfi.results.effects import same_population
from pmfi.results.estimation import Estimation
from pmfi.results.matched_sample import has_sample, read_table_one
from pmfi.results.matching import find_leading_matching, find_matched
from pmfi.results.report.cells import count_decimals, format_number, name_arm
from pmfi.results.report.markup import element, table


def section(estimation: Estimation, effects: pd.DataFrame) -> Iterator[str]:
    """The confounders by arm, before and after the weighting or the matching of these effects."""
    found = _choose_table(estimation, effects)
    if not len(found):
        yield element("p", "The model has no confounders.")
        return
    record, arms = estimation.record, found.attrs["rows"]
    terms = ((record.about.labels.term(str(term)), row) for term, row in found.iterrows())
    rows = [line for term, row in terms for line in _format_term(term, row)]
    plain = [f"{name_arm(record, arm)}, n\u00a0=\u00a0{count:,}" for arm, count in arms.items()]
    how = "matched" if "matching" in found.attrs else "weighted"
    after = [f"{name_arm(record, arm)}, {how}" for arm in arms]
    header = ["Confounder", "Missing", *plain, "SMD", *after, "SMD"]
    if len(arms) == 2:
        yield table(header, rows)
    else:  # One table would not fit across a page.
        cut = header.index("SMD") + 1
        yield table(header[:cut], [row[:cut] for row in rows])
        yield element("h3", f"The {how} sample")
        yield table([header[0], *header[cut:]], [[row[0], *row[cut:]] for row in rows])
    yield element("p", " ".join(_explain(record, found)), "note")


def _explain(record: Record, found: pd.DataFrame) -> Iterator[str]:
    """The sentences under the table."""
    is_imputed = len(record.completed.support.units) and record.about.method != "indicator"
    which = "observed and the imputed" if is_imputed else "observed"
    yield (
        "Means (standard deviations), medians [quartiles] and counts (percentages) of the "
        f"{which} values."
    )
    if record.completed.treatment in record.completed.support.values:
        yield (
            "n counts the rows whose treatment is known. All else shares the other rows among the "
            "groups, by their imputed treatments."
        )
    if np.ptp(record.completed.sampling_weights) > 0:
        yield "Counts are of rows, and all else has the sampling weights."
    if any(term in record.completed.confounders for term in found["count"].dropna().index):
        yield "For a variable that is 0 or 1, the count is of the ones."
    yield "Missing gives the number of missing values in each group."
    largest = ", the largest between two groups" if len(found.attrs["rows"]) > 2 else ""
    yield f"SMD is the standardised mean difference{largest}."
    source = "matches" if "matching" in found.attrs else "weights"
    effect = f"average effect{ESTIMANDS[found.attrs['estimand']].among}"
    yield f"The {source} are those of the {'curve' if record.about.dose else effect}."


def _choose_table(estimation: Estimation, effects: pd.DataFrame) -> pd.DataFrame:
    record = estimation.record
    estimand, treated = estimation.population(**same_population(effects))
    if (matching := find_leading_matching(record, effects)) is not None:
        kept = find_matched(estimation, matching, EffectOptions(estimand))
        if has_sample(kept):
            return read_table_one(record, kept)
    return table_one(estimation.treatment.by_arm, estimand, treated, record.about.method)


def _format_term(term: str, row: pd.Series) -> Iterator[list[str]]:
    """A level's line, or a number's two."""
    missing = " / ".join(f"{x:,.0f}" for x in row["missing"]) if row["missing"].any() else ""
    before, after = (f"{x:z.2f}" for x in row["smd"])
    if row["count"].notna().any():
        pairs = zip(row["count"], row["mean"], strict=True)
        counts = [f"{count:,.0f} ({share:.1%})" for count, share in pairs]
        yield [term, missing, *counts, before, *(f"{x:.1%}" for x in row["weighted_mean"]), after]
        return
    digits = count_decimals(row["sd"].max())

    def cells(pattern: str, names: list[str], digits: int) -> list[str]:
        by_arm = zip(*(row[name] for name in names), strict=True)
        return [pattern.format(*(format_number(x, digits) for x in line)) for line in by_arm]

    means = [cells("{} ({})", [f"{x}mean", f"{x}sd"], digits) for x in ("", "weighted_")]
    yield [term, missing, *means[0], before, *means[1], after]
    quartiles = [[prefix + name for name in QUARTILES] for prefix in ("", "weighted_")]
    is_whole = all((row[name] % 1 == 0).all() for names in quartiles for name in names)
    medians = [cells("{} [{}, {}]", names, 0 if is_whole else digits) for names in quartiles]
    yield ["\u2003median", "", *medians[0], "", *medians[1], ""]
