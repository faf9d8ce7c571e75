"""What a dose's stabilised weights balance, and what they cost in sample size.

Arrays here are indexed (weighting, ...): before and after. Sampling and fractional weights count in
both. The correlations are those of R's cobalt: a weighted covariance, over the standard deviations
before weighting.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.balance import BALANCED, label_terms, list_level_terms
from pmfi.diagnostics.data_checks import (
    POOR_BALANCE,
    POOR_OVERLAP,
    count_chance_errors,
    is_scarce,
    name_worst,
)
from pmfi.diagnostics.weighted_sums import WEIGHTINGS, codes_of, levels_of
from pmfi.imputation.completed import Completed

_BINS = 30  # Of the doses' histogram.
_TINY = 1e-100  # Keeps a density that has rounded to zero from giving an infinite weight.


def weigh_rows(completed: Completed) -> Array:
    """Each long row's weight, indexed (weighting, row)."""
    before = completed.weights * completed.sampling_weights[completed.units]
    return np.array([before, before / completed.propensity[0].clip(_TINY)])


def sum_by_unit(completed: Completed, lines: Array) -> Array:
    """Lines of the long rows, summed over each unit's."""
    return np.array([np.bincount(completed.units, line, len(completed.table)) for line in lines])


def measure_sizes(by_unit: Array) -> tuple[Array, Array]:
    """Kish's effective size for each line of the units' weights, and the largest one's share."""
    totals = by_unit.sum(axis=1)
    return totals**2 / np.square(by_unit).sum(axis=1), by_unit.max(axis=1) / totals


def list_unit_weights(completed: Completed) -> pd.DataFrame:
    """The result of `Fit.unit_weights`."""
    weights = np.where(completed.used, sum_by_unit(completed, weigh_rows(completed))[1], np.nan)
    frame = pd.DataFrame({"weight": weights}, completed.table.index.copy())
    frame.attrs["estimand"] = "ate"
    return frame


def _list_terms(completed: Completed, name: str) -> Iterator[tuple[str, Array, bool]]:
    """A confounder's terms: each one's label, its long rows, and whether it is a number."""
    values = completed.column(name)
    if (levels := levels_of(completed, name)) is None:
        yield name, values, True
        return
    codes = codes_of(completed.table[name], levels, values)
    for code, label in list_level_terms(name, levels).items():
        yield label, 1.0 * (codes == code), False


@np.errstate(all="ignore")
def correlate(completed: Completed) -> xr.Dataset:
    """Each term's correlation with the dose, and its standard error if the two are unrelated."""
    shares = weigh_rows(completed)
    shares /= shares.sum(axis=1, keepdims=True)
    bessel = 1 / (1 - np.square(sum_by_unit(completed, shares)).sum(axis=1))

    def centre(values: Array) -> Array:
        values = values - values[0]  # So that a constant is exactly zero.
        return values - (shares @ values)[:, None]

    doses = centre(completed.column(completed.treatment))
    dose_variance = shares[0] @ np.square(doses[0]) * bessel[0]
    labels, columns, correlations, errors = [], [], [], []
    for name in completed.confounders:
        for label, values, is_number in _list_terms(completed, name):
            centred = centre(values)
            variance = shares[0] @ np.square(centred[0]) * (bessel[0] if is_number else 1.0)
            scale = bessel / np.sqrt(variance * dose_variance) if variance > 0 else 0.0
            products = sum_by_unit(completed, shares * centred * doses)
            labels.append(label)
            columns.append(name)
            correlations.append(products.sum(axis=1) * scale)
            errors.append(np.linalg.norm(products, axis=1) * scale)
    dims = "weighting", "term"
    data = xr.Dataset(
        {
            "correlation": (dims, np.reshape(correlations, (-1, 2)).T),
            "se": (dims, np.reshape(errors, (-1, 2)).T),
        },
        {"weighting": WEIGHTINGS, "term": np.array(labels, dtype=str)},
        {"estimand": "ate", "treatment": completed.treatment},
    )
    return label_terms(data, completed, columns)


def count_doses(completed: Completed) -> tuple[Array, Array]:
    """The edges of a histogram of the doses, and its shares, indexed (weighting, bin)."""
    weights, doses = weigh_rows(completed), completed.column(completed.treatment)
    seen = completed.table[completed.treatment].plausible[completed.used]
    seen = np.unique(seen[~np.isnan(seen) & (completed.sampling_weights[completed.used] > 0)])
    edges = np.linspace(seen[0], seen[-1], _BINS + 1)
    if not (seen % 1).any():
        # Each bin holds equally many whole numbers.
        width = np.ceil((seen[-1] - seen[0] + 1) / _BINS)
        edges = np.arange(seen[0] - 0.5, seen[-1] + width, width)
    doses = doses.clip(seen[0], seen[-1])
    return edges, np.array([np.histogram(doses, edges, weights=x / x.sum())[0] for x in weights])


def describe_weights(completed: Completed) -> xr.Dataset:
    """The weights' effective size, and where the doses lie."""
    by_unit = sum_by_unit(completed, weigh_rows(completed))
    (sizes, largest), (edges, shares) = measure_sizes(by_unit), count_doses(completed)
    return xr.Dataset(
        {
            "rows": completed.used.sum(),
            "effective_size": ("weighting", sizes),
            "largest_share": ("weighting", largest),
            "mean_weight": by_unit[1].sum() / by_unit[0].sum(),
            "share": ("dose", shares[0]),
            "weighted_share": ("dose", shares[1]),
        },
        {"weighting": WEIGHTINGS, "dose": (edges[:-1] + edges[1:]) / 2},
        {"estimand": "ate", "treatment": completed.treatment},
    )


def judge_weights(completed: Completed) -> list[str]:
    """A warning of poor overlap, or else of poor balance."""
    (before, after), (_, largest) = measure_sizes(sum_by_unit(completed, weigh_rows(completed)))
    if is_scarce(before, after, largest):
        return [
            f"{POOR_OVERLAP} weighting cuts the effective number of rows from {before:,.0f} to "
            f"{after:,.0f}, and one row has {largest:.0%} of the weight. The curve rests on a few "
            "rows, and its intervals may be too narrow. Check the dose's family with "
            "fit.diagnostics.density(), or ask for a shift= (--shift), which needs less overlap."
        ]
    found = correlate(completed).sel(weighting="after")
    if not found.sizes["term"]:
        return []
    sizes, errors = np.abs(found["correlation"].values), found["se"].values
    limits = np.maximum(BALANCED, count_chance_errors(len(sizes)) * errors)
    parts = [
        f"{found['term'][k].item()!r} ({found['correlation'][k].item():.2f})"
        for k in np.argsort(-sizes)
        if sizes[k] > limits[k]
    ]
    message = (
        f"{POOR_BALANCE} after weighting, the dose is still correlated with {name_worst(parts)}, "
        "so the weighted estimates may be confounded. Add what the dose's model lacks: "
        "the column itself, a spline or a family that fits; see fit.diagnostics.balance()."
    )
    return [message] if parts else []
