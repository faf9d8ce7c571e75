"""The sections of the report."""

import os
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pmfi import plot
from pmfi.diagnostics.balance import BALANCED
from pmfi.effects.estimators import describe
from pmfi.errors import OptionError
from pmfi.files.atomic import atomic_path
from pmfi.plot import checks
from pmfi.plot.canvas import arm_name
from pmfi.record import Record
from pmfi.results import display
from pmfi.results.diagnostics import Diagnostics
from pmfi.results.estimation import Estimation, curves, same_population
from pmfi.results.report import matching, methods
from pmfi.results.report.markup import definitions, document, element, image, table

_MOST_TERMS, _MOST_COLUMNS = 20, 6  # In one figure, which then still fits on a page.
_HEADINGS = {
    "estimate": "Estimate",
    "se": "Standard error",
    "MC error": "Monte Carlo error",
    "missing info": "Missing information",
}


def write_report(
    estimation: Estimation, effects: pd.DataFrame, path: str | os.PathLike[str]
) -> None:
    """Write the page for these `effects`, which are as `Fit.summary` gives them."""
    record, diagnostics = estimation.record, Diagnostics(estimation)
    sections = {
        "Warnings": _warnings(record, effects),
        "Estimates": [*_estimates(effects), *_curves(estimation, effects)],
        "Data and model": [definitions(display.description(record, effects))],
        "Missing values": _missingness(record, diagnostics),
        "Balance": [*_balance(diagnostics, effects), *matching.balance(record, effects)],
        "Overlap": _overlap(diagnostics, effects),
        "Methods, to adapt for a paper": _methods(record, effects),
    }
    with atomic_path(path) as temporary:
        parts = [part for name, body in sections.items() for part in (element("h2", name), *body)]
        page = document(display.title(record, effects), parts)
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _warnings(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    messages = list(record.about.warnings)
    # The effects' attribute joins the fit's warnings and those of this request.
    rest = effects.attrs.get("warnings", "")
    for message in messages:
        rest = rest.replace(message, "")
    messages += [rest.strip()] * bool(rest.strip())
    if not record.about.converged:
        messages.insert(0, "The fit DID NOT CONVERGE. Do not use these estimates.")
    for message in messages:
        yield element("p", message, "warning")
    if not messages:
        yield element("p", "None. No check can detect a confounder that was not measured.")


def _estimates(effects: pd.DataFrame) -> Iterator[str]:
    attrs, text = effects.attrs, display.formatted(effects)
    level = f"{100 * attrs['level']:g}%"
    headings = {**_HEADINGS, "lower": f"Lower {level}", "upper": f"Upper {level}"}
    headings["estimate"] = attrs["scale"].replace("_", " ").capitalize()
    labels = effects.index.to_frame(index=False)
    header = [attrs["by"] if name == "group" else name.capitalize() for name in labels]
    rows = np.hstack([labels.to_numpy(object), text.to_numpy(object)]).tolist()
    yield table([*header, *(headings.get(name, name) for name in text)], rows, len(header))
    legend = (f"{name}: {describe(name)}" for name in labels["estimator"].unique())
    yield element("p", "; ".join(legend) + ".", "note")


def _curves(estimation: Estimation, effects: pd.DataFrame) -> Iterator[str]:
    # A loaded fit may lack the curves of another population than everyone.
    with suppress(OptionError):
        if (means := curves(estimation, effects)) is not None:
            yield image(plot.curves(means), "Each arm's risk over time, with the rows at risk")


def _missingness(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    data = diagnostics.missingness()
    if "note" in data.attrs:
        yield element("p", data.attrs["note"])
        return
    rows = [
        [name, *(f"{count:,} ({share:.1%})" for count, share in zip(counts, shares, strict=True))]
        for name, counts, shares in zip(
            data["column"].values,
            data["missing_rows"].values,
            data["missing_share"].values,
            strict=True,
        )
    ]
    yield table(["Rows missing", *map(arm_name, data["arm"].values.tolist())], rows)
    yield image(diagnostics.plot("missingness"), "Patterns of missing values in each arm")
    if len(record.completed.support.units):
        found, caption = diagnostics.imputations(), "Observed and imputed values"
        if found.sizes["column"] > _MOST_COLUMNS:
            most = np.argsort(-found["rows"].values[:, 1], kind="stable")[:_MOST_COLUMNS]
            found, caption = found.isel(column=most), f"{caption} of the most incomplete columns"
        yield image(checks.imputations(found, None), caption)
    # A fit that an earlier version saved lacks this check.
    with suppress(OptionError):
        if diagnostics.overimputation().sizes["column"]:
            caption = "Observed values, and what the model would have imputed for them"
            yield image(diagnostics.plot("overimputation"), caption)


def _balance(diagnostics: Diagnostics, effects: pd.DataFrame) -> Iterator[str]:
    data = diagnostics.balance(**same_population(effects))
    if "note" in data.attrs:
        yield element("p", data.attrs["note"])
        return
    pair = "the two least alike arms" if "pair" in data.dims else "treated against controls"
    caveat = " Balance and overlap are for the whole sample, with no clipping." * bool(
        {"by", "clip"} & effects.attrs.keys()
    )
    yield element(
        "p",
        f"Standardised mean differences (SMD) and variance ratios of {pair}, "
        f"before and after weighting. An SMD within ±{BALANCED} is usually taken as balanced."
        + caveat,
    )
    if (count := data.sizes["term"]) > _MOST_TERMS:
        # Half the room goes to what weighting left unbalanced, and the rest to what it found.
        before, after = np.argsort(-np.abs(data["smd"].values), axis=1, kind="stable")
        order = dict.fromkeys([*after[: _MOST_TERMS // 2], *before])
        data = data.isel(term=sorted([*order][:_MOST_TERMS]))
        yield element(
            "p",
            f"These are the {_MOST_TERMS} least balanced of {count} terms, before or after "
            "weighting. fit.diagnostics.balance() has them all.",
        )
    yield image(checks.balance(data, None), "Standardised mean differences")
    columns = np.vstack([data["smd"].values, data["variance_ratio"].values]).T
    rows = [
        [term, *("" if np.isnan(x) else f"{x:z.3f}" for x in values)]
        for term, values in zip(data["term"].values, columns, strict=True)
    ]
    header = ["Confounder", "SMD before", "SMD after", "Variance ratio before", "Ratio after"]
    yield table(header, rows)


def _overlap(diagnostics: Diagnostics, effects: pd.DataFrame) -> Iterator[str]:
    data = diagnostics.overlap(**same_population(effects))
    yield image(checks.overlap(data, None), "The propensity in each arm")
    weighted, rows = data.isel(weighting=-1), []
    for name in data["arm"].values.tolist():
        arm = weighted.sel(arm=name)
        own = arm["quantiles"].sel(chance_of=name) if "chance_of" in arm.dims else arm["quantiles"]
        low, high = own.sel(probability=[0.01, 0.99]).values
        rows.append(
            [
                arm_name(name),
                f"{arm['rows'].item():,.0f}",
                f"{arm['effective_size'].item():,.0f}",
                f"{arm['largest_share'].item():.1%}",
                f"{low:.3g} to {high:.3g}",
            ]
        )
    header = ["Arm", "Rows", "Effective size", "Heaviest row's share", "Propensity, 1% to 99%"]
    yield table(header, rows)


def _methods(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    yield element("p", methods.paragraph(record, effects))
    if methods.is_fractional(record):
        yield element("p", methods.REFERENCE, "note")
