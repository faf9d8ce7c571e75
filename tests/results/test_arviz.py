"""A fit in ArviZ and PyMC, its likelihood, and the ranking of models."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pmfi
from pmfi.graph.compat import without_compiler

# The models leave out x3, and some leave out more, which the checks of a fit rightly notice.
pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning",
    "ignore:The imputation model:pmfi.PmfiWarning",
    "ignore:The models lack:pmfi.PmfiWarning",
)
FULL = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ x1 + x2 + A", ["x2 ~ x1"])
SHORT = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ x2 + A", ["x2 ~ x1"])
QUICK_MI = pmfi.MI(2, sampler="laplace")


@pytest.fixture(scope="module")
def data():
    table = pmfi.datasets.simulate(200, seed=1)
    return table.set_index(table.index + 1000)


@pytest.fixture(scope="module")
def fit(data):
    return pmfi.fit(FULL, data, seed=1)


@pytest.fixture(scope="module")
def draws(fit):
    return fit.to_arviz(draws=100)


def graph_of(data, outcome=pm.Normal, observed=True):
    seen = {name: {"observed": data[name].values} if observed else {} for name in data}
    coords = {"patient": data.index, "term": ["one", "x1", "x2", "A"]}
    with without_compiler(), pm.Model(coords=coords) as graph:
        x1, wide = pm.Data("x1", data.x1, dims="patient"), pm.Data("wide", 30.0)
        a, t = pm.Normal("a", 0, wide, shape=2), pm.Normal("t", 0, wide, shape=3)
        b = pm.Normal("b", 0, wide, dims="term")
        x2 = pm.Normal("x2", a[0] + a[1] * x1, pm.HalfNormal("s", 5), **seen["x2"])
        treated = pm.Bernoulli("A", logit_p=t[0] + t[1] * x1 + t[2] * x2, **seen["A"])
        mean = pm.Deterministic("mean", b[0] + b[1] * x1 + b[2] * x2 + b[3] * treated)
        outcome("Y", mean, pm.HalfNormal("r", 5), **seen["Y"])
    return graph


def on_a_grid(data, a, s, t, b, r):
    """Each row's log-likelihood, with a missing x2 summed over a fine grid."""
    x1, x2, arm, y = (data[[name]].to_numpy() for name in ("x1", "x2", "A", "Y"))
    grid, lacking = np.arange(-10, 10, 0.05), np.isnan(x2)
    x2 = np.where(lacking, grid, x2)
    density = stats.norm.pdf(x2, a[0] + a[1] * x1, s)
    density *= stats.bernoulli.pmf(arm, expit(t[0] + t[1] * x1 + t[2] * x2))
    density *= stats.norm.pdf(y, b[0] + b[1] * x1 + b[2] * x2 + b[3] * arm, r)
    return np.log(np.where(lacking[:, 0], 0.05 * density.sum(axis=1), density[:, 0]))


def replicates(draws, graph):
    with without_compiler():
        found = pm.sample_posterior_predictive(draws, graph, random_seed=1, progressbar=False)
    return found.posterior_predictive


def test_the_likelihood_and_its_criteria_are_those_of_a_grid(fit, data):
    p = fit.parameters.estimate.to_series()
    a, t, b = (p[p.index.str.match(f"{name}: (?!sigma)")].values for name in ("x2", "A", "Y"))
    expected, found = on_a_grid(data, a, p["x2: sigma"], t, b, p["Y: sigma"]), fit.likelihood
    assert_allclose(found.by_row, expected, atol=1e-6)
    assert_allclose([found.aic, found.bic], 11 * np.array([2, np.log(200)]) - 2 * expected.sum())


def test_a_prior_takes_its_share_of_the_parameters(data):
    priors = {"Y: x1": (0, 1e-4), "A: x1": (0, 1e-4)}
    model = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ x1 + x2 + A", ["x2 ~ x1"], priors=priors)
    found = pmfi.fit(model, data, pmfi.FI(priors=True), seed=1).likelihood
    assert found.parameters == pytest.approx(9, abs=0.1)


