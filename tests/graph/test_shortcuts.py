"""Each shortcut of the graph engine, against the plain calculation that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax, softmax

import pmfi
from pmfi.effects.joint_rows import JointRows
from pmfi.graph import empirical
from pmfi.graph.autodiff import design_matrix
from pmfi.graph.autodiff.jet import Jet
from pmfi.graph.autodiff.runs import Runs
from pmfi.imputation.likelihood import Likelihood, Problem
from pmfi.imputation.support import Support
from pmfi.model.prepared import hot_deck
from pmfi.model.specification import read
from pmfi.model.terms.bins import Bins


@pytest.mark.parametrize("units", [40, 4000])
@pytest.mark.parametrize("longest", [5, 40])
@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_runs_spread_and_gather_by_unit(units, longest, shape):
    rng = np.random.default_rng(0)
    runs = Runs(7, rng.integers(1, longest, units))
    owners = np.repeat(np.arange(7 + units), np.r_[np.ones(7, int), runs.counts])
    by_unit, by_row = (rng.normal(size=(*shape, size)) for size in (7 + units, len(owners)))
    assert_array_equal(runs.spread(by_unit), by_unit[..., owners])
    wanted = np.apply_along_axis(lambda line: np.bincount(owners, line), -1, by_row)
    assert_allclose(runs.gather(by_row), wanted, atol=1e-12)
    assert runs.gather(by_row.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("copies", [1, 4])
def test_a_binned_density_is_a_softmax_whether_or_not_rows_share_their_tilts(copies):
    rng = np.random.default_rng(0)
    bins = Bins.of(rng.lognormal(size=500), 12)
    table, scores = bins.table(16), bins.table(12)[3:]
    tilts = np.repeat(rng.normal(size=(empirical.SCORES, 3000)), copies, axis=1)
    chosen, rows = rng.integers(12, size=3000 * copies), np.arange(3000 * copies)
    logits = table[2, :12, None] + scores.T @ tilts
    jets = [Jet(line, {k: 1.0}, {}) for k, line in enumerate(tilts)]
    found = empirical._log_density(bins.values[chosen], table, *jets)
    assert_allclose(found.value, log_softmax(logits, axis=0)[chosen, rows], atol=1e-12)
    chances = softmax(logits, axis=0)
    means = scores @ chances
    assert_allclose(list(found.first.values()), scores[:, chosen] - means, atol=1e-12)
    covariance = scores[0] * scores[2] @ chances - means[0] * means[2]
    assert_allclose(found.second[0, 2], -covariance, atol=1e-12)
    every = empirical._log_density(bins.values[:, None], table, *tilts)
    assert_allclose(every, log_softmax(logits, axis=0), atol=1e-12)


@pytest.fixture(scope="module")
def flexible():
    """A wide model with three arms and flexible terms, its filled columns and some parameters."""
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(8)]
    data = pmfi.datasets.simulate(200, seed=0)[["Y"]].assign(A=rng.choice([*"abc"], 200))
    for name in names:
        data[name] = np.where(rng.random(200) < 0.1 * (name > "x3"), np.nan, rng.normal(size=200))
    model = pmfi.Model.from_columns("A", "Y", names, reference="a", flexible=True)
    model_frame = read(model, data, pmfi.Limits())
    prepared = model_frame.prepare_wide(), model_frame.prepare_analysis(model_frame.table)
    return [
        (x, hot_deck(x.columns), x.start + 0.02 * rng.normal(size=len(x.start))) for x in prepared
    ]


@pytest.mark.slow
def test_products_in_two_parts_are_those_in_one(flexible, monkeypatch):
    prepared, columns, at = flexible[0]
    problem = Problem(prepared.joint, columns, np.ones(200), prepared.free)
    split = Likelihood(problem, Support())
    assert len(split.block(0).rows.moving.few)
    monkeypatch.setattr(design_matrix, "_TAIL_FROM", np.inf)
    whole = Likelihood(problem, Support())
    assert not len(whole.block(0).rows.moving.few)
    for found, wanted in zip(split(at, 1), whole(at, 1), strict=True):
        assert_allclose(found, wanted, atol=1e-9)


def test_what_one_arm_computed_never_serves_another_wrongly(flexible):
    prepared, columns, at = flexible[1]
    joint = prepared.joint
    rows = JointRows(joint, at, columns)
    for arm in (2, None, 0, 1, None, 2):
        assigned = columns if arm is None else columns | {"A": np.full(200, float(arm))}
        wanted = joint.outcome_mean(joint.inputs(assigned), at, 200)
        assert_array_equal(rows.evaluate(joint.outcome_mean, arm), wanted)
        assert_allclose(rows.differentiate(joint.outcome_mean, arm).jet.value, wanted)
