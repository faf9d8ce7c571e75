"""Names and labels that differ only in letter case or spacing, and can mean just one thing."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pmfi.data.markers import LITERAL
from pmfi.errors import listing

# With fewer letters, case may be the meaning, as in the genotypes AA, Aa and aa.
_FEWEST_LETTERS, _SHORT_WORDS = 3, ("no", "y", "n")
_MOST_LABELS = 10_000  # A column with more holds numbers or free text.


def normalise_spaces(text: object) -> str:
    """Text with one plain space for each run of any spaces, and with its accents in one form."""
    return " ".join(unicodedata.normalize("NFC", str(text)).split())


def fold_spelling(text: object) -> str:
    """What spellings of one word have in common."""
    return normalise_spaces(text).casefold()


def find_names(wanted: Collection[str], names: Collection[Hashable]) -> dict[str, str]:
    """For each wanted name that `names` lack, the only one of them that spells it otherwise."""
    others: dict[str, list[str]] = {}
    for name in (name for name in names if isinstance(name, str) and name not in wanted):
        others.setdefault(fold_spelling(name), []).append(name)
    absent = [name for name in dict.fromkeys(wanted) if name not in names]
    keys = [fold_spelling(name) for name in absent]
    return {
        name: others[key][0]
        for name, key in zip(absent, keys, strict=True)
        if len(others.get(key, ())) == 1 and keys.count(key) == 1
    }


def with_names(frame: pd.DataFrame, wanted: Collection[str]) -> tuple[pd.DataFrame, list[str]]:
    """The frame with its columns spelt as they are wanted, and a note if any was not."""
    if not (found := find_names(wanted, frame.columns)):
        return frame, []
    note = f"The table spells {listing(found)} as {listing(found.values())}."
    return frame.rename(columns={own: name for name, own in found.items()}), [note]


def _is_one_word(spellings: Collection[str]) -> bool:
    if len(words := {normalise_spaces(text) for text in spellings}) == 1:
        return True
    key = fold_spelling(next(iter(words)))
    is_long = sum(map(str.isalpha, key)) >= _FEWEST_LETTERS or key in _SHORT_WORDS
    return is_long and all(x in (x.lower(), x.upper(), x.title(), x.capitalize()) for x in words)


def with_labels(frame: pd.DataFrame, names: Iterable[str]) -> tuple[pd.DataFrame, list[str]]:
    """The frame with each label of these columns in its most frequent spelling, and notes."""
    notes, columns = [], [*frame.columns]
    for name in (name for name in dict.fromkeys(names) if columns.count(name) == 1):
        series = frame[name]
        if series.dtype.kind not in "OU" or infer_dtype(series) not in ("string", "categorical"):
            continue
        if len(counts := series.value_counts()) > _MOST_LABELS:
            continue
        groups: dict[str, list[str]] = {}
        for label in sorted(
            (x for x in counts.index if type(x) is str), key=lambda x: (-counts[x], x)
        ):
            groups.setdefault(fold_spelling(label), []).append(label)
        usual = {
            label: labels[0]
            for labels in groups.values()
            if _is_one_word(labels)
            for label in labels
            if label.strip() != labels[0].strip()
        }
        if not usual:
            continue
        merged = series.astype(object).map(lambda label, usual=usual: usual.get(label, label))
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = dict.fromkeys(usual.get(label, label) for label in series.cat.categories)
            merged = merged.astype(pd.CategoricalDtype(list(levels), series.cat.ordered))
        frame = frame.copy(deep=False)
        frame[name] = merged
        pairs = ", ".join(f"{label!r} as {same!r}" for label, same in usual.items())
        notes.append(f"In {name!r}, labels that differ in case or spacing are merged: {pairs}.")
    return frame, notes


def code_or_blank_warnings(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """A warning for each column in which "NA" is read as missing, and could be one of its codes."""
    messages, literal = [], [*map(fold_spelling, frame.attrs.get(LITERAL, ()))]
    for name in (x for x in names if x in frame and frame[x].dtype.kind in "OU"):
        labels = {*frame[name].dropna().unique()}
        if "NA" not in labels or fold_spelling(name) in literal:
            continue
        if len(labels) > 2 and all(re.fullmatch("[A-Z]{2}", str(label)) for label in labels):
            messages.append(
                f"The text 'NA' in {np.sum(frame[name] == 'NA'):,} rows of {name!r} is read as "
                "missing, though its other labels are codes of two letters too. If it is a code, "
                "spell it otherwise, such as 'NA_'. If it is missing, make it blank."
            )
    return messages
