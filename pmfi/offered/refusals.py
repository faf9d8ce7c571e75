"""The table of what is offered: every pair of features that it does not list.

It also makes docs/offered.md and the grid of `tests/invariance`.
"""

from pmfi.errors import ModelError, OptionError, PmfiError
from pmfi.offered.features import Feature as F

# What a reason says where the caller has no name to put.
UNNAMED = {
    "estimator": "The estimator",
    "group": "...",
    "measure": "That measure",
    "method": "That method",
    "option": "Each of arm=, reference= and treated=",
    "outcome": "the outcome",
    "result": "this result",
}
_ROBUST = F.ROBUST_FI | F.ROBUST_MI
_BASELINES = F.COMPLETE_CASES | F.MEAN_IMPUTATION | F.INDICATOR
_NOT_MI = F.PLAIN_FI | F.ROBUST_FI | _BASELINES
_OF_TIMES = F.TIMES | F.RISK | F.MEAN_TIME | F.HAZARD_RATIO
_OF_LIKELIHOODS = F.LIKELIHOOD | F.ARVIZ
_INSTEAD = "Use 'aipw' or 'hajek'."
_FLEXIBLE = "Use Model.from_columns(..., flexible=True) (--flexible)."
_GIVE_THE_MEAN = (
    "needs the outcome's mean, which its density does not give; see the notes. Give it as "
    "Model.from_pymc(..., outcome_mean=expression), or use 'hajek'."
)

