"""Reading a table from a file of any supported format."""

import os
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import pandas as pd
from pandas.api.types import infer_dtype

from pmfi.errors import DataError, PmfiWarning, listing
from pmfi.files.tables.delimited import read_delimited
from pmfi.files.tables.excel import read_excel
from pmfi.files.tables.options import Markers, Options
from pmfi.files.tables.typed import read_parquet, read_statistical

# A reader adds to the list whatever the user should check.
Reader = Callable[[Path, Options, list[str]], pd.DataFrame]

# Each binary format: its reader, its extensions, and how its files begin.
_FORMATS: list[tuple[Reader, tuple[str, ...], tuple[bytes, ...]]] = [
    (read_excel, (".xlsx", ".xlsm"), (b"PK\x03\x04",)),
    (read_parquet, (".parquet", ".pq"), (b"PAR1\x15",)),
    (partial(read_statistical, "read_dta", "Stata"), (".dta",), (b"<stata_dta>",)),
    (partial(read_statistical, "read_sav", "SPSS"), (".sav", ".zsav"), (b"$FL2", b"$FL3")),
    (partial(read_statistical, "read_por", "SPSS"), (".por",), ()),
    (partial(read_statistical, "read_sas7bdat", "SAS"), (".sas7bdat",), ()),
    (partial(read_statistical, "read_xport", "SAS"), (".xpt", ".xport"), (b"HEADER RECORD*",)),
]
_MOST_LEVELS = 100  # a column with more is free text or an identifier
_UNSUPPORTED = {
    (".zip", ".gz", ".bz2", ".xz", ".zst", ".7z"): "The file is compressed. Unpack it first.",
    (".pkl", ".pickle"): "A pickle can run code, so it is never opened. Save the table as Parquet.",
    (".rds", ".rda", ".rdata"): "R's own formats are not read. Save the table with write.csv().",
    (".xlsb", ".ods", ".numbers", ".json", ".jsonl", ".xml", ".html", ".feather", ".nc", ".pdf"): (
        "This format is not read. Save the table as CSV, .xlsx or Parquet."
    ),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    na: Markers | Mapping[str, Markers] | Mapping[str | None, Markers] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read a text, Excel, Parquet, Stata, SPSS or SAS file.

    Args:
        path: A file on this computer.
        na: Words, numeric codes or value labels that mean missing, beyond the usual markers. A list
            applies to every column; a mapping such as `{"income": [77, 99]}` to the columns named,
            and under the key None to every column.
        encoding: The encoding of a file that does not declare one, such as `"cp1250"`.
        separator: For text files: one character, `"tab"` or `"whitespace"`. Detected by default.
        decimal: For numbers written as text: `"."` or `","`. Detected by default.
        sheet: The name of an Excel sheet. Needed when several hold data.

    Returns:
        A pandas data frame, with NaN for each missing value.

    Raises:
        DataError: The file is damaged or ambiguous. A reading that is likely but not certain gives
            a `PmfiWarning` instead.

    Example:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> import pmfi
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "study.csv")
        ...     _ = path.write_text("age;lead;income\n99;2,5;40\n41;NA;99\n")
        ...     pmfi.read_table(path, na={"income": [77, 99]})
           age  lead  income
        0   99   2.5    40.0
        1   41   NaN     NaN
    """
    options = Options.checked(na, encoding, separator, decimal, sheet)
    file = Path(path).expanduser()
    notes: list[str] = []
    try:
        reader = _reader(file)
        if sheet is not None and reader is not read_excel:
            raise DataError("Only Excel workbooks have sheets. Leave out sheet= (--sheet).")
        frame = reader(file, options, notes)
        options.require_columns(list(frame.columns))
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from error.__cause__
    for note in [*notes, *_lookalike_levels(frame)]:
        warnings.warn(f"{file.name}: {note}", PmfiWarning, stacklevel=2)
    return frame


def _reader(path: Path) -> Reader:
    """The reader for the file's first bytes or, failing that, its extension."""
    if path.exists() and not path.is_file():
        raise DataError("It is a folder or a stream. Name a file.")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise DataError("The file is empty. Export it again.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "It is an Excel 97-2003 workbook, or has a password. Save it as .xlsx without one."
        )
    extension = path.suffix.lower()
    for extensions, problem in _UNSUPPORTED.items():
        if extension in extensions:
            raise DataError(problem)
    by_content = [reader for reader, _, starts in _FORMATS if start.startswith(starts)]
    by_name = [reader for reader, extensions, _ in _FORMATS if extension in extensions]
    return [*by_content, *by_name, read_delimited][0]


def _lookalike_levels(frame: pd.DataFrame) -> Iterator[str]:
    """Notes on categories that differ only in spacing, a final full stop or the letters' width."""
    for name, column in frame.items():
        if infer_dtype(column) not in ("string", "categorical") or column.nunique() > _MOST_LEVELS:
            continue
        spellings: dict[str, list[str]] = {}
        for level in map(str, column.dropna().unique()):
            plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", level)))
            spellings.setdefault(plain.replace(" ", "").rstrip("."), []).append(level)
        if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
            yield (
                f"Column {name!r} has values that look alike but count as different: "
                f"{listing(alike)}. If they mean the same, spell them the same."
            )
