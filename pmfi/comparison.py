"""Fit one model to one table by several methods, and set their effects side by side."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from pmfi.data.design import Design
from pmfi.data.labels import ByColumn
from pmfi.diagnostics.warning_lists import collect_warnings
from pmfi.effects.nuisance import JointNuisance
from pmfi.effects.options import (
    AnyEstimator,
    EffectOptions,
    Estimators,
    estimator_list,
    estimator_names,
)
from pmfi.errors import OptionError, PmfiError, warn
from pmfi.files.tables.declared import Declared
from pmfi.fitting.inputs import read_input
from pmfi.fitting.pipeline import fit_input
from pmfi.fitting.seeds import Seed, seed_attribute, seed_sequence
from pmfi.graph.compat import smooth_importance
from pmfi.limits import Limits
from pmfi.methods.learner_options import Learners
from pmfi.methods.options import MI, Method, learners_of, resolve_method
from pmfi.model.prepared import ModelFrame, hot_deck
from pmfi.model.specification import Model
from pmfi.offered.analyses import describe_fit, describe_question, describe_table
from pmfi.offered.refusals import require_offered
from pmfi.results import tables
from pmfi.results.fit import Fit
from pmfi.results.warning_scopes import only_about


class _Run(NamedTuple):
    """One method's result. Without `effects`, `error` says why."""

    effects: xr.Dataset | None
    seconds: float
    rows: int
    warnings: list[str]
    error: PmfiError | None = None
    converged: bool = True


def compare(
    model: Model,
    data: object,
    methods: Method | Sequence[Method] | Mapping[str, Method] = (
        "fi",
        "mi",
        "complete_case",
        "mean",
    ),
    *,
    estimators: Estimators | None = None,
    learners: Learners | None = None,
    design: Design | None = None,
    na: Declared = (),
    labels: ByColumn = None,
    units: ByColumn = None,
    seed: Seed = None,
    limits: Limits | None = None,
    workers: int | None = None,
    progress: bool = True,
    **options: object,
) -> xr.Dataset:
    """The effect by several methods, each as `pmfi.fit` gives it with this seed.

    Args:
        model: As in `pmfi.fit`.
        data: As in `pmfi.fit`.
        methods: Names, `FI` and `MI` objects, or a dictionary from your own labels to these. A
            `Learners` among them stands for robust FI with those learners.
        estimators: As in `Fit.effect`. By default, those of `Fit.summary` that every method has.
        learners: As in `pmfi.fit`, for every method.
        design: As in `pmfi.fit`.
        na: As in `pmfi.fit`.
        labels: As in `pmfi.fit`.
        units: As in `pmfi.fit`.
        seed: As in `pmfi.fit`.
        limits: As in `pmfi.fit`.
        workers: As in `pmfi.fit`.
        progress: As in `pmfi.fit`.
        **options: Those of `Fit.effect`, such as `estimand`, `scale`, `variance` and `level`.

    Returns:
        The variables of `Fit.effect` over `method` and `estimator`. By method: `seconds`,
        `rows_used`, `warnings` (one on each line), `failure`, the reason why a baseline has no
        estimate, and `converged`, which is False only for an estimate that did not converge.
        `pmfi.plot.forest` draws it.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> data = pmfi.datasets.simulate(seed=1)
        >>> found = pmfi.compare(model, data, ["fi", "complete_case"], estimators="aipw", seed=1)
        >>> found.rows_used.to_series().to_dict()
        {'fi': 1000, 'complete_case': 651}
    """
    chosen = _label_methods(methods)
    estimator_names(() if estimators is None else estimators)
    names = None if estimators is None else list(dict.fromkeys(estimator_list(estimators)))
    if names == []:
        raise OptionError("estimators is empty. Name at least one, or leave it out for all.")
    question = describe_question(EffectOptions.of(options), names or ())
    given = read_input(model, data, design, na, limits, workers, learners, labels, units)
    model_frame, sequence = given.model_frame, seed_sequence(seed)
    are_learned = {learners_of(method, learners) is not None for method in chosen.values()}
    if names is None and len(are_learned) > 1:
        names = ["aipw"]
    question |= describe_table(model, model_frame)
    for method in chosen.values():
        require_offered(
            describe_fit(model, method, design, None, learners) | question,
            group=repr(model_frame.group),
        )
    _warm_up(model_frame, list(chosen.values()))
    fit_by = partial(fit_input, given, nuisance=JointNuisance(), seed=sequence, progress=progress)
    runs = _run_at_one_time(chosen, fit_by, names, options)
    errors = [run.error for run in runs.values() if run.error is not None]
    if len(errors) == len(runs):
        raise errors[0]
    result = _side_by_side(runs)
    result.attrs |= dict(zip(("treatment", "outcome"), model_frame.responses, strict=True))
    result.attrs |= {"rows": len(model_frame.table), **seed_attribute(sequence)}
    for message in dict.fromkeys(message for run in runs.values() for message in run.warnings):
        warned = ", ".join(label for label, run in runs.items() if message in run.warnings)
        warn(f"[{warned}] {message}")
    return result


