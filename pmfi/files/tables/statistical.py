"""Stata, SPSS and SAS files, through pyreadstat, which makes special missing codes NaN."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd

from pmfi.errors import DataError
from pmfi.files.tables.encodings import GUESSED, REMEDY, is_western
from pmfi.files.tables.fields import tidy
from pmfi.files.tables.libraries import explain_failures, require
from pmfi.files.tables.options import Options
from pmfi.files.tables.stored import Request, Stored
from pmfi.files.tables.typed import Typed, as_dates, finish_columns

_XPT_RECORD = 80  # Bytes. A transport file is padded to whole records of this length.
_EPOCHS = {"SPSS": "1582-10-14", "Stata": "1960-01-01", "SAS": "1960-01-01"}
_PLAIN_FORMAT = re.compile(r"(F|A|BEST|\$)[\d.]*|%-?[\d.]+[gfs]c?|", re.IGNORECASE)


@dataclass
class _File:
    """An open file. With `as_bytes`, pyreadstat's text is undecoded: one character to a byte."""

    file: IO[bytes]
    function: Callable[..., tuple[pd.DataFrame, Any]]
    kind: str
    encoding: str | None
    as_bytes: bool = False
    guessed: bool = False

    def read(self, places: list[int] | None, **options: bool) -> tuple[pd.DataFrame, Any]:
        """The columns at these places, or else none, and pyreadstat's description of them."""
        chosen: dict[str, object] = {"metadataonly": True}
        if places is not None:
            names = self.read(None)[1].column_names  # They depend on `as_bytes`.
            chosen = {"usecols": [names[place] for place in places]}
        if encoding := "ISO-8859-1" if self.as_bytes else self.encoding:
            chosen["encoding"] = encoding
        self.file.seek(0)
        try:
            return self.function(self.file, **chosen, **options)
        except Exception as error:
            if not isinstance(error, UnicodeError) and not re.search(
                "encoding|character set", str(error)
            ):
                raise
            if encoding or self.function.__name__ == "read_por":
                raise _undecodable(error) from error
        # The text at fault may be only a variable's label, which changes no result.
        self.as_bytes = True
        return self.read(places, **options)

    def text(self, value: Any, *, used: bool = True) -> Any:
        """A name, a cell or a label, decoded if need be."""
        if not self.as_bytes or not isinstance(value, str):
            return value
        content = value.encode("latin-1")
        try:
            return content.decode()
        except UnicodeDecodeError as error:
            if used and not is_western(content):
                raise _undecodable(error) from error
            self.guessed |= used
            return content.decode("cp1252", "replace")


def _undecodable(error: Exception) -> DataError:
    return DataError(f"The file's text is damaged or in another encoding ({error}). {REMEDY}.")


def open_statistical(
    reader: str, kind: str, file: IO[bytes], options: Options, notes: list[str]
) -> Stored:
    """Open a file with the function of pyreadstat that is named `reader`."""
    encoding = None if reader == "read_por" else options.encoding
    source = _File(file, getattr(require("pyreadstat", kind), reader), kind, encoding)
    with explain_failures(kind):
        _, described = source.read(None, **{"user_missing": True} if reader == "read_sav" else {})

    def read(requests: list[Request]) -> dict[str, pd.Series]:
        in_order = sorted(requests, key=lambda request: request.place)
        with explain_failures(kind):
            frame, about = _with_dates(source, [request.place for request in in_order])
        if reader == "read_xport":
            file.seek(0)
            row_length = sum(described.variable_storage_width.values())
            _require_whole_transport(file.read(), len(frame) * row_length)
        columns = []
        for request, (name, values) in zip(in_order, frame.items(), strict=True):
            source.text(name)
            # A code that SPSS declares missing is gone already, and is not mistyped.
            for span in described.missing_ranges.get(name, ()):
                codes = () if isinstance(span["lo"], str) else request.missing.codes.values()
                request.missing.found.update(x for x in codes if span["lo"] <= x <= span["hi"])
            if source.as_bytes and values.dtype.kind == "O":
                values = values.map(source.text)
            labels = about.variable_value_labels.get(name, {})
            labels = {source.text(code): source.text(label) for code, label in labels.items()}
            columns.append(Typed(request, values, labels))
        if source.guessed:
            notes.append(f"Some text is not valid in the file's own encoding, and {GUESSED}")
        return finish_columns(columns, options, notes)

    names = [tidy(source.text(name, used=False)) for name in described.column_names]
    return Stored(names, read, [source.text(x, used=False) for x in described.column_labels])


def _with_dates(source: _File, places: list[int]) -> tuple[pd.DataFrame, Any]:
    """The columns, even if one holds a date that Python's own type cannot."""
    try:
        return source.read(places, dates_as_pandas_datetime=True)
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        frame, about = source.read(places, disable_datetime_conversion=True)
    for place, name in zip(places, frame.columns, strict=True):
        if not _PLAIN_FORMAT.fullmatch(form := about.original_variable_types[name] or ""):
            try:
                frame[name] = source.read([place], dates_as_pandas_datetime=True)[0][name]
            except (OverflowError, pd.errors.OutOfBoundsDatetime):
                frame[name] = _dates(frame[name], source.kind, form)
    return frame, about


def _dates(counts: pd.Series, kind: str, form: str) -> pd.Series:
    """Stored counts of days, seconds or milliseconds as dates, to the second."""
    if kind == "Stata":
        unit = 1e-3 if form.lower().startswith("%tc") else 86_400
    else:
        unit = 1 if kind == "SPSS" or re.search("TIME|DT|AMPM|TOD|HHMM", form) else 86_400
    return as_dates(counts, unit, _EPOCHS[kind])


def _require_whole_transport(content: bytes, data_length: int) -> None:
    """A transport file is 80-byte records, and only padding may follow the rows read."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", content)) > 1:
        raise DataError("The transport file holds several data sets. Export one to its own file.")
    header = content.find(b"HEADER RECORD*******OBS")
    if (
        header < 0
        or len(content) % _XPT_RECORD
        or content[header + _XPT_RECORD + data_length :].strip(b" \0")
    ):
        raise DataError("The transport file is incomplete. Download or export it again.")
