"""How far the arms' propensities overlap, and what weighting costs in sample size."""

from itertools import product

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.weighted_sums import (
    WEIGHTINGS,
    codes_of,
    extreme_bounds,
    least_chances,
    levels_of,
    log_odds,
    row_weights,
    sum_weighted_rows,
)
from pmfi.imputation.completed import Completed

_BINS = 40  # Of the histogram.
_PROBABILITIES = [0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999]
_RANKED_ROWS, _RANKED_BINS = 20_000, 10  # Enough to rank predictors, which is all that is asked.
# Predictors that a message names, if they explain this share of the best's.
_NAMED, _RIVAL = 3, 0.7


def overlap(completed: Completed, estimand: str, treated: int | None = None) -> xr.Dataset:
    """The propensity's distribution and the effective sample size, by arm."""
    arms, sums = completed.arms, sum_weighted_rows(completed, estimand, treated=treated)
    members = arms.rows(completed.column(completed.treatment))
    weights = completed.weights * completed.sampling_weights[completed.units]
    chances = np.atleast_2d(completed.propensity)
    # The bins reach 0 and 1, unless nearly everyone is far from one of them.
    ends = np.array([_quantiles(line, [0.001, 0.999], weights) for line in chances])
    low, high = ends.min(), ends.max()
    start = max(0.0, 1 - 1.5 * (1 - low)) if 2 / 3 < low < 1 else 0.0
    stop = min(1.0, 1.5 * high) if 0 < high < 1 / 3 else 1.0
    edges = np.linspace(start, stop, _BINS + 1)
    lines = (row_weights(block, estimand, treated)[len(members) :] for block in completed.blocks())
    after = np.concatenate([item.sum(axis=0) for item in lines])
    shares, weighted, quantiles = [], [], []
    for line, rows in product(chances, members):
        values, part = line[rows], weights[rows]
        shares.append(np.histogram(values.clip(start, stop), edges, weights=part)[0] / part.sum())
        part = after[rows]
        weighted.append(np.histogram(values.clip(start, stop), edges, weights=part)[0] / part.sum())
        quantiles.append(_quantiles(values, _PROBABILITIES, weights[rows]))
    # With several arms, each row has a chance of each.
    dims = ("chance_of", "arm") if arms.several else ("arm",)
    shape = *[len(members)] * len(dims), -1
    bounds = least_chances(completed) if arms.several else extreme_bounds(completed)
    return xr.Dataset(
        {
            "rows": ("arm", [completed.weights[rows].sum().round(6) for rows in members]),
            "effective_size": (("weighting", "arm"), sums.effective_size),
            "largest_share": (("weighting", "arm"), sums.largest / sums.totals),
            "extreme_share": sums.extreme,
            "quantiles": ((*dims, "probability"), np.reshape(quantiles, shape)),
            "share": ((*dims, "propensity"), np.reshape(shares, shape)),
            "weighted_share": ((*dims, "propensity"), np.reshape(weighted, shape)),
        },
        {
            **dict.fromkeys(dims, arms.labels),
            "weighting": WEIGHTINGS,
            "probability": _PROBABILITIES,
            "propensity": (edges[:-1] + edges[1:]) / 2,
        },
        {"estimand": estimand, "extreme_bounds": [float(x) for x in bounds]},
    )


def _quantiles(values: Array, probabilities: list[float], weights: Array) -> Array:
    return np.quantile(values, probabilities, weights=weights, method="inverted_cdf")


def predictors(completed: Completed) -> list[str]:
    """The confounders that explain most of the log odds of treatment, the strongest first.

    Numbers are cut into bins, so that a predictor with a U-shaped effect is found too.
    """
    size = len(completed.units)
    rows = np.arange(size)
    if size > _RANKED_ROWS:
        rows = np.random.default_rng(0).integers(size, size=_RANKED_ROWS)
    units = completed.units[rows]
    weights = completed.weights[rows] * completed.sampling_weights[units]
    if not weights.any():
        return []
    scores = log_odds(completed.propensities(rows)).clip(-10, 10)
    score = scores[scores.std(axis=1).argmax()]
    score -= np.average(score, weights=weights)
    explained = {}
    for name in completed.confounders:
        column, imputed = completed.table[name], name in completed.support.values
        values = completed.column(name)[rows] if imputed else column.values[units]
        if levels := levels_of(completed, name):
            codes = codes_of(column, levels, values)
        else:
            cuts = np.quantile(values, np.arange(1, _RANKED_BINS) / _RANKED_BINS)
            codes = np.searchsorted(cuts, values) + np.searchsorted(cuts, values, "right")
        totals = np.bincount(codes, weights)
        explained[name] = np.sum(np.bincount(codes, weights * score) ** 2 / totals.clip(1e-300))
    ranked = sorted(explained, key=explained.__getitem__, reverse=True)
    return [name for name in ranked[:_NAMED] if explained[name] > _RIVAL * explained[ranked[0]]]
