"""A fit in words: what was estimated, how, from which rows, and whether to trust it."""

import re
from collections import Counter
from dataclasses import asdict
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from pmfi.data.treatment import CONTROL, TREATED
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.matching.options import VARIANCE
from pmfi.record import Record

METHODS = {
    "fi": "fractional imputation",
    "robust": "robust fractional imputation",
    "mi": "multiple imputation",
    "complete_case": "complete cases",
    "mean": "mean imputation",
}
_WIDTH = 100  # Characters.
_LISTED, _MOST_TERMS = 5, 20  # Lines of one kind, and terms in one line, before they are cut.


def facts(record: Record) -> dict[str, Any]:
    """The description of a fit as plain values."""
    completed = record.completed
    missing = {
        name: int(completed.table[name].missing.sum()) for name in completed.table.incomplete
    }
    return {
        "treatment": completed.treatment,
        "outcome": completed.outcome,
        "rows": len(completed.table),
        "rows_used": int(completed.used.sum()),
        "missing": missing,
        **asdict(record.about),
    }


def title(record: Record, effects: pd.DataFrame) -> str:
    """What was estimated, and by which method."""
    about, arms = record.about, record.completed.arms
    wide = "robust " * (about.method == "mi" and about.settings["options"].get("robust", False))
    heading = ESTIMANDS[effects.attrs["estimand"]].title
    if "treated" in effects.attrs:
        heading = f"Average effect, among those in {effects.attrs['treated']},"
    return (
        f"{heading} of {arms.column} ({comparison(record, effects, 'vs')}) on "
        f"{endpoint(record, effects)}, by {wide}{METHODS[about.method]}"
    )


def endpoint(record: Record, effects: pd.DataFrame) -> str:
    """What the effects are on."""
    outcome = record.completed.table[record.completed.outcome]
    levels = outcome.levels or (0, 1)
    event = f" = {levels[1]}" if isinstance(levels[0], str) else ""
    return effects.attrs.get("endpoint") or record.about.endpoint or outcome.name + event


def comparison(record: Record, effects: pd.DataFrame, versus: str) -> str:
    """The levels that are compared, such as "1 vs 0"."""
    levels = record.completed.arms.levels
    if "reference" not in effects.attrs:
        return f"{levels[TREATED]} {versus} {levels[CONTROL]}"
    compared = ", ".join(map(str, effects.reset_index()["arm"].unique()))
    return f"{compared} {versus} {effects.attrs['reference']}"


def formatted(effects: pd.DataFrame, significant: int = 3) -> pd.DataFrame:
    """Estimates as text, rounded to so many digits of the standard error."""
    errors = effects["se"][effects["se"] > 0]
    digits = significant - 1 - int(np.floor(np.log10(errors.min()))) if len(errors) else 3
    style = f"{{:.{max(digits, 0)}f}}" if -7 < digits < 9 else "{:.4g}"
    text = effects[["estimate", "se", "lower", "upper"]].map(style.format)
    if "missing_information" in effects:
        text["MC error"] = effects["monte_carlo_error"].map(style.format)
        text["missing info"] = (
            effects["missing_information"].map("{:.0%}".format).replace("nan%", "")
        )
    return text


def description(record: Record, effects: pd.DataFrame) -> list[tuple[str, str]]:
    """Labelled lines about the data, the models and the computation."""
    about, completed, attrs = record.about, record.completed, effects.attrs
    table, used, treatment = completed.table, completed.used, completed.arms
    arms = [*zip(treatment.members, treatment.rows(table[treatment.column].values), strict=True)]
    arms = [
        (who.removeprefix("rows "), rows) for who, rows in arms[:: 1 if treatment.several else -1]
    ]
    sizes = ", ".join(f"{np.sum(rows & used):,} {members}" for members, rows in arms)
    by_rubin = about.method == "mi" and attrs["variance"] != VARIANCE
    lines = [
        (
            "Effect",
            f"{attrs['scale'].replace('_', ' ')}, {100 * attrs['level']:g}% intervals, "
            f"{attrs['variance']} variance" + (", Rubin's rules" if by_rubin else ""),
        ),
        (
            "Rows",
            f"{used.sum():,} used of {len(table):,}: {sizes}",
        ),
    ]
    if "joint_p_value" in attrs:
        test = f"p = {attrs['joint_p_value']:.2g} that no arm differs"
        lines.insert(1, ("Test", f"{test}, by {attrs['joint_estimator']}"))
    if about.follow_up and about.follow_up["events"]:
        lines.append(
            ("Events", ", ".join(f"{count:,} {kind}" for kind, count in about.follow_up["events"]))
        )
    if "matching" in attrs:
        text = f"{attrs['matching']}; {attrs['unmatched']:g} rows unmatched"
        if "matched_smd" in attrs:
            text += f"; standardised differences up to {attrs['matched_smd']:.2f}"
        lines.append(
            ("Matching", text + f"; {VARIANCE} variance" * (attrs["variance"] != VARIANCE))
        )
    if "clipped" in attrs:
        low, high = attrs["clip"]
        lines.append(
            ("Clipped", f"{attrs['clipped']:g} rows' propensities, to {low:g} and {high:g}")
        )
    counts = {name: int(table[name].missing.sum()) for name in table.incomplete}
    rest = sorted(counts, key=lambda name: -counts[name])[_LISTED - 1 :] * (len(counts) > _LISTED)
    for name in (name for name in counts if name not in rest):
        missing = table[name].missing
        shares = "; " + ", ".join(
            f"{missing[rows].mean():.1%} {'of ' * (not treatment.several)}{who}"
            for who, rows in arms
        )
        by_arm = "" if name == completed.treatment else shares
        lines.append(
            ("Missing", f"{name} in {missing.sum():,} rows ({missing.mean():.1%}{by_arm})")
        )
    if rest:
        sizes = f"{counts[rest[-1]]:,} to {counts[rest[0]]:,}"
        lines.append(("Missing", f"{len(rest)} more columns, in {sizes} rows each"))
    lines += [("Model", f"{formula}  [{family}]") for formula, family in models(record)]
    if levels := [
        f"{name} ({len(column.levels)} levels)"
        for name, column in table.columns.items()
        if name in completed.confounders and column.levels is not None and len(column.levels) > 2
    ]:
        lines.append(("Factors", shortened(levels, ", ")))
    if design := about.settings.get("design"):
        lines.append(
            ("Design", ", ".join(f"{role} {name}" for role, name in design.items() if name))
        )
    lines.append(("Fit", _computation(record)))
    if about.aliased:
        lines.append(("Aliased", shortened(about.aliased, ", ")))
    return lines + [("Note", note) for note in about.notes]


