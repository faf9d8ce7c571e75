"""Put what a method returned into a `Record`."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace

import numpy as np
import xarray as xr

from pmfi.data.design import Design
from pmfi.data.treatment import TREATED
from pmfi.diagnostics.findings import Doubt, Finding, Measurement, Note
from pmfi.effects.caps import cap
from pmfi.effects.doses.target import DoseMeans
from pmfi.effects.nuisance import predict_chances
from pmfi.effects.options import EffectRequest
from pmfi.effects.survival.summary import summarise_follow_up
from pmfi.environment import list_versions
from pmfi.fitting.inputs import Input
from pmfi.imputation.completed import Completed
from pmfi.methods.contract import FitContext, MethodResult
from pmfi.methods.learner_options import state_learners
from pmfi.methods.maximum import list_steadied
from pmfi.methods.options import FI, MI, Method, resolve_method, states_tolerance
from pmfi.model.formula.derived import Derived
from pmfi.model.formula.statement import Formulas
from pmfi.model.specification import statement_of
from pmfi.outcomes import outcome_kind
from pmfi.record import About, Record


def complete_rows(context: FitContext, result: MethodResult) -> Completed:
    """The method's rows, with each one's propensity."""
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
    rows, arms = completed.counts.sum(), completed.arms
    has_two_arms = len(arms.arms) == 2
    propensity = np.empty(rows if has_two_arms else (len(arms.arms), rows))
    for block in completed.blocks():
        columns = {name: block.column(name) for name in result.prepared.table.columns}
        if result.chances is not None:
            chances = result.chances[:, block.rows]
        else:
            chances = predict_chances(context.nuisance, joint, result.solution.parameters, columns)
        if result.floors is not None:
            chances = cap(columns[joint.treatment], chances, result.floors)
        propensity[..., block.rows] = chances[TREATED] if has_two_arms else chances
    return replace(completed, propensity=propensity)


def make_record(
    given: Input, method: Method, context: FitContext, result: MethodResult, completed: Completed
) -> Record:
    """A fit's results, before its checks."""
    (name, options), prepared, target = resolve_method(method), result.prepared, result.target
    submodels = {**result.imputer.submodels, **prepared.submodels, **context.nuisance.models}
    statement = statement_of(given.model)
    treated = statement.treated
    is_named = target.treatment.several and treated is not None
    about = About(
        method=name,
        estimators=list(target.estimators),
        submodels={column: list(parts) for column, parts in submodels.items()},
        priors=dict(prepared.priors) if context.learners is None else {},
        settings=_settings(context, options, given.design),
        details={**result.details, "coefficients": _coefficients(result)},
        converged=result.solution.converged,
        seconds=0.0,
        aliased=prepared.aliased if context.learners is None else [],
        versions=list_versions(["sklearn"] if context.learners else []),
        treated=target.treatment.code(treated, "treated") if is_named else None,
        follow_up=summarise_follow_up(prepared, target, context.sampling.weights[completed.used]),
        dose=target.summary if isinstance(target, DoseMeans) else None,
        labels=given.labels,
        notes=[],
        warnings=[],
    )
    if counts := context.model_frame.filled.counts:
        about.details["filled"] = dict(counts)
    about.details.update(_describe_for_methods(statement, result))
    if context.missingness is not None:
        numbers = context.model_frame.level_numbers(context.missingness.column)
        about.details["is_missingness_by_level"] = numbers is None
    if prepared.outcome_units != (0, 1):
        about.details["outcome_units"] = [*map(float, prepared.outcome_units)]
    if completed.outcome in context.nuisance.models:
        about.details["outcome_family"] = prepared.submodels[completed.outcome][1]
    values, distances = np.array(result.solution.trace).T
    trace = xr.Dataset(
        {"log_likelihood": ("iteration", values), "distance": ("iteration", distances)},
        {"iteration": np.arange(1, len(values) + 1)},
    )
    checks = {"parameters": result.parameters[["covariance"]]}
    if result.learning is not None:
        checks["learners"] = result.learning.assign_coords(row=np.flatnonzero(completed.used))
    shown = replace(completed, table=context.model_frame.shown)
    record = Record(
        about,
        _with_derived(shown, context.model_frame.derived),
        result.parameters.drop_dims("other_parameter"),
        trace,
        {EffectRequest(): target.label(result.effects)},
        result.posterior,
        checks=checks,
    )
    words = outcome_kind(record).attributes(EffectRequest(), target.times)
    endpoint = None if words.get("measure") == "recorded" else words.get("endpoint")
    return replace(record, about=replace(about, endpoint=endpoint))


def _describe_for_methods(statement: object, result: MethodResult) -> dict[str, object]:
    """The details that a report's methods need, and that no formula shows."""
    joint, wide = result.prepared.joint, result.imputation
    skipped = statement.skipped if isinstance(statement, Formulas) else {}
    roles = [name for name in (joint.treatment, joint.outcome) if name in result.support.values]
    found = {
        "remarks": list(result.remarks),
        "group": joint.group if joint.effects else None,
        "skipped": {name: rule.text for name, rule in skipped.items()},
        "steadied": list_steadied(result.imputer),
        # The analysis models stand in the place of these among the submodels.
        "imputers": {name: list(wide.submodels[name]) for name in roles} if wide else None,
    }
    return {name: value for name, value in found.items() if value}


def add_findings(record: Record, findings: Iterable[Finding], seconds: float) -> Record:
    """The record with what its checks found, and the time that it all took."""
    warnings, notes, details, checks = [], [], dict(record.about.details), dict(record.checks)
    for finding in findings:
        match finding:
            case Doubt(text):
                warnings.append(text)
            case Note(text):
                notes.append(text)
            case Measurement(name, xr.Dataset() as dataset):
                checks[name] = dataset
            case Measurement(name, value):
                details[name] = value
    warnings = list(dict.fromkeys(warnings))
    about = replace(record.about, warnings=warnings, notes=notes, details=details, seconds=seconds)
    return replace(record, about=about, checks=checks)


def _with_derived(completed: Completed, derived: Sequence[Derived]) -> Completed:
    """The completed data with the columns that are computed from them."""
    for item in derived:
        table, support, name = completed.table, completed.support, item.column.name
        column = replace(item.column, values=item.compute(table.values))
        if len(support.units):
            units = np.repeat(support.units, support.counts)
            rows = {x: table[x].values[units] for x in (*item.sources, completed.treatment)}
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
            confounders=[*completed.confounders, name] if analysed else completed.confounders,
        )
    return completed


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
    if (learners := context.learners) is not None:
        settings["learners"] = state_learners(learners)
    return settings


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | str | None) else "given by the user"
