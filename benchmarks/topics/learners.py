"""Machine-learned models and TMLE."""

from benchmarks.runs import learners
from benchmarks.runs.worlds import WORLDS
from benchmarks.store import Store
from benchmarks.topics.tables import STUDIES, number, percent, summarise, table, tabulate

_REAL = ("pbc", "nhefs_wide", "nhanes_adults", "rhc")


def measure_learners(store: Store) -> dict[str, str]:
    steps = summarise(store.repeat(learners.learn_steps, 300))
    questions = summarise(store.repeat(learners.ask_other_questions, 100))
    paper = summarise(store.repeat(learners.learn_the_paper, 400))
    targeted = summarise(store.repeat(learners.target_parametric_models, 1000))
    acic = [
        [name, number(item.rmse), f"{item.coverage * item.samples:.0f} of {item.samples}"]
        for name, item in summarise(store.repeat(learners.enter_acic, 10)).items()
    ]
    worlds = [summarise(store.repeat(learners.recover, 20, name))[name] for name in WORLDS]
    seeded = {x: summarise(store.repeat(learners.vary_the_seed, 10, x))[x] for x in _REAL}
    seeds = [[STUDIES[name], number(item.sd / item.se, 2)] for name, item in seeded.items()]
    return {
        "steps": tabulate(["The same learners on"], steps),
        "covers": percent(steps["One incomplete column, by robust FI"].coverage, 0),
        "imputed_first": percent(steps["One, imputed once by boosting, with noise"].coverage, 0),
        "questions": tabulate(["Question"], questions),
        "paper": tabulate(["Rows", "Models"], paper),
        "tmle": tabulate(["Method", "Estimator"], targeted),
        "acic": table(["Models", "Root mean square error", "Intervals that cover"], acic),
        "worlds_gap": number(max(abs(item.bias) / item.se for item in worlds), 1),
        "worlds_cover": percent(sum(item.coverage for item in worlds) / len(worlds)),
        "seeds": table(["Study", "Spread over seeds, in standard errors"], seeds),
    }
