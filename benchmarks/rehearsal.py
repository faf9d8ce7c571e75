"""Rehearse one sample of each of some worlds, in which it is known whether plain FI holds.

Run: python benchmarks/rehearsal.py [--samples 200] [--workers N] [WORLD ...]
"""

import argparse
import runpy
import warnings
from pathlib import Path

import pmfi
from pmfi.study.markdown import rehearsal_page


def main() -> None:
    """Print each world's table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--workers", type=int)
    parser.add_argument("worlds", nargs="*", default=["unequal_arms", "gaussian"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    worlds = runpy.run_path(str(Path(__file__).with_name("worlds.py")))
    for name in options.worlds:
        world = worlds["WORLDS"][name]
        study = pmfi.study.rehearse(
            pmfi.Model.from_columns(**world.columns), worlds["sample"](world, 0)[0]
        )
        results = study.run(options.samples, workers=options.workers, progress=False)
        print(f"## {name}\n\n{rehearsal_page(results)}\n", flush=True)


if __name__ == "__main__":
    main()
