"""Complete cases, mean imputation and indicators: what people do without a model of the gaps."""

from dataclasses import replace

import numpy as np

from pmfi.arrays import Array, take_rows
from pmfi.data.coding import Column
from pmfi.data.table import Table
from pmfi.data.treatment import Treatment
from pmfi.errors import DataError, listing
from pmfi.imputation.support import Support
from pmfi.methods.contract import FitContext, MethodResult
from pmfi.methods.fractional import fit_prepared
from pmfi.methods.learner_options import keep_rows
from pmfi.methods.options import FI
from pmfi.model.formula.indicators import add_indicators
from pmfi.model.formula.plans import FormulaFrame
from pmfi.model.prepared import ModelFrame
from pmfi.progress import ProgressCallback


def fit_complete_cases(context: FitContext, report: ProgressCallback) -> MethodResult:
    """Leave out each row that lacks a value which the treatment or outcome model reads."""
    table = context.model_frame.table
    return _on_rows(context, table, context.model_frame.analysed, report)


def fit_mean_imputed(context: FitContext, report: ProgressCallback) -> MethodResult:
    """Fill each confounder with its mean, or a discrete one with its most frequent value."""
    return _fit_filled(context, "Standard errors treat them as observed.", report)


def with_indicators(frame: ModelFrame) -> ModelFrame:
    """The frame that `fit_with_indicators` needs."""
    assert isinstance(frame, FormulaFrame)
    return add_indicators(frame)


def fit_with_indicators(context: FitContext, report: ProgressCallback) -> MethodResult:
    """The same, for models whose indicators give each blank a coefficient of its own."""
    remark = (
        "An indicator marks them, so a blank is a value of its own. That removes confounding only "
        "if a value that was not recorded played no part in choosing the treatment."
    )
    return _fit_filled(context, remark, report)


def _fit_filled(context: FitContext, remark: str, report: ProgressCallback) -> MethodResult:
    model_frame, table = context.model_frame, context.model_frame.table
    needed = context.roles
    names = [x for x in table.incomplete if x in model_frame.analysed and x not in needed]
    discrete, filled = model_frame.discrete, {}
    for name in names:
        column = _substitute_bounds(table[name], name in discrete)
        weights = context.sampling.weights[~column.missing]
        if name in discrete:
            distinct, codes = np.unique(column.observed, return_inverse=True)
            centre = distinct[np.bincount(codes, weights).argmax()]
        else:
            centre = np.average(column.observed, weights=weights)
        filled[name] = np.where(column.missing, centre, column.values)
    result = _on_rows(context, table.with_values(filled), needed, report)
    if not names:
        return result
    units = np.flatnonzero(result.used & ~table.complete_in(names))
    values = take_rows(filled, units)
    note = f"Missing values of {listing(names)} are set to the mean, or the mode if discrete. "
    note += remark
    if any(table[name].bounds is not None for name in names):
        note += (
            " A value with bounds is set to their middle, or to half an upper limit in a column "
            "that is never negative, or else to its one limit."
        )
    return replace(
        result,
        kind="mean",
        support=Support(units, np.ones_like(units), values, np.zeros(len(units))),
        fractional_weights=np.ones(len(units)),
        notes=[*result.notes, note],
    )


def _substitute_bounds(column: Column, discrete: bool) -> Column:
    """The column with the customary stand-in for each value that has bounds."""
    if (bounds := column.bounds) is None:
        return column
    lower, upper = bounds.lower.clip(0 if column.limits[0] >= 0 else -np.inf), bounds.upper
    if discrete:
        lower, upper = np.ceil(lower), np.floor(upper)
    lower = np.where(np.isinf(lower), upper, lower)
    middle = (lower + np.where(np.isinf(upper), lower, upper)) / 2
    values = np.where(bounds.rows, np.floor(middle) if discrete else middle, column.values)
    return replace(column, values=values, bounds=None)


def _on_rows(
    context: FitContext, table: Table, needed: list[str], report: ProgressCallback
) -> MethodResult:
    shown = context.model_frame.shown
    lacking = [name for name in needed if name in shown.incomplete]
    used: Array = shown.complete_in([context.roles[0], *lacking])
    treatment = context.model_frame.responses[0]
    arms = Treatment.of(table[treatment])
    if not all(rows.any() for rows in arms.rows(table[treatment].values[used])):
        raise DataError(
            f"Only {used.sum()} rows are complete, and they do not cover every arm of "
            f"{treatment!r}. Use method='fi', which needs no complete rows."
        )
    kept = table.take(used)
    kept = replace(kept, columns={name: kept[name] for name in context.model_frame.analysed})
    prepared = context.model_frame.prepare_analysis(kept, context.learners is not None)
    narrowed = replace(context, sampling=context.sampling.take(used))
    if context.learners is not None:
        narrowed = replace(narrowed, learners=keep_rows(context.learners, used))
    result = fit_prepared(narrowed, prepared, FI(), report)
    notes = []
    if not used.all():
        notes.append(f"{(~used).sum():,} rows that lack {listing(lacking)} are left out.")
    details = {
        x: value for x, value in result.details.items() if x not in ("integration_error", "points")
    }
    return replace(result, used=used, notes=result.notes + notes, details=details)
