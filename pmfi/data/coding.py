"""Turn one column of a user's table into numbers, or say why that would be a guess."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from numbers import Real
from typing import SupportsFloat, TypeGuard, cast

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.bounds import Bounds, read_limit
from pmfi.data.markers import LITERAL, MISSING_MARKERS
from pmfi.data.spelling import fold_spelling
from pmfi.errors import DataError, listing, suggest

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.I | re.ASCII)
_DRESSED_NUMBER = re.compile(r"[^\w]*\d[\d\s.,']*(e[+-]?\d+)?[^\w]*", re.I)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[a-z]{3})[-/.]\d{2,4})\b.*", re.I)
_BINARY_WORDS = ({"no": 0, "yes": 1}, {"false": 0, "true": 1}, {"n": 0, "y": 1})
_MOST_NUMERIC_LABELS = 8  # By convention. More labels such as "3+" or "<5" suggest a measurement.


@dataclass(frozen=True)
class Column:
    """A column as floats with NaN for missing. With `levels`, the floats are positions in it.

    `bounds` limit some of the missing values.
    """

    name: str
    values: Array
    levels: tuple[Hashable, ...] | None = None
    ordered: bool = False
    bounds: Bounds | None = None

    @property
    def missing(self) -> Array:
        """Which rows have no value."""
        return np.isnan(self.values)

    @property
    def observed(self) -> Array:
        """The values that are there, with a guess for each that has a bound."""
        return self.plausible[~self.unknown]

    @property
    def unknown(self) -> Array:
        """Which rows have neither a value nor a bound."""
        return np.isnan(self.plausible)

    @property
    def plausible(self) -> Array:
        """The floats, with a guess in place of each missing value that has a bound."""
        bounds = self.bounds
        return self.values if bounds is None else np.where(bounds.rows, bounds.guess, self.values)

    def take(self, rows: Array) -> "Column":
        """These rows, with the same coding."""
        bounds = None if self.bounds is None else self.bounds.take(rows)
        return replace(self, values=self.values[rows], bounds=bounds)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest of the `observed` values."""
        return np.nanmin(self.plausible), np.nanmax(self.plausible)

    @property
    def has_number_levels(self) -> bool:
        """Whether the levels are numbers or booleans."""
        return self.levels is not None and all(isinstance(item, Real) for item in self.levels)

    def has_two_values(self) -> bool:
        """Whether exactly two distinct values occur."""
        if self.bounds is not None:
            return False
        seen = self.observed
        low, high = seen.min(), seen.max()
        return bool(low < high and ((seen == low) | (seen == high)).all())

    def as_regressors(self, values: Array) -> Array:
        """Some coded values as lines of a design: standardised, or each level's but the first.

        They are zero where a value is missing.
        """
        if self.levels is not None:
            return 1.0 * (values == np.arange(1, len(self.levels))[:, None])
        return np.nan_to_num((values[None] - self.observed.mean()) / (self.observed.std() or 1.0))

    def as_levels(self) -> "Column":
        """The column coded by just those levels or distinct numbers that occur."""
        if self.bounds is not None:
            raise DataError(
                f"Column {self.name!r} has values beyond a limit, such as '<5', and so is a number "
                "with no levels. If they are labels, make the column categorical "
                "(astype('category'), --categorical)."
            )
        present = np.unique(self.observed)
        codes = np.where(self.missing, np.nan, np.searchsorted(present, self.values))
        levels: tuple[Hashable, ...]
        if self.levels is None:
            levels = tuple(int(item) if item % 1 == 0 else float(item) for item in present)
        else:
            levels = tuple(self.levels[int(code)] for code in present)
        return replace(self, values=codes, levels=levels)

    def reorder(self, order: Sequence[int]) -> "Column":
        """The column with its levels in this order of their present codes."""
        places = np.r_[np.argsort(order), np.nan]
        levels = tuple((self.levels or ())[code] for code in order)
        return Column(self.name, places[self._codes(self.values)], levels)

    def as_numbers(self) -> "Column":
        """The column with its numeric levels in place of their codes."""
        if self.levels is None:
            return self
        if not self.has_number_levels:
            raise DataError(
                f"Column {self.name!r} holds text ({listing(self.levels)}) where the model needs "
                "numbers. Recode it, or give it a categorical family."
            )
        return Column(self.name, np.array([*self.levels, np.nan], float)[self._codes(self.values)])

    def decode(self, values: Array) -> Array | pd.Categorical:
        """Coded values as the user wrote them."""
        if self.levels is None:
            return values
        if self.has_number_levels and not self.ordered and (values >= 0).all():
            return np.array(self.levels)[self._codes(values)]
        return pd.Categorical.from_codes(self._codes(values), list(self.levels), self.ordered)

    @staticmethod
    def _codes(values: Array) -> Array:
        return np.where(np.isnan(values), -1, values).astype(np.intp)


