"""Values beyond a detection limit, or otherwise known only by their bounds."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.special import expit, log_expit, logsumexp
from typer.testing import CliRunner

import pmfi
from pmfi.cli import app

LOGS = {"treatment": "A ~ log(x)", "outcome": "Y ~ A + log(x)"}


def world(n=600, seed=0, draw=lambda rng, n: np.exp(rng.standard_normal(n)), load=np.log):
    rng = np.random.default_rng(seed)
    x = draw(rng, n)
    a = rng.binomial(1, expit(0.6 * (load(x) - load(x).mean())))
    return pd.DataFrame({"x": x, "A": a, "Y": a + load(x) + rng.standard_normal(n)}), rng


def written(x, lower, upper):
    lower, upper = np.broadcast_arrays(lower, upper, x)[:2]
    cells = zip(x, lower, upper, strict=True)
    return [f"<{a}" if v < a else f"> {b}" if v > b else repr(float(v)) for v, a, b in cells]


def imputed(fit, data):
    long = fit.imputed()
    return long[long.weight > 0], long.unit[long.weight > 0].to_numpy()


def brute_force(data, points, log_weights, log_density, start):
    """The effect at the maximum of the likelihood, summed over each row's own points."""
    a, y = data.A.to_numpy()[:, None], data.Y.to_numpy()[:, None]

    def loss(p):
        logs = log_density(points, p[6:]) + log_expit((2 * a - 1) * (p[0] + p[1] * points))
        logs += stats.norm.logpdf(y, p[2] + p[3] * a + p[4] * points, np.exp(p[5]))
        return -logsumexp(logs + log_weights, axis=1).sum()

    return optimize.minimize(loss, [0, 0.5, 0, 1, 1, 0, *start], method="BFGS").x[3]


def legendre(lower, upper):
    nodes, weights = np.polynomial.legendre.leggauss(48)
    half = (upper - lower)[:, None] / 2
    widths = np.where(half > 0, half, 0.5)
    return lower[:, None] + half * (nodes + 1), np.log(widths * weights)


def normal(points, p):
    return stats.norm.logpdf(points, p[0], np.exp(p[1]))


@pytest.mark.slow
def test_limits_that_differ_by_row_give_the_maximum_of_the_censored_likelihood():
    data, rng = world()
    lower, x = rng.choice([0.5, 0.8, 1.1], len(data)), data.x.to_numpy()
    gone = rng.random(len(x)) < 0.1
    shown = data.assign(x=pd.Series(written(x, lower, 4.0)).mask(gone))
    fit = pmfi.fit(pmfi.Model.from_formulas(**LOGS), shown, seed=1)
    low = np.select([gone | (x < lower), x > 4], [-7, np.log(4)], np.log(x))
    high = np.select([gone | (x > 4), x < lower], [7, np.log(lower)], np.log(x))
    expected = brute_force(data, *legendre(low, high), normal, [0, 0])
    assert fit.effect("regression").estimate.item() == pytest.approx(expected, abs=1e-3)
    assert fit.info["submodels"]["x"][1] == "lognormal"


def test_a_count_under_five_is_at_most_four():
    data, _ = world(draw=lambda rng, n: rng.poisson(5, n), load=lambda x: 0.4 * x)
    shown = data.assign(x=np.where(data.x < 5, "<5", np.where(data.x >= 8, ">=8", data.x)))
    model = pmfi.Model.from_formulas("A ~ x", "Y ~ A + x", families={"x": "poisson"})
    fit, x, counts = pmfi.fit(model, shown, seed=1), data.x.to_numpy()[:, None], np.arange(40.0)
    allowed = np.where(x < 5, counts < 5, np.where(x >= 8, counts >= 8, counts == x))
    expected = brute_force(
        data,
        counts[None],
        np.where(allowed, 0, -np.inf),
        lambda points, p: stats.poisson.logpmf(points, np.exp(p[0])),
        [1.5],
    )
    assert fit.effect("regression").estimate.item() == pytest.approx(expected, abs=1e-3)


def test_two_columns_can_give_every_value_as_a_bracket():
    data, _ = world(draw=lambda rng, n: rng.normal(0, 1, n), load=lambda x: x)
    edges = np.array([-np.inf, -1, -0.3, 0.4, 1.2, np.inf])
    place = np.searchsorted(edges, data.x)
    low, high = edges[place - 1], edges[place]
    table = data[["A", "Y"]].assign(low=low, high=np.where(np.isinf(high), np.nan, high))
    model = pmfi.Model.from_formulas("A ~ x", "Y ~ A + x", bounds={"x": ("low", "high")})
    expected = brute_force(data, *legendre(low.clip(-7), high.clip(max=7)), normal, [0, 0])
    for method in ("fi", "robust"):
        fit = pmfi.fit(model, table, method, seed=1)
        assert fit.effect("regression").estimate.item() == pytest.approx(expected, abs=0.02)
    assert np.isfinite(fit.diagnostics.balance().smd).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "fi",
        "robust",
        pmfi.FI(draws=200),
        pmfi.MI(10, sampler="laplace"),
        pmfi.MI(10, sampler="laplace", robust=True),
    ],
)
def test_every_method_imputes_inside_the_interval(method, tmp_path):
    data, rng = world()
    data["z"] = pd.Series(rng.normal(np.log(data.x))).mask(rng.random(len(data)) < 0.2)
    model = pmfi.Model.from_formulas(
        "A ~ log(x) + z", "Y ~ A + log(x) + z", ["z ~ log(x)"], families={"x": "lognormal"}
    )
    fit = pmfi.fit(model, data.assign(x=written(data.x, 0.8, 4.0)), method, seed=1)
    long, units = imputed(fit, data)
    true = data.x.to_numpy()[units]
    assert long.x[true < 0.8].between(0, 0.8, "neither").all() and (long.x[true > 4] > 4).all()
    full = pmfi.fit(model, data, seed=1).effect()
    assert abs(fit.effect().estimate - full.estimate) < full.se
    fit.save(tmp_path / "fit.nc")
    assert repr(pmfi.load(tmp_path / "fit.nc")) == repr(fit)
    assert "known only by their bounds" in " ".join(repr(fit).split())


