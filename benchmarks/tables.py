"""Simulated tables that several benchmarks use."""

import numpy as np
import pandas as pd
from scipy.special import expit


def gaussian(n, confounders, incomplete, share, seed=0):
    """Equally correlated confounders, of which the first few are missing completely at random."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.7) * rng.normal(size=(n, confounders))
    x += np.sqrt(0.3) * rng.normal(size=(n, 1))
    treated = rng.binomial(1, expit(0.1 * x.sum(axis=1)))
    outcome = 0.4 * x.sum(axis=1) + treated * (1 + 0.3 * x[:, 0]) + rng.normal(size=n)
    x[:, :incomplete][rng.random((n, incomplete)) < share] = np.nan
    frame = pd.DataFrame(x, columns=[f"x{k}" for k in range(confounders)], copy=False)
    return frame.assign(A=treated, Y=outcome)


def mixed(n, share, seed=0):
    """Ten incomplete confounders: five continuous, three binary and two of three levels."""
    frame, rng = gaussian(n, 10, 0, 0, seed), np.random.default_rng(seed + 1)
    for name in ("x5", "x6", "x7"):
        frame[name] = 1.0 * (frame[name] > 0)
    for name in ("x8", "x9"):
        frame[name] = pd.cut(frame[name], [-np.inf, -0.5, 0.5, np.inf], labels=[*"abc"]).astype(str)
    for name in frame.columns[:10]:
        frame[name] = frame[name].mask(rng.random(n) < share)
    return frame
