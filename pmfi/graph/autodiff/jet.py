"""Forward-mode derivatives of first and second order, on NumPy arrays.

A row's log-density depends on the parameters through a handful of linear predictors, so carrying
one derivative per predictor is cheap however many coefficients there are.
"""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

Function = Callable[..., Any]

_SMALL = 256  # Tangents up to this size are tested for zero, which keeps indexing sparse.
_STEP = 1e-4  # Relative. The fourth root of the machine's precision suits second differences.
_LEAST_SIZE = 1e-2  # An input nearer to zero is stepped as if it had this size.

_CAREFUL = ContextVar("careful", default=False)  # See `run_carefully`.


class Jet:
    """A value with its derivatives, which are keyed by input and broadcast against the value.

    A missing key is a zero derivative. `second` holds each pair once, as (low, high), and is
    None when only first derivatives are wanted.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None

    def __init__(
        self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any] | None = None
    ) -> None:
        self.value, self.first, self.second = value, first, second

    def map(self, function: Function, value: Any) -> "Jet":
        """A jet of `value` whose derivatives are `function` of this jet's."""
        first = {key: function(tangent) for key, tangent in self.first.items()}
        if self.second is None:
            return Jet(value, first)
        return Jet(value, first, {key: function(tangent) for key, tangent in self.second.items()})

    def __add__(self, other: Any) -> Any:
        return ADD(self, other)

    def __mul__(self, other: Any) -> Any:
        return MULTIPLY(self, other)

    def __sub__(self, other: Any) -> Any:
        return SUBTRACT(self, other)

    def __rsub__(self, other: Any) -> Any:
        return SUBTRACT(other, self)

    def __truediv__(self, other: Any) -> Any:
        return DIVIDE(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return DIVIDE(other, self)

    __radd__ = __add__
    __rmul__ = __mul__


class Basis(dict[int, Any]):
    """The derivatives of an array in its own elements, which are unit vectors in their order."""


def value_of(item: Any) -> Any:
    """The value of a jet; anything else as it is."""
    return item.value if type(item) is Jet else item


@dataclass(frozen=True)
class Rule:
    """An elementwise function and its partial derivatives, each called as f(result, *inputs).

    On jets it is the chain rule: ∂_k f = Σ_i f_i ∂_k x_i, and ∂_km f = Σ_i f_i ∂_km x_i +
    Σ_ij f_ij ∂_k x_i ∂_m x_j. `slopes` give the f_i, and `bends` the f_ij that are not zero.
    """

    function: Function
    slopes: Sequence[Function]
    bends: Mapping[tuple[int, int], Function] = field(default_factory=dict)

    def __call__(self, *inputs: Any) -> Any:
        values = [item.value if type(item) is Jet else item for item in inputs]
        result = self.function(*values)
        jets = {place: item for place, item in enumerate(inputs) if type(item) is Jet}
        if not jets:
            return result
        out = _blank(result, jets)
        if _CAREFUL.get():
            jets = {place: _level_at_infinity(item) for place, item in jets.items()}
        for place, jet in jets.items():
            slope = self.slopes[place](result, *values)
            for key, tangent in jet.first.items():
                _accumulate(out.first, key, _times(slope, tangent))
            for pair, tangent in (jet.second or {}).items():
                _accumulate(out.second, pair, _times(slope, tangent))
        if out.second is not None:
            for (i, j), bend in self.bends.items():
                if i in jets and j in jets:
                    _cross(out.second, jets[i], jets[j], bend(result, *values), same=i == j)
        return out


def _blank(value: Any, jets: dict[int, Jet]) -> Jet:
    return Jet(value, {}, None if next(iter(jets.values())).second is None else {})


def _times(left: Any, right: Any) -> Any:
    if type(left) is float and left == 1.0:
        return right
    if type(right) is float and right == 1.0:
        return left
    if _CAREFUL.get():
        return np.where((left == 0) | (right == 0), 0.0, left * right)
    return left * right


def _level_at_infinity(item: Jet) -> Jet:
    endless = np.isinf(item.value)
    return item.map(lambda x: np.where(endless, 0.0, x), item.value) if endless.any() else item


def run_carefully(function: Function, inputs: Any) -> Any:
    """The one output of a program, with derivatives that survive infinities along the way.

    A limit at infinity, or a power of zero, leaves a finite value whose derivative is 0 × ∞. Where
    that happens the program runs again, more slowly, and takes such products for zero.
    """
    [result] = function(inputs)
    if type(result) is not Jet:
        return result
    with np.errstate(all="ignore"):
        total = sum((*result.first.values(), *(result.second or {}).values()), 0.0)
        if not np.isnan(np.sum(total)) or not (np.isnan(total) & np.isfinite(result.value)).any():
            return result
    token = _CAREFUL.set(True)
    try:
        return function(inputs)[0]
    finally:
        _CAREFUL.reset(token)


def _accumulate(total: Any, key: Any, term: Any) -> None:
    total[key] = total[key] + term if key in total else term


def _cross(total: Any, left: Jet, right: Jet, bend: Any, same: bool) -> None:
    for k, left_tangent in left.first.items():
        scaled = _times(bend, left_tangent)
        for m, right_tangent in right.first.items():
            if same and m < k:
                continue
            term = _times(scaled, right_tangent)
            _accumulate(total, (min(k, m), max(k, m)), 2 * term if k == m and not same else term)


def _one(*_: Any) -> float:
    return 1.0


ADD = Rule(np.add, [_one, _one])
SUBTRACT = Rule(np.subtract, [_one, lambda *_: -1.0])
MULTIPLY = Rule(np.multiply, [lambda _, x, y: y, lambda _, x, y: x], {(0, 1): _one})
DIVIDE = Rule(
    np.true_divide,
    [lambda _, x, y: 1.0 / y, lambda out, x, y: out * (-1.0 / y)],
    {(0, 1): lambda _, x, y: -1.0 / (y * y), (1, 1): lambda out, x, y: out * (2.0 / (y * y))},
)


def select(condition: Any, yes: Any, no: Any) -> Any:
    """`np.where`, which never lets the unused branch's infinities into a derivative."""
    values = value_of(yes), value_of(no)
    result = np.where(condition, *values)
    jets = {place: item for place, item in enumerate((yes, no)) if type(item) is Jet}
    if not jets:
        return result
    if len(jets) == 1:
        [(place, jet)] = jets.items()
        if np.all(condition) if place == 0 else not np.any(condition):
            return Jet(result, jet.first, jet.second)
    out = _blank(result, jets)
    for order in ("first", "second"):
        left, right = (getattr(item, order, None) or {} for item in (yes, no))
        for key in left | right:
            getattr(out, order)[key] = np.where(condition, left.get(key, 0.0), right.get(key, 0.0))
    return out


def linear(function: Function, inputs: Sequence[Any], places: Sequence[int]) -> Any:
    """Apply a function that is jointly linear in the inputs at `places`: indexing, sums, joins."""
    values = [value_of(item) for item in inputs]
    result = function(*values)
    jets = {place: inputs[place] for place in places if type(inputs[place]) is Jet}
    if not jets:
        return result
    out = _blank(result, jets)
    for order in ("first", "second"):
        parts = {place: getattr(jet, order) or {} for place, jet in jets.items()}
        for key in {key: None for part in parts.values() for key in part}:
            tangents = list(values)
            for place in places:
                tangents[place] = _full(parts.get(place, {}).get(key, 0.0), values[place])
            tangent = function(*tangents)
            if tangent.size > _SMALL or tangent.any():
                getattr(out, order)[key] = tangent
    return out


@dataclass(frozen=True)
class Linear:
    """A function that is jointly linear in the inputs at `places`."""

    function: Function
    places: Sequence[int]

    def __call__(self, *inputs: Any) -> Any:
        return linear(self.function, inputs, self.places)


def _full(tangent: Any, value: Any) -> Any:
    if type(tangent) is np.ndarray and tangent.shape == np.shape(value):
        return tangent
    if np.ndim(value) == 0:
        return np.asarray(tangent)
    return np.broadcast_to(tangent, np.shape(value))


def by_directions(function: Function, *inputs: Any) -> Any:
    """Apply any other smooth function of arrays, with differences along each tangent."""
    values = [value_of(item) for item in inputs]
    result = function(*values)
    jets = {place: item for place, item in enumerate(inputs) if type(item) is Jet}
    if not jets:
        return result

    def along(inner: Function, order: str, key: Any) -> Function:
        moves = {
            p: getattr(jet, order)[key] for p, jet in jets.items() if key in getattr(jet, order)
        }
        rates = [
            np.abs(move).max() / max(np.abs(values[p]).max(), _LEAST_SIZE)
            for p, move in moves.items()
        ]
        step = _STEP / max(*rates, 1e-100)

        def derivative(*at: Any) -> Any:
            up, down = (
                inner(*(x + shift * moves[p] if p in moves else x for p, x in enumerate(at)))
                for shift in (step, -step)
            )
            return (up - down) / (2 * step)

        return derivative

    out = _blank(result, jets)
    slopes = {key: along(function, "first", key) for jet in jets.values() for key in jet.first}
    out.first = {key: slope(*values) for key, slope in slopes.items()}
    if out.second is not None:
        for k, m in combinations_with_replacement(sorted(slopes), 2):
            out.second[k, m] = along(slopes[k], "first", m)(*values)
        for pair in {pair for jet in jets.values() for pair in jet.second or ()}:
            _accumulate(out.second, pair, along(function, "second", pair)(*values))
    return out


def matrix_product(left: Any, right: Any) -> Any:
    """`left @ right`."""
    x, y = value_of(left), value_of(right)
    result = x @ y
    jets = {place: item for place, item in enumerate((left, right)) if type(item) is Jet}
    if not jets:
        return result
    out = _blank(result, jets)
    for place, jet in jets.items():
        for order in ("first", "second"):
            for key, tangent in (getattr(jet, order) or {}).items():
                term = _multiply_tangent(_full(tangent, jet.value), y if place == 0 else x, place)
                _accumulate(getattr(out, order), key, term)
    if out.second is not None and len(jets) == 2:
        for k, left_tangent in left.first.items():
            for m, right_tangent in right.first.items():
                term = _full(left_tangent, x) @ _full(right_tangent, y)
                _accumulate(out.second, (min(k, m), max(k, m)), 2 * term if k == m else term)
    return out


def _multiply_tangent(tangent: Any, other: Any, place: int) -> Any:
    """A tangent's product with a matrix: a view, where it only picks one coefficient's column."""
    is_vector = tangent.ndim == 1 or (tangent.ndim == 2 and tangent.shape[place] == 1)
    if is_vector and other.ndim == 2:
        [where] = tangent.ravel().nonzero()
        if len(where) == 1 and tangent.item(where[0]) == 1:
            pick = where[0] if tangent.ndim == 1 else slice(where[0], where[0] + 1)
            return other[pick] if place == 0 else other[:, pick]
    return tangent @ other if place == 0 else other @ tangent


def log_sum_exp(item: Any, axis: Any) -> Any:
    """log Σ exp along `axis`, which is kept with length one.

    With p the softmax, its first derivatives are the means of the tangents under p, and its
    second ones add their covariances.
    """
    x = value_of(item)
    top = x.max(axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    share = np.exp(x - top)
    total = share.sum(axis=axis, keepdims=True)
    result = np.log(total) + top
    if type(item) is not Jet:
        return result
    share /= total
    absent = None if share.all() else share == 0

    def weigh(tangent: Any) -> Any:
        return share * tangent if absent is None else np.where(absent, 0.0, share * tangent)

    out = item.map(lambda tangent: weigh(tangent).sum(axis=axis, keepdims=True), result)
    if out.second is not None:
        for k, left in item.first.items():
            spread = weigh(left - out.first[k])
            for m, right in item.first.items():
                if k <= m:
                    term = spread * (right if absent is None else np.where(absent, 0.0, right))
                    _accumulate(out.second, (k, m), term.sum(axis=axis, keepdims=True))
    return out
