"""Format 2: a record as named xarray groups, which docs/formats.md lists.

Every name in the file is written out here, so that no class of pmfi's shapes it. Format 3 is the
same with a dose, which a reader of format 2 would take for two arms.
"""

import json
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.bounds import Bounds
from pmfi.data.coding import Column
from pmfi.data.labels import ColumnLabels
from pmfi.data.table import Table
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.doses.summary import DoseSummary
from pmfi.effects.options import EffectRequest
from pmfi.effects.sandwich import Estimates
from pmfi.effects.survival.summary import FollowUpSummary
from pmfi.files.fits.encoding import escape_text
from pmfi.files.fits.tagged import Encoder, decode
from pmfi.imputation.completed import Completed
from pmfi.imputation.support import Support
from pmfi.record import About, Record

Groups = Mapping[str, xr.Dataset]

_DESCRIPTION = (
    *("method", "estimators", "endpoint", "submodels", "priors", "settings", "details"),
    *("converged", "seconds", "aliased", "notes", "warnings", "versions"),
)
_OPTIONAL = ("treated", "follow_up", "dose", "labels")
_AXES = ("group", "estimator", "time", "arm")
# The requests that add TMLE name these dimensions apart, so that the root need not gain a label.
_TARGETED = {"estimator": "targeted_estimator", "other_estimator": "other_targeted_estimator"}
_BOUNDS = ("lower", "upper", "guess")
_LONGEST_NAME = 60  # Characters, which stay within netCDF's 256 bytes.


def to_groups(record: Record) -> dict[str, xr.Dataset]:
    """The groups of a record, by their paths."""
    about = record.about.as_json()
    kept = [*_DESCRIPTION, *(name for name in _OPTIONAL if about[name] is not None)]
    groups = {
        "fit": xr.Dataset(attrs={name: about[name] for name in kept}),
        **_write_completed(record.completed),
        "parameters": record.parameters,
        "trace": record.trace,
    }
    counts: Counter[str] = Counter()
    for request, means in record.means.items():
        path = f"{'tmle' if request.targeted else 'means'}/{request.estimand}"
        if request != EffectRequest(request.estimand, targeted=request.targeted):
            counts[path] += 1
            path += f"_{counts[path]}"
        groups[path] = _means_group(request, means).rename(_TARGETED if request.targeted else {})
    if record.posterior is not None:
        # A reader of the whole tree takes a dimension's name to mean the same in every group.
        groups["posterior"] = record.posterior.rename(parameter="sampled").to_dataset(name="value")
    if record.posterior_means:
        draws = {x: (("chain", "draw", "arm"), item) for x, item in record.posterior_means.items()}
        groups["posterior_means"] = xr.Dataset(
            draws, {"arm": _plain_labels(pd.Index(record.completed.arms.labels))}
        )
    groups |= {f"matches/{k}": item for k, item in enumerate(record.matches, 1)}
    return groups | {f"checks/{name}": item for name, item in record.checks.items()}


def align_groups(groups: Groups) -> dict[str, xr.Dataset]:
    """The groups, "/" among them, with the same labels along each dimension that the root has.

    `xr.open_datatree` needs that. So the root gains the reference arm, and every group gains the
    estimators of the others, with NaN for what it lacks.
    """
    means = [*_under("means/", groups).values()]
    estimators = [name for item in (groups["/"], *means) for name in item["estimator"].values]
    labels = {"estimator": list(dict.fromkeys(estimators))}
    labels["other_estimator"] = labels["estimator"]
    found = dict(groups)
    for path in ("/", *(path for path in groups if path.startswith("means/"))):
        found[path] = found[path].reindex(
            {k: x for k, x in labels.items() if k in found[path].dims}
        )
    if "arm" in found["/"].dims:
        arms = means[0]["arm"].values
        found["/"] = found["/"].assign_coords(arm=arms[1:]).reindex(arm=arms)
    return found


