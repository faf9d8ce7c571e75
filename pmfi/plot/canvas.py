"""Figures that need no display and that pyplot does not keep, and the style that plots share."""

import re
from collections.abc import Iterable
from functools import partial
from io import BytesIO
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from pmfi.data.labels import ColumnLabels
from pmfi.errors import OptionError
from pmfi.plot.fonts import with_fonts

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each colour has one meaning in every plot. Series differ in marker or line style too.
INK, GREY = "#1a1a1a", "#777777"  # A result or an observed value, and what it is compared with.
IMPUTED, ALARM = "#cc79a7", "#b2182b"  # An imputed value, and where a result can not be trusted.
_ARM_COLOURS = ("#0072b2", "#e08214", "#009e73", "#56b4e9", "#c9b400")
METHOD_COLOURS = ("#332288", "#999933", "#882255", "#8c6d4f", "#8f7fd4", "#225555")

# For any text with a user's words in it, where a dollar sign must not start mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}
WIDTH, HEIGHT = 6.8, 3.8
_LINE = 34  # Characters in a line of a row's label.
_OPPOSITES = {">": "≤", ">=": "<", "<": "≥", "<=": ">", "==": "≠", "!=": "="}


def arm_colour(code: int, label: object = None) -> str:
    """An arm's colour, by its code."""
    return GREY if label == "unknown" else _ARM_COLOURS[code % len(_ARM_COLOURS)]


def arm_line(code: int) -> str:
    """An arm's line style."""
    return ("-", "--", "-.", ":")[code % 4]


def arm_name(label: object) -> str:
    """An arm's label at the start of a line. A user's own level keeps its spelling."""
    return str(label).capitalize() if label in ("control", "treated", "unknown") else str(label)


def label_subgroup(by: str, label: object) -> str:
    """A subgroup's condition in words."""
    if isinstance(label, bool):
        if label:
            return by
        if simple := re.fullmatch(r"([^<>=!&|]+?) *([<>=!]=|[<>]) *([^<>=!&|]+)", by):
            return f"{simple[1]} {_OPPOSITES[simple[2]]} {simple[3]}"
        return f"not ({by})"
    if match := re.match(r"cut\(\s*(.+?),\s*(\[|\(|c\(|\w+ *=)", by):
        return f"{match[1]} in {label}"
    return f"{by} = {label}"


def apply_labels(data: "xr.Dataset", labels: ColumnLabels) -> "xr.Dataset":
    """A diagnostic's dataset with the columns' labels in place of their names."""
    for name in ("term", "kind", "column", "term_column"):
        if name in data.coords:
            texts = np.array([labels.term(text) for text in data[name].values.tolist()], dtype=str)
            data = data.assign_coords({name: (data[name].dims, texts)})
    if "treatment" in data.attrs:
        return data.assign_attrs(treatment=labels.heading(data.attrs["treatment"]))
    return data


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure that a notebook can show."""
    from matplotlib.figure import Figure

    figure = Figure((width, height), layout="constrained")
    figure._repr_png_ = partial(_png, figure)  # type: ignore[attr-defined]
    return figure


def _png(figure: "Figure") -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def axes(ax: "Axes | None", height: float = HEIGHT) -> "Axes":
    """The user's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return tidy(new_figure(WIDTH, height).add_subplot())
    if not isinstance(ax, Axes):
        raise OptionError(f"ax must be one Matplotlib Axes or None, not {type(ax).__name__}.")
    return ax


def tidy(ax: "Axes") -> "Axes":
    """The axes without their top and right edges."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shorten(text: str, most: int) -> str:
    """Text without its middle, if it is too long. A term's level stands at its end."""
    head = 2 * most // 3
    return (
        text if len(text) <= most else f"{text[:head].rstrip()}…{text[head + 1 - most :].lstrip()}"
    )


def measure_row(labels: Iterable[object]) -> float:
    """The height of each row, in inches, that lets these labels stand apart."""
    return 0.38 if any(len(str(label)) > _LINE for label in labels) else 0.26


def label_rows(ax: "Axes", labels: Iterable[object]) -> None:
    """Label the rows 0, 1, ... from the top."""
    texts = [fill(shorten(str(label), 2 * _LINE - 6), _LINE) for label in labels]
    ax.set_yticks(range(len(texts)), texts, **PLAIN)
    ax.set_ylim(len(texts) - 0.5, -0.5)


def legend(ax: "Axes", columns: int = 4) -> None:
    """A legend above the axes, where it hides nothing."""
    box = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )
    for text in box.get_texts():
        text.set(**PLAIN)


def finish(ax: "Axes", x: str, y: str = "") -> "Figure":
    """Label the axes, and return the whole figure that they are in."""
    ax.set_xlabel("\n".join(fill(line, 70) for line in x.split("\n")), **PLAIN)
    ax.set_ylabel("\n".join(fill(line, 40) for line in y.split("\n")), **PLAIN)
    return with_fonts(ax.figure.figure)


def message(ax: "Axes | None", text: str) -> "Figure":
    """Words in place of a plot that has nothing to show."""
    ax = axes(ax, 1.0)
    ax.set_axis_off()
    ax.text(0.5, 0.5, fill(text, 70), ha="center", va="center", transform=ax.transAxes, **PLAIN)
    return with_fonts(ax.figure.figure)
