"""A formula's time to an event: what it may state, its coding, and rows where it is blank.

Such a row tells nothing about the hazards. It still counts in the population, and the rows with a
follow-up stand in for it, each with one over its chance of having one.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pmfi.arrays import Array
from pmfi.data.coding import Column
from pmfi.data.follow_up import UNKNOWN
from pmfi.errors import ModelError, listing
from pmfi.model.formula.computed import find_expression, list_endings
from pmfi.model.formula.families import HAZARDS, FamilyChoice
from pmfi.model.syntax.equations import Equation, Surv
from pmfi.model.syntax.notation import Term
from pmfi.model.syntax.pieces import Piece, quote_name
from pmfi.model.terms.hazards import Hazards

# Of the rate at which other rows have a column. Where it was lost with the follow-up, its
# coefficient would rest on nothing but the shape of its distribution.
_LEAST_SEEN = 0.1


def require_sound_follow_up(
    equations: Sequence[Equation],
    families: Mapping[str, FamilyChoice],
    event: Hashable,
    censored: object,
) -> None:
    """Raise unless any time to an event is the outcome's, whose equation is the second."""
    treatment, outcome, *incomplete = equations
    surv = outcome.surv
    for name, choice in families.items():
        if (choice.name in HAZARDS) != (surv is not None and name in (outcome.response, surv.time)):
            raise ModelError(
                f"The family {choice.name} does not suit {name!r}. A time to an event, and "
                f"nothing else, takes one of {listing(HAZARDS)}. State it with time= or Surv()."
            )
    if surv is None and censored is not None:
        raise ModelError("censored= is for a time to an event. State it with time= or Surv().")
    if any(item.surv for item in (treatment, *incomplete)):
        raise ModelError("Only the outcome can be a time to an event. Remove the other Surv().")
    if surv is None:
        return
    if surv.time == treatment.response:
        raise ModelError(f"{surv.time!r} is both the treatment and the time. Give it one role.")
    if surv.only and (event, censored) != (None, None):
        raise ModelError("The Surv() names its event, so leave out event= and censored=.")


def choose_hazards(
    surv: Surv, stated: FamilyChoice | None, treatment: str
) -> tuple[FamilyChoice, Hazards]:
    """The family of a status, and what the graph needs to know of it."""
    choice = stated or FamilyChoice("cox")
    weibull, by_arm = HAZARDS[choice.name]
    if treatment in surv.strata and not by_arm:
        choice, by_arm = FamilyChoice(f"stratified_{choice.name}"), True
    strata = tuple(name for name in surv.strata if name != treatment)
    return choice, Hazards(surv.time, treatment if by_arm else None, strata, weibull)


def require_no_endings(
    equations: Sequence[Equation], names: Sequence[str], known: Collection[Hashable]
) -> None:
    """Raise if a term reads a column from which a time or a status gets how follow-up ended."""
    predictors = {name for equation in equations for name in equation.columns}
    for piece in filter(None, (find_expression(name, known) for name in names)):
        if both := predictors.intersection(list_endings(piece)):
            raise ModelError(
                f"{listing(sorted(both))} is part of the outcome, through {piece.text}. Remove it "
                "from the terms."
            )


def require_complete_strata(name: str, missing: Array) -> None:
    """Raise if a column within `strata()` is `missing` in any row."""
    if missing.any():
        raise ModelError(
            f"strata() takes a complete column, and {name!r} has missing values. Write it as an "
            "ordinary term."
        )


def with_intercepts_by_stratum(equation: Equation, hazards: Hazards) -> Equation:
    """The equation with a term for each combination of the columns that split the baselines."""
    pieces = [Piece.of(name) for name in (hazards.arms, *hazards.strata) if name is not None]
    crossed = [x for size in range(len(pieces)) for x in combinations(pieces, size + 1)]
    there = {frozenset(term) for term in equation.terms}
    terms = *equation.terms, *(term for term in crossed if frozenset(term) not in there)
    return replace(equation, terms=(*sorted(terms, key=len),))


def indicator_name(status: str) -> str:
    """The name of the column that is 1 in the rows with both a time and a status."""
    return f"followed({status})"


def without_blanks(time: Column, status: Column) -> dict[str, Column]:
    """The two columns as the graph reads them, and the indicator."""
    blank, name = time.missing | status.missing, indicator_name(status.name)
    return {
        time.name: replace(time, values=np.where(blank, 0.0, time.values)),
        status.name: replace(status, values=np.where(blank, UNKNOWN, status.values)),
        name: Column(name, 1.0 - blank, (0, 1)),
    }


def indicator_equation(
    treatment: Equation, outcome: Equation, columns: Mapping[str, Column], blank: Array
) -> Equation:
    """The logistic model of the indicator: in each arm, the terms of the other two models."""
    arm = treatment.response

    def is_seen(name: str) -> bool:
        seen = ~columns[name].unknown
        return bool(seen[blank].mean() >= _LEAST_SEEN * seen[~blank].mean())

    kept: dict[frozenset[Piece], Term] = {}
    for term in (*treatment.terms, *outcome.terms):
        rest = tuple(piece for piece in term if arm not in piece.columns)
        if rest and all(is_seen(name) for piece in rest for name in piece.columns):
            kept.setdefault(frozenset(rest), rest)
    first, name = Piece.of(arm), indicator_name(outcome.response)
    terms = (first,), *kept.values(), *((first, *term) for term in kept.values())
    written = " + ".join(":".join(piece.spelling for piece in term) for term in kept.values())
    right = f"{quote_name(arm)} * ({written})" if kept else quote_name(arm)
    return Equation(name, terms, True, f"{name} ~ {right}")


def left_out_notes(treatment: Equation, indicator: Equation, outcome: Equation) -> list[str]:
    """A note of any confounders that the indicator's model lacks."""
    terms = *treatment.terms, *outcome.terms
    names = {name: 0 for term in terms for piece in term for name in piece.columns}
    if not (left_out := [name for name in names if name not in indicator.columns]):
        return []
    return [
        f"The rows with no follow-up hardly ever have {listing(left_out)}, so having one is taken "
        "not to depend on that. If it does, ipw and hajek are biased."
    ]
