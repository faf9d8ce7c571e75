"""Wald tests that a curve is flat, or that it has the same shape in each subgroup.

A curve's points may follow from fewer coefficients, which are then the test's degrees of freedom.
So the test is of the principal components of its differences, as their covariance shows them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh, helmert

from pmfi.effects.contrasts import Quantities, Test

# Shares of the first component's variance. An outcome model with few terms in the dose varies in
# the other components only through its link, and a test of those is not valid. A weighted curve
# has all its components, however unequal.
_THROUGH_THE_LINK, _ROUNDING = 0.01, 1e-9


def compare_shapes(
    effects: Quantities, estimators: Sequence[str], by_group: bool, most: int, df: float
) -> list[Test]:
    """A test for each estimator, of at `most` so many components.

    `effects` are each dose's difference from the first, indexed (group, estimator, 1, dose).
    """
    groups, _, _, doses = effects.values.shape[1:]
    # Orthonormal contrasts, so that the components favour no subgroup.
    between = helmert(groups) if by_group else np.eye(groups)
    tests = []
    for own, name in zip(np.eye(len(estimators)), estimators, strict=True):
        curves = effects.combine(np.kron(between, np.kron(own, np.eye(doses))))
        within = curves.covariance.mean(axis=0).reshape((len(between), doses) * 2)
        if not np.isfinite(within).all():
            tests.append(Test(np.nan, min(doses, most), df, np.nan))
            continue
        # Against the covariance that independent points of equal variance would give.
        sizes, components = eigh(np.einsum("gigj->ij", within), np.eye(doses) + 1)
        least = _THROUGH_THE_LINK if name == "regression" else _ROUNDING
        kept = components[:, sizes >= least * sizes[-1]][:, -most:]
        tests.append(curves.combine(np.kron(np.eye(len(between)), kept.T)).test(df))
    return tests
