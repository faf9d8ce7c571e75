"""Follow-up that is too thin for the time that is asked about."""

import numpy as np

from pmfi.data.follow_up import CENSORED, EVENT
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.survival.estimand import FEW_AT_RISK, last_supported
from pmfi.effects.survival.target import SurvivalMeans

_FEW_EVENTS = 5  # The customary least count for a normal approximation.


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
    return []
