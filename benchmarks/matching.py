"""The coverage of matched effects and of a regression, in the paper's design.

Run: python benchmarks/matching.py [samples] [method ...]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
IMPUTATIONS = 10
METHODS = {
    "full": "fi",
    "fi": "fi",
    "mi": pmfi.MI(IMPUTATIONS, sampler="laplace"),
    "complete_case": "complete_case",
    "mean": "mean",
    "robust_mi": pmfi.MI(IMPUTATIONS, sampler="laplace", robust=True),
    # The same tables as "mi", each matched as a complete table, and pooled by Rubin's rules.
    "rubin": pmfi.MI(IMPUTATIONS, sampler="laplace"),
}


def truths() -> dict[str, float]:
    """The population's effects. The design's own is 2 + x1 / 2 + x2 / 4."""
    data = pmfi.datasets.simulate(4_000_000, seed=0, full=True).query("A == 1")
    return {"ate": 1.85, "att": 2 + data["x1"].mean() / 2 + data["x2"].mean() / 4, "A:x2": 0.25}


def by_rubins_rules(fit: pmfi.Fit) -> list[tuple]:
    tables = fit.imputed("mice").query("`.imp` > 0").groupby(".imp")
    fits = [pmfi.fit(MODEL, table, seed=0, progress=False) for _, table in tables]
    rows = []
    for estimand in ("ate", "att"):
        found = [item.effect("matching", estimand=estimand) for item in fits]
        values, errors = (np.array([x[name].item() for x in found]) for name in ("estimate", "se"))
        se = np.sqrt(np.mean(errors**2) + (1 + 1 / len(found)) * values.var(ddof=1))
        rows.append((estimand, values.mean(), se, *(values.mean() + np.array([-1.96, 1.96]) * se)))
    return rows


def one(method: str, sample: int) -> list[tuple]:
    """Each quantity's name, estimate, standard error and limits."""
    data = pmfi.datasets.simulate(seed=np.random.default_rng([1, sample]), full=method == "full")
    fit = pmfi.fit(MODEL, data, METHODS[method], seed=sample, progress=False)
    if method == "rubin":
        return by_rubins_rules(fit)
    found = {estimand: fit.effect("matching", estimand=estimand) for estimand in ("ate", "att")}
    found["A:x2"] = fit.regress("Y ~ A * (x1 + x2) + x3", weighting="ate").sel(term="A:x2")
    names = ("estimate", "se", "lower", "upper")
    return [(key, *(item[name].item() for name in names)) for key, item in found.items()]


def main(samples: int, methods: list[str]) -> None:
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    truth = truths()
    for method in methods:
        began = time.process_time()
        rows = [row for sample in range(samples) for row in one(method, sample)]
        frame = pd.DataFrame(rows, columns=["quantity", "estimate", "se", "lower", "upper"])
        for name, part in frame.groupby("quantity", sort=False):
            covered = ((part["lower"] <= truth[name]) & (truth[name] <= part["upper"])).mean()
            print(
                f"{method:14}{name:6} bias {part['estimate'].mean() - truth[name]:+.3f}  "
                f"sd {part['estimate'].std():.3f}  se {part['se'].mean():.3f}  covers {covered:.1%}"
            )
        print(f"{samples} samples in {time.process_time() - began:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000, sys.argv[2:] or [*METHODS][:5])
