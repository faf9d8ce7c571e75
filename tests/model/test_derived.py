"""Totals, differences and ratios are computed from their imputed parts."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pmfi

KINDS = {
    "total": lambda u, v: u + v,
    "difference": lambda u, v: u - v,
    "mean": lambda u, v: (u + v) / 2,
    "ratio": lambda u, v: u / v,
    "index": lambda u, v: 1e4 * u / v**2,
}


def body(kind, n=1000, digits=None):
    rng = np.random.default_rng(0)
    v = rng.normal(170, 9, n)
    u = rng.normal(80 + 0.5 * (v - 170), 10)
    d = KINDS[kind](u, v)
    load = (d - d.mean()) / d.std()
    a = rng.binomial(1, expit(0.5 * load))
    full = pd.DataFrame({"u": u, "v": v, "A": a, "Y": a + load + rng.standard_normal(n)})
    seen = full.assign(u=full.u.mask(rng.random(n) < 0.2), v=full.v.mask(rng.random(n) < 0.2))
    derived = KINDS[kind](seen.u, seen.v)
    return full.assign(d=d), seen.assign(d=derived if digits is None else derived.round(digits))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, digits", [*((kind, None) for kind in KINDS), ("index", 1), ("total", 0)]
)
def test_any_order_of_listing_gives_the_model_that_computes_it(kind, digits):
    _, seen = body(kind, digits=digits)
    term = {"ratio": " + I(u / v)", "index": " + I(u / v**2)"}.get(kind, "")
    stated = pmfi.Model.from_formulas(f"A ~ u + v{term}", f"Y ~ A * (u + v{term})")
    expected = pmfi.fit(stated, seen, seed=1).summary()
    for order in permutations("uvd") if kind == "total" else [[*"dvu"]]:
        fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", order), seen, seed=1)
        assert (abs(fit.summary().estimate - expected.estimate) < 0.03 * expected.se).all()
        long = fit.imputed()
        np.testing.assert_allclose(long.d, KINDS[kind](long.u, long.v), rtol=1e-9)
        assert "d" in fit.diagnostics.balance().term


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", pmfi.MI(5, sampler="laplace"), "mean"])
def test_a_formula_states_one(method):
    _, seen = body("ratio")
    model = pmfi.Model.from_formulas("A ~ d", "Y ~ A + d", ["u ~ v", "d ~ I(u / v)"])
    direct = pmfi.Model.from_formulas("A ~ I(u / v)", "Y ~ A + I(u / v)", ["u ~ v"])
    fit, expected = (pmfi.fit(item, seen, method, seed=1).summary() for item in (model, direct))
    noise = 3 * np.sqrt(2) * expected.get("monte_carlo_error", 0)
    assert (abs(fit.estimate - expected.estimate) < 0.1 * expected.se + noise).all()


@pytest.mark.parametrize("kind", ["total", "ratio"])
def test_a_recorded_result_gives_back_the_one_part_that_is_missing(kind):
    full, seen = body(kind)
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", [*"uvd"]), seen.assign(d=full.d), seed=1)
    long = fit.imputed()
    np.testing.assert_allclose(KINDS[kind](long.u, long.v), full.d[long.unit], rtol=1e-6)
    assert set(fit.weights.unit.values) == set(np.flatnonzero(seen.u.isna() & seen.v.isna()))


def test_recorded_values_that_go_unused_are_counted():
    full, seen = body("ratio")
    model = pmfi.Model.from_formulas("A ~ d", "Y ~ A + d", ["d ~ I(u / v)"])
    both = (seen.u.isna() & seen.v.isna()).sum()
    with pytest.warns(pmfi.PmfiWarning, match=f"'d' is recorded in {both} rows that lack several"):
        pmfi.fit(model, seen.assign(d=full.d), seed=1)


def test_a_close_second_measurement_is_not_derived():
    full, seen = body("total")
    again = (full.u + np.random.default_rng(1).normal(0, 0.2, len(full))).mask(seen.v.isna())
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", [*"uvd"]), seen.assign(v=full.v, d=again))
    assert "d" in fit.info["submodels"]
