"""A study's summary, failures and hardware as Markdown."""

import math
import os
import platform
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import xarray as xr

from pmfi.diagnostics.doses.groups import format_doses
from pmfi.environment import name_processor
from pmfi.study.replicate import FULL_DATA_SE
from pmfi.study.summary import GAPS, LABELS, STATISTICS, choose_statistics, summarise

MCSE_NOTE = "Monte Carlo standard errors are in parentheses."
_MESSAGES_SHOWN = 3  # Of each kind. The saved results have them all.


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
    if statistic in GAPS:
        return f"{value:z.2f}"
    return f"{value:.{3 if statistic == 'seconds' else digits}f}"


def with_mcse(cell: xr.Dataset, statistic: str, digits: int = 4) -> str:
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
        rows.append([*labels, *(with_mcse(cell, name) for name in statistics), *counts])
    header = [*map(str.capitalize, dims), *map(LABELS.__getitem__, statistics)]
    return table([*header, "Failed", "Warned"], rows, len(dims))


def failures_and_warnings(results: xr.Dataset) -> str:
    """The commonest failures and warnings. Messages that differ only in numbers count as one."""
    lines = []
    for kind in ("failure", "warning"):
        messages = [text for text in results[kind].values.ravel() if text]
        patterns = [re.sub(r"\d[\d.,]*", "", text) for text in messages]
        for pattern, count in Counter(patterns).most_common(_MESSAGES_SHOWN):
            example = " ".join(messages[patterns.index(pattern)].split())
            lines.append(f"- {count:,} estimates had a {kind} like: {example}")
    return "\n".join(lines) or "No estimate failed or gave a warning."


def _describe_doses(attrs: Mapping[Hashable, Any]) -> list[str]:
    """What a study of a dose compares. Its options are stored as text."""
    if attrs.get("shift", "None") != "None":
        return [f"of a shift by {float(attrs['shift']):+g}"]
    if attrs.get("dose", "None") == "None":
        return []
    low, high = format_doses([float(x) for x in attrs["dose"].strip("()[]").split(",")])
    return [f"of the dose {high} against {low}"]


def rehearsal_page(results: xr.Dataset) -> str:
    """The table of a study that is scored against each sample's full data, and how to read it."""
    summary, attrs = summarise(results), results.attrs
    effect = [attrs["estimand"].upper()]
    effect += [attrs["measure"].replace("_", " ")] if attrs["measure"] != "None" else []
    effect += [attrs["scale"].replace("_", " ")] if attrs["measure"] != "hazard_ratio" else []
    effect += [f"at {float(attrs['at']):g}"] if attrs["at"] != "None" else []
    effect += _describe_doses(attrs)
    blocks = [
        f"{results.sizes['replicate']:,} samples from seed {attrs['seed']}: {', '.join(effect)}. "
        + attrs.get("note", ""),
        summary_table(summary, choose_statistics(summary)),
        "A gap is an estimate less the same sample's before deletion, in standard errors of that. "
        "A mean gap within twice the SD of the gaps may be your table's own chance. Coverage is of "
        f"the mean full-data estimate. {MCSE_NOTE}",
        failures_and_warnings(results),
    ]
    return "\n\n".join(block.strip() for block in blocks)


def checkpoint_page(results: xr.Dataset, truth: str | None) -> str:
    """What a checkpoint holds, and its summary if the truth is known."""
    if not (finished := int((results["pmfi_version"] != "").sum())):
        return "The checkpoint holds no finished replicate."
    blocks = [f"Finished replicates: {finished:,}, made by pmfi {results.attrs['pmfi']}."]
    if truth is None and FULL_DATA_SE in results:
        return "\n\n".join([*blocks, rehearsal_page(results)])
    if truth is None and "truth" not in results.attrs:
        blocks.append(
            "pmfi 0.1.0 stored no labels and did not name the truth. For a summary, give --truth "
            "the entry of the samples' attrs to score against, such as population_effect."
        )
    else:
        summary = summarise(results, truth)
        blocks += [f"Scored against {summary.attrs['truth']}. {MCSE_NOTE}", summary_table(summary)]
    return "\n\n".join([*blocks, failures_and_warnings(results)])


def run_conditions(results: xr.Dataset, imputations: int, on_dask: bool) -> str:
    """What a reader needs to repeat a run."""
    hardware = f"{name_processor()}, {os.cpu_count()} logical cores, {platform.system()}"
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
            f"- Software: pmfi {results.attrs['pmfi']}, Python {platform.python_version()}.",
        ]
    )
