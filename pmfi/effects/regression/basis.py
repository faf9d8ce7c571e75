"""Which lines of a design the rows determine, and an orthonormal basis of those."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pmfi.aliasing import find_dependent_columns
from pmfi.arrays import Array

ALIASED = 1e-7  # The share of a line that earlier ones must leave. It is the tolerance of R's lm.


def triangle(parts: Iterable[tuple[Array, Array]]) -> Array:
    """A matrix whose columns have the weighted mean products of lines that come in blocks."""
    found, total = np.zeros((0, 0)), 0.0
    for lines, weights in parts:
        counted = weights > 0
        rows = (lines[:, counted] * np.sqrt(weights[counted])).T
        found = np.linalg.qr(np.vstack([found.reshape(-1, len(lines)), rows]), mode="r")
        total += weights.sum()
    return found / np.sqrt(total)


@dataclass(frozen=True)
class OrthonormalBasis:
    """The lines that are `kept`, and the `rotation` of them that is orthonormal in the rows."""

    kept: Array
    rotation: Array

    @classmethod
    def of(cls, products: Array) -> "OrthonormalBasis":
        """From a design's `triangle`."""
        kept = ~find_dependent_columns(products, ALIASED)
        upper = np.linalg.qr(products[:, kept], mode="r")
        return cls(kept, solve_triangular(upper, np.eye(len(upper))).T)

    def __call__(self, lines: Array) -> Array:
        """A design in this basis."""
        return self.rotation @ lines[self.kept]
