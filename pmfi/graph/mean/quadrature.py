"""Each row's distribution as weighted values, found from its log-density alone.

Panels are halved wherever the total or the mean is in doubt, so neither the location, the scale
nor the support need be known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmfi.arrays import Array
from pmfi.graph.mean.panels import PanelRule

LogDensity = Callable[[Array, Array], Array]  # Of rows and their values, both flat.

# Errors are in mean absolute deviations. A panel's is that of its coarser rule, so a smooth
# density ends with about ten digits. Rounding can prevent that, and the second bound then applies.
_AIM, _ENOUGH = 1e-6, 1e-4
_LEAST_SPREAD = 1e-6  # Of the mean's size. Digits of the mean beyond twelve are not sought.
_ROUNDS, _MOST_PANELS = 60, 400  # Enough halvings to reach the machine's precision at a few steps.
# A peak may hide between nodes whose log-densities differ by more than the first. One that could
# not come within the second of the highest node is not looked for.
_STEEP, _UNSEEN = 8.0, 40.0
_NEGLIGIBLE = 1e-15  # A value that adds less than this to the total and the mean is dropped.


class Discretised(NamedTuple):
    """`values` of `rows` with `shares` that sum to one in each, and then a summary of each row.

    A row whose mean does not exist, or could not be found, has NaN for it.
    """

    rows: Array
    values: Array
    shares: Array
    mean: Array
    spread: Array
    log_total: Array


class _Panels(NamedTuple):
    """Each panel's sums, in units of its highest density `exp(top)`, which could reach `peak`."""

    row: Array
    low: Array
    high: Array
    values: Array
    masses: Array
    top: Array
    peak: Array
    mass: Array
    centre: Array
    spread: Array
    mass_error: Array
    centre_error: Array

    def take(self, kept: Array) -> "_Panels":
        return _Panels(*(part[kept] for part in self))

    def join(self, other: "_Panels") -> "_Panels":
        return _Panels(*map(np.concatenate, zip(self, other, strict=True)))


def _panels(
    log_density: LogDensity, row: Array, low: Array, high: Array, nodes: tuple[Array, ...]
) -> _Panels:
    values, weights, errors = nodes
    logs = log_density(np.repeat(row, values.shape[1]), values.ravel()).reshape(values.shape)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    kept = (logs.max(axis=1) > -np.inf) & weights.any(axis=1)
    values, weights, errors, logs = (part[kept] for part in (values, weights, errors, logs))
    each, best, last = np.arange(len(logs)), logs.argmax(axis=1), values.shape[1] - 1
    top = logs[each, best]
    drops = top - logs[each, np.clip(best + np.array([[-2], [-1], [1], [2]]), 0, last)]
    drop = np.where(np.isfinite(drops), drops, 0.0).max(axis=0)
    hidden = (best > 0) & (best < last) & (drop > _STEEP) & errors.any(axis=1)
    heights = np.exp(logs - top[:, None])
    masses, errors = heights * weights, heights * errors
    mass, centre = masses.sum(axis=1), values[each, best]
    offsets = values - centre[:, None]
    shift = np.where(mass != 0, (masses * offsets).sum(axis=1) / mass, 0.0)
    offsets -= shift[:, None]
    return _Panels(
        row[kept],
        low[kept],
        high[kept],
        values,
        masses,
        top,
        np.where(hidden, top + drop, -np.inf),
        mass,
        centre + shift,
        np.abs(masses * offsets).sum(axis=1),
        errors.sum(axis=1),
        (errors * offsets).sum(axis=1),
    )


def _first_panels(log_density: LogDensity, rule: PanelRule, breaks: Array, atoms: Array) -> _Panels:
    limit, inner = rule.edges[-1], np.abs(rule.edges).min()
    breaks = rule.around(np.nan_to_num(breaks).clip(-limit, limit))
    breaks = np.where(np.abs(breaks) < inner, inner, breaks)
    edges = np.sort(np.hstack([np.tile(rule.edges, (len(breaks), 1)), breaks]), axis=1)
    row, place = np.nonzero(np.diff(edges, axis=1))
    low, high = edges[row, place], edges[row, place + 1]
    panels = _panels(log_density, row, low, high, rule.nodes(low, high))
    row, place = np.nonzero(np.isfinite(atoms))
    if not len(row):
        return panels
    at, width = atoms[row, place], panels.values.shape[1]
    values = np.repeat(at[:, None], width, axis=1)
    nodes = values, np.ones_like(values) * (np.arange(width) == 0), np.zeros_like(values)
    return panels.join(_panels(log_density, row, at, at, nodes))


@np.errstate(all="ignore")
def discretise(
    log_density: LogDensity, rule: PanelRule, breaks: Array, atoms: Array
) -> Discretised:
    """Adaptive Clenshaw–Curtis quadrature of each row's density (Trefethen, 2008).

    `breaks` are where the density may jump, and `atoms` its point masses, or NaN. Both are
    indexed (row, place). A panel is halved while the error of its mass, plus that of its part of
    the mean in mean absolute deviations, exceeds the aim.
    """
    size, panels = len(breaks), _first_panels(log_density, rule, breaks, atoms)
    for left in range(_ROUNDS, -1, -1):
        row, top = panels.row, np.full(size, -np.inf)
        np.maximum.at(top, row, panels.top)
        scale = np.exp(panels.top - top[row])
        total = np.bincount(row, scale * panels.mass, size)
        scale /= total[row]
        mean = np.bincount(row, scale * panels.mass * panels.centre, size)
        away = panels.centre - mean[row]
        moments = scale * np.maximum(np.abs(panels.mass * away), panels.spread)
        spread = np.bincount(row, moments, size) + _LEAST_SPREAD * np.abs(mean)
        errors = np.abs(panels.centre_error + away * panels.mass_error)
        errors = scale * (errors / np.maximum(spread[row], 1e-300) + np.abs(panels.mass_error))
        middle = rule.middle(panels.low, panels.high)
        split = (errors > _AIM) | (panels.peak > top[row] - _UNSEEN)
        split &= (panels.low < middle) & (middle < panels.high)
        split &= np.bincount(row, minlength=size)[row] < _MOST_PANELS
        if not left or not split.any():
            break
        low = np.r_[panels.low[split], middle[split]]
        high = np.r_[middle[split], panels.high[split]]
        halves = _panels(log_density, np.tile(row[split], 2), low, high, rule.nodes(low, high))
        panels = panels.take(~split).join(halves)

    reach = np.minimum(np.abs(panels.low), np.abs(panels.high))
    outermost = reach >= rule.edges[-2]
    errors += outermost * (moments / np.maximum(spread[row], 1e-300) + scale * np.abs(panels.mass))
    found = (np.bincount(row, errors, size) < _ENOUGH) & (total > 0)
    shares = panels.masses * scale[:, None]
    distance = np.abs(panels.values - mean[row, None])
    kept = np.abs(shares) * (spread[row, None] + distance) > _NEGLIGIBLE * spread[row, None]
    kept &= found[row, None]
    rows = np.broadcast_to(row[:, None], kept.shape)[kept]
    mean = np.where(found, mean, np.nan)
    return Discretised(rows, panels.values[kept], shares[kept], mean, spread, top + np.log(total))
