"""The E-values of VanderWeele and Ding (2017), with their conversions to a risk ratio."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmfi.data.follow_up import EVENT
from pmfi.diagnostics.imputations import moments, observed
from pmfi.effects.options import EffectOptions, Estimators
from pmfi.errors import OptionError
from pmfi.imputation.completed import Completed
from pmfi.results import follow_up, matching
from pmfi.results.estimation import Estimation

_PER_DEVIATION = 0.91  # Their log risk ratio for each standard deviation of a continuous outcome.
_RARE = 0.15  # Their share of events, below which a hazard ratio is taken for a risk ratio.
_COUNTS = ("poisson", "negative_binomial", "negbinomial")


def e_values(estimation: Estimation, estimator: Estimators, options: EffectOptions) -> xr.Dataset:
    """The result of `Fit.e_value`."""
    record = estimation.record
    measure = follow_up.measure_of(record.about, estimation.request(options))
    completed, stated = record.completed, record.about.follow_up
    outcome = completed.table[completed.outcome]
    if measure in ("rmst", "time_lost"):
        raise OptionError("A mean time has no E-value. Use measure='risk' or 'hazard_ratio'.")
    risks = measure in ("risk", "hazard_ratio")
    risks |= measure is None and outcome.has_two_values() and outcome.limits == (0, 1)
    rates = record.about.submodels[outcome.name][1].partition("(")[0].casefold() in _COUNTS
    options = replace(options, scale="ratio" if risks or rates else "difference")
    found = matching.result(estimation, estimator, options, False, means=False)
    ratios, conversion = found[["estimate", "lower", "upper"]], "none"
    if not (risks or rates):
        spread = moments(*observed(completed, outcome.name))[1]
        if outcome.has_number_levels:
            spread *= float(np.ptp(outcome.as_numbers().observed))
        ratios = ratios.map(lambda difference: np.exp(_PER_DEVIATION * difference / spread))
        conversion = f"from a difference in standard deviations of {spread:.3g}"
    elif measure == "hazard_ratio" and stated is not None:
        conversion = "from the hazard ratio of a rare event"
        if _share_with_event(completed, stated, found["time"].values.max()) >= _RARE:
            ratios = (1 - 0.5 ** (ratios**0.5)) / (1 - 0.5 ** (ratios**-0.5))
            conversion = "from the hazard ratio of a common event"
    nearer = ratios["lower"].clip(min=1) * ratios["upper"].clip(max=1)
    values = {
        "risk_ratio": ratios["estimate"],
        "e_value": ratios["estimate"],
        "limit_e_value": nearer,
    }
    for name in ("e_value", "limit_e_value"):
        away = xr.where(values[name] < 1, 1 / values[name], values[name])
        values[name] = away + (away * (away - 1)) ** 0.5
    attrs = {name: item for name, item in found.attrs.items() if name != "scale"}
    return xr.Dataset(values, attrs=attrs | {"conversion": conversion})


def _share_with_event(completed: Completed, stated: dict[str, Any], time: float) -> float:
    """The share of the weighted population that is seen to have the event by this time."""
    if completed.time is None:
        # A graph's events lie below limits that the table may lack. Older files have only counts.
        counts = [count for _, count in stated["events"]]
        return float(stated.get("event_share", counts[0] / sum(counts)))
    rows = completed.used & follow_up.followed(completed)
    times = completed.table[completed.time].values[rows]
    events = (completed.table[completed.outcome].values[rows] == EVENT) & (times <= time)
    return float(np.average(events, weights=completed.sampling_weights[rows]))
