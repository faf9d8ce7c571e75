"""What each way of ending counts for in a measure."""

from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array


class Endpoint(NamedTuple):
    """A row's value if it has the event or a competing one, or else reaches the horizon.

    `levels` are indexed (kind of event, cell of time). The event's time counts `slopes` times.
    """

    levels: Array
    slopes: Array
    reaching: float

    def at(self, times: Array) -> Array:
        """The values by (kind, cell, row), given each kind's typical times in the cells."""
        return self.levels[:, :, None] + self.slopes[:, None, None] * times


def make_endpoint(measure: str, horizon: float, cells: int) -> Endpoint:
    """The endpoint of a measure that is a mean."""
    levels, slopes, reaching = {
        "risk": ((1.0, 0.0), (0.0, 0.0), 0.0),
        "rmst": ((0.0, 0.0), (1.0, 1.0), horizon),
        "time_lost": ((horizon, 0.0), (-1.0, 0.0), 0.0),
    }[measure]
    return Endpoint(np.outer(levels, np.ones(cells)), np.array(slopes), reaching)
