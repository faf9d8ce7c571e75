"""The checks of a fit's models, and the flexible terms that answer one of them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pmfi

COLUMNS = ("A", "Y", ["z", "x"])
MODEL, FLEXIBLE = (pmfi.Model.from_columns(*COLUMNS, flexible=flag) for flag in (False, True))
FAST_MI = pmfi.MI(10, sampler="laplace")


def tables(n, seed=0, spread=lambda a: 1, bend=lambda z, x: 0):
    """A table with gaps and in full, with an effect of 1. `bend` enters both models."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z, 0.85)
    a = rng.binomial(1, expit(-0.5 + 0.3 * z + 0.4 * x + 0.3 * bend(z, x)))
    y = a + 0.7 * z + x + 0.7 * bend(z, x) + spread(a) * rng.normal(size=n)
    full = pd.DataFrame({"z": z, "x": x, "A": a, "Y": y})
    return full.assign(x=full.x.mask(rng.random(n) < expit(-1 - 0.6 * a + 0.35 * y))), full


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        return pmfi.fit(*arguments, seed=1, **options)


def aipw(fit):
    with warnings.catch_warnings(action="ignore", category=pmfi.PmfiWarning):
        return fit.summary().loc["aipw"]


def stated_size(message):
    return float(re.search(r"about ([-+][\d.e+-]*\d)", message)[1])


@pytest.mark.parametrize("method", ["fi", FAST_MI])
def test_misfit_is_named_with_its_size_and_remedy(method):
    gaps, full = tables(6000, spread=lambda a: 0.5 + 1.5 * a)
    with pytest.warns(pmfi.PmfiWarning, match="observed values of 'x'.*method='robust'"):
        fit = pmfi.fit(MODEL, gaps, method, seed=1)
    wanted = aipw(pmfi.fit(MODEL, full))
    bias = aipw(fit).estimate - wanted.estimate
    assert abs(bias) > 2 * wanted.se
    assert stated_size(fit.warnings[0]) == pytest.approx(bias, abs=1.2 * wanted.se)


@pytest.mark.slow
def test_the_misfit_has_the_standard_error_that_it_states():
    details = [quietly(MODEL, tables(400, seed)[0]).info["details"] for seed in range(80)]
    scores = np.array([item["misfit"] / item["misfit_se"] for item in details])
    assert abs(scores.mean()) < 0.5
    assert 0.75 < scores.std() < 1.3


def test_a_harmless_departure_from_normality_gives_no_warning():
    gaps, rng = tables(3000)[0], np.random.default_rng(1)
    gaps["idle"] = np.where(rng.random(3000) < 0.3, np.nan, rng.exponential(size=3000))
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["z", "x", "idle"]), gaps, seed=1)
    share = re.search(r"([\d.]+)% for idle", " ".join(repr(fit).split()))[1]
    assert float(share) / 100 == pytest.approx(stats.norm.cdf(-1), abs=0.02)


def test_impossible_imputations_that_carry_the_effect_are_a_warning():
    gaps = tables(1000)[0]
    gaps.loc[gaps.index[gaps.x.isna() & (gaps.A == 0)][0], "Y"] = 60.0
    assert any("'x' values beyond any" in text for text in quietly(MODEL, gaps).warnings)


@pytest.mark.parametrize("method", ["fi", FAST_MI, "robust"])
def test_overimputation_shows_a_wrong_variance_in_each_arm(method):
    gaps = tables(3000, spread=lambda a: 0.5 + 1.5 * a)[0]
    checks = quietly(MODEL, gaps, method).diagnostics
    found = checks.overimputation().sel(column="x")
    assert_allclose(found.rank_share.sum("rank"), 1)
    control, treated = found.coverage.values
    if method == "robust":
        assert_allclose([control, treated], 0.9, atol=0.03)
        assert found.outside == 0
    else:
        assert control > 0.94
        assert treated < 0.84
    _, ranks = checks.plot("overimputation").axes
    assert_allclose([line.get_ydata() for line in ranks.lines[1:]], found.rank_share)


