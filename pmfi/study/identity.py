"""What makes a study the same study: what its user specified, written out as text."""

import platform
import re
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from types import FunctionType
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmfi.effects.resampling import Bootstrap, Jackknife
from pmfi.errors import listing
from pmfi.model.specification import Model
from pmfi.study import code_parts
from pmfi.study.arguments import (
    GraphArguments,
    chosen_options,
    in_pmfi,
    is_options,
    model_arguments,
    stored_name,
)
from pmfi.study.fingerprint import fingerprint
from pmfi.study.replicate import CheckedStudy

# For each part of a study, such as its methods, the text of each entry by its label.
Identity = dict[str, dict[str, str]]

# The digest of a function, a graph or a table can change with the version of any of these.
_LIBRARIES = ("numpy", "pandas", "pymc", "pytensor", "scipy")
_DIGEST_DIGITS = 20  # 80 bits rule out a chance match, and fit in a message.
_DIGEST = re.compile(rf"<\w+ [0-9a-f]{{{_DIGEST_DIGITS}}}>")


class Comparison(NamedTuple):
    """The parts in which two studies differ, with how, and the parts that digests cannot settle."""

    different: dict[str, str]
    undecided: list[str]


def identify(study: CheckedStudy, samples: list[str]) -> Identity:
    """All that decides a study's results. `samples` has a digest of each cell's first sample."""
    parts: dict[str, Mapping[str, object]] = {
        "seed": {"seed": study.seed},
        "generator": {"generate": study.generate},
        "settings": study.settings,
        "models": study.models,
        "methods": study.methods,
        "estimators": study.estimators,
        "options": dict(sorted({**study.chosen_options, "truth": study.truth}.items())),
    }
    identity = {
        part: {label: _text(value) for label, value in entries.items()}
        for part, entries in parts.items()
    }
    return identity | {"samples": {str(cell): digest for cell, digest in enumerate(samples)}}


def library_versions() -> dict[str, str]:
    """The versions under which digests are taken now."""
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def sample_digest(frame: pd.DataFrame, truth: float | list[float]) -> str:
    """A digest of a sample and its true value."""
    # Single precision forgives the last digits, in which processors differ.
    rounded = frame.astype(dict.fromkeys(frame.select_dtypes("float").columns, np.float32))
    rows = pd.util.hash_pandas_object(rounded).to_numpy()
    return fingerprint([rows, [f"{x:.6g}" for x in np.ravel(truth)]])


def compare(stored: Identity, current: Identity, same_libraries: bool) -> Comparison:
    """Compare two studies. Under other libraries, a changed digest proves no difference."""
    comparison = Comparison({}, [])
    for part, now in current.items():
        then = stored.get(part, {})
        if list(then.items()) == list(now.items()):
            continue
        if not same_libraries and _without_digests(then) == _without_digests(now):
            comparison.undecided.append(part)
        else:
            comparison.different[part] = _difference(part, then, now)
    return comparison


def _without_digests(entries: dict[str, str]) -> list[tuple[str, str]]:
    return [(label, _DIGEST.sub("", text)) for label, text in entries.items()]


def _difference(part: str, then: dict[str, str], now: dict[str, str]) -> str:
    """A sentence on the first difference in one part."""
    if part == "samples":
        return ""
    if part != "options" and list(then) != list(now):
        return f"It has the {part} {listing(then) or 'none'}, not {listing(now) or 'none'}."
    label = next(label for label in (*then, *now) if then.get(label) != now.get(label))
    before, after = (entries.get(label, "the default") for entries in (then, now))
    name = label if part in ("seed", "generator", "options") else f"{part}[{label!r}]"
    if _DIGEST.sub("", before) == _DIGEST.sub("", after):
        return f"The code of {name}, or a value that it holds, has changed."
    return f"It has {before} for {name}, not {after}."


def _text(value: object) -> str:
    """A value much as the user wrote it, with a digest in place of code or an array."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        items = ", ".join(map(_text, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    if type(value) is partial:
        return _call("partial", value.keywords, value.func, *value.args)
    if isinstance(value, Model):
        return _model_text(value)
    if is_options(value) and in_pmfi(type(value).__module__):
        options = chosen_options(value)
        if isinstance(value, Jackknife | Bootstrap):
            options.pop("workers", None)  # It changes no result.
        return _call(type(value).__name__, options)
    if (
        isinstance(value, FunctionType)
        and in_pmfi(code_parts.home(value))
        and not value.__closure__
    ):
        return stored_name(value)
    return _digest("function" if callable(value) else "value", value)


def _model_text(model: Model) -> str:
    stated = model_arguments(model)
    if isinstance(stated, GraphArguments):
        graph = _digest("graph", code_parts.model_parts(stated.graph))
        return f"{graph} as {_call('Model', stated.options, stated.treatment, stated.outcome)}"
    formulas = [item.text for item in (stated.treatment, stated.outcome, *stated.incomplete)]
    families = {
        column: _call(name, dict(fixed)) for column, (name, fixed) in stated.families.items()
    }
    by_name = {"families": sorted(families.items()), "priors": sorted(stated.priors.items())}
    return _call("Model", {k: v for k, v in by_name.items() if v} | stated.options, *formulas)


def _call(name: str, keywords: Mapping[str, object], *arguments: object) -> str:
    named = [f"{key}={_text(keywords[key])}" for key in sorted(keywords)]
    return f"{name}({', '.join([*map(_text, arguments), *named])})"


def _digest(kind: str, value: object) -> str:
    return f"<{kind} {fingerprint(value)[:_DIGEST_DIGITS]}>"
