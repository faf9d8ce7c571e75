"""A report's last section: what someone would need to check or repeat the computation."""

from collections.abc import Iterator

import numpy as np

from pmfi.record import Record
from pmfi.results import display
from pmfi.results.report.markup import definitions, element, table


def section(record: Record) -> Iterator[str]:
    """The computation, every formula, the columns' labels and the coefficients."""
    about = record.about
    if computation := display.describe_computation(record):
        yield element("p", f"Fit: {computation}.")
    if remarks := about.details.get("remarks"):
        yield element("p", " ".join(remarks))
    yield element("h3", "Formulas")
    imputers = {f"{name}, to impute": x for name, x in about.details.get("imputers", {}).items()}
    models = about.submodels | imputers
    yield definitions((name, f"{text}  [{family}]") for name, (text, family) in models.items())
    if about.labels.texts:
        yield element("h3", "Columns")
        yield definitions((name, about.labels.heading(name)) for name in about.labels.texts)
    if "learners" not in record.checks:
        yield element("h3", "Coefficients")
        yield from _list_coefficients(record)


def _list_coefficients(record: Record) -> Iterator[str]:
    completed, found = record.completed, record.parameters.to_dataframe()
    owners = tuple(
        name + mark for name in (completed.treatment, completed.outcome) for mark in ":["
    )
    own = found.index.str.startswith(owners) & ~found.index.str.contains(r"spline\(|baseline slope")
    found = found[own if own.any() else slice(None)].dropna(subset="estimate")
    text = found[["estimate", "se", "lower", "upper"]].map(
        lambda x: "" if np.isnan(x) else f"{x:z.3g}"
    )
    yield element(
        "p",
        "The models' own parameters, on the scales of their linear predictors. A confounder's is "
        "not a causal effect. fit.parameters has every one.",
    )
    header = ["Parameter", "Estimate", "Standard error", "Lower 95%", "Upper 95%"]
    yield table(header, text.reset_index().to_numpy().tolist())
