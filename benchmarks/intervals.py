"""Bias and coverage in repeated samples. Prints the tables of docs/validation.md.

python benchmarks/intervals.py [DESIGN [replicates]], where DESIGN is one of `DESIGNS`.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import fsolve
from scipy.special import expit, logit, softmax
from threadpoolctl import threadpool_limits

import pmfi

ESTIMATORS = ["ipw", "hajek", "aipw", "regression"]
DESIGNS = ["mixed", "estimands", "robustness", "limits", "arms", "survival", "survival_arms"]
DESIGNS += ["blank_follow_up", "clinics_30", "clinics_100", "confounded_clinics", "clinic_column"]
LINKS = {"difference": lambda x: x, "ratio": np.log, "odds_ratio": logit}


def mixed_table(rng, n=1000):
    """Two continuous, a binary and a categorical confounder, all incomplete, as is the outcome."""
    z = rng.normal(size=n)
    u = rng.normal(0.5 * z)
    v = rng.normal(0.3 * z - 0.4 * u)
    b = rng.binomial(1, expit(0.5 * u + 0.3 * v - 0.3))
    chances = softmax(np.c_[0 * z, 0.4 * z + 0.5 * b - 0.3, 0.4 * v - 0.3 * u], axis=1)
    g = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    a = rng.binomial(1, expit(0.3 * z + 0.3 * u - 0.3 * v + 0.4 * b + 0.3 * (g == 2) - 0.3))
    y = z + 0.8 * u - 0.5 * v + b + 0.7 * (g == 1) + a * (1 + 0.4 * u) + rng.normal(size=n)
    frame = pd.DataFrame(
        {"z": z, "u": u, "v": v, "b": b, "g": np.array([*"pqr"])[g], "A": a, "Y": y}
    )
    # Missing at random: the confounders' missingness depends on the outcome where that is seen.
    frame["Y"] = frame.Y.mask(rng.random(n) < expit(-2 + 0.5 * z + 0.4 * a))
    for name in "uvbg":
        chance = expit(-1.6 + 0.3 * z - 0.5 * a + 0.25 * frame.Y.fillna(0))
        frame[name] = frame[name].mask(rng.random(n) < chance)
    return frame


def mixed(rng):
    model = pmfi.Model.from_columns("A", "Y", [*"zuvbg"])
    effects = pmfi.fit(model, mixed_table(rng), seed=rng, progress=False).summary()
    return {
        (name,): (*row[["estimate", "se", "lower", "upper"]], 1.0)
        for name, row in effects.iterrows()
    }


def binary_law(x1, x2):
    """The propensity and the two arms' risks."""
    control = -0.8 + 0.5 * x1 + 0.6 * x2
    return expit(-0.3 + 0.5 * x1 + 0.4 * x2), expit(control), expit(control + 0.7 + 0.4 * x2)


def estimands(rng, n=1000):
    x1 = rng.normal(size=n)
    x2 = rng.normal(0.4 * x1)
    e, *risks = binary_law(x1, x2)
    a = rng.binomial(1, e)
    y = rng.binomial(1, np.choose(a, risks))
    x2[rng.random(n) < expit(-1 + 0.4 * x1 - 0.5 * a + 0.8 * y)] = np.nan
    data = pd.DataFrame({"x1": x1, "x2": x2, "A": a, "Y": y})
    fit = pmfi.fit(pmfi.Model.from_columns("A", "Y", ["x1", "x2"]), data, seed=rng, progress=False)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    e, *risks = binary_law(nodes[:, None], 0.4 * nodes[:, None] + nodes)
    tilts = {"ate": 1, "att": e, "atc": 1 - e, "ato": e * (1 - e)}
    found = {}
    for (estimand, tilt), (scale, link) in product(tilts.items(), LINKS.items()):
        control, treated = (
            np.average(risk, weights=tilt * np.outer(weights, weights)) for risk in risks
        )
        effects = fit.effect(ESTIMATORS, estimand=estimand, scale=scale)
        estimate, lower, upper = (effects[name].values for name in ("estimate", "lower", "upper"))
        se = effects["se" if scale == "difference" else "log_se"].values
        if scale != "difference":
            estimate, lower, upper = np.log([estimate, lower, upper])
        for name, *values in zip(ESTIMATORS, estimate, se, lower, upper, strict=True):
            found[estimand, scale, name] = (*values, link(treated) - link(control))
    return found


