"""What a fit's results need to know of a censored outcome: its measures, times and warnings.

`About.follow_up` describes it. If `recorded`, it is a graph's outcome, whose plain mean is the
default; it is then a time to an event only if it has a default time `at`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.coding import natural_one
from pmfi.data.follow_up import CENSORED, EVENT, as_recorded
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.options import MEASURES, EffectOptions, EffectRequest
from pmfi.effects.survival.target import FEW_AT_RISK, NAMES, SurvivalMeans, last_supported
from pmfi.errors import OptionError
from pmfi.imputation.completed import Completed
from pmfi.model.hazards import summary
from pmfi.model.prepared import PreparedModel
from pmfi.record import About, Record

_TIMELESS = ("recorded", "uncensored")
_STEPS, _MOST_STEPS = np.array([1, 2, 2.5, 5, 10]), 25  # Of a curve's grid: round, and quick.
_FEW_EVENTS = 5  # The customary least count for a normal approximation.


def described(prepared: PreparedModel, plain: ArmMeans, weights: Array) -> dict[str, Any] | None:
    """The value of `About.follow_up`. `weights` are the sampling weights of the rows used."""
    follow_up, joint = prepared.follow_up, prepared.joint
    found = {"time": joint.outcome, "recorded": joint.censored is not None, "at": None}
    found["uncensored"] = joint.censored is not None and joint.censored.mean is not None
    if follow_up is None:
        return found | {"events": []} if joint.censored else None
    target, labels = SurvivalMeans.of(plain, prepared), follow_up.labels
    times = target.counted[follow_up.time]
    last = last_supported(plain.treatment.rows(target.counted[joint.treatment]), times)
    grid = np.unique(np.r_[0, times[times <= last]])
    if len(grid) > _MOST_STEPS:
        steps = _STEPS * 10 ** np.floor(np.log10(last / _MOST_STEPS))
        grid = np.arange(0, last * (1 + 1e-12), steps[steps * _MOST_STEPS >= last][0])
    event, *others = (x if isinstance(x, str) else f"{joint.outcome} = {x}" for x in labels[EVENT:])
    if not others and natural_one(labels) == labels[EVENT]:
        event = "the event" if joint.outcome.casefold() in ("status", "event") else joint.outcome
    counts = [*summary(follow_up, prepared.table).items()]
    names = [f"with {event}", *(f"with {x} (competing)" for x in others), "censored"]
    if joint.censored:
        event, names[0] = "the event", "observed"
        events = follow_up.kinds(prepared.table.values) == EVENT
        found["event_share"] = float(np.average(events, weights=weights))
    return found | {
        "time": follow_up.time,
        "event": event,
        "any": event if len(labels) == 2 else "any event",
        "at": target.horizons[0],
        "grid": [float(f"{time:.12g}") for time in grid],
        "events": [[name, count] for name, (_, count) in zip(names, counts, strict=True)],
    }


def notes(target: ArmMeans, completed: Completed) -> Iterator[str]:
    """What a fit says of the estimators' assumptions about censoring, and about blanks."""
    if isinstance(target, SurvivalMeans) and CENSORED in target.modelled:
        yield (
            "ipw and hajek assume that censoring depends on the arm alone. For aipw and regression "
            "it may depend on the confounders too."
        )
    if blank := np.sum(completed.used & ~followed(completed)):
        yield (
            f"{blank:,} rows lack {completed.time!r} or {completed.outcome!r}. Their follow-up is "
            "taken to be missing at random, given the treatment and the confounders."
        )


def followed(completed: Completed) -> Array:
    """Which rows lack neither a time nor a status, if the outcome has those."""
    if completed.time is None:
        return np.ones(len(completed.table), dtype=bool)
    return completed.table.complete_in([completed.time, completed.outcome])


def measure_of(about: About, request: EffectRequest) -> str | None:
    """The measure that a request stands for, if the outcome is censored."""
    if about.follow_up is None or request.measure is not None:
        return request.measure
    return "recorded" if about.follow_up["recorded"] and request.at is None else "risk"


def settled(about: About, request: EffectRequest) -> EffectRequest:
    """A valid request, with None for what is the default anyway."""
    stated, measure = about.follow_up, measure_of(about, request)
    if stated is None:
        if request.at is not None or measure is not None:
            raise OptionError(
                "at= and measure= are for a time to an event. State one with time= (--time), or "
                "with an outcome such as Surv(years, died)."
            )
        return request
    if measure in _TIMELESS:
        if not stated["recorded"] or request.at is not None:
            raise OptionError(
                f"measure={measure!r} is the plain mean of a graph's censored outcome, and takes "
                "no at=. For a mean time up to some limit, use measure='rmst'."
            )
        if measure == "uncensored" and not stated["uncensored"]:
            raise OptionError("pmfi cannot derive the uncensored mean. Use measure='rmst'.")
        return request._replace(measure=None if measure == "recorded" else measure)
    if stated["at"] is None:
        raise OptionError(
            f"{stated['time']!r} is not a time to an event, which is complete, never negative, and "
            "censored only from above. Use measure='uncensored'."
        )
    at = None if request.at == (stated["at"],) and measure != "hazard_ratio" else request.at
    usual = measure == "risk" and not stated["recorded"]
    return request._replace(measure=None if usual else measure, at=at)


