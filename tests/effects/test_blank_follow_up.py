"""A blank time or status is a missing outcome, and a graph's censoring is no confounder."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.duration.survfunc import SurvfuncRight

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], time="T")


def cohort(n, seed=0):
    rng = np.random.default_rng(seed)
    x1 = rng.normal(size=n)
    x2 = 0.5 * x1 + 0.85 * rng.normal(size=n)
    a = rng.binomial(1, expit(0.4 * x1 + 0.5 * x2))
    wait = rng.exponential(size=n) / (0.1 * np.exp(-0.5 * a + 0.6 * x1 + 0.5 * x2))
    end = np.minimum(rng.exponential(20, n), 10)
    data = pd.DataFrame({"A": a, "x1": x1, "x2": x2, "T": np.minimum(wait, end)})
    return data.assign(Y=1.0 * (wait <= end)), rng


def with_blanks(n, columns=("T", "Y")):
    full, rng = cohort(n)
    data = full.copy()
    data.loc[rng.random(n) < expit(-1.5 + 1.2 * data.x1 * (2 * data.A - 1)), [*columns]] = np.nan
    return full, data


@pytest.mark.slow
@pytest.mark.parametrize("columns", [("T", "Y"), ("T",), ("Y",)])
def test_every_estimator_recovers_the_full_table(columns):
    full, data = with_blanks(10_000, columns)
    wanted, found = pmfi.fit(MODEL, full, seed=1), pmfi.fit(MODEL, data, seed=1)
    pairs = [
        [fit.summary(at=4, measure=measure) for fit in (wanted, found)]
        for measure in ("risk", "rmst", "hazard_ratio")
    ]
    pairs.append([fit.regress("Surv(T, Y) ~ A") for fit in (wanted, found)])
    for whole, part in pairs:
        # What the blanks add to the variance is the variance of the gap.
        added = np.sqrt(part["se"] ** 2 - whole["se"] ** 2)
        assert (abs(part["estimate"] - whole["estimate"]) < 3 * added).all()
        assert (part["se"] < 1.5 * whole["se"]).all()


def test_hajek_is_the_kaplan_meier_curve_under_both_weights():
    data = with_blanks(4000)[1]
    data["seen"] = 1.0 * data.Y.notna()
    treated = smf.logit("A ~ x1 + x2", data).fit(disp=0).predict()
    followed = smf.logit("seen ~ A * (x1 + x2)", data).fit(disp=0).predict()
    data["w"] = 1 / np.where(data.A, treated, 1 - treated) / followed
    risks = []
    for _, arm in data.dropna().groupby("A"):
        curve = SurvfuncRight(arm["T"], arm.Y, freq_weights=arm.w)
        risks.append(1 - curve.surv_prob[curve.surv_times <= 4][-1])
    # The model of having a follow-up keeps its weak priors.
    assert_allclose(pmfi.fit(MODEL, data).means("hajek", at=4)["estimate"], risks, atol=1e-4)


def test_the_sandwich_counts_the_model_of_having_a_follow_up():
    fit = pmfi.fit(MODEL, with_blanks(250)[1], seed=1)
    sandwich, jackknife = (fit.summary(variance=x)["se"] for x in ("sandwich", "jackknife"))
    assert_allclose(sandwich, jackknife, rtol=0.15)


def test_aipw_survives_a_wrong_model_of_the_hazard():
    full, data = with_blanks(10_000)
    wrong = pmfi.Model.from_formulas("A ~ x1 + x2", "Surv(T, Y) ~ A")
    wanted = pmfi.fit(MODEL, full).effect(at=4)["estimate"].item()
    found = pmfi.fit(wrong, data).summary(at=4)
    errors = (found["estimate"] - wanted).abs() / found["se"]
    assert errors["aipw"] < 1.5 < 3 < errors["regression"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", pmfi.MI(3, sampler="laplace")])
def test_the_blanks_are_counted_everywhere(method, tmp_path):
    data = with_blanks(400)[1]
    data.loc[::5, "x2"] = np.nan
    blank, fit = int(data.Y.isna().sum()), pmfi.fit(MODEL, data, method, seed=1)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, pmfi.load(tmp_path / "fit.nc")):
        assert result.info["missing"] == {"x2": 80, "T": blank, "Y": blank}
        assert sum(count for _, count in result.info["follow_up"]["events"]) == 400 - blank
        assert result.means()["at_risk"].isel(time=0).sum() == 400 - blank
        assert result.diagnostics.missingness()["missing_rows"].sel(column="T").sum() == blank
        long = result.imputed()
        assert set(long) == {*data, "unit", "weight"}
        assert long["weight"][long["Y"].isna()].sum() == pytest.approx(blank)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"T in {blank} (" in page and "inverse of their chance of having both" in page


@pytest.mark.parametrize("method", ["complete_case", "mean"])
def test_a_baseline_leaves_the_blank_rows_out(method):
    data = with_blanks(400, ["T"])[1]
    found, wanted = pmfi.fit(MODEL, data, method), pmfi.fit(MODEL, data.dropna())
    assert found.info["rows_used"] == data["T"].count()
    assert_allclose(found.summary()["estimate"], wanted.summary()["estimate"])


@pytest.mark.parametrize(
    ("column", "message"),
    [("T", r"'T' is blank in (\d+) of the \1 rows with 'Y' = 0"), ("Y", "no row is censored")],
)
def test_blanks_for_every_survivor_are_refused(column, message):
    data = cohort(500)[0]
    with pytest.raises(pmfi.DataError, match=message):
        pmfi.fit(MODEL, data.assign(**{column: data[column].where(data.Y == 1)}))


def test_blanks_that_follow_the_outcome_warn():
    data, rng = cohort(1500)
    some = rng.random(len(data)) < 0.4
    cases = {
        "Whether 'T' is blank depends on 'Y'": {"T": data["T"].mask(some & (data.Y == 0))},
        "Whether 'Y' is blank depends on 'T'": {"Y": data.Y.mask(some & (data["T"] > 6))},
        "no row is censored": {name: data[name].where(data.Y == 1) for name in "TY"},
    }
    for message, columns in cases.items():
        with pytest.warns(pmfi.PmfiWarning) as caught:
            pmfi.fit(MODEL, data.assign(**columns))
        assert any(message in str(item.message) for item in caught)


def test_a_kind_of_row_that_is_never_followed_warns():
    data = cohort(1000)[0].assign(x2=lambda table: 1.0 * (table.index % 5 == 0))
    data.loc[data.x2 == 1, ["T", "Y"]] = np.nan
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(MODEL, data)
    assert "20% of the rows are of a kind that hardly ever" in str(caught[-1].message)


@pytest.mark.slow
def test_a_confounder_that_is_often_lost_with_the_follow_up_stays_in_its_model():
    full, data = with_blanks(10_000)
    chance, blank = np.random.default_rng(1).random(len(data)), data.Y.isna()
    found = pmfi.fit(MODEL, data.assign(x1=data.x1.mask(blank & (chance < 0.7))), seed=1)
    hajek, wanted = (fit.effect("hajek", at=4) for fit in (found, pmfi.fit(MODEL, full)))
    assert abs(hajek["estimate"] - wanted["estimate"]) < 2 * hajek["se"]
    lost = pmfi.fit(MODEL, data[:500].assign(x2=data.x2.mask(blank)), seed=1)
    assert lost.info["submodels"]["followed(Y)"][0] == "followed(Y) ~ A * (x1)"
    assert "hardly ever have 'x2'" in " ".join(lost.info["notes"])


def test_compare_has_one_time():
    data, rng = cohort(2000)
    data["x2"] = data["x2"].mask((data["T"] > 3) & (rng.random(len(data)) < 0.6))
    alone = pmfi.fit(MODEL, data, "complete_case")
    assert alone.effect()["time"] == 8
    for methods in (["fi", "complete_case"], ["complete_case", "fi"]):
        found = pmfi.compare(MODEL, data, methods, estimators="aipw", seed=1)
        assert found["time"] == 10 and found["method"].values.tolist() == methods
        assert found["estimate"].loc["complete_case", "aipw"] == alone.effect(at=10)["estimate"]


def test_a_study_without_a_time_warns():
    def generate(rng):
        table = cohort(300, rng)[0]
        table.attrs["population_effect"] = -0.1
        return table

    study = pmfi.study.Study(generate, MODEL, methods=["fi"], estimators=["aipw"], seed=1)
    results = study.run(2, workers=1, progress=False)
    assert "Give the study an at=" in results["warning"].values.ravel()[0]


def censored_graph(table, law):
    with pm.Model() as graph:
        x, a = pm.Data("x1", table.x1), pm.Normal("a", 0, 5, shape=2)
        b = pm.Normal("b", 0, 5, shape=3)
        arm = pm.Bernoulli("A", logit_p=a[0] + a[1] * x)
        law(pm.Exponential.dist(pm.math.exp(b[0] + b[1] * arm + b[2] * x)))
    return pmfi.Model.from_pymc(graph, "A", "T")


def test_a_censoring_limit_is_no_confounder_and_may_be_infinite():
    table, found = cohort(600)[0], []
    for beyond in (100.0, np.inf):
        table["limit"] = np.where(table.Y, beyond, table["T"])
        model = censored_graph(
            table,
            lambda law: pm.Censored("T", law, lower=None, upper=pm.Data("limit", table.limit)),
        )
        fit = pmfi.fit(model, table, seed=1)
        assert list(fit.table_one().index) == ["x1"]
        found.append(fit.summary(at=4)[["estimate", "se"]])
    assert_allclose(*found, rtol=1e-6)
    assert "T" in fit.to_arviz(draws=4).posterior_predictive


def test_an_infinite_limit_suits_the_models_of_missingness():
    table = cohort(600)[0]
    table = table.assign(limit=np.where(table.Y, np.inf, table["T"]), x2=table.x2[100:])
    with pm.Model() as graph:
        x1, b = pm.Data("x1", table.x1), pm.Normal("b", 0, 5, shape=7)
        x2 = pm.Normal("x2", pm.Normal("c", 0, 5) * x1, 0.85)
        arm = pm.Bernoulli("A", logit_p=b[1] + b[2] * x1 + b[3] * x2)
        wait = pm.Exponential.dist(pm.math.exp(b[4] + b[5] * arm + b[6] * x1 + b[0] * x2))
        pm.Censored("T", wait, lower=None, upper=pm.Data("limit", table.limit))
    model = pmfi.Model.from_pymc(graph, "A", "T")
    wanted = pmfi.fit(model, table, seed=1).effect(at=4)
    for options in ({"method": "robust"}, {"missingness": pmfi.Missingness("x2", 0)}):
        found = pmfi.fit(model, table, seed=1, **options).effect(at=4)
        assert abs(found["estimate"] - wanted["estimate"]) < 0.5 * wanted["se"]


def test_late_entry_without_censoring_warns():
    table = cohort(200)[0]
    table["entry"] = table["T"] * np.random.default_rng(0).uniform(size=len(table))
    model = censored_graph(
        table, lambda wait: pm.Truncated("T", wait, lower=pm.Data("entry", table.entry))
    )
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(model, table)
    assert "That is wrong for a time with late entry" in str(caught[0].message)


def test_late_entry_in_a_graph_is_refused():
    table = cohort(200)[0]
    table = table.assign(entry=table["T"] / 2, T=table["T"].clip(upper=8))

    def law(wait):
        entered = pm.Truncated.dist(wait, lower=pm.Data("entry", table.entry))
        pm.Censored("T", entered, lower=None, upper=8.0)

    with pytest.raises(pmfi.ModelError, match="truncated below 'entry', and late entry is not"):
        pmfi.fit(censored_graph(table, law), table)


def test_an_e_value_judges_rarity_in_the_weighted_population():
    rng, n = np.random.default_rng(0), 30_000
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(0.4 * x))
    wait = rng.exponential(size=n) / (0.002 * np.exp(0.9 * a + 0.3 * x))
    data = pd.DataFrame({"A": a, "x": x, "T": np.minimum(wait, 10), "Y": 1 * (wait < 10)})
    data = data.assign(w=np.where(data.Y, 1, 20.0))[(data.Y == 1) | (rng.random(n) < 0.05)]
    model = pmfi.Model.from_columns("A", "Y", ["x"], time="T")
    fit = pmfi.fit(model, data, design=pmfi.Design(weights="w"))
    ratio = fit.effect(measure="hazard_ratio")["estimate"].item()
    found = fit.e_value(measure="hazard_ratio")["e_value"].item()
    assert found == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    assert "common" in pmfi.fit(model, data).e_value(measure="hazard_ratio").attrs["conversion"]
