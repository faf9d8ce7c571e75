"""Robust FI and MI, against full tables, closed forms and the bootstrap."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi.imputation.response import ResponseModel, find_blocks
from pmfi.model.terms.bins import Bins

COLUMNS = ("A", "Y", ["z", "b", "x"])
MODEL = pmfi.Model.from_columns(*COLUMNS)
# Wrong on purpose: x depends on z, and the outcome's variance on the arm.
NARROW = pmfi.Model.from_formulas(
    "A ~ z + b + x", "Y ~ A * (z + b + x)", "x ~ 1", families={"x": "gaussian", "Y": "gaussian"}
)


def tables(n, seed=0, skewed=False):
    """A table with gaps and in full. The effect is 1, and the arms' variances differ."""
    rng = np.random.default_rng(seed)
    z, b, e = rng.normal(size=n), rng.binomial(1, 0.4, n), rng.normal(size=n)
    x = np.maximum(np.exp(0.3 * z + 0.5 * e) - 0.7, 0) if skewed else 0.5 * z + 0.85 * e
    a = rng.binomial(1, expit(-0.5 + 0.3 * z + 0.3 * b + 0.5 * x))
    y = a + 0.7 * z + 0.5 * b + x + (0.5 + 1.5 * a) * rng.normal(size=n)
    full = pd.DataFrame({"z": z, "b": b, "x": x, "A": a, "Y": y})
    return full.assign(x=full.x.mask(rng.random(n) < expit(-0.9 - 0.6 * a + 0.4 * y))), full


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        fit = pmfi.fit(*arguments, seed=1, **options)
        return fit, fit.summary()


def gap(found, full):
    """In the full table's standard errors. Missing values alone make this about 0.5."""
    return np.abs(np.asarray(found["estimate"] - full["estimate"]) / np.asarray(full["se"]))


@pytest.fixture(scope="module")
def large():
    gaps, full = tables(8000)
    return gaps, pmfi.fit(MODEL, full), pmfi.fit(MODEL, gaps, "robust", seed=1)


@pytest.fixture(scope="module")
def small():
    gaps = tables(600, skewed=True)[0]
    return gaps, pmfi.fit(MODEL, gaps, "robust", seed=1)


@pytest.mark.slow
def test_it_recovers_the_full_table_where_plain_fi_does_not(large):
    gaps, full, robust = large
    assert (gap(robust.summary(), full.summary()) < 1.5).all()
    assert (gap(quietly(MODEL, gaps)[1], full.summary()) > 2.5).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"estimand": "att"}, {"estimand": "atc"}, {"estimand": "ato"}, {"by": "b"}]
)
def test_every_estimand_and_subgroup_is_corrected(large, options):
    _, full, robust = large
    found, wanted = robust.summary(**options), full.summary(**options)
    assert (gap(found, wanted) < 1.5).all()
    assert (found.se / wanted.se).between(0.98, 1.3).all()


def test_the_parameters_and_a_users_equations_are_those_of_the_full_table(large):
    _, full, robust = large
    found = robust.parameters.sel(parameter=full.parameters.parameter)
    assert (np.abs(found.estimate - full.parameters.estimate) < 2.5 * found.se).all()
    assert (found.se / full.parameters.se > 0.95).all()

    def moments(theta, rows, fitted):
        return [rows.x * rows.A * rows.Y - theta[0], rows.A * rows.Y / fitted.propensity - theta[1]]

    wanted = full.solve(moments, [0, 0])
    found = robust.solve(moments, [0, 0])
    assert (np.abs(found.estimate - wanted.estimate) < 2 * found.se).all()
    ipw = robust.means("ipw").sel(arm="treated")
    assert_allclose([found.estimate[1], found.se[1]], [ipw.estimate, ipw.se], rtol=1e-4)


@pytest.mark.slow
def test_either_model_may_be_wrong_but_not_both(large):
    gaps, full, _ = large

    def aipw_gap(model):
        return gap(quietly(model, gaps, "robust")[1], full.summary())[2]

    assert aipw_gap(NARROW) < 1.5
    with mock.patch.object(ResponseModel, "odds", lambda _, x: 0.4 * expit(-0.4 * x.columns["Y"])):
        assert aipw_gap(MODEL) < 1.5
        assert aipw_gap(NARROW) > 2


