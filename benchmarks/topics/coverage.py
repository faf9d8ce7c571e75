"""Bias and coverage where the models are right, or nearly so."""

from benchmarks.runs import clinics, cohort, intervals, survival
from benchmarks.store import Store
from benchmarks.topics.tables import percent, span, summarise, table, tabulate


def measure_plain_outcomes(store: Store) -> dict[str, str]:
    many = summarise(store.repeat(intervals.impute_many_columns, 4000))
    asked = summarise(store.repeat(intervals.ask_each_estimand, 1000))
    lines = [
        [
            f"`{estimand}`",
            *(
                span(x.coverage for key, x in asked.items() if key[:2] == (estimand, scale))
                for scale in intervals.CONTRASTS
            ),
        ]
        for estimand in ("ate", "att", "atc", "ato")
    ]
    limits = summarise(store.repeat(intervals.impute_below_limits, 1000))
    arms = summarise(store.repeat(intervals.compare_three_arms, 1000))
    panel = summarise(store.repeat(intervals.fit_a_blood_panel, 500))
    return {
        "columns": tabulate(["Estimator"], many, 4),
        "panel": percent(panel["aipw"].coverage),
        "estimands": table(["Estimand", "Difference", "Ratio", "Odds ratio"], lines),
        "limits": tabulate(["Method", "Estimator"], limits),
        "arms": span(item.coverage for item in arms.values()),
        "subgroup": tabulate(["Method"], summarise(store.repeat(cohort.ask_for_a_subgroup, 500))),
    }


def measure_survival(store: Store) -> dict[str, str]:
    two = summarise(store.repeat(survival.ask_each_measure, 1000, 1000, 2))
    lines = [
        [measure, *(two[measure, name, 0].in_brief() for name in survival.ESTIMATORS)]
        for measure in survival.MEASURES
    ]
    three = summarise(store.repeat(survival.ask_each_measure, 1000, 1500, 3))
    blank = summarise(store.repeat(survival.blank_the_follow_up, 1000))
    blanks = [
        [method, label, *(blank[method, measure, name].in_brief() for name in survival.ESTIMATORS)]
        for method in dict.fromkeys(key[0] for key in blank)
        for measure, label in (("risk", "Risk difference"), ("rmst", "Restricted mean"))
    ]
    estimators = [f"`{name}`" for name in survival.ESTIMATORS]
    return {
        "measures": table(["Measure", *estimators], lines),
        "arms": span(item.coverage for item in three.values()),
        "blanks": table(["Method", "Measure", *estimators], blanks, 2),
        "strata": tabulate(["Method", "Quantity"], summarise(store.repeat(cohort.stratify, 500))),
    }


def measure_clinics(store: Store) -> dict[str, str]:
    sizes = {
        (f"{count} × {size}", name): item
        for count, size in ((30, 15), (100, 5))
        for name, item in summarise(
            store.repeat(clinics.vary_the_clinics, 500, count, size)
        ).items()
    }
    confounded = summarise(store.repeat(clinics.confound_by_clinic, 200))
    blank = summarise(store.repeat(clinics.blank_a_clinics_column, 200))
    return {
        "sizes": tabulate(["Clinics × patients", "Estimate"], sizes),
        "confounded": tabulate(["Outcome's model", "Estimator"], confounded),
        "column": tabulate(["Treatment is given to", "What is blank"], blank),
    }
