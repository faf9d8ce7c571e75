"""Matching against R's MatchIt and Matching, Abadie and Imbens's variance, and standardisation."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi import Matching

R = json.loads((Path(__file__).parent.parent / "r" / "matching.json").read_text())
DATA = pd.DataFrame(R["data"])
GAPS = DATA.assign(u=DATA["u"].mask(DATA.index % 4 == 0))
MODEL = pmfi.Model.from_columns("A", "Y", ["x", "u", "z", "g"])
QUICK_MI = pmfi.MI(5, sampler="laplace")
IN_MATCHIT = {
    "att": (Matching(), "att"),
    "ratio": (Matching(ratio=3), "att"),
    "caliper": (Matching(ratio=2, caliper=0.03), "att"),
    "exact": (Matching(exact=["z", "g"]), "att"),
    "all": (Matching(ratio=2, caliper=0.1, exact="z"), "att"),
}


@pytest.fixture(scope="module")
def complete():
    return pmfi.fit(MODEL, DATA, seed=0)


@pytest.fixture(scope="module")
def imputed():
    return pmfi.fit(MODEL, GAPS, QUICK_MI, seed=0)


@pytest.mark.filterwarnings("ignore:.*have no match:pmfi.PmfiWarning")
@pytest.mark.parametrize("name", IN_MATCHIT)
def test_sets_means_and_balance_are_matchits(complete, name):
    (matching, estimand), wanted = IN_MATCHIT[name], R["matchit"][name]
    pairs = complete.matches(matching, estimand=estimand)[["unit", "match"]] + 1
    assert [*map(tuple, pairs.values)] == sorted(zip(wanted["unit"], wanted["match"], strict=True))
    assert_allclose(complete.means(matching, estimand=estimand)["estimate"], wanted["means"])
    effect = complete.effect(matching, estimand=estimand)
    assert_allclose(effect["estimate"], np.diff(wanted["means"])[0])
    assert effect.attrs["unmatched"] == wanted["unmatched"]
    balance = complete.diagnostics.balance(estimand, matching=matching).sel(weighting="after")
    assert_allclose(balance["smd"], wanted["smd"], atol=1e-10)
    assert_allclose(balance["effective_size"], wanted["size"])


@pytest.mark.filterwarnings("ignore:.*have no match:pmfi.PmfiWarning")
@pytest.mark.parametrize(
    ("name", "columns", "matching", "estimand"),
    [
        ("ate", "xuzg", Matching(), "ate"),
        ("atc", "xuzg", Matching(), "atc"),
        ("ate_caliper", "xuzg", Matching(caliper=0.1), "ate"),
        ("ate_ratio", "xuzg", Matching(ratio=4), "ate"),
        ("tied_att", "zg", Matching(), "att"),
        ("tied_ate", "zg", Matching(), "ate"),
    ],
)
def test_estimates_and_ties_are_those_of_the_matching_package(name, columns, matching, estimand):
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", [*columns]), DATA, seed=0)
    found, wanted = fit.effect(matching, estimand=estimand), R["matching"][name]
    assert_allclose(found["estimate"], wanted["estimate"])
    assert len(fit.matches(matching, estimand=estimand)) == wanted["pairs"]


@pytest.mark.parametrize("ratio", [1, 4])
def test_the_variance_is_that_of_abadie_and_imbens_for_an_estimated_propensity(ratio):
    """Their closed form. Only `u` varies at a given propensity, and only `x` changes the effect."""
    rng, size, slope = np.random.default_rng(0), 40_000, 2.0
    x, u = rng.uniform(-2, 2, size), rng.normal(size=size)
    chance = expit(x - 0.3)
    arm = rng.binomial(1, chance)
    data = pd.DataFrame(
        {"x": x, "u": u, "A": arm, "Y": slope * u + arm * x + rng.normal(size=size)}
    )
    reuse = sum(1 / e + (1 / e - e) / (2 * ratio) for e in (chance, 1 - chance))
    known = x.var() + (slope**2 + 1) * reuse.mean()
    wanted = known - slope**2 / np.mean(chance * (1 - chance))
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x", "u"]), data, seed=0)
    assert wanted < 0.6 * known
    assert_allclose(fit.effect(Matching(ratio=ratio))["se"], np.sqrt(wanted / size), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", pmfi.MI(200, sampler="laplace")], ids=["fi", "mi"])
def test_with_discrete_columns_it_is_standardisation_with_its_imputation_variance(method):
    rng, size = np.random.default_rng(0), 1500
    x = rng.binomial(1, 0.4, size)
    arm = rng.binomial(1, 0.25 + 0.45 * x)
    outcome = rng.binomial(1, 0.1 + 0.1 * arm + 0.6 * x)
    lost = rng.random(size) < 0.85 - 0.3 * outcome
    data = pd.DataFrame({"x": np.where(lost, np.nan, x), "A": arm, "Y": outcome})
    model = pmfi.Model.from_columns("A", "Y", ["x"])
    fit = pmfi.fit(model, data, method, seed=0)
    # MI has priors, which count where so much is missing.
    exact = pmfi.fit(model, data, pmfi.FI(priors=method != "fi"), seed=0)
    for options in ({"estimand": "att"}, {"scale": "ratio"}):
        found, wanted = fit.effect("matching", **options), exact.effect("regression", **options)
        assert abs(found["estimate"] - wanted["estimate"]) < 3 * found["monte_carlo_error"]
        without_noise = np.sqrt(found["se"] ** 2 - found["monte_carlo_error"] ** 2)
        assert_allclose(without_noise, wanted["se"], rtol=0.03)


def test_fi_is_unbiased_where_many_units_share_their_points():
    """One confounder and a binary outcome put every unit's points on four grids."""
    rng, size = np.random.default_rng(0), 4000
    x = rng.normal(size=size)
    arm = rng.binomial(1, expit(0.5 * x - 0.5))
    outcome = rng.binomial(1, expit(x))
    lost = rng.random(size) < 0.1 + 0.7 * outcome * (1 - arm)
    data = pd.DataFrame({"x": np.where(lost, np.nan, x), "A": arm, "Y": outcome})
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x"]), data, seed=0)
    found = fit.effect("matching", estimand="att")
    assert abs(found["estimate"]) < 3 * found["se"] < 0.07


