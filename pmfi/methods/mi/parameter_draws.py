"""Draws of the parameters with each unit's log-likelihood: MI's own, or from FI's maximum."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.errors import ModelError, OptionError
from pmfi.imputation.solvers import Solution
from pmfi.methods.log_likelihood import ObservedLikelihood
from pmfi.progress import ProgressCallback

CHAINS = 4  # FI's draws are independent, and ArviZ's summaries expect several chains.
# The draws' mean log-likelihood may fall this far short of a normal likelihood's. Their elpd is
# off by about as much, and a difference of 4 in elpd is the customary least that counts.
_SHORTFALL = 2.0
_USE_MI = "Fit with method='mi' for the posterior itself."


class ParameterDraws(NamedTuple):
    """Each array is indexed (chain, draw, …). The parameters are unconstrained."""

    parameters: Array
    by_unit: Array
    statistics: dict[str, Array]
    warnings: list[str]


@np.errstate(all="ignore")
def _evaluate_draws(
    found: ObservedLikelihood, draws: Array, report: ProgressCallback
) -> ParameterDraws:
    flat = np.concatenate(draws)
    logs, priors = np.empty((len(flat), len(found.by_unit))), np.empty(len(flat))
    for k, parameters in enumerate(flat):
        logs[k] = found.likelihood.by_unit(parameters)
        priors[k] = found.likelihood.problem.log_prior(parameters, 0)[0]
        report("Log-likelihoods", k + 1, len(flat))
    shape = draws.shape[:2]
    totals = (logs.sum(axis=1) + priors).reshape(shape)
    return ParameterDraws(draws, logs.reshape(*shape, -1), {"lp": totals}, [])


def thin_posterior(
    found: ObservedLikelihood,
    draws: Array,
    statistics: Mapping[str, Array],
    count: int,
    report: ProgressCallback,
) -> ParameterDraws:
    """`count` of each of MI's chains, evenly spaced, with the sampler's `statistics`."""
    if count > (length := draws.shape[1]):
        raise OptionError(
            f"Each chain has {length:,} draws, and {count:,} were asked for. Ask for fewer, or "
            "fit with pmfi.MI(draws=) and NUTS."
        )
    kept = np.arange(count) * length // count
    drawn = _evaluate_draws(found, draws[:, kept], report)
    recorded = {name: values[:, kept] for name, values in statistics.items()}
    return drawn._replace(statistics=recorded | drawn.statistics)


def draw_from_normal(
    found: ObservedLikelihood,
    maximum: Solution,
    count: int,
    rng: np.random.Generator,
    report: ProgressCallback,
) -> ParameterDraws:
    """Normal draws whose covariance is the inverse of the observed information."""
    points = rng.standard_normal((CHAINS, count, maximum.root.shape[1]))
    drawn = _evaluate_draws(found, maximum.parameters + points @ maximum.root.T, report)
    top = found.by_unit.sum() + found.likelihood.problem.log_prior(maximum.parameters, 0)[0]
    shortfall = np.mean(top - np.square(points).sum(axis=-1) / 2 - drawn.statistics["lp"])
    if not np.isfinite(shortfall):
        raise ModelError(
            "The normal approximation draws parameters under which the data are impossible: some "
            f"parameter is at a limit of its range, or the data hardly determine it. {_USE_MI}"
        )
    message = (
        "The normal approximation is poor here, so do not use its draws to check or compare "
        f"models: their log-likelihood is off by {abs(shortfall):,.1f} on average. {_USE_MI}"
    )
    return drawn._replace(warnings=[message] if abs(shortfall) > _SHORTFALL else [])
