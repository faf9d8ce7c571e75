"""The result of `Fit.regress` as text, as JSON and as a file."""

from pathlib import Path

import pandas as pd
import xarray as xr

from pmfi.cli import messages, results
from pmfi.cli.flags import Style
from pmfi.files.tables.writing import write_table
from pmfi.results import display
from pmfi.results.fit import Fit

_LABELS = ("method", "formula", "family", "scale", "weighting", "level", "variance")


def _tidy(result: xr.Dataset) -> pd.DataFrame:
    """A row for each coefficient, which says by itself what it is."""
    rows = result.to_dataframe().reset_index()[["term", "source", *map(str, result.data_vars)]]
    return rows.assign(**{name: result.attrs[name] for name in _LABELS})


def format_output(fit: Fit, result: xr.Dataset, style: Style, warnings: list[str]) -> str:
    """What goes to standard output."""
    attrs, info = result.attrs, fit.info
    if style is Style.json:
        more = results.describe(fit, attrs)
        return results.as_json(_tidy(result), fit.converged, warnings, "terms", **more)
    rows = result.to_dataframe()
    table = display.format_effects(rows).assign(p=rows["p_value"].map("{:.2g}".format))
    if (several := rows["source"].duplicated(keep=False)).any():
        first = several & ~rows["source"].duplicated()
        table["overall p"] = rows["overall_p_value"].map("{:.2g}".format).where(first, "")
    weights = f"by the propensity, for the {attrs['weighting'].upper()}"
    if info["dose"]:
        weights = "stabilised, by the density of the dose"
    said = {
        "Scale": f"{attrs['scale']}, {100 * attrs['level']:g}% intervals, "
        f"{attrs['variance']} variance",
        "Event": attrs.get("event"),
        "Weights": attrs["weighting"] != "none" and weights,
        "Clipped": "clipped" in attrs and f"{attrs['clipped']:g} rows' propensities",
        "Test": "joint_terms" in attrs
        and f"that all of {attrs['joint_terms']} are zero: p = {attrs['joint_p_value']:.2g}",
        "Rows": f"{info['rows_used']:,} used of {info['rows']:,}",
        "Fit": not fit.converged and "DID NOT CONVERGE",
        "WARNING": " ".join(results.pointer(warnings)),
        "Seed": str(info["settings"]["seed"]),
    }
    lines = [
        f"{attrs['family'].capitalize()} regression {attrs['formula']}, by "
        f"{display.METHODS[attrs['method']]}",
        "",
        table.to_string(index_names=False),
        "",
        *(f"{label:<9}{text}" for label, text in said.items() if text),
    ]
    return messages.printable("\n".join(lines))


def write(fit: Fit, result: xr.Dataset, path: Path) -> None:
    """Write the table."""
    write_table(_tidy(result).assign(converged=fit.converged), path)
    messages.say("Wrote", str(path))
