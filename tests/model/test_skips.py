"""A question that was not asked has the value that the user states."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from typer.testing import CliRunner

import pmfi
from pmfi.cli import app

RULE = {"glasses": "0 if drinks == 0"}


def survey(n=4000, seed=0):
    rng = np.random.default_rng(seed)
    age = rng.standard_normal(n)
    drinks = rng.binomial(1, expit(0.4 * age - 0.4))
    glasses = drinks * rng.gamma(2, 3 * np.exp(0.2 * age))
    a = rng.binomial(1, expit(0.15 * glasses + 0.5 * drinks - 0.6))
    y = a + 0.3 * glasses + drinks + rng.standard_normal(n)
    return pd.DataFrame({"age": age, "drinks": drinks, "glasses": glasses, "A": a, "Y": y}), rng


def model(confounders=("age", "drinks", "glasses"), family="gamma", **options):
    families = {"glasses": family} if family else None
    return pmfi.Model.from_columns("A", "Y", confounders, families=families, **options)


def test_it_gives_the_answer_of_the_filled_table(tmp_path):
    data, _ = survey(800)
    asked = data.assign(glasses=data.glasses.where(data.drinks == 1))
    expected = pmfi.fit(model(family=None), data).summary()
    pd.testing.assert_frame_equal(pmfi.fit(model(skipped=RULE), asked).summary(), expected)
    asked.to_csv(tmp_path / "survey.csv", index=False)
    flags = ["--treatment", "A", "--outcome", "Y", "--confounders", "age,drinks,glasses"]
    flags += ["--skipped", "glasses=0 if drinks == 0", "--export-effects", str(tmp_path / "e.csv")]
    assert (
        CliRunner().invoke(app, ["estimate", str(tmp_path / "survey.csv"), *flags]).exit_code == 0
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "e.csv").estimate, expected.estimate)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kept, method",
    [
        *((kept, "fi") for kept in (0.0, 0.5, 1.0, "filled")),
        (0.5, "robust"),
        (1.0, pmfi.MI(10, sampler="laplace")),
    ],
)
def test_an_incomplete_gate(kept, method):
    """`kept` is the share of the answers that survive where the gate is lost."""
    data, rng = survey()
    lost = rng.random(len(data)) < expit(-1 + 0.3 * (data.Y - 2))
    glasses = data.glasses
    if kept != "filled":
        glasses = glasses.mask((data.drinks == 0) | (lost & (rng.random(len(data)) >= kept)))
    seen = data.assign(drinks=data.drinks.mask(lost), glasses=glasses)
    fit = pmfi.fit(model(["glasses", "drinks", "age"], skipped=RULE), seen, method, seed=1)
    long = fit.imputed().query("weight > 0")
    assert ((long.glasses == 0) == (long.drinks == 0)).all()
    # The share who drink among some 1,100 imputed rows has a standard error under 0.015.
    imputed = long[lost[long.unit].to_numpy()]
    share = np.average(imputed.drinks.astype(float), weights=imputed.weight)
    assert share == pytest.approx(data.drinks[lost].mean(), abs=0.04)
    assert abs(fit.effect().estimate - 1) < 3 * fit.effect().se


def test_unanswered_rows_are_imputed_from_those_who_were_asked():
    data, rng = survey()
    refused = (data.drinks == 1) & (rng.random(len(data)) < 0.3)
    seen = data.assign(glasses=data.glasses.mask(refused | (data.drinks == 0)))
    fit = pmfi.fit(model(skipped=RULE), seen, seed=1)
    found = fit.parameters.to_dataframe().loc["glasses: shape"]
    assert abs(found.estimate - 2) < 3 * found.se
    assert fit.info["missing"] == {"glasses": refused.sum()}


@pytest.mark.parametrize("value, family", [("'none'", None), ("0", "poisson"), ("0", "ordinal")])
def test_levels_counts_and_chains(value, family):
    data, rng = survey(1500)
    kind = np.minimum(data.glasses // 4, 2) + 1
    kind = kind.map({1: "beer", 2: "wine", 3: "gin"}) if family is None else kind
    kind = rng.poisson(data.glasses.mean(), len(data)) if family == "poisson" else kind
    ever = np.maximum(data.drinks, rng.binomial(1, 0.5, len(data)))
    seen = data.assign(
        ever=pd.Series(ever).mask(lost := rng.random(len(data)) < 0.15),
        drinks=data.drinks.mask(lost | (ever == 0)),
        glasses=pd.Series(kind).mask(lost | (data.drinks == 0) | (rng.random(len(data)) < 0.1)),
    )
    rules = {"glasses": f"{value} if drinks == 0", "drinks": "0 if ever == 0"}
    fit = pmfi.fit(model(["glasses", "drinks"], family, skipped=rules), seen, seed=1)
    long = fit.imputed().query("weight > 0")
    assert fit.converged and (long.drinks[long.ever == 0] == 0).all()
    skipped = long.glasses == ("none" if family is None else 0)
    assert skipped[long.drinks == 0].all()
    assert skipped[long.drinks == 1].any() == (family == "poisson")


@pytest.mark.parametrize(
    "rules, message",
    [
        ({"glasses": "0 if drinks == 1"}, "has another value there"),
        ({"glasses": "0 where drinks == 0"}, "a value, 'if' and a condition"),
        ({"glasses": "none if drinks == 0"}, "holds numbers"),
        ({"glasses": "0 if age"}, "true or false"),
        ({"glasses": "0 if glasses < 1"}, "other columns only"),
        ({"glass": "0 if drinks == 0"}, "Did you mean 'glasses'"),
        ({"Y": "0 if drinks == 0"}, "for a confounder"),
    ],
)
def test_bad_rules_are_explained(rules, message):
    data, _ = survey(200)
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.fit(model(skipped=rules), data.assign(glasses=data.glasses.where(data.drinks == 1)))
