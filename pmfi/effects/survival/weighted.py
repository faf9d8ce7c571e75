"""The Aalen-Johansen estimator and the Cox model of arms alone, from weights summed by time.

Without competing events the first is Kaplan and Meier's. Each comes with its derivative in the
weight of a row, indexed (kind, time), where the kinds are censoring, the event and any other.
"""

from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.follow_up import EVENT, at_risk
from pmfi.effects.survival.payoffs import Payoff

KINDS = 3
_NEWTON_STEPS, _SETTLED = 50, 1e-10  # The partial likelihood is concave, and takes about five.
_LONGEST_STEP = 2.0  # In a log hazard ratio. A round bound on how far a quadratic is trusted.


def _over(numerator: Array, denominator: Array) -> Array:
    """A ratio, which is zero where nothing is at risk. Robust FI's weights can leave less."""
    return np.where(denominator > 0, numerator / np.where(denominator > 0, denominator, 1.0), 0.0)


def mean_payoff(leaving: Array, times: Array, payoff: Payoff) -> tuple[float, Array]:
    """A payoff's mean in one arm. It has a cell for each of the times up to its horizon."""
    count = payoff.levels.shape[1]
    exposed, worth = at_risk(leaving.sum(axis=0))[:count], payoff.at(times[:count])
    hazards = _over(leaving[EVENT:, :count], exposed)
    left = np.cumprod(np.r_[1.0, 1 - hazards.sum(axis=0)])
    tails = at_risk(np.r_[left[:-1] * (hazards * worth).sum(axis=0), left[-1] * payoff.reaching])
    surprises = _over(left[:-1], exposed) * (worth - _over(tails[1:], left[1:]))
    expected = np.zeros(len(times))
    expected[:count] = (surprises * hazards).sum(axis=0)
    slopes = np.tile(-np.cumsum(expected), (KINDS, 1))
    slopes[EVENT:, :count] += surprises
    return float(tails[0]), slopes


class Ratios(NamedTuple):
    """Each arm's hazard ratio, with derivatives indexed (ratio, arm, time)."""

    values: Array
    by_events: Array
    by_exposed: Array


@np.errstate(all="ignore")
def hazard_ratios(events: Array, exposed: Array, ties: Array) -> Ratios:
    """Cox's model of weights indexed (arm, time), with Efron's rule for so many tied events."""
    arms, count = events.shape
    ties = np.where(events.any(axis=0), np.maximum(ties, 1), 0)
    when = np.repeat(np.arange(count), ties)
    gone = (np.arange(len(when)) - np.repeat(np.cumsum(ties) - ties, ties)) / ties[when]
    each, left = events.sum(axis=0)[when] / ties[when], exposed[:, when] - gone * events[:, when]
    logs, inverse = np.zeros(arms), np.zeros((arms, arms))
    if (events.sum(axis=1) > 0).all():
        for _ in range(_NEWTON_STEPS):
            shares = _over(left * np.exp(logs)[:, None], np.exp(logs) @ left)
            information = np.diag(shares @ each) - (shares * each) @ shares.T
            inverse[1:, 1:] = np.linalg.pinv(information[1:, 1:])
            step = inverse @ (events.sum(axis=1) - shares @ each)
            logs += step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            if np.abs(step).max() < _SETTLED:
                break
        else:
            logs[1:] = np.nan
    else:
        logs[1:] = np.nan
    ratios = np.exp(logs)
    total = ratios @ left
    through = ratios[:, None] * inverse
    shares = through @ _over(left * ratios[:, None], total)
    pulls = (through[:, :, None] - shares[:, None]) * _over(each * ratios[:, None], total)

    def by_time(lines: Array) -> Array:
        flat = [np.bincount(when, line, count) for line in lines.reshape(arms * arms, -1)]
        return np.reshape(flat, (arms, arms, count))

    direct = (through[:, :, None] - shares[:, None]) / ties[when]
    return Ratios(ratios, by_time(direct + gone * pulls), -by_time(pulls))
