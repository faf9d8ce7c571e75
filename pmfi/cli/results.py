"""A fit's results as text, as JSON and as files."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import pmfi
from pmfi import __version__
from pmfi.cli import messages
from pmfi.cli.flags import OutputFlags, Style, paths
from pmfi.cli.matching import label_matched, require_matches
from pmfi.effects.options import AnyEstimator, EffectOptions
from pmfi.files.atomic import atomic_path
from pmfi.files.strict_json import strict
from pmfi.files.tables.mice import script_beside
from pmfi.files.tables.writing import write_table
from pmfi.offered.analyses import keep_true
from pmfi.offered.features import Feature
from pmfi.offered.refusals import require_offered
from pmfi.record import Record
from pmfi.results import display, tables
from pmfi.results.effects import dispatch_estimators, estimate_curves, same_population
from pmfi.results.fit import Fit
from pmfi.results.matching import estimators_of, find_leading_matching, read_kept_matching

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 200  # Twice Matplotlib's default, so that a plot stays sharp in a document.
_LABELS = (
    *("estimand", "scale", "level", "variance", "by"),
    *("measure", "reference", "treated", "comparison"),
)


def require_outputs(
    analysis: Feature, outputs: OutputFlags, estimators: Sequence[AnyEstimator] = ()
) -> None:
    """Raise unless an analysis with these features is offered, with all that is to be written."""
    require_matches(outputs, estimators)
    has_curves = outputs.export_curves or outputs.plot_curves
    asked = {
        Feature.MICE: outputs.export_mice,
        Feature.CURVES: has_curves and Feature.DOSE not in analysis,
        Feature.JOINT_TEST: outputs.test,
        Feature.E_VALUE: outputs.e_value,
        Feature.PARAMETERS: outputs.export_parameters,
    }
    require_offered(analysis | keep_true(asked))


def effects_of(
    fit: Fit, estimators: list[AnyEstimator], options: Mapping[str, Any]
) -> pd.DataFrame:
    """The table of `Fit.summary`, for these estimators or else for all."""
    return (
        tables.as_frame(fit.effect(estimators, **options)) if estimators else fit.summary(**options)
    )


def tidy(effects: pd.DataFrame) -> pd.DataFrame:
    """A row for each effect, which says by itself what it is."""
    rows = effects.reset_index()
    for name in ("method", *_LABELS):
        if name in effects.attrs and name not in rows:
            rows[name] = effects.attrs[name]
    label_matched(rows, effects)
    leading = "method", "estimator", *_LABELS, "group", "time", "arm", "dose"
    first = [name for name in leading if name in rows]
    return rows[[*first, *rows.columns.drop(first)]]


def as_json(
    rows: pd.DataFrame, converged: bool, warnings: list[str], key: str = "effects", **more: object
) -> str:
    """One strict JSON object, with null for any number that is not finite."""
    result = {key: rows.to_dict("records"), "converged": converged, "warnings": warnings}
    return json.dumps(strict({**result, **more, "version": __version__}), indent=2, allow_nan=False)


def describe(fit: Fit, attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """What was asked and how it was fitted, for the JSON of a result with these attributes."""
    facts = {key: x for key, x in fit.info.items() if key not in ("converged", "warnings")}
    return {"request": {key: x for key, x in attrs.items() if key != "warnings"}, "fit": facts}


def pointer(warnings: list[str]) -> list[str]:
    """A line by which a redirected table still shows that there were warnings."""
    count = "1 warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
    return [f"Read the {count} on standard error before using this result."] if warnings else []


def extras(
    fit: Fit, effects: pd.DataFrame, request: Mapping[str, Any], outputs: OutputFlags
) -> dict[str, pd.DataFrame]:
    """The further tables that the flags ask to print."""
    asked: dict[str, Any] = {
        "e_values": outputs.e_value and fit.e_value,
        "tests": outputs.test and fit.test,
    }
    found = {
        name: x(estimators_of(fit._record, effects), **request) for name, x in asked.items() if x
    }
    frames = {name: x.to_dataframe(next(iter(x.values())).dims)[[*x]] for name, x in found.items()}
    if "tests" in found:
        frames["tests"].attrs["heading"] = f"Test that {found['tests'].attrs['hypothesis']}\n"
    return frames


def format_output(
    fit: Fit,
    effects: pd.DataFrame,
    more: Mapping[str, pd.DataFrame],
    style: Style,
    warnings: list[str],
) -> str:
    """What goes to standard output."""
    if style is Style.json:
        found = describe(fit, effects.attrs)
        found |= {name: x.reset_index().to_dict("records") for name, x in more.items()}
        return as_json(tidy(effects), fit.converged, warnings, **found)
    text = display.as_text(_warning_of(fit, pointer(warnings)), effects)
    parts = [f"{text}\n{'Seed':<9}{fit.info['settings']['seed']}"]
    for table in more.values():
        rows = table.to_string(index_names=False, float_format="{:.3g}".format)
        parts.append(table.attrs.get("heading", "") + rows)
    return messages.printable("\n\n".join(parts))


def write(
    fit: Fit,
    effects: pd.DataFrame,
    request: Mapping[str, Any],
    outputs: OutputFlags,
    warnings: list[str],
) -> None:
    """Write each file that was asked for."""
    if outputs.save is not None:
        fit.save(outputs.save)
    if outputs.export_effects is not None:
        write_table(tidy(effects).assign(converged=fit.converged), outputs.export_effects)
    for name, table in _TABLES.items():
        if (path := getattr(outputs, name)) is not None:
            write_table(table(fit, effects, request), path)
    if outputs.export_curves is not None or outputs.plot_curves is not None:
        _write_curves(fit, effects, outputs)
    if outputs.export_matches is not None:
        matching, estimand = read_kept_matching(fit._record, effects), effects.attrs["estimand"]
        write_table(fit.matches(matching, estimand=estimand), outputs.export_matches)
    if outputs.export_imputed is not None:
        write_table(fit.imputed(), outputs.export_imputed)
    if outputs.export_mice is not None:
        fit.export_mice(outputs.export_mice)
    if outputs.report is not None:
        from pmfi.results.report import write_report

        estimation = replace(fit._estimation, record=_warning_of(fit, list(warnings)))
        write_report(estimation, effects, EffectOptions.of(request), outputs.report)
    for path in paths(outputs).values():
        messages.say("Wrote", str(path))
    if outputs.export_mice is not None and (script := script_beside(outputs.export_mice)):
        messages.say("Wrote", f"{script}, which reads it into R with its types")


def _write_curves(fit: Fit, effects: pd.DataFrame, outputs: OutputFlags) -> None:
    means = estimate_curves(fit._estimation, effects)
    if outputs.export_curves is not None:
        write_table(tidy(tables.as_frame(means)), outputs.export_curves)
    if outputs.plot_curves is not None:
        write_figure(pmfi.plot.curves(means), outputs.plot_curves)


def write_figure(figure: "Figure", path: Path) -> None:
    """Write a figure completely or not at all."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=_DPI)


