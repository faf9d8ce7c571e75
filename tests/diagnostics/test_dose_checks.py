"""The checks of a dose speak when its models or its overlap fail, and not otherwise."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x", "z"], dose=True)


def simulate(dose=None, mean=None, n=2000):
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=n), rng.binomial(1, 0.4, n), rng.normal(size=n)
    a = dose(x, z, noise) if dose else 0.3 * x + 0.3 * z + noise
    y = (mean(a, x) if mean else 0.5 * a) + x + z + rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "A": a, "Y": y})


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmfi.PmfiWarning)
        call()
    return " ".join(str(item.message) for item in caught)


def with_family(family):
    return pmfi.Model.from_columns("A", "Y", ["x", "z"], dose=True, families={"A": family})


@pytest.fixture(scope="module")
def sound():
    return pmfi.fit(MODEL, simulate())


def test_right_models_give_no_warning(sound):
    assert sound.warnings == []
    assert said(lambda: (sound.means(), sound.test(), sound.effect(shift=0.5))) == ""


def test_a_normal_doses_scores_are_its_standardised_residuals():
    table = simulate(lambda x, z, e: 0.3 * x + e + 0.05 * e**2)
    design = np.c_[np.ones(len(table)), table[["x", "z"]]]
    residuals = table["A"] - design @ np.linalg.lstsq(design, table["A"])[0]
    found = pmfi.fit(MODEL, table).diagnostics.density()
    assert found["skewness"] == pytest.approx(stats.skew(residuals), abs=0.02)
    assert found["excess_kurtosis"] == pytest.approx(stats.kurtosis(residuals), abs=0.05)
    spread = residuals[table["z"] == 1].std() / residuals.std()
    assert found["spread"].sel(kind="z = 1") == pytest.approx(spread, abs=0.01)


def test_the_correlations_before_weighting_are_pearsons(sound):
    before = sound.diagnostics.balance()["correlation"].sel(weighting="before")
    wanted = simulate().corr()["A"]
    assert before.to_series().to_dict() == pytest.approx(wanted[["x", "z"]].to_dict(), abs=1e-3)


@pytest.mark.parametrize(
    ("dose", "fault", "family"),
    [
        (lambda x, z, e: np.exp(0.2 * x + 0.6 * e), "skewed to the right", "lognormal"),
        (lambda x, z, e: (1 + 0.3 * x + e).clip(0), "are exactly 0", "censored_gaussian(lower=0)"),
        (
            lambda x, z, e: 0.3 * x + stats.t.ppf(stats.norm.cdf(e), 5),
            "heavy tails",
            "student_t",
        ),
    ],
    ids=["skewed", "heap", "tails"],
)
def test_a_wrong_shape_names_a_family_that_cures_it(dose, fault, family):
    table = simulate(dose)
    message = said(lambda: pmfi.fit(MODEL, table))
    assert fault in message and f"families={{'A': '{family}'}}" in message
    assert "does not fit" not in said(lambda: pmfi.fit(with_family(family), table))


def test_a_wrong_spread_names_the_kinds_of_unit():
    message = said(lambda: pmfi.fit(MODEL, simulate(lambda x, z, e: 0.3 * x + (1 + 0.6 * z) * e)))
    assert "times as widely with z = 1 as with z = 0" in message
    assert "its own spread in Model.from_pymc" in message


def test_a_confounder_that_the_doses_model_lacks_is_left_correlated():
    model = pmfi.Model.from_formulas("A ~ z", "Y ~ A + x + z", dose=True)
    with pytest.warns(pmfi.PmfiWarning, match="still correlated with 'x'"):
        fit = pmfi.fit(model, simulate())
    assert "still correlated with 'x'" in fit.effect(shift=0.5).attrs["warnings"]


def test_weights_that_fail_a_shift_are_named_though_the_density_seems_to_fit():
    fit = pmfi.fit(MODEL, simulate(lambda x, z, e: np.round(3 + 0.4 * x + 1.1 * e).clip(1, 5)))
    assert "'hajek' and 'aipw' differ" in said(lambda: fit.effect(shift=-1))
    assert said(lambda: fit.effect("regression", shift=-1)) == ""


def test_ipw_is_named_where_the_outcomes_origin_moves_it():
    table = simulate(lambda x, z, e: 0.3 * x + e + 0.05 * e**2, lambda a, x: 100.0, 20_000)
    fit = pmfi.fit(MODEL, table)
    assert "'ipw' is off" in said(lambda: fit.effect("ipw", shift=1))
    assert said(lambda: fit.summary(shift=1)) == ""


def test_a_shift_into_a_thin_tail_is_named_though_no_weight_shows_it():
    fit = pmfi.fit(with_family("lognormal"), simulate(lambda x, z, e: np.exp(0.3 * x + 0.7 * e)))
    assert "No overlap in the dose after the shift" in said(lambda: fit.effect(shift=-0.5))
    assert said(lambda: fit.effect(shift=-0.5, within=(0.3, None))) == ""


def test_the_default_curve_keeps_above_a_detection_limit():
    table = simulate()
    fit = pmfi.fit(MODEL, table.assign(A=table["A"].astype(object).mask(table["A"] < -1, "<-1")))
    assert -1 < fit.means()["dose"].min() < -0.95


def test_doses_that_a_kind_of_unit_never_has_are_named():
    table = simulate()
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        fit = pmfi.fit(MODEL, table[(table["z"] == 0) | (table["A"] < 1)])
    message = said(lambda: fit.means(dose=[0, 1.5]))
    assert "at A = 1.5:" in message and "with z = 1 has a dose above" in message
    assert "No overlap in the dose after the shift" in said(lambda: fit.effect(shift=0.8))
    assert "No overlap" not in said(lambda: fit.effect(shift=0.5, within=(None, 0.9)))


def test_a_dose_beyond_the_data_and_a_shift_that_moves_none_are_named(sound):
    assert "under 5 rows reach that far" in said(lambda: sound.effect(dose=(0, 8)))
    assert "No dose moves" in said(lambda: sound.effect(shift=50))


def test_a_sharp_bend_asks_for_a_finer_spline():
    table = simulate(mean=lambda a, x: np.sin(3.5 * a))
    assert "give the outcome ns(A, df=10)" in said(lambda: pmfi.fit(MODEL, table))


def test_a_term_that_both_models_lack_is_named():
    table = simulate(lambda x, z, e: 0.25 * x**2 + e, lambda a, x: x**2)
    assert "The models lack the term" in said(lambda: pmfi.fit(MODEL, table))
