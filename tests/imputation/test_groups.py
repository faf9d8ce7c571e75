"""Random effects. tests/r/mixed.R wrote lme4's fits."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import pmfi
from pmfi.effects.nuisance import JointNuisance
from pmfi.effects.resampling import refit

R = json.loads((Path(__file__).parents[1] / "r" / "mixed.json").read_text("utf-8"))
LME4 = pd.DataFrame(R["data"])
BOTH = "A ~ x + (1 | clinic)", "Y ~ A + x + (1 | clinic)"
COUNT = 30


def clinics(size=8, missing=0.3):
    rng = np.random.default_rng(0)
    clinic, x = np.repeat(np.arange(COUNT), size), rng.standard_normal(COUNT * size)
    u = rng.standard_normal((3, COUNT))[:, clinic]
    a = rng.binomial(1, expit(0.4 * x + 0.7 * u[0]))
    y = a + x + 1.4 * u[1] + 0.6 * u[2] * x + rng.standard_normal(len(x))
    x = np.where(rng.random(len(x)) < missing, np.nan, x)
    return pd.DataFrame({"clinic": clinic, "x": x, "A": a, "Y": y})


@pytest.fixture(scope="module")
def fit():
    return pmfi.fit(pmfi.Model.from_formulas(*BOTH), clinics(), seed=1)


@pytest.mark.parametrize("formula", R["fits"])
def test_complete_data_give_lme4s_maximum(formula):
    expected, own = R["fits"][formula], formula[0]
    pair = (formula, "Y ~ A + x") if own == "A" else ("A ~ x", formula)
    fit = pmfi.fit(pmfi.Model.from_formulas(*pair), LME4, seed=1)
    table = fit.parameters.estimate.to_series()
    values, count = table[table.index.str.startswith(own)].to_numpy(), len(expected["se"])
    assert (np.abs(values[:count] - expected["estimate"]) < 0.05 * np.array(expected["se"])).all()
    assert_allclose(values[count:], expected["scales"], rtol=0.02)
    assert fit.effect().df == 39


@pytest.mark.slow
def test_a_missing_confounder_gives_the_closed_forms_maximum():
    """Without the treatment's dependence on x, a clinic's seen values are jointly normal."""
    data = clinics(4)
    model = pmfi.Model.from_formulas("A ~ 1", BOTH[1], ["x ~ 1 + (1 | clinic)"])
    fit = pmfi.fit(model, data, pmfi.FI(integration_tolerance=0.005), seed=1)

    def loss(p):
        of_x, of_y = (p[k] ** 2 + p[k + 1] ** 2 * np.eye(4) for k in (4, 6))
        covariance = np.block([[of_x, p[3] * of_x], [p[3] * of_x, p[3] ** 2 * of_x + of_y]])
        total = 0.0
        for x, a, y in zip(*data[["x", "A", "Y"]].to_numpy().T.reshape(3, COUNT, 4), strict=True):
            gaps = np.r_[x - p[0], y - p[1] - p[2] * a - p[3] * p[0]]
            seen = ~np.isnan(gaps)
            total -= stats.multivariate_normal.logpdf(
                gaps[seen], cov=covariance[np.ix_(seen, seen)]
            )
        return total

    best = optimize.minimize(loss, [0, 0, 1, 1, 0.3, 1, 1, 1])
    found = fit.parameters.sel(parameter=["Y: A", "Y: x", "Y: sd(Intercept | clinic)"])
    assert (abs(found.estimate - np.abs(best.x[[2, 3, 6]])) < 0.02 * found.se).all()
    arms = stats.bernoulli.logpmf(data.A, data.A.mean()).sum()
    assert fit.likelihood.log_likelihood == pytest.approx(arms - best.fun, abs=0.05)


def test_the_sandwich_is_the_derivative_in_the_clinics_weights():
    """With two clusters, a standard error is the slope as weight moves from one to the other."""
    data = clinics().eval("half = clinic % 2")
    fit = pmfi.fit(
        pmfi.Model.from_formulas(*BOTH), data, design=pmfi.Design(cluster="half"), seed=1
    )
    live, sides = fit._estimation.model.result, 2.0 * data.half.to_numpy() - 1
    likelihood, solution, _ = live.analysis.integrated
    up, down = (
        refit(likelihood, JointNuisance(), solution.parameters, 1 + move * sides, live.target)[
            live.target.effects
        ]
        for move in (0.01, -0.01)
    )
    assert_allclose(fit.summary().se, np.abs(up - down) / 0.02, atol=0.005)


def graph(effect):
    with pm.Model(coords={"site": range(COUNT)}) as model:
        clinic = pm.Data("clinic", np.zeros(3, int))
        a, b = pm.Normal("a", 0, 5, shape=2), pm.Normal("b", 0, 5, shape=2)
        x = pm.Normal("x", pm.Normal("m"), pm.HalfNormal("s"), shape=clinic.shape)
        offer = pm.HalfNormal("sd_a") * pm.Normal("z_a", dims="site")[clinic]
        treated = pm.Bernoulli("A", logit_p=a[0] + a[1] * x + offer)
        pm.Normal("Y", b[0] * treated + b[1] * x + effect(clinic, x), pm.HalfNormal("sigma", 2))
    return pmfi.Model.from_pymc(model, "A", "Y")


def scale():
    return pm.HalfNormal("sd", 2)


SPELLINGS = {
    "outside": lambda g, x: pm.Normal("mu") + scale() * pm.Normal("z", dims="site")[g],
    "deterministic": lambda g, x: pm.Deterministic(
        "u", pm.Normal("mu") + scale() * pm.Normal("z", shape=COUNT)
    )[g],
    "centred": lambda g, x: pm.Normal("u", pm.Normal("mu"), scale(), dims="site")[g],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_is_the_formulas(fit, name):
    own, expected = pmfi.fit(graph(SPELLINGS[name]), clinics(), seed=1), fit.summary()
    assert (abs(own.summary().estimate - expected.estimate) < 0.02 * expected.se).all()
    assert_allclose(own.summary().se, expected.se, rtol=0.01)
    wanted = fit.parameters.estimate.sel(parameter="Y: sd(Intercept | clinic)")
    assert own.parameters.estimate.sel(parameter="sd") == pytest.approx(wanted.item(), rel=0.005)


def correlated(centred):
    def effect(g, x):
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0, shape=2))
        mean = pt.stack([pm.Normal("mu"), 0.0])
        if centred:
            u = pm.MvNormal("u", mean, chol=root, shape=(COUNT, 2))
            return u[g, 0] + u[g, 1] * x
        u = pm.Deterministic("u", pt.dot(root, pm.Normal("z", shape=(2, COUNT))).T + mean)
        return u[g][:, 0] + u[:, 1][g] * x

    return effect


@pytest.mark.slow
def test_correlated_slopes_and_a_groups_own_predictor():
    data, sizes = clinics(missing=0), np.linspace(-1, 1, COUNT)
    data["size"] = sizes[data.clinic]

    def explained(g, x):
        return pm.Normal("u", pm.Normal("mu") + pm.Normal("c") * sizes, scale(), shape=COUNT)[g]

    for effects, terms in (
        ([correlated(True), correlated(False)], "(1 + x | clinic)"),
        ([explained], "size + (1 | clinic)"),
    ):
        stated = pmfi.Model.from_formulas(BOTH[0], f"Y ~ A + x + {terms}")
        expected = pmfi.fit(stated, data, seed=1).summary()
        for effect in effects:
            found = pmfi.fit(graph(effect), data, seed=1).summary()
            assert (abs(found.estimate - expected.estimate) < 0.02 * expected.se).all()


def test_row_order_and_labels_change_nothing(fit):
    data = clinics().sample(frac=1, random_state=0)
    labels = {k: f"{k // 2}.1" + "0" * (k % 2) for k in range(COUNT)}
    found = pmfi.fit(
        pmfi.Model.from_formulas(*BOTH), data.assign(clinic=data.clinic.map(labels)), seed=1
    )
    assert_allclose(found.summary(), fit.summary(), atol=2e-3)


def test_the_weights_shown_are_those_of_the_estimate(fit):
    found = fit._record.completed
    arms, y = found.column("A").astype(int), found.column("Y")
    weights = found.weights / found.propensities()[arms, np.arange(len(arms))]
    means = np.bincount(arms, weights * y) / np.bincount(arms, weights)
    assert_allclose(means, fit.means("hajek").estimate, atol=1e-8)


@pytest.mark.slow
def test_mi_samples_the_same_model(fit, tmp_path):
    other = pmfi.fit(
        pmfi.Model.from_formulas(*BOTH), clinics(), pmfi.MI(8, sampler="laplace"), seed=1
    )
    found, expected = other.summary(), fit.summary()
    assert (
        abs(found.estimate - expected.estimate) < 4 * found.monte_carlo_error + 0.1 * expected.se
    ).all()
    name = "Y: sd(Intercept | clinic)"
    assert other.parameters.estimate.sel(parameter=name).item() == pytest.approx(1.4, abs=0.5)
    other.save(tmp_path / "fit.nc")
    assert repr(pmfi.load(tmp_path / "fit.nc")) == repr(other)


def test_arviz_gets_each_clinics_effect_and_likelihood():
    data = clinics(missing=0)
    fit = pmfi.fit(graph(SPELLINGS["centred"]), data, seed=1)
    found = fit.to_arviz(draws=10)
    assert found.log_likelihood["joint"].shape == (4, 10, COUNT)
    residuals = (data.Y - data.A - data.x).groupby(data.clinic).mean()
    assert np.corrcoef(found.posterior["u"].mean(["chain", "draw"]), residuals)[0, 1] > 0.98
    assert len(az.summary(found, var_names=["u"])) == COUNT
    stated = pmfi.fit(pmfi.Model.from_formulas(*BOTH), data, seed=1)
    assert stated.to_arviz(draws=4).posterior["Y_clinic_z"].shape == (4, 4, COUNT)
    flat = pmfi.fit(pmfi.Model.from_formulas("A ~ x", "Y ~ A + x"), data)
    assert pmfi.rank({"flat": flat, "clinics": stated}).model[0] == "clinics"


def test_group_means_give_the_within_clinic_effect():
    data = clinics(missing=0)
    formula = "Y ~ A + x + group_mean(A) + group_mean(x) + (1 | clinic)"
    found = pmfi.fit(pmfi.Model.from_formulas(BOTH[0], formula), data).effect("regression")
    within = data[["A", "x", "Y"]] - data.groupby("clinic").transform("mean")
    expected = np.linalg.lstsq(within[["A", "x"]], within.Y)[0][0]
    assert found.estimate == pytest.approx(expected, abs=1e-4)


def test_groups_that_do_not_differ_give_the_plain_fit():
    data = pmfi.datasets.simulate(300, seed=0, full=True).eval("x = x1")
    data["clinic"] = data.Y.rank().astype(int) % COUNT
    found = pmfi.fit(pmfi.Model.from_formulas("A ~ x", BOTH[1]), data)
    plain = pmfi.fit(
        pmfi.Model.from_formulas("A ~ x", "Y ~ A + x"), data, design=pmfi.Design(cluster="clinic")
    )
    assert found.converged
    assert_allclose(found.summary(), plain.summary(), atol=1e-4)


def test_what_cannot_be_integrated_is_never_answered_in_silence():
    heavy = graph(lambda g, x: pm.Normal("mu") + scale() * pm.StudentT("z", nu=4, shape=COUNT)[g])
    with pytest.raises(pmfi.ModelError, match="method='mi' with fit"):
        pmfi.fit(heavy, clinics(missing=0))
    with pytest.warns(pmfi.PmfiWarning, match="joint mode, which hardly pools"):
        pmfi.fit(heavy, clinics(missing=0), pmfi.FI(priors=True))


def test_few_groups_are_warned_of():
    with pytest.warns(pmfi.PmfiWarning, match="only 8 groups"):
        pmfi.fit(pmfi.Model.from_formulas(*BOTH), clinics(20, 0).query("clinic < 8"))


@pytest.mark.parametrize(
    "outcome, change, options, message",
    [
        ("(1 | clinic) + (1 | ward)", {}, {}, "those of one column"),
        ("(1 | clinic / ward)", {}, {}, "effects at two levels"),
        ("(1 | clinic)", {"clinic": lambda d: d.clinic.mask(d.index == 3)}, {}, "missing in row 3"),
        ("(1 | clinic)", {"clinic": lambda d: d.clinic % 3}, {}, r"write C\(clinic\)"),
        ("(1 | clinic)", {}, {"method": "robust"}, "tie rows together"),
        ("(1 | clinic)", {"w": lambda d: d.index + 1}, {"design": pmfi.Design("w")}, "different w"),
        ("(1 | clinic)", {}, {"design": pmfi.Design(cluster="A")}, "several of the design's"),
        ("group_mean(A)", {}, {}, "needs a random effect"),
    ],
)
def test_bad_groups_are_explained(outcome, change, options, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        model = pmfi.Model.from_formulas("A ~ x", f"Y ~ A + x + {outcome}")
        pmfi.fit(model, clinics().assign(**change), **options)
