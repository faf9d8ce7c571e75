"""TMLE agrees with R's tmle, has the sandwich of its stacked equations, and keeps to its range."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from delicatessen import MEstimator
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, logit

import pmfi
from benchmarks.runs.worlds import steps

pytestmark = pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
ROOT = Path(__file__).parents[2]
IN_R = json.loads((ROOT / "tests" / "r" / "tmle.json").read_text())
TABLE = pd.DataFrame(IN_R["table"])
PAPER = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def fit(outcome, table=TABLE, **options):
    return pmfi.fit(pmfi.Model.from_columns("A", outcome, ["x", "z"]), table, **options)


@pytest.mark.parametrize("case", IN_R["means"])
def test_the_means_are_those_of_r(case):
    design = pmfi.Design(weights="w" if case == "weighted" else None)
    found = fit("binary" if case == "weighted" else case, design=design).means(["tmle", "aipw"])
    assert_allclose(found["estimate"].sel(estimator="tmle"), IN_R["means"][case], atol=2e-6)
    assert abs(found["estimate"].sel(estimator="aipw") - IN_R["means"][case]).max() > 1e-3


@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
def test_the_standard_error_is_that_of_the_stacked_equations(estimand):
    X, A, Y = np.c_[np.ones(len(TABLE)), TABLE[["x", "z"]]], TABLE.A.values, TABLE.binary.values

    def equations(theta):
        e = expit(X @ theta[:3])
        tilt, member = {"ate": (1, 1), "att": (e, A), "ato": (e * (1 - e),) * 2}[estimand]
        lines, updated = [*X.T * (A - e)], []
        for arm, chance in enumerate([1 - e, e]):
            predictor = X @ theta[3 + 3 * arm : 6 + 3 * arm]
            updated.append(expit(predictor.clip(*logit([0.0005, 0.9995])) + theta[9 + arm]))
            lines += [*X.T * (arm == A) * (Y - expit(predictor))]
            lines.append((arm == A) * tilt / chance * (Y - updated[arm]))
        return np.array([*lines, member * (updated[1] - updated[0] - theta[11])])

    stacked = MEstimator(equations, init=np.zeros(12))
    stacked.estimate(solver="lm")
    found, n = fit("binary").effect("tmle", estimand=estimand), len(TABLE)
    assert found["estimate"] == pytest.approx(stacked.theta[11], abs=1e-6)
    assert found["se"] == pytest.approx(np.sqrt(stacked.variance[11, 11] * n / (n - 1)), rel=1e-3)


def test_each_subgroup_has_its_own_update():
    table = TABLE.assign(g=TABLE.index % 2)
    apart = pmfi.Model.from_formulas("A ~ g * (x + z)", "binary ~ A * g * (x + z)")
    found = pmfi.fit(apart, table).effect("tmle", by="g")["estimate"]
    wanted = [fit("binary", table[table.g == k]).effect("tmle")["estimate"] for k in (0, 1)]
    assert_allclose(found, wanted, atol=1e-5)


def test_with_missing_values_it_solves_its_equation_on_the_weighted_rows():
    data = pmfi.datasets.simulate(400, seed=1)
    found = pmfi.fit(pmfi.Model.from_formulas("A ~ x2 + x3", "Y ~ A + x2"), data, seed=1)
    rows, b = found.imputed(), found.parameters["estimate"].to_series()
    e = expit(b["A: Intercept"] + b["A: x2"] * rows.x2 + b["A: x3"] * rows.x3)
    low, width = data.Y.min(), np.ptp(data.Y)
    start = logit((b["Y: Intercept"] + b["Y: A"] + b["Y: x2"] * rows.x2 - low) / width)
    start = start.fillna(0)  # Only points of next to no weight lie outside the range.
    weights, scaled = rows.weight * rows.A / e, (rows.Y - low) / width
    shift = brentq(lambda x: weights @ (scaled - expit(start + x)), -5, 5)
    wanted = low + width * np.average(expit(start + shift), weights=rows.weight)
    assert found.means("tmle")["estimate"].sel(arm="treated") == pytest.approx(wanted, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", pmfi.MI(5, sampler="laplace")], ids=str)
def test_it_is_near_aipw_under_right_models_and_is_saved(method, tmp_path):
    found = pmfi.fit(PAPER, pmfi.datasets.simulate(seed=2), method, seed=1)
    before = found.summary()
    found.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    for estimand in ("ate", "att"):
        both = loaded.effect(["aipw", "tmle"], estimand=estimand)
        assert np.ptp(both["estimate"].values) < 0.05 * both["se"].min()
        assert np.ptp(both["se"].values) < 0.02 * both["se"].min()
    assert list(before.index) == ["ipw", "hajek", "aipw", "regression"]
    assert loaded.summary().equals(before) and found.summary().equals(before)
    assert found.diagnostics.stability("tmle").attrs["estimator"] == "tmle"


def test_one_vast_weight_leaves_it_in_range_and_unsure():
    table = steps(seed=51)[1]
    found = pmfi.fit(pmfi.Model.from_columns("A", "Y", [*"abcdx"]), table)
    assert found.effect("aipw")["estimate"] > 50
    assert ["'tmle'" in message for message in found.warnings] == [True, True]
    means, effect = found.means("tmle")["estimate"], found.effect("tmle")
    assert table.Y.min() < means.min() < means.max() < table.Y.max()
    assert effect["lower"] < 1 < effect["upper"]


@pytest.mark.parametrize("risk", [0, 1])
def test_an_arm_with_one_outcome_has_just_that_risk_and_no_odds(risk):
    found = fit("binary", TABLE.assign(binary=TABLE.binary.where(TABLE.A == 1, risk)))
    assert found.means("tmle")["estimate"].sel(arm="control") == risk
    with pytest.raises(pmfi.OptionError, match="needs arm means"):
        found.effect("tmle", scale="odds_ratio")


@pytest.mark.slow
def test_a_loaded_fit_has_what_came_with_it_and_a_report_can_show_it(tmp_path):
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    found = pmfi.fit(model, pmfi.datasets.simulate(300, seed=1), seed=1)
    both = found.effect(["aipw", "tmle"], by="x3")["estimate"]
    found.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert_allclose(loaded.effect("aipw", by="x3")["estimate"], both.sel(estimator="aipw"))
    loaded.report(tmp_path / "report.html", estimator="tmle")
    assert "targeted maximum likelihood" in (tmp_path / "report.html").read_text("utf-8")


def test_a_subgroup_that_lacks_an_arm_spoils_no_other():
    table = pmfi.datasets.simulate(300, seed=1, full=True)
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    found = pmfi.fit(model, table.assign(A=table.A * (1 - table.x3)))
    with pytest.warns(pmfi.PmfiWarning, match="the treated with an outcome number only 0"):
        alone, both = (found.effect(x, by="x3") for x in ("aipw", ["aipw", "tmle"]))
    assert_allclose(both["se"].sel(estimator="aipw"), alone["se"])
    assert_allclose(both["estimate"].sel(estimator="tmle"), alone["estimate"], atol=0.02)


def test_it_follows_the_outcomes_units_and_the_order_of_rows():
    plain = fit("skewed").effect("tmle")
    other = fit("skewed", TABLE.assign(skewed=7 - 1e4 * TABLE.skewed)[::-1]).effect("tmle")
    assert_allclose(
        [-other["estimate"], other["se"]], 1e4 * np.r_[plain["estimate"], plain["se"]], 1e-6
    )
