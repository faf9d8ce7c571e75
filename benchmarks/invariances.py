"""The invariances of tests/invariance/grid.py, on more features and on other tables.

python benchmarks/invariances.py [STRENGTH [SEED]]. Every STRENGTH features meet; the default is 3.
"""

import runpy
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

GRID = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "invariance" / "grid.py"))
FEATURES = GRID["FEATURES"] | {
    "method": [*GRID["FEATURES"]["method"], "mean"],
    "request": [*GRID["FEATURES"]["request"], "hazard_ratio", "matching"],
}


def describe(job):
    """A line on a cell's faults, if it has any."""
    cell, seed = GRID["Cell"](*job[0]), job[1]
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        try:
            faults = GRID["faults"](cell, seed, Path(folder, "fit.nc"))
        except Exception as error:
            faults = {"error": repr(error)}
    return f"{cell}, seed {seed}: {faults}" if faults else ""


if __name__ == "__main__":
    strength, seed = (int(x) for x in [*sys.argv[1:], *["3", "1"][len(sys.argv) - 1 :]])
    cells = GRID["cells"](FEATURES, strength, seed) + GRID["cells"](GRID["DOSES"], strength, seed)
    jobs = [(tuple(cell), 1000 * seed + k) for k, cell in enumerate(cells)]
    with ProcessPoolExecutor() as pool:
        failed = 0
        for line in filter(None, pool.map(describe, jobs)):
            failed += 1
            print(line, flush=True)
    print(f"{failed} of {len(cells)} cells have a fault.")
