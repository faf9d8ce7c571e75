"""Tables that several benchmarks use."""

import os
from functools import cache
from pathlib import Path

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


def health_records(n, seed=0):
    """Thirty confounders that share one frailty. Four measurements and two labels have gaps."""
    rng = np.random.default_rng(seed)
    frailty = rng.normal(size=n)

    def measured(loading):
        return loading * frailty + np.sqrt(1 - loading**2) * rng.normal(size=n)

    columns = {"age": np.rint(60 + 12 * measured(0.65)), "female": rng.integers(2, size=n)}
    for k, logit in enumerate(np.linspace(-1, -3, 22)):
        columns[f"diagnosis{k}"] = 1 * (rng.logistic(size=n) < logit + 0.6 * frailty)
    scores = {"weight": measured(0.2), "pressure": measured(0.3), "urea": measured(0.4)}
    scores |= {"glucose": measured(0.5), "alcohol": measured(0.3)}
    frame = pd.DataFrame(columns).assign(
        weight=np.round(78 * np.exp(0.18 * scores["weight"]), 1),
        pressure=5 * np.rint((135 + 16 * scores["pressure"]) / 5),
        urea=np.round(5.5 * np.exp(0.3 * scores["urea"]), 1),
        glucose=np.round(4 + np.exp(0.6 * scores["glucose"]), 1),
        alcohol=pd.cut(scores["alcohol"], [-np.inf, 0, 1, np.inf], labels=["no", "some", "much"]),
        region=pd.Categorical.from_codes(
            np.searchsorted([0.7, 0.82, 0.91, 0.97], rng.random(n)), [*"vwxyz"]
        ),
    )
    illness = 0.2 * sum(scores.values()) + 0.2 * frailty + 0.3 * frame["diagnosis0"]
    frame["A"] = 1 * (rng.logistic(size=n) < 0.7 * illness - 0.7)
    frame["Y"] = 1 * (rng.logistic(size=n) < illness - 0.3 * frame["A"] - 2)
    attention = 0.4 * frame["A"] + 0.3 * frame["Y"] + 0.02 * (frame["age"] - 60)
    for name, logit in zip([*scores, "region"], (-1.3, -2, -1, -0.1, -2, -1), strict=True):
        frame[name] = frame[name].mask(rng.logistic(size=n) < logit - attention)
    return frame


def _panel_confounders(rng, n):
    return rng.multivariate_normal(np.zeros(4), 0.75 * np.eye(4) + 0.25, n).T


def _panel_logit(x, treated):
    return [0.4, -0.3, 0.5, 0] @ x + 0.4 * (x[2] * x[3] + treated) - 2


@cache
def blood_panel_effect():
    """The average treatment effect in `blood_panel`, from four million people."""
    x = _panel_confounders(np.random.default_rng(0), 4 * 10**6)
    return np.mean(expit(_panel_logit(x, 1)) - expit(_panel_logit(x, 0)))


def blood_panel(n, seed=0):
    """Two complete confounders, and two that interact and are missing together in 45% of rows."""
    rng = np.random.default_rng(seed)
    x = _panel_confounders(rng, n)
    treated = 1 * (rng.logistic(size=n) < [0.4, 0, 0.5, -0.3] @ x - 0.4)
    outcome = 1 * (rng.logistic(size=n) < _panel_logit(x, treated))
    x[2:, rng.logistic(size=n) < 0.6 * (treated + outcome) - 0.4 * x[0] - 0.5] = np.nan
    frame = pd.DataFrame(x.T, columns=["age", "score", "sodium", "potassium"])
    return frame.assign(A=treated, Y=outcome)


def read_study(name: str) -> pd.DataFrame:
    """A study with the columns A and Y and confounders. Real ones lie in the folder PMFI_DATA."""
    simulated = {"panel": blood_panel, "records": health_records}
    if name in simulated:
        return simulated[name](10_000)
    return pd.read_csv(Path(os.environ["PMFI_DATA"], f"{name}.csv.gz"))
