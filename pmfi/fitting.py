"""Fit a model to a table by any method."""

import platform
import time
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from importlib import import_module
from numbers import Integral
from typing import cast

import numpy as np
import xarray as xr

from pmfi.data.design import Design, apply_design, clustered, design_notes, expanded
from pmfi.data.spelling import code_or_blank_warnings
from pmfi.data.treatment import TREATED, Treatment
from pmfi.diagnostics.blank_follow_up import blank_warnings
from pmfi.diagnostics.codes import code_warnings
from pmfi.diagnostics.data_checks import data_warnings
from pmfi.diagnostics.imputations import bound_notes, range_notes
from pmfi.diagnostics.model_checks import model_checks
from pmfi.diagnostics.overimputation import overimputation
from pmfi.diagnostics.sparsity import informative, thin_arms
from pmfi.diagnostics.unasked import blank_as_none, skipped_questions
from pmfi.effects.caps import cap
from pmfi.effects.nuisance import (
    Nuisance,
)
from pmfi.effects.options import EffectOptions, EffectRequest
from pmfi.errors import (
    DataError,
    OptionError,
    require_choice,
    require_count,
    require_optional,
    warn,
)
from pmfi.files.tables.declared import Declared, with_declared_missing
from pmfi.imputation.completed import Completed
from pmfi.limits import Limits
from pmfi.methods import baselines
from pmfi.methods.analysis import FitContext, MethodResult, joint_mode_warnings, main_target
from pmfi.methods.fractional import fractional
from pmfi.methods.grouped import require_suited
from pmfi.methods.multiple import multiple
from pmfi.methods.options import FI, MI, states_tolerance
from pmfi.methods.outcome_mean import mean_notes, mean_warnings
from pmfi.methods.robust import robust
from pmfi.model.derived import Derived
from pmfi.model.missingness import Missingness
from pmfi.model.specification import Model, read, spelt_for
from pmfi.progress import progress_bar
from pmfi.record import About, Record
from pmfi.results import follow_up
from pmfi.results.estimation import Estimation, LiveModel
from pmfi.results.fit import Fit
from pmfi.threads import default_workers, use_threads

Method = str | FI | MI
Seed = int | np.random.SeedSequence | np.random.Generator | None

_NAMED: dict[str, FI | MI] = {"fi": FI(), "robust": FI(robust=True), "mi": MI()}
_BASELINES = {"complete_case": baselines.complete_case, "mean": baselines.mean}


