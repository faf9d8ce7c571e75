"""The flags of learners, TMLE and the indicator method."""

import json

import pytest
from numpy.testing import assert_allclose

import pmfi

DATA = pmfi.datasets.simulate(300, seed=1).round(4)
MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
FLAGS = "data.csv --treatment A --outcome Y --confounders x1,x2,x3 --seed 1"


@pytest.fixture
def run(command):
    DATA.to_csv("data.csv", index=False)

    def run(line, status=0):
        text = command(line, status)
        return text if status else [x["estimate"] for x in json.loads(text)["effects"]]

    return run


@pytest.mark.slow
def test_learners_give_the_librarys_answer_and_are_shown_again(run):
    learners = pmfi.Learners(folds=3, repeats=1)
    wanted = pmfi.fit(MODEL, DATA, "robust", learners=learners, seed=1).summary()["estimate"]
    flags = "--learners --folds 3 --repeats 1 --format json"
    assert_allclose(run(f"estimate {FLAGS} --method robust {flags} --save fit.nc"), wanted)
    assert_allclose(run("show fit.nc --format json"), wanted)
    assert_allclose(run(f"compare {FLAGS} --methods robust,indicator {flags}")[:2], wanted)


def test_the_indicator_method_with_tmle(run):
    found = run(f"estimate {FLAGS} --method indicator --estimator tmle --format json")
    assert_allclose(found, pmfi.fit(MODEL, DATA, "indicator").effect("tmle")["estimate"])


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"estimate {FLAGS} --learners", "--method robust"),
        (f"estimate {FLAGS} --folds 3", "--folds is an option of --learners"),
        (f"estimate {FLAGS} --method robust --learners --estimator ipw", "one model"),
        (f"estimate {FLAGS} --method robust --learners --export-parameters b.csv", "coefficients"),
        (f"regress {FLAGS} --method robust --learners --formula 'Y ~ A'", "doubly robust"),
        (f"sensitivity {FLAGS} --column x2 --learners", "missing at random"),
    ],
)
def test_what_is_not_offered_is_refused(run, line, reason):
    assert reason in run(line, 2)
