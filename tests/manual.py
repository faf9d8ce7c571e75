"""Run the manual's examples, and rewrite what its pages show: `python tests/manual.py [PAGE ...]`.

A `python` block, or the `pmfi` lines of an `sh` block, is an example. What it prints follows in an
`output` block, or in `output-varies` if its digits depend on the machine. A page shows each picture
that it saves, from `docs/images`.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|output|output-varies)\n(.*?)^```", re.M | re.S)
# By the page that writes it, a report and the name under which the site has it.
REPORTS = {"report.md": ("report.html", "report-example.html")}


class Example(NamedTuple):
    """Python's code or some commands, with the block that shows any output."""

    code: str | list[list[str]]
    shown: re.Match | None = None


def list_examples(text):
    found = []
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            found.append(Example(block[2]))
        elif block[1] != "sh":
            found[-1] = found[-1]._replace(shown=block)
        elif commands := [x for x in block[2].splitlines() if x.startswith("pmfi ")]:
            found.append(Example([shlex.split(line) for line in commands]))
    return found


def run_examples(examples, folder):
    """What each prints, in the same folder and the same namespace. Of commands, the last counts."""
    variables = {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for code, _ in examples:
            if isinstance(code, str):
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(compile(code, "example", "exec"), variables)
                yield printed.getvalue()
                continue
            for command in code:
                done = subprocess.run(
                    [sys.executable, "-m", *command], capture_output=True, encoding="utf-8"
                )
                assert done.returncode == 0, done.stderr
            yield done.stdout


def refresh(page):
    text = page.read_text("utf-8")
    examples = list_examples(text)
    with tempfile.TemporaryDirectory() as folder:
        printed = list(run_examples(examples, folder))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images")
        if page.name in REPORTS:
            written, kept = REPORTS[page.name]
            shutil.copy(Path(folder, written), page.with_name(kept))
    for (_, shown), output in reversed(list(zip(examples, printed, strict=True))):
        if shown is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in output.splitlines())
            text = text[: shown.start(2)] + lines + text[shown.end(2) :]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(path)
