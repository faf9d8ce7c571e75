"""What spares a large model work leaves its answer: single precision, and borrowed starts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pmfi
from pmfi.imputation.curvature import Curvature
from pmfi.imputation.likelihood import Likelihood, Problem, State
from pmfi.imputation.placement import Resolution, place
from pmfi.imputation.solvers import Solution
from pmfi.imputation.starts import borrow_start
from pmfi.imputation.support import Support
from pmfi.methods.contract import first_guess
from pmfi.methods.refine import integration
from pmfi.model.specification import read

NAMES = [f"x{k}" for k in range(6)]
FLEXIBLE = pmfi.Model.from_columns("A", "Y", NAMES, flexible=True)


def cohort(rows=1200):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 6)) + 0.5 * rng.normal(size=(rows, 1))
    table = pd.DataFrame(x, columns=NAMES)
    table["A"] = rng.binomial(1, expit(0.2 * x.sum(axis=1)))
    table["Y"] = rng.binomial(1, expit(0.5 * table.A + 0.3 * x.sum(axis=1) - 0.3 * x[:, 5] ** 2))
    for name in NAMES[3:]:
        table[name] = table[name].mask(rng.random(rows) < expit(table.Y - 1.7))
    return table


def problem_of(prepared, weights=None):
    weights = np.ones(len(prepared.table)) if weights is None else weights
    return Problem(prepared.joint, prepared.columns, weights, prepared.free, "penalty")


def precisions(fit):
    """Whether the wide model's designs were in single precision, and the analysis models'."""
    finished = fit._estimation.live("precisions").result.analysis.finished
    blocks = finished.imputed.likelihood.block(0), finished.plain.rows.block(0)
    return [block.rows.moving.matrix.dtype == np.float32 for block in blocks]


@pytest.mark.parametrize("draws", [None, 4])
def test_single_precision_gives_the_derivatives_to_five_digits(draws):
    rng, prepared = np.random.default_rng(0), read(FLEXIBLE, cohort(), pmfi.Limits()).prepare_wide()
    problem = problem_of(prepared)
    at = prepared.start + 0.01 * rng.normal(size=len(prepared.start))
    space = Resolution(sparse=True).space(problem, at, draws=draws and np.full(1200, draws))
    support, lines = place(space, problem.incomplete, True, rng), rng.normal(size=(3, len(at)))

    def derivatives(single):
        likelihood = Likelihood(problem.with_precision(single), support)
        block, state = likelihood.block(0), likelihood(at, 2)
        assert (block.rows.moving.matrix.dtype == np.float32) == single
        density = likelihood.weigh(block, at, 1).density
        moves = block.rows.push_forward(density, lines)
        return state, moves, block.rows.pull_back(density, moves)

    (rough, *found), (exact, *wanted) = derivatives(True), derivatives(False)
    assert abs(rough.value - exact.value) < 1e-7 * abs(exact.value)
    for one, other in zip([*rough[1:3], *found], [*exact[1:3], *wanted], strict=True):
        assert_allclose(one, other, atol=1e-5 * abs(other).max())


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "single"), [(1, True), (1e-25, False), (1e25, False)])
def test_any_units_give_the_answer_of_double_precision(scale, single, monkeypatch):
    table = cohort()
    fit = pmfi.fit(FLEXIBLE, table.assign(x0=table.x0 * scale), "robust", seed=1)
    assert precisions(fit) == [single, single]
    monkeypatch.setattr(integration, "_SINGLE_FROM", np.inf)
    double = pmfi.fit(FLEXIBLE, table, "robust", seed=1)
    assert precisions(double) == [False, False]
    found, wanted = fit.summary(), double.summary()
    # Rounding can change a draw, after which the fits differ as two seeds do: 0.1 × √2 at most.
    assert (abs(found.estimate - wanted.estimate) < 0.3 * wanted.se).all()
    assert_allclose(found.se, wanted.se, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "slope"), [(1e22, 0), (1e-20, 0), (1, 1e5)])
def test_a_numeric_outcome_may_have_any_units_and_next_to_no_noise(scale, slope):
    table = cohort()
    table["Y"] = table.Y + np.random.default_rng(1).normal(size=1200)
    fit = pmfi.fit(FLEXIBLE, table.assign(Y=scale * (table.Y + slope * table.x0)), "robust", seed=1)
    assert precisions(fit) == [True, False]
    assert not any("converge" in message for message in fit.warnings)
    found, wanted = fit.effect(), pmfi.fit(FLEXIBLE, table, "robust", seed=1).effect()
    assert abs(found.estimate / scale - wanted.estimate) < 0.5 * wanted.se


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "dose", "whole"])
@pytest.mark.filterwarnings("ignore:A discrete variable is perfectly predicted")
def test_a_quick_search_still_shows_separation_without_an_empty_cell(kind):
    table, rng = cohort(), np.random.default_rng(1)
    z, families = rng.normal(size=1200), {}
    if kind == "count":
        z, families = 1.0 * (z > 1.5), {"Y": "poisson"}
        table["Y"] = rng.poisson(1 + table.Y) * (1 - z)
    elif kind == "dose":
        z = z.clip(0)
        table["Y"] = np.where(z > 0, 1, table.Y)
    else:
        table["Y"] = 1 * (z > 0)
    model = pmfi.Model.from_columns("A", "Y", [*NAMES, "z"], families=families, flexible=True)
    fit = pmfi.fit(model, table.assign(z=z), "robust", seed=1)
    # A coefficient that has run far enough has no information left, and is reported as such.
    messages = " ".join([*fit.warnings, *fit.info["notes"]])
    assert "eparation" in messages or "cannot identify 'Y: z'" in messages


@pytest.mark.slow
def test_nearly_collinear_columns_keep_the_analysis_in_double_precision():
    table = cohort()
    near = pmfi.fit(FLEXIBLE, table.assign(x1=table.x0 + 1e-4 * table.x1), "robust", seed=1)
    assert precisions(near) == [True, False]
    assert not any("converge" in message for message in near.warnings)
    apart = pmfi.fit(FLEXIBLE, table, "robust", seed=1).effect()
    assert abs(near.effect().estimate - apart.estimate) < 0.5 * apart.se


@pytest.mark.parametrize(("noise", "shared"), [(0, ["A", "Y"]), (1, ["A"])])
def test_the_wide_model_borrows_the_starts_of_just_the_models_that_it_shares(noise, shared):
    table = cohort()
    table["Y"] = table.Y + noise * np.random.default_rng(1).normal(size=1200)
    model_frame = read(FLEXIBLE, table, pmfi.Limits())
    own, wide = model_frame.prepare_analysis(model_frame.table), model_frame.prepare_wide()
    models, fitted = first_guess(problem_of(own), own)
    problem, start, done = borrow_start(problem_of(wide), wide.start, models, fitted)
    assert done == shared
    alone, wanted = first_guess(problem_of(wide), wide)
    for name in shared:
        places = problem.joint.factors[name].parameters
        assert_allclose(start[places], wanted[places], atol=1e-6)
        assert_allclose(problem.joint.ridge[places], alone.joint.ridge[places], rtol=1e-4)


def test_rows_without_weight_do_not_move_the_start():
    table, weights = cohort(), np.tile([1.0, 0.0], 600)
    model = pmfi.Model.from_columns("A", "Y", NAMES)
    prepared = read(model, table, pmfi.Limits()).prepare(None)
    problem = problem_of(prepared, weights)
    flipped = problem.columns | {"Y": np.where(weights > 0, table.Y, 1.0 - table.Y)}
    other = Problem(problem.joint, flipped, weights, problem.free, "penalty")
    assert_allclose(first_guess(other, prepared)[1], first_guess(problem, prepared)[1])


@pytest.mark.parametrize(("least", "renewed"), [(0.3, False), (0.05, True)])
def test_a_curvature_with_a_weak_direction_does_not_outlive_its_points(least, renewed):
    def with_points(each):
        support = Support(np.arange(10), np.full(10, each))
        return Likelihood(Problem(None, {}, np.ones(10), np.ones(2, dtype=bool)), support)

    state = State(0.0, np.zeros(2), -np.diag([least, 0.8]), -np.eye(2))
    solution = Solution(np.zeros(2), Curvature(state, np.ones(2, dtype=bool)), None, True, ())
    earlier = integration.SupportFit(with_points(60), solution, None)
    assert integration._has_outgrown(earlier, with_points(300)) == renewed
    assert not integration._has_outgrown(earlier, with_points(80))
