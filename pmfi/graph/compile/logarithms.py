"""Take the logarithm of a probability without computing the probability.

Log-densities are written as log(1 + erf(z)) or log(1 - p), which underflow or cancel in the tails.
PyTensor mends some such forms as it compiles. Here each becomes the logarithm of one side of a
distribution function, however its constants are spelled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from pmfi.graph.compile import tails
from pmfi.graph.compile.translate import is_float, kind

_ROOT_TWO = np.sqrt(2.0)


class _Chance(NamedTuple):
    """A function that is `shift + scale * p`, and log p and log(1 - p) from its arguments."""

    shift: float
    scale: float
    log: Callable[..., Any]
    log_complement: Callable[..., Any]


def _log_normal(sign: float) -> Callable[[Any], Any]:
    return lambda x: tails.LogNormalCdf()(sign * _ROOT_TWO * x)


def _log_logistic(x: Any) -> Any:
    return -pt.softplus(-x)


_CHANCES = {
    "Exp": _Chance(0, 1, lambda x: x, pt.log1mexp),
    "Expm1": _Chance(-1, 1, lambda x: x, pt.log1mexp),
    "Sigmoid": _Chance(0, 1, _log_logistic, lambda x: -pt.softplus(x)),
    "Tanh": _Chance(-1, 2, lambda x: _log_logistic(2 * x), lambda x: _log_logistic(-2 * x)),
    "Erf": _Chance(-1, 2, _log_normal(1.0), _log_normal(-1.0)),
    "Erfc": _Chance(0, 2, _log_normal(-1.0), _log_normal(1.0)),
    "GammaInc": _Chance(0, 1, tails.LogGammaLower(), tails.LogGammaUpper()),
    "GammaIncC": _Chance(0, 1, tails.LogGammaUpper(), tails.LogGammaLower()),
    "BetaInc": _Chance(0, 1, tails.LogBetaLower(), tails.LogBetaUpper()),
}


def take_logs_directly(output: Any) -> Any:
    """The same function, with each logarithm of a probability taken directly."""
    # Patterns are sought in the graph as it was, so that log(1 - exp(log(p))) still finds p.
    new: dict[Any, Any] = {}
    for node in toposort([output]):
        if any(source in new for source in node.inputs):
            inputs = [new.get(source, source) for source in node.inputs]
            made = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, made.outputs, strict=True))
        old = node.outputs[0]
        found = _Logarithms(new).rewrite(node)
        if found is not None and found.ndim == old.ndim:
            new[old] = found.astype(old.dtype)
    return new.get(output, output)


def _number(variable: Any) -> float | None:
    while variable.owner and kind(variable.owner) == "DimShuffle":
        variable = variable.owner.inputs[0]
    fixed = isinstance(variable, Constant) and np.size(variable.data) == 1
    return float(variable.data.item()) if fixed else None


def _affine(variable: Any) -> tuple[float, float, Any]:
    """Numbers and a variable, such that `variable` is `shift + scale * core`."""
    node = variable.owner
    name = kind(node) if node else None
    if name in ("Identity", "ViewOp"):  # A pm.Deterministic.
        return _affine(node.inputs[0])
    if name == "TrueDiv" and (logistic := _logistic(*node.inputs)) is not None:
        return 0.0, 1.0, logistic
    if name in ("Neg", "Add", "Sub", "Mul", "TrueDiv"):
        numbers = [_number(source) for source in node.inputs]
        if numbers.count(None) == 1:
            place = numbers.index(None)
            shift, scale, core = _affine(node.inputs[place])
            rest = [number for number in numbers if number is not None]
            if name == "Neg":
                return -shift, -scale, core
            if name == "Add":
                return shift + sum(rest), scale, core
            if name == "Sub":
                return (rest[0] - shift, -scale, core) if place else (shift - rest[0], scale, core)
            if name == "Mul" or (place == 0 and rest[0]):
                factor = float(np.prod(rest)) if name == "Mul" else 1 / rest[0]
                return shift * factor, scale * factor, core
    return 0.0, 1.0, variable


def _logistic(top: Any, bottom: Any) -> Any:
    """`top / bottom` as a sigmoid, if it is 1 / (1 + exp(x)) or exp(x) / (1 + exp(x))."""
    shift, scale, core = _affine(bottom)
    if (shift, scale) != (1, 1) or core.owner is None or kind(core.owner) != "Exp":
        return None
    [x] = core.owner.inputs
    if top.owner and kind(top.owner) == "Exp" and top.owner.inputs[0] is x:
        return pt.sigmoid(x)
    return pt.sigmoid(-x) if _number(top) == 1 else None


class _Logarithms:
    """Each method gives None where it knows no better form. `new` holds what is rewritten."""

    def __init__(self, new: dict[Any, Any]) -> None:
        self.new = new

    def _now(self, variable: Any) -> Any:
        return self.new.get(variable, variable)

    def rewrite(self, node: Any) -> Any:
        name = kind(node)
        if name in ("Log", "Log1p"):
            return self.log(node.inputs[0], float(name == "Log1p"))
        if name == "Log1mexp":
            return self.complement(node.inputs[0])
        # PyMC 5 guards m * log(x) by x == 0, which is also true of an x that only underflowed.
        if name == "EQ" and is_float(node.inputs[0]) and _number(node.inputs[1]) == 0:
            logs = self.log(node.inputs[0])
            return None if logs is None else pt.eq(logs, -np.inf)
        return None

    def log(self, variable: Any, plus: float = 0.0, times: float = 1.0) -> Any:
        """log(plus + times * variable)."""
        shift, scale, core = _affine(variable)
        shift, scale, node = plus + times * shift, times * scale, core.owner
        if node is None:
            return None
        if (chance := _CHANCES.get(kind(node))) is not None:
            shift, scale = shift + scale * chance.shift, scale * chance.scale
            side = chance.log if shift == 0 else chance.log_complement
            inputs = [self._now(source).astype("float64") for source in node.inputs]
            found = side(*inputs) if shift == 0 < scale or shift == -scale > 0 else None
        elif shift == 0 < scale:
            found = self._of_parts(node)
        elif shift == -scale > 0 and kind(node) == "Pow" and (logs := self.log(core)) is not None:
            found = pt.log1mexp(logs)
        else:
            return None
        return found if found is None or abs(scale) == 1 else found + np.log(abs(scale))

    def _of_parts(self, node: Any) -> Any:
        """The logarithm of a product, a ratio or a power, some part of which is a probability."""
        name = kind(node)
        if name not in ("Mul", "TrueDiv", "Pow", "DimShuffle"):
            return None
        logs = [self.log(x) for x in node.inputs[: 1 if name == "Pow" else None]]
        if all(item is None for item in logs):
            return None
        if name == "DimShuffle":
            return logs[0].dimshuffle(node.op.new_order)
        if name == "Pow":
            power = self._now(node.inputs[1])
            return pt.switch(pt.eq(power, 0), 0.0, power * logs[0])
        # The other factors stay together, since two of them may be negative.
        pairs = list(zip(node.inputs, logs, strict=True))
        others = [self._now(x).astype("float64") for x, item in pairs if item is None]
        rest = pt.log(pt.mul(*others)) if others else 0.0
        if name == "TrueDiv":
            top, bottom = (rest if item is None else item for item in logs)
            return top - bottom
        return sum((item for item in logs if item is not None), rest)

    def complement(self, logs: Any) -> Any:
        """log(1 - exp(logs)), where `logs` may be chosen by switches and guarded by checks."""
        node = logs.owner
        name = kind(node) if node else None
        if name == "Log1mexp":
            return self._now(node.inputs[0])
        if name in ("Log", "Log1p"):
            return self.log(node.inputs[0], float(name == "Log"), -1.0)
        shift, scale, core = _affine(logs)
        if (shift, scale) == (0, -1) and core.owner and kind(core.owner) == "Softplus":
            return _log_logistic(self._now(core.owner.inputs[0]))
        if name == "Switch":
            condition, *branches = node.inputs
            found = [self.complement(branch) for branch in branches]
            if any(item is not None for item in found):
                pairs = zip(branches, found, strict=True)
                yes, no = (pt.log1mexp(self._now(x)) if item is None else item for x, item in pairs)
                return pt.switch(self._now(condition), yes, no)
        elif node and (name in ("Alloc", "DimShuffle") or isinstance(node.op, CheckAndRaise)):
            inner = self.complement(node.inputs[0])
            return None if inner is None else node.op(inner, *map(self._now, node.inputs[1:]))
        return None
