"""Split the units into folds. A cluster stays whole, and each arm is spread evenly."""

import numpy as np

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.errors import OptionError


def draw_folds(count: int, arms: Array, sampling: Sampling, rng: np.random.Generator) -> Array:
    """Each unit's fold. There are fewer than `count` only if the clusters are fewer.

    The clusters are dealt out in turn, by their commonest arm, and at random within that. Those
    with no weighted unit come last.
    """
    cluster, stratum = sampling.clusters_and_strata()
    counted = sampling.weights > 0
    sizes = np.array(
        [
            np.bincount(cluster[counted & (arms == arm)], minlength=len(stratum))
            for arm in np.unique(arms[counted])
        ]
    )
    is_present = sizes.any(axis=0)
    kinds = np.where(is_present, sizes.argmax(axis=0), len(sizes))
    folds = np.empty(len(stratum), dtype=np.intp)
    order = np.lexsort([rng.random(len(stratum)), kinds])
    folds[order] = np.arange(len(stratum)) % min(count, int(is_present.sum()))
    return folds[cluster]


def check_own_folds(folds: Array, sampling: Sampling) -> Array:
    """A user's folds, which must have one entry for each unit and split no cluster."""
    cluster, _ = sampling.clusters_and_strata()
    if len(folds) != len(cluster):
        raise OptionError(
            f"Learners(folds=) has {len(folds):,} labels for the {len(cluster):,} rows. Give "
            "one for each, or a number of folds."
        )
    if len(np.unique(cluster * (folds.max() + 1) + folds)) > len(np.unique(cluster)):
        raise OptionError(
            "Learners(folds=) splits a cluster, so its rows would predict one another. Give each "
            "cluster one label, or give a number of folds."
        )
    return folds
