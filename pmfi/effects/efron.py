"""The sums in Cox's partial likelihood, with the rule of Efron (1977) for tied events.

A cell is one time of events, in one stratum. Let R be the sum over its rows at risk of
weight × exp(βᵀx) × (1, x), and E that over its d events, whose weights sum to W. The events are
taken to leave in turn, so the k-th, from 0, faces

    R − (k / d) E  =  r_k × (1, m_k),

where r_k is the total relative hazard and m_k the mean of x. Each counts W / d. The cell adds
−(W / d) Σ log r_k to the log-likelihood, and −(W / d) Σ m_k to the score.
"""

from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array


class EfronSums(NamedTuple):
    """Sums over each cell's tied events. The first three are indexed (1 and each x, cell).

    `hazard` is Σ (W / d) (1, m_k) / r_k, the cell's baseline hazard with its moments. `spared` is
    the part of that which a row with an event there escapes, and `compared` the mean of (1, m_k).
    Over all cells, `products` is Σ (W / d) m_k m_kᵀ, and `log_risk` is Σ (W / d) log r_k.
    """

    hazard: Array
    spared: Array
    compared: Array
    products: Array
    log_risk: float


@np.errstate(all="ignore")
def sum_over_ties(exposed: Array, ending: Array, weights: Array, ties: Array) -> EfronSums:
    """Sum from R and E, indexed (1 and each x, cell), and from W and d by cell.

    Robust FI's negative weights can leave nothing at risk. Such a term is left out of the sums,
    and makes `log_risk` NaN.
    """
    cell = np.repeat(np.arange(len(ties)), ties)
    gone = (np.arange(len(cell)) - np.repeat(np.cumsum(ties) - ties, ties)) / ties[cell]
    facing, counted = exposed[:, cell] - gone * ending[:, cell], weights[cell] / ties[cell]
    risks = np.where(facing[0] > 0, facing[0], np.inf)
    means = facing / risks

    def sum_by_cell(factor: Array) -> Array:
        return np.array([np.bincount(cell, line * factor, len(ties)) for line in means])

    return EfronSums(
        sum_by_cell(counted / risks),
        sum_by_cell(gone * counted / risks),
        sum_by_cell(1 / ties[cell]),
        (means[1:] * counted) @ means[1:].T,
        float(counted @ np.log(facing[0])),
    )
