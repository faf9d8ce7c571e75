"""R's .rds and .RData files. rdata parses them, and evaluates nothing.

Only the vectors that are asked for are converted, so a function or a fitted model beside them, or
a column of lists, does no harm.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import IO, TYPE_CHECKING

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.errors import DataError, listing, suggest
from pmfi.files.tables.encodings import REMEDY
from pmfi.files.tables.fields import tidy
from pmfi.files.tables.layout import ROW_NAME
from pmfi.files.tables.libraries import explain_failures, require
from pmfi.files.tables.missing import Missing
from pmfi.files.tables.options import Options
from pmfi.files.tables.stored import Request, Stored
from pmfi.files.tables.typed import Typed, as_dates, finish_columns
from pmfi.files.tables.unpacking import require_unpacked_size

if TYPE_CHECKING:
    from rdata.parser import RObject

_SECONDS = {"Date": 86_400, "POSIXct": 1}  # In the unit of each class, which counts from 1970.
_NUMBER_BYTES = 8
_UTF8, _LATIN1 = 1 << 3, 1 << 2  # The flags by which R marks a string's encoding.


def open_r(file: IO[bytes], options: Options, notes: list[str]) -> Stored:
    parser, content = require("rdata.parser", "R"), file.read()
    is_workspace = content.startswith(b"RD")
    with explain_failures("R"), warnings.catch_warnings(action="ignore"):  # It warns of file names.
        parsed = parser.parse_data(
            content,
            altrep_constructor_dict=_expanders(parser, len(content), options.unpacked_gigabytes),
            extension=".rda" if is_workspace else ".rds",
        )
        objects = dict(_pairs(parsed.object)) if is_workspace else {"": parsed.object}
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        frame = _only_frame(objects, options.sheet)
        attributes = dict(_pairs(frame.attributes))
        names, vectors = [*_values(attributes["names"], encoding)], [*map(_target, frame.value)]
    if attributes["row.names"].info.type.name == "STR" and ROW_NAME not in names:
        names, vectors = [ROW_NAME, *names], [attributes["row.names"], *vectors]

    def read(requests: list[Request]) -> dict[str, pd.Series]:
        with explain_failures("R"):
            columns = {x.name: _column(x, vectors[x.place], encoding) for x in requests}
        if others := [name for name, column in columns.items() if column is None]:
            problem = f"{listing(others)}: lists, matrices or tables, and not single values"
            if any(request.named for request in requests) or len(others) == len(columns):
                raise DataError(f"These columns are {problem}. Make plain columns of them in R.")
            notes.append(f"Left out the columns {problem}.")
        found = [column for column in columns.values() if column is not None]
        if any(len(column.values) != _row_count(attributes["row.names"]) for column in found):
            raise DataError(
                "The file is incomplete: its columns differ in length from its rows. Save it again."
            )
        return finish_columns(found, options, notes)

    with explain_failures("R"):
        labels = [_read_label(vector, encoding) for vector in vectors]
    return Stored([tidy(str(name)) for name in names], read, labels)


def _read_label(vector: "RObject", encoding: str) -> str | None:
    """The label that haven or Hmisc gave a column. One that cannot be read is no error."""
    label = dict(_pairs(vector.attributes)).get("label")
    if label is None or label.info.type.name != "STR":
        return None
    try:
        return next(iter(_values(label, encoding).dropna()), None)
    except DataError:
        return None


def _expanders(parser: ModuleType, size: int, gigabytes: float) -> dict[bytes, Callable]:
    """How to expand R's compact vectors, which add to the file's `size` as they are expanded.

    R stores 100:1 as a length, a start and a step, and rdata 1.1 cuts a falling one short.
    """
    sizes = [size]

    def sequence(kind: str, dtype: type, state: "RObject") -> tuple[object, Array]:
        length, start, step = state.value[:3]
        sizes.append(_NUMBER_BYTES * int(length))
        require_unpacked_size(sum(sizes), gigabytes)
        values: Array = (start + step * np.arange(int(length))).astype(dtype)
        return replace(state.info, type=parser.RObjectType[kind]), values

    return {
        **parser.DEFAULT_ALTREP_MAP,
        b"compact_intseq": partial(sequence, "INT", np.int32),
        b"compact_realseq": partial(sequence, "REAL", np.float64),
    }


def _row_count(names: "RObject") -> int:
    """R stores the row names 1 to n as NA and then ±n."""
    is_short = names.info.type.name == "INT" and np.ma.getmaskarray(names.value)[:1].any()
    return abs(int(names.value[1])) if is_short else len(names.value)


def _target(item: "RObject") -> "RObject":
    return item.referenced_object or item


def _pairs(item: "RObject | None") -> Iterator[tuple[str, "RObject"]]:
    """The names and values of one of R's linked lists: attributes, or a workspace."""
    while item is not None and item.info.type.name == "LIST" and item.tag is not None:
        yield _target(item.tag).value.value.decode(errors="replace"), _target(item.value[0])
        item = item.value[1]


