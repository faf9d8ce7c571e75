"""The contract that every method meets, and the parts that they share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.data.design import Sampling
from pmfi.data.treatment import Treatment
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.doses.curve import DoseCurve
from pmfi.effects.doses.summary import summarise_doses
from pmfi.effects.estimators import ESTIMATORS
from pmfi.effects.influence import Influence
from pmfi.effects.nuisance import UNIT, UNSEEN, Nuisance
from pmfi.effects.outcome import Outcome
from pmfi.effects.pooling import pool
from pmfi.effects.resampling import Resampling
from pmfi.effects.sandwich import Estimates, Sandwich
from pmfi.effects.survival.target import SurvivalMeans
from pmfi.effects.targeting import TMLE, OutcomeRange
from pmfi.effects.totals import Target
from pmfi.errors import ModelError, listing
from pmfi.graph.random_effects import FEWEST_GROUPS, MOST_EFFECTS
from pmfi.imputation.completed import SupportKind
from pmfi.imputation.curvature import Curvature
from pmfi.imputation.likelihood import Likelihood, Problem, State
from pmfi.imputation.marginal import fit_marginal
from pmfi.imputation.placement import Resolution
from pmfi.imputation.response import ResponseModel
from pmfi.imputation.scores import Scores
from pmfi.imputation.shrinkage import effective_parameters
from pmfi.imputation.solvers import Solution
from pmfi.imputation.starts import borrow_start, starting_values
from pmfi.imputation.support import Support
from pmfi.imputation.tilt import Tilt
from pmfi.limits import Limits
from pmfi.methods.learner_options import Learners
from pmfi.methods.maximum import Faults
from pmfi.methods.outcome_mean import with_checked_mean
from pmfi.model.missingness import Missingness
from pmfi.model.prepared import ModelFrame, PreparedModel, hot_deck
from pmfi.progress import ProgressCallback

UNINTEGRATED = (
    f"pmfi integrates out up to {MOST_EFFECTS} normal effects for each of {FEWEST_GROUPS} groups "
    "or more, which one column indexes."
)
_STREAMS = (
    "support",
    "posterior",
    "imputations",
    "resampling",
    "bootstrap",
    "probes",
    "checks",
    "likelihood",
    "replication",
    "pilot",
    "learners",
)


@dataclass(frozen=True)
class FitContext:
    """What a method is given. Any `learners` become its `nuisance` once they are trained.

    Robust FI turns any `missingness` into a `tilt`.
    """

    model_frame: ModelFrame
    sampling: Sampling
    missingness: Missingness | None
    seed: np.random.SeedSequence
    limits: Limits
    nuisance: Nuisance
    learners: Learners | None = None
    tilt: Tilt | None = None

    @property
    def roles(self) -> list[str]:
        """The columns that are no confounders: the treatment, the outcome and any time."""
        return [name for name in (*self.model_frame.responses, self.model_frame.time) if name]

    def mark_weighted(self, prepared: PreparedModel) -> PreparedModel:
        """A prepared model that knows which rows have a weight."""
        counted = self.sampling.weights > 0
        return prepared if counted.all() else replace(prepared, weighted=counted)

    def pose(self, prepared: PreparedModel, penalised: bool = False) -> Problem:
        """The problem of maximising a model's likelihood, with its priors if `penalised`."""
        columns = prepared.columns
        if self.learners is not None:
            unseen = prepared.table[prepared.joint.outcome].unknown
            columns |= {UNIT: np.arange(len(unseen), dtype=float), UNSEEN: unseen.astype(float)}
            # The parametric models then only guide the search, so none may run to infinity.
            penalised = True
        problem = Problem(prepared.joint, columns, self.sampling.weights, prepared.free)
        return replace(problem, prior="penalty") if penalised else problem

    def reweigh(self, rows: Likelihood, parameters: Array) -> Likelihood:
        """An imputation model's rows, with their points as any learners or tilt weigh them."""
        rows = self.nuisance.reweigh(rows, parameters)
        return rows if self.tilt is None else self.tilt.reweigh(rows)

    def stream(self, purpose: str) -> np.random.SeedSequence:
        """A seed of its own for each purpose, so that no result depends on what ran before it."""
        key = (*self.seed.spawn_key, _STREAMS.index(purpose))
        return np.random.SeedSequence(self.seed.entropy, spawn_key=key)

    def rng(self, purpose: str) -> np.random.Generator:
        """A fresh generator for one purpose."""
        return np.random.default_rng(self.stream(purpose))


