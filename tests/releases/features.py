"""Record saved fits of each kind that `record.py` lacks, with what a loaded one answers.

PYTHONPATH=CHECKOUT python tests/releases/features.py tests/releases/VERSION
"""

import json
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pmfi

RECORD = runpy.run_path(str(Path(__file__).with_name("record.py")))
MATCHING = pmfi.Matching(ratio=2, caliper=0.5)


def _tables():
    """Each table, made from a stored one without any random numbers."""
    plain = pd.read_csv(RECORD["DATA"] / "gaussian_1000.csv")[:300]
    place = np.arange(len(plain))
    wait = (0.1 + np.exp(1 - plain["Y"] / 4 + np.sin(place * 7.0))).round(1)
    status = np.where((place % 4 == 0) | (wait > 5), "alive", np.where(place % 3, "ill", "died"))
    low = plain["x1"] < -1
    return {
        "plain": plain,
        "survival": plain.assign(years=wait.clip(upper=5), status=status),
        "arms": plain.assign(A=np.where(plain["A"], np.where(place % 2, "low", "high"), "none")),
        "groups": plain.assign(clinic=place % 30, Y=plain["Y"] + np.sin(place % 30)),
        "limit": plain.assign(x1=plain["x1"].astype(str).mask(low, "<-1")),
    }


def fits():
    """Each fit's model, table and method, with the options of the effects that are asked of it."""
    tables, names, columns = _tables(), ["x1", "x2", "x3"], pmfi.Model.from_columns
    timed = columns("A", "status", names, time="years", event="ill", censored="alive")
    arms = columns("A", "Y", names, reference="none", treated="high")
    mixed = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ A * x2 + x1 + x3 + (1 | clinic)")
    usual, imputing = [{}, {"estimand": "att"}], pmfi.MI(5, sampler="laplace")
    times = [{"measure": "rmst"}, {"measure": "hazard_ratio"}, {"at": [1, 2], "by": "x3"}]
    others = [{"reference": "low"}, {"arm": "low", "by": "x3"}]
    matched = [{"estimator": MATCHING, "estimand": "att"}, {"estimator": "matching"}]
    return {
        "survival": (timed, tables["survival"], "fi", usual + times),
        "survival_robust": (timed, tables["survival"], "robust", usual + times),
        "arms": (arms, tables["arms"], "fi", usual + others),
        "arms_mi": (arms, tables["arms"], imputing, usual + others),
        "arms_robust": (arms, tables["arms"], "robust", usual + others),
        "matched": (columns("A", "Y", names), tables["plain"], imputing, usual + matched),
        "groups": (mixed, tables["groups"], "fi", usual),
        "limit": (columns("A", "Y", names), tables["limit"], "fi", usual),
    }


def later_fits():
    """The same for the kinds that 0.3.0 added, with further arguments of `fit`."""
    tables, names, columns = _tables(), ["x1", "x2", "x3"], pmfi.Model.from_columns
    plain, model, cohort = tables["plain"], columns("A", "Y", names), tables["survival"]
    dose, doses = (
        columns("x1", "Y", ["x2", "x3"], dose=True),
        [{}, {"dose": (-1, 0)}, {"shift": 0.2}],
    )
    entry = pd.Timestamp("2020-01-01")
    days = pd.to_timedelta((365 * cohort["years"]).round(), "D")
    dated = cohort.assign(entry=entry, exit=entry + days, died=1.0 * (cohort["status"] != "alive"))
    dated["site"] = np.arange(len(dated)) % 2
    timed = pmfi.Model.from_formulas(
        "A ~ x1 + x2", "Surv(exit - entry, died) ~ A + x1 + x2 + strata(site)"
    )
    logit = pmfi.Matching(distance="logit", caliper=0.2)
    matched = [{}, {"estimator": logit, "estimand": "att", "at": 500}]
    blank = dated.assign(died=dated["died"].mask(dated.index % 9 == 0))
    usual, imputing = [{}, {"estimand": "att"}], pmfi.MI(5, sampler="laplace")
    labels = {"labels": {"A": "smoking", "Y": "blood lead"}, "units": {"Y": "µg/dL"}}
    return {
        "dose": (dose, plain, "fi", doses, {}),
        "dose_robust": (dose, plain, "robust", doses, {}),
        "dose_mi": (dose, plain, imputing, doses, {}),
        "learners": (model, plain, "robust", usual, {"learners": pmfi.Learners()}),
        "indicator": (model, plain, "indicator", usual, {}),
        "labelled": (model, plain, "fi", [{"estimator": "tmle"}, {"by": "x2 > 0"}], labels),
        "dates_matched": (timed, dated, "fi", matched, {}),
        "blank_follow_up": (timed, blank, "fi", usual, {}),
        "mnar_robust": (
            model,
            plain,
            "robust",
            usual,
            {"missingness": pmfi.Missingness("x2", 0.5)},
        ),
    }


def all_fits():
    """Every kind. A release has the files of those that it could fit."""
    return {name: (*kind, {}) for name, kind in fits().items()} | later_fits()


def answers(fit, questions):
    """What a fit says, whether it is new or loaded."""
    numbers, found = RECORD["numbers"], {}
    for options in questions:
        effect = fit.effect(**{"estimator": fit.info["estimators"], **options})
        found[f"effect {len(found)}"] = numbers(effect)
    return found | RECORD["answers"](fit, [])


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    for name, (model, table, method, questions, more) in all_fits().items():
        if not (path := Path(sys.argv[1]) / "features" / f"{name}.nc").exists():
            path.parent.mkdir(exist_ok=True)
            fit = pmfi.fit(model, table, method, seed=1, **more)
            found = json.dumps(answers(fit, questions), separators=(",", ":"))
            path.with_suffix(".json").write_text(found + "\n")
            fit.save(path)
