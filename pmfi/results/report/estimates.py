"""The report's opening, and its section of estimates."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pmfi import plot
from pmfi.effects.estimators import describe
from pmfi.effects.options import EffectOptions
from pmfi.errors import OptionError
from pmfi.offered.features import Feature
from pmfi.plot.canvas import arm_name
from pmfi.plot.effects import intervals
from pmfi.record import Record
from pmfi.results import display, tables
from pmfi.results.effects import (
    dispatch_estimators,
    estimate_curves,
    estimate_e_values,
    main_estimator,
)
from pmfi.results.estimation import Estimation
from pmfi.results.matching import estimators_of
from pmfi.results.report.markup import element, image, table

_HEADINGS = {
    "se": "Standard error",
    "MC error": "Monte Carlo error",
    "missing info": "Missing information",
}
_POPULATIONS = {
    "att": " among the treated",
    "atc": " among the controls",
    "ato": " where the arms overlap",
}
_IN_A_SENTENCE, _IN_A_PLOT = 3, 24  # Effects that a reader can take in.


def _main(effects: pd.DataFrame) -> pd.DataFrame:
    return effects[effects.index.get_level_values("estimator") == main_estimator(effects)]


def _labels(effects: pd.DataFrame, but: str = "") -> list[str]:
    """What tells each row from the others."""
    words = {
        "group": f"{effects.attrs.get('by')} = ",
        "time": f"{effects.attrs.get('time_column')} = ",
        "dose": "the dose ",
    }
    rows = effects.index.to_frame(index=False).drop(columns=but, errors="ignore")
    return [
        ", ".join(
            f"{words.get(name, '')}{f'{x:g}' if name in ('time', 'dose') else x}"
            for name, x in row.items()
        )
        for row in rows.to_dict("records") or [{}] * len(effects)
    ]


def _kind(attrs: dict[str, Any]) -> str:
    scale = attrs["scale"].replace("_", " ")
    return "hazard ratio" if attrs.get("measure") == "hazard_ratio" else scale


def opening(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    """One plain sentence that gives the effect, and a plot of it."""
    attrs, main = effects.attrs, _main(effects)
    text, level = display.format_effects(main, 2), f"{100 * attrs['level']:g}%"
    parts = [
        f"{row.estimate} ({level} interval {row.lower} to {row.upper})"
        + (f" for {label}" if label else "")
        for label, row in zip(_labels(main, "estimator"), text.itertuples(), strict=True)
    ]
    found = f"of {', and '.join(parts)}"
    if len(parts) > _IN_A_SENTENCE:
        low, high = text["estimate"].iloc[np.argsort(main["estimate"].to_numpy())[[0, -1]]]
        found = f"from {low} to {high} across the {len(parts)} comparisons below"
    among = _POPULATIONS.get(attrs["estimand"], "")
    if "treated" in attrs:
        among = f" among those in {attrs['treated']}"
    kind = _kind(attrs)
    yield element(
        "p",
        f"The estimated effect of {record.completed.treatment} "
        f"({display.comparison(record, effects, 'versus')}) on {display.endpoint(record, effects)}"
        f"{among} is {'an' if kind[0] == 'o' else 'a'} {kind} {found}.",
        "lead",
    )
    shown = effects if len(effects) <= _IN_A_PLOT else main
    if len(shown) <= _IN_A_PLOT:
        figure = intervals(shown, _labels(shown), f"{kind.capitalize()}, with its {level} interval")
        yield image(
            figure,
            f"The effect by each estimator. The sentence above gives {main_estimator(effects)}, "
            "and the dashed line is no effect.",
        )


def _table(found: pd.DataFrame, heading: str) -> str:
    attrs, text = found.attrs, display.format_effects(found)
    level = f"{100 * attrs['level']:g}%"
    limits = {"lower": f"Lower {level}", "upper": f"Upper {level}"}
    headings = _HEADINGS | {"estimate": heading} | limits
    labels = text.index.to_frame(index=False)
    labels = labels.assign(arm=labels["arm"].map(arm_name)) if "arm" in labels else labels
    header = [attrs["by"] if name == "group" else name.capitalize() for name in labels]
    rows = np.hstack([labels.to_numpy(object), text.to_numpy(object)]).tolist()
    return table([*header, *(headings.get(name, name) for name in text)], rows, len(header))


def section(estimation: Estimation, effects: pd.DataFrame, options: EffectOptions) -> Iterator[str]:
    """The effects, the arms' means, any curves and the E-values."""
    yield _table(effects, _kind(effects.attrs).capitalize())
    names = effects.index.get_level_values("estimator").unique()
    yield element("p", "; ".join(f"{name}: {describe(name)}" for name in names) + ".", "note")
    main = estimators_of(estimation.record, _main(effects))
    # A hazard ratio has no means, and a loaded fit may lack another population's curves.
    with suppress(OptionError):
        means = dispatch_estimators(estimation, main, options, means=True)
        each = "at each dose" if "dose" in means.dims else "under each arm"
        each = "with and without the shift" if "shift" in means.attrs else each
        yield element("h3", f"The outcome {each}")
        heading = {"risk": "Risk"}.get(effects.attrs.get("measure"), "Mean")
        yield _table(tables.as_frame(means), heading)
    with suppress(OptionError):
        estimation.require(options, Feature.CURVES)
        yield image(
            plot.curves(estimate_curves(estimation, effects)),
            "Each arm's risk over time, with pointwise intervals and the rows still followed.",
        )
    with suppress(OptionError):
        values = estimate_e_values(estimation, main, options)
        rows = values.to_dataframe(values["e_value"].dims)
        rows.attrs.update(effects.attrs)
        yield element("h3", "Unmeasured confounding")
        how = values.attrs["conversion"]
        yield element(
            "p",
            "An unmeasured confounder would need risk ratios of at least the E-value, with both "
            "the treatment and the outcome, to explain away the estimate or its limit nearer to no "
            "effect." + (f" The risk ratio is approximate, {how}." if how != "none" else ""),
        )
        numbers = rows[["risk_ratio", "e_value", "limit_e_value"]].map("{:.2f}".format).to_numpy()
        lines = [[label, *line] for label, line in zip(_labels(rows), numbers, strict=True)]
        yield table(["Estimate", "Risk ratio", "E-value", "E-value of the limit"], lines)
