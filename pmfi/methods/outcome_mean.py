"""Check a formula for the outcome's mean against the integral of its density."""

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.errors import ModelError
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.missing_values import MissingValues
from pmfi.imputation.placement import place

_TOLERANCE = 0.03  # Of the outcome's mean absolute deviation, beyond the integral's own error.


def require_true_mean(problem: Problem, filled: Columns, parameters: Array) -> None:
    """Raise if the model's outcome mean is not that of its distribution, in some sample rows."""
    joint, name = problem.joint.only([problem.joint.outcome]), problem.joint.outcome
    if joint.factors[name].domain is None or joint.outcome_mean is None:
        return
    size = len(problem.weights)
    kept, tried = (np.arange(0, size, -(-size // count)) for count in (2000, 40))
    columns = {key: values[np.r_[kept, tried]] for key, values in filled.items()}
    columns[name][len(kept) :] = np.nan
    part = Problem(joint, columns, np.ones(len(kept) + len(tried)), problem.free)
    rng, means = np.random.default_rng(0), []
    for level in (2, 3):
        support = place(MissingValues(part, parameters, level), part.incomplete, False, rng)
        weights = Likelihood(part, support).fractional_weights(parameters)
        means.append(np.add.reduceat(weights * support.values[name], support.starts))
    spread = weights @ np.abs(support.values[name] - np.repeat(means[1], support.counts))
    rows = {key: values[tried] for key, values in filled.items()}
    stated = joint.outcome_mean(joint.inputs(rows), parameters, len(tried))
    errors = np.abs(stated - means[1])
    if not errors.sum() <= _TOLERANCE * spread + 3 * np.abs(means[1] - means[0]).sum():
        worst = np.argmax(errors)
        raise ModelError(
            f"The mean of {name!r} is taken to be {stated[worst]:.4g} in a row where its "
            f"distribution gives {means[1][worst]:.4g}. Set outcome_mean= to the mean of the "
            "recorded value, after any link, censoring or truncation. A custom logp must be -inf "
            "outside its support."
        )
