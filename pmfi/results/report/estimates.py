"""The report's opening, and its section of estimates."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pmfi import plot
from pmfi.data.labels import capitalise
from pmfi.diagnostics.doses.groups import format_doses
from pmfi.effects.estimators import abbreviate, describe
from pmfi.effects.options import EffectOptions
from pmfi.errors import OptionError
from pmfi.offered.features import Feature
from pmfi.outcomes import outcome_kind
from pmfi.outcomes.follow_up_words import name_time
from pmfi.plot.canvas import label_subgroup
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
from pmfi.results.report.cells import format_briefly, format_p_value, name_arm
from pmfi.results.report.markup import element, image, table, with_minus_signs

_IN_A_SENTENCE, _IN_A_PLOT = 3, 24  # Effects that a reader can take in.


def _main(effects: pd.DataFrame) -> pd.DataFrame:
    return effects[effects.index.get_level_values("estimator") == main_estimator(effects)]


def _label_rows(record: Record, found: pd.DataFrame) -> pd.DataFrame:
    """What tells each row from the others, with a heading for each column."""
    attrs, labels = found.attrs, record.about.labels
    columns: dict[str, Iterable[str]] = {}
    for name, values in found.index.to_frame(index=False).items():
        match name:
            case "estimator":
                columns["Estimator"] = map(abbreviate, values)
            case "group":
                columns["Subgroup"] = (label_subgroup(attrs["by_label"], x) for x in values)
            case "time":
                columns[attrs["time_label"]] = (f"{x:,g}" for x in values)
            case "dose":
                doses = values.unique().tolist()
                texts = dict(zip(doses, format_doses(doses), strict=True))
                columns[labels.heading(record.completed.treatment)] = (texts[x] for x in values)
            case _:
                columns["Doses" if record.about.dose else "Arm"] = (
                    name_arm(record, x) for x in values
                )
    return pd.DataFrame({name: list(texts) for name, texts in columns.items()}, range(len(found)))


def _name_rows(record: Record, found: pd.DataFrame, with_estimator: bool = True) -> list[str]:
    """The same, as one phrase for each row."""
    labels, phrases = _label_rows(record, found), []
    for level, (_, texts) in zip(found.index.names, labels.items(), strict=True):
        if level == "time":
            times, unit = found.index.get_level_values(level), found.attrs.get("time_unit")
            phrases.append([name_time(time, unit) for time in times])
        elif level == "dose":
            treatment = record.completed.treatment
            phrases.append(
                [f"the dose {record.about.labels.quantity(x, treatment)}" for x in texts]
            )
        elif level != "estimator" or with_estimator:
            phrases.append(texts.tolist())
    return [", ".join(phrase[k] for phrase in phrases) for k in range(len(found))]


def opening(record: Record, effects: pd.DataFrame) -> Iterator[str]:
    """One plain sentence that gives the effect, and a plot of it."""
    attrs, main = effects.attrs, _main(effects)
    words = outcome_kind(record).choose_words(attrs)
    text = display.format_effects(main, 2).map(with_minus_signs)
    level = f"{100 * attrs['level']:g}%"
    unit = f" {words.contrast_unit}" if words.contrast_unit else ""
    parts = [
        f"{row.estimate}{unit} ({level} confidence interval {row.lower} to {row.upper})"
        + (f" for {label}" if label else "")
        for label, row in zip(_name_rows(record, main, False), text.itertuples(), strict=True)
    ]
    found = f"of {', and '.join(parts)}"
    if len(parts) > _IN_A_SENTENCE:
        low, high = text["estimate"].iloc[np.argsort(main["estimate"].to_numpy())[[0, -1]]]
        found = f"from {low} to {high}{unit} across the {len(parts)} comparisons below"
    yield element(
        "p",
        f"The estimated effect {display.name_effect(record, effects, 'versus')} is "
        f"{'an' if words.contrast[0] == 'o' else 'a'} {words.contrast} {found}.",
        "lead",
    )
    shown = effects if len(effects) <= _IN_A_PLOT else main
    if len(shown) <= _IN_A_PLOT:
        axis = f"{capitalise(attrs['effect_label'])}, with its {level} confidence interval"
        yield image(
            intervals(shown, _name_rows(record, shown), axis),
            f"The sentence above gives the estimate by {describe(main_estimator(effects))}. The "
            "dashed line is no effect.",
        )


def _table(record: Record, found: pd.DataFrame, heading: str) -> str:
    text, labels = display.format_effects(found, 2), _label_rows(record, found)
    columns = {
        capitalise(heading): text["estimate"],
        f"{100 * found.attrs['level']:g}% CI": text["lower"] + " to " + text["upper"],
    }
    if "log_se" in found:
        columns["Standard error of its log"] = found["log_se"].map(format_briefly)
    else:
        columns["Standard error"] = text["se"]
    if "p_value" in found:
        columns["p"] = found["p_value"].map(format_p_value)
    if "missing_information" in found and len(record.completed.support.units):
        columns |= {
            "Monte Carlo error": text["MC error"],
            "Missing information": text["missing info"],
        }
    rows = np.column_stack([labels.to_numpy(object), *columns.values()]).tolist()
    return table([*labels, *columns], rows, labels.shape[1])


def section(estimation: Estimation, effects: pd.DataFrame, options: EffectOptions) -> Iterator[str]:
    """The effects, the arms' means, any curves and the E-values."""
    record = estimation.record
    yield _table(record, effects, effects.attrs["effect_label"])
    names = effects.index.get_level_values("estimator").unique()
    key = "; ".join(f"{abbreviate(name)}: {describe(name)}" for name in names)
    yield element("p", f"{key}. CI: confidence interval.", "note")
    main = estimators_of(record, _main(effects))
    # A hazard ratio has no means, and a loaded fit may lack another population's curves.
    with suppress(OptionError):
        means = dispatch_estimators(estimation, main, options, means=True)
        each = "at each dose" if "dose" in means.dims else "under each arm"
        each = "with and without the shift" if "shift" in means.attrs else each
        yield element("h3", f"The outcome {each}")
        yield _table(record, tables.as_frame(means), means.attrs["mean_label"])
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
            "To explain away the estimate, an unmeasured confounder would need risk ratios of at "
            "least the E-value with both the treatment and the outcome (VanderWeele and Ding, "
            "2017). The last column is the same for the confidence limit nearer to no effect."
            + (f" The risk ratio is approximate: it comes {how}." if how != "none" else ""),
        )
        numbers = rows[["risk_ratio", "e_value", "limit_e_value"]].map("{:.2f}".format).to_numpy()
        pairs = zip(_name_rows(record, rows), numbers, strict=True)
        header = ["Estimate", "Risk ratio", "E-value", "E-value of the limit"]
        yield table(header, [[label, *line] for label, line in pairs])
