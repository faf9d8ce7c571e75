"""FI against R's smcfcs on one cohort of 2,000 rows.

smcfcs is timed for its 20 imputations alone. pmfi is timed from the table to all the estimates,
with building its graph and its checks. pmfi then analyses smcfcs's tables, and pools them.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pmfi

IMPUTATIONS, MEASURES = 20, ["risk", "rmst", "hazard_ratio"]
MODEL = pmfi.Model.from_formulas("A ~ x1 + x2", "Surv(years, status) ~ A + x1 + x2", event=1)


def estimates(table):
    """AIPW's estimate and standard error for each measure, with the hazard ratio in logs."""
    fit = pmfi.fit(MODEL, table, seed=1, progress=False)
    found = [fit.effect(at=5, measure=name) for name in MEASURES]
    return [(np.log(x.estimate), x.log_se) if "log_se" in x else (x.estimate, x.se) for x in found]


def compare() -> tuple[np.ndarray, float, float]:
    """For each measure: both estimates and errors, and smcfcs's noise. Then both CPU times."""
    data = pmfi.datasets.simulate_survival(2000, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(given := Path(folder, "cohort.csv"), index=False)
        script, filled = Path(__file__).with_name("smcfcs.R"), Path(folder, "imputed.csv")
        command = ["Rscript", script, given, filled, str(IMPUTATIONS)]
        theirs = float(subprocess.run(command, capture_output=True, check=True).stdout)
        imputed = pd.read_csv(filled)
    pmfi.fit  # noqa: B018 (Neither side's time has its imports.)
    began = time.process_time()
    own = np.array(estimates(data))
    ours = time.process_time() - began
    values, errors = np.array([estimates(data.assign(x2=imputed[name])) for name in imputed]).T
    between = values.var(axis=1, ddof=1)
    pooled = np.sqrt(np.mean(errors**2, axis=1) + (1 + 1 / IMPUTATIONS) * between)
    columns = *own.T, values.mean(axis=1), pooled, np.sqrt(between / IMPUTATIONS)
    return np.column_stack(columns), ours, theirs
