"""Speed and memory as ratios to peers in the same run. Prints the table of docs/performance.md.

    python benchmarks/speed.py [case ...]

Needs Linux, R with mice, and the NHANES sample (see pmfi.datasets.nhanes).
"""

import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import tables

import pmfi

NHANES = ["age", "male", "education", "race", "income"]


def seconds(work, repeats=7):
    """The median CPU time, after a first run that is not counted."""
    times = []
    for _ in range(repeats + 1):
        began = peers.cpu_seconds()
        work()
        times.append(peers.cpu_seconds() - began)
    return float(np.median(times[1:]))


def aipw(model, data, method="fi", seed=1, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No overlap at level 'unknown'")
        return pmfi.fit(model, data, method, seed=seed, progress=False).effect(**options)


def default(data):
    return pmfi.Model.from_columns("A", "Y", list(data.columns.drop(["A", "Y"])))


def row(case, ours, peer, result):
    print(f"| {case} | {ours} | {peer} | {result} |", flush=True)


def answer(result):
    """A time with the estimate, its standard error and its Monte Carlo error."""
    estimate, se, noise = (float(result[key]) for key in ("estimate", "se", "monte_carlo_error"))
    return f"{result['seconds']:.3g} s; {estimate:.3f} ({se:.3f}) ± {noise:.1g}"


def timed_fi(model, data, repeats=7):
    effect = aipw(model, data)
    noise = effect.attrs["integration_error"] * effect.se
    return {
        **effect,
        "seconds": seconds(lambda: aipw(model, data), repeats),
        "monte_carlo_error": noise,
    }


def nhanes():
    data = pmfi.datasets.nhanes()[["smoking", "lead", *NHANES]]
    ours = timed_fi(pmfi.Model.from_columns("smoking", "lead", NHANES), data)
    for count in (200, 20):
        peer = peers.mice(data, count, 1, "smoking", "lead")
        ratio = f"{peer['seconds'] / ours['seconds']:.0f} times as fast"
        row(
            f"NHANES, FI against mice with {count} imputations",
            answer(ours),
            answer(peer),
            ratio,
        )


def command():
    with tempfile.TemporaryDirectory() as folder:
        pmfi.datasets.nhanes().to_csv(path := Path(folder) / "nhanes.csv", index=False)

        def run(*arguments):
            cache = tempfile.mkdtemp(dir=folder)
            empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, *arguments],
                env=os.environ | empty,
                capture_output=True,
                check=True,
            )

        flags = ["--treatment", "smoking", "--outcome", "lead", "--confounders", ",".join(NHANES)]
        peer = seconds(lambda: run("-c", "import pymc"), 5)
        for name, arguments in (
            (
                "`pmfi estimate` on NHANES, empty compile cache",
                ["estimate", path, *flags],
            ),
            ("`pmfi --help`", ["--help"]),
        ):
            ours = seconds(lambda arguments=arguments: run("-m", "pmfi", *arguments), 5)
            row(
                f"{name}, against `import pymc`",
                f"{ours:.2f} s",
                f"{peer:.2f} s",
                f"{ours / peer:.2f} times as long",
            )


def paper():
    data = pmfi.datasets.simulate(1000, seed=0)
    model, fi = default(data), timed_fi(default(data), data)
    whole = seconds(lambda: aipw(model, data, variance=pmfi.Jackknife(leave_out=10, workers=1)))
    ratio = f"{whole / fi['seconds']:.0f} fits"
    row(
        "Paper's design, leave-10-out jackknife against one FI fit",
        f"{whole:.3g} s",
        answer(fi),
        ratio,
    )

    def mi(count, sampler, repeats):
        method = pmfi.MI(count, sampler=sampler)
        return {
            **aipw(model, data, method),
            "seconds": seconds(lambda: aipw(model, data, method), repeats),
        }

    fast = {count: mi(count, "laplace", 3) for count in (20, 200)}
    for name, ours, peer in (
        ("fast MI against mice, 200 imputations", fast[200], peers.mice(data, 200)),
        ("fast MI against mice, 20 imputations", fast[20], peers.mice(data, 20)),
        (
            "fast MI against statsmodels' MICE, 200 imputations",
            fast[200],
            peers.statsmodels_mice(data, 200),
        ),
        (
            "MI with NUTS against PyMC's own imputation, 200 imputations",
            mi(200, "nuts", 1),
            peers.pymc_imputation(data, 200),
        ),
    ):
        row(
            f"Paper's design, {name}",
            answer(ours),
            answer(peer),
            f"{peer['seconds'] / ours['seconds']:.1f} times as fast",
        )


