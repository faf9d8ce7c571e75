"""The sections of the report."""

import os
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.diagnostics.balance import BALANCED
from pmfi.diagnostics.warning_lists import collect_warnings
from pmfi.effects.options import EffectOptions
from pmfi.errors import OptionError
from pmfi.files.atomic import atomic_path
from pmfi.plot import diagnostic_plots
from pmfi.plot.canvas import arm_name
from pmfi.record import Record
from pmfi.results import display
from pmfi.results.diagnostics import Diagnostics
from pmfi.results.effects import same_population
from pmfi.results.estimation import Estimation
from pmfi.results.matching import read_kept_balance
from pmfi.results.report import doses, estimates, methods, table_one
from pmfi.results.report.markup import (
    MOST_ROWS,
    MOST_TERMS,
    definitions,
    document,
    element,
    fold,
    image,
    table,
)

_MOST_COLUMNS = 6  # In one figure, which then still fits on a page.


def write_report(
    estimation: Estimation,
    effects: pd.DataFrame,
    options: EffectOptions,
    path: str | os.PathLike[str],
) -> None:
    """Write the page for these `effects`, which are as `Fit.summary` gives them for the options."""
    record, diagnostics = estimation.record, Diagnostics(estimation)
    sections = {
        "Warnings": _warnings(record, effects),
        "Estimates": estimates.section(estimation, effects, options),
        **({"The curve": doses.curve(estimation, effects)} if record.about.dose else {}),
        "Data and model": [definitions(display.description(record, effects))],
        "Table 1": table_one.section(estimation, effects),
        "Missing values": _missingness(record, diagnostics),
        "Balance": _balance(record, diagnostics, effects),
        "Overlap": _overlap(diagnostics, effects),
        "Checks of the models": _checks(record, diagnostics),
        **(
            {"Learners": _learners(record, diagnostics)}
            if "learners" in record.checks
            else {"Coefficients": _coefficients(record)}
        ),
        "Methods, to adapt for a paper": _methods(record, effects),
    }
    if record.about.dose:
        sections |= {"Balance": doses.balance(diagnostics), "Overlap": doses.overlap(diagnostics)}
    # The page lists every warning, and making its parts must not give them again.
    with atomic_path(path) as temporary, collect_warnings():
        parts = [*estimates.opening(record, effects)]
        parts += [part for name, body in sections.items() for part in (element("h2", name), *body)]
        page = document(display.title(record, effects), parts)
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _warnings(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    # The effects' attribute joins those of the fit's warnings that hold, and those of this request.
    rest = effects.attrs.get("warnings", "")
    messages = [message for message in record.about.warnings if message in rest]
    for message in messages:
        rest = rest.replace(message, "")
    if rest.strip():
        messages.append(rest.strip())
    if not record.about.converged:
        messages.insert(0, "The fit DID NOT CONVERGE. Do not use these estimates.")
    for message in messages:
        yield element("p", message, "warning")
    if not messages:
        yield element("p", "None. No check can detect a confounder that was not measured.")


def _missingness(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    data = diagnostics.missingness()
    if "note" in data.attrs:
        yield element("p", data.attrs["note"])
        return
    rows = []
    for name in data["column"].values:
        own = data.sel(column=name)
        pairs = zip(own["missing_rows"].values, own["missing_share"].values, strict=True)
        rows.append([name, *(f"{count:,} ({share:.1%})" for count, share in pairs)])
    yield table(["Rows missing", *map(arm_name, data["arm"].values.tolist())], rows)
    yield image(
        diagnostics.plot("missingness"),
        "Which values are missing together, in each arm. The numbers are rows.",
    )
    if len(record.completed.support.units):
        found, caption = diagnostics.imputations(), "The observed and the imputed values"
        if found.sizes["column"] > _MOST_COLUMNS:
            most = np.argsort(-found["rows"].values[:, 1], kind="stable")[:_MOST_COLUMNS]
            found, caption = found.isel(column=most), f"{caption} of the most incomplete columns"
        caption += ". They may rightly differ, if the rows with gaps differ in other ways."
        yield image(diagnostic_plots.imputations(found, None), caption)


def _checks(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    details, said = record.about.details, []
    if "misfit" in details:
        said.append(
            "Hiding observed values and imputing them again suggests that misfit of the imputation "
            f"model moves the effect by {details['misfit']:+.2g}, with a standard error of "
            f"{details['misfit_se']:.2g}."
        )
    if "correction" in details:
        said.append(
            "The correction for misfit of the imputation model moved the effect by "
            f"{details['correction']:+.2g}."
        )
    said.append("Faults that change the answer are warnings, and lesser ones are notes.")
    yield element("p", " ".join(said))
    if "hazards" in record.checks and record.checks["hazards"].sizes["term"]:
        found = diagnostics.hazards()
        found = found.isel(term=np.sort(np.argsort(found["p_value"].values)[:MOST_TERMS]))
        yield image(
            diagnostic_plots.hazards(found, None),
            "Whether each hazard ratio changes with time. Under proportional hazards, about one "
            "term in twenty lies outside the dashed lines.",
        )
    # A fit that an earlier version saved lacks this check.
    with suppress(OptionError):
        if diagnostics.overimputation().sizes["column"]:
            caption = (
                "Observed values, and what the model would have imputed for them. Under a right "
                "model the two agree, and the ranks are level."
            )
            yield image(diagnostics.plot("overimputation"), caption)


def _balance(record: Record, diagnostics: Diagnostics, effects: pd.DataFrame) -> Iterator[str]:
    data = diagnostics.balance(**same_population(effects))
    if "note" in data.attrs:
        yield element("p", data.attrs["note"])
        return
    pair = "the two least alike arms" if "pair" in data.dims else "treated against controls"
    text = (
        f"Standardised mean differences (SMD) and variance ratios of {pair}, before and after "
        f"weighting. An SMD within ±{BALANCED} is usually taken as balanced."
    )
    if "learners" in record.checks:
        text += " Learned weights need not achieve that, since the outcome's learner also adjusts."
    if {"by", "clip"} & effects.attrs.keys():
        text += " Balance and overlap are for the whole sample, with no clipping."
    yield element("p", text)
    yield from _show_balance(data, "weighting")
    if "matching" in effects.attrs:
        data = read_kept_balance(record, effects.attrs["matching"], effects.attrs["estimand"])
        yield element("p", f"Before and after matching: {data.attrs['matching']}.")
        yield from _show_balance(data, "matching")


def _show_balance(data: xr.Dataset, how: str) -> Iterator[str]:
    """The love plot and the table of one way to balance the arms."""
    if (count := data.sizes["term"]) > MOST_TERMS:
        # Half the room goes to what was left unbalanced, and the rest to what was so before.
        before, after = np.argsort(-np.abs(data["smd"].values), axis=1, kind="stable")
        order = dict.fromkeys([*after[: MOST_TERMS // 2], *before])
        data = data.isel(term=sorted([*order][:MOST_TERMS]))
        yield element(
            "p",
            f"These are the {MOST_TERMS} least balanced of {count} terms, before or after {how}. "
            "fit.diagnostics.balance() has them all.",
        )
    yield image(
        diagnostic_plots.balance(data, None),
        f"Differences between the arms before and after {how}. Balanced ones lie within the "
        "dashed lines.",
    )
    rows = [
        [term, *(f"{x:z.3f}" for x in smd), *("" if np.isnan(x) else f"{x:.2f}" for x in ratios)]
        for term, smd, ratios in zip(
            data["term"].values, data["smd"].values.T, data["variance_ratio"].values.T, strict=True
        )
    ]
    header = ["Confounder", "SMD before", f"SMD after {how}", "Ratio of variances before", "After"]
    yield table(header, rows)


def _overlap(diagnostics: Diagnostics, effects: pd.DataFrame) -> Iterator[str]:
    data = diagnostics.overlap(**same_population(effects))
    yield image(
        diagnostic_plots.overlap(data, None),
        "The propensity in each arm, before and after weighting. After it, the arms should have "
        "the same shape.",
    )
    weighted, rows = data.isel(weighting=-1), []
    for name in data["arm"].values.tolist():
        arm = weighted.sel(arm=name)
        own = arm["quantiles"].sel(chance_of=name) if "chance_of" in arm.dims else arm["quantiles"]
        low, high = own.sel(probability=[0.01, 0.99]).values
        sizes = (f"{arm[x].item():,.0f}" for x in ("rows", "effective_size"))
        heaviest = f"{arm['largest_share'].item():.1%}"
        rows.append([arm_name(name), *sizes, heaviest, f"{low:.3g} to {high:.3g}"])
    header = ["Arm", "Rows", "Effective size", "Heaviest row's share", "Propensity, 1% to 99%"]
    yield table(header, rows)


def _coefficients(record: Record) -> Iterator[str]:
    completed, found = record.completed, record.parameters.to_dataframe()
    owners = tuple(
        name + mark for name in (completed.treatment, completed.outcome) for mark in ":["
    )
    own = found.index.str.startswith(owners) & ~found.index.str.contains(r"spline\(|baseline slope")
    found = found[own if own.any() else slice(None)].dropna(subset="estimate")
    text = found[["estimate", "se", "lower", "upper"]].map(
        lambda x: "" if np.isnan(x) else f"{x:z.3g}"
    )
    header = ["Parameter", "Estimate", "Standard error", "Lower 95%", "Upper 95%"]
    body = table(header, text.reset_index().to_numpy().tolist())
    yield element(
        "p",
        "The models' own parameters, on the scales of their linear predictors. A confounder's is "
        "not a causal effect. fit.parameters has every one.",
    )
    yield body if len(found) <= MOST_ROWS else fold(f"{len(found)} coefficients", body)


def _learners(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    data, completed = diagnostics.learners(), record.completed
    yield element(
        "p",
        "How well each model predicts rows that it was not fitted to. The loss is the log loss, or "
        "for a numeric outcome the mean squared error. In brackets is the share of the loss that "
        "the confounders remove.",
    )
    rows = [
        [name, *(f"{loss:.4g} ({share:z.1%})" for loss, share in zip(*pair, strict=True))]
        for name, *pair in zip(
            (completed.treatment, completed.outcome),
            data["loss"].values,
            data["explained"].values,
            strict=True,
        )
    ]
    yield table(["Model of", "Learner", "Linear model", "No confounders"], rows)


def _methods(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    yield element("p", methods.paragraph(record, effects))
    if methods.is_fractional(record):
        yield element("p", methods.REFERENCE, "note")
