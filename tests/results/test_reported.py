"""Warnings are about the effect that is reported, and a saved fit gives what is promised."""

import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.special import expit

import pmfi
from pmfi import Model
from pmfi.cli import main

MODEL = Model.from_columns("A", "Y", ["x"])


def said(call, *arguments, **options):
    """A call's result, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmfi.PmfiWarning)
        result = call(*arguments, **options)
    return result, [str(item.message) for item in caught if item.category is pmfi.PmfiWarning]


def rare_among_the_low(n=3000):
    """Every treated row has controls like it, and many controls have no treated like them."""
    rng = np.random.default_rng(0)
    x = -rng.exponential(3, n)
    a = rng.binomial(1, expit(0.5 + x))
    return pd.DataFrame({"x": x, "A": a, "Y": a + x + rng.normal(size=n)})


@pytest.mark.slow
def test_poor_overlap_is_said_of_the_estimands_that_have_it(tmp_path):
    fit, [own] = said(pmfi.fit, MODEL, rare_among_the_low())
    assert own.startswith("Poor overlap") and "estimand='ato'" in own
    for estimand in ("att", "ato"):
        assert "warnings" not in fit.effect(estimand=estimand).attrs
        fit.report(tmp_path / "report.html", estimand=estimand)
        assert "Poor overlap" not in (tmp_path / "report.html").read_text("utf-8")
    effect, [message] = said(fit.effect, estimand="atc")
    assert "among the controls rests on" in message and effect.attrs["warnings"] == message
    assert fit.effect().attrs["warnings"] == own
    compared, given = said(pmfi.compare, MODEL, rare_among_the_low(), ["fi"], estimand="ato")
    assert not given and compared["warnings"] == ""


def test_the_command_line_warns_of_the_estimand_that_it_prints(tmp_path, capsys):
    rare_among_the_low().to_csv(tmp_path / "t.csv", index=False)
    line = f"estimate {tmp_path / 't.csv'} --treatment A --outcome Y --confounders x --estimand"
    for estimand, count in (("ate", 1), ("ato", 0), ("atc", 1)):
        with pytest.raises(SystemExit):
            main([*line.split(), estimand])
        assert capsys.readouterr().err.count("Poor overlap") == count


def test_an_estimand_has_its_own_imbalance():
    rng, n = np.random.default_rng(0), 3000
    x, z = rng.normal(size=(2, n))
    a = rng.binomial(1, expit(3.5 * x + z))
    data = pd.DataFrame({"x": x, "z": z, "A": a, "Y": a + x + z + rng.normal(size=n)})
    fit, own = said(pmfi.fit, Model.from_formulas("A ~ x", "Y ~ A + x + z"), data)
    assert own[0].startswith("Poor overlap")
    [message] = said(fit.effect, estimand="ato")[1]
    assert "after weighting for the ATO, the arms still differ in 'z'" in message


def test_thin_follow_up_is_said_of_its_own_time():
    data = pmfi.datasets.simulate_survival(400, seed=0, full=True)
    data.loc[(data.A == 1) & (data.years < 5.5) & (data.status == 1), "status"] = 2
    model = Model.from_columns("A", "status", ["x1"], time="years", event=1, censored=0)
    fit, own = said(pmfi.fit, model, data)
    [thin] = [message for message in own if "events by" in message]
    assert thin in said(fit.effect, "hajek")[0].attrs["warnings"]
    assert thin not in said(fit.effect, "hajek", measure="rmst")[0].attrs.get("warnings", "")


@pytest.mark.parametrize(
    ("absent", "condition"),
    [
        (lambda x: x == 0, "nodes = 0"),
        (lambda x: x > 4, "nodes above 4"),
        (lambda x: x.between(2, 3), "nodes between 1 and 4"),
    ],
)
def test_the_range_without_an_arm_is_named(absent, condition):
    rng, n = np.random.default_rng(0), 2000
    data = pd.DataFrame({"nodes": rng.geometric(0.3, n) - 1, "age": rng.normal(size=n)})
    data["A"] = rng.binomial(1, expit(data.age - 1)) * ~absent(data.nodes)
    data["Y"] = data.age + rng.normal(size=n)
    fit, own = said(pmfi.fit, Model.from_columns("A", "Y", ["nodes", "age"]), data)
    named = f"none of the {absent(data.nodes).sum():,} rows with {condition} has A = 1"
    assert named in own[0] and "mainly by" not in own[0]
    assert named not in " ".join(said(fit.effect, estimand="att")[1])


def test_a_cluster_counts_as_one_row_in_such_a_range():
    rng, n = np.random.default_rng(0), 2000
    clinic = np.arange(n) // 100
    data = pd.DataFrame({"x": clinic, "clinic": clinic, "pair": np.arange(n) // 2})
    data["A"] = np.isin(clinic, [0, 2, 4, 6, 13, 15, 17, 19]) * 1
    data["Y"] = rng.normal(size=n)
    for cluster, count in (("pair", 1), ("clinic", 0)):
        own = said(pmfi.fit, MODEL, data, design=pmfi.Design(cluster=cluster))[1]
        assert " ".join(own).count("none of the 600 rows with x between 6 and 13") == count


@pytest.mark.parametrize("timed", [False, True])
def test_an_impossible_risk_names_the_row_that_causes_it(timed):
    rng, n = np.random.default_rng(0), 1000
    x = rng.normal(size=n)
    a, wait = rng.binomial(1, expit(1.5 * x)), rng.exponential(np.exp(-0.5 * x))
    data = pd.DataFrame({"x": x, "A": a, "T": wait.clip(max=1), "Y": 1 * (wait < 1)})
    data.loc[7] = -5.0, 1, 0.1, 1
    model = Model.from_columns("A", "Y", ["x"], time="T" if timed else None)
    fit, own = said(pmfi.fit, model, data.set_index(data.index + 100))
    assert any(message.startswith("Impossible estimate") for message in own)
    means, [message] = said(fit.means, "aipw", **({"at": 1} if timed else {}))
    risk, weight = means.sel(arm="treated"), fit.unit_weights()["weight"][107]
    assert risk["lower"] < 1 < risk["estimate"] < risk["upper"]
    assert f"at {risk['estimate']:.3g}, outside the range from 0 to 1" in message
    assert f"row 107 has {weight:,.0f}" in message and "clip=" in message
    for effect in (fit.effect("hajek"), fit.effect(clip=0.02), fit.effect(estimand="ato")):
        assert "Impossible" not in effect.attrs.get("warnings", "")


def test_a_linear_model_that_leaves_the_range_warns():
    rng, n = np.random.default_rng(0), 400
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(3 * x - 3))
    data = pd.DataFrame({"x": x, "A": a, "Y": expit(4 * x - 5 + rng.normal(size=n) / 4)})
    fit = said(pmfi.fit, MODEL, data)[0]
    [message] = said(fit.effect, "regression")[1]
    assert re.search(r"regression puts the .* at -0\.\d+, .* model extrapolates", message)


def test_a_mean_below_a_detection_limit_is_possible():
    rng, n = np.random.default_rng(0), 500
    x, a = rng.normal(size=n), rng.binomial(1, 0.5, n)
    y = pd.Series(a + x + rng.normal(size=n) - 1)
    data = pd.DataFrame({"x": x, "A": a, "Y": y.astype(str).mask(y < 0, "<0")})
    model = Model.from_columns("A", "Y", ["x"], families={"Y": "gaussian"})
    assert pmfi.fit(model, data, seed=1).means()["estimate"][0] < -0.8


def regress_table(n=4000):
    rng = np.random.default_rng(0)
    x1, z, g = rng.normal(size=n), rng.normal(size=n), rng.binomial(1, 0.5, n)
    x2 = 0.3 * x1 + rng.normal(size=n)
    a = rng.binomial(1, expit(0.3 * x1 + 0.3 * x2))
    data = pd.DataFrame({"A": a, "x1": x1, "g": g, "z": z, "x2": x2})
    return data.assign(Y=a + x1 + x2 + 0.5 * rng.normal(size=n)), rng.random(n) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", pmfi.MI(10, sampler="laplace")], ids=["fi", "mi"])
@pytest.mark.parametrize("term", ["x1:g", "A:g", "z"])
def test_regress_measures_the_dilution_of_a_term_of_complete_columns(term, method):
    full, gone = regress_table()
    model = Model.from_formulas("A ~ x1 + x2 + g", "Y ~ A + x1 + x2 + g", ["x2 ~ x1 + g + z"])
    formula = f"Y ~ A + x1 + g + x2 + {term}"
    unrelated = pmfi.fit(model, full.assign(x2=full.x2.mask(gone)), method, seed=1)
    assert "warnings" not in unrelated.regress(formula).attrs
    full["Y"] += 0.5 * full.eval(term.replace(":", "*"))
    fit = pmfi.fit(model, full.assign(x2=full.x2.mask(gone)), method, seed=1)
    found, [message] = said(fit.regress, formula)
    wanted = said(pmfi.fit, model, full)[0].regress(formula)
    moved = float(re.search(rf"'{term}' by about (\S+)", message)[1])
    # The check is of first order: it leaves out what the correction would do to the imputations.
    gap = (found["estimate"] - wanted["estimate"]).loc[term].item()
    assert moved == pytest.approx(gap, rel=0.4)


@pytest.mark.parametrize("flexible", [False, True])
def test_flexible_terms_do_not_silence_that(flexible):
    data, gone = regress_table(2000)
    x2 = data.x2 + 0.4 * data.x1**2
    data = data.assign(x2=x2.mask(gone), Y=data.A + data.x1 + 0.3 * x2 + data.z)
    model = Model.from_columns("A", "Y", ["x1", "x2"], flexible=flexible)
    fit = said(pmfi.fit, model, data, seed=1)[0]
    with pytest.warns(pmfi.PmfiWarning, match=r"'I\(x1 \*\* 2\)' by about -0\.[12]"):
        fit.regress("x2 ~ x1 + I(x1**2)")


def test_with_random_effects_regress_goes_by_the_formulas():
    data, gone = regress_table(300)
    data = data.assign(x2=data.x2.mask(gone), clinic=data.index % 20)
    model = Model.from_formulas("A ~ x1 + x2", "Y ~ A + x1 + x2 + g + (1 | clinic)")
    with pytest.warns(pmfi.PmfiWarning, match="no term like 'x1:g'"):
        pmfi.fit(model, data, seed=1).regress("Y ~ A + x1 * g + x2")


@pytest.mark.slow
def test_a_loaded_fit_gives_every_population_of_three_arms(tmp_path):
    data = pmfi.datasets.simulate_survival(600, seed=0, arms=3).rename(columns={"A": "arm"})
    model = Model.from_columns("arm", "status", ["x1"], time="years", event=1, reference=0)
    fit = pmfi.fit(model, data, seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded, fresh = pmfi.load(tmp_path / "fit.nc"), pmfi.fit(model, data, seed=1)
    for ask in (
        lambda x: x.effect(estimand="att", treated=2, measure="rmst"),
        lambda x: x.effect(estimand="atc", reference=1, measure="hazard_ratio"),
        lambda x: x.means(estimand="att", treated=0),
        lambda x: x.means(estimand="ato"),
    ):
        xr.testing.assert_allclose(said(ask, loaded)[0], said(ask, fresh)[0])
    with xr.open_datatree(tmp_path / "fit.nc") as groups:
        effects = groups["estimate"].sel(estimand="ate", estimator="aipw")
        means = groups["means/ate"]["estimate"].sel(estimator="aipw").squeeze()
        assert np.isnan(effects.sel(arm=0))
        assert effects.sel(arm=2).item() == pytest.approx((means[2] - means[0]).item())


@pytest.mark.slow
def test_xarray_opens_a_fit_whose_measures_have_other_estimators(tmp_path):
    data = pmfi.datasets.simulate_survival(300, seed=0, full=True)
    data["years"] = data["years"].clip(upper=4)
    with pm.Model() as graph:
        x, b = pm.Data("x1", data.x1), pm.Normal("b", 0, 5, shape=4)
        arm = pm.Bernoulli("A", logit_p=b[0] * x)
        wait = pm.Exponential.dist(pm.math.exp(b[1] + b[2] * arm + b[3] * x))
        pm.Censored("years", wait, lower=None, upper=4.0)
    fit = pmfi.fit(Model.from_pymc(graph, "A", "years"), data)
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as groups:
        assert groups["means/ate_1"]["estimate"].count() == 2  # The uncensored means.
    wanted = fit.summary(measure="uncensored", estimand="att")
    assert (
        pmfi.load(tmp_path / "fit.nc").summary(measure="uncensored", estimand="att").equals(wanted)
    )
