"""Cross-fitted learners, alone and with missing values."""

import json
import pickle
import runpy
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import pmfi
from benchmarks.runs.worlds import steps

ROOT = Path(__file__).parents[2]
PEER = runpy.run_path(str(ROOT / "tests" / "data" / "make_doubleml.py"))
STEPS = pmfi.Model.from_columns("A", "Y", [*"abcdx"])
PAPER = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
GAPS, FULL = (pmfi.datasets.simulate(400, seed=1, full=flag) for flag in (False, True))
LINEAR = {"treatment": LogisticRegression(), "outcome": LinearRegression()}
quietly = pytest.mark.filterwarnings("ignore::pmfi.PmfiWarning")


def learn(table=FULL, model=PAPER, method="robust", design=None, seed=1, workers=None, **learners):
    learners = pmfi.Learners(**learners)
    return pmfi.fit(
        model, table, method, learners=learners, design=design, seed=seed, workers=workers
    )


@quietly
@pytest.mark.parametrize("case", PEER["CASES"])
def test_complete_data_give_doublemls_estimates(case):
    wanted = json.loads((ROOT / "tests" / "data" / "doubleml.json").read_text())[case]
    outcome, classifier, regressor = PEER["CASES"][case]
    model, table = pmfi.Model.from_columns("A", outcome, ["x", "z"]), PEER["TABLE"]
    fit = learn(table, model, treatment=classifier, outcome=regressor, folds=PEER["FOLDS"])
    for estimand, (estimate, se) in wanted.items():
        found = fit.effect(estimand=estimand)
        assert found["estimate"] == pytest.approx(estimate, abs=0.001 * se)
        assert found["se"] == pytest.approx(se * np.sqrt(len(table) / (len(table) - 1)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("incomplete", ["x", "xbc"])
def test_they_recover_the_full_table_where_a_blank_as_a_value_does_not(incomplete):
    gaps, full = steps(incomplete=incomplete)
    wanted, found = learn(full, STEPS).effect(), learn(gaps, STEPS).effect(["aipw", "tmle"])
    blank = learn(gaps, STEPS, "indicator").effect()
    assert (abs(found["estimate"] - wanted["estimate"]) < 2 * wanted["se"]).all()
    assert (found["se"] < 1.25 * wanted["se"]).all()
    assert blank["estimate"] - wanted["estimate"] > 3 * wanted["se"]


class Memory(RegressorMixin, BaseEstimator):
    """Predicts 1 for a row whose first input it was fitted to, and 0 for any other."""

    def fit(self, X, y):
        self.seen_ = X.iloc[:, 0].to_numpy()
        return self

    def predict(self, X):
        return 1.0 * np.isin(X.iloc[:, 0], self.seen_)


@quietly
@pytest.mark.parametrize("table", [FULL, GAPS], ids=["full", "gaps"])
def test_no_cluster_is_predicted_by_a_learner_that_saw_it_and_arms_are_spread(table):
    table = table.assign(site=table.index // 4)
    table = table.assign(x1=table.groupby("site").x1.transform("first"))
    table = table.assign(A=table.groupby("site").A.transform("first"))
    options = {"design": pmfi.Design(cluster="site"), "outcome": Memory()}
    found = learn(table, treatment=LogisticRegression(), **options).diagnostics.learners()
    assert not found["mean"].any()
    first, second = found["fold"].values
    assert (first != second).any()
    assert np.ptp(pd.crosstab(first, table.A).to_numpy(), axis=0).max() <= 4


@quietly
def test_copies_of_a_row_share_a_fold_unless_the_table_is_discrete():
    def recalled(table, design=None):
        fit = learn(table, design=design, treatment=LogisticRegression(), outcome=Memory())
        return fit.diagnostics.learners()["mean"]

    assert not recalled(FULL.sample(400, replace=True, random_state=0)).any()
    assert not recalled(FULL[:100].assign(k=12), pmfi.Design(frequency="k")).any()
    assert recalled(FULL.assign(x1=FULL.x1 > 0, x2=FULL.x2 > 0)).all()


@pytest.mark.slow
def test_the_seed_decides_the_answer_and_the_threads_do_not():
    forest = RandomForestRegressor(5, min_samples_leaf=10)
    with pytest.warns(pmfi.PmfiWarning, match="outcome's learner predicts worse than a linear"):
        first, again, other = (
            learn(outcome=forest, treatment=LogisticRegression(), **options).summary()
            for options in ({}, {"workers": 2}, {"seed": 2})
        )
    assert first.equals(again) and not first.equals(other)
    assert forest.random_state is None and not hasattr(forest, "estimators_")


class Chance(ClassifierMixin, BaseEstimator):
    """Knows the chance of treatment, apart from an `error` in its log odds that follows x."""

    def __init__(self, error=0.0):
        self.error = error

    def fit(self, X, y):
        return self

    def predict(self, X):
        raise NotImplementedError

    def predict_proba(self, X):
        chance = expit(X["x"] + self.error * np.tanh(X["x"] - 1) ** 2)
        return np.c_[1 - chance, chance]


@quietly
def test_an_error_in_the_propensity_has_no_first_order_effect_on_the_overlap_population():
    rng, n = np.random.default_rng(0), 20_000
    x = 1 + rng.normal(size=n)
    A = rng.binomial(1, expit(x))
    table, model = pd.DataFrame(dict(x=x, A=A, Y=A * x)), pmfi.Model.from_columns("A", "Y", ["x"])
    found, tilted = [], []
    for error in (-0.2, 0.2):
        fit = learn(table, model, treatment=Chance(error), outcome=LinearRegression(), repeats=1)
        found.append(fit.effect(estimand="ato")["estimate"].item())
        tilted.append(np.average(x, weights=Chance(error).predict_proba(table).prod(axis=1)))
    assert np.ptp(found) < 0.15 * np.ptp(tilted)


@quietly
@pytest.mark.parametrize(
    "regressor",
    [
        make_pipeline(StandardScaler(), Ridge(1e-6)),
        GridSearchCV(Ridge(), {"alpha": [1e-6]}, cv=2),
        KNeighborsRegressor(400),  # It takes no weights.
    ],
    ids=lambda item: type(item).__name__,
)
def test_sampling_weights_reach_any_learner(regressor):
    rng, n = np.random.default_rng(0), 3000
    Y = rng.choice([0.0, 1.0, 2.0], n)
    table = pd.DataFrame(dict(x=rng.normal(size=n), A=rng.binomial(1, 0.5, n), Y=Y, w=1 + 2 * Y))
    options = {"design": pmfi.Design(weights="w"), "treatment": DummyClassifier()}
    fit = learn(table, pmfi.Model.from_columns("A", "Y", ["x"]), outcome=regressor, **options)
    assert fit.diagnostics.learners()["mean"].mean() == pytest.approx(13 / 9, abs=0.06)


@quietly
def test_a_missing_outcome_counts_as_its_learned_mean():
    rng, n = np.random.default_rng(0), 1000
    x = rng.normal(size=n)
    A = rng.binomial(1, 0.5, n)
    # Only the treated with a high x lack it, and there the graph's bins cannot reach it.
    table = pd.DataFrame(dict(x=x, A=A, Y=np.where(A * x > 1, np.nan, 3 * A * x + A)))
    found = learn(table, pmfi.Model.from_columns("A", "Y", ["x"]), **LINEAR).effect()
    assert found["estimate"] == pytest.approx(1 + 3 * x.mean(), abs=1e-6)


def test_bounded_propensities_are_counted_and_a_poor_learner_is_named():
    with pytest.warns(pmfi.PmfiWarning) as caught:
        fit = learn(treatment=DecisionTreeClassifier(), outcome=LinearRegression(), repeats=1)
    assert any("treatment's learner predicts worse" in str(item.message) for item in caught)
    found = fit.diagnostics.learners()
    own = found["propensity"].values[np.arange(len(FULL)), FULL.A]
    assert own.min() == 0.01 and (own == 0.01).sum() == found["bounded"].sum() > 100
    assert f"raised to 0.01 in {(own == 0.01).sum()} of 400 rows" in repr(fit)
    assert_allclose(fit.unit_weights()["weight"], 1 / own)


@pytest.mark.parametrize("table", [FULL, GAPS])
def test_a_level_without_overlap_is_named(table):
    with pytest.warns(pmfi.PmfiWarning) as caught:
        learn(table.assign(A=table.A * (1 - table.x3)), **LINEAR)
    assert any("No overlap at level 1 of 'x3'" in str(item.message) for item in caught)


@quietly
@pytest.mark.parametrize("method", ["complete_case", "mean", "indicator"])
def test_a_baseline_learns_from_the_rows_that_it_keeps(method):
    table = FULL.assign(Y=FULL.Y.mask(FULL.index % 7 == 0))
    found, wanted = (learn(x, method=method, **LINEAR) for x in (table, table.dropna()))
    assert_allclose(found.summary()["estimate"], wanted.summary()["estimate"], 1e-4)


def test_a_pipeline_can_choose_its_columns_by_name():
    table = FULL.assign(kind=np.resize(["a", "<b", "c"], len(FULL)))
    chosen = make_column_transformer((StandardScaler(), ["x1", "x2", "x3", "kind_a", "kind__b"]))
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3", "kind"])
    fit = learn(
        table, model, treatment=LogisticRegression(), outcome=make_pipeline(chosen, Ridge())
    )
    assert fit.info["submodels"]["Y"][1] == "learned by ColumnTransformer then Ridge in each arm"


@pytest.mark.slow
def test_a_graph_and_a_named_family_still_model_the_incomplete_column():
    with pm.Model() as graph:
        b, x1, x3 = pm.Normal("b", 0, 5, shape=7), pm.Data("x1", FULL.x1), pm.Data("x3", FULL.x3)
        x2 = pm.Normal("x2", b[0] + b[1] * x1 + b[2] * x3, pm.HalfNormal("s", 2))
        A = pm.Bernoulli("A", logit_p=b[3] * x1)
        pm.Normal("Y", b[4] * A + b[5] * x2 + b[6] * x3, pm.HalfNormal("t", 2))
    named = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"], families={"x2": "gaussian"})
    wanted = pmfi.fit(PAPER, GAPS, seed=1).effect()
    for model in (pmfi.Model.from_pymc(graph, "A", "Y"), named):
        found = learn(GAPS, model).effect()
        assert abs(found["estimate"] - wanted["estimate"]) < wanted["se"]
    with pytest.raises(pmfi.OptionError, match="cannot add them to a graph"):
        pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), GAPS, "indicator")


@pytest.mark.slow
def test_a_saved_fit_holds_predictions_and_needs_no_scikit_learn(tmp_path, monkeypatch, pixels):
    fit = learn(GAPS)
    assert pickle.loads(cloudpickle.dumps(fit)).effect(by="x3").equals(fit.effect(by="x3"))
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setitem(sys.modules, "sklearn", None)
    loaded = pmfi.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and "loss explained out of fold" in repr(fit)
    assert loaded.summary(estimand="ato").equals(fit.summary(estimand="ato"))
    assert loaded.diagnostics.learners().identical(fit.diagnostics.learners())
    assert pixels(loaded.diagnostics.plot("learners")) == pixels(fit.diagnostics.plot("learners"))
    with xr.open_datatree(tmp_path / "fit.nc") as groups:
        assert groups["checks/learners"]["mean"].shape == (len(GAPS), 2)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "were cross-fitted (Chernozhukov" in page and "models&#x27; parameters" not in page
    with pytest.raises(pmfi.OptionError, match="pip install scikit-learn"):
        pmfi.Learners()


@pytest.mark.slow
def test_compare_and_a_study_take_them(tmp_path):
    learners = pmfi.Learners(**LINEAR)
    wanted = learn(GAPS, **LINEAR).summary()["estimate"]
    every = pmfi.compare(PAPER, GAPS, ["robust", "indicator"], learners=learners, seed=1)
    assert_allclose(every["estimate"].sel({"method": "robust"}), wanted)
    mixed = pmfi.compare(PAPER, GAPS, ["fi", learners], seed=1)
    assert_allclose(mixed["estimate"].sel({"method": "learners"}), wanted[["aipw"]])

    def study(learners):
        def generate(rng, full=False):
            return pmfi.datasets.simulate(300, seed=rng, full=full)

        methods = ["robust", "full_data"]
        found = pmfi.study.Study(generate, PAPER, methods, ["aipw", "tmle"], learners=learners)
        return found.run(2, workers=1, checkpoint=tmp_path / "study.sqlite")

    first = study(learners)
    assert not first["failed"].any() and study(learners)["estimate"].equals(first["estimate"])
    with pytest.raises(pmfi.DataError, match=r"C=0\.5"):
        study(pmfi.Learners(**LINEAR | {"treatment": LogisticRegression(C=0.5)}))


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.effect("hajek"),
        lambda fit: fit.means("regression"),
        lambda fit: fit.effect("matching"),
        lambda fit: fit.effect(variance="bootstrap"),
        lambda fit: fit.regress("Y ~ A"),
        lambda fit: fit.solve(lambda theta, rows, fitted: rows.Y - theta[0], 0),
        lambda fit: fit.parameters,
        lambda fit: fit.likelihood,
        lambda fit: fit.to_arviz(),
    ],
)
def test_what_has_no_valid_error_is_refused(ask):
    with pytest.raises(pmfi.OptionError, match="earners"):
        ask(learn(**LINEAR))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"treatment": SVC()}, "no predict_proba"),
        ({"treatment": LogisticRegression}, r"LogisticRegression\(\)"),
        ({"outcome": "forest"}, "takes a scikit-learn estimator"),
        ({"outcome": LogisticRegression()}, "Give a regressor"),
        ({"treatment": LogisticRegression(), "outcome": Ridge(-1)}, "Ridge, failed: .*'x1'"),
        ({"outcome": SVC(), "table": FULL.assign(Y=FULL.Y > 0)}, "no predict_proba"),
        ({"folds": 1}, "at least 2"),
        ({"folds": KFold()}, r"Design\(cluster"),
        ({"folds": [0, 1, None]}, "none missing"),
        ({"folds": [0, 1]}, "2 labels for the 400 rows"),
        ({"folds": FULL.A}, "Too few of the controls"),
        ({"folds": FULL.index % 2, "design": pmfi.Design(cluster="x3")}, "splits a cluster"),
        ({"repeats": 0}, "at least 1"),
        ({"model": pmfi.Model.from_columns("A", "Y", [])}, "no confounders"),
    ],
)
def test_bad_input_gets_its_cause(options, reason):
    with pytest.raises(pmfi.PmfiError, match=reason):
        learn(**options)


