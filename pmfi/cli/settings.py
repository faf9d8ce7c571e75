"""The flags as the library's arguments, checked before any fit begins."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import pmfi
from pmfi.cli.flags import EffectFlags, LabelFlags, MethodFlags
from pmfi.cli.lists import assignment, by_column, split
from pmfi.cli.matching import with_matching_options
from pmfi.effects.options import AnyEstimator, EffectOptions, estimator_names
from pmfi.errors import OptionError, require_choice, require_count
from pmfi.methods.options import Method
from pmfi.offered.analyses import describe_fit, describe_question
from pmfi.offered.features import Feature
from pmfi.offered.refusals import require_offered
from pmfi.results.display import METHODS

_OPTIONS = {
    "fi": ("draws", "priors", "max_iterations", "integration_tolerance"),
    "robust": ("priors", "max_iterations", "integration_tolerance"),
    "mi": ("imputations", "sampler", "draws", "robust"),
}


def methods(names: list[str], flags: MethodFlags) -> "list[str | pmfi.FI | pmfi.MI]":
    """Each method with its options. An option that none of them takes is an error."""
    for name in names:
        require_choice("--method", name, METHODS)
    if flags.robust and "mi" not in names:
        raise OptionError("--robust is an option of mi. For robust FI, write --method robust.")
    given = {key: x for key, x in vars(flags).items() if x is not None and x is not False}
    for option in given:
        takers = [name for name, options in _OPTIONS.items() if option in options]
        chosen, flag = [name for name in takers if name in names], option.replace("_", "-")
        if takers and not chosen:
            raise OptionError(
                f"--{flag} is an option of {' and '.join(takers)}. Leave it out, or choose the "
                f"method {takers[0]}."
            )
        if {"fi", "mi"} <= {*chosen}:
            raise OptionError(
                f"--{flag} means different things for fi and mi. Leave it out, or one of them."
            )
    if flags.sampler == "laplace" and flags.draws is not None:
        raise OptionError("--sampler laplace has no chains, so leave out --draws.")
    kinds: dict[str, Callable[..., pmfi.FI | pmfi.MI]] = {
        "fi": pmfi.FI,
        "robust": partial(pmfi.FI, robust=True),
        "mi": pmfi.MI,
    }
    return [
        kinds[name](**{key: given[key] for key in _OPTIONS[name] if key in given})
        if name in kinds
        else name
        for name in names
    ]


def learners(flags: MethodFlags) -> "pmfi.Learners | None":
    """The default learners, if they are asked for."""
    given = {name: x for name in ("folds", "repeats") if (x := getattr(flags, name)) is not None}
    if given and not flags.learners:
        raise OptionError(f"--{min(given)} is an option of --learners. Add that, or leave it out.")
    for name, count in given.items():
        require_count(f"--{name}", count, 2 if name == "folds" else 1)
    return pmfi.Learners(**given) if flags.learners else None


def labels(flags: LabelFlags, columns: Collection[str]) -> dict[str, Any]:
    """The arguments `labels` and `units`, for a table with these columns."""
    found = {}
    for flag, texts in (("label", flags.label), ("unit", flags.unit)):
        pairs = by_column(f"--{flag}", (assignment(text, columns) for text in texts or ()))
        if blank := [column for column, text in pairs.items() if not text]:
            raise OptionError(f"Write --{flag} as COLUMN=TEXT. It has no text for {blank[0]!r}.")
        found[f"{flag}s"] = {column: str(text) for column, text in pairs.items()}
    return found


def limits(flags: MethodFlags) -> "pmfi.Limits":
    """The size limits."""
    names = "points", "levels", "parameters", "gigabytes"
    given = {name: getattr(flags, f"limit_{name}") for name in names}
    return pmfi.Limits(**{name: value for name, value in given.items() if value is not None})


def estimators(flags: EffectFlags) -> list[AnyEstimator]:
    """The estimators asked for. None means all that the model allows."""
    names = estimator_names(split("--estimator", flags.estimator), prefix="--")
    chosen = with_matching_options(names, flags)
    require_offered(describe_question(EffectOptions.of(effect(flags)), chosen))
    return chosen


def effect(flags: EffectFlags) -> dict[str, Any]:
    """The keyword arguments of `Fit.effect`."""
    names = "estimand", "scale", "level", "by", "measure", "arm"
    plain = {name: getattr(flags, name) for name in names}
    EffectOptions(**plain, variance=flags.variance, prefix="--")
    plain |= {"reference": flags.against, "treated": flags.among, "at": _times(flags.at)}
    doses = None if flags.doses is None else tuple(numbers("--doses", flags.doses))
    plain |= {"dose": doses, "shift": flags.shift, "within": _within(flags.within)}
    clip = None if flags.clip is None else _clip(flags.clip)
    return {**plain, "clip": clip, "variance": _variance(flags)}


def numbers(flag: str, text: str) -> list[float]:
    """The numbers of a list."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise OptionError(f"{flag} takes numbers such as 5 or 1,2.5,5, not {text!r}.") from None


def _times(text: str | None) -> float | list[float] | None:
    times = [] if text is None else numbers("--at", text)
    return times if len(times) > 1 else next(iter(times), None)


def _within(text: str | None) -> tuple[float | None, ...] | None:
    if text is None:
        return None
    return tuple(numbers("--within", x)[0] if x.strip() else None for x in text.split(","))


def _variance(flags: EffectFlags) -> "str | pmfi.Jackknife | pmfi.Bootstrap":
    if flags.replicates is None and flags.scheduler is None:
        return flags.variance
    if flags.variance == "sandwich":
        flag = "--scheduler" if flags.replicates is None else "--replicates"
        raise OptionError(f"{flag} needs --variance jackknife or bootstrap. Add one of them.")
    kind = pmfi.Jackknife if flags.variance == "jackknife" else pmfi.Bootstrap
    if flags.replicates is None:
        return kind(scheduler=flags.scheduler)
    require_count("--replicates", flags.replicates, 2)
    return kind(flags.replicates, scheduler=flags.scheduler)


def _clip(text: str) -> float | tuple[float, float]:
    try:
        bounds = [float(part) for part in text.split(",")]
    except ValueError:
        bounds = []
    if len(bounds) == 1 and 0 < bounds[0] < 0.5:
        return bounds[0]
    # "0,01" is a decimal comma, not the bounds 0 and 1.
    if len(bounds) == 2 and 0 <= bounds[0] < bounds[1] <= 1 and bounds != [0, 1]:
        return bounds[0], bounds[1]
    raise OptionError(
        f"--clip takes a number under 0.5, such as 0.01, or bounds such as 0.01,0.95, not {text!r}."
    )


def describe(
    model: "pmfi.Model", method: Method, options: dict[str, Any], flags: EffectFlags
) -> Feature:
    """The features of an analysis, before it is fitted with these `options`."""
    question = describe_question(EffectOptions.of(effect(flags)), estimators(flags))
    return describe_fit(model, method, options["design"], None, options["learners"]) | question
