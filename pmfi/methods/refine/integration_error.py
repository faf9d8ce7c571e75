"""How far exact integration would move an estimate.

Drawn points show that by their halves. A rule's error is measured against a finer rule, on a sample
of the units.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from pmfi.arrays import Array
from pmfi.imputation.allotment import Noise
from pmfi.imputation.likelihood import Likelihood
from pmfi.imputation.placement import Resolution, place, points_needed
from pmfi.methods.options import FI

HOPELESS = 0.5  # An error this large after two refinements comes from the model, not the rule.

# The least and the most of each, between which the check costs about one pass of the fit.
_CHECKED_UNITS, _CHECKED_POINTS = (200, 4000), (40_000, 200_000)
# A sparse support's error is noise, which so many points or so many units show well enough.
_CHECKED_SPARSE, _FEWEST_CHECKED = 15_000, 60
# In a sample, noise can pass for a bias. One must be three of its standard errors to count.
_SPARSE_DOUBT = 3.0**2
NOISY = 0.25  # Standard errors of Monte Carlo error, which widen an interval by 3%.


class Assessment(Protocol):
    """Estimates on one support."""

    def moves(self, finer: Likelihood, units: Array) -> list[tuple[Array, Array]]:
        """How these units would move estimates on a finer support, with the estimates' variances.

        The first entry is what was asked for, and any other is a nuisance.
        """

    def noise(self, likelihood: Likelihood) -> Noise:
        """The variance between seeds that the drawn points of its own support give."""


class Errors(NamedTuple):
    """In standard errors: that of the `estimates`, and that of any `nuisance`.

    Where more draws for some units are the remedy, `spreads` are as in `Noise`.
    """

    estimates: float
    nuisance: float = 0.0
    spreads: Array | None = None


def integration_errors(
    likelihood: Likelihood,
    parameters: Array,
    resolution: Resolution | None,
    found: Assessment,
    rng: np.random.Generator,
) -> Errors:
    """How far exact integration would move the estimates."""
    problem, units = likelihood.problem, likelihood.problem.incomplete
    if not len(units):
        return Errors(0.0)
    if any(problem.joint.factors[name].domain is None for name in problem.missing):
        return Errors(np.nan)
    noise = found.noise(likelihood) if likelihood.support.drawn.any() else None
    if resolution is not None:
        own = resolution.space(problem, parameters)
        if resolution.sparse and own.finite:
            return Errors(0.0) if noise is None else Errors(noise.error, spreads=noise.spreads)
        if own.enumerates(units):
            return Errors(0.0)
    error, *nuisance = _against_finer(likelihood, parameters, resolution, found, rng)
    return Errors(max(error, 0.0 if noise is None else noise.error), max(nuisance, default=0.0))


def _against_finer(
    likelihood: Likelihood,
    parameters: Array,
    resolution: Resolution | None,
    found: Assessment,
    rng: np.random.Generator,
) -> list[float]:
    """How far a finer support would move the estimates, and then any nuisance."""
    problem, units = likelihood.problem, likelihood.problem.incomplete
    level, smooth, sparse = resolution or Resolution(1, smooth=False)
    finer_level = Resolution(level + 1, smooth, sparse)
    space = finer_level.space(problem, parameters)
    each = points_needed(space, units, smooth).mean()
    points = np.clip(len(likelihood.support.log_base), *_CHECKED_POINTS)
    count = int(np.clip(points / each, *_CHECKED_UNITS))
    if sparse:
        count = int(max(_CHECKED_SPARSE / each, _FEWEST_CHECKED))
    some = units if count >= len(units) else np.sort(rng.choice(units, count, replace=False))
    support = replace(place(space, some, smooth, rng), units=np.arange(len(some)))
    finer = Likelihood(problem.take(some), support)
    doubt = _SPARSE_DOUBT if sparse else 1.0
    weights, expansion = problem.weights[some], len(units) / len(some)
    with np.errstate(all="ignore"):
        return [worst_shift(weights, expansion, doubt, *pair) for pair in found.moves(finer, some)]


def worst_shift(
    weights: Array, expansion: float, doubt: float, moves: Array, variances: Array
) -> float:
    """The largest of the units' summed moves, or of their noise where they happen to cancel."""
    moves = moves * weights
    noise = expansion * np.square(moves).sum(axis=1)
    bias = np.square(expansion * moves.sum(axis=1)) - doubt * (expansion - 1) * noise
    squares = np.maximum(bias, noise)
    return float(np.sqrt(np.nan_to_num(squares / variances)[variances > 0].max(initial=0.0)))


def inaccuracy(error: float, options: FI, more_room: str) -> list[str]:
    """A warning if an integration error, in standard errors, is too large to ignore.

    `more_room` says how to allow more points.
    """
    if options.draws is None and error > HOPELESS:
        remedy = (
            "Do not use it: the observed values barely identify the model, as when columns are "
            "never seen together or a variance is near zero. Simplify it, or use FI(priors=True)"
        )
    elif options.draws is None and error > options.integration_tolerance:
        remedy = f"{more_room}, or smooth any steps in the incomplete variables"
    elif options.draws is not None and error > max(NOISY, options.integration_tolerance):
        remedy = "Use more draws, or the default support"
    else:
        return []
    return [
        f"The integration error is about {error:.0%} of a standard error, so the result depends "
        f"on the seed. {remedy}."
    ]
