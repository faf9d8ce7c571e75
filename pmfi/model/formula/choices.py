"""Choose the family and the coding of a formula's outcome or confounder, from its values."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pmfi.data.bounds import looks_lognormal
from pmfi.data.coding import Column, as_binary
from pmfi.errors import DataError, ModelError, listing
from pmfi.model.formula.families import BERNOULLI, BY_LEVEL, FamilyChoice
from pmfi.model.terms.regressors import LOGICAL, Symbol

NAME_EVENT = "Name the level that is the event with event= (--event on the command line)."


def code_outcome(
    column: Column, choice: FamilyChoice | None, event: Hashable
) -> tuple[Column, FamilyChoice, tuple[float, float]]:
    """The outcome's coding, its family, and the shift and scale that give its own units."""
    if np.ptp(column.observed) == 0:
        raise DataError(f"The outcome {column.name!r} has one value in every row. Check it.")
    if choice is None:
        binary = column.has_two_values() or event is not None
        choice = BERNOULLI if binary else _numeric_family(column)
    if choice != BERNOULLI:
        if event is not None:
            raise ModelError(f"event= is for a binary outcome, not for the family {choice}.")
        if column.levels is not None and not column.has_number_levels:
            raise DataError(
                f"The outcome {column.name!r} has the labels {listing(column.levels)}. It "
                "must be a number or have two levels: recode it."
            )
        return column.as_numbers(), choice, (0.0, 1.0)
    if event is None and column.levels is None and column.has_two_values():
        low, high = column.observed.min(), column.observed.max()
        if (low, high) != (1, 2):  # Surveys write 1 for yes and 2 for no.
            return column.as_levels(), choice, (low, high - low)
    return as_binary(column, event, NAME_EVENT), choice, (0.0, 1.0)


def rare_note(column: Column, codes: tuple[float, ...]) -> str:
    """What a fit says of the levels that it never imputes."""
    levels, rows = column.decode(np.array(codes)), np.isin(column.values, codes).sum()
    return (
        f"{column.name!r} is mostly missing, and is never imputed as {listing(levels.tolist())}: "
        f"{rows} of its {len(column.observed):,} values are too few to tell where these belong."
    )


def _numeric_family(column: Column) -> FamilyChoice:
    """Gaussian, unless values beyond a limit need a shape and the lognormal's fits better."""
    skewed = column.bounds is not None and looks_lognormal(column.values, column.bounds)
    return FamilyChoice("lognormal" if skewed else "gaussian")


def code_confounder(
    column: Column, choice: FamilyChoice | None, by_level: bool
) -> tuple[Column, FamilyChoice, Symbol]:
    """A confounder's coding, its family if it is modelled, and how it reads in formulas."""
    nominal = column.levels is not None and not all(type(item) is bool for item in column.levels)
    logical = column.levels is not None and not nominal and column.has_two_values()
    if choice is None:
        if column.has_two_values():
            choice = BERNOULLI
        elif column.levels is not None or by_level:
            choice = FamilyChoice("ordinal" if column.ordered else "categorical")
        else:
            choice = _numeric_family(column)
    elif choice.name in ("categorical", "ordinal"):
        has_order = not nominal or column.ordered or column.has_number_levels
        if choice.name == "ordinal" and not has_order:
            raise ModelError(
                f"The labels of {column.name!r} have no order. Make it an ordered categorical, or "
                "code it with numbers."
            )
        nominal = True
    if choice.name not in BY_LEVEL:
        if by_level:
            raise ModelError(f"C({column.name}) needs a categorical family, not {choice}.")
        return column.as_numbers(), choice, Symbol()
    declared, column = column.levels or (), column.as_levels()
    if choice == BERNOULLI and len(column.levels or ()) > 2:
        raise DataError(
            f"Column {column.name!r} has the values {listing(column.levels or ())}, and bernoulli "
            "takes two. Choose the family 'categorical'."
        )
    symbol = Symbol(column.levels, nominal, sides=LOGICAL if logical else None)
    if column.ordered:
        symbol = replace(symbol, positions=(*(declared.index(x) + 1 for x in column.levels or ()),))
    return column, choice, symbol
