"""Estimated means that the outcome cannot have, and the rows whose weights cause them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.treatment import Dose
from pmfi.diagnostics.weighted_sums import row_weights
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.options import EffectRequest
from pmfi.errors import join_words
from pmfi.imputation.completed import Completed

IMPOSSIBLE = "Impossible estimate:"
_ROUNDING = 1e-9  # Of the outcome's range.
_UNSEEN_IN_A_CURVE = 0.005  # Before an arm's first event, its augmented risk wavers about zero.
_HEAVY, _NAMED = 0.02, 3  # Rows with this share of their arm's weight are named, up to so many.


class Range(NamedTuple):
    """The least and the greatest possible mean at each time, and what such a mean is called."""

    low: Array | float
    high: Array | float
    name: str


def impossible_warnings(
    completed: Completed,
    found: LabelledMeans,
    ranges: Mapping[str, Range | None],
    request: EffectRequest,
    steadier: Sequence[str],
) -> Iterator[str]:
    """A warning for the mean, by any estimator in `ranges`, that is furthest outside its range.

    Among several arms, the `request` names the one that is averaged over. The remedy names the
    `steadier` estimators.
    """
    values, worst = found.estimates.values.mean(axis=0), []
    slack = _ROUNDING if len(found.labels["time"]) == 1 else _UNSEEN_IN_A_CURVE
    for name, limits in ranges.items():
        if limits is None:
            continue
        means = values[found.places([name])][:, 0]
        low, high = (np.broadcast_to(np.reshape(x, (-1, 1)), means.shape[1:]) for x in limits[:2])
        excess = np.nan_to_num(np.maximum(low - means, means - high) / (high - low).clip(1e-300))
        group, time, arm = place = np.unravel_index(excess.argmax(), excess.shape)
        if excess[place] > slack and high[time, arm] > low[time, arm]:
            worst.append((excess[place], name, place, low[time, arm], high[time, arm], limits.name))
    if not worst:
        return
    _, name, (group, time, arm), least, most, what = max(worst, key=lambda item: item[0])
    mean = values[found.places([name])[group, 0, time, arm]]
    digits = next((k for k in range(3, 12) if not least <= float(f"{mean:.{k}g}") <= most), 12)
    where = f"under {_name_arm(completed, found, int(arm))}"
    if (at := found.labels["time"][time]) is not None:
        where += f" at time {at:g}"
    if request.by is not None:
        where += f" with {request.by} = {found.labels['group'][group]}"
    cause = _cause(completed, name, int(arm), request, [x for x in steadier if x != name])
    yield (
        f"{IMPOSSIBLE} {name} puts the {what} {where} at {mean:.{digits}g}, outside the range from "
        f"{least:g} to {most:g}. {cause}"
    )


def _name_arm(completed: Completed, found: LabelledMeans, arm: int) -> str:
    if not isinstance(completed.arms, Dose):
        return f"{completed.treatment} = {completed.arms.levels[arm]}"
    label = found.labels["arm"][arm]
    return (
        f"the {label} doses" if isinstance(label, str) else f"{completed.treatment} = {label:.4g}"
    )


def _cause(
    completed: Completed, estimator: str, arm: int, request: EffectRequest, others: list[str]
) -> str:
    other = join_words([*map(repr, others)] or ["another estimand"], "or")
    if estimator == "regression":
        return f"The outcome model extrapolates. Give it a family with this range, or use {other}."
    if isinstance(completed.arms, Dose):
        return f"The weighted rows there are too few to keep it within the range. Use {other}."
    arms = len(completed.arms.arms)
    if request.clip is not None:
        completed = replace(completed, propensity=completed.propensity.clip(*request.clip))
    lines = [
        row_weights(x, request.estimand, request.treated)[arms + arm] for x in completed.blocks()
    ]
    weights = np.bincount(completed.units, np.concatenate(lines), len(completed.table))
    heaviest = np.argsort(-weights)[:_NAMED]
    heavy = heaviest[weights[heaviest] >= _HEAVY * weights.sum()]
    if not len(heavy):
        return f"Weighting carries it past the limit, though no one row does. Use {other}."
    rows = [
        f"row {label!r} has {weight:,.{0 if weight >= 100 else 1}f}"
        for label, weight in zip(completed.table.index[heavy].tolist(), weights[heavy], strict=True)
    ]
    return (
        f"Weights cause it: {', '.join(rows)}, which is {weights[heavy].sum() / weights.sum():.0%} "
        f"of that arm's. Check those rows, bound the weights with clip=, or use {other}."
    )