class FittedMethod(Protocol):
    """Completed data with fitted nuisance parameters."""

    @property
    def context(self) -> FitContext:
        """What the method was given."""

    def estimate(
        self, target: Target, resampling: Resampling | None, report: ProgressCallback
    ) -> Estimates:
        """A target's estimates, with the sandwich covariance unless `resampling` is given."""


@dataclass(frozen=True)
class FittedImputer:
    """A fitted imputation model, as its checks need it.

    `weights` are its support's, and `scores` its units'. `models` are the analysis models, in
    which `influence` is that on the leading effect. A corrected estimate has none, and has its
    models of missingness, `responses`, already.
    """

    likelihood: Likelihood
    solution: Solution
    resolution: Resolution | None
    weights: Array
    models: Problem
    scores: Scores | None = None
    influence: Influence | None = None
    responses: Sequence[ResponseModel] = ()


@dataclass(frozen=True)
class MethodResult:
    """What a method returns. `effects` are the estimates of `target`, which is the main one.

    `imputation` is the model that imputed, where that is not `prepared`. `floors` are the least
    chances of its own arm that a row is given, where those are capped. `chances` are the long rows'
    propensities, where the parameters alone do not give them. `learning` describes any learners.
    `remarks` are notes on the computation, on which a user cannot act.
    """

    prepared: PreparedModel
    analysis: FittedMethod
    target: ArmMeans
    effects: Estimates
    kind: SupportKind
    support: Support
    fractional_weights: Array
    solution: Solution
    parameters: xr.Dataset
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    details: dict[str, float | str] = field(default_factory=dict)
    used: Array | None = None
    posterior: xr.DataArray | None = None
    imputation: PreparedModel | None = None
    imputed: FittedImputer | None = None
    floors: Array | None = None
    chances: Array | None = None
    learning: xr.Dataset | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def imputer(self) -> PreparedModel:
        """The model that imputed."""
        return self.imputation or self.prepared


def kink_notes(problem: Problem) -> list[str]:
    """What a result must say about a likelihood without a Hessian."""
    note = (
        "The likelihood has kinks, so the sandwich uses the information identity and needs the "
        "model to be right. variance='bootstrap' does not."
    )
    return [note] if problem.kinked else []


def main_target(context: FitContext, prepared: PreparedModel) -> ArmMeans:
    """The average effect by the estimators that a summary shows.

    TMLE takes another pass over the rows, so with parametric models it waits to be asked for.
    """
    joint, learned = prepared.joint, context.learners is not None
    has_means = joint.outcome_mean is not None or joint.outcome in context.nuisance.models
    if learned:
        names = [name for name, item in ESTIMATORS.items() if item.doubly_robust]
    else:
        names = [name for name, item in ESTIMATORS.items() if has_means or not item.needs_mean]
        names = [name for name in names if name != TMLE]
    shift, scale = prepared.outcome_units
    values = prepared.table[joint.outcome].plausible[prepared.weighted]
    span = OutcomeRange.of(shift + scale * values[~np.isnan(values)])
    outcome = Outcome(joint.outcome, prepared.outcome_units, span)
    treatment = Treatment.of(prepared.table[joint.treatment])
    if joint.has_dose:
        summary = summarise_doses(prepared, context.sampling.weights)
        return DoseCurve(treatment, outcome, names, summary=summary, doses=(*summary.pair,))
    plain = ArmMeans(treatment, outcome, names, learned=learned)
    return SurvivalMeans.of(plain, prepared) if joint.hazards else plain


def leading_influence(
    target: ArmMeans, models: Problem, solution: Solution, sandwich: Sandwich
) -> Influence | None:
    """A complete row's influence on the leading effects, from the sandwich of their `target`."""
    if solution.curvature is None or not solution.converged:
        return None
    jacobian = sandwich.jacobian[target.leading_effects]
    free = models.free[solution.curvature.free]
    complete = solution.curvature.complete[np.ix_(free, free)]
    root = Curvature(State(0.0, 0 * solution.parameters, complete, complete), models.free).root
    through = jacobian @ sandwich.linearisation.direct @ root @ root.T
    assert sandwich.function is not None
    function, totals = target.leading_part(sandwich.function)
    return Influence(sandwich.nuisance, function, solution.parameters, jacobian[:, totals], through)


def describe_shrinkage(problem: Problem, solution: Solution) -> list[str]:
    """What a result must say about the terms that `flexible=True` adds."""
    if not problem.joint.shrunk or solution.curvature is None:
        return []
    sizes = effective_parameters(problem, solution)
    parts = " and ".join(f"{size:.1f} for {name}" for name, size in sizes.items())
    return [f"The splines and interactions are shrunk to effective degrees of freedom of {parts}."]


