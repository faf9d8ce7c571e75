"""Record what a release promises: its interface, its answers and the files that it writes.

With the release's own checkout first on the path, and once for each Python that CI uses:

    PYTHONPATH=CHECKOUT python tests/releases/record.py tests/releases/VERSION

Files that exist are kept, since they stand for the ones that users hold. The tests ask today's
code the same questions. `checkpoints.py` records more checkpoints.
"""

import inspect
import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import pmfi
from pmfi.cli import app

DATA = Path(__file__).parent.parent / "data"
CHECKPOINT = "study-python{}.{}.sqlite".format(*sys.version_info)
REPLICATES = 3


def _arguments(function):
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
    ]


def interface():
    """Each public callable's arguments, as (name, kind, default), and each other member."""
    from pmfi.results.diagnostics import Diagnostics

    things = {name: getattr(pmfi, name) for name in pmfi.__all__}
    for module in ("datasets", "plot", "study"):
        home = things.pop(module)
        things |= {f"{module}.{name}": getattr(home, name) for name in home.__all__}
    things["Fit.diagnostics()"] = Diagnostics
    found = {}
    for name, thing in things.items():
        made_by_pmfi = name in ("Fit", "Model", "Fit.diagnostics()")
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        plain = made_by_pmfi or is_error or not callable(thing)
        found[name] = None if plain else _arguments(thing)
        if made_by_pmfi or name == "study.Study":
            for member, value in inspect.getmembers(thing, None):
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = _arguments(value) if callable(value) else None
    return found


def flags():
    """Each command's flags, as (default, takes no value, may be repeated)."""
    return {
        name: {
            spelling: [
                None if item.default is None else str(item.default),
                bool(getattr(item, "is_flag", False)),
                bool(item.multiple),
            ]
            for item in command.params
            for spelling in item.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def fits():
    """Each fit as a function, with the options of the effects that are asked of it."""
    gaussian, binary = (pd.read_csv(DATA / f"{x}.csv") for x in ("gaussian_1000", "binary_800"))
    gaussian = gaussian[:400].assign(x3=gaussian["x3"].map({0: "no", 1: "yes"}))
    model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
    survey = pmfi.Model.from_columns("A", "Y", ["x1", "x2"])
    design = pmfi.Design(weights="weight", cluster="psu")
    usual = [{}, {"estimand": "att"}, {"estimand": "ato", "level": 0.9}, {"clip": 0.3}]
    more = [{"by": "x2"}, {"scale": "odds_ratio"}, {"variance": pmfi.Jackknife(10)}]
    imputing = pmfi.MI(5, sampler="laplace")
    mnar = pmfi.Missingness("x2", 0.5)
    return {
        "design": (lambda: pmfi.fit(survey, binary, design=design, seed=1), usual + more),
        "mi": (lambda: pmfi.fit(model, gaussian, imputing, seed=1), [*usual, {"by": "x3"}]),
        "mnar": (lambda: pmfi.fit(model, gaussian, missingness=mnar, seed=1), usual),
        "complete_case": (lambda: pmfi.fit(model, gaussian, "complete_case", seed=1), usual),
        "mean": (lambda: pmfi.fit(model, gaussian, "mean", seed=1), usual),
    }


def numbers(dataset):
    """A dataset's numeric variables and its labels, as lists."""
    kept = [name for name in dataset.variables if name not in ("seconds", "warning", "failure")]
    return {str(name): np.ravel(dataset[name].values).tolist() for name in kept}


def answers(fit, questions):
    """What a fit says, whether it is new or loaded."""
    found = {
        f"effect {options}": numbers(fit.effect(fit.info["estimators"], **options))
        for options in questions
    }
    imputed, is_learned = fit.imputed(), "learners" in fit.info["settings"]
    totals = imputed.select_dtypes("number").mul(imputed["weight"], axis=0).sum()
    found |= {
        "means": numbers(fit.means()),
        "parameters": numbers(fit.diagnostics.learners() if is_learned else fit.parameters),
        "balance": numbers(fit.diagnostics.balance()),
        "imputed": {"column": list(imputed), "total": totals.drop("weight").tolist()},
        "info": {name: [fit.info[name]] for name in ("method", "rows", "rows_used", "converged")},
    }
    if fit.info["method"] == "mi" and not fit.info.get("dose"):
        found["posterior_effect"] = numbers(fit.posterior_effect().drop_vars("effect"))
    return found


def study():
    """A study whose fingerprint holds a model, a generator and both kinds of options."""
    ready = pmfi.study.design("small_sample", imputations=3, seed=7)
    formulas = pmfi.Model.from_formulas("A ~ x1 + x2", "Y ~ A * x2 + x1 + x3", ["x2 ~ x1 + x3"])
    return replace(
        ready,
        models={"columns": ready.models, "formulas": formulas},
        methods={**ready.methods, "FI with priors": pmfi.FI(priors=True)},
        design=pmfi.Design(),
    )


def _write(path, make):
    if not path.exists():
        path.write_text(json.dumps(make(), separators=(",", ":")) + "\n")


def main(folder):
    warnings.simplefilter("ignore", pmfi.PmfiWarning)
    _write(folder / "interface.json", interface)
    _write(folder / "flags.json", flags)
    for name, (make, questions) in fits().items():
        if not (path := folder / f"{name}.nc").exists():
            found = answers(fit := make(), questions)
            _write(path.with_suffix(".json"), found.copy)
            fit.save(path)
    path = folder / CHECKPOINT
    results = study().run(REPLICATES, workers=1, checkpoint=path, progress=False)
    _write(path.with_suffix(".json"), lambda: numbers(results) | {"seconds": _seconds(results)})


def _seconds(results):
    return results["seconds"].values.ravel().tolist()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
