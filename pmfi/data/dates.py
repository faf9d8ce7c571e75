"""Columns of dates or of durations, however they are stored or written, as numbers of days."""

import re
import warnings
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.coding import first_rows
from pmfi.data.markers import MISSING_MARKERS
from pmfi.errors import DataError

DATE_ORDERS = {"dmy": "day first", "mdy": "month first"}
EPOCH = np.datetime64("1970-01-01", "s")

_CLOCK = r"(?P<clock>(?:,?\s|T|:)\s*\d\d?:\d\d.*)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_YEAR_FIRST = re.compile(rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}{_CLOCK}")
_NAMED = [
    re.compile(rf"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{{3,9}})[-/., ]*{_YEAR}{_CLOCK}", re.I),
    re.compile(rf"(?P<month>[a-z]{{3,9}})[-/. ]*(?P<day>\d\d?)[-/., ]+{_YEAR}{_CLOCK}", re.I),
]
_DURATION = re.compile(r"-?\d+(\.\d+)? days?\b.*")
_MONTHS = "january february march april may june july august september october november december"
_YEARS = 1700, 2200  # A date outside these, such as 9999-12-31, is a code for having none.
_MOSTLY = 0.5  # Other numbers look like dates in under a tenth of their rows.
# Among so many dates, one is set apart by a gap of over five years and over the others' whole span.
_FEW_DATES, _APART = 10, 5 * 365.25
_DAY = pd.Timedelta(days=1)


class Days(NamedTuple):
    """Each row's days, since the `EPOCH` if they `are_dates`. Dates with a zone are in UTC."""

    values: Array
    are_dates: bool
    has_zone: bool = False
    notes: tuple[str, ...] = ()


def read_days(name: str, series: pd.Series, order: str | None = None) -> Days | None:
    """A column of dates or durations, or None for any other. `order` is one of `DATE_ORDERS`."""
    if series.dtype.kind in "fiu":
        return _from_digits(name, series, order)
    codes, distinct = pd.factorize(series)
    cells = [_tidy(item) for item in distinct]
    kinds = {_kind_of(item) for item in cells if item is not None}
    if not kinds - {"other"}:
        numbers = pd.to_numeric(pd.Series([*cells, None], dtype=object), errors="coerce")
        is_numeric = numbers.count() == sum(item is not None for item in cells)
        values = pd.Series(numbers.to_numpy(float, na_value=np.nan)[codes], series.index)
        return _from_digits(name, values, order) if is_numeric else None
    if len(kinds) > 1:
        _refuse_mixture(name, series, codes, cells)
    notes = list[str]()
    if kinds == {"duration"}:
        days = (pd.to_timedelta(pd.Series(cells, dtype=object), errors="coerce") / _DAY).to_numpy()
        found = Days(days, False)
    else:
        if kinds == {"year last"}:
            order = order or _find_order(name, cells)
            notes.append(f"The dates in {name!r} are read {DATE_ORDERS[order]}.")
        if any((match := _match(item)) and len(match["year"]) == 2 for item in cells):
            notes.append(f"Each two-digit year in {name!r} is the latest that is not yet to come.")
        stamps = [_to_timestamp(item, order) for item in cells]
        days = np.array([_count_days(stamp) for stamp in stamps])
        found = Days(days, True, any(stamp.tzinfo is not None for stamp in stamps), (*notes,))
    if faulty := [k for k, item in enumerate(cells) if item is not None and np.isnan(days[k])]:
        raise DataError(
            f"Column {name!r} has {str(cells[faulty[0]])!r}, which is no real date or duration, in "
            f"{first_rows(series.index, codes == faulty[0])}. Correct it, or make it blank."
        )
    return found._replace(values=np.r_[days, np.nan][codes])


def as_timestamps(days: Days) -> pd.DatetimeIndex:
    """Dates as pandas holds them, to the second."""
    stamps = EPOCH + np.round(days.values * 86_400).astype("timedelta64[s]")
    return pd.DatetimeIndex(stamps, tz="UTC" if days.has_zone else None)


