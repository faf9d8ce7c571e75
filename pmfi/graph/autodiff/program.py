"""A PyTensor graph as a list of NumPy calls, which runs on arrays or on jets."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmfi.graph.autodiff.jet import Function, Jet, value_of
from pmfi.graph.autodiff.repeated import Repeated, apply_by_unit, by_row

ROWS = "\0rows"  # A column of ones, from which a graph reads the number of rows.
SHARED = "\0shared"  # An input in which programs on the same rows keep their common results.


class ResultKey(NamedTuple):
    """Names a result that depends on the data alone, and is the same in any program."""

    code: bytes
    reads: frozenset[Hashable]


class Instruction(NamedTuple):
    """One call: it reads some slots and fills one. `plain` is for inputs with no jet among them.

    A result with a `key` is shared among programs. Any other call is given the long arrays of
    repeated values, unless it `takes_repeated` ones.
    """

    function: Function
    plain: Function
    inputs: tuple[int, ...]
    output: int
    carries_derivatives: bool
    last_use_of: tuple[int, ...]
    key: ResultKey | None
    takes_repeated: bool = False


def reassign(inputs: Mapping[Any, Any], name: str, values: Any) -> dict[Any, Any]:
    """`inputs` with other values for one column, and the shared results that do not read it."""
    kept = {key: item for key, item in inputs[SHARED].items() if name not in key.reads}
    return {**inputs, name: values, SHARED: kept}


@dataclass(frozen=True)
class Program:
    """Calls in order, over numbered slots that start out holding the graph's constants."""

    inputs: Mapping[Hashable, int]
    constants: tuple[Any, ...]
    steps: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    def __call__(self, inputs: Mapping[Any, Any]) -> list[Any]:
        slots, shared = list(self.constants), inputs.get(SHARED, {})
        for name, slot in self.inputs.items():
            slots[slot] = inputs[name]
        # A log-density evaluates both sides of each switch, so invalid values are routine here.
        with np.errstate(all="ignore"):
            for function, plain, sources, target, smooth, finished, key, short in self.steps:
                if key is not None:
                    if key not in shared:
                        shared[key] = apply_by_unit(plain, [slots[source] for source in sources])
                    slots[target] = shared[key]
                else:
                    arguments = [slots[source] for source in sources]
                    kinds = set(map(type, arguments))
                    if Repeated in kinds and not short:
                        arguments = [by_row(item) for item in arguments]
                    if Jet not in kinds:
                        slots[target] = plain(*arguments)
                    elif smooth:
                        slots[target] = function(*arguments)
                    else:
                        slots[target] = plain(*map(value_of, arguments))
                for source in finished:
                    slots[source] = None
            return [by_row(slots[slot]) for slot in self.outputs]
