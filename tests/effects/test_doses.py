"""A dose's weights, curve and shift, against R, a published analysis and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pmfi
from benchmarks.runs.doses import CASES
from benchmarks.runs.doses import USUAL as WORLD

pytestmark = pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
ROOT = Path(__file__).parents[2]
IN_R = json.loads((ROOT / "tests" / "r" / "doses.json").read_text())
TABLE = pd.DataFrame(IN_R["table"])
MODEL = pmfi.Model.from_columns("A", "Y", ["z", "x"], dose=True)
CURVES = ["hajek", "aipw", "regression"]


def fit_table(outcome="number", table=TABLE, **options):
    return pmfi.fit(pmfi.Model.from_columns("A", outcome, ["x", "z"], dose=True), table, **options)


@pytest.fixture(scope="module")
def complete():
    return fit_table()


@pytest.fixture(scope="module")
def robust():
    return pmfi.fit(MODEL, WORLD.draw(600, 1)[0], "robust", seed=1)


def test_the_weights_and_their_correlations_are_those_of_r(complete):
    assert_allclose(complete.unit_weights()["weight"], IN_R["weights"], rtol=1e-5)
    after = complete.diagnostics.balance()["correlation"].sel(weighting="after", term=["x", "z"])
    assert_allclose(after, [*IN_R["correlations"].values()], atol=1e-6)
    weights = np.array(IN_R["weights"])
    size = complete.diagnostics.overlap()["effective_size"].sel(weighting="after")
    assert size == pytest.approx(weights.sum() ** 2 / (weights @ weights), rel=1e-5)


def test_a_lognormal_dose_has_the_weights_of_r():
    model = pmfi.Model.from_columns(
        "positive", "number", ["x", "z"], dose=True, families={"positive": "lognormal"}
    )
    assert_allclose(pmfi.fit(model, TABLE).unit_weights()["weight"], IN_R["lognormal"], rtol=1e-5)


@pytest.mark.parametrize("outcome", ["number", "binary"])
def test_the_curve_the_shift_and_their_errors_are_those_of_r(outcome):
    fit, wanted = fit_table(outcome), IN_R[outcome]
    for name, curve in wanted["curve"].items():
        found = fit.means(name, dose=IN_R["doses"])
        assert_allclose(found["estimate"], curve["estimate"], atol=1e-5)
        assert_allclose(found["se"], curve["se"], rtol=1e-3)
    for name, shift in wanted["shift"].items():
        found = fit.effect(name, shift=IN_R["shift"], within=(-np.inf, IN_R["limit"]))
        assert found["estimate"] == pytest.approx(shift["estimate"], abs=1e-5)
        assert found["se"] == pytest.approx(shift["se"], rel=1e-3)
    assert found.attrs["unmoved"] == (TABLE["A"] + IN_R["shift"] > IN_R["limit"]).sum()


def test_the_weighted_quadratic_of_hernan_and_robins():
    data = pmfi.datasets.nhefs().dropna(subset="wt82_71").query("smokeintensity <= 25")
    squared = " + ".join(f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71"))
    terms, dose = f"sex + race + education + exercise + active + {squared}", "smkintensity82_71"
    model = pmfi.Model.from_formulas(f"{dose} ~ {terms}", f"wt82_71 ~ {dose} + {terms}", dose=True)
    found = pmfi.fit(model, data).regress(f"wt82_71 ~ {dose} + I({dose}**2)", weighting="ate")
    assert len(data) == 1162
    assert found["estimate"].values.round(4).tolist() == [2.0045, -0.1090, 0.0027]


def test_exported_weights_give_the_marginal_structural_model(complete):
    wanted = smf.wls("number ~ A", TABLE, weights=complete.unit_weights()["weight"]).fit()
    found = complete.regress("number ~ A", weighting="ate")
    assert_allclose(found["estimate"], wanted.params, atol=1e-8)
    solved = complete.solve(
        lambda b, rows, fitted: [
            fitted.weight * line * (rows.number - b[0] - b[1] * rows.A) for line in (1, rows.A)
        ],
        [0, 0],
    )
    assert_allclose(solved["estimate"], found["estimate"], atol=1e-7)
    assert_allclose(solved["se"], found["se"], rtol=0.01)


def test_the_default_effect_compares_the_quartiles_and_says_so(complete):
    found, quartiles = complete.effect(), TABLE["A"].quantile([0.25, 0.75])
    assert_allclose(found.attrs["doses"], quartiles)
    assert found.attrs["note"] == "The doses are the quartiles of A."
    assert found.attrs["note"] in str(complete)
    assert_allclose(complete.means()["dose"], TABLE["A"].quantile(np.arange(1, 20) / 20))


@pytest.mark.parametrize(
    ("scale", "link"),
    [("ratio", np.log), ("odds_ratio", stats.logistic.ppf)],
)
def test_two_doses_compare_on_any_scale(scale, link):
    low, _, high = link(IN_R["binary"]["curve"]["aipw"]["estimate"])
    found = fit_table("binary").effect("aipw", dose=(0.5, 3), scale=scale)
    assert found["estimate"] == pytest.approx(np.exp(high - low), rel=1e-4)


def test_a_point_does_not_depend_on_the_others_asked_for(robust):
    pair = robust.effect(CURVES, dose=(2, 1))
    several = robust.effect(CURVES, dose=[2, 3, 1, 2.5]).sel(dose=1)
    for name in ("estimate", "se"):
        assert_allclose(pair[name], several[name], rtol=1e-6)
        assert_allclose(robust.means(dose=2)[name], robust.means(dose=[0, 1, 2, 3])[name][2])


def test_with_a_straight_outcome_model_the_test_is_that_of_its_slope():
    model = pmfi.Model.from_formulas("A ~ x + z", "number ~ A + x + z", dose=True)
    found, n = pmfi.fit(model, TABLE).test("regression"), len(TABLE)
    slope = smf.ols("number ~ A + x + z", TABLE).fit(cov_type="HC0").tvalues["A"]
    assert found["df"] == 1
    assert found["statistic"] == pytest.approx(slope**2 * (n - 1) / n, rel=1e-4)


def test_the_test_sees_a_curve_whose_quartiles_are_level():
    centred = TABLE["A"] - TABLE["A"].quantile([0.25, 0.75]).mean()
    noise = np.random.default_rng(0).normal(size=len(TABLE))
    fit = fit_table(table=TABLE.assign(number=centred**2 + TABLE["x"] + noise))
    assert abs(fit.effect()["estimate"]) < 3 * fit.effect()["se"]
    assert fit.test()["p_value"] < 1e-6


def test_a_shift_of_nothing_has_no_effect(robust):
    assert_allclose(robust.effect(["ipw", *CURVES], shift=0)["estimate"], 0, atol=1e-10)


def test_a_shift_keeps_to_the_observed_range(complete):
    found = complete.effect(shift=-1)
    assert found.attrs["within"] == [TABLE["A"].min(), TABLE["A"].max()]
    assert found.attrs["unmoved"] == (TABLE["A"] - 1 < TABLE["A"].min()).sum()
    means = complete.means(shift=-1)["estimate"]
    assert means.sel(arm="observed") == pytest.approx(TABLE["number"].mean())
    assert means.diff("arm").item() == pytest.approx(found["estimate"].item())


def test_frequencies_are_repeated_rows():
    counts = 1 + TABLE.index % 3
    short = fit_table(table=TABLE.assign(n=counts), design=pmfi.Design(frequency="n"))
    long = fit_table(table=TABLE.loc[TABLE.index.repeat(counts)].reset_index(drop=True))
    for asked in ({}, {"shift": 0.5}):
        found, wanted = short.effect(CURVES, **asked), long.effect(CURVES, **asked)
        assert_allclose(found["estimate"], wanted["estimate"], atol=1e-5)
        assert_allclose(found["se"], wanted["se"], rtol=1e-3)


def test_subgroups_have_their_own_curves():
    table = TABLE.assign(g=TABLE.index % 2)
    table["number"] += table["g"] * 2 * table["A"]
    model = pmfi.Model.from_formulas("A ~ g + x + z", "number ~ g * (A + x + z)", dose=True)
    fit = pmfi.fit(model, table)
    slopes = [smf.ols("number ~ A + x + z", x).fit().params["A"] for _, x in table.groupby("g")]
    found = fit.effect(CURVES, dose=(1, 2), by="g")
    assert_allclose(found["estimate"].sel(estimator="regression"), slopes, atol=1e-5)
    gaps = found["estimate"].diff("group").squeeze("group") - 2
    assert (abs(gaps) < 3 * np.sqrt(np.square(found["se"]).sum("group"))).all()
    assert fit.test(by="g")["p_value"] < 1e-6


def test_complete_cases_are_the_table_without_its_gaps():
    table = WORLD.draw(400, 2)[0]
    found, wanted = pmfi.fit(MODEL, table, "complete_case"), pmfi.fit(MODEL, table.dropna())
    for asked in ({"dose": (1, 3)}, {"shift": 0.5, "within": (0, 4)}):
        assert_allclose(
            found.effect(CURVES, **asked)["estimate"], wanted.effect(CURVES, **asked)["estimate"]
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", "complete_case"])
def test_a_graph_gives_the_answer_of_its_formulas(method):
    table = WORLD.draw(500, 1)[0]
    with pm.Model() as graph:
        z = pm.Data("z", table["z"].to_numpy())
        b, s = pm.Normal("b", 0, 10, shape=10), pm.HalfNormal("s", 3, shape=3)
        x = pm.Normal("x", b[0] + b[1] * z, s[0])
        dose = pm.Normal("A", b[2] + b[3] * z + b[4] * x, s[1])
        pm.Normal("Y", b[5] + b[6] * dose + b[7] * dose**2 + b[8] * z + b[9] * x, s[2])
    # Robust FI imputes from a graph as it stands, and from a formula too if its family is named.
    formulas, named = ("A ~ z + x", "Y ~ A + I(A**2) + z + x"), dict.fromkeys("xAY", "gaussian")
    models = [
        pmfi.Model.from_pymc(graph, "A", "Y", dose=True),
        pmfi.Model.from_formulas(*formulas, dose=True, families=named),
    ]
    found, wanted = (pmfi.fit(x, table, method, seed=1).effect(CURVES) for x in models)
    assert (abs(found["estimate"] - wanted["estimate"]) < 0.05 * wanted["se"]).all()
    assert_allclose(found["se"], wanted["se"], rtol=0.02)


@pytest.mark.slow
def test_the_density_of_a_graph_takes_the_place_of_the_propensity():
    table = CASES["wrong_spread"].world.draw(1000, 1)[1]
    with pm.Model() as graph:
        z, x = (pm.Data(name, table[name].to_numpy()) for name in "zx")
        a, b = pm.Normal("a", 0, 10, shape=5), pm.Normal("b", 0, 10, shape=4)
        dose = pm.Normal("A", a[0] + a[1] * z + a[2] * x, pm.math.exp(a[3] + a[4] * x))
        pm.Normal("Y", b[0] + b[1] * dose + b[2] * z + b[3] * x, pm.HalfNormal("s", 3))
    fit = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y", dose=True), table)
    a, n = fit.parameters["estimate"].to_series().filter(like="a[").to_numpy(), len(table)
    spread = np.exp(a[3] + a[4] * table["x"]) * np.sqrt(n / (n - 4))
    density = stats.norm.pdf(table["A"], a[0] + a[1] * table["z"] + a[2] * table["x"], spread)
    marginal = stats.norm.pdf(table["A"], table["A"].mean(), table["A"].std())
    assert_allclose(fit.unit_weights()["weight"], marginal / density, rtol=1e-4)
    assert not any("does not fit" in text for text in fit.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("asked", [{"dose": (1, 3)}, {"shift": 0.5}], ids=str)
def test_the_jackknife_agrees_with_the_sandwich(asked):
    fit = pmfi.fit(MODEL, WORLD.draw(300, 1)[0], seed=1)
    found = fit.effect(CURVES, variance=pmfi.Jackknife(300, workers=1), **asked)
    assert_allclose(found["se"], fit.effect(CURVES, **asked)["se"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "default",
        "wrong_outcome",
        "wrong_density",
        "lognormal",
        "heap_raised",
        "heap_lowered",
        "count",
        "binary",
        "missing_dose",
    ],
)
def test_aipw_finds_the_truth_of_a_long_table(name):
    case = CASES[name]
    fit = pmfi.fit(case.model, case.world.draw(10_000, 1)[0], "robust", seed=1)
    results = fit.means(dose=case.world.points), fit.effect(shift=case.world.shift)
    estimate, se = (np.hstack([x[name] for x in results]) for name in ("estimate", "se"))
    assert (abs(estimate - case.world.find_truths()) < 3.5 * se).all()
    assert (se < 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "formulas", [("A ~ x", "Y ~ A"), ("A ~ 1", "Y ~ I(A > 0) + A * x")], ids=str
)
def test_with_a_heap_either_model_is_enough(formulas):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 50_000)
    dose = np.maximum(0.5 + 0.7 * x + rng.normal(size=len(x)), 0)
    mean = lambda a: (a > 0) + a + 2 * x + 0.5 * a * x  # noqa: E731
    table = pd.DataFrame({"x": x, "A": dose, "Y": mean(dose) + rng.normal(size=len(x))})
    families = {"A": "censored_gaussian(lower=0)"}
    model = pmfi.Model.from_formulas(*formulas, dose=True, families=families)
    fit = pmfi.fit(model, table)
    results = [fit.means(dose=[0, 1]), fit.effect(shift=0.5), fit.effect(shift=-0.5)]
    estimate, se = (np.hstack([x[name] for x in results]) for name in ("estimate", "se"))
    shifted = dose + 0.5, np.where(dose > 0.5, dose - 0.5, dose)
    truths = [0, 2, *(np.mean(mean(a) - mean(dose)) for a in shifted)]
    assert (abs(estimate - truths) < 3.5 * se).all() and (se < 0.03).all()


@pytest.mark.parametrize(
    ("asked", "reason"),
    [
        ({"dose": 2}, "compares two doses"),
        ({"dose": (1, 1)}, "distinct numbers"),
        ({"dose": (1, np.nan)}, "numbers"),
        ({"dose": (1, 2), "shift": 1}, "not both"),
        ({"within": (0, 1)}, "shift"),
        ({"shift": 1, "within": (3, 1)}, "within"),
        ({"shift": 1, "within": (100, None)}, "leaves no dose"),
        ({"estimand": "att"}, "its estimand is 'ate'"),
        ({"clip": 0.1}, "a dose has a density"),
        ({"estimator": "tmle"}, "for arms, not doses"),
        ({"estimator": "matching"}, "for arms, not doses"),
        ({"arm": 1}, "no arm to name"),
    ],
    ids=str,
)
def test_a_bad_request_names_its_cause(complete, asked, reason):
    with pytest.raises(pmfi.OptionError, match=reason):
        complete.effect(**asked)


@pytest.mark.parametrize(
    ("formulas", "reason"),
    [
        (("A ~ x", "number ~ C(A) + x"), "no levels"),
        (("A ~ x", "number ~ factor(A) * x"), "no levels"),
        (("A ~ x", "number ~ I(A > 100) + x"), "the same at every dose"),
        (("A ~ x", "number ~ x"), "'A'"),
    ],
    ids=str,
)
def test_an_outcome_model_that_cannot_see_the_dose_is_refused(formulas, reason):
    with pytest.raises(pmfi.ModelError, match=reason):
        pmfi.fit(pmfi.Model.from_formulas(*formulas, dose=True), TABLE.assign(A=TABLE["A"].round()))


def test_a_step_at_one_dose_is_a_term_and_a_logarithm_has_no_zero():
    table = TABLE.assign(A=TABLE["positive"].round(0) + 1)
    model = pmfi.Model.from_formulas("A ~ x", "number ~ I(A == 6) + x", dose=True)
    step = smf.ols("number ~ I(A == 6) + x", table).fit().params.iloc[1]
    found = pmfi.fit(model, table).effect("regression", dose=(5, 6))
    assert found["estimate"] == pytest.approx(step, abs=1e-5)
    fit = pmfi.fit(pmfi.Model.from_formulas("A ~ x", "number ~ log(A) + x", dose=True), table)
    for asked in ({"dose": (0, 3)}, {"shift": -3, "within": (-9, 9)}):
        with pytest.raises(pmfi.OptionError, match="infinite or undefined at A ="):
            fit.effect(**asked)


def test_a_count_is_shifted_by_whole_numbers():
    case = CASES["count"]
    with pytest.raises(pmfi.OptionError, match="whole number"):
        pmfi.fit(case.model, case.world.draw(200, 1)[1]).effect(shift=0.5)


def test_a_treatment_with_many_values_is_offered_this():
    with pytest.raises(pmfi.PmfiError, match="dose=True"):
        pmfi.fit(pmfi.Model.from_columns("A", "number", ["x"]), TABLE)


@pytest.mark.parametrize(
    "doses", [1.0 * (TABLE["A"] > 2), TABLE.index.map(lambda k: "abc"[k % 3])], ids=["two", "text"]
)
def test_arms_are_no_dose(doses):
    with pytest.raises(pmfi.PmfiError, match="dose=True"):
        fit_table(table=TABLE.assign(A=doses))
