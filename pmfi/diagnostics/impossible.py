"""Estimated means that the outcome cannot have, and the rows whose weights cause them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.diagnostics.weighted_sums import row_weights
from pmfi.effects.arm_means import LabelledMeans
from pmfi.effects.options import EffectRequest
from pmfi.imputation.completed import Completed

IMPOSSIBLE = "Impossible estimate:"
_ROUNDING = 1e-9  # Of the outcome's range.
_UNSEEN_IN_A_CURVE = 0.005  # Before an arm's first event, its augmented risk wavers about zero.
_HEAVY, _NAMED = 0.02, 3  # Rows with this share of their arm's weight are named, up to so many.


class Asked(NamedTuple):
    """What the means are of. `treated` is the code of an arm whose rows they average over."""

    request: EffectRequest
    treated: int | None
    measure: str | None


def _limits(completed: Completed, found: LabelledMeans, asked: Asked, name: str) -> Array | None:
    """The least and the greatest mean by an estimator, each indexed (time, 1), if it has such."""
    times = np.array(found.labels["time"], dtype=float)[:, None]
    if asked.measure in ("risk", "rmst", "time_lost"):
        return np.array([0 * times, np.ones_like(times) if asked.measure == "risk" else times])
    if asked.measure not in (None, "recorded") or not np.isnan(times).all():
        return None
    outcome = completed.table[completed.outcome]
    if outcome.bounds is not None:
        return None  # Its values beyond a limit may lie anywhere.
    low, high = outcome.limits
    if outcome.has_number_levels and outcome.has_two_values():
        # Its means are chances, or else in the units of its two numbers, as Hájek's then show.
        steady = found.estimates.values.mean(axis=0)[found.places(["hajek"])]
        if not 0 <= np.median(steady) <= 1:
            low, high = outcome.as_numbers().limits
    elif low >= 0 and high <= 1:
        low, high = 0.0, 1.0
    elif name == "ipw":
        return None  # Its weights need not sum to one, and its standard error shows what that does.
    return np.array([low, high]).reshape(2, 1, 1)


def impossible_warnings(
    completed: Completed, found: LabelledMeans, estimators: Sequence[str], asked: Asked
) -> Iterator[str]:
    """A warning for the mean, by any of these estimators, that lies furthest outside its range."""
    values, worst = found.estimates.values.mean(axis=0), []
    slack = _ROUNDING if len(found.labels["time"]) == 1 else _UNSEEN_IN_A_CURVE
    for name in estimators:
        if (limits := _limits(completed, found, asked, name)) is None:
            continue
        means = values[found.places([name])][:, 0]
        low, high = np.broadcast_to(limits, (2, *means.shape[1:]))
        excess = np.nan_to_num(np.maximum(low - means, means - high) / (high - low).clip(1e-300))
        group, time, arm = place = np.unravel_index(excess.argmax(), excess.shape)
        if excess[place] > slack and high[time, arm] > low[time, arm]:
            worst.append((excess[place], name, place, low[time, arm], high[time, arm]))
    if not worst:
        return
    _, name, (group, time, arm), least, most = max(worst, key=lambda item: item[0])
    mean = values[found.places([name])[group, 0, time, arm]]
    digits = next((k for k in range(3, 12) if not least <= float(f"{mean:.{k}g}") <= most), 12)
    what = "risk" if asked.measure == "risk" or (least, most) == (0, 1) else "mean"
    where = f"under {completed.treatment} = {completed.arms.levels[arm]}"
    if (at := found.labels["time"][time]) is not None:
        where += f" at time {at:g}"
    if asked.request.by is not None:
        where += f" with {asked.request.by} = {found.labels['group'][group]}"
    yield (
        f"{IMPOSSIBLE} {name} puts the {what} {where} at {mean:.{digits}g}, outside the range from "
        f"{least:g} to {most:g}. {_cause(completed, name, int(arm), asked)}"
    )


def _cause(completed: Completed, estimator: str, arm: int, asked: Asked) -> str:
    if estimator == "regression":
        return "The outcome model extrapolates. Give it a family with this range, or use 'hajek'."
    request, arms = asked.request, len(completed.arms.arms)
    if request.clip is not None:
        completed = replace(completed, propensity=completed.propensity.clip(*request.clip))
    lines = [
        row_weights(x, request.estimand, asked.treated)[arms + arm] for x in completed.blocks()
    ]
    weights = np.bincount(completed.units, np.concatenate(lines), len(completed.table))
    heaviest = np.argsort(-weights)[:_NAMED]
    heavy = heaviest[weights[heaviest] >= _HEAVY * weights.sum()]
    other = "'regression'" if estimator == "hajek" else "'hajek' or 'regression'"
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
