"""Label estimates: from each imputation's arm means to xarray datasets."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, stdtr

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.arm_means import AXES, LabelledMeans
from pmfi.effects.pooling import SCALES, Pooled, contrast, pool
from pmfi.effects.sandwich import Estimates
from pmfi.errors import OptionError


def axes(means: LabelledMeans, estimator: str | Sequence[str]) -> dict[str, object]:
    """The labels of an effect by these estimators, as `dataset` takes them."""
    labels = {axis: [*means.labels[axis]] for axis in AXES if axis != "arm"}
    found: dict[str, object] = {axis: None if x == [None] else x for axis, x in labels.items()}
    return found | {"estimator": estimator if isinstance(estimator, str) else list(estimator)}


def require_scale(means: Array, scale: str) -> None:
    """Raise unless the arms' means can be compared on this scale."""
    with np.errstate(all="ignore"):
        wrong = ~np.isfinite(SCALES[scale].link(means)) & np.isfinite(means)
    if wrong.any():
        raise OptionError(
            f"scale={scale!r} needs arm means that are {SCALES[scale].requirement}, and one is "
            f"{means[wrong][0]:.3g}. Use scale='difference' or another estimator."
        )


def labelled(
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


def effect_columns(means: Array, covariance: Array, scale: str, df: Array | float) -> Pooled:
    """The pooled contrast of the arms."""
    require_scale(means, scale)
    return pool(*contrast(means, covariance, SCALES[scale]), df)


def dataset(
    columns: dict[str, Array], axes: Mapping[str, object], attrs: Mapping[str, object]
) -> xr.Dataset:
    """A dataset over `axes`. An axis with a single label, not a list, becomes a scalar."""
    sizes = {name: len(labels) for name, labels in axes.items() if isinstance(labels, list)}
    dims, shape = list(sizes), list(sizes.values())
    variables = {name: (dims, np.reshape(values, shape)) for name, values in columns.items()}
    return xr.Dataset(variables, {k: v for k, v in axes.items() if v is not None}, attrs)


def as_frame(effects: xr.Dataset) -> pd.DataFrame:
    """A dataset as a data frame that keeps its attributes."""
    frame = effects.to_dataframe()
    frame.attrs.update(effects.attrs)
    return frame


def posterior_effect(
    means: Array, scale: str, level: float, attrs: Mapping[str, object]
) -> xr.Dataset:
    """Draws of an effect, with their mean, standard deviation and central interval."""
    require_scale(means, scale)
    linked = SCALES[scale].link(means)
    linked = linked[..., TREATED] - linked[..., CONTROL]
    back = np.exp if SCALES[scale].logarithmic else np.asarray
    lower, upper = back(np.quantile(linked, [(1 - level) / 2, (1 + level) / 2]))
    summary = {"estimate": back(linked.mean()), "se": back(linked).std(ddof=1)}
    draws = {"effect": (("chain", "draw"), back(linked))}
    return xr.Dataset({**summary, "lower": lower, "upper": upper, **draws}, attrs=attrs)
