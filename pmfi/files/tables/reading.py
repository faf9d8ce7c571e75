"""Reading a table from a file of any supported format."""

import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import IO

import pandas as pd
from pandas.api.types import infer_dtype

from pmfi.data.labels import FILE_LABELS
from pmfi.data.markers import LITERAL, MISSING_MARKERS
from pmfi.data.spelling import normalise_spaces
from pmfi.errors import DataError, OptionError, listing, suggest, warn
from pmfi.files.tables.delimited import open_delimited
from pmfi.files.tables.excel import open_xls, open_xlsx
from pmfi.files.tables.fields import is_quantity, tidy
from pmfi.files.tables.missing import find_unmatched
from pmfi.files.tables.options import UNPACKED_GIGABYTES, Markers, Options, column_names
from pmfi.files.tables.parquet import open_parquet
from pmfi.files.tables.r_files import open_r
from pmfi.files.tables.statistical import open_statistical
from pmfi.files.tables.stored import Request, Stored, require_distinct
from pmfi.files.tables.unpacking import unpack

# A reader adds to the list whatever the user should check.
Reader = Callable[[IO[bytes], Options, list[str]], Stored]

# Each binary format: its reader, its extensions, and how its files begin.
_FORMATS: list[tuple[Reader, tuple[str, ...], tuple[bytes, ...]]] = [
    (open_xlsx, (".xlsx", ".xlsm"), (b"PK\x03\x04",)),
    # Many programs give the name .xls to text, so only the content counts.
    (open_xls, (), (b"\xd0\xcf\x11\xe0",)),
    (open_parquet, (".parquet", ".pq"), (b"PAR1\x15",)),
    (open_r, (".rds", ".rda", ".rdata"), (b"X\n\0\0\0", b"RDX2\nX\n", b"RDX3\nX\n")),
    (partial(open_statistical, "read_dta", "Stata"), (".dta",), (b"<stata_dta>",)),
    (partial(open_statistical, "read_sav", "SPSS"), (".sav", ".zsav"), (b"$FL2", b"$FL3")),
    (partial(open_statistical, "read_por", "SPSS"), (".por",), ()),
    (partial(open_statistical, "read_sas7bdat", "SAS"), (".sas7bdat",), ()),
    (partial(open_statistical, "read_xport", "SAS"), (".xpt", ".xport"), (b"HEADER RECORD*",)),
]
_MOST_LEVELS = 100  # a column with more is free text or an identifier
# Columns left in their own arrays, which saves a copy. From 100, pandas warns of fragmentation.
_MOST_SEPARATE = 50
_SCREENED_ROWS = 1000  # Enough to see that of most such columns, without a pass over all.
_UNSUPPORTED = {
    (".zst", ".7z", ".rar", ".tar", ".tgz"): "This kind of archive is not read. Unpack it first.",
    (".pkl", ".pickle"): "A pickle can run code, so it is never opened. Save the table as Parquet.",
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
    columns: str | Iterable[str] | None = None,
    text: str | Iterable[str] = (),
    unpacked_gigabytes: float = UNPACKED_GIGABYTES,
) -> pd.DataFrame:
    r"""Read a text, Excel, Parquet, R, Stata, SPSS or SAS file, which may be compressed.

    Args:
        path: A file on this computer.
        na: Words, numeric codes or value labels that mean missing, beyond the usual markers. A list
            applies to every column; a mapping such as `{"income": [77, 99]}` to the columns named,
            and under the key None to every column.
        encoding: The encoding of a file that does not declare one, such as `"cp1250"`.
        separator: For text files: one character, `"tab"` or `"whitespace"`. Detected by default.
        decimal: For numbers written as text: `"."` or `","`. Detected by default.
        sheet: The name of an Excel sheet, of a data frame in an .RData file, or of a file in a
            .zip. Needed when there are several.
        columns: The columns to read, in this order. By default all. What the others hold then
            raises no error.
        text: Columns to keep as they are written, such as codes that look like numbers. Among
            words, `NA` is then a word too.
        unpacked_gigabytes: The most that a compressed file may unpack to.

    Returns:
        A pandas data frame, with NaN for each missing value. The labels that a Stata, SPSS, SAS or
        R file gives its columns are in `attrs["pmfi_labels"]`, where `fit` finds them.

    Raises:
        DataError: The file is damaged, ambiguous or too large. A reading that is likely but not
            certain gives a `PmfiWarning` instead.

    Example:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> import pmfi
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "study.csv")
        ...     _ = path.write_text("age;lead;income\n99;2,5;40\n41;NA;99\n")
        ...     pmfi.read_table(path, na={"income": 99})
           age  lead  income
        0   99   2.5    40.0
        1   41   NaN     NaN
    """
    options = Options.check(na, encoding, separator, decimal, sheet, unpacked_gigabytes)
    with open_table(path, options) as table:
        return table.read(columns, text)


