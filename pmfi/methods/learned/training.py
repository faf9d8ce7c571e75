"""Train learners by the paper's algorithm, in which they take the M-step.

Each round draws one completed table by the fractional weights, cross-fits both learners on a new
split of it, and lets them set the weights for the next. The first round's weights are the graph's.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from pmfi.arrays import Array, Columns
from pmfi.data.treatment import Treatment
from pmfi.effects.nuisance import UNSEEN
from pmfi.errors import DataError, ModelError, OptionError
from pmfi.imputation.likelihood import Likelihood
from pmfi.imputation.probes import complete_once
from pmfi.methods.contract import FitContext
from pmfi.methods.learned.crossfit import CrossFit, Task
from pmfi.methods.learned.examples import Examples, LearnerInputs
from pmfi.methods.learned.folds import check_own_folds, draw_folds, find_groups
from pmfi.methods.learned.nuisance import LearnedNuisance, Split, with_donors
from pmfi.methods.learned.residuals import ResidualLaw
from pmfi.methods.learner_options import (
    ROLES,
    Learners,
    count_repeats,
    name_learner,
    require_chances,
)
from pmfi.model.syntax.pieces import quote_name
from pmfi.progress import ProgressCallback

# With missing values, so many rounds come before those that are kept. The first tables are drawn
# by the graph's weights, and so teach the learners some of its error.
_ROUGH_ROUNDS = 2
# No row's chance of its own arm is under the first, as in DoubleML, or for a rare arm under the
# second times its share of the sample.
_FLOOR, _FLOOR_OF_SHARE = 0.01, 0.1
_FEWEST_TRAINED = 2  # Rows of each arm, with fewer of which most estimators fail.


def train_learners(
    context: FitContext, rows: Likelihood, parameters: Array, report: ProgressCallback
) -> FitContext:
    """The context with its learners trained. `rows` are a fitted graph's, at these `parameters`."""
    learners, problem, rng = context.learners, rows.problem, context.rng("learners")
    assert learners is not None
    rough = _ROUGH_ROUNDS if problem.missing else 0
    rounds, seed = rough + count_repeats(learners), int(rng.integers(2**30))
    weighed = Likelihood(problem, with_donors(problem, rows.support, rng))
    splits: list[Split] = []
    for done in range(1, rounds + 1):
        report("Training learners", done, rounds)
        columns = problem.columns
        if problem.missing:
            columns = complete_once(weighed, weighed.fractional_weights(parameters), rng)
        examples = _make_examples(context, columns)
        folds = _make_folds(context, examples, problem.columns, rng)
        split = _cross_fit(context, examples, folds, splits, done <= rough, rng)
        laws = _fit_laws(examples, split.outcome)
        nuisance = LearnedNuisance([split], _find_floors(examples), laws, seed)
        if done > rough:
            splits.append(split)
        if done < rounds:
            weighed = nuisance.reweigh(rows, parameters)
    descriptions = {
        name: (f"{quote_name(name)} ~ all confounders", _describe(learners, role, splits))
        for name, role in zip(context.model_frame.responses, ROLES, strict=True)
    }
    return replace(context, nuisance=replace(nuisance, splits=splits, descriptions=descriptions))


def _make_folds(
    context: FitContext, examples: Examples, columns: Columns, rng: np.random.Generator
) -> Array:
    """A new split, or the user's. `columns` are those of the rows that are used."""
    learners = context.learners
    assert learners is not None
    if not isinstance(learners.folds, int | np.integer):
        return check_own_folds(np.array(learners.folds), context.sampling)
    complete = [columns[item.name] for item in examples.inputs.stored if not item.missing.any()]
    groups = find_groups(context.sampling, complete, columns[context.model_frame.responses[0]])
    return draw_folds(int(learners.folds), examples.arms, groups, examples.weights > 0, rng)


def _cross_fit(
    context: FitContext,
    examples: Examples,
    folds: Array,
    kept: list[Split],
    rough: bool,
    rng: np.random.Generator,
) -> Split:
    """Both learners on these folds. They have the sizes of any that are `kept` already."""
    found = []
    for role in ROLES:
        task = Task(role, examples, folds, int(rng.integers(2**30)), rough)
        estimator, trees = getattr(context.learners, role), None
        if kept:
            trees = getattr(kept[0], role).trees
        _require_trainable(context, task, estimator)
        found.append(task.run(estimator, trees))
    return Split(examples.inputs, folds, found[0], found[1])


def _describe(learners: Learners, role: str, splits: list[Split]) -> str:
    if (estimator := getattr(learners, role)) is not None:
        where = " in each arm" if role == "outcome" else ""
        return f"learned by {name_learner(estimator)}{where}"
    found: list[CrossFit] = [getattr(split, role) for split in splits]
    share = round(np.mean([item.share for item in found]), 2)
    trees = found[-1].trees
    return f"learned: {share:.0%} gradient boosting with {trees} trees, {1 - share:.0%} linear"


def _make_examples(context: FitContext, columns: Columns) -> Examples:
    inputs = LearnerInputs.of(context.model_frame)
    table, (treatment, outcome) = context.model_frame.table, context.model_frame.responses
    if not inputs.stored:
        raise ModelError("The model has no confounders to learn from. Leave out learners=.")
    return Examples(
        inputs.make_matrix({item.name: columns[item.name] for item in inputs.stored}),
        inputs,
        columns[treatment].astype(np.intp),
        np.where(columns[UNSEEN] == 1, np.nan, columns[outcome]),
        context.sampling.weights,
        len(Treatment.of(table[treatment]).arms),
        table[outcome].has_two_values() and table[outcome].limits == (0, 1),
    )


def _require_trainable(context: FitContext, task: Task, estimator: Any) -> None:
    """Raise unless an estimator suits its response, and each arm has rows outside every fold."""
    table, (treatment, outcome) = context.model_frame.table, context.model_frame.responses
    if task.role == "outcome" and estimator is not None and is_classifier(estimator):
        if not task.examples.is_binary:
            raise OptionError(
                f"The outcome {outcome!r} is a number, and {name_learner(estimator)} is a "
                "classifier. Give a regressor as Learners(outcome=)."
            )
        require_chances("outcome", estimator)
    arms, folds = task.examples.arms[task.known], task.folds[task.known]
    for arm, members in enumerate(Treatment.of(table[treatment]).members):
        sizes = np.bincount(folds[arms == arm], minlength=1)
        if sizes.sum() - sizes.max() < _FEWEST_TRAINED:
            raise DataError(
                f"Too few of the {members} lie outside one fold to learn the {task.role} from: "
                f"{sizes.sum() - sizes.max()} of {sizes.sum()}. Cross-fitting needs each arm in "
                "several folds, and so in several clusters. Leave out learners=."
            )


def _find_floors(examples: Examples) -> Array:
    shares = np.bincount(examples.arms, examples.weights) / examples.weights.sum()
    return np.minimum(_FLOOR, _FLOOR_OF_SHARE * shares)


def _fit_laws(examples: Examples, found: CrossFit) -> list[ResidualLaw]:
    if examples.is_binary:
        return []
    known, laws = ~np.isnan(examples.outcome) & (examples.weights > 0), []
    for arm, means in enumerate(found.predictions):
        rows = known & (examples.arms == arm)
        laws.append(ResidualLaw.fit(examples.outcome[rows], means[rows], examples.weights[rows]))
    return laws
