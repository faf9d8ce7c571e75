"""Subgroups that a condition defines, whose columns may be imputed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmfi

FULL, GAPS = (pmfi.datasets.simulate(800, seed=3, full=full) for full in (True, False))
MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


@pytest.fixture(scope="module")
def fit():
    return pmfi.fit(MODEL, GAPS, seed=1)


def test_a_condition_gives_the_answer_of_its_precomputed_column():
    table = GAPS.assign(high=(GAPS["x1"] > -0.5) & (GAPS["x3"] == 1))
    found = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3", "high"]), table, seed=1)
    by_condition, by_column = found.effect(by="x1 > -0.5 & x3 == 1"), found.effect(by="high")
    assert by_condition["group"].values.tolist() == [False, True]
    assert_allclose(by_condition.to_array(), by_column.to_array())


@pytest.mark.slow
def test_each_imputed_value_is_in_the_subgroup_of_its_own(tmp_path):
    found = pmfi.fit(MODEL, GAPS, pmfi.MI(3, sampler="laplace"), seed=1)
    wanted = []
    for _, table in found.imputed("mice").query("`.imp` > 0").groupby(".imp"):
        chance = pmfi.fit(MODEL, table).unit_weights()["weight"]
        sums = (table["Y"] * chance).groupby([table["x2"] > 1, table["A"]]).sum()
        wanted.append(sums / chance.groupby([table["x2"] > 1, table["A"]]).sum())
    means = found.means("hajek", by="x2 > 1")
    assert_allclose(means["estimate"].values.ravel(), np.mean(wanted, axis=0), rtol=1e-5)
    found.save(tmp_path / "fit.nc")
    assert pmfi.load(tmp_path / "fit.nc").means("hajek", by="x2 > 1").identical(means)


@pytest.mark.slow
def test_quadrature_notices_the_step(fit):
    found = fit.effect(by="x2 > 1")
    wanted = pmfi.fit(MODEL, GAPS, pmfi.FI(draws=2000), seed=1).effect(by="x2 > 1")
    assert (np.abs(found["estimate"] - wanted["estimate"]) < 0.1 * wanted["se"]).all()
    assert_allclose(found["se"], wanted["se"], rtol=0.03)


def test_cut_gives_a_subgroup_for_each_interval_that_occurs(fit):
    found = fit.effect("regression", by="cut(x2, c(0, 1, 100))")
    assert found["group"].values.tolist() == ["(-inf, 0]", "(0, 1]", "(1, 100]"]
    above = fit.effect("regression", by="x2 > 1").sel(group=True)
    assert abs(found["estimate"][-1] - above["estimate"]) < 0.1 * above["se"]


def test_a_derived_column_may_define_subgroups():
    table = GAPS.assign(total=GAPS["x1"] + GAPS["x2"])
    model = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ A * (x1 + x2 + I(total**2))")
    found = pmfi.fit(model, table, seed=1)
    by_name, by_sum = found.effect(by="total > 0"), found.effect(by="x1 + x2 > 0")
    assert_allclose(by_name["estimate"], by_sum["estimate"], rtol=1e-6)


def test_a_time_to_an_event_takes_a_condition():
    table = pmfi.datasets.simulate_survival(600, seed=1).assign(high=lambda x: x["x1"] > 0)
    model = pmfi.Model.from_columns("A", "status", ["x1", "x2", "high"], time="years", event=1)
    found, options = pmfi.fit(model, table, seed=1), {"measure": "hazard_ratio"}
    assert_allclose(
        *(found.effect("hajek", by=x, **options).to_array() for x in ("x1 > 0", "high"))
    )


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("Y > 0", "'Y' is not one"),
        ("x1 > 0 & x9 > 0", "'x9' is not one"),
        ("x2", "State a condition, such as by='x2 > "),
        ("x2 / 2", "takes a condition"),
        ("x2 == 1", "imputed as continuous"),
        ("x1 > 3000", "same in every row"),
    ],
)
def test_what_defines_no_subgroups_is_refused(fit, by, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        fit.effect(by=by)


def test_a_rating_that_is_imputed_as_continuous_warns():
    found = pmfi.fit(MODEL, GAPS.assign(x2=GAPS["x2"].round()), seed=1)
    with pytest.warns(pmfi.PmfiWarning, match="has few values"):
        found.effect(by="x2 >= 1")


@pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
def test_a_skewed_column_that_is_imputed_as_normal_warns_unless_it_is_corrected():
    table = GAPS.assign(x2=np.exp(0.6 * GAPS["x2"]))
    for method in ("fi", "robust"):
        found = pmfi.fit(MODEL, table, method, seed=1).effect(by="x2 > 2")
        assert ("'x2' is skewed" in found.attrs.get("warnings", "")) == (method == "fi")
