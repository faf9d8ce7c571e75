"""Logarithms of distribution functions, which keep their digits far in either tail."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pmfi.arrays import Array
from pmfi.graph.autodiff.elementwise import by_differences
from pmfi.graph.autodiff.jet import Function, Rule
from pmfi.graph.compile.operations import ElementOperation

_UNDERFLOW = 1e-280  # A smaller probability is about to lose digits, and a fraction takes over.
_DEPTH = 40  # So far out in a tail, each continued fraction has converged in half as many terms.


def _mills(_: Any, x: Any) -> Any:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


def _mills_slope(out: Any, x: Any) -> Any:
    ratio = _mills(out, x)
    return -ratio * (x + ratio)


def _gamma_far(upper: bool, a: Array, x: Array) -> Array:
    """The continued fractions 8.9.1 and 8.9.2 of the NIST Handbook, the latter contracted."""
    rest = np.zeros_like(x)
    for k in range(_DEPTH, 0, -1):
        if upper:
            rest = k * (a - k) / (x - a + 2 * k + 1 + rest)
        else:
            rest = (-(a + k // 2) if k % 2 else k // 2) * x / (a + k + rest)
    return special.xlogy(a, x) - x - special.gammaln(a) - np.log(rest + (x - a + 1 if upper else a))


def _beta_far(upper: bool, a: Array, b: Array, x: Array) -> Array:
    """The continued fraction 8.17.22 of the NIST Handbook."""
    front = special.xlogy(a, x) + special.xlog1py(b, -x) - special.betaln(a, b)
    a, b, x = (b, a, 1 - x) if upper else (a, b, x)
    rest = np.zeros_like(x)
    for k in range(_DEPTH, 0, -1):
        m = k // 2
        top = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        rest = top * x / ((a + k - 1) * (a + k)) / (1 + rest)
    return front - np.log(a * (1 + rest))


def _log_tail(sides: tuple[Function, Function], far: Function, upper: bool, *inputs: Any) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    flat = np.array([np.broadcast_to(item, shape).ravel() for item in inputs], float)
    with np.errstate(all="ignore"):
        chance = sides[upper](*flat)
        logs = np.log(chance)
        if (large := chance > 0.5).any():
            logs[large] = np.log1p(-sides[not upper](*flat[:, large]))
        if (tiny := (chance < _UNDERFLOW) & np.isfinite(flat[-1])).any():
            logs[tiny] = far(upper, *flat[:, tiny])
    return logs.reshape(shape)


def _gamma_density(a: Any, x: Any) -> tuple[Any, Any]:
    return special.xlogy(a - 1, x) - x - special.gammaln(a), (a - 1) / x - 1


def _beta_density(a: Any, b: Any, x: Any) -> tuple[Any, Any]:
    logs = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
    return logs, (a - 1) / x - (b - 1) / (1 - x)


def _rule(function: Function, arity: int, density: Callable[..., Any], upper: bool) -> Rule:
    """Exact derivatives in the last input, from its log-density and the slope of that."""

    def slope(out: Any, *inputs: Any) -> Any:
        return (-1.0 if upper else 1.0) * np.exp(density(*inputs)[0] - out)

    def bend(out: Any, *inputs: Any) -> Any:
        first = slope(out, *inputs)
        return first * (density(*inputs)[1] - first)

    rough, last = by_differences(partial(function, upper), arity), arity - 1
    return Rule(rough.function, [*rough.slopes[:last], slope], {**rough.bends, (last, last): bend})


def _beta_upper(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(b, a, 1 - x)


_GAMMA = partial(_log_tail, (special.gammainc, special.gammaincc), _gamma_far)
_BETA = partial(_log_tail, (special.betainc, _beta_upper), _beta_far)


class LogNormalCdf(ElementOperation):
    """log Φ(x)."""

    kernel = Rule(special.log_ndtr, [_mills], {(0, 0): _mills_slope})


class LogGammaLower(ElementOperation):
    """The logarithm of `gammainc`."""

    kernel = _rule(_GAMMA, 2, _gamma_density, upper=False)


class LogGammaUpper(ElementOperation):
    """The logarithm of `gammaincc`."""

    kernel = _rule(_GAMMA, 2, _gamma_density, upper=True)


class LogBetaLower(ElementOperation):
    """The logarithm of `betainc`."""

    kernel = _rule(_BETA, 3, _beta_density, upper=False)


class LogBetaUpper(ElementOperation):
    """The logarithm of `1 - betainc`."""

    kernel = _rule(_BETA, 3, _beta_density, upper=True)
