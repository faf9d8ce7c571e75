"""The table of what is offered is true, is the manual's, and is asked before any work."""

import runpy
from itertools import chain
from pathlib import Path

import numpy as np
import pytest

import pmfi
from pmfi.fitting import pipeline
from pmfi.offered.features import Feature
from pmfi.offered.refusals import REFUSALS

DATA = pmfi.datasets.simulate(300, seed=1).assign(site=np.arange(300) % 20)
MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
ARMS = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"], reference=0)
GROUPED = pmfi.Model.from_formulas("A ~ x2", "Y ~ A + x2 + (1 | site)")
LEARNERS = pmfi.Learners()
TIMED = pmfi.Model.from_columns("A", "x3", ["x2"], time="site")
DOSED = DATA.assign(A=DATA.index / 100)
DOSE = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"], dose=True)
TIMED_DOSE = pmfi.Model.from_columns("A", "x3", ["x2"], time="site", dose=True)
GROUPED_DOSE = pmfi.Model.from_formulas("A ~ x2", "Y ~ A + x2 + (1 | site)", dose=True)


def generate(rng):
    return pmfi.datasets.simulate(300, seed=rng)


def three_arms(rng):
    data = generate(rng)
    data.loc[::3, "A"] = 2
    return data


@pytest.fixture
def fitted(monkeypatch):
    """The methods that get as far as fitting."""
    methods, run = [], pipeline._run_method

    def spy(context, method, report):
        methods.append(method)
        return run(context, method, report)

    monkeypatch.setattr(pipeline, "_run_method", spy)
    return methods


def test_the_manuals_page_is_the_table():
    page = runpy.run_path(str(Path(__file__).with_name("page.py")))
    assert page["PAGE"].read_text("utf-8") == page["markdown"](), "Run tests/offered/page.py"


def test_each_feature_has_a_part_in_the_table():
    used = {x for these, those in chain(*REFUSALS.values()) for x in these | those}
    assert used == set(Feature)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: pmfi.fit(GROUPED, DATA, "robust"), r"Design\(cluster='site'\)"),
        (lambda: pmfi.fit(GROUPED, DATA, pmfi.FI(draws=5)), "FI's own points"),
        (
            lambda: pmfi.fit(MODEL, DATA.assign(Y=DATA.x2), pmfi.MI(outcome=False)),
            "missing outcome",
        ),
        (lambda: pmfi.compare(MODEL, DATA, ["fi", "robust"], estimators="matching"), "robust FI"),
        (lambda: pmfi.compare(GROUPED, DATA, ["fi", "robust"]), "row by row"),
        (lambda: pmfi.compare(MODEL, DATA, measure="rmst"), "for a time to an event"),
        (lambda: pmfi.compare(TIMED, DATA, estimators="tmle"), "for a time to an event"),
        (lambda: pmfi.sensitivity(MODEL, DATA, "x2", method="mean"), "needs method='robust'"),
        (lambda: pmfi.sensitivity(GROUPED, DATA, "x2", estimator="matching"), "random effects"),
        (lambda: pmfi.study.Study(generate, MODEL, ["robust"], ["matching"]), "robust FI"),
        (lambda: pmfi.study.Study(generate, GROUPED, ["robust"]), "row by row"),
        (lambda: pmfi.compare(MODEL, DATA, scale="odds_ratio"), "between 0 and 1"),
        (lambda: pmfi.compare(MODEL, DATA, arm=1), "arm=.* chooses among three"),
        (lambda: pmfi.sensitivity(ARMS, three_arms(1), "x2", estimator="matching"), "two arms"),
        (lambda: pmfi.study.Study(three_arms, ARMS, ["fi"], ["matching"]).run(2), "two arms"),
        (
            lambda: pmfi.study.Study(
                generate, MODEL, scale="odds_ratio", truth="sample_effect"
            ).run(2),
            "between 0 and 1",
        ),
        (lambda: pmfi.study.Study(generate, MODEL, at=3), "for a time to an event"),
        (lambda: pmfi.fit(MODEL, DATA, learners=LEARNERS), "Use method='robust'"),
        (lambda: pmfi.fit(MODEL, DATA, pmfi.MI(robust=True), learners=LEARNERS), "method='robust'"),
        (lambda: pmfi.fit(TIMED, DATA, "robust", learners=LEARNERS), "a time to an event"),
        (lambda: pmfi.fit(GROUPED, DATA, "mean", learners=LEARNERS), "no random effects"),
        (lambda: pmfi.compare(MODEL, DATA, ["fi", LEARNERS], estimators="ipw"), "one model"),
        (lambda: pmfi.compare(TIMED, DATA, estimators="tmle"), "TMLE is not offered"),
        (lambda: pmfi.study.Study(generate, MODEL, learners=LEARNERS), "Use method='robust'"),
        (lambda: pmfi.fit(TIMED_DOSE, DOSED), "A dose is not offered for a time"),
        (lambda: pmfi.fit(GROUPED_DOSE, DOSED), "A dose is not offered with random effects"),
        (lambda: pmfi.fit(DOSE, DOSED, "robust", learners=LEARNERS), "density of a dose"),
        (lambda: pmfi.compare(DOSE, DOSED, estimators="matching"), "for arms, not doses"),
        (lambda: pmfi.sensitivity(DOSE, DOSED, "x2", estimand="att"), "its estimand is 'ate'"),
        (lambda: pmfi.compare(MODEL, DATA, shift=1), "Say dose=True"),
        (lambda: pmfi.study.Study(generate, MODEL, dose=(0, 1)).run(2), "Say dose=True"),
    ],
)
def test_a_refusal_comes_before_any_fit(call, reason, fitted):
    with pytest.raises(pmfi.OptionError, match=reason):
        call()
    assert fitted == []


def test_a_study_runs_what_it_can_and_fits_nothing_in_vain(fitted):
    study = pmfi.study.Study(generate, MODEL, ["robust", "complete_case"], ["matching"])
    with pytest.warns(pmfi.PmfiWarning) as caught:
        results = study.run(2, workers=1)
    assert "by 'robust' with 'matching' will be marked as failed" in str(caught[0].message)
    assert results["failed"].values.ravel().tolist() == [True, True, False, False]
    assert results["failure"].values.ravel()[0].startswith("OptionError: Matching is not offered")
    assert set(fitted) == {"complete_case"}
