"""Does a method get the full-data answer back?"""

import pandas as pd

import pmfi
from benchmarks.runs.peers import match_predictive_means
from benchmarks.runs.scoring import Scored, fit_quietly, score
from benchmarks.runs.worlds import WORLDS, sample


def estimate_by_pmfi(name: str, rows: int, seed: int) -> dict[str, Scored]:
    """AIPW with nothing deleted, and by robust and plain FI. Each error is from zero."""
    (gaps, full), model = (
        sample(WORLDS[name], seed, rows),
        pmfi.Model.from_columns(**WORLDS[name].columns),
    )
    analyses = {"full": (full, "complete_case"), "robust": (gaps, "robust"), "fi": (gaps, "fi")}
    fits = {key: fit_quietly(model, *analysis, seed=1) for key, analysis in analyses.items()}
    return {key: score(fit.effect(), 0.0, fit) for key, fit in fits.items()}


def estimate_by_mice(name: str, rows: int, size: int, batch: int) -> list[float]:
    """AIPW in a batch of the same samples, which share the time that R takes to start."""
    seeds = range(batch * size, (batch + 1) * size)
    tables = [sample(WORLDS[name], seed, rows)[0].assign(seed=seed) for seed in seeds]
    return [estimate for estimate, _, _ in match_predictive_means(pd.concat(tables))]
