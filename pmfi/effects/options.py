"""The options of an effect, checked here for a fit, a comparison, a study and the command line."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import NamedTuple, cast

import numpy as np

from pmfi.arrays import Array
from pmfi.effects.estimators import ESTIMANDS, ESTIMATORS
from pmfi.effects.matching.options import MATCHING, Matching, name_estimator
from pmfi.effects.pooling import SCALES
from pmfi.effects.resampling import Bootstrap, Jackknife, Resampling
from pmfi.errors import OptionError, require_between, require_choice

Clip = float | tuple[float, float] | None
AnyEstimator = str | Matching
Estimators = AnyEstimator | Sequence[AnyEstimator]
Times = float | Sequence[float] | Array | None
Doses = float | Sequence[float] | Array | None
Within = tuple[float | None, float | None] | None

_MOST_DOSES = 100  # Each has a design in memory, and a plot is smooth with a quarter as many.

# What may be asked of a censored outcome, in words.
MEASURES = {
    "risk": "the risk of {event} by {when}",
    "rmst": "the restricted mean time free of {any} up to {when}",
    "time_lost": "the mean time lost to {event} up to {when}",
    "hazard_ratio": "the marginal hazard of {event} up to {when}",
    "recorded": "{time} as recorded, with its censoring",
    "uncensored": "{time}, had it not been censored",
}

_VARIANCES: dict[str, Resampling | None] = {
    "sandwich": None,
    "jackknife": Jackknife(),
    "bootstrap": Bootstrap(),
}


class EffectRequest(NamedTuple):
    """The options that call for a computation of their own. `variance` is in words.

    Among several arms, `treated` is the code of the one to average over. A `measure` and its times
    `at` are None for the fit's own. One that is `targeted` adds TMLE to the fit's estimators.
    Without a `shift`, `doses` are None for the fit's own pair.
    """

    estimand: str = "ate"
    by: str | None = None
    clip: tuple[float, float] | None = None
    variance: str = "sandwich"
    treated: int | None = None
    measure: str | None = None
    at: tuple[float, ...] | None = None
    targeted: bool = False
    doses: tuple[float, ...] | None = None
    shift: float | None = None
    within: Within = None


@dataclass(frozen=True)
class EffectOptions:
    """The keyword arguments of `Fit.effect`, which are checked as far as they can be with no fit.

    An error puts `prefix` before an option's name, such as the dashes of a flag.
    """

    estimand: str = "ate"
    scale: str = "difference"
    by: str | None = None
    clip: Clip = None
    variance: str | Resampling = "sandwich"
    level: float = 0.95
    prefix: str = ""
    _: KW_ONLY
    at: Times = None
    measure: str | None = None
    arm: Hashable = None
    reference: Hashable = None
    treated: Hashable = None
    dose: Doses = None
    shift: float | None = None
    within: Within = None

    def __post_init__(self) -> None:
        require_choice(f"{self.prefix}estimand", self.estimand, ESTIMANDS)
        require_choice(f"{self.prefix}scale", self.scale, SCALES)
        require_between(f"{self.prefix}level", self.level, 0, 1)
        if not isinstance(self.variance, Jackknife | Bootstrap):
            require_choice(f"{self.prefix}variance", self.variance, _VARIANCES)
        if not isinstance(self.by, str | None):
            raise OptionError(
                f"by= takes a confounder of the model or a condition, as text, not {self.by!r}."
            )
        _bounds(self.clip)
        if self.measure is not None:
            require_choice(f"{self.prefix}measure", self.measure, MEASURES)
        _times(self.at)
        if self.treated is not None and self.estimand != "att":
            raise OptionError("treated= names the arm of an ATT. Add estimand='att'.")
        _doses(self.dose)
        _limits(self.within)
        if self.shift is not None:
            require_between(f"{self.prefix}shift", self.shift, -np.inf, np.inf)
        if self.shift is not None and self.dose is not None:
            raise OptionError("Give dose= (--doses) or shift= (--shift), and not both.")
        if self.shift is None and self.within is not None:
            raise OptionError("within= (--within) limits a shift. Add shift= (--shift).")

    @classmethod
    def of(cls, options: Mapping[str, object]) -> "EffectOptions":
        """The options that a function was given to pass on, which may have wrong names too."""
        known = [item.name for item in fields(cls) if item.name != "prefix"]
        for name in options:
            if name == "estimator":
                raise OptionError("Unknown option 'estimator'. Did you mean 'estimators'?")
            require_choice("option", name, known)
        return cls(**cast(dict, options))

    @property
    def named_arms(self) -> dict[str, Hashable]:
        """By option, the arms that are named."""
        levels = {"arm": self.arm, "reference": self.reference, "treated": self.treated}
        return {option: level for option, level in levels.items() if level is not None}

    @property
    def resampling(self) -> Resampling | None:
        """The method of resampling, or None for the sandwich."""
        return _VARIANCES[self.variance] if isinstance(self.variance, str) else self.variance

    @property
    def request(self) -> EffectRequest:
        """What must be computed, apart from what depends on the fit's arms."""
        parts = self.estimand, self.by, _bounds(self.clip), _describe(self.resampling)
        request = EffectRequest(*parts, None, self.measure, _times(self.at))
        shift = None if self.shift is None else float(self.shift)
        return request._replace(doses=_doses(self.dose), shift=shift, within=_limits(self.within))


