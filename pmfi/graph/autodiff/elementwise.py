"""Vectorised values and derivatives of PyTensor's scalar operations, by class name."""

from functools import partial, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import special

from pmfi.graph.autodiff.jet import (
    ADD,
    DIVIDE,
    MULTIPLY,
    SUBTRACT,
    Function,
    Rule,
    select,
    value_of,
)

_TWO_OVER_ROOT_PI = 2 / np.sqrt(np.pi)
# Relative steps near the cube root and the fourth root of the machine's precision, which balance
# rounding against truncation in first and in second differences.
_SLOPE_STEP, _BEND_STEP = 1e-6, 1e-4
_LEAST_SIZE = 1e-3  # An input nearer to zero is stepped as if it had this size.


def _unary(function: Function, slope: Function, bend: Function | None = None) -> Rule:
    return Rule(function, [slope], {} if bend is None else {(0, 0): bend})


def softplus(x: Any) -> Any:
    """log(1 + exp(x)), without overflow."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _logistic_density(x: Any) -> Any:
    tail = np.exp(-np.abs(x))
    return tail / np.square(1.0 + tail)


def _log1mexp(x: Any) -> Any:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _bell(x: Any) -> Any:
    return _TWO_OVER_ROOT_PI * np.exp(-x * x)


def _trigamma(x: Any) -> Any:
    """Six steps of the recurrence and then the asymptotic series: SciPy's is 30 times slower."""
    r = 1.0 / (x + 6.0)
    s = r * r
    series = 1 / 6 + s * (-1 / 30 + s * (1 / 42 + s * (-1 / 30 + s * 5 / 66)))
    return r + s * (0.5 + r * series) + sum(1.0 / np.square(x + k) for k in range(6))


_SQUARE = _unary(np.square, lambda _, x: 2.0 * x, lambda *_: 2.0)
_POWER = Rule(
    np.float_power,
    [lambda _, x, y: y * np.float_power(x, y - 1), lambda out, x, y: special.xlogy(out, x)],
    {
        (0, 0): lambda _, x, y: y * (y - 1) * np.float_power(x, y - 2),
        (0, 1): lambda _, x, y: np.float_power(x, y - 1) * (1 + y * np.log(x)),
        (1, 1): lambda out, x, y: special.xlogy(special.xlogy(out, x), x),
    },
)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, np.ndarray) and exponent.size == 1:
        if exponent.item() == 2:
            return _SQUARE(base)
        if exponent.item() == 3:
            return MULTIPLY(_SQUARE(base), base)
    return _POWER(base, exponent)


def _maximum(x: Any, y: Any) -> Any:
    return select(value_of(x) < value_of(y), y, x)


def _minimum(x: Any, y: Any) -> Any:
    return select(value_of(x) > value_of(y), y, x)


def _second(shape: Any, item: Any) -> Any:
    """`item`, broadcast against `shape`."""
    return ADD(np.zeros(np.shape(value_of(shape))), item)


LOG_SIGMOID = _unary(
    lambda x: np.minimum(x, 0.0) - np.log1p(np.exp(-np.abs(x))),
    lambda out, x: np.exp(out - x),
    lambda out, x: -np.exp(2.0 * out - x),
)
EXP = _unary(np.exp, lambda out, x: out, lambda out, x: out)

RULES: dict[str, Function] = {
    "Add": lambda *items: reduce(ADD, items),
    "Mul": lambda *items: reduce(MULTIPLY, items),
    "Sub": SUBTRACT,
    "TrueDiv": DIVIDE,
    "Pow": _power,
    "Sqr": _SQUARE,
    "Exp": EXP,
    "Neg": _unary(np.negative, lambda *_: -1.0),
    "Abs": _unary(np.abs, lambda _, x: np.sign(x)),
    "Sqrt": _unary(np.sqrt, lambda out, x: 0.5 / out, lambda out, x: -0.25 / (out * x)),
    "Reciprocal": partial(DIVIDE, 1.0),
    "Expm1": _unary(np.expm1, lambda out, x: out + 1.0, lambda out, x: out + 1.0),
    "Log": _unary(np.log, lambda _, x: 1.0 / x, lambda _, x: -1.0 / (x * x)),
    "Log1p": _unary(np.log1p, lambda _, x: 1.0 / (1 + x), lambda _, x: -1.0 / np.square(1 + x)),
    "Log1mexp": _unary(
        _log1mexp, lambda _, x: -1.0 / np.expm1(-x), lambda _, x: -0.25 / np.square(np.sinh(x / 2))
    ),
    "Sigmoid": _unary(
        special.expit,
        lambda _, x: _logistic_density(x),
        lambda out, x: _logistic_density(x) * (1.0 - 2.0 * out),
    ),
    "Softplus": _unary(
        softplus, lambda out, x: np.exp(x - out), lambda out, x: np.exp(x - 2.0 * out)
    ),
    "Tanh": _unary(np.tanh, lambda out, x: 1 - out * out, lambda out, x: 2 * out * (out * out - 1)),
    "GammaLn": _unary(special.gammaln, lambda _, x: special.digamma(x), lambda _, x: _trigamma(x)),
    "Erf": _unary(special.erf, lambda _, x: _bell(x), lambda _, x: -2.0 * x * _bell(x)),
    "Erfc": _unary(special.erfc, lambda _, x: -_bell(x), lambda _, x: 2.0 * x * _bell(x)),
    "Erfcx": _unary(
        special.erfcx,
        lambda out, x: 2.0 * x * out - _TWO_OVER_ROOT_PI,
        lambda out, x: 2.0 * out + 2.0 * x * (2.0 * x * out - _TWO_OVER_ROOT_PI),
    ),
    "Switch": lambda condition, yes, no: select(value_of(condition), yes, no),
    "Maximum": _maximum,
    "Minimum": _minimum,
    "ScalarMaximum": _maximum,
    "ScalarMinimum": _minimum,
    "Clip": lambda x, low, high: _minimum(_maximum(x, low), high),
    "Second": _second,
    "Identity": lambda x: x,
}


def by_differences(function: Function, arity: int) -> Rule:
    """A rule for any other smooth function, from central differences in each of its inputs."""

    def difference(inner: Function, place: int, relative: float) -> Function:
        def derivative(*inputs: Any) -> Any:
            step = relative * np.maximum(np.abs(inputs[place]), _LEAST_SIZE)
            up, down = (
                inner(*inputs[:place], inputs[place] + shift, *inputs[place + 1 :])
                for shift in (step, -step)
            )
            return (up - down) / (2 * step)

        return derivative

    def ignoring_result(inner: Function) -> Function:
        return lambda _, *inputs: inner(*inputs)

    return Rule(
        function,
        [ignoring_result(difference(function, i, _SLOPE_STEP)) for i in range(arity)],
        {
            (i, j): ignoring_result(difference(difference(function, i, _BEND_STEP), j, _BEND_STEP))
            for i, j in combinations_with_replacement(range(arity), 2)
        },
    )
