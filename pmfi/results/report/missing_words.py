"""What a methods section says of the missing values."""

from collections.abc import Iterator

from pmfi.errors import join_words
from pmfi.record import Record
from pmfi.results.display import name_missingness_contrast
from pmfi.results.report.model_words import SHRUNKEN, is_named, name_columns, name_family

_IMPUTING = ("fi", "robust", "mi")


def describe_missing_values(record: Record) -> Iterator[str]:
    """How many values were missing, what was assumed of them, and what was done."""
    about, completed = record.about, record.completed
    yield from _describe_known_blanks(record)
    if not completed.table.incomplete:
        other = "other " if about.details.keys() & {"filled", "skipped"} else ""
        yield f"No {other}values were missing, so none were imputed."
        return
    yield from _count(record)
    if about.method not in _IMPUTING:
        yield from _describe_baseline(record)
        return
    yield from _describe_mechanism(record)
    if len(completed.support.units):
        yield from _describe_multiple(record) if about.method == "mi" else _describe_fi(record)
        yield from _describe_imputation_models(record)
    if "correction" in about.details:
        yield from _describe_correction(record)


def _describe_known_blanks(record: Record) -> Iterator[str]:
    details, mention = record.about.details, record.about.labels.mention
    if filled := details.get("filled"):
        blanks = join_words(f"{mention(name)} ({count:,})" for name, count in filled.items())
        yield f"Blanks in {blanks} were filled with the one value that their group had."
    for name, rule in details.get("skipped", {}).items():
        yield f"Where it was not asked, {mention(name)} was set by a rule ({rule})."


def _count(record: Record) -> Iterator[str]:
    table, mention = record.completed.table, record.about.labels.mention
    complete = table.complete_in(table.incomplete)
    count = f"{complete.sum():,} ({complete.mean():.1%})"
    yield f"Of {len(table):,} observations, {count} were complete."
    unknown = {name: table[name].unknown for name in table.incomplete}
    bounded = {name: table[name].missing & ~rows for name, rows in unknown.items()}
    for words, by_column in (("missing", unknown), ("known only by their bounds", bounded)):
        counts = [
            f"{mention(name)} in {rows.sum():,} ({rows.mean():.1%})"
            for name, rows in by_column.items()
            if rows.any()
        ]
        if counts:
            yield f"Values were {words} for {join_words(counts)}."


def _describe_baseline(record: Record) -> Iterator[str]:
    about, completed = record.about, record.completed
    if left_out := len(completed.table) - completed.used.sum():
        how = " (a complete-case analysis)" if about.method == "complete_case" else ""
        yield (
            f"We left out the {left_out:,} observations that lacked a value which the analysis "
            f"needed{how}. This assumes that the others represent them."
        )
    if completed.kind != "mean":
        return
    filled = {name: completed.table[name] for name in completed.support.values}
    unknown = [name for name, column in filled.items() if column.unknown.any()]
    if unknown and about.method == "indicator":
        yield (
            f"We treated a missing value of {name_columns(record, unknown)} as a value of its own, "
            "by filling it with a constant and adding an indicator to the models (the "
            "missing-indicator method; Blake et al., 2020). This assumes that values which were "
            "not recorded did not affect the choice of treatment."
        )
    elif unknown:
        yield (
            f"We replaced missing values of {name_columns(record, unknown)} by the mean, or the "
            "mode if discrete, and treated them as observed."
        )
    if any(column.bounds for column in filled.values()):
        yield (
            "A value known to lie between two bounds was replaced by their midpoint, one below a "
            "limit by half of it if the variable is never negative, and any other by its limit."
        )


def _describe_mechanism(record: Record) -> Iterator[str]:
    table, stated = record.completed.table, record.about.settings.get("missingness")
    unknown = [name for name in table.incomplete if table[name].unknown.any()]
    is_rest = any(column.bounds for column in table.columns.values())
    if is_rest:
        yield "Values with known bounds were imputed within them."
    if stated is not None:
        coefficient, column = stated["coefficient"], stated["column"]
        how = "estimated from the data" if coefficient is None else f"fixed at {coefficient:g}"
        if stated["independent_of"]:
            others = name_columns(record, stated["independent_of"])
            how += f", assuming no further dependence on {others}"
        yield (
            f"In a logistic selection model, we let the missingness of "
            f"{name_columns(record, [column])} depend on its own value, with the log odds ratio "
            f"{name_missingness_contrast(record)} {how}."
        )
        unknown, is_rest = [name for name in unknown if name != column], True
    if unknown:
        yield (
            f"We assumed that {'other ' if is_rest else ''}values were missing at random: given "
            "what was observed, being missing did not depend on the value itself."
        )


