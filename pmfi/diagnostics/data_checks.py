"""What the completed data say against a fit, in plain words.

Every fit runs these checks, so they take one pass over the long rows and load ArviZ only for draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pmfi.arrays import Array, thin
from pmfi.diagnostics import weights
from pmfi.diagnostics.balance import BALANCED, measure_balance
from pmfi.diagnostics.overlap import predictors
from pmfi.diagnostics.positivity import Absence, absences
from pmfi.diagnostics.weighted_sums import WeightedSums, extreme_bounds, sum_weighted_rows
from pmfi.effects.estimators import ESTIMANDS
from pmfi.errors import listing
from pmfi.imputation.completed import Completed

POOR_OVERLAP, POOR_BALANCE = "Poor overlap:", "Poor balance:"
_BOUNDED = "Where 'aipw' is wild, 'tmle' at least stays within the outcome's range."
_NAMED_SHARE = 0.05  # Of a population. A smaller range without an arm is just a tail.
# Rows on which a confounder is compared with the outcome. Fewer than the first can agree by chance.
_FEWEST_COMPARED, _COMPARED_ROWS = 30, 50_000
_MOSTLY_MISSING = 0.9  # Each seen value then stands for nine, and no check has much power.
EXTREME_SHARE = 0.02  # Of the sample. A long tail alone, as of a normal score, stays under it.
# Weighting must keep a tenth of an arm's effective size, or a quarter if few rows then dominate.
_KEPT_SIZE, _KEPT_SIZE_IF_FEW = 0.1, 0.25
_FEW_ROWS, _DOMINANT_SHARE = 50, 0.1
_VARIANCE_RATIO = 2.0  # The customary limit for a ratio of variances.
_FALSE_ALARMS = 0.005  # The chance that noise alone unbalances any term.
# Effective numbers of draws that bias a unit's mean, each with the share of units that may have it.
_FEW_DRAWS, _FEW_DRAWS_SHARE = 5.0, 0.5
_ONE_DRAW, _ONE_DRAW_SHARE = 2.0, 0.1
# Pareto k needs so many draws, and is found for so many units, of which this share may be heavy.
_DRAWS_FOR_K, _UNITS_FOR_K, _HEAVY_SHARE = 100, 100, 0.25


class Remedies(NamedTuple):
    """Whether a fit offers `tmle`, and whether its treatment model has `terms` to add to."""

    tmle: bool = False
    terms: bool = True


@np.errstate(all="ignore")
def data_warnings(completed: Completed, of_weighting: list[str]) -> list[str]:
    """One message for each diagnostic that is bad, with those of the weights in their place."""
    return [*_mostly_missing(completed), *of_weighting, *_draws(completed)]


@np.errstate(all="ignore")
def weighting_warnings(
    completed: Completed, estimand: str, treated: int | None, df: float, remedies: Remedies
) -> list[str]:
    """Warnings of poor overlap and of poor balance, under an estimand's weights.

    `df` are the design's degrees of freedom. Learners shrink their propensities and leave some
    balancing to the outcome's model, so for them imbalance is no fault.
    """
    sums = sum_weighted_rows(completed, estimand, completed.confounders, treated)
    problem = _scarcity(completed, sums, estimand)
    gaps = absences(completed, estimand, treated, df)
    overlap = _overlap(completed, estimand, problem, gaps)
    if problem and remedies.tmle:
        return [f"{overlap[0]} {_BOUNDED}"]
    # Where propensities are extreme no weighting can balance the arms, so imbalance is no news.
    if problem or not remedies.terms:
        return overlap
    return overlap + _balance(completed, sums, estimand, treated)


def copy_warnings(completed: Completed) -> list[str]:
    """Warn of confounders that order the rows just as the outcome does, or in reverse."""
    outcome, messages = completed.table[completed.outcome].values, []
    rows = thin(np.flatnonzero(~np.isnan(outcome)), _COMPARED_ROWS)
    rows = rows[np.argsort(outcome[rows])]
    for name in completed.confounders:
        values = completed.table[name].values
        both = rows[~np.isnan(values[rows])]
        rises, steps = np.diff(outcome[both]) > 0, np.sign(np.diff(values[both]))
        if len(both) < _FEWEST_COMPARED or not rises.any():
            continue
        if (steps == rises).all() or (-steps == rises).all():
            messages.append(
                f"The confounder {name!r} seems to be the outcome {completed.outcome!r} in another "
                "form. Adjusting for it hides any effect. Leave it out of the model."
            )
    return messages


def _mostly_missing(completed: Completed) -> list[str]:
    table, messages = completed.table, []
    treatment = completed.arms
    arms = [*zip(treatment.members, treatment.rows(table[treatment.column].values), strict=True)]
    for name in (completed.treatment, completed.outcome, *completed.confounders):
        if not (missing := table[name].unknown).any():
            continue
        groups = {"rows": missing} | {label: missing[rows] for label, rows in arms}
        for group, part in groups.items():
            if len(part) and part.mean() >= _MOSTLY_MISSING:
                messages.append(
                    f"{name!r} is missing in {part.sum():,} of {len(part):,} {group}, so the "
                    "result rests on assumptions that few values can check. Compare it with an "
                    "analysis that does without this column, and see pmfi.sensitivity."
                )
                break
    return messages


def _find_needed_size(before: Array, after: Array, largest_share: Array) -> tuple[Array, Array]:
    """The effective size that weighting must leave, and whether few rows dominate."""
    few = (after < _FEW_ROWS) | (largest_share > _DOMINANT_SHARE)
    return before * np.where(few, _KEPT_SIZE_IF_FEW, _KEPT_SIZE), few


def is_scarce(before: Array, after: Array, largest_share: Array) -> bool:
    """Whether weighting leaves too little of one effective size."""
    return not after >= _find_needed_size(before, after, largest_share)[0]


def count_chance_errors(comparisons: int) -> float:
    """The standard errors that noise alone only rarely gives any of so many measures of balance."""
    return -ndtri(_FALSE_ALARMS / 2 / comparisons)


def name_worst(parts: list[str]) -> str:
    """The first three of some unbalanced terms, and the number of the others."""
    more = f" and {len(parts) - 3} more" if len(parts) > 3 else ""
    return f"{', '.join(parts[:3])}{more}"


def _scarcity(completed: Completed, sums: WeightedSums, estimand: str) -> str | None:
    """What the propensities and their weights show of poor overlap, if anything."""
    before, after = sums.effective_size
    shares = sums.largest[1] / sums.totals[1]
    needed, few = _find_needed_size(before, after, shares)
    worst = int(np.argmin(after / needed))
    lone = f"{sums.lone:.0%} of the {'sample' if estimand == 'ate' else 'population'}"
    if sums.lone > EXTREME_SHARE and completed.arms.several:
        return (
            f"{lone} has under a hundredth of the usual odds of being in some arm, and so almost "
            "no counterparts there"
        )
    if sums.lone > EXTREME_SHARE:
        low, high = extreme_bounds(completed)
        digits = int(max(2, 1 - np.log10(max(min(low, 1 - high), 1e-12))))
        below, above = f"below {low:.{digits}f}", f"above {high:.{digits}f}"
        beyond = {"att": above, "atc": below}.get(estimand, f"{below} or {above}")
        return f"{lone} has a propensity {beyond}, and so almost no counterparts in the other arm"
    # Any other estimand's weights rightly pass over the rows that are unlike its population.
    if after[worst] < needed[worst] and (estimand == "ate" or few[worst]):
        return (
            f"weighting cuts the effective number of {completed.arms.members[worst]} from "
            f"{before[worst]:,.0f} to {after[worst]:,.0f}, and one row has {shares[worst]:.0%} of "
            "their weight"
        )
    return None


def _overlap(
    completed: Completed, estimand: str, problem: str | None, gaps: list[Absence]
) -> list[str]:
    unforeseen = [gap for gap in gaps if gap.unforeseen]
    if problem is None and not unforeseen:
        return []
    parts = [problem] if problem else []
    gap = next(iter(unforeseen or [gap for gap in gaps if gap.share >= _NAMED_SHARE]), None)
    if gap is not None:
        arm = f"{completed.treatment} = {completed.arms.levels[gap.arm]}"
        parts.append(f"none of the {gap.rows:,} rows with {gap.condition} has {arm}")
    cause = ""
    if not unforeseen and (names := predictors(completed)):
        cause = f" The treatment is predicted mainly by {listing(names)}."
    effect = f"The average effect{ESTIMANDS[estimand].among}"
    other = "" if estimand == "ato" or unforeseen else ", or use estimand='ato'"
    return [
        f"{POOR_OVERLAP} {'; '.join(parts)}.{cause} {effect} rests on extrapolation or on a few "
        f"rows, and its interval may be too narrow. Keep to rows that could be in either arm"
        f"{other}; see fit.diagnostics.overlap({_argument(estimand)})."
    ]


def _argument(estimand: str) -> str:
    return "" if estimand == "ate" else repr(estimand)


def _balance(
    completed: Completed, sums: WeightedSums, estimand: str, treated: int | None
) -> list[str]:
    found, sizes = measure_balance(completed, sums, estimand, treated), sums.effective_size[1]
    if not found.labels:
        return []
    # Randomised arms of these sizes would differ by so many standard errors only rarely.
    errors = count_chance_errors(len(found.labels) * len(found.pair_smd))
    sizes = np.sort(sizes)[:2]  # The two smallest arms differ most by chance.
    smd, ratio = found.smd[1], found.variance_ratio[1]
    shifted = np.abs(smd) > max(BALANCED, errors * np.sqrt(np.sum(1 / sizes)))
    noise = errors * np.sqrt(np.sum((found.kurtosis[1].max(axis=0) - 1) / sizes[:, None], axis=0))
    spread = ~shifted & (np.abs(np.log(ratio)) > np.maximum(np.log(_VARIANCE_RATIO), noise))
    parts = [
        f"{found.labels[k]!r} (standardised difference {smd[k]:.2f})"
        for k in np.argsort(-np.abs(smd))
        if shifted[k]
    ]
    parts += [
        f"{found.labels[k]!r} (variance ratio {ratio[k]:.2f})" for k in np.flatnonzero(spread)
    ]
    if not parts:
        return []
    weighting = "weighting" if estimand == "ate" else f"weighting for the {estimand.upper()}"
    return [
        f"{POOR_BALANCE} after {weighting}, the arms still differ in {name_worst(parts)}, "
        "so the weighted estimates may be confounded. Add what the treatment model lacks: the "
        "column itself, a square, a spline or an interaction; see "
        f"fit.diagnostics.balance({_argument(estimand)})."
    ]


def _draws(completed: Completed) -> list[str]:
    if completed.kind != "draws":
        return []
    # A discrete column's weights are bounded, and may rightly rest on one value.
    positions = np.flatnonzero(weights.continuous_units(completed))
    if not len(positions):
        return []
    sizes, count = weights.effective_sizes(completed)[positions], completed.support.counts.min()
    problem = None
    for bound, most in ((_FEW_DRAWS, _FEW_DRAWS_SHARE), (_ONE_DRAW, _ONE_DRAW_SHARE)):
        if (share := np.mean(sizes < bound)) > most:
            problem = f"the effective number of draws is under {bound:g} in {share:.0%}"
    if problem is None and count >= _DRAWS_FOR_K:
        some = thin(positions, _UNITS_FOR_K)
        share = np.mean(weights.pareto_k(completed, some) > weights.RELIABLE_K)
        if share > _HEAVY_SHARE:
            problem = f"Pareto k is above {weights.RELIABLE_K} in about {share:.0%}"
    if problem is None:
        return []
    return [
        f"Poor fractional weights: {problem} of the incomplete rows. Too few draws fall where the "
        "missing values are likely, which biases the effect. Use more draws, a wider proposal, "
        "or the default support; see fit.diagnostics.weights()."
    ]