def test_a_users_graph_stays_the_imputation_model_and_is_corrected(large):
    gaps, full, _ = large
    with pm.Model() as graph:
        z, b = pm.Data("z", np.zeros(2)), pm.Data("b", np.zeros(2))
        t, c = pm.Normal("t", 0, 5, shape=4), pm.Normal("c", 0, 5, shape=5)
        x = pm.Normal("x", pm.Normal("m", 0, 5), pm.HalfNormal("s", 5), shape=z.shape)
        a = pm.Bernoulli("A", logit_p=t[0] + t[1] * z + t[2] * b + t[3] * x)
        pm.Normal("Y", c[0] + c[1] * a + c[2] * z + c[3] * b + c[4] * x, pm.HalfNormal("sigma", 5))
    model = pmfi.Model.from_pymc(graph, "A", "Y")
    fit, found = quietly(model, gaps, "robust")
    assert fit.graph is graph
    assert gap(found, full.summary())[2] < 1.5 < gap(quietly(model, gaps)[1], full.summary())[2]


def test_a_confounder_that_the_outcomes_formula_lacks_is_still_imputed_from_the_outcome():
    data, full = tables(1500)
    model = pmfi.Model.from_formulas("A ~ z + x", "Y ~ A + z")
    rows = quietly(model, data, "robust")[0].imputed()
    imputed = np.cov(rows["x"], rows["Y"], aweights=rows["weight"])[0, 1]
    assert imputed == pytest.approx(full["x"].cov(full["Y"]), rel=0.05)


def test_with_a_saturated_model_it_is_the_closed_form():
    """With discrete columns, the share of x in each cell is that among the cell's seen rows."""
    rng, n = np.random.default_rng(3), 20_000
    x = rng.binomial(1, 0.4, n)
    a = rng.binomial(1, 0.3 + 0.3 * x)
    y = rng.binomial(1, 0.2 + 0.3 * x + 0.2 * a - 0.3 * a * x)
    data = pd.DataFrame(
        {"x": np.where(rng.random(n) < 0.2 + 0.4 * y * a, np.nan, x), "A": a, "Y": y}
    )
    seen = data.assign(w=1 / data.x.notna().groupby([a, y]).transform("mean")).dropna()
    risks = seen.groupby(["x", "A"]).apply(lambda rows: np.average(rows.Y, weights=rows.w))
    shares = seen.groupby("x").w.sum() / n
    wanted = sum(shares[k] * (risks[k, 1] - risks[k, 0]) for k in (0, 1))
    found = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x"]), data, "robust").summary()
    assert (np.abs(found.estimate - wanted) < 0.02 * found.se).all()


@pytest.mark.slow
def test_only_observed_values_are_imputed(small):
    gaps, fit = small
    assert fit.imputed().x.isin(gaps.x.dropna()).all()
    assert not any("outside" in note for note in fit.info["notes"])
    mi = pmfi.fit(MODEL, gaps, pmfi.MI(10, sampler="laplace", robust=True), seed=1)
    drawn = mi.imputed("mice").query("`.imp` > 0").x[np.tile(gaps.x.isna(), 10)]
    assert drawn.isin(gaps.x.dropna()).all()
    assert drawn.nunique() > 100
    assert (drawn == 0).mean() == pytest.approx(
        (tables(600, 0, True)[1].x[gaps.x.isna()] == 0).mean(), abs=0.08
    )
    assert "robust multiple imputation" in repr(mi)
    assert list(mi.parameters.parameter.values) == list(fit.parameters.parameter.values)
    assert (gap(mi.summary(), fit.summary()) < 1).all()
    with pytest.raises(pmfi.OptionError, match="wider one"):
        mi.posterior_effect()


def test_a_logarithm_of_a_positive_column_needs_no_family():
    gaps, full = (table.assign(x=np.exp(table.x)) for table in tables(1500))
    model = pmfi.Model.from_formulas("A ~ z + b + log(x)", "Y ~ A + z + b + log(x)")
    assert (
        gap(pmfi.fit(model, gaps, "robust").summary(), pmfi.fit(model, full).summary()) < 2
    ).all()


def test_with_nothing_missing_it_is_plain_fi():
    full = tables(500)[1]
    plain, robust = (pmfi.fit(MODEL, full, method) for method in ("fi", "robust"))
    assert robust.summary().equals(plain.summary())
    assert robust.parameters.equals(plain.parameters)


def test_row_order_units_and_labels_do_not_matter(small):
    gaps, fit = small
    changed = gaps.sample(frac=1, random_state=1).assign(
        x=lambda d: 3 - 1000 * d.x, Y=lambda d: 7 * d.Y, z=lambda d: d.z / 50 + 2000
    )
    changed = changed.assign(b=changed.b.map({0: "u", 1: "t"}), A=1 - changed.A)
    found, wanted = pmfi.fit(MODEL, changed, "robust", seed=2).summary(), fit.summary()
    assert_allclose(-found.estimate / 7, wanted.estimate, atol=0.01 * wanted.se.min())
    assert_allclose(found.se / 7, wanted.se, rtol=0.01)


