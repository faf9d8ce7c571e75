"""The paper's simulation and its NHANES table."""

import subprocess
import sys
from pathlib import Path

import pandas as pd

import pmfi
from benchmarks.runs.scoring import fit_quietly

METHODS = {
    "FI": "fi",
    "MI with outcome": pmfi.MI(200),
    "Complete cases": "complete_case",
    "Mean imputation": "mean",
}


def run_command(folder: Path, *flags: str) -> str:
    """What `pmfi paper` prints. It resumes from its own checkpoints in the folder."""
    command = [sys.executable, "-m", "pmfi", "paper", "--no-progress", "--output", folder, *flags]
    return subprocess.check_output(command, encoding="utf-8")


def analyse_nhanes(method: str) -> pd.DataFrame:
    """The effects, with the leave-10-out `jackknife`'s standard errors."""
    confounders = ["age", "male", "education", "race", "income"]
    model = pmfi.Model.from_columns("smoking", "lead", confounders)
    fit = fit_quietly(model, pmfi.datasets.nhanes(), METHODS[method], seed=1)
    return fit.summary().assign(jackknife=fit.summary(variance=pmfi.Jackknife(leave_out=10))["se"])
