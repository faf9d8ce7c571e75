"""The result of `pmfi.compare` as text, as JSON and as files."""

from pathlib import Path

import pandas as pd
import xarray as xr

import pmfi
from pmfi.cli import messages, results
from pmfi.cli.flags import Style
from pmfi.effects.estimators import ESTIMANDS
from pmfi.files.tables.writing import write_table
from pmfi.results import display, tables


def has_converged(result: xr.Dataset) -> bool:
    """Whether every method that gave an estimate converged."""
    return bool(result["converged"].all())


def _effects(result: xr.Dataset) -> pd.DataFrame:
    return tables.as_frame(result[[x for x in result.data_vars if "estimator" in result[x].dims]])


def _methods(result: xr.Dataset) -> pd.DataFrame:
    names = [name for name in result.data_vars if result[name].dims == ("method",)]
    return result[names].drop_vars("warnings").to_dataframe()


def format_output(result: xr.Dataset, style: Style, warnings: list[str]) -> str:
    """What goes to standard output."""
    effects, methods, attrs = _effects(result), _methods(result), result.attrs
    if style is Style.json:
        more = {"request": attrs, "methods": methods.reset_index().to_dict("records")}
        return results.as_json(results.tidy(effects), has_converged(result), warnings, **more)
    table = display.format_effects(effects[["estimate", "se", "lower", "upper"]])
    estimand = ESTIMANDS[attrs["estimand"]].title
    lines = [
        f"{estimand} of {attrs['treatment_label']} on {attrs['outcome_label']}"
        + display.name_population(attrs)
        + (f", against {attrs['reference']}" if "reference" in attrs else "")
        + (f", {attrs['comparison']}" if "comparison" in attrs else ""),
        "",
        table.to_string(index_names=False),
        "",
        f"{'Effect':<15}{attrs['effect_label']}, {100 * attrs['level']:g}% intervals, "
        f"{attrs['variance']} variance",
        *(f"{name:<15}{_account(row)}" for name, row in methods.iterrows()),
        *(f"{'WARNING':<15}{text}" for text in results.pointer(warnings)),
        *([f"{'Seed':<15}{attrs['seed']}"] if "seed" in attrs else []),
    ]
    return messages.printable("\n".join(lines))


def _account(method: pd.Series) -> str:
    if method["failure"]:
        return f"no estimate: {method['failure']}"
    clipped = f", {method['clipped']:g} clipped" if "clipped" in method else ""
    clipped += f", {method['unmatched']:g} unmatched" if "unmatched" in method else ""
    text = f"{method['rows_used']:,} rows{clipped}, {method['seconds']:.2f} s"
    return text if method["converged"] else f"{text}, DID NOT CONVERGE"


def write(result: xr.Dataset, plot: Path | None, effects: Path | None) -> None:
    """Write each file that was asked for."""
    if effects is not None:
        rows = results.tidy(_effects(result)).join(_methods(result), on="method")
        write_table(rows, effects)
        messages.say("Wrote", str(effects))
    if plot is not None:
        results.write_figure(pmfi.plot.forest(result), plot)
        messages.say("Wrote", str(plot))
