"""Matched effects, their balance and their pairs. A fit keeps the first two."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics.follow_up import thin_follow_up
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
from pmfi.results.matched_sample import KEPT, keep_sample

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


def _list_kept(record: Record, matching: str, estimand: str) -> list[xr.Dataset]:
    """What is kept of a matching, by its description, for each measure that was asked for."""
    wanted = matching, estimand
    return [x for x in record.matches if (x.attrs["matching"], x.attrs["estimand"]) == wanted]


def _match(estimation: Estimation, matching: Matching, options: EffectOptions) -> xr.Dataset:
    """The balance after matching, with each table's means and their `covariance`. It is kept."""
    _require_possible(estimation, matching, options)
    record, estimand, request = estimation.record, options.estimand, estimation.request(options)
    question = {"measure": request.measure, "at": request.at and [*request.at]}
    for found in _list_kept(record, str(matching), estimand):
        if all(found.attrs.get(name) == value for name, value in question.items()):
            return found
    model, tally = estimation.live("this matched effect"), Tally(record.completed)
    target = estimation.kind.target(model.result.target, model.result.prepared, request)
    with model.use_resources() as report:
        source = _draw_tables(estimation, model, report)

        def see(table: MatchedImputation) -> None:
            tally.add(table)
            report("Matching", tally.count, len(source.imputations))

        means, covariance = source.estimate(matching, estimand, target, see)
    found = tally.balance(estimand).assign(keep_sample(tally, estimand, record.about.method))
    axis = "time_and_arm" if len(target.times) > 1 else "arm"
    found = found.assign(
        estimate=(("table", axis), means), covariance=((axis, f"other_{axis}"), covariance)
    )
    doubts = [*match_warnings(found, record.completed.arms.members), *thin_follow_up(target)]
    found.attrs |= {"matching": str(matching), **vars(matching), "exact": [*matching.exact]}
    found.attrs |= question | {"times": [*target.times], "warnings": doubts}
    record.matches.append(found)
    return found


def find_matched(
    estimation: Estimation, matching: AnyEstimator, options: EffectOptions
) -> xr.Dataset:
    """What is kept of a matching, for any measure. The fit matches if it has not yet."""
    _require_possible(estimation, chosen := _one(matching), options)
    kept = _list_kept(estimation.record, str(chosen), options.estimand)
    return kept[0] if kept else _match(estimation, chosen, options)


def balance_after_matching(
    estimation: Estimation, matching: AnyEstimator, options: EffectOptions
) -> xr.Dataset:
    """The result of `Diagnostics.balance` after matching."""
    found = find_matched(estimation, matching, options)
    return read_kept_balance(estimation.record, found.attrs["matching"], options.estimand)


def read_kept_matching(record: Record, effects: pd.DataFrame) -> Matching:
    """The matching that is among these effects."""
    attrs = _list_kept(record, effects.attrs["matching"], effects.attrs["estimand"])[0].attrs
    return Matching(
        **{item.name: attrs[item.name] for item in fields(Matching) if item.name in attrs}
    )


def find_leading_matching(record: Record, effects: pd.DataFrame) -> Matching | None:
    """The matching that a Table 1 or exported weights follow: any that is the first estimator."""
    names = effects.index.get_level_values("estimator")
    return read_kept_matching(record, effects) if names[0] == MATCHING else None


def estimators_of(record: Record, effects: pd.DataFrame) -> list[AnyEstimator]:
    """The estimators that gave these effects."""
    names = effects.index.get_level_values("estimator").unique()
    return [read_kept_matching(record, effects) if x == MATCHING else x for x in names]


def read_kept_balance(record: Record, matching: str, estimand: str) -> xr.Dataset:
    """The balance after a matching that was asked for, by its description."""
    found = _list_kept(record, matching, estimand)[0]
    found = found.drop_vars(["estimate", "covariance", *KEPT], errors="ignore").copy(deep=True)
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
    kind = estimation.kind
    if means:
        estimation.require(options, Feature.MEANS)
    else:
        options = kind.effect_options(options)
    found = _match(estimation, matching, options)
    times = found.attrs.get("times", [None])
    places = np.arange(2 * len(times)).reshape(-1, 2)
    each, labels = found["estimate"].values, estimation.record.completed.arms.labels
    whole = each.mean(axis=0)[None], found["covariance"].values[None]
    estimates = Estimates(
        *whole, np.inf, warnings=(*found.attrs["warnings"], *kind.doubts(options))
    )
    spread = np.cov(each.T) / len(each) if len(each) > 1 else np.zeros(2 * [places.size])
    noise = replace(estimates, covariance=spread[None])

    def asked(source: Estimates) -> Quantities:
        if means:
            return Quantities.at(source, places)
        return contrasts(source, places[:, TREATED], places[:, CONTROL], options.scale)

    logarithmic = SCALES[options.scale].logarithmic and not means
    pooled = asked(estimates).pool(np.inf)
    columns = tables.make_columns(pooled, estimates, options.level, logarithmic, test=not means)
    if len(each) > 1:
        factor = columns["estimate"] if logarithmic else 1.0
        columns["monte_carlo_error"] = factor * asked(noise).pool(np.inf).se
    attrs: dict[str, object] = {} if means else {"scale": options.scale}
    attrs |= {"estimand": options.estimand, **estimation.announce(estimates, options)}
    attrs.pop("integration_error", None)
    attrs |= kind.attributes(estimation.request(options), times)
    attrs |= {"variance": VARIANCE, "matched_tables": len(each)}
    attrs |= {"matching": str(matching), "unmatched": round(found["unmatched"].sum().item(), 2)}
    if found.sizes["term"]:
        attrs["matched_smd"] = float(np.abs(found["smd"].values[1]).max())
    time = times if len(times) > 1 or np.ndim(cast(float, options.at)) else times[0]
    axes = {"estimator": MATCHING, "time": time, "arm": labels if means else None}
    result = tables.dataset(columns, axes, attrs | estimation.label_result(attrs))
    if means and "included" in found:
        result = kind.finish_means(result, found["included"].values)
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
