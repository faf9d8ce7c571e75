"""Label estimates: from each imputation's arm means to xarray datasets."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, stdtr

from pmfi.arrays import Array
from pmfi.effects.arm_means import AXES, LabelledMeans
from pmfi.effects.pooling import Pooled
from pmfi.effects.sandwich import Estimates


def axes(
    means: LabelledMeans, estimator: str | Sequence[str], at: object = None
) -> dict[str, object]:
    """The labels of a result by these estimators, without its arms, as `dataset` takes them."""
    labels = {axis: [*means.labels[axis]] for axis in AXES if axis != "arm"}
    found: dict[str, object] = {axis: None if x == [None] else x for axis, x in labels.items()}
    if len(labels["time"]) == 1 and not np.ndim(cast(float, at)):
        found["time"] = labels["time"][0]
    return found | {"estimator": estimator if isinstance(estimator, str) else list(estimator)}


def make_columns(
    pooled: Pooled, estimates: Estimates, level: float, logarithmic: bool = False, test: bool = True
) -> dict[str, Array]:
    """The variables of a result. With `logarithmic`, `pooled` is on the log scale."""
    lower, upper = pooled.interval(level)
    columns = {"estimate": pooled.estimate, "se": pooled.se, "lower": lower, "upper": upper}
    factor: Array | float = 1.0
    if logarithmic:
        factor = np.exp(pooled.estimate)
        columns = {name: np.exp(values) for name, values in columns.items()}
        columns |= {"se": factor * pooled.se, "log_se": pooled.se}
    if test:
        with np.errstate(all="ignore"):
            score, finite = -np.abs(pooled.estimate / pooled.se), np.isfinite(pooled.df)
        columns["p_value"] = 2 * np.where(
            finite, stdtr(np.where(finite, pooled.df, 1), score), ndtr(score)
        )
    columns["df"] = pooled.df
    if len(estimates.values) > 1:
        columns["missing_information"] = pooled.missing_information
        columns["monte_carlo_error"] = factor * pooled.monte_carlo_error
    return columns


def complete_df(estimates: Estimates, rows: int, coefficients: int) -> float:
    """The degrees of freedom without missing values. MI needs a finite number."""
    df = estimates.degrees_of_freedom
    return df if len(estimates.values) == 1 or np.isfinite(df) else max(rows - coefficients, 1.0)


def dataset(
    columns: dict[str, Array], axes: Mapping[str, object], attrs: Mapping[str, object]
) -> xr.Dataset:
    """A dataset over `axes`. An axis with a single label, not a list, becomes a scalar."""
    sizes = {name: len(labels) for name, labels in axes.items() if isinstance(labels, list)}
    dims, shape = list(sizes), list(sizes.values())
    variables = {name: (dims, np.reshape(values, shape)) for name, values in columns.items()}
    return xr.Dataset(variables, {k: v for k, v in axes.items() if v is not None}, attrs)


def with_covariance(result: xr.Dataset, covariance: Array) -> xr.Dataset:
    """A result with its estimates' `covariance`, which has each dimension again as `other_…`."""
    own = result["estimate"]
    others = {f"other_{name}": result[name].values for name in own.dims}
    matrix = (*own.dims, *others), covariance.reshape(own.shape * 2)
    return result.assign(covariance=matrix).assign_coords(others)


def as_frame(effects: xr.Dataset) -> pd.DataFrame:
    """A dataset as a data frame that keeps its attributes."""
    frame = effects.to_dataframe(effects["estimate"].dims)
    frame.attrs.update(effects.attrs)
    return frame


def settle_doses(effect: xr.Dataset) -> dict[str, Any]:
    """The options that ask another fit for this effect's doses, or for its shift's limits."""
    names = {"dose": "doses", "within": "within"}
    return {option: tuple(effect.attrs[x]) for option, x in names.items() if x in effect.attrs}


def select_question(effect: xr.Dataset, *more: str) -> dict[str, object]:
    """The attributes of an effect that say what was asked, and any `more`."""
    names = ["estimand", "scale", "variance", "level", "by", "clip", "reference", "treated"]
    names += "measure", "endpoint", "comparison", "doses", "shift", "within"
    names += "treatment_label", "outcome_label", "effect_label", "by_label"
    return {name: effect.attrs[name] for name in (*names, *more) if name in effect.attrs}
