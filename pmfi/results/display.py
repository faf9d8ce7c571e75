"""A fit in words: what was estimated, how, from which rows, and whether to trust it."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.labels import ColumnLabels, with_unit
from pmfi.diagnostics.doses.groups import format_doses
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.matching.options import VARIANCE
from pmfi.imputation.completed import Completed
from pmfi.outcomes import outcome_kind
from pmfi.record import Record
from pmfi.results.matching import describe_matching
from pmfi.treatments import treatment_kind

METHODS = {
    "fi": "fractional imputation",
    "robust": "robust fractional imputation",
    "mi": "multiple imputation",
    "complete_case": "complete cases",
    "mean": "mean imputation",
    "indicator": "the missing-indicator method",
}
_WIDTH = 100  # Characters.
_LISTED, _MOST_TERMS = 5, 20  # Lines of one kind, and terms in one line, before they are cut.


def facts(record: Record) -> dict[str, Any]:
    """The description of a fit as plain values."""
    completed = record.completed
    missing = {x: int(completed.table[x].missing.sum()) for x in completed.table.incomplete}
    return {
        "treatment": completed.treatment,
        "outcome": completed.outcome,
        "rows": len(completed.table),
        "rows_used": int(completed.used.sum()),
        "missing": missing,
        **record.about.as_json(),
    }


def title(record: Record, effects: pd.DataFrame) -> str:
    """What was estimated, and by which method."""
    about = record.about
    wide = "robust " if about.is_robust_mi else ""
    learned = " with learners" if "learners" in record.checks else ""
    return (
        f"{ESTIMANDS[effects.attrs['estimand']].title} {name_effect(record, effects, 'vs')}, by "
        f"{wide}{METHODS[about.method]}{learned}"
    )


def name_effect(record: Record, effects: pd.DataFrame, versus: str) -> str:
    """What follows the word "effect": of what, on what, and among whom."""
    attrs, compared = effects.attrs, treatment_kind(record).comparison(effects, versus)
    return (
        f"of {attrs['treatment_label']} ({compared}) on {attrs['outcome_label']}"
        f"{name_population(attrs)}"
    )


def name_population(attrs: Mapping[Any, Any]) -> str:
    """Words such as " among the treated", for a result with these attributes."""
    if "treated" in attrs:
        return f" among those in the arm {attrs['treated']}"
    return ESTIMANDS[attrs["estimand"]].among


def name_missingness_contrast(record: Record) -> str:
    """What the coefficient of a stated model of missingness compares: two levels, or one unit."""
    about = record.about
    column = record.completed.table[about.settings["missingness"]["column"]]
    label = about.labels.mention(column.name)
    # A fit saved by 0.2.0 or earlier does not say how its model coded levels that are numbers.
    is_by_level = about.details.get("is_missingness_by_level", not column.has_number_levels)
    if column.levels is not None and is_by_level:
        return f"for {label} = {column.levels[-1]} against {column.levels[0]}"
    return f"per unit of {with_unit(label, about.labels.units.get(column.name))}"


def format_effects(effects: pd.DataFrame, significant: int = 3) -> pd.DataFrame:
    """Estimates as text, rounded to so many digits of the standard error."""
    errors = effects["se"][effects["se"] > 0]
    digits = significant - 1 - int(np.floor(np.log10(errors.min()))) if len(errors) else 3
    style = f"{{:.{max(digits, 0)}f}}" if -7 < digits < 9 else "{:.4g}"
    text = effects[["estimate", "se", "lower", "upper"]].map(style.format)
    if "missing_information" in effects:
        text["MC error"] = effects["monte_carlo_error"].map(style.format)
        shares = effects["missing_information"].map("{:.0%}".format)
        text["missing info"] = shares.replace("nan%", "")
    if "dose" in text.index.names:
        doses = text.index.unique("dose").tolist()
        text = text.rename(index=dict(zip(doses, format_doses(doses), strict=True)), level="dose")
    return text


def description(record: Record, effects: pd.DataFrame) -> list[tuple[str, str]]:
    """Labelled lines about the effect, the data and the models."""
    about, completed, attrs = record.about, record.completed, effects.attrs
    table, used = completed.table, completed.used
    effect = [attrs["effect_label"], f"{100 * attrs['level']:g}% intervals"]
    effect.append(f"{attrs['variance']} variance")
    if about.method == "mi" and attrs["variance"] != VARIANCE:
        effect.append("Rubin's rules")
    lines = [("Effect", ", ".join(effect)), *treatment_kind(record).printed_lines(effects)]
    sizes = ", ".join(f"{np.sum(rows & used):,} {who}" for who, rows in _arms(completed))
    lines.append(("Rows", f"{used.sum():,} used of {len(table):,}{f': {sizes}' if sizes else ''}"))
    lines += outcome_kind(record).printed_lines() + describe_matching(attrs)
    if "clipped" in attrs:
        bounds = "{:g} and {:g}".format(*attrs["clip"])
        lines.append(("Clipped", f"{attrs['clipped']:g} rows' propensities, to {bounds}"))
    lines += [("Missing", text) for text in _describe_missing(completed, about.labels)]
    lines += [("Model", f"{formula}  [{family}]") for formula, family in models(record)]
    lines += _describe_learners(record)
    if levels := [
        f"{name} ({len(column.levels)} levels)"
        for name, column in table.columns.items()
        if name in completed.confounders and column.levels is not None and len(column.levels) > 2
    ]:
        lines.append(("Factors", shorten(levels, ", ")))
    if design := about.settings.get("design"):
        lines.append(("Design", ", ".join(f"{role} {x}" for role, x in design.items() if x)))
    if about.aliased:
        lines.append(("Aliased", shorten(about.aliased, ", ")))
    return lines


def _list_lines(record: Record, effects: pd.DataFrame) -> list[tuple[str, str]]:
    """The description, with the computation and the notes."""
    lines = description(record, effects)
    if computation := describe_computation(record):
        lines.append(("Fit", computation))
    lines += [("Note", note) for note in record.about.notes]
    if record.about.details.get("remarks"):
        lines.append(("Details", 'The report and info["details"] say more about the computation.'))
    return lines


def _describe_learners(record: Record) -> list[tuple[str, str]]:
    if (learning := record.checks.get("learners")) is None:
        return []
    completed, repeats = record.completed, learning.sizes["repeat"]
    split = f"{learning['fold'].values.max() + 1} folds"
    if repeats > 1:
        error = record.about.details["split_error"]
        split += f" in each of {repeats} splits, whose noise is {error:.0%} of a standard error"
    parts = [
        f"{own:z.1%} for {record.about.labels.label(name)} (linear: {linear:z.1%})"
        for name, (own, linear, _) in zip(
            (completed.treatment, completed.outcome), learning["explained"].values, strict=True
        )
    ]
    return [("Learners", split), ("Learners", f"loss explained out of fold: {', '.join(parts)}")]


def _arms(completed: Completed) -> list[tuple[str, Array]]:
    """What each arm's units are called, and its rows. Of two, the treated come first."""
    if len((arms := completed.arms).arms) == 1:
        return []
    names = [who.removeprefix("rows ") for who in arms.members]
    found = list(zip(names, arms.rows(completed.table[arms.column].values), strict=True))
    return found if arms.several else found[::-1]


