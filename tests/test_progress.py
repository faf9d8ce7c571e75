"""Long computations show progress, in a log and in a notebook."""

import sys

import nbformat
from nbclient import NotebookClient

import pmfi
from pmfi import progress

FIT = "pmfi.fit(pmfi.Model.from_columns('A', 'Y', ['x1', 'x2']), pmfi.datasets.simulate(seed=0))"


def test_progress_goes_to_standard_error_unless_switched_off(gaussian, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])
    pmfi.fit(model, gaussian)
    assert capsys.readouterr() == ("", "Placing support points: 1\n")
    pmfi.fit(model, gaussian, progress=False)
    assert capsys.readouterr() == ("", "")


def test_a_notebook_shows_a_bar_and_clears_it():
    code = f"import pmfi.progress\npmfi.progress._DELAY = 0\nfit = {FIT}"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    client, shown = NotebookClient(notebook), []
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable
    original = client.process_message
    client.process_message = lambda message, *rest: (
        shown.append(message["content"].get("data", {}).get("text/html")),
        original(message, *rest),
    )[1]
    client.execute(cleanup_kc=True)
    pages = [page for page in shown if page is not None]
    assert "<progress" in pages[0]
    assert pages[-1] == ""
