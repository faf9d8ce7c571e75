"""Supports of random draws: the paper's proposal, and a user's own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.bounds import bounds_in
from pmfi.data.coding import Column
from pmfi.errors import OptionError, listing
from pmfi.imputation.likelihood import Problem
from pmfi.imputation.missing_values import MissingValues
from pmfi.imputation.placement import proposals
from pmfi.imputation.support import Support
from pmfi.methods.contract import FitContext
from pmfi.methods.options import FI, Draws


def draw_support(context: FitContext, problem: Problem, options: FI, start: Array) -> Support:
    """The support that `options.draws` and `options.proposal` ask for."""
    units, rng, draws = problem.incomplete, context.rng("support"), options.draws
    if isinstance(draws, int | np.integer):
        if options.proposal is None:
            # The paper proposes from the incomplete columns' own models.
            own = replace(problem, joint=problem.joint.only(problem.missing))
            fitted = proposals(MissingValues(own, start, 0), units, True, rng)
            return Support.concatenate([item.draws(draws, rng) for item in fitted])
        table = context.model_frame.table.take(units)
        rows = {name: column.decode(column.values) for name, column in table.columns.items()}
        draws = options.proposal(pd.DataFrame(rows, index=table.index), draws, rng)
    if not isinstance(draws, Draws) or not isinstance(draws.values, Mapping):
        raise OptionError("Give draws as pmfi.Draws(values={column: array}, log_density=array).")
    return _check_draws(draws, problem, context)


def _check_draws(draws: Draws, problem: Problem, context: FitContext) -> Support:
    units = problem.incomplete
    if set(draws.values) != set(problem.missing):
        raise OptionError(
            f"Draws must hold exactly the incomplete columns, {listing(problem.missing, 20)}, and "
            f"these hold {listing(draws.values, 20)}."
        )
    log_density = np.asarray(draws.log_density, dtype=float)
    shapes = {log_density.shape, *(np.shape(values) for values in draws.values.values())}
    has_rows = log_density.ndim == 2 and len(log_density) == len(units) and log_density.size
    if len(shapes) > 1 or not has_rows:
        raise OptionError(
            f"Each array of Draws must have the shape ({len(units)} incomplete rows, draws), and "
            f"these have {listing(shapes)}."
        )
    if not np.isfinite(log_density).all():
        raise OptionError("Draws.log_density must be finite: each draw was possible. Correct it.")
    values, log_base = {}, -log_density
    for name, missing in problem.missing.items():
        lacking = missing[units]
        filled = np.repeat(problem.columns[name][units, None], log_density.shape[1], axis=1)
        domain = problem.joint.factors[name].domain
        given = np.asarray(draws.values[name])[lacking]
        is_discrete = bool(domain and domain.discrete)
        filled[lacking] = _code_draws(context.model_frame.table[name], given, is_discrete)
        values[name] = filled.ravel()
        if (bounds := bounds_in(problem.columns, name)) is not None:
            inside = (bounds.lower[units, None] <= filled) & (filled <= bounds.upper[units, None])
            log_base = np.where(inside, log_base, -np.inf)
    return Support(units, np.full(len(units), log_density.shape[1]), values, log_base.ravel())


def _code_draws(column: Column, given: Array, discrete: bool) -> Array:
    if column.levels is None:
        coded = pd.to_numeric(given.ravel(), errors="coerce").astype(float)
    else:
        places = {level: place for place, level in enumerate(column.levels)}
        coded = np.array([places.get(item, np.nan) for item in given.ravel().tolist()], float)
    if (wrong := ~np.isfinite(coded) | (discrete & (np.floor(coded) != coded))).any():
        raise OptionError(
            f"The draws of {column.name!r} include {listing(given.ravel()[wrong][:1].tolist())}, "
            "which the column cannot take. Draw from its own values."
        )
    return coded.reshape(given.shape)
