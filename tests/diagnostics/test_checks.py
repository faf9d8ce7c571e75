"""Diagnostics against pandas, statsmodels and closed forms, and the warnings that they give."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.genmod.families import Binomial

import pmfi
from pmfi.diagnostics.data_checks import data_warnings
from pmfi.results.diagnostics import KINDS

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
MI = pmfi.MI(imputations=20, sampler="laplace")
DATA = pmfi.datasets.simulate(600, seed=0)
DESIGN = pmfi.Design(weights="w")
TILTS = {
    "ate": lambda e: 1,
    "att": lambda e: e,
    "atc": lambda e: 1 - e,
    "ato": lambda e: e * (1 - e),
}


@pytest.fixture(scope="module")
def mi():
    return pmfi.fit(MODEL, DATA, MI, seed=1)


def survey(full):
    rng, data = np.random.default_rng(1), pmfi.datasets.simulate(600, seed=0, full=full)
    data["x3"] = np.where(data["x3"] == 1, "a", rng.choice(["b", "c"], 600))
    if not full:
        data["x3"] = data["x3"].mask(rng.random(600) < 0.2)
    return data.assign(w=rng.uniform(0.2, 3, 600))


def variance(values, weights):
    """As cobalt's col_w_sd: p (1 - p) for an indicator, and otherwise with reliability weights."""
    return np.cov(values, aweights=weights, ddof=int(values.nunique() > 2))


@pytest.mark.parametrize("estimand", TILTS)
def test_balance_and_overlap_of_a_complete_table(estimand):
    data = survey(full=True)
    e = smf.glm("A ~ x1 + x2 + x3", data, family=Binomial(), var_weights=data["w"]).fit().predict()
    after = data["w"] * TILTS[estimand](e) / np.where(data["A"], e, 1 - e)
    checks, arms = pmfi.fit(MODEL, data, design=DESIGN).diagnostics, [data.A == 0, data.A == 1]
    balance, overlap = checks.balance(estimand), checks.overlap(estimand)
    terms = pd.get_dummies(data[["x1", "x2", "x3"]], prefix_sep=" = ", dtype=float)
    assert balance["term"].values.tolist() == list(terms)
    for weighting, weights in (("before", data["w"]), ("after", after)):
        sizes = [weights[arm].sum() ** 2 / (weights[arm] ** 2).sum() for arm in arms]
        assert_allclose(overlap["effective_size"].sel(weighting=weighting), sizes, rtol=1e-5)
        for name, x in terms.items():
            raw = [variance(x[arm], data["w"][arm]) for arm in arms]
            spread = {"ate": np.mean(raw), "att": raw[1], "atc": raw[0], "ato": variance(x, after)}
            means = [np.average(x[arm], weights=weights[arm]) for arm in arms]
            control, treated = (variance(x[arm], weights[arm]) for arm in arms)
            found = balance.sel(weighting=weighting, term=name)
            assert_allclose(found["average"], means, atol=1e-5)
            assert_allclose(found["smd"], np.diff(means) / spread[estimand] ** 0.5, atol=1e-5)
            ratio = np.nan if "=" in name else treated / control
            assert_allclose(found["variance_ratio"], ratio, rtol=1e-5)
    median = overlap["quantiles"].sel(arm="treated", probability=0.5).item()
    assert np.average(e[arms[1]] < median, weights=data["w"][arms[1]]) == pytest.approx(
        0.5, abs=0.01
    )
    assert_allclose(overlap["share"].sum("propensity"), 1)


@pytest.mark.parametrize("method", ["fi", "complete_case", "mean"])
def test_overlap_weights_balance_exactly_through_the_fractional_weights(method, monkeypatch):
    # The score equations of a logistic propensity say just this (Li, Morgan and Zaslavsky).
    monkeypatch.setattr("pmfi.imputation.completed.BLOCK_ROWS", 100)
    fit = pmfi.fit(MODEL, survey(full=False), method, design=DESIGN, seed=1)
    smd = fit.diagnostics.balance("ato")["smd"]
    assert abs(smd.sel(weighting="before")).max() > 0.1
    assert_allclose(smd.sel(weighting="after"), 0, atol=1e-5)


