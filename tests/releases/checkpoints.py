"""Record the checkpoints that a release writes, for studies with every kind of part.

With the release's own checkout first on the path, and once for each Python that CI uses:

    PYTHONPATH=CHECKOUT python tests/releases/checkpoints.py tests/releases/VERSION

Files that exist are kept, since they stand for the ones that users hold. These functions stand for
users' own, and are part of what the files record: add new ones, and leave these as they are.
"""

import json
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import pymc as pm

import pmfi
from pmfi.datasets import simulate
from pmfi.study import Study

REPLICATES = 2
RECORDED = ("estimate", "se", "lower", "upper", "seconds", "sample_effect")
NARROW = pmfi.Jackknife(4)


def generate(rng, n, covariance):
    data = simulate(n, seed=rng, covariance=covariance)
    data["weight"] = rng.uniform(1, 2, n)
    return data


def on_the_treated(fit):
    return fit.effect("aipw", estimand="att", variance=NARROW)


def with_functions():
    """The user's own functions, and an option of every class."""
    formulas = pmfi.Model.from_formulas(
        "A ~ x1 + x2 + C(x3)",
        "Y ~ A * x2 + I(x1**2) + I(x1 > 0) + x3",
        ["x2 ~ x1 + x3"],
        families={"x2": "student_t(nu=8)", "Y": "gaussian"},
        priors={"Y: A": (0, 5)},
        treated=1,
    )
    return Study(
        partial(generate, covariance=-0.4),
        formulas,
        {"FI": pmfi.FI(priors=True, tolerance=1e-4)},
        {"aipw": "aipw", "att": on_the_treated},
        {"n": [300, 400]},
        seed=2**70,
        truth="sample_effect",
        level=0.9,
        variance=pmfi.Bootstrap(3, workers=1),
        design=pmfi.Design(weights="weight"),
        missingness=pmfi.Missingness("x2", 0.2),
    )


def with_later_options():
    """Options that the first release did not have."""
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2"], flexible=True)
    methods = {"robust": pmfi.FI(robust=True)}
    return replace(pmfi.study.design("small_sample"), models=model, methods=methods)


def with_a_graph(outcome=pm.Normal):
    """A model written in PyMC."""
    with pm.Model() as graph:
        x1 = pm.Data("x1", [0.0, 1.0])
        a, t, b = (pm.Normal(name, 0, 10, shape=k) for name, k in [("a", 2), ("t", 3), ("b", 4)])
        x2 = pm.Normal("x2", a[0] + a[1] * x1, pm.HalfNormal("s", 5))
        treatment = pm.Bernoulli("A", logit_p=t[0] + t[1] * x1 + t[2] * x2)
        outcome("Y", b[0] + b[1] * x1 + b[2] * x2 + b[3] * treatment, pm.HalfNormal("r", 5))
    model = pmfi.Model.from_pymc(graph, "A", "Y")
    return replace(pmfi.study.design("small_sample"), models=model, methods=["fi"])


def ready_made():
    """A generator and an estimator of pmfi's own."""
    return pmfi.study.design("uncongenial", imputations=2, seed=3)


STUDIES = {
    "functions": with_functions,
    "options": with_later_options,
    "graph": with_a_graph,
    "ready": ready_made,
}


def numbers(results):
    return {name: results[name].values.ravel().tolist() for name in RECORDED}


def main(folder):
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    for name, make in STUDIES.items():
        path = folder / "{}-python{}.{}.sqlite".format(name, *sys.version_info)
        if not path.exists():
            results = make().run(REPLICATES, workers=1, checkpoint=path, progress=False)
            assert not results["failed"].any(), results["failure"].values
            path.with_suffix(".json").write_text(json.dumps(numbers(results)) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
