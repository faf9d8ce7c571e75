"""A checksum of the whole file, in a last line that netCDF readers ignore.

It lies outside the HDF5 structure so that damage is found before that structure is followed.
"""

import hashlib
import os
from pathlib import Path
from typing import BinaryIO

_MARK = b"\npmfi sha256 "
_LENGTH = len(_MARK) + 65
_BLOCK = 2**20


def append(path: Path) -> None:
    """Seal a finished file."""
    with path.open("rb+") as file:
        line = _line(file, file.seek(0, os.SEEK_END))
        file.seek(0, os.SEEK_END)
        file.write(line)


def intact(file: BinaryIO) -> bool:
    """Whether the file ends in the checksum of all that comes before."""
    size = file.seek(0, os.SEEK_END) - _LENGTH
    return size > 0 and _line(file, size) == file.read()


def _line(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, _BLOCK):
        digest.update(file.read(min(_BLOCK, size - start)))
    return _MARK + digest.hexdigest().encode() + b"\n"


def present(file: BinaryIO) -> bool:
    """Whether the file ends in a checksum, right or wrong."""
    file.seek(max(file.seek(0, os.SEEK_END) - _LENGTH, 0))
    return file.read().startswith(_MARK)