def first_rows(index: pd.Index, where: Array) -> str:
    """The labels of the first rows at fault, for a message."""
    count = int(where.sum())
    labels = listing(index[np.flatnonzero(where)[:5]].tolist())
    return f"row {labels}" if count == 1 else f"{count} rows, first {labels}"


def code_column(name: str, series: pd.Series) -> Column:
    """Code numbers as they are, and booleans, text and categories by level."""
    dtype = series.dtype
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        raise _dates(name)
    if dtype.kind in "fiu":
        column = Column(name, series.to_numpy(dtype=float, na_value=np.nan, copy=True))
    elif isinstance(dtype, pd.CategoricalDtype):
        labels = dtype.categories.tolist()
        column = _from_labels(name, series, series.cat.codes.to_numpy(), labels, declared=True)
    else:
        try:
            codes, labels = pd.factorize(series)
        except TypeError as error:
            raise DataError(
                f"Column {name!r} holds lists or objects, not single values."
            ) from error
        column = _from_labels(name, series, codes, labels.tolist(), declared=False)
    if (infinite := np.isinf(column.values)).any():
        raise DataError(
            f"Column {name!r} is infinite in {first_rows(series.index, infinite)}. Correct these "
            "values or set them to missing."
        )
    if column.unknown.all():
        raise DataError(f"Column {name!r} is missing in every row. Check it, or use another.")
    return column


def _dates(name: str) -> DataError:
    return DataError(
        f"Column {name!r} holds dates or times. Turn it into a number, such as days since a "
        "start, or leave it out of the model."
    )


def _clean(name: str, label: object, literal: bool) -> float | str | None:
    """A label as a number, a boolean, stripped text, or None for a missing marker."""
    if isinstance(label, date | time | timedelta | np.datetime64 | pd.Period):
        raise _dates(name)
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, Real):
        return cast(float, label)
    text = unicodedata.normalize("NFC", str(label)).strip()
    if _DATE.fullmatch(text):
        raise _dates(name)
    is_marker = not literal and text.casefold() in MISSING_MARKERS
    return None if is_marker or not text else text


def _from_labels(name: str, series: pd.Series, codes: Array, raw: list, declared: bool) -> Column:
    literal = fold_spelling(name) in map(fold_spelling, series.attrs.get(LITERAL, ()))
    labels = [_clean(name, label, literal) for label in raw]
    present = [label for label in labels if label is not None]
    texts = [item for item in present if isinstance(item, str) and not _NUMBER.fullmatch(item)]
    if not declared and not texts and not all(isinstance(item, bool) for item in present):
        numbers = [np.nan if label is None else float(label) for label in labels]
        return Column(name, np.array([*numbers, np.nan])[codes])
    if not declared and _looks_numeric(present, texts):
        return _with_limits(name, series, codes, labels, texts)
    if any(isinstance(item, str) for item in present):
        labels = [None if label is None else str(label) for label in labels]
    levels = list(dict.fromkeys(label for label in labels if label is not None))
    if not declared:
        levels.sort(key=lambda level: (str(level).casefold(), str(level)))
    _refuse_variant_spellings(name, levels)
    places: dict[Hashable, float] = {level: float(place) for place, level in enumerate(levels)}
    values = np.array([*(places.get(label, np.nan) for label in labels), np.nan])[codes]
    return Column(name, values, tuple(levels), declared and bool(series.dtype.ordered))