def test_imputed_summaries_match_the_exported_rows():
    data = survey(full=False)
    fit = pmfi.fit(MODEL, data, design=DESIGN, seed=1)
    found, rows = fit.diagnostics.imputations(), fit.imputed()
    rows["whole"] = rows["weight"] * data["w"].to_numpy()[rows["unit"]]
    for source, lacking in (("observed", False), ("imputed", True)):
        part = rows[data["x2"].isna().to_numpy()[rows["unit"]] == lacking]
        x2 = found.sel(column="x2", source=source)
        assert_allclose(x2["average"], np.average(part["x2"], weights=part["whole"]))
        assert_allclose(x2["sd"] ** 2, np.cov(part["x2"], aweights=part["whole"], ddof=0))
        below = part["x2"] <= x2["quantiles"].sel(probability=0.25).item()
        assert np.average(below, weights=part["whole"]) == pytest.approx(0.25, abs=0.01)
        part = rows[data["x3"].isna().to_numpy()[rows["unit"]] == lacking]
        shares = part.groupby("x3", observed=True)["whole"].sum() / part["whole"].sum()
        assert_allclose(found["share"].sel(source=source), shares)
    sizes = 1 / (rows["weight"] ** 2).groupby(rows["unit"].to_numpy()).sum()
    assert_allclose(fit.diagnostics.weights()["effective_size"], sizes[data.isna().any(axis=1)])


def test_a_units_imputed_rows_count_once(mi):
    sizes = mi.diagnostics.overlap()["effective_size"].sel(weighting="before")
    assert_allclose(sizes, DATA["A"].value_counts().sort_index())


def test_missingness_with_an_incomplete_treatment():
    data = survey(full=False)
    data.loc[:30, "A"] = np.nan
    found = pmfi.fit(MODEL, data, "complete_case").diagnostics.missingness()
    names = found["column"].values.tolist()
    expected = pd.crosstab([data[name].isna() for name in names], data["A"].fillna(2))
    assert sorted(names) == ["A", "x2", "x3"]
    assert found.sizes["pattern"] == len(expected)
    for pattern, rows in zip(found["missing"].values, found["rows"].values, strict=True):
        assert rows.tolist() == expected.loc[tuple(pattern)].tolist()
    shares = data["x2"].isna().groupby(data["A"].fillna(2)).mean()
    assert_allclose(found["missing_share"].sel(column="x2"), shares)


def test_balance_ignores_units_and_constants():
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3", "same"])
    moved = DATA.assign(x1=1e6 * DATA["x1"] + 1e9, same=0.1)
    found = pmfi.fit(model, moved, seed=1).diagnostics.balance()["smd"]
    expected = pmfi.fit(MODEL, DATA, seed=1).diagnostics.balance()["smd"]
    assert_allclose(found, np.c_[expected, [0, 0]], atol=1e-5)


@pytest.mark.parametrize("shape", [0.2, 1.2])
def test_pareto_k_of_weights_with_a_known_tail(shape):
    fit = pmfi.fit(MODEL, DATA[:100], pmfi.FI(draws=1000), seed=1)
    completed = fit._record.completed
    size = len(completed.support.units), 1000
    raw = stats.genpareto(shape).rvs(size, random_state=np.random.default_rng(0))
    completed = replace(completed, fractional_weights=(raw / raw.sum(axis=1)[:, None]).ravel())
    found = pmfi.Fit(replace(fit._record, completed=completed)).diagnostics.weights()
    # Each k comes from 95 weights, and ArviZ draws it a tenth of the way to 0.5.
    assert found["pareto_k"].mean().item() == pytest.approx(0.9 * shape + 0.05, abs=0.1)
    warned = data_warnings(completed, [])
    assert any("Poor fractional weights" in text for text in warned) == (shape > 0.7)


