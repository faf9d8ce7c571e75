"""An objective's information at a point: Newton's step, and the root of the inverse."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack, solve_triangular

from pmfi.arrays import Array
from pmfi.imputation.likelihood import Anchor, State

FLAT = 1e-12  # The smallest eigenvalue of the scaled information that is taken at face value.
_UNINFORMED = 1e-9  # Of a complete table's: no more than rounding leaves in a flat direction.
_NO_SCALE = 1e-290  # A diagonal this near to underflow cannot serve as a scale.
# At a saddle the curvature is negative beyond rounding, and the squared distance along it is small.
# The search is then pushed off by half a standard error.
_SADDLE_CURVATURE, _SADDLE_DISTANCE, _SADDLE_PUSH = -1e-4, 1e-2, 0.5
_SHORTENING = 2.5  # A failed Newton step shrinks at least this much. Any factor over one would do.
_FACTORED_FROM = 150  # Parameters, from which eigenvectors cost about as much as the Hessian.


class _Spectrum(NamedTuple):
    """Eigenvalues, their usable `sizes`, eigenvectors, and the gradient along those."""

    values: Array
    sizes: Array
    vectors: Array
    slopes: Array


class Curvature:
    """The information in coordinates where a complete table's would have a unit diagonal.

    A large one that is clearly positive definite is factored by Cholesky's method, at a twentieth
    of the cost of the eigenvectors that any other needs. `distance` is the length of Newton's step
    in standard errors.
    """

    def __init__(self, state: State, free: Array) -> None:
        self.free, self.complete = free, state.complete
        diagonal = np.abs(np.diag(state.complete))
        self.scale = np.sqrt(np.where(diagonal > _NO_SCALE, diagonal, 1.0))
        self._scaled = -state.hessian / self.scale / self.scale[:, None]
        self._gradient = state.gradient[free] / self.scale
        self._lower = _factor(self._scaled) if len(diagonal) >= _FACTORED_FROM else None
        if self._lower is None:
            self._whitened = self._spectrum.slopes / np.sqrt(self._spectrum.sizes)
        else:
            self._whitened = solve_triangular(self._lower, self._gradient, lower=True)
        self.distance = float(np.linalg.norm(self._whitened))

    @cached_property
    def _spectrum(self) -> _Spectrum:
        values, vectors = np.linalg.eigh(self._scaled)
        sizes, slopes = np.maximum(np.abs(values), FLAT), vectors.T @ self._gradient
        if values[0] < _SADDLE_CURVATURE and slopes[0] ** 2 < _SADDLE_DISTANCE * sizes[0]:
            # A saddle, such as a mixture whose components start out equal, has no slope to follow.
            slopes[0] = np.copysign(_SADDLE_PUSH * np.sqrt(sizes[0]), slopes[0])
        return _Spectrum(values, sizes, vectors, slopes)

    def step(self, damping: float = 0.0) -> Array:
        """Newton's step, turned uphill where the objective is not concave."""
        if self._lower is None or damping:
            _, sizes, vectors, slopes = self._spectrum
            scaled = vectors @ (slopes / (sizes + damping))
        else:
            scaled = solve_triangular(self._lower, self._whitened, lower=True, trans="T")
        step = np.zeros(len(self.free))
        step[self.free] = scaled / self.scale
        return step

    def more_damping(self, damping: float) -> float:
        """A damping that makes the step about a third as long."""
        _, sizes, _, slopes = self._spectrum
        wanted = np.linalg.norm(slopes / (sizes + damping)) / _SHORTENING
        damping = max(damping, sizes.min() / 2)
        while np.linalg.norm(slopes / (sizes + damping)) > wanted:
            damping *= 2
        return damping

    def with_ridge(self, change: Array) -> "Curvature":
        """The curvature once these precisions are added to the parameters' priors."""
        added = np.diag(change[self.free])
        hessians = -self.information - added, self.complete - added
        return Curvature(State(0.0, np.zeros(len(change)), *hessians), self.free)

    def rescale(self, factor: float, precision: Array) -> "Curvature":
        """The curvature of so many times the rows, under the same priors of this `precision`."""
        surplus = (factor - 1) * np.diag(precision[self.free])
        hessians = surplus - factor * self.information, surplus + factor * self.complete
        return Curvature(State(0.0, np.zeros(len(precision)), *hessians), self.free)

    @property
    def information(self) -> Array:
        """The information in the free parameters, made positive definite."""
        if self._lower is not None:
            return self._scaled * self.scale * self.scale[:, None]
        half = self._spectrum.vectors * np.sqrt(self._spectrum.sizes) * self.scale[:, None]
        return half @ half.T

    @cached_property
    def root(self) -> Array:
        """A matrix R with R Rᵀ the inverse information; its rows are zero for held parameters."""
        if self._lower is None:
            scaled = self._spectrum.vectors / np.sqrt(self._spectrum.sizes)
        else:
            scaled = lapack.dtrtri(self._lower, lower=True)[0].T
        root = np.zeros((len(self.free), len(scaled)))
        root[self.free] = scaled / self.scale[:, None]
        return root

    @property
    def inflation(self) -> float:
        """The largest variance, as a multiple of one over that parameter's own information."""
        return float((np.square(self.root[self.free]).sum(axis=1) * np.square(self.scale)).max())

    @property
    def uninformed(self) -> Array:
        """Which columns of the `root` are directions without information."""
        if self._lower is not None:
            return np.zeros(len(self.scale), dtype=bool)
        return self._spectrum.values < _UNINFORMED


def floor_hessian(state: State, anchor: Anchor | None) -> State:
    """A state whose information keeps any anchor's share of a complete table's in every direction.

    That holds at a maximum, where the observed information is not negative. On few draws it can
    fail, and a direction with next to no information would inflate the standard error.
    """
    if anchor is None or state.value == -np.inf:
        return state
    information, complete = -state.hessian, -state.complete
    if is_positive_definite(information - anchor.share * complete):
        return state
    lower, failed = lapack.dpotrf(complete, lower=True)
    if failed:
        return state
    # With L Lᵀ = complete, the shares are the eigenvalues of L⁻¹ information L⁻ᵀ.
    whitened = lapack.dsygst(information, lower, lower=True)[0]
    shares, vectors = eigh(whitened, subset_by_value=(-np.inf, anchor.share))
    half = lower @ vectors * np.sqrt(abs(shares).clip(anchor.share) - shares)
    return state._replace(hessian=state.hessian - half @ half.T)


def is_positive_definite(matrix: Array) -> bool:
    """Whether a symmetric matrix has a Cholesky factor."""
    return not lapack.dpotrf(matrix, lower=True)[1]


def _factor(matrix: Array) -> Array | None:
    """L with L Lᵀ the matrix, if every direction has information."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return None
    # With a norm of one, LAPACK estimates 1 / ‖inverse‖₁, which is at most the least eigenvalue.
    least, _ = lapack.dpocon(lower, 1.0, uplo="L")
    return lower if least > _UNINFORMED else None