@dataclass(frozen=True)
class OpenTable:
    """A file whose `names` are known, and whose columns can be read once."""

    path: str | os.PathLike[str]
    options: Options
    stored: Stored
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return self.stored.names

    def require(self, names: Iterable[str]) -> None:
        """Raise unless the table has these columns."""
        for name in names:
            if name not in self.names:
                raise DataError(f"The table has no column {name!r}. {suggest(name, self.names)}")

    def read(self, columns: str | Iterable[str] | None, text: str | Iterable[str]) -> pd.DataFrame:
        """The table, with the arguments of `read_table`."""
        chosen = self.names if columns is None else column_names("columns", columns)
        as_text = column_names("text", text)
        if columns is not None and not chosen:
            raise OptionError("columns= is empty. Name some columns, or leave it out to read all.")
        with _name_file_in_errors(self.path):
            self.require([*chosen, *as_text])
            options = self.options.for_columns(self.names)
            wanted = set(chosen)
            require_distinct([name for name in self.names if name in wanted])
            places = {name: place for place, name in enumerate(self.names)}
            missing = {name: options.missing(name, name in as_text) for name in chosen}
            named = columns is not None
            found = self.stored.read(
                [Request(x, places[x], missing[x], x in as_text, named) for x in chosen]
            )
            if not found:
                raise DataError("There are no rows of data.")
            kept = {name: found[name] for name in chosen if name in found}
            frame = pd.DataFrame(kept, copy=len(kept) > _MOST_SEPARATE)
            _settle_markers(frame, [name for name in as_text if name in kept])
            notes = [*self.notes, *find_unmatched(options.na, missing), *_lookalike_levels(frame)]
        pairs = zip(self.names, self.stored.labels, strict=False)
        texts = ((name, tidy(text or "")) for name, text in pairs if name in kept)
        if labels := {name: text for name, text in texts if text not in ("", name)}:
            frame.attrs[FILE_LABELS] = labels
        for note in notes:
            warn(f"{Path(self.path).name}: {note}")
        return frame


@contextmanager
def open_table(path: str | os.PathLike[str], options: Options) -> Iterator[OpenTable]:
    """Open a file as far as its column names, for a caller that chooses among them."""
    location, notes = Path(path).expanduser(), list[str]()
    with ExitStack() as stack:
        with _name_file_in_errors(path):
            if location.exists() and not location.is_file():
                raise DataError("It is a folder or a stream. Name a file.")
            packed = stack.enter_context(location.open("rb"))
            limit = options.unpacked_gigabytes
            file, name, chosen = unpack(packed, location, limit, options.sheet, stack)
            reader = _reader(file, name)
            options = replace(options, sheet=None) if chosen else options
            if options.sheet is not None and reader not in (open_xlsx, open_xls, open_r):
                raise DataError(
                    f"It holds nothing named {options.sheet!r}. Only Excel, .RData and .zip files "
                    "hold several tables. Correct sheet= (--sheet), or leave it out."
                )
            stored = reader(file, options, notes)
        yield OpenTable(path, options, stored, notes)


@contextmanager
def _name_file_in_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in an error."""
    try:
        yield
    except MemoryError:
        raise DataError(
            f"Cannot read {path}: there is not enough memory. Read fewer columns with columns= "
            "(--columns), close other programs, or use a computer with more memory."
        ) from None
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error}") from error.__cause__


def _reader(file: IO[bytes], name: PurePath) -> Reader:
    """The reader for the file's first bytes or, failing that, its extension."""
    start, extension = file.read(16), name.suffix.lower()
    file.seek(0)
    if not start:
        raise DataError("The file is empty. Export it again.")
    for extensions, problem in _UNSUPPORTED.items():
        if extension in extensions:
            raise DataError(problem)
    by_content = [reader for reader, _, starts in _FORMATS if start.startswith(starts)]
    by_name = [reader for reader, extensions, _ in _FORMATS if extension in extensions]
    return [*by_content, *by_name, open_delimited][0]


def _settle_markers(frame: pd.DataFrame, names: list[str]) -> None:
    """In these columns of text, "NA" and the like are missing among numbers, and words otherwise.

    The frame's `attrs` name the columns that have such words, so that a fit keeps them too.
    """
    for name in names:
        texts = frame[name].dropna().unique()
        markers = [text for text in texts if text.casefold() in MISSING_MARKERS]
        if markers and all(is_quantity(text) for text in texts if text not in markers):
            frame[name] = frame[name].mask(frame[name].isin(markers))
        elif markers:
            frame.attrs.setdefault(LITERAL, []).append(name)


def _lookalike_levels(frame: pd.DataFrame) -> Iterator[str]:
    """Notes on categories that differ only in spacing, a final full stop or the letters' width."""
    for name, column in frame.items():
        if infer_dtype(column) not in ("string", "categorical") or any(
            part.nunique() > _MOST_LEVELS for part in (column.head(_SCREENED_ROWS), column)
        ):
            continue
        # A fit merges labels that differ only in their kind of space.
        levels = [*{normalise_spaces(x): str(x) for x in column.dropna().unique()}.values()]
        spellings: dict[str, list[str]] = {}
        # "<5" and "< 5" are one detection limit.
        if column.dtype != "category" and all(map(is_quantity, levels)):
            continue
        for level in levels:
            plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", level)))
            spellings.setdefault(plain.replace(" ", "").rstrip("."), []).append(level)
        if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
            yield (
                f"Column {name!r} has values that look alike but count as different: "
                f"{listing(alike)}. If they mean the same, spell them the same."
            )
