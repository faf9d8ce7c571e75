"""A PyTensor graph as a list of NumPy calls, which runs on arrays or on jets."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmfi.graph.jet import Function, Jet


class Step(NamedTuple):
    """One call: it reads some slots and fills one."""

    function: Function
    inputs: tuple[int, ...]
    output: int
    carries_derivatives: bool
    last_use_of: tuple[int, ...]


@dataclass(frozen=True)
class Program:
    """Calls in order, over numbered slots that start out holding the graph's constants."""

    inputs: Mapping[Hashable, int]
    constants: tuple[Any, ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __call__(self, inputs: Mapping[Any, Any]) -> list[Any]:
        slots = list(self.constants)
        for name, slot in self.inputs.items():
            slots[slot] = inputs[name]
        # A log-density evaluates both sides of each switch, so invalid values are routine here.
        with np.errstate(all="ignore"):
            for function, sources, target, carries_derivatives, finished in self.steps:
                arguments = [slots[source] for source in sources]
                if not carries_derivatives:
                    arguments = [item.value if type(item) is Jet else item for item in arguments]
                slots[target] = function(*arguments)
                for source in finished:
                    slots[source] = None
        return [slots[slot] for slot in self.outputs]