def _classes(item: "RObject") -> list[str]:
    found = dict(_pairs(item.attributes)).get("class")
    return [] if found is None else [*_values(found, "utf-8")]


def _only_frame(objects: dict[str, "RObject"], chosen: str | None) -> "RObject":
    frames = {name: item for name, item in objects.items() if "data.frame" in _classes(item)}
    if not frames:
        raise DataError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x), …).")
    if chosen is not None and chosen not in frames:
        hint = "Leave it out." if "" in frames else suggest(chosen, frames)
        raise DataError(f"There is no data frame named {chosen!r} for sheet= (--sheet). {hint}")
    if chosen is None and len(frames) > 1:
        raise DataError(
            f"It holds several data frames: {listing(frames, limit=20)}. Name one with sheet= "
            "(--sheet)."
        )
    return frames[next(iter(frames)) if chosen is None else chosen]


def _values(vector: "RObject", encoding: str) -> pd.Series:
    """A vector without its attributes, and with NaN for NA."""
    if vector.info.type.name == "STR":
        return pd.Series([_text(_target(item), encoding) for item in vector.value], dtype=object)
    values, absent = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
    if values.dtype == bool:
        return pd.Series(pd.arrays.BooleanArray(values, absent) if absent.any() else values)
    if values.dtype.kind == "i" and not absent.any():
        return pd.Series(values.astype(np.int64))
    # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
    return pd.Series(np.where(absent | np.isnan(values), np.nan, values))


def _text(item: "RObject", encoding: str) -> str | float:
    if item.value is None:
        return np.nan
    marked = "utf-8" if item.info.gp & _UTF8 else "cp1252" if item.info.gp & _LATIN1 else None
    # A session without a locale calls its text ASCII, whatever it holds.
    native = "utf-8" if encoding in ("ANSI_X3.4-1968", "US-ASCII") else encoding
    try:
        return item.value.decode(marked or native)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"The file's text is in another encoding ({error}). {REMEDY}.") from error


def _column(request: Request, vector: "RObject", encoding: str) -> Typed | None:
    """A vector as its class means it, or None if it is not one value for each row."""
    attributes, classes = dict(_pairs(vector.attributes)), _classes(vector)

    def attribute(name: str, item: "RObject" = vector) -> list:
        found = dict(_pairs(item.attributes)).get(name)
        return [] if found is None else _values(found, encoding).tolist()

    # R's scale() makes a matrix of one column.
    plain = vector.info.type.name in ("LGL", "INT", "REAL", "STR")
    if not plain or any(size != 1 for size in attribute("dim")[1:]):
        return None
    if "integer64" in classes:  # The bits of an integer, stored as those of a float.
        whole = np.asarray(vector.value).view(np.int64)
        return Typed(request, pd.Series(pd.arrays.IntegerArray(whole, whole == -(2**63))))
    values = _values(vector, encoding)
    if "factor" in classes:
        return _factor(request, values, attribute("levels"), "ordered" in classes)
    for unit in (_SECONDS[name] for name in classes if name in _SECONDS):
        return Typed(request, as_dates(values, unit, "1970-01-01"))
    # haven keeps the labels and the declared missing codes of Stata and SPSS in attributes.
    values = values.mask(values.isin(attribute("na_values")))
    if bounds := attribute("na_range"):
        values = values.mask(values.between(*bounds))
    labels = attribute("names", attributes["labels"]) if "labels" in attributes else []
    return Typed(request, values, dict(zip(attribute("labels"), labels, strict=False)))


def _factor(request: Request, codes: pd.Series, levels: list, ordered: bool) -> Typed:
    """A factor as labelled codes. `na=` applies to its levels: the user never sees the codes."""
    labels = {k: x for k, x in enumerate(levels, 1) if isinstance(x, str) and tidy(x)}
    labels = {k: x for k, x in labels.items() if not request.missing.has_label(tidy(x))}
    plain = request._replace(missing=Missing())
    return Typed(plain, codes.where(codes.isin(labels)), dict(labels.items()), ordered)
