"""The notebooks run, and are committed with outputs that anyone can read."""

import json
import re
import runpy
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
ABSOLUTE_PATH = re.compile(r"(?<![\w.:/<)\]-])/[\w.-]+/[\w.-]+|\b[A-Z]:\\\\\w")
SHOWN = {"text/plain", "text/html", "image/png"}

refresh = runpy.run_path(str(FOLDER / "refresh.py"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 4


@pytest.mark.slow
@each_notebook
def test_runs_and_leaves_no_files(path, tmp_path, monkeypatch, request):
    if "nhanes" in path.stem:
        monkeypatch.setenv("PMFI_DATA", str(request.getfixturevalue("shared")))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    executed = refresh["execute"](path, tmp_path)
    assert not [output for output in outputs(executed) if "PmfiWarning" in output.get("text", "")]
    assert figures(executed) == figures(nbformat.read(path, as_version=4))
    assert not list(tmp_path.iterdir())


@each_notebook
def test_is_committed_with_the_outputs_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert figures(notebook)
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert set(output.get("data", {})) <= SHOWN
    assert path.stat().st_size < 400_000


@each_notebook
def test_holds_nothing_of_the_machine_that_ran_it(path):
    notebook = nbformat.read(path, as_version=4)
    assert notebook.metadata == refresh["METADATA"]
    assert not any(cell.metadata for cell in notebook.cells)
    for output in outputs(notebook):
        output.get("data", {}).pop("image/png", None)
    # An escaped line break would hide the start of a path.
    assert not ABSOLUTE_PATH.findall(json.dumps(notebook).replace("\\n", " "))


@each_notebook
def test_links_lead_to_files(path):
    cells = nbformat.read(path, as_version=4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert not [link for link in links if not (FOLDER / link).is_file()]
