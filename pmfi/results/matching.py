"""Matched effects: which are offered, and their results, which a fit keeps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.contrasts import Quantities, contrasts
from pmfi.effects.matching.options import MATCHING, SEEKING, VARIANCE, Matching
from pmfi.effects.options import EffectOptions, Estimator, Estimators, estimator_list
from pmfi.effects.pooling import SCALES
from pmfi.effects.sandwich import Estimates
from pmfi.errors import OptionError, suggest
from pmfi.imputation.support import ranges
from pmfi.progress import ProgressCallback, progress_bar
from pmfi.record import Record
from pmfi.results import tables
from pmfi.results.estimation import Estimation, LiveModel
from pmfi.threads import use_threads

if TYPE_CHECKING:
    from pmfi.methods.matching import Table, Tables

_MOST_LEVELS = 50  # As for a categorical column. A number with more values is a measurement.
_INSTEAD = "Use 'aipw' or 'hajek'."


def matching_of(estimator: Estimator) -> Matching | None:
    """The matching that an estimator stands for, if any."""
    if isinstance(estimator, Matching):
        return estimator
    return Matching() if isinstance(estimator, str) and estimator == MATCHING else None


def has_matching(estimators: Estimators) -> bool:
    """Whether one of these estimators is matching."""
    return any(map(matching_of, estimator_list(estimators)))


def require_suited(estimators: Estimators, options: EffectOptions) -> None:
    """Raise if one of these estimators is matching, and the options have no meaning with it."""
    if has_matching(estimators):
        _require_options(options)


def _require_options(options: EffectOptions) -> None:
    if options.estimand not in SEEKING:
        raise OptionError(
            f"Matching has no estimand {options.estimand!r}. Use 'ate', 'att' or 'atc', with a "
            "caliper to keep to those who have a match."
        )
    if options.resampling is not None:
        raise OptionError(
            "Neither the bootstrap nor the jackknife is valid for matching, since a replicate "
            "changes how often each match is used. Keep the default variance."
        )
    if options.by is not None:
        raise OptionError(f"Matching is not offered for subgroups (by=). {_INSTEAD}")
    if options.clip is not None:
        raise OptionError("Matching has no weights for clip= to bound. Set a caliper.")


def _require_fit(record: Record) -> None:
    about, design = record.about, record.about.settings.get("design", {})
    if about.method == "robust":
        raise OptionError(
            "Matching is not offered for robust FI, whose negative weights cannot be matched. Fit "
            "with pmfi.MI(robust=True) (--method mi --robust)."
        )
    if any(design.get(role) for role in ("weights", "cluster", "strata")):
        raise OptionError(
            "Matching is not offered for a survey design or for random effects, since its variance "
            f"needs independent units of equal weight. {_INSTEAD}"
        )
    if record.completed.arms.several:
        raise OptionError(f"Matching is for two arms, not for three or more. {_INSTEAD}")
    if about.follow_up is not None:
        raise OptionError(
            f"Matching is not offered for a time to an event or a censored outcome. {_INSTEAD}"
        )


def _require_exact(record: Record, matching: Matching) -> None:
    from pmfi.diagnostics.weighted_sums import levels_of

    completed = record.completed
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


def _tables(estimation: Estimation, model: LiveModel, report: ProgressCallback) -> "Tables":
    from pmfi.methods.fractional import Fractional
    from pmfi.methods.matching import Tables
    from pmfi.methods.multiple import Multiple
    from pmfi.model.derived import computable

    assert isinstance(model.analysis, Fractional | Multiple)
    if not estimation.drawn:
        derived, table = model.analysis.context.model_frame.derived, model.prepared.table
        estimation.drawn.append(
            Tables.of(model.analysis, computable(derived, table.columns), report)
        )
    return estimation.drawn[0]


def _checked(estimation: Estimation, matching: Matching, options: EffectOptions) -> None:
    _require_fit(estimation.record)
    _require_options(options)
    estimation.request(options)
    _require_exact(estimation.record, matching)


def matched(estimation: Estimation, matching: Matching, options: EffectOptions) -> xr.Dataset:
    """The balance after matching, with each table's means and their `covariance`. It is kept."""
    from pmfi.diagnostics.matches import Tally, match_warnings

    _checked(estimation, matching, options)
    record, estimand = estimation.record, options.estimand
    key = {"estimand": estimand, "ratio": matching.ratio, "caliper": matching.caliper}
    key["exact"] = [*matching.exact]
    for found in record.matches:
        if all(found.attrs[name] == value for name, value in key.items()):
            return found
    model, tally = estimation.live("this matched effect"), Tally(record.completed)
    if len(model.target.times) > 1:
        raise OptionError(f"Matching is for an endpoint at one time. {_INSTEAD}")
    with use_threads(model.workers), progress_bar(model.progress) as report:
        source = _tables(estimation, model, report)

        def see(table: "Table") -> None:
            tally.add(table)
            report("Matching", tally.count, len(source.imputations))

        means, covariance = source.estimate(matching, estimand, model.target.outcome, see)
    found = tally.balance(estimand)
    found = found.assign(
        estimate=(("table", "arm"), means), covariance=(("arm", "other_arm"), covariance)
    )
    found.attrs["matching"] = str(matching)
    found.attrs |= key | {"warnings": [*match_warnings(found, record.completed.arms.members)]}
    record.matches.append(found)
    return found


