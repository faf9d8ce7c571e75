"""Endpoints: what an estimator averages over the rows of an arm."""

from collections.abc import Callable
from dataclasses import dataclass

from pmfi.arrays import Columns
from pmfi.effects.nuisance import Predictions, Quantity

Time = float | None


@dataclass(frozen=True)
class Endpoint:
    """One way to turn the outcome into a number to average, at each of some `times`.

    `observed(outcome, time)` is a row's number, and `expected(mean, time)` is its expectation given
    the outcome model's mean, if that determines it. Both are in the user's units. `suits` is asked
    of the outcome's family, and `description` has the place "{outcome}".
    """

    description: str
    suits: Callable[[str], bool]
    observed: Callable[[Quantity, Time], Quantity]
    expected: Callable[[Quantity, Time], Quantity] | None
    times: tuple[Time, ...] = (None,)


VALUE = Endpoint("{outcome}", lambda _: True, lambda value, _: value, lambda mean, _: mean)
# A fit takes the last one that suits its outcome.
ENDPOINTS = {"value": VALUE}


@dataclass(frozen=True)
class Outcome:
    """The outcome column with its endpoint. `units` (shift, scale) decode its coded values.

    If `uncensored`, its expectation is that of the value behind a graph's censored one.
    """

    column: str
    units: tuple[float, float] = (0.0, 1.0)
    endpoint: Endpoint = VALUE
    uncensored: bool = False

    @classmethod
    def of(cls, column: str, units: tuple[float, float], family: str) -> "Outcome":
        """The outcome with the endpoint that suits its family."""
        return cls(column, units, [item for item in ENDPOINTS.values() if item.suits(family)][-1])

    @property
    def description(self) -> str | None:
        """The endpoint in words, unless it is just the outcome's value."""
        plain = self.endpoint.description == VALUE.description
        return None if plain else self.endpoint.description.format(outcome=self.column)

    def decoded(self, coded: Quantity) -> Quantity:
        """Coded values or means in the user's units."""
        shift, scale = self.units
        return coded if self.units == (0, 1) else shift + scale * coded

    def observed(self, columns: Columns, time: Time) -> Quantity:
        """What each row contributes."""
        return self.endpoint.observed(self.decoded(columns[self.column]), time)

    def expected(self, predictions: Predictions, arm: int, time: Time) -> Quantity | None:
        """What each row is expected to contribute in an arm, if the model can say."""
        if self.uncensored and (further := predictions.further) is not None:
            assert further.joint.censored is not None and further.joint.censored.mean is not None
            return further.value(further.joint.censored.mean, arm)
        if predictions.means is None or self.endpoint.expected is None:
            return None
        return self.endpoint.expected(self.decoded(predictions.means[arm]), time)
