"""Draw one set of missing values, given the parameters."""

from dataclasses import replace

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.missing_values import MissingValues, most_cells
from pmfi.imputation.placement import Proposal, Resolution, proposals
from pmfi.imputation.support import choose, normalise
from pmfi.methods.refine.integration import SupportFit


class Imputer:
    """Draws the missing values given parameters, by resampling from fresh, evenly spread points."""

    def __init__(self, fitted: SupportFit, rng: np.random.Generator) -> None:
        self.problem, self.rng = fitted.likelihood.problem, rng
        # Resampling needs many points to choose from, which a sparse support does not have.
        resolution = fitted.resolution or Resolution()
        self.level, self.smooth, _ = Resolution() if resolution.sparse else resolution
        self.space = MissingValues(self.problem, fitted.solution.parameters, self.level)
        self.kept = self._proposals() if self._can_keep_proposals() else None

    def _can_keep_proposals(self) -> bool:
        """Sampled cells must be sampled again for each imputation; enumerated ones can be kept."""
        if not self.problem.missing:
            return True
        return bool(self.space.extent(self.problem.incomplete)[0].max() <= most_cells(self.level))

    def _proposals(self) -> list[Proposal]:
        if not self.problem.missing:
            return []
        return list(proposals(self.space, self.problem.incomplete, self.smooth, self.rng))

    def __call__(self, parameters: Array) -> Array:
        """One imputation, indexed (incomplete column, incomplete unit)."""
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
        return fill_in(self.problem, imputation)


def fill_in(problem: Problem, imputation: Array) -> Columns:
    """A problem's columns with one imputation in their gaps."""
    columns = dict(problem.columns)
    for name, values in zip(problem.missing, imputation, strict=True):
        columns[name] = columns[name].copy()
        columns[name][problem.incomplete] = values
    return columns
