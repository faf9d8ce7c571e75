"""How much faster two workers run a study than one. Run it on an idle machine.

python benchmarks/workers.py [seconds of work for one worker]
"""

import sys
import time

import xarray as xr

from pmfi.study import design


def main(seconds: float = 60) -> None:
    study = design("paper", imputations=20)
    each = float(study.run(4, workers=1)["seconds"].sum("method").mean())
    replicates = max(4, round(seconds / each))
    times, results = {}, {}
    for workers in (1, 2):
        began = time.perf_counter()
        results[workers] = study.run(replicates, workers=workers, progress=False)
        times[workers] = time.perf_counter() - began
        print(f"{replicates} replicates, workers={workers}: {times[workers]:.1f} s")
    xr.testing.assert_identical(*(found.drop_vars("seconds") for found in results.values()))
    print(f"Speed ratio, counting the workers' start: {times[1] / times[2]:.2f}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
