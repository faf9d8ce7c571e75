"""A methods section in which each sentence follows from what the fit recorded."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmfi.effects.estimators import abbreviate, describe
from pmfi.effects.matching.options import VARIANCE
from pmfi.effects.targeting import TMLE
from pmfi.errors import join_words
from pmfi.outcomes import outcome_kind
from pmfi.record import Record
from pmfi.results import display
from pmfi.results.effects import main_estimator
from pmfi.results.report.matching import describe_matches
from pmfi.results.report.missing_words import describe_missing_values
from pmfi.results.report.model_words import describe_models, list_confounders, name_columns
from pmfi.treatments import treatment_kind

_DESIGN = {
    "weights": "sampling weights",
    "cluster": "clusters",
    "strata": "strata",
    "frequency": "frequencies",
}
_SOURCES = {
    "ipw": "Lunceford and Davidian, 2004",
    "hajek": "Lunceford and Davidian, 2004",
    "aipw": "AIPW; Robins et al., 1994",
    "regression": "Robins, 1986",
    TMLE: "TMLE; van der Laan and Rubin, 2006",
}


def write_paragraphs(record: Record, effects: pd.DataFrame) -> list[str]:
    """What was done, in the words of a paper."""
    paragraphs = [
        _state_question(record, effects),
        describe_missing_values(record),
        [*describe_models(record), *_describe_estimators(record, effects)],
        [*_describe_uncertainty(record, effects), *describe_matches(record, effects)],
        _name_software(record),
    ]
    return [" ".join(sentences) for sentences in paragraphs]


def list_reminders(record: Record) -> str | None:
    """What a paper must say about the missing values that only its authors know."""
    if not record.completed.table.incomplete:
        return None
    other = (
        "an analysis that imputes" if record.about.method == "complete_case" else "complete cases"
    )
    priors = '; the priors (fit.info["priors"])' if record.about.method == "mi" else ""
    return (
        "For you to add: why values were missing, and why the assumption about them is plausible; "
        "how many people were excluded before this table was made (von Elm et al., 2007)"
        f"{priors}; a comparison with {other} (pmfi.compare); and an analysis with values "
        "missing not at random (pmfi.sensitivity)."
    )


def _state_question(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    completed, attrs = record.completed, effects.attrs
    contrast = outcome_kind(record).choose_words(attrs).contrast
    marginal = "marginal " if contrast == "odds ratio" else ""
    within = f", within subgroups defined by {attrs['by_label']}" if "by" in attrs else ""
    yield (
        f"We estimated the average effect {display.name_effect(record, effects, 'versus')}, as a "
        f"{marginal}{contrast}{within}."
    )
    if attrs["estimand"] == "ato":
        yield (
            "That population gives most weight to those who could have had any of the treatments "
            "(Li et al., 2018)."
        )
    unweighted = np.sum(completed.sampling_weights[completed.used] == 0)
    zeros = f", of which {unweighted:,} had a sampling weight of zero" if unweighted else ""
    yield f"We analysed {completed.used.sum():,} observations{zeros}."
    if confounders := list_confounders(record):
        verb = "confounders were" if len(confounders) > 1 else "confounder was"
        yield f"The {verb} {name_columns(record, confounders)}."
    else:
        yield "We adjusted for no confounders."
    yield (
        "A causal reading assumes no unmeasured confounding, positivity, consistency and no "
        "interference."
    )


def _describe_estimators(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    attrs, main = effects.attrs, main_estimator(effects)
    if not record.about.converged:
        yield "THE FIT DID NOT CONVERGE."
    names = effects.index.get_level_values("estimator").unique()
    if not {*names} & {"aipw", "regression", TMLE}:
        is_joint = record.about.method in ("fi", "mi") and len(record.completed.support.units)
        use = "entered the estimate at most through the imputation" if is_joint else "was not used"
        yield f"The outcome model {use}."
    cited = {x: describe(x) + (f" ({_SOURCES[x]})" if x in _SOURCES else "") for x in names}
    yield f"The effect was estimated by {cited.pop(main)}."
    if cited:
        yield f"For comparison with {abbreviate(main)}, we used {join_words(cited.values())}."
    yield from treatment_kind(record).methods_sentences(effects)
    yield from outcome_kind(record).methods_sentences(effects)
    if "clip" in attrs:
        low, high = attrs["clip"]
        yield (
            f"Propensity scores were clipped to between {low:g} and {high:g}, which affected "
            f"{attrs['clipped']:g} observations."
        )


def _describe_uncertainty(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    about, attrs = record.about, effects.attrs
    design = {role: name for role, name in about.settings.get("design", {}).items() if name}
    if design:
        parts = (f"{_DESIGN[role]} ({about.labels.label(name)})" for role, name in design.items())
        yield f"The analysis accounted for {join_words(parts)}."
    # Matching states its own variance.
    if attrs["variance"] == VARIANCE:
        return
    is_pooled = about.method == "mi" and len(record.completed.support.units) > 0
    subject = "Variances within each data set" if is_pooled else "Standard errors"
    yield f"{subject} came from {_name_variance(record, attrs['variance'])}."
    if failed := attrs.get("failed_replicates"):
        yield f"Of {attrs['replicates']:,} replicates, {failed:,} failed and were left out."
    reference = "the normal distribution"
    if is_pooled:
        yield "Estimates and variances were pooled by Rubin's rules (Rubin, 1987)."
        reference = "the t distribution with adjusted degrees of freedom (Barnard and Rubin, 1999)"
    elif np.isfinite(df := effects["df"]).all():
        span = " to ".join(dict.fromkeys(f"{x:,.0f}" for x in (df.min(), df.max())))
        reference = f"the t distribution with {span} degrees of freedom"
    scale = " on the log scale" if attrs["scale"] != "difference" else ""
    yield f"The {100 * attrs['level']:g}% confidence intervals used {reference}{scale}."


def _name_variance(record: Record, variance: str) -> str:
    if "learners" in record.checks:
        return "the variance of the estimator's influence function"
    if variance != "sandwich":
        if variance.startswith("bootstrap"):
            variance = f"{variance.removesuffix(')')}; Rao and Wu, 1988)"
        return f"the {variance}, with the models refitted in each replicate"
    return (
        "a sandwich estimator (Stefanski and Boos, 2002) that accounts for the estimation of the "
        f"models' parameters{' and for the imputation' if record.is_fractional else ''}"
    )


def _name_software(record: Record) -> Iterator[str]:
    versions, settings = record.about.versions, record.about.settings
    libraries = [f"PyMC {versions['pymc']} (Abril-Pla et al., 2023)"]
    if "sklearn" in versions:
        libraries.append(f"scikit-learn {versions['sklearn']} (Pedregosa et al., 2011)")
    stream = f" (stream {settings['spawn_key']})" if "spawn_key" in settings else ""
    yield (
        f"We used pmfi {versions['pmfi']} in Python {versions['python']}, with "
        f"{join_words(libraries)}. The random seed was {settings['seed']}{stream}."
    )
