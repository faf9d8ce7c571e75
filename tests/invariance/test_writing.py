"""Small tables on which the answer could depend on how a column, a label or a name is written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pmfi
from pmfi import Model

MODEL = Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def fit(model, data, method="fi", **options):
    return pmfi.fit(model, data, method, seed=1, **options)


def test_a_calendar_year_changes_no_competing_risk():
    rng, n = np.random.default_rng(0), 4000
    z, x = rng.normal(size=n), rng.normal(size=n)
    a = rng.binomial(1, expit(0.8 * z + 0.3 * x))
    own = rng.exponential(size=n) / (0.1 * np.exp(-0.3 * a + 0.5 * z + 0.3 * x))
    other = rng.exponential(size=n) / (0.1 * np.exp((1.2 * a - 0.6) * z))
    time = np.minimum(np.minimum(own, other), np.minimum(rng.exponential(20, n), 10))
    status = np.where(time == own, 1, 2 * (time == other))
    data = pd.DataFrame({"A": a, "x": x, "T": time, "Y": status})
    model = Model.from_columns("A", "Y", ["x", "v"], time="T", event=1, censored=0)
    centred, year = (
        fit(model, data.assign(v=v)).effect("regression", estimand="att", at=5)
        for v in (z, 2010 + 5 * z)
    )
    assert abs(centred["estimate"] + 0.124) < centred["se"]
    assert_allclose([year["estimate"], year["se"]], [centred["estimate"], centred["se"]], rtol=1e-5)


@pytest.mark.parametrize(
    "terms", ["A * v + x", "A * (v + I(v**2)) + x", "A * v * x", "0 + C(A) + A:v + x"]
)
def test_the_priors_of_products_and_powers_have_no_origin(terms):
    rng, n = np.random.default_rng(0), 60
    data = pd.DataFrame({"v": rng.normal(size=n), "x": rng.normal(size=n), "A": np.arange(n) % 2})
    data["Y"] = data.A * (1 + data.v) + data.x + rng.normal(size=n)
    model, method = Model.from_formulas("A ~ x", f"Y ~ {terms}"), pmfi.FI(priors=True)
    centred, moved, free = (
        fit(model, table, how).effect("regression", estimand="att")["estimate"].item()
        for table, how in (
            (data, method),
            (data.assign(v=2010 + 5 * data.v, x=data.x - 70), method),
            (data, "fi"),
        )
    )
    assert abs(moved - centred) < 1e-5 < 1e-3 < abs(free - centred)


@pytest.mark.slow
def test_a_calendar_year_changes_no_imputation():
    rng, n = np.random.default_rng(0), 2000
    z = rng.normal(size=n)
    x = 0.3 * z + rng.normal(size=n)
    a = rng.binomial(1, expit(0.8 * z + 0.3 * x))
    y = a * (1 + z) + 0.5 * z + x + rng.normal(size=n)
    year = np.where(rng.random(n) < expit(-0.5 + 0.5 * x), np.nan, 2010 + 5 * z)
    data = pd.DataFrame({"A": a, "x": x, "Y": y, "v": year})
    found = fit(Model.from_columns("A", "Y", ["x", "v"]), data, pmfi.MI(20, sampler="laplace"))
    for slope in (
        found.parameters.sel(parameter="Y: A:v"),
        found.regress("Y ~ A * v + x").sel(term="A:v"),
    ):
        assert abs(5 * slope["estimate"] - 1) < 2 * 5 * slope["se"] < 0.15
    att = found.posterior_effect(estimand="att")
    assert abs(att["estimate"] - (1 + z[a == 1].mean())) < 2 * att["se"] < 0.15


def test_the_graph_has_the_priors_that_the_fit_uses(gaussian):
    found = fit(MODEL, gaussian.assign(x1=2010 + 5 * gaussian.x1))
    joint = found._estimation.model.result.prepared.joint
    place, _ = joint.layout.places["parameter", "Y_slopes"]
    node = found.graph["Y_slopes"].owner
    law = stats.multivariate_normal(*(x.eval(mode="FAST_COMPILE") for x in node.inputs[-2:]), True)
    start = joint.start()
    moved = start.copy()
    moved[place] = law.rvs(random_state=0)
    fall = joint.log_prior(moved, 0, False)[0] - joint.log_prior(start, 0, False)[0]
    distance = moved[place] @ np.linalg.solve(law.cov, moved[place])
    assert fall == pytest.approx(-distance / 2, rel=1e-5)


def stepped_in_bmi():
    """The treatment has no effect, and a step in a derived column confounds it."""
    rng, n = np.random.default_rng(0), 4000
    height = 1.7 + 0.1 * rng.normal(size=n)
    bmi = np.exp(np.log(26) + 0.18 * rng.normal(size=n))
    step = expit((bmi - 30) / 0.8)
    data = pd.DataFrame({"A": rng.binomial(1, expit(-0.8 + 2 * step)), "h": height})
    data = data.assign(wt=bmi * height**2, bmi=bmi, Y=3 * step + rng.normal(size=n))
    data.loc[rng.random(n) < 0.03, ["wt", "bmi"]] = np.nan
    return data


def test_a_derived_column_is_checked_for_an_omitted_spline():
    with pytest.warns(pmfi.PmfiWarning, match=r"lack the term ns\(bmi, df=4\)"):
        fit(Model.from_columns("A", "Y", ["h", "wt", "bmi"]), stepped_in_bmi())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", "complete_case"])
def test_a_derived_column_keeps_its_spline(method):
    data = stepped_in_bmi()
    found = fit(Model.from_columns("A", "Y", ["h", "wt", "bmi"], flexible=True), data, method)
    assert abs(found.effect()["estimate"]) < found.effect()["se"] < 0.04


def test_flexible_terms_reach_every_arm_and_every_cause():
    data = pmfi.datasets.simulate_survival(600, seed=0, arms=3, full=True)
    options = {"time": "years", "event": 1, "reference": 0, "flexible": True}
    labels = fit(Model.from_columns("A", "status", ["x1"], **options), data).parameters.parameter
    for owner in ("A[1]", "A[2]", "status", "status[2]", "status[censoring]"):
        assert f"{owner}: spline(x1)[1]" in labels


def two_codes(control, treated, n=1000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(0.5 * x))
    data = pd.DataFrame({"A": np.where(a, treated, control), "Y": 2 * a + x + rng.normal(size=n)})
    return data.assign(x=np.where(rng.random(n) < 0.2, np.nan, x))


@pytest.mark.slow
@pytest.mark.parametrize("levels", [(1, 2), (2, 1), (1, 0), (0, 10), ("placebo", "drug")])
def test_a_formula_reads_two_arms_by_their_own_values(levels):
    control, treated = levels
    data = two_codes(control, treated)
    gap = data.Y[treated == data.A].mean() - data.Y[control == data.A].mean()
    found = fit(Model.from_columns("A", "Y", ["x"], treated=treated), data)
    wanted = {
        "A": ("A", gap),
        f"I(A == {treated!r})": (f"I(A == {treated!r})", gap),
        f"I(A == {control!r})": (f"I(A == {control!r})", -gap),
        "C(A)": (f"C(A)[{treated}]", gap),
        f"C(A, reference={treated!r})": (f"C(A, reference={treated!r})[{control}]", -gap),
    }
    if not isinstance(treated, str):
        wanted["I(A * 1)"] = "I(A * 1)", gap / (treated - control)
    for term, (label, value) in wanted.items():
        assert found.regress(f"Y ~ {term}")["estimate"].loc[label] == pytest.approx(value)
    named, plain = (
        fit(Model.from_formulas("A ~ x", f"Y ~ {term} + x", treated=treated), data).summary()
        for term in (f"I(A == {treated!r})", "A")
    )
    assert_allclose(named[["estimate", "se"]], plain[["estimate", "se"]], rtol=1e-5)


def test_two_labels_still_count_as_0_and_1():
    data = two_codes("placebo", "drug").dropna()
    found = fit(Model.from_columns("A", "Y", ["x"], treated="drug"), data)
    plain = found.regress("Y ~ A * x")["estimate"].values
    assert_allclose(found.regress("Y ~ I(A == 1) + x + I(A * x)")["estimate"], plain)


def test_a_formula_reads_a_binary_outcome_by_its_labels(binary):
    data = binary.assign(Y=np.where(binary.Y, "died", "lived"))
    found = fit(Model.from_columns("A", "Y", ["x1", "x2"], event="died"), data)
    gap = data.groupby("Y").x1.mean().diff()["lived"]
    assert found.regress("x1 ~ I(Y == 'lived')")["estimate"][1] == pytest.approx(gap)


def test_a_term_that_is_the_same_in_every_arm_is_refused():
    with pytest.raises(pmfi.ModelError, match=r"I\(A == 3\) is the same in every arm.*1, 2"):
        fit(Model.from_formulas("A ~ x", "Y ~ I(A == 3) + x", treated=2), two_codes(1, 2))


def test_times_that_differ_by_rounding_are_tied():
    data = pmfi.datasets.simulate_survival(1500, seed=4)
    whole = np.ceil(data["years"])
    age = np.random.default_rng(0).uniform(0, 16, len(data)).round(1)
    model = Model.from_columns("A", "status", ["x1", "x2"], time="years", event=1, censored=0)
    wanted = fit(model, data.assign(years=whole)).means(["hajek", "aipw"], at=[1, 5])
    subtracted = fit(model, data.assign(years=(age + whole).round(1) - age))
    assert any("tied with others but for rounding" in x for x in subtracted.info["notes"])
    single = fit(model, data.assign(years=(whole / 10).astype("float32")))
    for result, at in ((subtracted, [1, 5]), (single, [0.1, 0.5])):
        found = result.means(["hajek", "aipw"], at=at)
        for name in ("estimate", "se", "at_risk"):
            assert_allclose(found[name], wanted[name], rtol=1e-6)


@pytest.mark.parametrize("test", ["s == FALSE", "s == 0L", "s == 0", "two == 2L", "ok == TRUE"])
def test_a_status_is_compared_as_in_r(test):
    data = pmfi.datasets.simulate_survival(300, seed=0, full=True)
    event = data["status"] == 1
    data = data.assign(s=1 - event, two=1 + event, ok=event)
    found, wanted = (
        fit(Model.from_formulas("A ~ x1", f"Surv(years, {status}) ~ A + x1"), data).summary()
        for status in (test, "ok")
    )
    assert_allclose(found["estimate"], wanted["estimate"])


@pytest.mark.parametrize(
    ("status", "censored"),
    [("no", None), (0, None), (False, None), ("censored", None), ("gone", "gone")],
)
def test_a_status_without_events_is_refused(status, censored):
    data = pmfi.datasets.simulate_survival(100, seed=0).assign(status=status)
    with pytest.raises(pmfi.DataError, match="There are no events"):
        fit(Model.from_columns("A", "status", ["x1"], time="years", censored=censored), data)


def test_spellings_of_one_label_give_the_same_answer_with_a_note(binary):
    data = binary.assign(A=np.where(binary.A, "new drug", "usual"))
    data["Y"] = np.where(binary.Y, "dead", "alive")
    model = Model.from_columns("A", "Y", ["x1", "x2"], treated="new drug", event="dead")
    wanted, odd = fit(model, data).summary(), data.index % 3 == 0
    mixed = data.assign(Y=data.Y.mask(odd, data.Y.str.upper()))
    mixed["A"] = data.A.mask(odd, data.A.str.replace(" ", "\u00a0"))
    for table in (mixed, mixed.astype({"A": "category", "Y": "category"})):
        found = fit(model, table)
        assert found.summary().equals(wanted)
        assert "'DEAD' as 'dead'" in " ".join(found.info["notes"])
    assert fit(model, data.assign(A=data.A.str.replace(" ", "\u00a0"))).summary().equals(wanted)


def test_spellings_of_one_cluster_are_one_cluster(binary):
    data = binary.assign(psu="site" + binary.psu.astype(str))
    mixed = data.assign(psu=data.psu.mask(data.index % 2 == 0, data.psu.str.upper()))
    model, design = Model.from_columns("A", "Y", ["x1", "x2"]), pmfi.Design(cluster="psu")
    found, wanted = (fit(model, table, design=design).summary() for table in (mixed, data))
    assert_allclose(found["se"], wanted["se"])


def test_na_among_codes_of_two_letters_warns(gaussian):
    data = gaussian.assign(x3=np.resize(["NA", "EU", "AS"], len(gaussian)))
    with pytest.warns(pmfi.PmfiWarning, match="'NA' in 334 rows of 'x3' is read as missing"):
        fit(MODEL, data)


def test_genotypes_are_not_taken_for_spellings(gaussian):
    data = gaussian.assign(x3=np.resize(["AA", "Aa", "aa"], len(gaussian)))
    with pytest.raises(pmfi.DataError, match="differ only in letter case"):
        fit(MODEL, data)


def test_headers_in_capitals_give_the_same_answer_with_a_note(binary):
    data = binary.rename(columns={"A": "arm", "Y": "died"}).replace({"x2": {np.nan: 9}})
    model = Model.from_formulas("arm ~ x1 + x2", "died ~ arm + x1 + x2")
    options = {"design": pmfi.Design(weights="weight"), "na": {"x2": 9}}
    found = fit(model, data.rename(columns=str.upper), **options)
    assert found.summary().equals(fit(model, data, **options).summary())
    assert "as 'X1', 'X2', 'ARM', 'DIED', 'WEIGHT'" in repr(found.info)
    twice = data.rename(columns={"arm": "ARM"}).assign(Arm=0)
    with pytest.raises(pmfi.DataError, match="no column 'arm'"):
        fit(model, twice)


@pytest.mark.parametrize("name", ["chain", "draw"])
def test_a_column_with_a_name_that_arviz_keeps(gaussian, name):
    data = gaussian[:200].rename(columns={"x2": name})
    with pytest.raises(pmfi.OptionError, match=f"ArviZ keeps the name '{name}'.*Rename"):
        fit(Model.from_columns("A", "Y", ["x1", name]), data).to_arviz(draws=4)
