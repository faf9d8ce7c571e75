"""Formulas as frozen structures. Parsing evaluates nothing."""

import ast
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pmfi.errors import ModelError
from pmfi.model.syntax.notation import Expansion, Term, column, tokens
from pmfi.model.syntax.pieces import Piece, parse_call, quote_name
from pmfi.model.syntax.random_terms import RandomTerms, separate_random_terms, with_named_means

_SURV = re.compile(r"(?:survival::)?Surv\s*\((.*)\)", re.S)
_STRATA = re.compile(r"strata\(_\d+(, _\d+)*\)")


class Surv(NamedTuple):
    """The time of a response that is a status. Either may be an expression, named by its text.

    `only` holds the event's level in `status == 2`, and `strata` the columns within `strata()`.
    """

    time: str
    only: tuple[Hashable, ...] = ()
    strata: tuple[str, ...] = ()


@dataclass(frozen=True)
class Equation:
    """A regression of one column on terms, and on `offsets`, whose coefficient is one.

    One that `has_dot` lacks the terms of its `.` until it meets a table. `dropped` explains
    whatever was written and adds no term. `means` are the columns whose `group_mean` it reads.
    A response that is no column is the text of its `transform`. `implied` are terms that it spans
    without having them, as a spline spans its column.
    """

    response: str
    terms: tuple[Term, ...]
    intercept: bool
    text: str
    offsets: tuple[Piece, ...] = ()
    has_dot: bool = False
    dropped: tuple[str, ...] = ()
    surv: Surv | None = None
    random: tuple[RandomTerms, ...] = ()
    means: tuple[str, ...] = ()
    transform: Piece | None = None
    implied: tuple[Term, ...] = ()

    @property
    def strata(self) -> tuple[str, ...]:
        """The columns whose levels have baseline hazards of their own."""
        return self.surv.strata if self.surv else ()

    @property
    def pieces(self) -> list[Piece]:
        """The factors of every term, and the offsets."""
        terms = *self.terms, *(term for item in self.random for term in item.terms)
        return [*(piece for term in terms for piece in term), *self.offsets]

    @property
    def columns(self) -> list[str]:
        """The columns on the right-hand side, in order."""
        return list({name: 0 for piece in self.pieces for name in piece.columns})

    def with_free_offsets(self) -> "Equation":
        """The equation with a coefficient for each offset."""
        return replace(self, terms=(*self.terms, *((item,) for item in self.offsets)), offsets=())


def main_effects(response: str, columns: Iterable[str], crossed: str | None = None) -> Equation:
    """`response ~ columns`, or `response ~ crossed * (columns)`."""
    names = list(columns)
    terms: list[Term] = [(Piece.of(name),) for name in names]
    right = " + ".join(map(quote_name, names)) or "1"
    if crossed is not None:
        first = Piece.of(crossed)
        terms = [(first,), *terms, *((first, *term) for term in terms)]
        right = f"{quote_name(crossed)} * ({right})" if names else quote_name(crossed)
    return Equation(response, tuple(terms), True, f"{quote_name(response)} ~ {right}")


