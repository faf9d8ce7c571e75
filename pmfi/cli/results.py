"""A fit's results as text, as JSON and as files."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

import pmfi
from pmfi import __version__
from pmfi.cli import messages
from pmfi.cli.flags import OutputFlags, Style
from pmfi.effects.matching.options import MATCHING, VARIANCE
from pmfi.effects.options import Estimator
from pmfi.errors import OptionError
from pmfi.files.atomic import atomic_path
from pmfi.files.strict_json import strict
from pmfi.files.tables import write_table
from pmfi.files.tables.mice import script_beside
from pmfi.record import Record
from pmfi.results import display, tables
from pmfi.results.estimation import curves
from pmfi.results.fit import Fit
from pmfi.results.matching import has_matching, kept_matching

DPI = 200  # Twice Matplotlib's default, so that a plot stays sharp in a document.
_LABELS = ("estimand", "scale", "level", "variance", "by", "measure", "reference", "treated")


def require_exportable(
    method: str, outputs: OutputFlags, estimators: Sequence[Estimator] = ()
) -> None:
    """Raise if the method has nothing for one of the exports."""
    if outputs.export_matches is not None and not has_matching(estimators):
        raise OptionError("--export-matches needs a matching. Add --estimator matching.")
    if outputs.export_mice is not None and method != "mi":
        raise OptionError(
            "--export-mice is for multiple imputation. Fit with --method mi, or use "
            "--export-imputed."
        )


def effects_of(fit: Fit, estimators: list[Estimator], options: Mapping[str, Any]) -> pd.DataFrame:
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
    if "matching" in effects.attrs:
        matched = rows["estimator"] == MATCHING
        rows.loc[matched, "variance"] = VARIANCE
        rows["matching"] = [effects.attrs["matching"] if row else "" for row in matched]
    first = [
        name for name in ("method", "estimator", *_LABELS, "group", "time", "arm") if name in rows
    ]
    return rows[[*first, *rows.columns.drop(first)]]


def as_json(rows: pd.DataFrame, converged: bool, warnings: list[str], **more: object) -> str:
    """One strict JSON object, with null for any number that is not finite."""
    result = {"effects": rows.to_dict("records"), "converged": converged, "warnings": warnings}
    return json.dumps(strict({**result, **more, "version": __version__}), indent=2, allow_nan=False)


def pointer(warnings: list[str]) -> list[str]:
    """A line by which a redirected table still shows that there were warnings."""
    count = f"{len(warnings)} warning{'s' * (len(warnings) > 1)}"
    return [f"Read the {count} on standard error before using this result."] * bool(warnings)


def printed(fit: Fit, effects: pd.DataFrame, style: Style, warnings: list[str]) -> str:
    """What goes to standard output."""
    if style is Style.json:
        facts = {key: x for key, x in fit.info.items() if key not in ("converged", "warnings")}
        request = {key: x for key, x in effects.attrs.items() if key != "warnings"}
        return as_json(tidy(effects), fit.converged, warnings, request=request, fit=facts)
    text = display.as_text(_warning_of(fit, pointer(warnings)), effects)
    return messages.printable(f"{text}\n{'Seed':<9}{fit.info['settings']['seed']}")


def write(fit: Fit, effects: pd.DataFrame, outputs: OutputFlags, warnings: list[str]) -> None:
    """Write each file that was asked for."""
    if outputs.save is not None:
        fit.save(outputs.save)
    if outputs.export_effects is not None:
        write_table(tidy(effects).assign(converged=fit.converged), outputs.export_effects)
    if outputs.export_curves is not None or outputs.plot_curves is not None:
        _write_curves(fit, effects, outputs)
    if outputs.export_matches is not None:
        attrs = effects.attrs
        matching = kept_matching(fit._record, attrs["matching"], attrs["estimand"])
        write_table(fit.matches(matching, estimand=attrs["estimand"]), outputs.export_matches)
    if outputs.export_imputed is not None:
        write_table(fit.imputed(), outputs.export_imputed)
    if outputs.export_mice is not None:
        fit.export_mice(outputs.export_mice)
    if outputs.report is not None:
        from pmfi.results.report import write_report

        write_report(
            replace(fit._estimation, record=_warning_of(fit, list(warnings))),
            effects,
            outputs.report,
        )
    for path in filter(None, vars(outputs).values()):
        messages.say("Wrote", str(path))
    if outputs.export_mice is not None and (script := script_beside(outputs.export_mice)):
        messages.say("Wrote", f"{script}, which reads it into R with its types")


def _write_curves(fit: Fit, effects: pd.DataFrame, outputs: OutputFlags) -> None:
    if (means := curves(fit._estimation, effects)) is None:
        raise OptionError("Curves are for a time to an event. State one with --time.")
    if outputs.export_curves is not None:
        write_table(tidy(tables.as_frame(means)), outputs.export_curves)
    if outputs.plot_curves is not None:
        with atomic_path(outputs.plot_curves) as temporary:
            pmfi.plot.curves(means).savefig(temporary, dpi=DPI)


def remember(fit: Fit, warnings: list[str]) -> None:
    """Add the warnings from reading the file to the fit's own, so that a saved fit has them."""
    own = fit._record.about.warnings
    own[:] = dict.fromkeys([*warnings, *own])


def _warning_of(fit: Fit, warnings: list[str]) -> Record:
    return replace(fit._record, about=replace(fit._record.about, warnings=warnings))
