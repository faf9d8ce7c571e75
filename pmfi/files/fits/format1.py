"""The reader of format 1, which pmfi 0.1.0 wrote. The names and layouts here never change.

Its group `record` is one tagged tree. Seven tags stand for objects by their fields, which are read
as plain dictionaries and then handed to today's classes by name. If one of those renames a field,
translate it here.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from pmfi.data.coding import Column
from pmfi.data.table import Table
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.options import EffectRequest
from pmfi.effects.sandwich import Estimates
from pmfi.files.fits.tagged import decode
from pmfi.imputation.completed import Completed
from pmfi.imputation.support import Support
from pmfi.record import About, Record

_OBJECTS = ("record", "about", "completed", "table", "column", "support", "estimates")
_TAGS: dict[str, Callable[..., object]] = {
    **dict.fromkeys(_OBJECTS, dict),
    "dataset": xr.Dataset,
    "data_array": xr.DataArray,
}


def read(file: BinaryIO) -> Record:
    """The record in a file of format 1."""
    import h5netcdf

    with h5netcdf.File(file, "r") as root:
        pools = {name: item[:] for name, item in root["record"].variables.items()}
    stored = decode(json.loads(pools.pop("tree").tobytes()), pools, _TAGS)
    about = About(**stored["about"])
    completed = _read_completed(stored["completed"])
    means = {}
    for key, estimates in stored["estimates"].items():
        estimand, by, clip, variance = json.loads(key)
        groups: list[Hashable] = [None]
        if by is not None:
            column = completed.table[by]
            groups = np.asarray(column.decode(np.unique(column.observed))).tolist()
        request = EffectRequest(estimand, by, clip and tuple(clip), variance)
        means[request] = _means(estimates, groups, about.estimators)
    return Record(
        about=about,
        completed=completed,
        parameters=stored["parameters"],
        trace=stored["trace"],
        means=means,
        posterior=stored["posterior"],
        posterior_means=stored["posterior_means"],
        checks=stored.get("checks", {}),
    )


def _read_completed(stored: dict[str, Any]) -> Completed:
    columns = {name: Column(**fields) for name, fields in stored["table"]["columns"].items()}
    table, support = Table(columns, stored.pop("table")["index"]), stored.pop("support")
    return Completed(table=table, support=Support(**support), **stored)


def _means(stored: Mapping[str, Any], groups: list[Hashable], names: list[str]) -> LabelledMeans:
    """Its values run over (group, estimator, [control, treated, difference]), then rows clipped."""
    values = stored["values"]
    places = np.arange(values.shape[1] - 1).reshape(-1, 3)[:, :2].ravel()
    covariance = stored["covariance"][:, places[:, None], places]
    estimates = replace(Estimates(**stored), values=values[:, places], covariance=covariance)
    axes: dict[str, list[Hashable]] = {"group": groups, "estimator": [*names], "time": [None]}
    axes["arm"] = ["control", "treated"]
    return LabelledMeans(axes, estimates, values[:, -1].copy())
