"""The sections of the report."""

import os
from collections.abc import Iterable, Iterator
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
from pmfi.plot.canvas import apply_labels
from pmfi.record import Record
from pmfi.results import display
from pmfi.results.diagnostics import Diagnostics
from pmfi.results.effects import same_population
from pmfi.results.estimation import Estimation
from pmfi.results.matching import read_kept_balance
from pmfi.results.report import details, doses, estimates, methods, missing, table_one
from pmfi.results.report.cells import format_briefly, name_arm
from pmfi.results.report.markup import MOST_TERMS, definitions, document, element, image, table
from pmfi.results.report.references import list_cited

_ELSEWHERE = ("Missing", "Model")  # Lines of the printed fit that other sections give in full.


def write_report(
    estimation: Estimation,
    effects: pd.DataFrame,
    options: EffectOptions,
    path: str | os.PathLike[str],
) -> None:
    """Write the page for these `effects`, which are as `Fit.summary` gives them for the options."""
    record, diagnostics = estimation.record, Diagnostics(estimation)
    has_dose, has_learners = record.about.dose is not None, "learners" in record.checks
    # The page lists every warning, and making its parts must not give them again.
    with atomic_path(path) as temporary, collect_warnings():
        sections = {
            "Warnings": _warnings(record, effects),
            "Estimates": estimates.section(estimation, effects, options),
            "The curve": doses.curve(estimation, effects) if has_dose else (),
            "Data and notes": _describe(record, effects),
            "Table 1": table_one.section(estimation, effects),
            "Missing values": missing.section(record, diagnostics),
            "Balance": doses.balance(record, diagnostics)
            if has_dose
            else _balance(record, diagnostics, effects),
            "Overlap": doses.overlap(diagnostics)
            if has_dose
            else _overlap(record, diagnostics, effects),
            "Checks of the models": _checks(record, diagnostics),
            "Learners": _learners(record, diagnostics) if has_learners else (),
            "Methods, to adapt for a paper": _methods(record, effects),
        }
        parts = [*estimates.opening(record, effects)]
        for name, body in sections.items():
            parts += _add_heading(name, body)
        cited = list_cited("".join(parts))
        parts += _add_heading("References", (element("p", x, "reference") for x in cited))
        parts += _add_heading("Technical details", details.section(record))
        page = document(display.title(record, effects), parts)
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _add_heading(name: str, body: Iterable[str]) -> list[str]:
    parts = list(body)
    return [element("h2", name), *parts] if parts else []


def _describe(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    lines = [x for x in display.description(record, effects) if x[0] not in _ELSEWHERE]
    yield definitions([*lines, *(("Note", note) for note in record.about.notes)])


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


def _describe_misfit(record: Record) -> Iterator[str]:
    about, measured = record.about, record.about.details
    effect = "the fit's default effect (a difference in the whole sample"
    if about.dose:
        effect += ", between the default doses"
    elif about.follow_up and not about.follow_up.recorded:
        effect += ", of risks at the default time"
    effect += ", for one of the arms)" if record.completed.arms.several else ")"
    if "misfit" in measured:
        yield (
            "Hiding observed values and imputing them again suggests that misfit of the imputation "
            f"model moves {effect} by {format_briefly(measured['misfit'])}, with a standard error "
            f"of {format_briefly(measured['misfit_se'])}."
        )
    if "correction" in measured:
        yield (
            f"The correction for misfit of the imputation model moved {effect} by "
            f"{format_briefly(measured['correction'])}."
        )
    yield "Faults that change the answer are warnings, and lesser ones are notes."


def _checks(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    yield element("p", " ".join(_describe_misfit(record)))
    if "hazards" in record.checks and record.checks["hazards"].sizes["term"]:
        found = diagnostics.hazards()
        found = found.isel(term=np.sort(np.argsort(found["p_value"].values)[:MOST_TERMS]))
        yield image(
            diagnostic_plots.hazards(apply_labels(found, record.about.labels), None),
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
    yield from _show_balance(apply_labels(data, record.about.labels), "weighting")
    if "matching" in effects.attrs:
        data = read_kept_balance(record, effects.attrs["matching"], effects.attrs["estimand"])
        yield element("p", "The same, before and after matching.")
        yield from _show_balance(apply_labels(data, record.about.labels), "matching")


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


def _overlap(record: Record, diagnostics: Diagnostics, effects: pd.DataFrame) -> Iterator[str]:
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
        rows.append([name_arm(record, name), *sizes, heaviest, f"{low:.3g} to {high:.3g}"])
    header = ["Arm", "Rows", "Effective size", "Heaviest row's share", "Propensity, 1% to 99%"]
    yield table(header, rows)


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
            map(record.about.labels.heading, (completed.treatment, completed.outcome)),
            data["loss"].values,
            data["explained"].values,
            strict=True,
        )
    ]
    yield table(["Model of", "Learner", "Linear model", "No confounders"], rows)


def _methods(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    yield from (element("p", text) for text in methods.write_paragraphs(record, effects))
    if reminders := methods.list_reminders(record):
        yield element("p", reminders, "note")
