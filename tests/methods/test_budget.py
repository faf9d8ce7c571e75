"""One budget of error: it is kept, it is reported truly, and cheap exactness survives it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi.methods.robust import correcting

CONFOUNDERS = ["age", "sex", "load", "grade", "level"]
MODEL = pmfi.Model.from_columns("A", "Y", CONFOUNDERS)


def clinic(rows, incomplete=("load", "grade", "level")):
    """Skewed and heaped confounders, which go missing by the treatment and the outcome."""
    rng = np.random.default_rng(0)
    age, sex = rng.normal(size=rows), rng.binomial(1, 0.5, rows)
    load = rng.lognormal(0.3 * age, 0.5)
    level = np.round(2 * (0.5 * np.log(load) + rng.normal(size=rows))) / 2
    grade = rng.binomial(1, expit(0.5 * level))
    treated = rng.binomial(1, expit(-0.9 + 0.3 * age + 0.4 * load + 0.3 * level + 0.4 * grade))
    outcome = treated + 0.5 * age + 0.6 * load + 0.5 * level + 0.5 * grade + rng.normal(size=rows)
    table = pd.DataFrame(dict(zip(CONFOUNDERS, (age, sex, load, grade, level), strict=True)))
    for name in incomplete:
        table[name] = table[name].mask(rng.random(rows) < expit(-1.5 + 0.3 * outcome - treated / 2))
    return table.assign(A=treated, Y=outcome)


def aipw(table, method, seed=1):
    effect = pmfi.fit(MODEL, table, method, seed=seed).effect()
    return effect.estimate.item(), effect.se.item(), effect.attrs["integration_error"]


@pytest.mark.slow
def test_seeds_and_orders_of_the_rows_differ_by_what_the_fit_reports():
    orders = [clinic(1500).sample(frac=1, random_state=k) for k in range(16)]
    estimates, errors, reported = np.array([aipw(x, "robust", k) for k, x in enumerate(orders)]).T
    assert (reported > 0.02).all() and (reported <= 0.1).all()
    # With 16 seeds, a true figure gives a ratio in this range 999 times in 1,000.
    ratio = estimates.std(ddof=1) / errors.mean() / np.sqrt(np.mean(reported**2))
    assert 0.45 < ratio < 1.63
    assert errors.std(ddof=1) / errors.mean() < 0.03


@pytest.mark.slow
def test_separation_does_not_mislead_the_pilot(shared, monkeypatch):
    """In pbc, every control with ascites had the event."""
    errors, analyse = {}, correcting.fit_uncorrected

    def watched(*arguments):
        found = analyse(*arguments)
        errors[arguments[-1]] = np.sqrt(found.variances[0])
        return found

    monkeypatch.setattr(correcting, "fit_uncorrected", watched)
    table = pd.read_csv(shared / "pbc.csv.gz")
    model = pmfi.Model.from_columns("A", "Y", list(table.columns.drop(["A", "Y"])))
    for seed in range(2):
        pmfi.fit(model, table, "robust", seed=seed)
        assert errors["pilot"] == pytest.approx(errors["tuning"], rel=0.2)


@pytest.mark.slow
def test_a_stated_tolerance_is_honoured_and_the_default_agrees_with_it():
    table = clinic(1500)
    close, se, error = aipw(table, pmfi.FI(robust=True, integration_tolerance=0.02))
    assert error <= 0.02
    rough, rough_se, _ = aipw(table, "robust")
    assert abs(rough - close) < 0.3 * se
    assert rough_se == pytest.approx(se, rel=0.03)


@pytest.mark.filterwarnings("ignore:The imputed values and the correction are sampled")
def test_a_tolerance_that_the_points_cannot_meet_is_warned_of():
    options = pmfi.FI(robust=True, integration_tolerance=0.002, max_points=6)
    fit = pmfi.fit(MODEL, clinic(1500), options, seed=1)
    assert fit.effect().attrs["integration_error"] > 0.002
    assert any("max_points" in message for message in fit.warnings)


@pytest.mark.parametrize("incomplete", [("load",), ("load", "level")])
def test_plain_fi_with_few_incomplete_columns_is_as_exact_as_when_asked(incomplete):
    table = clinic(1500, incomplete)
    assert aipw(table, "fi") == aipw(table, pmfi.FI(integration_tolerance=0.02))


def test_a_small_discrete_table_is_the_same_for_any_seed():
    table = clinic(300, ("grade",))
    first, second = (aipw(table, "robust", seed) for seed in (1, 2))
    assert first[2] == 0
    assert_allclose(first, second, atol=0.01 * first[1])


def test_later_questions_reuse_the_fits_points_and_probes(monkeypatch):
    fit = pmfi.fit(MODEL, clinic(1500), "robust", seed=1)
    monkeypatch.setattr(correcting.Corrector, "finish", None)
    for options in ({"estimand": "att"}, {"by": "sex"}):
        assert 0 < fit.effect(**options).attrs["integration_error"] < 0.25


@pytest.mark.slow
def test_the_noise_of_the_completions_behind_the_odds_is_counted():
    """Every point and probe is taken here, so nothing else follows the seed."""
    table = clinic(300, ("grade", "sex"))
    estimates, errors, reported = np.array([aipw(table, "robust", k) for k in range(16)]).T
    ratio = estimates.std(ddof=1) / errors.mean() / np.sqrt(np.mean(reported**2))
    assert 0.45 < ratio < 1.63
    tight = aipw(table, pmfi.FI(robust=True, integration_tolerance=0.01))[2]
    assert 0 < tight < reported.mean() / 3


@pytest.mark.filterwarnings("ignore:The imputed values and the correction are sampled")
def test_the_warning_names_the_limit_that_binds():
    options, limits = pmfi.FI(robust=True, integration_tolerance=0.01), pmfi.Limits(points=20_000)
    fit = pmfi.fit(MODEL, clinic(1500), options, seed=1, limits=limits)
    assert any("Raise pmfi.Limits(points=" in message for message in fit.warnings)


@pytest.mark.slow
def test_the_recorded_settings_repeat_the_fit():
    fit = pmfi.fit(MODEL, clinic(600), "robust")
    settings = fit.info["settings"]
    again = pmfi.fit(MODEL, clinic(600), pmfi.FI(**settings["options"]), seed=settings["seed"])
    assert again.summary().equals(fit.summary())


@pytest.mark.slow
def test_a_column_with_one_gap_may_draw_no_probe():
    table, rng = clinic(4000), np.random.default_rng(0)
    lone = {f"lone{k}": np.where(table.index == k, np.nan, rng.normal(size=4000)) for k in range(6)}
    model = pmfi.Model.from_columns("A", "Y", [*CONFOUNDERS, *lone])
    fit = pmfi.fit(model, table.assign(**lone), "robust", seed=1)
    blocks = fit._estimation.live("probes").result.analysis.finished.correction.probes.blocks
    assert any(block.start == block.stop for block in blocks)
    estimate, se, _ = aipw(table, "robust")
    assert abs(fit.effect().estimate.item() - estimate) < 0.5 * se


def test_gaps_in_rows_without_weight_leave_the_complete_rows_answer():
    table = clinic(600, ("load",))
    table["weight"] = 1.0 * table["load"].notna()
    found = pmfi.fit(MODEL, table, "robust", design=pmfi.Design("weight"), seed=1).effect()
    assert_allclose(found.estimate, pmfi.fit(MODEL, table.dropna()).effect().estimate, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.* of the rows lack .load.")
def test_no_seen_value_stands_for_more_rows_than_there_are_for_each_parameter():
    table, rng = clinic(600, ()), np.random.default_rng(1)
    lost = rng.random(600) < expit(4 * table.age)
    lost[table.age.idxmax()] = False
    fit = pmfi.fit(MODEL, table.assign(load=table.load.mask(lost)), "robust", seed=1)
    correction = fit._estimation.live("probes").result.analysis.finished.correction
    # The outcome has an intercept and five slopes in each arm, and one sigma.
    most, counts = 600 / 13, correction.probes.hidden.support.counts
    assert correction.odds.max() > 2 * most
    assert (correction.odds * correction.damping.seen).max() <= most * (1 + 1e-9)
    hidden = np.repeat(correction.odds, counts) * correction.damping.hidden
    assert hidden.max() == pytest.approx(most)
    assert fit.info["details"]["damped_probes"] > 0
