"""Studies of real width against mice, in CPU seconds. Prints those tables of docs/performance.md.

    python benchmarks/wide.py FOLDER [STUDY ... | seeds | coverage | later | scaling | checks]

FOLDER holds STUDY.csv.gz, with the columns A and Y and confounders. The studies `panel` and
`records` are simulated. Needs Linux, and R with mice.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import tables
from first_fits import first_fit, timed

import pmfi

STUDIES = ["pbc", "nhefs_wide", "nhanes_adults", "rhc", "panel", "records"]
SIMULATED = {"panel": tables.blood_panel, "records": tables.health_records}
SEEDS = 20


def read(folder, name):
    return SIMULATED[name](10_000) if name in SIMULATED else pd.read_csv(folder / f"{name}.csv.gz")


def study(folder, name):
    script = Path(__file__).with_name("mice_pmm.R")
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        read(folder, name).to_csv(path := file.name, index=False)
        estimate, se, peer = map(float, subprocess.check_output(["Rscript", script, path]).split())
        plain, robust = first_fit(path, "fi"), first_fit(path, "robust")
        flexible = first_fit(path, "robust", flexible=True)
    cells = [
        f"{peer / x.cpu:.1f}; {x.gigabytes:.2f} GB | {(x.estimate - estimate) / se:+.2f}"
        for x in (plain, robust)
    ]
    cells.append(f"{flexible.cpu / robust.cpu:.1f}; {flexible.gigabytes:.2f} GB")
    print(f"| {name} | {peer:.1f} s | {' | '.join(cells)} |", flush=True)


def seeds(folder):
    """How far robust FI's estimate and standard error move with the seed, beside what it says."""
    for name in ("pbc", "panel", "rhc"):
        data = read(folder, name)
        fits = pd.DataFrame([timed(data, "robust", seed=seed) for seed in range(SEEDS)])
        spread, steadiness = fits[["estimate", "se"]].std() / fits["se"].mean()
        reported = np.sqrt(np.mean(fits["error"] ** 2))
        print(f"| {name} | {spread:.1%} | {reported:.1%} | {steadiness:.1%} |", flush=True)


def coverage(samples=300):
    """How often robust FI's 95% interval holds the blood panel's true effect."""
    truth = tables.blood_panel_effect()
    fits = pd.DataFrame(
        [timed(tables.blood_panel(3000, seed), "robust", seed=seed) for seed in range(samples)]
    )
    errors = fits["estimate"] - truth
    covered = np.mean(errors.abs() < 1.96 * fits["se"])
    ratio = fits["se"].mean() / errors.std()
    print(f"Coverage {covered:.1%}; the mean standard error is {ratio:.2f} of the spread")


def later():
    """Further questions to a robust fit of the colon trial, each against the fit itself."""
    data = pd.read_csv(Path(__file__).parents[1] / "notebooks" / "colon.csv")
    confounders = ["sex", "age", "obstruct", "adhere", "extent", "surg", "differ", "nodes"]
    began = time.process_time()
    model = pmfi.Model.from_columns("rx", "status", confounders, time="time", reference="Obs")
    with warnings.catch_warnings(action="ignore"):
        fit = pmfi.fit(model, data, "robust", seed=1, progress=False)
        whole = time.process_time() - began
        questions = {
            "Another estimand": lambda: fit.effect(estimand="ato"),
            "Subgroups": lambda: fit.effect(by="sex"),
            "Each arm's curve": fit.means,
        }
        for name, ask in questions.items():
            began = time.process_time()
            ask()
            print(f"{name}: {(time.process_time() - began) / whole:.2f} of the fit's {whole:.1f} s")


def scaling():
    for count in (10, 20, 40):
        data = tables.gaussian(5000, count, count, 0.2)
        seconds = min(timed(data, "fi").cpu for _ in range(2))
        print(f"{count} incomplete Gaussian confounders: {seconds:.2f} s", flush=True)
    data = tables.gaussian(4800, 58, 0, 0)
    plain, flexible = (timed(data, "fi", flexible).cpu for flexible in (False, True))
    print(f"58 complete confounders: {plain:.1f} s, and {flexible:.1f} s if flexible", flush=True)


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
            whole.append(timed(data, "fi", workers=1).cpu)
            with mock.patch("pmfi.diagnostics.findings.is_sound", return_value=False):
                bare.append(timed(data, "fi", workers=1).cpu)
        robust = min(timed(data, "robust", workers=1).cpu for _ in range(max(repeats // 6, 2)))
        added = min(whole) / min(bare) - 1
        print(
            f"| {name} | {min(whole):.3g} s | {added:.0%} | {robust / min(whole):.1f} |", flush=True
        )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    others = {task.__name__: task for task in (seeds, coverage, checks, later, scaling)}
    for name in sys.argv[2:] or [*STUDIES, *others]:
        if name in ("seeds", "checks"):
            others[name](folder)
        elif name in others:
            others[name]()
        else:
            study(folder, name)
