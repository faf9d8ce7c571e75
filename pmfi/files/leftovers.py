"""Temporary files that a killed save leaves behind, which may hold individual records.

A save holds a lock while it runs, which the system releases however the process ends. The lock is
on a second file, since HDF5 takes its own on the one that it writes.
"""

import os
import re
import secrets
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_TEMPORARY = re.compile(r"(\.pmfi-[0-9a-f]{12})(\.[^.]*|-lock)?")
# Where a lock cannot tell, a file unchanged for so long is abandoned: a save writes all the time.
_ABANDONED_SECONDS = 3600


@contextmanager
def claim_name(folder: Path, suffix: str) -> Iterator[Path]:
    """A new hidden name in the folder, which other saves leave alone. Its file is then removed."""
    stem = f".pmfi-{secrets.token_hex(6)}"
    temporary, lock = folder / f"{stem}{suffix}", folder / f"{stem}-lock"
    try:
        with lock.open("xb", buffering=0) as held:
            # Signed only once it is locked, and by this computer: locks may not reach another.
            if _took_lock(held):
                held.write(_signature())
            try:
                yield temporary
            finally:
                with suppress(OSError):
                    temporary.unlink()
    finally:
        with suppress(OSError):
            lock.unlink()


def clear_leftovers(folder: Path) -> None:
    """Remove the temporary files of saves that no longer run. Failing to is not an error."""
    saves: dict[str, list[Path]] = {}
    with suppress(OSError):
        for name in os.listdir(folder):
            if found := _TEMPORARY.fullmatch(name):
                saves.setdefault(found[1], []).append(folder / name)
    for stem, paths in saves.items():
        with suppress(OSError):
            if _has_ended(folder / f"{stem}-lock", paths):
                for path in sorted(paths, key=lambda path: path.name.endswith("-lock")):
                    path.unlink(missing_ok=True)


def _has_ended(lock: Path, paths: list[Path]) -> bool:
    if lock.is_file():
        with lock.open("rb+", buffering=0) as file:
            if file.read() == _signature():
                return _took_lock(file)
    return time.time() - max(path.lstat().st_mtime for path in paths) > _ABANDONED_SECONDS


def _signature() -> bytes:
    return f"{socket.gethostname()}\n".encode()


def _took_lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed. False if another holds it, or the disk has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