def from_groups(groups: Groups) -> Record:
    """The record that these groups hold."""
    about = groups["fit"].attrs
    about = {name: about[name] for name in _DESCRIPTION} | {x: about.get(x) for x in _OPTIONAL}
    about["follow_up"] = about["follow_up"] and FollowUpSummary(**about["follow_up"])
    about["dose"] = about["dose"] and DoseSummary(**about["dose"])
    about["labels"] = ColumnLabels(**about["labels"] or {})
    posterior, completed = None, _read_completed(groups)
    if "posterior" in groups:
        posterior = groups["posterior"]["value"].rename(sampled="parameter")
        posterior.name = None
    return Record(
        about=About(**about),
        completed=completed,
        parameters=groups["parameters"],
        trace=groups["trace"],
        means=dict(
            _means(item, None if about["dose"] else completed.arms.labels)
            for path, item in groups.items()
            if path.startswith(("means/", "tmle/"))
        ),
        posterior=posterior,
        posterior_means={str(k): x.values for k, x in groups.get("posterior_means", {}).items()},
        checks=_under("checks/", groups),
        matches=[*_under("matches/", groups).values()],
    )


def _under(folder: str, groups: Groups) -> dict[str, xr.Dataset]:
    return {path.removeprefix(folder): x for path, x in groups.items() if path.startswith(folder)}


def _variable_names(columns: Iterable[str]) -> dict[str, str]:
    """For each column, a name that netCDF allows and that is as near to its own as may be."""
    names: dict[str, str] = {}
    for column in columns:
        name = re.sub(r"^\W|[^\w .+-]| $", "_", column[:_LONGEST_NAME]) or "_"
        while name in (*names.values(), "row", "point"):
            name += "_"
        names[column] = name
    return names


def _write_completed(completed: Completed) -> dict[str, xr.Dataset]:
    table, support, encode = completed.table, completed.support, Encoder()
    names, data = _variable_names(table.columns), {}
    for name, column in table.columns.items():
        attrs: dict[str, object] = {"column": name}
        if column.levels is not None:
            attrs |= {"levels": encode(list(column.levels)), "ordered": int(column.ordered)}
        data[names[name]] = "row", column.values, attrs
    roles = {
        "variables": list(data),
        "treatment": completed.treatment,
        "outcome": completed.outcome,
        "confounders": list(completed.confounders),
    } | ({"time": completed.time} if completed.time else {})
    alone = np.ones(len(completed.units), dtype=bool)
    alone[completed.points] = False
    propensity = np.full((len(table), *completed.propensity.shape[:-1]), np.nan)
    propensity[completed.units[alone]] = completed.propensity.T[alone]
    rows = {
        "label": _plain_labels(table.index),
        "used": completed.used,
        "sampling_weight": completed.sampling_weights,
        "propensity": propensity,
    }
    points = {
        "row_position": np.repeat(support.units, support.counts),
        "weight": completed.fractional_weights,
        "log_base_weight": support.log_base,
        "propensity": completed.propensity.T[completed.points],
    }
    imputed = {names[name]: ("point", values) for name, values in support.values.items()}
    return {
        "data": xr.Dataset(data, attrs=roles),
        "rows": xr.Dataset(
            {name: (("row", "code")[: values.ndim], values) for name, values in rows.items()}
        ),
        "imputed": xr.Dataset(imputed, attrs={"variables": list(imputed)}),
        "points": xr.Dataset(
            {name: (("point", "code")[: x.ndim], x) for name, x in points.items()},
            attrs={"kind": completed.kind},
        ),
        "index": _index_group(table.index),
        **{
            f"bounds/{names[name]}": xr.Dataset(
                {part: ("row", x) for part, x in zip(_BOUNDS, column.bounds, strict=True)}
            )
            for name, column in table.columns.items()
            if column.bounds is not None
        },
    }


def _read_completed(groups: Groups) -> Completed:
    data, rows, imputed, points = (groups[name] for name in ("data", "rows", "imputed", "points"))
    columns = {}
    for item in (data[name] for name in data.attrs["variables"]):
        name, levels = item.attrs["column"], item.attrs.get("levels")
        levels = None if levels is None else tuple(decode(levels, {}))
        stored = groups.get(f"bounds/{item.name}")
        bounds = None if stored is None else Bounds(*(stored[part].values for part in _BOUNDS))
        columns[name] = Column(name, item.values, levels, bool(item.attrs.get("ordered")), bounds)
    units, counts = np.unique(points["row_position"].values, return_counts=True)
    values = {data[x].attrs["column"]: imputed[x].values for x in imputed.attrs["variables"]}
    completed = Completed(
        table=Table(columns, _index(groups["index"])),
        treatment=data.attrs["treatment"],
        outcome=data.attrs["outcome"],
        confounders=data.attrs["confounders"],
        kind=points.attrs["kind"],
        used=rows["used"].values,
        support=Support(units, counts, values, points["log_base_weight"].values),
        fractional_weights=points["weight"].values,
        sampling_weights=rows["sampling_weight"].values,
        propensity=np.zeros(0),
        time=data.attrs.get("time"),
    )
    propensity = rows["propensity"].values[completed.units]
    propensity[completed.points] = points["propensity"].values
    return replace(completed, propensity=propensity.T)


