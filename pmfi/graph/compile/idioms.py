"""Chains of operations that PyTensor writes for one NumPy call, which is far quicker as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pmfi.arrays import Array
from pmfi.graph.autodiff import jet
from pmfi.graph.autodiff.elementwise import LOG_SIGMOID
from pmfi.graph.autodiff.repeated import Centred, Repeated, by_row, spread_constants

# So many numbers fill a core's own cache. With fewer lines, adding up the parts costs the gain.
_STACKED_NUMBERS, _FEWEST_STACKED = 100_000, 6


class Idiom(NamedTuple):
    """A call that gives a node's output straight from `sources`."""

    function: jet.Function
    sources: list[Any]
    takes_repeated: bool = False


def recognise(node: Any) -> Idiom | None:
    """A vector-matrix product, a stack of vectors or a logistic log-density that `node` ends."""
    if _arguments(node.outputs[0], "Switch"):
        condition, yes, no = node.inputs
        against, logit = (_inside(item, "Neg", "Softplus") for item in (yes, no))
        if logit is not None and against is not None and _inside(against, "Neg") is logit:
            return Idiom(_log_logistic, [condition, logit])
    if isinstance(node.op, DimShuffle) and node.outputs[0].ndim == 1:
        product = node.inputs[0].owner
        if product and isinstance(product.op, Dot) and node.inputs[0].ndim == 2:
            left, right = product.inputs
            if node.op.new_order == (1,) and (vector := _unlift(left, ("x", 0))) is not None:
                parts = _arguments(right, "Sub")
                if parts and (lines := unstack(parts[0], 0)):
                    centres = _unlift(parts[1], (0, "x"))
                    if centres is not None and centres.owner is None:
                        return Idiom(_combination, [vector, centres, *lines], True)
                return Idiom(jet.matrix_product, [vector, right])
            if node.op.new_order == (0,) and (vector := _unlift(right, (0, "x"))) is not None:
                return Idiom(jet.matrix_product, [left, vector])
    if (vectors := unstack(node.outputs[0], 0)) is not None:
        return Idiom(jet.Linear(lambda *lines: np.array(lines), range(len(vectors))), vectors)
    return None


def unstack(variable: Any, axis: int) -> list[Any] | None:
    """The vectors that a matrix stacks along `axis`, if that is how it is made."""
    node = variable.owner
    if node is None or not isinstance(node.op, Join) or _join_axis(node) != axis:
        return None
    vectors = [_unlift(part, (0, "x") if axis else ("x", 0)) for part in node.inputs if part.ndim]
    return vectors if all(vector is not None for vector in vectors) else None


def _combination(slopes: Any, centres: Any, *lines: Any) -> Any:
    """`slopes @ (stack(lines) - centres[:, None])`, which is how formulas write a regression."""
    if jet.Jet in map(type, (centres, *lines)) or getattr(slopes, "second", None):
        long = [by_row(line) for line in lines]
        matrix = jet.linear(lambda *parts: np.array(parts), long, range(len(lines)))
        column = jet.linear(lambda part: part[:, None], [centres], [0])
        return jet.matrix_product(slopes, jet.SUBTRACT(matrix, column))
    values = jet.value_of(slopes)
    total = np.broadcast_to(0.0, len(lines[0]))
    if values.any():
        total = _weighted_sum(values, lines) - values @ centres
    if type(slopes) is not jet.Jet:
        return total
    second: Any = None if slopes.second is None else {}
    if type(slopes.first) is jet.Basis and len(slopes.first) == len(lines):
        pairs = map(Centred, lines, centres.tolist())
        return jet.Jet(total, dict(zip(slopes.first, pairs, strict=True)), second)
    first = {}
    for key, tangent in slopes.first.items():
        tangent = np.broadcast_to(tangent, len(lines)) if np.size(tangent) < len(lines) else tangent
        [where] = np.nonzero(tangent)
        if len(where) == 1 and tangent[where[0]] == 1:
            first[key] = Centred(lines[where[0]], centres[where[0]])
        else:
            first[key] = tangent @ (np.array([*map(by_row, lines)]) - centres[:, None])
    return jet.Jet(total, first, second)


def _weighted_sum(weights: Array, lines: Sequence[Any]) -> Array:
    lines = spread_constants(lines)
    repeated = np.array([type(line) is Repeated for line in lines])
    if not repeated.any():
        return _stacked_sum(weights, lines)
    short = [line for line in lines if type(line) is Repeated]
    total = short[0].runs.spread(_stacked_sum(weights[repeated], [x.by_unit for x in short]))
    if not repeated.all():
        total += _stacked_sum(weights[~repeated], [x for x in lines if type(x) is not Repeated])
    return total


def _stacked_sum(weights: Array, lines: Sequence[Array]) -> Array:
    """`weights @ stack(lines)`, with as many lines at a time as stay in the CPU's cache."""
    step = max(_STACKED_NUMBERS // max(len(lines[0]), 1), _FEWEST_STACKED)
    total = weights[:step] @ np.array(lines[:step])
    for start in range(step, len(lines), step):
        total += weights[start : start + step] @ np.array(lines[start : start + step])
    return total


def _arguments(variable: Any, operation: str) -> list[Any]:
    scalar = getattr(variable.owner and variable.owner.op, "scalar_op", None)
    return variable.owner.inputs if type(scalar).__name__ == operation else []


def _inside(variable: Any, *operations: str) -> Any:
    """The argument of these nested functions, if they are what computes `variable`."""
    for operation in operations:
        arguments = _arguments(variable, operation)
        if operation == "Neg" and len(factors := _arguments(variable, "Mul")) == 2:
            # The canonical form of -x is -1 * x.
            negated = isinstance(factors[0], Constant) and np.all(factors[0].data == -1)
            arguments = factors[1:] if negated else []
        if not arguments:
            return None
        variable = arguments[0]
    return variable


def _log_logistic(condition: Any, logit: Any) -> Any:
    return LOG_SIGMOID(jet.MULTIPLY(logit, np.where(jet.value_of(condition), 1.0, -1.0)))


def _unlift(variable: Any, order: tuple[Any, ...]) -> Any:
    node = variable.owner
    if node and isinstance(node.op, DimShuffle) and node.inputs[0].ndim == 1:
        return node.inputs[0] if tuple(node.op.new_order) == order else None
    return None


def _join_axis(node: Any) -> Any:
    first = node.inputs[0]
    return getattr(node.op, "axis", first.data if isinstance(first, Constant) else None)
