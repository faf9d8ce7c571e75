"""How far the arms' propensities overlap, and what weighting costs in sample size."""

import numpy as np
import xarray as xr

from pmfi.diagnostics.weighted_sums import (
    WEIGHTINGS,
    codes_of,
    extreme_bounds,
    levels_of,
    log_odds,
    weighted_sums,
)
from pmfi.imputation.completed import Completed

_BINS = 40  # Of the histogram.
_PROBABILITIES = [0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999]
_RANKED_ROWS, _RANKED_BINS = 20_000, 10  # Enough to rank predictors, which is all that is asked.
_NAMED, _RIVAL = (
    3,
    0.7,
)  # Predictors that a message names, if they explain this share of the best's.


def overlap(completed: Completed, estimand: str) -> xr.Dataset:
    """The propensity's distribution and the effective sample size, by arm."""
    sums, arm = weighted_sums(completed, estimand), completed.column(completed.treatment)
    weights = completed.weights * completed.sampling_weights[completed.units]
    propensity = completed.propensity
    # The bins reach 0 and 1, unless nearly everyone is far from one of them.
    low, high = np.quantile(propensity, [0.001, 0.999], weights=weights, method="inverted_cdf")
    start = max(0.0, 1 - 1.5 * (1 - low)) if 2 / 3 < low < 1 else 0.0
    stop = min(1.0, 1.5 * high) if 0 < high < 1 / 3 else 1.0
    edges = np.linspace(start, stop, _BINS + 1)
    shares, quantiles = [], []
    for code in completed.arms.arms:
        values, part = propensity[arm == code], weights[arm == code]
        shares.append(np.histogram(values.clip(start, stop), edges, weights=part)[0] / part.sum())
        quantiles.append(np.quantile(values, _PROBABILITIES, weights=part, method="inverted_cdf"))
    rows = [completed.weights[arm == code].sum().round(6) for code in completed.arms.arms]
    return xr.Dataset(
        {
            "rows": ("arm", rows),
            "effective_size": (("weighting", "arm"), sums.effective_size),
            "largest_share": (("weighting", "arm"), sums.largest / sums.totals),
            "extreme_share": sums.extreme,
            "quantiles": (("arm", "probability"), quantiles),
            "share": (("arm", "propensity"), shares),
        },
        {
            "arm": completed.arms.labels,
            "weighting": WEIGHTINGS,
            "probability": _PROBABILITIES,
            "propensity": (edges[:-1] + edges[1:]) / 2,
        },
        {"estimand": estimand, "extreme_bounds": [float(x) for x in extreme_bounds(completed)]},
    )


def predictors(completed: Completed) -> list[str]:
    """The confounders that explain most of the log odds of treatment, the strongest first.

    Numbers are cut into bins, so that a predictor with a U-shaped effect is found too.
    """
    size = len(completed.propensity)
    rows = np.arange(size)
    if size > _RANKED_ROWS:
        rows = np.random.default_rng(0).integers(size, size=_RANKED_ROWS)
    units = completed.units[rows]
    weights = completed.weights[rows] * completed.sampling_weights[units]
    if not weights.any():
        return []
    score = log_odds(completed.propensity[rows]).clip(-10, 10)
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
