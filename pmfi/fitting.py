"""Fit a model to a table by any method."""

import platform
import time
from dataclasses import asdict, fields, replace
from functools import partial
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pmfi.data.design import Design, apply_design
from pmfi.data.table import as_frame
from pmfi.diagnostics.concerns import concerns
from pmfi.diagnostics.imputations import range_notes
from pmfi.diagnostics.models import model_checks
from pmfi.diagnostics.overimputation import overimputation
from pmfi.diagnostics.sparsity import MEMBERS, informative, thin_arms
from pmfi.effects.caps import cap
from pmfi.effects.totals import log_propensity
from pmfi.errors import DataError, OptionError, require_choice, require_optional, warn
from pmfi.imputation.completed import Completed
from pmfi.limits import Limits
from pmfi.methods import baselines
from pmfi.methods.analysis import Outcome, Task, main_target
from pmfi.methods.fractional import fractional
from pmfi.methods.multiple import multiple
from pmfi.methods.options import FI, MI
from pmfi.methods.robust import robust
from pmfi.model.missingness import Missingness
from pmfi.model.specification import Model, read
from pmfi.progress import progress_bar
from pmfi.results.fit import Fit
from pmfi.results.record import About, Record, Request
from pmfi.results.requests import Engine
from pmfi.threads import single_thread

Method = str | FI | MI
Seed = int | np.random.SeedSequence | np.random.Generator | None

_NAMED: dict[str, FI | MI] = {"fi": FI(), "robust": FI(robust=True), "mi": MI()}
_BASELINES = {"complete_case": baselines.complete_case, "mean": baselines.mean}


def fit(
    model: Model,
    data: Any,
    method: Method = "fi",
    *,
    design: Design | None = None,
    missingness: Missingness | None = None,
    seed: Seed = None,
    limits: Limits | None = None,
    progress: bool = True,
) -> Fit:
    """Complete the data and estimate the nuisance parameters. One fit serves every estimand.

    Parameters
    ----------
    model
        The joint model.
    data
        A pandas or Polars data frame. It is not modified.
    method
        `"fi"`, `"robust"`, `"mi"`, `"complete_case"` or `"mean"`; or an `FI` or `MI` with options.
        Use `"robust"` on real tables. Plain `"fi"` needs the whole joint model to be right.
    design
        Survey weights, clusters and strata.
    missingness
        A model of why a value is missing. Without it, values are missing at random.
    seed
        For every random choice of this fit and its effects. `Fit.info` records the one used.
    limits
        The largest problem to attempt.
    progress
        Show progress on standard error when a step takes more than two seconds.
    """
    began = time.perf_counter()
    name, options = resolve_method(method)
    require_optional("missingness", missingness, Missingness)
    require_optional("limits", limits, Limits)
    frame, limits = as_frame(data), limits or Limits()
    reading = read(model, frame, limits)
    task = Task(reading, apply_design(design, frame), missingness, seed_sequence(seed), limits)
    treatment, response = (reading.table[name].values for name in reading.responses)
    arms = informative(treatment, response, task.sampling)
    for label, rows in zip(MEMBERS, arms, strict=True):
        if not rows.any():
            raise DataError(
                f"None of the {label} has both an outcome and a positive weight, so there is "
                "nothing to compare. Check the outcome and the design."
            )
    with single_thread(), progress_bar(progress) as report:
        if isinstance(options, FI):
            outcome = (robust if options.robust else fractional)(task, options, report)
        elif isinstance(options, MI):
            outcome = multiple(task, options, report)
        else:
            outcome = _BASELINES[name](task, report)
        bound, solution, completed = outcome.bound, outcome.solution, _completed(task, outcome)
        doubts, checked = model_checks(task, outcome, completed, options)
    target, imputation = main_target(bound), outcome.imputation or bound
    arms = [rows & completed.used for rows in arms]
    thin = thin_arms(arms, task.sampling, "the rows used", "More data are needed.")
    warnings = [*bound.warnings, *outcome.warnings, *concerns(completed), *doubts, *thin]
    submodels = {**imputation.submodels, **bound.submodels}
    notes = [*bound.notes, *outcome.notes, *_notes(task)]
    if outcome.imputed is not None:
        notes += range_notes(completed, outcome.imputed.likelihood.problem)
    about = About(
        method=name,
        estimators=list(target.estimators),
        submodels={column: list(parts) for column, parts in submodels.items()},
        priors=dict(bound.priors),
        settings=_settings(task, options, design),
        details={**outcome.details, **checked, "coefficients": _coefficients(outcome)},
        converged=solution.converged,
        seconds=time.perf_counter() - began,
        aliased=bound.aliased,
        versions=_versions(),
        notes=notes,
        warnings=list(dict.fromkeys(warnings)),
    )
    steps = np.array(solution.trace).T
    trace = xr.Dataset(
        {"log_likelihood": ("iteration", steps[0]), "distance": ("iteration", steps[1])},
        {"iteration": np.arange(1, steps.shape[1] + 1)},
    )
    estimates = {Request().key: outcome.effects}
    record = Record(about, completed, outcome.parameters, trace, estimates, outcome.posterior)
    for message in about.warnings:
        warn(message)
    hide = partial(overimputation, completed, outcome.imputed, task.rng("checks"))
    engine = Engine(bound, imputation, outcome.analysis, target, progress, task.sampling, hide)
    return Fit(record, engine)