# By the manual's headings. No feature on the left goes with any on the right, for a reason that
# ends with a remedy. Of several refusals that apply, the first is given.
REFUSALS = {
    "Doses": {
        (F.NAMED_DOSE, F.TWO_ARMS | F.SEVERAL_ARMS): (
            "dose= and shift= are for a treatment that is a number. Say dose=True in the model "
            "(--dose)."
        ),
        (F.DOSE, F.TIME_TO_EVENT | F.CENSORED_GRAPH): (
            "A dose is not offered for a time to an event or a censored outcome. Group the doses "
            "into arms, or if nobody is censored before some time, take the event by then as a "
            "binary outcome."
        ),
        (F.DOSE, F.LEARNERS): f"Learners do not estimate the density of a dose. {_FLEXIBLE}",
        (F.DOSE, F.RANDOM_EFFECTS): (
            "A dose is not offered with random effects. State none, and pass "
            "Design(cluster={group})."
        ),
        (F.DOSE, F.MATCHING | F.TMLE): f"Matching and TMLE are for arms, not doses. {_INSTEAD}",
        (F.DOSE, F.ONE_ARM | F.OVERLAP): (
            "A dose has no treated, controls or overlap weights, so its estimand is 'ate'. For a "
            "part of the population use by=, and where overlap is poor use shift=."
        ),
        (F.DOSE, F.NAMED_ARM): "A dose has no arm to name. Compare two with dose=(low, high).",
        (F.DOSE, F.CLIPPING): (
            "clip= bounds a probability, and a dose has a density. For steadier weights, give it a "
            "family that fits better, or ask for a shift=."
        ),
        (F.DOSE, F.POSTERIOR_EFFECT): (
            "The Bayesian effect is not offered for a dose. Use fit.effect('regression')."
        ),
    },
    "Methods": {
        (F.RANDOM_EFFECTS, _ROBUST): (
            "The robust methods correct row by row, and random effects tie rows together. Use "
            "method='fi' or 'mi', or state no random effects and pass Design(cluster={group})."
        ),
        (F.RANDOM_EFFECTS, F.OWN_DRAWS | F.EM): (
            "Random effects need FI's own points and Newton's method. Use pmfi.FI()."
        ),
        (F.MISSINGNESS, F.ROBUST_MI): (
            "Robust MI assumes that values are missing at random, so it takes no missingness= and "
            "no sensitivity analysis. Use method='robust' (--method robust), 'fi' or 'mi'."
        ),
        (F.RESTRICTION, F.ROBUST_FI): (
            "Robust FI takes the coefficient of missingness as given, and no independent_of=. "
            "State coefficient= alone, or estimate it with method='fi' or 'mi'."
        ),
        (F.MISSINGNESS, _BASELINES): (
            "A model of missingness needs method='robust', 'fi' or 'mi'. Leave one of them out."
        ),
        (F.WITHOUT_OUTCOME, F.MISSING_OUTCOME | F.MISSINGNESS): (
            "MI(outcome=False) can neither impute a missing outcome nor model missingness. Use "
            "MI(outcome=True)."
        ),
        (F.INDICATOR, F.GRAPH): (
            "The indicator method adds terms to formulas, and cannot add them to a graph. Use "
            "Model.from_columns or from_formulas, or put the indicators in the table and the graph."
        ),
    },
    "Learners": {
        (F.LEARNERS, F.MISSINGNESS): (
            "Learners assume that values are missing at random, so they take no missingness= and "
            "no sensitivity analysis. Leave out learners= (--learners)."
        ),
        (F.LEARNERS, F.PLAIN_FI | F.PLAIN_MI | F.ROBUST_MI): (
            "Learners need robust FI's correction, since values that a simpler model imputed hide "
            "what they would find. Use method='robust' (--method robust), even with no gaps."
        ),
        (F.LEARNERS, F.TIME_TO_EVENT | F.CENSORED_GRAPH): (
            f"Learners are not offered for a time to an event or a censored outcome. {_FLEXIBLE}"
        ),
        (F.LEARNERS, F.RANDOM_EFFECTS): (
            "Learners take no random effects. State none, and pass Design(cluster={group})."
        ),
        (F.LEARNERS, F.ONE_MODEL | F.MATCHING): (
            "{estimator} rests on one model, whose error no standard error can count if it is "
            "learned. With learners, use 'aipw' or 'tmle'."
        ),
        (F.LEARNERS, F.OWN_EQUATIONS): (
            "With learners, only doubly robust effects have valid standard errors. Fit without "
            "learners= for a regression or for your own equations."
        ),
        (F.LEARNERS, F.RESAMPLING): (
            "A replicate does not train the learners again, so resampling would add nothing. Keep "
            "the default variance."
        ),
        (F.LEARNERS, F.PARAMETERS | _OF_LIKELIHOODS): (
            "Learners have no coefficients and no likelihood. See fit.diagnostics.learners(), or "
            "fit without them."
        ),
    },
    "Matching": {
        (F.MATCHING, F.ROBUST_FI): (
            "Matching is not offered for robust FI, whose negative weights cannot be matched. Fit "
            "with pmfi.MI(robust=True) (--method mi --robust)."
        ),
        (F.MATCHING, F.SURVEY_DESIGN | F.RANDOM_EFFECTS): (
            "Matching is not offered for a survey design or for random effects, since its variance "
            f"needs independent units of equal weight. {_INSTEAD}"
        ),
        (F.MATCHING, F.SEVERAL_ARMS): (
            f"Matching is for two arms, not for three or more. {_INSTEAD}"
        ),
        (F.MATCHING, F.OVERLAP): (
            "Matching has no estimand 'ato'. Use 'ate', 'att' or 'atc', with a caliper to keep to "
            "those who have a match."
        ),
        (F.MATCHING, F.RESAMPLING): (
            "Neither the bootstrap nor the jackknife is valid for matching, since a replicate "
            "changes how often each match is used. Keep the default variance."
        ),
        (F.MATCHING, F.SUBGROUPS): f"Matching is not offered for subgroups (by=). {_INSTEAD}",
        (F.MATCHING, F.CLIPPING): "Matching has no weights for clip= to bound. Set a caliper.",
        (F.MATCHING, F.JOINT_TEST): "Matching has no joint test. Use the p_value of fit.effect.",
    },
    "Effects and their measures": {
        (F.NAMED_ARM, F.TWO_ARMS): (
            "{option} chooses among three arms or more. With two, name the treated level in the "
            "model."
        ),
        (F.CURVES, F.PLAIN_OUTCOME | F.NOT_A_TIME): (
            "Curves are for a time to an event or a dose. State one with --time or --dose."
        ),
        (F.HAZARD_RATIO, F.ODDS_RATIO): "A hazard ratio has no other scale. Leave out scale=.",
        (F.HAZARD_RATIO, F.MEANS): "An arm has no hazard ratio of its own. Ask fit.effect for it.",
        (_OF_TIMES | F.RECORDED | F.UNCENSORED, F.PLAIN_OUTCOME): (
            "at= and measure= are for a time to an event. State one with time= (--time), or with "
            "an outcome such as Surv(years, died)."
        ),
        (F.RECORDED | F.UNCENSORED, F.TIME_TO_EVENT | F.TIMES): (
            "{measure} is the plain mean of a graph's censored outcome, and takes no at=. For a "
            "mean time up to some limit, use measure='rmst'."
        ),
        (F.UNCENSORED, F.NO_UNCENSORED_MEAN): (
            "pmfi cannot derive the uncensored mean. Use measure='rmst'."
        ),
        (_OF_TIMES, F.NOT_A_TIME): (
            "Here {outcome} is not a time to an event, which is complete, never negative, and "
            "censored only from above. Use measure='uncensored'."
        ),
        (F.UNCENSORED, F.AVERAGES_OUTCOMES | F.MATCHING): (
            "{estimator} averages observed values, and censored ones are not observed. Use "
            "'regression' for the uncensored mean, or ask for measure='rmst' with at=."
        ),
        (F.MEAN_TIME, F.ODDS_RATIO): "A mean time has no odds. Use scale='difference' or 'ratio'.",
        (F.MEAN_TIME, F.E_VALUE): (
            "A mean time has no E-value. Use measure='risk' or 'hazard_ratio'."
        ),
        (F.ODDS_RATIO, F.UNBOUNDED_OUTCOME): (
            "An odds ratio needs an outcome between 0 and 1, and {outcome} is not. Use "
            "scale='difference' or 'ratio'."
        ),
        (F.TMLE, F.TIME_TO_EVENT | F.CENSORED_GRAPH): (
            f"TMLE is not offered for a time to an event or a censored outcome. {_INSTEAD}"
        ),
        (F.NEEDS_MEAN, F.NO_MEAN): f"{{estimator}} {_GIVE_THE_MEAN}",
    },
    "Posteriors and imputations": {
        (F.POSTERIOR_EFFECT, F.TIME_TO_EVENT): (
            "The Bayesian effect is not offered for a time to an event. Use fit.effect."
        ),
        (F.POSTERIOR | F.POSTERIOR_EFFECT, _NOT_MI): (
            "Only multiple imputation has a posterior. Fit with method='mi'."
        ),
        (F.POSTERIOR_EFFECT, F.NO_MEAN): f"The Bayesian effect {_GIVE_THE_MEAN}",
        (F.POSTERIOR_EFFECT, F.WIDE_MODEL): (
            "The Bayesian effect needs the posterior of your own outcome model, and "
            "MI(robust=True) samples a wider one. Use fit.effect, or MI(robust=False)."
        ),
        (F.POSTERIOR_EFFECT, F.WITHOUT_OUTCOME): (
            "The Bayesian effect needs the outcome model. Use MI(outcome=True)."
        ),
        (F.MICE, _NOT_MI): (
            "mice's format is for multiple imputation. Fit with method='mi' (--method mi), or use "
            "the long format (--export-imputed)."
        ),
    },
    "Rehearsals": {
        (F.REHEARSAL, F.SUBGROUPS): (
            "A rehearsal follows one effect, and takes no by=. Rehearse the whole table's effect, "
            "or keep the subgroup's rows."
        ),
        (F.REHEARSAL, F.CLIPPING): (
            "A rehearsal takes no clip=. Leave it out, or use estimand='ato' (--estimand ato)."
        ),
    },
    "Likelihoods": {
        (F.LIKELIHOOD, F.PLAIN_MI | F.ROBUST_MI): (
            "Multiple imputation has a posterior and no maximum. Use arviz.loo or arviz.compare "
            "on fit.to_arviz(), or fit with method='fi'."
        ),
        (_OF_LIKELIHOODS, _BASELINES): (
            "{method} drops rows or invents values, so it has no likelihood of the table and "
            "cannot give {result}. Fit with method='fi' or 'mi'."
        ),
        (_OF_LIKELIHOODS, F.WIDE_MODEL): (
            "A robust method imputes from a wider model than yours, so it has no likelihood of "
            "your model and cannot give {result}. Fit with method='fi' or 'mi'."
        ),
        (_OF_LIKELIHOODS, F.SHARED_CLUSTERS): (
            "Rows of one cluster are not independent, so the fit cannot give {result}. Check the "
            "model on a fit without cluster=."
        ),
        (_OF_LIKELIHOODS, F.UNEQUAL_WEIGHTS): (
            "A weighted likelihood is not a likelihood, so the fit cannot give {result}. Check the "
            "model on a fit without weights=. For counts of rows, use Design(frequency=)."
        ),
        (F.ARVIZ, F.WITHOUT_OUTCOME): (
            "MI(outcome=False) leaves out the outcome's model, so it cannot give {result}. Use "
            "MI(outcome=True)."
        ),
    },
}


def find_refusal(analysis: F, **names: str) -> PmfiError | None:
    """The error for an analysis that is not offered. `names` take the place of `UNNAMED` ones."""
    for section in REFUSALS.values():
        for (these, those), reason in section.items():
            if analysis & these and analysis & those:
                error = ModelError if those is F.NO_MEAN else OptionError
                return error(reason.format(**UNNAMED | names))
    return None


def require_offered(analysis: F, **names: str) -> None:
    """Raise unless an analysis with these features is offered."""
    if (error := find_refusal(analysis, **names)) is not None:
        raise error
