"""`Fit.regress` against statsmodels, R's survival, survey and mice, and stacked equations."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import chi2

import pmfi
from benchmarks.runs.regression import DESIGNS
from pmfi.effects.nuisance import JointNuisance
from pmfi.effects.resampling import refit
from pmfi.effects.sandwich import Sandwich
from pmfi.methods.imputer import Imputer

R = json.loads((Path(__file__).parent.parent / "r" / "regress.json").read_text())
DATA = pd.DataFrame(R["data"])
GAPS = DATA.assign(x=DATA["x"].mask(R["gaps"]))
SIZE = len(DATA)
HC0 = np.sqrt((SIZE - 1) / SIZE)  # pmfi's sandwich has the factor n / (n - 1), as R's survey does.
DESIGN = pmfi.Design(weights="w", cluster="psu", strata="stratum")
OTHERS = ["x", "z", "g", "died", "year", "w", "stratum"]
PLAIN = pmfi.Model.from_formulas("A ~ x + z", "Y ~ A + x + z + g")
WIDE = pmfi.Model.from_columns("A", "Y", OTHERS)
TIMED = pmfi.Model.from_formulas(
    "A ~ x + z", "Surv(year, status) ~ A + x + z + g", event=1, censored=0
)
FAMILIES = {
    "linear": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


@pytest.fixture(scope="module")
def complete():
    return pmfi.fit(WIDE, DATA, seed=0)


@pytest.fixture(scope="module")
def timed():
    return pmfi.fit(TIMED, DATA, seed=0)


@pytest.fixture(scope="module")
def imputed():
    return pmfi.fit(PLAIN, GAPS, seed=0)


def glm(formula, data, family="linear", **options):
    """statsmodels' estimates and robust errors, under pmfi's labels."""
    found = smf.glm(formula, data, family=FAMILIES[family], **options).fit(
        cov_type="HC0", tol=1e-12
    )
    table = pd.DataFrame({"estimate": found.params, "se": found.bse})
    return found, table.rename(lambda label: label.replace("[T.", "["))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("Y ~ A * g + x + I(x ** 2) + C(stratum)", "linear"),
        ("Y ~ 0 + g + x:z", "linear"),
        ("died ~ A + x + g", "logistic"),
        ("A ~ x + z", "logistic"),
        ("year ~ A + x", "poisson"),
    ],
)
def test_complete_data_give_statsmodels_robust_fit(complete, formula, family):
    found = complete.regress(formula, family=family).to_dataframe()
    wanted = glm(formula, DATA, family)[1]
    assert {*found.index} == {*wanted.index}
    assert_allclose(found["estimate"][wanted.index], wanted["estimate"], rtol=1e-7)
    assert_allclose(found["se"][wanted.index] * HC0, wanted["se"], rtol=1e-6)


def test_a_rate_has_its_offset_and_is_exponentiated(timed):
    found = timed.regress("status ~ A + offset(log(year))", family="poisson", exponentiate=True)
    wanted, table = glm("died ~ A", DATA, "poisson", offset=np.log(DATA["year"]))
    assert_allclose(found["estimate"], np.exp(wanted.params))
    assert_allclose(found["upper"], np.exp(table["estimate"] + 1.959964 * table["se"] / HC0), 1e-6)
    assert (found.attrs["scale"], found.attrs["event"]) == ("rate ratio", "status = 1")


def test_joint_tests_are_statsmodels_wald_tests(complete):
    found = complete.regress("Y ~ A * g + bs(x, df=4)", test=["g:A", "A"], covariance=True)
    wanted = glm("Y ~ A * g + bs(x, df=4)", DATA)[0]

    def statistic(part):
        picks = np.eye(len(wanted.params))[wanted.params.index.str.startswith(part)]
        return wanted.wald_test(picks, scalar=True).statistic * HC0**2

    assert_allclose(3 * found.attrs["joint_statistic"], statistic("A"))
    assert found.attrs["joint_terms"] == "A, A:g[b], A:g[c]"
    overall = (
        found.to_dataframe(["term", "other_term"]).groupby("source")["overall_p_value"].first()
    )
    assert_allclose(overall["g"], chi2.sf(statistic("g"), 2))
    assert_allclose(overall["bs(x, df=4)"], chi2.sf(statistic("bs"), 4))
    own = found["covariance"].sel(term="A", other_term="g[b]")
    assert_allclose(own * HC0**2, wanted.cov_params().loc["A", "g[T.b]"])


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("cox", "Surv(year, status) ~ A + x + g"),
        ("competing", "Surv(year, status == 2) ~ A + x"),
        ("strata", "Surv(year, status) ~ A * strata(z) + x + strata(g)"),
    ],
)
def test_cox_regression_is_coxph_with_ties(timed, name, formula):
    found, wanted = timed.regress(formula), R["complete"][name]
    assert_allclose(found["estimate"], wanted["estimate"], rtol=1e-6)
    assert_allclose(found["se"] * HC0, wanted["se"], rtol=1e-6)


def test_a_spline_spans_what_it_does_in_r(timed):
    found, wanted = timed.regress("Surv(year, status) ~ A + ns(x, 3)"), R["complete"]["spline"]
    assert_allclose(found["estimate"][0], wanted["estimate"][0], rtol=1e-6)
    assert_allclose(found["se"][0] * HC0, wanted["se"][0], rtol=1e-6)


def test_weighted_cox_regression_is_coxph_and_the_marginal_hazard_ratio(timed):
    found = timed.regress("Surv(year, status) ~ A + x", weighting="ate")
    assert_allclose(found["estimate"], R["complete"]["weighted"]["estimate"], rtol=1e-5)
    alone = timed.regress("Surv(year, status) ~ A", weighting="ate", exponentiate=True)
    effect = timed.effect("hajek", measure="hazard_ratio")
    assert_allclose([alone["estimate"][0], alone["se"][0]], [effect["estimate"], effect["se"]])


@pytest.mark.parametrize(
    ("name", "model", "formula", "family"),
    [
        ("survey_linear", WIDE, "Y ~ A + x + g", "gaussian"),
        ("survey_logistic", WIDE, "died ~ A + x", "binomial"),
        ("survey_cox", TIMED, "Surv(year, status) ~ A + x", "cox"),
    ],
)
def test_a_design_gives_what_the_survey_package_does(name, model, formula, family):
    found = pmfi.fit(model, DATA, design=DESIGN, seed=0).regress(formula, family=family)
    assert_allclose(found["estimate"], R["complete"][name]["estimate"], rtol=1e-5)
    assert_allclose(found["se"], R["complete"][name]["se"], rtol=1e-5)
    assert (found["df"] == 27).all()


def test_imputations_are_pooled_and_tested_as_in_mice(monkeypatch):
    tables = iter(R["imputations"])
    monkeypatch.setattr(Imputer, "__call__", lambda *_: np.array([next(tables)]))
    fit = pmfi.fit(PLAIN, GAPS, pmfi.MI(8, sampler="laplace"), seed=0)
    found = fit.regress("Y ~ A + x + z + g", test="x + z")
    names = {"estimate": "estimate", "se": "std.error", "df": "df", "missing_information": "fmi"}
    for own, theirs in (names | {"p_value": "p.value"}).items():
        assert_allclose(found[own], R["pooled"][theirs], rtol=1e-6)
    own = [found.attrs[f"joint_{x}"] for x in ("statistic", "df", "denominator_df", "p_value")]
    assert_allclose(own, [*R["d1"]["x_and_z"].values()], rtol=1e-6)
    assert_allclose(found["overall_p_value"].sel(term="g[b]"), [*R["d1"]["g"].values()][3], 1e-6)


def test_the_error_counts_the_estimated_propensity():
    """Against the sandwich of both sets of equations, with a numerical Jacobian."""
    first, second = (np.c_[np.ones(SIZE), DATA[names]] for names in (["x", "z"], ["A", "x"]))
    arm = DATA["A"].to_numpy()

    def scores(theta):
        chance = expit(first @ theta[:3])
        weight = arm + (1 - arm) * chance / (1 - chance)
        residual = DATA["died"].to_numpy() - expit(second @ theta[3:])
        return np.c_[first * (arm - chance)[:, None], second * (weight * residual)[:, None]]

    fit = pmfi.fit(pmfi.Model.from_columns("A", "died", ["x", "z"]), DATA, seed=0)
    found = fit.regress("died ~ A + x", family="logistic", weighting="att")
    theta = np.r_[glm("A ~ x + z", DATA, "logistic")[0].params, found["estimate"]]
    assert_allclose(scores(theta).sum(axis=0), 0, atol=1e-4)
    steps = 1e-6 * np.eye(6)
    slope = np.array([(scores(theta + x) - scores(theta - x)).sum(axis=0) / 2e-6 for x in steps])
    influence = scores(theta) @ np.linalg.inv(slope)
    assert_allclose(found["se"] * HC0, np.linalg.norm(influence, axis=0)[3:], rtol=1e-5)


@pytest.mark.parametrize("method", ["fi", "robust"])
def test_the_models_own_regression_has_its_parameters_and_their_errors(method):
    fit = pmfi.fit(PLAIN, GAPS, method, seed=0)
    found = fit.regress("A ~ x + z", family="logistic")
    wanted = fit.parameters.sel(parameter=[f"A: {x}" for x in found["term"].values])
    assert (abs(found["estimate"].values - wanted["estimate"]) < 0.01 * wanted["se"]).all()
    assert_allclose(found["se"], wanted["se"], rtol=0.01)


def test_a_units_influence_on_a_weighted_cox_fit_is_the_derivative_in_its_weight(monkeypatch):
    """The sandwich, against refitting the imputation model, the propensity and the regression."""
    fit, seen = pmfi.fit(TIMED, GAPS, seed=0), []
    original = Sandwich.of

    def kept(*arguments):
        seen.append((*arguments, original(*arguments)))
        return seen[-1][-1]

    monkeypatch.setattr(Sandwich, "of", kept)
    fit.regress("Surv(year, status) ~ A + x", weighting="ato")
    likelihood, _, solution, target, _, sandwich = seen[-1]
    influence = sandwich.influence
    for units in (GAPS["x"].isna() & (GAPS["died"] == 1), GAPS["x"] > 1):
        step = 0.01 * units.to_numpy()
        up, down = (
            refit(likelihood, JointNuisance(), solution.parameters, 1 + x, target)
            for x in (step, -step)
        )
        assert_allclose(influence[:2] @ step, (up - down)[:2] / 2, rtol=0.01)


@pytest.mark.parametrize("method", ["complete_case", "mean"])
def test_the_baselines_regress_their_own_tables(method):
    table = GAPS.dropna() if method == "complete_case" else GAPS.fillna({"x": GAPS["x"].mean()})
    found = pmfi.fit(PLAIN, GAPS, method, seed=0).regress("Y ~ A + x")
    wanted = glm("Y ~ A + x", table)[1]
    assert_allclose(found["estimate"], wanted["estimate"])
    assert_allclose(found["se"] * np.sqrt(1 - 1 / len(table)), wanted["se"])


def test_several_arms_weighted_give_hajeks_effects():
    model = pmfi.Model.from_formulas("g ~ x + z", "Y ~ g + x + z + A", reference="b")
    fit, options = pmfi.fit(model, DATA, seed=0), {"treated": "c", "clip": 0.3}
    found = fit.regress("Y ~ g", weighting="att", **options)
    wanted = fit.effect("hajek", estimand="att", **options)
    assert found["term"].values.tolist() == ["Intercept", "g[a]", "g[c]"]
    assert_allclose(found["estimate"][1:], wanted["estimate"])
    assert_allclose(found["se"][1:], wanted["se"])
    assert found.attrs["clipped"] == wanted.attrs["clipped"] > 0


def test_columns_keep_the_users_numbers_and_derived_ones_serve():
    data = GAPS.assign(Y=2 + 3 * (GAPS["Y"] > 1), total=GAPS["x"] + GAPS["w"], z=GAPS["z"] * 4 + 1)
    model = pmfi.Model.from_formulas("A ~ x + w", "Y ~ A + total + z")
    fit = pmfi.fit(model, data, seed=0)
    long = fit.imputed()
    for formula in ("Y ~ A + total + z", "z ~ Y + total"):
        wanted = smf.wls(formula, long, weights=long["weight"]).fit().params
        assert_allclose(fit.regress(formula)["estimate"], wanted, rtol=1e-6)
    assert fit.regress("Y ~ A", family="logistic").attrs["event"] == "Y = 5"


def test_a_users_graph_serves():
    with pm.Model() as graph:
        x = pm.Normal("x", pm.Normal("centre", 0, 5), 1)
        arm = pm.Bernoulli("A", logit_p=pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x)
        pm.Normal("Y", pm.Normal("c", 0, 5) + pm.Normal("d", 0, 5) * arm + x, 2)
    fit = pmfi.fit(pmfi.Model.from_pymc(graph, treatment="A", outcome="Y"), DATA, seed=0)
    assert_allclose(fit.regress("Y ~ .")["estimate"], glm("Y ~ A + x", DATA)[1]["estimate"])


def test_an_aliased_term_has_no_estimate(complete):
    with pytest.warns(pmfi.PmfiWarning, match=r"before 'I\(2 \* x \+ z\)' determine it"):
        found = complete.regress("Y ~ x + z + I(2*x + z) + A")
    wanted = glm("Y ~ x + z + A", DATA)[1]["estimate"]
    assert_allclose(found["estimate"], np.insert(wanted.to_numpy(), 3, np.nan))


def test_a_term_that_few_rows_carry_warns(complete):
    with pytest.warns(pmfi.PmfiWarning, match="rests on fewer than 5 rows"):
        complete.regress(f"Y ~ A + I(x > {DATA['x'].nlargest(3).iloc[-1]})")


def test_robust_cox_regression_warns_if_small_strata_cost_many_events():
    fit = pmfi.fit(TIMED, GAPS, "robust", seed=0)
    with pytest.warns(pmfi.PmfiWarning, match="at which fewer than 20 rows are at risk"):
        found = fit.regress("Surv(year, status) ~ x + strata(A) + strata(z) + strata(g)")
    followed = DATA.groupby(["A", "z", "g"])["year"].rank(method="max", ascending=False)
    assert found.attrs["events"] == DATA["died"][followed >= 20].sum()


def test_a_censored_response_warns():
    with pm.Model() as graph:
        arm = pm.Bernoulli("A", logit_p=pm.Normal("a", 0, 5))
        mean = pm.Normal("c", 0, 5) + pm.Normal("d", 0, 5) * arm
        pm.Censored("Y", pm.Normal.dist(mean, 2), lower=-1, upper=None)
    model = pmfi.Model.from_pymc(graph, treatment="A", outcome="Y")
    fit = pmfi.fit(model, DATA.assign(Y=DATA["Y"].clip(-1)), seed=0)
    with pytest.warns(pmfi.PmfiWarning, match="takes 'Y' as recorded"):
        fit.regress("Y ~ A")


def test_only_a_term_that_the_imputations_dilute_warns(imputed):
    steeper = GAPS.assign(Y=GAPS.Y + 4 * GAPS.A * DATA.x)
    with warnings.catch_warnings(action="ignore"):
        fit = pmfi.fit(PLAIN, steeper, seed=0)
    with pytest.warns(pmfi.PmfiWarning, match="moves .*'A:x' by about -"):
        fit.regress("Y ~ A * x + z + g")
    # The imputation model lacks A:x, and so do the data.
    for formula in ("Y ~ A * x", "Y ~ A * z + scale(x)", "x ~ Y + A + g"):
        assert "warnings" not in imputed.regress(formula).attrs


def test_robust_fi_recovers_a_term_that_the_model_lacks():
    rng, size = np.random.default_rng(0), 3000
    x, z = rng.normal(size=(2, size))
    arm = rng.binomial(1, expit(0.5 * x))
    outcome = arm + x + z + 0.5 * x * z + rng.normal(size=size)
    lost = rng.random(size) < expit(-0.5 + 0.5 * arm)
    data = pd.DataFrame({"x": np.where(lost, np.nan, x), "z": z, "A": arm, "Y": outcome})
    model = pmfi.Model.from_formulas("A ~ x + z", "Y ~ A + x + z")
    found = pmfi.fit(model, data, "robust", seed=0).regress("Y ~ A + x * z").sel(term="x:z")
    assert abs(found["estimate"] - 0.5) < 3 * found["se"] < 0.1


@pytest.mark.parametrize(
    ("fit", "formula", "options", "message"),
    [
        ("imputed", "Y ~ A + w", {}, "'w' is not among the columns of this fit"),
        ("imputed", "Y ~ log(x)", {}, r"log\(x\) is not a finite number"),
        ("imputed", "Y ~ C(x)", {}, "imputed as a number"),
        ("imputed", "Y ~ A + (1 | g)", {}, "no random effects"),
        ("imputed", "g ~ A", {}, "has the labels"),
        ("imputed", "Y ~ A", {"family": "logistic"}, "response of two values"),
        ("imputed", "Y ~ A", {"family": "poisson"}, "is negative in some rows"),
        ("imputed", "Y ~ A", {"family": "probit"}, "Unknown family"),
        ("imputed", "Y ~ A", {"family": "cox"}, "Surv"),
        ("imputed", "Y ~ A", {"exponentiate": True}, "coefficients are differences"),
        ("imputed", "Y ~ A", {"clip": 0.1}, "Ask for them with weighting="),
        ("imputed", "Y ~ A", {"weighting": True}, "Unknown weighting"),
        ("imputed", "Y ~ A", {"test": "x"}, "which the regression does not have"),
        ("imputed", "Y ~ A", {"test": []}, "takes a term"),
        ("complete", "Surv(year, died) ~ A", {}, "the model's own time to an event"),
        ("complete", "died ~ x + I(died2 > 0)", {}, "Did you mean 'died'"),
        ("complete", "A ~ x + I(A * z)", {}, "both sides"),
        (
            "complete",
            f"z ~ A + I(x >= {DATA['x'].max()})",
            {"family": "logistic"},
            r"no finite estimate of 'I\(x",
        ),
        ("timed", "year ~ A", {}, "are a censored time"),
        ("timed", "status ~ A", {"family": "logistic"}, "are a censored time"),
        ("timed", "Surv(year, status == 3) ~ A", {}, "no event 3"),
        ("timed", "Surv(year, status) ~ strata(g)", {}, "no term that varies"),
    ],
)
def test_refusals_name_their_cause(request, fit, formula, options, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        request.getfixturevalue(fit).regress(formula, **options)


def test_a_fit_without_its_model_refuses(imputed):
    with pytest.raises(pmfi.OptionError, match=r"A loaded fit .* cannot give a regression"):
        pmfi.Fit(imputed._record).regress("Y ~ A")


@pytest.mark.slow
def test_robust_fi_warns_of_a_slope_that_leans_on_a_tail_in_which_nothing_is_seen():
    def warns(design, seed):
        model, gaps, _, [question] = DESIGNS[design](np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
            terms = pmfi.fit(model, gaps, "robust", seed=seed).regress(question.formula)
        return "too few seen values there" in terms.attrs.get("warnings", "")

    assert sum(warns("The same, with an unseen tail", seed) for seed in range(10)) >= 5
    assert sum(warns("Linear, skewed x", seed) for seed in range(10)) <= 2
