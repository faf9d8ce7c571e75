"""Rehearse tables in which it is known whether plain FI holds."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pmfi
from benchmarks.runs.worlds import WORLDS, sample


def rehearse_one_table(name: str, samples: int) -> pd.DataFrame:
    """The default rehearsal of a world's first sample."""
    model, table = pmfi.Model.from_columns(**WORLDS[name].columns), sample(WORLDS[name], 0)[0]
    return pmfi.study.tabulate(pmfi.study.rehearse(model, table).run(samples, progress=False))


def rehearse_a_right_model(is_by_outcome: bool, samples: int, seed: int) -> pd.Series:
    """Plain FI's row, for one of several tables of a world in which its model is right."""
    world = WORLDS["gaussian"]
    table, full = sample(world, seed)
    if is_by_outcome:
        chances = expit(-0.6 + 1.2 * (full["Y"] - full["Y"].mean()))
        lost = np.random.default_rng([1, seed]).random(len(full)) < chances
        table = full.assign(x=full["x"].mask(lost))
    study = pmfi.study.rehearse(pmfi.Model.from_columns(**world.columns), table, ["fi"], seed=seed)
    return pmfi.study.tabulate(study.run(samples, workers=1, progress=False)).loc["fi"]
