"""The options of fractional and of multiple imputation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmfi.errors import OptionError, require_between, require_choice, require_count, require_flag
from pmfi.methods.learner_options import Learners


class Unstated(float):
    """A default, which can be told from the same number where the user states it."""


@dataclass(frozen=True, eq=False)
class Draws:
    """A user's own support points, for the table's incomplete rows in order.

    Args:
        values: For each incomplete column, an array (incomplete rows, draws) in the column's own
            coding. Entries for values that are observed are ignored.
        log_density: The log-density with which each draw was proposed, of the same shape. A
            constant for each row may be left out.

    Example:
        >>> import numpy as np
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> grid = np.tile(np.linspace(-6, 6, 49), (data["x2"].isna().sum(), 1))
        >>> draws = pmfi.Draws({"x2": grid}, log_density=np.zeros(grid.shape))
        >>> fit = pmfi.fit(model, data, pmfi.FI(draws=draws), seed=1)
        >>> print(f"{fit.effect()['estimate']:.2f}")
        1.83
    """

    values: Mapping[str, ArrayLike]
    log_density: ArrayLike


@dataclass(frozen=True)
class FI:
    """Fractional imputation.

    By default, discrete values are enumerated and continuous ones get quadrature points fitted to
    each unit's posterior, refined until the seed does not matter.

    Args:
        draws: A number of random draws for each unit from the paper's t(4) proposal, or a `Draws`.
        proposal: `proposal(rows, draws, rng)` returns a `Draws` for the incomplete `rows` of the
            table.
        algorithm: `"newton"`, or `"em"` for the paper's alternating M-steps and W-steps.
        tolerance: Stop when the parameters are this close to their maximum, in standard errors.
        max_iterations: The cap on Newton or EM steps.
        priors: Keep the priors as a penalty, which also tames separation.
        integration_tolerance: The integration error to stay under, in standard errors, from points
            and any probes together. Unless it is stated, integration that is cheap goes further,
            and robust FI's later questions may reach 0.25. None, as in `Fit.info`, states none.
        max_points: The budget of refinement, as the mean number of points for each incomplete unit.
        robust: Fill gaps with values seen in other rows, and correct the estimate from the rows
            where a value was seen. It needs a right model of the values, or of who lacks them.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> fit = pmfi.fit(model, data, pmfi.FI(robust=True), seed=1)
        >>> print(f"{fit.effect()['estimate']:.1f}")
        1.9
    """

    draws: int | Draws | None = None
    proposal: Callable[[pd.DataFrame, int, np.random.Generator], Draws] | None = None
    algorithm: str = "newton"
    tolerance: float = 1e-3
    max_iterations: int = 200
    priors: bool = False
    integration_tolerance: float = Unstated(0.1)
    max_points: int = 1024
    robust: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("algorithm", self.algorithm, ("newton", "em"))
        require_between("tolerance", self.tolerance, 0, 1)
        if self.integration_tolerance is None:
            object.__setattr__(self, "integration_tolerance", FI.integration_tolerance)
        require_between("integration_tolerance", self.integration_tolerance, 0, np.inf)
        require_count("max_iterations", self.max_iterations)
        require_count("max_points", self.max_points)
        require_flag("priors", self.priors)
        require_flag("robust", self.robust)
        if self.robust and self.draws is not None:
            raise OptionError(
                "Robust FI places its own points, also for values that were seen, so it takes no "
                "draws or proposal. Leave them out, or use plain FI."
            )
        if self.proposal is not None and not callable(self.proposal):
            raise OptionError("proposal must be a function (rows, draws, rng) that returns Draws.")
        if self.proposal is not None or not isinstance(self.draws, Draws | None):
            require_count("draws", self.draws)


def states_tolerance(options: FI) -> bool:
    """Whether the user gave an `integration_tolerance`."""
    return not isinstance(options.integration_tolerance, Unstated)


@dataclass(frozen=True)
class MI:
    """Proper multiple imputation from the posterior of the same graph.

    Args:
        imputations: The number of completed data sets.
        outcome: Impute given the outcome (the paper's MI1). False is its MI2, which is biased.
        sampler: `"nuts"` (nutpie where installed, else PyMC's), `"pymc"` for PyMC's NUTS in any
            case, or `"laplace"`: a Laplace approximation with Pareto-smoothed resampling, which is
            much faster.
        chains: For NUTS, the number of chains.
        tune: For NUTS, the tuning steps of each chain.
        draws: For NUTS, the draws that each chain keeps.
        robust: Fill gaps with values seen in other rows, as robust FI does, with no correction.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> fit = pmfi.fit(model, data, pmfi.MI(imputations=5, sampler="laplace"), seed=1)
        >>> fit.imputed("mice")[".imp"].unique().tolist()  # 0 is the table with its gaps.
        [0, 1, 2, 3, 4, 5]
    """

    imputations: int = 100
    outcome: bool = True
    sampler: str = "nuts"
    chains: int = 4
    tune: int = 150
    draws: int = 250
    robust: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("sampler", self.sampler, ("nuts", "pymc", "laplace"))
        require_flag("outcome", self.outcome)
        require_flag("robust", self.robust)
        for option, least in (("imputations", 2), ("chains", 2), ("tune", 1), ("draws", 4)):
            require_count(option, getattr(self, option), least)


Method = str | FI | MI | Learners
_NAMED: dict[str, FI | MI | None] = {
    "fi": FI(),
    "robust": FI(robust=True),
    "mi": MI(),
    "complete_case": None,
    "mean": None,
    "indicator": None,
}


def resolve_method(method: Method) -> tuple[str, FI | MI | None]:
    """A method's name, and its options if it takes any. `Learners` stand for robust FI."""
    if isinstance(method, Learners):
        return "robust", _NAMED["robust"]
    if isinstance(method, FI):
        return "robust" if method.robust else "fi", method
    if isinstance(method, MI):
        return "mi", method
    require_choice("method", method, _NAMED)
    return method, _NAMED[method]


def learners_of(method: Method, learners: Learners | None) -> Learners | None:
    """The learners that a method stands for, or else those that were given beside it."""
    return method if isinstance(method, Learners) else learners
