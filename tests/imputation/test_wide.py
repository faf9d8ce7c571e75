"""Wide tables: the shared design, the sparse support, the size limits and a short printed fit."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi.graph.autodiff import design_matrix
from pmfi.imputation import rules, solvers
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.placement import Resolution, place
from pmfi.methods.contract import first_guess
from pmfi.methods.refine import resolutions
from pmfi.model.specification import read


def wide_table(n, complete, incomplete, seed=0):
    """Correlated numbers and two sets of labels. The labels and the last numbers have gaps."""
    rng, count = np.random.default_rng(seed), complete + incomplete
    x = rng.normal(size=(n, count)) + 0.6 * rng.normal(size=(n, 1))
    table = pd.DataFrame(x, columns=[f"x{k}" for k in range(count)])
    for name in "gh":
        table[name] = np.array([*"pqrs"])[np.digitize(x[:, 0] + rng.normal(size=n), [-1, 0, 1])]
    score = x.sum(axis=1) / count + 0.5 * (table.g == "p")
    table["A"] = rng.binomial(1, expit(0.7 * score))
    table["Y"] = table.A + 2 * score + rng.normal(size=n)
    for name in table.columns[complete:-2]:
        table[name] = table[name].mask(rng.random(n) < 0.25)
    return table, pmfi.Model.from_columns("A", "Y", list(table.columns[:-2]))


@pytest.mark.parametrize("widened", [False, True])
def test_sums_by_unit_give_the_derivatives_of_plain_rows_and_of_differences(widened, monkeypatch):
    table, model = wide_table(150, 12, 1)
    model_frame, rng = read(model, table, pmfi.Limits()), np.random.default_rng(0)
    prepared = model_frame.prepare_wide() if widened else model_frame.prepare(None)
    problem = Problem(prepared.joint, prepared.columns, rng.uniform(0.5, 2, 150), prepared.free)
    at = prepared.start + 0.05 * rng.normal(size=len(prepared.start))
    support = place(Resolution().space(problem, at), problem.incomplete, True, rng)
    split = Likelihood(problem, support)
    assert split.block(0).rows.fixed is not None
    monkeypatch.setattr(design_matrix, "_SPLIT_FROM", np.inf)
    plain = Likelihood(problem, support)
    assert plain.block(0).rows.fixed is None
    for found, wanted in zip(split(at, 2), plain(at, 2), strict=True):
        assert_allclose(found, wanted, atol=1e-8)
    step = 1e-5 * rng.normal(size=len(at))
    ahead, behind, here = split(at + step, 1), split(at - step, 1), split(at, 2)
    assert ahead.value - behind.value == pytest.approx(2 * here.gradient @ step, rel=1e-5)
    assert_allclose(ahead.gradient - behind.gradient, 2 * here.hessian @ step, atol=1e-7)


@pytest.mark.parametrize("dimensions", [1, 2, 5])
def test_the_cross_has_the_moments_of_a_normal(dimensions):
    points, logs = rules.cross(4000, dimensions, 0, np.random.default_rng(0))
    weights = np.exp(logs - 0.5 * (np.square(points) + np.log(2 * np.pi)).sum(axis=-1))
    first = points[..., 0]
    for power, moment in enumerate([1, 0, 1, 0]):
        assert_allclose((weights * first**power).sum(axis=1), moment, atol=1e-12)
    assert (weights * first**4).sum(axis=1).mean() == pytest.approx(3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust"])
def test_a_sparse_support_agrees_with_the_dense_one(method, monkeypatch):
    table, model = wide_table(500, 2, 3)
    fits = []
    monkeypatch.setattr(resolutions, "_SPARSE_FROM", 0)
    for allowed in (True, False):
        monkeypatch.setattr(resolutions, "_can_be_sparse", lambda _, allowed=allowed: allowed)
        options = pmfi.FI(robust=method == "robust", integration_tolerance=0.02)
        fits.append(pmfi.fit(model, table, options, seed=1))
    sparse, dense = (fit.summary() for fit in fits)
    assert fits[0].info["details"]["points"] != fits[1].info["details"]["points"]
    assert (np.abs(sparse.estimate - dense.estimate) < 0.1 * dense.se).all()
    assert_allclose(sparse.se, dense.se, rtol=0.02)


@pytest.mark.slow
def test_a_start_from_the_complete_data_information_reaches_newtons_maximum(monkeypatch):
    table, model = wide_table(1500, 12, 4)
    quick = pmfi.fit(model, table, seed=1)
    starts = []

    def by_newton(likelihood, start, tolerance, steps, report):
        starts.append(likelihood.problem.free.sum())
        return solvers.maximise(likelihood, start, 1e-6, steps)

    monkeypatch.setattr("pmfi.methods.refine.integration.maximise_from_afar", by_newton)
    exact = pmfi.fit(model, table, seed=1).parameters
    assert min(starts) >= solvers._THRIFTY_FROM
    assert (abs(quick.parameters.estimate - exact.estimate) < 0.02 * exact.se).all()
    assert_allclose(quick.parameters.se, exact.se, rtol=0.01)


def test_a_mostly_missing_category_draws_its_rare_level_often_and_weighs_it_rightly():
    rng = np.random.default_rng(0)
    table, model = wide_table(3000, 2, 1)
    table["g"] = rng.choice([*"pqr"], 3000, p=[0.6, 0.37, 0.03])
    table.loc[rng.random(3000) < 0.7, ["g", "h"]] = np.nan
    prepared = read(model, table, pmfi.Limits()).prepare_wide()
    problem = Problem(prepared.joint, prepared.columns, np.ones(3000), prepared.free, "penalty")
    problem, at = first_guess(problem, prepared)
    units = np.flatnonzero(table.g.isna())

    def rare_level(draws):
        space = Resolution(sparse=True).space(problem, at, draws=np.full(3000, draws))
        support = place(space, problem.incomplete, True, rng)
        weights = Likelihood(problem, support).fractional_weights(at)
        lacking = np.isin(np.repeat(support.units, support.counts), units)
        rare = lacking & (support.values["g"] == 2)
        return rare.sum() / lacking.sum(), weights[rare].sum() / len(units)

    (drawn, weighed), (_, enumerated) = rare_level(6), rare_level(1000)
    assert drawn > 3 * enumerated
    # Some 1,700 draws of the level leave an error of under 2.5% of its share.
    assert weighed == pytest.approx(enumerated, rel=0.075)


@pytest.mark.slow
def test_fifty_confounders_print_and_report_briefly(tmp_path):
    table, model = wide_table(1500, 42, 6)
    fit = pmfi.fit(model, table, seed=1)
    assert fit.summary().lower["aipw"] < 1 < fit.summary().upper["aipw"]
    assert len(repr(fit).splitlines()) < 30
    assert "x47" in fit.info["submodels"]["Y"][0]
    fit.report(tmp_path / "wide.html")
    page = (tmp_path / "wide.html").read_text()
    opening = page.partition("<h2>Technical details")[0]
    assert re.sub('<div class="[a-z ]*long">.*?</div>', "", opening, flags=re.S).count("<tr") < 60


def test_too_many_parameters_are_refused_before_a_graph_is_built(monkeypatch):
    rng = np.random.default_rng(0)
    labels = np.array([f"level {k}" for k in range(20)], dtype=object)
    table = pd.DataFrame({f"g{k}": rng.choice(labels, 5000) for k in range(8)})
    table = table.mask(rng.random(table.shape) < 0.4)
    model = pmfi.Model.from_columns("A", "Y", list(table))
    table = table.assign(A=rng.binomial(1, 0.5, 5000), Y=rng.normal(size=5000))
    monkeypatch.setattr("pmfi.model.formula.plans._structure", None)
    with pytest.raises(pmfi.OptionError, match=r"10,7\d\d parameters.*Merge levels"):
        pmfi.fit(model, table)


def test_too_much_memory_is_refused(gaussian):
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    with pytest.raises(pmfi.OptionError, match=r"GB.*Limits\(gigabytes=1\)"):
        pmfi.fit(model, gaussian, limits=pmfi.Limits(gigabytes=1e-5))


def test_sparse_cells_of_real_studies_are_notes(shared):
    """R's mice gives 0.032 with a standard error of 0.048: see benchmarks/runs/mice_pmm.R."""
    table = pd.read_csv(shared / "pbc.csv.gz")
    model = pmfi.Model.from_columns("A", "Y", list(table.columns.drop(["A", "Y"])))
    fit = pmfi.fit(model, table, seed=1)
    assert fit.summary().estimate["aipw"] == pytest.approx(0.032, abs=0.024)
    assert any("all 10 control rows with 'ascites'" in note for note in fit.info["notes"])
    assert any("levels of 'stage'" in text for text in fit.info["details"]["remarks"])