def _describe_missing(completed: Completed, labels: ColumnLabels) -> Iterator[str]:
    table, of = completed.table, "" if completed.arms.several else "of "
    counts = {name: int(table[name].missing.sum()) for name in table.incomplete}
    rest = []
    if len(counts) > _LISTED:
        rest = sorted(counts, key=lambda name: -counts[name])[_LISTED - 1 :]
    for name in (name for name in counts if name not in rest):
        missing = table[name].missing
        shares = f"{missing.mean():.1%}"
        if name != completed.treatment and _arms(completed):
            by_arm = (f"{missing[rows].mean():.1%} {of}{who}" for who, rows in _arms(completed))
            shares += f"; {', '.join(by_arm)}"
        yield f"{labels.label(name)} in {counts[name]:,} rows ({shares})"
    if rest:
        yield f"{len(rest)} more columns, in {counts[rest[-1]]:,} to {counts[rest[0]]:,} rows each"


def shorten(items: list[str], separator: str) -> str:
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
        text = shorten(stated.split(" + "), " + ")
        lines.append((text + ")" * (text.count("(") - text.count(")")) + added, family))
    return lines


def describe_computation(record: Record) -> str:
    """Whether the fit converged, and how finely it imputed."""
    about, details = record.about, record.about.details
    parts = [] if about.converged else ["DID NOT CONVERGE"]
    has_steps = details.get("points") or "learners" not in record.checks
    if about.converged and about.method != "mi" and has_steps:
        parts.append(f"converged in {record.trace.sizes['iteration']} steps")
    if about.method == "mi":
        parts += [f"{details['imputations']} imputations", details["sampler"]]
    elif details.get("points"):
        each = details["points"] / len(record.completed.support.units)
        unit = "draws" if record.completed.kind == "draws" else "points"
        parts.append(f"{round(each, 1):g} {unit} per incomplete row")
        error = details["integration_error"]
        size = "under 0.1%" if error < 0.001 else f"{error:.1%}"
        size = "unknown" if np.isnan(error) else f"{size} of a standard error"
        parts.append(f"integration error {size}")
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
        for label, text in [*_list_lines(record, effects), *lines]
    ]
    table = format_effects(effects).to_string(index_names=False)
    return "\n".join([fill(title(record, effects), _WIDTH), "", table, "", *rest])


def as_html(record: Record, effects: pd.DataFrame) -> str:
    """The fit with these effects, for a notebook."""
    cell = 'style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th {cell}>{label}</th><td {cell}>{escape(text)}</td></tr>"
        for label, text in _list_lines(record, effects)
    )
    warnings = "".join(
        f'<p style="border-left:4px solid #b2182b;padding-left:.6em">'
        f"<b>Warning.</b> {escape(text)}</p>"
        for text in record.about.warnings
    )
    # Jupyter would typeset text between two dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title(record, effects))}</b></p>'
        f"{format_effects(effects).to_html(index_names=False, border=0)}"
        f"{warnings}<br><table>{rows}</table></div>"
    )
