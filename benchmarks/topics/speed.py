"""Time and memory."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from benchmarks.runs import doses, reading, smcfcs, speed, wide
from benchmarks.runs.tables import read_study
from benchmarks.store import Store
from benchmarks.topics.tables import STUDIES, number, percent, table

_METHODS = {"robust": "Robust FI", "fi": "Plain FI", "mi": "MI", "complete_case": "Complete cases"}
_RACES = {
    "NHANES: plain FI, against mice with 200 imputations": (speed.race_on_nhanes, 200),
    "The same, with 20": (speed.race_on_nhanes, 20),
    "5,000 rows, five incomplete confounders: plain FI, against mice with 50 imputations of 10 "
    "iterations": (speed.race_on_five_columns,),
    "The paper's design: MI with the Laplace sampler, against mice, 200 imputations each": (
        speed.race_imputers,
        "mice",
        200,
        "laplace",
    ),
    "The same, with 20 each": (speed.race_imputers, "mice", 20, "laplace"),
    "The same, with 200, against statsmodels' MICE": (
        speed.race_imputers,
        "statsmodels",
        200,
        "laplace",
    ),
    "The same with NUTS, against PyMC's own imputation": (speed.race_imputers, "pymc", 200, "nuts"),
}
_COSTS = {
    "`pmfi estimate` on NHANES, against `import pymc`": (speed.time_command, False),
    "`pmfi --help`, against the same": (speed.time_command, True),
    "The leave-10-out jackknife, against one fit": (speed.time_jackknife,),
    "A graph with a Student t outcome and a gamma confounder, against a Gaussian one, at 1,000 "
    "rows": (speed.time_own_likelihood, 1000),
    "The same, at 20,000 rows": (speed.time_own_likelihood, 20_000),
    "A million rows with one incomplete confounder, against complete-data AIPW in plain NumPy": (
        speed.time_a_million_rows,
    ),
    "A study on two workers, against one, by the clock": (speed.time_two_workers, 200),
}
# Rows and threads. Each method's first is the yardstick of its others.
_LENGTHS = {
    "robust": [(10**4, 1), (10**5, 1), (10**6, 1), (10**6, 2)],
    "fi": [(10**4, 1), (5 * 10**6, 1)],
}


def _format_seconds(seconds: float) -> str:
    return f"{float(f'{seconds:.2g}'):g} s" if seconds < 10 else f"{seconds:,.0f} s"


def _format_side(side: Mapping[str, float]) -> str:
    text = _format_seconds(side["seconds"])
    if "estimate" in side:
        text += f"; {number(side['estimate'])} ({number(side['se'])})"
    return text + (f"; {side['gigabytes']:.1f} GB" if "gigabytes" in side else "")


def time_peers(store: Store) -> dict[str, str]:
    races = {name: store.once(*call) for name, call in _RACES.items()}
    lines = [
        [name, _format_side(own), _format_side(peer), number(peer["seconds"] / own["seconds"], 1)]
        for name, (own, peer) in races.items()
    ]
    costs = []
    for name, call in _COSTS.items():
        own, peer = store.once(*call)
        ratio = number(own["seconds"] / peer["seconds"], 2)
        costs.append([name, _format_side(own), _format_side(peer), ratio])
    curves = []
    for method, label in _METHODS.items():
        arms, curve = store.once(doses.time_curve, method)
        curves.append([label, *map(_format_seconds, (arms, curve)), number(curve / arms, 1)])
    found, own, peer = store.once(smcfcs.compare)
    measures = [
        [name, f"{number(a, 4)} ({b:.4f})", f"{number(c, 4)} ({d:.4f})", f"{noise:.4f}"]
        for name, (a, b, c, d, noise) in zip(
            ("Risk difference", "Restricted mean", "Log hazard ratio"), found, strict=True
        )
    ]
    measures.append(["Time", _format_seconds(own), _format_seconds(peer), ""])
    return {
        "races": table(["Case", "pmfi", "The peer", "Times as fast"], lines),
        "costs": table(["Case", "Its time", "The other's", "Times as long"], costs),
        "doses": table(["Method", "Two arms", "A curve", "Times as long"], curves),
        "smcfcs": table(["", "Plain FI (SE)", "smcfcs (SE)", "Its Monte Carlo error"], measures),
    }


def _race_on_studies(store: Store) -> dict[str, str]:
    times, answers, speeds = [], [], []
    for name, label in STUDIES.items():
        (estimate, se, seconds), fits = store.once(wide.race_mice, name)
        confounders = read_study(name).drop(columns=["A", "Y"])
        size = f"{len(confounders):,}; {confounders.shape[1]}, {confounders.isna().any().sum()}"
        speeds.append({method: seconds / fit.cpu for method, fit in fits.items()})
        times.append(
            [label, size, _format_seconds(seconds), *(number(x, 1) for x in speeds[-1].values())]
        )
        cells = (
            f"{number((x.estimate - estimate) / se, 2)}; {x.gigabytes:.2f} GB"
            for x in fits.values()
        )
        answers.append([label, *cells])
    methods, found = (
        ["Plain FI", "Robust FI", "With `flexible=True`", "With learners"],
        pd.DataFrame(speeds),
    )
    return {
        "speeds": table(["Study", "Rows; confounders, incomplete", "mice", *methods], times, 2),
        "answers": table(["Study", *methods], answers),
        **{x: f"{found[x].min():.1f} to {found[x].max():.1f}" for x in ("robust", "fi")},
    }


def time_wide_tables(store: Store) -> dict[str, str]:
    seeds = []
    for name in ("pbc", "panel", "rhc"):
        fits = pd.DataFrame(store.repeat(wide.vary_the_seed, 20, name))
        spread, steadiness = fits[["estimate", "se"]].std() / fits["se"].mean()
        reported = np.sqrt(np.mean(fits["error"] ** 2))
        seeds.append([STUDIES[name], *map(percent, (spread, reported, steadiness))])
    cases = {f"{x} incomplete confounders": (5000, x, x, False) for x in (10, 20, 40)}
    cases["58 complete confounders"] = (5000, 58, 0, False)
    cases["The same, with `flexible=True`"] = (5000, 58, 0, True)
    scaling = [[name, _format_seconds(store.once(wide.widen, *x))] for name, x in cases.items()]
    checks = []
    for name in wide.CHECKED:
        whole, bare, robust = store.once(wide.time_checks, name)
        checks.append([name, percent(whole / bare - 1, 0), number(robust / whole, 1)])
    later = [[name, percent(share, 0)] for name, share in store.once(wide.ask_later).items()]
    header = [
        "Study",
        "The estimate's spread",
        "The integration error that it reports",
        "The standard error's spread",
    ]
    return _race_on_studies(store) | {
        "seeds": table(header, seeds),
        "scaling": table(["5,000 rows with", "Plain FI"], scaling),
        "checks": table(
            ["Table", "The checks add to plain FI", "Robust FI, in plain fits"], checks
        ),
        "later": table(["Question", "Share of the fit's time"], later),
    }


def time_long_tables(store: Store) -> dict[str, str]:
    lines = []
    for method, sizes in _LENGTHS.items():
        if store.most is not None:
            sizes = sizes[:1]
        fits = [store.once(wide.lengthen, method, rows, threads) for rows, threads in sizes]
        yardstick = fits[0].cpu / sizes[0][0]
        for (rows, threads), fit in zip(sizes, fits, strict=True):
            times = map(_format_seconds, (fit.cpu, fit.clock))
            each = number(fit.cpu / rows / yardstick, 2)
            lines.append(
                [_METHODS[method], f"{rows:,}", threads, *times, each, f"{fit.gigabytes:.2f} GB"]
            )
    header = ["Method", "Rows", "Threads", "CPU time", "By the clock"]
    return {
        "table": table([*header, "Time for each row, against 10,000 rows", "Peak memory"], lines)
    }


def time_reading(store: Store) -> dict[str, str]:
    lines = []
    for name in reading.TABLES:
        peer, own = store.once(reading.time_reading, name, 10**6 if store.most is None else 10**4)
        cells = [f"{_format_seconds(seconds)}, {size:.0f} MB" for seconds, size in (peer, own)]
        lines.append([name.capitalize(), *cells, *(number(x, 1) for x in np.divide(own, peer))])
    return {"table": table(["Table", "pandas", "pmfi", "Times as long", "Times the memory"], lines)}
