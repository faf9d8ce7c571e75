"""Long tables: time against length, threads and memory. Prints that table of docs/performance.md.

    python benchmarks/long.py [robust | plain]

It takes about half an hour on an idle Linux machine, with two cores and 12 GB.
"""

import sys
import tempfile
from pathlib import Path

import tables
from first_fits import first_fit

# Each run's rows and threads. The first is the yardstick of the others.
RUNS = {
    "robust": [(10**4, 1), (10**5, 1), (10**6, 1), (10**6, 2)],
    "plain": [(10**4, 1), (5 * 10**6, 1)],
}


def main(name, folder):
    yardstick = None
    for rows, workers in RUNS[name]:
        if not (path := folder / f"{rows}.csv").exists():
            tables.health_records(rows).to_csv(path, index=False)
        found = first_fit(path, "fi" if name == "plain" else name, workers=workers)
        yardstick = yardstick or found.cpu / rows
        print(
            f"| {name} | {rows:,} | {workers} | {found.cpu:.0f} s | {found.clock:.0f} s "
            f"| {found.cpu / rows / yardstick:.2f} | {found.gigabytes:.2f} GB |"
            f" {found.estimate:.6f} ({found.se:.6f})",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for method in sys.argv[1:] or RUNS:
            main(method, Path(scratch))
