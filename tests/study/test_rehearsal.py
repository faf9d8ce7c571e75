"""A rehearsal's samples are like their table, and its scores are what they say."""

import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi.study import read_checkpoint, rehearse, summarise, tabulate

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
DATA, FULL = (pmfi.datasets.simulate(400, seed=1, full=full) for full in (False, True))
QUIET = {"workers": 1, "progress": False}


def draw(study, seed=0, **options):
    return study.generate(np.random.default_rng(seed), **options)


def rows_of(table):
    return set(table.itertuples(index=False))


@pytest.fixture(scope="module")
def results():
    return rehearse(MODEL, DATA, ["fi", "mean"]).run(6, **QUIET)


def test_samples_have_the_tables_patterns_and_their_dependence():
    table, rng = pmfi.datasets.simulate(20_000, seed=2, full=True), np.random.default_rng(0)
    table["Y"] = table["Y"].mask(rng.random(len(table)) < 0.05)
    first = rng.random(len(table)) < expit(-2 + 1.0 * table["A"] + 0.3 * table["Y"].fillna(0))
    second = first | (rng.random(len(table)) < expit(-3 + 1.5 * table["x3"]))
    table = table.assign(x1=table["x1"].mask(first), x2=table["x2"].mask(second))
    study = rehearse(MODEL, table)
    sample, full = draw(study), draw(study, full=True)
    assert len(sample) == len(table) and rows_of(full) <= rows_of(table.dropna())
    shares = [x[table.columns].isna().value_counts(normalize=True) for x in (sample, table)]
    assert set(shares[0].index) == set(shares[1].index)
    assert (shares[0] - shares[1]).abs().max() < 0.01
    # Given what is seen, a value's own size says nothing of whether it was deleted.
    seen = full.assign(lost=1 * sample["x1"].isna(), gone=1 * sample["x2"].isna())[
        sample["Y"].notna()
    ]
    slopes = smf.logit("lost ~ A + Y + x1 + x2", seen).fit(disp=0).params
    assert_allclose(slopes[["A", "Y", "x1", "x2"]], [1.0, 0.3, 0, 0], atol=0.15)
    slopes = smf.logit("gone ~ x3 + x2", seen.query("lost == 0")).fit(disp=0).params
    assert_allclose(slopes[["x3", "x2"]], [1.5, 0], atol=0.25)


def test_each_method_is_scored_against_its_own_samples_full_data(results):
    study = rehearse(MODEL, DATA, ["fi", "mean"])
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0, 2, 0)))
    wanted = pmfi.fit(MODEL, study.generate(rng, full=True)).effect()["estimate"]
    assert_allclose(results["full_data_estimate"].sel(replicate=2), wanted)
    mean, full = (results.sel({"method": x, "estimator": "aipw"}) for x in ("mean", "full_data"))
    gaps = (mean["estimate"] - full["estimate"]) / full["se"].mean()
    centre = full["estimate"].mean()
    covered = (mean["lower"] <= centre) & (centre <= mean["upper"])
    found = tabulate(results)
    wanted = [gaps.mean(), np.sqrt((gaps**2).mean()), covered.mean()]
    assert_allclose(found.loc["mean", ["mean_gap", "rms_gap", "coverage"]].astype(float), wanted)
    assert found.loc["full_data", "rms_gap"] == 0 and "complete rows" in found.attrs["note"]
    alone = summarise(results.sel({"method": ["mean"]}))
    assert alone["mean_gap"].item() == found.loc["mean", "mean_gap"]


def test_units_and_labels_change_no_score(results):
    table = DATA.assign(x1=1e3 * DATA["x1"] + 40, x2=1e-4 * DATA["x2"] - 3e-3, Y=50 * DATA["Y"] + 7)
    table["A"], table["x3"] = DATA["A"].map({0: "no", 1: "yes"}), DATA["x3"].map({0: "b", 1: "a"})
    found = tabulate(rehearse(MODEL, table, ["fi", "mean"]).run(6, **QUIET))
    names = ["mean_gap", "rms_gap", "coverage"]
    assert_allclose(found[names], tabulate(results)[names], atol=1e-6)


