"""How well each method did over a study's replicates, and how sure the study is of it."""

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.errors import OptionError, listing, suggest
from pmfi.study.replicate import COLUMNS, FULL_DATA_ESTIMATE, FULL_DATA_SE

STATISTICS = {
    "bias": "Bias",
    "mean_absolute_error": "Mean absolute error",
    "mse": "MSE",
    "mean_se": "Mean SE",
    "empirical_se": "Empirical SE",
    "coverage": "Coverage",
    "width": "Interval width",
    "seconds": "CPU seconds",
}
# The distance from each sample's full-data answer, in that answer's typical standard error.
GAPS = {"mean_gap": "Mean gap", "sd_gap": "SD of gap", "rms_gap": "RMS gap"}
LABELS = STATISTICS | GAPS
COUNTS = ("replicates", "failed", "warned")
_REQUIRED = (*COLUMNS, "seconds", "failed", "warned", "failure", "warning")
RESULT_VARIABLES = (*_REQUIRED, "pmfi_version")


def summarise(results: xr.Dataset, truth: str | None = None) -> xr.Dataset:
    """Score a study's results, or any selection of them, over `replicate`.

    The statistics are `bias`, `mean_absolute_error`, `mse`, `mean_se`, `empirical_se`, `coverage`,
    `width` and `seconds`. Each has its Monte Carlo standard error, as in `bias_mcse`. They leave
    out the replicates that failed and include those that gave a warning; `replicates` counts all,
    and `failed` and `warned` those two kinds.

    Against the truth `"full_data_estimate"`, as in a rehearsal, it adds the `mean_gap`, `sd_gap`
    and `rms_gap` to that estimate, in its standard errors. Coverage is then of its mean.

    Args:
        results: From `Study.run` or `read_checkpoint`.
        truth: The entry of the samples' `attrs` to score against. By default, the study's own.

    Returns:
        A dataset of the statistics, over every dimension of the results but `replicate`.

    Example:
        >>> from dataclasses import replace
        >>> from pmfi.study import design, summarise
        >>> study = replace(design("small_sample"), methods=["fi"], estimators=["aipw"])
        >>> summary = summarise(study.run(3, workers=1, progress=False))
        >>> summary["bias"].dims, summary["replicates"].item()
        (('method', 'estimator'), 3)
    """
    if not (
        isinstance(results, xr.Dataset)
        and "replicate" in results.dims
        and all(name in results for name in _REQUIRED)
    ):
        raise OptionError("summarise takes the dataset from Study.run, with its replicates.")
    name = results.attrs.get("truth") if truth is None else truth
    known = [item for item in results.data_vars if item not in RESULT_VARIABLES]
    if name is None:
        raise OptionError(
            f"These results do not name their truth. Give truth= one of {listing(known)}."
        )
    if name not in known:
        raise OptionError(f"The results hold no truth {name!r}. {suggest(name, known)}")
    target, failed = results[name], results["failed"].astype(bool)
    has_gaps = name == FULL_DATA_ESTIMATE and FULL_DATA_SE in results
    if has_gaps:
        failed = failed | target.isnull()
    if (~np.isfinite(target) & ~failed).any():
        raise OptionError(f"Some samples have no finite attrs[{name!r}]. Set it in every sample.")
    estimate, lower, upper = (results[item] for item in ("estimate", "lower", "upper"))
    error = estimate - target
    # An interval is for the population's answer, from which a full sample's differs too.
    covered = target.mean("replicate") if has_gaps else target
    terms = {
        "bias": error,
        "mean_absolute_error": abs(error),
        "mse": error**2,
        "mean_se": results["se"],
        "empirical_se": estimate,
        "coverage": (lower <= covered) & (covered <= upper),
        "width": upper - lower,
        "seconds": results["seconds"].broadcast_like(estimate),
    }
    if has_gaps:
        gap = error / results[FULL_DATA_SE].mean("replicate")
        terms |= {"mean_gap": gap, "sd_gap": gap, "rms_gap": gap**2}
    count = (~failed).sum("replicate")
    several = count.where(count > 1)

    def mean_and_error(term: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        kept = term.where(~failed)
        mean = kept.sum("replicate") / count.where(count > 0)
        return mean, (((kept - mean) ** 2).sum("replicate") / (several - 1) / several) ** 0.5

    summary: dict[str, xr.DataArray] = {}
    for statistic, term in terms.items():
        value, mcse = mean_and_error(term)
        if statistic in ("empirical_se", "sd_gap"):
            # By the delta method, which unlike the usual formula does not assume normal estimates.
            variance, mcse = mean_and_error((term - value) ** 2 * several / (several - 1))
            value = (variance**0.5).where(count > 1)
            mcse = mcse / (2 * value.where(value > 0))
        if statistic == "rms_gap":
            value = value**0.5
            mcse = (mcse / (2 * value.where(value > 0))).where(value != 0, 0.0)
        summary |= {statistic: value, f"{statistic}_mcse": mcse}
    summary |= {
        "replicates": xr.full_like(count, results.sizes["replicate"]),
        "failed": failed.sum("replicate"),
        "warned": results["warned"].sum("replicate"),
    }
    dims = [dim for dim in estimate.dims if dim != "replicate"]
    return xr.Dataset(summary, attrs=results.attrs | {"truth": name}).transpose(*dims)


def choose_statistics(summary: xr.Dataset) -> list[str]:
    """Those that a table shows. The first three have their errors there, and a plot shows those."""
    if "mean_gap" in summary:
        return ["mean_gap", "rms_gap", "coverage", "sd_gap", "width", "seconds"]
    return ["bias", "mse", "coverage", "width", "seconds"]


def tabulate(results: xr.Dataset) -> pd.DataFrame:
    """A study's main statistics as one table, with a row for each method.

    Args:
        results: From `Study.run` or `read_checkpoint`, or their summary.

    Returns:
        A data frame of the `bias` and `mse`, or for a rehearsal the `mean_gap` and `rms_gap`, and
        of `coverage`, each with its Monte Carlo error. Then come any `sd_gap`, `width`, `seconds`,
        `failed` and `warned`. Its index also has any other dimension with several labels.

    Example:
        >>> from dataclasses import replace
        >>> from pmfi.study import design, tabulate
        >>> study = replace(design("small_sample"), methods=["fi"], estimators=["aipw"])
        >>> list(tabulate(study.run(3, workers=1, progress=False)))[:4]
        ['bias', 'bias_mcse', 'mse', 'mse_mcse']
    """
    is_summary = isinstance(results, xr.Dataset) and "bias_mcse" in results
    summary = results if is_summary else summarise(results)
    if "method" not in summary.dims:
        summary = summary.expand_dims("method")
    chosen = choose_statistics(summary)
    names = [x for name in chosen[:3] for x in (name, f"{name}_mcse")]
    names += [*chosen[3:], "failed", "warned"]
    summary = summary.squeeze(
        [x for x, size in summary.sizes.items() if size == 1 and x != "method"]
    )
    dims = sorted(summary["failed"].dims, key=lambda dim: dim == "method")
    frame = summary[names].to_dataframe(dims)[names]
    frame.attrs.update(summary.attrs)
    return frame