@pytest.mark.slow
def test_the_sandwich_agrees_with_the_jackknife_under_a_design():
    gaps, rng = tables(600)[0], np.random.default_rng(1)
    gaps = gaps.assign(w=rng.uniform(0.5, 2, 600), psu=np.arange(600) // 15)
    fit = quietly(NARROW, gaps, "robust", design=pmfi.Design("w", "psu"))[0]
    sandwich, jackknife = (fit.summary(variance=name) for name in ("sandwich", "jackknife"))
    assert jackknife.attrs["failed_replicates"] == 0
    assert_allclose(sandwich.se, jackknife.se, rtol=0.1)


@pytest.mark.slow
def test_weights_undo_a_biased_sample():
    gaps, full = tables(12_000, 1)
    chance = np.where((full.Y > 1) & (full.A == 1), 0.25, 0.6)
    kept = np.random.default_rng(2).random(len(full)) < chance
    design = pmfi.Design(weights="w")
    found, wanted = (
        quietly(MODEL, table.assign(w=1 / chance)[kept], "robust", design=design)[1]
        for table in (gaps, full)
    )
    assert (gap(found, wanted) < 1.5).all()


@pytest.mark.slow
def test_mixed_columns_with_missing_outcomes_and_treatments():
    rng, (_, full) = np.random.default_rng(4), tables(1200, 4, skewed=True)
    full["g"] = np.array([*"pqr"])[np.digitize(full.z + rng.normal(size=1200), [-0.5, 0.7])]
    chance = expit(-2.2 + 0.6 * full.z)
    gaps = full.assign(**{k: full[k].mask(rng.random(1200) < chance) for k in "xbgAY"})
    model = pmfi.Model.from_columns("A", "Y", [*"zbxg"])
    fit, wanted = pmfi.fit(model, gaps, "robust", seed=1), pmfi.fit(model, full)
    assert (gap(fit.summary(), wanted.summary()) < 2).all()
    assert (gap(fit.summary(by="g"), wanted.summary(by="g")) < 2.5).all()
    assert fit.imputed().Y.isin(full.Y).all()
    again = pmfi.fit(model, gaps, "robust", seed=2).summary()
    assert (gap(again, fit.summary()) < 0.15).all()


def test_a_binary_outcome_on_every_scale():
    gaps, full = (table.assign(Y=1 * (table.Y > 1)) for table in tables(3000, 5))
    gaps["x"] = full.x.mask(np.random.default_rng(5).random(3000) < 0.15 + 0.35 * full.Y)
    fit, wanted = pmfi.fit(MODEL, gaps, "robust"), pmfi.fit(MODEL, full)
    for scale in ("difference", "ratio", "odds_ratio"):
        assert (gap(fit.summary(scale=scale), wanted.summary(scale=scale)) < 1.5).all()


def test_an_extreme_donor_gets_no_weight_that_no_real_row_has():
    gaps, full = tables(1000, 6)
    extreme = gaps.index[gaps.x.notna() & (gaps.A == 1)][:3]
    gaps.loc[extreme, "x"] = full.loc[extreme, "x"] = 40.0
    model = pmfi.Model.from_formulas("A ~ z + x", "Y ~ A + z + b + tanh(x)")
    fit, found = quietly(model, gaps, "robust")
    assert (gap(found, quietly(model, full)[1]) < 2).all()
    assert fit.info["details"]["capped_rows"] > 0
    assert "capped" in fit.info["details"]["remarks"][-1]
    assert "capped" not in repr(fit) and 'info["details"]' in repr(fit)


def test_it_says_where_the_correction_has_no_donors():
    full = tables(800)[1]
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(MODEL, full.assign(x=full.x.mask(full.b == 1)), "robust")
    assert any("rests on the imputation model alone" in str(item.message) for item in caught)


def test_too_few_probes_are_a_warning():
    method = pmfi.FI(robust=True, max_points=2)
    with pytest.warns(pmfi.PmfiWarning, match="varies with the seed"):
        pmfi.fit(MODEL, tables(2000)[0], method, seed=1)


def test_columns_that_go_missing_together_are_one_block():
    rng = np.random.default_rng(0)
    together, alone, other = rng.random((3, 2000)) < 0.2
    missing = {"a": together | alone, "b": together, "c": other}
    blocks = find_blocks(missing)
    assert set(blocks) == {("a", "b"), ("a",), ("c",)}
    assert (blocks["a", "b"] == together).all()
    for name, rows in missing.items():
        assert (sum(1 * x for block, x in blocks.items() if name in block) == rows).all()


def test_bins_keep_heaps_whole_and_are_finer_in_the_tails():
    rng = np.random.default_rng(0)
    values = np.r_[np.zeros(400), rng.gamma(2, size=500).clip(max=4), np.ones(100)]
    bins = Bins.of(values, 16)
    counts = dict(zip(bins.values, bins.counts, strict=True))
    assert 12 <= len(counts) <= 16
    assert counts[0] == 400
    assert counts[4] == np.sum(values == 4)
    normal = Bins.of(rng.normal(size=100_000), 16)
    assert normal.counts[0] < normal.counts[8] / 20
    assert np.average(normal.values**2, weights=normal.counts) == pytest.approx(0.99, abs=0.015)


def test_the_wide_model_is_a_graph_that_draws_observed_values(small):
    gaps, fit = small
    with pmfi.graph.compat.without_compiler():
        drawn = pm.draw(fit.graph["x"], random_seed=1)
    assert drawn.shape == (600,)
    assert np.isin(drawn, gaps.x).all()


@pytest.mark.slow
def test_it_is_saved_reported_compared_and_studied(small, tmp_path, pixels):
    gaps, fit = small
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert loaded.summary(estimand="att").equals(fit.summary(estimand="att"))
    assert repr(loaded) == repr(fit)
    assert loaded.diagnostics.overimputation().equals(fit.diagnostics.overimputation())
    loaded.report(tmp_path / "fit.html")
    assert "if either the imputation model or" in (tmp_path / "fit.html").read_text()
    for kind in pmfi.results.diagnostics.KINDS:
        assert pixels(loaded.diagnostics.plot(kind)) == pixels(fit.diagnostics.plot(kind)), kind
    compared = pmfi.compare(MODEL, gaps, ["robust", "complete_case"], seed=1)
    assert_allclose(compared.estimate.sel({"method": "robust"}), fit.summary().estimate)

    def generate(rng):
        table = tables(300, rng)[0]
        table.attrs["population_effect"] = 1.0
        return table

    results = pmfi.study.Study(generate, MODEL, ["robust"]).run(2, workers=1, progress=False)
    assert (np.abs(results.estimate - 1) < 4 * results.se).all()


def test_what_it_cannot_do_is_refused_by_name(small):
    gaps = small[0]
    with pytest.raises(pmfi.OptionError, match="takes no draws"):
        pmfi.FI(draws=50, robust=True)
    with pytest.raises(pmfi.OptionError, match="True or False"):
        pmfi.MI(robust="yes")
    with pytest.raises(pmfi.OptionError, match="missing at random"):
        pmfi.fit(MODEL, gaps, pmfi.MI(robust=True), missingness=pmfi.Missingness("x", 1))
    with pytest.raises(pmfi.OptionError, match="no independent_of="):
        pmfi.fit(MODEL, gaps, "robust", missingness=pmfi.Missingness("x", independent_of="Y"))


def test_nhanes_imputes_no_impossible_income(shared):
    data = pd.read_csv(shared / "nhanes_lead.csv")
    model = pmfi.Model.from_columns(
        "smoking", "lead", ["age", "male", "education", "race", "income"]
    )
    (robust, found), (plain, wanted) = (quietly(model, data, name) for name in ("robust", "fi"))
    assert robust.imputed().income.isin(data.income).all()
    assert (gap(found, wanted) < 0.3).all()
    assert any("outside the observed range" in note for note in plain.info["notes"])


def test_the_correction_leaves_a_separated_coefficient_where_it_is():
    """No treated row of the rare level has the event, so its coefficient runs to minus infinity."""
    rng, full = np.random.default_rng(7), tables(1200, 7)[1]
    full["rare"] = 1.0 * (rng.random(1200) < 0.02)
    full["Y"] = 1 * ((full.Y > 0.5) & ~((full.rare == 1) & (full.A == 1)))
    gaps = full.assign(x=full.x.mask(rng.random(1200) < 0.3))
    model = pmfi.Model.from_columns("A", "Y", ["z", "x", "rare"])
    fit, found = quietly(model, gaps, "robust")
    correction = fit._estimation.model.result.analysis.finished.correction
    assert correction.root.shape[1] == correction.plain.root.shape[1] - 1
    assert fit.parameters.estimate.sel(parameter="Y: A:rare") < -8
    assert (gap(found, quietly(model, full)[1]) < 1.5).all()
