"""The rows from which a rehearsal draws: a table's complete ones, or completed copies of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmfi.arrays import Array, Columns, take_rows
from pmfi.data.coding import Column
from pmfi.data.design import Sampling
from pmfi.data.intervals import limit_columns
from pmfi.data.markers import LITERAL
from pmfi.diagnostics.warning_lists import collect_warnings
from pmfi.effects.nuisance import JointNuisance
from pmfi.errors import DataError, OptionError
from pmfi.fitting.inputs import Input
from pmfi.fitting.pipeline import fit_input
from pmfi.imputation.support import choose, ranges
from pmfi.model.formula.derived import with_derived
from pmfi.model.formula.reading import with_computed
from pmfi.model.formula.statement import Formulas
from pmfi.model.specification import statement_of

# Complete rows are enough if they are half of the table, or a quarter and a thousand. With fewer, a
# sample would repeat each of them many times, and show their accidents as a method's bias.
_ENOUGH_SHARE, _LEAST_SHARE, _MANY_ROWS = 0.5, 0.25, 1000
# Drawing k clusters from a stratum's own k gives (k − 1) / k of its variance: half, for a pair.
_FEWEST_CLUSTERS = 10
_COPIES = 5  # Of a completed table, so that no one draw of a value stands for it.


class Population(NamedTuple):
    """Rows without gaps, as the user wrote them and as the model codes them.

    `origins` are their positions in the table, and `copies` their completed tables' numbers.
    """

    frame: pd.DataFrame
    columns: Columns
    origins: Array
    copies: Array
    is_imputed: bool


def find_population(given: Input, seed: int) -> Population:
    """The complete rows if they are enough, and else the table as its model completes it."""
    table, frame = given.model_frame.shown, _keep_used(given)
    columns = {name: column.plausible for name, column in table.columns.items()}
    for name in given.model_frame.filled.counts:
        frame[name] = _fill(frame[name], table[name], table[name].values, ~table[name].missing)
    rows = np.flatnonzero(~np.any([x.unknown for x in table.columns.values()], axis=0))
    if len(rows) == len(table):
        raise DataError(
            "No value that the model uses is missing, so every method gives one answer and there "
            "is nothing to rehearse. Use pmfi.fit."
        )
    share = len(rows) / len(table)
    if share >= _ENOUGH_SHARE or (share >= _LEAST_SHARE and len(rows) >= _MANY_ROWS):
        return Population(frame.take(rows), take_rows(columns, rows), rows, 0 * rows, False)
    return _complete(given, frame, seed)


def _keep_used(given: Input) -> pd.DataFrame:
    """The columns that the model and the design read, with any that the model computes."""
    frame, statement = given.frame, statement_of(given.model)
    names = [*given.model_frame.shown.columns, *limit_columns(statement.bounds)]
    names += [item.column.name for item in given.model_frame.derived]
    if isinstance(statement, Formulas):
        if statement.has_dot:
            known = list(frame.columns)
            sources = statement.trace_sources(statement.computable, known)
            names += [name for name in known if name not in sources]
        frame = with_computed(statement, frame)[0]
    if (design := given.design) is not None:
        names += filter(None, (design.weights, design.cluster, design.strata))
    kept = frame.loc[:, frame.columns.isin(names)].reset_index(drop=True)
    kept.attrs = {name: x for name, x in given.frame.attrs.items() if name == LITERAL}
    return kept


def _complete(given: Input, frame: pd.DataFrame, seed: int) -> Population:
    """Completed copies of the table. A blank follow-up is never imputed, so its row is left out."""
    model_frame, frames, coded = given.model_frame, [], []
    shown = model_frame.shown.columns
    every = {**shown, **{item.column.name: item.column for item in model_frame.derived}}
    for columns in _impute(given, seed):
        values, filled = with_derived(columns, model_frame.derived), frame.copy()
        for name, column in every.items():
            if column.unknown.any():
                written = frame.get(name, pd.Series(np.nan, frame.index))
                gaps = column.unknown & ~np.isnan(values[name])
                filled[name] = _fill(written, column, values[name], gaps)
        frames.append(filled)
        coded.append(columns)
    columns = {name: np.concatenate([item[name] for item in coded]) for name in shown}
    rows = np.flatnonzero(~np.isnan(np.array([*columns.values()])).any(axis=0))
    whole = pd.concat(frames, ignore_index=True).take(rows)
    return Population(whole, take_rows(columns, rows), rows % len(frame), rows // len(frame), True)


def _impute(given: Input, seed: int) -> Iterator[Columns]:
    """Coded tables, each with one of every incomplete row's points, drawn by their weights."""
    method = "robust" if given.model_frame.group is None else "fi"
    with collect_warnings():  # They are about an effect that nobody asked for.
        fit = fit_input(given._replace(learners=None), method, JointNuisance(), seed=seed)
    if not fit.converged:
        raise DataError(
            "The table has too few complete rows, and the model that should complete it did not "
            "converge. Fit it with pmfi.fit to see why."
        )
    result, rng = fit._estimation.live("imputations").result, np.random.default_rng(seed)
    support, shown = result.support, given.model_frame.shown
    uniforms = rng.random((len(support.units), _COPIES))
    for points in choose(result.fractional_weights, support.starts, support.counts, uniforms).T:
        columns = {name: column.plausible.copy() for name, column in shown.columns.items()}
        for name in (name for name in support.values if name in columns):
            lacking = shown[name].unknown[support.units]
            drawn = support.values[name][points[lacking]]
            if (domain := result.imputer.joint.factors[name].domain) and domain.donors:
                drawn = domain.draw_donors(drawn, rng)
            columns[name][support.units[lacking]] = drawn
        yield columns


