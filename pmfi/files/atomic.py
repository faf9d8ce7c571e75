"""Writing a file completely or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pmfi.errors import DataError
from pmfi.files.leftovers import claim_name, clear_leftovers


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, which replaces `path` if the block succeeds.

    The temporary file has the same extension. If the block fails it is removed, and an earlier
    file at `path` stays as it was. A symbolic link is followed, and permissions are kept.
    What a killed save left in the folder is removed first.
    """
    named = Path(path).expanduser()
    target = Path(os.path.realpath(named))
    try:
        require_writable(path)
        clear_leftovers(target.parent)
        with claim_name(target.parent, named.suffix) as temporary:
            temporary.touch(exist_ok=False)
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
    except OSError as error:
        raise _refusal(path, error) from error


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise if `path` cannot be written. Nothing is created."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    try:
        if not target.parent.is_dir():
            raise DataError(
                f"Cannot write {path}: the folder {target.parent} does not exist. Create it first."
            )
        if target.exists() and not target.is_file():
            raise DataError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise DataError(f"Cannot write {path}: the file is read-only. Choose another name.")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise DataError(f"Cannot write {path}: the folder is not writable. Choose another.")
    except OSError as error:
        raise _refusal(path, error) from error


def _refusal(path: str | os.PathLike[str], error: OSError) -> DataError:
    return DataError(
        f"Cannot write {path}: {error.strerror or error}. Check that the folder is writable "
        "and has room, and that no other program has the file open."
    )
