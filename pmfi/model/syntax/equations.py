"""Formulas as frozen structures. Parsing evaluates nothing."""

import ast
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pmfi.errors import ModelError
from pmfi.model.syntax.notation import Expansion, Term, column, tokens
from pmfi.model.syntax.pieces import QUOTED, Piece, quote_name
from pmfi.model.syntax.random_terms import RandomTerms, separate_random_terms, with_named_means

_SURV = re.compile(r"(?:survival::)?Surv\s*\((.*)\)", re.S)
_ARGUMENT = re.compile(rf"(?:{QUOTED}|[^,])+")


class Surv(NamedTuple):
    """The time of a response that is a status. `only` holds the event's level in `status == 2`."""

    time: str
    only: tuple[Hashable, ...] = ()
    strata: str | None = None


@dataclass(frozen=True)
class Equation:
    """A regression of one column on terms, and on `offsets`, whose coefficient is one.

    One that `has_dot` lacks the terms of its `.` until it meets a table. `dropped` explains
    whatever was written and adds no term. `means` are the columns whose `group_mean` it reads.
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


def parse(formula: str, others: Sequence[str] | None = None, known: Sequence[str] = ()) -> Equation:
    """The equation that a formula states. Its `.` is `others`, of a table's `known` columns."""
    found = list(tokens(formula)) if isinstance(formula, str) else []
    tildes = [token for token in found if token.text == "~"]
    if len(tildes) != 1 or found[0] == tildes[0]:
        raise ModelError(f"{formula!r} is not a formula. Write it as 'response ~ a + b'.")
    left = formula[: tildes[0].start].strip()
    response, surv = column(left[1:-1].strip() if left.startswith("(") else left), None
    if match := _SURV.fullmatch(left):
        response, surv = _survival(match[1])
    if response is None:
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
    equation = replace(equation, random=random, means=means)
    if surv is not None:
        equation = _with_time(equation, surv)
    if response in equation.columns:
        raise ModelError(f"{response!r} is on both sides of {formula!r}. Remove one.")
    return equation


def _survival(arguments: str) -> tuple[str, Surv]:
    """The status and the time that the arguments of `Surv` name."""
    parts = [part.strip() for part in _ARGUMENT.findall(arguments)]
    parts.sort(key=lambda part: bool(re.match(r"event\s*=[^=]", part)))
    parts = [re.sub(r"^(time|event)\s*=(?!=)\s*", "", part) for part in parts]
    if len(parts) == 2:
        status, test, level = (part.strip() for part in parts[1].partition("=="))
        status = re.sub(r"^(?:as\.)?factor\((.*)\)$", r"\1", status)
        if (time := column(parts[0])) and (response := column(status)):
            return response, Surv(time, (_constant(level),) if test else ())
    raise ModelError(
        f"Cannot read Surv({arguments}). It takes a column of times and one of statuses, as in "
        "Surv(years, died) or Surv(years, status == 2). Compute other columns in the table. Late "
        "entry and interval censoring are not offered."
    )


def _constant(text: str) -> Hashable:
    """A level as R or Python writes it. A bare word is itself."""
    if text in ("TRUE", "FALSE"):
        return text == "TRUE"
    try:
        return ast.literal_eval(re.sub(r"^(\d+)L$", r"\1", text))
    except (SyntaxError, ValueError):
        return text


def _with_time(equation: Equation, surv: Surv) -> Equation:
    """The equation of a status. Its baseline is an intercept, or with `strata(A)` one by arm."""
    if surv.time in (equation.response, *equation.columns):
        raise ModelError(f"The time {surv.time!r} is twice in {equation.text}. Remove one.")
    terms = []
    for term in equation.terms:
        for piece in (piece for piece in term if piece.code == "strata(_0)"):
            surv = surv._replace(strata=piece.columns[0])
        terms.append(tuple(Piece.of(x.columns[0]) if x.code == "strata(_0)" else x for x in term))
    return replace(equation, terms=(*dict.fromkeys(terms),), intercept=True, surv=surv)


def add_time(equation: Equation, time: str) -> Equation:
    """A default equation, with its response as the status at this time."""
    left = f"Surv({quote_name(time)}, {quote_name(equation.response)})"
    text = left + equation.text.removeprefix(quote_name(equation.response))
    return _with_time(replace(equation, text=text), Surv(time))
