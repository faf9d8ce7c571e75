"""Rewrite a density so that it is safe in its tails, once for each kind of density.

A model's regressions differ in their linear predictors, and mostly share a few functions of those.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType

from pmfi.graph import compat
from pmfi.graph.compile.logarithms import take_logs_directly
from pmfi.graph.compile.rewriting import substitute

_KINDS = 256  # A round number, which bounds memory in a loop over many models.
_KNOWN: dict[Hashable, tuple[list[Any], Any]] = {}


def stabilise(variable: Any) -> Any:
    """The same function with forms such as log(sigmoid(x)) made safe far in the tails."""
    if variable.owner is None or (described := _describe(variable)) is None:
        return compat.apply_stabilising_rewrites(take_logs_directly(variable))
    form, inputs = described
    if (known := _KNOWN.get(form)) is None:
        blanks = [item.type() for item in inputs]
        [blank] = substitute([variable], dict(zip(inputs, blanks, strict=True)))
        known = blanks, compat.apply_stabilising_rewrites(take_logs_directly(blank))
        if len(_KNOWN) < _KINDS:
            _KNOWN[form] = known
    return substitute([known[1]], dict(zip(known[0], inputs, strict=True)))[0]


def _describe(variable: Any) -> tuple[Hashable, list[Any]] | None:
    """What is the same in any graph of this function, and this one's inputs.

    It is None for a graph with more than tensors, small constants and PyTensor's or pmfi's own
    operations.
    """
    places: dict[Any, int] = {}
    form: list[Hashable] = []
    inputs = []
    for node in toposort([variable]):
        if not type(node.op).__module__.startswith(("pytensor.", "pmfi.", "pymc.logprob.utils")):
            return None
        for source in (item for item in node.inputs if item not in places):
            places[source] = len(places)
            if isinstance(source, Constant) and np.size(source.data) == 1:
                form.append((source.type, repr(np.asarray(source.data).tolist())))
            elif isinstance(source.type, TensorType) and not isinstance(source, Constant):
                form.append(source.type)
                inputs.append(source)
            else:
                return None
        form.append((node.op, *(places[source] for source in node.inputs)))
        for output in node.outputs:
            places[output] = len(places)
    return (places[variable], *form), inputs
