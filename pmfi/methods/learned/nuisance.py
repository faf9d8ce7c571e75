"""Cross-fitted learners as a `Nuisance`, which also sets the fractional weights."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.bounds import guess_within_bounds
from pmfi.effects.caps import cap
from pmfi.effects.joint_rows import JointRows, Quantity
from pmfi.effects.nuisance import UNIT, UNSEEN, Nuisance
from pmfi.imputation.likelihood import Block, Likelihood, Problem
from pmfi.imputation.support import Support
from pmfi.methods.learned.crossfit import CrossFit, predict_by_fold
from pmfi.methods.learned.examples import LearnerInputs
from pmfi.methods.learned.residuals import ResidualLaw, binary_log_density

_KEPT_ROWS = 8_000_000  # Their predictions take 250 MB with two arms. A longer fit predicts again.
_LEAST_CHANCE = 1e-6  # Of any arm. Trees can give zero, which has no logarithm.


@dataclass(frozen=True)
class Split:
    """Both learners, cross-fitted on one split into `folds`.

    A fit passes over the same blocks of rows many times, so their predictions are `kept`.
    """

    inputs: LearnerInputs
    folds: Array
    treatment: CrossFit
    outcome: CrossFit
    kept: dict[bytes, Array] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "kept": {}}

    def predict(self, columns: Columns) -> Array:
        """The propensities and the means, indexed (which, arm, row)."""
        # A row is known by its unit and by the confounders that can be imputed.
        varying = [item.name for item in self.inputs.stored if item.missing.any()]
        lines = np.array([columns[name] for name in (UNIT, *varying)])
        key = hashlib.sha1(lines.tobytes(), usedforsecurity=False).digest()
        if (found := self.kept.get(key)) is None:
            if sum(item.shape[-1] for item in list(self.kept.values())) > _KEPT_ROWS:
                self.kept.clear()
            is_new = np.r_[True, (lines[:, 1:] != lines[:, :-1]).any(axis=0)]
            distinct = self._predict_anew(columns, np.flatnonzero(is_new))
            found = self.kept[key] = distinct[..., np.cumsum(is_new) - 1]
        return found

    def _predict_anew(self, columns: Columns, rows: Array) -> Array:
        read = {item.name: columns[item.name][rows] for item in self.inputs.stored}
        matrix, count = self.inputs.make_matrix(read), len(self.treatment.predictions)
        folds = self.folds[columns[UNIT][rows].astype(np.intp)]
        parts = self.treatment, self.outcome
        return np.array([predict_by_fold(x.predictors, matrix, folds, count) for x in parts])


@dataclass(frozen=True)
class LearnedNuisance(Nuisance):
    """The mean of some splits' predictions, none of which has seen the unit that it predicts.

    A row's chance of its own arm is at least that arm's one of the `floors`. `laws` are those of
    a numeric outcome, by arm. A binary one has none.
    """

    splits: Sequence[Split]
    floors: Array
    laws: Sequence[ResidualLaw]
    seed: int
    descriptions: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def models(self) -> Mapping[str, tuple[str, str]]:
        return self.descriptions

    @property
    def each_split(self) -> list["LearnedNuisance"]:
        """What each split would predict by itself."""
        return [replace(self, splits=[split]) for split in self.splits]

    def predict(self, columns: Columns) -> tuple[Array, Array]:
        """The propensities before any floor, and the means. Each is indexed (arm, row)."""
        chances, means = np.mean([split.predict(columns) for split in self.splits], axis=0)
        if chances.min() < _LEAST_CHANCE:
            chances = chances.clip(_LEAST_CHANCE)
            chances /= chances.sum(axis=0)
        return chances, means if self.laws else means.clip(0, 1)

    def predict_propensities(self, rows: JointRows) -> tuple[Quantity, ...]:
        arms = rows.columns[rows.joint.treatment]
        return tuple(cap(arms, self.predict(rows.columns)[0], self.floors))

    def predict_means(self, rows: JointRows) -> tuple[Quantity, ...]:
        return tuple(self.predict(rows.columns)[1])

    def reweigh(self, rows: Likelihood, parameters: Array) -> Likelihood:
        """Put the learners' densities of the treatment and the outcome in place of the graph's.

        Their ratio goes into the points' base weights. An outcome that is not seen says nothing of
        the confounders, so it keeps the graph's density, which sums to one over its points.
        """
        problem, joint = rows.problem, rows.problem.joint
        if not problem.missing:
            return rows
        rows.release()
        support = with_donors(problem, rows.support, np.random.default_rng(self.seed))
        rows = Likelihood(problem, support)
        unknown = np.isnan(guess_within_bounds(problem.columns, joint.outcome))
        unseen = np.maximum(np.asarray(problem.columns[UNSEEN]), unknown)

        @np.errstate(all="ignore")
        def log_ratios(block: Block) -> Array:
            if not len(block.runs.counts):
                return np.zeros(0)
            columns, stated = block.columns, JointRows(joint, parameters, block.stored)
            arms = columns[joint.treatment].astype(np.intp)
            chance, mean = (x[arms, np.arange(len(arms))] for x in self.predict(columns))
            of_arm = np.log(np.maximum(chance, self.floors[arms]))
            of_arm -= stated.evaluate(joint.factors[joint.treatment].density, None)
            of_outcome = self._log_density(columns[joint.outcome], mean, arms)
            of_outcome -= stated.evaluate(joint.factors[joint.outcome].density, None)
            logs = of_arm + np.where(block.runs.spread(unseen[block.units]) == 1, 0.0, of_outcome)
            # A point that the graph rules out stays so.
            return np.where(np.isfinite(logs), logs, 0.0)[block.runs.complete :]

        log_base = rows.support.log_base + np.concatenate(list(rows.map(log_ratios)))
        rows.release()
        problem = replace(problem, columns=problem.columns | {UNSEEN: unseen})
        return Likelihood(problem, replace(rows.support, log_base=log_base))

    def _log_density(self, outcome: Array, mean: Array, arms: Array) -> Array:
        if not self.laws:
            return binary_log_density(outcome, mean)
        logs = np.empty(len(arms))
        for arm, law in enumerate(self.laws):
            logs[arms == arm] = law.log_density(outcome[arms == arm], mean[arms == arm])
        return logs


def with_donors(problem: Problem, support: Support, rng: np.random.Generator) -> Support:
    """The support with each bin's one value replaced by a random one of those seen in the bin.

    Trees would else find the heaps, and so learn which rows were imputed.
    """
    values = dict(support.values)
    for name, missing in problem.missing.items():
        if (domain := problem.joint.factors[name].domain) and domain.donors:
            lacking = np.repeat(missing[support.units], support.counts)
            values[name] = values[name].copy()
            values[name][lacking] = domain.draw_donors(values[name][lacking], rng)
    return replace(support, values=values)
