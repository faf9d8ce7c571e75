"""The memory that a fit needs at its peak, and how many points the size limits leave room for.

The counts are in bytes, and match tables of one and five million rows to a fifth. They leave out
the user's own table and the imports.
"""

from pmfi.imputation.likelihood import Problem, cached_bytes
from pmfi.imputation.scores import held_bytes
from pmfi.methods.contract import FitContext
from pmfi.methods.options import FI

_HESSIAN_COPIES = 10  # Matrices of the Hessian's size.
_NUMBER = 8
# Beside its values: a unit's weights and influences, and a point's weights, propensity and checks.
_UNIT, _POINT, _HIDDEN_POINT = 250, 100, 35
# Robust FI takes about so many probes for each gap, with so many hidden points each. A probe has
# its own terms, and a unit a score in the analysis models, which have about so many for a column.
_PROBES_EACH, _HIDDEN_POINTS, _PROBE, _SCORES_EACH = 0.8, 4, 400, 3


def peak_bytes(problem: Problem, points: float, robust: bool) -> float:
    """The estimate for a support of so many points."""
    units, columns, parameters = len(problem.weights), len(problem.columns), len(problem.free)
    total: float = _NUMBER * _HESSIAN_COPIES * parameters**2 + units * (_NUMBER * columns + _UNIT)
    total += points * _point_bytes(problem)
    if not robust:
        return total + held_bytes(problem) + cached_bytes(problem, points)
    probes = _PROBES_EACH * sum(int(rows.sum()) for rows in problem.missing.values())
    total += probes * (_PROBE + _HIDDEN_POINTS * (_NUMBER * len(problem.missing) + _HIDDEN_POINT))
    total += units * columns * _SCORES_EACH * _NUMBER / 2
    # Each of the two models keeps blocks of the points, and of the hidden points.
    return total + 2 * sum(cached_bytes(problem, x) for x in (points, probes * _HIDDEN_POINTS))


def _point_bytes(problem: Problem) -> int:
    return _NUMBER * len(problem.missing) + _POINT


def room_for_points(context: FitContext, problem: Problem, options: FI) -> float:
    """The points that the size limits allow."""
    left = 1e9 * context.limits.gigabytes - peak_bytes(problem, 0, options.robust)
    return min(context.limits.points / len(problem.missing), left / _point_bytes(problem))
