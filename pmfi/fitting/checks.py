"""The checks that every fit runs, in the order in which it reports what they find."""

from collections.abc import Iterator

import numpy as np

from pmfi.diagnostics.data_checks import copy_warnings, data_warnings
from pmfi.diagnostics.findings import (
    Check,
    Doubt,
    Evidence,
    Finding,
    Note,
    has_imputation_model,
    is_sound_by_row,
)
from pmfi.diagnostics.imputations import bound_notes, range_notes
from pmfi.diagnostics.learners import check_learners, has_learners
from pmfi.diagnostics.misfit import check_misfit
from pmfi.diagnostics.random_effects import check_confounding_by_group, has_groups
from pmfi.diagnostics.skipped_questions import blank_as_none, skipped_questions
from pmfi.diagnostics.sparsity import thin_arms
from pmfi.effects.options import EffectOptions
from pmfi.fitting.inputs import Input
from pmfi.methods.contract import joint_mode_warnings
from pmfi.methods.outcome_mean import mean_notes, mean_warnings
from pmfi.outcomes import outcome_kind
from pmfi.results.estimation import Estimation
from pmfi.treatments import treatment_kind


def _check_unasked_questions(evidence: Evidence) -> Iterator[Finding]:
    table, confounders = evidence.context.model_frame.shown, evidence.completed.confounders
    yield from map(Doubt, skipped_questions(table, confounders))
    yield from map(Note, blank_as_none(table, confounders))


def _check_copies_of_the_outcome(evidence: Evidence) -> Iterator[Finding]:
    yield from map(Doubt, copy_warnings(evidence.record.completed))


def _check_method(evidence: Evidence) -> Iterator[Finding]:
    """What preparing and fitting the models found."""
    result, prepared = evidence.result, evidence.result.prepared
    yield from map(Doubt, [*prepared.warnings, *result.warnings, *joint_mode_warnings(prepared)])
    yield from map(Doubt, mean_warnings(prepared.joint, result.effects.values))
    yield from map(Note, [*prepared.notes, *result.notes, *mean_notes(prepared.joint)])


def _check_overlap_and_balance(evidence: Evidence) -> Iterator[Finding]:
    df = evidence.context.sampling.degrees_of_freedom
    estimation = Estimation(evidence.record, None)
    of_weighting = estimation.treatment.judge_weights("ate", None, df, estimation.remedies)
    yield from map(Doubt, data_warnings(evidence.record.completed, of_weighting))


def _check_sample(evidence: Evidence) -> Iterator[Finding]:
    completed, sampling = evidence.record.completed, evidence.context.sampling
    thin = thin_arms(completed, completed.used, sampling, "the rows used", "More data are needed.")
    yield from map(Doubt, thin)
    if unweighted := int(np.sum(sampling.weights == 0)):
        yield Note(f"{unweighted:,} rows have a sampling weight of zero.")
    if (missingness := evidence.context.missingness) is not None:
        coefficient = missingness.coefficient
        how = "estimated" if coefficient is None else f"fixed at {coefficient:g}"
        yield Note(
            f"{missingness.column!r} may be missing not at random: the coefficient is {how}."
        )


def _check_imputed_ranges(evidence: Evidence) -> Iterator[Finding]:
    imputed = evidence.result.imputed
    assert imputed is not None
    yield from map(Note, range_notes(evidence.completed, imputed.likelihood.problem))
    yield from map(Note, bound_notes(evidence.context.model_frame.shown))


def _check_possible_means(evidence: Evidence) -> Iterator[Finding]:
    estimation, estimators = Estimation(evidence.record, None), evidence.record.about.estimators
    yield from map(Doubt, estimation.find_impossible(estimators, EffectOptions()))


# The treatment's and the outcome's own checks go between these two lists.
_OF_THE_MODELS = [
    Check(_check_copies_of_the_outcome),
    Check(_check_unasked_questions, has_imputation_model),
    Check(_check_method),
    Check(_check_overlap_and_balance),
    Check(check_learners, has_learners),
    Check(check_misfit, is_sound_by_row),
    Check(check_confounding_by_group, has_groups),
]
_OF_THE_RESULT = [
    Check(_check_sample),
    Check(_check_imputed_ranges, has_imputation_model),
    Check(_check_possible_means),
]


@np.errstate(all="ignore")
def run_checks(given: Input, evidence: Evidence) -> list[Finding]:
    """Run each check that applies. A fault in the input comes first, since it explains others."""
    findings: list[Finding] = [*map(Doubt, given.warnings)]
    own = *treatment_kind(evidence.record).checks, *outcome_kind(evidence.record).checks
    for check in (*_OF_THE_MODELS, *own, *_OF_THE_RESULT):
        if check.applies(evidence):
            findings += check.find(evidence)
    return [*findings, *map(Note, given.notes)]
