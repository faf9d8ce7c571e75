"""Plots of effects: across methods, and across departures from missing at random."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pmfi.effects.pooling import SCALES
from pmfi.errors import OptionError
from pmfi.plot import canvas
from pmfi.plot.canvas import ALARM, GREY, GUIDE, INK

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MARKERS = {"aipw": "o", "ipw": "s", "hajek": "D", "regression": "^", "tmle": "P"}
_LIMITS = ("estimate", "lower", "upper")


def forest(comparison: xr.Dataset, ax: "Axes | None" = None) -> "Figure":
    """Estimates and intervals, with a row for each method, subgroup and arm.

    Args:
        comparison: The dataset that `pmfi.compare` returns, or that of `Fit.effect` with `by=`.
        ax: The Matplotlib axes to draw on. By default a new figure, which needs no display.

    Returns:
        The Matplotlib figure. Save it with its `savefig`.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> figure = pmfi.plot.forest(pmfi.compare(model, data, ["fi", "complete_case"], seed=1))
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['fi', 'complete_case']
    """
    is_of_subgroups = isinstance(comparison, xr.Dataset) and "group" in comparison.dims
    if is_of_subgroups and "method" not in comparison.coords:
        comparison = comparison.assign(warnings="")
    _require(
        comparison, "group" if is_of_subgroups else "method", "an effect with by= or pmfi.compare"
    )
    if "time" in comparison.dims:
        raise OptionError("A forest plot shows one time. Pass comparison.sel(time=...).")
    comparison = _list_rows(comparison)
    for name in ("method", "estimator"):
        if name not in comparison.dims:
            comparison = comparison.expand_dims(name)
    methods, estimators = comparison["method"].values, comparison["estimator"].values
    axes = canvas.axes(ax, 1.3 + len(methods) * (0.25 + 0.14 * len(estimators)))
    step, places = 0.7 / len(estimators), np.arange(len(methods))
    for k, name in enumerate(estimators):
        estimate, lower, upper = (comparison[x].sel(estimator=name).values for x in _LIMITS)
        marker, face = _MARKERS.get(name, "v"), INK if name == "aipw" else "white"
        heights = places - 0.35 + (k + 0.5) * step
        axes.hlines(heights, lower, upper, color=INK, linewidth=1.2)
        axes.plot(estimate, heights, marker, color=INK, markerfacecolor=face, label=name)
    failed = comparison["estimate"].isnull().all("estimator").values
    across = axes.get_yaxis_transform()
    for place in places[failed]:
        axes.text(0.5, place, "no estimate", color=GREY, ha="center", va="center", transform=across)
    for place in places[1:]:
        axes.axhline(place - 0.5, color="#e5e5e5", linewidth=0.8, zorder=0)
    warned = (comparison["warnings"] != "").broadcast_like(comparison["estimate"]).any("estimator")
    marks = np.where(warned.values & ~failed, " (see warnings)", "")
    canvas.label_rows(axes, [f"{name}{mark}" for name, mark in zip(methods, marks, strict=True)])
    if null := _null(comparison):
        axes.set_xscale("log")
    # A distant null would squeeze out the differences that the plot is there to show.
    low, high = np.log(axes.get_xlim()) if null else axes.get_xlim()
    if is_of_subgroups or 2 * low - high < 0 < 2 * high - low:
        axes.axvline(null, linestyle="--", **GUIDE)
    if null:
        _plain_numbers(axes.xaxis)
    if is_of_subgroups and len(estimators) == 1:
        _write_intervals(axes, comparison.isel(estimator=0))
    canvas.legend(axes)
    return canvas.finish(axes, _effect_label(comparison))


def _list_rows(comparison: xr.Dataset) -> xr.Dataset:
    """The dataset with its subgroups, arms and methods along `method`, each under one label."""
    dims = [name for name in ("group", "arm", "dose", "method") if name in comparison.dims]
    if dims in ([], ["method"]):
        return comparison
    parts, labels = [], []
    for place in np.ndindex(*(comparison.sizes[name] for name in dims)):
        part = comparison.isel(dict(zip(dims, place, strict=True)))
        words = {name: part[name].item() for name in dims}
        if "group" in words:
            by = comparison.attrs.get("by_label", comparison.attrs.get("by", "group"))
            words["group"] = canvas.label_subgroup(by, words["group"])
        if "dose" in words:
            words["dose"] = f"{words['dose']:g}"
        parts.append(part.drop_vars([*dims, "method"], errors="ignore"))
        labels.append(": ".join(map(str, words.values())))
    return xr.concat(parts, "method", data_vars="all").assign_coords(method=labels)


def _write_intervals(axes: "Axes", rows: xr.Dataset) -> None:
    """Each row's figures on the right, to two digits of the narrowest interval."""
    width = float((rows["upper"] - rows["lower"]).min())
    digits = int(np.clip(1 - np.floor(np.log10(width)), 0, 8)) if width > 0 else 2
    numbers = zip(*(rows[name].values for name in _LIMITS), strict=True)
    texts = ["{} ({} to {})".format(*(f"{x:z.{digits}f}" for x in row)) for row in numbers]
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(texts)), [text.replace("-", "−") for text in texts])
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)


