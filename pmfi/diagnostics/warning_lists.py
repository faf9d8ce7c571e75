"""Hold back the warnings of many fits, so that each can be given once."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pmfi.errors import PmfiWarning


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """A list that gains each distinct `PmfiWarning` of the block. Other warnings pass through."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", PmfiWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *where: object) -> None:
            if not issubclass(category, PmfiWarning):
                show(message, category, *where)  # type: ignore[arg-type]
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.showwarning = keep  # type: ignore[assignment]
        yield messages
