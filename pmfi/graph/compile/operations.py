"""Operations of pmfi's own, each of which replaces many of PyTensor's by a few NumPy calls."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pmfi.arrays import Array
from pmfi.graph.autodiff.jet import Jet, Rule, value_of
from pmfi.graph.compat import distribution_name
from pmfi.graph.compile.idioms import unstack


class RowOperation(Op):
    """An operation whose `kernel` gives a number for each row, from arrays or from jets."""

    __props__ = ()
    kernel: Any

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor_variable(item) for item in inputs], [pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.kernel(*inputs)


class ElementOperation(RowOperation):
    """The same for a function of arrays of any shapes, which broadcast."""

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor_variable(item) for item in inputs]
        return Apply(self, tensors, [sum(tensors, pt.zeros((), "float64")).type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.asarray(self.kernel(*inputs), float)


class Interpolate(RowOperation):
    """The broken line through points indexed ([x, y], point), which is level beyond its ends."""

    @staticmethod
    def kernel(x: Array, points: Array) -> Array:
        """The line's height at `x`."""
        return np.interp(x, *points)


def chain_derivatives(
    value: Array, slopes: Array, bends: Mapping[tuple[int, int], Array], inputs: Sequence[Any]
) -> Any:
    """The jet of a function whose value and partial derivatives in `inputs` are at hand."""
    return Rule(
        lambda *_: value,
        [lambda *_, slope=slope: slope for slope in slopes],
        {pair: lambda *_, bend=bend: bend for pair, bend in bends.items()},
    )(*inputs)


class _Categorical(RowOperation):
    @staticmethod
    def kernel(value: Array, *logits: Any) -> Any:
        shares = np.empty((len(logits), len(value)))
        for line, logit in zip(shares, logits, strict=True):
            line[:] = value_of(logit)
        shares -= shares.max(axis=0)
        chosen = value == np.arange(len(logits))[:, None]
        own = shares[np.clip(value, 0, len(logits) - 1), np.arange(len(value))]
        np.exp(shares, out=shares)
        totals = shares.sum(axis=0)
        result = np.where(chosen.any(axis=0), own - np.log(totals), -np.inf)
        moving = [k for k, logit in enumerate(logits) if type(logit) is Jet and logit.first]
        if not moving:
            return result
        shares /= totals
        bends = {}
        if logits[moving[0]].second is not None:
            for j, k in combinations_with_replacement(moving, 2):
                bends[j, k] = shares[j] * (shares[k] - 1 if j == k else shares[k])
        return chain_derivatives(result, chosen - shares, bends, logits)


def categorical_log_density(variable: Any, value: Any) -> Any | None:
    """The log-density of a categorical variable whose logits are stacked vectors; else None."""
    if distribution_name(variable) != "Categorical":
        return None
    node = variable.owner.op.dist_params(variable.owner)[0].owner
    if node is None or type(node.op).__name__ != "Softmax" or node.op.axis not in (-1, 1, (1,)):
        return None
    logits = unstack(node.inputs[0], axis=1)
    return None if logits is None else _Categorical()(value, *logits)
