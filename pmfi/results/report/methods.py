"""A methods paragraph in which each sentence follows from what the fit recorded."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmfi.diagnostics.learners import describe_bounded
from pmfi.effects.estimators import ESTIMANDS, describe
from pmfi.effects.matching.options import VARIANCE
from pmfi.effects.pooling import SCALES
from pmfi.errors import join_words
from pmfi.outcomes import outcome_kind
from pmfi.record import Record
from pmfi.results import display
from pmfi.results.report import matching
from pmfi.treatments import treatment_kind

REFERENCE = (
    "Corder N, Yang S (2020). Estimating average treatment effects utilizing fractional imputation "
    "when confounders are subject to missingness. Journal of Causal Inference 8(1), 249–271. "
    "doi:10.1515/jci-2019-0024."
)
_DESIGN = {
    "weights": "sampling weights",
    "cluster": "clusters",
    "strata": "strata",
    "frequency": "frequencies",
}


def paragraph(record: Record, effects: pd.DataFrame) -> str:
    """What was done, in the words of a paper."""
    parts = (
        _question(record, effects),
        _missing_values(record),
        _estimation(record, effects),
        _uncertainty(record, effects),
        matching.sentences(record, effects),
        _software(record),
    )
    return " ".join(sentence for part in parts for sentence in part)


def is_fractional(record: Record) -> bool:
    """Whether any value was fractionally imputed."""
    return record.about.method in ("fi", "robust") and bool(len(record.completed.support.units))


def _question(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    completed, attrs = record.completed, effects.attrs
    levels = completed.table[completed.outcome].levels
    outcome = attrs.get("endpoint") or record.about.endpoint or completed.outcome
    if record.about.endpoint is None and levels is not None and len(levels) == 2:
        outcome = f"the probability that {outcome} = {levels[1]}"
    effect = ESTIMANDS[attrs["estimand"]].description
    if "treated" in attrs:
        effect = f"the average effect, among those in {attrs['treated']},"
    within = f", within each level of {attrs['by']}" if "by" in attrs else ""
    yield (
        f"We estimated {effect} of {completed.treatment} "
        f"({display.comparison(record, effects, 'versus')}) on {outcome}, as "
        f"{SCALES[attrs['scale']].description}{within}, from {completed.used.sum():,} observations."
    )
    if completed.confounders:
        yield (
            f"We adjusted for {join_words(completed.confounders)}, assuming no other confounding "
            "and positivity."
        )
    else:
        yield "We adjusted for no confounders."


def _missing_values(record: Record) -> Iterator[str]:
    about, completed = record.about, record.completed
    table = completed.table
    if filled := about.details.get("filled"):
        blanks = join_words(f"{name} ({count:,})" for name, count in filled.items())
        yield f"Blanks in {blanks} were filled with the one value that their group had."
    if not table.incomplete:
        yield f"No {'other ' if filled else ''}values were missing, so none were imputed."
        return
    counts = (
        f"{name} ({table[name].missing.sum():,}; {table[name].missing.mean():.1%})"
        for name in table.incomplete
    )
    yield f"Of {len(table):,} observations, some lacked {join_words(counts)}."
    if left_out := len(table) - completed.used.sum():
        how = " (a complete-case analysis)" if about.method == "complete_case" else ""
        yield f"We left out {left_out:,} incomplete observations{how}."
    if completed.kind == "mean" and about.method == "indicator":
        yield (
            f"We treated a missing value of {join_words(completed.support.values)} as a value of "
            "its own, by filling it with a constant and adding an indicator to the models (the "
            "missing-indicator method). This assumes that values which were not recorded did not "
            "affect the choice of treatment."
        )
    elif completed.kind == "mean":
        yield (
            f"We replaced missing values of {join_words(completed.support.values)} by the mean, or "
            "the mode if discrete, and treated them as observed."
        )
    if about.method in ("fi", "robust", "mi"):
        yield _mechanism(record)
    if about.method in ("fi", "robust", "mi") and len(completed.support.units):
        yield _multiple(record) if about.method == "mi" else _fractional(record)
    if any(family.startswith("observed values") for _, family in about.submodels.values()):
        yield (
            "Numeric variables were imputed from their own observed values, by exponential tilting "
            "of their binned distributions, with penalised curves and interactions."
        )
    if "correction" in about.details:
        yield (
            "The estimating equations were augmented with the differences between observed values "
            "and their imputations, weighted by the odds of being missing from a penalised "
            "logistic model, so that the estimate is consistent if either that model or the "
            "imputation model is correct. Imputed rows' inverse propensity weights were capped at "
            f"the largest of any unit{'' if about.dose else ' in their arm'}, and "
            f"{about.details['damped_probes']:,} of "
            f"{about.details['probes']:,} augmentation terms were bounded."
        )


def _mechanism(record: Record) -> str:
    table = record.completed.table
    if bounded := [name for name, column in table.columns.items() if column.bounds]:
        others = any(column.unknown.any() for column in table.columns.values())
        text = f"Values of {join_words(bounded)} with known bounds were imputed within them."
        return text + (f" {_other_mechanism(record, 'other values')}" if others else "")
    return _other_mechanism(record, "values")


def _other_mechanism(record: Record, values: str) -> str:
    stated = record.about.settings.get("missingness")
    if stated is None:
        return f"We assumed that {values} were missing at random."
    coefficient, column = stated["coefficient"], stated["column"]
    how = "estimated" if coefficient is None else f"fixed at {coefficient:g}"
    text = (
        f"In a logistic selection model, we let missingness of {column} depend on its own value, "
        f"with the log odds ratio {how}"
    )
    if stated["independent_of"]:
        text += f", assuming no further dependence on {join_words(stated['independent_of'])}"
    others = len(record.completed.table.incomplete) > 1
    return text + ("; other values were assumed missing at random" if others else "") + "."


def _fractional(record: Record) -> str:
    completed = record.completed
    points = (
        "draws from a proposal distribution" if completed.kind == "draws" else "integration points"
    )
    return (
        "We used fractional imputation (Corder and Yang, 2020): each incomplete observation was "
        f"represented by {points} ({completed.support.counts.mean():,.1f} on average), weighted "
        "by their conditional probability given its observed values under a joint model of the "
        "incomplete variables, the treatment and the outcome."
    )


def _multiple(record: Record) -> str:
    about = record.about
    modelled = (
        "the incomplete variables, the treatment and the outcome"
        if about.settings["options"]["outcome"]
        else "the incomplete variables and the treatment, without the outcome"
    )
    return (
        f"We used multiple imputation, drawing {about.details['imputations']} completed data sets "
        f"from the posterior predictive distribution of a joint model of {modelled}. The "
        f"posterior was sampled by {about.details['sampler']}."
    )


def _estimation(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    about, attrs = record.about, effects.attrs
    models = (f"{formula} ({family})" for formula, family in display.models(record))
    yield f"The models were {join_words(models)}."
    if "learners" in record.checks:
        yield from _cross_fitting(record)
    elif "correction" in about.details:
        yield "The treatment and outcome models were solved on the same augmented rows."
    elif about.method != "mi":
        penalty = ", penalised by their priors" if about.settings["options"].get("priors") else ""
        weighted = "weighted " if about.settings.get("design", {}).get("weights") else ""
        yield f"Their parameters were estimated by {weighted}maximum likelihood{penalty}."
    if not about.converged:
        yield "THE FIT DID NOT CONVERGE."
    names = effects.index.get_level_values("estimator").unique()
    each = "In each completed data set, the" if about.method == "mi" else "The"
    yield f"{each} effect was estimated by {join_words(describe(name) for name in names)}."
    yield from treatment_kind(record).methods_sentences(effects)
    yield from outcome_kind(record).methods_sentences(effects)
    if "clip" in attrs:
        low, high = attrs["clip"]
        yield (
            f"Propensities were clipped to between {low:g} and {high:g}, which affected "
            f"{attrs['clipped']:g} observations."
        )


def _cross_fitting(record: Record) -> Iterator[str]:
    learning, about = record.checks["learners"], record.about
    repeats, version = learning.sizes["repeat"], about.versions["sklearn"]
    whole = " of whole clusters" if about.settings.get("design", {}).get("cluster") else ""
    averaged = f", and their predictions averaged over {repeats} splits" if repeats > 1 else ""
    yield (
        f"The treatment and outcome models were cross-fitted with scikit-learn {version} in "
        f"{learning['fold'].values.max() + 1} folds{whole}{averaged}."
    )
    if "correction" in about.details:
        yield (
            "They were trained on tables completed by the fractional weights, and then took the "
            "place of the parametric models in those weights, in alternating rounds."
        )
    if bounded := describe_bounded(learning):
        yield bounded


def _uncertainty(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    about, attrs = record.about, effects.attrs
    design = {role: name for role, name in about.settings.get("design", {}).items() if name}
    if design:
        parts = (f"{_DESIGN[role]} ({name})" for role, name in design.items())
        yield f"The analysis accounted for {join_words(parts)}."
    # Matching states its own variance.
    if attrs["variance"] == VARIANCE:
        return
    subject = "Variances within each data set" if about.method == "mi" else "Standard errors"
    if "learners" in record.checks:
        how = "the variance of the estimator's influence function"
    elif attrs["variance"] == "sandwich":
        how = "a sandwich estimator that accounts for the estimation of the models' parameters"
    else:
        how = f"the {attrs['variance']}, with the models refitted in each replicate"
    yield f"{subject} came from {how}."
    if failed := attrs.get("failed_replicates"):
        yield f"Of {attrs['replicates']:,} replicates, {failed:,} failed and were left out."
    reference = "the normal distribution"
    if about.method == "mi":
        yield "Estimates and variances were pooled by Rubin's rules."
        reference = "the t distribution with Barnard–Rubin degrees of freedom"
    elif np.isfinite(df := effects["df"]).all():
        span = " to ".join(f"{item:g}" for item in sorted({df.min(), df.max()}))
        reference = f"the t distribution with {span} degrees of freedom"
    scale = " on the log scale" if attrs["scale"] != "difference" else ""
    yield f"The {100 * attrs['level']:g}% confidence intervals used {reference}{scale}."


def _software(record: Record) -> Iterator[str]:
    versions, settings = record.about.versions, record.about.settings
    stream = f" (stream {settings['spawn_key']})" if "spawn_key" in settings else ""
    yield (
        f"We used pmfi {versions['pmfi']} with PyMC {versions['pymc']} and Python "
        f"{versions['python']}, and the random seed {settings['seed']}{stream}."
    )