def test_stability_of_mi_pools_the_first_imputations(mi):
    found, tables = mi.diagnostics.stability("regression"), mi.imputed("mice")
    effects = [pmfi.fit(MODEL, tables[tables[".imp"] == k]).effect("regression") for k in (1, 2, 3)]
    values, errors = (np.array([item[name] for item in effects]) for name in ("estimate", "se"))
    rubin = np.sqrt(np.mean(errors**2) + (1 + 1 / 3) * values.var(ddof=1))
    assert_allclose(found["estimate"].sel(imputations=3), values.mean(), atol=1e-3)
    assert_allclose(found["se"].sel(imputations=3), rubin, rtol=0.01)
    assert_allclose(found["upper"][-1], mi.effect("regression")["upper"])


def test_stability_of_draws_refits_the_first_of_them():
    values = np.random.default_rng(0).normal(0, 2, (DATA["x2"].isna().sum(), 400))

    def fitted(count):
        part = values[:, :count]
        draws = pmfi.Draws({"x2": part}, stats.norm(0, 2).logpdf(part))
        return pmfi.fit(MODEL, DATA, pmfi.FI(draws=draws), seed=1)

    found = fitted(400).diagnostics.stability()
    assert found["imputations"].values.tolist() == [12, 25, 50, 100, 200, 400]
    assert_allclose(found["estimate"][-2], fitted(200).effect()["estimate"], atol=1e-4)


def test_stability_of_quadrature():
    fit = pmfi.fit(MODEL, DATA, seed=1)
    found, effect = fit.diagnostics.stability(), fit.effect()
    assert found["imputations"].values.tolist() == [5, 8, 14, 24]
    assert_allclose(found["estimate"], effect["estimate"], atol=0.02 * effect["se"].item())
    with pytest.raises(pmfi.OptionError, match="A loaded fit"):
        pmfi.Fit(fit._record).diagnostics.stability()


@pytest.mark.slow
def test_a_saved_fit_has_the_same_diagnostics(mi, tmp_path):
    mi.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    for kind in KINDS:
        xr.testing.assert_equal(*(getattr(fit.diagnostics, kind)() for fit in (loaded, mi)))


def test_convergence_finds_chains_that_disagree(mi):
    draws = np.random.default_rng(0).standard_normal((4, 500, 2))
    draws[0, :, 1] += 5
    posterior = xr.DataArray(
        draws, {"chain": range(4), "draw": range(500), "parameter": ["a", "b"]}
    )
    found = pmfi.Fit(replace(mi._record, posterior=posterior)).diagnostics.convergence()
    assert found["r_hat"].sel(parameter="a") < 1.01 < 1.3 < found["r_hat"].sel(parameter="b")


@pytest.mark.parametrize("kind", ["missingness", "weights", "imputations", "stability"])
def test_a_complete_table_says_so(kind):
    found = getattr(pmfi.fit(MODEL, DATA.dropna()).diagnostics, kind)()
    assert "No value is missing" in found.attrs["note"]


def warnings_of(model, data, method="fi"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmfi.PmfiWarning)
        return pmfi.fit(model, data, method, seed=1).warnings


def treated_by(log_odds, rows=1500):
    data = pmfi.datasets.simulate(rows, seed=0)
    rng = np.random.default_rng(0).spawn(1)[0]  # Independent of the stream behind the confounders.
    data["A"] = rng.binomial(1, expit(log_odds(data["x1"] + 0.6)))
    return data


def test_sound_data_give_no_warning():
    for seed in range(12):
        assert warnings_of(MODEL, pmfi.datasets.simulate(200, seed=seed)) == []
    for name, confounders in (("gaussian_1000", ["x1", "x2", "x3"]), ("binary_800", ["x1", "x2"])):
        data = pd.read_csv(Path(__file__).parents[1] / "data" / f"{name}.csv")
        assert warnings_of(pmfi.Model.from_columns("A", "Y", confounders), data) == []
    confounders = ["sex", "race", "age", "education", "smokeyrs", "exercise", "wt71", "income"]
    model = pmfi.Model.from_columns("qsmk", "wt82_71", confounders)
    assert warnings_of(model, pmfi.datasets.nhefs()) == []


