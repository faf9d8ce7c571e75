"""Doses, asked for or shifted to, at which some kinds of unit never occur."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.data_checks import EXTREME_SHARE, is_scarce
from pmfi.diagnostics.doses.groups import format_doses, list_kinds
from pmfi.diagnostics.doses.weighting import measure_sizes, sum_by_unit, weigh_rows
from pmfi.effects.doses.curve import DoseCurve
from pmfi.effects.doses.shift import DoseShift
from pmfi.effects.doses.summary import FEW_BEYOND
from pmfi.effects.joint_rows import JointRows
from pmfi.effects.nuisance import Predictions
from pmfi.errors import OptionError, join_words
from pmfi.graph.autodiff.jet import value_of
from pmfi.graph.joint import Joint
from pmfi.imputation.completed import Completed

NO_OVERLAP = "No overlap in the dose"
# A kind of unit avoids a range if it would have had so many rows there, had the dose been
# randomised. Ordinary confounding leaves a tenth of those.
_EXPECTED = 40
# Times the root of the sample's size. One row that stands for so many adds half to a variance.
_CARRIED = 0.7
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
            if (share := members.sum() / counted.sum()) < EXTREME_SHARE:
                continue
            edges = np.r_[-np.inf, np.unique(doses[members]), np.inf]
            inside = np.searchsorted(ordered, edges[1:]) - np.searchsorted(
                ordered, edges[:-1], "right"
            )
            # A kind with most of the rows cannot be expected to outnumber the others.
            expected = inside * min(share / max(1 - share, EXTREME_SHARE), 1.0) / cluster_size
            for k in np.flatnonzero(expected >= _EXPECTED):
                yield DoseGap(condition, members, edges[k], edges[k + 1])


def require_defined(completed: Completed, joint: Joint, parameters: Array, doses: Array) -> None:
    """Raise if the outcome's model has no mean at one of these doses, as log(0) has none."""
    if joint.outcome_mean is None:
        return
    block = next(iter(completed.blocks()))
    first = {name: np.full(len(doses), block.column(name)[0]) for name in completed.table.columns}
    rows = JointRows(joint, parameters, first)
    own, there = (value_of(rows.evaluate_at(joint.outcome_mean, x)) for x in (None, doses))
    if len(undefined := doses[np.isfinite(own) & ~np.isfinite(there)]):
        raise OptionError(
            f"The outcome's model is infinite or undefined at {joint.treatment} = "
            f"{undefined[0]:g}. Ask for other doses, or limit a shift with within= (--within)."
        )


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
        if len(own) and (beyond < FEW_BEYOND).any():
            low, high = format_doses([own[0], own[-1]])
            where = "" if target.subgroups is None else f"in the subgroup {label!r} "
            return [
                f"{_name_doses(target, beyond < FEW_BEYOND)} {where}the doses run from {low} to "
                f"{high}, and under {FEW_BEYOND} rows reach that far. {_REMEDY}"
            ]
    gaps = [gap for gap in find_gaps(completed, df) if gap.holds(asked).any()]
    if gaps:
        gap = max(gaps, key=lambda gap: (gap.holds(asked).sum(), gap.members.sum()))
        return [f"{_name_doses(target, gap.holds(asked))} {gap}. {_REMEDY}"]
    if density is None or not density.sizes["dose"]:
        return []
    shares = np.interp(asked, density["dose"], density["unlikely_share"])
    if not (is_rare := shares > EXTREME_SHARE).any():
        return []
    return [
        f"{_name_doses(target, is_rare)} up to {shares.max():.0%} of the rows are of kinds "
        f"that have under a hundredth of the usual chance of such a dose. {_REMEDY}"
    ]


@np.errstate(all="ignore")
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
    require_defined(completed, joint, parameters, np.quantile(shifted[moved], [0, 1]))
    outside = np.sum(moved & ((shifted < least) | (shifted > most))) / count
    if outside > EXTREME_SHARE:
        return [f"{opening} {outside:.0%} of the rows move beyond any observed dose. {remedy}"]
    for gap in find_gaps(completed, df):
        if (share := np.sum(moved & gap.members & gap.holds(shifted)) / count) > EXTREME_SHARE:
            return [f"{opening} {gap}, and {share:.0%} of all rows move there. {remedy}"]
    weights, _ = weigh_rows(completed)
    ratios, landings = _find_ratios(completed, target, joint, parameters)
    by_unit = sum_by_unit(completed, np.nan_to_num([weights, weights * ratios]))
    (before, after), (_, largest) = measure_sizes(by_unit)
    if is_scarce(before, after, largest):
        return [
            f"{opening} its weights cut the effective number of rows from {before:,.0f} to "
            f"{after:,.0f}, and one row has {largest:.0%} of the weight. {remedy}"
        ]
    # Most samples lack the heavy row that would show this in their weights.
    order = np.argsort(landings)
    sizes = weights[order] * before / weights.sum()
    is_thin = np.cumsum(sizes * landings[order]) <= 1
    if (carried := sizes[is_thin].sum()) > _CARRIED * np.sqrt(before):
        return [
            f"{opening} {carried / before:.1%} of the rows move to doses so rare for their kind "
            f"that the model expects only one row there. {remedy}"
        ]
    return []


def _find_ratios(
    completed: Completed, target: DoseShift, joint: Joint, parameters: Array
) -> tuple[Array, Array]:
    """Each long row's weight under a shift, and its shifted dose's density over its own one's.

    The second is infinite in a row that stays or that leaves a heap.
    """
    assert joint.marginal is not None
    ratios, landings = np.empty((2, len(completed.units)))
    for block in completed.blocks():
        columns = {name: block.column(name) for name in completed.table.columns}
        rows, doses = JointRows(joint, parameters, columns), columns[joint.treatment]
        propensity = completed.propensity[0, block.rows]
        ratios[block.rows] = value_of(target.find_ratio(Predictions(rows, (propensity,), None)))
        moves = target.find_moved(doses) & ~np.isin(doses, target.summary.heaps)
        there = rows.evaluate_ratio(doses + target.shift * moves, joint.marginal(doses))
        landings[block.rows] = np.where(moves, value_of(there) / propensity, np.inf)
    return ratios, landings
