"""The labels that a user's rows can have, each as plain parts and back."""

from collections.abc import Callable, Hashable
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from types import UnionType
from typing import Any, NamedTuple, TypeVar
from uuid import UUID

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.errors import warn

Times = TypeVar("Times", pd.Timestamp, pd.DatetimeIndex)


class Kind(NamedTuple):
    """A type that a file can hold: `build(*parts(value))` is the value again."""

    type: type | UnionType
    parts: Callable[[Any], list]
    build: Callable[..., object]


def _zone_name(zone: tzinfo) -> str | None:
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _is_standard(zone: tzinfo) -> bool:
    return bool(_zone_name(zone)) or zone.utcoffset(None) is not None


def _zone(zone: tzinfo | None) -> str | float | None:
    """A time zone's name, or its offset in seconds."""
    if zone is None:
        return None
    if name := _zone_name(zone):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        warn(f"The time zone {zone} has no standard name, so the rows' times are saved in UTC.")
    return offset.total_seconds() if offset else 0.0


def _apply_zone(times: Times, zone: str | float | None) -> Times:
    if zone is None:
        return times
    target = zone if isinstance(zone, str) else timezone(timedelta(seconds=zone))
    return times.tz_localize("UTC").tz_convert(target)


def _frequency(index: pd.Index) -> str | None:
    """The frequency's name, if the name says all of it: custom holidays have none."""
    named = index.freq is not None and not index.freqstr.lstrip("-0123456789").startswith(
        ("C", "<")
    )
    # Local midnights are not evenly spaced in UTC, which stands in for a zone without a name.
    zone = getattr(index, "tz", None)
    return index.freqstr if named and (zone is None or _is_standard(zone)) else None


def _datetimes(
    ticks: Array, unit: str, zone: str | float | None, frequency: str | None, name: Hashable
) -> pd.Index:
    times = _apply_zone(pd.DatetimeIndex(ticks.view(f"M8[{unit}]")), zone)
    return pd.DatetimeIndex(times, freq=frequency, name=name)


def _index_parts(index: pd.Index) -> list:
    values = index.to_numpy() if isinstance(index.dtype, np.dtype) else index.tolist()
    return [values, str(index.dtype), index.name]


def _ticks(value: np.datetime64 | np.timedelta64) -> list:
    return [int(value.astype(np.int64)), value.dtype.name]


def _from_ticks(count: int, dtype: str) -> object:
    return np.int64(count).astype(dtype)


# A subclass comes before its base.
LABELS: dict[str, Kind] = {
    "range_index": Kind(
        pd.RangeIndex,
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "multi_index": Kind(
        pd.MultiIndex,
        lambda x: [list(x.levels), list(x.codes), list(x.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "categorical_index": Kind(
        pd.CategoricalIndex,
        lambda x: [x.codes, x.categories, x.ordered, x.name],
        lambda codes, levels, ordered, name: pd.CategoricalIndex(
            pd.Categorical.from_codes(codes, levels, ordered), name=name
        ),
    ),
    "datetime_index": Kind(
        pd.DatetimeIndex,
        lambda x: [x.asi8, x.unit, _zone(x.tz), _frequency(x), x.name],
        _datetimes,
    ),
    "timedelta_index": Kind(
        pd.TimedeltaIndex,
        lambda x: [x.asi8, x.unit, _frequency(x), x.name],
        lambda ticks, unit, frequency, name: pd.TimedeltaIndex(
            ticks.view(f"m8[{unit}]"), freq=frequency, name=name
        ),
    ),
    "index": Kind(
        pd.Index,
        _index_parts,
        lambda values, dtype, name: pd.Index(values, dtype=dtype, name=name, tupleize_cols=False),
    ),
    "na": Kind(type(pd.NA), lambda _: [], lambda: pd.NA),
    "nat": Kind(type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "timestamp": Kind(
        pd.Timestamp,
        lambda x: [x.to_datetime64(), _zone(x.tz)],
        lambda moment, zone: _apply_zone(pd.Timestamp(moment), zone),
    ),
    "duration": Kind(pd.Timedelta, lambda x: [x.to_timedelta64()], pd.Timedelta),
    "period": Kind(
        pd.Period, lambda x: [x.ordinal, x.freqstr], lambda k, freq: pd.Period(ordinal=k, freq=freq)
    ),
    "interval": Kind(pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "ticks": Kind(np.datetime64 | np.timedelta64, _ticks, _from_ticks),
    "datetime": Kind(datetime, lambda x: [x.isoformat()], datetime.fromisoformat),
    "date": Kind(date, lambda x: [x.isoformat()], date.fromisoformat),
    "time": Kind(time, lambda x: [x.isoformat()], time.fromisoformat),
    "timedelta": Kind(timedelta, lambda x: [x.days, x.seconds, x.microseconds], timedelta),
    "decimal": Kind(Decimal, lambda x: [str(x)], Decimal),
    "fraction": Kind(Fraction, lambda x: [x.numerator, x.denominator], Fraction),
    "bytes": Kind(bytes, lambda x: [x.hex()], bytes.fromhex),
    "uuid": Kind(UUID, lambda x: [x.hex], UUID),
}
