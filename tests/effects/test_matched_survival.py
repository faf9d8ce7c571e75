"""Matching for a time to an event, on the logit, and the Table 1 and weights that follow it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmfi

R = json.loads((Path(__file__).parents[1] / "r" / "cohort.json").read_text("utf-8"))
DATA = pd.DataFrame(R["data"])
GAPS = DATA.assign(x=DATA["x"].mask(DATA.index % 5 == 0))
MODEL = pmfi.Model.from_columns("A", "died", ["x", "z"], time="days")
MATCHINGS = {
    "logit": pmfi.Matching(distance="logit", caliper=0.05),
    "plain": pmfi.Matching(ratio=3),
}


@pytest.fixture(scope="module")
def complete():
    return pmfi.fit(MODEL, DATA)


@pytest.fixture(scope="module")
def imputed():
    return pmfi.fit(MODEL, GAPS, pmfi.MI(4, sampler="laplace"), seed=1)


@pytest.mark.parametrize("name", MATCHINGS)
def test_weights_curves_and_hazard_ratios_are_those_of_matchit_and_survival(complete, name):
    matching, wanted = MATCHINGS[name], R["matched"][name]
    weights = complete.unit_weights("att", matching=matching)["weight"]
    assert_allclose(weights, wanted["weights"], atol=1e-8)
    risks = complete.means(matching, estimand="att", at=R["at"])
    assert_allclose(risks["estimate"].transpose("time", "arm"), wanted["risk"], atol=1e-8)
    followed = (DATA["days"] >= R["at"][0]) & (weights > 0)
    assert risks["at_risk"][0].values.tolist() == followed.groupby(DATA["A"]).sum().tolist()
    times = complete.means(matching, estimand="att", at=730, measure="rmst")
    assert_allclose(times["estimate"], wanted["rmst"], atol=1e-6)
    ratio = complete.effect(matching, estimand="att", measure="hazard_ratio")
    assert_allclose(ratio["estimate"], wanted["hazard_ratio"], atol=1e-6)
    assert ratio.attrs["scale"] == "ratio"


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_without_censoring_a_risk_and_its_error_are_those_of_a_binary_outcome(estimand):
    table = DATA.assign(died=1, Y=1 * (DATA["days"] <= 500))
    found = pmfi.fit(MODEL, table).effect("matching", estimand=estimand, at=500)
    plain = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x", "z"]), table)
    wanted = plain.effect("matching", estimand=estimand)
    assert_allclose(found[["estimate", "se"]].to_array(), wanted[["estimate", "se"]].to_array())


def test_rows_without_a_follow_up_are_stood_in_for():
    blank = np.random.default_rng(0).random(len(DATA)) < 0.1 + 0.4 * DATA["z"]
    table = DATA.assign(days=DATA["days"].mask(blank), died=1 * (DATA["days"] < 2000))
    fit = pmfi.fit(pmfi.Model.from_columns("A", "died", ["z"], time="days"), table)
    # With one binary confounder, every model is saturated, and matching is standardisation.
    wanted = fit.means("hajek", at=500)
    risks = (DATA["days"] <= 500)[~blank].groupby([DATA["A"], DATA["z"]]).mean().unstack()
    found = fit.means("matching", at=500)
    assert_allclose(found["estimate"], risks @ DATA["z"].value_counts(normalize=True), atol=1e-3)
    assert_allclose(found["se"], wanted["se"], rtol=0.01)


def test_table_one_is_that_of_the_matched_rows(complete):
    found = complete.table_one("att", matching=MATCHINGS["logit"])
    repeated = DATA.loc[DATA.index.repeat(np.round(R["matched"]["logit"]["weights"]))].groupby("A")
    assert_allclose(found.loc["x", "weighted_mean"], repeated["x"].mean())
    assert_allclose(found.loc["x", "weighted_median"], repeated["x"].median(), atol=0.01)
    assert_allclose(found.loc["z", "weighted_mean"], repeated["z"].mean())
    assert found["mean"].equals(complete.table_one()["mean"])
    balance = complete.diagnostics.balance("att", matching=MATCHINGS["logit"])
    assert_allclose(found["smd", "after"], balance["smd"].sel(weighting="after"))


def test_counts_and_quartiles_are_rs(complete):
    found = complete.table_one()
    quartiles = [found.loc["x", name] for name in ("median", "lower_quartile", "upper_quartile")]
    assert_allclose(quartiles, R["quartiles"])
    assert found.loc["z", "count"].tolist() == DATA.groupby("A")["z"].sum().tolist()
    assert found.loc["x", "count"].isna().all() and found.loc["z", "median"].isna().all()


def test_imputed_tables_are_pooled_in_table_one(imputed):
    tables = imputed.imputed("mice").query("`.imp` > 0").reset_index(drop=True)
    pairs, found = imputed.matches(estimand="att"), imputed.table_one("att", matching="matching")
    controls = tables["x"].to_numpy()[(pairs["table"] - 1) * len(DATA) + pairs["match"]]
    assert_allclose(found.loc["x", ("weighted_mean", "control")], controls.mean())
    assert_allclose(found.loc["x", ("weighted_median", "control")], np.median(controls), atol=0.01)
    assert_allclose(found.loc["x", "median"], tables.groupby("A")["x"].median(), atol=0.01)
    weights = imputed.unit_weights("att", matching="matching")["weight"]
    uses = pairs.groupby("match")["share"].sum().reindex(DATA.index, fill_value=0) / 4
    assert_allclose(weights, uses + DATA["A"])


@pytest.mark.slow
def test_a_saved_fit_keeps_each_measure_with_its_table_and_weights(imputed, tmp_path):
    matching = pmfi.Matching(distance="logit", caliper=0.2)
    asks = [
        lambda fit: fit.effect(matching, estimand="att", at=[300, 600]),
        lambda fit: fit.effect([matching, "aipw"], estimand="att", measure="hazard_ratio"),
        lambda fit: fit.table_one("att", matching=matching),
        lambda fit: fit.unit_weights("att", matching=matching),
    ]
    before = [ask(imputed) for ask in asks]
    imputed.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert all(ask(loaded).equals(wanted) for ask, wanted in zip(asks, before, strict=True))
    with pytest.raises(pmfi.OptionError, match="loaded fit"):
        loaded.effect(matching, estimand="att", at=450)


def test_an_unknown_distance_is_refused():
    with pytest.raises(pmfi.OptionError, match="distance"):
        pmfi.Matching(distance="logits")
