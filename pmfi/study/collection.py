"""Gather the records of replicates into one labelled dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmfi import __version__
from pmfi.study.replicate import COLUMNS, Place, Plan, Record
from pmfi.study.summary import COUNTS, STATISTICS

RESERVED = frozenset(
    {
        *("model", "method", "estimator", "replicate", "seconds", "failure", "warning"),
        *(*COLUMNS, *COUNTS, *STATISTICS),
    }
)


def collect(plan: Plan, replicates: int, records: Mapping[Place, Record]) -> xr.Dataset:
    """A dataset over the settings, `model`, `method`, `estimator` and `replicate`."""
    cells, fits = len(plan.cells), len(plan.models) * len(plan.methods)
    shape = cells, fits, len(plan.estimators), replicates
    values = np.full((*shape, len(COLUMNS)), np.nan)
    failure, warning = np.full(shape, "", dtype=object), np.full(shape, "", dtype=object)
    seconds = np.full((cells, fits, replicates), np.nan)
    facts: dict[str, Any] = {}
    by_estimator = set()
    for (cell, replicate), record in sorted(records.items()):
        for name, fact in record["facts"].items():
            if name not in facts:
                facts[name] = np.full((cells, len(plan.estimators), replicates), np.nan)
            facts[name][cell, :, replicate] = fact
            if isinstance(fact, list):
                by_estimator.add(name)
        for k, fitted in enumerate(record["fits"]):
            seconds[cell, k, replicate] = fitted["seconds"]
            for j, effect in enumerate(fitted["effects"]):
                where = cell, k, j, replicate
                values[where] = effect["values"]
                failure[where], warning[where] = effect["failure"], effect["warning"]

    coords: dict[str, Any] = {
        **plan.grid,
        "model": list(plan.models),
        "method": list(plan.methods),
        "estimator": list(plan.estimators),
        "replicate": np.arange(replicates),
    }

    def labelled(array: Any, *without: str) -> tuple[list[str], Any]:
        dims = [name for name in coords if name not in without]
        return dims, array.reshape([len(coords[name]) for name in dims])

    variables = {name: labelled(values[..., k]) for k, name in enumerate(COLUMNS)}
    variables |= {
        "seconds": labelled(seconds, "estimator"),
        "failed": labelled(failure != ""),
        "failure": labelled(failure),
        "warned": labelled(warning != ""),
        "warning": labelled(warning),
    }
    for name, fact in facts.items():
        if name in coords or name in variables:
            continue
        if name in by_estimator:
            variables[name] = labelled(fact, "model", "method")
        else:
            variables[name] = labelled(fact[:, 0], "model", "method", "estimator")
    attrs = plan.effect_options | {
        "variance": str(plan.effect_options["variance"]),
        "truth": plan.truth,
        "seed": str(plan.seed),  # netCDF has no room for a 128-bit seed.
        "pmfi": __version__,
    }
    results = xr.Dataset(variables, coords, attrs)
    return results if plan.several_models else results.squeeze("model", drop=True)