def _describe_fi(record: Record) -> Iterator[str]:
    completed = record.completed
    points = "draws from a proposal distribution" if completed.kind == "draws" else "sets of values"
    yield (
        "We used fractional imputation (Kim, 2011; Corder and Yang, 2020). Each incomplete "
        f"observation was represented by {completed.support.counts.mean():,.0f} {points} on "
        "average, weighted by their probability given its observed values, under a joint model of "
        "the incomplete variables, the treatment and the outcome, given the complete confounders."
    )


def _describe_multiple(record: Record) -> Iterator[str]:
    about = record.about
    modelled = (
        "the incomplete variables, the treatment and the outcome"
        if about.settings["options"]["outcome"]
        else "the incomplete variables and the treatment, without the outcome"
    )
    sampler = about.details["sampler"]
    if "NUTS" in sampler:
        sampler = "the No-U-Turn sampler (Hoffman and Gelman, 2014)"
    yield (
        f"We used multiple imputation (Rubin, 1987), drawing {about.details['imputations']} "
        "completed data sets from the posterior predictive distribution of a joint model of "
        f"{modelled}, given the complete confounders."
    )
    yield f"Its parameters were drawn by {sampler}."


def _describe_imputation_models(record: Record) -> Iterator[str]:
    about, completed = record.about, record.completed
    roles = (completed.treatment, completed.outcome, completed.time)
    imputed = [name for name in completed.support.values if name not in roles]
    models = {name: about.submodels[name] for name in imputed if name in about.submodels}
    models |= about.details.get("imputers", {})
    by_kind: dict[str, list[str]] = {}
    for name, (_, family) in models.items():
        by_kind.setdefault(name_family(family), []).append(name)
    if models:
        parts = (f"{kind} for {name_columns(record, names)}" for kind, names in by_kind.items())
        yield f"The joint model used {join_words(parts)}."
    formulas = " ".join(formula for formula, _ in models.values())
    auxiliary = [
        name
        for name in completed.table.columns
        if name not in (*roles, *completed.confounders, about.details.get("group"))
        and is_named(name, formulas)
    ]
    if auxiliary:
        yield f"As auxiliary information, it used {name_columns(record, auxiliary)}."
    if "correction" in about.details or about.is_robust_mi:
        added = ", with penalised curves and interactions" if SHRUNKEN in formulas else ""
        yield f"It was fitted apart from the analysis models below{added}."
    elif about.settings["options"].get("outcome", True):
        yield "It included the analysis models below, with all of their terms."
    if (steadied := about.details.get("steadied")) and about.method != "mi":
        yield (
            f"The coefficients that imputed {name_columns(record, steadied)} were penalised, since "
            "some levels never occurred with some values of other variables."
        )
    if computed := [name for name in imputed if name not in models]:
        yield f"We computed {name_columns(record, computed)} from other variables' imputed values."


def _describe_correction(record: Record) -> Iterator[str]:
    about = record.about
    yield (
        "To guard against a wrong imputation model, the estimating equations were augmented "
        "(Robins et al., 1994) with the differences between observed values and their imputations, "
        "weighted by the odds of being missing from a penalised logistic model."
    )
    columns = [record.completed.table[name] for name in record.completed.support.values]
    condition = "either the imputation model or the model of missingness is correct"
    if "missingness" in about.settings:
        condition = f"the stated log odds ratio is correct, and {condition}"
    if sum(column.unknown.any() for column in columns) > 1:
        yield f"This removes each variable's bias, and most of their joint bias, if {condition}."
    else:
        yield f"This removes the imputation's bias in large samples if {condition}."
    if any(column.bounds for column in columns):
        yield "It does not cover the values with bounds, which rest on their stated distribution."
    yield (
        "Imputed values' inverse propensity weights were capped at the largest of any observation"
        f"{'' if about.dose else ' in their arm'}, and extreme augmentation terms were bounded."
    )
