"""Long computations show progress, in a log and in a notebook."""

import os
import signal
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import pmfi
from pmfi import progress
from pmfi.imputation import posterior

FIT = "pmfi.fit(pmfi.Model.from_columns('A', 'Y', ['x1', 'x2']), pmfi.datasets.simulate(seed=0))"


def test_progress_goes_to_standard_error_unless_switched_off(gaussian, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])
    pmfi.fit(model, gaussian)
    assert capsys.readouterr() == ("", "Placing support points: 1\n")
    pmfi.fit(model, gaussian, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_interrupt_stops_a_long_fit():
    code = """
import numpy as np, pandas as pd, pmfi, pmfi.progress
pmfi.progress._DELAY, rng = 0, np.random.default_rng(0)
table = pd.DataFrame(rng.normal(size=(4000, 30))).add_prefix("x")
model = pmfi.Model.from_columns("A", "Y", list(table))
table = table.mask(rng.random(table.shape) < 0.2)
print(pmfi.fit(model, table.assign(A=rng.integers(2, size=4000), Y=rng.normal(size=4000))))
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", restore + code], **pipes) as process:
        next(line for line in process.stderr if "Placing support points" in line)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    assert (output, process.returncode) == ("", -signal.SIGINT)
    assert errors.endswith("KeyboardInterrupt\n")


@pytest.mark.parametrize("sampler", ["nuts", "pymc"])
def test_an_interrupt_during_nuts_stops_the_fit(gaussian, sampler, monkeypatch):
    evaluate = posterior._Whitened.__call__

    def interrupted(target, point):
        if target.calls == 400:
            os.kill(os.getpid(), signal.SIGINT)
        return evaluate(target, point)

    monkeypatch.setattr(posterior._Whitened, "__call__", interrupted)
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pmfi.fit(model, gaussian[:200], pmfi.MI(sampler=sampler, tune=20, draws=2000), seed=1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
