"""What happens when a model or an assumption is wrong."""

import numpy as np
import pandas as pd

from benchmarks.runs import mnar, recovery, rehearsal, robust
from benchmarks.runs.worlds import WORLDS
from benchmarks.store import Store
from benchmarks.topics.tables import FULL, number, percent, summarise, table, tabulate

MISFIT, LACKS_TERM = "imputation model", "models lack the term"  # Words of those two warnings.
FAR = 3  # Standard errors, beyond which a fit should have warned.
_BATCH = 50  # Samples for each start of R.
_METHODS = {
    "fi": "Plain FI",
    "robust": "Robust FI",
    "mi": "MI",
    "complete_case": "Complete cases",
    "full_data": "Full data",
}


def _recover(store: Store, name: str, rows: int) -> pd.DataFrame:
    """For each sample: each method's gap from the full data's answer, and whether it covers."""
    samples, size = store.repeat(recovery.estimate_by_pmfi, 400, name, rows), store.count(_BATCH)
    batches = store.repeat(recovery.estimate_by_mice, len(samples) // size, name, rows, size)
    methods = {key: pd.DataFrame([sample[key] for sample in samples]) for key in samples[0]}
    answer, unit = methods["full"]["error"], methods["full"]["se"].median()
    # A real table's own models are wrong, so its truth is their mean full-data estimate.
    truth = 1.0 if WORLDS[name].simulated else answer.mean()
    found = {"mice": (np.concatenate(batches) - answer) / unit}
    for key, own in methods.items():
        found[key] = (own["error"] - answer) / unit
        found[f"{key} covers"] = (own["error"] - truth).abs() < 1.96 * own["se"]
    return pd.DataFrame(found | {"warns": methods["fi"]["warnings"].str.contains(MISFIT)})


def _format_gaps(gaps: pd.Series) -> str:
    return f"{number(gaps.mean(), 2)} / {number(np.sqrt(np.mean(gaps**2)), 2)}"


def measure_recovery(store: Store) -> dict[str, str]:
    header = [
        "World",
        "Full data covers",
        "Robust FI",
        "Covers",
        "Plain FI",
        "Covers",
        "Warns",
        "mice",
    ]
    figures = {}
    for size, rows in (("large", 2000), ("small", 500)):
        found, lines = {name: _recover(store, name, rows) for name in WORLDS}, []
        for name, own in found.items():
            line = [f"`{name}`", percent(own["full covers"].mean())]
            for method in ("robust", "fi"):
                line += [_format_gaps(own[method]), percent(own[f"{method} covers"].mean())]
            lines.append([*line, percent(own["warns"].mean(), 0), _format_gaps(own["mice"])])
        figures[size] = table(header, lines)
        far = pd.concat(found).query(f"abs(fi) > {FAR}")
        figures[f"{size}_warned"] = f"{far['warns'].sum()} of {len(far)}"
        # In `savings` a few rows decide each estimate, so 400 samples do not pin its mean down.
        biases = [abs(own["robust"].mean()) for name, own in found.items() if name != "savings"]
        figures[f"{size}_bias"] = number(max(biases), 2)
    return figures


def measure_wrong_models(store: Store) -> dict[str, str]:
    imputing = summarise(store.repeat(robust.misstate_the_imputation, 400))
    squares = summarise(store.repeat(robust.misstate_the_analysis, 1000))
    lines = [
        [*case, *(squares[*case, method].in_brief() for method in ("full", "fi", "robust"))]
        for case in dict.fromkeys(key[:2] for key in squares)
    ]
    header = [
        "The square's column",
        "Model that lacks it",
        "Nothing missing",
        "Plain FI",
        "Robust FI",
    ]
    resampled = summarise(store.repeat(robust.resample, 10))
    return {
        "imputation": tabulate(["Imputation model", "Model of missingness"], imputing),
        "analysis": table(header, lines, 2),
        **{name: number(item.se, 4) for name, item in resampled.items()},
    }


def measure_flexible_terms(store: Store) -> dict[str, str]:
    designs = {
        "The paper's": ("paper", 400),
        "Quadratic": ("quadratic", 400),
        "Levis et al.": ("levis", 400),
    }
    lines = [
        [
            label,
            method,
            *item.in_full(4),
            "" if "flexible" in method else item.share_warned(LACKS_TERM),
        ]
        for label, (design, samples) in designs.items()
        for method, item in summarise(
            store.repeat(robust.add_flexible_terms, samples, design)
        ).items()
    ]
    return {"table": table(["Design", "Method", *FULL, "Warns of a term"], lines, 2)}


def measure_rehearsals(store: Store) -> dict[str, str]:
    lines = [
        [
            f"`{name}`",
            _METHODS[method],
            number(row.mean_gap, 2),
            number(row.rms_gap, 2),
            percent(row.coverage),
        ]
        for name in ("unequal_arms", "gaussian")
        for method, row in store.once(
            rehearsal.rehearse_one_table, name, store.count(200)
        ).iterrows()
    ]
    chance = []
    for label, is_by_outcome in (("As in `gaussian`", False), ("Strongly by the outcome", True)):
        rows = store.repeat(rehearsal.rehearse_a_right_model, 12, is_by_outcome, store.count(60))
        found = pd.DataFrame(rows)
        chance.append(
            [label, number(found["mean_gap"].std(), 2), number(found["sd_gap"].mean(), 2)]
        )
    return {
        "table": table(["World", "Method", "`mean_gap`", "`rms_gap`", "Coverage"], lines, 2),
        "chance": table(["Values go missing", "Spread of `mean_gap`", "Mean `sd_gap`"], chance),
    }


def measure_missing_not_at_random(store: Store) -> dict[str, str]:
    lines = [
        [f"`{name}`", analysis, *item.in_full(), item.share_warned()]
        for name in mnar.WORLDS
        for analysis, item in summarise(store.repeat(mnar.analyse, 500, name)).items()
    ]
    return {"table": table(["World", "Analysis", *FULL, "Warns"], lines, 2)}