def _from_digits(name: str, series: pd.Series, order: str | None) -> Days | None:
    """Dates such as 20200131 or 31012020, whose differences as numbers would be no days."""
    values = series.to_numpy(dtype=float, na_value=np.nan)
    seen = values[~np.isnan(values)]
    if not len(seen) or not np.isfinite(seen).all() or (seen % 1).any():
        return None

    def are_mostly(year: Array, *others: tuple[Array, int]) -> bool:
        is_like = (year >= _YEARS[0]) & (year < _YEARS[1])
        for part, most in others:
            is_like &= (part >= 1) & (part <= most)
        return bool(is_like.mean() > _MOSTLY)

    if are_mostly(seen // 10_000, (seen // 100 % 100, 12), (seen % 100, 31)):
        pattern, written = r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"
    elif are_mostly(seen % 10_000, (seen // 10**6, 31), (seen // 10_000 % 100, 31)):
        pattern, written = r"^(\d\d?)(\d\d)(\d{4})$", r"\1/\2/\3"
    elif are_mostly(seen // 100, (seen % 100, 12)):
        raise DataError(
            f"Column {name!r} seems to hold years with months, as in {seen[0]:.0f}, whose "
            "differences are no times. Give each a day, as in 2020-01-15, or rescale the column."
        )
    else:
        return None
    digits = pd.Series(values, series.index).astype("Int64").astype("string")
    found = read_days(name, digits.str.replace(pattern, written, regex=True), order)
    assert found is not None
    note = f"The numbers in {name!r}, such as {seen[0]:.0f}, are read as dates."
    return found._replace(notes=(note, *found.notes))


def placeholder_warnings(name: str, days: Days) -> list[str]:
    """A warning if a first or last date lies so far from the rest that it may stand for none."""
    distinct = np.unique(days.values[~np.isnan(days.values)])
    if not days.are_dates or len(distinct) < _FEW_DATES:
        return []
    usual, messages = max(distinct[-2] - distinct[1], _APART), []
    for extreme, neighbour in (distinct[:2], distinct[:-3:-1]):
        if (gap := abs(extreme - neighbour)) > usual:
            text = str(EPOCH + np.timedelta64(int(np.floor(extreme)), "D"))[:10]
            messages.append(
                f"{name!r} is {text} in {np.sum(days.values == extreme):,} rows, which is "
                f"{gap / 365.25:.0f} years from any other date. If that is a slip or stands for no "
                f"date, the effect is wrong: correct it, or declare it with "
                f"na={{{name!r}: [{text!r}]}} (--na {name}={text})."
            )
    return messages


def _tidy(cell: object) -> object:
    if isinstance(cell, pd.Period):
        return cell.to_timestamp()
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())
    return None if not text or text.casefold() in (*MISSING_MARKERS, "nat") else text


def _match(cell: object) -> re.Match[str] | None:
    if not isinstance(cell, str):
        return None
    for pattern in (_YEAR_FIRST, _YEAR_LAST):
        if match := pattern.fullmatch(cell):
            return match
    matches = (pattern.fullmatch(cell) for pattern in _NAMED)
    return next((match for match in matches if match and _number_month(match["month"])), None)


def _number_month(text: str) -> int | None:
    if text.isdigit():
        return int(text)
    names = enumerate(_MONTHS.split(), 1)
    return next((number for number, month in names if month.startswith(text.casefold())), None)


def _kind_of(cell: object) -> str:
    if isinstance(cell, timedelta | np.timedelta64):
        return "duration"
    if isinstance(cell, date | np.datetime64):
        return "date"
    if match := _match(cell):
        return "year last" if match.re is _YEAR_LAST else "date"
    return "duration" if isinstance(cell, str) and _DURATION.fullmatch(cell) else "other"


def _refuse_mixture(name: str, series: pd.Series, codes: Array, cells: list) -> None:
    """A spreadsheet may swap day and month in the cells that it converts, and leave the rest."""
    kinds = np.array(["" if item is None else _kind_of(item) for item in cells] + [""])[codes]
    usual = pd.Series(kinds[kinds != ""]).mode()[0]
    odd = (kinds != usual) & (kinds != "")
    first, other = (str(cells[codes[rows.argmax()]]) for rows in (kinds == usual, odd))
    raise DataError(
        f"Column {name!r} has values such as {first!r}, but {other!r} or the like in "
        f"{first_rows(series.index, odd)}. Write every date in one way, such as 2020-01-31, and "
        "make any other cell blank or declare it missing (na=, --na)."
    )


def _find_order(name: str, cells: list) -> str:
    """Whether the day or the month comes first, as a number over 12 shows."""
    matches = [match for match in map(_match, cells) if match]
    shown = {
        order: match[0]
        for match in reversed(matches)
        for order, part in (("dmy", "first"), ("mdy", "second"))
        if int(match[part]) > 12
    }
    if len(shown) == 2:
        raise DataError(
            f"Column {name!r} has the day first in {shown['dmy']!r} and the month first in "
            f"{shown['mdy']!r}. Write every date in one way, such as 2020-01-31."
        )
    doubtful = [match[0] for match in matches if int(match["first"]) != int(match["second"])]
    if doubtful and not shown:
        raise DataError(
            f"The dates in {name!r} are ambiguous: {doubtful[0]!r} may have the day first or the "
            f"month. Convert the column, as with pd.to_datetime(data[{name!r}], dayfirst=True), or "
            "on the command line give --date-order dmy or --date-order mdy."
        )
    return next(iter(shown), "dmy")


def _to_timestamp(cell: object, order: str | None) -> pd.Timestamp:
    """The moment that a cell states, or NaT."""
    if match := _match(cell):
        parts, year = match.groupdict(), int(match["year"])
        if match.re is _YEAR_LAST:
            day, month = ("first", "second") if order == "dmy" else ("second", "first")
            parts |= {"day": parts[day], "month": parts[month]}
        if len(match["year"]) == 2:
            this_year = date.today().year
            year = this_year - (this_year - year) % 100
        try:
            day_text = date(year, _number_month(parts["month"]) or 0, int(parts["day"])).isoformat()
        except ValueError:
            return pd.NaT
        cell = f"{day_text} {(parts['clock'] or '').lstrip(',T: ')}".strip()
    try:
        with warnings.catch_warnings(action="error"):  # An unknown time zone would be dropped.
            stamp = pd.Timestamp(cell)
    except (ValueError, Warning):
        return pd.NaT
    return stamp if _YEARS[0] <= stamp.year < _YEARS[1] else pd.NaT


def _count_days(stamp: pd.Timestamp) -> float:
    if stamp is pd.NaT:
        return np.nan
    return (stamp if stamp.tzinfo is None else stamp.tz_convert(None)).timestamp() / 86_400
