"""Each unit's observed-data log-likelihood, on a support that is fine enough to compare models.

A fit's own support is refined only until the effect is settled, and errors that move every
parameter's likelihood alike do not count there.
"""

from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, take_rows, thinning
from pmfi.errors import OptionError, listing
from pmfi.graph.mean.integral import Integral
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution
from pmfi.imputation.random_effects import GroupedLikelihood
from pmfi.methods import random_effects
from pmfi.methods.contract import FitContext
from pmfi.methods.options import FI
from pmfi.methods.refine.integration import SupportFit
from pmfi.methods.refine.resolutions import DENSE, SPARSE, affords, coarsest
from pmfi.model.prepared import hot_deck

# In the total log-likelihood. Models are told apart by 1, which is 2 in AIC. The first is the aim,
# and the second could change a ranking.
_AIM, _HARMFUL = 0.1, 1.0
_TRIED_ROWS = 40  # A round number. A missing constant shows in nearly any row.
_ONE = 1e-4  # A log total within this of zero is so but for the quadrature's error at a kink.


class ObservedLikelihood(NamedTuple):
    """A likelihood, each unit's part of it at the maximum, and the likely error of their total.

    The densities of the `unnormalised` columns do not integrate to one.
    """

    likelihood: Likelihood
    by_unit: Array
    error: float
    unnormalised: list[str]

    @property
    def warnings(self) -> list[str]:
        """The reasons not to set it beside another model's."""
        rough = (
            f"The log-likelihood has an integration error of about {self.error:.1f}, so smaller "
            "differences between models mean nothing. Raise pmfi.FI(max_points=)."
        )
        constant = (
            f"The density of {listing(self.unnormalised)} does not integrate to one, so this "
            "log-likelihood cannot be compared with another model's. Keep every constant in a "
            "custom logp, make it -inf outside its support, and write censoring with pm.Censored."
        )
        found = [] if self.error < _HARMFUL else [rough]
        return [*found, constant] if self.unnormalised else found


def compute_log_likelihood(
    context: FitContext, fitted: SupportFit, options: FI
) -> ObservedLikelihood:
    """Refine the support until a finer one would hardly change the total."""
    problem, parameters = fitted.likelihood.problem, fitted.solution.parameters
    if moving := [name for name in problem.missing if problem.joint.factors[name].domain is None]:
        raise OptionError(
            f"Only your own draws can impute {listing(moving)}, and they give the likelihood only "
            "up to a constant. Give the column fixed limits and point masses."
        )
    unnormalised, rng = _find_unnormalised(problem, parameters), context.rng("likelihood")
    if isinstance(near := fitted.likelihood, GroupedLikelihood):
        finer = random_effects.place_at_effects(near, parameters, problem.level + 1, rng)
        logs = finer.by_unit(parameters)
        error = float(abs(logs.sum() - near.by_unit(parameters).sum()))
        return ObservedLikelihood(finer, logs, error, unnormalised)
    if not problem.missing:
        return ObservedLikelihood(near, near.by_unit(parameters), 0.0, unnormalised)

    def on(resolution: Resolution) -> ObservedLikelihood:
        likelihood = Likelihood(problem, resolution.cover(problem, parameters, rng))
        return ObservedLikelihood(likelihood, likelihood.by_unit(parameters), np.inf, unnormalised)

    first = fitted.resolution or coarsest(problem)
    ladder = [item for item in (SPARSE if first.sparse else DENSE) if item.level >= first.level]
    ladder = ladder[ladder.index(first) + 1 :]
    found = on(first)
    # A rough density is sampled at any level, so only a higher level is finer.
    for level in (item for item in ladder if item.smooth or item.level > first.level):
        if np.isfinite(found.error) and not affords(context, problem, options, level):
            break
        better = on(level)
        change = better.by_unit - found.by_unit
        error = float(max(abs(change.sum()), np.linalg.norm(change)))
        if error < _AIM:
            return found._replace(error=error)
        found = better._replace(error=error)
    return found


def _find_unnormalised(problem: Problem, parameters: Array) -> list[str]:
    joint, some = problem.joint, thinning(len(problem.weights), _TRIED_ROWS)
    inputs = joint.inputs(take_rows(hot_deck(problem.columns), some))
    names = []
    for name, factor in joint.factors.items():
        if (integral := factor.integral) is not None and not factor.smooth:
            assert isinstance(integral.head, Integral)
            totals = integral.head.moments(integral.head_inputs(inputs, parameters)).log_total
            if not np.abs(totals).max() < _ONE:
                names.append(name)
    return names


def point_masses(problem: Problem, name: str, parameters: Array) -> Array:
    """The rows in which a column's value was seen, and has a probability and not a density."""
    factor, values = problem.joint.factors[name], problem.columns[name]
    if factor.domain is not None and factor.domain.discrete:
        return ~np.isnan(values)
    if (integral := factor.integral) is not None:
        assert isinstance(integral.head, Integral)
        inputs = integral.head_inputs(problem.joint.inputs(hot_deck(problem.columns)), parameters)
        return (integral.head.breaks(inputs)[1] == values[:, None]).any(axis=1)
    atoms = [*(factor.domain.atoms if factor.domain else ())]
    return np.isin(values, atoms + ([factor.skip.value] if factor.skip else []))


def effective_parameters(fitted: SupportFit) -> float:
    """The number of free parameters, less the share of each that a prior determines."""
    problem, solution = fitted.likelihood.problem, fitted.solution
    bends = problem.log_prior(solution.parameters, 2)[2]
    root = solution.root[problem.free]
    return float(len(root) + np.sum(root * (bends.among(np.flatnonzero(problem.free)) @ root)))
