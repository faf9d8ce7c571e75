"""The confounders by arm, as the first table of a paper has them, and each unit's weight."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from pmfi.arrays import Array
from pmfi.data.quantiles import QUARTILES, find_quantiles
from pmfi.data.treatment import TREATED
from pmfi.diagnostics.balance import TermBalance, measure_balance
from pmfi.diagnostics.weighted_sums import (
    WEIGHTINGS,
    codes_of,
    levels_of,
    row_weights,
    sum_weighted_rows,
)
from pmfi.imputation.completed import Completed


def table_one(
    completed: Completed, estimand: str, treated: int | None, method: str
) -> pd.DataFrame:
    """The result of `Fit.table_one`."""
    frame = _describe(completed, estimand, treated)
    # The indicator method's filled values stand for nothing.
    for name in completed.support.values if method == "indicator" else ():
        weights = completed.sampling_weights * ~completed.table[name].unknown
        seen = replace(completed, confounders=[name], sampling_weights=weights)
        frame.update(_describe(seen, estimand, treated))
    return frame


def _describe(completed: Completed, estimand: str, treated: int | None) -> pd.DataFrame:
    sums = sum_weighted_rows(completed, estimand, completed.confounders, treated)
    found = measure_balance(completed, sums, estimand, treated)
    table = completed.table
    arms = completed.arms
    members = arms.rows(table[arms.column].values)
    missing = [[np.sum(table[name].missing & rows) for name in found.columns] for rows in members]
    parts = {"missing": missing, "mean": found.means[0], "sd": found.sd[0]}
    parts |= {"weighted_mean": found.means[1], "weighted_sd": found.sd[1]}
    columns = {
        (name, arm): line
        for name, lines in parts.items()
        for arm, line in zip(arms.labels, lines, strict=True)
    }
    columns |= {("smd", name): x for name, x in zip(WEIGHTINGS, found.smd, strict=True)}
    columns |= _count_and_rank(completed, found, estimand, treated)
    frame = pd.DataFrame(columns, index=pd.Index(found.labels, name="term"))
    counts = [int(np.sum(rows & completed.used)) for rows in members]
    frame.attrs.update(
        estimand=estimand,
        rows=dict(zip(arms.labels, counts, strict=True)),
        effective_size=dict(zip(arms.labels, sums.effective_size[1].tolist(), strict=True)),
    )
    return frame


def _count_and_rank(
    completed: Completed, balance: TermBalance, estimand: str, treated: int | None
) -> dict[tuple[str, Hashable], Array]:
    """By arm, the rows at each level, and each number's quartiles before and after weighting."""
    arms, owners = completed.arms.labels, np.array(balance.columns)
    counts = np.full((len(arms), len(owners)), np.nan)
    quartiles = np.full((len(WEIGHTINGS) * len(arms), len(QUARTILES), len(owners)), np.nan)
    weights = np.hstack([row_weights(block, estimand, treated) for block in completed.blocks()])
    # Rows count once each, whatever their sampling weights.
    rows = completed.weights * (weights[: len(arms)] > 0)
    units = [completed.weights @ (line > 0) for line in weights]
    for name in dict.fromkeys(balance.columns):
        values, places = completed.column(name), np.flatnonzero(owners == name)
        if levels := levels_of(completed, name):
            codes = codes_of(completed.table[name], levels, values)
            found = np.array([np.bincount(codes, line, len(levels)) for line in rows])
            counts[:, places] = found[:, -len(places) :]
            continue
        order = np.argsort(values)
        ordered = values[order]
        for k, line in enumerate(weights):
            found = find_quantiles(ordered, line[order], units[k], QUARTILES.values())
            quartiles[k, :, places[0]] = found
    parts = {"count": counts}
    for prefix, lines in zip(("", "weighted_"), np.split(quartiles, len(WEIGHTINGS)), strict=True):
        parts |= {prefix + name: lines[:, k] for k, name in enumerate(QUARTILES)}
    return {(name, arm): x[k] for name, x in parts.items() for k, arm in enumerate(arms)}


def unit_weights(completed: Completed, estimand: str, treated: int | None) -> pd.DataFrame:
    """The result of `Fit.unit_weights`."""
    arms, size = completed.arms, len(completed.table)
    names = [f"propensity_{level}" for level in arms.levels] if arms.several else ["propensity"]
    found = np.full((len(names) + 1, size), np.nan)
    for block in completed.blocks():
        chances = completed.propensities(block.rows)[0 if arms.several else TREATED :]
        weights = row_weights(block, estimand, treated)[len(arms.arms) :].sum(axis=0)
        lines = np.vstack([chances * block.weights, weights])
        found[:, block.units] = np.add.reduceat(lines, np.cumsum(block.counts) - block.counts, 1)
    frame = pd.DataFrame(found.T, completed.table.index.copy(), [*names, "weight"])
    frame.attrs["estimand"] = estimand
    return frame
