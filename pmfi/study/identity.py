"""What makes a study the same study: what its user stated, written out as text.

Code and large values stand as `<function>`, `<graph>` and `<value>`. Only their results can show
whether they have changed.
"""

import re
from collections.abc import Mapping
from functools import partial
from types import FunctionType
from typing import NamedTuple

import numpy as np

from pmfi.effects.resampling import Bootstrap, Jackknife
from pmfi.errors import listing
from pmfi.model.pymc.statement import Graph
from pmfi.model.specification import Model, statement_of
from pmfi.study.arguments import chosen_options, in_pmfi, is_options, model_options, stored_name
from pmfi.study.replicate import CheckedStudy

# For each part of a study, such as its methods, the text of each entry by its label.
Identity = dict[str, dict[str, str]]

_UNSTATED = re.compile(r"<(function|graph|value)>")
# pmfi 0.2.0 added a digest to each of those, and also took a dictionary or a bound for a value.
_WITH_DIGEST = re.compile(r"<(\w+) [0-9a-f]{20}>")


class Differences(NamedTuple):
    """How two studies differ in the parts that are `stated`, and which parts are `unknown`."""

    stated: dict[str, str]
    unknown: list[str]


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


def compare(stored: Identity, current: Identity) -> Differences:
    """Compare two studies, part by part."""
    differences = Differences({}, [])
    for part, now in current.items():
        then = stored.get(part, {})
        changed = [x for x in (*then, *now) if not _agree(then.get(x, ""), now.get(x, ""))]
        if part != "options" and list(then) != list(now):
            differences.stated[part] = (
                f"It has the {part} {listing(then) or 'none'}, not {listing(now) or 'none'}."
            )
        elif changed:
            differences.stated[part] = _describe_change(part, changed[0], then, now)
        elif any(_UNSTATED.search(text) or text != then[label] for label, text in now.items()):
            differences.unknown.append(part)
    return differences


def _agree(stored: str, current: str) -> bool:
    """Whether two texts are the same, as far as the stored one says."""
    if stored == current:
        return True
    pattern = re.escape(_WITH_DIGEST.sub(r"<\1>", stored)).replace("<value>", ".+")
    return bool(re.fullmatch(pattern, current))


def _describe_change(part: str, label: str, then: dict[str, str], now: dict[str, str]) -> str:
    if part == "samples":
        return "The generator draws another first sample."
    name = label if part in ("seed", "generator", "options") else f"{part}[{label!r}]"
    before, after = then.get(label, "the default"), now.get(label, "the default")
    return f"It has {before} for {name}, not {after}."


def _text(value: object) -> str:
    """A value much as the user wrote it, unless it is code, a table or the like."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, list | tuple):
        items = ", ".join(map(_text, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    if type(value) is dict:
        return f"dict({_text(list(value.items()))})"
    if type(value) is partial:
        return _call("partial", value.keywords, value.func, *value.args)
    if isinstance(value, Model):
        return _model_text(value)
    if is_options(value):
        options = chosen_options(value)
        if isinstance(value, Jackknife | Bootstrap):
            options.pop("workers", None)  # It changes no result.
        return _call(type(value).__name__, options)
    if hasattr(value, "get_params"):
        return _call(type(value).__name__, value.get_params(deep=False))  # It is scikit-learn's.
    if isinstance(value, FunctionType) and in_pmfi(value.__module__) and not value.__closure__:
        return stored_name(value)
    return "<function>" if callable(value) else "<value>"


def _model_text(model: Model) -> str:
    stated = statement_of(model)
    options = model_options(stated)
    if isinstance(stated, Graph):
        return f"<graph> as {_call('Model', options, stated.treatment, stated.outcome)}"
    families = {column: _call(x.name, dict(x.options)) for column, x in stated.families.items()}
    for name, given in (("families", families), ("priors", stated.priors)):
        if given:
            options[name] = sorted(given.items())
    return _call("Model", options, *(equation.text for equation in stated.equations))


def _call(name: str, keywords: Mapping[str, object], *arguments: object) -> str:
    named = [f"{key}={_text(keywords[key])}" for key in sorted(keywords)]
    return f"{name}({', '.join([*map(_text, arguments), *named])})"