def target(own: ArmMeans, prepared: PreparedModel, request: EffectRequest) -> ArmMeans:
    """The target of a settled request's measure and times, from the fit's own."""
    if request.measure == "uncensored":
        return replace(
            own, outcome=replace(own.outcome, uncensored=True), estimators=["regression"]
        )
    if request.measure is None and request.at is None:
        return own
    return SurvivalMeans.of(own, prepared, request.measure, request.at)


def estimators(about: About, request: EffectRequest) -> list[str]:
    """The estimators of a request's measure."""
    measure = measure_of(about, request)
    if measure in (None, "recorded"):
        return about.estimators
    return ["regression"] if measure == "uncensored" else [*NAMES]


def standard(about: About, population: EffectOptions) -> Iterator[EffectOptions]:
    """What every saved fit holds of a censored outcome, in each population."""
    if (stated := about.follow_up) is None:
        return
    if stated["uncensored"]:
        yield replace(population, measure="uncensored")
    if stated["at"] is not None:
        yield from (replace(population, measure=x) for x in MEASURES if x not in _TIMELESS)
        yield replace(population, at=stated["grid"])


def with_scale(options: EffectOptions) -> EffectOptions:
    """The options with the one scale that a hazard ratio has."""
    if options.measure != "hazard_ratio":
        return options
    if options.scale == "odds_ratio":
        raise OptionError("A hazard ratio has no other scale. Leave out scale=.")
    return replace(options, scale="ratio")


def for_means(about: About, options: EffectOptions) -> EffectOptions:
    """The options of `Fit.means`, whose default is whole curves."""
    if options.measure == "hazard_ratio":
        raise OptionError("An arm has no hazard ratio of its own. Ask fit.effect for it.")
    measure = measure_of(about, settled(about, options.request))
    if about.follow_up is None or options.at is not None or measure in _TIMELESS:
        return options
    return replace(options, at=about.follow_up["grid"])


def attributes(about: About, request: EffectRequest, times: Sequence[float]) -> dict[str, str]:
    """A result's measure, and what it is in words."""
    if (stated := about.follow_up) is None or (measure := measure_of(about, request)) is None:
        return {}
    when = f"each {stated['time']}"
    if len(times) == 1 and times[0] is not None:
        when = f"{stated['time']} = {times[0]:g}"
    words = MEASURES[measure].format(**stated, by=f" by {when}", up_to=f" up to {when}")
    return {"measure": measure, "endpoint": words, "time_column": stated["time"]}


def with_counts(result: xr.Dataset, record: Record) -> xr.Dataset:
    """Curves with the rows that are still followed, and with a risk's limits within 0 and 1."""
    if record.about.follow_up is None or "time" not in result.coords:
        return result
    completed = record.completed
    times = completed.table[record.about.follow_up["time"]].values
    counted = completed.used & (completed.sampling_weights > 0) & followed(completed)
    arms = completed.arms.rows(completed.table[completed.treatment].values)
    at = as_recorded(result["time"].values, np.unique(times[counted]))
    counts = [np.sum(times[x & counted] >= at[..., None], -1) for x in arms]
    if result.attrs["measure"] == "risk":
        # An impossible estimate keeps its limits, so that it still lies between them.
        is_possible = result["estimate"] == result["estimate"].clip(0, 1)
        for name in ("lower", "upper"):
            result = result.assign({name: result[name].clip(0, 1).where(is_possible, result[name])})
    if "group" in result.dims:
        return result
    return result.assign(at_risk=((*result["time"].dims, "arm"), np.transpose(counts)))


def unasked(about: About, options: EffectOptions) -> list[str]:
    """A warning if an effect on a recorded time may be taken for one on the time itself."""
    stated = about.follow_up
    if not (stated and stated["recorded"] and stated["events"] and stated["events"][-1][1]):
        return []
    message = (
        f"This is the effect on {stated['time']!r} as recorded, of which "
        f"{stated['events'][-1][1]:,} values are censored, and not on the time itself. Ask for "
        "measure='uncensored' with the estimator 'regression', or for measure='rmst' or 'risk' "
        "with at=. If you mean the recorded value, say measure='recorded'."
    )
    return [message] * (options.measure is None and options.at is None)


def thin_follow_up(target: ArmMeans) -> list[str]:
    """A warning if an arm has few rows at risk at a target's last time, or few events by then."""
    if not isinstance(target, SurvivalMeans):
        return []
    name, last, arms = (
        target.follow_up.time,
        target.ends(max(target.horizons))[-1],
        target.treatment,
    )
    times, kinds = target.counted[name], target.follow_up.kinds(target.counted)
    members = arms.rows(target.counted[arms.column])
    events = (times <= last) & (kinds > CENSORED if target.measure == "rmst" else kinds == EVENT)
    for who, rows in zip(arms.members, members, strict=True):
        left, lost = (
            np.sum(times[rows] >= last),
            np.any(rows & (times < last) & (kinds == CENSORED)),
        )
        if left < FEW_AT_RISK and lost and target.measure != "hazard_ratio":
            return [
                f"Only {left} of the {who} are still followed at {name} = {last:g}, so the "
                "estimate there rests on few rows or on none, and its interval is too narrow. "
                f"Choose at= up to {last_supported(members, times):g}."
            ]
        if (count := np.sum(events & rows)) < _FEW_EVENTS:
            return [
                f"The {who} have only {count} events by {name} = {last:g}, which is too few for "
                "the interval to hold. Choose a later time with at=, or find more data."
            ]
    return []
