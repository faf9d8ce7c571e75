"""A study's summary, troubles and hardware as Markdown."""

import math
import os
import platform
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

import xarray as xr

from pmfi import __version__
from pmfi.study.summary import STATISTICS

ERRORS = "Monte Carlo standard errors are in parentheses."


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """A table whose first `labels` columns are words and whose others are numbers."""
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def number(statistic: str, value: float, digits: int = 4) -> str:
    """A statistic at the precision that suits it."""
    if math.isnan(value):
        return "–"
    if statistic == "coverage":
        return f"{value:.1%}"
    return f"{value:.{3 if statistic == 'seconds' else digits}f}"


def measured(cell: xr.Dataset, statistic: str, digits: int = 4) -> str:
    """A statistic of one method, with its Monte Carlo error."""
    value, error = (float(cell[name]) for name in (statistic, f"{statistic}_mcse"))
    return f"{number(statistic, value, digits)} ({number(statistic, error, digits).rstrip('%')})"


def summary_table(summary: xr.Dataset, statistics: Sequence[str] = tuple(STATISTICS)) -> str:
    """A row for each cell of a summary, with the methods side by side."""
    dims = sorted(map(str, summary["failed"].dims), key=lambda dim: dim == "method")
    rows = []
    for labels in product(*(summary[dim].values.tolist() for dim in dims)):
        cell = summary.sel(dict(zip(dims, labels, strict=True)))
        counts = int(cell["failed"]), int(cell["warned"])
        rows.append([*labels, *(measured(cell, name) for name in statistics), *counts])
    header = [*map(str.capitalize, dims), *map(STATISTICS.__getitem__, statistics)]
    return table([*header, "Failed", "Warned"], rows, len(dims))


def troubles(results: xr.Dataset) -> str:
    """The commonest failures and warnings. Messages that differ only in numbers count as one."""
    lines = []
    for kind in ("failure", "warning"):
        messages = [text for text in results[kind].values.ravel() if text]
        patterns = [re.sub(r"\d[\d.,]*", "", text) for text in messages]
        for pattern, count in Counter(patterns).most_common(3):
            example = " ".join(messages[patterns.index(pattern)].split())
            lines.append(f"- {count:,} estimates had a {kind} like: {example}")
    return "\n".join(lines) or "No estimate failed or gave a warning."


def conditions(results: xr.Dataset, imputations: int, on_dask: bool) -> str:
    """What a reader needs to repeat a run."""
    hardware = f"{_processor()}, {os.cpu_count()} logical cores, {platform.system()}"
    if on_dask:
        hardware = f"a Dask cluster, started from {hardware}"
    return "\n".join(
        [
            f"- Replicates: {results.sizes['replicate']:,}, from seed {results.attrs['seed']}.",
            "- FI: the default support, of quadrature points.",
            f"- MI: {imputations} imputations from the same joint model, by the Laplace sampler "
            '(`sampler="laplace"`), pooled by Rubin\'s rules.',
            "- Variance: the sandwich, for MI within each imputation. Intervals are 95%.",
            f"- Hardware: {hardware}; one thread for each replicate.",
            f"- Software: pmfi {__version__}, Python {platform.python_version()}.",
        ]
    )


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()
