"""The plots of a dose: its curve, its histogram under the weights, and the fit of its model."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pmfi.effects.estimators import abbreviate
from pmfi.errors import OptionError
from pmfi.plot import canvas
from pmfi.plot.canvas import GREY, GUIDE, INK

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HISTOGRAM = 0.18  # The share of the axes' height that the doses' histogram takes.
_MOST_KINDS = 12  # About what fits beside the scores.
_BARS = "#c8c8c8"


def curve(means: xr.Dataset, ax: "Axes | None") -> "Figure":
    """The curve with its pointwise interval, over a histogram of the doses."""
    from matplotlib.ticker import PercentFormatter

    if "dose_edges" not in means.attrs or "p_value" in means:
        raise OptionError("This plot takes fit.means() of a dose, at several doses.")
    if others := {*means["estimate"].dims} - {"dose", "group"}:
        name = others.pop()
        raise OptionError(f"This plot shows one {name}. Pass means.sel({name}=...).")
    means, attrs, axes = means.sortby("dose"), means.attrs, canvas.axes(ax, 4.2)
    if "group" in means.dims:
        for k, label in enumerate(means["group"].values.tolist()):
            colour, name = canvas.arm_colour(k), canvas.label_subgroup(attrs["by_label"], label)
            _draw_curve(axes, means.isel(group=k), colour, canvas.arm_line(k), name)
    else:
        _draw_curve(axes, means, INK, "-", f"Estimate, with its {100 * attrs['level']:g}% interval")
    # The bars stand on the axis, in room of their own below the intervals.
    low, high = axes.get_ylim()
    ticks = [x for x in axes.get_yticks() if low <= x <= high]
    floor = low - (high - low) * _HISTOGRAM / (1 - _HISTOGRAM)
    edges, shares = attrs["dose_edges"], attrs["dose_shares"]
    heights = 0.95 * (low - floor) * shares / shares.max()
    label = "Where the doses lie"
    axes.bar(
        edges[:-1],
        heights,
        np.diff(edges),
        floor,
        align="edge",
        color=_BARS,
        edgecolor="white",
        linewidth=0.5,
        label=label,
    )
    axes.set_yticks(ticks)
    axes.set_ylim(floor, high)
    # A far tail of the doses would squeeze the curve.
    first, last = means["dose"].values[[0, -1]]
    reach = (last - first) / 2
    axes.set_xlim(
        max(min(edges[0], first), first - reach) - reach / 20,
        min(max(edges[-1], last), last + reach) + reach / 20,
    )
    if attrs["mean_label"] == "risk":
        axes.yaxis.set_major_formatter(PercentFormatter(1, None))
    canvas.legend(axes, 3)
    mean, _, unit = attrs["mean_label"].partition(" ")
    words = f"{mean.capitalize()} of {attrs['outcome_label']} {unit}".strip()
    words += f"\n{abbreviate(means['estimator'].item())}"
    if "group" in means.dims:
        words += f", {100 * attrs['level']:g}% intervals"
    return canvas.finish(axes, attrs["dose_label"], words)


def _draw_curve(axes: "Axes", means: xr.Dataset, colour: str, style: str, label: str) -> None:
    """A heap is a point apart, since the curve need not run into it."""
    is_heap = np.isin(means["dose"], means.attrs["heaps"])
    line, heaps = means.isel(dose=~is_heap), means.isel(dose=is_heap)
    axes.fill_between(line["dose"], line["lower"], line["upper"], color=colour, alpha=0.15, lw=0)
    axes.plot(line["dose"], line["estimate"], style, color=colour, marker=".", label=label)
    axes.vlines(heaps["dose"], heaps["lower"], heaps["upper"], color=colour, linewidth=1.2)
    axes.plot(heaps["dose"], heaps["estimate"], "o", color=colour)


def overlap(data: xr.Dataset, ax: "Axes | None") -> "Figure":
    """The doses before and after weighting, with the share of rows that could hardly have each."""
    from matplotlib.ticker import PercentFormatter

    axes, centres = canvas.axes(ax), data["dose"].values
    width, size = centres[1] - centres[0], data["effective_size"].sel(weighting="after").item()
    axes.bar(
        centres, data["share"], 0.92 * width, color=_BARS, label=f"{data['rows'].item():,} rows"
    )
    edges = np.r_[centres - width / 2, centres[-1] + width / 2]
    label = f"Weighted, worth {size:,.0f}"
    axes.stairs(data["weighted_share"], edges, color=INK, linewidth=1.4, label=label)
    top = 1.1 * max(data["share"].max().item(), data["weighted_share"].max().item())
    label = "Rows that could hardly have the dose"
    axes.plot(centres, data["unlikely_share"], "--", color=canvas.ALARM, label=label)
    axes.set_ylim(0, top)
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    canvas.legend(axes, 3)
    return canvas.finish(axes, data.attrs["treatment"], "Share of the rows")


def density(data: xr.Dataset, ax: "Axes | None") -> "Figure":
    """The scores against normal ones, and in a figure of its own their spread by kind of unit."""
    if "score" not in data:
        return canvas.message(ax, data.attrs["note"])
    if ax is None and data.sizes["kind"]:
        ax, right = map(canvas.tidy, canvas.new_figure(8.4, 4.0).subplots(1, 2))
        distances = np.abs(np.log(data["spread"].values)) * np.sqrt(data["rows"].values)
        shown = data.isel(kind=np.sort(np.argsort(-distances)[:_MOST_KINDS]))
        places, spreads = np.arange(shown.sizes["kind"]), shown["spread"].values
        # Two standard errors of a standard deviation, with the scores' own kurtosis.
        reach = np.sqrt((max(data["excess_kurtosis"].item(), 0) + 2) / shown["rows"].values)
        right.axvline(1, linestyle="--", **GUIDE)
        right.hlines(places, spreads * (1 - reach), spreads * (1 + reach), color=GREY)
        right.plot(spreads, places, "o", color=INK)
        canvas.label_rows(right, shown["kind"].values)
        canvas.finish(right, "The scores' standard deviation")
    axes, expected = canvas.axes(ax), ndtri(data["probability"].values)
    axes.axline((0, 0), slope=1, linestyle="--", **GUIDE)
    axes.plot(expected, data["score"], "o", color=INK, markersize=4)
    return canvas.finish(axes, "Under a right model", f"Normal score of {data.attrs['treatment']}")
