"""Split the units into folds. A cluster stays whole, and each arm is spread evenly."""

from collections.abc import Sequence

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.errors import OptionError

# Rows with the same confounders are taken for copies of one unit if there are at most so many of
# them, and the table has at least this share of distinct rows. In a discrete table they are not.
_MOST_COPIES, _DISTINCT_SHARE = 10, 0.25
# However many they are, they are copies if this share of the rows that have such a twin have only
# twins in their own arm. Distinct people with the same confounders would differ in treatment.
_ALIKE_SHARE = 0.9


def find_groups(sampling: Sampling, complete: Sequence[Array], arms: Array) -> Array:
    """For each unit, the number of the group with which it shares a fold.

    That is its cluster. Without clusters it is its copies, as in a resampled table, which the
    `complete` confounders show. A learner would else predict each copy from memory.
    """
    cluster, _ = sampling.clusters_and_strata()
    if cluster.max() + 1 < len(cluster) or not complete:
        return cluster
    _, kinds, sizes = np.unique(np.array(complete), axis=1, return_inverse=True, return_counts=True)
    kinds, seen = kinds.ravel(), np.unique(arms[~np.isnan(arms)])
    is_mixed = np.sum([np.bincount(kinds, arms == arm) > 0 for arm in seen], axis=0) > 1
    if sizes[is_mixed].sum() <= (1 - _ALIKE_SHARE) * sizes[sizes > 1].sum():
        return kinds
    if len(sizes) < _DISTINCT_SHARE * len(cluster):
        return cluster
    groups = np.where(sizes[kinds] <= _MOST_COPIES, kinds, len(sizes) + cluster)
    return np.unique(groups, return_inverse=True)[1].ravel()


def draw_folds(
    count: int, arms: Array, groups: Array, counted: Array, rng: np.random.Generator
) -> Array:
    """Each unit's fold. There are fewer than `count` only if the groups are fewer.

    The groups are dealt out in turn, by their commonest arm, and at random within that. Those with
    no `counted` unit come last.
    """
    size = groups.max() + 1
    members = (groups[counted & (arms == arm)] for arm in np.unique(arms[counted]))
    sizes = np.array([np.bincount(part, minlength=size) for part in members])
    is_present = sizes.any(axis=0)
    kinds = np.where(is_present, sizes.argmax(axis=0), len(sizes))
    folds, count = np.empty(size, dtype=np.intp), min(count, int(is_present.sum()))
    folds[np.lexsort([rng.random(size), kinds])] = np.arange(size) % count
    return folds[groups]


def check_own_folds(folds: Array, sampling: Sampling) -> Array:
    """A user's folds, which must have one entry for each unit and split no cluster."""
    cluster, _ = sampling.clusters_and_strata()
    if len(folds) != len(cluster):
        raise OptionError(
            f"Learners(folds=) has {len(folds):,} labels for the {len(cluster):,} rows. Give "
            "one for each, or a number of folds. A row with a frequency counts as so many rows."
        )
    if len(np.unique(cluster * (folds.max() + 1) + folds)) > len(np.unique(cluster)):
        raise OptionError(
            "Learners(folds=) splits a cluster, so its rows would predict one another. Give each "
            "cluster one label, or give a number of folds."
        )
    return folds
