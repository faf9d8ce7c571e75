"""Compressed files, unpacked up to a limit into a temporary file that has no name.

The system removes such a file even if the process is killed, so no records are left behind.
"""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import PurePath, PurePosixPath
from typing import IO, Any

from pmfi.errors import DataError, listing, suggest
from pmfi.files.tables.libraries import explain_failures

# Each format: how its files begin, its extensions, and what opens it.
_STREAMS: dict[str, tuple[bytes, tuple[str, ...], Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", (".gz", ".gzip"), gzip.open),
    "bzip2": (rb"BZh[1-9](1AY|\x17rE)", (".bz2",), bz2.open),
    "xz": (rb"\xfd7zXZ\x00", (".xz",), lzma.open),
}
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".ods", ".numbers")  # These are zip archives too.
_DOCUMENTS = re.compile(r"(readme|licen[cs]e)\b.*|.*\.(md|pdf|docx?|html?|rtf|do|r|sas|sps)", re.I)
_MOST_LAYERS = 2  # An archive may hold a file that is itself compressed, as R's are.
_COPIED_BYTES = 2**20  # A round number. The limit is checked after each such piece.


def unpack(
    file: IO[bytes], name: PurePath, gigabytes: float, member: str | None, stack: ExitStack
) -> tuple[IO[bytes], PurePath, bool]:
    """The file inside any compression, its name, and whether `member` chose it from an archive."""
    chosen = False
    for layer in range(_MOST_LAYERS + 1):
        start = file.read(16)
        file.seek(0)
        kind = next((key for key, item in _STREAMS.items() if re.match(item[0], start)), None)
        if kind is not None:
            _, extensions, opener = _STREAMS[kind]
            packed = opener(file)
            name = PurePath(name.stem) if name.suffix.lower() in extensions else name
        elif start.startswith(b"PK") and (found := _member(file, name, gigabytes, member)):
            kind, (packed, name) = "zip", found
            chosen = chosen or member in (str(name), name.name)
        else:
            file.seek(0)
            return file, name, chosen
        if layer < _MOST_LAYERS:
            with packed:
                file = _copy(packed, kind, gigabytes, stack)
    raise DataError("The file is compressed several times over. Unpack it first.")


def _member(
    file: IO[bytes], name: PurePath, gigabytes: float, member: str | None
) -> tuple[IO[bytes], PurePath] | None:
    """The table in a zip archive. None for a workbook, or for text that begins with "PK"."""
    if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
        return None
    with explain_failures("Excel .xlsx" if name.suffix.lower() in _WORKBOOKS else "zip"):
        archive = zipfile.ZipFile(file)
        entries = {item.filename: item for item in archive.infolist() if not item.is_dir()}
        if name.suffix.lower() in _WORKBOOKS or "[Content_Types].xml" in entries:
            # The zipfile module yields no more than an entry declares.
            require_unpacked_size(sum(item.file_size for item in archive.infolist()), gigabytes)
            return None
        entry = entries[_only_table(list(entries), member)]
        if entry.flag_bits & 1:
            raise DataError("The archive has a password. Unpack it first.")
        require_unpacked_size(entry.file_size, gigabytes)
        try:
            return archive.open(entry), PurePosixPath(entry.filename)
        except NotImplementedError:
            raise DataError("The archive's compression is not read. Unpack it first.") from None


def _only_table(entries: list[str], member: str | None) -> str:
    """The one entry that is neither hidden, as those that macOS adds are, nor documentation."""
    names = {entry: PurePosixPath(entry).name for entry in entries}
    shown = [entry for entry, name in names.items() if not name.startswith(".")]
    named = [entry for entry in shown if member in (entry, names[entry])]
    tables = named or [entry for entry in shown if not _DOCUMENTS.fullmatch(names[entry])]
    if not tables:
        raise DataError("The archive holds no table. Check that it is the right file.")
    if len(tables) > 1:
        hint = f" {suggest(member, tables)}" if member else ""
        raise DataError(
            f"The archive holds several files: {listing(tables, limit=20)}. Name one with sheet= "
            f"(--sheet), or unpack it.{hint}"
        )
    return tables[0]


def _copy(packed: IO[bytes], kind: str, gigabytes: float, stack: ExitStack) -> IO[bytes]:
    try:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while True:
            with explain_failures(kind):
                piece = packed.read(_COPIED_BYTES)
            if not piece:
                copy.seek(0)
                return copy
            require_unpacked_size(copy.tell() + len(piece), gigabytes)
            copy.write(piece)
    except OSError as error:
        raise DataError(
            f"It could not be unpacked into the temporary folder: {error.strerror or error}. Make "
            "room there, set TMPDIR to another folder, or unpack the file yourself."
        ) from error


def require_unpacked_size(size: int, gigabytes: float) -> None:
    """Raise if so many bytes are over the limit."""
    if size > gigabytes * 1e9:
        raise DataError(
            f"It unpacks to more than the limit of {gigabytes:g} GB. If you trust the file and "
            "have the memory, raise unpacked_gigabytes= (--unpacked-gigabytes)."
        )
