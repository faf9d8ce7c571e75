"""The other ways to get an AIPW estimate, which run beside pmfi."""

import json
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


def cpu_seconds():
    """The CPU time of this process and of its finished children."""
    return time.process_time() + os.times().children_user + os.times().children_system


def floor(frame):
    """Complete-data AIPW and its influence-function standard error, in plain NumPy."""
    x = np.c_[np.ones(len(frame)), frame.drop(columns=["A", "Y"])]
    a, y = frame["A"].to_numpy(), frame["Y"].to_numpy()
    coefficients, step = np.zeros(x.shape[1]), 1.0
    while np.abs(step).max() > 1e-8:
        e = expit(x @ coefficients)
        step = np.linalg.solve((x.T * (e * (1 - e))) @ x, x.T @ (a - e))
        coefficients += step
    arms = [(x[a == arm], y[a == arm]) for arm in (0, 1)]
    m0, m1 = (x @ np.linalg.solve(rows.T @ rows, rows.T @ values) for rows, values in arms)
    terms = m1 - m0 + a * (y - m1) / e - (1 - a) * (y - m0) / (1 - e)
    return terms.mean(), terms.std(ddof=1) / np.sqrt(len(terms))


def _pooled(tables, began):
    values, errors = np.array([floor(table) for table in tables]).T
    between = values.var(ddof=1)
    return {
        "seconds": cpu_seconds() - began,
        "estimate": values.mean(),
        "se": np.sqrt(np.mean(errors**2) + (1 + 1 / len(values)) * between),
        "monte_carlo_error": np.sqrt(between / len(values)),
    }


def mice(frame, imputations, iterations=1, treatment="A", outcome="Y"):
    """R's mice. The time leaves out starting R, reading the file and a first small run."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "table.csv", index=False)
        script = Path(__file__).with_name("mice.R")
        command = ["Rscript", script, path, treatment, outcome, str(imputations), str(iterations)]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def match_predictive_means(frame: pd.DataFrame) -> list[list[float]]:
    """mice with ten tables: AIPW, its standard error and the CPU time, for each of its `seed`s."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "table.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("mice_pmm.R"), path]
        lines = subprocess.check_output(command, text=True).splitlines()
    return [[*map(float, line.split())] for line in lines]


def statsmodels_mice(frame, imputations):
    """statsmodels' chained equations with predictive mean matching, one cycle for each table."""
    from statsmodels.imputation.mice import MICEData

    began = cpu_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        imputer = MICEData(frame.astype(float))
        return _pooled((imputer.next_sample().copy() for _ in range(imputations)), began)


def pymc_imputation(frame, imputations):
    """PyMC's own imputation of x2 in the paper's design, by nutpie, which compiles it."""
    import pymc as pm

    began = cpu_seconds()
    x1, x3, a = (frame[name].to_numpy() for name in ("x1", "x3", "A"))
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        c, t, b = (pm.Normal(name, 0, 5, shape=k) for name, k in [("c", 3), ("t", 4), ("b", 8)])
        mean = c[0] + c[1] * x1 + c[2] * x3
        x2 = pm.Normal("x2", mean, pm.HalfNormal("s", 5), observed=frame["x2"].to_numpy())
        x = pm.math.stack([np.ones(len(a)), x1, x2, x3], axis=1)
        pm.Bernoulli("A", logit_p=x @ t, observed=a)
        pm.Normal(
            "Y", x @ b[:4] + a * (x @ b[4:]), pm.HalfNormal("r", 5), observed=frame["Y"].to_numpy()
        )
        trace = pm.sample(
            500,
            tune=500,
            chains=2,
            random_seed=1,
            cores=1,
            nuts_sampler="nutpie",
            progressbar=False,
            compute_convergence_checks=False,
        )
    draws = trace.posterior["x2"].values.reshape(-1, len(a))
    return _pooled((frame.assign(x2=line) for line in draws[:: len(draws) // imputations]), began)
