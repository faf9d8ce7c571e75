"""Graphs as PyMC's gallery writes them: a multivariate normal, truncation and potentials."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from scipy.special import expit

import pmfi
from pmfi.graph.compat import without_compiler

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
COLUMNS = ["p", "q"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z = rng.normal(size=200)
    x = rng.multivariate_normal([0, 1], np.eye(2) + 0.7, 200) + z[:, None] / 2
    arms = rng.binomial(1, expit(x[:, 0] / 3))
    table = pd.DataFrame({"z": z, "A": arms, "Y": x.sum(axis=1) + arms + rng.normal(size=200)})
    table[COLUMNS] = np.where(rng.random((200, 2)) < 0.2, np.nan, x)
    return table


def model(data, confounders):
    coords = {"row": data.index, "column": COLUMNS}
    with without_compiler(), pm.Model(coords=coords) as graph:
        z = pm.Data("z", data.z)
        a, s, c, t, b = (
            pm.Normal(x, shape=k) for x, k in zip("asctb", [2, 2, 3, 4, 5], strict=True)
        )
        root = pt.stacklists([[pt.exp(c[0]), 0], [c[1], pt.exp(c[2])]])
        x = confounders(mu=a + z[:, None] * s, chol=root)
        treated = pm.Bernoulli("A", logit_p=t[0] + t[1] * z + x @ t[2:])
        mean = b[0] + b[1] * z + b[2] * treated + b[3] * x[:, 0] + b[4] * x[:, 1]
        pm.Normal("Y", mean, pt.exp(pm.Normal("r")))
    return pmfi.Model.from_pymc(graph, "A", "Y")


def by_deterministics(**moments):
    x = pm.MvNormal("X", **moments)
    return pt.stack([pm.Deterministic(name, x[:, k]) for k, name in enumerate(COLUMNS)], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["observed", "dims", "deterministics"])
def test_a_multivariate_normal_equals_a_chain_of_regressions(data, spelling):
    data = data.copy()
    if spelling == "dims":  # Where whole rows are missing, a poor first guess does not recover.
        data.loc[data.p.isna() | data.q.isna(), COLUMNS] = np.nan
    confounders = {
        "observed": lambda **moments: pm.MvNormal("X", **moments, observed=data[COLUMNS].values),
        "dims": lambda **moments: pm.MvNormal("X", **moments, dims=("row", "column")),
        "deterministics": by_deterministics,
    }[spelling]
    chain = pmfi.Model.from_formulas("A ~ z + p + q", "Y ~ A + z + p + q", ["p ~ z", "q ~ z + p"])
    ours, theirs = (pmfi.fit(x, data, seed=1) for x in (model(data, confounders), chain))
    columns = ["estimate", "se"]
    np.testing.assert_allclose(ours.summary()[columns], theirs.summary()[columns], rtol=2e-3)
    assert ours.likelihood.aic == pytest.approx(float(theirs.likelihood.aic), abs=0.01)


@pytest.mark.parametrize(
    ("law", "change", "dims", "message"),
    [
        (pm.MvNormal, 2, ("row", "column"), "for 'p', holds a recoding"),
        (pm.MvNormal, 2, None, "does not equal any columns"),
        (lambda *x, **y: pm.MvStudentT(*x, nu=4, **y), 1, None, "only pm.MvNormal"),
    ],
)
def test_a_matrix_that_is_not_the_columns_is_refused(data, law, change, dims, message):
    data = data.dropna()
    values = change * data[COLUMNS].to_numpy()
    with pytest.raises(pmfi.ModelError, match=message):
        pmfi.fit(model(data, lambda **x: law("X", **x, observed=values, dims=dims)), data)


def test_a_truncated_count_beside_observed_is_at_scipys_maximum(data):
    counts = np.random.default_rng(0).poisson(np.exp(0.5 + data.A / 2))
    data = data.assign(Y=counts)[counts > 0]
    with without_compiler(), pm.Model() as graph:
        b = pm.Normal("b", shape=3)
        treated = pm.Bernoulli("A", logit_p=b[2], observed=data.A)
        pm.Truncated("Y", pm.Poisson.dist(pt.exp(b[0] + b[1] * treated)), 1, observed=data.Y)
    fit = pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), data)

    def loss(b):
        law = stats.poisson(np.exp(b[0] + b[1] * data.A))
        return np.sum(law.logsf(0) - law.logpmf(data.Y))

    np.testing.assert_allclose(fit.parameters.estimate[:2], optimize.minimize(loss, [0, 0]).x, 1e-4)
    # The model is saturated, so its means are the arms' own.
    np.testing.assert_allclose(fit.means("regression").estimate, data.groupby("A").Y.mean(), 1e-6)


def test_coefficients_with_dims_and_a_columns_name_are_refused(data):
    with pm.Model(coords={"term": ["one", "A"]}) as graph:
        b = pm.Normal("z", dims="term")
        pm.Normal("Y", b[0] + b[1] * pm.Bernoulli("A", 0.5))
    with pytest.raises(pmfi.ModelError, match="'z' looks like a parameter"):
        pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), data)


@pytest.mark.parametrize("column", ["Y", "z"])
def test_a_potential_as_a_likelihood_points_to_customdist(data, column):
    with pm.Model() as graph:
        b = pm.Normal("b", shape=3)
        mean = b[0] + b[1] * pm.Bernoulli("A", 0.5)
        if column != "Y":
            pm.Normal("Y", mean)
        pm.Potential(
            "likelihood", -((data[column].values - (mean if column == "Y" else b[2])) ** 2)
        )
    with pytest.raises(pmfi.ModelError, match=r"pm\.CustomDist\(column_name"):
        pmfi.fit(pmfi.Model.from_pymc(graph, "A", "Y"), data)