def robustness(rng, n=1000):
    """Both true models have a square, of the complete x1 or of the incomplete x2."""
    found = {}
    for bent in ("x1", "x2"):
        x1 = rng.normal(size=n)
        full = pd.DataFrame({"x1": x1, "x2": rng.normal(0.4 * x1, 0.9)})
        square = full[bent] ** 2 - 1
        a = rng.binomial(1, expit(0.3 * full.x1 + 0.3 * full.x2 - 0.15 * square))
        full = full.assign(A=a, Y=full.x1 + full.x2 + 0.5 * square + a + rng.normal(size=n))
        data = full.assign(x2=full.x2.mask(rng.random(n) < expit(-0.9 - 0.5 * a + 0.3 * full.Y)))
        right, wrong = f"x1 + x2 + I({bent}**2)", "x1 + x2"
        for name, propensity, outcome, table in (
            ("both right", right, right, data),
            ("propensity wrong", wrong, right, data),
            ("outcome wrong", right, wrong, data),
            ("outcome wrong, nothing missing", right, wrong, full),
            ("both wrong", wrong, wrong, data),
        ):
            model = pmfi.Model.from_formulas(f"A ~ {propensity}", f"Y ~ A + {outcome}")
            effect = pmfi.fit(model, table, seed=rng, progress=False).effect()
            found[f"square of {bent}", name] = (
                *map(float, effect[["estimate", "se", "lower", "upper"]].values()),
                1.0,
            )
    return found


def limits(rng, n=1000):
    """A lognormal confounder, 40% of it below a limit that differs by row, and a missing one."""
    z = rng.normal(size=n)
    level = rng.normal(0.4 * z, np.sqrt(0.84))
    a = rng.binomial(1, expit(0.6 * level + 0.3 * z))
    y = a * (1 + 0.3 * level) + level + 0.5 * z + rng.normal(size=n)
    limit = rng.choice([0.6, 0.78, 1.0], n)
    data = pd.DataFrame({"z": z, "A": a, "Y": y, "level": np.exp(level).astype(str)})
    data["level"] = data.level.mask(np.exp(level) < limit, [f"<{x}" for x in limit])
    data["z"] = data.z.mask(rng.random(n) < expit(-1.8 + 0.3 * y))
    model = pmfi.Model.from_formulas(
        "A ~ z + log(level)", "Y ~ A * (z + log(level))", ["level ~ z"]
    )
    methods = {"FI": "fi", "robust FI": "robust", "MI": pmfi.MI(20, sampler="laplace")}
    fits = {key: pmfi.fit(model, data, x, seed=rng, progress=False) for key, x in methods.items()}
    return {
        (name, estimator): (*fit.summary().loc[estimator, ["estimate", "se", "lower", "upper"]], 1)
        for name, fit in fits.items()
        for estimator in ("hajek", "aipw")
    }


def arms(rng, n=1000):
    """Three arms and a Gaussian outcome, with 30% of a confounder missing given the outcome."""
    data = pmfi.datasets.simulate_survival(n, seed=rng, arms=3, full=True)
    effects = np.array([0, 1, -0.5])[data.A] * (1 + 0.3 * data.x2)
    data["Y"] = data.x1 + data.x2 + effects + rng.normal(size=n)
    data["x2"] = data.x2.mask(rng.random(n) < expit(-1 + 0.4 * data.Y))
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], reference=0)
    found = pmfi.fit(model, data, seed=rng, progress=False).summary()
    return {
        (name, f"arm {arm}"): (*row[["estimate", "se", "lower", "upper"]], [0, 1, -0.5][arm])
        for (name, arm), row in found.iterrows()
    }


