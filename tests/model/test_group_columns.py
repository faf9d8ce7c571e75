"""Columns that belong to the groups of a random effect, and confounding by group."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi import Model

MIXED = Model.from_formulas("A ~ w + x", "Y ~ A + w + x + (1 | g)")


def clinics(count=60, size=12, whole=False):
    """w is a property of the clinic. The effect is 1."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(count), size)
    w, x = rng.normal(size=count)[g], rng.normal(size=len(g))
    chances = (rng.random(count)[g], expit(w / 2)) if whole else (rng.random(len(g)), expit(w / 2))
    data = pd.DataFrame({"g": g, "w": w, "x": x, "A": 1 * np.less(*chances)})
    noise = rng.normal(size=count)[g] + rng.normal(size=len(g))
    return data.assign(Y=data.A + 1.5 * w + x + noise), rng


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("kind", ["number", "label"])
def test_a_clinics_column_is_filled_from_its_other_rows(whole, kind):
    full, rng = clinics(whole=whole)
    if kind == "label":
        full["w"] = np.array(["low", "mid", "top"])[np.searchsorted([-0.5, 0.5], full.w)]
    blank = rng.random(len(full)) < 0.4
    found = pmfi.fit(MIXED, full.assign(w=full.w.mask(blank)), seed=1)
    assert found.summary().equals(pmfi.fit(MIXED, full, seed=1).summary())
    assert f"so {blank.sum()} blanks are filled" in " ".join(found.info["notes"])


def test_a_wholly_blank_clinic_is_refused_and_the_remedy_works():
    data, rng = clinics()
    data["w"] = data.w.mask((rng.random(60) < 0.4)[data.g])
    with pytest.raises(pmfi.DataError, match=r"groups have none.*Design\(cluster='g'\)"):
        pmfi.fit(MIXED, data)
    plain = Model.from_formulas("A ~ w + x", "Y ~ A + w + x")
    found = pmfi.fit(plain, data, design=pmfi.Design(cluster="g"), seed=1).summary()
    assert ((found["lower"] < 1) & (found["upper"] > 1)).all()


def test_a_graph_fills_a_clinics_column_too():
    full, rng = clinics(whole=True)
    with pm.Model() as graph:
        g, b = pm.Data("g", full.g), pm.Normal("b", 0, 5, shape=6)
        w = pm.Normal("w", b[0], 1, shape=len(full))
        arm = pm.Bernoulli("A", logit_p=b[1] + b[2] * w)
        u = pm.Normal("u", 0, pm.HalfNormal("scale"), shape=60)
        pm.Normal("Y", b[3] + b[4] * arm + b[5] * w + u[g], pm.HalfNormal("sigma"))
    model, data = (
        Model.from_pymc(graph, "A", "Y"),
        full.assign(w=full.w.mask(rng.random(720) < 0.4)),
    )
    assert pmfi.fit(model, data, seed=1).summary().equals(pmfi.fit(model, full, seed=1).summary())


def test_a_column_that_is_nearly_the_clinics_needs_a_random_effect():
    data, rng = clinics(30, 8)
    data["w"] = (data.w + 0.4 * rng.normal(size=len(data))).mask(rng.random(len(data)) < 0.3)
    with pytest.warns(pmfi.PmfiWarning, match=r"variance of 'w' lies between.*\(1 \| g\)"):
        pmfi.fit(MIXED, data, seed=1)
    remedy = Model.from_formulas("A ~ w + x", "Y ~ A + w + x + (1 | g)", ["w ~ x + (1 | g)"])
    assert not pmfi.fit(remedy, data, seed=1).warnings


def test_a_column_that_is_entered_once_for_each_clinic_warns():
    data = clinics(60, 4)[0]
    with pytest.warns(pmfi.PmfiWarning) as caught:
        pmfi.fit(MIXED, data.assign(w=data.w.where(data.index % 4 == 0)), seed=1)
    assert "'w' is recorded in only one row of nearly every group" in str(caught[0].message)


