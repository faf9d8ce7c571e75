"""Doses, asked for or shifted to, at which some kinds of unit never occur."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.data_checks import is_scarce
from pmfi.diagnostics.doses.groups import format_doses, list_kinds
from pmfi.diagnostics.doses.weighting import measure_sizes, sum_by_unit
from pmfi.effects.doses.curve import DoseCurve
from pmfi.effects.doses.shift import DoseShift
from pmfi.effects.joint_rows import JointRows
from pmfi.effects.nuisance import Predictions
from pmfi.errors import join_words
from pmfi.graph.autodiff.jet import value_of
from pmfi.graph.joint import Joint
from pmfi.imputation.completed import Completed

NO_OVERLAP = "No overlap in the dose"
# A kind of unit avoids a range if it would have had so many rows there, had the dose been
# randomised. Ordinary confounding leaves a tenth of those.
_EXPECTED = 40
_FEW_BEYOND = 5  # With fewer rows at or beyond a dose, the curve there is extrapolated.
_SHARE = 0.02  # Of the sample, as for arms. Fewer rows hardly move its average.
_NAMED = 4  # Doses in one message.
_REMEDY = (
    "The curve there is extrapolated, and its interval may be too narrow. Ask for doses that every "
    "kind of unit has, keep to rows that could have them, or ask for a shift= (--shift)."
)


class DoseGap(NamedTuple):
    """None of the `members`, which meet a `condition`, has a dose between `low` and `high`."""

    condition: str
    members: Array
    low: float
    high: float

    def holds(self, doses: Array) -> Array:
        """Which of these doses lie in the gap."""
        return (self.low < doses) & (doses < self.high)

    def __str__(self) -> str:
        limits = format_doses([x for x in (self.low, self.high) if np.isfinite(x)])
        side = "below" if np.isinf(self.low) else "above" if np.isinf(self.high) else "between"
        return (
            f"none of the {self.members.sum():,} rows with {self.condition} has a dose {side} "
            f"{' and '.join(limits)}"
        )


def _read_doses(completed: Completed) -> Array:
    """Each unit's dose, or NaN if it has none or does not count."""
    counted = completed.used & (completed.sampling_weights > 0)
    return np.where(counted, completed.table[completed.treatment].values, np.nan)


def find_gaps(completed: Completed, df: float) -> Iterator[DoseGap]:
    """The ranges of the dose that some kind of unit avoids. `df` are the design's."""
    doses = _read_doses(completed)
    counted = ~np.isnan(doses)
    ordered, cluster_size = np.sort(doses[counted]), max(counted.sum() / (df + 1), 1.0)
    for name in completed.confounders:
        column = completed.table[name]
        for condition, members in list_kinds(column, np.where(counted, column.values, np.nan)):
            if (share := members.sum() / counted.sum()) < _SHARE:
                continue
            edges = np.r_[-np.inf, np.unique(doses[members]), np.inf]
            inside = np.searchsorted(ordered, edges[1:]) - np.searchsorted(
                ordered, edges[:-1], "right"
            )
            # A kind with most of the rows cannot be expected to outnumber the others.
            expected = inside * min(share / max(1 - share, _SHARE), 1.0) / cluster_size
            for k in np.flatnonzero(expected >= _EXPECTED):
                yield DoseGap(condition, members, edges[k], edges[k + 1])


def _name_doses(target: DoseCurve, which: Array) -> str:
    doses = np.array(format_doses([*target.doses]))[which].tolist()
    if len(doses) > _NAMED:
        doses = [doses[0], f"{len(doses) - 2} more", doses[-1]]
    return f"{NO_OVERLAP} at {target.treatment.column} = {join_words(doses)}:"


def judge_curve(
    completed: Completed, target: DoseCurve, density: xr.Dataset | None, df: float
) -> list[str]:
    """A warning for the first reason to doubt the curve at some of its doses."""
    asked, doses = np.array(target.doses), _read_doses(completed)
    groups = target.find_groups(completed.table.values)
    for label, members in zip(target.subgroups or [None], groups, strict=True):
        own = np.sort(doses[members & ~np.isnan(doses)])
        beyond = np.minimum(
            np.searchsorted(own, asked, "right"), len(own) - np.searchsorted(own, asked)
        )
        if len(own) and (beyond < _FEW_BEYOND).any():
            low, high = format_doses([own[0], own[-1]])
            where = "" if target.subgroups is None else f"in the subgroup {label!r} "
            return [
                f"{_name_doses(target, beyond < _FEW_BEYOND)} {where}the doses run from {low} to "
                f"{high}, and under {_FEW_BEYOND} rows reach that far. {_REMEDY}"
            ]
    gaps = [gap for gap in find_gaps(completed, df) if gap.holds(asked).any()]
    if gaps:
        gap = max(gaps, key=lambda gap: (gap.holds(asked).sum(), gap.members.sum()))
        return [f"{_name_doses(target, gap.holds(asked))} {gap}. {_REMEDY}"]
    if density is None or not density.sizes["dose"]:
        return []
    shares = np.interp(asked, density["dose"], density["unlikely_share"])
    if not (shares > _SHARE).any():
        return []
    return [
        f"{_name_doses(target, shares > _SHARE)} up to {shares.max():.0%} of the rows are of kinds "
        f"that have under a hundredth of the usual chance of such a dose. {_REMEDY}"
    ]


def judge_shift(
    completed: Completed, target: DoseShift, joint: Joint, parameters: Array, df: float
) -> list[str]:
    """A warning if a shift moves nothing, or takes rows to doses that their like do not have."""
    doses, (least, most) = _read_doses(completed), target.summary.limits
    moved, count = target.find_moved(doses), np.sum(~np.isnan(doses))
    if not moved.any():
        low, high = format_doses([*target.within])
        message = (
            f"No dose moves, since adding {target.shift:g} takes each outside {low} to {high}, or "
            "to a value that its family does not have. Check the shift's units, and within=."
        )
        return [message] if target.shift else []
    opening = f"{NO_OVERLAP} after the shift:"
    remedy = (
        "The effect is partly extrapolated, and its interval may be too narrow. Ask for a smaller "
        "shift, or limit it with within= (--within)."
    )
    shifted = doses + target.shift
    outside = np.sum(moved & ((shifted < least) | (shifted > most))) / count
    if outside > _SHARE:
        return [f"{opening} {outside:.0%} of the rows move beyond any observed dose. {remedy}"]
    for gap in find_gaps(completed, df):
        if (share := np.sum(moved & gap.members & gap.holds(shifted)) / count) > _SHARE:
            return [f"{opening} {gap}, and {share:.0%} of all rows move there. {remedy}"]
    weights = completed.weights * completed.sampling_weights[completed.units]
    ratios = np.empty(len(weights))
    for block in completed.blocks():
        columns = {name: block.column(name) for name in completed.table.columns}
        rows, propensity = (
            JointRows(joint, parameters, columns),
            completed.propensity[0, block.rows],
        )
        ratios[block.rows] = value_of(target.find_ratio(Predictions(rows, (propensity,), None)))
    by_unit = sum_by_unit(completed, np.nan_to_num([weights, weights * ratios]))
    (before, after), (_, largest) = measure_sizes(by_unit)
    message = (
        f"{opening} its weights cut the effective number of rows from {before:,.0f} to "
        f"{after:,.0f}, and one row has {largest:.0%} of the weight. {remedy}"
    )
    return [message] if is_scarce(before, after, largest) else []