def fit(
    model: Model,
    data: object,
    method: Method = "fi",
    *,
    design: Design | None = None,
    missingness: Missingness | None = None,
    na: Declared = (),
    seed: Seed = None,
    limits: Limits | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Fit:
    """Complete the data and estimate the nuisance parameters. One fit serves every estimand.

    Args:
        model: The joint model.
        data: A pandas or Polars data frame. It is not modified.
        method: `"fi"`, `"robust"`, `"mi"`, `"complete_case"` or `"mean"`; or an `FI` or `MI` with
            options. Use `"robust"` on real tables. Plain `"fi"` needs the whole joint model to be
            right.
        design: Survey weights, clusters and strata.
        missingness: A model of why a value is missing. Without it, values are missing at random.
        na: Codes or words that mean missing, such as `{"income": [77, 99]}`, as in `read_table`.
        seed: For every random choice of this fit and its effects. `Fit.info` records the one used.
        limits: The largest problem to attempt.
        workers: Threads that share the work, here and in the fit's later effects. The answer is
            the same for any number. By default, the machine's cores from 50,000 rows, and else one.
        progress: Show progress on standard error when a step takes more than two seconds.

    Returns:
        The fit. Print it for the effects and for any reason to doubt them.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> data = pmfi.datasets.simulate(seed=1)
        >>> fit = pmfi.fit(model, data, seed=1)
        >>> print(fit.converged, fit.effect().estimate.item() > 0)
        True True
    """
    began = time.perf_counter()
    name, options = resolve_method(method)
    require_optional("missingness", missingness, Missingness)
    require_optional("limits", limits, Limits)
    if workers is not None:
        require_count("workers", workers)
    limits = limits or Limits()
    spelt, respelt = spelt_for(model, data, design)
    given, declared, unmatched = with_declared_missing(spelt, na)
    frame = expanded(design, given, limits)
    workers = int(workers or default_workers(len(frame)))
    with use_threads(workers):
        model_frame = read(model, frame, limits)
    design = clustered(design, model_frame.group)
    context = FitContext(
        model_frame, apply_design(design, frame), missingness, seed_sequence(seed), limits
    )
    few_groups = require_suited(model_frame, options, context.sampling)
    arms = informative(model_frame.shown, *model_frame.responses, context.sampling)
    for label, rows in arms.items():
        if not rows.any():
            raise DataError(
                f"None of the {label} has both an outcome and a positive weight, so there is "
                "nothing to compare. Check the outcome and the design."
            )
    with use_threads(workers), progress_bar(progress) as report:
        if isinstance(options, FI):
            result = (robust if options.robust else fractional)(context, options, report)
        elif isinstance(options, MI):
            result = multiple(context, options, report)
        else:
            result = _BASELINES[name](context, report)
        completed = _completed(context, result)
        doubts, remarks, checked, datasets = model_checks(context, result, completed, options)
        shown = _with_derived(replace(completed, table=model_frame.shown), model_frame.derived)
        about_data, ranges = [*blank_warnings(shown)], list[str]()
        about_data += data_warnings(shown, context.sampling.degrees_of_freedom)
        if result.imputed is not None:
            ranges = range_notes(completed, result.imputed.likelihood.problem)
    prepared, solution = result.prepared, result.solution
    target, imputation = main_target(prepared), result.imputation or prepared
    thin = thin_arms(
        shown, completed.used, context.sampling, "the rows used", "More data are needed."
    )
    warnings = [*prepared.warnings, *result.warnings, *about_data, *doubts, *thin]
    warnings += [*follow_up.thin_follow_up(target), *few_groups, *joint_mode_warnings(prepared)]
    table, confounders = model_frame.shown, completed.confounders
    unmatched += code_or_blank_warnings(given, table.incomplete)
    warnings = [*unmatched, *code_warnings(table), *warnings]
    warnings += mean_warnings(prepared.joint, result.effects.values)
    submodels = {**imputation.submodels, **prepared.submodels}
    notes = [
        *prepared.notes,
        *result.notes,
        *mean_notes(prepared.joint),
        *follow_up.notes(target, shown),
        *remarks,
        *respelt,
        *declared,
        *design_notes(design, given),
        *_notes(context),
    ]
    if result.imputed is not None:
        warnings = skipped_questions(table, confounders) + warnings
        notes += blank_as_none(table, confounders)
        notes += ranges + bound_notes(table)
    about = About(
        method=name,
        estimators=list(target.estimators),
        submodels={column: list(parts) for column, parts in submodels.items()},
        priors=dict(prepared.priors),
        settings=_settings(context, options, design),
        details={**result.details, **checked, "coefficients": _coefficients(result)},
        converged=solution.converged,
        seconds=time.perf_counter() - began,
        aliased=prepared.aliased,
        versions=_versions(),
        endpoint=target.outcome.description,
        treated=_treated(model, target.treatment),
        follow_up=follow_up.described(prepared, target, context.sampling.weights[completed.used]),
        notes=notes,
        warnings=list(dict.fromkeys(warnings)),
    )
    if model_frame.filled.counts:
        about.details["filled"] = dict(model_frame.filled.counts)
    if about.follow_up is not None:
        words = follow_up.attributes(about, EffectRequest(), cast(list[float], target.times))
        about = replace(about, endpoint=None if prepared.joint.censored else words["endpoint"])
    steps = np.array(solution.trace).T
    trace = xr.Dataset(
        {"log_likelihood": ("iteration", steps[0]), "distance": ("iteration", steps[1])},
        {"iteration": np.arange(1, steps.shape[1] + 1)},
    )
    means = {EffectRequest(): target.labelled(result.effects)}
    parameters = result.parameters.drop_dims("other_parameter")
    datasets["parameters"] = result.parameters[["covariance"]]
    record = Record(about, shown, parameters, trace, means, result.posterior, checks=datasets)
    about.warnings.extend(Estimation(record, None).impossible(about.estimators, EffectOptions()))
    for message in about.warnings:
        warn(message)
    hide = partial(overimputation, completed, result.imputed, context.rng("checks"))
    live_model = LiveModel(
        prepared,
        imputation,
        result.analysis,
        target,
        progress,
        context.sampling,
        hide,
        workers,
        result.imputed,
    )
    return Fit(record, live_model)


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


def _completed(context: FitContext, result: MethodResult) -> Completed:
    model_frame, joint = context.model_frame, result.prepared.joint
    completed = Completed(
        model_frame.table,
        *model_frame.responses,
        model_frame.confounders,
        result.kind,
        np.ones(len(model_frame.table), dtype=bool) if result.used is None else result.used,
        result.support,
        result.fractional_weights,
        context.sampling.weights,
        np.zeros(0),
        model_frame.time,
    )
    names = {joint.treatment, *joint.factors[joint.treatment].parents} - {*joint.effects}
    nuisance, arms = Nuisance(joint, result.solution.parameters), completed.arms
    kept = slice(None) if arms.several else TREATED
    stored = np.empty((*[len(arms.arms)] * arms.several, completed.counts.sum()))
    for block in completed.blocks():
        columns = {name: block.column(name) for name in names}
        if result.chances is not None:
            chances = result.chances[:, block.rows]
        else:
            chances = np.array(nuisance.propensities(columns))
        if result.floors is not None:
            chances = cap(columns[joint.treatment], chances, result.floors)
        stored[..., block.rows] = chances[kept]
    return replace(completed, propensity=stored)


def _with_derived(completed: Completed, derived: Sequence[Derived]) -> Completed:
    """The completed data with the columns that are computed from them."""
    for item in derived:
        table, support, name = completed.table, completed.support, item.column.name
        column = replace(item.column, values=item.compute(table.values))
        if len(support.units):
            units = np.repeat(support.units, support.counts)
            rows = {
                source: table[source].values[units]
                for source in (*item.sources, completed.treatment)
            }
            values = item.compute(rows | support.values)
            # Dummies that are imputed one by one can leave the last without a level.
            if column.levels and not np.isin(values, range(len(column.levels))).all():
                continue
            if not np.isnan(values).any() and column.missing.any():
                support = replace(support, values=support.values | {name: values})
        analysed = {*item.sources} <= {*completed.confounders}
        completed = replace(
            completed,
            table=replace(table, columns={**table.columns, name: column}),
            support=support,
            confounders=[*completed.confounders, *[name] * analysed],
        )
    return completed


def _treated(model: Model, arms: Treatment) -> int | None:
    level = model._statement.treated
    return arms.code(level, "treated") if arms.several and level is not None else None


def _coefficients(result: MethodResult) -> int:
    """The outcome model's number of free parameters that are not shrunk."""
    prepared = result.prepared
    counted = prepared.free & (prepared.joint.ridge == 0)
    return int(counted[prepared.joint.factors[prepared.joint.outcome].parameters].sum())


def _settings(
    context: FitContext, options: FI | MI | None, design: Design | None
) -> dict[str, object]:
    chosen = {item.name: getattr(options, item.name) for item in fields(options)} if options else {}
    if isinstance(options, FI) and not states_tolerance(options):
        chosen["integration_tolerance"] = None
    settings = {
        "seed": _plain(context.seed.entropy),
        "options": {k: _plain(v) for k, v in chosen.items()},
    }
    if context.seed.spawn_key:
        settings["spawn_key"] = _plain(context.seed.spawn_key)
    for name, value in (("design", design), ("missingness", context.missingness)):
        if value is not None:
            settings[name] = {key: _plain(item) for key, item in asdict(value).items()}
    return settings


def _versions() -> dict[str, str]:
    names = ("pmfi", "pymc", "pytensor", "numpy", "scipy", "pandas", "xarray")
    found = {name: import_module(name).__version__ for name in names}
    return found | {"python": platform.python_version()}


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | str | None) else "given by the user"


def _notes(context: FitContext) -> list[str]:
    notes = []
    if unweighted := int(np.sum(context.sampling.weights == 0)):
        notes.append(f"{unweighted:,} rows have a sampling weight of zero.")
    if (missingness := context.missingness) is not None:
        coefficient = missingness.coefficient
        how = "estimated" if coefficient is None else f"fixed at {coefficient:g}"
        notes.append(
            f"{missingness.column!r} may be missing not at random: the coefficient is {how}."
        )
    return notes