def _label_methods(methods: Method | Sequence[Method] | Mapping[str, Method]) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        single = isinstance(methods, Method) or not np.iterable(methods)
        pairs = [(_label(item), item) for item in cast(list, [methods] if single else methods)]
    if not pairs:
        raise OptionError("methods is empty. Name at least one, such as 'fi'.")
    chosen: dict[str, Method] = {}
    for label, method in pairs:
        resolve_method(method)
        if label in chosen:
            raise OptionError(
                f"Two methods are both called {label!r}. Label them with a dictionary, such as "
                "methods={'MI1': pmfi.MI(), 'MI2': pmfi.MI(outcome=False)}."
            )
        chosen[label] = method
    return chosen


def _label(method: Method) -> str:
    if isinstance(method, Learners):
        return "learners"
    return "robust_mi" if isinstance(method, MI) and method.robust else resolve_method(method)[0]


def _is_baseline(method: Method) -> bool:
    return resolve_method(method)[1] is None


def _warm_up(model_frame: ModelFrame, methods: list[Method]) -> None:
    """Build the graphs, which are cached, and load ArviZ, so that no method's time has either."""
    if any(resolve_method(item)[0] == "mi" or getattr(item, "draws", None) for item in methods):
        smooth_importance(np.linspace(0, 1, 50))
    options = [resolve_method(method)[1] for method in methods]
    widened = [item.robust for item in options if item is not None]
    if not all(widened):
        model_frame.prepare(None)
    if any(widened):
        model_frame.prepare_wide()
    if any(widened) or None in options:
        table = model_frame.table
        table = replace(table, columns={name: table[name] for name in model_frame.analysed})
        # The methods meet any error again, on their own rows.
        with suppress(PmfiError):
            model_frame.prepare_analysis(table.with_values(hot_deck(table.values)))


def _run_at_one_time(
    chosen: dict[str, Method],
    fit_by: Callable[[Method], Fit],
    estimators: list[AnyEstimator] | None,
    options: dict[str, Any],
) -> dict[str, _Run]:
    """Each method's run. Default times and doses are those of the one that uses the most rows."""
    runs = {}
    order = sorted(chosen, key=lambda x: (_is_baseline(chosen[x]), chosen[x] == "complete_case"))
    for label in order:
        runs[label] = _run(chosen[label], fit_by, estimators, options)
        effects = runs[label].effects
        if options.get("at") is None and effects is not None and "time_column" in effects.attrs:
            options = options | {"at": effects["time"].item() if "time" in effects.coords else None}
        if effects is not None:
            options = options | tables.settle_doses(effects)
    return {label: runs[label] for label in chosen}


def _run(
    method: Method,
    fit_by: Callable[[Method], Fit],
    estimators: list[AnyEstimator] | None,
    options: dict[str, Any],
) -> _Run:
    began = time.perf_counter()
    with collect_warnings() as messages:
        try:
            with only_about(options):
                fitted = fit_by(method)
            offered = fitted._estimation.list_estimators(EffectOptions.of(options))
            effects = fitted.effect(estimators or offered, **options)
        except PmfiError as error:
            if not _is_baseline(method):
                raise
            return _Run(None, np.nan, 0, [*messages, f"There is no estimate. {error}"], error)
    seconds = time.perf_counter() - began
    return _Run(effects, seconds, fitted.info["rows_used"], messages, converged=fitted.converged)


def _side_by_side(runs: dict[str, _Run]) -> xr.Dataset:
    found = [run.effects for run in runs.values() if run.effects is not None]
    blank = xr.full_like(found[0]["estimate"], np.nan)
    variables: dict[str, tuple] = {}
    for name in dict.fromkeys(str(name) for effects in found for name in effects.data_vars):
        parts = [
            blank if run.effects is None else run.effects.get(name, blank) for run in runs.values()
        ]
        variables[name] = ("method", *blank.dims), np.array(parts)
    by_method: dict[str, list[object]] = {
        "seconds": [run.seconds for run in runs.values()],
        "rows_used": [run.rows for run in runs.values()],
        "warnings": ["\n".join(run.warnings) for run in runs.values()],
        "converged": [run.converged for run in runs.values()],
        "failure": [str(run.error or "") for run in runs.values()],
    }
    for name in ("clipped", "failed_replicates", "unmatched", "matched_smd"):
        if name in found[0].attrs:
            by_method[name] = [
                np.nan if run.effects is None else run.effects.attrs[name] for run in runs.values()
            ]
    variables |= {name: ("method", values) for name, values in by_method.items()}
    attrs = tables.select_question(found[0], "matching")
    return xr.Dataset(variables, {"method": list(runs), **blank.coords}, attrs)
