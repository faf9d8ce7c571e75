"""Studies of real width against mice, in CPU seconds. Prints those tables of docs/performance.md.

    python benchmarks/wide.py FOLDER [STUDY ... | scaling | checks]

FOLDER holds STUDY.csv.gz, with the columns A and Y and confounders. Needs Linux, and R with mice.
"""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import pandas as pd
import tables
from threadpoolctl import threadpool_limits

import pmfi

STUDIES = ["pbc", "nhefs_wide", "nhanes_adults", "rhc"]


def fitted(data, method="fi"):
    """CPU seconds from a data frame to AIPW, and the effect."""
    model = pmfi.Model.from_columns("A", "Y", list(data.columns.drop(["A", "Y"])))
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        fit, began = pmfi.fit, time.process_time()
        effect = fit(model, data, method, seed=1, progress=False).effect()
        return time.process_time() - began, effect


def _first_fit(path, method):
    seconds, effect = fitted(pd.read_csv(path), method)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return seconds, peak, effect


def study(path):
    script = Path(__file__).with_name("mice_pmm.R")
    estimate, se, peer = map(float, subprocess.check_output(["Rscript", script, path]).split())
    for method in ("fi", "robust"):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak, effect = pool.submit(_first_fit, path, method).result()
        gap = (effect.estimate.item() - estimate) / se
        print(
            f"| {path.name.partition('.')[0]} | {method} | {seconds:.1f} s | {peer:.1f} s "
            f"| {peer / seconds:.2f} | {peak:.2f} GB | {gap:+.2f} "
            f"| {effect.attrs['integration_error']:.1%} |",
            flush=True,
        )


def scaling():
    for count in (10, 20, 40):
        data = tables.gaussian(5000, count, count, 0.2)
        seconds = min(fitted(data)[0] for _ in range(2))
        print(f"{count} incomplete Gaussian confounders: {seconds:.2f} s", flush=True)


def checks(folder):
    """What the checks of the models add to a warm fit, and robust FI's time in plain fits."""
    lead = pd.read_csv(folder / "nhanes_lead.csv").rename(columns={"smoking": "A", "lead": "Y"})
    cases = {
        "The paper's design": (pmfi.datasets.simulate(seed=0), 30),
        "NHANES lead": (lead[["A", "Y", "age", "male", "education", "race", "income"]], 20),
        "Five incomplete confounders": (tables.gaussian(5000, 8, 5, 0.2), 5),
        "100,000 rows": (tables.gaussian(10**5, 10, 1, 0.3), 3),
    }
    for name, (data, repeats) in cases.items():
        whole, bare = [], []
        for _ in range(repeats + 1):
            whole.append(fitted(data)[0])
            with mock.patch("pmfi.fitting.model_checks", return_value=([], {})):
                bare.append(fitted(data)[0])
        robust = min(fitted(data, "robust")[0] for _ in range(max(repeats // 6, 2)))
        added = min(whole) / min(bare) - 1
        print(
            f"| {name} | {min(whole):.3g} s | {added:.0%} | {robust / min(whole):.1f} |", flush=True
        )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in sys.argv[2:] or [*STUDIES, "scaling", "checks"]:
        if name == "scaling":
            scaling()
        elif name == "checks":
            checks(folder)
        else:
            study(folder / f"{name}.csv.gz")
