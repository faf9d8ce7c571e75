"""`pmfi regress`, and the flags of matching, against R's answers."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

MATCHING, REGRESS = (
    json.loads((Path(__file__).parents[1] / "r" / f"{name}.json").read_text())
    for name in ("matching", "regress")
)
MATCH = "estimate matching.csv --treatment A --outcome Y --confounders x,u,z,g"
COX = (
    "regress regress.csv --treatment A --outcome died --time year --confounders x,z,g "
    "--formula 'Surv(year, died) ~ A + x + g'"
)


@pytest.fixture
def run(command):
    for name, source in (("matching", MATCHING), ("regress", REGRESS)):
        pd.DataFrame(source["data"]).to_csv(f"{name}.csv", index=False)
    return command


def test_a_regression_is_printed_and_exported(run):
    found = json.loads(run(f"{COX} --test g --format json"))
    wanted = REGRESS["complete"]["cox"]["estimate"]
    assert_allclose([row["estimate"] for row in found["terms"]], wanted, rtol=1e-6)
    assert found["request"]["joint_p_value"] == found["terms"][-1]["overall_p_value"]
    text = run(f"{COX} --exponentiate --weighting ato --export-terms terms.csv")
    assert "hazard ratio, 95% intervals" in text and "for the ATO" in text and "overall p" in text
    assert pd.read_csv("terms.csv")["term"].tolist() == ["A", "x", "g[b]", "g[c]"]


def test_a_matching_is_printed_exported_and_reported(run):
    flags = "--estimator matching --estimand att --ratio 2 --caliper 0.1 --exact z"
    files = "--export-matches pairs.csv --export-means means.csv --report out.html"
    text = run(f"{MATCH} {flags} --scale ratio {files}")
    wanted = MATCHING["matchit"]["all"]
    assert f"{wanted['unmatched']} rows unmatched" in " ".join(text.split())
    assert sorted(pd.read_csv("pairs.csv")["match"] + 1) == sorted(wanted["match"])
    assert_allclose(pd.read_csv("means.csv")["estimate"], wanted["means"])
    [row] = json.loads(run(f"{MATCH} {flags} --format json"))["effects"]
    assert_allclose(row["estimate"], wanted["means"][1] - wanted["means"][0])
    page = Path("out.html").read_text("utf-8")
    assert "SMD after matching" in page and "reuse of matches" in page and "sandwich" not in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{MATCH} --caliper 0.2", "--caliper is an option of matching"),
        (f"{MATCH} --export-matches pairs.csv", "needs a matching"),
        (f"{MATCH} --estimator matching --variance bootstrap", "Neither the bootstrap"),
        (f"{COX} --regression logistic", "The family 'cox'"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(run, line, message):
    assert message in " ".join(run(line, status=2).split())
