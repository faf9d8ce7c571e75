"""The public arguments that would make one of pmfi's objects again.

A checkpoint knows pmfi's objects by these alone, so the classes behind them are free to change.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any, TypeVar

from pmfi.methods.options import FI, states_tolerance
from pmfi.model.formula.statement import Formulas
from pmfi.model.pymc.statement import Graph
from pmfi.model.specification import Model

Function = TypeVar("Function", bound=Callable[..., object])

# Checkpoints of 0.1.0 and 0.2.0 do not tell these, their defaults, from stating nothing.
RELEASED_DEFAULTS = {"integration_tolerance": 0.02, "points": 50_000_000}


def model_options(stated: Formulas | Graph) -> dict[str, object]:
    """A model's keywords that are not at their defaults, apart from families and priors."""
    options: dict[str, object] = {"treated": stated.treated, "event": stated.event}
    options |= {"reference": stated.reference, "dose": stated.dose or None}
    if isinstance(stated, Graph):
        options["outcome_mean"] = stated.outcome_mean
    else:
        options |= {"flexible": stated.flexible or None, "censored": stated.censored}
        options["skipped"] = sorted((x, rule.text) for x, rule in stated.skipped.items()) or None
    options["bounds"] = sorted(stated.bounds.items()) or None
    return {name: value for name, value in options.items() if value is not None}


def is_options(value: object) -> bool:
    """Whether this is an `FI`, a `Design` or the like."""
    is_ours = in_pmfi(type(value).__module__)
    return is_ours and is_dataclass(value) and not isinstance(value, Model)


def chosen_options(value: Any) -> dict[str, object]:
    """A dataclass's attributes, less those at pmfi's defaults, so that a new option adds none."""
    chosen = {
        item.name: getattr(value, item.name)
        for item in fields(value)
        if not _is_default(getattr(value, item.name), item.default)
    }
    if isinstance(value, FI) and states_tolerance(value):
        # Stating the default's own number is a choice.
        chosen["integration_tolerance"] = value.integration_tolerance
    return {
        name: given
        for name, given in chosen.items()
        if not (name in RELEASED_DEFAULTS and _is_default(given, RELEASED_DEFAULTS[name]))
    }


def _is_default(given: object, default: object) -> bool:
    comparable = isinstance(given, Real | str | tuple) or type(given).__name__ == "bool"
    return given is default or (comparable and bool(given == default))


def in_pmfi(module: str | None) -> bool:
    """Whether a module is part of pmfi."""
    return str(module).partition(".")[0] == "pmfi"


def stored_as(name: str) -> Callable[[Function], Function]:
    """Fix the name by which checkpoints know a private function that users' studies hold."""

    def mark(function: Function) -> Function:
        vars(function)["_stored_as"] = name
        return function

    return mark


def stored_name(item: Callable[..., object]) -> str:
    """The name of a function or class of pmfi's, without its module, which may move."""
    return f"pmfi.{vars(item).get('_stored_as', item.__qualname__)}"
