"""Put the confounders in an order, and give each one that needs it a regression on earlier ones."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from pmfi.data.coding import Column
from pmfi.errors import ModelError, listing
from pmfi.model.syntax.equations import Equation, main_effects
from pmfi.model.terms.regressors import Symbol


def parents_first(names: Sequence[str], parents: Mapping[str, Sequence[str]]) -> list[str]:
    """The names in their own order, except that each comes after its parents."""
    try:
        TopologicalSorter(parents).prepare()
    except CycleError as error:
        raise ModelError(
            f"The formulas of {listing(error.args[1][1:])} refer to each other. Order the "
            "incomplete variables, and let each depend only on earlier ones."
        ) from error
    order: dict[str, None] = {}

    def visit(name: str) -> None:
        for parent in parents.get(name, ()):
            visit(parent)
        order[name] = None

    for name in names:
        visit(name)
    return list(order)


def confounder_equations(
    formulas: Sequence[Equation],
    columns: Mapping[str, Column],
    confounders: Sequence[str],
    symbols: Mapping[str, Symbol],
) -> list[Equation]:
    """The stated and default equations, parents first. Derived columns are not in `columns`."""
    stated = {item.response: item for item in formulas if item.response in columns}
    parents = {name: symbols[name].sources for name in confounders}
    for name in confounders:
        parents[name] += stated[name].columns if name in stated else ()
        parents[name] += skip.condition.columns if (skip := symbols[name].skip) else ()
    # A derived column's place in the list says nothing about its sources'.
    listed = sorted(confounders, key=lambda name: name not in columns)
    order = [x for x in parents_first(listed, parents) if x in columns and x in confounders]
    unknown = {name for name in confounders if name not in columns or columns[name].missing.any()}
    # A complete column's own model matters only if it tells about an incomplete one.
    modelled = {name for name in order if name in unknown or unknown & {*parents[name]}}
    earlier, equations = [name for name in order if name not in unknown], list[Equation]()
    for name in (name for name in order if name in modelled):
        done = {equation.response for equation in equations}
        given = [other for other in earlier if other in done or other not in modelled]
        equations.append(stated.get(name) or main_effects(name, given))
        if name in unknown:
            earlier.append(name)
    return equations