def test_overimputation_of_a_right_model_is_uniform_and_of_a_baseline_empty():
    gaps = tables(3000)[0]
    found = pmfi.fit(MODEL, gaps, seed=1).diagnostics.overimputation().sel(column="x")
    assert_allclose(found.rank_share, 0.1, atol=0.035)
    assert_allclose(*found.quantiles.sel(probability=[0.1, 0.5, 0.9]).values, atol=0.08)
    empty = pmfi.fit(MODEL, gaps, "complete_case").diagnostics
    assert not empty.overimputation().sizes["column"]
    (message,) = empty.plot("overimputation").axes[0].texts
    assert message.get_text().split() == empty.overimputation().attrs["note"].split()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bend", "term"), [(lambda z, x: x**2, "I(x**2)"), (lambda z, x: 1.5 * z * (x - z / 2), "z:x")]
)
def test_an_omitted_term_is_named_and_flexible_terms_repair_it(bend, term):
    gaps, full = tables(2500, bend=bend)
    [message] = [text for text in quietly(MODEL, gaps).warnings if "models lack" in text]
    assert f"the term {term}," in message
    richer = pmfi.Model.from_formulas(f"A ~ z + x + {term}", f"Y ~ A * (z + x + {term})")
    move = aipw(quietly(richer, full)).estimate - aipw(quietly(MODEL, full)).estimate
    assert stated_size(message) == pytest.approx(move, rel=0.5)
    assert abs(aipw(quietly(MODEL, gaps)).estimate - 1) > 0.15
    for method in ("fi", "robust"):
        fit = quietly(FLEXIBLE, gaps, method)
        assert aipw(fit).lower < 1 < aipw(fit).upper
        assert not any("models lack" in text for text in fit.warnings)


def test_flexible_terms_shrink_away_where_the_truth_is_linear():
    full = tables(2000)[1]
    plain, flexible = (aipw(pmfi.fit(model, full)) for model in (MODEL, FLEXIBLE))
    assert abs(flexible.estimate - plain.estimate) < 0.2 * plain.se
    assert flexible.se == pytest.approx(plain.se, rel=0.03)


def test_a_flexible_outcome_model_is_close_to_the_true_polynomial():
    full = tables(3000, bend=lambda z, x: x**2 + z * x)[1]
    fit, peer = quietly(FLEXIBLE, full), smf.ols("Y ~ A + z * x + I(x**2)", full).fit()
    assert fit.summary().estimate["regression"] == pytest.approx(peer.params["A"], abs=0.02)
    sigma = fit.parameters.estimate.sel(parameter="Y: sigma")
    assert float(sigma) == pytest.approx(np.sqrt(peer.scale), rel=0.01)
    assert "effective degrees of freedom" in fit.info["details"]["remarks"][0]


def test_flexible_fits_ignore_units_and_labels():
    full = tables(800, bend=lambda z, x: x**2)[1]
    full["g"] = np.array([*"pqr"])[np.arange(800) % 3]
    changed = full.assign(x=5 - 300 * full.x, Y=10 * full.Y, g=full.g.replace("p", "s"))[::-1]
    model = pmfi.Model.from_columns("A", "Y", ["z", "x", "g"], flexible=True)
    one, other = (aipw(quietly(model, table)) for table in (full, changed))
    assert_allclose(other[["estimate", "se"]] / 10, one[["estimate", "se"]], atol=0.02 * one.se)


@pytest.mark.slow
@pytest.mark.parametrize("method", [FAST_MI, pmfi.MI(10, sampler="laplace", robust=True), "mean"])
def test_flexible_terms_serve_the_other_methods(method):
    gaps, full = tables(600, bend=lambda z, x: z**2)
    found, wanted = aipw(quietly(FLEXIBLE, gaps, method)), aipw(quietly(FLEXIBLE, full))
    assert abs(found.estimate - wanted.estimate) < (4 if method == "mean" else 2) * wanted.se