def test_the_plot_has_the_gaps_and_the_note(results):
    figure = pmfi.study.plot(results)
    assert [x.get_xlabel().partition(",")[0] for x in figure.axes] == [
        "Mean gap",
        "RMS gap",
        "Coverage",
    ]
    assert "complete rows" in figure.get_supxlabel()


def test_a_changed_option_changes_the_full_data_answer_too(results):
    study = replace(rehearse(MODEL, DATA, ["mean"]), estimand="att", methods=["fi"])
    found = study.run(2, **QUIET)
    assert found["method"].values.tolist() == ["fi", "full_data"]
    assert (found["full_data_estimate"] != results["full_data_estimate"]).all()


def test_it_resumes_and_refuses_another_tables_checkpoint(results, tmp_path):
    path = tmp_path / "rehearsal.db"
    rehearse(MODEL, DATA, ["fi", "mean"]).run(2, checkpoint=path, **QUIET)
    found = rehearse(MODEL, DATA, ["fi", "mean"]).run(6, checkpoint=path, **QUIET)
    assert found["estimate"].equals(results["estimate"])
    assert tabulate(read_checkpoint(path))["rms_gap"].equals(tabulate(results)["rms_gap"])
    with pytest.raises(pmfi.DataError, match="different study"):
        rehearse(MODEL, DATA[1:], ["fi", "mean"]).run(6, checkpoint=path, **QUIET)


@pytest.mark.slow
def test_processes_and_dask_give_the_same_results(results):
    study = rehearse(MODEL, DATA, ["fi", "mean"])
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        on_dask = study.run(6, scheduler=client, progress=False)
    for found in (on_dask, study.run(6, workers=2, progress=False)):
        assert_allclose(found["estimate"], results["estimate"], rtol=1e-9)


def test_a_table_with_few_complete_rows_is_completed_and_says_whom_that_favours():
    rng = np.random.default_rng(0)
    table = DATA.assign(x3=DATA["x3"].map({0: "no", 1: "yes"}).mask(rng.random(400) < 0.5))
    with pytest.warns(pmfi.PmfiWarning, match="favours the robust methods"):
        study = rehearse(MODEL, table, ["fi"])
    full = draw(study, full=True)
    assert full.notna().all(axis=None) and set(full["x3"]) == {"no", "yes"}
    assert set(full["x2"]) <= set(table["x2"]) and full["x1"].nunique() > len(table.dropna())
    assert_allclose(draw(study).isna().mean()[table.columns], table.isna().mean(), atol=0.08)
    assert "favours" in study.run(1, **QUIET).attrs["note"]


def test_clusters_are_drawn_whole_within_their_strata():
    table = DATA.assign(psu=DATA.index % 40, region=DATA.index % 2, w=1.0 + DATA.index % 3)
    design = pmfi.Design(weights="w", cluster="psu", strata="region")
    study = rehearse(MODEL, table, ["fi"], design=design)
    full, complete = draw(study, full=True), table.dropna()
    clusters = {frozenset(x) for _, x in complete.groupby("psu")["Y"]}
    assert all(frozenset(x) in clusters and x.is_unique for _, x in full.groupby("psu")["Y"])
    assert_allclose(full["region"].value_counts(), 200, rtol=0.15)
    assert not study.run(1, **QUIET)["failed"].any()


def test_pairs_of_clusters_keep_the_tables_variance():
    # Clusters of one row change no variance, however they are paired.
    table = FULL.assign(psu=FULL.index % 2, pair=FULL.index // 2)
    table["x2"] = table["x2"].mask(table.index % 50 == 0)
    designs = None, pmfi.Design(cluster="psu", strata="pair")
    plain, paired = (rehearse(MODEL, table, ["mean"], design=x).run(8, **QUIET) for x in designs)
    assert_allclose(paired["full_data_se"].mean(), plain["full_data_se"].mean(), rtol=0.1)
    assert "not stratified" in paired.attrs["note"]


def test_several_arms_need_one_to_be_named():
    table = DATA.assign(A=DATA["A"].mask(DATA.index % 3 == 0, 2))
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], reference=0)
    with pytest.raises(pmfi.OptionError, match="one arm with arm="):
        rehearse(model, table)
    assert not rehearse(model, table, ["fi"], arm=2).run(1, **QUIET)["failed"].any()


