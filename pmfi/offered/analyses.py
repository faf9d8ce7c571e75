"""Describe an analysis by its features, from what the user has stated so far."""

from collections.abc import Mapping
from typing import Any

from pmfi.data.coding import Column
from pmfi.data.design import Design
from pmfi.data.treatment import Dose, Treatment
from pmfi.effects.estimators import ESTIMATORS
from pmfi.effects.matching.options import MATCHING, name_estimator
from pmfi.effects.options import EffectOptions, Estimators, estimator_list
from pmfi.effects.targeting import TMLE
from pmfi.methods.learner_options import Learners
from pmfi.methods.options import Method, learners_of, resolve_method
from pmfi.model.formula.statement import Formulas
from pmfi.model.missingness import Missingness
from pmfi.model.prepared import ModelFrame
from pmfi.model.specification import Model, statement_of
from pmfi.offered.features import Feature

_METHODS = {
    "fi": Feature.PLAIN_FI,
    "robust": Feature.ROBUST_FI,
    "mi": Feature.PLAIN_MI,
    "complete_case": Feature.COMPLETE_CASES,
    "mean": Feature.MEAN_IMPUTATION,
    "indicator": Feature.INDICATOR,
}
_MEASURES = {
    "risk": Feature.RISK,
    "rmst": Feature.MEAN_TIME,
    "time_lost": Feature.MEAN_TIME,
    "hazard_ratio": Feature.HAZARD_RATIO,
    "recorded": Feature.RECORDED,
    "uncensored": Feature.UNCENSORED,
}


def keep_true(claims: Mapping[Feature, object]) -> Feature:
    """The features whose claims hold."""
    return Feature(sum(feature.value for feature, holds in claims.items() if holds))  # type: ignore[arg-type]


def describe_settings(method: str, settings: Mapping[str, Any]) -> Feature:
    """The features of a method's name, and of settings in the form of `About.settings`."""
    options, design = settings.get("options", {}), settings.get("design", {})
    is_robust_mi = method == "mi" and options.get("robust")
    return keep_true(
        {
            Feature.ROBUST_MI if is_robust_mi else _METHODS[method]: True,
            Feature.OWN_DRAWS: method != "mi" and options.get("draws") is not None,
            Feature.EM: options.get("algorithm") == "em",
            Feature.WITHOUT_OUTCOME: not options.get("outcome", True),
            Feature.MISSINGNESS: settings.get("missingness") is not None,
            Feature.RESTRICTION: (settings.get("missingness") or {}).get("independent_of"),
            Feature.LEARNERS: settings.get("learners") is not None,
            Feature.SURVEY_DESIGN: any(map(design.get, ("weights", "cluster", "strata"))),
        }
    )


def describe_fit(
    model: Model,
    method: Method,
    design: Design | None,
    missingness: Missingness | None = None,
    learners: Learners | None = None,
) -> Feature:
    """The features of a call of `fit`, as far as they are known without its table."""
    (name, options), statement = resolve_method(method), statement_of(model)
    settings: dict[str, object] = {
        "options": vars(options) if options else {},
        "missingness": vars(missingness) if isinstance(missingness, Missingness) else None,
    }
    settings["learners"] = learners_of(method, learners)
    found = describe_settings(name, settings | {"design": getattr(design, "__dict__", {})})
    if statement.dose:
        found |= Feature.DOSE
    elif statement.reference is None:
        found |= Feature.TWO_ARMS
    if isinstance(statement, Formulas):
        found |= Feature.TIME_TO_EVENT if statement.time else Feature.PLAIN_OUTCOME
        found |= keep_true({Feature.RANDOM_EFFECTS: statement.groups})
    else:
        found |= Feature.GRAPH
    return found


def describe_table(model: Model, model_frame: ModelFrame) -> Feature:
    """The features that a model shows once it has read a table."""
    treatment, outcome = (model_frame.table[name] for name in model_frame.responses)
    is_plain = isinstance(statement_of(model), Formulas) and model_frame.time is None
    return keep_true(
        {
            describe_treatment(Treatment.of(treatment)): True,
            Feature.CENSORED_GRAPH: model_frame.is_censored_graph,
            Feature.MISSING_OUTCOME: outcome.missing.any(),
            Feature.UNBOUNDED_OUTCOME: is_plain and is_unbounded(outcome),
            Feature.RANDOM_EFFECTS: model_frame.group is not None,
        }
    )


def describe_treatment(treatment: Treatment) -> Feature:
    """The kind of a treatment."""
    if isinstance(treatment, Dose):
        return Feature.DOSE
    return Feature.SEVERAL_ARMS if treatment.several else Feature.TWO_ARMS


def is_unbounded(outcome: Column) -> bool:
    """Whether an outcome has a value below 0 or above 1."""
    low, high = outcome.limits
    return not 0 <= low <= high <= 1


def describe_question(options: EffectOptions, estimators: Estimators = ()) -> Feature:
    """The features of what is asked of a fit."""
    names = list(map(name_estimator, estimator_list(estimators)))
    known = [name for name in names if name in ESTIMATORS]
    return keep_true(
        {
            Feature.MATCHING: MATCHING in names,
            Feature.AVERAGES_OUTCOMES: any(name != "regression" for name in known),
            Feature.NEEDS_MEAN: any(ESTIMATORS[name].needs_mean for name in known),
            Feature.ONE_MODEL: any(not ESTIMATORS[name].doubly_robust for name in known),
            Feature.TMLE: TMLE in names,
            Feature.OVERLAP: options.estimand == "ato",
            Feature.ONE_ARM: options.estimand in ("att", "atc"),
            Feature.RESAMPLING: options.resampling is not None,
            Feature.SUBGROUPS: options.by is not None,
            Feature.CLIPPING: options.clip is not None,
            Feature.NAMED_ARM: options.named_arms,
            Feature.NAMED_DOSE: options.dose is not None or options.shift is not None,
            Feature.ODDS_RATIO: options.scale == "odds_ratio",
            Feature.TIMES: options.at is not None,
            **{item: True for name, item in _MEASURES.items() if name == options.measure},
        }
    )
