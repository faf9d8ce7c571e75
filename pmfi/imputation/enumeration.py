"""The combinations of each unit's discrete missing values: all of them, or a weighted sample."""

import numpy as np

from pmfi.arrays import Array
from pmfi.imputation.missing_values import Axis, Combinations, MissingValues, most_cells
from pmfi.imputation.particles import draw_particles
from pmfi.imputation.support import normalise

# Sampling trusts a guessed density this far, and is this much flat, so no weight grows large.
_TEMPERING, _FLAT_SHARE = 0.5, 0.05
_RESCALINGS = 8  # Chances capped at one leave a shortfall, which each pass shares out again.


def list_combinations(
    missing_values: MissingValues, units: Array, rng: np.random.Generator
) -> Combinations:
    """Every combination of the units' discrete missing values, or a weighted sample of them."""
    columns = missing_values.problem.columns
    values = np.array([columns[axis.name][units] for axis in missing_values.axes])
    widths, halves = np.ones(values.shape, np.float32), np.zeros(len(units), np.int8)
    combinations = Combinations(units, values, widths, np.zeros(len(units)), halves)
    if missing_values.sparse and (crowded := missing_values.sampled(units)).any():
        parts = [draw_particles(missing_values, combinations.take(np.flatnonzero(crowded)), rng)]
        if not crowded.all():
            parts.append(list_combinations(missing_values, units[~crowded], rng))
        joined = (np.concatenate(items, axis=-1) for items in zip(*parts, strict=True))
        combinations = Combinations(*joined)
        return combinations.take(np.argsort(combinations.units, kind="stable"))
    for k, axis in enumerate(missing_values.axes):
        if len(axis.options) == 1 and not axis.domain.discrete:
            continue
        missing = np.isnan(combinations.values[k])
        copies = np.where(missing, len(axis.options), 1)
        combinations = combinations.take(np.repeat(np.arange(len(copies)), copies))
        fresh = np.repeat(missing, copies)
        combinations.values[k, fresh] = np.tile(axis.options, missing.sum())
        combinations.widths[k, fresh] = np.tile(axis.widths, missing.sum())
        if axis.bounds is not None:
            kept = np.flatnonzero(~fresh | _narrow_counts(axis, k, combinations))
            combinations, fresh = combinations.take(kept), fresh[kept]
        combinations.log_base[fresh] += np.log(combinations.widths[k, fresh])
        if not missing_values.sparse:
            combinations = _thin(missing_values, combinations, rng)
    return combinations


def _thin(
    missing_values: MissingValues, combinations: Combinations, rng: np.random.Generator
) -> Combinations:
    """Sample combinations by roughly their posterior chances, and weight by the inverse."""
    starts, counts = combinations.runs()
    limit = most_cells(missing_values.level)
    if counts.max() <= limit:
        return combinations
    crowded = np.flatnonzero(np.repeat(counts > limit, counts))
    some = combinations.take(crowded)
    starts, counts = some.runs()
    typical = np.array([[axis.typical] for axis in missing_values.axes])
    undecided = np.isnan(some.values)
    guess = np.where(undecided, typical, some.values + (some.widths - 1) // 2)
    # The guess ignores the values still undecided, so it is tempered and mixed with a flat one.
    trust = np.where(undecided.any(axis=0), _TEMPERING, 1.0)
    logs = trust * missing_values.log_density(some.units, guess)
    shares = (1 - _FLAT_SHARE) * normalise(logs + some.log_base, starts, counts)[0]
    chances = shares + _FLAT_SHARE / np.repeat(counts, counts)
    for _ in range(_RESCALINGS):
        scale = limit / np.add.reduceat(chances, starts)
        chances = np.minimum(chances * np.repeat(scale, counts), 1.0)
    passed = np.cumsum(chances)
    passed += np.repeat(rng.random(len(starts)) - (passed - chances)[starts], counts)
    kept = np.ones(len(combinations.units), dtype=bool)
    kept[crowded] = (np.floor(passed) > np.floor(passed - chances)) | (chances == 1)
    combinations.log_base[crowded] -= np.log(chances)
    return combinations.take(np.flatnonzero(kept))


def _narrow_counts(axis: Axis, place: int, combinations: Combinations) -> Array:
    """Cut an axis's runs of counts, in place, to their bounds. Says which options are left."""
    assert axis.bounds is not None
    values, widths = combinations.values[place], combinations.widths[place]
    lower, upper = (part[combinations.units] for part in axis.bounds[:2])
    if not axis.domain.discrete:
        room = np.maximum(lower, axis.domain.lower) < np.minimum(upper, axis.domain.upper)
        return np.where(np.isnan(values), room, (lower <= values) & (values <= upper))
    last = np.minimum(values + widths - 1, np.floor(upper))
    np.maximum(values, np.ceil(lower), out=values)
    widths[:] = last - values + 1
    return widths > 0