def estimator_list(wanted: Estimators) -> list[AnyEstimator]:
    """One estimator or several, as a list."""
    return list(wanted) if isinstance(wanted, list | tuple) else [cast(AnyEstimator, wanted)]


def estimator_names(
    wanted: Estimators, stored: Collection[str] = (), prefix: str = ""
) -> list[str]:
    """One estimator or several, as a list of names that are known, or are `stored` in a fit."""
    names = list(map(name_estimator, estimator_list(wanted)))
    for name in names:
        require_choice(f"{prefix}estimator", name, dict.fromkeys([*ESTIMATORS, MATCHING, *stored]))
    return names


def _describe(resampling: Resampling | None) -> str:
    if resampling is None:
        return "sandwich"
    if isinstance(resampling, Bootstrap):
        return f"bootstrap ({resampling.replicates} replicates)"
    if resampling.leave_out:
        return f"jackknife (leave {resampling.leave_out} out)"
    return f"jackknife (up to {resampling.groups} groups)"


def _times(at: Times) -> tuple[float, ...] | None:
    if at is None:
        return None
    times = np.asarray(at)
    valid = times.dtype.kind in "fiu" and times.ndim < 2 and times.size == np.unique(times).size
    if not (valid and times.size and np.isfinite(times).all() and (times >= 0).all()):
        raise OptionError(f"at takes a time from 0, or a list of distinct ones, not {at!r}.")
    return tuple(np.atleast_1d(times).astype(float).tolist())


def _doses(dose: Doses) -> tuple[float, ...] | None:
    if dose is None:
        return None
    doses = np.asarray(dose)
    valid = doses.dtype.kind in "fiu" and doses.ndim < 2 and doses.size == np.unique(doses).size
    if not (valid and doses.size and np.isfinite(doses).all()):
        raise OptionError(f"dose (--doses) takes distinct numbers, such as (0, 2), not {dose!r}.")
    if doses.size > _MOST_DOSES:
        raise OptionError(f"Ask for at most {_MOST_DOSES} doses at a time, not {doses.size:,}.")
    return tuple(np.atleast_1d(doses).astype(float).tolist())


def _limits(within: Within) -> Within:
    if within is None:
        return None
    try:
        low, high = (None if limit is None else float(limit) for limit in within)
    except (TypeError, ValueError):
        low = high = np.nan
    is_in_order = (-np.inf if low is None else low) < (np.inf if high is None else high)
    if isinstance(within, str) or not is_in_order:
        raise OptionError(
            "within (--within) takes the least and the greatest dose to shift to, such as (0, 40), "
            f"not {within!r}. None stands for the observed one."
        )
    return low, high


def _bounds(clip: Clip) -> tuple[float, float] | None:
    if clip is None:
        return None
    try:
        low, high = np.array(clip if np.ndim(clip) else [clip, 1 - cast(float, clip)], dtype=float)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise OptionError(
            f"clip must be a number under 0.5, or (low, high) within 0 and 1, not {clip!r}."
        )
    return float(low), float(high)
