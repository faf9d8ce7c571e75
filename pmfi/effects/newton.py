"""Newton's method for a few unknowns, each of whose evaluations is a pass over the rows.

`imputation/solvers.py` maximises the joint model, where a step's length is in standard errors. Here
the equations may have no likelihood or no scale, so each caller judges its own steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from pmfi.arrays import Array

Known = TypeVar("Known")


@dataclass(frozen=True)
class Iterate(Generic[Known]):
    """A `point`, the Newton `step` from it, and what else is known there.

    It `is_final` if the search has settled, or cannot go on.
    """

    point: Array
    step: Array
    is_final: bool
    state: Known


def search(
    first: Iterate[Known],
    evaluate: Callable[[Array, Iterate[Known]], Iterate[Known] | None],
    steps: int,
    halvings: int,
) -> Iterate[Known]:
    """Take up to so many `steps`, and give the last iterate.

    `evaluate(point, best)` gives None if a point is no better than the best so far. The step is
    then halved, up to so many times in the whole search.
    """
    best, move = first, first.step
    while not best.is_final and steps > 0 and halvings >= 0:
        if (trial := evaluate(best.point + move, best)) is None:
            move, halvings = move / 2, halvings - 1
        else:
            best, move, steps = trial, trial.step, steps - 1
    return best
