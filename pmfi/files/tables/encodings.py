"""From the bytes of a text file to blocks of whole lines in UTF-8."""

import codecs
import io
import re
from collections.abc import Iterator
from functools import partial
from typing import IO, NamedTuple

from pmfi.errors import DataError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
REMEDY = "Name the encoding with encoding= (--encoding), such as 'cp1250' or 'shift_jis'"
GUESSED = f"was read as Windows-1252. Check its accented letters. {REMEDY}, or 'cp1252' to confirm."
UNDECODED = "\ufffd"  # What takes the place of bytes that are not text.
_SAMPLED_BYTES = 4096  # A round number, which takes in the header and the first rows.
_STRAY_ZEROS = 10  # Under one low byte in so many may be zero, as it is in a few characters.
BLOCK_BYTES = 2**20  # Enough to make the work per block negligible, and little beside the table.


class Encoding(NamedTuple):
    """How to decode a file, and an error or a warning in case a column read is affected."""

    name: str
    error: str | None = None
    warning: str | None = None


def find_encoding(file: IO[bytes], given: str | None) -> Encoding:
    """The encoding that the file declares, or the one given, or else the likely one."""
    file.seek(0)
    start = file.read(_SAMPLED_BYTES)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    known = marked or given or _unmarked_utf16(start)
    if (line := _invalid_line(file, known or "utf-8")) is None:
        return Encoding(known or "utf-8")
    problem = f"Line {line} is not valid {known or 'UTF-8'} text"
    if not known and all(map(is_western, _chunks(file))):
        return Encoding("cp1252", warning=f"{problem}, so the file {GUESSED}")
    return Encoding(
        known or "utf-8",
        error=f"{problem}: the file has another encoding, mixes two, or is not text. {REMEDY}, "
        "or save the file as UTF-8.",
    )


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    return iter(partial(file.read, BLOCK_BYTES), b"")


def _invalid_line(file: IO[bytes], encoding: str) -> int | None:
    """The first line that cannot be decoded."""
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in _chunks(file):
            if encoding != "utf-8" or not chunk.isascii() or decoder.getstate()[0]:
                decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return _line_of(UNDECODED, file, encoding)
    return None


def _decode_pieces(file: IO[bytes], encoding: str) -> Iterator[str]:
    """The text in pieces, with every line ending in a line feed."""
    characters = codecs.getincrementaldecoder(encoding)("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    try:
        yield from map(decoder.decode, _chunks(file))
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:  # UTF-16 and UTF-32 need a mark, or their byte order named.
        raise DataError(f"The file is not {encoding} text ({error}). {REMEDY}.") from None


def blocks(file: IO[bytes], encoding: str, last: int) -> Iterator[tuple[bytes, bool]]:
    """Blocks of whole lines, and whether each is the last: one of at least `last` bytes."""
    held: list[bytes] = []
    for text in _decode_pieces(file, encoding):
        content = text.encode(errors="replace")
        if b"\0" in content:
            raise _nul(file, encoding)
        if cut := content.rfind(b"\n", 0, max(len(content) - last, 0)) + 1:
            yield b"".join([*held, memoryview(content)[:cut]]), False
            held = []
        held.append(content[cut:])
    # DOS programs end a file with Ctrl-Z.
    yield b"".join(held).removesuffix(b"\x1a").removesuffix(b"\n") + b"\n", True


def _line_of(character: str, file: IO[bytes], encoding: str) -> int:
    line = 1
    for text in _decode_pieces(file, encoding):
        before, found, _ = text.partition(character)
        line += before.count("\n")
        if found:
            break
    return line


def _nul(file: IO[bytes], encoding: str) -> DataError:
    line = _line_of("\0", file, encoding)
    return DataError(
        f"Line {line} holds a NUL character: the file is damaged, is not text, or has another "
        f"encoding. {REMEDY}, or export the file again."
    )


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every other byte of digits and separators is zero."""
    even, odd = start[0::2], start[1::2]
    for name, high, low in [("utf-16-le", odd, even), ("utf-16-be", even, odd)]:
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / _STRAY_ZEROS:
            return name
    return None


def is_western(content: bytes) -> bool:
    """Whether the bytes pass for Windows-1252: scattered accents, and none of them in UTF-8."""
    if content.isascii():
        return b"\0" not in content
    unlikely = re.search(rb"[\x80-\xff]{4}|[\x00\x81\x8d\x8f\x90\x9d]", content)
    return not unlikely and content.decode("utf-8", "ignore").isascii()
