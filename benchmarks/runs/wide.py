"""Robust and plain FI on studies of real width and length, in CPU seconds."""

import time
from pathlib import Path
from unittest import mock

import pandas as pd

import pmfi
from benchmarks.runs.first_fits import Timed, first_fit, timed
from benchmarks.runs.peers import match_predictive_means
from benchmarks.runs.scoring import fit_quietly
from benchmarks.runs.tables import gaussian, health_records, read_study

CHECKED = {
    "The paper's design": (lambda: pmfi.datasets.simulate(seed=0), 30),
    "5,000 rows, five incomplete confounders": (lambda: gaussian(5000, 8, 5, 0.2), 5),
    "100,000 rows, one incomplete confounder": (lambda: gaussian(10**5, 10, 1, 0.3), 3),
}


def race_mice(name: str) -> tuple[list[float], dict[str, Timed]]:
    """mice's estimate, standard error and time, and the first fit by each of pmfi's methods."""
    table = read_study(name)
    (peer,) = match_predictive_means(table)
    return peer, {
        "fi": first_fit(table, "fi"),
        "robust": first_fit(table, "robust"),
        "flexible": first_fit(table, "robust", flexible=True),
        "learners": first_fit(table, "robust", learners=pmfi.Learners()),
    }


def vary_the_seed(name: str, seed: int) -> Timed:
    """Robust FI on one table."""
    return timed(read_study(name), "robust", seed=seed)


def lengthen(method: str, rows: int, workers: int) -> Timed:
    """The simulated health records, at another length."""
    return first_fit(health_records(rows), method, workers=workers)


def widen(rows: int, confounders: int, incomplete: int, flexible: bool) -> float:
    """Plain FI's time on Gaussian confounders, of which some are a fifth missing."""
    table = gaussian(rows, confounders, incomplete, 0.2)
    return min(timed(table, "fi", flexible).cpu for _ in range(2))


def ask_later() -> dict[str, float]:
    """Further questions to a robust fit of the colon trial, each as a share of the fit's time."""
    data = pd.read_csv(Path(__file__).parents[2] / "notebooks" / "colon.csv")
    confounders = ["sex", "age", "obstruct", "adhere", "extent", "surg", "differ", "nodes"]
    began, shares = time.process_time(), {}
    model = pmfi.Model.from_columns("rx", "status", confounders, time="time", reference="Obs")
    fit = fit_quietly(model, data, "robust", seed=1)
    whole = time.process_time() - began
    questions = {
        "Another estimand": lambda: fit.effect(estimand="ato"),
        "Subgroups": lambda: fit.effect(by="sex"),
        "Each arm's curve": fit.means,
    }
    for name, ask in questions.items():
        began = time.process_time()
        ask()
        shares[name] = (time.process_time() - began) / whole
    return shares


def time_checks(name: str) -> tuple[float, float, float]:
    """A warm plain fit with and without the checks of its models, and a warm robust one."""
    make, repeats = CHECKED[name]
    data, whole, bare = make(), [], []
    for _ in range(repeats + 1):
        whole.append(timed(data, "fi", workers=1).cpu)
        with mock.patch("pmfi.diagnostics.findings.is_sound", return_value=False):
            bare.append(timed(data, "fi", workers=1).cpu)
    robust = min(timed(data, "robust", workers=1).cpu for _ in range(max(repeats // 6, 2)))
    return min(whole), min(bare), robust
