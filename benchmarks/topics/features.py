"""Matching, regression tables and doses."""

from collections.abc import Hashable

from benchmarks.runs import cohort, doses, matching, regression
from benchmarks.store import Store
from benchmarks.topics.tables import Summary, number, percent, summarise, table

_UNSEEN = "too few seen values there"  # Words of that warning.
_SHAPED_WORLDS = ("skewed", "unequal_arms")
# By the name of each case of `doses`: its label, and the estimators that it is there to show.
_DOSES = {
    "default": ("The default models", ["aipw", "hajek", "regression"]),
    "wrong_outcome": ("A wrong outcome model, `Y ~ A + z`", ["aipw", "regression"]),
    "wrong_density": ("A wrong density, `A ~ z`", ["aipw", "hajek"]),
    "wrong_spread": ("The dose's spread grows with x", ["aipw"]),
    "wrong_shape": ("A skewed dose, taken for Gaussian", ["aipw"]),
    "lognormal": ("A lognormal dose, and a logarithmic curve", ["aipw"]),
    "heap_raised": ("A heap at zero, which is the low dose", ["aipw", "hajek"]),
    "heap_lowered": ("The same, shifted down", ["aipw"]),
    "heap_wrong_outcome": ("The same, shifted up, with `Y ~ A + z`", ["aipw"]),
    "count": ("A count, shifted by 1", ["aipw"]),
    "binary": ("A binary outcome", ["aipw"]),
    "missing_dose": ("A fifth of the doses missing too", ["aipw"]),
    "plain_fi": ("Plain FI", ["aipw"]),
    "mi": ("MI, with 20 imputations", ["aipw"]),
}


def _list_estimands(found: dict[Hashable, Summary]) -> list[str]:
    return [found[estimand].in_brief() for estimand in ("ate", "att")]


def measure_matching(store: Store) -> dict[str, str]:
    paper = {
        name: summarise(store.repeat(matching.match_in_the_paper, 1000, name))
        for name in matching.METHODS
    }
    paper["MI, pooled by Rubin's rules"] = summarise(
        store.repeat(matching.pool_by_rubins_rules, 200)
    )
    shaped = [
        [
            f"`{world}`",
            name,
            *_list_estimands(summarise(store.repeat(matching.match_in_a_world, 500, world, name))),
        ]
        for world in _SHAPED_WORLDS
        for name in ("Nothing missing", "Plain FI", "Robust MI")
    ]
    timed = summarise(store.repeat(cohort.match_with_gaps, 500))
    timed |= summarise(store.repeat(cohort.match_with_blank_follow_up, 2000))
    cells = [(estimand, measure) for estimand in ("att", "ate") for measure in ("risk", "ratio")]
    lines = [
        [name, *(timed[name, *cell].in_brief() for cell in cells)]
        for name in dict.fromkeys(key[0] for key in timed)
    ]
    header = ["Method", "ATT risk", "ATT log hazard ratio", "ATE risk", "ATE log hazard ratio"]
    return {
        "paper": table(
            ["Method", "ATE", "ATT"], ([x, *_list_estimands(y)] for x, y in paper.items())
        ),
        "shapes": table(["World", "Method", "ATE", "ATT"], shaped, 2),
        "survival": table(header, lines),
    }


def measure_regressions(store: Store) -> dict[str, str]:
    lines = []
    for design in regression.DESIGNS:
        found = summarise(store.repeat(regression.regress, 500, design))
        for term in dict.fromkeys(key[0] for key in found):
            cells = [found[term, method].in_brief() for method in regression.METHODS]
            lines.append([design, term, *cells, found[term, "robust"].share_warned(_UNSEEN)])
    header = [
        "Regression",
        "Term",
        "Nothing missing",
        "Plain FI",
        "MI",
        "Robust FI",
        "Warns of a tail",
    ]
    return {"table": table(header, lines, 2)}


def measure_doses(store: Store) -> dict[str, str]:
    lines = []
    for name, (label, estimators) in _DOSES.items():
        found = summarise(store.repeat(doses.analyse, 500, name))
        for estimator in estimators:
            own = (found[estimator, place] for place in range(4))
            cells = [f"{number(x.bias / x.sd, 2)}, {percent(x.coverage)}" for x in own]
            warned = found[estimator, "test"].share_warned() if estimator == "aipw" else ""
            lines.append([label, f"`{estimator}`", *cells, warned])
    flat = summarise(store.repeat(doses.analyse, 500, "flat"))
    rejections = {name: percent(1 - flat[name, "test"].coverage) for name in doses.ESTIMATORS}
    header = ["Case", "Estimator", "Low dose", "Middle", "High", "Shift", "Warns"]
    return {"table": table(header, lines, 2), **rejections}
