"""Speed and memory, each beside a peer in the same run."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import pmfi
from benchmarks.runs.first_fits import read_peak
from benchmarks.runs.peers import cpu_seconds, floor, mice, pymc_imputation, statsmodels_mice
from benchmarks.runs.scoring import fit_quietly
from benchmarks.runs.tables import gaussian

NHANES = ["age", "male", "education", "race", "income"]


class Race(NamedTuple):
    """Each side's `seconds` and, if it has them, its `estimate`, `se` and `monte_carlo_error`."""

    own: dict[str, float]
    peer: dict[str, float]


def time_median(work: Callable[[], object], repeats: int = 7) -> float:
    """The median CPU time, after a first run that is not counted."""
    times = []
    for _ in range(repeats + 1):
        began = cpu_seconds()
        work()
        times.append(cpu_seconds() - began)
    return float(np.median(times[1:]))


def estimate(
    data: pd.DataFrame, method: Any = "fi", model: Any = None, **options: Any
) -> xr.Dataset:
    """AIPW, by default with every column but A and Y as a confounder."""
    model = model or pmfi.Model.from_columns("A", "Y", list(data.columns.drop(["A", "Y"])))
    return fit_quietly(model, data, method, seed=1).effect(**options)


def time_estimate(data: pd.DataFrame, method: Any = "fi", repeats: int = 7) -> dict[str, float]:
    """One side of a `Race`."""
    effect = estimate(data, method)
    found = {name: effect[name].item() for name in effect.data_vars}
    return found | {"seconds": time_median(lambda: estimate(data, method), repeats)}


def race_on_nhanes(imputations: int) -> Race:
    """Plain FI against mice."""
    data = pmfi.datasets.nhanes().rename(columns={"smoking": "A", "lead": "Y"})[["A", "Y", *NHANES]]
    return Race(time_estimate(data), mice(data, imputations))


def race_on_five_columns() -> Race:
    """Plain FI against mice with 50 tables of 10 iterations."""
    data = gaussian(5000, 8, 5, 0.2)
    return Race(time_estimate(data, repeats=3), mice(data, 50, 10))


def race_imputers(peer: str, imputations: int, sampler: str) -> Race:
    """MI against another's, in the paper's design."""
    data = pmfi.datasets.simulate(1000, seed=0)
    own = time_estimate(data, pmfi.MI(imputations, sampler=sampler), 1 if sampler == "nuts" else 3)
    if peer == "pymc":
        pymc_imputation(data, imputations)  # As for pmfi, a first run does not count.
    peers = {"mice": mice, "statsmodels": statsmodels_mice, "pymc": pymc_imputation}
    return Race(own, peers[peer](data, imputations))


def time_jackknife() -> Race:
    """The leave-10-out jackknife against one fit, in the paper's design."""
    data, variance = pmfi.datasets.simulate(1000, seed=0), pmfi.Jackknife(leave_out=10, workers=1)
    whole = time_median(lambda: estimate(data, variance=variance))
    return Race({"seconds": whole}, {"seconds": time_median(lambda: estimate(data))})


def time_command(is_help: bool) -> Race:
    """A command with an empty cache of compiled code, against `import pymc`."""
    with tempfile.TemporaryDirectory() as folder:
        pmfi.datasets.nhanes().to_csv(path := Path(folder) / "nhanes.csv", index=False)

        def run(*arguments: object) -> None:
            cache = tempfile.mkdtemp(dir=folder)
            settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            settings |= {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            command = [sys.executable, *map(str, arguments)]
            subprocess.run(command, env=settings, capture_output=True, check=True)

        flags = ["--treatment", "smoking", "--outcome", "lead", "--confounders", ",".join(NHANES)]
        arguments = ["--help"] if is_help else ["estimate", path, *flags]
        own = time_median(lambda: run("-m", "pmfi", *arguments), 5)
        return Race({"seconds": own}, {"seconds": time_median(lambda: run("-c", "import pymc"), 5)})


def time_own_likelihood(n: int) -> Race:
    """A graph with a Student t outcome and a gamma confounder, against a Gaussian one."""
    import pymc as pm

    def model(confounder, outcome):
        with pm.Model() as graph:
            x1 = pm.Data("x1", np.zeros(2))
            a, t, b = (
                pm.Normal(name, 0, 10, shape=k) for name, k in [("a", 2), ("t", 3), ("b", 4)]
            )
            x2 = confounder(a[0] + a[1] * x1, pm.HalfNormal("s", 5))
            treated = pm.Bernoulli("A", logit_p=t[0] + t[1] * x1 + t[2] * x2)
            outcome(b[0] + b[1] * x1 + b[2] * x2 + b[3] * treated, pm.HalfNormal("r", 5))
        return pmfi.Model.from_pymc(graph, "A", "Y")

    heavy = model(
        lambda m, s: pm.Gamma("x2", mu=pm.math.exp(m), sigma=s),
        lambda m, s: pm.StudentT("Y", nu=5, mu=m, sigma=s),
    )
    plain = model(lambda m, s: pm.Normal("x2", m, s), lambda m, s: pm.Normal("Y", m, s))
    rng, times = np.random.default_rng(0), []
    x1 = rng.normal(size=n)
    mean = np.exp(0.7 + 0.2 * x1)
    for fitted, x2, noise in (
        (heavy, rng.gamma(mean**2, 1 / mean), rng.standard_t(5, n)),
        (plain, rng.normal(2 + 0.4 * x1), rng.normal(size=n)),
    ):
        treated = rng.binomial(1, 1 / (1 + np.exp(0.6 - 0.3 * x1 - 0.3 * x2)))
        lost = np.where(rng.random(n) < 0.3, np.nan, x2)
        data = pd.DataFrame({"x1": x1, "x2": lost, "A": treated, "Y": x1 + x2 + treated + noise})
        times.append({"seconds": time_median(partial(estimate, data, model=fitted))})
    return Race(*times)


def time_a_million_rows() -> Race:
    """Ten confounders, one of them 30% missing, against AIPW in plain NumPy with none missing."""
    data = gaussian(10**6, 10, 1, 0.3)
    own = {"seconds": time_median(lambda: estimate(data), 2), "gigabytes": read_peak()}
    complete = gaussian(10**6, 10, 0, 0)
    return Race(own, {"seconds": time_median(lambda: floor(complete), 5)})


def time_two_workers(replicates: int) -> Race:
    """A study by the clock, with its workers' start, against one worker."""
    study, times, results = pmfi.study.design("paper", imputations=20), [], []
    study.run(2, workers=1, progress=False)
    for workers in (2, 1):
        began = time.perf_counter()
        results.append(study.run(replicates, workers=workers, progress=False).drop_vars("seconds"))
        times.append({"seconds": time.perf_counter() - began})
    xr.testing.assert_identical(*results)
    return Race(*times)
