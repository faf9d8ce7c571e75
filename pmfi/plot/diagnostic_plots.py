"""One plot for each dataset of `Fit.diagnostics`."""

from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pmfi.diagnostics.balance import BALANCED
from pmfi.diagnostics.weights import RELIABLE_K
from pmfi.errors import OptionError, listing
from pmfi.plot import canvas, doses
from pmfi.plot.canvas import ALARM, GREY, GUIDE, IMPUTED, INK, PLAIN

_MOST_PATTERNS, _MOST_PANELS, _HISTOGRAM_BARS = 12, 4, 40  # About what one figure shows legibly.
_NAME = 21  # Characters. Two such names fit in a pattern's label.
_COUNTED = {
    "imputations": "Imputations pooled",
    "draws": "Draws for each incomplete row",
    "quadrature": "Support points for each incomplete row",
}


def missingness(data: xr.Dataset, ax: Axes | None) -> Figure:
    """The share of each arm that has each pattern."""
    if not data.sizes["column"]:
        return canvas.message(ax, data.attrs["note"])
    names, rows = data["column"].values, data["rows"].values
    labels = [_pattern(names[line].tolist()) for line in data["missing"].values]
    if len(labels) > _MOST_PATTERNS:
        kept = _MOST_PATTERNS - 1
        labels = [*labels[:kept], f"{len(labels) - kept} other patterns"]
        rows = np.vstack([rows[:kept], rows[kept:].sum(axis=0)])
    arms = data["arm"].values.tolist()
    ax, height = canvas.axes(ax, 1.2 + 0.24 * len(arms) * len(labels)), 0.8 / len(arms)
    for k, (arm, counts) in enumerate(zip(arms, rows.T, strict=True)):
        places = np.arange(len(labels)) - 0.4 + (k + 0.5) * height
        label = f"{canvas.arm_name(arm)} ({counts.sum():,} rows)"
        bars = ax.barh(
            places, counts / counts.sum(), height, color=canvas.arm_colour(k, arm), label=label
        )
        ax.bar_label(bars, [f"{count:,}" for count in counts], padding=3, fontsize="small")
    canvas.label_rows(ax, labels)
    ax.margins(x=0.1)
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    canvas.legend(ax, 2)
    return canvas.finish(ax, "Share of the group")


def _pattern(names: list[str]) -> str:
    shown = [canvas.shorten(name, _NAME) for name in names[:4]]
    while len(", ".join(shown)) > 2 * _NAME:
        shown.pop()
    more = f" and {len(names) - len(shown)} more" if len(names) > len(shown) else ""
    return f"Missing: {', '.join(shown)}{more}" if names else "Complete"


def balance(data: xr.Dataset, ax: Axes | None) -> Figure:
    """A love plot."""
    if not data.sizes["term"]:
        return canvas.message(ax, data.attrs["note"])
    measure = "correlation" if "correlation" in data else "smd"
    data = data.isel(term=np.argsort(-np.abs(data[measure].values[0]), kind="stable"))
    before, after = data[measure].values
    terms = np.char.add(data["term"].values, np.where(data["incomplete"], " (incomplete)", ""))
    ax, places = (
        canvas.axes(ax, 1.4 + canvas.measure_row(terms) * len(terms)),
        np.arange(len(terms)),
    )
    ax.axvline(0, **GUIDE)
    for bound in (-BALANCED, BALANCED):
        ax.axvline(bound, linestyle="--", **GUIDE)
    ax.hlines(places, before, after, color="#cccccc", linewidth=1, zorder=1)
    how, done = ("matching", "Matched") if "matching" in data.attrs else ("weighting", "Weighted")
    ax.plot(before, places, "o", color=GREY, fillstyle="none", label=f"Before {how}")
    ax.plot(after, places, "o", color=INK, label=f"{done} for {data.attrs['estimand'].upper()}")
    canvas.label_rows(ax, terms)
    canvas.legend(ax)
    if measure == "correlation":
        return canvas.finish(ax, f"Correlation with {data.attrs['treatment']}")
    between = "the largest between two arms" if "pair" in data.dims else "treated minus control"
    return canvas.finish(ax, f"Standardised mean difference, {between}")


