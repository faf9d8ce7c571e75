"""The features that describe an analysis."""

from enum import Flag


class Feature(Flag):
    """Something that is true of an analysis, with the `label` that the manual gives it.

    An analysis is several of these, joined by `|`. What is not yet known, such as the number of
    arms before a table is read, is left out.
    """

    label: str

    def __new__(cls, label: str) -> "Feature":
        feature = object.__new__(cls)
        feature._value_, feature.label = 1 << len(cls.__members__), label
        return feature

    # The method
    PLAIN_FI = "plain FI"
    ROBUST_FI = "robust FI"
    PLAIN_MI = "plain MI"
    ROBUST_MI = "robust MI"
    COMPLETE_CASES = "complete cases"
    MEAN_IMPUTATION = "mean imputation"
    INDICATOR = "the indicator method"
    LEARNERS = "`learners=`"
    GRAPH = "a model from `from_pymc`"
    OWN_DRAWS = "`FI(draws=)`"
    EM = '`FI(algorithm="em")`'
    WITHOUT_OUTCOME = "`MI(outcome=False)`"
    WIDE_MODEL = "a robust method that has imputed from its wide model"
    MISSINGNESS = "`missingness=` or `sensitivity`"
    RESTRICTION = "`Missingness(independent_of=)`"

    # The treatment
    TWO_ARMS = "two arms"
    SEVERAL_ARMS = "three arms or more"
    DOSE = "a dose"

    # The outcome
    PLAIN_OUTCOME = "an outcome without censoring"
    TIME_TO_EVENT = "a formula's time to an event"
    CENSORED_GRAPH = "a graph's censored outcome"
    NOT_A_TIME = "a graph's censored outcome that is no time"
    MISSING_OUTCOME = "missing outcomes"
    UNBOUNDED_OUTCOME = "an outcome that is not within 0 and 1"
    NO_MEAN = "a density whose mean cannot be found"
    NO_UNCENSORED_MEAN = "a density whose uncensored mean cannot be found"

    # The groups and the design
    RANDOM_EFFECTS = "random effects"
    SURVEY_DESIGN = "sampling weights, clusters or strata"
    UNEQUAL_WEIGHTS = "unequal sampling weights"
    SHARED_CLUSTERS = "clusters that no random effect models"

    # The estimator and its options
    MATCHING = "matching"
    AVERAGES_OUTCOMES = "`ipw`, `hajek`, `aipw` or `tmle`"
    NEEDS_MEAN = "`aipw`, `tmle` or `regression`"
    ONE_MODEL = "`ipw`, `hajek` or `regression`"
    TMLE = "`tmle`"
    OVERLAP = '`estimand="ato"`'
    ONE_ARM = '`estimand="att"` or `"atc"`'
    RESAMPLING = "the jackknife or the bootstrap"
    SUBGROUPS = "`by=`"
    CLIPPING = "`clip=`"
    NAMED_ARM = "`arm=`, `reference=` or `treated=`"
    NAMED_DOSE = "`dose=` or `shift=`"
    ODDS_RATIO = "an odds ratio"
    TIMES = "`at=`"
    RISK = "a risk"
    MEAN_TIME = "a restricted mean or time lost"
    HAZARD_RATIO = "a hazard ratio"
    RECORDED = '`measure="recorded"`'
    UNCENSORED = '`measure="uncensored"`'

    # The result that is asked for
    MEANS = "`means`"
    CURVES = "curves over time"
    JOINT_TEST = "`test`"
    E_VALUE = "`e_value`"
    OWN_EQUATIONS = "`regress` or `solve`"
    PARAMETERS = "`parameters`"
    LIKELIHOOD = "`likelihood` or `rank`"
    ARVIZ = "`to_arviz`"
    POSTERIOR = "`posterior`"
    POSTERIOR_EFFECT = "`posterior_effect`"
    REHEARSAL = "`rehearse`"
    MICE = "the format of mice"


# Ways of stating a feature, which go with whatever it does. The invariance grid crosses each.
SPELLINGS = {
    Feature.TIME_TO_EVENT: ("dates, durations or expressions in `Surv()` or `time=`", "`strata()`"),
    Feature.RANDOM_EFFECTS: ("`(1 | site:ward)`",),
    Feature.MATCHING: ('`Matching(distance="logit")`', "`matching=` in Table 1 or the weights"),
    Feature.SUBGROUPS: ('a condition, such as `by="bmi > 30"`',),
    Feature.OWN_EQUATIONS: ("a transformed response, such as `log(lead)`",),
}