def resolve_method(method: Method) -> tuple[str, FI | MI | None]:
    """A method's name, and its options if it takes any."""
    if isinstance(method, FI):
        return "robust" if method.robust else "fi", method
    if isinstance(method, MI):
        return "mi", method
    require_choice("method", method, (*_NAMED, *_BASELINES))
    return method, _NAMED.get(method)


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Any kind of seed as a sequence. None is a fresh seed that is short enough to note down."""
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if seed is None or isinstance(seed, np.random.Generator):
        seed = int(np.random.default_rng(seed).integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise OptionError(
            f"seed must be a whole number from 0, or a NumPy generator, not {seed!r}."
        )
    return np.random.SeedSequence(int(seed))


def _completed(task: Task, outcome: Outcome) -> Completed:
    reading, joint = task.reading, outcome.bound.joint
    completed = Completed(
        reading.table,
        *reading.responses,
        [name for name in reading.analysed if name not in reading.responses],
        outcome.kind,
        np.ones(len(reading.table), dtype=bool) if outcome.used is None else outcome.used,
        outcome.support,
        outcome.fractional_weights,
        task.sampling.weights,
        np.zeros(0),
    )
    names = {joint.treatment, *joint.factors[joint.treatment].parents}
    chances = np.empty(completed.counts.sum())
    for block in completed.blocks():
        columns = {name: block.column(name) for name in names}
        chances[block.rows] = np.exp(log_propensity(joint, columns, outcome.solution.parameters))
    if outcome.floors is not None:
        chances = cap(completed.column(joint.treatment), chances, outcome.floors)
    return replace(completed, propensity=chances)


def _coefficients(outcome: Outcome) -> int:
    """The outcome model's number of free parameters that are not shrunk."""
    bound = outcome.bound
    counted = bound.free & (bound.joint.ridge == 0)
    return int(counted[bound.joint.factors[bound.joint.outcome].parameters].sum())


def _settings(task: Task, options: FI | MI | None, design: Design | None) -> dict[str, Any]:
    chosen = {item.name: getattr(options, item.name) for item in fields(options)} if options else {}
    settings = {
        "seed": _plain(task.seed.entropy),
        "options": {k: _plain(v) for k, v in chosen.items()},
    }
    if task.seed.spawn_key:
        settings["spawn_key"] = _plain(task.seed.spawn_key)
    for name, value in (("design", design), ("missingness", task.missingness)):
        if value is not None:
            settings[name] = {key: _plain(item) for key, item in asdict(value).items()}
    return settings


def _versions() -> dict[str, str]:
    names = ("pmfi", "pymc", "pytensor", "numpy", "scipy", "pandas", "xarray")
    found = {name: import_module(name).__version__ for name in names}
    return found | {"python": platform.python_version()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | str | None) else "given by the user"


def _notes(task: Task) -> list[str]:
    notes = []
    if unweighted := int(np.sum(task.sampling.weights == 0)):
        notes.append(f"{unweighted:,} rows have a sampling weight of zero.")
    if (missingness := task.missingness) is not None:
        coefficient = missingness.coefficient
        how = "estimated" if coefficient is None else f"fixed at {coefficient:g}"
        notes.append(
            f"{missingness.column!r} may be missing not at random: the coefficient is {how}."
        )
    return notes
