"""The reader of format 1, which pmfi 0.1.0 wrote. The names and layouts here never change.

Its group `record` is one tagged tree. Seven tags stand for objects by their fields, which are read
as plain dictionaries and then handed to today's classes.
"""

import json
from collections.abc import Callable, Hashable, Mapping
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
_ABOUT = (
    *("method", "estimators", "submodels", "priors", "settings", "details", "converged"),
    *("seconds", "aliased", "notes", "warnings", "versions"),
)


def read(file: BinaryIO) -> Record:
    """The record in a file of format 1."""
    import h5netcdf

    with h5netcdf.File(file, "r") as root:
        pools = {name: item[:] for name, item in root["record"].variables.items()}
    stored = decode(json.loads(pools.pop("tree").tobytes()), pools, _TAGS)
    about = About(**{name: stored["about"][name] for name in _ABOUT})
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


def _read_completed(stored: Mapping[str, Any]) -> Completed:
    table, support = stored["table"], stored["support"]
    columns = {
        name: Column(item["name"], item["values"], item["levels"], item["ordered"])
        for name, item in table["columns"].items()
    }
    return Completed(
        table=Table(columns, table["index"]),
        treatment=stored["treatment"],
        outcome=stored["outcome"],
        confounders=stored["confounders"],
        kind=stored["kind"],
        used=stored["used"],
        support=Support(*(support[name] for name in ("units", "counts", "values", "log_base"))),
        fractional_weights=stored["fractional_weights"],
        sampling_weights=stored["sampling_weights"],
        propensity=stored["propensity"],
    )


def _means(stored: Mapping[str, Any], groups: list[Hashable], names: list[str]) -> LabelledMeans:
    """Its values run over (group, estimator, [control, treated, difference]), then rows clipped."""
    values = stored["values"]
    places = np.arange(values.shape[1] - 1).reshape(-1, 3)[:, :2].ravel()
    estimates = Estimates(
        values=values[:, places],
        covariance=stored["covariance"][:, places[:, None], places],
        degrees_of_freedom=stored["degrees_of_freedom"],
        integration_error=stored["integration_error"],
        warnings=stored["warnings"],
        replicates=stored["replicates"],
        failed_replicates=stored["failed_replicates"],
    )
    axes: dict[str, list[Hashable]] = {"group": groups, "estimator": [*names], "time": [None]}
    axes["arm"] = ["control", "treated"]
    return LabelledMeans(axes, estimates, values[:, -1].copy())