def test_mi_averages_what_each_exported_table_gives(imputed):
    matching = Matching(ratio=2, exact="z")
    tables = imputed.imputed("mice").query("`.imp` > 0").groupby(".imp")
    each = [pmfi.fit(MODEL, x, seed=0).effect(matching)["estimate"] for _, x in tables]
    found = imputed.effect(matching)
    assert_allclose(found["estimate"], np.mean(each))
    assert_allclose(found["monte_carlo_error"], np.std(each, ddof=1) / np.sqrt(5))


def test_exact_matching_follows_an_imputed_column():
    fit = pmfi.fit(MODEL, DATA.assign(z=DATA["z"].mask(DATA.index % 3 == 0)), QUICK_MI, seed=0)
    pairs, values = fit.matches(Matching(exact="z")), fit.imputed("mice")["z"].to_numpy()
    own, other = (values[pairs["table"] * len(DATA) + pairs[x]] for x in ("unit", "match"))
    assert len(pairs) == 5 * len(DATA) and (own == other).all()


def test_complete_cases_are_matched_under_the_inputs_positions_and_labels():
    data = GAPS.set_axis(GAPS.index + 1000)
    found = pmfi.fit(MODEL, data, "complete_case", seed=0).matches()
    wanted = pmfi.fit(MODEL, data.dropna(), seed=0).matches()
    assert found.index.equals(wanted.index)
    assert data.index[found["match"]].equals(data.dropna().index[wanted["match"]])


def test_it_joins_other_estimators_and_stays_out_of_the_summary(imputed):
    found = imputed.effect(["matching", "aipw"], estimand="att")
    assert found["estimator"].values.tolist() == ["matching", "aipw"]
    for name in ("matching", "aipw"):
        assert found["se"].sel(estimator=name) == imputed.effect(name, estimand="att")["se"]
    assert [*imputed.summary().index] == ["ipw", "hajek", "aipw", "regression"]
    means = imputed.means("matching", covariance=True)["covariance"].values
    assert_allclose(np.sqrt([-1, 1] @ means @ [-1, 1]), imputed.effect("matching")["se"])


