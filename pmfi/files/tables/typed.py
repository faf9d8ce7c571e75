"""Columns whose type a file stores: tidy text, declared codes and value labels."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype

from pmfi.data.markers import MISSING_MARKERS
from pmfi.errors import DataError, listing
from pmfi.files.tables.columns import with_plain_limits
from pmfi.files.tables.decimals import Decimals
from pmfi.files.tables.fields import tidy
from pmfi.files.tables.missing import Missing
from pmfi.files.tables.options import Options
from pmfi.files.tables.stored import Request

ValueLabels = Mapping[float | str, str]

_NO_ANSWER = re.compile(
    r"\b(refused?|missing|unknown|(don.?t|do not) know|no answer|inapplicable"
    r"|not (applicable|ascertained|stated))\b",
    re.IGNORECASE,
)
# Some readers turn a transport file's zero into 16**-65, and files saved from them keep it.
_FALSE_ZERO = 16.0**-65
_LATEST_SECOND = 1e15  # Thirty million years, beyond which pandas cannot print a date.


class Typed(NamedTuple):
    """A column as a file stores it, with its value labels. R's factors may be `ordered`."""

    request: Request
    values: pd.Series
    labels: ValueLabels | None = None
    ordered: bool = False


def finish_columns(
    stored: Iterable[Typed], options: Options, notes: list[str]
) -> dict[str, pd.Series]:
    """The columns by name."""
    columns, decimals = {}, Decimals(options.decimal, notes=notes)
    kept_as_values: list[str] = []
    for request, values, labels, ordered in stored:
        if values.empty:
            raise DataError("There are no rows of data.")
        # A labelled text such as "NA" for North America is a code, and not a missing value.
        column = clean_column(values, request.missing, kept=labels or ())
        if labels:
            column, doubtful = _apply_labels(column, labels, request.missing, ordered)
            kept_as_values += [f"{request.name}: {value}" for value in doubtful]
        if request.as_text:
            column = column.astype(object).map(_tidy_spelling, na_action="ignore")
        elif infer_dtype(column, skipna=True) == "string":
            column = with_plain_limits(column, request, decimals)
        columns[request.name] = column
    if kept_as_values:
        notes.append(
            "These labelled codes are not declared missing, so they count as real values: "
            f"{listing(kept_as_values, limit=20)}. If any stands for a missing value, give its "
            "label or code to na= (--na)."
        )
    return columns


def clean_column(column: pd.Series, missing: Missing, kept: Iterable[object] = ()) -> pd.Series:
    """The column with tidy text, and with codes and all but the `kept` markers made missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = clean_column(pd.Series(column.cat.categories), missing)
        merged = pd.Index(levels.dropna().unique())
        codes = np.append(merged.get_indexer(levels), -1)[column.cat.codes]
        return pd.Series(pd.Categorical.from_codes(codes, merged, ordered=column.cat.ordered))
    content = infer_dtype(column, skipna=True)
    if content == "string":
        places, distinct = pd.factorize(column)
        spared = {x for x in kept if isinstance(x, str) and x and not missing.has_label(x)}
        texts = [
            x if x in spared or not missing.has_word(x) else np.nan for x in map(tidy, distinct)
        ]
        return pd.Series([*texts, np.nan]).take(places).reset_index(drop=True)
    if content in ("datetime64", "datetime", "date"):
        return missing.without_dates(column)
    if content in ("decimal", "empty") or (content == "integer" and column.dtype == object):
        column = column.astype(float)
    if column.dtype == np.float64:
        column = column.mask(np.isclose(column, _FALSE_ZERO, rtol=1e-6, atol=0), 0.0)
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        return missing.without_codes(column)
    return column


def as_dates(counts: pd.Series, seconds_each: float, epoch: str) -> pd.Series:
    """Counts of some unit of time as dates, to the second."""
    within = counts.where(counts.abs() < _LATEST_SECOND / seconds_each).to_numpy(float)
    return pd.Series(np.datetime64(epoch, "s") + (within * seconds_each).astype("timedelta64[s]"))


def _tidy_spelling(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _apply_labels(
    column: pd.Series, labels: ValueLabels, missing: Missing, ordered: bool
) -> tuple[pd.Series, list[str]]:
    """Categories if every value has a label, and the labelled codes that may not be values."""
    tidied = {code: tidy(str(label)) or _tidy_spelling(code) for code, label in labels.items()}
    missing.found.update(tidied)  # A code that has a label is not mistyped, even if it is unused.
    absent = [code for code, label in tidied.items() if missing.has_label(label)]
    column = column.mask(column.isin(absent))
    codes = sorted(column.dropna().unique())
    used = {code: tidied[code] for code in codes if code in tidied}
    if not codes or len(used) < len(codes):
        return column, [f"{_tidy_spelling(code)} = {label}" for code, label in used.items()]
    counts = Counter(used.values())
    # Without its code, a label such as "N/A" would be taken for a missing value by `fit`.
    markers = {label for label in counts if label.casefold() in MISSING_MARKERS}
    levels = {
        code: f"{label} ({_tidy_spelling(code)})"
        if counts[label] > 1 or label in markers
        else label
        for code, label in used.items()
    }
    categories = pd.Categorical(column.map(levels), list(levels.values()), ordered)
    return pd.Series(categories), [
        f"{_tidy_spelling(code)} = {label}"
        for code, label in used.items()
        if label in markers or _NO_ANSWER.search(label)
    ]
