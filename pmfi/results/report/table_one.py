"""A report's Table 1."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmfi.data.quantiles import QUARTILES
from pmfi.diagnostics.table_one import table_one
from pmfi.effects.options import EffectOptions
from pmfi.plot.canvas import arm_name
from pmfi.record import Record
from pmfi.results.effects import same_population
from pmfi.results.estimation import Estimation
from pmfi.results.matched_sample import has_sample, read_table_one
from pmfi.results.matching import find_leading_matching, find_matched
from pmfi.results.report.markup import MOST_ROWS, element, fold, table


def section(estimation: Estimation, effects: pd.DataFrame) -> Iterator[str]:
    """The confounders by arm, before and after the weighting or the matching of these effects."""
    found = _choose_table(estimation, effects)
    if not len(found):
        yield element("p", "The model has no confounders.")
        return
    arms, is_matched = found.attrs["rows"], "matching" in found.attrs
    rows = [line for term, row in found.iterrows() for line in _format_term(str(term), row)]
    plain = [f"{arm_name(arm)}, n\u00a0=\u00a0{count:,}" for arm, count in arms.items()]
    after = [f"{arm_name(arm)}, {'matched' if is_matched else 'weighted'}" for arm in arms]
    body = table(["Confounder", "Missing", *plain, "SMD", *after, "SMD"], rows)
    yield body if len(found) <= MOST_ROWS else fold(f"{len(found)} rows", body)
    yield element("p", " ".join(_explain(estimation.record, found)), "note")


def _explain(record: Record, found: pd.DataFrame) -> Iterator[str]:
    """The sentences under the table."""
    which = "observed" if record.about.method == "indicator" else "observed and the imputed"
    yield (
        "Means (standard deviations), medians [quartiles] and counts (percentages) of the "
        f"{which} values."
    )
    if np.ptp(record.completed.sampling_weights) > 0:
        yield "Counts are of rows, and all else has the sampling weights."
    yield "Missing counts the rows of each arm in turn."
    largest = ", the largest between two arms" if len(found.attrs["rows"]) > 2 else ""
    yield f"SMD is the standardised mean difference{largest}."
    source = "matches" if "matching" in found.attrs else "weights"
    of = "curve" if record.about.dose else found.attrs["estimand"].upper()
    yield f"The {source} are those of the {of}."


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
    spread = row["sd"].max()
    digits = int(np.clip(2 - np.floor(np.log10(spread)), 0, 8)) if spread > 0 else 2

    def cells(pattern: str, names: list[str]) -> list[str]:
        by_arm = zip(*(row[name] for name in names), strict=True)
        return [pattern.format(*(f"{x:z,.{digits}f}" for x in numbers)) for numbers in by_arm]

    means = [cells("{} ({})", [f"{x}mean", f"{x}sd"]) for x in ("", "weighted_")]
    yield [term, missing, *means[0], before, *means[1], after]
    medians = [cells("{} [{}, {}]", [x + name for name in QUARTILES]) for x in ("", "weighted_")]
    yield ["\u2003median", "", *medians[0], "", *medians[1], ""]