def test_a_users_graph_keeps_its_names_dimensions_and_deterministics(data):
    graph = graph_of(data)
    draws = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), data, QUICK_MI, seed=1).to_arviz(
        draws=50
    )
    assert "Laplace" in draws.attrs["sampler"]
    assert list(az.summary(draws, var_names=["b"]).index) == ["b[one]", "b[x1]", "b[x2]", "b[A]"]
    one = {name: draws.posterior[name].values[0, 7] for name in ("a", "s", "t", "b", "r", "mean")}
    mean, by_row = one.pop("mean"), draws.log_likelihood["joint"]
    assert_allclose(by_row[0, 7], on_a_grid(data, **one), atol=1e-4)
    assert list(by_row["patient"]) == list(data.index)
    expected = one["b"][0] + data[["x1", "x2", "A"]].to_numpy() @ one["b"][1:]
    assert_allclose(mean[data.x2.notna()], expected[data.x2.notna()])
    assert np.isfinite(mean).all()
    # Were a parameter drawn from its prior, the spread would be some thirty times the data's.
    assert replicates(draws, graph)["Y"].std() == pytest.approx(data.Y.std(), rel=0.1)
    # PyMC 5 has now changed the graph's list of observed variables.
    again = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), data, QUICK_MI, seed=1)
    assert_allclose(again.posterior["r"][:, ::4], draws.posterior["r"])
    with pytest.raises(pmfi.OptionError, match="Each chain has 200 draws"):
        again.to_arviz(draws=201)
    with pytest.raises(pmfi.OptionError, match=r"arviz\.loo"):
        pmfi.rank({"mi": again})


def test_fi_draws_are_marked_and_have_the_fits_estimates(fit, draws):
    assert "normal approximation" in draws.posterior.attrs["sampler"]
    slopes = draws.posterior["Y_slopes"]
    expected = fit.parameters.sel(parameter=[f"Y: {term}" for term in slopes["Y_term"].values])
    errors = (slopes.mean(["chain", "draw"]).values - expected.estimate) / expected.se
    assert (np.abs(errors) < 4 / np.sqrt(400)).all()
    # The information and the sandwich agree, to within the noise of 200 rows.
    assert_allclose(slopes.std(["chain", "draw"]), expected.se, rtol=0.25)


def test_predictive_draws_have_the_datas_spread_and_follow_each_row(fit, draws, data):
    ours, pymcs = draws.posterior_predictive, replicates(draws, fit.graph)
    assert_allclose([ours["Y"].std(), pymcs["Y"].std()], data.Y.std(), rtol=0.1)
    residuals = (ours["Y"].mean(["chain", "draw"]) - data.Y.values)[data.x2.notna().values]
    assert residuals.std() == pytest.approx(fit.parameters.estimate.loc["Y: sigma"].item(), rel=0.1)
    assert_allclose(draws.observed_data["x2"], data.x2.dropna())
    assert list(ours["x2_row"]) == list(data.x2.dropna().index)
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(draws, var_names=["Y"], kind="ecdf", num_samples=5)
    else:
        az.plot_ppc(draws, var_names=["Y"], kind="cumulative", num_pp_samples=5)
    # The observed values' distribution function is among the curves.
    middles = [
        np.interp(0.5, x.get_ydata(), x.get_xdata())
        for x in plt.gcf().axes[0].lines
        if len(x.get_xdata())
    ]
    assert len(middles) > 5 and np.abs(middles - data.Y.median()).min() < 0.05 * data.Y.std()
    plt.close("all")


def test_loo_agrees_with_aic_and_both_rank_the_true_terms_first(fit, draws, data):
    short = pmfi.fit(SHORT, data, seed=1)
    loo = az.loo(draws)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(-fit.likelihood.aic.item() / 2, abs=2)
    assert list(az.compare({"short": short.to_arviz(draws=25), "full": draws}).index) == [
        "full",
        "short",
    ]

    ranked = pmfi.rank({"short": short, "full": fit}, "hajek", criterion="bic", estimand="att")
    assert list(ranked.model) == ["full", "short"]
    gaps = 2 * (fit.likelihood.by_row - short.likelihood.by_row).values
    assert_allclose(ranked.difference, [0, gaps.sum() - np.log(200)])
    assert_allclose(ranked.difference_se, [0, 200 * stats.sem(gaps)])
    assert_allclose(ranked.se, [x.effect("hajek", estimand="att").se for x in (fit, short)])