def overlap(data: xr.Dataset, ax: Axes | None) -> Figure:
    """Mirrored histograms of the propensity, or with several arms a panel for each one's."""
    if "dose" in data.dims:
        return doses.overlap(data, ax)
    if "chance_of" in data.dims:
        return _overlap_of_several(data, ax)
    ax, centres = canvas.axes(ax), data["propensity"].values
    width = centres[1] - centres[0]
    for arm, sign in (("treated", 1), ("control", -1)):
        colour = canvas.arm_colour(int(sign > 0))
        part = data.sel(arm=arm)
        size = part["effective_size"].sel(weighting="after").item()
        label = f"{arm.capitalize()}: {part['rows'].item():,.0f} rows, worth {size:,.0f} weighted"
        ax.bar(centres, sign * part["share"], 0.92 * width, color=colour, alpha=0.55, label=label)
        edges = np.r_[centres - width / 2, centres[-1] + width / 2]
        ax.stairs(sign * part["weighted_share"], edges, color=colour, linewidth=1.6)
    ax.plot([], color=GREY, linewidth=1.6, label="Outlines: after weighting")
    ax.axhline(0, **GUIDE)
    ax.set_xlim(centres[0] - width, centres[-1] + width)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):.3g}%")
    canvas.legend(ax, 2)
    return canvas.finish(ax, "Propensity", "Share of the arm")


