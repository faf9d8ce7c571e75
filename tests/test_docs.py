"""The examples of the manual run in an empty folder and print what it shows, and its links work."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import pmfi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """A page's Python blocks and pmfi commands in order, each with any output that is shown."""
    found = []
    for language, text in re.findall(
        r"^```(python|sh|output)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if language == "python":
            found.append((text, None))
        elif language == "output":
            found[-1] = found[-1][0], text
        else:
            lines = [line for line in text.splitlines() if line.startswith("pmfi ")]
            found += [(shlex.split(line), None) for line in lines]
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    for example, shown in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), variables)
            printed = capsys.readouterr().out
        else:
            done = subprocess.run([sys.executable, "-m", *example], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            printed = done.stdout
        assert shown is None or printed.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


def test_the_readme_lists_every_page_and_the_reference_every_public_name():
    readme, reference = (
        ROOT.joinpath(name).read_text("utf-8") for name in ("README.md", "docs/api.md")
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    members = [name for kind in (pmfi.Fit, pmfi.Model) for name, _ in inspect.getmembers(kind)]
    public = [name for name in (*pmfi.__all__, *members) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", reference)] == []
