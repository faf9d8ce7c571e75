"""Read a table as a model and a design ask."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from pmfi.data.coding import code_column
from pmfi.data.dates import placeholder_warnings, read_days
from pmfi.data.design import Design, Sampling, apply_design, design_notes, expand_frequencies
from pmfi.data.labels import ByColumn, ColumnLabels
from pmfi.data.spelling import code_or_blank_warnings
from pmfi.data.table import Table
from pmfi.diagnostics.codes import code_warnings
from pmfi.diagnostics.sparsity import informative
from pmfi.errors import DataError, require_count, require_optional
from pmfi.files.tables.declared import Declared, with_declared_missing
from pmfi.limits import Limits
from pmfi.methods.learner_options import Learners
from pmfi.methods.random_effects import check_groups
from pmfi.model.formula.plans import FormulaFrame
from pmfi.model.prepared import ModelFrame
from pmfi.model.specification import Model, list_computed_from, match_spellings, read
from pmfi.threads import default_workers, use_threads


class Input(NamedTuple):
    """A model with its coded table and its design, and what reading them found.

    `frame` has the same rows as the user wrote them.
    """

    model: Model
    model_frame: ModelFrame
    design: Design | None
    sampling: Sampling
    limits: Limits
    workers: int
    warnings: list[str]
    notes: list[str]
    frame: pd.DataFrame
    learners: Learners | None = None
    labels: ColumnLabels = ColumnLabels()


def read_input(
    model: Model,
    data: object,
    design: Design | None = None,
    na: Declared = (),
    limits: Limits | None = None,
    workers: int | None = None,
    learners: Learners | None = None,
    labels: ByColumn = None,
    units: ByColumn = None,
) -> Input:
    """Check and code the arguments of `fit` that do not depend on the method."""
    require_optional("design", design, Design)
    require_optional("limits", limits, Limits)
    require_optional("learners", learners, Learners)
    if workers is not None:
        require_count("workers", workers)
    limits, stated = limits or Limits(), design or Design()
    spelt, respelt = match_spellings(model, data, design)
    given, declared, warnings = with_declared_missing(spelt, na)
    frame = expand_frequencies(stated, given, limits)
    workers = int(workers or default_workers(len(frame)))
    with use_threads(workers):
        model_frame = read(model, frame, limits)
    if model_frame.group is not None and stated.cluster is None:
        design = replace(stated, cluster=model_frame.group)
        if model_frame.group not in frame.columns:
            frame = frame.assign(**{model_frame.group: model_frame.table[model_frame.group].values})
    sampling = apply_design(design or stated, frame)
    warnings += code_or_blank_warnings(given, model_frame.shown.incomplete)
    warnings += code_warnings(model_frame.shown) + check_groups(model_frame, sampling)
    sources = list_computed_from(model, list(frame.columns))
    warnings += _check_sources(frame, [x for x in sources if x not in model_frame.table.columns])
    for label, rows in informative(model_frame.shown, *model_frame.responses, sampling).items():
        if not rows.any():
            raise DataError(
                f"None of the {label} has both an outcome and a positive weight, so there is "
                "nothing to compare. Check the outcome and the design."
            )
    notes = [*respelt, *declared, *design_notes(stated, given)]
    named = _read_labels(spelt, model_frame, design or stated, labels, units)
    return Input(
        model,
        model_frame,
        design,
        sampling,
        limits,
        workers,
        warnings,
        notes,
        frame,
        learners,
        named,
    )


def _read_labels(
    frame: pd.DataFrame, model_frame: ModelFrame, design: Design, labels: ByColumn, units: ByColumn
) -> ColumnLabels:
    """Those of the columns that a fit uses. The user may name any of the table's."""
    used = [*model_frame.shown.columns, *(item.column.name for item in model_frame.derived)]
    used += filter(None, vars(design).values())
    known = dict.fromkeys([*used, *map(str, frame.columns)])
    found = ColumnLabels.from_file(frame.attrs, used).add(labels, units, known).keep(used)
    if isinstance(model_frame, FormulaFrame):
        found.require_unit(model_frame.time, model_frame.time_unit)
    return found


def _check_sources(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """Warnings of codes for missing values, in the columns behind a computed time or status."""
    messages = []
    for name in (name for name in dict.fromkeys(names) if frame[name].notna().any()):
        if (days := read_days(name, frame[name])) is not None:
            messages += placeholder_warnings(name, days)
        else:
            messages += code_warnings(Table({name: code_column(name, frame[name])}, frame.index))
    return messages
