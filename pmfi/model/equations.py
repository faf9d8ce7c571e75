"""Formulas as frozen structures. Parsing evaluates nothing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from pmfi.errors import ModelError
from pmfi.model.notation import Expansion, Term, column, tokens
from pmfi.model.pieces import Piece, quoted


@dataclass(frozen=True)
class Equation:
    """A regression of one column on terms, and on `offsets`, whose coefficient is one.

    One that `has_dot` lacks the terms of its `.` until it meets a table. `dropped` explains
    whatever was written and adds no term.
    """

    response: str
    terms: tuple[Term, ...]
    intercept: bool
    text: str
    offsets: tuple[Piece, ...] = ()
    has_dot: bool = False
    dropped: tuple[str, ...] = ()

    @property
    def pieces(self) -> list[Piece]:
        """The factors of every term, and the offsets."""
        return [*(piece for term in self.terms for piece in term), *self.offsets]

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
    right = " + ".join(map(quoted, names)) or "1"
    if crossed is not None:
        first = Piece.of(crossed)
        terms = [(first,), *terms, *((first, *term) for term in terms)]
        right = f"{quoted(crossed)} * ({right})" if names else quoted(crossed)
    return Equation(response, tuple(terms), True, f"{quoted(response)} ~ {right}")


def parse(formula: str, others: Sequence[str] | None = None, known: Sequence[str] = ()) -> Equation:
    """The equation that a formula states. Its `.` is `others`, of a table's `known` columns."""
    found = list(tokens(formula)) if isinstance(formula, str) else []
    tildes = [token for token in found if token.text == "~"]
    if len(tildes) != 1 or found[0] == tildes[0]:
        raise ModelError(f"{formula!r} is not a formula. Write it as 'response ~ a + b'.")
    left = formula[: tildes[0].start].strip()
    response = column(left[1:-1].strip() if left.startswith("(") else left)
    if response is None:
        raise ModelError(
            f"The left side of {formula!r} must be one column. Transform it in the table, or "
            "choose a family such as 'lognormal'."
        )
    source = formula[tildes[0].end :]
    right = Expansion(source if source.strip() else "1", others or (), known)
    has_dot = right.has_dot and others is None
    if not (right.terms or right.intercept or right.offsets or has_dot):
        raise ModelError(f"The formula {formula!r} has no terms. Give it at least an intercept.")
    text = " ".join(formula.split())
    dropped = tuple(f"In {text}, {reason}" for reason in dict.fromkeys(right.dropped))
    equation = Equation(
        response, tuple(right.terms), right.intercept, text, tuple(right.offsets), has_dot, dropped
    )
    if response in equation.columns:
        raise ModelError(f"{response!r} is on both sides of {formula!r}. Remove one.")
    return equation
