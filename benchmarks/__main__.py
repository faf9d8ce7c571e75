"""Measure the figures of the docs, and write them into place.

Stop it at any time: the same command resumes. docs/measuring.md says what it needs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import pages
from benchmarks.store import ROOT, Store
from benchmarks.topics import coverage, features, learners, paper, speed, wrong_models

# The timings come last, since they need an idle machine.
TOPICS: dict[str, Callable[[Store], dict[str, str]]] = {
    "recovery": wrong_models.measure_recovery,
    "wrong": wrong_models.measure_wrong_models,
    "flexible": wrong_models.measure_flexible_terms,
    "rehearsal": wrong_models.measure_rehearsals,
    "mnar": wrong_models.measure_missing_not_at_random,
    "matching": features.measure_matching,
    "regression": features.measure_regressions,
    "doses": features.measure_doses,
    "coverage": coverage.measure_plain_outcomes,
    "survival": coverage.measure_survival,
    "clinics": coverage.measure_clinics,
    "learners": learners.measure_learners,
    "paper": paper.measure_paper,
    "peers": speed.time_peers,
    "width": speed.time_wide_tables,
    "length": speed.time_long_tables,
    "reading": speed.time_reading,
}


def find_commit() -> str:
    """The last commit that changed the package, which must be the code that runs."""

    def ask_git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments, "--", "pmfi"], cwd=ROOT, text=True)

    if ask_git("status", "--porcelain"):
        sys.exit("pmfi/ has changes that no commit holds. Commit them, or try with --samples.")
    return ask_git("log", "-1", "--format=%h", "--abbrev=7").strip()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"some of: {', '.join(TOPICS)}; by default all")
    parser.add_argument(
        "--store",
        type=Path,
        default=ROOT / "build" / "measured",
        help="the folder that keeps finished work",
    )
    parser.add_argument(
        "--workers", type=int, default=os.cpu_count(), help="processes for the simulations"
    )
    parser.add_argument(
        "--samples",
        type=int,
        help="a trial with at most so many samples: it prints the tables, and keeps nothing",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.topics if name not in TOPICS]:
        parser.error(f"there is no topic {unknown[0]!r}; choose from {', '.join(TOPICS)}")
    os.environ.setdefault("PMFI_DATA", str(ROOT.parent / "shared" / "data"))
    commit = None if options.samples else find_commit()
    for topic in options.topics or TOPICS:
        if commit is None:
            with tempfile.TemporaryDirectory() as folder:
                figures = TOPICS[topic](Store(Path(folder), options.workers, options.samples))
            print(*(f"{topic}.{name}:\n{text}\n" for name, text in figures.items()), sep="\n")
        else:
            store = Store(options.store.resolve() / commit, options.workers)
            figures = TOPICS[topic](store)
            figures["run"] = f"{commit} | {store.seconds / 60:,.0f} | {store.describe_machines()}"
            pages.write_figures(topic, figures, pages.list_pages())
            print(f"Wrote the figures of {topic}.", file=sys.stderr)


if __name__ == "__main__":
    main()
