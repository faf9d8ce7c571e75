"""Baseline hazards by stratum, against R's survival. `tests/r/cohort.R` makes the answers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmfi

R = json.loads((Path(__file__).parents[1] / "r" / "cohort.json").read_text("utf-8"))
GRADES = pd.CategoricalDtype(["low", "mid", "high", "top"], ordered=True)
DATA = pd.DataFrame(R["data"]).astype({"grade": GRADES})
TERMS = {"site": "A + x + z + strata(site)", "both": "x + z + strata(site, A)"}


def model(terms=TERMS["site"], **options):
    return pmfi.Model.from_formulas("A ~ x + z", f"Surv(days, died) ~ {terms}", **options)


@cache
def fitted(terms):
    return pmfi.fit(model(terms), DATA)


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("site", "A + x + z + strata(site)"),
        ("two", "A + x + strata(site, z)"),
        ("within", "A + x:strata(site) + strata(site)"),
        ("grade", "A + as.numeric(grade) + strata(site)"),
    ],
)
def test_a_stratified_regression_is_coxphs(name, terms):
    found = fitted("A + x + z + grade + strata(site)").regress(f"Surv(days, died) ~ {terms}")
    assert_allclose(found["estimate"], R["cox"][name]["estimate"], atol=1e-6)
    unbiased = np.sqrt(len(DATA) / (len(DATA) - 1))
    assert_allclose(found["se"], unbiased * np.array(R["cox"][name]["se"]), atol=1e-6)


def test_the_models_coefficients_are_near_coxphs_and_ignoring_the_strata_is_not():
    names, wanted = ["died: A", "died: x", "died: z"], R["cox"]["site"]
    found = fitted(TERMS["site"]).parameters.sel(parameter=names)
    assert (np.abs(found["estimate"] - wanted["estimate"]) < 0.1 * np.array(wanted["se"])).all()
    assert_allclose(found["se"], wanted["se"], rtol=0.02)
    pooled = pmfi.fit(model("A + x + z + C(site)"), DATA).parameters.sel(parameter=names)
    assert (np.abs(pooled["estimate"] - wanted["estimate"]) > 0.1 * np.array(wanted["se"])).any()


@pytest.mark.parametrize("name", TERMS)
def test_the_g_formula_uses_each_rows_own_baseline(name):
    # R's Efron estimate of the baseline lies a little under that of Kalbfleisch and Prentice.
    found = fitted(TERMS[name]).means("regression", at=R["at"])
    assert_allclose(found["estimate"], R["standardised"][name], atol=0.004)


def test_each_stratum_has_survregs_weibull_shape():
    table = DATA.assign(A=DATA.index % 2)
    stated = model("I(A * 1e-9) + strata(site)", families={"died": "weibull"})
    shapes = [f"died: shape where site = {site}" for site in (10, 20, 35, 50)]
    found = pmfi.fit(stated, table).parameters["estimate"].sel(parameter=shapes)
    assert_allclose(found, R["weibull_shapes"], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("terms", TERMS.values())
def test_the_sandwich_agrees_with_the_jackknife_under_competing_events_and_gaps(terms):
    rng = np.random.default_rng(0)
    table = DATA.assign(x=DATA["x"].mask(rng.random(len(DATA)) < 0.2))
    table["died"] *= 1 + (rng.random(len(DATA)) < 0.3)
    fit, options = pmfi.fit(model(terms, event=1), table[:400], seed=1), {"at": 500}
    names, jackknife = ["aipw", "regression"], pmfi.Jackknife(leave_out=1)
    found, wanted = (fit.effect(names, variance=x, **options) for x in ("sandwich", jackknife))
    assert_allclose(found["se"], wanted["se"], rtol=0.06)


def test_labels_and_the_order_of_rows_change_nothing():
    labels = {10: "d", 20: "a", 35: "c", 50: "b"}
    other = DATA.assign(site=DATA["site"].map(labels)).sample(frac=1, random_state=0)
    wanted, found = fitted(TERMS["site"]).summary(), pmfi.fit(model(), other).summary()
    assert_allclose(found["estimate"], wanted["estimate"], atol=0.001)
    ratio = pmfi.fit(model(), other).effect("regression", measure="hazard_ratio")
    assert 0.58 < ratio["estimate"] < 0.75


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_a_stratum_without_events_has_no_risk(family):
    table = DATA.assign(died=DATA["died"] * (DATA["site"] != 50))
    stated = model("A * site + x + strata(site)", families={"died": family})
    fit = pmfi.fit(stated, table)
    means = fit.means("regression", by="site", at=500)["estimate"]
    assert (
        fit.converged and (means.sel(group=50) < 1e-3).all() and (means.sel(group=10) > 0.2).all()
    )


def test_a_stratum_whose_follow_up_ends_early_warns():
    early = (DATA["site"] == 20) & (DATA["days"] > 400)
    table = DATA.assign(days=DATA["days"].mask(early, 400), died=DATA["died"].mask(early, 0))
    with pytest.warns(pmfi.PmfiWarning, match=r"site = 20.*Choose at= up to 400"):
        fit = pmfi.fit(model(), table)
    assert "warnings" not in fit.effect(at=400).attrs


def test_an_incomplete_column_and_too_large_a_table_are_refused():
    with pytest.raises(pmfi.ModelError, match="takes a complete column, and 'site'"):
        pmfi.fit(model(), DATA.assign(site=DATA["site"].mask(DATA.index == 3)))
    with pytest.raises(pmfi.OptionError, match=r"4 strata.*Round the times"):
        pmfi.fit(model(), DATA, limits=pmfi.Limits(gigabytes=0.001))
