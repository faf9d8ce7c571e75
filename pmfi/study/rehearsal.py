"""A study of the user's own table: which method gets its full-data answer back?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.arrays import take_rows
from pmfi.data.design import Design
from pmfi.data.intervals import limit_columns
from pmfi.diagnostics.warning_lists import collect_warnings
from pmfi.effects.doses.summary import summarise_doses
from pmfi.effects.options import AnyEstimator, EffectOptions
from pmfi.errors import OptionError, require_count, warn
from pmfi.files.tables.declared import Declared
from pmfi.fitting.inputs import Input, read_input
from pmfi.fitting.pipeline import fit
from pmfi.limits import Limits
from pmfi.methods.learner_options import Learners
from pmfi.methods.options import MI, Method
from pmfi.model.specification import Model, statement_of
from pmfi.offered.analyses import describe_fit, describe_question, describe_table
from pmfi.offered.features import Feature
from pmfi.offered.refusals import find_refusal, require_offered
from pmfi.results import tables
from pmfi.study.deletion import Deletion
from pmfi.study.population import (
    Population,
    Resampler,
    find_population,
    has_small_strata,
    without_strata,
)
from pmfi.study.replicate import FULL_DATA_ESTIMATE
from pmfi.study.specification import OF_THE_EFFECT, Study, label_entries

_USUAL = ("fi", "robust", "mi", "complete_case")
_POOLED = " The strata have too few clusters to draw from, so the samples are not stratified."


class Rehearsal:
    """A study's generator, which resamples a population and deletes values as its table does."""

    def __init__(self, given: Input, population: Population) -> None:
        model_frame = given.model_frame
        roles = [name for name in (*model_frame.responses, model_frame.time) if name]
        self.population, self.resampler = population, Resampler.of(given, population)
        self.deletion = Deletion.of(model_frame.shown, roles)
        # A value goes with its limits, and with every column that is computed from it.
        bounds = statement_of(given.model).bounds
        self.companions = {name: limit_columns({name: pair}) for name, pair in bounds.items()}
        self.derived = [(item.column.name, item.sources) for item in model_frame.derived]

    def __call__(self, rng: np.random.Generator, full: bool = False) -> pd.DataFrame:
        """One sample, which is `full` before its values are deleted."""
        sample, rows = self.resampler.draw(self.population.frame, rng)
        lost = dict(self.deletion.draw(take_rows(self.population.columns, rows), rng))
        if full:
            return sample
        for name, limits in self.companions.items():
            lost |= dict.fromkeys(limits, lost[name]) if name in lost else {}
        for name, sources in self.derived:
            if gaps := [lost[source] for source in sources if source in lost]:
                lost[name] = np.any(gaps, axis=0)
        for name in lost.keys() & sample.columns:
            sample[name] = sample[name].mask(lost[name])
        return sample


