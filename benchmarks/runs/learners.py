"""Learners and TMLE against known effects."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import rankdata
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict

import pmfi
from benchmarks.runs.scoring import Sample, fit_quietly, score
from benchmarks.runs.tables import read_study
from benchmarks.runs.worlds import WORLDS, sample, steps

STEPS = pmfi.Model.from_columns("A", "Y", [*"abcdx"])
PAPER = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def learn(
    model: pmfi.Model, table: pd.DataFrame, seed: int, method: str = "robust", **options: Any
) -> pmfi.Fit:
    return fit_quietly(model, table, method, learners=pmfi.Learners(), seed=seed, **options)


def impute_first(gaps, seed):
    """One table. Boosting predicts log x from all the rest, and each gets a random residual."""
    seen, others = gaps.x.notna(), gaps.drop(columns="x")
    booster, logs = HistGradientBoostingRegressor(max_depth=3), np.log(gaps.x[seen])
    residuals = logs - cross_val_predict(booster, others[seen], logs)
    means = booster.fit(others[seen], logs).predict(others)
    drawn = np.exp(means + np.random.default_rng(seed).choice(residuals, len(gaps)))
    return gaps.assign(x=gaps.x.where(seen, drawn))


def learn_steps(seed: int) -> Sample:
    """Models that no formula states."""
    gaps, full = steps(seed=seed)
    one, three = (learn(STEPS, x, seed) for x in (gaps, steps(4000, seed, "xbc")[0]))
    effects = {
        "The full table": learn(STEPS, full, seed).effect(),
        "One incomplete column, by robust FI": one.effect(),
        "The same, with TMLE": one.effect("tmle"),
        "Three incomplete columns, by robust FI": three.effect(),
        "One, imputed once by boosting, with noise": learn(
            STEPS, impute_first(gaps, seed), seed
        ).effect(),
        "One, with a blank as a value": learn(STEPS, gaps, seed, "indicator").effect(),
    }
    return {name: score(effect, 1.0) for name, effect in effects.items()}


def learn_the_paper(seed: int) -> Sample:
    """The formulas are right."""
    found = Sample()
    for rows in (1000, 500):
        table = pmfi.datasets.simulate(rows, seed=seed)
        plain, learned = fit_quietly(PAPER, table, seed=seed), learn(PAPER, table, seed)
        found[f"{rows:,}", "Plain FI"] = score(plain.effect(), 1.85)
        found[f"{rows:,}", "Learners"] = score(learned.effect(), 1.85)
        found[f"{rows:,}", "Learners, with TMLE"] = score(learned.effect("tmle"), 1.85)
    return found


def target_parametric_models(seed: int) -> Sample:
    """TMLE beside AIPW, in the paper's design."""
    table, found = pmfi.datasets.simulate(seed=seed), Sample()
    methods = {"Plain FI": "fi", "Robust FI": "robust", "MI": pmfi.MI(20, sampler="laplace")}
    for name, method in methods.items():
        fit = fit_quietly(PAPER, table, method, seed=seed)
        found |= {(name, x): score(fit.effect(x), 1.85) for x in ("aipw", "tmle")}
    return found


def varied(n, seed):
    """`steps` with an effect that follows the propensity, which it also gives."""
    full = steps(n, seed)[1]
    high = full.x > 1.2
    chance = expit(-0.8 + high * (0.7 + 1.1 * (full.b > 0)) + 0.5 * np.sin(2 * full.c))
    effect = 0.75 + 0.5 * (full.d > 0) + 2 * high
    return full.assign(Y=full.Y + 2 * high * full.A), chance, effect


@cache
def varied_truths():
    _, chance, effect = varied(4_000_000, 0)
    tilts = {"ate": None, "att": chance, "ato": chance * (1 - chance)}
    return {name: np.average(effect, weights=tilt) for name, tilt in tilts.items()}


def ask_other_questions(seed: int) -> Sample:
    """Other estimands, missing outcomes, and a sample that favours high outcomes."""
    rng, truths, full = np.random.default_rng([1, seed]), varied_truths(), varied(4000, seed)[0]
    scores = ndtri((rankdata(full.Y) - 0.5) / len(full))
    gaps = full.assign(x=full.x.mask(rng.random(len(full)) < expit(-1 + 0.5 * scores)))
    fit = learn(STEPS, gaps, seed)
    found = {
        name.upper(): score(fit.effect(estimand=name), truth) for name, truth in truths.items()
    }
    blank = full.Y.mask(
        rng.random(len(full)) < expit(-1.5 + full.A * (full.x > 1.2) + 0.5 * full.b)
    )
    found["Missing outcomes"] = score(
        learn(STEPS, full.assign(Y=blank), seed).effect(), truths["ate"]
    )
    chance = 0.3 + 0.6 * expit(2 * scores)
    survey = gaps.assign(w=1 / chance)[rng.random(len(full)) < chance]
    fit = learn(STEPS, survey, seed, design=pmfi.Design(weights="w"))
    return found | {"Sampling weights": score(fit.effect(), truths["ate"])}


def recover(name: str, seed: int) -> Sample:
    """The error from the same learners' estimate on the full table."""
    (gaps, full), model = (
        sample(WORLDS[name], seed),
        pmfi.Model.from_columns(**WORLDS[name].columns),
    )
    answer = learn(model, full, seed).effect()["estimate"].item()
    return {name: score(learn(model, gaps, seed).effect(), answer)}


def vary_the_seed(name: str, seed: int) -> Sample:
    """A real table's effect."""
    table = read_study(name)
    model = pmfi.Model.from_columns("A", "Y", list(table.columns.drop(["A", "Y"])))
    return {name: score(learn(model, table, seed).effect(), 0.0)}


def enter_acic(seed: int) -> Sample:
    """The effect on the treated in one of causallib's tables, in the outcome's deviations."""
    folder = Path(find_spec("causallib").origin).parent / "datasets/data/acic_challenge_2016"
    confounders, drawn = (pd.read_csv(folder / x) for x in ("x.csv", f"zymu_{seed + 1}.csv"))
    outcome, rng = np.where(drawn.z, drawn.y1, drawn.y0), np.random.default_rng(seed)
    full = confounders.assign(A=drawn.z, Y=outcome / outcome.std())
    truth = (drawn.mu1 - drawn.mu0)[drawn.z == 1].mean() / outcome.std()
    # The three numbers that go most with both the treatment and the outcome lose a fifth each.
    numbers = confounders.select_dtypes("number")
    strength = (numbers.corrwith(full.A) * numbers.corrwith(full.Y)).abs().nlargest(3).index
    lost = expit(-1.3 - 0.5 * full.A + 0.5 * ndtri((rankdata(outcome) - 0.5) / len(full)))
    gaps = full.assign(**{x: full[x].mask(rng.random(len(full)) < lost) for x in strength})
    model = pmfi.Model.from_columns("A", "Y", list(confounders))
    fits = {
        "Linear models": fit_quietly(model, full),
        "Learners": learn(model, full, seed),
        "Learners, with values deleted": learn(model, gaps, seed),
    }
    return {name: score(fit.effect(estimand="att"), truth) for name, fit in fits.items()}
