"""Terms such as `(1 + x | clinic)`: how they are written, and what they add to a graph."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmfi.errors import ModelError
from pmfi.model.syntax.notation import Expansion, Term, column, tokens
from pmfi.model.syntax.pieces import QUOTED, quote_name

_MEAN = re.compile(rf"\bgroup_mean\(\s*({QUOTED}|[\w.]+)\s*\)")
_NO_SCALE = 1e-300  # Keeps a root's derivative finite where a scale is zero.


class RandomTerms(NamedTuple):
    """Coefficients that differ by `group`, and are correlated with one another."""

    group: str
    terms: tuple[Term, ...]
    intercept: bool


def separate_random_terms(right: str) -> tuple[str, tuple[RandomTerms, ...]]:
    """A formula's right side without its random terms, and those."""
    found, kept, start, words = list[RandomTerms](), "", 0, list(tokens(right))
    for k, word in enumerate(words):
        bars = [x for x in tokens(word.text[1:-1]) if x.text == "|"] if word.text[0] == "(" else []
        beside = [x.text for x in (*words[max(k - 1, 0) : k], *words[k + 1 : k + 2])]
        if not bars or (k > 0 and beside[0] != "+") or not {*beside} <= {"+", "-"}:
            continue
        left, named = word.text[1 : bars[0].start + 1], word.text[bars[-1].end + 1 : -1].strip()
        if not (group := column(named) or ":".join(map(quote_name, split_nested(named)))):
            raise ModelError(
                f"In {word.text}, the groups must be one column, or a combination such as "
                "site:ward. For effects at two levels, keep one, or write the model in PyMC and "
                "use method='mi'."
            )
        stated = Expansion(left)
        if stated.offsets or stated.has_dot or not (stated.terms or stated.intercept):
            raise ModelError(f"Cannot read {word.text}. Write it as (1 | g) or (1 + x | g).")
        if len(bars) == 1:
            found.append(RandomTerms(group, (*stated.terms,), stated.intercept))
        else:
            if stated.intercept:
                found.append(RandomTerms(group, (), True))
            found += [RandomTerms(group, (term,), False) for term in stated.terms]
        kept, start = kept + right[start : words[k - 1].start if k else 0], word.end
    return kept + right[start:], tuple(dict.fromkeys(found))


def split_nested(groups: str) -> list[str]:
    """The columns of groups such as `site:ward`, or none if they are not written so."""
    name = r"`[^`]+`|[\w.]+"
    if not re.fullmatch(rf"(?:{name})(?:\s*:\s*(?:{name}))+", groups):
        return []
    return [word.strip("`") for word in re.findall(name, groups)]


def mean_name(name: str) -> str:
    """The name of the column that holds another's mean in each group."""
    return f"group_mean({name})"


def with_named_means(right: str) -> tuple[str, tuple[str, ...]]:
    """A right side in which each `group_mean(x)` is a column, and the columns that it averages."""
    names = tuple(dict.fromkeys(name.strip("`") for name in _MEAN.findall(right)))
    return _MEAN.sub(lambda match: quote_name(mean_name(match[1].strip("`"))), right), names


def root_places(size: int) -> list[tuple[int, int]]:
    """The places in a covariance's triangular root: the diagonal, and then those below it."""
    return [(k, k) for k in range(size)] + [(k, j) for j, k in combinations(range(size), 2)]


def summaries(
    root: Sequence[Sequence[TensorVariable]], labels: Sequence[str], group: str
) -> dict[str, TensorVariable]:
    """The standard deviations and correlations of effects with this root of their covariance."""
    scales = [pt.sqrt(sum(x * x for x in line) + _NO_SCALE) for line in root]
    found = {f"sd({label} | {group})": x for label, x in zip(labels, scales, strict=True)}
    for j, k in combinations(range(len(root)), 2):
        covariance = sum(a * b for a, b in zip(root[j], root[k], strict=True))
        found[f"cor({labels[j]}, {labels[k]} | {group})"] = covariance / scales[j] / scales[k]
    return found
