"""A study's results, its summary and its plots, in one process."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import pmfi
from pmfi.study import DESIGNS, Study, design, plot, summarise
from pmfi.study.plots import _margins

matplotlib.use("Agg")

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def generate(rng, n=400, full=False):
    return pmfi.datasets.simulate(n, seed=rng, full=full)


def stream(seed, *key):
    return np.random.SeedSequence(seed, spawn_key=key)


@pytest.fixture(scope="module")
def results():
    methods = {"FI": "fi", "CC": "complete_case", "Full": "full_data"}
    study = Study(generate, MODEL, methods, ["ipw", "aipw"], {"n": [300, 600]}, seed=7, level=0.5)
    return study.run(8, workers=1)


@pytest.mark.slow
def test_a_replicate_is_a_plain_fit_of_the_sample_at_its_place(results):
    assert results["estimate"].dims == ("n", "method", "estimator", "replicate")
    for label, method, full in ("FI", "fi", 0), ("CC", "complete_case", 0), ("Full", "fi", 1):
        data = pmfi.datasets.simulate(600, seed=stream(7, 1, 5, 0), full=full)
        direct = pmfi.fit(MODEL, data, method, seed=stream(7, 1, 5, 1)).effect("ipw", level=0.5)
        found = results.sel({"n": 600, "method": label, "estimator": "ipw", "replicate": 5})
        for name in ("estimate", "se", "lower", "upper"):
            assert float(found[name]) == pytest.approx(float(direct[name]), rel=1e-9)
        assert found["sample_effect"] == data.attrs["sample_effect"]


@pytest.mark.parametrize("truth", ["sample_effect", "population_effect"])
def test_the_summary_against_direct_computation(results, truth):
    damaged = results.copy(deep=True)
    where = {"n": 300, "method": "CC", "estimator": "aipw"}
    damaged["failed"].loc[where | {"replicate": [0, 3]}] = True
    damaged["warned"].loc[where | {"replicate": 1}] = True
    found = summarise(damaged, truth).sel(where)
    kept = results.sel(where).drop_sel(replicate=[0, 3]).to_dataframe()
    error = kept["estimate"] - kept[truth]
    terms = {
        "bias": error,
        "mean_absolute_error": error.abs(),
        "mse": error**2,
        "mean_se": kept["se"],
        "coverage": kept[truth].between(kept["lower"], kept["upper"]),
        "width": kept["upper"] - kept["lower"],
        "seconds": kept["seconds"],
    }
    for name, term in terms.items():
        assert float(found[name]) == pytest.approx(term.mean())
        assert float(found[f"{name}_mcse"]) == pytest.approx(term.sem())
    assert float(found["empirical_se"]) == pytest.approx(kept["estimate"].std())
    assert [found[name] for name in ("replicates", "failed", "warned")] == [8, 2, 1]


def test_the_empirical_se_varies_between_studies_as_its_monte_carlo_error_says(results):
    shape = {"study": 2000, "replicate": 1000}
    skewed = np.random.default_rng(0).exponential(size=(2000, 1000))
    many = results.isel(n=0, method=0, estimator=0, replicate=0, drop=True).expand_dims(shape)
    summary = summarise(many.assign(estimate=(tuple(shape), skewed)))
    # The formula for normal estimates is off by a factor of two here.
    spread = float(summary["empirical_se"].std())
    assert float(summary["empirical_se_mcse"].mean()) == pytest.approx(spread, rel=0.1)


def test_results_survive_netcdf(results, tmp_path):
    results.to_netcdf(tmp_path / "results.nc")
    xr.testing.assert_equal(summarise(xr.load_dataset(tmp_path / "results.nc")), summarise(results))


def test_failures_are_recorded_with_their_reasons_and_counted():
    def troubled(rng):
        replicate = rng.bit_generator.seed_seq.spawn_key[1]
        if replicate == 1:
            raise ZeroDivisionError("unlucky draw")
        data = generate(rng)
        if replicate == 2:
            data["A"] = 1
        return data

    methods = {"FI": "fi", "cut short": pmfi.FI(algorithm="em", max_iterations=1)}
    estimators = {
        "aipw": "aipw",
        "infinite": lambda fit: fit.effect().assign(se=np.inf),
        "several": lambda fit: fit.effects,
    }
    study = Study(troubled, MODEL, methods, estimators, truth="population_effect")
    with pytest.warns(pmfi.PmfiWarning, match="22 of 24 estimates failed"):
        results = study.run(4, workers=1)
    reasons = results["failure"].values
    assert reasons[0, 0, 0] == reasons[0, 0, 3] == ""
    assert "ZeroDivisionError: unlucky draw" in reasons[0, 0, 1]
    assert "'A'" in reasons[0, 0, 2]
    assert "not finite" in reasons[0, 1, 0]
    assert "one estimate" in reasons[0, 2, 0]
    assert "did not converge" in reasons[1, 0, 0]
    assert (results["estimate"].isnull() == results["failed"]).all()
    summary = summarise(results)
    assert summary["failed"].values.tolist() == [[2, 4, 4], [4, 4, 4]]
    assert summary["bias"].notnull().values.tolist() == [[True, False, False], [False] * 3]
    assert "22 failed" in plot(summary).get_supxlabel()


def test_a_coverages_interval_stops_at_one():
    part = xr.Dataset({"coverage": ("x", [0.98, 0.5]), "coverage_mcse": ("x", [0.02, 0.02])})
    np.testing.assert_allclose(_margins(part, "coverage")[1], [0.02, 0.0392], rtol=1e-3)


def test_a_warned_replicate_is_kept_and_counted():
    results = Study(generate, MODEL, {"coarse": pmfi.FI(draws=2)}).run(2, workers=1)
    assert all("integration error" in text for text in results["warning"].values.ravel())
    summary = summarise(results)
    assert (summary["warned"].item(), summary["failed"].item()) == (2, 0)
    assert np.isfinite(summary["bias"].item())


def test_options_reach_the_fit_and_the_effect():
    def surveyed(rng):
        data = generate(rng)
        data["w"], data["Y"] = rng.uniform(1, 3, len(data)), data["Y"] + 10
        data.attrs["ratio"] = {"hajek": 1.2, "aipw": 1.3}
        return data

    options = {"estimand": "att", "scale": "ratio", "variance": pmfi.Jackknife(4, workers=2)}
    sampling = pmfi.Design(weights="w")
    study = Study(
        surveyed,
        {"only": MODEL},
        "fi",
        ["aipw", "hajek"],
        truth="ratio",
        design=sampling,
        **options,
    )
    results = study.run(1, workers=1)
    data = surveyed(np.random.default_rng(stream(0, 0, 0, 0)))
    fit = pmfi.fit(MODEL, data, design=sampling, seed=stream(0, 0, 0, 1))
    direct = fit.effect(["aipw", "hajek"], **options | {"variance": pmfi.Jackknife(4)})
    assert results["model"].values.tolist() == ["only"]
    np.testing.assert_allclose(results["se"].squeeze(), direct["se"])
    np.testing.assert_allclose(
        summarise(results)["bias"].squeeze(), direct["estimate"] - [1.3, 1.2]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimand": "att"}, "Give truth="),
        ({"scale": "ratio"}, "Give truth="),
        ({"estimators": {"mine": lambda fit: fit.effect()}}, "Give truth="),
        ({"methods": ["full"]}, "Unknown method"),
        ({"methods": [pmfi.MI()]}, "dictionary"),
        ({"estimators": ["aipw", "aipw"]}, "distinct"),
        ({"models": [MODEL]}, "pmfi.Model"),
        ({"settings": {"n": 300}}, "list of distinct"),
        ({"settings": {"bias": [0, 1]}}, "cannot be called"),
        ({"settings": {"rows": [300]}}, "first sample.*rows"),
        ({"seed": None}, "seed"),
        ({"truth": "effect"}, r"no attrs\['effect'\]"),
        ({"generate": lambda rng: [1]}, "data frame"),
        ({"generate": lambda rng: pmfi.datasets.simulate()}, "from its argument rng"),
        ({"generate": lambda rng: generate(rng), "methods": "full_data"}, "full=True"),
        (
            {
                "generate": lambda rng, full=False: generate(rng.spawn(2)[full], full=full),
                "methods": "full_data",
            },
            "another sample",
        ),
    ],
)
def test_a_faulty_study_is_refused_before_any_work(change, message):
    with pytest.raises(pmfi.PmfiError, match=message):
        replace(Study(generate, MODEL), **change).run(1, workers=1)


def test_full_data_with_holes_is_a_failure():
    study = Study(lambda rng, full=False: generate(rng), MODEL, "full_data")
    with pytest.warns(pmfi.PmfiWarning, match="left missing values"):
        assert study.run(1, workers=1)["failed"].all()


def test_plots_show_the_summary(results):
    summary = summarise(results)
    dots = plot(results, "mse").axes[0]
    assert dots.get_yticklabels()[1].get_text() == "n = 300, aipw"
    np.testing.assert_allclose(
        dots.containers[1][0].get_xdata().astype(float), summary["mse"][:, 1].values.ravel()
    )
    curves = plot(summary, ["bias", "coverage"], x="n").axes
    np.testing.assert_allclose(
        curves[2].containers[0][0].get_ydata().astype(float), summary["bias"][:, 0, 1]
    )
    with pytest.raises(pmfi.OptionError, match="Did you mean 'coverage'"):
        plot(summary, "cover")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "missing"),
    [
        ("paper", 1000, 0.317),
        ("uncongenial", 1000, 0.5),
        ("nonlinear", 500, 0.35),
        ("mostly_missing", 1000, 0.6),
        ("small_sample", 200, 0.317),
    ],
)
def test_a_design_is_as_described(name, rows, missing):
    study, rng = design(name, imputations=2), np.random.default_rng(0)
    samples = [study.generate(rng) for _ in range(100)]
    assert name in DESIGNS and len(samples[0]) == rows
    assert np.mean([x["x2"].isna() for x in samples]) == pytest.approx(missing, abs=0.015)
    right = study.models["quadratic"] if name == "nonlinear" else study.models
    results = replace(study, models=right, methods=["fi", "full_data"]).run(1, workers=1)
    assert (abs(results["estimate"] - results["population_effect"]) < 4 * results["se"]).all()


def test_the_subgroup_analysis_is_least_squares():
    study = replace(design("uncongenial"), methods="full_data")
    found = study.run(1, workers=1).sel(estimator="subgroup")
    data = study.generate(np.random.default_rng(stream(0, 0, 0, 0)), full=True)
    direct = smf.ols("Y ~ A + x1 + x2", data[data["x1"] > 1]).fit(cov_type="HC0")
    assert found["estimate"].item() == pytest.approx(direct.params["A"])
    assert found["se"].item() == pytest.approx(direct.bse["A"], rel=1e-3)
