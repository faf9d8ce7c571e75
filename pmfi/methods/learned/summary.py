"""What a fit records of its learners: how well they predict, and what they predicted."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pmfi.arrays import Array, Columns
from pmfi.effects.caps import cap
from pmfi.effects.nuisance import UNSEEN
from pmfi.imputation.likelihood import Block, Likelihood
from pmfi.methods.contract import MethodResult
from pmfi.methods.learned.nuisance import LearnedNuisance
from pmfi.methods.learner_options import ROLES


def add_learning(result: MethodResult, rows: Likelihood) -> MethodResult:
    """A result with its propensities and the dataset of its learners. `rows` are its own."""
    nuisance, problem = result.analysis.context.nuisance, rows.problem
    assert isinstance(nuisance, LearnedNuisance)
    treatment, outcome = problem.joint.treatment, problem.joint.outcome

    def of_block(block: Block, shares: Array) -> tuple[Array, ...]:
        columns, gather = block.columns, block.runs.gather
        free, means = nuisance.predict(columns)
        chances = cap(columns[treatment], free, nuisance.floors)
        scores = [_score_arms(x, columns, treatment, outcome) for x in nuisance.each_split]
        effects = np.array([gather((x[1:] - x[0]) * shares) for x in scores])
        lines = np.array([*chances, *means, (chances != free).any(axis=0)])
        return block.units, block.runs.spread(block.units), chances, gather(lines * shares), effects

    held = rows.hold_weights(result.fractional_weights)
    parts = zip(*held.map_shares(result.solution.parameters, of_block), strict=True)
    units, owners, chances, by_unit, effects = (np.concatenate(x, axis=-1) for x in parts)
    by_unit, effects = by_unit[:, np.argsort(units)], effects[..., np.argsort(units)]
    propensity, mean = np.split(by_unit[:-1], 2)
    splits = nuisance.splits
    losses = np.mean([[getattr(x, role).losses for role in ROLES] for x in splits], axis=0)
    with np.errstate(all="ignore"):
        explained = 1 - losses / losses[:, -1:]
    learning = xr.Dataset(
        {
            "loss": (("model", "learner"), losses),
            "explained": (("model", "learner"), explained),
            "fold": (("repeat", "row"), np.array([split.folds for split in splits])),
            "propensity": (("row", "arm"), propensity.T),
            "mean": (("row", "arm"), np.asarray(result.target.outcome.decode(mean)).T),
            "bounded": ("row", by_unit[-1] * (problem.weights > 0)),
            "floor": ("arm", nuisance.floors),
        },
        {
            "model": [*ROLES],
            "learner": ["learner", "linear", "constant"],
            "arm": result.target.treatment.labels,
        },
    )
    details = {**result.details, "bounded_rows": float(learning["bounded"].sum())}
    if len(splits) > 1:
        details["split_error"] = _measure_split_error(result, effects * problem.weights)
    chances = chances[:, np.argsort(owners, kind="stable")]
    return replace(result, chances=chances, learning=learning, details=details)


def _score_arms(nuisance: LearnedNuisance, columns: Columns, treatment: str, outcome: str) -> Array:
    """AIPW's term for each arm's mean, indexed (arm, row)."""
    chances, means = nuisance.predict(columns)
    inside = columns[treatment] == np.arange(len(chances))[:, None]
    weights = inside * (1 - columns[UNSEEN]) / np.maximum(chances, nuisance.floors[:, None])
    return means + weights * (columns[outcome] - means)


def _measure_split_error(result: MethodResult, effects: Array) -> float:
    """How far other splits would move the worst of AIPW's effects, in its standard errors.

    `effects` are the units' weighted terms, indexed (split, effect, unit). Given the table, they
    vary between splits nearly independently of one another.
    """
    target, total = result.target, result.analysis.context.sampling.weights.sum()
    variances = effects.var(axis=0, ddof=1).sum(axis=1) / len(effects) / total**2
    whole = np.diag(result.effects.covariance[0])[target.leading_effects]
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(variances * target.outcome.units[1] ** 2 / whole, posinf=0)
    return float(np.sqrt(shares.max()))
