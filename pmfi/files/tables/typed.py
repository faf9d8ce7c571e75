"""Formats that store their columns' types: Parquet, Stata, SPSS and SAS."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype

from pmfi.errors import DataError, listing
from pmfi.files.tables.encodings import REMEDY
from pmfi.files.tables.fields import tidy
from pmfi.files.tables.layout import require_distinct
from pmfi.files.tables.libraries import parsing, require
from pmfi.files.tables.options import Missing, Options

Labels = Mapping[float | str, str]

_NO_ANSWER = re.compile(
    r"\b(refused?|missing|unknown|(don.?t|do not) know|no answer|not (ascertained|stated))\b",
    re.IGNORECASE,
)
# Some readers turn a transport file's zero into 16**-65, and files saved from them keep it.
_FALSE_ZERO = 16.0**-65
_XPT_RECORD = 80  # Bytes. A transport file is padded to whole records of this length.


def read_parquet(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "Parquet")
    with path.open("rb") as file, parsing("Parquet"):
        table = parquet.ParquetFile(file).read()
        table.validate(full=True)
        frame = table.to_pandas()
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    return _finish(frame.reset_index(drop=True), {}, options, notes)


def read_statistical(
    reader: str, kind: str, path: Path, options: Options, notes: list[str]
) -> pd.DataFrame:
    """Read with one of pyreadstat's functions, which make special missing codes NaN."""
    read = getattr(require("pyreadstat", kind), reader)
    encoding = {"encoding": options.encoding} if options.encoding and reader != "read_por" else {}
    with path.open("rb") as file, parsing(kind):
        try:
            frame, about = read(file, dates_as_pandas_datetime=True, **encoding)
        except Exception as error:
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                raise DataError(
                    f"The file's text is damaged or in another encoding ({error}). "
                    f"{REMEDY}; most often it is 'cp1252'."
                ) from error
            raise
    if reader == "read_xport":
        row_length = sum(about.variable_storage_width.values())
        _require_whole_transport(path.read_bytes(), len(frame) * row_length)
    return _finish(frame, about.variable_value_labels, options, notes)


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


def _finish(
    frame: pd.DataFrame, labels: Mapping[str, Labels], options: Options, notes: list[str]
) -> pd.DataFrame:
    names = [tidy(str(name)) for name in frame.columns]
    require_distinct(names)
    if frame.empty:
        raise DataError("There are no rows of data.")
    columns = {}
    kept_as_values: list[str] = []
    for name, (stored_name, column) in zip(names, frame.items(), strict=True):
        missing = options.missing(name)
        columns[name] = cleaned(column, missing)
        if stored_name in labels:
            columns[name], doubtful = _labelled(columns[name], labels[stored_name], missing)
            kept_as_values += [f"{name}: {value}" for value in doubtful]
    if kept_as_values:
        notes.append(
            "These labelled codes are not declared missing, so they count as real values: "
            f"{listing(kept_as_values, limit=20)}. If any stands for a missing value, give its "
            "label or code to na= (--na)."
        )
    return pd.DataFrame(columns)


def cleaned(column: pd.Series, missing: Missing) -> pd.Series:
    """The column with tidy text, and with markers and codes made missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = cleaned(pd.Series(column.cat.categories), missing)
        merged = pd.Index(levels.dropna().unique())
        codes = np.append(merged.get_indexer(levels), -1)[column.cat.codes]
        return pd.Series(pd.Categorical.from_codes(codes, merged, ordered=column.cat.ordered))
    content = infer_dtype(column, skipna=True)
    if content == "string":
        texts = [tidy(text) if isinstance(text, str) else "" for text in column]
        return pd.Series([np.nan if missing.has_word(text) else text for text in texts])
    if content in ("decimal", "empty") or (content == "integer" and column.dtype == object):
        column = column.astype(float)
    if column.dtype == np.float64:
        column = column.mask(np.isclose(column, _FALSE_ZERO, rtol=1e-6, atol=0), 0.0)
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        return missing.without_codes(column)
    return column


def _labelled(column: pd.Series, labels: Labels, missing: Missing) -> tuple[pd.Series, list[str]]:
    """Categories if every value has a label, and the labelled codes that may not be values."""
    tidied = {code: tidy(str(label)) or str(code) for code, label in labels.items()}
    absent = [code for code, label in tidied.items() if missing.has_word(label)]
    column = column.mask(column.isin(absent))
    codes = sorted(column.dropna().unique())
    used = {code: tidied[code] for code in codes if code in tidied}
    shown = {code: str(code).removesuffix(".0") for code in used}
    if not codes or len(used) < len(codes):
        return column, [f"{shown[code]} = {label}" for code, label in used.items()]
    counts = Counter(used.values())
    levels = {
        code: label if counts[label] == 1 else f"{label} ({shown[code]})"
        for code, label in used.items()
    }
    categories = pd.Categorical(column.map(levels), categories=list(levels.values()))
    doubtful = [f"{shown[code]} = {text}" for code, text in used.items() if _NO_ANSWER.search(text)]
    return pd.Series(categories), doubtful
