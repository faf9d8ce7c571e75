"""The Aalen-Johansen estimator and the Cox model of arms alone, from weights summed by time.

Without competing events the first is Kaplan and Meier's. Each comes with its derivative in the
weight of a row, indexed (kind, time), where the kinds are censoring, the event and any other.
"""

from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.data.follow_up import EVENT, at_risk
from pmfi.effects.efron import EfronSums, sum_over_ties
from pmfi.effects.newton import Iterate, search
from pmfi.effects.survival.endpoints import Endpoint

KINDS = 3
_STEPS, _SETTLED = 50, 1e-10  # The partial likelihood is concave, and takes about five.
_LONGEST_STEP = 2.0  # In a log hazard ratio. A round bound on how far a quadratic is trusted.


def _divide(numerator: Array, denominator: Array) -> Array:
    """A ratio, which is zero where nothing is at risk. Robust FI's weights can leave less."""
    return np.where(denominator > 0, numerator / np.where(denominator > 0, denominator, 1.0), 0.0)


def mean_endpoint(leaving: Array, times: Array, endpoint: Endpoint) -> tuple[float, Array]:
    """An endpoint's mean in one arm (Aalen and Johansen, 1978), and its derivatives.

    `leaving` is the weight that ends in each way, indexed (kind, time). Let Y_t be the weight at
    risk, h_kt = leaving_kt / Y_t, S_t the chance of reaching t, and v_kt the endpoint there. Then

        mean = Σ_t S_t Σ_k h_kt v_kt  +  S_end × the endpoint of reaching the horizon.

    Let Q_t be the mean endpoint of those who pass t. The derivative in h_kt is S_t (v_kt − Q_t).
    A row raises its own h_kt by 1 / Y_t, and lowers by h_kt / Y_t each one at which it is at risk.
    """
    count = endpoint.levels.shape[1]
    exposed = at_risk(leaving.sum(axis=0))[:count]
    values = endpoint.at(times[:count, None])[:, :, 0]
    hazards = _divide(leaving[EVENT:, :count], exposed)
    survival = np.cumprod(np.r_[1.0, 1 - hazards.sum(axis=0)])
    terms = np.r_[survival[:-1] * (hazards * values).sum(axis=0), survival[-1] * endpoint.reaching]
    later_terms = at_risk(terms)
    endpoint_of_passing = _divide(later_terms[1:], survival[1:])
    by_event = _divide(survival[:-1], exposed) * (values - endpoint_of_passing)
    by_exposure = np.zeros(len(times))
    by_exposure[:count] = (by_event * hazards).sum(axis=0)
    slopes = np.tile(-np.cumsum(by_exposure), (KINDS, 1))
    slopes[EVENT:, :count] += by_event
    return float(later_terms[0]), slopes


class Ratios(NamedTuple):
    """Each arm's hazard ratio, with derivatives indexed (ratio, arm, time)."""

    values: Array
    by_events: Array
    by_exposed: Array


@np.errstate(all="ignore")
def hazard_ratios(events: Array, exposed: Array, ties: Array) -> Ratios:
    """Fit Cox's model to weights indexed (arm, time), with so many tied events at each time.

    x indicates each arm but the first. A ratio's derivative in any of the weights is the ratio ×
    the inverse information × the score's derivative, which is that weight's score residual.
    """
    arms, weights = len(events), events.sum(axis=0)
    ties = np.where(events.any(axis=0), np.maximum(ties, 1), 0)
    design = np.eye(arms)
    design[0] = 1.0

    def evaluate(logs: Array, _: object) -> Iterate[tuple[EfronSums, Array]]:
        risks = design * np.exp(np.r_[0.0, logs])
        sums = sum_over_ties(risks @ exposed, risks @ events, weights, ties)
        expected = sums.compared[1:] @ weights
        inverse = np.linalg.pinv(np.diag(expected) - sums.products)
        step = inverse @ (events[1:].sum(axis=1) - expected)
        is_settled = bool(np.abs(step).max() < _SETTLED)
        return Iterate(logs, step.clip(-_LONGEST_STEP, _LONGEST_STEP), is_settled, (sums, inverse))

    has_events = (events.sum(axis=1) > 0).all()
    last = search(evaluate(np.zeros(arms - 1), None), evaluate, _STEPS if has_events else 0, 0)
    logs = last.point + (last.step if has_events and last.is_final else np.nan)
    ratios = np.exp(np.r_[0.0, logs])
    (hazard, spared, compared, _, _), inverse = last.state
    x, relative = design[1:, :, None], ratios[:, None]
    by_exposed = -relative * (x * hazard[0] - hazard[1:, None])
    by_events = (x - compared[1:, None]) * (ties > 0)
    by_events += relative * (x * spared[0] - spared[1:, None])
    through = relative * np.pad(inverse, ((1, 0), (0, 0)))
    return Ratios(ratios, np.tensordot(through, by_events, 1), np.tensordot(through, by_exposed, 1))