def custom():
    import pymc as pm

    def model(confounder, outcome):
        with pm.Model() as graph:
            x1 = pm.Data("x1", np.zeros(2))
            a, t, b = (
                pm.Normal(name, 0, 10, shape=k) for name, k in [("a", 2), ("t", 3), ("b", 4)]
            )
            x2 = confounder(a[0] + a[1] * x1, pm.HalfNormal("s", 5))
            treated = pm.Bernoulli("A", logit_p=t[0] + t[1] * x1 + t[2] * x2)
            outcome(b[0] + b[1] * x1 + b[2] * x2 + b[3] * treated, pm.HalfNormal("r", 5))
        return pmfi.Model.from_pymc(graph, "A", "Y")

    heavy = model(
        lambda m, s: pm.Gamma("x2", mu=pm.math.exp(m), sigma=s),
        lambda m, s: pm.StudentT("Y", nu=5, mu=m, sigma=s),
    )
    plain = model(lambda m, s: pm.Normal("x2", m, s), lambda m, s: pm.Normal("Y", m, s))
    for n in (1000, 20_000):
        rng = np.random.default_rng(0)
        x1 = rng.normal(size=n)
        mean = np.exp(0.7 + 0.2 * x1)
        times = []
        for fitted, x2, noise in (
            (heavy, rng.gamma(mean**2, 1 / mean), rng.standard_t(5, n)),
            (plain, rng.normal(2 + 0.4 * x1), rng.normal(size=n)),
        ):
            treated = rng.binomial(1, 1 / (1 + np.exp(0.6 - 0.3 * x1 - 0.3 * x2)))
            lost = np.where(rng.random(n) < 0.3, np.nan, x2)
            data = pd.DataFrame(
                {"x1": x1, "x2": lost, "A": treated, "Y": x1 + x2 + treated + noise}
            )
            times.append(seconds(lambda fitted=fitted, data=data: aipw(fitted, data)))
        case = f"Student t outcome and gamma confounder against Gaussian, `from_pymc`, n = {n:,}"
        row(
            case,
            f"{times[0]:.3g} s",
            f"{times[1]:.3g} s",
            f"{times[0] / times[1]:.1f} times as long",
        )


def _measure(make, arguments, seeds):
    """Runs in a process of its own, whose peak memory includes the table and the imports."""
    data = make(*arguments)
    aipw(default(data), data[:2000])
    began = peers.cpu_seconds()
    effects = [aipw(default(data), data, seed=seed) for seed in seeds]
    each = (peers.cpu_seconds() - began) / len(seeds)
    # Linux's own figure, in kB: getrusage would count the parent process too.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return each, peak, float(abs(effects[0].estimate - effects[-1].estimate) / effects[0].se)


def alone(make, arguments, seeds):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, make, arguments, seeds).result()


def million():
    large, peak, _ = alone(tables.gaussian, (10**6, 10, 1, 0.3), [1, 2])
    small, _, _ = alone(tables.gaussian, (10**5, 10, 1, 0.3), [1, 2, 3])
    complete = tables.gaussian(10**6, 10, 0, 0)
    floor = seconds(lambda: peers.floor(complete), 5)
    case = "A million rows, 10 confounders, one 30% missing"
    row(
        f"{case}, against the floor",
        f"{large:.3g} s",
        f"{floor:.3g} s",
        f"{large / floor:.1f} times as long",
    )
    row(
        "The same, against 100,000 rows",
        f"{large:.3g} s",
        f"{small:.3g} s",
        f"{large / small:.1f} times as long",
    )
    row("The same, peak memory", f"{peak:.2f} GB", "", "")


def several():
    data = tables.gaussian(5000, 8, 5, 0.2)
    ours, peer = timed_fi(default(data), data, 3), peers.mice(data, 50, 10)
    case = "n = 5,000, five of eight confounders 20% missing, against mice (50 × 10 iterations)"
    row(
        case,
        answer(ours),
        answer(peer),
        f"{peer['seconds'] / ours['seconds']:.0f} times as fast",
    )
    for name, make, arguments in (
        ("Gaussian", tables.gaussian, (5000, 10, 10, 0.2)),
        ("mixed", tables.mixed, (5000, 0.2)),
    ):
        each, peak, gap = alone(make, arguments, [1, 2])
        case = f"n = 5,000, ten {name} confounders, each 20% missing"
        row(
            case,
            f"{each:.3g} s; {peak:.2f} GB",
            "",
            f"seeds differ by {gap:.2%} of the SE",
        )


def refusal():
    data = tables.gaussian(3 * 10**6, 10, 10, 0.5)
    began = peers.cpu_seconds()
    try:
        aipw(default(data), data)
    except pmfi.OptionError:
        case = "Refusing three million rows with ten half-missing confounders"
        row(case, f"{peers.cpu_seconds() - began:.2g} s", "", "")
    else:
        raise AssertionError("The oversized request was not refused.")


CASES = {
    case.__name__: case for case in (nhanes, command, paper, custom, million, several, refusal)
}

if __name__ == "__main__":
    print("| Case | pmfi | Peer | Result |\n|---|---|---|---|")
    for name in sys.argv[1:] or CASES:
        CASES[name]()
