"""The NHANES table of Corder and Yang beside ours. Prints the table of docs/paper.md.

python benchmarks/nhanes.py
"""

import warnings

import pmfi

# IPW and AIPW, each with its leave-10-out standard error, from the paper.
METHODS = {
    "FI": ("fi", (1.290, 0.231), (0.932, 0.163)),
    "MI with outcome": (pmfi.MI(200), (1.281, 0.257), (0.929, 0.172)),
    "Complete cases": ("complete_case", (1.163, 0.228), (0.942, 0.184)),
    "Mean imputation": ("mean", (1.256, 0.210), (0.924, 0.155)),
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No overlap at level 'unknown'")
    model = pmfi.Model.from_columns(
        "smoking", "lead", ["age", "male", "education", "race", "income"]
    )
    data = pmfi.datasets.nhanes()
    print("| Method | Estimator | Paper | pmfi | Paper's SE | Leave-10-out SE | Sandwich SE |")
    print("|---|---|---|---|---|---|---|")
    for name, (method, *published) in METHODS.items():
        fit = pmfi.fit(model, data, method, seed=1)
        jackknife, sandwich = fit.summary(variance=pmfi.Jackknife(leave_out=10)), fit.summary()
        for estimator, (estimate, se) in zip(("ipw", "aipw"), published, strict=True):
            figures = [
                estimate,
                sandwich.estimate[estimator],
                se,
                jackknife.se[estimator],
                sandwich.se[estimator],
            ]
            print(
                f"| {name} | {estimator.upper()} | {' | '.join(f'{x:.3f}' for x in figures)} |",
                flush=True,
            )
