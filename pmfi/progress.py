"""Progress of long computations, shown on standard error once they have run for a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from IPython.display import DisplayHandle
    from rich.console import Console
    from rich.progress import Progress

# Called with the stage's name, the steps done, and their total if it is known.
ProgressCallback = Callable[[str, int, int | None], None]

_DELAY = 2.0  # Seconds. Quicker work shows nothing.
_REDRAW = 0.2  # Seconds. Often enough to look alive, and seldom enough to cost nothing.
_LOG_INTERVAL = 10.0  # Seconds. A log keeps every line, so it gets fewer.


def silent(stage: str, done: int, total: int | None) -> None:
    """Report nothing."""


@contextmanager
def progress_bar(enabled: bool) -> Iterator[ProgressCallback]:
    """A bar in a terminal or notebook, and an occasional line in a log."""
    display = _Display()
    try:
        yield display if enabled else silent
    finally:
        display.close()


class _Display:
    def __init__(self) -> None:
        self.due = time.monotonic() + _DELAY
        self.bar: Progress | None = None
        self.cell: DisplayHandle | None = None
        self.stage = ""
        # The stage, and its steps done and the time when it was first seen.
        self.timed = "", 0, 0.0

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        now = time.monotonic()
        if stage != self.timed[0] or done < self.timed[1]:
            self.timed = stage, done, now
        if now < self.due:
            return
        from rich.console import Console

        console, text = Console(stderr=True), f"{stage}: {done}" + (f" of {total}" if total else "")
        _, first, began = self.timed
        if total and first < done < total:
            text += f", about {(now - began) * (total - done) / (done - first):.0f} s left"
        self.due = time.monotonic() + _REDRAW
        if console.is_jupyter:
            self._in_notebook(text, f'value="{done}" max="{total}"' if total else "")
        elif console.is_terminal:
            self._in_terminal(console, stage, done, total)
        else:
            console.out(text, highlight=False)
            self.due += _LOG_INTERVAL

    def _in_notebook(self, text: str, state: str) -> None:
        # Rich's own bar would need ipywidgets.
        from IPython.display import display

        page = {"text/html": f"<progress {state}></progress> {text}", "text/plain": text}
        if self.cell is None:
            self.cell = display(page, raw=True, display_id=True)
        else:
            self.cell.update(page, raw=True)

    def _in_terminal(self, console: "Console", stage: str, done: int, total: int | None) -> None:
        from rich.progress import Progress

        if self.bar is None:
            self.bar = Progress(console=console, transient=True, redirect_stdout=False)
            self.bar.start()
        if stage != self.stage:
            for task in self.bar.task_ids:
                self.bar.remove_task(task)
            self.bar.add_task(stage, total=total)
            self.stage = stage
        self.bar.update(self.bar.task_ids[0], completed=done, total=total)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
        if self.cell is not None:
            self.cell.update({"text/html": "", "text/plain": ""}, raw=True)