def _means(fit: Fit, effects: pd.DataFrame, request: Mapping[str, Any]) -> pd.DataFrame:
    estimators = estimators_of(fit._record, effects)
    found = dispatch_estimators(fit._estimation, estimators, EffectOptions.of(request), means=True)
    return tidy(tables.as_frame(found))


def _same_sample(fit: Fit, effects: pd.DataFrame) -> dict[str, Any]:
    return same_population(effects) | {"matching": find_leading_matching(fit._record, effects)}


def _table_one(fit: Fit, effects: pd.DataFrame, _: object) -> pd.DataFrame:
    found = fit.table_one(**_same_sample(fit, effects))
    return found.set_axis([f"{part}_{arm}" for part, arm in found.columns], axis=1).reset_index()


def _weights(fit: Fit, effects: pd.DataFrame, _: object) -> pd.DataFrame:
    return fit.unit_weights(**_same_sample(fit, effects)).reset_index(names="row")


def _covariance(fit: Fit, effects: pd.DataFrame, request: Mapping[str, Any]) -> pd.DataFrame:
    found = fit.effect(estimators_of(fit._record, effects), covariance=True, **request)
    return found["covariance"].to_dataframe().reset_index()


def _parameters(fit: Fit, *_: object) -> pd.DataFrame:
    return fit.parameters.to_dataframe().join(fit.parameter_covariance.to_pandas()).reset_index()


_TABLES: dict[str, Callable[[Fit, pd.DataFrame, Mapping[str, Any]], pd.DataFrame]] = {
    "export_means": _means,
    "export_table_one": _table_one,
    "export_weights": _weights,
    "export_covariance": _covariance,
    "export_parameters": _parameters,
}


def remember(fit: Fit, warnings: list[str]) -> None:
    """Add the warnings from reading the file to the fit's own, so that a saved fit has them."""
    own = fit._record.about.warnings
    own[:] = dict.fromkeys([*warnings, *own])


def _warning_of(fit: Fit, warnings: list[str]) -> Record:
    return replace(fit._record, about=replace(fit._record.about, warnings=warnings))
