"""Where a table's doses lie, which sets the defaults of what is asked and the working curve."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pmfi.arrays import Array
from pmfi.data.quantiles import find_quantiles
from pmfi.data.treatment import require_doses
from pmfi.graph.joint import Domain
from pmfi.model.formula.dose_response import CURVE_DF
from pmfi.model.prepared import PreparedModel

_GRID = np.arange(1, 20) / 20  # Every fifth percentile, so the quartiles are among them.
# One fewer than the working curve has knots. All of those would test its tails, where weights fail.
_TESTED = (0.1, 0.3, 0.5, 0.7, 0.9)
FEW_BEYOND = 5  # With fewer rows at or beyond a dose, the curve there is extrapolated.


@dataclass(frozen=True)
class DoseSummary:
    """The observed doses, which run from `low` to `high`. Saved fits hold this.

    Their `limits` also take in any doses that are known only by their bounds. An end that just one
    row has is `lone`. `heaps` are the doses at which the model has a point mass, and the others
    give the working curve its `knots` and its `bulk`. By default an effect compares the `pair`,
    which `words` describe, a curve is drawn on the `grid`, and a test compares the doses `tested`.
    The model of a `whole` dose is discrete.
    """

    low: float
    high: float
    limits: list[float]
    lone: list[float]
    heaps: list[float]
    knots: list[float]
    bulk: list[float]
    pair: list[float]
    words: str
    grid: list[float]
    tested: list[float]
    whole: bool


def summarise_doses(prepared: PreparedModel, weights: Array) -> DoseSummary:
    """Describe the doses of the rows that have one, under their sampling `weights`."""
    name = prepared.joint.treatment
    column, domain = prepared.table[name], prepared.joint.factors[name].domain or Domain()
    doses = column.plausible
    rows = np.flatnonzero(~np.isnan(doses) & (weights > 0))
    rows = rows[np.argsort(doses[rows])]
    doses, weights = doses[rows], weights[rows]
    exact = lower = upper = doses[~column.missing[rows]]
    require_doses(name, exact)
    if column.bounds is not None:
        bounded = rows[column.missing[rows]]
        lower = np.r_[exact, column.bounds.lower[bounded]]
        upper = np.r_[exact, column.bounds.upper[bounded]]
    heaps = sorted(float(atom) for atom in domain.atoms if atom in doses)
    others = ~np.isin(doses, heaps)

    def quantiles(shares: Collection[float], among: Array) -> list[float]:
        found = find_quantiles(doses[among], weights[among], among.sum(), shares)
        return np.unique(np.round(found) if domain.discrete else found).tolist()

    pair, words = quantiles([0.25, 0.75], np.ones(len(doses), dtype=bool)), "the quartiles of"
    if len(pair) == 1:
        pair = sorted([*pair, *_choose_other(doses, weights, pair[0])])
        words = "the usual value and a typical other value of"
    df = max(CURVE_DF, prepared.treatment_terms - len(heaps))
    distinct = np.unique(doses[others]).tolist()
    knots = sorted({distinct[0], *quantiles(np.arange(1, df) / df, others), distinct[-1]})
    grid, tested = quantiles(_GRID, others), quantiles(_TESTED, others)
    if column.bounds is not None and len(exact) > 2 * FEW_BEYOND:
        # A default curve keeps to the doses that were measured.
        reach = exact[FEW_BEYOND - 1], exact[-FEW_BEYOND]
        grid, tested = (np.unique(np.clip(x, *reach)).tolist() for x in (grid, tested))
    if len(distinct) <= df + 1:
        knots = grid = tested = distinct
    elif len(tested) < len(_TESTED):
        tested = sorted({*tested, *pair})
    return DoseSummary(
        low=float(exact.min()),
        high=float(exact.max()),
        limits=[float(max(lower.min(), domain.lower)), float(min(upper.max(), domain.upper))],
        lone=[float(end) for end in (exact[0], exact[-1]) if np.sum(exact == end) == 1],
        heaps=heaps,
        knots=knots,
        bulk=[grid[0], grid[-1]],
        pair=pair,
        words=words,
        grid=sorted({*heaps, *grid, *pair}),
        tested=sorted({*heaps, *tested}),
        whole=domain.discrete,
    )


def _choose_other(doses: Array, weights: Array, usual: float) -> list[float]:
    """The median of the doses on the side of the usual one that has more of them."""
    side = max(doses > usual, doses < usual, key=lambda rows: weights @ rows)
    return [float(np.quantile(doses[side], 0.5, weights=weights[side], method="inverted_cdf"))]
