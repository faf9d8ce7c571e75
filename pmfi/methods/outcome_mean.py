"""Check the outcome's mean: a formula against the density, and an integral against itself."""

from dataclasses import replace

import numpy as np

from pmfi.arrays import Array, Columns, take_rows, thin
from pmfi.data.treatment import MOST_ARMS
from pmfi.errors import ModelError
from pmfi.graph.joint import Joint
from pmfi.graph.mean.integral import Integral
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution

_TOLERANCE = 0.03  # Of the outcome's mean absolute deviation, beyond the integral's own error.
_TRIED_ROWS = 60  # A round number, in each arm. A fault of the density shows in nearly any row.
# A true density has one total, and scores of mean zero, to within the quadrature's error at a kink.
_SAME_TOTAL, _NO_DRIFT = 1e-4, 1e-2
_HEAP = 0.05  # A share of rows at one value that could be a point mass which the integral missed.


def with_checked_mean(problem: Problem, filled: Columns, parameters: Array) -> Problem:
    """The problem, less an integrated mean that cannot be trusted. A wrong formula raises."""
    joint = problem.joint
    if joint.outcome_mean is None or not isinstance(joint.outcome_mean.head, Integral):
        _require_true_mean(problem, filled, parameters)
        return problem
    if reason := _fault(joint, filled, parameters):
        return replace(problem, joint=replace(joint, outcome_mean=None, no_mean=reason))
    return problem


def mean_notes(joint: Joint) -> list[str]:
    """What a result must say of the estimators that it lacks."""
    note = (
        f"There is no AIPW or regression estimate, because the density of {joint.outcome!r} "
        f"{joint.no_mean}. If it has a mean given the confounders, pass that to Model.from_pymc as "
        "outcome_mean=."
    )
    return [note] if joint.no_mean else []


def mean_warnings(joint: Joint, estimates: Array) -> list[str]:
    """A warning of estimates that are NaN because some row's integral failed."""
    mean = joint.outcome_mean
    message = (
        f"In some rows the density of {joint.outcome!r} has no mean that can be found, so the "
        "estimates that need one, and the standard errors, are NaN. Keep its tails light in every "
        "row, or give Model.from_pymc an outcome_mean=."
    )
    is_integrated = mean is not None and isinstance(mean.head, Integral)
    return [message] if is_integrated and np.isnan(estimates).any() else []


def _fault(joint: Joint, filled: Columns, parameters: Array) -> str:
    mean, arms, outcomes = joint.outcome_mean, filled[joint.treatment], filled[joint.outcome]
    assert mean is not None and isinstance(mean.head, Integral)
    # Such limits often come from the outcome, as when a time is its own limit if it was censored.
    # A mean given the limit would then adjust for a consequence of the treatment.
    limits = mean.head.breaks(mean.head_inputs(joint.inputs(filled), parameters))[0]
    if (limits != limits[0])[:, np.array(mean.head.equalities, bool)].any():
        return "is censored at limits that vary by row, which may depend on the outcome"
    tried, levels = thin(np.arange(len(arms)), _TRIED_ROWS), thin(np.unique(arms), MOST_ARMS)
    rows = {name: np.tile(values[tried], len(levels)) for name, values in filled.items()}
    rows[joint.treatment] = levels.repeat(len(tried))
    found = mean.head.moments(mean.head_inputs(joint.inputs(rows), parameters))
    if np.isnan(found.mean).any():
        return "has no mean: its tails are too heavy, or its logp is not -inf outside its support"
    if np.ptp(found.log_total) > _SAME_TOTAL or found.drift.max() > _NO_DRIFT:
        return "has a total or a limit that changes with the row or the parameters"
    heaped = np.unique(outcomes, return_counts=True)[1].max() > max(_HEAP * len(outcomes), 1)
    if heaped and not mean.head.discrete and abs(found.log_total[0]) > _SAME_TOTAL:
        return "does not integrate to one, and the tied values may be a point mass"
    return ""


def _require_true_mean(problem: Problem, filled: Columns, parameters: Array) -> None:
    """Raise if the model's outcome mean is not that of its distribution, in some sample rows."""
    joint, name = problem.joint.only([problem.joint.outcome]), problem.joint.outcome
    if joint.factors[name].domain is None or joint.outcome_mean is None:
        return
    size = len(problem.weights)
    kept, tried = (thin(np.arange(size), count) for count in (2000, 40))
    columns = {key: values[np.r_[kept, tried]] for key, values in filled.items()}
    columns[name][len(kept) :] = np.nan
    part = Problem(joint, columns, np.ones(len(kept) + len(tried)), problem.free)
    rng, means = np.random.default_rng(0), []
    for level in (2, 3):
        support = Resolution(level, smooth=False).cover(part, parameters, rng)
        weights = Likelihood(part, support).fractional_weights(parameters)
        means.append(np.add.reduceat(weights * support.values[name], support.starts))
    spread = weights @ np.abs(support.values[name] - np.repeat(means[1], support.counts))
    rows = take_rows(filled, tried)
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