def shortened(items: list[str], separator: str) -> str:
    """The items joined, or of many just the first. `Fit.info` has them all."""
    if len(items) <= _MOST_TERMS:
        return separator.join(items)
    return separator.join([*items[:_LISTED], f"… {len(items) - _LISTED} more"])


def models(record: Record) -> list[tuple[str, str]]:
    """Each model's formula and family, with long formulas cut and many imputation models merged."""
    completed, found = record.completed, dict(record.about.submodels)
    imputing = [name for name in found if name not in (completed.treatment, completed.outcome)]
    lines = []
    if len(imputing) > _LISTED:
        kinds = Counter(re.sub(r" in \d+ bins", "", found.pop(name)[1]) for name in imputing)
        families = ", ".join(f"{count} {family}" for family, count in kinds.items())
        lines.append((f"{len(imputing)} regressions of one confounder on others", families))
    for formula, family in found.values():
        stated, added, _ = formula.partition(" + shrunken terms")
        text = shortened(stated.split(" + "), " + ")
        lines.append((text + ")" * (text.count("(") - text.count(")")) + added, family))
    return lines


def _computation(record: Record) -> str:
    about, details = record.about, record.about.details
    parts = [
        f"converged in {record.trace.sizes['iteration']} steps"
        if about.converged
        else "DID NOT CONVERGE"
    ]
    if about.method == "mi":
        parts[0:1] = [] if about.converged else parts
        parts += [f"{details['imputations']} imputations", details["sampler"]]
    elif details.get("points"):
        each = details["points"] / len(record.completed.support.units)
        unit = "draws" if record.completed.kind == "draws" else "points"
        parts.append(f"{round(each, 1):g} {unit} per incomplete row")
        error = details["integration_error"]
        size = "under 0.1%" if error < 0.001 else f"{error:.1%}"
        parts.append(
            "integration error unknown"
            if np.isnan(error)
            else f"integration error {size} of a standard error"
        )
    if about.settings.get("options", {}).get("priors"):
        parts.append("priors as a penalty")
    return ", ".join(parts)


def as_text(record: Record, effects: pd.DataFrame) -> str:
    """The fit with these effects, for a terminal."""
    lines = [("WARNING", message) for message in record.about.warnings]
    rest = [
        fill(
            text,
            _WIDTH,
            initial_indent=f"{label:<9}",
            subsequent_indent=" " * 9,
            break_on_hyphens=False,
        )
        for label, text in [*description(record, effects), *lines]
    ]
    table = formatted(effects).to_string(index_names=False)
    return "\n".join([fill(title(record, effects), _WIDTH), "", table, "", *rest])


def as_html(record: Record, effects: pd.DataFrame) -> str:
    """The fit with these effects, for a notebook."""
    cell = 'style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th {cell}>{label}</th><td {cell}>{escape(text)}</td></tr>"
        for label, text in description(record, effects)
    )
    warnings = "".join(
        f'<p style="border-left:4px solid #b2182b;padding-left:.6em">'
        f"<b>Warning.</b> {escape(text)}</p>"
        for text in record.about.warnings
    )
    # Jupyter would typeset text between two dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title(record, effects))}</b></p>'
        f"{formatted(effects).to_html(index_names=False, border=0)}"
        f"{warnings}<br><table>{rows}</table></div>"
    )