def test_a_formula_models_graph_has_only_parameters_and_columns(fit):
    graph = fit.graph
    assert [item.name for item in graph.data_vars] == ["x1"]
    assert [name for name in graph.named_vars if name.startswith("Y")] == [
        *("Y_at_centre", "Y_slopes", "Y_sigma_free", "Y_sigma", "Y")
    ]
    assert graph.named_vars_to_dims["Y"] == ("row",)
    assert graph.coords["Y_term"] == ("x1", "x2", "A")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "complete_case"}, "drops rows"),
        ({"method": "robust"}, "wider model"),
        ({"method": pmfi.MI(2, False, "laplace")}, "leaves out the outcome"),
        ({"design": pmfi.Design(weights="w")}, "weighted likelihood"),
        ({"design": pmfi.Design(cluster="g")}, "not independent"),
        ({"limits": pmfi.Limits(gigabytes=0.01)}, "fewer draws="),
    ],
)
def test_fits_without_a_likelihood_say_why(data, options, message):
    table = data.assign(w=1 + data.x3, g=data.index // 4)
    with pytest.raises(pmfi.OptionError, match=message):
        pmfi.fit(FULL, table, seed=1, **options).to_arviz()


def test_a_saved_fit_keeps_its_likelihood_and_has_no_draws(fit, tmp_path):
    expected = fit.likelihood
    fit.save(tmp_path / "fit.nc")
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert loaded.likelihood.identical(expected)
    assert list(pmfi.rank({"saved": loaded, "live": fit}).difference) == [0, 0]
    with pytest.raises(pmfi.OptionError, match="A loaded fit"):
        loaded.to_arviz()


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (FULL, lambda d: d[1:], "other rows: 200 and 199"),
        (FULL, lambda d: d.assign(Y=d.Y / 2), "other values of 'Y'"),
        (FULL, lambda d: d.assign(A=1 - d.A), "other effects"),
        (pmfi.Model.from_formulas("A ~ x1", "Y ~ x1 + A"), lambda d: d, "Only one .* models 'x2'"),
        (
            pmfi.Model.from_formulas(
                "A ~ x1 + x2", "Y ~ x1 + x2 + A", families={"x2": "censored_gaussian(upper=1.5)"}
            ),
            lambda d: d.assign(x2=d.x2.clip(upper=1.5)),
            "values of 'x2' have a probability",
        ),
    ],
)
def test_likelihoods_of_other_data_are_not_ranked(fit, data, model, change, message):
    with pytest.raises(pmfi.ModelError, match=message):
        pmfi.rank({"one": fit, "other": pmfi.fit(model, change(data), seed=1)})


def test_times_to_an_event_are_ranked_only_on_one_baseline(data):
    rng = np.random.default_rng(0)
    table = data.assign(years=rng.exponential(np.exp(data.x1)), died=rng.binomial(1, 0.8, 200))
    right, short, weibull = (
        pmfi.fit(pmfi.Model.from_formulas("A ~ x1", f"Surv(years, died) ~ {terms}", **x), table)
        for terms, x in [("A + x1", {}), ("A", {}), ("A + x1", {"families": {"died": "weibull"}})]
    )
    ranked = pmfi.rank({"short": short, "right": right}, at=1)
    assert list(ranked.model) == ["right", "short"]
    with pytest.raises(pmfi.ModelError, match="other kinds of baseline"):
        pmfi.rank({"steps": right, "weibull": weibull}, at=1)
    assert "died: the graph takes its time as given" in right.to_arviz(draws=4).attrs["left_out"]


def test_a_logp_without_its_constant_is_neither_ranked_nor_drawn(fit, data):
    def outcome(name, *arguments):
        pm.CustomDist(name, *arguments, logp=lambda y, m, s: -(((y - m) / s) ** 2) / 2 - pt.log(s))

    other = pmfi.fit(pmfi.Model.from_pymc(graph_of(data, outcome, False), "A", "Y"), data, seed=1)
    with pytest.warns(pmfi.PmfiWarning, match="does not integrate to one"):
        draws = other.to_arviz(draws=4)
        with pytest.raises(pmfi.ModelError, match="cannot be ranked"):
            pmfi.rank({"one": fit, "other": other})
    assert set(draws.posterior_predictive.data_vars) == {"x2", "A"}
    assert "Y: give its pm.CustomDist a random=" in draws.attrs["left_out"]


def test_a_poor_normal_approximation_warns(data):
    # Normal errors send the degrees of freedom to their limit, where the likelihood is flat.
    model = pmfi.Model.from_formulas("A ~ x1", "Y ~ x1 + A", families={"Y": "student_t"})
    errors = stats.norm.ppf(np.random.default_rng(0).uniform(0.02, 0.98, 200))
    with pytest.warns(pmfi.PmfiWarning, match="normal approximation is poor"):
        pmfi.fit(model, data.assign(Y=errors), seed=1).to_arviz(draws=10)


def test_a_likelihood_that_cannot_be_integrated_closely_warns(data):
    model = pmfi.Model.from_formulas("A ~ x1", "Y ~ A + I(np.sin(30 * x2) > 0.9)", ["x2 ~ x1"])
    rng = np.random.default_rng(0)
    x2 = rng.normal(size=200)
    table = data.assign(x2=x2 + 0 * data.x2, Y=rng.normal(np.sin(30 * x2) > 0.9, 0.1))
    with pytest.warns(pmfi.PmfiWarning) as caught:
        assert (
            pmfi.fit(model, table, pmfi.FI(max_points=1), seed=1).likelihood.integration_error > 1
        )
    assert any("log-likelihood has an integration error" in str(x.message) for x in caught)