def _plain_labels(labels: pd.Index) -> Array:
    """Labels as numbers if they are numbers, and else as text."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf":
        return labels.to_numpy()
    return np.array([escape_text(str(label)) for label in labels], dtype=object)


def _index_group(index: pd.Index) -> xr.Dataset:
    encode = Encoder()
    tree = json.dumps(encode(index), allow_nan=False, separators=(",", ":")).encode("ascii")
    pools = {"tree": [np.frombuffer(tree, np.uint8)], **encode.pools}
    return xr.Dataset({k: (f"{k}_entry", np.concatenate(parts)) for k, parts in pools.items()})


def _index(group: xr.Dataset) -> pd.Index:
    pools = {str(name): item.values for name, item in group.items()}
    index = decode(json.loads(pools.pop("tree").tobytes()), pools)
    if not isinstance(index, pd.Index):
        raise TypeError("the rows have no index")
    return index


def _means_group(request: EffectRequest, means: LabelledMeans) -> xr.Dataset:
    estimates = means.estimates
    labels = {axis: means.labels[axis] for axis in _AXES if [*means.labels[axis]] != [None]}
    others = [f"other_{axis}" for axis in labels]
    shape = [len(item) for item in labels.values()]
    coords = {axis: _plain_labels(pd.Index(item)) for axis, item in labels.items()}
    attrs = {
        "estimand": request.estimand,
        "variance": request.variance,
        "degrees_of_freedom": float(estimates.degrees_of_freedom),
        "integration_error": float(estimates.integration_error),
        "replicates": estimates.replicates,
        "failed_replicates": estimates.failed_replicates,
        "warnings": estimates.warnings,
    }
    if request.by is not None:
        attrs |= {"by": request.by, "groups": Encoder()([*means.labels["group"]])}
    optional = {
        "clip": request.clip,
        "treated": request.treated,
        "measure": request.measure,
        "at": request.at,
        "doses": request.doses,
        "shift": request.shift,
        "within": request.within,
    }
    attrs |= {name: value for name, value in optional.items() if value is not None}
    covariance = estimates.covariance.reshape(-1, *shape, *shape)
    variables = {
        "estimate": (("imputation", *labels), estimates.values.reshape(-1, *shape)),
        "covariance": (("imputation", *labels, *others), covariance),
        "clipped": ("imputation", means.clipped),
    }
    if means.group_df is not None:
        variables["group_df"] = "group", means.group_df
    return xr.Dataset(variables, coords | dict(zip(others, coords.values(), strict=True)), attrs)


def _means(group: xr.Dataset, arms: list[Hashable] | None) -> tuple[EffectRequest, LabelledMeans]:
    attrs, clip = group.attrs, group.attrs.get("clip")
    if targeted := _TARGETED["estimator"] in group.dims:
        group = group.rename({stored: name for name, stored in _TARGETED.items()})
    labels: dict[str, list[Hashable]] = {
        axis: group[axis].values.tolist() if axis in group.coords else [None] for axis in _AXES
    }
    labels["arm"] = arms or labels["arm"]
    if "groups" in attrs:
        labels["group"] = decode(attrs["groups"], {})
    values = group["estimate"].values.reshape(group.sizes["imputation"], -1)
    estimates = Estimates(
        values=values,
        covariance=group["covariance"].values.reshape(*values.shape, -1),
        degrees_of_freedom=attrs["degrees_of_freedom"],
        integration_error=attrs["integration_error"],
        warnings=tuple(attrs["warnings"]),
        replicates=attrs["replicates"],
        failed_replicates=attrs["failed_replicates"],
    )
    request = EffectRequest(
        attrs["estimand"],
        attrs.get("by"),
        clip and tuple(clip),
        attrs["variance"],
        attrs.get("treated"),
        attrs.get("measure"),
        attrs.get("at") and tuple(attrs["at"]),
        targeted,
        attrs.get("doses") and tuple(attrs["doses"]),
        attrs.get("shift"),
        attrs.get("within") and tuple(attrs["within"]),
    )
    group_df = group["group_df"].values if "group_df" in group else None
    return request, LabelledMeans(labels, estimates, group["clipped"].values, group_df)
