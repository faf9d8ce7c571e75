"""Send each estimator to what computes it, and ask for what goes with a table of effects."""

from dataclasses import replace
from typing import Any, cast

import pandas as pd
import xarray as xr

from pmfi.effects.matching.options import MATCHING
from pmfi.effects.options import AnyEstimator, EffectOptions, Estimators, estimator_list
from pmfi.errors import OptionError
from pmfi.offered.features import Feature
from pmfi.results import matching, weighted
from pmfi.results.estimation import Estimation


def dispatch_estimators(
    estimation: Estimation,
    wanted: Estimators,
    options: EffectOptions,
    *,
    means: bool = False,
    covariance: bool = False,
) -> xr.Dataset:
    """The effects by some estimators, or else the arms' `means`."""
    listed = estimator_list(wanted)
    names = estimation.estimators(listed, options)
    by_totals = weighted.estimate_means if means else weighted.estimate_effects
    match [*filter(None, map(matching.matching_of, listed))]:
        case []:
            return by_totals(estimation, cast(str, wanted), options, covariance)
        case [chosen] if not isinstance(wanted, list | tuple):
            return matching.estimate_matched(estimation, chosen, options, means, covariance)
        case [chosen] if not covariance:
            matched = matching.estimate_matched(estimation, chosen, options, means, False)
            parts = [matched.expand_dims("estimator")]
            if others := [name for name in names if name != MATCHING]:
                parts.insert(0, by_totals(estimation, others, options, False))
            return _join(parts, names, estimation.warnings(options))
        case [_]:
            raise OptionError(
                "For the covariance of matched estimates, give the matching by itself."
            )
    raise OptionError("Give one matching in a call. Ask again for each other one.")


def _join(parts: list[xr.Dataset], order: list[str], shared_warnings: list[str]) -> xr.Dataset:
    """Results along `estimator`. The first one's attributes prevail."""
    found = xr.concat(parts, "estimator", data_vars="all", combine_attrs="drop")
    attrs = parts[-1].attrs | parts[0].attrs
    if "warnings" in attrs:
        shared = " ".join(dict.fromkeys(shared_warnings))
        rest = (part.attrs.get("warnings", "").removeprefix(shared).strip() for part in parts)
        attrs["warnings"] = " ".join(filter(None, (shared, *rest)))
    names = found["estimator"].values.tolist()
    return found.isel(estimator=[names.index(name) for name in order]).assign_attrs(attrs)


def estimate_e_values(
    estimation: Estimation, wanted: Estimators, options: EffectOptions
) -> xr.Dataset:
    """The result of `Fit.e_value`: RR + √(RR (RR − 1)), as in VanderWeele and Ding (2017)."""
    options = replace(options, scale=estimation.kind.risk_ratio_scale(options.request))
    estimation.require(options, Feature.E_VALUE)
    found = dispatch_estimators(estimation, wanted, options)
    ratios, conversion = estimation.kind.risk_ratios(found)
    nearer_limit = ratios["lower"].clip(min=1) * ratios["upper"].clip(max=1)
    values = {"risk_ratio": ratios["estimate"]}
    for name, ratio in (("e_value", ratios["estimate"]), ("limit_e_value", nearer_limit)):
        away = xr.where(ratio < 1, 1 / ratio, ratio)
        values[name] = away + (away * (away - 1)) ** 0.5
    attrs = {name: item for name, item in found.attrs.items() if name != "scale"}
    return xr.Dataset(values, attrs=attrs | {"conversion": conversion})


def estimate_curves(estimation: Estimation, effects: pd.DataFrame) -> xr.Dataset:
    """The curve over the doses, or the arms' risks over time, that go with these effects."""
    options = EffectOptions(level=effects.attrs["level"], **same_population(effects))
    if Feature.DOSE not in estimation.features:
        options = replace(options, measure="risk")
        estimation.require(options, Feature.CURVES)
    options = estimation.curve_options(options)
    estimator: AnyEstimator = main_estimator(effects)
    if estimator == MATCHING:
        estimator = matching.read_kept_matching(estimation.record, effects)
    return dispatch_estimators(estimation, estimator, options, means=True)


def same_population(effects: pd.DataFrame) -> dict[str, Any]:
    """The options that give something else the population of these effects."""
    if "treated" in effects.attrs:
        return {"estimand": "att", "treated": effects.attrs["treated"]}
    return {"estimand": effects.attrs["estimand"]}


def main_estimator(effects: pd.DataFrame) -> str:
    """The estimator among these effects that a sentence or a plot should show."""
    names = effects.reset_index()["estimator"].tolist()
    return next((name for name in ("aipw", "hajek") if name in names), names[0])
