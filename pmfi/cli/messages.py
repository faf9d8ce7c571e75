"""What the command line says on its two streams, and its exit statuses."""

import io
import os
import re
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from textwrap import fill

from pmfi.errors import PmfiWarning

BAD_INPUT, NOT_CONVERGED = 2, 3
_WIDEST_LINE = 100  # Characters. Longer lines are hard to read, however wide the terminal.

# The library's remedies name Python arguments.
_FLAGS = {
    r"\btreated=": "--treated",
    r"\bevent=": "--event",
    r"\bfamilies=": "--family",
    r"\bincomplete=": "--incomplete-formula",
    r"\bclip=": "--clip",
    r"\bmethod=": "--method",
    r"\bpriors=True": "--priors",
    r"\bmax_iterations\b": "--max-iterations",
    r"\blearners=": "--learners",
    r"\bdraws=": "--draws",
    r"\bsampler=": "--sampler",
    r"Limits\(points": "--limit-points",
    r"Limits\(levels": "--limit-levels",
    r"\bordered=True|\bordered categor": "--ordinal",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text without the control characters by which a label could steer a terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def tolerate_narrow_encodings() -> None:
    """Escape a character that the output's encoding lacks, rather than lose the result."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def deliver(text: str) -> None:
    """Print a result. A reader that stops early, as `head` does, must not cancel the files."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def say(label: str, message: str) -> None:
    """Write a labelled message, with the flags for any Python arguments that it names."""
    flags = [f for pattern, f in _FLAGS.items() if re.search(pattern, message) and f not in message]
    hint = f" On the command line: {', '.join(flags)}." if flags else ""
    text = printable(f"{label}: {message}{hint}")
    if sys.stderr.isatty() and "\n" not in text:
        width = min(shutil.get_terminal_size().columns, _WIDEST_LINE)
        text = fill(
            text, width, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
    print(text, file=sys.stderr)


@contextmanager
def each_warning_once(already: Iterable[str] = ()) -> Iterator[list[str]]:
    """Say each distinct warning as it arises, and yield the growing list of them."""
    said = list(already)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.append(str(message))
            say("Warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", PmfiWarning)
        warnings.showwarning = show
        yield said


@contextmanager
def collect_messages(already: Iterable[str] = ()) -> Iterator[list[str]]:
    """Collect warnings, and keep standard output for the result whatever a model file prints."""
    with each_warning_once(already) as said, redirect_stdout(sys.stderr):
        yield said


def require_convergence(converged: bool) -> None:
    """End with a status that a script cannot take for success."""
    if not converged:
        say("Error", "The fit DID NOT CONVERGE, so do not use its estimates. See the warnings.")
        raise SystemExit(NOT_CONVERGED)