def latent_class_table(seed):
    """A mostly missing label with two rare levels, listed before a skewed incomplete number."""
    rng, n = np.random.default_rng(seed), 3000
    x = rng.normal(size=n)
    label = rng.choice(np.array([*"abcyz"], dtype=object), n, p=[0.5, 0.3, 0.188, 0.006, 0.006])
    skewed = np.exp(0.3 * x + 0.7 * rng.normal(size=n))
    score = 0.5 * x + 0.5 * (label == "b") + 0.2 * skewed
    treated = rng.binomial(1, expit(score - 0.5))
    table = pd.DataFrame({"x": x, "label": label, "skewed": skewed, "A": treated})
    table["Y"] = treated + score + rng.normal(size=n)
    table["label"] = table.label.mask(rng.random(n) < 0.75)
    table["skewed"] = table.skewed.mask(rng.random(n) < 0.2)
    return table


@pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")
def test_rare_levels_of_a_mostly_missing_column_are_not_imputed_and_the_fit_says_so():
    table = latent_class_table(0)
    fits = [
        pmfi.fit(pmfi.Model.from_columns("A", "Y", order), table, seed=1)
        for order in (["x", "label", "skewed"], ["x", "skewed", "label"])
    ]
    first, second = (fit.effect() for fit in fits)
    closeness = pmfi.FI().tolerance * first.se.item()
    assert first.estimate.item() == pytest.approx(second.estimate.item(), abs=closeness)
    assert first.lower < 1 < first.upper
    long = fits[0].imputed()
    assert set(long.label[table.label.isna()[long.index].to_numpy()]) == {"a", "b", "c"}
    assert long.label.isin(["y", "z"]).sum() >= table.label.isin(["y", "z"]).sum() > 0
    assert any("never imputed as 'y', 'z'" in note for note in fits[0].info["notes"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor balance")
def test_the_catheterisation_study_agrees_with_mice_whatever_the_seed(shared):
    """R's mice gives 0.0788 with a standard error of 0.017: see benchmarks/runs/mice_pmm.R."""
    table = pd.read_csv(shared / "rhc.csv.gz")
    model = pmfi.Model.from_columns("A", "Y", list(table.columns.drop(["A", "Y"])))
    first, second = (pmfi.fit(model, table, seed=k).effect().estimate.item() for k in (1, 2))
    assert first == pytest.approx(0.0788, abs=0.0085)
    assert first == pytest.approx(second, abs=0.0005)
