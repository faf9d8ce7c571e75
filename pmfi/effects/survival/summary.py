"""What a fit records of a censored outcome."""

import re
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import natural_one
from pmfi.data.follow_up import EVENT, UNKNOWN
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.survival.estimand import last_supported
from pmfi.effects.survival.target import SurvivalMeans
from pmfi.model.prepared import PreparedModel

_STEPS, _MOST_STEPS = np.array([1, 2, 2.5, 5, 10]), 25  # Of a curve's grid: round, and quick.
# Such a status names no event.
_NO_NAME = re.compile(r"^(status|event)$|^1 ?-|[=<>!|&]|%in%", re.I)


@dataclass(frozen=True)
class FollowUpSummary:
    """A censored outcome, whose values or times are in the column `time`. Saved fits hold this.

    If `recorded`, it is a graph's, and its plain mean is the default; its `uncensored` mean may be
    known too. It is a time to an event if it has a default time `at`. Curves are then drawn on a
    `grid`, and `events` counts each way of ending. `event` and `any` are words for the event, and
    for any kind of event. `event_share` is the weighted share of a graph's uncensored values.
    A time that comes from dates or durations has a `unit`.
    """

    time: str
    recorded: bool
    at: float | None
    uncensored: bool
    event_share: float | None = None
    event: str | None = None
    any: str | None = None
    grid: list[float] | None = None
    events: list[list] = field(default_factory=list)
    unit: str | None = None

    def as_json(self) -> dict[str, object]:
        """The fields that apply, as `Fit.info` and saved fits have them."""
        return {name: x for name, x in asdict(self).items() if x is not None or name == "at"}


def summarise_follow_up(
    prepared: PreparedModel, plain: ArmMeans, weights: Array
) -> FollowUpSummary | None:
    """Describe the outcome, if it is censored. `weights` are those of the rows that were used."""
    follow_up, joint = prepared.follow_up, prepared.joint
    has_uncensored_mean = joint.censored is not None and joint.censored.mean is not None
    found = FollowUpSummary(joint.outcome, joint.censored is not None, None, has_uncensored_mean)
    if follow_up is None:
        return found if found.recorded else None
    target, labels = SurvivalMeans.of(plain, prepared), follow_up.labels
    event, *others = (x if isinstance(x, str) else f"{joint.outcome} = {x}" for x in labels[EVENT:])
    if not others and natural_one(labels) == labels[EVENT]:
        event = "the event" if _NO_NAME.search(joint.outcome) else joint.outcome
    kinds = follow_up.kinds(prepared.table.values).astype(np.intp)
    names = [f"with {event}", *(f"with {x} (competing)" for x in others), "censored"]
    if found.recorded:
        event, names[0] = "the event", "observed"
        found = replace(found, event_share=float(np.average(kinds == EVENT, weights=weights)))
    counts = np.roll(np.bincount(kinds[kinds != UNKNOWN], minlength=len(labels)), -1).tolist()
    return replace(
        found,
        time=follow_up.time,
        at=target.horizons[0],
        unit=follow_up.unit,
        event=event,
        any="any event" if others else event,
        grid=_choose_grid(target),
        events=[[name, count] for name, count in zip(names, counts, strict=True)],
    )


def _choose_grid(target: SurvivalMeans) -> list[float]:
    """Every time that the arms' follow-up supports, or round ones if those are many."""
    times, arms = target.counted[target.follow_up.time], target.counted[target.treatment.column]
    last = last_supported(target.treatment.rows(arms), times)
    grid = np.unique(np.r_[0, times[times <= last]])
    if len(grid) > _MOST_STEPS:
        steps = _STEPS * 10 ** np.floor(np.log10(last / _MOST_STEPS))
        grid = np.arange(0, last * (1 + 1e-12), steps[steps * _MOST_STEPS >= last][0])
    return [float(f"{time:.12g}") for time in grid]