def test_learners_given_twice_are_refused():
    with pytest.raises(pmfi.OptionError, match="given twice"):
        learn(method=pmfi.Learners(folds=3))


def test_a_copy_of_the_outcome_is_a_warning():
    model = pmfi.Model.from_columns("A", "Y", ["x1", "later"])
    with pytest.warns(pmfi.PmfiWarning, match="'later' seems to be the outcome"):
        learn(FULL.assign(later=FULL.Y), model, **LINEAR)


def test_an_outcome_of_two_numbers_has_its_means_in_their_units():
    high = 1.0 * FULL.Y.gt(FULL.Y.median())
    risks = learn(FULL.assign(Y=high), **LINEAR).means()["estimate"]
    fit = learn(FULL.assign(Y=2 * high - 1), **LINEAR)
    assert_allclose(fit.means()["estimate"], 2 * risks - 1)
    assert not fit.warnings


def test_a_counts_e_value_is_that_of_its_ratio():
    counts = np.random.default_rng(0).poisson(np.exp(0.5 * FULL.A + 0.3 * FULL.x1))
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], families={"Y": "poisson"})
    fit = learn(FULL.assign(Y=counts), model, **LINEAR)
    assert fit.e_value()["risk_ratio"].item() == fit.effect(scale="ratio")["estimate"].item()
