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
        return _from_digits(name, series)
    codes, distinct = pd.factorize(series)
    cells = [_tidy(item) for item in distinct]
    kinds = {_kind_of(item) for item in cells if item is not None}
    if not kinds - {"other"}:
        return None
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


def _from_digits(name: str, series: pd.Series) -> Days | None:
    """Dates such as 20200131, whose differences as numbers would be no days."""
    values = series.to_numpy(dtype=float, na_value=np.nan)
    seen = values[~np.isnan(values)]
    month, day = seen // 100 % 100, seen % 100
    is_like_date = (seen >= _YEARS[0] * 1e4) & (seen < _YEARS[1] * 1e4) & (seen % 1 == 0)
    is_like_date &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    if not len(seen) or is_like_date.mean() <= 0.5:
        return None
    digits = series.astype("Float64").round().astype("Int64").astype("string")
    found = read_days(name, digits.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True))
    assert found is not None
    return found._replace(notes=(f"The numbers in {name!r} are read as dates, as in 20200131.",))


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