def _overlap_of_several(data: xr.Dataset, ax: Axes | None) -> Figure:
    arms, centres = data["arm"].values.tolist(), data["propensity"].values
    edges = np.r_[centres, 2 * centres[-1] - centres[-2]] - (centres[1] - centres[0]) / 2
    if ax is not None:
        raise OptionError("With several arms, this plot has a panel for each. Leave out ax.")
    figure, entries = canvas.new_figure(8.4, 0.8 + 1.7 * len(arms)), {}
    panels = figure.subplots(len(arms), 2, sharey="row")
    for (place, side), ax in np.ndenumerate(panels):
        canvas.tidy(ax)
        for k, arm in enumerate(arms):
            rows, size = data["rows"][k].item(), data["effective_size"][-1, k].item()
            label = f"{arm}: {rows:,.0f} rows, worth {size:,.0f} weighted"
            style: dict[str, Any] = {"color": canvas.arm_colour(k), "linestyle": canvas.arm_line(k)}
            shares = data["weighted_share" if side else "share"][place, k]
            entries[label] = ax.stairs(shares, edges, linewidth=1.4, **style)
        ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
        if not place:
            ax.set_title("After weighting" if side else "Before weighting", fontsize="medium")
        canvas.finish(ax, f"Chance of being in {arms[place]}", "" if side else "Share of the arm")
    box = figure.legend(
        entries.values(),
        entries,
        loc="outside upper left",
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    for text in box.get_texts():
        text.set(**PLAIN)
    return canvas.with_fonts(figure)


def weights(data: xr.Dataset, ax: Axes | None) -> Figure:
    """The units' effective sizes, against Pareto k where there is one."""
    if not data.sizes["unit"] or data.attrs["kind"] in ("imputations", "mean"):
        return canvas.message(ax, data.attrs["note"])
    ax, sizes = canvas.axes(ax), data["effective_size"].values
    label = f"Effective number of a row's {data['points'].values.mean():.4g} points"
    if "pareto_k" in data and np.isfinite(shapes := data["pareto_k"].values).any():
        # An infinite k is the worst there is, and must not drop out of the picture.
        top = max(1.0, shapes[np.isfinite(shapes)].max())
        ax.plot(sizes, shapes.clip(max=top), ".", color=INK, alpha=0.6, rasterized=True)
        bound = f"Unreliable above {RELIABLE_K}: {np.sum(shapes > RELIABLE_K):,} of {len(sizes):,}"
        ax.axhline(RELIABLE_K, color=ALARM, linestyle="--", label=bound)
        ax.set_xlim(left=0)
        canvas.legend(ax)
        return canvas.finish(ax, label, "Pareto k")
    edges = np.linspace(1, max(data["points"].values.max(), 2) + 1e-9, _HISTOGRAM_BARS + 1)
    ax.hist(sizes, edges.tolist(), color=IMPUTED)
    ax.set_title(fill(data.attrs.get("note", ""), 85), fontsize="small", loc="left")
    return canvas.finish(ax, label, "Incomplete rows")


def _chosen_columns(data: xr.Dataset, ax: Axes | None, column: str | None) -> list[str]:
    """The imputed columns to draw, of which a user's own axes hold just one."""
    names = data["column"].values.tolist()
    if names and column is not None:
        names = [column]
    if ax is not None and len(names) > 1:
        raise OptionError(f"One ax holds one column. Choose column= from {listing(names, 20)}.")
    return names


def imputations(data: xr.Dataset, ax: Axes | None, column: str | None = None) -> Figure:
    """A panel for each imputed column."""
    if not (names := _chosen_columns(data, ax, column)):
        return canvas.message(ax, data.attrs["note"])
    if len(names) == 1:
        return _imputed_column(data, names[0], canvas.axes(ax))
    across = 2 if len(names) < 5 else 3
    down = -(-len(names) // across)
    figure = canvas.new_figure(4.2 * across, 2.9 * down)
    for k, name in enumerate(names):
        _imputed_column(data, name, canvas.tidy(figure.add_subplot(down, across, k + 1)))
    return figure


def overimputation(data: xr.Dataset, ax: Axes | None, column: str | None = None) -> Figure:
    """For each column, both distributions and the ranks. One `ax` holds the ranks alone."""
    if not (names := _chosen_columns(data, ax, column)):
        return canvas.message(ax, data.attrs["note"])
    if ax is not None:
        return _ranks(data, names[0], canvas.axes(ax))
    unevenness = abs(data["rank_share"] - 1 / data.sizes["rank"]).sum(["arm", "rank"])
    worst = sorted(names, key=lambda name: -unevenness.sel(column=name).item())[:_MOST_PANELS]
    figure = canvas.new_figure(8.4, 2.9 * len(worst))
    if len(worst) < len(names):
        title = f"The {len(worst)} of {len(names)} columns that fit worst"
        figure.suptitle(title, fontsize="medium")
    for k, name in enumerate(name for name in names if name in worst):
        left, right = (canvas.tidy(figure.add_subplot(len(worst), 2, 2 * k + j)) for j in (1, 2))
        _imputed_column(data, name, left, "Imputed again")
        _ranks(data, name, right)
    return figure


def _ranks(data: xr.Dataset, name: str, ax: Axes) -> Figure:
    shares = data["rank_share"].sel(column=name)
    ax.axhline(1 / data.sizes["rank"], linestyle="--", label="A right model", **GUIDE)
    for k, arm in enumerate(data["arm"].values.tolist()):
        style: dict[str, Any] = {"color": canvas.arm_colour(k), "marker": "os^D"[k % 4], "ms": 4}
        ax.plot(data["rank"], shares.sel(arm=arm), label=canvas.arm_name(arm), **style)
    ax.set(xlim=(0, 1), ylim=(0, max(0.2, 1.05 * shares.max().item())))
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    canvas.legend(ax)
    return canvas.finish(ax, "Rank among its own imputations", "Share of the group")


def _imputed_column(data: xr.Dataset, name: str, ax: Axes, imputed: str = "Imputed") -> Figure:
    """Cumulative distributions, which stay true for weighted nodes where a density would not."""
    part, own = data.sel(column=name), data["term_column"].values == name
    for k, (source, colour, style) in enumerate((("Observed", INK, "-"), (imputed, IMPUTED, "--"))):
        label = f"{source} ({part['rows'].values[k]:,})"
        if own.any():
            places = np.arange(own.sum()) - 0.2 + 0.4 * k
            ax.barh(places, data["share"].values[own, k], 0.4, color=colour, label=label)
        else:
            ax.plot(part["quantiles"][k], part["probability"], style, color=colour, label=label)
    canvas.legend(ax)
    if own.any():
        canvas.label_rows(ax, data["level"].values[own])
        ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
        return canvas.finish(ax, "Share", name)
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    return canvas.finish(ax, name, "Share at or below")


def density(data: xr.Dataset, ax: Axes | None) -> Figure:
    """The fit of a dose's model."""
    return doses.density(data, ax)


def hazards(data: xr.Dataset, ax: Axes | None) -> Figure:
    """Each term's trend over time."""
    if not data.sizes.get("term"):
        return canvas.message(ax, data.attrs.get("note", "The model has no terms to check."))
    ax = canvas.axes(ax, 1.4 + canvas.measure_row(data["term"].values) * data.sizes["term"])
    ax.axvline(0, **GUIDE)
    for bound in (-2, 2):
        ax.axvline(bound, linestyle="--", **GUIDE)
    ax.plot(data["trend"], np.arange(data.sizes["term"]), "o", color=INK)
    canvas.label_rows(ax, data["term"].values)
    return canvas.finish(ax, "Rise of the log hazard ratio with time, in standard errors")


def learners(data: xr.Dataset, ax: Axes | None) -> Figure:
    """How much of the loss each learner explains, beside the linear model."""
    if "explained" not in data:
        return canvas.message(ax, data.attrs["note"])
    ax, rows = canvas.axes(ax, 2.0), np.arange(data.sizes["model"])
    own, linear = (100 * data["explained"].sel(learner=name) for name in ("learner", "linear"))
    ax.axvline(0, **GUIDE)
    ax.plot(linear, rows, "s", color=GREY, markerfacecolor="white", markersize=9, label="Linear")
    ax.plot(own, rows, "o", color=INK, label="Learner")
    canvas.label_rows(ax, [name.capitalize() for name in data["model"].values])
    canvas.legend(ax)
    return canvas.finish(ax, "Loss explained out of fold (%)")


def convergence(data: xr.Dataset, ax: Axes | None) -> Figure:
    """For Markov chains, each parameter's R-hat; otherwise the approach to the maximum."""
    ax = canvas.axes(ax)
    if "r_hat" in data:
        ax.plot(data["effective_size"], data["r_hat"], "o", color=INK, label="A parameter")
        ax.axhline(1.05, color=ALARM, linestyle="--", label="pmfi warns above 1.05")
        ax.set_xlim(left=0)
        canvas.legend(ax)
        return canvas.finish(ax, "Effective number of posterior draws", "R-hat")
    label = "Converged" if data["converged"].item() else "Did not converge"
    ax.semilogy(data["iteration"], data["distance"].clip(min=1e-16), "o-", color=INK, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    canvas.legend(ax)
    return canvas.finish(ax, "Iteration", "Distance to the maximum\n(standard errors)")


def stability(data: xr.Dataset, ax: Axes | None) -> Figure:
    """The estimate and its interval against the number of imputations."""
    if data.sizes["imputations"] < 2:
        return canvas.message(ax, data.attrs.get("note", "There are too few imputations to vary."))
    ax, counts, estimate = canvas.axes(ax), data["imputations"].values, data["estimate"].values
    band: dict[str, Any] = {"color": INK, "linewidth": 0}
    ax.plot(counts, estimate, ".-", color=INK, label="Estimate")
    ax.fill_between(counts, data["lower"], data["upper"], alpha=0.15, label="95% interval", **band)
    if "monte_carlo_error" in data:
        error, label = 2 * data["monte_carlo_error"].values, "± 2 Monte Carlo errors"
        ax.fill_between(counts, estimate - error, estimate + error, alpha=0.3, label=label, **band)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.axvline(data.attrs["fitted"], linestyle="--", label="This fit", **GUIDE)
        ax.set_xscale("log")
        ax.set_xticks(counts, [f"{count:.4g}" for count in counts], **PLAIN)
        ax.minorticks_off()
    canvas.legend(ax)
    effect = f"Average effect ({data.attrs['estimator']})"
    return canvas.finish(ax, _COUNTED[data.attrs["kind"]], effect)
