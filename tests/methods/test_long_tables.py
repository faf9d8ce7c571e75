"""Long tables: threads, streamed blocks and the estimate of memory, all tried on short ones."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from xarray.testing import assert_identical

import pmfi
from pmfi import threads
from pmfi.imputation import likelihood, placement, scores
from pmfi.imputation.likelihood import Problem
from pmfi.methods.refine import integration
from pmfi.methods.refine.memory import peak_bytes
from pmfi.model.specification import read
from pmfi.study.replicate import one_thread

MODEL = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def table(rows):
    data, rng = pmfi.datasets.simulate(rows, seed=1), np.random.default_rng(0)
    return data.assign(**{x: data[x].mask(rng.random(rows) < 0.2) for x in ("x1", "x3")})


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(likelihood, "BLOCK_ROWS", 1500)
    monkeypatch.setattr(likelihood, "_STREAMED_ROWS", 1500)
    monkeypatch.setattr(placement, "_BATCH_POINTS", 4000)
    monkeypatch.setattr(placement, "_SPARSE_BATCH_POINTS", 2000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust", pmfi.MI(3, sampler="laplace")], ids=str)
def test_any_number_of_threads_gives_the_same_digits(method, small_blocks, monkeypatch):
    seen, build = set(), likelihood.Likelihood._build

    def watched(*arguments):
        seen.add(threading.current_thread().name)
        return build(*arguments)

    one = pmfi.fit(MODEL, table(1200), method, seed=1, workers=1)
    monkeypatch.setattr(likelihood.Likelihood, "_build", watched)
    three = pmfi.fit(MODEL, table(1200), method, seed=1, workers=3)
    assert any(name.startswith("pmfi") for name in seen)
    assert_identical(one.parameters, three.parameters)
    for options in ({}, {"estimand": "att"}):
        assert_identical(one.effect(**options), three.effect(**options))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust"])
def test_streaming_gives_the_answer_of_holding(method, small_blocks, monkeypatch):
    held = pmfi.fit(MODEL, table(1200), method, seed=1)
    monkeypatch.setattr(likelihood, "_CACHED_UNITS", 0)
    monkeypatch.setattr(scores, "_HELD_BYTES", 0)
    streamed = pmfi.fit(MODEL, table(1200), method, seed=1)
    assert_allclose(streamed.summary(), held.summary(), rtol=1e-7, atol=1e-12)
    assert_allclose(streamed.parameters.se, held.parameters.se, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fi", "robust"])
def test_starting_on_a_sample_reaches_the_answer_of_all_the_rows(method, monkeypatch):
    monkeypatch.setattr("pmfi.methods.refine.resolutions._SPARSE_FROM", 0)
    whole = pmfi.fit(MODEL, table(5000), method, seed=1).summary()
    monkeypatch.setattr(integration, "_SAMPLED_ROWS", 1500)
    sampled = pmfi.fit(MODEL, table(5000), method, seed=1).summary()
    assert not sampled.equals(whole)
    # Each may err by a tenth, so this is under three standard deviations of their difference.
    assert (abs(sampled.estimate - whole.estimate) < 0.4 * whole.se).all()
    assert_allclose(sampled.se, whole.se, rtol=0.05)


def test_only_long_tables_outside_a_study_use_every_core(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 4)
    assert [threads.default_workers(rows) for rows in (1000, 10**6)] == [1, 4]
    with one_thread():
        assert threads.default_workers(10**6) == 1


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2", True])
def test_workers_must_be_a_count(workers):
    with pytest.raises(pmfi.OptionError, match="workers"):
        pmfi.fit(MODEL, table(200), workers=workers)


@pytest.mark.slow
def test_a_limit_on_memory_counts_the_correction_and_names_one_that_suffices():
    data = table(1200)
    prepared = read(MODEL, data, pmfi.Limits()).prepare(None)
    problem = Problem(prepared.joint, prepared.columns, np.ones(len(data)), prepared.free)
    assert peak_bytes(problem, 5000, robust=True) > peak_bytes(problem, 5000, robust=False)
    with pytest.raises(pmfi.OptionError, match=r"1,200 rows.*Limits\(gigabytes=1\)"):
        pmfi.fit(MODEL, data, "robust", limits=pmfi.Limits(gigabytes=1e-3))
    assert pmfi.fit(MODEL, data, "robust", seed=1, limits=pmfi.Limits(gigabytes=1)).converged