def _looks_numeric(present: list, texts: list[str]) -> bool:
    """Whether text lies among numbers, as against categories such as 0, "1-2" and "3+"."""
    numbers = len(present) - len(texts)
    dressed = sum(bool(_DRESSED_NUMBER.fullmatch(text)) for text in texts)
    return bool(texts) and (
        numbers >= max(len(texts), 2) or numbers + dressed > _MOST_NUMERIC_LABELS
    )


def _with_limits(
    name: str, series: pd.Series, codes: Array, labels: list, texts: list[str]
) -> Column:
    """Numbers, among which a limit such as "<0.8" bounds a missing value. Other text is wrong."""
    limits: dict[Hashable, tuple[float, float] | None] = {x: read_limit(x) for x in texts}
    if spoilt := {text: None for text, limit in limits.items() if limit is None}:
        where = np.array([*(label in spoilt for label in labels), False])[codes]
        raise DataError(
            f"Column {name!r} looks numeric but holds the text {listing(spoilt, 4)} in "
            f"{first_rows(series.index, where)}. Write a value beyond a detection limit with that "
            "limit, as in <0.8. Correct other values, or declare them missing (na=, --na). If "
            "they are labels, make the column categorical (astype('category'), --categorical)."
        )
    cells = [
        (np.nan, *interval)
        if (interval := limits.get(label))
        else (np.nan if label is None else float(label), np.nan, np.nan)
        for label in (*labels, None)
    ]
    values, lower, upper = np.array(cells).T[:, codes]
    finite = not np.isinf(values).any()
    return Column(name, values, bounds=Bounds.of(values, lower, upper) if finite else None)


def _refuse_variant_spellings(name: str, levels: list) -> None:
    seen: dict[str, Hashable] = {}
    for level in levels:
        if seen.setdefault(key := fold_spelling(level), level) != level:
            raise DataError(
                f"Column {name!r} has the levels {seen[key]!r} and {level!r}, which differ only "
                "in letter case, and may or may not be the same. Spell each level one way, and "
                "different ones with different letters."
            )


def as_binary(column: Column, one: Hashable, option: str) -> Column:
    """A two-valued column coded 0 and 1. `option` is how a user names the level that is 1."""
    coded = column.as_levels()
    levels = list(coded.levels or ())
    if len(levels) != 2:
        raise DataError(
            f"Column {column.name!r} must have exactly two values, and has {len(levels)}: "
            f"{listing(levels)}. Recode it, or keep the rows of the two groups to compare."
        )
    if one is None:
        one = natural_one(levels)
    if one is None:
        raise DataError(
            f"Column {column.name!r} has the values {listing(levels)}, and pmfi does not guess "
            f"which of them counts as 1. {option}"
        )
    if find_level(column.name, levels, one) == 1:
        return replace(coded, ordered=False)
    return Column(column.name, 1.0 - coded.values, (levels[1], levels[0]))


def natural_one(levels: Sequence[Hashable]) -> Hashable:
    """The level that means 1 in a pair such as 0/1, false/true or no/yes; otherwise None."""
    words = [str(float(item)) if _is_number(item) else str(item).casefold() for item in levels]
    for meaning in (*_BINARY_WORDS, {"0.0": 0, "1.0": 1}):
        if set(words) == set(meaning):
            return levels[[meaning[word] for word in words].index(1)]
    return None


def _is_number(item: object) -> TypeGuard[SupportsFloat | str]:
    return isinstance(item, Real | np.bool_) or bool(_NUMBER.fullmatch(str(item)))


def same_level(level: Hashable, wanted: Hashable) -> bool:
    """Whether a user means this level, whatever the letter case, spacing or type of number."""
    if _is_number(level) and _is_number(wanted):
        return float(level) == float(wanted)
    return fold_spelling(level) == fold_spelling(wanted)


def find_level(name: str, levels: Sequence[Hashable], wanted: Hashable) -> int:
    """The place among a column's levels of the one that a user means."""
    for place, level in enumerate(levels):
        if same_level(level, wanted):
            return place
    raise DataError(f"Column {name!r} has no value {wanted!r}. {suggest(wanted, levels)}")