def parse(
    formula: str,
    others: Sequence[str] | None = None,
    known: Sequence[str] = (),
    may_transform: bool = False,
) -> Equation:
    """The equation that a formula states. Its `.` is `others`, of a table's `known` columns."""
    found = list(tokens(formula)) if isinstance(formula, str) else []
    tildes = [token for token in found if token.text == "~"]
    if len(tildes) != 1 or found[0] == tildes[0]:
        raise ModelError(f"{formula!r} is not a formula. Write it as 'response ~ a + b'.")
    left = formula[: tildes[0].start].strip()
    response, surv = column(left[1:-1].strip() if left.startswith("(") else left), None
    if match := _SURV.fullmatch(left):
        response, surv = _survival(match[1])
    transform = parse_call(left) if response is None and may_transform else None
    if (response := transform.text if transform else response) is None:
        raise ModelError(
            f"The left side of {formula!r} must be one column. Transform it in the table, or "
            "choose a family such as 'lognormal'."
        )
    source, means = with_named_means(formula[tildes[0].end :])
    source, random = separate_random_terms(source)
    right = Expansion(source if source.strip() else "1", others or (), known)
    has_dot = right.has_dot and others is None
    if not (right.terms or right.intercept or right.offsets or has_dot):
        raise ModelError(f"The formula {formula!r} has no terms. Give it at least an intercept.")
    text = " ".join(formula.split())
    dropped = tuple(f"In {text}, {reason}" for reason in dict.fromkeys(right.dropped))
    equation = Equation(
        response, tuple(right.terms), right.intercept, text, tuple(right.offsets), has_dot, dropped
    )
    equation = replace(equation, random=random, means=means, transform=transform)
    if surv is not None:
        equation = _with_time(equation, surv)
    if response in equation.columns:
        raise ModelError(f"{response!r} is on both sides of {formula!r}. Remove one.")
    return equation


def _survival(arguments: str) -> tuple[str, Surv]:
    """The status and the time that the arguments of `Surv` name."""
    parts = _split(arguments, ",")
    parts.sort(key=lambda part: bool(re.match(r"event\s*=[^=]", part)))
    parts = [re.sub(r"^(time|event)\s*=(?!=)\s*", "", part) for part in parts]
    if len(parts) != 2 or not all(parts):
        raise ModelError(
            f"Cannot read Surv({arguments}). It takes a time and a status, as in Surv(years, died) "
            "or Surv(exit - entry, status == 2). Late entry and interval censoring are not offered."
        )
    time, (status, *levels) = _name(parts[0]), _split(parts[1], "==")
    status = re.sub(r"^(?:as\.)?factor\((.*)\)$", r"\1", status)
    is_joined = any(len(_split(level, sign)) > 1 for level in levels for sign in "|&")
    if (response := column(status)) and len(levels) <= 1 and not is_joined:
        return response, Surv(time, (*map(_constant, levels),))
    return _name(parts[1]), Surv(time)


def _split(text: str, separator: str) -> list[str]:
    """The parts between the separators that are outside any brackets and quotes."""
    parts, start = [], 0
    for token in (token for token in tokens(text) if token.text == separator):
        parts.append(text[start : token.start].strip())
        start = token.end
    return [*parts, text[start:].strip()]


def _name(source: str) -> str:
    """A column's name, or else the text of an expression that can be read."""
    if (name := column(source)) is not None:
        return name
    parse_call(source)
    return " ".join(source.split())


def _constant(text: str) -> Hashable:
    """A level as R or Python writes it. A bare word is itself."""
    if text in ("TRUE", "FALSE"):
        return text == "TRUE"
    try:
        return ast.literal_eval(re.sub(r"^(\d+)L$", r"\1", text))
    except (SyntaxError, ValueError):
        return text


def _with_time(equation: Equation, surv: Surv) -> Equation:
    """The equation of a status. Its baseline is an intercept, or one for each stratum."""
    if surv.time in (equation.response, *equation.columns):
        raise ModelError(f"The time {surv.time!r} is twice in {equation.text}. Remove one.")
    terms, strata = [], list[str]()
    for term in equation.terms:
        pieces = list[Piece]()
        for piece in term:
            is_strata = _STRATA.fullmatch(piece.code or "")
            pieces += map(Piece.of, piece.columns) if is_strata else [piece]
            strata += piece.columns if is_strata else ()
        terms.append(tuple(dict.fromkeys(pieces)))
    surv = surv._replace(strata=(*dict.fromkeys(strata),))
    return replace(equation, terms=(*dict.fromkeys(terms),), intercept=True, surv=surv)


def add_time(equation: Equation, time: str) -> Equation:
    """A default equation, with its response as the status at this time."""
    left = f"Surv({quote_name(time)}, {quote_name(equation.response)})"
    text = left + equation.text.removeprefix(quote_name(equation.response))
    return _with_time(replace(equation, text=text), Surv(time))