def test_complete_cases_need_no_value_for_a_blank_clinic():
    data = clinics()[0]
    found = pmfi.fit(MIXED, data.assign(w=data.w.mask(data.g < 5)), "complete_case")
    assert_allclose(found.summary()["estimate"], pmfi.fit(MIXED, data[60:]).summary()["estimate"])


def test_the_report_counts_the_filled_blanks(tmp_path):
    data = clinics()[0]
    pmfi.fit(MIXED, data.assign(w=data.w.mask(data.index % 4 == 0))).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "Blanks in w (180) were filled" in page and "No other values were missing" in page


def test_a_confounder_left_out_of_the_propensity_is_not_blamed_on_the_clinics():
    data, rng = clinics()
    data["x"] += data.A + rng.normal(size=len(data)) / 10
    data["Y"] += data.A
    with pytest.warns(pmfi.PmfiWarning, match="Poor balance"):
        fit = pmfi.fit(Model.from_formulas("A ~ w", "Y ~ A + w + x + (1 | g)"), data)
    assert len(fit.warnings) == 1


def test_a_rare_value_is_not_taken_for_the_clinics():
    data = clinics(60, 2)[0]
    data["w"] = np.where(data.index < 2, 1.0, 0.0)
    data.loc[[10, 11, 20], "w"] = np.nan
    with pytest.warns(pmfi.PmfiWarning):  # Of the rare value, and no refusal.
        assert pmfi.fit(MIXED, data, seed=1).info["missing"] == {"w": 3}


@pytest.mark.parametrize(
    ("terms", "remedy"), [("", r"Add group_mean\(A\)"), ("+ group_mean(A)", r"\. Report aipw")]
)
def test_confounding_by_clinic_warns_of_the_weighting_estimators(terms, remedy):
    model = Model.from_formulas("A ~ x", f"Y ~ A + x {terms} + (1 | g)")
    with pytest.warns(pmfi.PmfiWarning, match=rf"confounding by 'g'.*by about \+0.*{remedy}"):
        found = pmfi.fit(model, clinics(100)[0], seed=1).summary()
    assert found["lower"]["hajek"] > 1 > found["lower"]["aipw"]


@pytest.mark.filterwarnings("ignore:There is confounding by")
@pytest.mark.parametrize("labels", [[0, 1, 2], ["none", "high", "low"]])
def test_the_group_mean_of_three_arms_is_each_ones_share(labels):
    rng, n = np.random.default_rng(0), 2000
    clinic = np.arange(n) // 10
    u, x = rng.normal(size=200)[clinic], rng.normal(size=n)
    a = (np.c_[np.zeros(n), 1.2 * u + 0.3 * x, 0.3 * x] + rng.gumbel(size=(n, 3))).argmax(1)
    data = pd.DataFrame({"A": np.array(labels)[a], "x": x, "c": clinic, "a1": 1 * (a == 1)})
    data = data.assign(a2=1 * (a == 2), Y=x + 0.6 * u + rng.normal(size=n))
    found, wanted = (
        pmfi.fit(
            Model.from_formulas("A ~ x", f"Y ~ A + x + {means} + (1 | c)", reference=labels[0]),
            data,
        ).effect(arm=labels[1])
        for means in ("group_mean(A)", "group_mean(a1) + group_mean(a2)")
    )
    assert_allclose(found["estimate"], wanted["estimate"], atol=1e-5)
    assert abs(found["estimate"]) < 2 * found["se"]
    squared = Model.from_formulas(
        "A ~ x", "Y ~ A + I(group_mean(A)**2) + (1 | c)", reference=labels[0]
    )
    with pytest.raises(pmfi.ModelError, match="is a share for each level"):
        pmfi.fit(squared, data)


@pytest.mark.parametrize("form", [int, str, "Int64"])
def test_long_group_ids(form):
    data = clinics(20, 30)[0]
    long = data.assign(g=(data.g + 10**17).astype(form))
    for model in (MIXED, Model.from_formulas("A ~ x", "Y ~ A + x + C(g)")):
        found, wanted = (pmfi.fit(model, table, seed=1).summary() for table in (long, data))
        assert_allclose(found[["estimate", "se"]], wanted[["estimate", "se"]], rtol=1e-6)
