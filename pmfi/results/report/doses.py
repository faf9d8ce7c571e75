"""The parts of a report that only a dose has."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmfi import plot
from pmfi.diagnostics.balance import BALANCED
from pmfi.effects.options import EffectOptions
from pmfi.plot import diagnostic_plots
from pmfi.plot.canvas import apply_labels
from pmfi.record import Record
from pmfi.results.diagnostics import Diagnostics
from pmfi.results.effects import estimate_curves, main_estimator
from pmfi.results.estimation import Estimation
from pmfi.results.report.markup import MOST_TERMS, element, image, table
from pmfi.results.weighted import compute_joint_test


def curve(estimation: Estimation, effects: pd.DataFrame) -> Iterator[str]:
    """The whole curve, with the test that it is flat."""
    means = estimate_curves(estimation, effects)
    yield image(
        plot.curves(means),
        "The mean outcome if everyone had each dose, in the whole sample, with pointwise "
        "intervals.",
    )
    test = compute_joint_test(estimation, main_estimator(effects), EffectOptions())
    p_value = "under 0.001" if test["p_value"] < 0.001 else f"of {test['p_value']:.2g}"
    yield element("p", f"The test that {test.attrs['hypothesis']} has a p-value {p_value}.")
    known = [*estimation.record.about.warnings, effects.attrs.get("warnings", "")]
    doubts = means.attrs.get("warnings", "")
    for message in sorted(known, key=len, reverse=True):
        doubts = doubts.replace(message, "")
    if doubts.strip():
        yield element("p", doubts.strip(), "warning")


def balance(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    """Each confounder's correlation with the dose."""
    data = apply_labels(diagnostics.balance(), record.about.labels)
    if "note" in data.attrs:
        yield element("p", data.attrs["note"])
        return
    text = (
        "Each confounder's correlation with the dose, before and after the curve's weighting. One "
        f"within ±{BALANCED} is usually taken as balanced."
    )
    if (count := data.sizes["term"]) > MOST_TERMS:
        sizes = np.abs(data["correlation"].values).max(axis=0)
        data = data.isel(term=np.sort(np.argsort(-sizes)[:MOST_TERMS]))
        text += f" These are the {MOST_TERMS} largest of {count}."
    yield element("p", text)
    yield image(
        diagnostic_plots.balance(data, None),
        "Correlations with the dose. Balanced ones lie within the dashed lines.",
    )
    pairs = zip(data["term"].values, data["correlation"].values.T, strict=True)
    rows = [[term, *(f"{x:z.3f}" for x in line)] for term, line in pairs]
    yield table(["Confounder", "Correlation before", "After weighting"], rows)


def overlap(diagnostics: Diagnostics) -> Iterator[str]:
    """What the curve's weights cost, and whether the density behind them fits."""
    data = diagnostics.overlap().sel(weighting="after")
    yield image(
        diagnostics.plot("overlap"),
        "The doses before and after weighting. The dashed line is the share of rows that have "
        "under a hundredth of the usual chance of each dose.",
    )
    sizes = [f"{data[name].item():,.0f}" for name in ("rows", "effective_size")]
    row = [*sizes, f"{data['largest_share'].item():.1%}", f"{data['mean_weight'].item():.3f}"]
    yield table(["Rows", "Effective size", "Heaviest row's share", "Mean weight"], [row], 0)
    yield image(
        diagnostics.plot("density"),
        "The fit of the dose's model. If it is right, the points lie near the dashed lines.",
    )
