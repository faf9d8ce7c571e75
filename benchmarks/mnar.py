"""Bias and coverage when a confounder is missing not at random.

python benchmarks/mnar.py [--replicates 400] [--rows 1000]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import pmfi

EFFECT, COEFFICIENT = 1.0, 1.5
ANALYSES = {
    "Missing at random": None,
    "True coefficient": pmfi.Missingness("x", coefficient=COEFFICIENT),
    "Independent of Y": pmfi.Missingness("x", independent_of=["Y"]),
}


def simulate(rows: int, binary: bool, rng: np.random.Generator) -> pd.DataFrame:
    """A sample in which high values of x go missing, and more so among the treated."""
    z = rng.standard_normal(rows)
    x = rng.binomial(1, expit(0.5 * z)) if binary else 0.5 * z + rng.standard_normal(rows)
    centred = x - 0.5 * binary
    treatment = rng.binomial(1, expit(0.3 * z + 0.5 * centred))
    outcome = 0.5 * z + x + treatment * (EFFECT + 0.5 * centred) + rng.standard_normal(rows)
    missing = rng.random(rows) < expit(-1.5 + 1.5 * treatment + COEFFICIENT * centred)
    return pd.DataFrame({"z": z, "x": np.where(missing, np.nan, x), "A": treatment, "Y": outcome})


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--rows", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    model = pmfi.Model.from_columns("A", "Y", ["z", "x"])
    print("| `x` | Analysis | Bias (Monte Carlo error) | SD | Mean SE | Coverage | Warned |")
    print("|---|---|---|---|---|---|---|")
    for binary in (False, True):
        results: dict[str, list] = {name: [] for name in ANALYSES}
        for seed in range(options.replicates):
            data = simulate(options.rows, binary, np.random.default_rng([seed, binary]))
            for name, missingness in ANALYSES.items():
                fit = pmfi.fit(model, data, missingness=missingness, seed=seed, progress=False)
                effect = fit.effect("aipw")
                covered = effect["lower"].item() <= EFFECT <= effect["upper"].item()
                row = effect["estimate"].item(), effect["se"].item(), covered, bool(fit.warnings)
                results[name].append(row)
        for name, rows in results.items():
            estimates, errors, covered, warned = np.array(rows).T
            spread = estimates.std(ddof=1)
            print(
                f"| {'Binary' if binary else 'Gaussian'} | {name} "
                f"| {estimates.mean() - EFFECT:+.3f} ({spread / len(rows) ** 0.5:.3f}) "
                f"| {spread:.3f} | {errors.mean():.3f} "
                f"| {covered.mean():.1%} | {warned.sum():.0f} |"
            )
    print(f"\n{time.process_time():.0f} seconds of processor time")


if __name__ == "__main__":
    main()
