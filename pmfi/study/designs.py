"""Ready-made studies: the paper's, and four that show when the choice of method matters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from pmfi.arrays import Array
from pmfi.datasets import simulate
from pmfi.errors import require_choice
from pmfi.methods.options import MI, Method
from pmfi.model.specification import Model
from pmfi.results.fit import Fit
from pmfi.study.arguments import stored_as
from pmfi.study.replicate import FULL_DATA, StudyEstimator
from pmfi.study.specification import Study


@stored_as("paper_sample")
def _paper_sample(rng: np.random.Generator, n: int = 1000, full: bool = False) -> pd.DataFrame:
    frame = simulate(n, seed=rng, full=full)
    missing = frame["x2"].isna()
    for arm, name in enumerate(("control", "treated")):
        frame.attrs[f"complete_{name}"] = float((~missing & (frame["A"] == arm)).mean())
        frame.attrs[f"missing_{name}"] = float((missing & (frame["A"] == arm)).mean())
    return frame


@stored_as("mostly_missing_sample")
def _mostly_missing_sample(rng: np.random.Generator, full: bool = False) -> pd.DataFrame:
    frame = simulate(seed=rng, full=True)
    x1, x3, treatment, outcome = (frame[name].to_numpy() for name in ("x1", "x3", "A", "Y"))
    # The paper's mechanism, with the intercept that deletes 60%.
    logit = -1.286 + 0.25 * x1 - 0.6 * x3 + 0.5 * treatment + 0.4 * outcome
    return _delete_at_random(frame, logit, rng, full)


@stored_as("nonlinear_sample")
def _nonlinear_sample(rng: np.random.Generator, full: bool = False, n: int = 500) -> pd.DataFrame:
    x1, noise, residual = rng.standard_normal((3, n))
    x2 = 0.5 * x1 + np.sqrt(0.75) * noise
    treatment = rng.binomial(1, expit(-0.5 + 0.2 * x1 + 0.3 * x2 + 0.3 * x2**2))
    outcome = 2 * treatment + x1 + x2 + 0.75 * x2**2 + residual
    frame = pd.DataFrame({"x1": x1, "x2": x2, "A": treatment, "Y": outcome})
    frame.attrs.update(sample_effect=2.0, population_effect=2.0)
    return _delete_at_random(frame, 0.1 + 0.25 * x1 + 0.5 * treatment + 0.3 * outcome, rng, full)


@stored_as("linear_sample")
def _linear_sample(rng: np.random.Generator, full: bool = False, n: int = 1000) -> pd.DataFrame:
    x1, noise, residual = rng.standard_normal((3, n))
    x2 = 0.5 * x1 + np.sqrt(0.75) * noise
    treatment = rng.binomial(1, expit(0.2 * x1 + 0.4 * x2))
    outcome = 2 * treatment + x1 + 2 * x2 + residual
    frame = pd.DataFrame({"x1": x1, "x2": x2, "A": treatment, "Y": outcome})
    frame.attrs.update(sample_effect=2.0, population_effect=2.0)
    return _delete_at_random(frame, -0.25 + 0.5 * treatment - 0.3 * x1, rng, full)


def _delete_at_random(
    frame: pd.DataFrame, logit: Array, rng: np.random.Generator, full: bool
) -> pd.DataFrame:
    """Keep each x2 with these log-odds."""
    if not full:
        frame.loc[rng.random(len(frame)) >= expit(logit), "x2"] = np.nan
    return frame


def _subgroup_equations(theta: Array, rows: pd.DataFrame, fitted: object) -> list[Array]:
    """Least squares of Y on A, x1 and x2, among those with x1 over 1."""
    terms = [np.ones(len(rows)), *(rows[name].to_numpy(float) for name in ("A", "x1", "x2"))]
    residual = rows["Y"].to_numpy() - sum(b * x for b, x in zip(theta, terms, strict=True))
    return [(terms[2] > 1) * residual * term for term in terms]


@stored_as("subgroup_effect")
def _subgroup_effect(fit: Fit) -> xr.Dataset:
    start = dict.fromkeys(("intercept", "A", "x1", "x2"), 0.0)
    return fit.solve(_subgroup_equations, start).sel(parameter="A")


def _paper_model() -> Model:
    return Model.from_columns("A", "Y", ["x1", "x2", "x3"])


def _linear_model() -> Model:
    return Model.from_formulas("A ~ x1 + x2", "Y ~ A + x1 + x2", ["x2 ~ x1"])


def _nonlinear_models() -> dict[str, Model]:
    terms = "x1 + x2 + I(x2**2)"
    quadratic = Model.from_formulas(f"A ~ {terms}", f"Y ~ A + {terms}", ["x2 ~ x1"])
    return {"quadratic": quadratic, "linear": _linear_model()}


@dataclass(frozen=True)
class ReadyMade:
    """A design, with the number of replicates that the command runs by default."""

    description: str
    replicates: int
    generate: Callable[..., pd.DataFrame]
    models: Callable[[], Model | dict[str, Model]]
    estimators: dict[str, StudyEstimator] = field(
        default_factory=lambda: {"ipw": "ipw", "aipw": "aipw"}
    )


READY_MADE = {
    "paper": ReadyMade(
        "The design of Corder and Yang: 1,000 rows, with 32% of one confounder missing at random.",
        2000,
        _paper_sample,
        _paper_model,
    ),
    "uncongenial": ReadyMade(
        "The imputation model rightly assumes one linear outcome model for all 1,000 rows, half "
        "of which lack a strong confounder. The subgroup analysis assumes less: it fits its own "
        "regression to the 16% with x1 over 1. AIPW on everyone is shown for contrast.",
        100,
        _linear_sample,
        _linear_model,
        {"subgroup": _subgroup_effect, "aipw": "aipw"},
    ),
    "nonlinear": ReadyMade(
        "Treatment and outcome are quadratic in the confounder, which a third of 500 rows lack. "
        "Each method is run with the right, quadratic model and with a wrong, linear one.",
        40,
        _nonlinear_sample,
        _nonlinear_models,
        {"aipw": "aipw"},
    ),
    "mostly_missing": ReadyMade(
        "The paper's design with 60% of the confounder missing.",
        150,
        _mostly_missing_sample,
        _paper_model,
    ),
    "small_sample": ReadyMade(
        "The paper's design with 200 rows.", 250, partial(_paper_sample, n=200), _paper_model
    ),
}

DESIGNS = MappingProxyType({name: ready.description for name, ready in READY_MADE.items()})
"""A description of each ready-made study, by the name that `design` takes."""


def design(name: str, *, imputations: int = 100, seed: int = 0) -> Study:
    """A ready-made study of FI, MI, complete cases and the full data.

    MI imputes from the same model as FI, by the Laplace sampler. Change any part of the study
    with `dataclasses.replace`.

    Args:
        name: One of `DESIGNS`, which describes each.
        imputations: The number of imputations for MI.
        seed: The study's seed.

    Returns:
        The study, ready to `run`.

    Example:
        >>> from pmfi.study import design
        >>> list(design("paper").methods)
        ['FI', 'MI1', 'MI2', 'Complete cases', 'Full data']
    """
    require_choice("design", name, READY_MADE)
    ready = READY_MADE[name]
    imputed = {"MI": MI(imputations, sampler="laplace")}
    if name == "paper":
        imputed = {"MI1": imputed["MI"], "MI2": MI(imputations, outcome=False, sampler="laplace")}
    methods: dict[str, Method] = {
        "FI": "fi",
        **imputed,
        "Complete cases": "complete_case",
        "Full data": FULL_DATA,
    }
    estimators = dict(ready.estimators)
    return Study(
        ready.generate, ready.models(), methods, estimators, seed=seed, truth="population_effect"
    )
