"""Gather a study's replicates into one labelled dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.errors import warn
from pmfi.study.replicate import (
    COLUMNS,
    FULL_DATA,
    FULL_DATA_ESTIMATE,
    FULL_DATA_SE,
    CheckedStudy,
    Position,
    Replicate,
    Setting,
)
from pmfi.study.summary import COUNTS, RESULT_VARIABLES, STATISTICS

RESERVED = frozenset(
    {"model", "method", "estimator", "replicate", *RESULT_VARIABLES, *COUNTS, *STATISTICS}
)
NOT_FINISHED = "Not finished."


@dataclass(frozen=True)
class Labels:
    """The coordinates and attributes of a study's results. Checkpoints store these field names.

    `models` is None for a single model, which has no dimension.
    """

    settings: dict[str, list[Setting]]
    models: list[str] | None
    methods: list[str]
    estimators: list[str]
    attrs: dict[str, str | float]


def study_labels(study: CheckedStudy) -> Labels:
    """The labels that a study gives its results."""
    attrs: dict[str, str | float] = {
        name: float(value) if isinstance(value, float | np.floating) else str(value)
        for name, value in study.effect_options.items()
    }
    attrs |= {"truth": study.truth, "seed": str(study.seed)}  # netCDF cannot hold a 128-bit seed.
    if study.note is not None:
        attrs["note"] = str(study.note)
    if study.truth == FULL_DATA_ESTIMATE:
        attrs[FULL_DATA] = next(label for label, x in study.methods.items() if x == FULL_DATA)
    models = list(study.models) if study.several_models else None
    return Labels(study.settings, models, list(study.methods), list(study.estimators), attrs)


def numbered_labels(replicates: Mapping[Position, Replicate]) -> Labels:
    """Numbers, for a checkpoint that holds no labels. Each model's methods follow the last's."""
    cells = max((position.cell + 1 for position in replicates), default=1)
    fits, estimators, _ = next((x.estimates().shape for x in replicates.values()), (0, 0, 0))
    return Labels(
        settings={"cell": list(range(cells))} if cells > 1 else {},
        models=None,
        methods=[str(k) for k in range(fits)],
        estimators=[str(k) for k in range(estimators)],
        attrs={},
    )


def to_dataset(
    labels: Labels, numbers: Sequence[int], replicates: Mapping[Position, Replicate]
) -> xr.Dataset:
    """These replicates, over the settings, `model`, `method`, `estimator` and `replicate`."""
    models = labels.models or ["model"]
    cells, fits = prod(map(len, labels.settings.values())), len(models) * len(labels.methods)
    shape = cells, fits, len(labels.estimators), len(numbers)
    values = np.full((*shape, len(COLUMNS)), np.nan)
    failure, warning = np.full(shape, NOT_FINISHED, dtype=object), np.full(shape, "", dtype=object)
    seconds = np.full((cells, fits, len(numbers)), np.nan)
    made_by = np.full((cells, len(numbers)), "", dtype=object)
    attributes: dict[str, Array] = {}
    by_estimator = set()
    columns = {number: column for column, number in enumerate(numbers)}
    for (cell, number), replicate in sorted(replicates.items()):
        column = columns[number]
        made_by[cell, column] = replicate.pmfi_version
        values[cell, :, :, column] = replicate.estimates()
        for name, value in replicate.attributes.items():
            if name not in attributes:
                attributes[name] = np.full((cells, len(labels.estimators), len(numbers)), np.nan)
            attributes[name][cell, :, column] = value
            if isinstance(value, list):
                by_estimator.add(name)
        for k, fitted in enumerate(replicate.fits):
            seconds[cell, k, column] = fitted["seconds"]
            for j, effect in enumerate(fitted["effects"]):
                where = cell, k, j, column
                failure[where], warning[where] = effect["failure"], effect["warning"]

    coords: dict[str, Sequence[Setting] | Array] = {
        **labels.settings,
        "model": models,
        "method": labels.methods,
        "estimator": labels.estimators,
        "replicate": np.array(numbers, dtype=int),
    }

    def label(array: Array, *without: str) -> tuple[list[str], Array]:
        dims = [name for name in coords if name not in without]
        return dims, array.reshape([len(coords[name]) for name in dims])

    variables = {name: label(values[..., k]) for k, name in enumerate(COLUMNS)}
    variables |= {
        "seconds": label(seconds, "estimator"),
        "failed": label(failure != ""),
        "failure": label(failure),
        "warned": label(warning != ""),
        "warning": label(warning),
        "pmfi_version": label(made_by, "model", "method", "estimator"),
    }
    for name, array in attributes.items():
        if name in coords or name in variables:
            continue
        if name in by_estimator:
            variables[name] = label(array, "model", "method")
        else:
            variables[name] = label(array[:, 0], "model", "method", "estimator")
    versions = sorted({replicate.pmfi_version for replicate in replicates.values()})
    if len(versions) > 1:
        counts = [f"{(made_by == version).sum():,} by {version}" for version in versions]
        warn(
            f"The replicates were made by different versions of pmfi ({', '.join(counts)}), whose "
            "methods may differ. The variable 'pmfi_version' has each one's. Compare them before "
            "pooling, or run the study with a new checkpoint."
        )
    results = xr.Dataset(variables, coords, labels.attrs | {"pmfi": ", ".join(versions)})
    if FULL_DATA in labels.attrs and FULL_DATA_ESTIMATE not in results:
        full = results.sel({"method": labels.attrs[FULL_DATA]}, drop=True)
        results = results.assign({FULL_DATA_ESTIMATE: full["estimate"], FULL_DATA_SE: full["se"]})
    return results if labels.models else results.squeeze("model", drop=True)
