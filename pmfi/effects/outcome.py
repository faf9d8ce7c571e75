"""What an estimator averages over the rows of an arm, in the user's units."""

from dataclasses import dataclass

import numpy as np

from pmfi.effects.joint_rows import Quantity
from pmfi.effects.nuisance import Predictions
from pmfi.effects.targeting import OutcomeRange


@dataclass(frozen=True)
class Outcome:
    """The outcome column. `units` (shift, scale) decode its coded values. TMLE needs its `span`."""

    column: str
    units: tuple[float, float] = (0.0, 1.0)
    span: OutcomeRange | None = None

    def decode(self, coded: Quantity) -> Quantity:
        """Put coded values or means in the user's units."""
        shift, scale = self.units
        return coded if self.units == (0, 1) else shift + scale * coded

    def expect(self, predictions: Predictions, arm: int) -> Quantity:
        """Read each row's mean in an arm, which is NaN if the model has none."""
        return np.nan if predictions.means is None else self.decode(predictions.means[arm])
