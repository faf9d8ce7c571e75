"""The optional libraries behind the binary formats."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from pmfi.errors import DataError, PmfiError


def require(library: str, kind: str) -> ModuleType:
    """Import the library that files of this kind need."""
    try:
        return import_module(library)
    except ImportError as error:
        library = library.partition(".")[0]
        raise DataError(
            f"{kind} files need the {library} library. Install it with: pip install {library}"
        ) from error


@contextmanager
def explain_failures(kind: str) -> Iterator[None]:
    """Report a library's failure on a file as a `DataError`: their exceptions share no base."""
    try:
        yield
    except (PmfiError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"The file is damaged, incomplete or not in {kind} format ({error}). "
            "Download or export it again."
        ) from error
