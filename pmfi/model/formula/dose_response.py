"""The default model of the outcome, where the treatment is a dose."""

from collections.abc import Sequence
from dataclasses import replace

from pmfi.model.formula.families import FamilyChoice
from pmfi.model.syntax.equations import Equation, parse
from pmfi.model.syntax.pieces import Piece, quote_name

# At 2,000 rows, four leave a sigmoid or a logarithm off by up to a standard error. Five halve that,
# and widen the intervals by about a twentieth.
CURVE_DF = 5


def state_dose_response(
    outcome: str, dose: str, confounders: Sequence[str], family: FamilyChoice
) -> Equation:
    """A natural spline in the dose, and each confounder with a slope that changes with the dose.

    Each heap of the dose's `family` has a step of its own.
    """
    name, domain = quote_name(dose), family.family.domain
    terms = [f"ns({name}, df={CURVE_DF})"]
    if domain.atoms:
        # The knots of ns would pile up in the heap, and those of rcs avoid it.
        terms = [f"I({name} {'>' if x == domain.lower else '<'} {x!r})" for x in domain.atoms]
        terms.append(f"rcs({name}, {CURVE_DF + 1})")
    if others := " + ".join(map(quote_name, confounders)):
        terms += [others, f"{name}:({others})"]
    equation = parse(f"{quote_name(outcome)} ~ {' + '.join(terms)}")
    return replace(equation, implied=((Piece.of(dose),),))