def _fill(written: pd.Series, column: Column, values: Array, rows: Array) -> pd.Series:
    """A user's column with coded `values` in some rows, each level as the user wrote it."""
    if column.levels is None:
        return written.astype(float if written.dtype.kind in "fiu" else object).mask(rows, values)
    sources = np.arange(len(written))
    for code in np.unique(values[rows & ~np.isnan(values)]):
        # A level that only a skipped question gives is never written, and its rows stay blank.
        if len(donors := np.flatnonzero((column.values == code) & written.notna().to_numpy())):
            sources[rows & (values == code)] = donors[0]
    return written.take(sources).set_axis(written.index)


def has_small_strata(sampling: Sampling) -> bool:
    """Whether the strata have on average too few clusters to be resampled one by one."""
    if sampling.stratum is None or (count := len(np.unique(sampling.stratum))) == 1:
        return False
    return len(sampling.stratum) / count < _FEWEST_CLUSTERS


def without_strata(given: Input) -> Input:
    """The same clusters, in one stratum."""
    assert given.design is not None and given.sampling.stratum is not None
    sampling = replace(given.sampling, stratum=0 * given.sampling.stratum)
    return given._replace(design=replace(given.design, strata=None), sampling=sampling)


@dataclass(frozen=True)
class Resampler:
    """Draws a population's rows as the table's were drawn: clusters within strata.

    Each cluster has `sizes` of the `rows`, from its `starts`. Each of the `strata` has some
    clusters, and the number of them to draw. The `relabelled` columns name clusters or groups.
    """

    rows: Array
    starts: Array
    sizes: Array
    strata: list[tuple[Array, int]]
    relabelled: list[str]

    @classmethod
    def of(cls, given: Input, population: Population) -> "Resampler":
        """That of samples with about as many rows in each stratum as the table has."""
        sampling, model_frame = given.sampling, given.model_frame
        names = {given.design.cluster if given.design else None, model_frame.group}
        relabelled = sorted(name for name in names if name is not None)
        for name in (name for name in relabelled if name in model_frame.confounders):
            raise OptionError(
                f"A rehearsal draws new clusters of {name!r}, so no term can read it. Leave it out "
                "of the terms, or of the design."
            )
        count = len(sampling.weights)
        cluster = np.arange(count) if sampling.cluster is None else sampling.cluster
        stratum = (
            np.zeros(count, np.intp) if sampling.stratum is None else sampling.stratum[cluster]
        )
        keys = population.copies * count + cluster[population.origins]
        rows = np.argsort(keys, kind="stable")
        _, starts, sizes = np.unique(keys[rows], return_index=True, return_counts=True)
        strata, owners = [], stratum[population.origins[rows[starts]]]
        for k in np.unique(owners):
            members = np.flatnonzero(owners == k)
            strata.append((members, max(round(np.sum(stratum == k) / sizes[members].mean()), 2)))
        return cls(rows, starts, sizes, strata, relabelled)

    def draw(self, frame: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, Array]:
        """A sample, and its rows' positions. A cluster that is drawn twice counts as two."""
        drawn = np.concatenate([rng.choice(members, count) for members, count in self.strata])
        rows = self.rows[ranges(self.starts[drawn], self.sizes[drawn])]
        sample = frame.take(rows).reset_index(drop=True)
        draws = np.repeat(np.arange(len(drawn)), self.sizes[drawn])
        for name in self.relabelled:
            sample[name] = sample.groupby([draws, name], sort=False, observed=True).ngroup()
        return sample, rows
