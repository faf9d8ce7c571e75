"""A large information, factored or not, against NumPy's own solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh

from pmfi.imputation.curvature import Curvature, floor_hessian
from pmfi.imputation.likelihood import Anchor, State


def problem(size):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2 * size, size)) * 10.0 ** rng.uniform(-3, 3, size)
    return design, design.T @ rng.normal(size=2 * size)


@pytest.mark.parametrize("size", [20, 200])
def test_the_step_the_distance_and_the_root_are_those_of_the_inverse(size):
    design, gradient = problem(size)
    information, free = design.T @ design, np.r_[False, np.ones(size, dtype=bool)]
    found = Curvature(State(0.0, np.r_[9.0, gradient], -information, -information), free)
    step = np.linalg.solve(information, gradient)
    assert_allclose(found.step(), np.r_[0, step], rtol=1e-7)
    assert found.distance == pytest.approx(np.sqrt(step @ gradient))
    assert_allclose(found.root[1:].T @ found.information @ found.root[1:], np.eye(size), atol=1e-9)
    assert np.linalg.norm(found.step(1.0)[1:] * found.scale) < np.linalg.norm(step * found.scale)
    assert not found.uninformed.any() and not found.root[0].any()


@pytest.mark.parametrize("size", [20, 200])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_direction_without_information_is_found(size, noise):
    design, gradient = problem(size)
    design[:, 0] = design[:, 1] + noise * design[::-1, 1]
    information, free = design.T @ design, np.ones(size, dtype=bool)
    found = Curvature(State(0.0, gradient, -information, -information), free)
    [flat] = found.root.T[found.uninformed]
    assert set(np.argsort(-abs(flat * found.scale))[:2]) == {0, 1}


def test_an_anchored_curvature_keeps_its_share_in_every_direction():
    design, gradient = problem(20)
    complete = design.T @ design
    half = np.linalg.cholesky(complete) @ np.linalg.qr(design[:20] / design.std(axis=0))[0]
    anchor = Anchor(np.zeros(20), np.zeros((20, 20)), 0.04, False)

    def shares_kept(shares):
        state = State(0.0, gradient, -(half * shares) @ half.T, -complete)
        return eigvalsh(-floor_hessian(state, anchor).hessian, complete)

    sound = np.linspace(0.05, 1, 20)
    assert_allclose(shares_kept(sound), sound)
    assert_allclose(shares_kept(np.r_[1e-4, -0.12, sound[2:]]), np.r_[0.04, 0.12, sound[2:]])
