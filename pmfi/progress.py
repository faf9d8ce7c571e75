"""Progress of long computations, shown on standard error once they have run for a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Called with the stage's name, the steps done, and their total if it is known.
Report = Callable[[str, int, int | None], None]

_DELAY = 2.0
_LOG_INTERVAL = 10.0


def silent(stage: str, done: int, total: int | None) -> None:
    """Report nothing."""


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Report]:
    """A bar in a terminal or notebook, and an occasional line in a log."""
    display = _Display()
    try:
        yield display if enabled else silent
    finally:
        if display.bar is not None:
            display.bar.stop()


class _Display:
    def __init__(self) -> None:
        self.due = time.monotonic() + _DELAY
        self.bar: Any = None
        self.stage = ""

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        if time.monotonic() < self.due:
            return
        from rich.console import Console
        from rich.progress import Progress

        if self.bar is None:
            console = Console(stderr=True)
            if not (console.is_terminal or console.is_jupyter):
                console.out(f"{stage}: {done}" + (f" of {total}" if total else ""), highlight=False)
                self.due = time.monotonic() + _LOG_INTERVAL
                return
            self.bar = Progress(console=console, transient=True, redirect_stdout=False)
            self.bar.start()
        if stage != self.stage:
            for task in self.bar.task_ids:
                self.bar.remove_task(task)
            self.bar.add_task(stage, total=total)
            self.stage = stage
        self.bar.update(self.bar.task_ids[0], completed=done)
