"""The time and memory that `read_table` takes for large text files, as ratios to pandas.

Each reading runs in a new process, on Linux. Time is CPU seconds, the least of three runs. Memory
is the rise of the process's peak during the reading, so neither counts Python or the imports.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.runs.tables import gaussian, mixed

MEASURE = """
import re, time, pandas
from pmfi import read_table
def megabytes(key):
    return int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
before, began = megabytes("VmRSS"), time.process_time()
table = {call}
print(time.process_time() - began, megabytes("VmHWM") - before, len(table))
"""
RUNS = 3


def survey(n):
    """Short cells, as most real tables have: an identifier, codes, labels and rounded numbers."""
    rng = np.random.default_rng(0)
    frame = mixed(n, 0.1)[["x0", "x1", "x5", "x8", "A", "Y"]].round(2)
    towns = rng.choice(["New York", "Zürich", "Oslo"], n)
    return frame.assign(id=[f"P{k:07}" for k in range(n)], age=rng.integers(18, 90, n), town=towns)


def limits(n):
    frame = gaussian(n, 3, 1, 0.3).round(3)
    return frame.assign(x1=frame["x1"].astype(str).mask(frame["x1"] < -0.5, "<-0.5"))


def free_text(n):
    remarks = np.where(np.arange(n) % 100, "", "Seen twice,\nthen moved")
    return gaussian(n, 3, 1, 0.3).assign(remark=remarks)


# Each table: what makes it, its extension, and the options of `to_csv` and `read_csv`.
TABLES = {
    "numbers": (lambda n: gaussian(n, 3, 1, 0.3), ".csv", {}),
    "rounded numbers": (lambda n: gaussian(n, 3, 1, 0.3).round(4), ".csv", {}),
    "survey": (survey, ".csv", {}),
    "quoted survey": (survey, ".csv", {"quoting": 1}),
    "decimal commas": (lambda n: gaussian(n, 3, 1, 0.3), ".csv", {"sep": ";", "decimal": ","}),
    "detection limits": (limits, ".csv", {}),
    "gzip": (lambda n: gaussian(n, 3, 1, 0.3), ".csv.gz", {}),
    "line breaks in cells": (free_text, ".csv", {}),
    "2,000 columns": (lambda n: gaussian(n // 400, 1998, 1, 0.3).round(4), ".csv", {}),
}


def measure(call: str, rows: int) -> tuple[float, float]:
    command = [sys.executable, "-c", MEASURE.format(call=call)]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(RUNS)]
    seconds, megabytes, length = np.array(runs, float).min(axis=0)
    assert length == rows
    return seconds, megabytes


def time_reading(name: str, rows: int) -> list[tuple[float, float]]:
    """The seconds and the megabytes of pandas, and of pmfi."""
    make, extension, options = TABLES[name]
    with TemporaryDirectory() as folder:
        path, table = str(Path(folder, "table" + extension)), make(rows)
        table.to_csv(path, index=False, **options)
        calls = f"pandas.read_csv({path!r}, **{options})", f"read_table({path!r})"
        return [measure(call, len(table)) for call in calls]
