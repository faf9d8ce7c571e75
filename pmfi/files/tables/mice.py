"""Imputed tables for R's mice, with their types, their order of levels and names that it takes."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pmfi.errors import DataError, listing
from pmfi.files.atomic import atomic_path, require_writable
from pmfi.files.tables.libraries import require
from pmfi.files.tables.writing import inert, require_table_format, write_table

if TYPE_CHECKING:
    from rdata.conversion.to_r import Converter
    from rdata.parser import RObject

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_RESERVED = re.compile(
    "if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN"
    r"|NA(_(integer|real|complex|character)_)?|\.\.\.|\.\.\d+|\."
)
_SCRIPT = """\
# Reads the table beside this script with its types, order of levels and names that mice takes:
#   imp <- mice::as.mids(source("this script", chdir = TRUE)$value)
local({{
  long <- read.csv({file}, sep = {separator}, colClasses = "character", encoding = "UTF-8")
  names(long) <- {names}
{columns}
  long
}})
"""


def require_mice_format(path: str | os.PathLike[str]) -> None:
    """Raise unless the export, and any script beside it, can be written."""
    suffix = Path(path).suffix.lower()
    if suffix == ".rds":
        require("rdata", "R")
    elif suffix in (*_SEPARATORS, ".xlsx", ".parquet"):
        require_table_format(path)
    else:
        raise DataError(
            f"Cannot write {path}: the name must end in .rds, .csv, .tsv, .xlsx or .parquet."
        )
    if script := script_beside(path):
        require_writable(script)


def script_beside(path: str | os.PathLike[str]) -> Path | None:
    """The R script that goes with a text file. Its name keeps clear of a user's own `long.R`."""
    return Path(f"{os.fspath(path)}.R") if Path(path).suffix.lower() in _SEPARATORS else None


def write_mice(long: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write mice's long table. Text cannot hold types, so it comes with a script that does."""
    require_mice_format(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".rds":
        with atomic_path(path) as temporary:
            _write_rds(long, temporary)
    elif script := script_beside(path):
        with atomic_path(script) as temporary:
            temporary.write_text(_script(long, Path(path).name, _SEPARATORS[suffix]), "ascii")
            # R reads an empty field of text as a level, not as missing.
            spelt = pd.DataFrame({name: _as_r_writes(column) for name, column in long.items()})
            write_table(spelt, path, missing="NA")
    else:
        write_table(long, path)


def r_names(names: list[str]) -> list[str]:
    """As R's `make.names(unique = TRUE)`. mice pastes names into formulas, and fails on others."""
    valid = []
    for name in names:
        start = "" if name[:1].isalpha() or re.match(r"\.(?![0-9])", name) else "X"
        plain = start + "".join(x if x.isalpha() or x in "0123456789._" else "." for x in name)
        if _RESERVED.fullmatch(plain):
            plain += "_" if "." in plain else "."
        valid.append(plain)
    taken = set(valid)
    given = {name for name, new in zip(names, valid, strict=True) if name == new}
    for k, new in enumerate(valid):
        if new != names[k] and new in given:
            valid[k] = next(x for n in range(len(names)) if (x := f"{new}.{n + 1}") not in taken)
            taken.add(valid[k])
        given.add(valid[k])
    return valid


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _levels(column: pd.Series) -> list[str]:
    """A factor's levels as text, with truth values as R spells them."""
    return [str(x).upper() if isinstance(x, bool) else str(x) for x in column.cat.categories]


def _as_r_writes(column: pd.Series) -> pd.Series:
    if _is_factor(column):
        return column.cat.rename_categories(_levels(column))
    return column.map({False: "FALSE", True: "TRUE"}) if column.dtype.kind == "b" else column


def _script(long: pd.DataFrame, file: str, separator: str) -> str:
    names, lines = r_names(list(long.columns)), []
    for name, (label, column) in zip(names, long.items(), strict=True):
        values = f"long[[{_quote_for_r(name)}]]"
        if _is_factor(column):
            levels = _levels(column)
            # R reads every kind of line break in a cell as a line feed.
            written = [re.sub("\r\n?", "\n", str(inert(level))) for level in levels]
            if len(set(written)) < len(written):
                raise DataError(
                    f"Text files cannot tell apart the levels of {label!r}: {listing(levels)}. "
                    "Write an .rds file instead."
                )
            labels = f", labels = {_vector(levels)}" if written != levels else ""
            maker = "ordered" if column.cat.ordered else "factor"
            lines.append(f"  {values} <- {maker}({values}, levels = {_vector(written)}{labels})")
        else:
            kind = {"b": "logical", "i": "integer"}.get(_in_r(column).dtype.kind, "numeric")
            lines.append(f"  {values} <- as.{kind}({values})")
    return _SCRIPT.format(
        file=_quote_for_r(file),
        separator=_quote_for_r(separator),
        names=_vector(names),
        columns="\n".join(lines),
    )


def _quote_for_r(text: str) -> str:
    """An R string in ASCII, in which no character of a label can be taken for code."""
    return '"' + re.sub(r'[^ -~]|["\\]', lambda found: f"\\U{{{ord(found[0]):x}}}", text) + '"'


def _vector(texts: list[str]) -> str:
    return f"c({', '.join(map(_quote_for_r, texts))})"


def _in_r(column: pd.Series) -> pd.Series:
    """Numbers in one of R's two types, whose integers have 32 bits."""
    if column.dtype.kind in "iu":
        return column.astype(np.int32 if column.abs().max() < 2**31 else float)
    return column


def _write_rds(long: pd.DataFrame, path: Path) -> None:
    import rdata
    from rdata.conversion.to_r import DEFAULT_CLASS_MAP

    # As pandas' nullable floats, missing values become R's NA and not its NaN.
    columns = [_in_r(column) for _, column in long.items()]
    columns = [x.astype("Float64") if x.dtype.kind == "f" else x for x in columns]
    frame = pd.concat(columns, axis="columns", keys=r_names(list(long.columns)))
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    rdata.write_rds(path, frame, constructor_dict={**DEFAULT_CLASS_MAP, pd.Categorical: _factor})


def _factor(values: pd.Categorical, converter: "Converter") -> "RObject":
    """A factor. rdata's own has no order, and writes a missing value as the invalid code 0."""
    from rdata.conversion.to_r import build_r_object
    from rdata.missing import R_INT_NA
    from rdata.parser import RObjectType

    attributes = {
        "levels": np.array(_levels(pd.Series(values)), object),
        "class": np.array(["ordered", "factor"] if values.ordered else ["factor"]),
    }
    codes = np.ma.array(values.codes.astype(np.int32) + 1, mask=values.isna(), fill_value=R_INT_NA)
    return build_r_object(
        RObjectType.INT,
        value=codes,
        is_object=True,
        attributes=converter.convert_to_r_attributes(attributes),
    )
