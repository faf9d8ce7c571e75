"""Time a new process's first fit, which includes its graph, its checks and pmfi's own imports."""

import compileall
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pandas as pd

import pmfi


class Timed(NamedTuple):
    """From a data frame to AIPW. `gigabytes` are the process's peak, and `error` is pmfi's."""

    cpu: float
    clock: float
    gigabytes: float
    estimate: float
    se: float
    error: float


def read_peak() -> float:
    """This process's peak memory in gigabytes. getrusage would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def timed(data, method, flexible=False, seed=1, **options):
    """Fit a table with the columns A and Y, in this process."""
    began = time.process_time(), time.perf_counter()
    confounders = list(data.columns.drop(["A", "Y"]))
    model = pmfi.Model.from_columns("A", "Y", confounders, flexible=flexible)
    with warnings.catch_warnings(action="ignore"):
        effect = pmfi.fit(model, data, method, seed=seed, progress=False, **options).effect()
    figures = effect.estimate.item(), effect.se.item(), effect.attrs["integration_error"]
    return Timed(
        time.process_time() - began[0], time.perf_counter() - began[1], read_peak(), *figures
    )


def _from_file(path, method, options):
    import pymc  # noqa: F401  (Loading R is not in mice's time either.)

    return timed(pd.read_csv(path), method, **options)


def first_fit(table: pd.DataFrame, method: str, **options: Any) -> Timed:
    """The same in a new process, which reads the table from a file."""
    # An installation compiles the modules, and a checkout may not have.
    compileall.compile_dir(Path(pmfi.__file__).parent, quiet=1)
    with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        return pool.submit(_from_file, path, method, options).result()
