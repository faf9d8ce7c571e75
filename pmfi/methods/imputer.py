"""Draw one set of missing values, given the parameters."""

from dataclasses import replace

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.imputation.groups import Grouped
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.missing_values import MissingValues, most_cells
from pmfi.imputation.placement import Proposal, Resolution, proposals
from pmfi.imputation.support import choose, normalise
from pmfi.methods.integration import Integrated


class Imputer:
    """Draws the missing values given parameters, by resampling from fresh, evenly spread points.

    Any random effects are drawn first. `effects` are the last of those, indexed (group, effect).
    """

    def __init__(self, fitted: Integrated, rng: np.random.Generator) -> None:
        self.problem, self.rng = fitted.likelihood.problem, rng
        self.groups = fitted.likelihood if isinstance(fitted.likelihood, Grouped) else None
        self.effects = np.zeros((0, 0))
        # Resampling needs many points to choose from, which a sparse support does not have.
        resolution = fitted.resolution or Resolution()
        level, self.smooth, _ = Resolution() if resolution.sparse else resolution
        self.space = MissingValues(self.problem, fitted.solution.parameters, level)
        self.kept: list[Proposal] | None = None
        # Sampled cells must be sampled again for each imputation; enumerated ones can be kept.
        if not self.problem.missing:
            self.kept = []
        elif not self.groups and self.space.extent(self.problem.incomplete)[0].max() <= most_cells(
            level
        ):
            self.kept = self._proposals()

    def _proposals(self) -> list[Proposal]:
        return list(proposals(self.space, self.problem.incomplete, self.smooth, self.rng))

    def __call__(self, parameters: Array) -> Array:
        """One imputation, indexed (incomplete column, incomplete unit)."""
        if self.groups is not None:
            self.effects = self.groups.draw(parameters, self.rng)
            self.problem = self.groups.given(self.effects)
            self.space = replace(self.space, problem=self.problem, parameters=parameters)
        space, parts = replace(self.space, parameters=parameters), []
        for proposal in self._proposals() if self.kept is None else self.kept:
            support = proposal.support(self.rng, random=True)
            values = np.array([*support.values.values()])
            logs = space.log_density(np.repeat(support.units, support.counts), values)
            weights, _ = normalise(logs + support.log_base, support.starts, support.counts)
            uniforms = self.rng.random((len(support.units), 1))
            parts.append(values[:, choose(weights, support.starts, support.counts, uniforms)[:, 0]])
        return np.hstack(parts) if parts else np.zeros((0, 0))

    def columns(self, imputation: Array) -> Columns:
        """The table completed by one imputation."""
        return filled_in(self.problem, imputation)


def filled_in(problem: Problem, imputation: Array) -> Columns:
    """A problem's columns with one imputation in their gaps."""
    columns = dict(problem.columns)
    for name, values in zip(problem.missing, imputation, strict=True):
        columns[name] = columns[name].copy()
        columns[name][problem.incomplete] = values
    return columns
