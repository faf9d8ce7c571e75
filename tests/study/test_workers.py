"""The same results from one process, several, Dask, and after an interruption."""

import os
import runpy
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pmfi

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

# As in a notebook: everything is defined in the main module, with no guard. While the folder named
# by GATE holds "closed", replicates from the fifth on wait there, each leaving its process's id.
SCRIPT = """
import os, pathlib, signal, sys, time
import pymc as pm
import pmfi
from pmfi.study import Study

if sys.argv[1:2] == ["run"]:  # A job in the background starts with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)

ROWS = {"small": 300, "unused": 0}
NAMES = {"x1", "x2", "x3", "A", "Y"}

def generate(rng):
    replicate = rng.bit_generator.seed_seq.spawn_key[1]
    if "GATE" in os.environ:
        gate = pathlib.Path(os.environ["GATE"])
        (gate / f"began-{replicate}-{os.getpid()}").touch()
        while replicate >= 4 and (gate / "closed").exists():
            (gate / f"waiting-{os.getpid()}").touch()
            time.sleep(0.05)
    data = pmfi.datasets.simulate(ROWS["small"], seed=rng)
    return data[[name for name in data if name in {"x1", "x2", "A", "Y"} & NAMES]]

with pm.Model() as graph:
    x1 = pm.Data("x1", [0.0, 1.0])
    a, t, b = (pm.Normal(name, 0, 10, shape=k) for name, k in [("a", 2), ("t", 3), ("b", 4)])
    x2 = pm.Normal("x2", a[0] + a[1] * x1, pm.HalfNormal("s", 5))
    A = pm.Bernoulli("A", logit_p=t[0] + t[1] * x1 + t[2] * x2)
    pm.Normal("Y", b[0] + b[1] * x1 + b[2] * x2 + b[3] * A, pm.HalfNormal("r", 5))

models = {
    "columns": pmfi.Model.from_columns("A", "Y", ["x1", "x2"]),
    "graph": pmfi.Model.from_pymc(graph, "A", "Y"),
}
study = Study(generate, models, {"FI": "fi", "drawn": pmfi.FI(draws=20)}, seed=3)
if sys.argv[1:2] == ["run"]:
    study.run(8, workers=2, checkpoint=sys.argv[2])
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    script = tmp_path_factory.mktemp("study") / "script.py"
    script.write_text(SCRIPT)
    study = runpy.run_path(str(script))["study"]
    return SimpleNamespace(script=script, study=study, results=study.run(8, workers=1))


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.setenv("GATE", str(tmp_path))
    (tmp_path / "closed").touch()
    return tmp_path


def assert_same(found, expected):
    assert not expected["failed"].any()
    xr.testing.assert_identical(found.drop_vars("seconds"), expected.drop_vars("seconds"))


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.05)
    return found


def waiting(gate):
    return [int(path.name.split("-")[1]) for path in gate.glob("waiting-*")]


def kept(checkpoint):
    return pmfi.study.read_checkpoint(checkpoint).sizes["replicate"]


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def python(*arguments, **options):
    process = subprocess.Popen([sys.executable, *arguments], start_new_session=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.mark.slow
def test_two_workers_give_the_results_of_one(unbroken):
    changed = replace(unbroken.study, methods={"MI": pmfi.MI(3, sampler="laplace"), "FI": "fi"})
    changed = replace(changed, models={"columns": changed.models["columns"]})
    found = changed.run(3, workers=2)
    assert_same(found, changed.run(3, workers=1))
    shared = {"method": ["FI"], "model": ["columns"], "replicate": [0, 1, 2]}
    assert_same(found.sel(shared), unbroken.results.sel(shared))


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["kill", "ctrl-c"])
def test_an_ended_study_leaves_no_workers_and_resumes(unbroken, gate, ending):
    checkpoint = gate / "study.sqlite"

    with python(unbroken.script, "run", checkpoint, stderr=subprocess.PIPE) as process:
        wait_for(
            lambda: (
                process.poll() is not None or (len(waiting(gate)) == 2 and kept(checkpoint) == 4)
            )
        )
        assert process.poll() is None, process.stderr.read().decode()
        children = psutil.Process(process.pid).children(recursive=True)
        assert set(waiting(gate)) <= {child.pid for child in children}
        if ending == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        assert process.wait(300) == -(signal.SIGKILL if ending == "kill" else signal.SIGINT)
        wait_for(lambda: not any(map(alive, children)))
        assert process.stderr.read().count(b"Traceback") == (ending == "ctrl-c")

    (gate / "closed").unlink()
    before = pmfi.study.read_checkpoint(checkpoint)["seconds"]
    resumed = unbroken.study.run(8, workers=1, checkpoint=checkpoint)
    assert_same(resumed, unbroken.results)
    # Times differ in each run, so equal ones were read and not computed.
    assert before.sizes["replicate"] == 4
    xr.testing.assert_identical(resumed["seconds"].isel(replicate=slice(4)), before)


@pytest.mark.slow
def test_dask_survives_the_loss_of_a_worker(unbroken, gate):
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    shared = "--scheduler-file", gate / "scheduler.json"
    worker = "-m", "dask", "worker", *local, *shared, "--no-nanny", "--nthreads", "1"
    worker += "--local-directory", gate
    with (
        ThreadPoolExecutor(1) as background,
        python("-m", "dask", "scheduler", *local, *shared, "--port", "0"),
        python(*worker) as first,
        python(*worker) as second,
        Client(scheduler_file=str(shared[1]), timeout=300, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=300)
        running = background.submit(unbroken.study.run, 8, scheduler=client.scheduler.address)
        wait_for(lambda: running.done() or len(waiting(gate)) == 2)
        assert not running.done(), running.result()
        assert set(waiting(gate)) == {first.pid, second.pid}
        first.kill()
        first.wait()
        (gate / "closed").unlink()
        assert_same(running.result(300), unbroken.results)
        assert_same(
            unbroken.study.run(2, scheduler=client), unbroken.results.isel(replicate=[0, 1])
        )
        assert client.status == "running"


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["restart", "shutdown"])
def test_the_end_of_a_dask_cluster_is_an_error_and_loses_no_replicate(unbroken, gate, ending):
    checkpoint, parent = gate / "study.sqlite", os.getpid()

    def generate(rng):
        # Dask chooses the order. Whichever replicate comes fourth waits at the gate.
        if os.getpid() != parent:
            (gate / f"began-{rng.bit_generator.seed_seq.spawn_key[1]}").touch()
            while len(list(gate.glob("began-*"))) > 3 and (gate / "closed").exists():
                time.sleep(0.05)
        return pmfi.datasets.simulate(300, seed=rng)

    study = pmfi.study.Study(generate, unbroken.study.models["columns"])
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(gate)}
    with (
        ThreadPoolExecutor(1) as background,
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        run = partial(study.run, 5, scheduler=client, checkpoint=checkpoint)
        running = background.submit(run)
        wait_for(lambda: running.done() or (any(gate.glob("began-*")) and kept(checkpoint) == 3))
        assert not running.done(), running.result()
        before = pmfi.study.read_checkpoint(checkpoint)
        client.restart() if ending == "restart" else client.shutdown()
        with pytest.raises(pmfi.PmfiError, match=r"restarted or shut down.*run the same call"):
            running.result(300)
        (gate / "closed").unlink()
        if ending == "restart":
            results = run()
        else:
            with pytest.raises(pmfi.PmfiError, match="restarted or shut down"):
                run()
            results = run(scheduler=None, workers=1)
    assert_same(results, study.run(5, workers=1))
    xr.testing.assert_identical(results.sel(replicate=before["replicate"]), before)


@pytest.mark.slow
def test_a_dead_local_worker_is_an_error(unbroken):
    parent = os.getpid()

    def generate(rng):
        if os.getpid() != parent:
            os._exit(1)
        return pmfi.datasets.simulate(300, seed=rng)

    study = pmfi.study.Study(generate, unbroken.study.models["columns"])
    with pytest.raises(pmfi.PmfiError, match="A worker died"):
        study.run(2, workers=2)