def test_text_numbers_and_a_file_say_the_same(tmp_path):
    data, _ = world()
    text = data.assign(x=written(data.x, 0.8, np.inf))
    blank = data.assign(x=data.x.where(data.x > 0.8), limit=0.8)
    expected = pmfi.fit(pmfi.Model.from_formulas(**LOGS), text, seed=1).summary()
    for limit in (0.8, "limit"):
        model = pmfi.Model.from_formulas(**LOGS, bounds={"x": (None, limit)})
        pd.testing.assert_frame_equal(pmfi.fit(model, blank, seed=1).summary(), expected)
    formulas = ["--treatment-formula", LOGS["treatment"], "--outcome-formula", LOGS["outcome"]]
    for table, flags in ((text, []), (blank, ["--bounds", "x=,limit"])):
        table.to_csv(tmp_path / "lab.csv", index=False)
        out = ["--seed", "1", "--export-effects", str(tmp_path / "effects.csv")]
        assert (
            CliRunner()
            .invoke(app, ["estimate", str(tmp_path / "lab.csv"), *formulas, *flags, *out])
            .exit_code
            == 0
        )
        np.testing.assert_allclose(
            pd.read_csv(tmp_path / "effects.csv").estimate, expected.estimate
        )


def test_row_order_and_units_change_nothing():
    data, _ = world()
    model = pmfi.Model.from_formulas(**LOGS)
    first = pmfi.fit(model, data.assign(x=written(data.x, 0.8, np.inf)), seed=1).summary()
    other = data.assign(x=written(1000 * data.x, 800.0, np.inf)).iloc[::-1]
    np.testing.assert_allclose(
        pmfi.fit(model, other, seed=1).summary().estimate, first.estimate, atol=2e-3
    )


def test_a_graph_takes_limits_too():
    data, _ = world()
    with pm.Model() as graph:
        b, s = pm.Normal("b", 0, 10, shape=6), pm.HalfNormal("s", 3, shape=2)
        x = pm.LogNormal("x", b[0], s[0])
        a = pm.Bernoulli("A", logit_p=b[1] + b[2] * pm.math.log(x))
        pm.Normal("Y", b[3] + b[4] * a + b[5] * pm.math.log(x), s[1])
    shown = data.assign(x=written(data.x, 0.8, np.inf))
    models = pmfi.Model.from_pymc(graph, "A", "Y"), pmfi.Model.from_formulas(**LOGS)
    own, stated = (pmfi.fit(model, shown, seed=1).summary() for model in models)
    np.testing.assert_allclose(own.estimate, stated.estimate, atol=2e-3)


def test_the_mean_baseline_substitutes_half_the_limit():
    data, _ = world()
    model = pmfi.Model.from_formulas(**LOGS)
    fit = pmfi.fit(model, data.assign(x=written(data.x, 0.8, np.inf)), "mean")
    halved = pmfi.fit(model, data.assign(x=data.x.where(data.x > 0.8, 0.4)))
    np.testing.assert_allclose(fit.summary().estimate, halved.summary().estimate)


def test_a_few_labels_with_signs_stay_categories():
    data, _ = world()
    groups = data.assign(x=np.select([data.x < 0.5, data.x > 2], ["<0.5", ">2"], "0.5-2"))
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x"]), groups)
    assert fit.info["missing"] == {}


@pytest.mark.parametrize(
    "options, change, message",
    [
        ({}, {"x": lambda d: d.x.astype(str).mask(d.x < 0.5, "<LOD")}, "with that limit"),
        ({"bounds": {"x": (2, 1)}}, {}, "above its upper bound"),
        ({"bounds": {"x": (None, 0)}, "families": {"x": "gamma"}}, {}, "no value within"),
        ({"bounds": {"x": (None, 1)}, "families": {"x": "ordinal"}}, {}, "with no levels"),
        ({"bounds": {"y": (None, 1)}}, {}, "does not use"),
        ({"bounds": {"x": (None, "lod")}}, {}, "no column 'lod'"),
        ({"bounds": {"x": 0.8}}, {}, "a lower and an upper"),
    ],
)
def test_bad_bounds_are_explained(options, change, message):
    data, _ = world(100)
    table = data.assign(**(change or {"x": data.x.where(data.x > 0.8)}))
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x"], **options), table)
