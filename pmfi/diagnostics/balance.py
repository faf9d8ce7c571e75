"""Confounder balance between the arms, with the definitions of R's cobalt."""

from collections.abc import Hashable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics.weighted_sums import (
    WEIGHTINGS,
    WeightedSums,
    levels_of,
    origin,
    sum_weighted_rows,
)
from pmfi.imputation.completed import Completed

BALANCED = 0.1  # The usual bound on a standardised mean difference.


class TermBalance(NamedTuple):
    """Each number, two-level column and level of another column, along the last axis.

    `means`, `sd`, `kurtosis` are indexed (weighting, arm, term), and `pair_smd` (pair, weighting,
    term). The others are indexed (weighting, term), and are those of the least alike pair of arms.
    """

    labels: list[str]
    columns: list[str]
    means: Array
    smd: Array
    variance_ratio: Array
    kurtosis: Array
    pair_smd: Array
    sd: Array


def list_level_terms(name: str, levels: tuple[Hashable, ...]) -> dict[int, str]:
    """By its code, the label of each level that is a term. Of two levels, only the second is."""
    codes = range(1 if len(levels) == 2 else 0, len(levels))
    return {code: name if levels == (0, 1) else f"{name} = {levels[code]}" for code in codes}


def label_terms(data: xr.Dataset, completed: Completed, columns: list[str]) -> xr.Dataset:
    """Balance with each term's column, and a note if there are no terms."""
    incomplete = completed.table.incomplete
    data = data.assign_coords(
        column=("term", np.array(columns, dtype=str)),
        incomplete=("term", np.array([name in incomplete for name in columns], dtype=bool)),
    )
    return data if columns else data.assign_attrs(note="The model has no confounders to balance.")


def measure_balance(
    completed: Completed, sums: WeightedSums, estimand: str, treated: int | None = None
) -> TermBalance:
    """The balance of each column in `sums`."""
    labels, columns, origins, numeric = [], [], [], []
    parts = [np.zeros((4, *sums.totals.shape, 0))]
    with np.errstate(all="ignore"):
        for name, found in sums.sums.items():
            if (levels := levels_of(completed, name)) is None:
                names, start = [name], origin(completed.table[name])
                parts.append(np.moveaxis(found / sums.totals[..., None], -1, 0)[..., None])
            else:
                terms, start = list_level_terms(name, levels), 0.0
                names, first = [*terms.values()], min(terms)
                # Every power of an indicator is the indicator.
                parts.append(np.array([(found / found.sum(-1, keepdims=True))[..., first:]] * 4))
            labels += names
            columns += [name] * len(names)
            origins += [start] * len(names)
            numeric += [levels is None] * len(names)
        mean, second, third, fourth = np.concatenate(parts, axis=-1)
        number = np.array(numeric, dtype=bool)
        central = _variance(mean, second)
        variance = central * _bessel_factor(sums.effective_size, number)
        spread = _spread(sums, estimand, treated, mean, second, variance[0], number)
        pairs = list(combinations(completed.arms.arms, 2))
        difference = np.array([mean[:, later] - mean[:, first] for first, later in pairs])
        smd = np.where(difference == 0, 0.0, difference / spread)
        ratio = np.array([variance[:, later] / variance[:, first] for first, later in pairs])
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / central**2
        return TermBalance(
            labels,
            columns,
            mean + np.array(origins),
            _worst(smd, smd),
            np.where(number, _worst(ratio, np.log(ratio)), np.nan),
            kurtosis,
            smd,
            np.where(number, np.sqrt(variance), np.nan),
        )


def _worst(values: Array, sizes: Array) -> Array:
    """Along the first axis, the value whose size is furthest from zero."""
    return np.take_along_axis(values, np.abs(sizes).argmax(axis=0)[None], 0)[0]


def _variance(mean: Array, second: Array) -> Array:
    """The variance from two moments, which is zero if it is no more than their rounding."""
    variance = second - mean**2
    return np.where(variance <= 1e-12 * second, 0.0, variance)


def _bessel_factor(size: Array, number: Array) -> Array:
    """n / (n - 1) for the variance of a number. An indicator's variance stays p (1 - p)."""
    return np.where(number, (size / (size - 1))[..., None], 1.0)


def _spread(
    sums: WeightedSums,
    estimand: str,
    treated: int | None,
    mean: Array,
    second: Array,
    arms: Array,
    number: Array,
) -> Array:
    """The standard deviation that scales a difference, the same before and after weighting."""
    totals = sums.totals.sum(axis=1)
    shares = (sums.totals / totals[:, None])[..., None]
    whole = _variance((shares * mean).sum(axis=1), (shares * second).sum(axis=1))
    whole *= _bessel_factor(totals**2 / sums.squares.sum(axis=1), number)
    by_estimand = {"ate": arms.mean(axis=0), "att": arms[TREATED], "atc": arms[CONTROL]}
    chosen = by_estimand.get(estimand, whole[1]) if treated is None else arms[treated]
    return np.sqrt(np.where(chosen > 0, chosen, whole[0]))


def compute_balance(completed: Completed, estimand: str, treated: int | None = None) -> xr.Dataset:
    """Standardised mean differences, variance ratios and the arms' means."""
    sums = sum_weighted_rows(completed, estimand, completed.confounders, treated)
    return label_balance(completed, sums, estimand, treated)


def label_balance(
    completed: Completed, sums: WeightedSums, estimand: str, treated: int | None = None
) -> xr.Dataset:
    """The balance under whichever weights gave these sums."""
    found = measure_balance(completed, sums, estimand, treated)
    data = xr.Dataset(
        {
            "smd": (("weighting", "term"), found.smd),
            "variance_ratio": (("weighting", "term"), found.variance_ratio),
            "average": (("weighting", "arm", "term"), found.means),
        },
        {
            "weighting": WEIGHTINGS,
            "arm": completed.arms.labels,
            "term": np.array(found.labels, dtype=str),
        },
        {"estimand": estimand},
    )
    data = label_terms(data, completed, found.columns)
    if not completed.arms.several:
        return data
    pairs = [f"{later} vs {first}" for first, later in combinations(completed.arms.levels, 2)]
    by_pair = ("pair", "weighting", "term"), found.pair_smd
    return data.assign(pair_smd=by_pair).assign_coords(pair=pairs)
