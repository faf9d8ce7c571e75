"""Draw a study's summary, with its Monte Carlo uncertainty."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.errors import OptionError, require_choice
from pmfi.plot.canvas import METHOD_COLOURS, PLAIN, new_figure
from pmfi.plot.fonts import with_fonts
from pmfi.study.summary import GAPS, LABELS, STATISTICS, choose_statistics, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL = ("bias", "mse", "coverage")
_MARKERS = "osD^vP*X"
_Z_95 = 1.96  # Standard errors on each side of a 95% normal interval.
_LOG_AXIS_RATIO = 10  # Settings that span a factor of ten would crowd a linear axis.
_MOST_TICKS = 10  # More labels than this overlap in one panel.


def plot(
    summary: xr.Dataset,
    statistics: str | Sequence[str] = _USUAL,
    *,
    x: str | None = None,
) -> "Figure":
    """A panel for each statistic and a colour for each method, with 95% Monte Carlo intervals.

    Args:
        summary: From `summarise`, or any selection of it. A study's results are summarised first.
        statistics: Any of the summary's statistics. By default `bias`, `mse` and `coverage`, with a
            rehearsal's gaps in place of the first two.
        x: A dimension to draw curves along, such as a setting. The others then get a row of
            panels for each combination.

    Returns:
        A Matplotlib figure.

    Example:
        >>> from dataclasses import replace
        >>> from pmfi.study import design, plot
        >>> study = replace(design("small_sample"), methods=["fi", "complete_case"])
        >>> figure = plot(study.run(3, workers=1, progress=False), ["bias", "mse"])
        >>> [axis.get_xlabel() for axis in figure.axes]
        ['Bias', 'MSE']
    """
    if isinstance(summary, xr.Dataset) and "replicate" in summary.dims:
        summary = summarise(summary)
    if not isinstance(summary, xr.Dataset):
        raise OptionError("plot takes the dataset from Study.run or from summarise.")
    if statistics is _USUAL:
        statistics = choose_statistics(summary)[:3]
    names = [statistics] if isinstance(statistics, str) else list(statistics)
    for name in names or [""]:
        require_choice("statistic", name, LABELS if "mean_gap" in summary else STATISTICS)
    if any(f"{name}_mcse" not in summary for name in names):
        raise OptionError("plot takes the dataset from Study.run or from summarise.")
    if "method" not in summary.dims:
        summary = summary.expand_dims("method")
    others = [str(dim) for dim in summary["failed"].dims if dim != "method"]
    if x is not None:
        require_choice("x", x, others)
        others.remove(x)
    cells = [
        dict(zip(others, labels, strict=True))
        for labels in product(*(summary[dim].values.tolist() for dim in others))
    ]
    rows = 1 if x is None else len(cells)
    height = (
        1.6 + 0.2 * len(cells) * (summary.sizes["method"] + 1) if x is None else 0.7 + 2.6 * rows
    )
    figure = new_figure(1 + 3.2 * len(names), height)
    axes = figure.subplots(rows, len(names), squeeze=False, sharey=x is None)
    for column, name in zip(axes.T, names, strict=True):
        if x is None:
            _dots(column[0], summary, name, cells)
        else:
            for axis, cell in zip(column, cells, strict=True):
                _curves(axis, summary.sel(cell), name, x)
                axis.set_title(_label(cell), fontsize="medium")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    notes = [summary.attrs["note"]] if "note" in summary.attrs else []
    if failed := int(summary["failed"].sum()):
        notes.append(f"Leaves out {failed:,} failed estimates.")
    if notes:
        figure.supxlabel(fill(" ".join(notes), 50 * len(names)), fontsize="small", **PLAIN)
    return with_fonts(figure)


def _dots(
    axis: "Axes", summary: xr.Dataset, name: str, cells: Sequence[Mapping[str, object]]
) -> None:
    count = summary.sizes["method"]
    for k, method in enumerate(summary["method"].values):
        parts = [summary.isel(method=k).sel(cell) for cell in cells]
        axis.errorbar(
            [float(part[name]) for part in parts],
            np.arange(len(cells)) + (k - (count - 1) / 2) / (count + 1),
            xerr=np.transpose([_margins(part, name) for part in parts]),
            linestyle="none",
            **_style(k, method),
        )
    for k in range(1, len(cells), 2):
        axis.axhspan(k - 0.5, k + 0.5, color="0.95", zorder=0)
    axis.set_yticks(range(len(cells)), [_label(cell) for cell in cells])
    axis.set(xlabel=_name_axis(name), ylim=(len(cells) - 0.5, -0.5))
    axis.locator_params(axis="x", nbins=5)
    _finish(axis, axis.axvline, summary, name)
    if name == "coverage":
        axis.set_xlim(right=min(axis.get_xlim()[1], 1.01))


def _curves(axis: "Axes", summary: xr.Dataset, name: str, x: str) -> None:
    numeric = summary[x].dtype.kind in "iuf"
    summary = summary.sortby(x) if numeric else summary
    values = summary[x].values
    places = values if numeric else np.arange(len(values))
    for k, method in enumerate(summary["method"].values):
        part = summary.isel(method=k)
        margin = _margins(part, name)
        axis.errorbar(places, part[name].values, margin, capsize=2, **_style(k, method))
    if numeric and 0 < _LOG_AXIS_RATIO * values[0] <= values[-1]:
        axis.set_xscale("log")
        axis.minorticks_off()
    if len(values) <= _MOST_TICKS or not numeric:
        axis.set_xticks(places, [f"{value:g}" if numeric else str(value) for value in values])
    axis.set(xlabel=x, ylabel=_name_axis(name))
    _finish(axis, axis.axhline, summary, name)
    if name == "coverage":
        axis.set_ylim(top=min(axis.get_ylim()[1], 1.005))


def _name_axis(name: str) -> str:
    return f"{LABELS[name]}, in full-data SEs" if name in GAPS else LABELS[name]


def _margins(part: xr.Dataset, name: str) -> Array:
    """How far a statistic's interval reaches down and up. A coverage's stops at 0 and 1."""
    value, margin = part[name].values, _Z_95 * part[f"{name}_mcse"].values
    room = [value, 1 - value] if name == "coverage" else [margin, margin]
    return np.minimum(room, margin)


def _finish(axis: "Axes", line: Callable[..., object], summary: xr.Dataset, name: str) -> None:
    ideal = {"bias": 0.0, "mean_gap": 0.0, "coverage": summary.attrs.get("level")}.get(name)
    if ideal is not None:
        line(ideal, color="0.4", linewidth=0.8, linestyle="--", zorder=1)
    axis.spines[["top", "right"]].set_visible(False)


def _style(k: int, method: object) -> dict[str, Any]:
    marker, colour = _MARKERS[k % len(_MARKERS)], METHOD_COLOURS[k % len(METHOD_COLOURS)]
    return {"label": str(method), "color": colour, "marker": marker, "markersize": 4, "lw": 1.2}


def _label(cell: Mapping[str, object]) -> str:
    return ", ".join(v if isinstance(v, str) else f"{k} = {v}" for k, v in cell.items())
