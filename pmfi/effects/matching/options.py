"""How to match."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmfi.data.treatment import CONTROL, TREATED
from pmfi.errors import OptionError, require_between, require_choice, require_count

MATCHING, VARIANCE = "matching", "Abadie-Imbens"
_DISTANCES = {"propensity": "the propensity", "logit": "the logit of the propensity"}
# By estimand, the arms whose units look for matches.
SEEKING = {"ate": (CONTROL, TREATED), "att": (TREATED,), "atc": (CONTROL,)}


@dataclass(frozen=True, kw_only=True)
class Matching:
    """Nearest-neighbour matching on the propensity, with replacement, for `Fit.effect`.

    Args:
        ratio: How many matches each unit takes. Any that tie with the last one are taken too.
        caliper: The greatest distance to a match, in standard deviations of the `distance`. A unit
            with no match so near is left out, and counted.
        exact: Discrete confounders, complete or not, in which a match must be the same.
        distance: `"propensity"`, or `"logit"` to match on its log odds. Most papers use that, with
            a caliper of 0.2.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
        >>> matching = pmfi.Matching(ratio=2, caliper=0.2, exact=["x3"])
        >>> print(f"{fit.effect(matching, estimand='att').estimate.item():.0f}")
        2
    """

    ratio: int = 1
    caliper: float | None = None
    exact: str | Sequence[str] = ()
    distance: str = "propensity"

    def __post_init__(self) -> None:
        require_choice("distance", self.distance, _DISTANCES)
        require_count("ratio", self.ratio)
        object.__setattr__(self, "ratio", int(self.ratio))
        if self.caliper is not None:
            require_between("caliper", self.caliper, 0, np.inf)
            object.__setattr__(self, "caliper", float(self.caliper))
        names = [self.exact] if isinstance(self.exact, str) else self.exact
        if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
            raise OptionError(f"exact takes a list of columns by name, not {self.exact!r}.")
        object.__setattr__(self, "exact", (*sorted({*map(str, names)}),))

    def __str__(self) -> str:
        parts = [f"{self.ratio} nearest on {_DISTANCES[self.distance]}, with replacement"]
        parts += [f"within {self.caliper} standard deviations"] if self.caliper else []
        parts += [f"exactly on {' and '.join(self.exact)}"] if self.exact else []
        return ", ".join(parts)


def name_estimator(estimator: str | Matching) -> str:
    """The name of any estimator, along the dimension `estimator`."""
    return MATCHING if isinstance(estimator, Matching) else estimator
