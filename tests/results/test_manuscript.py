"""Table 1, each unit's weight, E-values and the parameters' covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
METHODS = {"fi": "fi", "mi": pmfi.MI(imputations=5, sampler="laplace"), "cc": "complete_case"}


@pytest.fixture(scope="module")
def data():
    frame = pmfi.datasets.simulate(400, seed=1)
    return frame.set_axis([f"id{k}" for k in range(400)][::-1])


@pytest.fixture(scope="module")
def fits(data):
    return {name: pmfi.fit(MODEL, data, method, seed=1) for name, method in METHODS.items()}


def logistic(rows):
    """The propensity model's chances and sandwich, by hand."""
    x, a = np.c_[np.ones(len(rows)), rows[["x1", "x2", "x3"]]], rows["A"].to_numpy()
    beta = minimize(lambda b: np.sum(np.logaddexp(0, x @ b) - a * (x @ b)), np.zeros(4), tol=1e-9).x
    chance = expit(x @ beta)
    bread = np.linalg.inv(x.T * (chance * (1 - chance)) @ x)
    return chance, bread @ (x.T * (a - chance) ** 2 @ x) @ bread


@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
def test_table_one_and_weights_of_complete_rows_are_those_made_by_hand(fits, data, estimand):
    rows = data.dropna()
    chance, treated = logistic(rows)[0], rows["A"].to_numpy() == 1
    tilt = {"ate": 1, "att": chance, "ato": chance * (1 - chance)}[estimand]
    weight = tilt / np.where(treated, chance, 1 - chance)
    found = fits["cc"].unit_weights(estimand)
    assert found.index.equals(data.index) and found.dropna().index.equals(rows.index)
    assert_allclose(found.dropna(), np.c_[chance, weight], rtol=1e-4)
    table = fits["cc"].table_one(estimand)
    for arm, own in zip(table["mean"], (~treated, treated), strict=True):
        x = rows["x2"][own]
        assert table.attrs["rows"][arm] == own.sum()
        assert table.loc["x2", ("mean", arm)] == pytest.approx(x.mean())
        assert table.loc["x2", ("sd", arm)] == pytest.approx(x.std())
        weighted = np.average(x, weights=weight[own])
        assert table.loc["x2", ("weighted_mean", arm)] == pytest.approx(weighted, rel=1e-4)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_unit_weights_give_back_the_estimate(fits, data, estimand):
    weight = fits["fi"].unit_weights(estimand)["weight"]
    means = (weight * data["Y"]).groupby(data["A"]).sum() / weight.groupby(data["A"]).sum()
    expected = fits["fi"].effect("hajek", estimand=estimand)["estimate"].item()
    assert means[1] - means[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fi", "mi"])
def test_table_one_counts_the_gaps_and_survives_saving(fits, data, name, tmp_path):
    fit, table = fits[name], fits[name].table_one()
    assert (
        table.loc["x2", "missing"].tolist() == data["x2"].isna().groupby(data["A"]).sum().tolist()
    )
    assert_allclose(table.loc["x1", "mean"], data.groupby("A")["x1"].mean())
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.table_one(), table)
    pd.testing.assert_frame_equal(loaded.unit_weights(), fit.unit_weights())
    assert_allclose(loaded.parameter_covariance, fit.parameter_covariance)
    assert_allclose(np.diag(fit.parameter_covariance) ** 0.5, fit.parameters["se"])


def test_the_covariance_of_parameters_is_the_sandwich(fits, data):
    covariance = fits["cc"].parameter_covariance.to_pandas()
    own = [name for name in covariance.index if name.startswith("A")]
    assert_allclose(covariance.loc[own, own], logistic(data.dropna())[1], rtol=0.01)


def two_by_two(treated_events, control_events, size=1000):
    y = np.r_[np.arange(size) < treated_events, np.arange(size) < control_events]
    frame = pd.DataFrame({"A": np.repeat([1, 0], size), "Y": y.astype(int)})
    return pmfi.fit(pmfi.Model.from_columns("A", "Y", []), frame)


def test_e_values_are_those_of_vanderweele_and_ding():
    """Their example: a risk ratio of 3.9 has the E-value 7.26, and so has its inverse."""
    fit = two_by_two(390, 100)
    found, lower = fit.e_value(), fit.effect(scale="ratio")["lower"].item()
    assert found["e_value"].item() == pytest.approx(7.26, abs=0.005)
    assert found["limit_e_value"].item() == pytest.approx(lower + np.sqrt(lower * (lower - 1)))
    mirrored = two_by_two(100, 390).e_value()
    for name in ("e_value", "limit_e_value"):
        assert mirrored[name].item() == pytest.approx(found[name].item())
    assert two_by_two(105, 100).e_value()["limit_e_value"].item() == 1


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (2, 5), (0.2, 0.7), (0, 10)])
def test_the_numbers_of_a_two_valued_outcome_make_no_false_risk(low, high, tmp_path):
    events = np.r_[np.arange(100) < 80, np.arange(100) < 40]
    table = pd.DataFrame({"A": np.repeat([1, 0], 100), "Y": np.where(events, high, low)})
    pmfi.fit(pmfi.Model.from_columns("A", "Y", []), table).save(tmp_path / "fit.nc")
    fit = pmfi.load(tmp_path / "fit.nc")
    ratio = 2 if low == 0 else np.exp(0.91 * 0.4 / events.std(ddof=1))
    assert fit.e_value()["risk_ratio"].item() == pytest.approx(ratio, rel=0.002)
    assert not fit.warnings


def test_a_continuous_outcomes_e_value_has_no_units(fits, data):
    ratio = np.exp(0.91 * fits["fi"].effect()["estimate"].item() / data["Y"].std())
    expected = ratio + np.sqrt(ratio * (ratio - 1))
    assert fits["fi"].e_value()["e_value"].item() == pytest.approx(expected, rel=0.002)
    other = pmfi.fit(MODEL, data.assign(Y=5 - 1000 * data["Y"]), seed=1).e_value()
    assert other["e_value"].item() == pytest.approx(expected, rel=0.002)
    assert other.attrs["conversion"].endswith("the outcome's standard deviation (3110)")
    assert fits["fi"].e_value("matching")["e_value"].item() == pytest.approx(expected, rel=0.1)


def test_a_common_events_hazard_ratio_is_converted():
    data = pmfi.datasets.simulate_survival(400, seed=1).dropna()
    fit = pmfi.fit(pmfi.Model.from_formulas("A ~ x1", "Surv(years, status == 1) ~ A + x1"), data)
    hazard = fit.effect("hajek", measure="hazard_ratio")["estimate"].item()
    found = fit.e_value("hajek", measure="hazard_ratio")["risk_ratio"].item()
    assert found == pytest.approx((1 - 0.5 ** np.sqrt(hazard)) / (1 - 0.5 ** np.sqrt(1 / hazard)))
    with pytest.raises(pmfi.OptionError, match="no E-value"):
        fit.e_value(measure="rmst")
