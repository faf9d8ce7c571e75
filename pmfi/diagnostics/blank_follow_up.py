"""Reasons to doubt that a blank time or status is missing at random."""

from collections.abc import Iterator

import numpy as np

from pmfi.arrays import Array, thin
from pmfi.data.follow_up import CENSORED
from pmfi.diagnostics.findings import Doubt, Evidence
from pmfi.imputation.completed import Completed

_BEYOND_CHANCE = 3.3  # Standard errors: one false alarm in a thousand.
_LEAST_CORRELATION = 0.05  # Straight lines can leave this much of a relation through a confounder.
_MOST_ROWS = 50_000  # A longer table is thinned, which bounds the check's time and memory.
_FEWEST_BLANKS = 5  # The customary least count for a normal approximation.
# A row with a smaller chance of a follow-up has next to none like it that has one.
_LONE_CHANCE, _LONE_SHARE = 0.05, 0.02


def blank_warnings(completed: Completed) -> Iterator[str]:
    """A warning if one of the two columns predicts the other's blanks, given the confounders."""
    if completed.time is None:
        return
    time, status = completed.table[completed.time], completed.table[completed.outcome]
    if status.missing.any() and not (status.values == CENSORED).any():
        yield (
            f"{status.name!r} is blank in {status.missing.sum():,} rows, and no row is censored. "
            "The blank rows are taken to be missing at random. If they had no event, the risks are "
            "far too high: give them a status that means censored, and their time of follow-up."
        )
        return
    for gaps, other in ((time, status), (status, time)):
        rows = np.flatnonzero(~other.missing & (completed.sampling_weights > 0))
        rows = thin(rows, _MOST_ROWS)
        if (blank := gaps.missing[rows]).sum() < _FEWEST_BLANKS:
            continue
        values = other.values[rows]
        if other is time:
            lines = np.searchsorted(np.sort(values), values)[None] / len(rows)
        else:
            lines = 1.0 * (values == np.unique(values)[:, None])
        if _are_related(blank, lines, _design(completed, rows)):
            yield (
                f"Whether {gaps.name!r} is blank depends on {other.name!r}, even given the "
                "treatment and the confounders. Such rows are taken to be missing at random, so "
                f"the risks are biased. Fill in {gaps.name!r}; for a row with no event, that is "
                "where its follow-up ended."
            )


def _design(completed: Completed, rows: Array) -> Array:
    """The confounders in each arm, indexed (line, row). A gap is a value of its own."""
    lines: list[Array] = [np.ones(len(rows))]
    for name in completed.confounders:
        column = completed.table[name]
        values = column.plausible[rows]
        lines += [*column.as_regressors(values)]
        if column.unknown.any():
            lines.append(np.isnan(values))
    arms = completed.arms.rows(completed.table[completed.treatment].values[rows])
    return np.array([*lines, *(line * inside for inside in arms[1:] for line in lines)], float)


@np.errstate(all="ignore")
def _are_related(blank: Array, lines: Array, design: Array) -> bool:
    """Whether any line goes with the blanks, once both are regressed on the design."""
    both = np.vstack([blank, lines])
    gaps, *others = both - np.linalg.lstsq(design @ design.T, design @ both.T)[0].T @ design
    products = gaps * np.array(others)
    scores = np.abs(products.sum(axis=1))
    correlations = scores / np.linalg.norm(gaps) / np.linalg.norm(others, axis=1)
    is_clear = scores > _BEYOND_CHANCE * np.linalg.norm(products, axis=1)
    return bool((is_clear & (correlations > _LEAST_CORRELATION)).any())


def check_unfollowed(evidence: Evidence) -> Iterator[Doubt]:
    """A warning if rows of some kind hardly ever have a follow-up."""
    joint, parameters = evidence.result.prepared.joint, evidence.result.solution.parameters
    columns, weights = evidence.columns, evidence.weights
    if joint.followed is None:
        return
    inputs = joint.inputs(columns | {joint.followed: np.ones(len(weights))})
    chances = np.exp(joint.factors[joint.followed].density(inputs, parameters, len(weights)))
    if (share := np.average(chances < _LONE_CHANCE, weights=weights)) > _LONE_SHARE:
        yield Doubt(
            f"{share:.0%} of the rows are of a kind that hardly ever has both a time and a status. "
            "ipw and hajek have no rows to stand for them, and aipw and regression extrapolate. "
            "Keep to rows of kinds that were followed."
        )
