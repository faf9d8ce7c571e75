"""The result of `Fit.solve`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pmfi.effects.contrasts import Quantities
from pmfi.effects.estimating_functions import EstimatingEquation, EstimatingFunction
from pmfi.effects.options import EffectOptions
from pmfi.errors import OptionError, require_between
from pmfi.offered.features import Feature
from pmfi.results import tables
from pmfi.results.estimation import Estimation

Start = Mapping[str, float] | Sequence[float] | float


def solve_equations(
    estimation: Estimation,
    function: EstimatingFunction,
    start: Start,
    options: EffectOptions,
    covariance: bool,
) -> xr.Dataset:
    """Solve a user's estimating equations."""
    estimation.require(EffectOptions(), Feature.OWN_EQUATIONS)
    model = estimation.live("a new estimating function's root")
    named: dict[Hashable, float] = dict(
        start.items() if isinstance(start, Mapping) else enumerate(np.atleast_1d(start).tolist())
    )
    for value in named.values():
        require_between("Each entry of start", value, -np.inf, np.inf)
    if not named or not callable(function):
        raise OptionError("Give a function (theta, rows, fitted) and a start for each unknown.")
    columns, own = model.result.prepared.table.columns, model.result.target
    coding = {name: replace(x, values=np.zeros(0), bounds=None) for name, x in columns.items()}
    guess = np.array([*named.values()], float)
    target = EstimatingEquation(function, guess, coding, own.outcome, own.treatment)
    with model.use_resources() as report:
        estimates = model.result.analysis.estimate(target, options.resampling, report)
    roots = Quantities(estimates.values, estimates.covariance)
    found = tables.make_columns(roots.pool(estimation.df(estimates)), estimates, options.level)
    attrs = estimation.announce(estimates, options)
    result = tables.dataset(found, {"parameter": list(named)}, attrs)
    return tables.with_covariance(result, roots.total_covariance) if covariance else result
