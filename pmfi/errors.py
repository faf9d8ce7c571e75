"""The errors and warnings that pmfi raises."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class PmfiError(Exception):
    """Base of every error that pmfi raises on purpose."""


class DataError(PmfiError, ValueError):
    """A table or a file cannot be used as it is."""


class ModelError(PmfiError, ValueError):
    """A model cannot be stated or identified."""


class OptionError(PmfiError, ValueError):
    """An argument has a value that pmfi does not support."""


class PmfiWarning(UserWarning):
    """Base of every warning that pmfi gives: the result may not be trustworthy."""


def warn(message: str) -> None:
    """Give a warning that points at the user's own line."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pmfi."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, PmfiWarning, stacklevel=depth)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of `known` to a name that was not found."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(names, limit=20)}."


def listing(items: Iterable[object], limit: int = 6) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(item) if type(item) is str else str(item) for item in items]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def require_choice(option: str, value: object, known: Iterable[str]) -> None:
    """Raise unless `value` is one of the names that `option` takes."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise OptionError(f"Unknown {option} {value!r}. {suggest(value, names)}")


def require_count(option: str, value: object, least: int = 1) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_between(option: str, value: object, low: float, high: float) -> None:
    """Raise unless `value` is a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise OptionError(f"{option} must be a number between {low} and {high}, not {value!r}.")


def require_flag(option: str, value: object) -> None:
    """Raise unless `value` is Python's or NumPy's True or False."""
    if type(value).__name__ != "bool":
        raise OptionError(f"{option} must be True or False, not {value!r}.")


def require_optional(option: str, value: object, kind: type) -> None:
    """Raise unless `value` is None or one of pmfi's objects of this kind."""
    if value is not None and not isinstance(value, kind):
        raise OptionError(f"{option} must be a pmfi.{kind.__name__}, not {value!r}.")