def test_frequencies_are_rows():
    table = DATA.assign(count=1 + DATA.index % 2)
    study = rehearse(MODEL, table, ["fi"], design=pmfi.Design(frequency="count"))
    assert len(draw(study)) == 600 and not study.run(1, **QUIET)["failed"].any()


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.1, 0.6], ids=["complete rows", "completed"])
@pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
def test_limits_skips_derived_columns_codes_and_nested_groups_survive(share):
    rng, table = np.random.default_rng(0), FULL.assign(site=FULL.index % 4, ward=FULL.index % 5)
    lost = rng.random(400) < share
    table["x2"] = table["x2"].mask(lost, -99)
    table["sum"] = (table["x1"] + FULL["x2"]).mask(lost)
    lead = np.exp(rng.normal(size=400))
    table["lead"] = pd.Series(lead, dtype=object).mask(lead < 0.5, "<0.5")
    table["packs"] = np.where(table["x3"] == 1, rng.gamma(5, 1, 400), np.nan)
    table["packs"] = table["packs"].mask(rng.random(400) < 0.1)
    model = pmfi.Model.from_formulas(
        "A ~ x1 + x2",
        "Y ~ A + x1 + x2 + x3 + I(sum**2) + lead + packs + (1 | site:ward)",
        skipped={"packs": "0 if x3 == 0"},
    )
    study = rehearse(model, table, na={"x2": -99})
    assert "robust" not in study.methods
    sample = draw(study)
    assert sample["sum"].isna().equals(sample["x2"].isna()) and (sample["lead"] == "<0.5").any()
    assert abs(sample["x2"].isna().mean() - lost.mean()) < 0.08
    assert not replace(study, methods=["fi"]).run(1, **QUIET)["failed"].any()


def test_dates_and_blank_follow_up_get_one_time_for_every_sample():
    table = pmfi.datasets.simulate_survival(500, seed=1).assign(entry=pd.Timestamp("2001-01-01"))
    table["exit"] = table["entry"] + pd.to_timedelta(np.ceil(365 * table.pop("years")), unit="D")
    table["exit"] = table["exit"].mask(table.index % 10 == 0)
    model = pmfi.Model.from_columns("A", "status", ["x1", "x2"], time="exit - entry", event=1)
    study = rehearse(model, table, ["fi"])
    assert 500 < study.at < 3000 and abs(draw(study)["exit - entry"].isna().mean() - 0.1) < 0.05
    assert not study.run(1, **QUIET)["failed"].any()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FULL, {}, "nothing to rehearse"),
        (DATA, {"by": "x3"}, "takes no by="),
        (DATA, {"at": [1, 2]}, "one time"),
        (DATA, {"scale": "odds_ratio"}, "between 0 and 1"),
        (DATA, {"clip": 0.1}, "takes no clip="),
        (DATA, {"estimnd": "att"}, "estimand"),
        (DATA, {"methods": ["robust"], "estimators": ["matching"]}, "robust FI"),
    ],
)
def test_what_cannot_be_rehearsed_is_refused(table, options, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        rehearse(MODEL, table, **options)


@pytest.mark.slow
def test_it_shows_where_plain_fi_fails_and_where_it_does_not(shared):
    recovery, found = runpy.run_path(str(shared.parent / "worlds" / "recovery.py")), {}
    for name in ("unequal_arms", "gaussian"):
        world = recovery["WORLDS"][name]
        model, table = pmfi.Model.from_columns(**world.columns), recovery["sample"](world, 0)[0]
        found[name] = tabulate(rehearse(model, table, ["fi", "robust"]).run(15, **QUIET))
    assert found["unequal_arms"].loc["fi", "rms_gap"] > 1
    assert found["unequal_arms"].loc["robust", "rms_gap"] < 0.6
    assert (found["gaussian"]["rms_gap"] < 0.6).all()