def balance(estimation: Estimation, matching: Estimator, options: EffectOptions) -> xr.Dataset:
    """The result of `Diagnostics.balance` after matching."""
    matched(estimation, chosen := _one(matching), options)
    return kept_balance(estimation.record, str(chosen), options.estimand)


def _kept(record: Record, matching: str, estimand: str) -> xr.Dataset:
    wanted = matching, estimand
    return next(x for x in record.matches if (x.attrs["matching"], x.attrs["estimand"]) == wanted)


def kept_matching(record: Record, matching: str, estimand: str) -> Matching:
    """A matching that was asked for, by its description."""
    attrs = _kept(record, matching, estimand).attrs
    return Matching(ratio=attrs["ratio"], caliper=attrs["caliper"], exact=attrs["exact"])


def estimators_of(record: Record, effects: pd.DataFrame) -> list[Estimator]:
    """The estimators that gave these effects."""
    attrs, names = effects.attrs, effects.index.get_level_values("estimator").unique()
    return [
        kept_matching(record, attrs["matching"], attrs["estimand"]) if name == MATCHING else name
        for name in names
    ]


def plain_means(
    estimation: Estimation, wanted: list[Estimator], options: EffectOptions
) -> xr.Dataset:
    """The arms' means that go with an effect, and so at its time and not as curves."""
    if has_matching(wanted):
        return result(estimation, wanted, options, False, means=True)
    return estimation.means(cast(list[str], wanted), options, curves=False)


def kept_balance(record: Record, matching: str, estimand: str) -> xr.Dataset:
    """The balance after a matching that was asked for, by its description."""
    found = _kept(record, matching, estimand)
    found = found.drop_vars(["estimate", "covariance"]).copy(deep=True)
    found.attrs = {x: found.attrs[x] for x in ("estimand", "matching", "note") if x in found.attrs}
    return found


def _one(matching: Estimator) -> Matching:
    if (found := matching_of(matching)) is None:
        raise OptionError(f"Give 'matching' or a pmfi.Matching, not {matching!r}.")
    return found


