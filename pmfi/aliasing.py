"""Find the columns of a design that earlier ones determine."""

import numpy as np

from pmfi.arrays import Array

# Shares of a sum of squares that rounding can leave: in a Gram matrix, and after centring a
# constant (1e-13 of its size, squared).
_ALIASED, _CONSTANT = 1e-11, 1e-26


def find_dependent_columns(matrix: Array, tolerance: float) -> Array:
    """Which columns keep under this share of their length, after projection on the earlier ones.

    This is Gram and Schmidt's method, with each projection done twice. Any square root of a
    design's Gram matrix gives the same answer as the design.
    """
    dependent, basis = np.ones(matrix.shape[1], dtype=bool), np.zeros(matrix.T.shape)
    for k, column in enumerate(matrix.T):
        left = column - (basis[:k] @ column) @ basis[:k]
        left -= (basis[:k] @ left) @ basis[:k]
        if (length := np.linalg.norm(left)) > tolerance * np.linalg.norm(column):
            dependent[k], basis[k] = False, left / length
    return dependent


def dependent_lines(design: Array, centred: bool) -> Array:
    """Which lines of a design, indexed (line, row), follow from earlier ones.

    If `centred`, a constant counts among those. Rows that are not finite are left out.
    """
    design = design[:, np.isfinite(design).all(axis=0)]
    sizes = np.square(design).sum(axis=1)
    if centred:
        design = design - design.mean(axis=1, keepdims=True)
    gram = design @ design.T
    varies = np.diag(gram) > _CONSTANT * sizes
    scales = np.where(varies, np.sqrt(np.diag(gram)), np.inf)
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    return find_dependent_columns((vectors * np.sqrt(values.clip(0))).T * varies, _ALIASED**0.5)
