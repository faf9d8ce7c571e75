"""From the bytes of a text file to its characters."""

import codecs
import re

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
_SAMPLED_BYTES = 4096  # A round number, which takes in the header and the first rows.
_STRAY_ZEROS = 10  # Under one low byte in so many may be zero, as it is in a few characters.


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The file's text, with every line ending in a line feed."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        problem = f"Line {line} is not valid {known or 'UTF-8'} text"
        if known or not _is_western(content):
            raise DataError(
                f"{problem}: the file has another encoding, mixes two, or is not text. "
                f"{REMEDY}, or save the file as UTF-8."
            ) from None
        text = content.decode("cp1252")
        notes.append(
            f"{problem}, so the file was read as Windows-1252. Check its accented letters. "
            f"{REMEDY}, or 'cp1252' to confirm."
        )
    # DOS programs end a file with Ctrl-Z.
    text = text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} holds a NUL character: the file is damaged, is not text, or has another "
            f"encoding. {REMEDY}, or export the file again."
        )
    return text


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of digits and separators is zero."""
    even, odd = content[0:_SAMPLED_BYTES:2], content[1:_SAMPLED_BYTES:2]
    for name, high, low in [("utf-16-le", odd, even), ("utf-16-be", even, odd)]:
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / _STRAY_ZEROS:
            return name
    return None


def _is_western(content: bytes) -> bool:
    """Whether the bytes pass for Windows-1252: scattered accents, and none of them in UTF-8."""
    unlikely = re.search(rb"[\x80-\xff]{4}|[\x00\x81\x8d\x8f\x90\x9d]", content)
    return not unlikely and content.decode("utf-8", "ignore").isascii()
