"""Matched effects, their balance and their pairs. A fit keeps the first two."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics.matches import Tally, match_warnings
from pmfi.diagnostics.weighted_sums import levels_of
from pmfi.effects.contrasts import Quantities, contrasts
from pmfi.effects.matching.options import MATCHING, VARIANCE, Matching
from pmfi.effects.options import AnyEstimator, EffectOptions
from pmfi.effects.pooling import SCALES
from pmfi.effects.sandwich import Estimates
from pmfi.errors import OptionError, suggest
from pmfi.imputation.support import ranges
from pmfi.methods.fractional import FractionalFit
from pmfi.methods.matching import CompletedTables, MatchedImputation
from pmfi.methods.mi.multiple import MultipleFit
from pmfi.model.formula.derived import computable
from pmfi.offered.features import Feature
from pmfi.progress import ProgressCallback
from pmfi.record import Record
from pmfi.results import tables
from pmfi.results.estimation import Estimation, LiveModel

_MOST_LEVELS = 50  # As for a categorical column. A number with more values is a measurement.


def matching_of(estimator: AnyEstimator) -> Matching | None:
    """The matching that an estimator stands for, if any."""
    if isinstance(estimator, Matching):
        return estimator
    return Matching() if isinstance(estimator, str) and estimator == MATCHING else None


def _require_possible(estimation: Estimation, matching: Matching, options: EffectOptions) -> None:
    estimation.require(options, Feature.MATCHING)
    completed = estimation.record.completed
    for name in matching.exact:
        if name not in completed.confounders:
            raise OptionError(
                f"exact= takes confounders of the model, and {name!r} is not one. Add it to the "
                f"treatment model. {suggest(name, completed.confounders)}"
            )
        column = completed.table[name]
        few = not column.missing.any() and len(np.unique(column.values)) <= _MOST_LEVELS
        if not (few or levels_of(completed, name)):
            raise OptionError(
                f"{name!r} is continuous or imputed as a number, so no match is exact in it. Group "
                "it, and give it the family 'categorical'."
            )


def _draw_tables(
    estimation: Estimation, model: LiveModel, report: ProgressCallback
) -> CompletedTables:
    analysis, columns = model.result.analysis, model.result.prepared.table.columns
    assert isinstance(analysis, FractionalFit | MultipleFit)
    if not estimation.drawn:
        derived = computable(model.context.model_frame.derived, columns)
        estimation.drawn.append(CompletedTables.of(analysis, derived, report))
    return estimation.drawn[0]


def _match(estimation: Estimation, matching: Matching, options: EffectOptions) -> xr.Dataset:
    """The balance after matching, with each table's means and their `covariance`. It is kept."""
    _require_possible(estimation, matching, options)
    record, estimand = estimation.record, options.estimand
    key = {"estimand": estimand, "ratio": matching.ratio, "caliper": matching.caliper}
    key["exact"] = [*matching.exact]
    for found in record.matches:
        if all(found.attrs[name] == value for name, value in key.items()):
            return found
    model, tally = estimation.live("this matched effect"), Tally(record.completed)
    with model.use_resources() as report:
        source = _draw_tables(estimation, model, report)

        def see(table: MatchedImputation) -> None:
            tally.add(table)
            report("Matching", tally.count, len(source.imputations))

        means, covariance = source.estimate(matching, estimand, model.result.target.outcome, see)
    found = tally.balance(estimand)
    found = found.assign(
        estimate=(("table", "arm"), means), covariance=(("arm", "other_arm"), covariance)
    )
    found.attrs["matching"] = str(matching)
    found.attrs |= key | {"warnings": [*match_warnings(found, record.completed.arms.members)]}
    record.matches.append(found)
    return found


def balance_after_matching(
    estimation: Estimation, matching: AnyEstimator, options: EffectOptions
) -> xr.Dataset:
    """The result of `Diagnostics.balance` after matching."""
    _match(estimation, chosen := _one(matching), options)
    return read_kept_balance(estimation.record, str(chosen), options.estimand)


def _find_kept(record: Record, matching: str, estimand: str) -> xr.Dataset:
    wanted = matching, estimand
    return next(x for x in record.matches if (x.attrs["matching"], x.attrs["estimand"]) == wanted)


def read_kept_matching(record: Record, effects: pd.DataFrame) -> Matching:
    """The matching that is among these effects."""
    attrs = _find_kept(record, effects.attrs["matching"], effects.attrs["estimand"]).attrs
    return Matching(ratio=attrs["ratio"], caliper=attrs["caliper"], exact=attrs["exact"])


