"""Questions that were not asked, and blanks that mean "none"."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pmfi
from pmfi.data.intervals import read_columns
from pmfi.data.table import Table
from pmfi.diagnostics.skipped_questions import skipped_questions

MODEL = pmfi.Model.from_columns("A", "Y", ["drinks", "glasses"])


def drinkers(n=2000):
    rng = np.random.default_rng(0)
    drinks = rng.binomial(1, 0.4, n)
    glasses = drinks * rng.gamma(2, 1, n)
    treated = rng.binomial(1, expit(0.3 * glasses - 0.3))
    outcome = treated + glasses + rng.normal(size=n)
    return pd.DataFrame({"drinks": drinks, "glasses": glasses, "A": treated, "Y": outcome})


def said(frame):
    names = list(frame.columns.drop(["A", "Y"], errors="ignore"))
    return skipped_questions(Table(read_columns(frame, names), frame.index), names)


@pytest.mark.parametrize("labels", [{0: 0, 1: 1}, {0: "never", 1: "daily"}, {0: 2, 1: 1}])
@pytest.mark.parametrize("also_missing", [0.0, 0.2])
def test_a_skipped_question_is_named_whatever_the_coding_and_the_other_gaps(labels, also_missing):
    table, rng = drinkers(), np.random.default_rng(1)
    table["glasses"] = table.glasses.where(table.drinks == 1)
    table["drinks"] = table.drinks.map(labels)
    for name in ("drinks", "glasses"):
        table[name] = table[name].mask(rng.random(len(table)) < also_missing)
    [message] = said(table)
    count = (table.drinks == labels[0]).sum()
    assert f"'glasses' is blank in all {count:,} rows where 'drinks' is {labels[0]!r}" in message


def test_a_fit_warns_of_a_skipped_question():
    table = drinkers()
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(MODEL, table.assign(glasses=table.glasses.where(table.drinks == 1)), seed=1)
    assert any("question was not asked" in str(item.message) for item in caught)


def test_gaps_that_merely_depend_on_another_answer_are_left_alone():
    table, rng = drinkers(), np.random.default_rng(1)
    lost = rng.random(len(table)) < np.where(table.drinks, 0.1, 0.9)
    assert said(table.assign(glasses=table.glasses.mask(lost))) == []


def test_the_nhanes_tables_have_no_skipped_questions(shared):
    tables = [pd.read_csv(shared / name) for name in ("nhanes_adults.csv.gz", "nhanes_lead.csv")]
    assert [text for table in tables for text in said(table)] == []


def test_only_questions_that_nhefs_did_skip_are_found_in_it():
    # The living have no year of death, the lost no later weight, and men no pregnancies.
    skipped = {"yrdth", "wt82", "wt82_71", "pregnancies", "alcoholhowmuch"}
    assert {text.split("'")[1] for text in said(pmfi.datasets.nhefs())} == skipped


def test_a_mostly_blank_label_may_mean_none(gaussian):
    label = np.random.default_rng(0).choice(np.array(["a", "b", None, None, None]), len(gaussian))
    fit = pmfi.fit(
        pmfi.Model.from_columns("A", "Y", ["x1", "label"]), gaussian.assign(label=label), seed=1
    )
    assert any('a blank means "none"' in note for note in fit.info["notes"])