def intervals(effects: "pd.DataFrame", labels: Sequence[str], title: str) -> "Figure":
    """The rows of `Fit.summary`, each with its interval."""
    axes, null = canvas.axes(None, 0.9 + canvas.measure_row(labels) * len(effects)), _null(effects)
    names, places = effects.index.get_level_values("estimator"), np.arange(len(effects))
    axes.hlines(places, effects["lower"], effects["upper"], color=INK, linewidth=1.2)
    for place, name, estimate in zip(places, names, effects["estimate"], strict=True):
        face = INK if name == "aipw" else "white"
        axes.plot(estimate, place, _MARKERS.get(name, "v"), color=INK, markerfacecolor=face)
    axes.axvline(null, linestyle="--", **GUIDE)
    if null:
        axes.set_xscale("log")
        _plain_numbers(axes.xaxis)
    canvas.label_rows(axes, labels)
    return canvas.finish(axes, title)


def sensitivity(result: xr.Dataset, ax: "Axes | None" = None) -> "Figure":
    """The effect and its interval along the grid of `pmfi.sensitivity`, with tipping points.

    Args:
        result: The dataset that `pmfi.sensitivity` returns.
        ax: The Matplotlib axes to draw on. By default a new figure, which needs no display.

    Returns:
        The Matplotlib figure. Save it with its `savefig`.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> result = pmfi.sensitivity(model, data, "x2", coefficients=[-0.5, 0, 0.5], seed=1)
        >>> pmfi.plot.sensitivity(result).axes[0].get_xlabel()
        'Log odds ratio of being missing, per unit of x2'
    """
    _require(result, "coefficient", "pmfi.sensitivity")
    axes, grid = canvas.axes(ax, 4.2), np.atleast_1d(result["coefficient"].values)
    estimate, lower, upper = (np.atleast_1d(result[name].values) for name in _LIMITS)
    axes.fill_between(grid, lower, upper, color=INK, alpha=0.15, linewidth=0)
    axes.vlines(grid, lower, upper, color=INK, alpha=0.3, linewidth=1)
    axes.plot(grid, estimate, "o-", color=INK, label=f"Estimate ({result.attrs['estimator']})")
    axes.axhline(_null(result), linestyle="--", **GUIDE)
    axes.axvline(0, linestyle=":", label="Missing at random", **GUIDE)
    for name, colour, marker, label in (
        ("interval_tipping_point", ALARM, "D", "Interval meets the null"),
        ("estimate_tipping_point", ALARM, "s", "Estimate meets the null"),
    ):
        points = np.atleast_1d(result[name].values)
        if len(points := points[np.isfinite(points)]):
            heights = np.full(len(points), _null(result))
            label += " at " + " and ".join(f"{point:.3g}" for point in points)
            axes.plot(points, heights, marker, color=colour, label=label)
    if _null(result):
        axes.set_yscale("log")
        _plain_numbers(axes.yaxis)
    canvas.legend(axes, 2)
    label = f"Log odds ratio of being missing, {result.attrs['contrast']}"
    return canvas.finish(axes, label, _effect_label(result))


def _require(result: object, coordinate: str, maker: str) -> None:
    if not (
        isinstance(result, xr.Dataset)
        and all(name in result.variables for name in (coordinate, "warnings", *_LIMITS))
        and "scale" in result.attrs
    ):
        raise OptionError(f"This plot takes the dataset that {maker} returns. Pass that.")


def _null(result: "xr.Dataset | pd.DataFrame") -> float:
    return float(SCALES[result.attrs["scale"]].logarithmic)


def _plain_numbers(axis: "Axis") -> None:
    """Label a logarithmic axis with 0.5, 1 and 2, not with powers of ten."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 1000 * low else (1,)
    axis.set_major_locator(MaxNLocator(6) if high < 8 * low else LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _effect_label(result: xr.Dataset) -> str:
    attrs = result.attrs
    versus = f", against {attrs['reference']}" if "reference" in attrs else ""
    versus = f", {attrs['comparison']}" if "comparison" in attrs else versus
    # A result that an earlier version made has no labels.
    treatment = attrs.get("treatment_label", attrs.get("treatment"))
    outcome = attrs.get("outcome_label", attrs.get("endpoint", attrs.get("outcome")))
    cause, kind = f" of {treatment}" if treatment else "", attrs["scale"].replace("_", " ")
    return (
        f"{attrs['estimand'].upper()}{cause}{f' on {outcome}' if outcome else ''}{versus}:\n"
        f"{attrs.get('effect_label', kind)}, {100 * attrs['level']:g}% interval"
    )
