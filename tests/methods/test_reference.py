"""Agreement with published figures and with other implementations."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.treatment.treatment_effects import TreatmentEffect

import pmfi

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
BINARY_MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])
MODEL_FILES = sorted((Path(__file__).parents[2] / "models").glob("*.py"))


def assert_matches(fit, reference, absolute=None, relative_se=0.01):
    for estimator, values in reference.items():
        effect = fit.effect(estimator)
        tolerance = absolute or 0.02 * values["se"]
        assert float(effect.estimate) == pytest.approx(values["estimate"], abs=tolerance)
        assert float(effect.se) == pytest.approx(values["se"], rel=relative_se)


@pytest.mark.parametrize(
    ("steps", "weights"),
    [(1, [0.1129, 0.2581, 0.1714, 0.2429]), (200, [0.0886, 0.2743, 0.1333, 0.3000])],
)
def test_worked_example(model_file, steps, weights):
    example = model_file("worked_example")
    method = pmfi.FI(draws=example["draws"], algorithm="em", max_iterations=steps)
    with pytest.warns(pmfi.PmfiWarning):
        fit = pmfi.fit(example["model"], example["data"], method)
    found = fit.imputed().loc[[2, 3]].groupby(["unit", "X2"]).weight.first()
    np.testing.assert_allclose(found, weights, atol=5e-5)
    assert fit.converged == (steps > 1)


@pytest.mark.parametrize("method", ["fi", "complete_case"])
def test_gaussian_sample(gaussian, expected, method):
    assert_matches(pmfi.fit(MODEL, gaussian, method), expected["gaussian_1000.csv"][method])


@pytest.mark.parametrize(
    ("entry", "design"),
    [
        ("fi", None),
        ("fi_weighted", pmfi.Design(weights="weight")),
        ("fi_weighted_clustered", pmfi.Design(weights="weight", cluster="psu")),
    ],
)
def test_binary_sample(binary, expected, entry, design):
    fit = pmfi.fit(BINARY_MODEL, binary, design=design)
    assert_matches(fit, expected["binary_800.csv"][entry], absolute=1e-5)


@pytest.mark.parametrize("method", ["fi", "complete_case", "mean"])
def test_nhanes(shared, expected, model_file, method):
    data = pd.read_csv(shared / "nhanes_lead.csv")
    with pytest.warns(pmfi.PmfiWarning, match="'unknown' of 'education'"):
        fit = pmfi.fit(model_file("nhanes")["model"], data, method)
    assert_matches(fit, expected["nhanes_lead.csv"][method], absolute=0.004, relative_se=0.02)


def test_complete_cases_agree_with_statsmodels(gaussian):
    fit, rows = pmfi.fit(MODEL, gaussian, "complete_case"), gaussian.dropna()
    selection = smf.logit("A ~ x1 + x2 + x3", rows).fit(disp=0, cov_type="HC0")
    peer = TreatmentEffect(
        smf.ols("Y ~ x1 + x2 + x3", rows), rows.A.values, results_select=selection
    )
    correction = np.sqrt(len(rows) / (len(rows) - 1))
    for ours, theirs in [("hajek", peer.ipw), ("aipw", peer.aipw), ("regression", peer.ra)]:
        result, effect = theirs(), fit.effect(ours)
        assert float(effect.estimate) == pytest.approx(result.effect[0], abs=1e-6)
        assert float(effect.se) == pytest.approx(result.sd[0] * correction, rel=2e-3)
    ours = fit.parameters.sel(parameter=["A: Intercept", "A: x1", "A: x2", "A: x3"])
    np.testing.assert_allclose(ours.estimate, selection.params, atol=1e-6)
    np.testing.assert_allclose(ours.se, selection.bse * correction, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_outcome_families_agree_with_statsmodels(gaussian, family, peer):
    rows, rng = gaussian.dropna(), np.random.default_rng(0)
    mean = np.exp(0.3 * rows.x1 + 0.5 * rows.A)
    rows = rows.assign(Y=rng.poisson(mean) if family == "poisson" else rng.gamma(3, mean / 3))
    model = pmfi.Model.from_formulas("A ~ x1", "Y ~ A + x1", families={"Y": family})
    theirs = smf.glm("Y ~ A + x1", rows, family=peer).fit(tol=1e-12)
    contrast = theirs.predict(rows.assign(A=1)) - theirs.predict(rows.assign(A=0))
    effect = pmfi.fit(model, rows).effect("regression")
    assert float(effect.estimate) == pytest.approx(contrast.mean(), rel=1e-6)


@pytest.mark.slow
def test_papers_algorithm_reaches_the_same_answer(gaussian, expected):
    fits = [
        pmfi.fit(MODEL, gaussian, pmfi.FI(draws=200, algorithm=name), seed=1)
        for name in ("em", "newton")
    ]
    em, newton = (float(fit.effect().estimate) for fit in fits)
    assert em == pytest.approx(newton, abs=1e-4)
    assert (np.diff(fits[0].trace.log_likelihood) > 0).all()
    # 200 draws leave a noise of about 0.004.
    assert em == pytest.approx(expected["gaussian_1000.csv"]["fi"]["aipw"]["estimate"], abs=0.016)
    assert fits[0].weights.sizes["point"] == 200 * gaussian.x2.isna().sum()


def test_nhefs(model_file):
    example, data = model_file("nhefs"), pmfi.datasets.nhefs()
    terms, observed = example["confounders"], data.dropna(subset="wt82_71")
    textbook = pmfi.Model.from_formulas(f"qsmk ~ {terms}", f"wt82_71 ~ qsmk + {terms}")
    assert len(observed) == 1566
    assert float(pmfi.fit(textbook, observed).effect("hajek").estimate) == pytest.approx(
        3.44, abs=0.005
    )
    # R's mice with 100 imputations gives 3.41.
    assert float(pmfi.fit(example["model"], observed).effect().estimate) == pytest.approx(
        3.41, abs=0.1
    )
    whole = pmfi.fit(example["model"], data)
    assert whole.converged
    assert whole.info["rows_used"] == 1629
    assert whole.info["missing"] == {"income": 62, "cholesterol": 16, "wt82_71": 63}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
@pytest.mark.parametrize("path", MODEL_FILES, ids=lambda path: path.stem)
def test_model_file_runs(path, request, monkeypatch, capsys):
    if path.stem.startswith("nhanes"):
        monkeypatch.setenv("PMFI_DATA", str(request.getfixturevalue("shared")))
    variables = runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert isinstance(variables["model"], pmfi.Model)
    assert "0.2743" in printed if path.stem == "worked_example" else "converged in" in printed