def first_guess(
    problem: Problem, prepared: PreparedModel, other: tuple[Problem, Array] | None = None
) -> tuple[Problem, Array]:
    """The problem, marked if its likelihood has kinks, and starting values for it.

    Any `other` is the first guess for some of the same columns.
    """
    start, done = prepared.start, list[str]()
    if other is not None:
        problem, start, done = borrow_start(problem, start, *other)
    zeros = dict.fromkeys(problem.joint.effects, np.zeros(len(problem.weights)))
    problem = replace(problem, columns=problem.columns | zeros)
    filled = problem.joint.apply_skips(hot_deck(problem.columns))
    # Priors that the user asked for are never changed.
    steady = prepared.weak_priors or not problem.prior
    problem, start = starting_values(problem, filled, start, {*prepared.indicators}, steady, done)
    if prepared.unproven_mean:
        problem = with_checked_mean(problem, filled, start)
    # The wide model only imputes, so it needs no weights.
    if problem.joint.has_dose and not prepared.weak_priors:
        doses = prepared.table[problem.joint.treatment].plausible
        marginal = fit_marginal(problem, doses, filled, start)
        problem = replace(problem, joint=replace(problem.joint, marginal=marginal))
    return problem, start


def joint_mode_warnings(prepared: PreparedModel) -> list[str]:
    """A warning if pooled parameters are taken at their joint mode with their scale."""
    message = (
        f"{listing(prepared.unintegrated)} has a scale that is itself a parameter, and this effect "
        f"takes both at their joint mode, which hardly pools. {UNINTEGRATED} Its interval may be "
        "far too narrow: use method='mi' with fit.posterior_effect()."
    )
    return [message] if prepared.unintegrated and prepared.unidentified else []


def require_identified(prepared: PreparedModel) -> None:
    """Raise if some parameters are determined by their priors alone."""
    if prepared.unidentified:
        raise ModelError(
            f"The likelihood alone cannot identify {listing(prepared.unidentified, 10)}: they can "
            "change without changing any row's density. "
            + (
                f"{UNINTEGRATED} Use method='mi' with fit.posterior_effect()."
                if prepared.unintegrated
                else "Remove or fix them, or keep the priors with method=pmfi.FI(priors=True) or "
                "method='mi'."
            )
        )


def parameter_table(
    prepared: PreparedModel, values: Array, covariance: Array, limits: Iterable[Array]
) -> xr.Dataset:
    """The parameters in the user's units, with their covariance. An aliased one has no value."""
    aliased = np.isin(prepared.labels, prepared.aliased)
    errors = np.sqrt(np.diag(covariance).clip(0))
    lower, upper = limits
    columns = {"estimate": values, "se": errors, "lower": lower, "upper": upper}
    found = xr.Dataset(
        {name: ("parameter", np.where(aliased, np.nan, x)) for name, x in columns.items()},
        dict.fromkeys(("parameter", "other_parameter"), prepared.labels),
    )
    unknown = np.isnan(found["se"].values)
    matrix = np.where(unknown | unknown[:, None], np.nan, covariance)
    return found.assign(covariance=(("parameter", "other_parameter"), matrix))


@np.errstate(all="ignore")
def describe_maximum(
    prepared: PreparedModel,
    values: Array,
    jacobian: Array,
    covariance: Array,
    faults: Faults,
    df: float,
) -> xr.Dataset:
    """The table of the reported parameters at a maximum."""
    held = ~jacobian[:, prepared.free].any(axis=1)
    if not prepared.joint.in_use.all():
        values = np.where(jacobian[:, prepared.joint.in_use].any(axis=1), values, np.nan)
    covariance = np.where(faults.undetermined | held, np.nan, covariance)
    pooled = pool(values[None], np.diag(covariance)[None], df)
    return parameter_table(prepared, values, covariance, pooled.interval(0.95))


def no_parameters() -> xr.Dataset:
    """The table of the parameters of learners, which have none."""
    labels = np.array([], dtype=object)
    found = xr.Dataset(
        dict.fromkeys(("estimate", "se", "lower", "upper"), ("parameter", np.zeros(0))),
        dict.fromkeys(("parameter", "other_parameter"), labels),
    )
    return found.assign(covariance=(("parameter", "other_parameter"), np.zeros((0, 0))))


def is_checkable(problem: Problem) -> bool:
    """Whether it imputes, and does so row by row as the checks of its imputations need."""
    return bool(problem.missing) and not problem.joint.effects