def estimators_of(record: Record, effects: pd.DataFrame) -> list[AnyEstimator]:
    """The estimators that gave these effects."""
    names = effects.index.get_level_values("estimator").unique()
    return [read_kept_matching(record, effects) if x == MATCHING else x for x in names]


def read_kept_balance(record: Record, matching: str, estimand: str) -> xr.Dataset:
    """The balance after a matching that was asked for, by its description."""
    found = _find_kept(record, matching, estimand)
    found = found.drop_vars(["estimate", "covariance"]).copy(deep=True)
    found.attrs = {x: found.attrs[x] for x in ("estimand", "matching", "note") if x in found.attrs}
    return found


def _one(matching: AnyEstimator) -> Matching:
    if (found := matching_of(matching)) is None:
        raise OptionError(f"Give 'matching' or a pmfi.Matching, not {matching!r}.")
    return found


def estimate_matched(
    estimation: Estimation,
    matching: Matching,
    options: EffectOptions,
    means: bool,
    covariance: bool,
) -> xr.Dataset:
    """The effect, or else the arms' `means`, by one matching."""
    found = _match(estimation, matching, options)
    each, labels = found["estimate"].values, estimation.record.completed.arms.labels
    whole = each.mean(axis=0)[None], found["covariance"].values[None]
    estimates = Estimates(*whole, np.inf, warnings=(*found.attrs["warnings"],))
    spread = np.cov(each.T) / len(each) if len(each) > 1 else np.zeros((2, 2))
    noise = replace(estimates, covariance=spread[None])

    def asked(source: Estimates) -> Quantities:
        if means:
            return Quantities.at(source, np.arange(2))
        return contrasts(source, np.array([TREATED]), np.array([CONTROL]), options.scale)

    logarithmic = SCALES[options.scale].logarithmic and not means
    pooled = asked(estimates).pool(np.inf)
    columns = tables.make_columns(pooled, estimates, options.level, logarithmic, test=not means)
    if len(each) > 1:
        factor = columns["estimate"] if logarithmic else 1.0
        columns["monte_carlo_error"] = factor * asked(noise).pool(np.inf).se
    attrs: dict[str, object] = {} if means else {"scale": options.scale}
    attrs |= {"estimand": options.estimand, **estimation.announce(estimates, options)}
    attrs.pop("integration_error", None)
    attrs |= {"variance": VARIANCE, "matched_tables": len(each)}
    attrs |= {"matching": str(matching), "unmatched": round(found["unmatched"].sum().item(), 2)}
    if found.sizes["term"]:
        attrs["matched_smd"] = float(np.abs(found["smd"].values[1]).max())
    axes = {"estimator": MATCHING, "arm": labels if means else None}
    result = tables.dataset(columns, axes, attrs)
    whole_covariance = asked(estimates).total_covariance
    return tables.with_covariance(result, whole_covariance) if covariance else result


def list_pairs(
    estimation: Estimation, matching: AnyEstimator, options: EffectOptions
) -> pd.DataFrame:
    """The result of `Fit.matches`."""
    chosen, completed = _one(matching), estimation.record.completed
    _require_possible(estimation, chosen, options)
    model, rows, size = estimation.live("the matched sets"), np.flatnonzero(completed.used), 0
    parts: list[Sequence[Array]] = []
    with model.use_resources() as report:
        source = _draw_tables(estimation, model, report)
        for k, table in enumerate(source.match_each(chosen, options.estimand), 1):
            for seekers, donors, windows in table.matches.sets.values():
                counts = windows.counts
                size += int(counts.sum())
                model.context.limits.require_points(size, "Too many matches tie")
                units, matches = np.repeat(seekers, counts), donors[ranges(windows.low, counts)]
                shares = 1 / np.repeat(counts, counts)
                parts.append((np.full(len(units), k), rows[units], rows[matches], shares))
    names = ["table", "unit", "match", "share"]
    lines = map(np.concatenate, zip(*parts, strict=True))
    frame = pd.DataFrame(dict(zip(names, lines, strict=True))).sort_values(names[:3])
    return frame.set_axis(completed.table.index[frame["unit"].to_numpy()])


def describe_matching(attrs: Mapping[Hashable, Any]) -> list[tuple[str, str]]:
    """The printed fit's line on any matching among the effects that have these attributes."""
    if "matching" not in attrs:
        return []
    parts = [attrs["matching"], f"{attrs['unmatched']:g} rows unmatched"]
    if "matched_smd" in attrs:
        parts.append(f"standardised differences up to {attrs['matched_smd']:.2f}")
    if attrs["variance"] != VARIANCE:
        parts.append(f"{VARIANCE} variance")
    return [("Matching", "; ".join(parts))]