def _alone(
    estimation: Estimation,
    matching: Matching,
    options: EffectOptions,
    means: bool,
    covariance: bool,
) -> xr.Dataset:
    """The effect, or else the arms' `means`, by one matching."""
    found = matched(estimation, matching, options)
    estimation._require_scale(options)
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
    pooled = asked(estimates).pooled(np.inf)
    columns = tables.labelled(pooled, estimates, options.level, logarithmic, test=not means)
    if len(each) > 1:
        factor = columns["estimate"] if logarithmic else 1.0
        columns["monte_carlo_error"] = factor * asked(noise).pooled(np.inf).se
    attrs: dict[str, object] = {} if means else {"scale": options.scale}
    attrs |= {"estimand": options.estimand, **estimation._attrs(estimates, options)}
    attrs.pop("integration_error", None)
    attrs |= {"variance": VARIANCE, "matched_tables": len(each)}
    attrs |= {"matching": str(matching), "unmatched": round(found["unmatched"].sum().item(), 2)}
    if found.sizes["term"]:
        attrs["matched_smd"] = float(np.abs(found["smd"].values[1]).max())
    result = tables.dataset(
        columns, {"estimator": MATCHING, "arm": labels if means else None}, attrs
    )
    return (
        tables.with_covariance(result, asked(estimates).total_covariance) if covariance else result
    )


def result(
    estimation: Estimation,
    wanted: Estimators,
    options: EffectOptions,
    covariance: bool,
    means: bool,
) -> xr.Dataset:
    """The result of `Fit.effect` or `Fit.means`, by estimators of which one may be matching."""
    if not has_matching(wanted):
        return (estimation.means if means else estimation.effect)(
            cast(str, wanted), options, covariance
        )
    listed = estimator_list(wanted)
    [matching, *more] = filter(None, map(matching_of, listed))
    if more:
        raise OptionError("Give one matching in a call. Ask again for each other one.")
    if not isinstance(wanted, list | tuple):
        return _alone(estimation, matching, options, means, covariance)
    if covariance:
        raise OptionError("For the covariance of matched estimates, give the matching by itself.")
    parts = [_alone(estimation, matching, options, means, False).expand_dims("estimator")]
    if others := [name for name in listed if isinstance(name, str) and name != MATCHING]:
        parts.insert(0, (estimation.means if means else estimation.effect)(others, options))
    order = [name if isinstance(name, str) else MATCHING for name in listed]
    found = xr.concat(parts, "estimator", data_vars="all", combine_attrs="drop")
    attrs = parts[-1].attrs | parts[0].attrs
    if "warnings" in attrs:
        own = " ".join(dict.fromkeys(estimation.warnings(options)))
        rest = (part.attrs.get("warnings", "").removeprefix(own).strip() for part in parts)
        attrs["warnings"] = " ".join(filter(None, (own, *rest)))
    names = found["estimator"].values.tolist()
    return found.isel(estimator=[names.index(name) for name in order]).assign_attrs(attrs)


def pairs(estimation: Estimation, matching: Estimator, options: EffectOptions) -> pd.DataFrame:
    """The result of `Fit.matches`."""
    chosen, completed = _one(matching), estimation.record.completed
    _checked(estimation, chosen, options)
    model, rows, size = estimation.live("the matched sets"), np.flatnonzero(completed.used), 0
    parts: list[Sequence[Array]] = []
    with use_threads(model.workers), progress_bar(model.progress) as report:
        for k, table in enumerate(
            _tables(estimation, model, report).matched(chosen, options.estimand), 1
        ):
            for seekers, donors, windows in table.matches.sets.values():
                counts = windows.counts
                size += int(counts.sum())
                model.analysis.context.limits.require_points(size, "Too many matches tie")
                units, matches = np.repeat(seekers, counts), donors[ranges(windows.low, counts)]
                shares = 1 / np.repeat(counts, counts)
                parts.append((np.full(len(units), k), rows[units], rows[matches], shares))
    names = ["table", "unit", "match", "share"]
    frame = pd.DataFrame(
        dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    )
    frame = frame.sort_values(names[:3])
    return frame.set_axis(completed.table.index[frame["unit"].to_numpy()])
