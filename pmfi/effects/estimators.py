"""The tables of estimators and estimands, which the checks, results and reports all read."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pmfi.arrays import Array
from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.joint_rows import Quantity
from pmfi.effects.matching.options import MATCHING
from pmfi.effects.targeting import TMLE, Update


class Arm(NamedTuple):
    """One arm, row by row.

    `outcome` is the outcome's value, and `mean` its expectation in this arm. `weight` carries the
    arm's rows to the target population, and is zero in other arms. `member` says how far a row
    belongs to that population. TMLE alone has an `update`.
    """

    outcome: Quantity
    mean: Quantity
    weight: Quantity
    member: Quantity
    update: Update | None = None


class Estimator(NamedTuple):
    """An arm's mean as the total of a numerator over that of a denominator.

    One that is `doubly_robust` hardly moves with small errors in the predictions, so its standard
    error holds for learners too.
    """

    description: str
    ratio: Callable[[Arm], tuple[Quantity, Quantity]]
    needs_mean: bool = False
    doubly_robust: bool = False


def _targeted_ratio(arm: Arm) -> tuple[Quantity, Quantity]:
    assert arm.update is not None
    mean = arm.update.apply(arm.mean)
    return arm.member * mean + arm.weight * (arm.outcome - mean) * arm.update.gain, arm.member


ESTIMATORS = {
    "ipw": Estimator(
        "inverse probability weighting", lambda arm: (arm.weight * arm.outcome, arm.member)
    ),
    "hajek": Estimator(
        "normalised (Hájek) inverse probability weighting",
        lambda arm: (arm.weight * arm.outcome, arm.weight),
    ),
    "aipw": Estimator(
        "augmented inverse probability weighting",
        lambda arm: (arm.member * arm.mean + arm.weight * (arm.outcome - arm.mean), arm.member),
        needs_mean=True,
        doubly_robust=True,
    ),
    "regression": Estimator(
        "standardisation over the outcome model",
        lambda arm: (arm.member * arm.mean, arm.member),
        needs_mean=True,
    ),
    TMLE: Estimator(
        "targeted maximum likelihood estimation",
        _targeted_ratio,
        needs_mean=True,
        doubly_robust=True,
    ),
}


def describe(estimator: str) -> str:
    """An estimator in words. A loaded fit may hold one that is no longer in the table."""
    known = {name: item.description for name, item in ESTIMATORS.items()}
    known[MATCHING] = "nearest-neighbour matching on the propensity"
    return known.get(estimator, estimator)


def abbreviate(estimator: str) -> str:
    """An estimator in a table or a plot."""
    known = {"ipw": "IPW", "hajek": "Hájek IPW", "aipw": "AIPW", TMLE: "TMLE"}
    return known.get(estimator, estimator.capitalize())


class Estimand(NamedTuple):
    """A target population, with its effect's name, and the words that say `among` whom that is.

    From the rows' arms and each arm's propensity, `population` gives its tilt from the whole
    sample, and how far each row belongs to it.
    """

    title: str
    among: str
    population: Callable[[Array, Sequence[Quantity]], tuple[Quantity, Quantity]]


def _in_arm(arm: int) -> Callable[[Array, Sequence[Quantity]], tuple[Quantity, Quantity]]:
    return lambda arms, propensities: (propensities[arm], 1.0 * (arms == arm))


def _overlap(arms: Array, propensities: Sequence[Quantity]) -> tuple[Quantity, Quantity]:
    tilt = propensities[TREATED] * propensities[CONTROL]
    if len(propensities) > 2:
        tilt = 1.0 / sum(1.0 / chance for chance in propensities)
    return tilt, tilt


ESTIMANDS = {
    "ate": Estimand("Average treatment effect", "", lambda *_: (1.0, 1.0)),
    "att": Estimand("Average effect", " among the treated", _in_arm(TREATED)),
    "atc": Estimand("Average effect", " among the controls", _in_arm(CONTROL)),
    "ato": Estimand("Average effect", " in the overlap population", _overlap),
}


def population(
    estimand: str, treated: int | None, arms: Array, propensities: Sequence[Quantity]
) -> tuple[Quantity, Quantity]:
    """An estimand's `population`. Among several arms, `treated` may name it in its place."""
    chosen = ESTIMANDS[estimand].population if treated is None else _in_arm(treated)
    return chosen(arms, propensities)
