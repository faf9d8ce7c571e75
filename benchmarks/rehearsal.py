"""Rehearse tables in which it is known whether plain FI holds.

Run: python benchmarks/rehearsal.py [--samples 200] [--workers N] [unequal_arms] [gaussian] [chance]
"""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import pmfi
from pmfi.study.markdown import rehearsal_page

WORLDS = runpy.run_path(str(Path(__file__).with_name("worlds.py")))
TABLES, SAMPLES_EACH = 12, 60


def rehearse_one_table(name: str, samples: int, workers: int | None) -> None:
    """Print the default rehearsal of a world's first sample."""
    world = WORLDS["WORLDS"][name]
    model, table = pmfi.Model.from_columns(**world.columns), WORLDS["sample"](world, 0)[0]
    results = pmfi.study.rehearse(model, table).run(samples, workers=workers, progress=False)
    print(f"## {name}\n\n{rehearsal_page(results)}\n", flush=True)


def measure_chance(workers: int | None) -> None:
    """Print how the mean gap of a right model differs between tables."""
    world = WORLDS["WORLDS"]["gaussian"]
    model = pmfi.Model.from_columns(**world.columns)
    for label in ("as in the world", "strongly by the outcome"):
        rows = []
        for seed in range(TABLES):
            table, full = WORLDS["sample"](world, seed)
            if label != "as in the world":
                chances = expit(-0.6 + 1.2 * (full["Y"] - full["Y"].mean()))
                lost = np.random.default_rng([1, seed]).random(len(full)) < chances
                table = full.assign(x=full["x"].mask(lost))
            study = pmfi.study.rehearse(model, table, ["fi"], seed=seed)
            results = study.run(SAMPLES_EACH, workers=workers, progress=False)
            rows.append(pmfi.study.tabulate(results).loc["fi"])
        found = pd.DataFrame(rows)
        ratios = found["mean_gap"].abs() / found["sd_gap"]
        print(
            f"Missing {label}: mean gaps have the mean {found['mean_gap'].mean():.2f} and the SD "
            f"{found['mean_gap'].std():.2f}; sd_gap is {found['sd_gap'].mean():.2f}; the largest "
            f"mean gap is {ratios.max():.1f} times its sd_gap.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--workers", type=int)
    parser.add_argument("runs", nargs="*", default=["unequal_arms", "gaussian", "chance"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    for name in options.runs:
        if name == "chance":
            measure_chance(options.workers)
        else:
            rehearse_one_table(name, options.samples, options.workers)


if __name__ == "__main__":
    main()
