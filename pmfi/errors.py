"""The errors and warnings that pmfi raises."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class PmfiError(Exception):
    """Base of every error that pmfi raises on purpose.

    Example:
        >>> import pmfi
        >>> try:
        ...     pmfi.MI(imputations=1)
        ... except pmfi.PmfiError as error:
        ...     print(error)
        imputations must be a whole number of at least 2, not 1.
    """


class DataError(PmfiError, ValueError):
    """A table or a file cannot be used as it is.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x_1"])
        >>> pmfi.fit(model, pmfi.datasets.simulate(100, seed=1))
        Traceback (most recent call last):
        pmfi.errors.DataError: The table has no column 'x_1'. Did you mean 'x1'?
    """


class ModelError(PmfiError, ValueError):
    """A model cannot be stated or identified.

    Example:
        >>> import pmfi
        >>> pmfi.Model.from_columns("A", "Y", ["income"], families={"income": "gama"})
        Traceback (most recent call last):
        pmfi.errors.ModelError: Unknown family 'gama'. Did you mean 'gamma'?
    """


class OptionError(PmfiError, ValueError):
    """An argument has a value that pmfi does not support.

    Example:
        >>> import pmfi
        >>> pmfi.MI(sampler="laplce")
        Traceback (most recent call last):
        pmfi.errors.OptionError: Unknown sampler 'laplce'. Did you mean 'laplace'?
    """


class PmfiWarning(UserWarning):
    """Base of every warning that pmfi gives: the result may not be trustworthy.

    A fit keeps their texts in `Fit.warnings`. The example makes them errors instead.

    Example:
        >>> import warnings
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> with warnings.catch_warnings(action="error", category=pmfi.PmfiWarning):
        ...     pmfi.fit(model, data, pmfi.FI(max_iterations=1), seed=1)
        Traceback (most recent call last):
        pmfi.errors.PmfiWarning: The fit did not converge: ...
    """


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


def join_words(items: Iterable[str], conjunction: str = "and") -> str:
    """Every item, as a sentence lists them."""
    *first, last = items
    return f"{', '.join(first)} {conjunction} {last}" if first else last
