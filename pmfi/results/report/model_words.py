"""What a methods section says of the models."""

import re
from collections.abc import Iterable, Iterator

from pmfi.diagnostics.learners import describe_bounded
from pmfi.errors import join_words
from pmfi.record import Record

SHRUNKEN = " + shrunken terms"
_FAMILIES = {
    "gaussian": "normal linear regression",
    "student_t": "linear regression with Student's t errors",
    "lognormal": "lognormal regression",
    "gamma": "gamma regression",
    "beta": "beta regression",
    "bernoulli": "logistic regression",
    "poisson": "Poisson regression",
    "negative_binomial": "negative binomial regression",
    "categorical": "multinomial logistic regression",
    "ordinal": "proportional odds regression",
    "censored_gaussian": "censored normal regression",
    "cox": "proportional hazards regression",
    "weibull": "Weibull regression",
    "stratified_cox": "treatment-stratified proportional hazards regression",
    "stratified_weibull": "treatment-stratified Weibull regression",
}


def name_columns(record: Record, names: Iterable[str]) -> str:
    """Columns as a sentence lists them."""
    return join_words(map(record.about.labels.mention, names))


def name_family(family: str) -> str:
    """A kind of model in words. A graph's has only its distribution's name."""
    if family.startswith("observed values"):
        return "a semiparametric regression over bins of the observed values"
    return _FAMILIES.get(family.partition("(")[0], f"the distribution {family}")


def is_named(column: str, formulas: str) -> bool:
    """Whether some formulas name a column, other than in an offset."""
    terms = re.sub(r"offset\((?:[^()]|\([^()]*\))*\)", "", formulas)
    return bool(re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.])", terms))


def list_confounders(record: Record) -> list[str]:
    """The user's confounders, without the parts of a derived one, offsets or indicators."""
    about, completed = record.about, record.completed
    formulas = " ".join(about.submodels[x][0] for x in (completed.treatment, completed.outcome))
    indicators = [f"{x}_missing" for x in completed.support.values if about.method == "indicator"]
    reads_all = "learners" in record.checks or "~" not in formulas or is_named(".", formulas)
    return [
        name
        for name in completed.confounders
        if name not in indicators and (reads_all or is_named(name, formulas))
    ]


def find_group(record: Record) -> str | None:
    """The column whose groups have random effects. Older files show it in their parameters."""
    names = record.parameters["parameter"].values.tolist()
    scales = (re.search(r": sd\(.+ \| (.+)\)$", name) for name in names)
    return record.about.details.get("group") or next((x[1] for x in scales if x), None)


def describe_models(record: Record) -> Iterator[str]:
    """The treatment's and the outcome's models, and how they were fitted."""
    if "learners" in record.checks:
        yield from _describe_learners(record)
        return
    about, completed = record.about, record.completed
    yield f"The treatment was modelled by {_describe_one(record, completed.treatment)}."
    yield f"The outcome was modelled by {_describe_one(record, completed.outcome)}."
    if is_flexible := SHRUNKEN in about.submodels[completed.outcome][0]:
        yield (
            "Both models also had splines of any numeric confounders, and any pairwise "
            "interactions among up to 16 of the confounders' terms, with penalties chosen by "
            "marginal likelihood (Wood and Fasiolo, 2017)."
        )
    if group := find_group(record):
        yield (
            f"Wherever a model had random effects for {about.labels.mention(group)}, they were "
            "normal and were integrated out by adaptive quadrature."
        )
    is_joint = about.method != "mi" and "correction" not in about.details
    is_steadied = is_joint and "steadied" in about.details
    is_penalised = is_flexible or is_steadied or about.settings["options"].get("priors")
    weighted = "weighted " if about.settings.get("design", {}).get("weights") else ""
    how = f"{'penalised ' if is_penalised else ''}{weighted}maximum likelihood"
    if about.settings["options"].get("priors"):
        how += ", with the priors as a penalty"
    if "correction" in about.details:
        yield f"They were fitted to the completed data by {how}, with the same augmentation."
    elif about.method == "mi" and len(completed.support.units):
        yield f"They were refitted to each completed data set by {how}."
    elif record.is_fractional:
        yield f"All the models were fitted together by {how}."
    else:
        yield f"They were fitted by {how}."


def _describe_one(record: Record, column: str) -> str:
    """A model's kind and its terms, which are in words if they are the default ones."""
    formula, family = record.about.submodels[column]
    _, tilde, terms = (part.strip() for part in formula.removesuffix(SHRUNKEN).partition("~"))
    if not tilde:
        return f"{name_family(family)} ({formula})"
    treatment, every = record.completed.treatment, " + ".join(list_confounders(record))
    crossed = "the treatment, the confounders and the interaction of the treatment with each"
    defaults = {
        every: "the confounders",
        f"{treatment} + {every}": "the treatment and the confounders",
        f"{treatment} * ({every})": crossed,
        f"ns({treatment}, df=5) + {every} + {treatment}:({every})": "a natural spline of the dose "
        "with 5 degrees of freedom, the confounders and the product of the dose with each",
        "1": "a constant alone",
    }
    return f"{name_family(family)} on {defaults.get(terms.replace('`', ''), f'the terms {terms}')}"


def _describe_learners(record: Record) -> Iterator[str]:
    learning, about, completed = record.checks["learners"], record.about, record.completed
    for role, column in (("treatment", completed.treatment), ("outcome", completed.outcome)):
        family = about.submodels[column][1]
        how = family.removeprefix("learned by ")
        if family.startswith("learned: "):
            how = f"a weighted average of two models ({family.removeprefix('learned: ')})"
        inputs = "the confounders" if role == "treatment" else "the treatment and the confounders"
        yield f"The {role} was predicted from {inputs} by {how}."
    repeats = learning.sizes["repeat"]
    whole = " of whole clusters" if about.settings.get("design", {}).get("cluster") else ""
    averaged = f", and their predictions were averaged over {repeats} splits" if repeats > 1 else ""
    yield (
        f"These learners were cross-fitted (Chernozhukov et al., 2018) in "
        f"{learning['fold'].values.max() + 1} folds{whole}{averaged}."
    )
    if "correction" in about.details:
        yield (
            "They were trained on tables completed by the fractional weights, and then took the "
            "place of the parametric models in those weights, in alternating rounds."
        )
    if bounded := describe_bounded(learning):
        yield bounded