@cache
def survival_truth(count):
    """Each measure of `simulate_survival` by 5 years, for each arm against the first."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    x1, x2 = np.repeat(nodes, 24), 0.4 * np.repeat(nodes, 24) + np.tile(nodes, 24)
    weights, step = np.outer(weights, weights).ravel() / (2 * np.pi), 0.002
    t = np.arange(step / 2, 5, step)[:, None, None]
    own = (t / 7) ** 1.3 * np.exp(0.4 * x1 + 0.6 * x2 + np.array([0, -0.5, 0.3])[:count, None])
    free, dropout = np.exp(-own - 0.05 * t * np.exp(0.3 * x1 - 0.3 * x2)), np.exp(0.4 * (x1 + x2))
    events, exposed = (1.3 * own / t * free) @ weights * step, free @ weights
    seen = free * np.exp(-0.07 * t * dropout)
    hazard = ((0.07 * dropout * seen) @ weights).sum(axis=1) / (seen @ weights).sum(axis=1)
    kept = np.exp(-np.cumsum(hazard) * step)[:, None]

    def score(logs):
        shares = exposed * np.exp(np.r_[0, logs])
        expected = shares * (events.sum(axis=1) / shares.sum(axis=1))[:, None]
        return (kept * (events - expected)).sum(axis=0)[1:]

    means = {
        "risk": events.sum(0),
        "rmst": exposed.sum(0) * step,
        "time_lost": (5 - t[:, 0, 0]) @ events,
    }
    return {name: x[1:] - x[0] for name, x in means.items()} | {
        "risk ratio": np.log(means["risk"][1:] / means["risk"][0]),
        "hazard_ratio": fsolve(score, np.zeros(count - 1)),
    }


def survival(rng, n=1000, count=2):
    """A competing event, dropout that depends on the confounders, and 30% of one missing."""
    data = pmfi.datasets.simulate_survival(n, seed=rng, arms=count)
    model = pmfi.Model.from_columns("A", "status", ["x1", "x2"], time="years", event=1, reference=0)
    fit, found = pmfi.fit(model, data, seed=rng, progress=False), {}
    for measure, truths in survival_truth(count).items():
        name, _, scale = measure.partition(" ")
        effects = fit.effect(ESTIMATORS[1:], at=5, measure=name, scale=scale or "difference")
        values = np.array(
            [effects[x].values.reshape(3, -1) for x in ("estimate", "se", "lower", "upper")]
        )
        if "log_se" in effects:
            values = np.log(values)
            values[1] = effects["log_se"].values.reshape(3, -1)
        for (k, estimator), arm in product(enumerate(ESTIMATORS[1:]), range(count - 1)):
            found[measure, estimator, f"arm {arm + 1}"] = *values[:, k, arm], truths[arm]
    return found


def survival_arms(rng):
    return survival(rng, 1500, 3)


def blank_follow_up(rng, n=1000):
    """A third of the rows lack their time and status, for opposite reasons in the two arms."""
    x1 = rng.normal(size=n)
    x2 = rng.normal(0.5 * x1, 0.85)
    a = rng.binomial(1, expit(0.4 * x1 + 0.5 * x2))
    wait = rng.exponential(10 * np.exp(0.5 * a - 0.6 * x1 - 0.5 * x2))
    end = np.minimum(rng.exponential(20, n), 10)
    data = pd.DataFrame({"x1": x1, "x2": x2, "A": a, "T": np.minimum(wait, end), "Y": wait <= end})
    data["Y"] *= 1.0
    data.loc[rng.random(n) < expit(-1.1 + 1.2 * x1 * (2 * a - 1)), ["T", "Y"]] = np.nan
    data["x2"] = data.x2.mask(rng.random(n) < expit(-1.6 + 0.4 * x1 + 0.5 * data.Y.fillna(0)))

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    rates = 0.1 * np.exp(np.hypot(0.85, 0.425) * nodes - np.array([[0], [0.5]]))
    risks = -np.expm1(-4 * rates)
    truths = {"risk": risks, "rmst": risks / rates}
    model, found = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], time="T"), {}
    methods = {"FI": "fi", "robust FI": "robust", "MI": pmfi.MI(10, sampler="laplace")}
    for name, method in methods.items():
        fit = pmfi.fit(model, data, method, seed=rng, progress=False)
        for measure, values in truths.items():
            truth = np.average(values[1] - values[0], weights=weights)
            for estimator, row in fit.summary(at=4, measure=measure)[1:].iterrows():
                found[name, measure, estimator] = *row[["estimate", "se", "lower", "upper"]], truth
    return found


def clinic_table(rng, count, size, correlation=0.0):
    """Clinics that differ in whom they treat and in their outcomes. 30% of x2 is missing."""
    clinic, (x1, x2, noise) = np.repeat(np.arange(count), size), rng.normal(size=(3, count * size))
    u = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count)[clinic].T
    x2 += 0.4 * x1
    a = rng.binomial(1, expit(0.3 * x1 + 0.4 * x2 + 0.8 * u[0]))
    y = a + x1 + x2 + 1.4 * u[1] + noise
    x2[rng.random(len(y)) < expit(-1.2 + 0.3 * y)] = np.nan
    return pd.DataFrame({"clinic": clinic, "x1": x1, "x2": x2, "A": a, "Y": y})


def clinic_fit(rng, data, terms=""):
    model = pmfi.Model.from_formulas(
        "A ~ x1 + x2 + (1 | clinic)", f"Y ~ A + x1 + x2 {terms} + (1 | clinic)", ["x2 ~ x1"]
    )
    fit = pmfi.fit(model, data, seed=rng, progress=False)
    columns, parameters = ["estimate", "se", "lower", "upper"], fit.parameters.to_dataframe()
    found = {(name,): (*row[columns], 1.0) for name, row in fit.summary()[1:].iterrows()}
    for name, truth in (("A", 0.8), ("Y", 1.4)):
        label = f"{name}: sd(Intercept | clinic)"
        found[(f"scale of {name}, {truth}",)] = *parameters.loc[label, columns], truth
    return found


def clinics_30(rng):
    return clinic_fit(rng, clinic_table(rng, 30, 15))


def clinics_100(rng):
    return clinic_fit(rng, clinic_table(rng, 100, 5))


def confounded_clinics(rng):
    """The clinics that treat more also have higher outcomes."""
    data = clinic_table(rng, 100, 5, 0.7)
    cases = {"independent effects": "", "with group means": "+ group_mean(A)"}
    fits = {case: clinic_fit(rng, data, terms) for case, terms in cases.items()}
    return {(case, x): found[(x,)] for case, found in fits.items() for x in ESTIMATORS[1:]}


def clinic_column(rng, count=100, size=12):
    """A confounder of the clinic is blank in 40% of the rows, or of the clinics."""
    clinic, found = np.repeat(np.arange(count), size), {}
    (w, u), (x, noise) = rng.normal(size=(2, count))[:, clinic], rng.normal(size=(2, len(clinic)))
    whole = rng.random((2, count))[:, clinic]
    arms = {"clinics": whole[0] < expit(w), "patients": rng.random(len(w)) < expit(w + 0.5 * x)}
    blanks = {"rows": rng.random(len(w)) < 0.4, "clinics": whole[1] < 0.4}
    mixed = pmfi.Model.from_formulas("A ~ w + x", "Y ~ A + w + x + (1 | clinic)")
    plain = pmfi.Model.from_formulas("A ~ w + x", "Y ~ A + w + x")
    for (treated, a), (unit, blank) in product(arms.items(), blanks.items()):
        data = pd.DataFrame({"clinic": clinic, "w": np.where(blank, np.nan, w), "x": x, "A": a})
        data["Y"] = a + 1.5 * w + x + u + noise
        try:
            fit = pmfi.fit(mixed, data, seed=rng, progress=False)
        except pmfi.DataError:  # Some clinic has no value, and this is the remedy that is named.
            fit = pmfi.fit(plain, data, design=pmfi.Design(cluster="clinic"), seed=rng)
        for name, row in fit.summary().loc[["hajek", "aipw"]].iterrows():
            key = f"{treated} treated", f"{unit} blank", name
            found[key] = *row[["estimate", "se", "lower", "upper"]], 1.0
    return found


def replicate(design, number):
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always", pmfi.PmfiWarning)
        found = design(np.random.default_rng([2026, number]))
    return found, any(item.category is pmfi.PmfiWarning for item in caught)


def summarise(design, count):
    with ProcessPoolExecutor() as pool:
        results, warned = zip(*pool.map(partial(replicate, design), range(count)), strict=True)
    print(f"{design.__name__}: {count} replicates, {sum(warned)} with a warning\n")
    print(
        "| Case | Bias | Its Monte Carlo error | Mean SE | Empirical SE | Coverage |\n"
        "|---|---|---|---|---|---|"
    )
    for key in results[0]:
        estimate, se, lower, upper, truth = np.array([result[key] for result in results]).T
        spread, covered = estimate.std(ddof=1), np.mean((lower <= truth) & (truth <= upper))
        figures = [np.mean(estimate - truth), spread / np.sqrt(count), se.mean(), spread]
        print(f"| {', '.join(key)} | {' | '.join(f'{x:.4f}' for x in figures)} | {covered:.1%} |")
    print(flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:2] or DESIGNS:
        summarise(globals()[name], int(sys.argv[2]) if sys.argv[2:] else 1000)
