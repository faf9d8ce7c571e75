"""Integration rules on standardised coordinates.

Each takes the numbers of combinations (of discrete missing values) and of dimensions, a level of
refinement and a generator. It returns points indexed (combination, point, dimension) and their log
weights; the first axis may be shared.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import logit, ndtri

from pmfi.arrays import Array

PointRule = Callable[[int, int, int, np.random.Generator], tuple[Array, Array]]

# Nodes on each axis, by dimensions and then by level. A grid's size is their power, so more
# dimensions get fewer.
_HERMITE_NODES = {1: (5, 8, 14, 24), 2: (3, 5, 8, 12), 3: (3, 4, 6, 8)}
_STRETCH = 3.2  # The grid is t ↦ 3.2 sinh(t / 3.2): nine standard deviations at its coarsest.
_T_SCALE, _LOGISTIC_SCALE = 0.85, 0.6  # These bring each closest to a standard normal.
# Points at the coarsest level, up to so many dimensions. Sobol's sets are even at powers of two.
_EVEN_POINTS = ((1, 32), (16, 64), (np.inf, 256))
# The coarsest grid has about one point for each standard deviation near its centre.
_GRID_POINTS, _GRID_SPACING = 12, 0.95
_SOBOL_MARGIN, _SHIFTED_MARGIN = 1e-9, 1e-12  # These keep quantiles finite at 0 and 1.


def size(dimensions: int, level: int, smooth: bool) -> int:
    """The number of points that `gaussian` (if `smooth`) or `stratified` gives a combination."""
    if dimensions == 0:
        return 1
    if smooth and dimensions in _HERMITE_NODES:
        return _HERMITE_NODES[dimensions][level] ** dimensions
    return next(count for most, count in _EVEN_POINTS if dimensions <= most) << level


def _log_normal(points: Array) -> Array:
    return -0.5 * (np.square(points) + np.log(2 * np.pi)).sum(axis=-1)


@lru_cache
def hermite(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """A Gauss-Hermite grid with so many nodes on each axis."""
    line, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(product(range(nodes), repeat=dimensions)))
    logs = np.log(weights / weights.sum())[picks].sum(axis=1)
    return line[picks][None], (logs - _log_normal(line[picks]))[None]


def _sobol(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=rng).random(count)


def gaussian(
    combinations: int, dimensions: int, level: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For near-normal integrands: Gauss-Hermite, or beyond three dimensions quasi-Monte Carlo.

    The latter's points are paired and whitened, which makes it exact for cubics, and each
    combination turns them at random so that the errors of different units cancel.
    """
    if dimensions in _HERMITE_NODES:
        return hermite(_HERMITE_NODES[dimensions][level], dimensions)
    count = size(dimensions, level, True)
    half = ndtri(np.clip(_sobol(count // 2, dimensions, rng), _SOBOL_MARGIN, 1 - _SOBOL_MARGIN))
    points = np.vstack([half, -half])
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T
    turns = np.linalg.qr(rng.standard_normal((combinations, dimensions, dimensions)))[0]
    return points @ turns, (-np.log(count) - _log_normal(points))[None]


def cross_size(dimensions: Array | int, level: Array | int) -> Array:
    """The number of points that `cross` gives a combination."""
    return np.where(dimensions == 1, 3 + 2 * level, 1 + (2 * dimensions << level))


def cross(
    combinations: int, dimensions: int, level: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The fewest points for a near-normal integrand: its centre, and the ends of crossed axes.

    It is exact for cubics. Each combination turns the axes at random, which makes it exact on
    average for quintics too, and so for the information about a variance.
    """
    if dimensions == 1:
        return hermite(int(cross_size(1, level)), 1)
    turns = np.linalg.qr(rng.standard_normal((combinations, 1 << level, dimensions, dimensions)))[0]
    axes = turns.transpose(0, 1, 3, 2).reshape(combinations, -1, dimensions)
    ends = np.sqrt(dimensions + 2) * axes
    points = np.concatenate([np.zeros((combinations, 1, dimensions)), ends, -ends], axis=1)
    weights = np.r_[2.0, np.full(2 * ends.shape[1], 0.5 / (1 << level))] / (dimensions + 2)
    return points, np.log(weights) - _log_normal(points[:1])


def trapezoid(
    combinations: int, dimensions: int, level: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For a smooth integrand on a line, skewed or not: a grid that widens into the tails.

    Each combination shifts it at random, so that the errors of different units cancel.
    """
    count, spacing = _GRID_POINTS << level, _GRID_SPACING * 2 ** (-level / 2)
    steps = np.arange(count) - count / 2 + rng.random((combinations, 1))
    growth = np.exp(steps * (spacing / _STRETCH))
    inverse = 1 / growth
    return (_STRETCH / 2 * (growth - inverse))[..., None], np.log(spacing / 2 * (growth + inverse))


def stratified(
    combinations: int, dimensions: int, level: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For any integrand: an even set, shifted at random in each combination, under heavy tails."""
    count = size(dimensions, level, False)
    even = np.arange(count)[:, None] / count if dimensions == 1 else _sobol(count, dimensions, rng)
    shifted = (even + rng.random((combinations, 1, dimensions))) % 1.0
    uniforms = np.clip(shifted, _SHIFTED_MARGIN, 1 - _SHIFTED_MARGIN)
    if dimensions <= 2:
        root = np.sqrt(4 * uniforms * (1 - uniforms))
        square = np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0.0)
        points = _T_SCALE * np.sign(uniforms - 0.5) * 2 * np.sqrt(square)
    else:
        points = _LOGISTIC_SCALE * logit(uniforms)
    return points, -np.log(count) - stratified_log_density(points)


def stratified_log_density(points: Array) -> Array:
    """The density by which `stratified` spreads its points."""
    dimensions = points.shape[-1]
    if dimensions <= 2:
        return log_student(points / _T_SCALE) - dimensions * np.log(_T_SCALE)
    distance = np.abs(points) / _LOGISTIC_SCALE
    return (-distance - 2 * np.log1p(np.exp(-distance)) - np.log(_LOGISTIC_SCALE)).sum(axis=-1)


def log_student(points: Array) -> Array:
    """The log-density of independent t(4) coordinates."""
    return (np.log(3 / 8) - 2.5 * np.log1p(np.square(points) / 4)).sum(axis=-1)


def student_draw(
    combinations: int, dimensions: int, level: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The paper's proposal: one plain t(4) draw for each combination."""
    points = rng.standard_t(4, (combinations, 1, dimensions))
    return points, -log_student(points)
