"""Matching, averaged over completed tables, with a variance that counts the imputation.

MI has its tables. FI's matching is the mean of matching over the imputation model at its maximum:
a point is a unit's match with the chance that it is there and no nearer point is. That mean is
found by drawing tables. Taking the nearest weights until they sum to one would be biased, since
scattered light points fill the quota before a complete unit is reached.

Much of the noise of matching differs between tables, and so averages out. Rubin's rules would count
it twice. As in Robins and Wang (2000), a unit's part is instead averaged over the tables, and the
imputation model's score is added for the effect of its parameters on that average.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array, Columns, take_rows
from pmfi.data.treatment import TREATED
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.joint_rows import JointRows
from pmfi.effects.matching.options import Matching
from pmfi.effects.matching.table import MatchedTable
from pmfi.effects.nuisance import Nuisance, predict_chances
from pmfi.effects.totals import FittedRows
from pmfi.graph.autodiff.jet import value_of
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.solvers import Solution
from pmfi.imputation.support import Support
from pmfi.methods.fractional import FractionalFit
from pmfi.methods.imputer import fill_in
from pmfi.methods.mi.multiple import MultipleFit
from pmfi.methods.random_effects import choose_imputer
from pmfi.methods.refine.integration import SupportFit
from pmfi.model.formula.derived import Derived, with_derived
from pmfi.progress import ProgressCallback

DRAWN_TABLES = 100  # As many as MI's default. Their noise is under a tenth of a standard error.


class MatchedMeans(NamedTuple):
    """The arms' means, indexed (table, each time and arm), and the covariance of their averages."""

    means: Array
    covariance: Array


class MatchedImputation(NamedTuple):
    """One completed table with its matches, and the `solution` that gave its propensities."""

    columns: Columns
    solution: Solution
    matches: MatchedTable


@dataclass(frozen=True)
class CompletedTables:
    """The completed tables of `problem`. If `refitted`, each has a solution of its own."""

    nuisance: Nuisance
    imputing: SupportFit
    problem: Problem
    imputations: Sequence[Array]
    solutions: Sequence[Solution]
    refitted: bool
    derived: Sequence[Derived]

    @classmethod
    def of(
        cls,
        analysis: FractionalFit | MultipleFit,
        derived: Sequence[Derived],
        report: ProgressCallback,
    ) -> "CompletedTables":
        """MI's own tables, or draws from FI's model. A complete table is its only one."""
        if isinstance(analysis, MultipleFit):
            used = slice(None if analysis.problem.missing else 1)
            parts = analysis.imputations[used], analysis.solutions[used]
            nuisance = analysis.context.nuisance
            return cls(nuisance, analysis.fitted, analysis.problem, *parts, True, derived)
        fitted, context = analysis.integrated, analysis.context
        problem, imputations = fitted.likelihood.problem, []
        count = DRAWN_TABLES if problem.missing else 1
        needed = count * len(problem.incomplete) * len(problem.missing)
        context.limits.require_points(needed, "Match with method='mi' and fewer imputations")
        imputer = choose_imputer(fitted, context.rng("imputations"))
        for k in range(count):
            imputations.append(imputer(fitted.solution.parameters))
            report("Imputations", k + 1, count)
        solutions = [fitted.solution] * count
        return cls(context.nuisance, fitted, problem, imputations, solutions, False, derived)

    def match_each(self, matching: Matching, estimand: str) -> Iterator[MatchedImputation]:
        """Each table in turn."""
        joint = self.problem.joint
        for imputation, solution in zip(self.imputations, self.solutions, strict=True):
            columns = fill_in(self.problem, imputation)
            arms = columns[joint.treatment]
            chances = predict_chances(self.nuisance, joint, solution.parameters, columns)
            columns, cells = with_derived(columns, self.derived), np.zeros(len(arms), dtype=np.intp)
            for name in matching.exact:
                values, codes = np.unique(columns[name], return_inverse=True)
                cells = np.unique(cells * len(values) + codes, return_inverse=True)[1]
            matches = MatchedTable.of(matching, estimand, arms, chances[TREATED], cells)
            yield MatchedImputation(columns, solution, matches)

    def estimate(
        self,
        matching: Matching,
        estimand: str,
        target: ArmMeans,
        see: Callable[[MatchedImputation], None],
    ) -> MatchedMeans:
        """The arms' means after matching. `see` is shown each table."""
        problem, count = self.problem, len(self.imputations)
        means, imputed = [], []
        size = len(target.times) * len(target.treatment.arms)
        parts = np.zeros((size, len(problem.weights)))
        slope = np.zeros((size, len(self.imputing.solution.parameters)))
        for table in self.match_each(matching, estimand):
            found, own, direct = self._estimate_table(table, target)
            if self.refitted:
                columns = {name: table.columns[name] for name in problem.columns}
                rows = Likelihood(replace(problem, columns=columns), Support())
                own += self._through_fit(direct, rows, table.solution)
            else:
                slope += direct / count
            means.append(found)
            imputed.append(own[:, problem.incomplete])
            parts += own / count
            see(table)
        if count > 1:
            slope += self._through_imputations(np.stack(imputed, axis=-1))
        likelihood, solution, _ = self.imputing
        parts += self._through_fit(slope, likelihood, solution)
        covariance = np.cov(parts) * len(problem.weights)
        if self.refitted:
            # MI's parameters are a finite number of draws from their posterior.
            covariance += (slope @ solution.root) @ (slope @ solution.root).T / count
        return MatchedMeans(np.array(means), covariance)

    def _estimate_table(
        self, table: MatchedImputation, target: ArmMeans
    ) -> tuple[Array, Array, Array]:
        """One table's estimates, each unit's part in them, and their slope in the parameters."""
        rows = JointRows(
            self.problem.joint, table.solution.parameters, table.columns
        ).track_slopes()
        chance, ones = self.nuisance.predict_propensities(rows)[TREATED], np.ones(rows.size)
        found, parts, slopes, through_others = target.estimate_matched(table.matches, rows)
        by_chance = slopes / value_of(chance).clip(np.finfo(float).tiny)
        through_chance = rows.pull_back([chance * line for line in by_chance], ones)
        return found, parts, through_chance + through_others

    def _through_imputations(self, parts: Array) -> Array:
        """The covariance over tables of parts, indexed (arm, unit, table), with the scores."""
        likelihood, solution, _ = self.imputing
        problem, (_, size, count) = likelihood.problem, parts.shape
        units = problem.incomplete
        values = np.stack(self.imputations, axis=-1).reshape(-1, size * count)
        named = dict(zip(self.problem.missing, values, strict=True))
        support = Support(np.arange(size), np.full(size, count), named, np.zeros(size * count))
        columns = take_rows(problem.columns, units)
        rows = Likelihood(replace(problem, columns=columns, weights=np.ones(size)), support)
        centred = (parts - parts.mean(axis=-1, keepdims=True)).reshape(len(parts), -1) / (count - 1)
        held = rows.hold_weights(np.full(size * count, 1 / count))
        found = [
            item.block.rows.pull_back(item.density, centred[:, item.block.points]).T
            for item in held.weigh_blocks(solution.parameters, 1)
        ]
        return np.sum(found, axis=0)

    def _through_fit(self, slope: Array, likelihood: Likelihood, solution: Solution) -> Array:
        """What each unit adds through the parameters to estimates with this slope in them."""
        scores = FittedRows(likelihood, self.nuisance, solution.parameters).linearise(None).scores
        return scores.along(slope @ solution.root @ solution.root.T)
