"""The plot of each arm's curve over time."""

import re
from math import ceil
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from pmfi.data.labels import capitalise
from pmfi.effects.estimators import abbreviate
from pmfi.errors import OptionError
from pmfi.plot import canvas, doses
from pmfi.plot.canvas import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COUNTS = 7  # Columns of numbers at risk that fit under a figure.
_ROUND_STRIDES = (1, 2, 4, 5, 10, 20, 25, 50, 100)  # On a round grid, these give round times.
_LINE = 13.0  # Points between two lines of those.


def curves(means: xr.Dataset, ax: "Axes | None" = None) -> "Figure":
    """Each arm's curve with its pointwise interval, over the numbers of rows at risk.

    A risk is drawn in steps, and never outside 0 to 1. Unless `means` has the time of every event,
    each step lies midway between two of its times. A dose has one curve, or one for each subgroup,
    over a histogram of the doses.

    Args:
        means: What `Fit.means` returns for a time to an event or a dose, by one estimator.
        ax: The Matplotlib axes to draw on. By default a new figure, which needs no display.

    Returns:
        The Matplotlib figure. Save it with its `savefig`.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate_survival(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "status", ["x1", "x2"], time="years", event=1)
        >>> figure = pmfi.plot.curves(pmfi.fit(model, data, seed=1).means("hajek"))
        >>> figure.axes[0].get_xlabel()
        'Time (years)'
    """
    from matplotlib.ticker import PercentFormatter

    if isinstance(means, xr.Dataset) and "dose" in means.dims:
        return doses.curve(means, ax)
    if (
        not (isinstance(means, xr.Dataset) and {"time", "arm"} <= {*means.dims})
        or "p_value" in means
    ):
        raise OptionError(
            "This plot takes fit.means() of a time to an event, at several times, or of a dose."
        )
    if others := {*means["estimate"].dims} - {"time", "arm"}:
        name = others.pop()
        raise OptionError(f"This plot shows one {name}. Pass means.sel({name}=...).")
    means, attrs = means.sortby("time"), means.attrs
    arms, times = means["arm"].values.tolist(), means["time"].values
    axes = canvas.axes(ax, 4.0 + 0.2 * len(arms))
    # A risk moves in steps, between 0 and 1. A mean time grows without any.
    is_risk = attrs["measure"] == "risk"
    # On a grid the events lie anywhere between two times, so a step at the later one would lag.
    step: Literal["post", "mid"] = "post" if "steps" in attrs else "mid"
    for k, arm in enumerate(arms):
        colour, style = canvas.arm_colour(k), canvas.arm_line(k)
        lines = (means[name].isel(arm=k).values for name in ("estimate", "lower", "upper"))
        estimate, lower, upper = (line.clip(0, 1) if is_risk else line for line in lines)
        axes.fill_between(
            times, lower, upper, step=step if is_risk else None, color=colour, alpha=0.15, lw=0
        )
        drawn = f"steps-{step}" if is_risk else "default"
        axes.plot(times, estimate, style, color=colour, drawstyle=drawn, label=canvas.arm_name(arm))
    axes.set_xlim(times[0], times[-1])
    axes.set_ylim(bottom=0)
    if is_risk:
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.0))
        axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    if "at_risk" in means:
        _numbers_at_risk(axes, means)
    canvas.legend(axes)
    words = re.sub(r"^the | (by|up to) each \S+$", "", attrs["endpoint"])
    label = f"{capitalise(words)}\n"
    label += f"{abbreviate(means['estimator'].item())}, {100 * attrs['level']:g}% interval"
    if is_risk and ((means["estimate"] < 0) | (means["estimate"] > 1)).any():
        label += ", cut to 0–100%"
    return canvas.finish(axes, attrs.get("time_label", attrs["time_column"]), label)


def _numbers_at_risk(axes: "Axes", means: xr.Dataset) -> None:
    least = (means.sizes["time"] - 1) / _MOST_COUNTS
    stride = next((x for x in _ROUND_STRIDES if x >= least), ceil(least))
    shown = means.isel(time=slice(None, None, stride))
    times = shown["time"].values
    axes.set_xticks(times, [f"{time:g}" for time in times])
    axes.set_xlim(*means["time"].values[[0, -1]])

    def write(text: str, x: float, line: float, shift: float, align: str, colour: str) -> None:
        axes.annotate(
            text,
            (x, 0),
            (shift, -_LINE * (3.6 + line)),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=align,
            color=colour,
            fontsize="small",
            annotation_clip=False,
            **PLAIN,
        )

    write("At risk", times[0], 0, -2 * _LINE, "right", "black")
    for k, arm in enumerate(shown["arm"].values.tolist()):
        colour = canvas.arm_colour(k)
        write(canvas.arm_name(arm), times[0], k + 1, -2 * _LINE, "right", colour)
        for time, count in zip(times, np.asarray(shown["at_risk"].isel(arm=k)), strict=True):
            write(f"{count:,}", time, k + 1, 0, "center", colour)