@pytest.mark.slow
def test_a_saved_fit_keeps_a_matching_that_was_asked_for(tmp_path):
    fit, matching = pmfi.fit(MODEL, GAPS, QUICK_MI, seed=0), Matching(caliper=0.5, exact="z")
    before = fit.effect(matching, estimand="att")
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.effect(matching, estimand="att"), before)
    balance = (x.diagnostics.balance("att", matching=matching) for x in (loaded, fit))
    xr.testing.assert_identical(*balance)
    with pytest.raises(pmfi.OptionError, match="cannot give this matched effect"):
        loaded.effect("matching", estimand="att")


def test_compare_and_a_study_take_it(imputed):
    matching, methods = Matching(ratio=2), {"mi": QUICK_MI, "mean": "mean"}
    found = pmfi.compare(MODEL, GAPS, methods, estimators=["hajek", matching], seed=0)
    own = found["estimate"].sel({"method": "mi", "estimator": "matching"})
    assert own == imputed.effect(matching)["estimate"]
    assert found["unmatched"].values.tolist() == [0, 0]

    def generate(rng):
        data = DATA.copy()
        data.attrs["population_effect"] = 1.0
        return data

    study = partial(
        pmfi.study.Study, generate, MODEL, ["fi"], {"1": "matching", "4": Matching(ratio=4)}
    )
    found = study().run(1, workers=1, progress=False)["estimate"].values.ravel()
    assert_allclose(found, [R["matching"][name]["estimate"] for name in ("ate", "ate_ratio")])
    with pytest.raises(pmfi.OptionError, match="Neither the bootstrap"):
        study(variance="bootstrap")


@pytest.mark.parametrize(
    ("matching", "message"),
    [
        (Matching(caliper=0.01), r"of 300 units \(\d+%\) have no match and are left out"),
        (Matching(ratio=100), "Matches are far apart"),
    ],
)
def test_a_matching_that_changes_the_question_warns(complete, matching, message):
    with pytest.warns(pmfi.PmfiWarning, match=message):
        complete.effect(matching)


@pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
def test_few_matches_warn():
    fit = pmfi.fit(MODEL, DATA.iloc[:50], seed=0)
    with pytest.warns(pmfi.PmfiWarning, match="the controls count as only"):
        fit.effect("matching", estimand="att")


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        ("matching", {"variance": "bootstrap"}, "Neither the bootstrap nor the jackknife"),
        ("matching", {"estimand": "ato"}, "no estimand 'ato'"),
        ("matching", {"by": "z"}, "subgroups"),
        ("matching", {"clip": 0.1}, "Set a caliper"),
        ("matching", {"at": 1}, "time to an event"),
        ("matching", {"scale": "odds_ratio"}, "between 0 and 1"),
        (["matching"], {"covariance": True}, "by itself"),
        (["matching", Matching(ratio=2)], {}, "one matching in a call"),
        (Matching(exact="Y"), {}, "is not one"),
        (Matching(exact="x"), {}, "continuous"),
        (Matching(exact="u"), {}, "continuous"),
        (Matching(caliper=1e-9), {}, "No unit has a match"),
    ],
)
def test_options_without_a_meaning_are_refused(imputed, estimator, options, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        imputed.effect(estimator, **options)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"method": "robust"}, "negative weights"),
        (MODEL, {"design": pmfi.Design(weights="g")}, "survey design"),
        (pmfi.Model.from_formulas("A ~ x", "Y ~ A + x + (1 | site)"), {}, "random effects"),
        (pmfi.Model.from_columns("g", "Y", ["x"], reference=1), {}, "two arms"),
    ],
)
def test_fits_that_cannot_be_matched_are_refused(model, options, message):
    fit = pmfi.fit(model, DATA.assign(site=DATA.index % 20), seed=0, **options)
    with pytest.raises(pmfi.OptionError, match=message):
        fit.effect("matching")


def test_there_is_no_joint_test(imputed):
    with pytest.raises(pmfi.OptionError, match="no joint test"):
        imputed.test("matching")


@pytest.mark.parametrize("options", [{"ratio": 0}, {"ratio": 1.5}, {"caliper": 0}, {"exact": [1]}])
def test_bad_options_are_named(options):
    with pytest.raises(pmfi.OptionError, match=next(iter(options))):
        Matching(**options)