def rehearse(
    model: Model,
    data: object,
    methods: Sequence[str] | Mapping[str, Method] | None = None,
    *,
    estimators: Sequence[str] | Mapping[str, AnyEstimator] = ("aipw",),
    learners: Learners | None = None,
    design: Design | None = None,
    na: Declared = (),
    seed: int = 0,
    limits: Limits | None = None,
    **options: Any,
) -> Study:
    """A study of how well each method would do on a table like yours.

    Each sample is drawn from your complete rows, and loses values as your table does. Each method
    is scored against that sample's answer before the loss. With too few complete rows, your model
    completes the table first, and a warning says which methods that favours.

    Args:
        model: As in `pmfi.fit`.
        data: As in `pmfi.fit`.
        methods: As in `Study`, where `"mi"` uses the quick Laplace sampler. By default those of
            `"fi"`, `"robust"`, `"mi"` and `"complete_case"` that go with the analysis.
        estimators: As in `Study`.
        learners: As in `Study`.
        design: As in `pmfi.fit`. Clusters are drawn whole, within strata.
        na: As in `pmfi.fit`.
        seed: As in `Study`.
        limits: As in `pmfi.fit`.
        **options: The options of the effect that `Study` takes, such as `estimand` and `at`.

    Returns:
        The study. Pass the results of its `run` to `tabulate` and `plot`.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> study = pmfi.study.rehearse(model, pmfi.datasets.simulate(300, seed=1), ["fi", "mean"])
        >>> results = study.run(3, workers=1, progress=False)
        >>> pmfi.study.tabulate(results).index.tolist()
        ['fi', 'mean', 'full_data']
    """
    question = EffectOptions.of(options)
    require_offered(Feature.REHEARSAL | describe_question(question))
    for name in options.keys() - {*OF_THE_EFFECT}:
        if options.pop(name) is not None:
            raise OptionError(f"A rehearsal takes no {name}=. Name that arm in the model.")
    require_count("seed", seed, 0)
    given = read_input(model, data, design, na, limits, 1, learners)
    for message in given.warnings:
        warn(message)
    if np.ndim(cast(float, question.at)):
        raise OptionError("A rehearsal follows one effect. Give at= (--at) one time.")
    is_pooled = design is not None and has_small_strata(given.sampling)
    if design is not None and is_pooled:
        design = replace(design, strata=None)
        given = without_strata(given)
    if statement_of(model).dose and question.dose is None and question.shift is None:
        # The table's own default, since each sample would else choose another.
        summary = summarise_doses(given.model_frame.prepare(None), given.sampling.weights)
        options["dose"] = tuple(summary.pair)
    if methods is None:
        analysis = describe_table(model, given.model_frame)
        analysis |= describe_question(question, [*label_entries("estimators", estimators).values()])
        methods = [
            name
            for name in _USUAL
            if not find_refusal(analysis | describe_fit(model, name, design, None, learners))
        ] or _USUAL
    quick = MI(sampler="laplace")
    chosen = {k: quick if x == "mi" else x for k, x in label_entries("methods", methods).items()}
    population = find_population(given, seed)
    if design is not None:
        design = replace(design, frequency=None)
    description = _describe(given, population)
    study = Study(
        Rehearsal(given, population),
        model,
        chosen,
        estimators,
        seed=seed,
        truth=FULL_DATA_ESTIMATE,
        design=design,
        learners=learners,
        limits=limits,
        note=description + (_POOLED if is_pooled else ""),
        **options,
    )
    if population.is_imputed:
        warn(description)
    effect = _try_full_sample(study, model)
    if effect["estimate"].size > 1:
        raise OptionError(
            "A rehearsal follows one effect. Choose one arm with arm= (--arm), or two doses."
        )
    if "time" in effect.coords and question.measure != "hazard_ratio":
        # Each sample would else choose its own default time.
        return replace(study, at=effect["time"].item())
    return replace(study, **tables.settle_doses(effect))


def _try_full_sample(study: Study, model: Model) -> xr.Dataset:
    """One sample's effect, so that a fault in the analysis shows before any long run."""
    sample = study.generate(np.random.default_rng(study.seed), full=True)
    options = {name: getattr(study, name) for name in OF_THE_EFFECT if name != "variance"}
    estimator = "regression" if study.measure == "uncensored" else "hajek"
    with collect_warnings():
        found = fit(model, sample, design=study.design, seed=0, limits=study.limits, progress=False)
        return found.effect(estimator, **options)


def _describe(given: Input, population: Population) -> str:
    rows, kept = len(given.frame), len(np.unique(population.origins))
    if not population.is_imputed:
        return f"Samples are drawn from the {kept:,} complete rows of the table's {rows:,}."
    imputer, favoured = "robust FI's wide model", "the robust methods, which impute from it"
    if given.model_frame.group is not None:
        imputer, favoured = "your model", "FI and MI, which impute from it"
    left_out = f", less the {rows - kept:,} that have no follow-up" if kept < rows else ""
    return (
        f"Too few rows are complete, so samples are drawn from the table's {rows:,}{left_out}, as "
        f"{imputer} completed them. That favours {favoured}. For a check that favours none, "
        "rehearse again without the columns that are missing most."
    )