def test_a_rare_treatment_is_not_poor_overlap():
    assert warnings_of(MODEL, treated_by(lambda x: 0.3 * x - 5, 10_000)) == []


def test_nhanes_warns_only_of_its_one_armed_level(shared):
    confounders = ["age", "male", "education", "race", "income"]
    model = pmfi.Model.from_columns("smoking", "lead", confounders)
    (message,) = warnings_of(model, pd.read_csv(shared / "nhanes_lead.csv"))
    assert "'unknown' of 'education'" in message


@pytest.mark.parametrize("slope", [4, 1e6])
@pytest.mark.parametrize("method", ["fi", "complete_case", "mean"])
def test_a_predicted_treatment_names_its_predictor(slope, method):
    found = " ".join(warnings_of(MODEL, treated_by(lambda x: slope * x), method))
    assert "Poor overlap" in found
    assert "predicted mainly by 'x1'." in found


def test_a_u_shaped_predictor_is_named():
    model = pmfi.Model.from_formulas("A ~ x3 + x2 + x1 + I(x1**2)", "Y ~ A + x1 + x2")
    found = " ".join(warnings_of(model, treated_by(lambda x: 3 * x**2 - 3)))
    assert "predicted mainly by 'x1'." in found


def test_one_dominant_row_is_poor_overlap():
    data = treated_by(lambda x: x, 400)
    data.loc[0, ["x1", "A"]] = -9, 1
    overlap, impossible = warnings_of(MODEL, data)
    assert "cuts the effective number of treated" in overlap
    assert "Weights cause it: row 0 has" in impossible


def test_a_confounder_left_out_of_the_propensity_is_unbalanced():
    model = pmfi.Model.from_formulas("A ~ x3", "Y ~ A + x1 + x2 + x3")
    (message,) = warnings_of(model, treated_by(lambda x: x))
    assert "differ in 'x1' (standardised difference" in message


def test_a_missing_square_shows_in_the_variances():
    data = treated_by(lambda x: 1.5 * x**2 - 1.5)
    absent, unbalanced = warnings_of(MODEL, data)
    last = data.x1[data.A == 0].max()
    assert f"none of the {(data.x1 > last).sum()} rows with x1 above {last:g} has A = 0" in absent
    assert "'x1' (variance ratio" in unbalanced


def test_too_few_draws():
    assert "Poor fractional weights" in " ".join(warnings_of(MODEL, DATA, pmfi.FI(draws=4)))


@pytest.mark.parametrize(("query", "group"), [("index >= 50", "rows"), ("A == 0", "controls")])
def test_a_column_that_is_almost_wholly_missing(query, group):
    data = pmfi.datasets.simulate(600, seed=0, full=True)
    lost = data.eval(query)
    total = 600 if group == "rows" else lost.sum()
    found = " ".join(warnings_of(MODEL, data.assign(x2=data["x2"].mask(lost))))
    assert f"'x2' is missing in {lost.sum()} of {total} {group}" in found


@pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
@pytest.mark.parametrize("form", [lambda y: y, lambda y: np.exp(-y / 3), lambda y: y.mask(y > 2)])
def test_the_outcome_among_the_confounders_is_a_warning(form):
    table = pmfi.datasets.simulate(200, seed=0, full=True)
    model = pmfi.Model.from_columns("A", "Y", ["x1", "later"])
    fit = pmfi.fit(model, table.assign(later=form(table["Y"])), "mean")
    assert "'later' seems to be the outcome 'Y'" in fit.warnings[0]


def test_a_confounder_that_nearly_determines_the_outcome_is_no_copy():
    table = pmfi.datasets.simulate(200, seed=0, full=True)
    noise = np.random.default_rng(0).normal(0, 0.01, 200)
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    assert not pmfi.fit(model, table.assign(Y=table["x1"] + noise)).warnings
