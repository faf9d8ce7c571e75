"""Estimands, scales, subgroups, designs and variances, against other implementations."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from scipy import stats
from scipy.special import expit, logit
from statsmodels.treatment.treatment_effects import TreatmentEffect

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
BINARY_MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])
SURVEY = json.loads((Path(__file__).parents[1] / "r" / "reference.json").read_text())["stratified"]
ESTIMATORS = ["ipw", "hajek", "aipw", "regression"]
LINKS = {"difference": lambda x: x, "ratio": np.log, "odds_ratio": logit}


@pytest.mark.parametrize(("estimand", "group"), [("ate", "all"), ("att", 1), ("atc", 0)])
def test_estimands_match_statsmodels(gaussian, estimand, group):
    rows = gaussian.dropna()
    selection = smf.logit("A ~ x1 + x2 + x3", rows).fit(disp=0)
    peer = TreatmentEffect(
        smf.ols("Y ~ x1 + x2 + x3", rows), rows.A.values, results_select=selection
    )
    fit = pmfi.fit(MODEL, rows)
    for ours, theirs in (("hajek", peer.ipw), ("regression", peer.ra)):
        result = theirs(effect_group=group)
        effect, means = fit.effect(ours, estimand=estimand), fit.means(ours, estimand=estimand)
        np.testing.assert_allclose([effect.estimate, *means.estimate], result.effect, atol=1e-5)
        np.testing.assert_allclose([effect.se, *means.se], result.sd, rtol=0.01)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize("clip", [None, (0.35, 0.55)])
def test_estimands_scales_and_clipping_match_delicatessen(binary, estimand, clip):
    rows = binary.dropna()
    x, a, y = np.c_[np.ones(len(rows)), rows[["x1", "x2"]]], rows.A.values, rows.Y.values
    fit = pmfi.fit(BINARY_MODEL, rows)

    def stack(theta):
        e, m0, m1 = (expit(x @ theta[k : k + 3]) for k in (0, 3, 6))
        lines = [*(x.T * (a - e)), *(x.T * (1 - a) * (y - m0)), *(x.T * a * (y - m1))]
        e = np.clip(e, *clip) if clip else e
        tilt, member = {
            "ate": (1, 1),
            "att": (e, a),
            "atc": (1 - e, 1 - a),
            "ato": (e * (1 - e),) * 2,
        }[estimand]
        for k, (mean, weight) in enumerate([(m0, tilt * (1 - a) / (1 - e)), (m1, tilt * a / e)]):
            ipw, hajek, aipw, regression = theta[9 + k :: 2]
            lines += [weight * y - member * ipw, weight * (y - hajek)]
            lines += [member * (mean - aipw) + weight * (y - mean), member * (mean - regression)]
        return np.array(lines)

    peer = MEstimator(stack, init=[0] * 9 + [0.5] * 8)
    peer.estimate(solver="lm")
    for scale, link in LINKS.items():
        effects = fit.effect(ESTIMATORS, estimand=estimand, scale=scale, clip=clip, level=0.9)
        for k, estimator in enumerate(ESTIMATORS):
            arms = slice(9 + 2 * k, 11 + 2 * k)
            means = peer.theta[arms]
            slope = [-1, 1] * (link(means + 1e-6) - link(means - 1e-6)) / 2e-6
            se = np.sqrt(slope @ peer.variance[arms, arms] @ slope * len(rows) / (len(rows) - 1))
            wanted = np.diff(link(means)) + stats.norm.ppf([0.5, 0.05, 0.95]) * se
            found = effects.sel(estimator=estimator)[["estimate", "lower", "upper"]].to_dataarray()
            np.testing.assert_allclose(
                found if scale == "difference" else np.log(found), wanted, atol=1e-4
            )
    if clip:
        e = expit(x @ peer.theta[:3])
        assert effects.attrs["clipped"] == np.sum((e < clip[0]) | (e > clip[1])) > 0


@pytest.fixture
def stratified(binary):
    return binary.assign(stratum=(pd.factorize(binary.psu, sort=True)[0] + 1) % 5)


def test_a_stratified_design_matches_r_survey(stratified):
    design = pmfi.Design("weight", "psu", "stratum")
    fit = pmfi.fit(
        pmfi.Model.from_columns("A", "Y", ["x2"]), stratified, "complete_case", design=design
    )
    effects, ratios = fit.summary(), fit.summary(scale="ratio")
    np.testing.assert_allclose(effects.estimate, SURVEY["difference"]["estimate"], atol=1e-6)
    np.testing.assert_allclose(effects.se, SURVEY["difference"]["se"], rtol=1e-4)
    np.testing.assert_allclose(ratios.log_se, SURVEY["log_ratio"]["se"], rtol=1e-4)
    assert (effects.df == SURVEY["df"]).all()

    fit = pmfi.fit(BINARY_MODEL, stratified, "complete_case", design=design)
    found = fit.parameters.sel(parameter=["A: Intercept", "A: x1", "A: x2"])
    np.testing.assert_allclose(found.estimate, SURVEY["propensity"]["estimate"], atol=1e-6)
    np.testing.assert_allclose(found.se, SURVEY["propensity"]["se"], rtol=1e-4)

    crude = pmfi.fit(pmfi.Model.from_columns("A", "Y", []), stratified, design=design)
    se = crude.effect("hajek", variance="jackknife").se
    assert float(se) == pytest.approx(SURVEY["jackknife"]["se"][1], rel=1e-3)


def test_weights_count_as_copies_and_only_their_ratios_matter(binary):
    binary["weight"] = 1e4 * (binary.index % 3)
    weighted = pmfi.fit(BINARY_MODEL, binary, design=pmfi.Design("weight", "psu"))
    copies = binary.loc[binary.index.repeat(binary.index % 3)]
    copied = pmfi.fit(BINARY_MODEL, copies, design=pmfi.Design(cluster="psu"))
    np.testing.assert_allclose(
        weighted.summary(estimand="att").iloc[:, :4],
        copied.summary(estimand="att").iloc[:, :4],
        atol=1e-5,
    )
    assert "267 rows have a sampling weight of zero" in repr(weighted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(weight=d.weight.mask(d.index == 3)), "missing or negative in row 3"),
        (lambda d: d.assign(psu=d.psu.mask(d.index == 3)), "'psu' is missing in row 3"),
        (lambda d: d.assign(stratum=d.stratum.mask(d.psu == d.psu[0], 77)), "only one in 77"),
    ],
)
def test_bad_designs(stratified, change, message):
    with pytest.raises(pmfi.DataError, match=message):
        pmfi.fit(BINARY_MODEL, change(stratified), design=pmfi.Design("weight", "psu", "stratum"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "binary"])
@pytest.mark.parametrize(
    ("variance", "count"), [(pmfi.Jackknife(groups=400), 400), ("bootstrap", 500)]
)
def test_resampling_agrees_with_the_sandwich(request, name, variance, count):
    fit = pmfi.fit(
        MODEL if name == "gaussian" else BINARY_MODEL, request.getfixturevalue(name), seed=1
    )
    resampled, sandwich = fit.summary(variance=variance), fit.summary()
    np.testing.assert_array_equal(resampled.estimate, sandwich.estimate)
    # Three Monte Carlo errors of a standard deviation from `count` values.
    np.testing.assert_allclose(resampled.se, sandwich.se, rtol=3 / np.sqrt(2 * count))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "complete_case", "mean", pmfi.MI(3, sampler="laplace")])
def test_resampling_follows_the_design(stratified, method):
    fit = pmfi.fit(
        BINARY_MODEL, stratified, method, design=pmfi.Design("weight", "psu", "stratum"), seed=1
    )
    # The two differ by terms of order parameters / clusters, here 11 / 40 of the variance at most.
    excess = fit.summary(variance="jackknife").se / fit.summary().se - 1
    assert excess.between(0, 0.13).all()
    np.testing.assert_allclose(
        fit.summary(variance=pmfi.Bootstrap(200)).se, fit.summary().se, rtol=0.15
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The imputation model")  # It lacks x3.
def test_the_jackknife_refits_the_nuisance_parameters(gaussian):
    rows = gaussian[:60]
    model = pmfi.Model.from_formulas("A ~ x2", "Y ~ A + x1 + x2")
    whole = pmfi.fit(model, rows).effect("ipw", variance=pmfi.Jackknife(leave_out=1))
    parts = np.array([pmfi.fit(model, rows.drop(k)).effect("ipw").estimate for k in rows.index])
    assert float(whole.se) == pytest.approx(
        np.sqrt(59 / 60 * np.sum((parts - float(whole.estimate)) ** 2)), rel=0.01
    )


@pytest.mark.slow
def test_the_number_of_workers_does_not_matter(gaussian):
    one, two = (
        pmfi.fit(MODEL, gaussian, seed=1).summary(variance=pmfi.Bootstrap(30, workers=k))
        for k in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_subgroups_of_a_complete_variable_are_separate_analyses(gaussian):
    model = pmfi.Model.from_formulas("A ~ x3 * x1", "Y ~ A * x3 * x1")
    effects = pmfi.fit(model, gaussian).effect(by="x3")
    for level, rows in gaussian.groupby("x3"):
        alone = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x1"]), rows).effect()
        assert float(effects.estimate.sel(group=level)) == pytest.approx(
            float(alone.estimate), abs=1e-6
        )
        assert float(effects.se.sel(group=level)) == pytest.approx(float(alone.se), rel=0.005)


@pytest.mark.parametrize("method", ["fi", pmfi.MI(20, sampler="laplace")])
def test_subgroups_of_an_incomplete_variable(method):
    rng, n = np.random.default_rng(0), 4000
    g = rng.binomial(1, 0.4, n)
    a = rng.binomial(1, expit(g - 0.5))
    y = g + a * (1 + 2 * g) + rng.normal(size=n)
    labels = pd.Series(np.array(["few", "many"])[g]).mask(rng.random(n) < expit(y - 2))
    fit = pmfi.fit(
        pmfi.Model.from_columns("A", "Y", ["g"]),
        pd.DataFrame({"g": labels, "A": a, "Y": y}),
        method,
        seed=1,
    )
    effects = fit.effect(by="g").sel(group=["few", "many"])
    assert (np.abs(effects.estimate - [1, 3]) < 4 * effects.se).all()
    assert (effects.se < 0.12).all()


@pytest.mark.parametrize("method", ["fi", "complete_case", pmfi.MI(3, sampler="laplace")])
@pytest.mark.parametrize("variance", ["sandwich", pmfi.Jackknife(groups=5)])
def test_a_users_function_reproduces_aipw(gaussian, method, variance):
    def aipw(theta, rows, fitted):
        treated = fitted.treated + rows.A * (rows.Y - fitted.treated) / fitted.propensity
        control = fitted.control + (1 - rows.A) * (rows.Y - fitted.control) / (
            1 - fitted.propensity
        )
        return treated - control - theta[0]

    fit = pmfi.fit(MODEL, gaussian, method, seed=1)
    ours, built_in = fit.solve(aipw, {"ate": 0}, variance=variance), fit.effect(variance=variance)
    np.testing.assert_allclose(
        [ours.estimate[0], ours.se[0]], [built_in.estimate, built_in.se], rtol=1e-5
    )


def test_a_users_regression_equals_the_models_own(binary):
    def scores(theta, rows, fitted):
        design = np.array([np.ones(len(rows)), rows.x1, rows.x2])
        return design * (rows.A.values - expit(theta @ design))

    fit = pmfi.fit(BINARY_MODEL, binary)
    ours, own = (
        fit.solve(scores, [3, -3, 3]),
        fit.parameters.sel(parameter=["A: Intercept", "A: x1", "A: x2"]),
    )
    np.testing.assert_allclose([ours.estimate, ours.se], [own.estimate, own.se], atol=1e-4)


def test_a_step_in_a_users_function_refines_the_support(gaussian):
    fit = pmfi.fit(
        pmfi.Model.from_formulas("A ~ x1 + x3", "Y ~ A + x1 + x3 + x2"), gaussian, seed=1
    )
    share = fit.solve(lambda theta, rows, fitted: (rows.x2 > 1) - theta[0], 0.5)
    p, lost = fit.parameters.estimate.to_series(), gaussian[gaussian.x2.isna()]
    prior = p["x2: Intercept"] + p["x2: x1"] * lost.x1 + p["x2: x3"] * lost.x3
    rest = (
        lost.Y
        - p["Y: Intercept"]
        - p["Y: A"] * lost.A
        - p["Y: x1"] * lost.x1
        - p["Y: x3"] * lost.x3
    )
    precision = p["x2: sigma"] ** -2 + (p["Y: x2"] / p["Y: sigma"]) ** 2
    mean = (prior / p["x2: sigma"] ** 2 + p["Y: x2"] * rest / p["Y: sigma"] ** 2) / precision
    exact = ((gaussian.x2 > 1).sum() + stats.norm.sf(1, mean, precision**-0.5).sum()) / len(
        gaussian
    )
    assert float(share.estimate[0]) == pytest.approx(exact, abs=0.02 * float(share.se[0]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda theta, rows, fitted: rows.Y - rows.x1.mean() - theta[0], "depends on other rows"),
        (lambda theta, rows, fitted: [rows.Y, rows.Y], "must return 1 array"),
        (lambda theta, rows, fitted: (theta[0] > rows.Y) - 0.5, "smooth in theta"),
        (lambda theta, rows, fitted: rows.Y**2 + theta[0] ** 2, "no root"),
    ],
)
def test_estimating_functions_that_cannot_be_solved(gaussian, function, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        pmfi.fit(MODEL, gaussian).solve(function, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "aipv"}, "Did you mean 'aipw'"),
        ({"estimand": "ATT"}, "Did you mean 'att'"),
        ({"scale": "odds_ratio"}, "between 0 and 1"),
        ({"level": 95}, "between 0 and 1"),
        ({"by": "x2"}, "no subgroups"),
        ({"by": "Y"}, "takes a confounder"),
        ({"clip": (0.9, 0.1)}, "clip must"),
        ({"clip": (None, 0.9)}, "clip must"),
        ({"variance": "robust"}, "sandwich"),
    ],
)
def test_bad_options(gaussian, options, message):
    with pytest.raises(pmfi.OptionError, match=message):
        pmfi.fit(MODEL, gaussian).effect(**options)


@pytest.mark.slow
def test_workers_take_functions_from_a_script(tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text(
        "import multiprocessing\n"
        "from scipy.special import expit\n"
        "import pmfi\n"
        "model = pmfi.Model.from_columns('A', 'Y', ['x1', 'x2'])\n"
        "fit = pmfi.fit(model, pmfi.datasets.simulate(300, seed=0), seed=1)\n"
        "for k in (1, 2):\n"
        "    variance = pmfi.Jackknife(groups=4, workers=k)\n"
        "    result = fit.solve(lambda t, rows, _: rows.A - expit(t[0]), 0, variance=variance)\n"
        "    print(result.se.item())\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    serial, parallel = map(float, done.stdout.split())
    assert serial == parallel > 0
