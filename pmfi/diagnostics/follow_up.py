"""Follow-up that is too thin for the time that is asked about."""

import numpy as np

from pmfi.data.follow_up import CENSORED, EVENT
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.survival.estimand import FEW_AT_RISK, last_supported
from pmfi.effects.survival.target import SurvivalMeans
from pmfi.errors import listing

_FEW_EVENTS = 5  # The customary least count for a normal approximation.
_UNFOLLOWED = 0.02  # A smaller share of the rows can lower a risk by no more than that share.


def thin_follow_up(target: ArmMeans) -> list[str]:
    """A warning if an arm has few rows at risk at a target's last time, or few events by then."""
    if not isinstance(target, SurvivalMeans):
        return []
    name, arms = target.follow_up.time, target.treatment
    last = target.ends(max(target.horizons))[-1]
    times, kinds = target.counted[name], target.follow_up.kinds(target.counted)
    members = arms.rows(target.counted[arms.column])
    events = (times <= last) & (kinds > CENSORED if target.measure == "rmst" else kinds == EVENT)
    for who, rows in zip(arms.members, members, strict=True):
        left = np.sum(times[rows] >= last)
        lost = np.any(rows & (times < last) & (kinds == CENSORED))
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
    return _unfollowed_strata(target, last)


def _unfollowed_strata(target: SurvivalMeans, last: float) -> list[str]:
    """A stratum's baseline ends with its follow-up, and the hazards then count as zero."""
    follow_up, counted = target.follow_up, target.counted
    if not follow_up.strata.columns or target.measure == "hazard_ratio":
        return []
    times, strata = counted[follow_up.time], follow_up.strata.find(counted)
    is_censored, ends = follow_up.kinds(counted) == CENSORED, np.full(len(times), np.inf)
    arms = target.treatment.rows(counted[target.treatment.column])
    for k in np.unique(strata):
        for rows in [x & (strata == k) for x in arms] if follow_up.by_arm else [strata == k]:
            end = times[rows].max(initial=0.0)
            if not rows.any() or (rows & is_censored & (times == end)).any():
                ends[strata == k] = np.minimum(ends[strata == k], end)
    if (share := np.mean(ends < last)) <= _UNFOLLOWED:
        return []
    labels = [follow_up.strata.labels[k] for k in np.unique(strata[ends < last])]
    who = "some arm's follow-up" if follow_up.by_arm else "follow-up"
    supported = np.sort(ends)[int(_UNFOLLOWED * len(ends))]
    earlier = f"Choose at= up to {supported:g}, or merge" if supported else "Merge"
    return [
        f"{share:.0%} of the rows are in strata where {who} ends before {follow_up.time} = "
        f"{last:g}: {listing(labels, 3)}. They have no hazard after that, so regression and aipw "
        f"find too few events. {earlier} strata, or write the column as an ordinary term."
    ]
